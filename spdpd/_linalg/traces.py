"""Traces and diagonals of words of operators, with nothing n x n.

Resolvents of one matrix have closed forms in its factorisation. Other words are applied to blocks
of probes: every unit vector in turn where that is affordable, and random signs beyond.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from spdpd._linalg.factor import Term, pivots
from spdpd._linalg.links import EXACT_UNITS
from spdpd._linalg.logdet import distance, exact_traces
from spdpd._linalg.operators import EXACTLY, Outer, Projection, Spatial, Word, apply, transpose
from spdpd._linalg.series import BATCH, enclosing, signs, solve_steps
from spdpd._linalg.space import Space
from spdpd._types import Array

Known = Mapping[tuple[Space, float], tuple[float, float]]

_ONE_BLOCK = 200
# Random probes stop at this relative standard error, which leaves half as much in a standard error.
SPREAD, _MOST_PROBES = 0.0025, 4096
# The closed forms cost about as much as this many steps of an iterative solve, for each word.
_FACTORISATION_STEPS = 150
ROUGHLY, _PROBE_TOLERANCE = 2e-4, 1e-3


class _Images(dict[Word, Array]):
    """Words applied to one block, sharing their common endings."""

    def __init__(self, block: Array, tolerance: float) -> None:
        super().__init__({(): block})
        self.tolerance = tolerance

    def __missing__(self, word: Word) -> Array:
        self[word] = word[0].apply(self[word[1:]], self.tolerance)
        return self[word]


@dataclass(frozen=True)
class Tracer:
    """Traces of operators of one size. With a projection J, each word w stands for ``J w J``."""

    size: int
    exact: bool = True
    seed: int = 0
    projection: Projection | None = None
    spread: float = SPREAD
    # For traces that will be subtracted from others: the same probes for any words, and exact solves.
    paired: bool = False
    # ``tr G`` and ``tr G^2`` that a search has already found exactly.
    known: Known = field(default_factory=dict)
    # Where a large multiple of the covariance is wanted, this gives ``tr G`` without the probes' noise.
    trace: Callable[[float], float] | None = None

    @property
    def tolerance(self) -> float:
        """The relative accuracy of solves that feed only standard errors."""
        return EXACTLY if self.exact or self.paired or self._by_units else ROUGHLY / (10 if self.trace else 1)

    def pairs(self, words: Sequence[Word]) -> Array:
        """Return the matrix of ``tr(a b)`` over the words."""
        ranked = {i: self._rank_one(word) for i, word in enumerate(words) if _has_outer(word)}
        full = [i for i in range(len(words)) if i not in ranked]
        result = np.zeros((len(words), len(words)))
        rest = [words[i] for i in full]
        result[np.ix_(full, full)] = (
            _closed_pairs(rest, self.size, self.known) if self._closed(rest) else self._probed(rest)
        )
        if ranked:
            left, right = (np.hstack(side) for side in zip(*ranked.values(), strict=True))
            images, thin = _Images(left, self.tolerance), list(ranked)
            for i in full:
                result[i, thin] = result[thin, i] = np.einsum("ij,ij->j", right, images[words[i]])
            inner = right.T @ left
            result[np.ix_(thin, thin)] = inner * inner.T
        if self.projection is not None:
            forward, backward, inside = (np.array(part) for part in self._projected(words))
            cross = backward.reshape(len(words), -1) @ forward.reshape(len(words), -1).T
            result += np.einsum("agrs,bgsr->ab", inside, inside) - cross - cross.T
        return result

    def diagonals(self, words: Sequence[Word]) -> Array:
        """Return two independent estimates of each word's diagonal: shape (2, words, size).

        They are equal when exact. Multiplying one by the other keeps the probes' noise out of squares.
        """
        result = np.zeros((2, len(words), self.size))
        probed = []
        for i, word in enumerate(words):
            if _has_outer(word):
                left, right = self._rank_one(word)
                result[:, i] = (left * right).ravel()
            elif not word or self._closed([word]):
                result[:, i] = _closed_diagonal(word)
            else:
                probed.append(i)
        for block in self._unit_blocks(words) if self._by_units and probed else ():
            images = _Images(block, self.tolerance)
            for i in probed:
                result[:, i] += np.einsum("ij,ij->i", block, images[words[i]])
        for half in range(2 if probed and not self._by_units else 0):
            block = signs(np.random.default_rng([self.seed, 2, half]), self.size, BATCH)
            images = _Images(block, self.tolerance)
            for i in probed:
                result[half, i] = np.einsum("ij,ij->i", block, images[words[i]]) / BATCH
        if self.projection is not None:
            for i, (forward, backward, inside) in enumerate(zip(*self._projected(words), strict=True)):
                both = self.projection.along(inside) - forward - backward
                result[:, i] += np.einsum("ij,ij->i", self.projection.basis, both)
        return result

    @property
    def _by_units(self) -> bool:
        return self.size <= EXACT_UNITS

    def _closed(self, words: Sequence[Word]) -> bool:
        if not any(words):
            return True
        if self.size <= _ONE_BLOCK or not _closed_form(words):
            return False
        return self.exact or self._by_units or not any(getattr(word[0], "a", 0) for word in words if word)

    def _rank_one(self, word: Word) -> tuple[Array, Array]:
        at, outer = next((i, atom) for i, atom in enumerate(word) if isinstance(atom, Outer))
        left = apply(word[:at], outer.left.values[:, None], self.tolerance)
        return left, apply(transpose(word[at + 1 :]), outer.right.values[:, None], self.tolerance)

    def _projected(self, words: Sequence[Word]) -> tuple[list[Array], list[Array], list[Array]]:
        assert self.projection is not None
        images = _Images(self.projection.basis, self.tolerance)
        forward = [images[word] for word in words]
        inside = [self.projection.coordinates(image) for image in forward]
        return forward, [images[transpose(word)] for word in words], inside

    def _unit_blocks(self, words: Sequence[Word]) -> Iterator[Array]:
        dense = any(
            isinstance(atom, Spatial) and atom.space.dense is not None for word in words for atom in word
        )
        width = 512 if dense else _ONE_BLOCK if self.size <= 600 else 64
        for first in range(0, self.size, width):
            yield np.eye(self.size, min(width, self.size - first), -first)

    def _probed(self, words: Sequence[Word]) -> Array:
        def products(block: Array, tolerance: float) -> tuple[Array, Array]:
            images = _Images(block, tolerance)
            left = [images[transpose(word)] for word in words]
            right = [images[word] for word in words]
            total, squares = np.zeros((len(words), len(words))), np.zeros((len(words), block.shape[1]))
            # In strips that stay in the cache, summed in double precision.
            rows = max(1, 20_000 // block.shape[1])
            for first in range(0, self.size, rows):
                a, b = (np.array([image[first : first + rows] for image in side]) for side in (left, right))
                total += a.reshape(len(a), -1) @ b.reshape(len(b), -1).T
                squares += 0 if self._by_units else np.einsum("wij,wij->wj", b, b)
            return (total + total.T) / 2, squares

        if self._by_units:
            return np.sum([products(block, self.tolerance)[0] for block in self._unit_blocks(words)], axis=0)
        rng, count = np.random.default_rng([self.seed, 1]), 4 if self.size > 200_000 else BATCH
        if self.paired:
            count = 4 * count if self.size < 100_000 else count
            return products(signs(rng, self.size, count).astype(float), EXACTLY)[0] / count
        total, squares = np.zeros((len(words), len(words))), np.empty((len(words), 0))
        atoms = [atom for word in words for atom in word if isinstance(atom, Spatial)]
        steps = max(
            (solve_steps(enclosing(atom.space), atom.a, _PROBE_TOLERANCE) for atom in atoms), default=0
        )
        tolerance = _PROBE_TOLERANCE
        while squares.shape[1] < _MOST_PROBES:
            more = products(signs(rng, self.size, count), tolerance)
            total, squares = total + more[0], np.hstack([squares, more[1]])
            spread = (squares.std(axis=1, ddof=1) / np.maximum(squares.mean(axis=1), 1e-300)).max()
            # A few probes say little of their own spread, so one more is asked for.
            left = ((spread / self.spread) ** 2 + 1 - squares.shape[1]) / BATCH
            if left <= 0:
                break
            count = BATCH if left > 0.5 else BATCH // 2
            if left * steps > _FACTORISATION_STEPS:
                if _closed_form(words):
                    return _closed_pairs(words, self.size, self.known)
                tolerance = 0 if steps > 15 else tolerance
        total /= squares.shape[1]
        if self.trace and _closed_form(words):
            for i, word in enumerate(words):
                if word and isinstance(word[0], Spatial):
                    total[words.index(()), i] = total[i, words.index(())] = self.trace(word[0].a)
        return total


def _closed_form(words: Sequence[Word]) -> bool:
    # Whether each word is the identity or a resolvent of one sparse matrix.
    atoms = [atom for word in words for atom in word]
    spaces = {
        atom.space if isinstance(atom, Spatial) and atom.kind == "resolvent" else None for atom in atoms
    }
    single = len(spaces) <= 1 and all(len(word) <= 1 for word in words)
    return single and all(space is not None and space.dense is None for space in spaces)


def _has_outer(word: Word) -> bool:
    return any(isinstance(atom, Outer) for atom in word)


def _closed_diagonal(word: Word) -> Array | float:
    if not word:
        return 1.0
    atom = word[0]
    assert isinstance(atom, Spatial)
    return resolvent_diagonal(atom.space, atom.space.factor(atom.a).select()[0]) if atom.a else 0.0


def resolvent_diagonal(space: Space, selected: Array) -> Array:
    """The diagonal of ``S^-1 W`` from the selected inverse of S."""
    turned = space.similar if space.twin else space.transposed
    slots = space.cached("slots", lambda: space.pattern.slots(turned))
    return np.bincount(turned.indices, selected.take(slots, mode="wrap") * turned.data, minlength=space.n)


def _closed_pairs(words: Sequence[Word], size: int, known: Known) -> Array:
    atoms = [word[0] if word and isinstance(word[0], Spatial) else None for word in words]
    spaces = [atom.space for atom in atoms if atom is not None]
    if not spaces:
        return np.full((len(words), len(words)), float(size))
    space = spaces[0]
    traces = {
        a: known.get((space, a)) or _resolvent_traces(space, a)
        for a in {atom.a for atom in atoms if atom is not None}
    }
    turned = {(a, b): _turned_trace(space, a, b, traces[a]) for a in traces for b in traces if a <= b}

    def pair(first: Spatial | None, second: Spatial | None) -> float:
        if first is None or second is None:
            only = first or second
            return size if only is None else traces[only.a][0]
        a, b = sorted([first.a, second.a])
        if first.transposed != second.transposed:
            return turned[a, b]
        if b - a < 1e-3 * distance(space, a):
            return (traces[a][1] + traces[b][1]) / 2
        # G_a G_b = (G_b - G_a) / (b - a)
        return (traces[b][0] - traces[a][0]) / (b - a)

    return np.array([[pair(first, second) for second in atoms] for first in atoms])


def _resolvent_traces(space: Space, a: float) -> tuple[float, float]:
    return exact_traces(space, a) if a else (0.0, float(space.matrix.multiply(space.transposed).sum()))


def _turned_trace_of_twin(space: Space, a: float, mass: Array, traces: tuple[float, float]) -> float:
    # Cheaper, where subtracting the identity loses few digits. With Z the inverse of the twin's filter S
    # and D = diag(mass), a^2 tr G'G = tr(Z D Z D^-1) - n - 2 a tr G, and the first term is minus the
    # mixed derivative of ln|S + s D + t D^-1|.
    pattern, counting = space.pattern, np.arange(space.n + 1, dtype=np.int32)
    step, mixed = 5e-4 * distance(space, a) * space.radius, np.ones(space.n)
    up, down = step * mass / mass.max(), step * mass.min() / mass
    for first, second in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
        diagonal = 1 + first * up + second * down
        shifted = csr_array((diagonal, counting[:-1], counting), shape=(space.n, space.n))
        found = pivots(pattern, [Term(1, shifted), Term(-a, space.similar)]) / diagonal[pattern.order]
        mixed = mixed * found if first == second else mixed / found
    return (-float(np.log(mixed).sum()) / (4 * up[0] * down[0]) - 2 * a * traces[0]) / a**2


def _turned_trace(space: Space, a: float, b: float, traces: tuple[float, float]) -> float:
    # ln det [[S_a', e W'], [e W, S_b]] = ln|S_a| + ln|S_b| - e^2 tr(G_a' G_b) + O(e^4)
    matrix = space.matrix
    if a == b == 0:
        return float(matrix.data @ matrix.data)
    if (
        a == b
        and space.twin
        and abs(a) * space.radius > 0.05
        and space.twin[0].max() < 10 * space.twin[0].min()
    ):
        return _turned_trace_of_twin(space, a, space.twin[0] ** 2, traces)
    step = 2e-4 * (distance(space, a) * distance(space, b)) ** 0.5
    turned = space.transposed
    terms = [
        Term(1),
        Term(1, down=1, across=1),
        Term(-a, turned, matrix, 0, 0),
        Term(-b, matrix, turned, 1, 1),
        Term(step, turned, matrix, 0, 1),
        Term(step, matrix, turned, 1, 0),
    ]
    doubled, alone = pivots(space.pattern.expand(2), terms), space.pivots(a)
    # Pivot by pivot, so that the small difference is not lost in the sum.
    ratios = doubled[0::2] / alone * doubled[1::2] / (alone if a == b else space.pivots(b))
    return -float(np.log(ratios).sum()) / step**2
