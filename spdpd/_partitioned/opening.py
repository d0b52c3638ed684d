"""From the caller's ``data`` to a panel: in memory if it is there or fits, and otherwise partitioned."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spdpd._errors import DataError
from spdpd._memory import GIB, limit
from spdpd._panel.build import _check_options, _read_formula, build_panel
from spdpd._panel.clusters import Clusters
from spdpd._panel.formula import Side, parse, parse_terms
from spdpd._panel.further import Further
from spdpd._panel.panel import Panel
from spdpd._tabular import frames
from spdpd._tabular.matrices import MOST_ENTRIES

if TYPE_CHECKING:
    from spdpd._files.parquet import ParquetData

# With Dask, a table is read in blocks already if a fit in memory would take more than this share of it.
_COMFORTABLE = 0.5
EXTRA = "pip install 'spdpd[dask]'"


@dataclass(frozen=True)
class InBlocks:
    """Parquet data that is to be read in blocks, with the ``reason`` unless the caller asked for that."""

    data: ParquetData
    reason: str = ""


def is_dask(data: Any) -> bool:
    return type(data).__module__.startswith(("dask.", "dask_expr.")) and type(data).__name__.endswith(
        "DataFrame"
    )


def has_dask() -> bool:
    try:
        return find_spec("dask") is not None and find_spec("dask.dataframe") is not None
    except (ImportError, ValueError):
        return False


def fits(data: ParquetData, columns: int, has_blocks: bool) -> bool:
    """Tell whether to fit in memory. ``has_blocks`` says that the model could also be fitted in blocks."""
    share = _COMFORTABLE if has_blocks and has_dask() else 1.0
    return data.rows <= MOST_ENTRIES and data.memory(columns) <= share * limit()


def too_large(data: ParquetData, columns: int) -> str:
    return (
        f"A fit of {data.path} in memory needs about {data.memory(columns) / GIB:,.2f} GB, and the limit "
        f"here is {limit() / GIB:,.2f} GB (SPDPD_MEMORY_GB changes it)."
    )


def refusal(obstacle: str) -> str:
    return f"A panel that is read in blocks of periods cannot have {obstacle}"


def sandwich_obstacle(clusters: Hashable) -> str:
    """For Driscoll-Kraay errors, or with ``clusters`` for those."""
    what = "cov_type='driscoll-kraay'" if clusters is None else "clusters"
    return f"{what}: that sandwich needs all residuals at once. Use cov_type='clustered', which is by unit."


class _FileClusters(Clusters):
    """Reads a column of clusters from the files when a fit names one, and adds it to the panel's table."""

    def __init__(self, path: os.PathLike[str], panel: Panel) -> None:
        super().__init__(None, None)
        self._path, self._kept, self._source = path, panel._rows, panel.source

    def _column(self, name: Hashable) -> pd.Series:
        from spdpd._files.parquet import ParquetData

        data = ParquetData(self._path)
        if name not in data.columns:
            raise frames.no_such_column(name, data.columns, "clusters")
        column = data.read([str(name)], indexed=False)[name]
        table = self._source.table
        if len(column) != len(table):
            raise DataError(f"{self._path} has changed since the model was made. Make the model again.")
        if name not in table.index.names:
            self._source.table = table.assign(**{str(name): column.array})
        return column if self._kept is None else column.iloc[self._kept]


def _frame_of(data: ParquetData, wanted: Sequence[Any]) -> pd.DataFrame:
    frame = data.read([name for name in wanted if name in data.columns and name not in data.levels])
    if all(name in data.columns for name in wanted):
        return frame
    # With a name unaccounted for, the others are listed, so that the error can suggest one.
    unread = [name for name in data.columns if name not in frame.columns and name not in data.levels]
    return frame.assign(**dict.fromkeys(unread, np.int8(0)))


def _obstacle(sides: Sequence[Side], weights: Any, options: Mapping[str, Any]) -> str | None:
    from spdpd._partitioned.learning import formula_obstacle

    iterates = "that estimator goes over the data at every step. Fit a part that fits in memory."
    if isinstance(weights, Mapping):
        return f"weights by period: {iterates}"
    if options["unbalanced"] == "drop_units":
        return "unbalanced='drop_units': each drop would take another pass. Drop those units beforehand."
    if options["unbalanced"] != "raise":
        return f"unbalanced={options['unbalanced']!r}: {iterates}"
    for option in ("absorb", "obs_weights"):
        if options.get(option):
            return f"{option}: {iterates}"
    return next(filter(None, map(formula_obstacle, sides)), None)


def open_panel(
    formula: str, data: Any, weights: Any, *, obstacle: str | None, all_durbin: bool = False, **options: Any
) -> Panel:
    """As `build_panel`, also for a Dask DataFrame or the path of Parquet data.

    ``obstacle`` says what keeps the model from being fitted in blocks, and ``all_durbin`` that it gives a
    Durbin term to every regressor that can have one.
    """
    if not isinstance(data, str | os.PathLike | InBlocks) and not is_dask(data):
        return build_panel(formula, data, weights, **options)
    from spdpd._files.parquet import ParquetData
    from spdpd._partitioned.panel import partitioned_panel
    from spdpd._partitioned.tables import DaskTable, ParquetTable

    allowed_gaps, extra = options.get("allowed_gaps", False), options.get("extra")
    _check_options(options["unbalanced"], weights, allowed_gaps)
    sides = [*parse(formula), *([parse_terms(extra)] if extra else [])]
    obstacle = obstacle or _obstacle(sides, weights, options)
    if isinstance(data, str | os.PathLike):
        files = ParquetData(_parquet_path(data))
        further = Further.parse(options.get("absorb"), options.get("obs_weights")).columns
        keys = [name for name in (options["unit"], options["time"]) if isinstance(name, str)]
        wanted = list(dict.fromkeys([*keys, *further, *(name for side in sides for name in side.columns)]))
        columns = len({*wanted, *files.levels})
        if fits(files, columns, has_blocks=obstacle is None):
            panel = build_panel(formula, _frame_of(files, wanted), weights, **options)
            return replace(panel, _clusters=_FileClusters(files.path.absolute(), panel))
        data = InBlocks(files, too_large(files, columns))
    reason = data.reason if isinstance(data, InBlocks) else ""
    if not has_dask():
        raise DataError(f"{reason} To read it in blocks of periods, install the extra dask: {EXTRA}.".strip())
    if obstacle is not None:
        raise DataError(f"{reason} {refusal(obstacle)}".strip())
    return partitioned_panel(
        formula,
        *_read_formula(formula, extra),
        ParquetTable(data.data) if isinstance(data, InBlocks) else DaskTable(data),
        weights,
        **{name: options[name] for name in ("unit", "time", "others", "ordered", "initial")},
        allowed_gaps=allowed_gaps,
        all_durbin=all_durbin,
    )


def _parquet_path(path: str | os.PathLike[str]) -> str:
    text = os.fspath(path)
    if "://" in text:
        raise DataError(f"{text} is not a path on this machine. Pass dask.dataframe.read_parquet of it.")
    if text.lower().endswith((".csv", ".tsv", ".txt", ".dta", ".xlsx", ".xls", ".gz")):
        raise DataError(
            f"The data must be a DataFrame or the path of a Parquet file or folder, and {text} is neither. "
            "Read it with pandas first."
        )
    return text
