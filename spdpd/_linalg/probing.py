"""Operators applied to blocks of probes, and the sums that estimate the traces of their products."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spdpd._linalg.dominant import leading_directions, off
from spdpd._linalg.operators import Operator, transpose
from spdpd._linalg.probes import WIDTH, ColouredSample, Sample
from spdpd._types import Array

# Beside a bound there are hundreds of dominant directions. Finding and taking one costs as much as two
# probes, and more are taken while that is a small part of the need. They may hold this many numbers.
_PROBES_PER_DIRECTION, _MOST_DIRECTION_ENTRIES = 6, 3e7
# Images are multiplied in strips of this many entries, which stay in the cache.
_STRIP = 20_000


class Sums(NamedTuple):
    """What a block of probes adds to a result, and to the squared norm of each operator."""

    total: Array
    squares: Array


class Images(dict[Operator, Array]):
    """Operators applied to one block, sharing their common endings."""

    def __init__(self, block: Array, tolerance: float) -> None:
        super().__init__({(): block})
        self.tolerance = tolerance

    def __missing__(self, operator: Operator) -> Array:
        self[operator] = operator[0].apply(self[operator[1:]], self.tolerance)
        return self[operator]


def probe_products(operators: Sequence[Operator], block: Array, tolerance: float) -> Sums:
    """The sums of ``z' a b z`` over the probes z, and the squared length of ``b z`` for each probe."""
    images = Images(block, tolerance)
    left = [images[transpose(operator)] for operator in operators]
    right = [images[operator] for operator in operators]
    total, squares = np.zeros((len(operators), len(operators))), np.zeros((len(operators), block.shape[1]))
    # The strips are summed in double precision.
    rows = max(1, _STRIP // block.shape[1])
    for first in range(0, len(block), rows):
        a, b = (np.array([image[first : first + rows] for image in side]) for side in (left, right))
        total += a.reshape(len(a), -1) @ b.reshape(len(b), -1).T
        squares += np.einsum("wij,wij->wj", b, b)
    return Sums((total + total.T) / 2, squares)


class Probing:
    """The traces of products of operators: exactly along some directions, and by probes off them."""

    def __init__(
        self, operators: Sequence[Operator], size: int, spread: float, colours: Array | None
    ) -> None:
        self._operators, self._spread, self._colours = operators, spread, colours
        self._directions = np.empty((size, 0))
        self._along, self._squares = np.zeros((len(operators), len(operators))), np.zeros(len(operators))
        self._start_again()

    def _start_again(self) -> None:
        self._total, count = np.zeros(self._along.shape), len(self._operators)
        if self._colours is None:
            self.sample = Sample(count, self._spread, spare=1, known=self._squares)
        else:
            self.sample = ColouredSample(count, self._spread, self._squares, self._colours)

    @property
    def pairs(self) -> Array:
        return self._along + self._total / self.sample.count

    def add(self, probes: Array, tolerance: float) -> None:
        if self._directions.size:
            probes = off(self._directions, probes)
        more = probe_products(self._operators, probes, tolerance)
        self._total += more.total
        self.sample.add(more.squares)

    def take(self, directions: Array, tolerance: float) -> None:
        """Take further orthonormal directions exactly."""
        if not directions.size:
            return
        for first in range(0, directions.shape[1], WIDTH):
            more = probe_products(self._operators, directions[:, first : first + WIDTH].copy(), tolerance)
            self._along += more.total
            self._squares += more.squares.sum(axis=1)
        self._directions = np.hstack([self._directions, directions])
        self._start_again()

    def take_leading(self, rng: np.random.Generator, tolerance: float) -> None:
        """Double the directions, if that should save probes."""
        size, taken = self._directions.shape
        count = max(WIDTH, taken - taken % WIDTH)
        pays = _PROBES_PER_DIRECTION * count < self.sample.missing()
        if pays and size * (taken + count) <= _MOST_DIRECTION_ENTRIES:
            noisiest = self._operators[self.sample.noisiest]
            self.take(leading_directions(noisiest, self._directions, count, rng), tolerance)
