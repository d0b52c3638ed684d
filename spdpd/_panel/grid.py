"""The place of each row of a long table in the grid of units by periods."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spdpd._errors import DataError
from spdpd._kernels.index import fill_cells
from spdpd._panel.periods import require_sequence, timeline
from spdpd._tabular import frames
from spdpd._tabular.labels import ROW_STEPS, count, factorize, inverse, show
from spdpd._tabular.matrices import MOST_ENTRIES
from spdpd._tabular.wide import wide_hint
from spdpd._threads import threads_for
from spdpd._types import Array

# Scanning in blocks needs no second copy of a long column.
_BLOCK_ROWS = 2**16


class Incomplete(Exception):
    """Some units lack a usable value in some period; ``units`` holds their codes."""

    def __init__(self, fault: str, units: Array) -> None:
        super().__init__(fault, units)
        self.fault, self.units = fault, units


@dataclass(frozen=True)
class Grid:
    """Each row's unit and period, as int32 codes into ``units`` and the time-ordered ``periods``.

    ``unit_levels`` and ``levels`` are the categories of units and periods that are ordered categoricals.
    """

    unit_codes: Array
    period_codes: Array
    units: pd.Index
    periods: pd.Index
    levels: pd.Index | None
    ambiguous: bool
    unit_levels: pd.Index | None

    def describe(self, row: int) -> str:
        """Name a row's unit and period."""
        unit, period = self.units[self.unit_codes[row]], self.periods[self.period_codes[row]]
        return f"unit {show(unit)} in period {show(period)}"

    def lists_in_order(self, ranks: Array) -> bool:
        """Tell whether the rows bring up the units in the order of their ``ranks``."""
        n = len(self.units)
        if len(self.unit_codes) < n * len(self.periods):
            # A unit that misses the first period comes up late without being out of order.
            by_period = np.argsort(self.period_codes, kind="stable")
            rising = np.diff(ranks[self.unit_codes[by_period]]) > 0
            if (rising | (np.diff(self.period_codes[by_period]) > 0)).all():
                return True
        highest = -1
        for start in range(0, len(self.unit_codes), _BLOCK_ROWS):
            reached = np.maximum.accumulate(
                np.r_[highest, ranks[self.unit_codes[start : start + _BLOCK_ROWS]]]
            )
            if (np.diff(reached) > 1).any():
                return False
            highest = reached[-1]
            if highest == n - 1:
                break
        return True

    def recoded(self, codes: Array, units: pd.Index) -> Grid:
        """Give unit ``i`` the code ``codes[i]`` among ``units``."""
        return replace(self, unit_codes=codes.astype(np.int32)[self.unit_codes], units=units)

    def with_units(self, ids: pd.Index) -> Grid:
        """Append units that have no row, as numbers or as text if the others are."""
        if not len(ids):
            return self
        if self.units.dtype.kind in "iuf":
            with suppress(ValueError, TypeError):
                numbers = pd.Index(pd.to_numeric(ids.to_numpy()))
                if self.units.append(numbers).is_unique:
                    ids = numbers
        elif self.units.inferred_type == "string" and self.units.append(ids.astype(str)).is_unique:
            ids = ids.astype(str)
        return replace(self, units=self.units.append(ids).rename(self.units.name))

    def without(self, dropped: Array) -> tuple[Grid, Array, Array]:
        """Remove units; also return masks of the units and of the rows that stay."""
        keep = np.ones(len(self.units), bool)
        keep[dropped] = False
        rows = keep[self.unit_codes]
        rest = replace(self, unit_codes=self.unit_codes[rows], period_codes=self.period_codes[rows])
        return rest.recoded(np.cumsum(keep) - 1, self.units[keep]), keep, rows

    def cells(self, positions: Array) -> Array:
        """Return each row's place in a flat (unit, period) array, unit ``i`` being at ``positions[i]``.

        Raises
        ------
        DataError
            If a unit-period has two rows.
        Incomplete
            If one has none.
        """
        n, n_periods = len(self.units), len(self.periods)
        cells = np.empty(len(self.unit_codes), np.int32)
        positions = positions.astype(np.int32, copy=False)
        threads = threads_for(ROW_STEPS * len(cells))
        if fill_cells(self.unit_codes, self.period_codes, positions, cells, n_periods, threads):
            return cells
        self._refuse_duplicates()
        short = np.flatnonzero(np.bincount(self.unit_codes, minlength=n) < n_periods)
        absent = np.setdiff1d(np.arange(n_periods), self.period_codes[self.unit_codes == short[0]])
        fault = (
            f"The panel is unbalanced: the row for unit {show(self.units[short[0]])} in period "
            f"{show(self.periods[absent[0]])} is missing ({count(n * n_periods - len(cells), 'row')} missing "
            f"in all, in {len(short):,} of {count(n, 'unit')})."
        )
        present = np.bincount(self.period_codes, minlength=n_periods)
        if 2 * present.min() < n:
            rarest = show(self.periods[int(np.argmin(present))])
            fault += f" The period {rarest} occurs for only {count(int(present.min()), 'unit')}."
        raise Incomplete(fault, short)

    def sparse_cells(self, positions: Array) -> Array:
        """Return each row's place as `cells` does, but allow cells without a row."""
        n_periods = len(self.periods)
        cells = positions.astype(np.int32, copy=False)[self.unit_codes]
        cells *= n_periods
        cells += self.period_codes
        taken = np.zeros(len(self.units) * n_periods, bool)
        taken[cells] = True
        if np.count_nonzero(taken) < len(cells):
            self._refuse_duplicates()
        return cells

    def place(self, values: Array, cells: Array, otherwise: float) -> Array:
        """Put each row's value in its cell of a (unit, period) array, and ``otherwise`` in the rest."""
        placed = np.full((len(self.units), len(self.periods)), otherwise, values.dtype)
        placed.ravel()[cells] = values
        return placed

    def _refuse_duplicates(self) -> None:
        pairs = self.unit_codes.astype(np.int64) * len(self.periods) + self.period_codes
        repeated = pd.Index(pairs).duplicated()
        if repeated.any():
            raise DataError(
                f"The data has a duplicate row for {self.describe(int(np.argmax(repeated)))} "
                f"({count(int(repeated.sum()), 'duplicate')} in all). Keep one row per unit and period, "
                f"and check that {self.units.name!r} and {self.periods.name!r} are the right columns."
            )


