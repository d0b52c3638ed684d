"""Pairs of blocks for the traces ``tr(Q K)``, less those of the balanced projection, which are known.

Each pair (left, right) adds ``right * (K' left)`` to the diagonal of that difference. Both are given
without the outer filter.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from math import gcd
from typing import NamedTuple

import numpy as np

from spdpd._cache import cached_property
from spdpd._irregular.blocks import DenseBlock, SectionBlock, SpreadBlock
from spdpd._irregular.filter import Filter
from spdpd._irregular.problem import Problem
from spdpd._irregular.projection import Projection, SectionProjection
from spdpd._linalg.coloured import colours_of
from spdpd._linalg.iteration import SINGLE_TOLERANCE
from spdpd._linalg.operators import EXACTLY
from spdpd._linalg.probes import signs
from spdpd._types import Array

# A block of this many numbers is allocated without fresh pages, and is far smaller than large data. Two
# probes at a time still share each pass over the weights.
_BLOCK_ENTRIES, _NARROWEST = 2_400_000, 2
# The relative accuracy of solves on random probes. What they leave out is mostly far entries.
RANDOM_TOLERANCE = 3e-3
# Solves on probes of the traces are tightened until their tolerance, times the probed rank over the root of
# the cells, is this. They then move an estimate by up to a third of it, in standard errors.
_SOLVE_BIAS = 0.02
# The traces' slopes are secants, and need this much at any size.
_SLOPE_TOLERANCE = 3e-4
# Colours are probed again with other signs to tell the noise: this many, or as many as hold that many cells
# in all, since on a small map the noise comes from a few colours.
_REPEATED, _REPEATED_ENTRIES = 12, 400_000
# Colouring takes time in proportion to the units times the colours. Past this product, which takes a second
# or two, a map gets at most so many, each split at random.
_COLOURING_WORK, LARGE_MAP_COLOURS = 1e7, 32
# A rough pass looks at this many cells in all, over its probes, or at one colour if that is more.
_SAMPLE_ENTRIES = 1_200_000


class Pair(NamedTuple):
    left: Array
    right: DenseBlock | SectionBlock | SpreadBlock


def block_width(problem: Problem) -> int:
    """How many probes go into one block."""
    return max(_NARROWEST, _BLOCK_ENTRIES // problem.y.size)


class Probes(ABC):
    """A way to sum over the cells."""

    exact = True
    # How many there are, if they are random.
    count = 0
    tolerance = EXACTLY

    def __init__(self, problem: Problem, exhaustive: bool, controlled: bool = True) -> None:
        self.problem = problem
        # Whether covariances take a probe for each cell too.
        self.exhaustive = exhaustive
        # Whether the pairs are of Q less the balanced projection, or of Q itself.
        self.controlled = controlled

    @abstractmethod
    def pairs(self, filtered: Filter, projection: Projection) -> Iterator[Pair]: ...

    def repeats(self, filtered: Filter, projection: Projection) -> Iterator[Pair]:
        """Some of the probes again, with other random signs."""
        return iter(())

    def noise(self, totals: Array, repeated: Array) -> Array:
        """The covariance of the traces' errors, from what each probe and each repeat gave of them."""
        return np.zeros((len(totals), len(totals)))

    def sample(self) -> Probes:
        """Cheaper probes, for slopes and first steps."""
        return self

    def _difference(self, filtered: Filter, projection: Projection, probes: SpreadBlock) -> Pair:
        scale = self.problem.scale
        left = filtered.outer_transposed(projection.removed(probes))
        if not self.controlled:
            np.subtract(filtered.outer_transposed(probes.dense()), left, out=left)
        elif self.problem.nuisance.unit_effects:
            np.subtract((probes if scale is None else probes.times(scale)).unit_means(), left, out=left)
        else:
            np.negative(left, out=left)
        if filtered.ratio:
            return Pair(left, DenseBlock(filtered.outer_inverse(probes.dense())))
        return Pair(left, probes if scale is None else probes.times(self.problem.inverse_scale))

    @property
    def _carries_means(self) -> bool:
        # A dynamic generator links a unit's periods, so the unit means' share of its trace is not known.
        return self.problem.dynamic and self.controlled

    def _means(self, probes: SpreadBlock) -> Pair:
        """For probes that are the same in all periods."""
        return Pair(probes.dense() / -self.problem.shape[1], probes)

    def _spread(self, values: Array, colours: Array, count: int) -> Iterator[SpreadBlock]:
        """Blocks with a probe for each of the first colours. Both arrays broadcast to the cells."""
        shape, present = self.problem.shape, self.problem.present
        for chosen in _columns(count, block_width(self.problem)):
            taken = (colours >= chosen[0]) & (colours <= chosen[-1]) & present
            cells = np.flatnonzero(taken).astype(np.int32)
            places = np.broadcast_to(colours, shape)[taken] - int(chosen[0])
            yield SpreadBlock(shape, len(chosen), cells, places, np.broadcast_to(values, shape)[taken])


