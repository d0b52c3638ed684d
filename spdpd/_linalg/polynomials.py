"""Polynomials in weights matrices, and factorisations of block matrices made of them."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from math import prod

import numpy as np
from scipy.sparse import csr_array, identity

from spdpd._kernels import products
from spdpd._linalg.blocks import aligned
from spdpd._linalg.factor import Factor, Term
from spdpd._linalg.pattern import Pattern, as_csr, is_dense
from spdpd._linalg.space import Space
from spdpd._types import Array

# A product of weights matrices, each perhaps transposed.
Monomial = tuple[tuple[Space, bool], ...]

# On a map W'W has about as many entries as W times the mean number of links. A hub gives it this many
# times more, which matters above this many entries.
_HUB_FILL, _HARMLESS_ENTRIES = 20, 1e6
# Terms that are larger than their sum by more than this factor would cost it digits.
_CANCELLING = 2
# Dividing by a term below this share of the sum could overflow single precision.
_TINY = 1e-9


def turned(monomial: Monomial) -> Monomial:
    """The transpose."""
    return tuple((space, not transposed) for space, transposed in monomial[::-1])


class Polynomial:
    """A sum of monomials. Zero coefficients are kept, so that the pattern stays the same."""

    def __init__(self, terms: dict[Monomial, float]) -> None:
        self.terms = terms

    @classmethod
    def filter(cls, space: Space | None, a: float) -> Polynomial:
        """``I - a W``, or the identity without a space."""
        return cls({(): 1.0} if space is None else {(): 1.0, ((space, False),): -a})

    def __add__(self, other: Polynomial) -> Polynomial:
        return Polynomial(
            {key: self.terms.get(key, 0) + other.terms.get(key, 0) for key in self.terms | other.terms}
        )

    def __mul__(self, scale: float) -> Polynomial:
        return Polynomial({key: value * scale for key, value in self.terms.items()})

    def __matmul__(self, other: Polynomial) -> Polynomial:
        terms: dict[Monomial, float] = {}
        for left, first in self.terms.items():
            for right, second in other.terms.items():
                terms[left + right] = terms.get(left + right, 0) + first * second
        return Polynomial(terms)

    @property
    def T(self) -> Polynomial:
        return Polynomial({turned(key): value for key, value in self.terms.items()})

    @property
    def size(self) -> float:
        """The rough size of its largest eigenvalue, whatever the scale of the weights."""
        return sum(abs(value) * prod(space.radius for space, _ in key) for key, value in self.terms.items())

    @property
    def fills_in(self) -> bool:
        """Whether some unit has so many links that ``W'W`` is far denser than W."""
        return any(_has_hub(space) for space in {space for key in self.terms for space, _ in key})

    def at(self, matrices: Mapping[Monomial, Array]) -> Array:
        """The sum with these small matrices in place of the monomials."""
        first, *others = (value * matrices[key] for key, value in self.terms.items())
        return sum(others, first)

    def apply(self, block: Array, out: Array | None = None) -> Array:
        """The product with a block, in its precision, by Horner's rule. No monomial is formed."""
        block = np.ascontiguousarray(block)
        out = aligned(block.shape, block.dtype) if out is None else out
        after: dict[tuple[Space, bool], dict[Monomial, float]] = {}
        for key, value in self.terms.items():
            if key and value:
                after.setdefault(key[0], {})[key[1:]] = value
        constant, keep = self.terms.get((), 0.0), 0
        if not after:
            return np.multiply(block, float(constant), out=out)
        for first in sorted(after, key=lambda factor: -len(after[factor])):
            if first not in after:
                continue
            (space, transposed), rest, shift = first, after.pop(first), 0.0
            scale, source = (rest[()], block) if list(rest) == [()] else (1.0, Polynomial(rest).apply(block))
            inner = [key for key in rest if key]
            if len(inner) == 1 and len(inner[0]) == 1 and list(after.get(inner[0][0], ())) == [()]:
                # The source is c x + v W x, so it gives a term in W x without another product.
                multiple = after[inner[0][0]][()] / rest[inner[0]]
                size = Polynomial(rest).size
                if abs(multiple) * size < _CANCELLING * self.size and size * space.radius > _TINY * self.size:
                    shift, constant = multiple, constant - multiple * rest.get((), 0.0)
                    del after[inner[0][0]]
            matrix = space.transposed if transposed else space.matrix
            data = matrix.data
            if block.dtype == np.float32:
                data, scale = space.entries(matrix, np.float32), scale * space.radius
            products.multiply(
                matrix.indptr, matrix.indices, data, source, out, scale, shift, keep,
                extra=block, weight=constant, dots=False, threads=space.product_threads(block),
            )  # fmt: skip
            constant, keep = 0.0, 1
        return out


def _has_hub(space: Space) -> bool:
    def check() -> bool:
        links = np.diff(space.matrix.indptr).astype(float)
        return bool(links @ links > max(_HUB_FILL * links.sum() ** 2 / space.n, _HARMLESS_ENTRIES))

    return space.cached("has a hub", check)


def _multiply(first: csr_array, second: csr_array) -> csr_array:
    if is_dense(first) or is_dense(second):
        return csr_array(first.toarray() @ second.toarray())
    return first @ second


def _matrix(monomial: Monomial, n: int) -> csr_array:
    factors = [space.transposed if transposed else space.matrix for space, transposed in monomial]
    return as_csr(reduce(_multiply, factors) if factors else identity(n, format="csr"))


def factorise(home: Space, blocks: dict[tuple[int, int], Polynomial]) -> Factor:
    """Factorise a symmetric block matrix, all of whose blocks are given, with each unit's rows together.

    The analysis is cached on ``home``.
    """
    monomials = tuple(dict.fromkeys(monomial for block in blocks.values() for monomial in block.terms))
    size = max(down for down, _ in blocks) + 1

    def analyse() -> tuple[Pattern, dict[Monomial, csr_array]]:
        matrices = {monomial: _matrix(monomial, home.n) for monomial in monomials}
        pattern = Pattern.of(list(matrices.values()))
        return pattern.expand(size) if size > 1 else pattern, matrices

    pattern, matrices = home.cached((monomials, size), analyse)
    terms = [
        Term(coefficient, matrices[monomial], None, *place)
        for place, block in blocks.items()
        for monomial, coefficient in block.terms.items()
    ]
    return Factor(pattern, terms)
