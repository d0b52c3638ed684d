"""The scores of a design that is seen in blocks of periods: those of `scores`, from sums over the blocks."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NoReturn

import numpy as np

from spdpd._inference.forms import Scores
from spdpd._inference.scores import expected_lag, level_of, score_parts, static_scores
from spdpd._likelihood.blocks import BlockedDesign, on_means
from spdpd._likelihood.design import Design, Task
from spdpd._likelihood.products import CrossProducts
from spdpd._likelihood.weighted import WeightedProducts
from spdpd._linalg.operators import Kronecker, Operator, Projection, apply, invert
from spdpd._linalg.traces import Tracer
from spdpd._panel.unheld import needs_memory
from spdpd._structure.names import Values
from spdpd._structure.structure import Structure
from spdpd._structure.units import UnitEffects
from spdpd._structure.whitening import Innovation, Powers, Whitening
from spdpd._types import Array


def _mean_products(
    block: Design, structure: Structure, params: Values, tolerance: float, level: Array
) -> CrossProducts:
    lag = expected_lag(block, structure, params, tolerance, level)
    return CrossProducts.of([*block.x.values(), lag], structure)


def lag_task(
    design: BlockedDesign, structure: Structure, params: Values, tracer: Tracer
) -> Task[CrossProducts]:
    """The cross products of X and the mean of W y."""
    return Task(
        _mean_products,
        (structure, params, tracer.tolerance),
        derived=(level_of(design, structure, params),),
        reads_outcome=bool(structure.periods.rank) and structure.lag_space.row_sum is None,
        reads_means=False,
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
        loaded = np.zeros((len(in_space), 1))
        for (time, space), coefficient in loading.terms.items():
            loaded += coefficient * apply(space, in_space @ apply(time, in_time.T).mean(axis=0)[:, None])
        weighted = on_means(self.precision, self.periods).apply(loaded)
        raw = self.whitener.T.apply(self.projection(weighted) if self.projection else weighted)
        return self.periods * (raw[:, 0] @ self.means)


def _unavailable(*_: object) -> NoReturn:
    raise needs_memory("This")


def _summed_scores(design: BlockedDesign, structure: Structure, params: Values, tracer: Tracer) -> Scores:
    assert design.products is not None
    white, columns, products = structure.whitening(params, design.periods), list(design.x), None
    if "spatial_lag" in structure.spaces:
        columns, products = (
            [*columns, "spatial_lag"],
            design.reduce(lag_task(design, structure, params, tracer)),
        )
    elif columns:
        products = design.products.select(range(len(columns)))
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
