"""Blocks of vectors z whose ``z z'`` add up to the identity: exactly, nearly, or on average."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from spdpd._kernels import graph
from spdpd._linalg.blocks import aligned, signs_of
from spdpd._types import Array

# A row of this many random probes in single precision fills one cache line.
BATCH = 16
# Blocks of unit vectors are this wide: enough to share each pass over a factor, and still in the cache.
WIDTH = 64


def signs(rng: np.random.Generator, n: int, count: int) -> Array:
    """Return an (n, count) block of random signs, in single precision."""
    return signs_of(rng.bytes((n * count + 7) // 8), (n, count))


def unit_vectors(n: int, width: int = WIDTH) -> Iterator[Array]:
    for first in range(0, n, width):
        yield np.eye(n, min(width, n - first), -first)


def far_apart(adjacent: csr_array, count: int) -> Iterator[Array]:
    """This many sums of unit vectors, each over units that are far apart on a symmetric graph.

    The signs within a sum are a fixed random draw, so what its units still do to each other cancels.
    """
    colours = graph.colour(adjacent.indptr, adjacent.indices, count)
    weights = signs(np.random.default_rng(count), len(colours), 1)[:, 0]
    for first in range(0, count, WIDTH):
        block = np.zeros((len(colours), min(WIDTH, count - first)))
        units = np.flatnonzero(colours // WIDTH == first // WIDTH)
        block[units, colours[units] - first] = weights[units]
        yield block


def coloured_signs(rng: np.random.Generator, colours: Array) -> Array:
    """A batch of probes, each with random signs on the units of one colour and zeros on the rest."""
    n = len(colours)
    block = aligned((n, BATCH), np.float32)
    block[:] = 0
    block[np.arange(n), colours] = BATCH**0.5 * signs(rng, n, 1)[:, 0]
    return block


class Sample:
    """What random probes have given so far: a row for each quantity, and a column for each probe.

    The aim is a relative standard error of ``spread`` in ``known + mean``, for each quantity. A few
    probes say little of their own spread, so ``spare`` more are asked for.
    """

    def __init__(self, quantities: int, spread: float, spare: int, known: Array | float = 0.0) -> None:
        self.values = np.empty((quantities, 0))
        self._spread, self._spare, self._known = spread, spare, known

    @property
    def count(self) -> int:
        return int(self.values.shape[1])

    def add(self, values: Array) -> None:
        self.values = np.hstack([self.values, values])

    def _deviations(self) -> Array:
        return self.values.std(axis=1, ddof=1)

    def _variations(self) -> Array:
        sizes = np.maximum(np.abs(self._known + self.values.mean(axis=1)), np.finfo(float).tiny)
        return self._deviations() / sizes

    @property
    def noisiest(self) -> int:
        """The quantity that is farthest from the aim."""
        return int(np.argmax(self._variations()))

    @property
    def error(self) -> float:
        """The relative standard error of that one."""
        return float(self._variations().max() / self.count**0.5)

    def missing(self) -> float:
        """How many more probes the aim needs; none or fewer once it is met."""
        return float((self._variations().max() / self._spread) ** 2 + self._spare - self.count)


class ColouredSample(Sample):
    """The same for whole batches of `coloured_signs`."""

    def __init__(self, quantities: int, spread: float, known: Array, colours: Array) -> None:
        super().__init__(quantities, spread, spare=1, known=known)
        self._shares = BATCH * np.bincount(colours, minlength=BATCH).clip(1) / len(colours)

    def _deviations(self) -> Array:
        if self.count == BATCH:
            # Colours also differ by the units that they hold, which is no error. So this overstates it.
            return (self.values / self._shares).std(axis=1, ddof=1)
        by_batch = self.values.reshape(len(self.values), -1, BATCH)
        return np.sqrt(by_batch.var(axis=1, ddof=1).mean(axis=1))
