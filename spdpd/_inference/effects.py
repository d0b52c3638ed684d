"""Estimates of fixed effects, and best linear unbiased predictions of random ones."""

import numpy as np

from spdpd._inference.scores import Disturbances, period_effects
from spdpd._likelihood.serial import precision_times
from spdpd._likelihood.structure import Structure, Values
from spdpd._linalg.operators import apply, invert, join, transpose
from spdpd._types import Array


def effects(structure: Structure, params: Values, disturbance: Array) -> tuple[Array | None, Array | None]:
    """The unit and period effects in ``S y - X beta``; with both fixed, the latter sum to zero."""
    periods = disturbance.shape[1]
    weights = precision_times(np.array([params.get("serial", 0.0)]), np.ones((1, periods, 1))).ravel()
    weights /= weights.sum()
    if structure.units == "random":
        # Cov(effect, disturbance) Omega^-1 disturbance
        model = Disturbances(structure, params, periods)
        weighted = model.whitener.T.apply(model.covariances[1].apply(model.whitener.apply(disturbance)))
        loading = join(invert(structure.whitener(params)), model.loading)
        units = params["sigma2_effect"] * apply(
            join(loading, transpose(loading)), weighted.sum(axis=1, keepdims=True)
        )
        return units[:, 0], params["sigma2_time"] * weighted.sum(
            axis=0
        ) if structure.periods == "random" else None
    levels = period_effects(structure, params, disturbance) if structure.periods == "fixed" else None
    if structure.units != "fixed":
        return None, levels
    if levels is None:
        return disturbance @ weights, None
    levels -= levels.mean()
    return disturbance @ weights - levels @ weights, levels
