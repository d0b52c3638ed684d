"""A table in pieces whose units and periods are known: passes over it, and the errors of bad data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import ceil
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from spdpd._errors import DataError
from spdpd._memory import limit
from spdpd._panel.build import build_panel
from spdpd._panel.dropping import drop_or_refuse
from spdpd._panel.evaluate import Role
from spdpd._panel.grid import Grid, Incomplete, read_grid
from spdpd._panel.panel import Panel
from spdpd._panel.sample import Sample
from spdpd._partitioned.coding import Coder, Places
from spdpd._partitioned.engine import Engine, Faulty, Unreadable, guarded_task
from spdpd._partitioned.faults import refuse_bad_cells, refuse_bad_values
from spdpd._partitioned.learning import PieceEvaluator
from spdpd._partitioned.routing import Job, Routes, Span
from spdpd._partitioned.survey import Key, Questions, Survey
from spdpd._partitioned.tables import Table
from spdpd._progress import Setting
from spdpd._tabular import frames
from spdpd._tabular.labels import loose_key
from spdpd._tabular.stacking import stack_values

# A block holds about this many numbers, unless one period has more. A task takes three times their memory.
_BLOCK_VALUES = 50_000_000
_TASK_BYTES = 3 * 8 * _BLOCK_VALUES
# Short panels are cut into about this many blocks, so that several workers have one.
_FEWEST_BLOCKS = 8
# Products with the weights are quickest on multiples of this many periods.
_LANES = 4
# Counting the rows of each cell takes the memory of about this many columns.
_COUNTING_WIDTH = 4
# A grid with this many cells for each row comes of a wrong column, and is not worth a search for its gaps.
_EMPTIEST = 100
# Tasks on this machine leave the rest of its memory to others.
_LOCAL_SHARE = 0.5


@dataclass(frozen=True)
class Request:
    """What a model asks of a table. See `build_panel`."""

    weights: Any
    others: Mapping[str, Any]
    evaluators: Mapping[Role, PieceEvaluator]
    unit: Key
    time: Key
    ordered: bool
    initial: bool
    allowed_gaps: bool
    # Whether the model must know which regressors are the same for all units in each period.
    all_durbin: bool


def _keys_frame(units: pd.Series | None, periods: pd.Series | None, request: Request) -> pd.DataFrame:
    """A frame with these units in one period, or these periods of one unit."""
    given = {request.unit.title: units, request.time.title: periods}
    return pd.DataFrame({name: 0 if values is None else values.array for name, values in given.items()})


class Store:
    """Surveys a table when it is made.

    Attributes
    ----------
    skeleton : Panel
        One period of the units, joined to the weights.
    grid : Grid
        Of the periods.
    common : set of str
        The columns that are known to be the same for all units in each period.
    progress
        How the passes show theirs.
    """

    def __init__(self, table: Table, request: Request, progress: Setting) -> None:
        self.table, self._request, self.progress = table, request, progress
        self._inputs = list(
            dict.fromkeys(
                name
                for one in request.evaluators.values()
                for name in one.side.inputs
                if name in table.columns
            )
        )
        keys = [key.name for key in (request.unit, request.time) if key.level is None]
        self._columns = list(dict.fromkeys([*keys, *self._inputs]))
        self._pieces = table.pieces(self._columns, request.time.name)
        survey = self._survey(self._questions(), thorough=False)
        self._sizes, self.common = survey.rows, survey.common | {str(request.time.name)}
        times = stack_values(survey.periods)
        self.grid = self._read_keys(None, times.drop_duplicates(), request.ordered)
        try:
            self.skeleton = self._join(survey.units)
        except DataError:
            # The period that stood for all may be the one that lacks a unit.
            self.skeleton = self._join_all(self._all_units())
        units, periods = Places(self.skeleton.units), Places(self.grid.periods)
        self._periods = np.split(periods.of(times), np.cumsum([len(own) for own in survey.periods])[:-1])
        self.coder = Coder(request.unit, request.time, units, periods, request.evaluators, request.initial)
        rows, cells = sum(self._sizes), self.skeleton.n * len(self.grid.periods)
        if cells > max(_EMPTIEST * rows, _BLOCK_VALUES):
            raise DataError(
                f"The data has only {rows:,} rows for {self.skeleton.n:,} units in "
                f"{len(self.grid.periods):,} periods. Check that {request.time.title!r} names the periods."
            )
        self._learn(survey)

    def _engine(self) -> Engine:
        return Engine(self.progress, max(int(min(_LOCAL_SHARE * limit() / _TASK_BYTES, 2**16)), 1))

    def _questions(self) -> Questions:
        request, table = self._request, self.table
        learners = {
            role: one
            for role, one in request.evaluators.items()
            if not all(factor.code for factor in one.side.factors)
            or not all(map(table.is_numeric, one.side.inputs))
        }
        time, read = str(request.time.name), request.evaluators["regressors"].side.inputs
        candidates = (
            [name for name in read if name in self._inputs and name != time] if request.all_durbin else []
        )
        doubtful = [name for name in candidates if not table.varies_within(name, time)]
        inputs = [name for one in learners.values() for name in one.side.inputs if name in self._inputs]
        return Questions(request.unit, request.time, learners, inputs, doubtful)

    @contextmanager
    def _naming_files(self) -> Iterator[None]:
        try:
            yield
        except Unreadable as error:
            self.table.name_unreadable(self._columns)
            raise DataError(str(error)) from None

    def _survey(self, questions: Questions, thorough: bool) -> Survey:
        with self._naming_files():
            found = questions.ask(self._pieces, self._engine(), thorough) if self._pieces else None
        if found is None or not sum(found.rows):
            raise DataError("The data has 0 rows; it must have at least 1.")
        return found

    def _all_units(self) -> pd.Series:
        units = self._survey(Questions(self._request.unit, self._request.time), thorough=True).units
        assert units is not None
        return units

    def _read_keys(self, units: pd.Series | None, periods: pd.Series | None, ordered: bool) -> Grid:
        request = self._request
        return read_grid(
            _keys_frame(units, periods, request), request.unit.title, request.time.title, ordered
        )

    def _join_all(self, units: pd.Series) -> Panel:
        try:
            return self._join(units)
        except DataError:
            # Pieces may spell an id in different ways, such as 7 and "07", which are one unit.
            again = pd.Index([loose_key(unit) for unit in units]).duplicated()
            if not again.any():
                raise
        return self._join(units[~again])

    def _join(self, units: pd.Series | None) -> Panel:
        request = self._request
        frame = _keys_frame(units, None, request)
        # The outcome is a placeholder, under a name that neither key has.
        outcome = "y" * (1 + max(len(str(name)) for name in frame.columns))
        return build_panel(
            f"{outcome} ~ 1",
            frame.assign(**{outcome: 0.0}),
            request.weights,
            unit=request.unit.title,
            time=request.time.title,
            others=request.others,
            allowed_gaps=request.allowed_gaps,
        )

    def _learn(self, survey: Survey) -> None:
        request = self._request
        for role, evaluator in request.evaluators.items():
            lessons = survey.lessons.get(role)
            if lessons is not None and not len(lessons.rows):
                self._diagnose(f"No row has all the values of {', '.join(evaluator.side.inputs)}.")
            try:
                evaluator.learn(
                    lessons, self.grid.periods[0] if request.initial and role != "outcome" else None
                )
            except frames.CellError as error:
                self._diagnose(f"{error.fault} in some rows. {error.remedy}")
            if lessons is not None and lessons.fault:
                self._diagnose(lessons.fault)

    def routes(self, width: int) -> Routes:
        """Cut the periods into blocks, for work on ``width`` columns at once."""
        overlap, total = (1 if self._request.initial else 0), len(self.grid.periods)
        most, share = _BLOCK_VALUES // (self.skeleton.n * width), ceil(total / _FEWEST_BLOCKS)
        most = most - most % _LANES if most > _LANES else max(most, 1)
        size = min(most, _LANES * ceil(share / _LANES) if share > _LANES else share)
        starts = range(overlap, max(total, overlap + 1), size)
        spans = [Span(start - overlap, start, min(start + size, total)) for start in starts]
        return Routes(self._pieces, self._sizes, self._periods, spans)

    def run(self, job: Job, routes: Routes, label: str) -> Any:
        """Make a pass, and let the job, which is also a `Merger`, merge what it gives for each block."""
        engine = self._engine()
        try:
            with self._naming_files(), engine.sharing(job) as handle:
                return engine.merged(routes.blocks(guarded_task, handle, job.coder), label, merger=handle)
        except Faulty:
            pass
        self._diagnose("The data changed while it was being read. Make the model again.")

    def _diagnose(self, otherwise: str) -> NoReturn:
        units, engine = self._all_units(), self._engine()
        self._join_all(units)
        grid = self._read_keys(units, None, ordered=False)
        pieces = [piece for piece, size in zip(self._pieces, self._sizes, strict=True) if size]
        try:
            with self._naming_files():
                refuse_bad_cells(
                    self.coder, self.routes(_COUNTING_WIDTH), engine, self.skeleton.locate(grid.units)
                )
                refuse_bad_values(self.coder, pieces, self._inputs, engine)
        except Incomplete as error:
            sample = Sample(pd.DataFrame(), replace(grid, units=self.skeleton.units), {})
            drop_or_refuse(sample, error, "raise", self._request.allowed_gaps)
        except Faulty:
            pass
        raise DataError(otherwise) from None
