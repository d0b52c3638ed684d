"""The effects, residuals and R-squared of a design that is seen in blocks of periods."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from spdpd._likelihood.blocks import BlockedDesign, ByPeriod, on_means
from spdpd._likelihood.design import Design, Task
from spdpd._likelihood.products import CrossProducts
from spdpd._linalg.operators import Kronecker
from spdpd._linalg.space import Space
from spdpd._structure.names import Values
from spdpd._structure.periods import PeriodEffects
from spdpd._structure.structure import Effects, Structure
from spdpd._structure.whitening import Whitening
from spdpd._types import Array

# The error of a solve enters R-squared in proportion, and is mostly far below its tolerance. This one is
# the finest that single precision meets, which takes a third of the time.
_TOLERANCE = 1e-5


def _inverse_covariance(structure: Structure, white: Whitening) -> Kronecker:
    return white.whitener.T @ structure.covariances(white).precision @ white.whitener


def unit_effects(design: BlockedDesign, structure: Structure, params: Values) -> Array | None:
    """As in `Structure.effects`. They depend on the data only through the unit means."""
    means = design.means.disturbance(params)
    if not structure.units.keeps_means:
        return means[:, 0]
    white = structure.whitening(params, design.periods)

    def summed() -> Array:
        return design.periods * on_means(_inverse_covariance(structure, white), design.periods).apply(means)

    return structure.units.estimates(white, means, summed)


def _period_effects(block: Design, structure: Structure, params: Values) -> ByPeriod:
    def disturbance(design: Design) -> Array:
        return design.disturbance(params)

    if not structure.periods.rank:
        inverse = _inverse_covariance(structure, structure.whitening(params, block.periods))
        found = structure.periods.predictions(params, lambda: block.apply(inverse, disturbance))
    elif structure.units.keeps_means:
        found = structure.periods.levels(structure, params, disturbance(block))
    else:
        found = structure.periods.levels(structure, params, block.demeaned(disturbance))
    assert found is not None
    return ByPeriod(found)


def effects(design: BlockedDesign, structure: Structure, params: Values) -> Effects:
    """As `Structure.effects`. Period effects take a pass."""
    units = unit_effects(design, structure, params)
    if structure.periods == PeriodEffects():
        return Effects(units, None)
    return Effects(units, design.reduce(Task(_period_effects, (structure, params))).values)


def _residuals(block: Design, structure: Structure, params: Values, units: Array | None) -> Array:
    periods = None
    if structure.periods != PeriodEffects():
        periods = _period_effects(block, structure, params).values
    return block.disturbance(params) - Effects(units, periods).total()


def _fitted_values(block: Design, structure: Structure, params: Values, units: Array | None) -> Array:
    return block.y - _residuals(block, structure, params, units)


def lazy_values(
    name: str, design: BlockedDesign, structure: Structure, params: Values, units: Array | None
) -> Any:
    """The ``"residual"`` or the ``"fitted"`` value of each row, given the unit effects."""
    function = _residuals if name == "residual" else _fitted_values
    return design.by_row(partial(function, structure=structure, params=params, units=units), name)


def reduced_form(space: Space, params: Values, index: Array, tolerance: float = _TOLERANCE) -> Array:
    if "spatial_lag" not in params:
        return index
    return space.solve(params["spatial_lag"], index, tolerance=tolerance, steady=True)


def _within_products(block: Design, space: Space, params: Values) -> Array:
    prediction = reduced_form(space, params, block.demeaned(lambda design: design.combination(params)))
    pair = [block.demeaned(lambda design: design.y), prediction]
    return np.array([[np.vdot(first, second) for second in pair] for first in pair])


def within_from(products: CrossProducts, slopes: Sequence[float]) -> Array:
    """What `within_task` gives, if the last column is the outcome and the others make up its prediction."""
    triangle = products.within[:, : products.count]
    pair = np.column_stack([triangle[:, -1], triangle[:, :-1] @ np.array(slopes)])
    return pair.T @ pair


def within_task(design: Design, structure: Structure, params: Values) -> Task[Array]:
    """The products of the outcome and its reduced-form prediction, both less their unit means."""
    return Task(
        _within_products, (structure.lag_space, {name: params[name] for name in design.regressor_names})
    )
