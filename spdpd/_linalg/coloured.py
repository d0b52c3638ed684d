"""The log-determinant of a positive definite polynomial in weights matrices, near given coefficients.

With C the matrix there and M its terms, the slopes are ``tr C^-1 M`` and the second derivatives
``-tr C^-1 M C^-1 M'``. All come from solves with probes. Each probe has random signs on the units of one
colour, which lie far apart, and C^-1 fades with distance, so that leaves little noise.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spdpd._kernels import graph
from spdpd._linalg.blocks import aligned, inner
from spdpd._linalg.conjugate import MANY_UNITS, SlowIteration, conjugate_gradients
from spdpd._linalg.pattern import adjacency
from spdpd._linalg.polynomials import Polynomial, turned
from spdpd._linalg.probes import BATCH, signs
from spdpd._linalg.space import Space
from spdpd._types import Array

# This many colours place a maximum to a few tenths of a standard error, and give second derivatives to a few
# parts in a thousand.
_FEW_COLOURS = 4
# A solve's relative error, times the root of n, bounds what it adds to a slope in standard errors.
_ROUGH_SOLVE, _FINE_SOLVE = 0.1, 0.004
# Second derivatives need few digits.
_CURVATURE_TOLERANCE = 1e-3
# A unit with this many times the mean number of links is a hub, if they are also more than sqrt(n).
_HUB = 20
# On the largest maps a batch of probes is taken in parts of this width, to save memory.
_NARROW = 4
# Keeps these probes independent of the others of one seed.
_STREAM = 3


class _Batch(NamedTuple):
    """Probes, of which the first two may be the same ``repeated`` units with independent signs."""

    block: Array
    repeated: Array | None


def _without_hubs(space: Space) -> Space:
    """The weights without the links to and from hubs; the same object if there are none."""
    matrix, n = space.matrix, space.n
    degrees = np.maximum(np.diff(matrix.indptr), np.bincount(matrix.indices, minlength=n))
    hubs = degrees > max(_HUB * matrix.nnz / n, n**0.5)
    if not hubs.any():
        return space
    rest = matrix.copy()
    rest.data[hubs[rest.indices] | np.repeat(hubs, np.diff(rest.indptr))] = 0
    rest.eliminate_zeros()
    return Space(rest, np.arange(n, dtype=np.int32))


def colours_of(spaces: Sequence[Space], count: int) -> Array:
    """A colour for each unit. Units of one colour lie far apart, unless through a hub."""
    first, *others = spaces

    def colour() -> Array:
        seen = [_without_hubs(space) for space in spaces]
        symmetric = not others and first.symmetric_form
        links = seen[0].matrix if symmetric else adjacency([space.matrix for space in seen])
        indptr, indices = (part.astype(np.int32, copy=False) for part in (links.indptr, links.indices))
        return graph.colour(indptr, indices, count)

    return first.cached(("colours", *others, count), colour)


def batch_colours(spaces: Sequence[Space]) -> Array:
    """A colour for each probe of a batch: those that `Colouring.fine` starts with, the first cut in two."""
    colours = colours_of(spaces, BATCH - 1).copy()
    colours[np.flatnonzero(colours == 0)[::2]] = BATCH - 1
    return colours


class Colouring:
    """Probes whose ``z z'`` add up to the identity, but for entries between far-apart units.

    Through a hub all units are close, so the probes see the weights without their hubs. That changes the
    slopes of a log-determinant by an amount that does not grow with n.
    """

    def __init__(self, spaces: Sequence[Space], seed: int) -> None:
        self._seed, self.n = seed, spaces[0].n
        self._seen = {space: _without_hubs(space) for space in spaces}
        if not all(seen.n_links for seen in self._seen.values()):
            raise SlowIteration
        self.omits_hubs = any(seen is not space for space, seen in self._seen.items())

    def seen(self, matrix: Polynomial) -> Polynomial:
        """A polynomial in the weights that the probes see."""
        terms = matrix.terms.items()
        return Polynomial({tuple((self._seen[space], side) for space, side in key): a for key, a in terms})

    def rough(self) -> Iterator[_Batch]:
        return self._batches(_FEW_COLOURS, _FEW_COLOURS, repeats=0)

    def fine(self, batches: int) -> Iterator[_Batch]:
        """This many batches. The first colour of each is drawn twice, which tells the noise."""
        return self._batches(batches * (BATCH - 1), BATCH, repeats=1)

    def _batches(self, count: int, width: int, repeats: int) -> Iterator[_Batch]:
        colours = colours_of(list(self._seen), count)
        draws = signs(np.random.default_rng([self._seed, _STREAM, count]), self.n, 2)
        part = _NARROW if self.n > MANY_UNITS else width
        for first in range(0, count, width - repeats):
            for start in range(0, width, part):
                block, columns = aligned((self.n, part), np.float32), colours - (first + start - repeats)
                block[:] = 0
                units = np.flatnonzero((colours >= first) & (columns >= 0) & (columns < part))
                block[units, columns[units]] = draws[units, 0]
                repeated = None
                if repeats and start == 0:
                    repeated = np.flatnonzero(colours == first)
                    block[repeated, 0] = draws[repeated, 1]
                    block[repeated, :2] *= 0.5**0.5
                yield _Batch(block, repeated)


class LocalLogDeterminant:
    """``ln|C|`` to the second order about one symmetric C, and exactly along its multiples."""

    def __init__(self, matrix: Polynomial, colouring: Colouring) -> None:
        self._colouring, self._n = colouring, colouring.n
        # Each monomial goes with its transpose. The identity is first.
        self._keys = [()] + [
            key for i, key in enumerate(matrix.terms) if key and turned(key) not in list(matrix.terms)[:i]
        ]
        sums = [Polynomial({key: 1.0, turned(key): 1.0}) for key in self._keys]
        self._sizes = np.array([term.size for term in sums])
        self._terms = [colouring.seen(term) * (1 / term.size) for term in sums]
        self._matrix = colouring.seen(matrix) * (1 / matrix.size)
        self._centre = self._coefficients(matrix) / matrix.size
        self._curvature = np.zeros((len(sums), len(sums)))
        # The steps of a solve; and for a sample of units, their shares of the slopes' noise.
        self.steps, self._noise = 0, np.empty((0, len(sums)))
        self._measure(colouring.rough(), _ROUGH_SOLVE, self._add_curvature)
        self._curvature = (self._curvature + self._curvature.T) / 2

    def _coefficients(self, matrix: Polynomial) -> Array:
        return np.array([matrix.terms[key] for key in self._keys]) * self._sizes

    def _measure(
        self, batches: Iterator[_Batch], error: float, also: Callable[[Array, Array], None] | None = None
    ) -> None:
        self._value, self._slopes, changes = 0.0, np.zeros(len(self._terms)), []
        for block, repeated in batches:
            solved = conjugate_gradients(self._matrix, block, error / self._n**0.5)
            self._value, self.steps = self._value + solved.log_form, solved.steps
            change = []
            for i, term in enumerate(self._terms):
                image = term.apply(solved.block)
                self._slopes[i] += inner(block, image)
                if repeated is not None:
                    change.append(2 * (block[repeated, :2] * image[repeated, :2]) @ [1.0, -1.0])
            if change:
                changes.append(np.column_stack(change))
            if also:
                also(block, solved.block)
        if changes:
            # The variance of a trace is at most the sum of the squared changes between two draws.
            noise = np.vstack(changes)
            self._noise = noise * (self._n / max(len(noise), 1)) ** 0.5

    def _add_curvature(self, block: Array, solved: Array) -> None:
        # The first term is the identity, whose solve is known.
        images = np.hstack([term.apply(block) for term in self._terms[1:]])
        right = conjugate_gradients(self._matrix, images, _CURVATURE_TOLERANCE).block
        parts = [solved, *map(np.ascontiguousarray, np.split(right, len(self._terms) - 1, axis=1))]
        for i, term in enumerate(self._terms):
            left = term.apply(solved)
            self._curvature[i] += [inner(left, part) for part in parts]

    def sharpen(self, batches: int) -> None:
        """Take the value and the slopes again, with this many batches of probes."""
        self._measure(self._colouring.fine(batches), _FINE_SOLVE)

    def _offset(self, matrix: Polynomial) -> tuple[float, Array]:
        """The multiple of the centre that is nearest to a matrix, and what is left as a share of it."""
        coefficients = self._coefficients(matrix)
        scale = float(self._slopes @ coefficients / (self._slopes @ self._centre))
        return scale, coefficients / scale - self._centre

    def __call__(self, matrix: Polynomial) -> float:
        scale, offset = self._offset(matrix)
        spread = offset @ self._curvature @ offset / self._n
        # As if the eigenvalues of C^-1 times the matrix were log-normal, which keeps far values sane.
        return float(self._value + self._n * (np.log(scale) - np.log1p(spread) / 2))

    def distance(self, matrix: Polynomial) -> float:
        """How far a matrix is from the centre, in the standard errors of one cross section."""
        _, offset = self._offset(matrix)
        return float(abs(offset @ self._curvature @ offset / 2) ** 0.5)

    def noise(self, matrix: Polynomial) -> Array:
        """Terms whose squares add up to the variance of the change from the centre to a matrix."""
        return self._noise @ self._offset(matrix)[1]
