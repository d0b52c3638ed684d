"""The levels and centres of a formula, learnt from all pieces of a table so that they are the same in each.

Each piece gives a few telling rows, which between them have every level, and the moments of what ``center``
and ``scale`` are applied to. The formula is fitted to those rows, and then given the centres of the whole.
"""

from __future__ import annotations

import ast
from collections.abc import Collection, Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spdpd._errors import DataError
from spdpd._likelihood.blocks import merge_by_key
from spdpd._panel.columns import Evaluator, _table
from spdpd._panel.formula import Side, python_tree
from spdpd._tabular import frames
from spdpd._tabular.stacking import stack
from spdpd._threads import pandas_turn
from spdpd._types import Array

_CENTRING = ("center", "scale")
_OTHER_STATE = ("poly", "bs", "cr", "cs", "cc", "standardize")
_OVER_ROWS = (
    *("mean", "std", "var", "sum", "min", "max", "median", "quantile", "percentile"),
    *("rank", "cumsum", "shift", "roll"),
)
# A block of one period with more dummies would not fit on any map worth partitioning.
_MOST_LEVELS = 5000
# Beside its inputs, a telling row has its period and its level of each factor, under unusable names.
_PERIOD, _LEVEL = "\0period", "\0level "
_ADD_A_COLUMN = "Add the result as a column."


def _called(node: ast.AST) -> str | None:
    return ast.unparse(node.func).rpartition(".")[2] if isinstance(node, ast.Call) else None


def formula_obstacle(side: Side) -> str | None:
    """Say why a side cannot be evaluated piece by piece, as far as its text shows."""
    for factor in side.factors:
        if factor.shifts:
            return (
                f"{factor.text}: lag and diff in a formula read other periods. Add the result as a column "
                "or, for the outcome's first lag, use Dynamic."
            )
        if factor.code or not factor.inputs:
            continue
        for node in ast.walk(python_tree(factor.text)[0]):
            name = _called(node)
            if name in _OTHER_STATE and "raw=True" not in ast.unparse(node):
                return (
                    f"{factor.text}: only C, center and scale learn from all partitions at once. Write "
                    "powers as I(x**2), or add the basis as columns."
                )
            if name in _OVER_ROWS:
                return _reads_other_rows(factor.text)
            inner = [_called(other) for other in ast.walk(node) if other is not node]
            if name in (*_CENTRING, "C") and set(inner) & set(_CENTRING):
                return f"{factor.text}: one centre must be known before the next is learnt. {_ADD_A_COLUMN}"
    return None


def _reads_other_rows(text: str) -> str:
    return f"{text}: it depends on other rows, which differ by partition. Use center(), or add a column."


@dataclass(frozen=True)
class _Moments:
    """Of the finite values that ``center`` or ``scale`` was given, with the options of that call."""

    count: int
    mean: float
    squares: float
    center: Any
    scale: Any
    ddof: float

    def merge(self, later: _Moments) -> _Moments:
        count, gap = self.count + later.count, later.mean - self.mean
        share = later.count / max(count, 1)
        squares = self.squares + later.squares + gap**2 * self.count * share
        return replace(self, count=count, mean=self.mean + gap * share, squares=squares)

    def state(self) -> dict[str, Any]:
        """What formulaic's ``scale`` would have kept."""
        center, scale = self.center, self.scale
        if isinstance(center, bool):
            center = self.mean if center else None
        if isinstance(scale, bool):
            squares = self.squares + self.count * (self.mean - (center or 0.0)) ** 2
            scale = np.sqrt(squares / np.float64(self.count - self.ddof)) if scale else None
        return {"ddof": self.ddof, "center": center, "scale": scale}


def _noting_scale(
    data: Any, center: Any = True, scale: Any = True, ddof: float = 1, _state: Any = None
) -> Array:
    values = np.asarray(data, float)
    if values.ndim != 1:
        raise DataError("center and scale take one column at a time here.")
    finite = values[np.isfinite(values)]
    mean = float(finite.mean()) if len(finite) else 0.0
    _state["moments"] = _Moments(len(finite), mean, float(((finite - mean) ** 2).sum()), center, scale, ddof)
    return values


def _noting_center(data: Any, _state: Any = None) -> Array:
    return _noting_scale(data, scale=False, _state=_state)


def _first_rows(codes: Array) -> Array:
    return pd.Series(codes).drop_duplicates().index.to_numpy()


