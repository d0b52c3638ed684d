"""The effects and residuals of a design that is seen in blocks of periods."""

from __future__ import annotations

from functools import partial
from typing import Any

from spdpd._likelihood.blocks import BlockedDesign, ByPeriod, on_means
from spdpd._likelihood.design import Design, Task
from spdpd._linalg.operators import Kronecker
from spdpd._structure.names import Values
from spdpd._structure.periods import PeriodEffects
from spdpd._structure.structure import Effects, Structure
from spdpd._structure.whitening import Whitening
from spdpd._types import Array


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
