"""Putting rows in their cells of (unit, period) arrays, with a check that each cell gets one finite value."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from spdpd._kernels.placing import place_abreast
from spdpd._linalg.blocks import aligned
from spdpd._partitioned.coding import PERIOD, UNIT, Rows, one_period, take
from spdpd._partitioned.engine import Faulty
from spdpd._partitioned.room import Room
from spdpd._partitioned.routing import Span
from spdpd._types import Array

# With fewer rows in a run, the calls for it cost more than moving its values one by one.
_LEAST_RUN = 64


def _runs(rows: Rows) -> Iterator[tuple[int | None, Rows]]:
    """Cut rows into runs of one period, each with that period; or else yield them whole, with None."""
    period, periods = one_period(rows), rows[PERIOD]
    if period is not None:
        yield period, rows
    elif len(periods):
        starts = np.flatnonzero(periods[1:] != periods[:-1]) + 1
        if len(starts) * _LEAST_RUN > len(periods):
            yield None, rows
            return
        for first, end in pairwise([0, *starts, len(periods)]):
            yield int(periods[first]), take(rows, slice(first, end))


def _repeating(runs: Sequence[tuple[int | None, Rows]], span: Span) -> list[list[Rows]] | None:
    """Group runs that list the same units in the same order, if each group has every period once."""
    groups: dict[tuple[int, int], list[tuple[int, Rows]]] = {}
    for period, rows in runs:
        if period is None:
            return None
        groups.setdefault((int(rows[UNIT][0]), len(rows[UNIT])), []).append((period, rows))
    found = []
    for group in groups.values():
        periods, parts = zip(*sorted(group, key=lambda run: run[0]), strict=True)
        units = parts[0][UNIT]
        if periods != tuple(range(span.first, span.end)):
            return None
        if not all(rows[UNIT] is units or np.array_equal(rows[UNIT], units) for rows in parts):
            return None
        found.append(list(parts))
    return found


def place(parts: Iterable[Rows], span: Span, n: int, keys: Sequence[str], room: Room) -> dict[str, Array]:
    """Return the columns of a span, or raise `Faulty`."""
    periods = span.end - span.first
    # A list is in memory already; any other parts are read as they are asked for.
    held = parts if isinstance(parts, list) else room.read(parts, n * periods)
    runs = [run for rows in held for run in _runs(rows)]
    if sum(len(rows[UNIT]) for _, rows in runs) != n * periods:
        raise Faulty
    columns, groups = {key: aligned((n, periods), float) for key in keys}, _repeating(runs, span)
    # With the right number of rows, a cell that has two leaves another without one.
    seen = np.zeros(n * periods if groups is None else n, bool)
    for group in groups or ():
        units = np.ascontiguousarray(group[0][UNIT], np.int32)
        seen[units] = True
        for key, column in columns.items():
            # All of a unit's periods at once take one far access to memory, in place of one each.
            if place_abreast([np.ascontiguousarray(rows[key]) for rows in group], units, column):
                raise Faulty
    for _, rows in runs if groups is None else ():
        if rows[PERIOD].min() < span.first or rows[PERIOD].max() >= span.end:
            raise Faulty
        cells = rows[UNIT] * np.int64(periods) + (rows[PERIOD] - span.first)
        seen[cells] = True
        for key, column in columns.items():
            if not np.isfinite(rows[key]).all():
                raise Faulty
            column.ravel()[cells] = rows[key]
    if not seen.all():
        raise Faulty
    return columns