def _telling(rows: pd.DataFrame) -> pd.DataFrame:
    """Keep the extremes of each number, and each level in up to two periods: the first may not count."""
    if not len(rows):
        return rows
    periods, kept = pd.factorize(rows[_PERIOD])[0], [np.zeros(1, int)]
    for name, values in rows.items():
        if str(name).startswith(_LEVEL):
            codes = pd.factorize(values, use_na_sentinel=False)[0]
            first = _first_rows(codes)
            elsewhere = np.flatnonzero((periods != periods[first][codes]) & (codes <= _MOST_LEVELS))
            kept += [first[: _MOST_LEVELS + 1], elsewhere[_first_rows(codes[elsewhere])]]
        elif values.dtype.kind in "fiub":
            kept.append(np.array([values.argmin(), values.argmax()]))
    return rows.iloc[np.unique(np.concatenate(kept))].reset_index(drop=True)


@dataclass(frozen=True)
class Lessons:
    """What some pieces show of one side. ``fault`` is why the side could not be evaluated on one."""

    rows: pd.DataFrame
    moments: dict[str, _Moments]
    fault: str | None = None

    def merge(self, later: Lessons) -> Lessons:
        parts = [part for part in (self.rows, later.rows) if len(part)] or [self.rows]
        # A column may hold text, and so levels, in some pieces only.
        names = list(dict.fromkeys(name for part in parts for name in part.columns))
        parts = [
            part.assign(**{name: part.get(name.removeprefix(_LEVEL)) for name in names if name not in part})
            for part in parts
        ]
        moments = merge_by_key(self.moments, later.moments)
        return Lessons(_telling(stack(parts)), moments, self.fault or later.fault)


class PieceEvaluator(Evaluator):
    """An `Evaluator` for pieces of a table, none of which shows by itself whether text means categories."""

    # The inputs that are categories; None until the whole table has shown it.
    _categories: Collection[str] | None = None

    def _typed(self, name: str, values: pd.Series) -> pd.Series | Array:
        if self._categories is not None and name in self._categories:
            return values
        return super()._typed(name, values)

    @pandas_turn()
    def lessons(self, frame: pd.DataFrame, time: pd.Series) -> Lessons:
        """Find what one piece shows."""
        from spdpd._panel.materializer import factor_values

        names = [name for name in self.side.inputs if frames.has_column(frame, name)]
        given = {name: frames.column(frame, name, "the formula").reset_index(drop=True) for name in names}
        inputs: dict[str, Any] = dict(given)
        for name in given.keys() - self._bare:
            with suppress(DataError, frames.CellError):
                inputs[name] = self._typed(name, given[name])
        rows = pd.DataFrame(given | {_PERIOD: time.reset_index(drop=True)}, copy=False)
        levels = {
            name: given[name] for name in given.keys() & self._bare if given[name].dtype.kind not in "fiub"
        }
        moments: dict[str, _Moments] = {}
        fault = None
        noting = {"center": _noting_center, "scale": _noting_scale}
        for factor in {f.text: f for f in self.side.factors if f.inputs and not f.code}.values():
            own = {name: inputs[name] for name in factor.inputs.values() if name in inputs}
            try:
                categories, state = factor_values(_table(own, len(frame)), self.side, factor, noting)
            except Exception as error:  # a formula runs the caller's code
                fault = fault or f"Cannot evaluate the formula: {error}"
                continue
            moments |= {key: kept["moments"] for key, kept in state.items() if "moments" in kept}
            if categories is not None:
                levels[factor.text] = categories
        complete = rows.notna().all(axis=1).to_numpy()
        rows = rows.assign(**{_LEVEL + text: values for text, values in levels.items()})
        return Lessons(_telling(rows if complete.all() else rows[complete]), moments, fault)

    def learn(self, lessons: Lessons | None, initial: Hashable = None) -> None:
        """Fit the side to the whole table. ``initial`` is a period whose own levels get no column.

        Without ``lessons`` the side is arithmetic on numbers.
        """
        rows = pd.DataFrame(1.0, [0], self.side.inputs) if lessons is None else lessons.rows
        inputs = self.inputs(rows)
        categories = [name for name, values in inputs.items() if isinstance(values, pd.Series)]
        for name in map(str, rows.columns):
            text = name.removeprefix(_LEVEL)
            if (
                text != name
                and rows[name].nunique() > _MOST_LEVELS
                and (text in categories or text not in inputs)
            ):
                raise DataError(
                    f"{text} has over {_MOST_LEVELS:,} levels, each of which would be a column. For a dummy "
                    "for each unit, use FixedEffects."
                )
        first = None if initial is None or lessons is None else (rows[_PERIOD] == initial).to_numpy(bool)
        dict(self.evaluate(inputs, len(rows), first))
        self._categories = categories
        for factor, _ in self._stateless:
            raise DataError(
                f"A panel that is read in blocks of periods cannot have {_reads_other_rows(factor.text)}"
            )
        for key, moments in (lessons.moments if lessons else {}).items():
            self._spec.transform_state[key] = moments.state()
