"""Numeric factorisations on an analysed pattern."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from spdpd._kernels import factor, inverse
from spdpd._linalg.pattern import Pattern, require_room
from spdpd._memory import require
from spdpd._threads import get_threads
from spdpd._types import Array

# A coefficient, the slots of a matrix in the pattern, and its entries.
Term = tuple[float, Array, Array]


class Factor:
    """``L D U`` of a sum of sparse terms.

    With ``scale``, the factorised matrix A stands for ``diag(scale)^-1 A diag(scale)``.
    """

    def __init__(
        self, pattern: Pattern, terms: Iterable[Term], symmetric: bool, scale: Array | None = None
    ) -> None:
        self.pattern = pattern
        self.scale = np.ones(pattern.size) if scale is None else scale
        shape = (1 if symmetric else 2, int(pattern.panels[-1]))
        if shape[1] > 10**7:
            require_room(shape[0] * (shape[1] + pattern.stack))
        self.values = np.zeros(shape)
        for coefficient, slots, entries in terms:
            factor.scatter(self.values, slots, entries, coefficient)
        self.pivots = factor.factorise(pattern, self.values)

    @cached_property
    def logdet(self) -> float:
        """The logarithm of the determinant's absolute value."""
        with np.errstate(divide="ignore"):
            total = float(np.log(np.abs(self.pivots)).sum())
        return total if np.isfinite(total) else -np.inf

    def solve(self, block: Array, transposed: bool = False) -> Array:
        """Solve for each column of a block."""
        block = np.ascontiguousarray(block, dtype=float)
        scale = 1 / self.scale if transposed else self.scale
        if len(self.pattern.parent) == 1 and self.pattern.size > 100:
            return self._solve_dense(block, scale[:, None], transposed)
        return factor.solve(self.pattern, self.values, block, scale, transposed, get_threads())

    def _solve_dense(self, block: Array, scale: Array, transposed: bool) -> Array:
        sides = self.values.reshape(-1, self.pattern.size, self.pattern.size)[:: -1 if transposed else 1]
        options = {"lower": True, "unit_diagonal": True, "check_finite": False}
        half = solve_triangular(sides[0].T, (block * scale)[self.pattern.order], **options)
        whole = solve_triangular(sides[-1].T, half / self.pivots[:, None], trans=1, **options)
        return whole[self.pattern.position] / scale

    def select(
        self, forward: Array | None = None, backward: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Return the selected inverse, and products with strict triangles of the whole inverse Z.

        The first array holds Z at any slots of the pattern, before ``scale`` is applied, when read
        with ``take(slots, mode="wrap")``. The others are the sums of ``Z[i, j] forward[j]`` and of
        ``Z[j, i] backward[j]`` over the j that are eliminated after i.
        """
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
        selected, sums = inverse.select(pattern, self.values, vectors, pattern.room(lanes))
        width = forward.shape[1]
        ahead, behind = sums[0, :, :width], sums[-1, :, lanes - width :]
        return selected.ravel(), ahead[pattern.position] / scale, behind[pattern.position] * scale
