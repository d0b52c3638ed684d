"""Squared correlations of the outcome with its reduced-form prediction, the effects left out."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spdpd._inference.explained import reduced_form, within_from, within_task
from spdpd._likelihood.blocks import BlockedDesign
from spdpd._linalg.blocks import inner
from spdpd._linalg.operators import EXACTLY
from spdpd._results.fitted import Fitted
from spdpd._results.prediction import cells_of, spread, systematic_part
from spdpd._structure.periods import PeriodEffects
from spdpd._types import Array

# Values whose spread is below this share of their size differ only by rounding and by the error of a solve.
_CONSTANT = 1e-10


class RSquared(NamedTuple):
    """Over all cells, over their deviations from the unit means, and over those means."""

    overall: float
    within: float
    between: float

    def __str__(self) -> str:
        parts = [f"{value:.4f} {name}" for name, value in self._asdict().items() if not math.isnan(value)]
        return ", ".join(parts) or "not defined"


def rsquared(fitted: Fitted) -> RSquared:
    """See ``Results.rsquared``."""
    coefficient = fitted.params.get("spatial_lag")
    # A moment estimate may lie where the model has no reduced form.
    if coefficient is not None and not fitted.impact_space.admits(coefficient):
        return RSquared(math.nan, math.nan, math.nan)
    if isinstance(fitted.design, BlockedDesign):
        return _from_blocks(fitted, fitted.design)
    cells = cells_of(fitted, fitted.panel, dynamic=fitted.skipped > 0)
    pair = [cells.design.y, spread(fitted, cells, systematic_part(fitted, cells))]
    scale = cells.scale()
    weights = cells.usable.astype(float) if scale is None else cells.usable * scale**2
    totals, counts = weights.sum(axis=1), cells.usable.sum(axis=1)
    floors = [_CONSTANT * float(np.abs(values).max()) for values in pair]
    means = [np.einsum("it,it->i", values, weights) / np.where(counts, totals, 1) for values in pair]
    deviations = [values - mean[:, None] for values, mean in zip(pair, means, strict=True)]
    return RSquared(
        overall=_squared_correlation(pair, weights, floors),
        within=_squared_correlation(deviations, weights, floors),
        between=_squared_correlation(means, totals / np.maximum(counts, 1), floors),
    )


def _from_blocks(fitted: Fitted, design: BlockedDesign) -> RSquared:
    structure, params = fitted.structure, fitted.params
    if design.products is not None and design.lag is None and structure.periods == PeriodEffects():
        within = within_from(design.products, [params[name] for name in design.x])
    else:
        within = design.reduce(within_task(design, structure, params))
    within = within / design.y.size
    prediction = reduced_form(structure.lag_space, params, design.means.combination(params), EXACTLY)
    means = np.hstack([design.means.y, prediction]).T
    between = np.cov(means, bias=True)
    floors = list(_CONSTANT * (np.abs(means).max(axis=1) + np.sqrt(within.diagonal())))
    return RSquared(*(_from_covariance(part, floors) for part in (within + between, within, between)))


def _squared_correlation(pair: list[Array], weights: Array, floors: list[float]) -> float:
    shares = weights.ravel() / weights.sum()
    outcome, prediction = (values.ravel() - inner(shares, values) for values in pair)
    cross = inner(shares, outcome * prediction)
    covariance = [[inner(shares, outcome**2), cross], [cross, inner(shares, prediction**2)]]
    return _from_covariance(np.array(covariance), floors)


def _from_covariance(covariance: Array, floors: list[float]) -> float:
    """NaN if the outcome is constant, and zero if only the prediction is."""
    (outcome_variance, cross), (_, prediction_variance) = covariance
    if outcome_variance <= floors[0] ** 2:
        return math.nan
    if prediction_variance <= floors[1] ** 2:
        return 0.0
    return min(float(cross / outcome_variance * cross / prediction_variance), 1.0)
