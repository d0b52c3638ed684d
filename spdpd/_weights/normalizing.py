"""Normalising a matrix in place. A second normalisation of the same kind changes no bit."""

import numpy as np
from scipy import sparse

from spdpd._errors import WeightsError
from spdpd._kernels.links import normalise_rows
from spdpd._linalg.extremes import spectral_radius
from spdpd._threads import threads_for

NORMALIZATIONS = ("row", "spectral", "minmax", None)
_EPSILON = float(np.finfo(float).eps)
# A row is added in halves, so even a long one that was divided by its sum comes this close to 1.
ROW_ROUNDING = 32 * _EPSILON
# Columns are added one entry at a time, and large matrices have their eigenvalue from an iteration.
_SCALE_ROUNDING = 1e-12
# The steps of work in adding a weight to its row's sum and dividing it.
_STEPS_PER_LINK = 4
_TOO_LARGE = "The weights are too large to add up. Divide them by a constant."


def check_normalization(how: object) -> None:
    """Refuse anything but the known normalisations."""
    if not (how is None or isinstance(how, str)) or how not in NORMALIZATIONS:
        raise WeightsError(f"normalize must be 'row', 'spectral', 'minmax' or None, not {how!r}.")


def _by_rows(csr: sparse.csr_array) -> None:
    # Equal weights become exactly 1 / k, however they came about, so a list of neighbours can hold them.
    indptr, threads = csr.indptr.astype(np.int32, copy=False), threads_for(_STEPS_PER_LINK * csr.nnz)
    overflowed, underflowed = normalise_rows(indptr, csr.data, ROW_ROUNDING, threads)
    if overflowed:
        raise WeightsError(_TOO_LARGE)
    if underflowed:
        csr.eliminate_zeros()


def _as_a_whole(csr: sparse.csr_array, how: str) -> None:
    with np.errstate(over="ignore"):
        widest = np.add.reduceat(csr.data, csr.indptr[:-1][np.diff(csr.indptr) > 0]).max()
    if not np.isfinite(widest):
        raise WeightsError(_TOO_LARGE)
    scale = min(widest, np.bincount(csr.indices, csr.data).max())
    scaled = csr.data / scale
    if how == "spectral":
        radius = spectral_radius(sparse.csr_array((scaled, csr.indices, csr.indptr), csr.shape))
        if not radius > 0:
            raise WeightsError(
                "The links form no cycle, so every eigenvalue is 0 and normalize='spectral' is undefined. "
                "Use 'row' or 'minmax'."
            )
        scaled /= radius
        scale *= radius
    if abs(scale - 1) > _SCALE_ROUNDING:
        csr.data = scaled
    if not csr.data.all():  # a weight has underflowed
        csr.eliminate_zeros()


def normalize_in_place(csr: sparse.csr_array, how: str | None) -> None:
    """Normalise a matrix that has at least one link, and stores no zero."""
    if how == "row":
        _by_rows(csr)
    elif how is not None:
        _as_a_whole(csr, how)
