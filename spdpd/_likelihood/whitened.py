"""The cross products of the columns after the disturbance's filters, for a batch of their coefficients.

They are in a basis that makes the unfiltered columns orthonormal, so squaring costs no digits.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from spdpd._cache import cached_property
from spdpd._likelihood.products import CrossProducts
from spdpd._structure.structure import Structure
from spdpd._types import Array

# Parameters by name, each with one value for every point of a batch.
Batch = Mapping[str, Array]


class Whitened(ABC):
    """Each method takes ``spatial_error`` and ``spatial_ma`` for a batch, and has that as its first axis."""

    @abstractmethod
    def within(self, error: Array, ma: Array) -> Array:
        """The products of the deviations from the unit means."""

    @abstractmethod
    def serial(self, error: Array, ma: Array) -> list[Array]:
        """Of the first differences, of the two end periods' deviations, and of the sum of those."""

    @abstractmethod
    def between(self, error: Array, ma: Array) -> Array:
        """Of the unit means, then the sum of the end periods and the constant where those matter."""

    @abstractmethod
    def along_constant(self, error: Array, ma: Array) -> tuple[Array, Array]:
        """Each period's coordinates along the whitened constant, and its squared length."""


class _Quadratic:
    """``(Z - rho M Z)'(Z - rho M Z)`` as a polynomial in rho, from rows with an axis for Z and M Z."""

    def __init__(self, *blocks: Array) -> None:
        self._terms = sum(map(self._coefficients, blocks[1:]), self._coefficients(blocks[0]))

    @staticmethod
    def _coefficients(rows: Array) -> Array:
        plain = rows[:, 0]
        if rows.shape[1] == 1:
            return (plain.T @ plain)[None]
        lagged = rows[:, 1]
        cross = plain.T @ lagged
        return np.array([plain.T @ plain, -cross - cross.T, lagged.T @ lagged])

    def __call__(self, error: Array) -> Array:
        powers = error[:, None] ** np.arange(len(self._terms))
        return (powers @ self._terms.reshape(len(self._terms), -1)).reshape(-1, *self._terms.shape[1:])


class Level(Whitened):
    """From the products of one pass over the data, which has undone any moving average at one coefficient."""

    def __init__(self, products: CrossProducts, basis: Array) -> None:
        self.products, self._basis = products, basis

    def _rows(self, rows: Array) -> Array:
        count = len(self._basis)
        return (rows.reshape(-1, count) @ self._basis).reshape(*rows.shape[:-1], -1, count)

    @cached_property
    def _within(self) -> _Quadratic:
        return _Quadratic(self._rows(self.products.within))

    def within(self, error: Array, ma: Array) -> Array:
        return self._within(error)

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        steps, means = self.products.steps, self.products.means
        assert steps is not None
        return self._rows(steps.first - means), self._rows(steps.last - means)

    @cached_property
    def _serial(self) -> tuple[_Quadratic, _Quadratic, _Quadratic]:
        assert self.products.steps is not None
        first, last = self._ends
        return (
            _Quadratic(self._rows(self.products.steps.triangle)),
            _Quadratic(first, last),
            _Quadratic(first + last),
        )

    def serial(self, error: Array, ma: Array) -> list[Array]:
        return [part(error) for part in self._serial]

    @cached_property
    def units(self) -> Array:
        """The columns of `between`, with an axis for them and their lags."""
        parts = [self._rows(self.products.means)]
        if self.products.steps:
            parts.append(np.add(*self._ends))
        if self.products.totals:
            parts.append(self.products.totals.constants[:, :, None])
        return np.concatenate(parts, axis=2)

    @cached_property
    def _between(self) -> _Quadratic:
        return _Quadratic(self.units)

    def between(self, error: Array, ma: Array) -> Array:
        return self._between(error)

    @cached_property
    def _totals(self) -> Array:
        assert self.products.totals is not None
        return self._rows(self.products.totals.coordinates)

    def along_constant(self, error: Array, ma: Array) -> tuple[Array, Array]:
        assert self.products.totals is not None
        triangle, size = self.products.totals.triangle, len(error)
        filters = np.column_stack([np.ones(size), -error])[:, : len(triangle)]
        # Through its coordinates, r keeps its digits where the filter nearly annihilates the constant.
        constant = filters @ triangle.T
        length = (constant**2).sum(axis=1)
        pairs = (constant / np.sqrt(length)[:, None])[:, :, None] * filters[:, None]
        stacked = self._totals.transpose(0, 2, 1, 3).reshape(pairs[0].size, -1)
        return (pairs.reshape(size, -1) @ stacked).reshape(size, self.products.periods, -1), length


class Expanded(Whitened):
    """From parts of the columns that the filters only reweight, so that one pass serves all coefficients."""

    def __init__(self, columns: Sequence[Array], structure: Structure, plain: Level, basis: Array) -> None:
        count, (n, periods) = len(columns), columns[0].shape
        columns, levels = structure.periods.centred(columns)
        means = plain.units[:, 0, :count]

        def deviations(t: int) -> Array:
            block = np.column_stack([column[:, t] for column in columns])
            return (block if levels is None else block - levels[:, t]) @ basis - means

        self._units = self._parts(plain.units[:, 0])
        constant = np.ones((n, 0 if plain.products.totals is None else 1))
        self._within, totals = np.zeros_like(self._units[..., :count, :count]), []
        for t in range(periods):
            parts = self._parts(np.hstack([deviations(t), constant]))
            self._within += parts[..., :count, :count]
            totals.append(parts[..., -1, :count] + self._units[..., -1, :count])
        self._totals = np.stack(totals, axis=-2) if constant.size else np.empty(0)
        self._serial: list[Array] = []
        if structure.serial:
            steps = (self._parts(deviations(t) - deviations(t - 1)) for t in range(1, periods))
            ends = self._parts(deviations(0)) + self._parts(deviations(periods - 1))
            summed = self._units[..., count : 2 * count, count : 2 * count]
            self._serial = [sum(steps, np.zeros_like(ends)), ends, summed]

    @abstractmethod
    def _parts(self, block: Array) -> Array:
        """The products of the parts of a cross section. The last two axes are its columns."""

    @abstractmethod
    def _weigh(self, parts: Array, error: Array, ma: Array) -> Array:
        """Their sum at each of a batch of coefficients."""

    def within(self, error: Array, ma: Array) -> Array:
        return self._weigh(self._within, error, ma)

    def serial(self, error: Array, ma: Array) -> list[Array]:
        return [self._weigh(parts, error, ma) for parts in self._serial]

    def between(self, error: Array, ma: Array) -> Array:
        return self._weigh(self._units, error, ma)

    def along_constant(self, error: Array, ma: Array) -> tuple[Array, Array]:
        length = self._weigh(self._units[..., -1:, -1:], error, ma)
        return self._weigh(self._totals, error, ma) / np.sqrt(length), length[:, 0, 0]
