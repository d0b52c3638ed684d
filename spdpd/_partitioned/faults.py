"""What is wrong with a table in which a pass met a fault, in the words of a panel in memory."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spdpd._errors import DataError
from spdpd._likelihood.blocks import ByPeriod, merge_by_key
from spdpd._panel.evaluate import BadValues, holes_in, read_inputs, unknown_levels
from spdpd._panel.formula import UnknownLevels
from spdpd._panel.grid import Grid, Incomplete
from spdpd._partitioned.coding import PERIOD, UNIT, Coder, Rows
from spdpd._partitioned.engine import Engine, guarded_task
from spdpd._partitioned.routing import ORIGIN, Routes, Span
from spdpd._partitioned.tables import load
from spdpd._tabular.labels import count, show
from spdpd._types import Array

_NEVER = np.iinfo(np.int32).max


@dataclass(frozen=True)
class _Cells:
    """The rows too many, with the first one's number, unit and period; and each unit's first absence."""

    duplicates: int
    repeated: tuple[int, int, int] | None
    absence: Array
    present: ByPeriod

    def merge(self, later: _Cells) -> _Cells:
        return _Cells(
            self.duplicates + later.duplicates,
            min(filter(None, (self.repeated, later.repeated)), default=None),
            np.minimum(self.absence, later.absence),
            self.present.merge(later.present),
        )


@dataclass(frozen=True)
class _Count:
    """The `Job` that counts the rows of each cell."""

    coder: Coder

    def __call__(self, span: Span, parts: Iterable[Rows]) -> _Cells:
        n, listed = len(self.coder.units.labels), list(parts)
        units, periods, origins = (
            np.concatenate([rows[key] for rows in listed]) for key in (UNIT, PERIOD, ORIGIN)
        )
        # The initial values are counted with the first block.
        start = span.start if span.first else 0
        order = np.argsort(origins, kind="stable")
        order = order[periods[order] >= start]
        cells = (periods[order].astype(np.int64) - start) * n + units[order]
        again = order[pd.Index(cells).duplicated()]
        seen = np.zeros((span.end - start, n), bool)
        seen.ravel()[cells] = True
        repeated = (
            (int(origins[again[0]]), int(units[again[0]]), int(periods[again[0]])) if len(again) else None
        )
        absence = np.where(seen.all(axis=0), _NEVER, start + seen.argmin(axis=0))
        return _Cells(len(again), repeated, absence, ByPeriod(seen.sum(axis=1)))


def refuse_bad_cells(coder: Coder, routes: Routes, engine: Engine, listed: Array) -> None:
    """Raise for a cell with two rows, or `Incomplete` for one with none. ``listed`` orders the units."""
    job = _Count(replace(coder, evaluators={}, initial=False))
    with engine.sharing(job) as handle:
        found = engine.merged(
            routes.blocks(guarded_task, handle, job.coder, origins=True), "Checking the rows"
        )
    units, periods, present = coder.units.labels, coder.periods.labels, found.present.values
    if found.repeated is not None:
        _, unit, period = found.repeated
        raise DataError(
            f"The data has a duplicate row for unit {show(units[unit])} in period {show(periods[period])} "
            f"({count(found.duplicates, 'duplicate')} in all). Keep one row per unit and period, "
            f"and check that {units.name!r} and {periods.name!r} are the right columns."
        )
    short, n = listed[found.absence[listed] < _NEVER], len(units)
    if not len(short):
        return
    fault = (
        f"The panel is unbalanced: the row for unit {show(units[short[0]])} in period "
        f"{show(periods[found.absence[short[0]]])} is missing ({count(int((n - present).sum()), 'row')} "
        f"missing in all, in {len(short):,} of {count(n, 'unit')})."
    )
    if 2 * present.min() < n:
        rarest = show(periods[int(np.argmin(present))])
        fault += f" The period {rarest} occurs for only {count(int(present.min()), 'unit')}."
    raise Incomplete(fault, short)


@dataclass(frozen=True)
class _Values:
    """The bad values of each column, under a key that sorts the columns as a panel in memory checks them."""

    found: dict[tuple[int, ...], BadValues]

    def merge(self, later: _Values) -> _Values:
        return _Values(merge_by_key(self.found, later.found))


def _bad_values(coder: Coder, piece: Any, names: Sequence[str]) -> _Values:
    places = coder.places(piece)
    found: dict[tuple[int, ...], BadValues] = {}
    whole = load(piece, names, indexed=True)
    for side, (role, evaluator) in enumerate(coder.evaluators.items()):
        rows = places[PERIOD] >= (1 if coder.initial and role != "outcome" else 0)
        if not rows.any():
            continue
        frame, labels = whole.loc[rows], (coder.units.labels, coder.periods.labels)
        grid = Grid(places[UNIT][rows], places[PERIOD][rows], *labels, None, False, None)
        inputs = read_inputs(evaluator, frame, grid)
        holes = holes_in(evaluator, inputs)
        for name, bad in holes.items():
            found[side, 0, list(inputs).index(name)] = BadValues.of(
                name, inputs[name], np.flatnonzero(bad), grid
            )
        if holes or not evaluator.terms:
            continue
        try:
            columns = evaluator.evaluate_pointwise(inputs, len(frame))
        except UnknownLevels as error:
            raise unknown_levels(error, evaluator.side, grid.periods.name) from None
        for place, (name, values) in enumerate(columns.items()):
            if len(bad := np.flatnonzero(~np.isfinite(values))):
                found[side, 1, place] = BadValues.of(name, values, bad, grid)
    return _Values(found)


def refuse_bad_values(coder: Coder, pieces: Sequence[Any], names: Sequence[str], engine: Engine) -> None:
    """Raise `Incomplete` for a value that is missing or infinite, or the error of one that is no number."""
    with engine.sharing(coder) as handle:
        parts = [guarded_task(_bad_values, handle, piece, names) for piece in pieces]
        found = engine.merged(parts, "Checking the values").found
    if found:
        units = np.unique(np.concatenate([bad.units for bad in found.values()]))
        raise Incomplete(found[min(found)].incomplete().fault, units)
