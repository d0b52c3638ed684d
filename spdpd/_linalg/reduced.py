"""Quadratic forms in the inverse of a polynomial matrix, from a few solves (Galerkin's method).

With a basis U, ``g' C^-1 g`` becomes ``g' U (U' C U)^-1 U' g``. The products of U with each monomial are
kept, so that costs nothing that grows with n, at any coefficients. Where U holds the solution, the form and
its slopes in the coefficients are exact.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from spdpd._linalg.conjugate import MANY_UNITS, conjugate_gradients
from spdpd._linalg.polynomials import Monomial, Polynomial, turned
from spdpd._types import Array

# Columns are multiplied this many at a time, or on the largest maps that many, which bounds the memory.
_WIDTH, _NARROW = 8, 4
# Rows are cast to double precision this many at a time, which stay in the cache.
_ROWS = 4096
# A direction of the basis whose squared length is below this share of its parts' is rounding.
_DEPENDENT = 1e-11
# Each solve removes all but this share of what the basis lacked. The next round takes up the rest.
# Neighbours are solved for while the maximum is still far off, so fewer digits do.
_TOLERANCE, _FAR_TOLERANCE = 1e-3, 2e-2
# A residual below this share of its right-hand side is rounding.
_SOLVED = 1e-12


class Columns:
    """Columns with a row for each unit, in either precision. Products with them are in double."""

    def __init__(self, block: Array) -> None:
        self.block, self.count = block, block.shape[1]
        self._strips = [slice(first, first + _ROWS) for first in range(0, len(block), _ROWS)]

    def combine(self, coefficients: Array) -> Array:
        """The columns times a matrix."""
        total = np.empty((len(self.block), coefficients.shape[1]))
        for rows in self._strips:
            np.matmul(self.block[rows].astype(float, copy=False), coefficients, out=total[rows])
        return total

    def correlate(self, block: Array) -> Array:
        """Their transpose times a block."""
        parts = (self.block[rows].astype(float, copy=False).T @ block[rows] for rows in self._strips)
        return sum(parts, np.zeros((self.count, block.shape[1])))


def _products(left: Sequence[Columns], right: Columns, monomials: Sequence[Monomial]) -> list[Array]:
    """``left' M right`` for each monomial M, with the left parts one below the other."""
    found, large = [], len(right.block) > MANY_UNITS
    width = _NARROW if large else _WIDTH
    for first in range(0, right.count, width):
        block = np.ascontiguousarray(right.block[:, first : first + width], dtype=float)
        images = (Polynomial({monomial: 1.0}).apply(block) for monomial in monomials)
        # The images share one pass over the basis, where there is room for them all.
        blocks = images if large and right.count > 1 else [np.hstack(list(images))]
        products = np.hstack([np.vstack([part.correlate(image) for part in left]) for image in blocks])
        found.append(np.split(products, len(monomials), axis=1))
    return [np.hstack(pieces) for pieces in zip(*found, strict=True)]


class ReducedBasis:
    """A basis that starts as the ``data`` and grows by solves. Vectors are given by their coefficients.

    ``monomials`` are all that its polynomials will have, and ``known`` may hold the data's products
    with them.
    """

    def __init__(
        self, data: Columns, monomials: Sequence[Monomial], known: Mapping[Monomial, Array] | None = None
    ) -> None:
        self.data, self._parts = data, [data]
        wanted = list(dict.fromkeys([(), *monomials, *map(turned, monomials)]))
        self._use(known or dict(zip(wanted, _products([data], data, wanted), strict=True)))

    def _add(self, part: Columns) -> None:
        self._parts.append(part)
        monomials, old = list(self._products), len(self._products[()])
        new = dict(zip(monomials, _products(self._parts, part, monomials), strict=True))
        self._use(
            {
                monomial: np.hstack([np.vstack([products, new[turned(monomial)][:old].T]), new[monomial]])
                for monomial, products in self._products.items()
            }
        )

    def _use(self, grown: Mapping[Monomial, Array]) -> None:
        self._products = grown
        lengths = np.sqrt(grown[()].diagonal())
        lengths[lengths == 0] = 1
        sizes, vectors = np.linalg.eigh(grown[()] / np.outer(lengths, lengths))
        kept = sizes > _DEPENDENT
        # Orthonormal coordinates, and in them the monomials and their images of the data.
        self._frame = frame = vectors[:, kept] / np.sqrt(sizes[kept]) / lengths[:, None]
        self._inner = {monomial: frame.T @ products @ frame for monomial, products in grown.items()}
        self._images = {
            monomial: frame.T @ products[:, : self.data.count] for monomial, products in grown.items()
        }

    def _solve(self, matrix: Polynomial, right: Polynomial, columns: Array) -> Array:
        images = right.at(self._images) @ columns
        try:
            root = cho_factor(matrix.at(self._inner), check_finite=False)
        except np.linalg.LinAlgError:
            return np.full(images.shape, np.nan)
        return cho_solve(root, images, check_finite=False)

    def inverse_form(self, matrix: Polynomial, left: Polynomial, right: Polynomial, columns: Array) -> Array:
        """The symmetric ``(left b)' matrix^-1 (right b)`` for these combinations b of the data."""
        form = (left.at(self._images) @ columns).T @ self._solve(matrix, right, columns)
        return (form + form.T) / 2

    def _combine(self, coefficients: Array) -> Array:
        ends = np.cumsum([part.count for part in self._parts])
        own, *others = np.split(coefficients, ends[:-1])
        total = self.data.combine(own)
        for part, rows in zip(self._parts[1:], others, strict=True):
            total += part.combine(rows)
        return total

    def enrich(self, systems: Sequence[tuple[Polynomial, Polynomial, Array]], enough: float) -> bool:
        """Add what the basis lacks to solve these neighbouring systems: a matrix, a right side and columns.

        Nothing is added, and False returned, if the first ``g' matrix^-1 g`` lacks less than ``enough``.
        """
        solved = [self._frame @ self._solve(*system) for system in systems]
        matrices, rights, columns = zip(*systems, strict=True)
        widths = [part.shape[1] for part in columns]
        residual = _apply_each(rights, widths, self.data.combine(np.hstack(columns)))
        wanted = _lengths(residual)
        residual -= _apply_each(matrices, widths, self._combine(np.hstack(solved)))
        lengths = _lengths(residual)
        lengths[lengths <= _SOLVED * wanted] = 0
        size, block = matrices[0].size, (residual / np.where(lengths > 0, lengths, np.inf)).astype(np.float32)
        del residual
        tolerance = _TOLERANCE if len(systems) == 1 else _FAR_TOLERANCE
        corrections = conjugate_gradients(matrices[0] * (1 / size), block, tolerance).block
        # Only the first column is a residual of the model, in known units.
        lacking = lengths[0] ** 2 / size * np.einsum("i,i->", block[:, 0], corrections[:, 0], dtype=float)
        if lacking < enough:
            return False
        self._add(Columns(corrections))
        return True


def _lengths(block: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", block, block))


def _apply_each(polynomials: Sequence[Polynomial], widths: Sequence[int], block: Array) -> Array:
    """Apply polynomials with the same monomials to consecutive groups of columns."""
    if len(polynomials) == 1:
        return polynomials[0].apply(block)
    total, image = np.zeros(block.shape), np.empty(block.shape)
    for key in polynomials[0].terms:
        Polynomial({key: 1.0}).apply(block, out=image)
        image *= np.repeat([polynomial.terms[key] for polynomial in polynomials], widths)
        total += image
    return total
