"""Reduce panel columns: to a small triangle with the same cross products, or to a weighted sum."""

from collections.abc import Iterable, Sequence

import numpy as np

from spdpd._errors import DataError
from spdpd._kernels import products
from spdpd._kernels.compress import triangles
from spdpd._linalg.blocks import aligned
from spdpd._linalg.matrix import WeightsMatrix
from spdpd._threads import threads_for
from spdpd._types import Array

# The steps of work in treating one value and folding it into the triangle.
_FOLDING_STEPS = 4


def triangle_of(rows: Array) -> Array:
    """The R factor of a small matrix."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def compress(
    columns: Sequence[Array],
    lagged: Sequence[Array] = (),
    links: WeightsMatrix | None = None,
    *,
    offsets: Array | None = None,
    demean: bool = False,
    difference: bool = False,
    means: Array | None = None,
) -> Array:
    """Return the upper triangle R with ``R'R = Z'Z``, in one pass and without forming ``Z'Z``.

    Parameters
    ----------
    columns, lagged
        (n, T) arrays. Z is ``columns`` followed by the spatial lags of ``lagged`` under ``links``.
    offsets
        One row of T values for each column of Z, subtracted before the lag.
    demean, difference
        Subtract each unit's mean, or take its first differences.
    means
        With ``demean``, receives one row of n unit means for each column of Z.
    """
    if links is not None and links.dense is not None and len(lagged):
        # BLAS is far quicker than the fused product.
        lagged, offsets = _lags(lagged, links, offsets)
        columns, lagged = [*columns, *lagged], ()
    arrays = [np.ascontiguousarray(column, dtype=float) for column in (*columns, *lagged)]
    flags = (np.arange(len(arrays)) >= len(columns)).astype(np.uint8)
    matrix = links.matrix if links is not None and len(lagged) else None
    threads = threads_for(_FOLDING_STEPS * len(arrays) * arrays[0].size)
    stacked = triangles(arrays, flags, matrix, offsets, demean, difference, means, threads)
    if not np.isfinite(stacked).all():
        raise DataError("The squares of some values overflow. Rescale the variables beyond 1e150.")
    return stacked if len(stacked) == len(arrays) else triangle_of(stacked)


def _lags(
    columns: Sequence[Array], links: WeightsMatrix, offsets: Array | None
) -> tuple[list[Array], Array | None]:
    """The lags of the columns less the last rows of offsets, and the offsets with zeros in those rows."""
    block = np.hstack(columns, dtype=float)
    if offsets is not None:
        offsets = offsets.copy()
        block -= offsets[-len(columns) :].ravel()
        offsets[-len(columns) :] = 0
    return np.hsplit(links.lag(block), len(columns)), offsets


def weighted_sum(terms: Iterable[tuple[float, Array]], shape: tuple[int, ...]) -> Array:
    """Add up multiples of panel columns, in one pass."""
    pairs, total = [(weight, column) for weight, column in terms if weight], aligned(shape, float)
    weights = np.array([weight for weight, _ in pairs], float)
    threads = threads_for((len(pairs) + 1) * total.size)
    products.weighted_sum([column.ravel() for _, column in pairs], weights, total.ravel(), threads)
    return total
