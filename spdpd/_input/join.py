"""Joining the data's unit labels to the rows of the weights."""

import numpy as np
import pandas as pd

from spdpd._errors import DataError
from spdpd._input.labels import count, examples, find, inverse, loose_key, show, sorting_order
from spdpd._input.weights import Weights
from spdpd._types import Array


def join(labels: pd.Index, weights: Weights, what: str, notes: list[str]) -> Array:
    """Return the row of the weights for each distinct label; every row is used.

    Two spellings of one id share a row. ``what`` names the weights in messages, and ``notes``
    receives what the summary should say.
    """
    if not weights._labelled:
        if len(labels) != weights.n:
            raise DataError(
                f"The data has {count(len(labels), 'unit')} and {what} have {weights.n:,}, without ids. "
                "Give the weights ids, with Weights(matrix, ids=...), to see which units differ."
            )
        order = sorting_order(labels)
        notes.append(
            f"{what.capitalize()} have no ids: their rows stand for the sorted unit labels "
            f"({examples(labels[order[:4]], 3)})."
        )
        return inverse(weights._rank)[inverse(order)]
    rows, loose = find(labels, weights._ids)
    used = np.zeros(weights.n, bool)
    used[rows[rows >= 0]] = True
    if rows.min() < 0 or not used.all():
        raise DataError(_mismatch(labels, rows, weights._ids, used, what))
    if len(loose):
        notes.append(
            f"{count(len(loose), 'id')} matched {what} apart from spelling, such as "
            f"{show(labels[loose[0]])} and {show(weights._ids[rows[loose[0]]])}."
        )
    return rows


def _mismatch(labels: pd.Index, rows: Array, ids: pd.Index, used: Array, what: str) -> str:
    if (rows == -2).any():
        label = labels[int(np.argmax(rows == -2))]
        rivals = [other for other in ids if loose_key(other) == loose_key(label)]
        return (
            f"The unit {show(label)} in the data is ambiguous: {what} have {examples(rivals)}. "
            "Spell the ids the same way on both sides."
        )
    sides = [
        f"{len(alone):,} of the {total:,} ids in {here} {'is' if len(alone) == 1 else 'are'} not in {there} "
        f"({examples(alone)})"
        for alone, total, here, there in (
            (labels[rows < 0], len(labels), "the data", what),
            (ids[~used], len(ids), what, "the data"),
        )
        if len(alone)
    ]
    first = next((start for start in (0, 1) if _numbered_from(ids, start)), None)
    if rows.min() >= 0:
        remedy = "To fit the units in the data, cut the weights with weights.subset(ids)."
    elif first is not None and not used.all():
        remedy = (
            f"The weights number their units {first} to {first + len(ids) - 1}, which looks like row "
            "numbers. Save them with the data's ids, or relabel them: Weights(weights.matrix, ids=codes), "
            "with the codes in the order of weights.ids."
        )
    elif used.all():
        remedy = (
            "Remove those units from the data, or use weights that include them (as islands, if need be)."
        )
    elif used.any():
        remedy = "Correct the ids that differ, or keep only the common units, on both sides."
    else:
        remedy = "Check that both use the same id variable, and that unit and time are not swapped."
    return f"The data and {what} do not have the same units: {'; '.join(sides)}. {remedy}"


def _numbered_from(ids: pd.Index, start: int) -> bool:
    numbers = np.sort(pd.to_numeric(ids.astype(str).to_numpy(), errors="coerce"))
    return np.array_equal(numbers, np.arange(start, start + len(ids)))
