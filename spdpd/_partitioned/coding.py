"""From a piece of a table to numbers: each row's place on the grid, and its values of the formula."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from spdpd._cache import cached_property
from spdpd._linalg.matrix import with_latest
from spdpd._panel.evaluate import Role, holes_in
from spdpd._panel.formula import UnknownLevels
from spdpd._partitioned.engine import Faulty
from spdpd._partitioned.learning import PieceEvaluator
from spdpd._partitioned.survey import Key
from spdpd._partitioned.tables import group_of, load
from spdpd._tabular import frames
from spdpd._tabular.labels import ABSENT, factorize, find
from spdpd._types import Array

# Arrays with a value for each row: `UNIT`, `PERIOD`, and the formula's columns under their `column_key`.
Rows = dict[str, Array]
UNIT, PERIOD = "unit", "period"
# Whole ids are looked up in a table if it has at most this many slots for each.
_SLOTS_PER_ID = 4
# Below this many units a look-up costs less than a comparison with the last one.
_FEW_UNITS = 1000
# The places of this many periods' worth of rows are remembered, and of at most so many row groups.
_REMEMBERED_PERIODS, _REMEMBERED_GROUPS = 2, 256
# So many bytes at each end tell the row groups of one period apart.
_LABEL_BYTES = 256


def column_key(role: Role, name: str) -> str:
    return f"{role} {name}"


def take(rows: Rows, chosen: Array | slice) -> Rows:
    return {name: values[chosen] for name, values in rows.items()}


def one_period(rows: Rows) -> int | None:
    """The period of rows that are known to share one."""
    periods = rows[PERIOD]
    return int(periods[0]) if len(periods) and not periods.strides[0] else None


class Places:
    """Finds labels among the units or periods. Most tables list the same ids again in each period."""

    def __init__(self, labels: pd.Index) -> None:
        self.labels = labels
        self._last: tuple[pd.Series, Array] | None = None
        self._encoded: dict[Hashable, tuple[Any, Array]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Places, (self.labels,)

    @cached_property
    def _table(self) -> tuple[int, Array] | None:
        if self.labels.dtype.kind != "i":
            return None
        ids = self.labels.to_numpy(np.int64)
        least, slots = int(ids.min()), int(ids.max()) - int(ids.min()) + 1
        if slots > _SLOTS_PER_ID * len(ids):
            return None
        table = np.full(slots, ABSENT, np.int32)
        table[ids - least] = np.arange(len(ids))
        return least, table

    def _look_up(self, values: pd.Series) -> Array:
        if values.dtype.kind == "i" and not values.hasnans and self._table is not None:
            (least, table), ids = self._table, values.to_numpy(np.int64)
            if ids.min() < least or ids.max() >= least + len(table):
                raise Faulty
            places = table[ids - least]
        else:
            codes, distinct = factorize(values)
            places = np.append(find(distinct, self.labels)[0], ABSENT).astype(np.int32)[codes]
        if places.min() < 0:
            raise Faulty
        return places

    def _remembered(self, values: pd.Series) -> Array:
        values, last = values.reset_index(drop=True), self._last
        if last is None or not values.equals(last[0]):
            self._last = last = values.copy(), self._look_up(values)
        return last[1]

    def of(self, values: pd.Series) -> Array:
        """Return each value's position as int32, or raise `Faulty`."""
        n = len(self.labels)
        if not len(values):
            return np.empty(0, np.int32)
        if n < _FEW_UNITS or len(values) % n:
            return self._look_up(values)
        parts = [self._remembered(values.iloc[first : first + n]) for first in range(0, len(values), n)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def in_piece(self, piece: Any, key: Key) -> Array:
        """As `of`, for a piece's column. One with the bytes of an earlier one is not decoded again."""
        group = group_of(piece)
        encoded = None if group is None or group.rows > len(self.labels) else group.encoded(str(key.name))
        if group is None or encoded is None:
            return self.of(key.of(load(piece, [key.name])))
        # Comparing the bytes is several times as quick as hashing them.
        kind, raw = encoded
        label = kind, len(raw), bytes(raw[:_LABEL_BYTES]), bytes(raw[-_LABEL_BYTES:])
        known, places = self._encoded.get(label, (None, None))
        if places is None or known != raw:
            places = self._look_up(key.of(load(piece, [key.name])))
            most = min(_REMEMBERED_PERIODS * len(self.labels) // group.rows + 1, _REMEMBERED_GROUPS)
            self._encoded = with_latest(self._encoded, label, (raw, places), most)
        return places


@dataclass(frozen=True)
class Coder:
    """Reads pieces. With ``initial``, the first period has only an outcome."""

    unit: Key
    time: Key
    units: Places
    periods: Places
    evaluators: Mapping[Role, PieceEvaluator] = field(default_factory=dict)
    initial: bool = False

    def column_keys(self) -> Iterator[str]:
        """Yield the `column_key` of each column."""
        for role, evaluator in self.evaluators.items():
            yield from (column_key(role, name) for names in evaluator.terms.values() for name in names)

    def places(self, piece: Any) -> Rows:
        """Return each row's unit and period."""
        group, units = group_of(piece), self.units.in_piece(piece, self.unit)
        known = None if group is None else group.constants.get(str(self.time.name))
        times = self.time.of(load(piece, [self.time.name])) if known is None else known
        if len(times) > 1 and times.iloc[0] == times.iloc[-1] and (times == times.iloc[0]).all(skipna=False):
            times = times.iloc[:1]
        return {UNIT: units, PERIOD: np.broadcast_to(self.periods.of(times), len(units))}

    def rows(self, piece: Any, first: int = 0) -> Rows:
        """Return the places and columns. With ``initial``, periods up to ``first`` get only an outcome."""
        rows = self.places(piece)
        size, period = len(rows[UNIT]), one_period(rows)
        needed: Array | bool = True
        if self.initial:
            needed = rows[PERIOD] > first if period is None else period > first
        wanted = {role: one for role, one in self.evaluators.items() if role == "outcome" or np.any(needed)}
        frame = load(piece, list(dict.fromkeys(name for one in wanted.values() for name in one.read)))
        rows |= dict.fromkeys(self.column_keys(), np.broadcast_to(0.0, size))
        for role, evaluator in wanted.items():
            if role == "outcome" or np.all(needed):
                columns = _evaluated(evaluator, frame)
            else:
                columns = {name: np.zeros(size) for names in evaluator.terms.values() for name in names}
                for name, values in _evaluated(evaluator, frame.loc[np.asarray(needed)]).items():
                    columns[name][needed] = values
            rows |= {column_key(role, name): values for name, values in columns.items()}
        return rows


def _evaluated(evaluator: PieceEvaluator, frame: pd.DataFrame) -> dict[str, Array]:
    try:
        inputs = evaluator.inputs(frame)
        if holes_in(evaluator, inputs):
            raise Faulty
        return evaluator.evaluate_pointwise(inputs, len(frame))
    except (frames.CellError, UnknownLevels):
        raise Faulty from None
