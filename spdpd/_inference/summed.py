"""The scores of a design that is seen in blocks of periods: those of `scores`, from sums over the blocks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, NoReturn

import numpy as np

from spdpd._inference.explained import within_from, within_task
from spdpd._inference.forms import Scores
from spdpd._inference.scores import expected_lag, level_of, score_parts, static_scores
from spdpd._likelihood.blocks import BlockedDesign, merge, on_means
from spdpd._likelihood.design import Design, Task
from spdpd._likelihood.products import CrossProducts
from spdpd._likelihood.weighted import WeightedProducts
from spdpd._linalg.operators import Kronecker, Operator, Projection, apply, invert
from spdpd._linalg.traces import Tracer
from spdpd._panel.unheld import needs_memory
from spdpd._structure.names import Values
from spdpd._structure.periods import PeriodEffects
from spdpd._structure.structure import Structure
from spdpd._structure.units import UnitEffects
from spdpd._structure.whitening import Innovation, Powers, Whitening
from spdpd._types import Array


class _LagProducts(NamedTuple):
    """The cross products of [X, the mean of W y, y]: the model's, and ``plain`` ones if they must differ."""

    own: CrossProducts
    plain: CrossProducts | None

    def merge(self, later: _LagProducts) -> _LagProducts:
        return _LagProducts(*map(merge, self, later))

    def explained(self, slopes: Sequence[float]) -> Array:
        # The reduced form of X beta is X beta plus spatial_lag times the mean of W y.
        return within_from(self.plain or self.own, slopes)


def _lag_products(
    block: Design, structure: Structure, params: Values, tolerance: float, level: Array
) -> _LagProducts:
    columns = [*block.x.values(), expected_lag(block, structure, params, tolerance, level), block.y]
    own = CrossProducts.of(columns, structure)
    if structure.periods == PeriodEffects() or _lags_period_effects(structure):
        return _LagProducts(own, None)
    return _LagProducts(own, CrossProducts.of(columns, Structure(structure.home, {})))


def _lags_period_effects(structure: Structure) -> bool:
    """Whether the mean of W y holds period effects, which R-squared leaves out."""
    return bool(structure.periods.rank) and structure.lag_space.row_sum is None


def lag_task(
    design: BlockedDesign, structure: Structure, params: Values, tracer: Tracer
) -> Task[_LagProducts]:
    """The cross products of X and the mean of W y. With y beside them, they also give R-squared."""
    explained = partial(_LagProducts.explained, slopes=[params[name] for name in design.regressor_names])
    rsquared = within_task(design, structure, params), explained
    return Task(
        _lag_products,
        (structure, params, tracer.tolerance),
        derived=(level_of(design, structure, params),),
        reads_means=False,
        answers=() if _lags_period_effects(structure) else (rsquared,),
    )


def _powers(block: Design, structure: Structure, params: Values) -> tuple[Powers, Powers | None]:
    white, projection = structure.whitening(params, block.periods), structure.projection(params)
    if structure.units == UnitEffects():
        residuals = block.disturbance(params)
    else:
        residuals = block.demeaned(lambda design: design.disturbance(params))
    residuals = white.whitener.apply(residuals)
    residuals = structure.periods.removed(white, projection(residuals) if projection else residuals)
    return Powers.of(residuals), Powers.of(apply(invert(white.loading), residuals)) if white.loading else None


def powers_task(structure: Structure, params: Values) -> Task[tuple[Powers, Powers | None]]:
    """Of the whitened residuals, less any unit means; and of those without the effects' own process."""
    return Task(_powers, (structure, params))


class _SummedResiduals:
    """The `Residuals` of a design in blocks."""

    def __init__(self, design: BlockedDesign, structure: Structure, white: Whitening, params: Values) -> None:
        self._plain, self._undone = design.reduce(powers_task(structure, params))
        self._means, self._white = design.means.disturbance(params), white

    def overall(self) -> Powers:
        return self._plain

    def within(self, operator: Operator = ()) -> Powers:
        return self._undone if operator and self._undone else self._plain

    def between(self) -> Array:
        return self._white.whitener.apply(self._means) * self._white.periods**0.5


@dataclass
class _SummedScores(Scores):
    """Scores that know their mean columns only by the unit means: (n, names), in the coordinates."""

    means: Array = field(kw_only=True)
    whitener: Kronecker = field(kw_only=True)
    projection: Projection | None = field(kw_only=True)

    def linear(self, loading: Kronecker, in_space: Array, in_time: Array) -> Array:
        # The periods are alike, so the loaded innovations are the same in each.
        # The solves are as rough as those in memory, so that they leave the same errors.
        loaded, tolerance = np.zeros((len(in_space), 1)), self.tracer.tolerance
        for (time, space), coefficient in loading.terms.items():
            column = in_space @ apply(time, in_time.T).mean(axis=0)[:, None]
            loaded += apply(space, coefficient * column, tolerance)
        weighted = on_means(self.precision, self.periods).apply(loaded, tolerance)
        raw = self.whitener.T.apply(self.projection(weighted) if self.projection else weighted)
        return self.periods * (raw[:, 0] @ self.means)


def _unavailable(*_: object) -> NoReturn:
    raise needs_memory("This")


def _summed_scores(design: BlockedDesign, structure: Structure, params: Values, tracer: Tracer) -> Scores:
    assert design.products is not None
    white, columns = structure.whitening(params, design.periods), list(design.x)
    with_outcome = design.products
    if "spatial_lag" in structure.spaces:
        columns.append("spatial_lag")
        with_outcome = design.reduce(lag_task(design, structure, params, tracer)).own
    products = with_outcome.select(range(len(columns))) if columns else None
    weighted = None if products is None else WeightedProducts(products, structure)
    projection = structure.projection(params)
    tracer = replace(tracer, projection=projection if structure.periods.lost else None)
    parts = score_parts(list(design.x), columns, weighted, structure, white, tracer)
    means = np.zeros((structure.home.n, len(parts["names"])))
    if products is not None:
        places = [parts["names"].index(name) for name in columns]
        means = products.means[:, : len(columns)] @ parts["basis"][places]

    def innovations() -> list[Innovation]:
        return structure.units.innovations(white, _SummedResiduals(design, structure, white, params))

    return _SummedScores(
        **parts,
        correlate=_unavailable,
        residuals=_unavailable,
        innovations=innovations,
        means=means,
        whitener=white.whitener,
        projection=projection,
    )


def scores_of(design: Design, structure: Structure, params: Values, tracer: Tracer) -> Scores:
    """The scores of a design in memory or in blocks, as far as its covariances need them."""
    if isinstance(design, BlockedDesign):
        return _summed_scores(design, structure, params, tracer)
    return static_scores(design, structure, params, tracer)
