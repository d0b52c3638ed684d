"""From the caller's matrix, in any form, to a checked canonical CSR matrix with its ids."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spdpd._errors import WeightsError
from spdpd._kernels.links import all_clean
from spdpd._memory import require
from spdpd._tabular.headings import made_up
from spdpd._tabular.labels import examples, find, plain_index, show
from spdpd._threads import threads_for
from spdpd._types import Array

# The kernels index with int32, and a row pointer runs one past the last entry.
MOST_ENTRIES = 2**31 - 2
# A large matrix with so few links has a mistyped size, or ids that were taken for row numbers.
_ALWAYS_PLAUSIBLE_UNITS = 100_000
_MOST_UNITS_PER_LINK = 100
# Peak memory while a matrix is copied, checked and normalised.
_BYTES_PER_UNIT, _BYTES_PER_LINK = 64, 40
# The steps of work in checking a link.
_CHECKING_STEPS = 2


class Parsed(NamedTuple):
    """A matrix as it was given, with the labels of its units.

    ``aliases`` are further labellings, which count only if the data uses them: names beside codes,
    or column names such as m1, m2 that are seldom ids.
    """

    matrix: Any
    ids: pd.Index | None = None
    aliases: tuple[pd.Index, ...] = ()


def check_size(n: int, links: int | None, source: str = "the weights") -> None:
    """Refuse sizes beyond 32-bit indices or the memory, and a huge matrix with next to no links."""
    size = f"{n:,} units{'' if links is None else f' and {links:,} links'} in {source}"
    if max(n, links or 0) > MOST_ENTRIES:
        raise WeightsError(f"Too large: {size}; the limit is {MOST_ENTRIES:,} units or links.")
    if links is not None and n > max(_ALWAYS_PLAUSIBLE_UNITS, _MOST_UNITS_PER_LINK * links):
        raise WeightsError(f"Implausible: {size}, so over 99% of the units are islands. Check the size.")
    require(_BYTES_PER_UNIT * n + _BYTES_PER_LINK * (links or 0), f"holding the {size}", WeightsError)


def checked_ids(ids: Any) -> pd.Index:
    """Copy ids into an index, refusing missing and repeated ones."""
    if isinstance(ids, str | set | frozenset):
        raise WeightsError(
            f"ids must be an ordered list with one label per unit, not a {type(ids).__name__}."
        )
    try:
        index = plain_index(ids)
        distinct = index.is_unique
    except (TypeError, ValueError) as error:
        raise WeightsError(f"ids must be a flat list with one label per unit ({error}).") from None
    if index.hasnans:
        raise WeightsError(f"The id at position {np.argmax(index.isna())} is missing. Give every unit an id.")
    if not distinct:
        repeated = index[index.duplicated()].unique()
        raise WeightsError(f"Some ids are duplicated: {examples(repeated)}. Give each unit once.")
    return index


def _is_index(values: Any, end: int) -> bool:
    if not isinstance(values, np.ndarray) or values.ndim != 1 or values.dtype.kind not in "iu":
        return False
    return not values.size or bool(values.min() >= 0 and values.max() < end)


def _well_formed(matrix: Any) -> bool:
    # SciPy's compiled routines trust these arrays, and its own check skips some of them.
    n = matrix.shape[0]
    if matrix.format == "coo":
        same_length = matrix.row.shape == matrix.col.shape == matrix.data.shape
        return same_length and _is_index(matrix.row, n) and _is_index(matrix.col, n)
    if matrix.format == "lil":
        lengths = [len(row) for row in matrix.rows]
        return len(lengths) == n and lengths == [len(row) for row in matrix.data]
    if matrix.format == "dia":
        return matrix.data.ndim == 2 and matrix.offsets.shape == matrix.data.shape[:1]
    if matrix.format == "dok":
        return True
    if matrix.data.ndim != (3 if matrix.format == "bsr" else 1):
        return False
    height, width = matrix.data.shape[1:] or (1, 1)
    pointers = matrix.indptr
    return bool(
        height * width > 0
        and n % height == n % width == 0
        and _is_index(pointers, len(matrix.data) + 1)
        and len(pointers) == n // height + 1
        and pointers[0] == 0
        and (pointers[1:] >= pointers[:-1]).all()
        and len(matrix.indices) == len(matrix.data)
        and _is_index(matrix.indices[: pointers[-1]], n // width)
    )


def _check_shape(shape: tuple[int, ...], dtype: np.dtype) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise WeightsError(
            f"The weights must be a square matrix, not of shape {shape}. For a list of links use "
            "Weights.from_edges; in a DataFrame, put the ids in the index."
        )
    if dtype.kind not in "biuf":
        raise WeightsError(f"The weights must be real numbers, not {dtype}.")


def _copy_sparse(matrix: Any) -> sparse.csr_array:
    _check_shape(matrix.shape, matrix.dtype)
    check_size(matrix.shape[0], None)
    if not _well_formed(matrix):
        raise WeightsError(
            "The sparse matrix is malformed: its index arrays do not fit its shape or its values. "
            "Build it again from its entries."
        )
    check_size(matrix.shape[0], matrix.nnz)
    if matrix.format == "coo":
        # Repeated entries add up, which could overflow a narrow type.
        matrix = sparse.coo_array((matrix.data.astype(float), (matrix.row, matrix.col)), shape=matrix.shape)
    if matrix.format != "csr":
        return _copy_sparse(matrix.tocsr())
    end = matrix.indptr[-1]
    parts = matrix.data[:end].astype(float), matrix.indices[:end].astype(np.int32)
    return sparse.csr_array((*parts, matrix.indptr.astype(np.int32)), shape=matrix.shape)


def _square_array(values: Any) -> Array:
    try:
        array = np.asarray(values)
        if array.ndim == 0:
            raise TypeError
        if array.dtype == object or array.dtype == np.float16:
            array = array.astype(float)
    except (TypeError, ValueError):
        raise WeightsError(
            "The weights must be a SciPy sparse matrix, a square array or DataFrame of numbers, or a "
            f"libpysal W or Graph; this {type(values).__name__} is none of them."
        ) from None
    _check_shape(array.shape, array.dtype)
    return array


def compressed(matrix: Array | sparse.csr_array) -> sparse.csr_array:
    """Put what `unwrap` gave into CSR form."""
    if not isinstance(matrix, np.ndarray):
        return matrix
    check_size(len(matrix), int(np.count_nonzero(matrix)))
    return _copy_sparse(sparse.csr_array(matrix.astype(float, copy=False)))


def _from_frame(frame: pd.DataFrame) -> Parsed:
    _check_shape(frame.shape, np.dtype(float))
    matrix = _square_array(frame.to_numpy())
    rows, columns = checked_ids(frame.index), checked_ids(frame.columns)
    default = pd.RangeIndex(len(rows))
    if rows.equals(default) and columns.equals(default):
        return Parsed(matrix)
    positions = find(rows, columns)[0]
    if np.array_equal(np.sort(positions), default):
        return Parsed(matrix if np.array_equal(positions, default) else matrix[:, positions], rows)
    if made_up(columns) and (positions < 0).all():
        return Parsed(matrix, None if rows.equals(default) else rows, (columns,))
    if rows.equals(default) or columns.equals(default):
        return Parsed(matrix, columns if rows.equals(default) else rows)
    raise WeightsError(
        "The rows and columns of the weights must carry the same ids, but the rows have "
        f"{examples(rows[np.argsort(positions >= 0, kind='stable')])} and the columns {examples(columns)}."
    )


def unpack(source: Any) -> Parsed:
    """Copy any accepted matrix into CSR form, and return the ids that it carries, if any."""
    parsed = unwrap(source)
    return parsed._replace(matrix=compressed(parsed.matrix))


def unwrap(source: Any) -> Parsed:
    """As `unpack`, but an array stays one, and may still be the caller's."""
    if isinstance(source, Parsed):
        return source._replace(matrix=unwrap(source.matrix).matrix)
    if sparse.issparse(source):
        return Parsed(_copy_sparse(source))
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    if isinstance(source, str) or hasattr(source, "__fspath__"):
        raise WeightsError(f"To read weights from a file, use Weights.read({str(source)!r}).")
    if sparse.issparse(getattr(source, "sparse", None)):
        # libpysal's Graph has unique_ids; its W and WSP have id_order.
        ids = source.unique_ids if hasattr(source, "unique_ids") else getattr(source, "id_order", None)
        return Parsed(_copy_sparse(source.sparse), None if ids is None else checked_ids(ids))
    return Parsed(_square_array(source))


