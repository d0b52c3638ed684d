"""Spatial weights as an operator on all cells: the same in each period, or changing."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array, csr_array

from spdpd._cache import cached_property
from spdpd._linalg.pattern import as_csr
from spdpd._linalg.space import Space
from spdpd._types import Array


class CellWeights:
    """One matrix for every period. ``space`` acts on ``copies`` cross sections at once."""

    def __init__(self, space: Space, periods: int) -> None:
        self.space, self.periods, self.copies = space, periods, periods

    @property
    def constant(self) -> bool:
        return True

    def of_period(self, t: int) -> Space:
        return self.space

    def _flat(self, block: Array) -> Array:
        return block.reshape(self.space.n, -1)

    def lag(self, block: Array, transposed: bool = False, scale: float = 1.0, shift: float = 0.0) -> Array:
        """``scale W block + shift block``"""
        return self.space.lag(self._flat(block), transposed, scale, shift).reshape(block.shape)

    def solve(self, a: float, block: Array, transposed: bool, tolerance: float) -> Array:
        """``(I - a W)^-1 block``"""
        return solved(self.space, a, self._flat(block), transposed, tolerance).reshape(block.shape)

    def by_cell(self, values: Array) -> Array:
        """A value for each row of ``space``, as an array that broadcasts to (n, T)."""
        return values[:, None]

    def lag_columns(self, columns: csr_array) -> csr_array:
        """W times sparse columns with a row for each cell, without forming the Kronecker product."""
        entries = columns.tocoo()
        unit, period = np.divmod(entries.row, self.periods)
        slices, places = np.unique(entries.col.astype(np.int64) * self.periods + period, return_inverse=True)
        lagged = (
            self.space.matrix @ csr_array((entries.data, (unit, places)), (self.space.n, len(slices)))
        ).tocoo()
        column, period = np.divmod(slices[lagged.col], self.periods)
        return csr_array((lagged.data, (lagged.row * self.periods + period, column)), columns.shape)


class ChangingWeights(CellWeights):
    """A matrix for each period. ``space`` is block diagonal, with a row for each cell."""

    def __init__(self, matrices: Sequence[csr_array]) -> None:
        self._matrices, periods = list(matrices), len(matrices)
        parts = [coo_array(matrix) for matrix in matrices]
        rows = np.concatenate([part.row * periods + t for t, part in enumerate(parts)])
        columns = np.concatenate([part.col * periods + t for t, part in enumerate(parts)])
        size = matrices[0].shape[0] * periods
        stacked = csr_array((np.concatenate([part.data for part in parts]), (rows, columns)), (size, size))
        super().__init__(in_order(stacked), periods)
        self.copies = 1

    @property
    def constant(self) -> bool:
        return False

    @cached_property
    def _spaces(self) -> dict[int, Space]:
        return {id(matrix): in_order(matrix) for matrix in self._matrices}

    def of_period(self, t: int) -> Space:
        return self._spaces[id(self._matrices[t])]

    def __getstate__(self) -> dict[str, object]:
        # The keys of that cache are addresses.
        return {name: value for name, value in vars(self).items() if name != "_spaces"}

    def by_cell(self, values: Array) -> Array:
        return values.reshape(-1, self.periods)

    def lag_columns(self, columns: csr_array) -> csr_array:
        return csr_array(self.space.matrix @ columns)


def solved(space: Space, a: float, block: Array, transposed: bool, tolerance: float) -> Array:
    """As `Space.solve`. A block in single precision is one of many blocks of probes."""
    if block.dtype == np.float32:
        return space.solve_probes(a, block, transposed, tolerance)
    return space.solve(a, block, transposed, tolerance)


def in_order(matrix: csr_array) -> Space:
    """A matrix whose rows are already in the order in which they are wanted."""
    return Space(as_csr(matrix), np.arange(matrix.shape[0], dtype=np.int32))
