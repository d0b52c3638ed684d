"""The symbolic analysis of a sparse pattern, made once and shared by its factorisations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add

import numpy as np
from scipy.sparse import csr_array

from spdpd._cache import cached_property
from spdpd._kernels import abreast, ordering, symbolic
from spdpd._linalg.schedule import MULTIPLY_ADDS_PER_STEP, Schedule, front_work
from spdpd._memory import require
from spdpd._threads import threads_for
from spdpd._types import Array

# Past this share of non-zero entries, BLAS on the whole matrix is quicker than a sparse product.
_DENSE_SHARE = 0.15
# Up to this many units, the call to BLAS costs more than it saves, however dense the matrix is.
BLAS_UNITS = 100
# Several matrices go abreast while their fronts stay in the cache, and threads would gain little:
# up to this many rows in a front, and this many multiply-adds.
_ABREAST_ROWS, _ABREAST_WORK = 150, 1e8


def _suits_kernels(matrix: csr_array) -> bool:
    narrow = matrix.indices.dtype == matrix.indptr.dtype == np.int32
    return narrow and matrix.dtype == float and matrix.has_canonical_format


def as_csr(matrix: object) -> csr_array:
    """Return a matrix in the form that the kernels take: sorted rows, 32-bit indices, doubles."""
    if isinstance(matrix, csr_array) and _suits_kernels(matrix):
        return matrix
    result = csr_array(matrix, dtype=float)
    result.sum_duplicates()
    result.indices = result.indices.astype(np.int32, copy=False)
    result.indptr = result.indptr.astype(np.int32, copy=False)
    return result


def is_dense(matrix: csr_array) -> bool:
    """Whether dense algebra serves the matrix better."""
    return matrix.nnz > _DENSE_SHARE * matrix.shape[0] ** 2


def suits_blas(matrix: csr_array) -> bool:
    """Whether the matrix is dense, and large enough to be kept as an array."""
    return matrix.shape[0] > BLAS_UNITS and is_dense(matrix)


def require_room(entries: float) -> None:
    """Refuse a factorisation with too many entries for the memory."""
    require(8 * entries, "the sparse factorisation of these weights, whose links are too far-flung,")


def adjacency(matrices: Sequence[csr_array]) -> csr_array:
    """The union of the patterns of the matrices and their transposes, without the diagonal."""
    parts = [csr_array((np.ones(m.nnz, bool), m.indices, m.indptr), shape=m.shape) for m in matrices]
    union = reduce(add, parts)
    union = union + union.T
    if union.diagonal().any():
        union.setdiag(False)
        union.eliminate_zeros()
    return union


class Pattern:
    """Elimination order and supernodal structure; ``fronts.pxd`` describes the layout."""

    def __init__(self, order: Array, first: Array, parent: Array, heights: Array, block: int = 1) -> None:
        self.order, self.first, self.parent, self.block = order, first, parent, block
        self.size = len(order)
        self.position = np.empty_like(order)
        self.position[order] = np.arange(self.size, dtype=np.int32)
        widths, heights = np.diff(first), heights.astype(np.int64)
        self.starts = np.concatenate([[0], np.cumsum(heights)])
        self.panels = np.concatenate([[0], np.cumsum(heights * widths)])
        self.tallest = int(heights.max())
        # The time of a symmetric factorisation, in multiply-adds.
        self.work = float(front_work(widths, heights).sum())
        self.eldest, self.sibling = symbolic.children(parent)
        self._schedules: dict[int, Schedule] = {}
        # The most entries of which ``of`` told its check, so that another check needs no new analysis.
        self.checked_entries = 0.0
        self.rows: Array
        self.places: Array

    @classmethod
    def of(
        cls,
        matrices: Sequence[csr_array],
        symmetric: bool = False,
        check: Callable[[float], None] = require_room,
    ) -> Pattern:
        """Analyse the union of the matrices, their transposes and the diagonal.

        ``symmetric`` promises one matrix with a symmetric pattern and no diagonal. ``check`` is told
        of the factor's entries as they mount up, and may raise.
        """
        graph = matrices[0] if symmetric else adjacency(matrices)
        indptr, indices = (part.astype(np.int32, copy=False) for part in (graph.indptr, graph.indices))
        counts = [0.0]

        def count(entries: float) -> None:
            check(entries)
            counts.append(entries)

        order, first, parent, heights = symbolic.analyse(
            indptr, indices, ordering.minimum_degree(indptr, indices, count)
        )
        self = cls(order, first, parent, heights)
        self.checked_entries = max(counts)
        self.rows, self.places = symbolic.fronts(
            indptr, indices, order, self.position, self.owner, parent, self.starts
        )
        return self

    def expand(self, block: int) -> Pattern:
        """Return the pattern in which every entry is a square block, with units kept together."""

        def spread(indices: Array) -> Array:
            return (indices[:, None] * block + np.arange(block, dtype=np.int32)).ravel()

        wide = Pattern(
            spread(self.order), self.first * block, self.parent, np.diff(self.starts) * block, block
        )
        wide.rows, wide.places = spread(self.rows), spread(self.places)
        return wide

    @property
    def schedule(self) -> Schedule:
        threads = threads_for(self.work / MULTIPLY_ADDS_PER_STEP)
        if threads not in self._schedules:
            self._schedules[threads] = Schedule(
                self.parent, np.diff(self.first), np.diff(self.starts), threads
            )
        return self._schedules[threads]

    @property
    def has_small_fronts(self) -> bool:
        """Whether several matrices are factorised sooner side by side than in turn."""
        return self.tallest <= _ABREAST_ROWS and self.work <= _ABREAST_WORK

    @cached_property
    def homes_abreast(self) -> Array:
        """Where each supernode leaves the triangles of those matrices for its parent, on one stack."""
        below = np.diff(self.starts) - np.diff(self.first)
        sizes = abreast.MOST_MATRICES * (below * (below + 1) // 2)
        return symbolic.homes(self.parent, np.zeros_like(self.parent), sizes)

    @property
    def owner(self) -> Array:
        """The supernode of each column."""
        return np.repeat(np.arange(len(self.parent), dtype=np.int32), np.diff(self.first))

    def slots(self, matrix: csr_array, down: int = 0, across: int = 0) -> Array:
        """Where the entries of a matrix lie in the factors, as the given entry of each block."""
        layout = self.position, self.owner, self.first, self.starts, self.rows, self.panels
        return symbolic.slots(matrix.indptr, matrix.indices, self.block, down, across, *layout)
