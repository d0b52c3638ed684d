"""Weights that link every pair of units, as inverse distances do, copied and checked as an array."""

import numpy as np
from scipy import sparse

from spdpd._linalg.dense import strips
from spdpd._linalg.pattern import BLAS_UNITS
from spdpd._tabular.matrices import check_size
from spdpd._types import Array
from spdpd._weights.normalizing import ROW_ROUNDING


def complete_copy(matrix: Array | sparse.csr_array, normalize: str | None) -> Array | None:
    """Return the matrix without its diagonal, and normalised, in one pass.

    It is None for all that the sparse form must deal with: a pair without a link, a value to refuse, or a
    normalisation of the matrix as a whole.
    """
    n = matrix.shape[0]
    if n <= BLAS_UNITS or normalize not in ("row", None):
        return None
    if not isinstance(matrix, np.ndarray):
        if matrix.nnz < n * (n - 1):
            return None
        matrix = matrix.toarray()
    diagonal = matrix.diagonal()
    if not matrix[0, 1:].all() or (np.isfinite(diagonal) & (diagonal < 0)).any():
        return None
    check_size(n, n * (n - 1))
    result = np.empty((n, n))
    for rows in strips(n):
        result[rows] = matrix[rows]
        if not _settle(result[rows], np.arange(rows.start, rows.stop), normalize):
            return None
    return result


def _settle(strip: Array, units: Array, normalize: str | None) -> bool:
    """Clear the diagonal of some rows and normalise them; return whether all their other weights are good."""
    rows = np.arange(len(strip))
    # A neighbour's weight stands in, so that the diagonal is neither the least nor the greatest.
    strip[rows, units] = strip[rows, units - 1]
    least, greatest = strip.min(axis=1), strip.max(axis=1)
    strip[rows, units] = 0
    if not (least.min() > 0 and np.isfinite(greatest.max())):
        return False
    if normalize is None:
        return True
    # As in the sparse form, equal weights become exactly 1 / k, and a second normalisation changes no bit.
    even = least == greatest
    strip[even], least[even] = strip[even] > 0, 1
    with np.errstate(over="ignore"):
        sums = strip.sum(axis=1)
    sums[np.abs(sums - 1) <= ROW_ROUNDING] = 1
    strip /= sums[:, None]
    return bool((least / sums).all())
