"""The martingale decomposition of quadratic forms in dense operators, by sparse algebra."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import identity

from spdpd._cache import cached_property
from spdpd._linalg.factor import Factor, Term
from spdpd._linalg.matrix import with_latest
from spdpd._linalg.operators import Operator, Spatial, apply
from spdpd._linalg.pattern import Pattern, as_csr
from spdpd._linalg.resolvents import resolvent_diagonal
from spdpd._linalg.space import Space
from spdpd._types import Array

# An imposed order needs the dense operator; up to DENSE_UNITS, or on dense weights, that is also quickest.
DENSE_UNITS, ORDERED_UNITS = 120, 5000
# The dense operators of one fit are kept, but only the last two where each takes many megabytes.
_KEPT, _KEPT_LARGE, _LARGE_UNITS = 6, 2, 1000
# A coefficient nearer zero counts as this share of 1 / radius, which moves G by rounding alone.
_LEAST_COEFFICIENT = 1e-14


class _WrittenOut(NamedTuple):
    """A dense operator K, its diagonal, and the entries of ``K + K'`` in the columns of earlier units."""

    matrix: Array
    diagonal: Array
    earlier: Array


def _as_array(operator: Operator, n: int) -> Array:
    last = operator[-1]
    if isinstance(last, Spatial) and last.kind == "resolvent" and last.space.dense is not None:
        return apply(operator[:-1], last.space.dense_resolvent(last.a))
    return apply(operator, np.eye(n))


class Triangles:
    """Splits ``e' K e`` over the units, for operators K on the given spaces, in one order of the units.

    The default order is the reverse of the elimination order, the one for which no inverse is needed.
    """

    def __init__(self, spaces: Sequence[Space], order: Array | None = None) -> None:
        self.spaces = list(dict.fromkeys(spaces))
        self.n = spaces[0].n
        self._imposed = order
        self._by_dense_algebra = self.n <= DENSE_UNITS or any(space.dense is not None for space in spaces)
        self._dense: dict[Operator, _WrittenOut] = {}

    @cached_property
    def pattern(self) -> Pattern:
        if len(self.spaces) == 1:
            return self.spaces[0].pattern
        return Pattern.of([space.matrix for space in self.spaces])

    @property
    def order(self) -> Array:
        return self.pattern.order[::-1] if self._imposed is None else self._imposed

    @cached_property
    def _is_earlier(self) -> Array:
        rank = np.argsort(self.order)
        return rank[:, None] > rank

    def split(self, operator: Operator, block: Array) -> tuple[Array, Array]:
        """Return diag K, and for each unit i the sum of ``(K + K')[i, j] block[j]`` over earlier j."""
        if self._imposed is not None or self._by_dense_algebra:
            _, diagonal, earlier = self._written_out(operator)
            return diagonal, earlier @ block
        element = operator[0]
        if len(self.spaces) == 1 and len(operator) == 1 and isinstance(element, Spatial):
            # Off the diagonal G = S^-1 / a, and the entries of S^-1 keep their relative accuracy.
            least = _LEAST_COEFFICIENT / element.space.radius
            a = element.a if abs(element.a) > least else least
            selected, forward, backward = element.space.factor(a).select(block, block)
            forward += backward
            forward /= a
            return resolvent_diagonal(element.space, selected), forward
        return self._chain(operator, block)

    def apply(self, operator: Operator, block: Array) -> Array:
        """Return ``K block``."""
        if self._by_dense_algebra:
            return self._written_out(operator).matrix @ block
        return apply(operator, block, tolerance=0)

    def _written_out(self, operator: Operator) -> _WrittenOut:
        if operator not in self._dense:
            matrix = _as_array(operator, self.n)
            earlier = matrix + matrix.T
            earlier *= self._is_earlier
            entry = _WrittenOut(matrix, matrix.diagonal(), earlier)
            self._dense = with_latest(
                self._dense, operator, entry, _KEPT if self.n <= _LARGE_UNITS else _KEPT_LARGE
            )
        return self._dense[operator]

    def _chain(self, operator: Operator, block: Array) -> tuple[Array, Array]:
        # A product of sparse matrices and inverses is a corner of the inverse of a block-bidiagonal
        # matrix whose unknowns are the partial products.
        elements = [element for element in reversed(operator) if isinstance(element, Spatial)]
        if elements[0].kind != "inverse":
            elements.insert(0, Spatial("inverse", elements[0].space))
        size = len(elements)
        pattern, terms = self.pattern.expand(size), []
        for k, (kind, space, a, _) in enumerate(elements):
            weights = space.matrix, space.transposed
            terms.append(Term(1, down=k, across=k))
            if kind in ("inverse", "resolvent"):
                terms.append(Term(-a, *weights, k, k))
            if k > 0 and kind in ("inverse", "filter"):
                terms.append(Term(-1, down=k, across=k - 1))
            if kind != "inverse":
                terms.append(Term(a if kind == "filter" else -1, *weights, k, k - 1))
        first, last = np.zeros((2, self.n * size, block.shape[1]))
        first[::size] = last[size - 1 :: size] = block
        selected, forward, backward = Factor(pattern, terms).select(first, last)
        diagonal = selected[pattern.slots(as_csr(identity(self.n)), size - 1, 0)]
        return diagonal, forward[size - 1 :: size] + backward[::size] - diagonal[:, None] * block
