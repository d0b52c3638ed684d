"""Weights that link most pairs of units, kept as an array and handled by BLAS and LAPACK."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array

from spdpd._cache import cached_property
from spdpd._linalg.factor import log_product
from spdpd._memory import require
from spdpd._types import Array

# Rows are taken about this many entries at a time, which stay in the cache for several passes.
_STRIP = 60_000
# A tile of this side and its mirror image stay there too.
_TILE = 128
# NumPy and SciPy each bring a BLAS, whose idle threads spin. Up to this many units they would hold each
# other up for longer than the work takes, so NumPy does it all.
NUMPY_UNITS = 500


def strips(n: int) -> Iterator[slice]:
    """The rows of an n x n array, a few at a time."""
    step = max(1, _STRIP // n)
    return (slice(first, min(first + step, n)) for first in range(0, n, step))


def _tiles(n: int) -> Iterator[tuple[slice, slice]]:
    """The tiles on and below the diagonal."""
    sides = [slice(first, first + _TILE) for first in range(0, n, _TILE)]
    return ((rows, columns) for i, rows in enumerate(sides) for columns in sides[: i + 1])


def to_sparse(array: Array) -> csr_array:
    """An array with a zero diagonal, in the form that the kernels take."""
    n, linked = len(array), array != 0
    pointers = np.concatenate([[0], np.cumsum(np.count_nonzero(linked, axis=1))]).astype(np.int32)
    columns = np.broadcast_to(np.arange(n, dtype=np.int32), array.shape)[linked]
    return csr_array((array[linked], columns, pointers), shape=array.shape)


def renumbered(array: Array, order: Array) -> Array:
    """``array[order][:, order]``, which is the array itself if no unit moves."""
    if np.array_equal(order, np.arange(len(order))):
        return array
    result, order = np.empty(array.shape), order.astype(np.intp)
    for rows in strips(len(order)):
        np.take(array[order[rows]], order, axis=1, out=result[rows], mode="clip")
    return result


def trace_of_square(array: Array) -> float:
    """``tr(A A)``"""
    total = 0.0
    for rows, columns in _tiles(len(array)):
        part = float(np.einsum("ij,ji->", array[rows, columns], array[columns, rows]))
        total += part if rows == columns else 2 * part
    return total


def _filter(array: Array, a: float) -> Array:
    require(array.nbytes, f"a factorisation of dense weights on {len(array):,} units")
    result = array * -a
    np.fill_diagonal(result, 1.0)
    return result


class Eigenvectors(NamedTuple):
    """``W = right diag(values) left``"""

    values: Array
    right: Array
    left: Array

    @classmethod
    def of(cls, array: Array, scale: Array) -> Eigenvectors:
        """``scale`` makes W symmetric."""
        values, vectors = np.linalg.eigh(array * np.outer(scale, 1 / scale))
        return cls(values, vectors / scale[:, None], vectors.T * scale)


class DenseFactor(ABC):
    """A factorisation of ``I - a W``."""

    def __init__(self, array: Array, a: float) -> None:
        self._array, self._a = array, a

    @staticmethod
    def of(array: Array, scale: Array | None, a: float) -> DenseFactor:
        """``scale`` makes W symmetric, if anything does."""
        if len(array) <= NUMPY_UNITS:
            return _Inverted(array, a)
        if scale is not None:
            with suppress(np.linalg.LinAlgError):
                return _Cholesky(array, a, scale)
        return _Pivoted(array, a)

    @property
    @abstractmethod
    def logdet(self) -> float: ...

    @abstractmethod
    def solve(self, block: Array, transposed: bool = False) -> Array:
        """Solve for each column of a block."""

    @abstractmethod
    def resolvent(self) -> Array:
        """``W (I - a W)^-1``, as a new array. The coefficient is not zero."""

    def _from_inverse(self, inverse: Array) -> Array:
        # Off the diagonal the resolvent is the inverse over the coefficient, with no loss of digits.
        diagonal = np.einsum("ij,ji->i", self._array, inverse)
        inverse /= self._a
        np.fill_diagonal(inverse, diagonal)
        return inverse


class Diagonalised(DenseFactor):
    """From eigenvectors that serve every coefficient."""

    def __init__(self, array: Array, a: float, vectors: Eigenvectors) -> None:
        super().__init__(array, a)
        self._vectors, self._filter = vectors, 1 - a * vectors.values

    @property
    def logdet(self) -> float:
        return log_product(self._filter)

    def solve(self, block: Array, transposed: bool = False) -> Array:
        _, right, left = self._vectors
        if transposed:
            right, left = left.T, right.T
        return right @ (left @ block / self._filter[:, None])

    def resolvent(self) -> Array:
        values, right, left = self._vectors
        return right * (values / self._filter) @ left


class _Inverted(DenseFactor):
    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(_filter(self._array, self._a))

    @property
    def logdet(self) -> float:
        return float(np.linalg.slogdet(_filter(self._array, self._a)).logabsdet)

    def solve(self, block: Array, transposed: bool = False) -> Array:
        return (self._inverse.T if transposed else self._inverse) @ block

    def resolvent(self) -> Array:
        return self._from_inverse(self._inverse.copy())


class _Cholesky(DenseFactor):
    """Of the symmetric form. LAPACK reads by columns, so it is handed the transpose."""

    def __init__(self, array: Array, a: float, scale: Array) -> None:
        super().__init__(array, a)
        symmetric = _filter(array, a)
        for rows in strips(len(array)):
            symmetric[rows] *= np.outer(scale[rows], 1 / scale)
        self._root, failed = lapack.dpotrf(symmetric.T, lower=False, clean=False, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("The coefficient is outside its bounds.")
        self._scale = scale

    @property
    def logdet(self) -> float:
        return 2 * log_product(self._root.diagonal())

    def solve(self, block: Array, transposed: bool = False) -> Array:
        scale = (1 / self._scale if transposed else self._scale)[:, None]
        solution, _ = lapack.dpotrs(self._root, block * scale, lower=False)
        return np.divide(solution, scale, order="C")

    def resolvent(self) -> Array:
        # Only the lower triangle of this holds the inverse of the symmetric form.
        result, scale = lapack.dpotri(self._root, lower=False)[0].T, self._scale
        for rows, columns in _tiles(len(result)):
            tile, ratios = result[rows, columns], np.outer(1 / scale[rows], scale[columns])
            if rows == columns:
                tile[:] = np.tril(tile) + np.tril(tile, -1).T
            else:
                result[columns, rows] = (tile / ratios).T
            tile *= ratios
        return self._from_inverse(result)


class _Pivoted(DenseFactor):
    """The LU factors of the transpose."""

    def __init__(self, array: Array, a: float) -> None:
        super().__init__(array, a)
        self._factors, self._swaps, _ = lapack.dgetrf(_filter(array, a).T, overwrite_a=True)

    @property
    def logdet(self) -> float:
        return log_product(self._factors.diagonal())

    def solve(self, block: Array, transposed: bool = False) -> Array:
        # SciPy's wrapper shifts the swaps in place while it works, so threads must not share them.
        solution, _ = lapack.dgetrs(self._factors, self._swaps.copy(), block, trans=0 if transposed else 1)
        return np.ascontiguousarray(solution)

    def resolvent(self) -> Array:
        room, _ = lapack.dgetri_lwork(len(self._swaps))
        return self._from_inverse(lapack.dgetri(self._factors, self._swaps.copy(), lwork=int(room))[0].T)
