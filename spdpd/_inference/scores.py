"""The scores of the static models (Lee and Yu 2010a, 2012), as linear-quadratic forms."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spdpd._cache import cached_property
from spdpd._inference.forms import Scores
from spdpd._likelihood.blocks import BlockedDesign
from spdpd._likelihood.design import Design
from spdpd._likelihood.weighted import WeightedProducts
from spdpd._linalg.blocks import inner, rescaled, subtract_first_column
from spdpd._linalg.iteration import reduced
from spdpd._linalg.operators import Kronecker, Operator, apply
from spdpd._linalg.traces import Tracer
from spdpd._structure.names import DISTURBANCE, Values
from spdpd._structure.structure import Structure
from spdpd._structure.whitening import IDENTITY, Covariances, Innovation, Powers, Whitening
from spdpd._types import Array

# Above this many cells, a spare column's memory matters more than the solve that makes it again.
_LARGE = 5_000_000


def quadratic_forms(structure: Structure, white: Whitening, covariances: Covariances) -> dict[str, Kronecker]:
    """For each parameter in the covariance of y, the derivative of that covariance times Omega^+."""
    generators = structure.generators(white.values)
    slopes: dict[str, Kronecker] = {}
    for name in DISTURBANCE:
        if name in generators:
            both = white.symmetrised(generators[name])
            # Effects that share the process move with it.
            slopes[name] = both + white.mean @ both * white.effect_ratio if structure.units.shared else both
    slopes |= structure.units.slopes(white) | structure.periods.slopes(white)
    forms = {name: covariances.kept @ slope @ covariances.precision for name, slope in slopes.items()}
    if "spatial_lag" not in generators:
        return forms
    lag = Kronecker.of(space=generators["spatial_lag"])
    return {
        "spatial_lag": covariances.kept @ lag + covariances.omega @ lag.T @ covariances.precision,
        **forms,
    }


class _HeldResiduals:
    """The `Residuals` of a whole (n, T) array."""

    def __init__(self, structure: Structure, white: Whitening, residuals: Array) -> None:
        self._structure, self._white, self._residuals = structure, white, residuals

    def overall(self) -> Powers:
        return Powers.of(self._residuals)

    @cached_property
    def _deviations(self) -> Array:
        deviations = self._residuals - self.between() * self._white.direction.values
        return self._structure.periods.removed(self._white, deviations)

    def within(self, operator: Operator = ()) -> Powers:
        return Powers.of(apply(operator, self._deviations))

    def between(self) -> Array:
        return self._residuals @ self._white.direction.values[:, None]


def innovations(structure: Structure, white: Whitening, residuals: Array) -> list[Innovation]:
    """The sources of the whitened residuals, with cumulants estimated from them."""
    return structure.units.innovations(white, _HeldResiduals(structure, white, residuals))


def _systematic(design: Design, structure: Structure, params: Values) -> Array:
    total = design.combination(params)
    # With equal row sums, the lag of a period effect is a period effect.
    if structure.periods.rank and structure.lag_space.row_sum is None:
        total += structure.periods.levels(structure, params, design.disturbance(params))
    return total


def level_of(design: BlockedDesign, structure: Structure, params: Values) -> Array:
    """The level that `expected_lag` would take off the whole design, for its blocks to share."""
    if structure.units.keeps_means:
        return np.array(_systematic(design.means, structure, params).mean())
    return _systematic(design.first_period, structure, params)


def expected_lag(
    design: Design, structure: Structure, params: Values, tolerance: float, level: Array | None = None
) -> Array:
    """The mean of W y, which is the mean column of the spatial lag."""
    space, lag, mean = structure.lag_space, params["spatial_lag"], _systematic(design, structure, params)
    # A level would swamp an iterative solve. Unit effects absorb it, or its image is known.
    level_image = 0.0
    if structure.units.keeps_means:
        if space.row_sum is not None:
            overall = float(mean.mean() if level is None else level)
            mean -= overall
            level_image = overall * space.row_sum / (1 - lag * space.row_sum)
    elif level is None:
        subtract_first_column(mean)
    else:
        mean -= level
    mean, size = reduced(mean, tolerance)
    mean = space.lag(space.solve(lag, mean, tolerance=tolerance, steady=True))
    mean = rescaled(mean, size, float)
    if level_image:
        mean += level_image
    return mean


def score_parts(
    regressors: list[str],
    columns: list[str],
    weighted: WeightedProducts | None,
    structure: Structure,
    white: Whitening,
    tracer: Tracer,
) -> dict[str, Any]:
    """The fields of `Scores` that need no more of the data than the products of the mean ``columns``."""
    covariances = structure.covariances(white)
    quadratic = quadratic_forms(structure, white, covariances)
    names, count = list(dict.fromkeys([*regressors, *quadratic, *columns])), len(regressors)
    places = np.array([names.index(name) for name in columns], dtype=int)
    basis, products = np.eye(len(names)), np.zeros((len(names), len(names)))
    if weighted is not None:
        # Columns that are not regressors are only freed of the regressors, and keep their scale.
        weighted.triangle[count:, count:] = np.eye(len(columns) - count)
        batch = {name: np.array([value]) for name, value in white.values.items() if name not in regressors}
        (mean_products,), _ = weighted(batch, 1)
        products[np.ix_(places, places)] = mean_products / white.sigma2
        basis[np.ix_(places, places)] = weighted.basis
    return {
        "names": names,
        "basis": basis,
        "mean_products": products,
        "quadratic": quadratic,
        "precision": covariances.precision,
        "kept": covariances.kept,
        "tracer": tracer,
        "periods": white.periods,
    }


def static_scores(
    design: Design,
    structure: Structure,
    params: Values,
    tracer: Tracer,
    extra: Mapping[str, Array] | None = None,
) -> Scores:
    """The scores at ``params``, and with ``extra`` those of further regressors at zero."""
    white, projection = structure.whitening(params, design.periods), structure.projection(params)
    tracer = replace(tracer, projection=projection if structure.periods.lost else None)

    columns = dict(design.x)
    if "spatial_lag" in structure.spaces:
        columns["spatial_lag"] = expected_lag(design, structure, params, tracer.tolerance)
    columns |= structure.units.mean_columns(white, lambda: design.disturbance(params))
    columns |= extra or {}

    weighted = WeightedProducts.of(list(columns.values()), structure) if columns else None
    parts = score_parts(list(design.x), list(columns), weighted, structure, white, tracer)
    del weighted
    names, basis = parts["names"], parts["basis"]
    places = np.array([names.index(name) for name in columns], dtype=int)

    # The information matrix has no more use for this column, and its probes need the room.
    ordered = list(columns)
    if design.y.size > _LARGE and "spatial_lag" in structure.spaces:
        del columns["spatial_lag"]

    def correlate(whitened: Array) -> Array:
        if len(columns) < len(ordered):
            columns["spatial_lag"] = expected_lag(design, structure, params, tracer.tolerance)
        if projection and not tracer.projection:
            # Estimated period effects take their part of the columns, as transformed ones do.
            whitened = projection(whitened)
        raw, total = white.whitener.T.apply(whitened), np.zeros(len(names))
        total[places] = [inner(columns[name], raw) for name in ordered]
        return basis.T @ total

    def residuals() -> Array:
        whitened = white.whitener.apply(design.disturbance(params))
        if not structure.units.keeps_means:
            whitened = (IDENTITY - white.mean).apply(whitened)
        return projection(whitened) if projection else whitened

    return Scores(
        **parts,
        correlate=correlate,
        residuals=residuals,
        innovations=lambda: innovations(structure, white, residuals()),
    )
