"""A first look at the pieces of a table: their periods and units, and what the formula must learn."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import starmap
from typing import Any

import numpy as np
import pandas as pd

from spdpd._errors import DataError
from spdpd._likelihood.blocks import merge_by_key
from spdpd._panel.evaluate import Role
from spdpd._partitioned.engine import AtHand, Engine, guarded_task
from spdpd._partitioned.learning import Lessons, PieceEvaluator
from spdpd._partitioned.tables import group_of, load
from spdpd._tabular import frames
from spdpd._tabular.labels import count
from spdpd._tabular.stacking import stack, stack_values

# These many rows show, for most columns, that they vary within a period.
_FIRST_ROWS = 1000


@dataclass(frozen=True)
class Key:
    """The column of units or of periods, or else the level of the index that holds them."""

    role: str
    name: Hashable
    level: int | None = None

    @property
    def title(self) -> Hashable:
        return self.role if self.name is None else self.name

    def of(self, frame: pd.DataFrame) -> pd.Series:
        if self.level is None:
            return frames.column(frame, self.name, f"{self.role}=")
        return pd.Series(frame.index.get_level_values(self.level), frame.index, name=self.name)


@dataclass(frozen=True)
class _Missing:
    """How many rows lack a key, and the first of them."""

    rows: int
    first: str

    def merge(self, later: _Missing) -> _Missing:
        return _Missing(self.rows + later.rows, self.first)


@dataclass(frozen=True)
class _PeriodValues:
    """A column's one value in each period; None if some period has two."""

    pairs: pd.DataFrame | None

    @classmethod
    def of(cls, pairs: pd.DataFrame) -> _PeriodValues:
        for part in (pairs.iloc[:_FIRST_ROWS], pairs):
            distinct = part.dropna().drop_duplicates()
            if distinct["period"].duplicated().any():
                return cls(None)
        return cls(distinct)

    def merge(self, later: _PeriodValues) -> _PeriodValues:
        if self.pairs is None or later.pairs is None:
            return _PeriodValues(None)
        return _PeriodValues.of(stack([self.pairs, later.pairs]))


@dataclass(frozen=True)
class Survey:
    """What consecutive pieces hold: each one's number of rows and its periods, and the units of all."""

    rows: list[int]
    periods: list[pd.Series]
    units: pd.Series | None = None
    missing: dict[Key, _Missing] = field(default_factory=dict)
    lessons: dict[Role, Lessons] = field(default_factory=dict)
    values: dict[str, _PeriodValues] = field(default_factory=dict)

    def merge(self, later: Survey) -> Survey:
        units = later.units if self.units is None else self.units
        if units is not None and later.units is not None and not units.equals(later.units):
            units = stack_values([units, later.units]).drop_duplicates(ignore_index=True)
        return Survey(
            self.rows + later.rows,
            self.periods + later.periods,
            units,
            merge_by_key(self.missing, later.missing),
            merge_by_key(self.lessons, later.lessons),
            merge_by_key(self.values, later.values),
        )

    @property
    def common(self) -> set[str]:
        """The columns that were looked at and are the same for all units in each period."""
        return {name for name, values in self.values.items() if values.pairs is not None}


@dataclass(frozen=True)
class Questions:
    """What to find out. ``doubtful`` columns may be the same for all units in each period."""

    unit: Key
    time: Key
    evaluators: Mapping[Role, PieceEvaluator] = field(default_factory=dict)
    # The columns that those read.
    inputs: Sequence[str] = ()
    doubtful: Sequence[str] = ()

    def _distinct(self, key: Key, frame: pd.DataFrame, piece: Any, missing: dict[Key, _Missing]) -> pd.Series:
        values = key.of(frame)
        try:
            distinct = values.drop_duplicates(ignore_index=True)
        except (TypeError, NotImplementedError):
            raise DataError(
                f"The {key.role} column {key.title!r} must hold numbers, text or dates."
            ) from None
        if not distinct.hasnans:
            return distinct
        rows = np.flatnonzero(values.isna())
        missing[key] = _Missing(len(rows), frames.row_name(load(piece, [], indexed=True), rows[0]))
        return distinct.dropna()

    def answer(self, piece: Any, with_units: bool) -> Survey:
        """Look at one piece, and read no more of it than is needed."""
        group = group_of(piece)
        known = None if group is None else group.constants.get(str(self.time.name))
        if known is not None and known.hasnans:
            known = None
        names = [*self.inputs, *self.doubtful]
        keys = [self.time] if names or known is None else []
        keys += [self.unit] if with_units else []
        if group is not None and known is not None and not keys and not self.evaluators:
            return Survey([group.rows], [known])
        frame = load(piece, list(dict.fromkeys([*(key.name for key in keys), *names])))
        if not len(frame):
            return Survey([0], [self.time.of(frame)])
        missing: dict[Key, _Missing] = {}
        units = self._distinct(self.unit, frame, piece, missing) if with_units else None
        periods = self._distinct(self.time, frame, piece, missing) if known is None else known
        lessons = {role: one.lessons(frame, self.time.of(frame)) for role, one in self.evaluators.items()}
        values = {}
        for name in self.doubtful:
            pairs = {
                "period": self.time.of(frame).array,
                "value": frames.column(frame, name, "the formula").array,
            }
            values[name] = _PeriodValues.of(pd.DataFrame(pairs, copy=False))
        return Survey([len(frame)], [periods], units, missing, lessons, values)

    def _first_period(self, pieces: Sequence[Any]) -> list[bool] | None:
        """Mark the pieces of the first one's period, if the footers show that each has a single period."""
        groups = [group_of(piece) for piece in pieces]
        labels = [None if group is None else group.constants.get(str(self.time.name)) for group in groups]
        periods = [label.iloc[0] for label in labels if label is not None and not label.hasnans]
        return [period == periods[0] for period in periods] if len(periods) == len(pieces) else None

    def ask(self, pieces: Sequence[Any], engine: Engine, thorough: bool) -> Survey:
        """Survey a table. Unless ``thorough``, one period may stand for all in listing the units."""
        first = None if thorough else self._first_period(pieces)
        quick = first is not None and not self.evaluators and not self.doubtful
        jobs = zip(pieces, first or [True] * len(pieces), strict=True)
        if quick:
            found = reduce(Survey.merge, starmap(self.answer, jobs))
        else:
            parts = [guarded_task(Questions.answer, AtHand(self), *job) for job in jobs]
            found = engine.merged(parts, "Surveying the partitions")
        if found.missing and first is not None:
            return self.ask(pieces, engine, thorough=True)
        for key in (self.unit, self.time):
            if missing := found.missing.get(key):
                raise DataError(
                    f"The {key.role} column {key.title!r} is missing in {count(missing.rows, 'row')}, first "
                    f"in {missing.first}. Fill it in, or remove those rows."
                )
        return found
