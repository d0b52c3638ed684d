"""All that a likelihood needs of the data: cross products, made from blocks of periods and merged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spdpd._linalg.blocks import aligned
from spdpd._linalg.compress import compress, triangle_of
from spdpd._linalg.space import Space
from spdpd._structure.structure import Structure
from spdpd._types import Array


@dataclass(frozen=True)
class Steps:
    """What AR(1) innovations need: the triangle of the first differences, and the two end periods."""

    triangle: Array
    first: Array
    last: Array

    def merge(self, later: Steps) -> Steps:
        stacked = [self.triangle, later.triangle, _triangle(later.first - self.last)]
        return Steps(triangle_of(np.vstack(stacked)), self.first, later.last)


@dataclass(frozen=True)
class Totals:
    """What period effects need: each period's coordinates along the ones, treated as Z and M Z are."""

    # (n, 1 or 2), and its R factor.
    constants: Array
    triangle: Array
    # (constants, T, columns), in the orthonormal basis that goes with that factor.
    coordinates: Array

    def merge(self, later: Totals) -> Totals:
        coordinates = np.concatenate([self.coordinates, later.coordinates], axis=1)
        return Totals(self.constants, self.triangle, coordinates)


@dataclass(frozen=True)
class CrossProducts:
    """The ``count`` columns Z and, with spatial errors, M Z beside them, over consecutive periods.

    A triangle R stands for the cross products ``R'R``, which would square the condition number.
    """

    count: int
    periods: int
    # The triangle of the deviations from the unit means, and those means: (n, columns).
    within: Array
    means: Array
    steps: Steps | None
    totals: Totals | None

    @classmethod
    def of(cls, columns: Sequence[Array], structure: Structure, ma: float = 0.0) -> CrossProducts:
        """Reduce (n, T) columns in one pass. With a moving average ``I + ma M``, that is undone first."""
        count, (n, periods) = len(columns), columns[0].shape
        error = structure.spaces.get("spatial_error")
        columns, levels = structure.periods.centred(columns)
        constants = None
        if structure.periods.acts_after(structure, weighted_means=structure.units.has_ratio):
            constants = np.column_stack([np.ones(n), error.row_sums]) if error else np.ones((n, 1))
        if ma:
            columns = _unaveraged(_written_out(columns, levels, error), structure.spaces["spatial_ma"], ma)
            if constants is not None:
                (constants,) = _unaveraged([constants], structure.spaces["spatial_ma"], ma)
            levels, error = None, None
        lagged = columns if error else []
        offsets = np.vstack([levels, levels]) if levels is not None and error else levels
        means = aligned((len(columns) + len(lagged), n), float)
        within = compress(columns, lagged, error, offsets=offsets, demean=True, means=means)
        steps = None
        if structure.serial:
            first, last = (_period(columns, levels, error, t) for t in (0, periods - 1))
            steps = Steps(compress(columns, lagged, error, offsets=offsets, difference=True), first, last)
        totals = None if constants is None else _totals(columns, levels, error, constants)
        return cls(count, periods, within, means.T, steps, totals)

    def merge(self, later: CrossProducts) -> CrossProducts:
        """The products over these periods and those that follow."""
        periods = self.periods + later.periods
        # The deviations from the joint mean add the gap between the two means (Chan, Golub and LeVeque 1979).
        gap = np.subtract(later.means, self.means, out=aligned(self.means.T.shape, float).T)
        between = _triangle(gap) * (self.periods * later.periods / periods) ** 0.5
        means = np.multiply(gap, later.periods / periods, out=gap)
        means += self.means
        return CrossProducts(
            self.count,
            periods,
            triangle_of(np.vstack([self.within, later.within, between])),
            means,
            self.steps.merge(later.steps) if self.steps and later.steps else None,
            self.totals.merge(later.totals) if self.totals and later.totals else None,
        )

    def select(self, kept: Sequence[int]) -> CrossProducts:
        """The products of some of the columns."""
        places = np.arange(self.means.shape[1]).reshape(-1, self.count)[:, list(kept)].ravel()
        steps, totals = self.steps, self.totals
        if steps:
            steps = Steps(
                triangle_of(steps.triangle[:, places]), steps.first[:, places], steps.last[:, places]
            )
        if totals:
            totals = Totals(totals.constants, totals.triangle, totals.coordinates[..., places])
        within = triangle_of(self.within[:, places])
        return CrossProducts(len(kept), self.periods, within, self.means[:, places], steps, totals)

    @property
    def between(self) -> Array:
        """The triangle of the unit means of Z, each counted once for each period."""
        return _triangle(self.means[:, : self.count]) * self.periods**0.5


def _triangle(rows: Array) -> Array:
    return compress(list(rows.T[:, :, None]))


def _written_out(columns: Sequence[Array], levels: Array | None, error: Space | None) -> list[Array]:
    """Z less its levels and then M Z, as the fused kernel sees them."""
    if levels is not None:
        columns = [column - level for column, level in zip(columns, levels, strict=True)]
    return [*columns, *map(error.lag, columns)] if error else list(columns)


def _unaveraged(columns: Sequence[Array], space: Space, ma: float) -> list[Array]:
    return [space.solve(-ma, column, tolerance=0) for column in columns]


def _period(columns: Sequence[Array], levels: Array | None, error: Space | None, t: int) -> Array:
    block = np.column_stack([column[:, t] for column in columns])
    if levels is not None:
        block -= levels[:, t]
    return np.hstack([block, error.lag(block)]) if error else block


def _totals(columns: Sequence[Array], levels: Array | None, error: Space | None, constants: Array) -> Totals:
    basis, triangle = np.linalg.qr(constants)
    # v'(M Z) is (M'v)'Z, which needs no lagged column.
    vectors = np.hstack([basis, error.lag(basis, transposed=True)]) if error else basis
    sums = np.stack([vectors.T @ column for column in columns], axis=2)
    if levels is not None:
        sums -= vectors.sum(axis=0)[:, None, None] * levels.T
    return Totals(constants, triangle, np.concatenate(np.split(sums, 2), axis=2) if error else sums)
