"""Costly likelihoods on one small symmetric W, whose eigenvectors make every filter diagonal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spdpd._likelihood.whitened import Batch, Expanded, Level
from spdpd._linalg.space import Space
from spdpd._structure.names import DISTURBANCE, EFFECT
from spdpd._structure.structure import Structure
from spdpd._types import Array

# Up to this many units the eigenvectors take less time than the factorisations of one search.
_MOST_UNITS = 1000
# Weights or eigenvalues that differ by less than this share of the largest are equal but for rounding.
_EQUAL = 1e-14


class _Eigenspaces(NamedTuple):
    """The eigenvectors, and for each distinct eigenvalue its first place among them and its multiplicity."""

    vectors: Array
    values: Array
    first: Array
    counts: Array

    @classmethod
    def of(cls, space: Space) -> _Eigenspaces:
        values, vectors = np.linalg.eigh(space.matrix.toarray())
        first = np.flatnonzero(np.diff(values, prepend=-np.inf) > _EQUAL * space.radius)
        counts = np.diff(first, append=space.n)
        return cls(vectors, np.add.reduceat(values, first) / counts, first, counts)


def common_symmetric(structure: Structure) -> Space | None:
    """The weights of the disturbance and the effects, if they are one small symmetric matrix."""
    spaces = {space for name, space in structure.spaces.items() if name in (*DISTURBANCE, *EFFECT)}
    if len(spaces) != 1 or structure.home.n > _MOST_UNITS:
        return None
    (space,) = spaces

    def symmetric() -> bool:
        return bool(abs(space.matrix - space.matrix.T).max() <= _EQUAL * space.matrix.max())

    return space if space.cached("symmetric", symmetric) else None


class Spectral(Expanded):
    """The products within each eigenspace. Groups of equal neighbours have only a few of those."""

    def __init__(
        self, columns: Sequence[Array], structure: Structure, plain: Level, basis: Array, space: Space
    ) -> None:
        self._spaces = space.cached("eigenspaces", lambda: _Eigenspaces.of(space))
        super().__init__(columns, structure, plain, basis)

    def _parts(self, block: Array) -> Array:
        rotated = self._spaces.vectors.T @ block
        return np.add.reduceat(rotated[:, :, None] * rotated[:, None], self._spaces.first)

    def _gain(self, error: Array, ma: Array) -> Array:
        """The squared eigenvalues of a whitener."""
        values = self._spaces.values
        return ((1 - error[:, None] * values) / (1 + ma[:, None] * values)) ** 2

    @staticmethod
    def _sum(parts: Array, weights: Array) -> Array:
        return (weights @ parts.reshape(len(parts), -1)).reshape(-1, *parts.shape[1:])

    def _weigh(self, parts: Array, error: Array, ma: Array) -> Array:
        return self._sum(parts, self._gain(error, ma))

    def own_process(self, values: Batch, size: int) -> tuple[Array, Array]:
        """The products of `between` under V^-1, and ``ln|V|``."""
        zero = np.zeros(size)
        noise, effect = (
            self._gain(*(values.get(name, zero) for name in names)) for names in (DISTURBANCE, EFFECT)
        )
        excess = values.get("effect_ratio", zero)[:, None] * noise / effect
        return self._sum(self._units, noise / (1 + excess)), np.log1p(excess) @ self._spaces.counts
