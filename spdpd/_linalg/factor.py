"""Numeric factorisations on an analysed pattern."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array

from spdpd._kernels import abreast, factor, inverse, solves
from spdpd._linalg.pattern import BLAS_UNITS, Pattern, require_room
from spdpd._memory import require
from spdpd._progress import pulse
from spdpd._threads import threads_for
from spdpd._types import Array


class Term(NamedTuple):
    """A multiple of a sparse matrix, whose entries stand at one place of each block of a pattern.

    Without a matrix it is of the identity. The terms of a symmetric sum have no ``transposed``.
    """

    coefficient: float
    matrix: csr_array | None = None
    transposed: csr_array | None = None
    down: int = 0
    across: int = 0


class Selected(NamedTuple):
    """Parts of the inverse Z of a factorised matrix.

    Attributes
    ----------
    inverse : ndarray
        Z at any slots of the pattern, before ``scale`` is applied, when read with
        ``take(slots, mode="wrap")``.
    forward, backward : ndarray
        The sums of ``Z[i, j] forward[j]`` and of ``Z[j, i] backward[j]`` over the j that are
        eliminated after i.
    """

    inverse: Array
    forward: Array
    backward: Array


def _symmetric(terms: Sequence[Term]) -> bool:
    return all(term.transposed is None for term in terms)


def pivots(pattern: Pattern, terms: Sequence[Term], values: Array | None = None) -> Array:
    """The D of ``L D U`` for a sum of terms. The factors take no memory unless ``values`` receives them."""
    sides = [[(term.coefficient, term.matrix, term.down, term.across) for term in terms]]
    if not _symmetric(terms):
        sides.insert(0, [(term.coefficient, term.transposed, term.across, term.down) for term in terms])
    pulse()
    require_room(2 * len(sides) * pattern.tallest**2)
    return factor.factorise(pattern, pattern.schedule, sides, values)


def shifted_pivots(pattern: Pattern, matrix: csr_array, coefficients: Array, diagonals: Array) -> Array:
    """A row of pivots for each ``diag(diagonals[i]) + coefficients[i] matrix``, of a symmetric matrix."""
    if pattern.has_small_fronts and len(coefficients) <= abreast.MOST_MATRICES:
        return abreast.pivots(pattern, pattern.homes_abreast, matrix, coefficients, diagonals)
    counting, found = np.arange(pattern.size + 1, dtype=np.int32), np.empty(diagonals.shape)
    for i, (coefficient, diagonal) in enumerate(zip(coefficients, diagonals, strict=True)):
        shift = csr_array((diagonal, counting[:-1], counting), shape=matrix.shape)
        found[i] = pivots(pattern, [Term(1, shift), Term(coefficient, matrix)])
    return found


def log_product(diagonal: Array) -> float:
    """The logarithm of the absolute determinant with these pivots or eigenvalues."""
    with np.errstate(divide="ignore"):
        total = float(np.log(np.abs(diagonal)).sum())
    return total if np.isfinite(total) else -np.inf


class Factor:
    """``L D U`` of a sum of sparse terms.

    With ``scale``, the factorised matrix A stands for ``diag(scale)^-1 A diag(scale)``.
    """

    def __init__(self, pattern: Pattern, terms: Sequence[Term], scale: Array | None = None) -> None:
        self.pattern = pattern
        self.scale = np.ones(pattern.size) if scale is None else scale
        sides, entries = 1 if _symmetric(terms) else 2, int(pattern.panels[-1])
        require_room(sides * entries)
        self.values = np.empty((sides, entries))
        self.pivots = pivots(pattern, terms, self.values)

    @property
    def logdet(self) -> float:
        return log_product(self.pivots)

    def solve(self, block: Array, transposed: bool = False) -> Array:
        """Solve for each column of a block."""
        pulse()
        block = np.ascontiguousarray(block, dtype=float)
        scale = 1 / self.scale if transposed else self.scale
        if len(self.pattern.parent) == 1 and self.pattern.size > BLAS_UNITS:
            return self._solve_dense(block, scale[:, None], transposed)
        return solves.solve(self.pattern, self.values, block, scale, transposed, False, self._threads(block))

    def _threads(self, block: Array) -> int:
        return threads_for(self.values.shape[1] * block.shape[1])

    def quadratic(self, block: Array) -> Array:
        """``block' A^-1 block`` for a symmetric A without ``scale``, at half the cost of a solve."""
        block = np.ascontiguousarray(block, dtype=float)
        half = solves.solve(self.pattern, self.values, block, self.scale, False, True, self._threads(block))
        return half.T @ (half / self.pivots[self.pattern.position, None])

    def _solve_dense(self, block: Array, scale: Array, transposed: bool) -> Array:
        sides = self.values.reshape(-1, self.pattern.size, self.pattern.size)
        if transposed:
            sides = sides[::-1]
        options = {"lower": True, "unit_diagonal": True, "check_finite": False}
        half = solve_triangular(sides[0].T, (block * scale)[self.pattern.order], **options)
        whole = solve_triangular(sides[-1].T, half / self.pivots[:, None], trans=1, **options)
        return whole[self.pattern.position] / scale

    def select(self, forward: Array | None = None, backward: Array | None = None) -> Selected:
        """Return the selected inverse, and products with strict triangles of the whole inverse."""
        pulse()
        pattern, scale = self.pattern, self.scale[:, None]
        if forward is None or backward is None:
            forward = backward = np.empty((pattern.size, 0))
        pair = (forward * scale)[pattern.order], (backward / scale)[pattern.order]
        vectors = np.hstack(pair)[None] if len(self.values) == 1 else np.stack(pair)
        lanes = vectors.shape[2]
        require(
            self.values.nbytes + 8 * len(self.values) * int(pattern.starts[-1]) * lanes,
            "the selected inverse",
        )
        selected, sums = inverse.select(pattern, pattern.schedule, self.values, vectors)
        width = forward.shape[1]
        ahead, behind = sums[0, :, :width], sums[-1, :, lanes - width :]
        return Selected(selected.ravel(), ahead[pattern.position] / scale, behind[pattern.position] * scale)
