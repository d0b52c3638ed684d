"""Unit ids: coding them, sorting them and matching two spellings of them."""

import re
import unicodedata
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from spdpd._kernels.index import code_integers, invert
from spdpd._threads import threads_for
from spdpd._types import Array

_WHOLE = re.compile(r"([+-]?)0*([0-9]+)(?:\.0*)?")
# What `find` gives for a label that no id fits, and for one that several fit.
ABSENT, AMBIGUOUS = -1, -2
# The steps of work in coding a row of a table, or in moving its value to a far place.
ROW_STEPS = 6
# A longer label is most likely a whole line that was read as one cell.
_LONGEST_SHOWN = 60


def show(label: Any) -> str:
    """Spell one label for a message, with quotes that tell text from numbers."""
    if isinstance(label, str):
        return repr(
            str(label) if len(label) <= _LONGEST_SHOWN else label[: _LONGEST_SHOWN - len("...")] + "..."
        )
    return str(label).removesuffix(" 00:00:00")


def examples(labels: Iterable[Any], most: int = 5) -> str:
    """Spell the first few labels for a message."""
    first = [show(label) for label in islice(labels, most + 1)]
    listed = ", ".join(first[:most])
    return f"{listed} and more" if len(first) > most else listed


def count(number: int, noun: str) -> str:
    """Spell "1 unit" or "2 units"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def first_line(error: Exception) -> str:
    """Shorten another library's error to a clause for one of ours."""
    return str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__


def plain_index(labels: Any) -> pd.Index:
    """Copy labels into a flat, unnamed index, neither categorical nor nullable."""
    if isinstance(labels, pd.MultiIndex):
        labels = labels.to_flat_index()
    if not hasattr(labels, "__array__"):
        labels = list(labels)
    elif not isinstance(labels, pd.Index | pd.Series | pd.api.extensions.ExtensionArray):
        labels = np.asarray(labels)
    index = pd.Index(labels, copy=True, tupleize_cols=False).rename(None)
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index), tupleize_cols=False)
    if not isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf" and not index.hasnans:
        index = pd.Index(index.to_numpy(index.dtype.numpy_dtype))  # type: ignore[attr-defined]
    return index.infer_objects() if index.dtype == object else index


def factorize(values: pd.Series | pd.Index, any_order: bool = False) -> tuple[Array, pd.Index]:
    """Return int32 codes, -1 where a value is missing, and the distinct labels.

    The labels come in the order of their appearance, unless ``any_order`` allows a quicker one.
    """
    if any_order and isinstance(values.dtype, np.dtype) and values.dtype.kind == "i":
        threads = threads_for(ROW_STEPS * len(values))
        codes, distinct = code_integers(np.ascontiguousarray(values.to_numpy(np.int64)), threads)
        return codes, pd.Index(distinct, copy=False)
    codes, labels = values.factorize()
    return codes.astype(np.int32), plain_index(labels)


def sorting_order(labels: pd.Index) -> Array:
    """Return the positions that sort distinct labels; those of mixed types sort as text."""
    try:
        if labels.dtype.kind == "i" and labels.is_monotonic_increasing:
            return np.arange(len(labels))
        return np.asarray(labels.argsort())
    except TypeError:
        return np.argsort([repr(label) for label in labels], kind="stable")


def sorted_labels(labels: pd.Index) -> list[Any]:
    """List distinct labels in their `sorting_order`."""
    return labels[sorting_order(labels)].tolist()


def inverse(order: Array) -> Array:
    """Invert a permutation."""
    return invert(np.ascontiguousarray(order, np.int32), threads_for(ROW_STEPS * len(order)))


def unnamed_islands(number: int) -> pd.Index:
    """Return stand-in ids for islands that a file counts but does not name."""
    return pd.Index([f"unnamed island {place + 1}" for place in range(number)], dtype=object)


def loose_key(label: Any) -> str:
    """Spell a label without what files lose or add: case, spaces, leading zeros and ".0"."""
    # GeoDa's formats cannot hold spaces, and libpysal writes underscores for them.
    text = " ".join(unicodedata.normalize("NFKC", str(label)).replace("_", " ").split()).casefold()
    whole = _WHOLE.fullmatch(text)
    return whole[1].strip("+") + whole[2] if whole else text


def find(wanted: pd.Index, ids: pd.Index) -> tuple[Array, Array]:
    """Find labels among distinct ids: as they are or, failing that, by their loose key.

    Returns
    -------
    positions : ndarray
        The position of each label in ``ids``; ABSENT if no id fits, AMBIGUOUS if several do.
    loose : ndarray
        The labels that were found only by their loose key, as positions in ``wanted``.
    """
    positions = np.array(ids.get_indexer(wanted))
    lost = np.flatnonzero(positions < 0)
    if len(lost):
        by_key: dict[str, int] = {}
        for position, key in enumerate(map(loose_key, ids.tolist())):
            by_key[key] = AMBIGUOUS if key in by_key else position
        positions[lost] = [by_key.get(loose_key(label), ABSENT) for label in wanted[lost].tolist()]
    return positions, lost[positions[lost] >= 0]


def permutation(wanted: pd.Index, ids: pd.Index) -> Array | None:
    """Return the position of each label in ``ids``, if they are the same labels in some order."""
    positions = find(wanted, ids)[0]
    return positions if np.array_equal(np.sort(positions), np.arange(len(wanted))) else None


def code_ends(ends: pd.Index) -> tuple[Array, pd.Index]:
    """Code the sources of links, followed by their targets, as positions among the sorted ids.

    Returns
    -------
    positions : ndarray
        One row for the sources and one for the targets.
    ids : Index
    """
    codes, seen = factorize(ends)
    # An id that is only ever a target is more often another spelling of a source than an island.
    same = find(seen, seen[: codes[: len(ends) // 2].max(initial=-1) + 1])[0]
    kept, merged = np.unique(np.where(same >= 0, same, np.arange(len(seen))), return_inverse=True)
    order = sorting_order(seen[kept])
    return inverse(order)[merged][codes].reshape(2, -1), seen[kept[order]]
