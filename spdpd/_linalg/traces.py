"""Traces and diagonals of products of operators, with nothing n x n.

Resolvents of one matrix have closed forms. Other operators are applied to blocks of probes: enough for
exact results where that is affordable, and random signs beyond.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from spdpd._errors import AccuracyWarning, warn
from spdpd._linalg.coloured import batch_colours
from spdpd._linalg.deflation import Deflation
from spdpd._linalg.dominant import dominant_directions
from spdpd._linalg.iteration import solve_steps
from spdpd._linalg.matrix import EXACT_UNITS
from spdpd._linalg.operators import EXACTLY, Operator, Outer, Projection, Spatial, apply, transpose
from spdpd._linalg.pattern import adjacency
from spdpd._linalg.probes import (
    BATCH,
    WIDTH,
    Sample,
    coloured_signs,
    far_apart,
    signs,
    unit_vectors,
)
from spdpd._linalg.probing import Images, Probing, Sums, probe_products
from spdpd._linalg.resolvents import Known, closed_diagonal, closed_form, closed_pairs
from spdpd._linalg.series import enclosing
from spdpd._linalg.space import Space
from spdpd._types import Array

# Up to this many units, all unit vectors in one block are quicker than the closed forms.
_ONE_BLOCK = 200
# A few such blocks still stay in the cache. Dense weights go to BLAS, which is best on wide ones.
_FEW_BLOCKS, _DENSE_WIDTH = 3 * _ONE_BLOCK, 512
# Sums of unit vectors stand in for them when twice as many change the result by less than this.
_SETTLED = 3e-6
# They save too little unless there are more units than this, and more than so many in each sum.
_SHARING_UNITS, _LEAST_SHARED = 1000, 6
# A diagonal entry is measured against this share of the operator's norm. That is generous for one
# entry, but their errors cancel in any sum over the units.
_ENTRY_SHARE = 0.1

# Random probes stop at this relative standard error, which leaves half as much in a standard error.
SPREAD = 0.0025
# They stop here in any case, which bounds the time for an operator with a few dominant directions.
_MOST_PROBES = 4096
# They then warn if their error is this many times the aim.
_LOOSE = 2
# A need for this many suggests such directions. They are then taken apart, by solves of this accuracy.
_HOPELESS_PROBES, _DOMINANT_TOLERANCE = 1000, 1e-6
# A probe's relative error falls with the number of units, so from this many a few probes are a start.
_FEW_PROBES, _FEW_PROBES_UNITS = 4, 200_000
# Resolvents are cheap to probe, so above this many units a colouring takes longer than it saves.
_COLOURED_RESOLVENT_UNITS = 50_000
# Paired traces have no stopping rule, so below this many units they get several batches.
_PAIRED_BATCHES, _PAIRED_UNITS = 4, 100_000
# Separate streams of one seed keep the probes of traces and of diagonals independent.
_PAIRS_STREAM, _DIAGONALS_STREAM = 1, 2
# Solves that feed standard errors need under four digits. Those of probes need only beat SPREAD.
ROUGHLY, _PROBE_TOLERANCE = 2e-4, 1e-3
# On dense weights period effects may take nearly all of a trace, so its parts need more digits.
_DEFLATED_TOLERANCE = 1e-5
# The closed forms cost about as much as this many steps of an iterative solve on a batch.
_FACTORISATION_STEPS = 150
# A probe of G - G' takes a solve each way, and stands in for only a part of the closed forms.
_SKEW_SOLVES = 2
# A solve with a factor costs about as much as this many.
_SOLVE_STEPS = 15


class _Projected(NamedTuple):
    """With B the basis of a projection: ``K B``, ``K' B`` and ``B' K B`` within each group."""

    forward: Array
    backward: Array
    inside: Array


@dataclass(frozen=True)
class Tracer:
    """Traces of operators of one size. With a projection J, each operator K stands for ``J K J``."""

    size: int
    exact: bool = True
    seed: int = 0
    # The weights of which the operators are made.
    spaces: Sequence[Space] = ()
    projection: Projection | None = None
    spread: float = SPREAD
    # For traces that will be subtracted from others: the same probes for any operators, and exact solves.
    paired: bool = False
    # ``tr G`` and ``tr G^2`` that a search has already found, as accurately as they are needed.
    known: Known = field(default_factory=dict)
    # The relative accuracy of iterative solves.
    rough: float = ROUGHLY

    @property
    def tolerance(self) -> float:
        """The relative accuracy of solves that feed only standard errors."""
        if self.exact or self.paired:
            return EXACTLY
        if any(map(Deflation.suits, self.spaces)):
            return min(self.rough, _DEFLATED_TOLERANCE)
        return EXACTLY if self._by_units else self.rough

    def pairs(self, operators: Sequence[Operator]) -> Array:
        """Return the matrix of ``tr(a b)`` over the operators."""
        ranked = {i: self._rank_one(operator) for i, operator in enumerate(operators) if _has_outer(operator)}
        full = [i for i in range(len(operators)) if i not in ranked]
        result = np.zeros((len(operators), len(operators)))
        rest = [operators[i] for i in full]
        result[np.ix_(full, full)] = self._full_pairs(rest)
        if ranked:
            left, right = (np.hstack(side) for side in zip(*ranked.values(), strict=True))
            images, thin = Images(left, self.tolerance), list(ranked)
            for i in full:
                result[i, thin] = result[thin, i] = np.einsum("ij,ij->j", right, images[operators[i]])
            inner = right.T @ left
            result[np.ix_(thin, thin)] = inner * inner.T
        if self.projection is not None:
            forward, backward, inside = (
                np.array(part) for part in zip(*self._projected(operators), strict=True)
            )
            cross = backward.reshape(len(operators), -1) @ forward.reshape(len(operators), -1).T
            result += np.einsum("agrs,bgsr->ab", inside, inside) - cross - cross.T
        return result

    def diagonals(self, operators: Sequence[Operator]) -> Array:
        """Return two independent estimates of each operator's diagonal: shape (2, operators, size).

        They are equal when exact. Multiplying one by the other keeps the probes' noise out of squares.
        """
        result = np.zeros((2, len(operators), self.size))
        probed = []
        for i, operator in enumerate(operators):
            if _has_outer(operator):
                left, right = self._rank_one(operator)
                result[:, i] = (left * right).ravel()
            elif not operator or self._closed([operator]):
                result[:, i] = closed_diagonal(operator)
            else:
                probed.append(i)
        if probed:
            result[:, probed] = self._probed_diagonals(operators, probed)
        if self.projection is not None:
            for i, (forward, backward, inside) in enumerate(self._projected(operators)):
                both = self.projection.along(inside) - forward - backward
                result[:, i] += np.einsum("ij,ij->i", self.projection.basis, both)
        return result

    def _probed_diagonals(self, operators: Sequence[Operator], probed: Sequence[int]) -> Array:
        def part(block: Array) -> Sums:
            images = Images(block, self.tolerance)
            found = [images[operators[i]] for i in probed]
            entries = [np.einsum("ij,ij->i", block, image) for image in found]
            return Sums(np.array(entries), np.array([np.einsum("ij,ij->", image, image) for image in found]))

        if self._by_units:
            return self._over_units(operators, part, lambda squares: _ENTRY_SHARE * squares[:, None] ** 0.5)
        streams = (np.random.default_rng([self.seed, _DIAGONALS_STREAM, half]) for half in range(2))
        return np.array([part(signs(rng, self.size, BATCH)).total / BATCH for rng in streams])

    @property
    def _by_units(self) -> bool:
        return self.size <= EXACT_UNITS

    def _closed(self, operators: Sequence[Operator]) -> bool:
        if not any(operators):
            return True
        if self.size <= _ONE_BLOCK or not closed_form(operators):
            return False
        elements = _spatial_elements(operators)
        if self.exact or self._by_units or elements[0].space.dense is not None:
            return True
        # With a coefficient of zero the closed forms need no factorisation.
        return all(element.a == 0 for element in elements)

    def _rank_one(self, operator: Operator) -> tuple[Array, Array]:
        at, outer = next((i, element) for i, element in enumerate(operator) if isinstance(element, Outer))
        left = apply(operator[:at], outer.left.values[:, None], self.tolerance)
        return left, apply(transpose(operator[at + 1 :]), outer.right.values[:, None], self.tolerance)

    def _projected(self, operators: Sequence[Operator]) -> list[_Projected]:
        assert self.projection is not None
        images = Images(self.projection.basis, self.tolerance)
        return [
            _Projected(
                images[operator], images[transpose(operator)], self.projection.coordinates(images[operator])
            )
            for operator in operators
        ]

    def _over_units(
        self,
        operators: Sequence[Operator],
        part: Callable[[Array], Sums],
        yardstick: Callable[[Array], Array],
    ) -> Array:
        """Sum ``part`` over the unit vectors. Errors are measured against ``yardstick(squares)``."""

        def added(blocks: Iterator[Array]) -> Sums:
            total, squares = part(next(blocks))
            for more in map(part, blocks):
                total, squares = total + more.total, squares + more.squares
            return Sums(total, squares)

        spaces = [*self.spaces, *(element.space for element in _spatial_elements(operators))]
        if any(space.dense is not None for space in spaces):
            return added(unit_vectors(self.size, _DENSE_WIDTH)).total
        if self.spaces and self.size > _SHARING_UNITS and not self.paired:
            # The operators fade with distance, so far-apart units can share a probe.
            adjacent, count, last = (
                adjacency([space.matrix for space in self.spaces]),
                WIDTH,
                np.array(np.inf),
            )
            while _LEAST_SHARED * count < self.size:
                total, squares = added(far_apart(adjacent, count))
                if (np.abs(total - last) <= _SETTLED * yardstick(squares)).all():
                    return total
                count, last = 2 * count, total
        return added(unit_vectors(self.size, _ONE_BLOCK if self.size <= _FEW_BLOCKS else WIDTH)).total

    def _full_pairs(self, operators: Sequence[Operator]) -> Array:
        if self._closed(operators):
            seed = None if self.exact or self.paired else self.seed
            return closed_pairs(operators, self.size, self.known, seed=seed)
        if self._by_units:

            def part(block: Array) -> Sums:
                total, squares = probe_products(operators, block, self.tolerance)
                return Sums(total, squares.sum(axis=1))

            return self._over_units(operators, part, lambda squares: np.outer(squares, squares) ** 0.5)
        rng = np.random.default_rng([self.seed, _PAIRS_STREAM])
        count = _FEW_PROBES if self.size > _FEW_PROBES_UNITS else BATCH
        if self.paired:
            if self.size < _PAIRED_UNITS:
                count *= _PAIRED_BATCHES
            return (
                probe_products(operators, signs(rng, self.size, count).astype(float), EXACTLY).total / count
            )
        elements = _spatial_elements(operators)
        known = {self.known.get((element.space, element.a)) for element in elements}
        if closed_form(operators) and len(known) == 1 and None not in known:
            return closed_pairs(operators, self.size, self.known, partial(self._skews, rng))
        return self._random_pairs(operators, rng, count)

    def _skews(self, rng: np.random.Generator, space: Space, squares: dict[float, float]) -> Array | None:
        """``tr G_a'G_b - tr G_a G_b`` over the coefficients, given each ``tr G^2``; None if not cheap."""
        # It is half the product of G_a - G_a' and G_b - G_b', a small part of the whole, so few probes do.
        elements = [Spatial("resolvent", space, a) for a in squares]
        sample = Sample(len(elements), self.spread, spare=2, known=np.array(list(squares.values())))
        total, count = np.zeros((len(elements), len(elements))), _FEW_PROBES
        while True:
            block, images = signs(rng, self.size, count), []
            for element in elements:
                images.append(element.apply(block, _PROBE_TOLERANCE))
                images[-1] -= element.T.apply(block, _PROBE_TOLERANCE)
            found = np.array([[np.einsum("ij,ij->j", a, b, dtype=float) / 2 for a in images] for b in images])
            total += found.sum(axis=2)
            sample.add(found.diagonal().T)
            missing = sample.missing()
            if missing <= 0:
                return total / sample.count
            if not _cheaper_than_factorising(_SKEW_SOLVES * missing, max(map(_probe_steps, elements))):
                return None
            count = BATCH if missing > _FEW_PROBES else _FEW_PROBES

    def _colours(self, operators: Sequence[Operator]) -> Array | None:
        """Where it pays to colour the map. A trace's noise comes mostly from close units on one probe."""
        most = _COLOURED_RESOLVENT_UNITS if closed_form(operators) else _FEW_PROBES_UNITS
        if self.size > most or not self.spaces:
            return None
        # With fewer colours than neighbours, some colours crowd together, which adds noise.
        if any(space.n_links >= BATCH * self.size for space in self.spaces):
            return None
        return batch_colours(self.spaces)

    def _random_pairs(self, operators: Sequence[Operator], rng: np.random.Generator, count: int) -> Array:
        colours = self._colours(operators)
        probing = Probing(operators, self.size, self.spread, colours)
        steps = max(map(_probe_steps, _spatial_elements(operators)), default=0)
        tolerance, searched = _PROBE_TOLERANCE, False
        while probing.sample.count < _MOST_PROBES:
            probing.add(
                signs(rng, self.size, count) if colours is None else coloured_signs(rng, colours), tolerance
            )
            missing = probing.sample.missing()
            if missing <= 0:
                return probing.pairs
            count = next((width for width in (_FEW_PROBES, BATCH // 2) if missing <= width), BATCH)
            if not _cheaper_than_factorising(missing, steps):
                if closed_form(operators):
                    return closed_pairs(operators, self.size, {}, partial(self._skews, rng))
                if steps > _SOLVE_STEPS:
                    tolerance = 0  # The further probes solve with a factor.
            if missing > _HOPELESS_PROBES and not closed_form(operators):
                if searched:
                    probing.take_leading(rng, min(tolerance, _DOMINANT_TOLERANCE))
                else:
                    probing.take(dominant_directions(operators, self.size, rng), _DOMINANT_TOLERANCE)
                searched = True
        if probing.sample.error > _LOOSE * self.spread:
            warn(
                f"Random probes left an error of about {probing.sample.error / 2:.1%} in the standard "
                "errors, as they can with a coefficient beside its bound.",
                AccuracyWarning,
            )
        return probing.pairs


def _spatial_elements(operators: Sequence[Operator]) -> list[Spatial]:
    return [element for operator in operators for element in operator if isinstance(element, Spatial)]


def _probe_steps(element: Spatial) -> int:
    return solve_steps(enclosing(element.space), element.a, _PROBE_TOLERANCE)


def _cheaper_than_factorising(probes: float, steps: int) -> bool:
    return probes * steps < BATCH * _FACTORISATION_STEPS


def _has_outer(operator: Operator) -> bool:
    return any(isinstance(element, Outer) for element in operator)
