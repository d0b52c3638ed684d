"""Polynomials in weights matrices, and factorisations of block matrices made of them."""

from __future__ import annotations

from functools import reduce

from scipy.sparse import csr_array, identity

from spdpd._linalg.factor import Factor
from spdpd._linalg.pattern import Pattern, as_csr, is_dense
from spdpd._linalg.space import Space
from spdpd._types import Array

# A product of weights matrices, each perhaps transposed.
Monomial = tuple[tuple[Space, bool], ...]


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
        return Polynomial(
            {tuple((s, not t) for s, t in key[::-1]): value for key, value in self.terms.items()}
        )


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
    keys = tuple((place, monomial) for place, block in blocks.items() for monomial in block.terms)

    def analyse() -> tuple[Pattern, list[tuple[Array, Array]]]:
        matrices = {monomial: _matrix(monomial, home.n) for monomial in dict.fromkeys(key[1] for key in keys)}
        pattern, size = Pattern.of(list(matrices.values())), max(place[0] for place in blocks) + 1
        pattern = pattern.expand(size) if size > 1 else pattern
        parts = []
        for place, monomial in keys:
            slots = pattern.slots(matrices[monomial], *place)
            lower = slots < pattern.panels[-1]
            parts.append((slots[lower], matrices[monomial].data[lower]))
        return pattern, parts

    pattern, parts = home.cached(keys, analyse)
    coefficients = [value for block in blocks.values() for value in block.terms.values()]
    return Factor(pattern, [(c, *part) for c, part in zip(coefficients, parts, strict=True)], symmetric=True)