def is_clean(matrix: sparse.csr_array) -> bool:
    """Tell in one pass whether a copy from `unpack` needs no repair.

    Its rows are then sorted, without repeats or a diagonal, and its values positive and finite.
    """
    indptr, indices = (part.astype(np.int32, copy=False) for part in (matrix.indptr, matrix.indices))
    return all_clean(indptr, indices, matrix.data, threads_for(_CHECKING_STEPS * matrix.nnz))


def on_diagonal(matrix: sparse.csr_array) -> Array:
    """Mark the stored entries that are on the diagonal."""
    return matrix.indices == np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def clear_void_diagonal(matrix: sparse.csr_array) -> None:
    """Put 0 for a blank or infinite diagonal, such as the inverse of a unit's distance from itself."""
    void = ~np.isfinite(matrix.data)
    if void.any():
        matrix.data[void & on_diagonal(matrix)] = 0


def check_values(matrix: sparse.csr_array, ids: pd.Index) -> None:
    """Refuse weights that are negative or not finite, naming the first."""
    values = matrix.data
    if not values.size or (values.min() >= 0 and np.isfinite(values.max())):
        return
    entry = int(np.argmin(np.isfinite(values) & (values >= 0)))
    row = int(np.searchsorted(matrix.indptr, entry, side="right")) - 1
    raise WeightsError(
        f"The weight from unit {show(ids[row])} to unit {show(ids[matrix.indices[entry]])} is "
        f"{values[entry]}. Weights must be finite and not negative; use 0 for no link."
    )


def repair(matrix: sparse.csr_array, ids: pd.Index) -> int:
    """Make a matrix clean in place, or refuse it. Return how many units were their own neighbour."""
    clear_void_diagonal(matrix)
    check_values(matrix, ids)
    matrix.sum_duplicates()
    own = int(np.count_nonzero(matrix.diagonal()))
    if own:
        matrix.data[on_diagonal(matrix)] = 0
    matrix.eliminate_zeros()
    return own


def first_repeat(rows: Array, columns: Array, n: int) -> int | None:
    """Return the position of the first link that was given before, if there is one."""
    keys = rows.astype(np.int64) * n + columns
    ordered = np.sort(keys)
    return int(np.argmax(pd.Index(keys).duplicated())) if (ordered[1:] == ordered[:-1]).any() else None


def from_links(rows: Array, columns: Array, values: Array | None, n: int) -> sparse.coo_array:
    """Assemble links between positions; without values, each weighs 1."""
    check_size(n, len(rows))
    return sparse.coo_array((np.ones(len(rows)) if values is None else values, (rows, columns)), shape=(n, n))
