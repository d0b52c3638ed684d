"""Which thread takes which supernodes of a factorisation, and where their blocks wait."""

from itertools import pairwise

import numpy as np

from spdpd._cache import cached_property
from spdpd._kernels import symbolic
from spdpd._types import Array

# Within a front, this many multiply-adds take as long as one of the steps that ``threads_for`` counts.
MULTIPLY_ADDS_PER_STEP = 10
# The most multiply-adds between two chances to interrupt.
_ROUND = 2e9
# Moving an entry of a front takes as long as some 20 multiply-adds, and starting a front as 5,000.
_MOVE, _START = 20, 5000
# Each thread gets several subtrees, in all and in each round, so that unequal ones even out.
_SUBTREES_PER_THREAD, _SUBTREES_PER_ROUND = 3, 4


def front_work(widths: Array, heights: Array) -> Array:
    """The time that each front takes in a symmetric factorisation, in multiply-adds."""
    return np.square(heights, dtype=float) * (widths / 2 + _MOVE) + _START


def _rounds(work: Array, most: float) -> list[tuple[int, int]]:
    if work.sum() < most:
        return [(0, len(work))] if len(work) else []
    ends = np.flatnonzero(np.diff(np.cumsum(work) // most)) + 1
    return list(pairwise([0, *ends.tolist(), len(work)]))


class Schedule:
    """The tree of supernodes, cut into subtrees that threads take whole and the top that they share.

    Attributes
    ----------
    work : float
        The time of a symmetric factorisation, in multiply-adds.
    subtrees : ndarray
        Each row is a range of supernodes. The costliest comes first.
    top : ndarray
        The other supernodes, children before parents.
    subtree_rounds, top_rounds : list
        Ranges of those two, between which an interrupt is heeded.
    tallest : int
        The most rows of a front in a subtree.
    """

    def __init__(self, parent: Array, widths: Array, heights: Array, threads: int) -> None:
        work = front_work(widths, heights)
        self.work = float(work.sum())
        self.threads = threads
        self._parent, self._below = parent, heights - widths
        if threads == 1:
            self._groups, self.tallest = np.zeros_like(parent), 0
            self.subtrees = np.empty((0, 2), np.int32)
            self.subtree_rounds: list[tuple[int, int]] = []
        else:
            self._cut_subtrees(work, heights)
        self.top = np.flatnonzero(self._groups == 0).astype(np.int32)
        self.top_rounds = _rounds(work[self.top], _ROUND)

    def _cut_subtrees(self, work: Array, heights: Array) -> None:
        limit = min(self.work / (_SUBTREES_PER_THREAD * self.threads), _ROUND)
        self._groups = symbolic.subtrees(self._parent, work, limit)
        self.tallest = int(heights.max(initial=0, where=self._groups > 0))
        sizes, totals = (np.bincount(self._groups, weights)[1:] for weights in (None, work))
        ends = np.flatnonzero(np.diff(self._groups, append=0) * self._groups)[::-1] + 1
        ranked = np.argsort(-totals)
        self.subtrees = np.column_stack([ends - sizes, ends]).astype(np.int32)[ranked]
        self.subtree_rounds = _rounds(totals[ranked], _SUBTREES_PER_ROUND * _ROUND * self.threads)

    @cached_property
    def _packed(self) -> Array:
        return symbolic.homes(self._parent, self._groups, self._below * (self._below + 1) // 2)

    def packed_homes(self, count: int) -> Array:
        """Where each supernode leaves this many triangles for its parent; the last value is the room."""
        return self._packed * count

    def square_homes(self, count: int, lanes: int) -> Array:
        """The same for squares, each with some vectors beside it."""
        return symbolic.homes(self._parent, self._groups, count * self._below * (self._below + lanes))
