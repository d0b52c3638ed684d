"""Which points are linked: the nearest, or those in a band. Each gives a CSR pattern."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from spdpd._threads import threads_for
from spdpd._types import Array
from spdpd._weights.inputs import require_links

# Distances that differ by less than this share of the largest coordinate differ only by rounding.
_ROUNDING = 16 * float(np.finfo(float).eps)
# Candidates held at once, which bounds the scratch memory.
_BLOCK = 2**20
# The steps of work in finding one neighbour in the tree.
_QUERY_STEPS = 300
# The links of so many points tell the size of a band well enough to refuse it.
_SAMPLED_POINTS = 2000


class Links(NamedTuple):
    """The neighbours of point i are ``indices[indptr[i]:indptr[i + 1]]``."""

    indptr: Array
    indices: Array

    @classmethod
    def counted(cls, counts: Array, indices: Array) -> "Links":
        """Make links from each point's number of neighbours."""
        return cls(np.r_[0, np.cumsum(counts)].astype(np.int32), indices.astype(np.int32, copy=False))


def _tree(points: Array) -> Any:
    from scipy.spatial import KDTree  # slow to import

    # Splits at the midpoint build twice as fast as those at the median, and search as fast.
    return KDTree(points, balanced_tree=False)


def _slack(points: Array) -> float:
    return _ROUNDING * float(np.abs(points).max())


def band(points: Array, radius: float) -> Links:
    """Link the points that are no more than ``radius`` apart."""
    n, tree = len(points), _tree(points)
    radius += _slack(points)
    sample = points[:: -(-n // _SAMPLED_POINTS)]
    expected = int(_tree(sample).count_neighbors(tree, radius)) * n // len(sample) - n
    require_links(n, expected, "the band", "Narrow it, or keep only the nearest with neighbours=.")
    first, second = tree.query_pairs(radius, output_type="ndarray").astype(np.int32).T
    ends = np.r_[first, second], np.r_[second, first]
    pattern = sparse.csr_array((np.ones(len(ends[0]), bool), ends), shape=(n, n))
    return Links(pattern.indptr, pattern.indices)


def nearest(points: Array, places: Array, k: int, radius: float) -> tuple[Links, Array]:
    """Link each point to its ``k`` nearest within ``radius``. Of equally near points, the earlier win.

    Parameters
    ----------
    points : ndarray
    places : ndarray
        Rising codes, equal for points in the same place.
    k : int
    radius : float

    Returns
    -------
    links : Links
    tied : ndarray
        A mask of the points for which a tie decided a link.
    """
    n, slack = len(points), _slack(points)
    require_links(n, n * k, "the nearest neighbours", "Ask for fewer neighbours.")
    # Of a crowd in one place only the first few can be chosen: k, the point itself, and one to show a tie.
    eligible = np.flatnonzero(np.arange(n) - np.searchsorted(places, places) < k + 2)
    tree = _tree(points[eligible])
    chosen, kept, tied = np.empty((n, k), np.int32), np.empty((n, k), bool), np.empty(n, bool)
    pending, width = np.arange(n), k + 2
    while len(pending):
        width = min(width, len(eligible))
        unsettled = []
        for rows in np.array_split(pending, -(-len(pending) * width // _BLOCK)):
            workers = threads_for(_QUERY_STEPS * len(rows) * width)
            distances, found = tree.query(points[rows], width, workers=workers)
            farthest = distances[:, -1].copy()
            chosen[rows], reach, last, tied[rows] = _choose(rows, eligible[found], distances, k, slack)
            kept[rows] = reach <= radius + slack
            tied[rows] &= last <= radius + slack
            # A tie that reaches the farthest candidate may go on beyond it.
            unsettled.append(rows[farthest <= last + slack])
        if width == len(eligible):
            break
        pending, width = np.concatenate(unsettled), 2 * width
    return Links.counted(kept.sum(axis=1), chosen[kept]), tied


def _choose(
    rows: Array, found: Array, distances: Array, k: int, slack: float
) -> tuple[Array, Array, Array, Array]:
    """Return the k best candidates of each row, their distances, the k-th distance, and whether it ties."""
    distances[found == rows[:, None]] = np.inf
    last = np.partition(distances, k - 1, axis=1)[:, k - 1]
    nearer, farther = distances < last[:, None] - slack, distances > last[:, None] + slack
    priority = np.where(nearer, -1, np.where(farther, np.iinfo(np.int32).max, found))
    best = np.argpartition(priority, k - 1, axis=1)[:, :k]
    chosen, reach = np.take_along_axis(found, best, 1), np.take_along_axis(distances, best, 1)
    return chosen, reach, last, (~farther).sum(axis=1) > k
