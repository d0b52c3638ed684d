"""A `Panel` whose columns stay in their table."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, NoReturn

import pandas as pd

from spdpd._errors import DataError
from spdpd._panel.evaluate import Role
from spdpd._panel.formula import Side
from spdpd._panel.panel import Panel
from spdpd._panel.unheld import Unheld, needs_memory
from spdpd._panel.variables import Change
from spdpd._partitioned.learning import PieceEvaluator
from spdpd._partitioned.progress import FIRST_PASSES
from spdpd._partitioned.store import Request, Store
from spdpd._partitioned.survey import Key
from spdpd._partitioned.tables import DaskTable, Table
from spdpd._tabular import frames
from spdpd._tabular.labels import examples


@dataclass(eq=False, repr=False)
class PartitionedPanel(Panel):
    """Its ``y``, ``x`` and ``extra`` are `Unheld`, and ``store`` reads them block by block."""

    store: Store

    def changes(self) -> Iterator[Change]:
        raise needs_memory("impacts(by='variable')")

    def new_data(self, data: Any, outcome: bool = False, after: bool = False) -> NoReturn:
        raise needs_memory("Prediction")


def _keys(table: Table, empty: pd.DataFrame, unit: Hashable, time: Hashable) -> list[Key]:
    """Find the columns of units and periods as `read_grid` does, from the names alone."""
    if (unit is None or time is None) and len(table.levels) != 2:
        raise DataError(
            "Name the columns that identify the rows with unit= and time=, or give the data a (unit, time) "
            "MultiIndex."
        )
    if unit is not None and unit == time:
        raise DataError(f"unit= and time= both name {unit!r}; they must be different columns.")
    keys = []
    for level, (role, name, other) in enumerate((("unit", unit, time), ("time", time, unit))):
        if name is not None:
            frames.column(empty, name, f"{role}=")
            keys.append(Key(role, name))
            continue
        place = 1 - level if other is not None and table.levels[level] == other else level
        keys.append(Key(role, table.levels[place], place if isinstance(table, DaskTable) else None))
    return keys


def partitioned_panel(
    formula: str,
    sides: Mapping[Role, Side],
    notes: list[str],
    table: Table,
    weights: Any,
    *,
    unit: Hashable,
    time: Hashable,
    **asked: Any,
) -> PartitionedPanel:
    """Survey a table, and join it to the weights. ``asked`` are the further fields of `Request`."""
    empty = pd.DataFrame(columns=list(dict.fromkeys(table.columns)), dtype=float)
    unit_key, time_key = _keys(table, empty, unit, time)
    evaluators = {role: PieceEvaluator(side, outcome=role == "outcome") for role, side in sides.items()}
    for evaluator in evaluators.values():
        evaluator.inputs(empty)
    request = Request(weights=weights, evaluators=evaluators, unit=unit_key, time=time_key, **asked)
    store = Store(table, request, FIRST_PASSES.get())
    skeleton, periods = store.skeleton, store.grid.periods
    shape = skeleton.n, len(periods)

    def columns(role: Role) -> dict[str, Unheld]:
        evaluator = evaluators[role]
        return {
            name: Unheld(
                shape,
                {read for f in factors for read in f.inputs.values()} & set(evaluator.read) <= store.common,
            )
            for term, factors in evaluator.side.terms.items()
            for name in evaluator.terms[term]
        }

    if store.grid.ambiguous:
        notes = [
            *notes,
            f"The time order of the periods is a guess ({examples(periods, most=3)}); no estimate uses it.",
        ]
    (outcome,) = columns("outcome")
    own: dict[str, Any] = {
        "formula": formula,
        "outcome": outcome,
        "periods": periods,
        "y": Unheld(shape),
        "x": columns("regressors"),
        "extra": columns("extra") if "extra" in evaluators else {},
        "intercept": sides["regressors"].intercept,
        "terms": evaluators["regressors"].terms,
        "notes": [*notes, *skeleton.notes, *evaluators["outcome"].notes, *evaluators["regressors"].notes],
        "_evaluators": evaluators,
        "_levels": store.grid.levels,
        "_initial": request.initial,
    }
    return PartitionedPanel(
        **{one.name: getattr(skeleton, one.name) for one in fields(Panel)} | own, store=store
    )