def _keys(frame: pd.DataFrame, unit: Hashable, time: Hashable) -> list[pd.Series | pd.Index]:
    given = {"unit": unit, "time": time}
    keys: dict[str, pd.Series | pd.Index] = {
        role: frames.column(frame, name, f"{role}=") for role, name in given.items() if name is not None
    }
    if len(keys) < 2 and frame.index.nlevels != 2:
        raise DataError(
            "Name the columns that identify the rows with unit= and time=, or give the data a (unit, time) "
            f"MultiIndex. {wide_hint(frame.columns) or ''}".rstrip()
        )
    for level, (role, other) in enumerate((("unit", time), ("time", unit))):
        if role not in keys:
            taken = other is not None and frame.index.names[level] == other
            keys[role] = frame.index.get_level_values(1 - level if taken else level)
    if unit is not None and unit == time:
        raise DataError(f"unit= and time= both name {unit!r}; they must be different columns.")
    return [keys["unit"], keys["time"]]


def _ordered_levels(values: pd.Series | pd.Index) -> pd.Index | None:
    dtype = values.dtype
    return dtype.categories if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered else None


def _may_be_missing(values: pd.Series | pd.Index) -> bool:
    return not (isinstance(values.dtype, np.dtype) and values.dtype.kind == "i")


def read_grid(frame: pd.DataFrame, unit: Hashable, time: Hashable, ordered: bool) -> Grid:
    """Code a frame's units and periods. With ``ordered``, the periods must form a sequence."""
    keys = _keys(frame, unit, time)
    if not 0 < len(frame) <= MOST_ENTRIES:
        raise DataError(f"The data has {len(frame):,} rows; it must have from 1 to {MOST_ENTRIES:,}.")
    coded = []
    for role, values in zip(("unit", "time"), keys, strict=True):
        name = role if values.name is None else values.name
        try:
            codes, labels = factorize(values, any_order=True)
        except TypeError:
            raise DataError(f"The {role} column {name!r} must hold numbers, text or dates.") from None
        if _may_be_missing(values) and codes.min() < 0:
            raise DataError(
                f"The {role} column {name!r} is missing in {count(int((codes < 0).sum()), 'row')}, first in "
                f"{frames.row_name(frame, int(np.argmin(codes)))}. Fill it in, or remove those rows."
            )
        coded.append((codes, labels.rename(name)))
    (unit_codes, units), (period_codes, periods) = coded
    unit_levels, levels = map(_ordered_levels, keys)
    line = timeline(periods, str(periods.name), levels)
    if ordered:
        require_sequence(periods, line, str(periods.name))
    if (np.diff(line.order) < 0).any():
        period_codes = inverse(line.order)[period_codes]
    return Grid(unit_codes, period_codes, units, periods[line.order], levels, line.ambiguous, unit_levels)
