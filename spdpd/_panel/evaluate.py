"""The sides of a formula as (unit, period) arrays, and the units that lack a usable value."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from spdpd._errors import DataError
from spdpd._kernels.index import scatter
from spdpd._panel.columns import Evaluator, Inputs
from spdpd._panel.formula import Side, UnknownLevels
from spdpd._panel.grid import Grid, Incomplete
from spdpd._tabular import frames
from spdpd._tabular.labels import ROW_STEPS, count, examples
from spdpd._threads import threads_for
from spdpd._types import Array

Role = Literal["outcome", "regressors", "extra"]
Columns = dict[str, Array]


def frame_for(data: Any, sides: list[Side], others: Iterable[Hashable]) -> pd.DataFrame:
    """Return the caller's table as a frame that has the columns that the sides read, and the ``others``."""
    names = [name for name in others if isinstance(name, str)]
    return frames.as_frame(data, names + [name for side in sides for name in side.columns])


def evaluate(
    evaluators: Mapping[Role, Evaluator], frame: pd.DataFrame, grid: Grid, cells: Array, initial: bool
) -> dict[Role, Columns]:
    """Run each evaluator into (unit, period) arrays; ``cells`` holds each row's place in them.

    With ``initial``, only the outcome is needed in the first period. The other sides may be NaN there, or
    have levels of their own.

    Raises
    ------
    Incomplete
        With the first fault, and the units of all that were found.
    """
    faults: list[Incomplete] = []
    found: dict[Role, Columns] = {}
    for role, evaluator in evaluators.items():
        excused = grid.period_codes == 0 if initial and role != "outcome" else None
        inputs = read_inputs(evaluator, frame, grid)
        holes = holes_in(evaluator, inputs)
        for name, bad in holes.items():
            faults += faults_in(name, inputs[name], bad, grid, excused)
        if faults:
            continue
        found[role], faults = _place(evaluator, inputs, grid, cells, excused)
        _blank_holes(evaluator, found[role], holes, cells)
    raise_together(faults)
    return found


def raise_together(faults: list[Incomplete]) -> None:
    """Raise the first of any faults, with the units of all."""
    if faults:
        raise Incomplete(faults[0].fault, np.unique(np.concatenate([fault.units for fault in faults])))


def read_inputs(evaluator: Evaluator, frame: pd.DataFrame, grid: Grid) -> Inputs:
    """Fetch the columns that a side reads."""
    try:
        return evaluator.inputs(frame)
    except frames.CellError as error:
        raise cell_error(error, frame, grid) from None


def cell_error(error: frames.CellError, frame: pd.DataFrame, grid: Grid) -> DataError:
    """Word the error for a cell that cannot be read, with its unit and period."""
    place = f"{grid.describe(error.row)} ({frames.row_name(frame, error.row)})"
    return DataError(f"{error.fault} for {place}. {error.remedy}")


def holes_in(evaluator: Evaluator, inputs: Inputs) -> dict[str, Array]:
    """Mark the missing rows of each input that is not itself a term.

    A dummy or a comparison would hide a missing input, and centring would spread it.
    """
    holes = {}
    for name, values in inputs.items():
        if name not in evaluator.side.terms or not evaluator.is_direct(inputs):
            bad = ~np.isfinite(values) if isinstance(values, np.ndarray) else values.isna().to_numpy()
            if bad.any():
                holes[name] = bad
    return holes


def _place(
    evaluator: Evaluator, inputs: Inputs, grid: Grid, cells: Array, excused: Array | None
) -> tuple[Columns, list[Incomplete]]:
    """Put each column on the grid, with NaN for a value that is not finite."""
    columns, faults = {}, []
    try:
        for name, values in evaluator.evaluate(inputs, len(cells), excused):
            column = columns[name] = np.empty((len(grid.units), len(grid.periods)))
            if scatter(values, cells, column.ravel(), threads_for(ROW_STEPS * len(cells))):
                faults += faults_in(name, values, ~np.isfinite(values), grid, excused)
                column[~np.isfinite(column)] = np.nan
    except UnknownLevels as error:
        raise unknown_levels(error, evaluator.side, grid.periods.name) from None
    return columns, faults


def _blank_holes(evaluator: Evaluator, columns: Columns, holes: dict[str, Array], cells: Array) -> None:
    """Write NaN in each cell that was computed from a missing input."""
    for term, factors in evaluator.side.terms.items():
        for name in holes.keys() & {name for factor in factors for name in factor.inputs.values()}:
            for column in evaluator.terms[term]:
                columns[column].ravel()[cells[holes[name]]] = np.nan


@dataclass(frozen=True)
class BadValues:
    """The values of one column that are missing or infinite: the first in words, how many, and whose."""

    name: str
    first: str
    rows: int
    units: Array

    @classmethod
    def of(cls, name: str, values: Any, rows: Array, grid: Grid) -> BadValues:
        value = None if values is None else np.asarray(values)[rows[0]]
        state = "missing (NaN)" if pd.isna(value) else f"infinite ({value})"
        return cls(name, f"{state} for {grid.describe(rows[0])}", len(rows), np.unique(grid.unit_codes[rows]))

    def merge(self, later: BadValues) -> BadValues:
        return replace(self, rows=self.rows + later.rows, units=np.union1d(self.units, later.units))

    def incomplete(self) -> Incomplete:
        name, extent = self.name, f"{count(self.rows, 'such value')} in {count(len(self.units), 'unit')}"
        cause = " A logarithm needs positive values." if "log" in name and "(" in name else ""
        return Incomplete(f"{name!r} is {self.first} ({extent}).{cause}", self.units)


def faults_in(name: str, values: Any, bad: Array, grid: Grid, excused: Array | None) -> list[Incomplete]:
    """Describe the ``bad`` rows of one column; the list is empty if all are ``excused``.

    ``values`` may be None if the rows are known to be missing.
    """
    rows = np.flatnonzero(bad if excused is None else bad & ~excused)
    return [BadValues.of(name, values, rows, grid).incomplete()] if len(rows) else []


def unknown_levels(error: UnknownLevels, side: Side, time: Hashable) -> DataError:
    """Word the error for categories that the fit has not seen."""
    remedy = "Use only the levels that the model was given."
    if any(factor.text == error.factor and time in factor.columns.values() for factor in side.factors):
        remedy = (
            "Period dummies say nothing of other periods. To predict or forecast those, fit period effects "
            "in their place: effects='twoway', or time_effects=True in DynamicError."
        )
    return DataError(
        f"The data has categories that the formula does not know: {examples(error.levels)} in "
        f"{error.factor}. {remedy}"
    )