def _columns(count: int, width: int) -> Iterator[Array]:
    return iter(np.array_split(np.arange(count), -(-count // width))) if count else iter(())


class UnitVectors(Probes):
    """One probe for each cell."""

    def pairs(self, filtered: Filter, projection: Projection) -> Iterator[Pair]:
        present, n, one = self.problem.present, self.problem.shape[0], np.ones(1)
        numbers = np.cumsum(present).reshape(present.shape) - 1
        for block in self._spread(one, numbers, int(present.sum())):
            yield self._difference(filtered, projection, block)
        if self._carries_means:
            yield from map(self._means, self._spread(one, np.arange(n)[:, None], n))


def cell_vectors(problem: Problem) -> Iterator[Array]:
    """Blocks of the unit vectors of the cells that are present."""
    cells = np.flatnonzero(problem.present)
    for chosen in _columns(len(cells), block_width(problem)):
        block = np.zeros((problem.y.size, len(chosen)))
        block[cells[chosen], np.arange(len(chosen))] = 1
        yield block.reshape(*problem.shape, -1)


class FewDirections(Probes):
    """The directions that each cross section has lost beside the balanced projection, in a static model."""

    def pairs(self, filtered: Filter, projection: Projection) -> Iterator[Pair]:
        assert isinstance(projection, SectionProjection)
        if projection.basis.size:
            basis = projection.basis[:, None]
            yield Pair(-projection.kept * basis, SectionBlock(basis, self.problem.shape[1]))


class ColouredProbes(Probes):
    """Sums of far-apart cells, with random signs.

    The units are coloured so that those of one colour are far apart, and each period turns the colours by
    its own step. So neither neighbours nor one unit's periods share a probe, and those hold most of Q K.
    ``probed`` is the rank of what they sum over.
    """

    exact = False

    def __init__(self, problem: Problem, colours: int, seed: int, controlled: bool, probed: float) -> None:
        super().__init__(problem, exhaustive=False, controlled=controlled)
        self.count, self._seed, self._stream, self._probed = colours, seed, 0, probed
        self._repeated = min(colours, max(_REPEATED, _REPEATED_ENTRIES // problem.y.size))
        # Noise averages out, but what the solves leave adds up over that rank.
        tolerance = _SOLVE_BIAS * problem.y.size**0.5 / max(probed, 1)
        self.tolerance = min(max(tolerance, SINGLE_TOLERANCE), _SLOPE_TOLERANCE)

    def further(self, colours: int) -> ColouredProbes:
        """Probes with this many colours, whose signs are independent of these and of all before."""
        others = ColouredProbes(self.problem, colours, self._seed, self.controlled, self._probed)
        others._stream = self._stream + 1
        return others

    @cached_property
    def _unit_colours(self) -> Array:
        home = self.problem.home
        count = self.count if home.n * self.count <= _COLOURING_WORK else gcd(self.count, LARGE_MAP_COLOURS)

        splits = np.random.default_rng([self._seed, 7]).integers(self.count // count, size=home.n)
        return colours_of([home], count) + count * splits

    def sample(self) -> Probes:
        return self._sample

    @cached_property
    def _sample(self) -> Probes:
        # Few colours that cover every cell. A subset of the cells would put several per cent of noise in
        # the slopes, and so in the standard errors.
        affordable = min(max(1, _SAMPLE_ENTRIES // self.problem.y.size), self.count)
        colours = 2 ** int(np.log2(affordable))
        fewer = ColouredProbes(self.problem, colours, self._seed, self.controlled, self._probed)
        fewer._repeated = 0
        return fewer

    def pairs(self, filtered: Filter, projection: Projection) -> Iterator[Pair]:
        return self._drawn(filtered, projection, self.count, draw=0)

    def repeats(self, filtered: Filter, projection: Projection) -> Iterator[Pair]:
        return self._drawn(filtered, projection, self._repeated, draw=1)

    def noise(self, totals: Array, repeated: Array) -> Array:
        if not repeated.size:
            return super().noise(totals, repeated)
        first = totals.reshape(len(totals), -1, self.count)[..., : self._repeated].reshape(repeated.shape)
        changes = first - repeated
        return changes @ changes.T * self.count / (2 * self._repeated)

    def _drawn(self, filtered: Filter, projection: Projection, count: int, draw: int) -> Iterator[Pair]:
        if not count:
            return
        (n, periods), units = self.problem.shape, self._unit_colours.astype(np.int16)[:, None]
        turns = np.resize(np.random.default_rng([self._seed, 3]).permutation(self.count), periods)
        rng = np.random.default_rng([self._seed, 4, draw, self._stream])
        colours = (units + turns.astype(np.int16)) % np.int16(self.count)
        for block in self._spread(signs(rng, n, periods), colours, count):
            yield self._difference(filtered, projection, block)
        if self._carries_means:
            yield from map(self._means, self._spread(signs(rng, n, 1), units, count))
