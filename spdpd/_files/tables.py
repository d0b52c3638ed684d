"""Data files: CSV, TSV, Parquet, Stata and Excel."""

import unicodedata
from collections.abc import Callable, Collection, Sequence
from itertools import dropwhile, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from spdpd._errors import DataError
from spdpd._files import rows
from spdpd._files.numbers import TextColumn, decimal_mark, read_numbers, texts
from spdpd._files.parquet import SUFFIXES, ParquetData
from spdpd._files.source import Source
from spdpd._files.stata import read_dta, value_labels
from spdpd._memory import require
from spdpd._tabular.frames import no_such_column
from spdpd._tabular.labels import find
from spdpd._types import Array

# Rows that are held as Python strings at once, before they are packed.
_CHUNK_ROWS = 20_000


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split()).casefold()


def _match(
    fault: Callable[[str], ValueError], header: Sequence[str], wanted: Sequence[str]
) -> dict[str, int]:
    """Find each wanted column by its name or, failing that, without regard to case and spacing."""
    positions = {}
    for name in wanted:
        found = [place for place, other in enumerate(header) if other == name]
        found = found or [place for place, other in enumerate(header) if _folded(other) == _folded(name)]
        if not found:
            raise fault(str(no_such_column(name, filter(None, header), "the command")))
        if len(found) > 1:
            raise fault(f"several columns are named {name!r}. Rename all but one.")
        positions[name] = found[0]
    return positions


class _Score(NamedTuple):
    """How much a row looks like the header: by the wanted names in it, and then by its filled cells."""

    names: int
    cells: int


def _score(cells: list[str], names: set[str], separator: str) -> _Score:
    # Spaces split any line of prose, so the number of pieces says nothing.
    filled = 0 if separator == " " else sum(map(bool, cells))
    return _Score(len(names & set(map(_folded, cells))), filled)


def _find_header(
    source: Source, readings: dict[str, rows.Reading], wanted: Sequence[str]
) -> tuple[str, rows.Row]:
    """Choose the separator or sheet, and the row, that show most of the wanted names."""
    names = set(map(_folded, wanted))
    best: dict[str, tuple[_Score, rows.Row]] = {}
    for key, reading in readings.items():
        scored = [(_score(cells, names, key), (line, cells)) for line, cells in rows.head(reading)]
        if scored:
            best[key] = max(scored, key=lambda entry: entry[0])
    if not best:
        raise source.fault("no table was found. Look for a quote that is never closed.")
    complete = [key for key, (score, _) in best.items() if score.names == len(names)]
    if source.kind in rows.EXCEL and len(complete) > 1:
        raise source.fault(f"the sheets {', '.join(map(repr, complete))} all fit. Choose one with --sheet.")
    key = max(best, key=lambda key: best[key][0])
    return key, best[key][1]


def _collect(
    source: Source, reading: rows.Reading, header: rows.Row, wanted: Sequence[str]
) -> tuple[dict[str, TextColumn], Array]:
    """Gather the wanted columns below the header, and the line of each row."""
    header_line, names = header
    positions = _match(source.fault, names, wanted)
    width = rows.used_width(names)
    body = dropwhile(lambda row: row[0] <= header_line, reading())
    parts: dict[str, list[Any]] = {name: [] for name in positions}
    lines = []
    while chunk := list(islice(body, _CHUNK_ROWS)):
        for row in chunk:
            if len(row[1]) != width:
                rows.check_width(source, row, width)
        lines.append(np.array([line for line, _ in chunk]))
        for name, position in positions.items():
            parts[name].append(texts([cells[position] for _, cells in chunk]))
    if not lines:
        raise source.fault("there are no rows below the header.", header_line)
    return {name: TextColumn(pa.concat_arrays(parts.pop(name))) for name in positions}, np.concatenate(lines)


def _refuse_second_header(source: Source, columns: Collection[TextColumn], lines: Array) -> None:
    numeric = [mask for column in columns if (mask := column.numeric)[1:].any()]
    if len(numeric) > 1 and not any(mask[0] for mask in numeric) and all(mask[1] for mask in numeric):
        raise source.fault(
            "this row holds no numbers. If it gives units or continues the header, remove it.", int(lines[0])
        )


def _from_rows(
    source: Source, wanted: Sequence[str], labels: Collection[str], separator: str | None, sheet: str | None
) -> pd.DataFrame:
    readings = rows.readings(source, separator, sheet)
    key, header = _find_header(source, readings, wanted)
    columns, lines = _collect(source, readings[key], header, wanted)
    _refuse_second_header(source, columns.values(), lines)
    # Labels such as 2019.1 or 12,5 say little about how the file writes its numbers.
    quantities = [column for name, column in columns.items() if name not in labels]
    result: dict[str, Any] = {}
    for name, column in columns.items():
        numeric = column.numeric
        if name in labels or 2 * numeric.sum() < (~column.missing).sum():
            result[name] = column.labels(decimal_mark(source, column, quantities, commas=key == ",")).array
            continue
        result[name], strays = read_numbers(source, column, quantities, commas=key == ",", lines=lines)
        if strays.any():
            # The panel reports them, since it knows their unit and period.
            result[name] = np.where(strays, column.cells.to_numpy(zero_copy_only=False), result[name])
    return pd.DataFrame(result, index=pd.Index(lines, name="line"), copy=False)


def is_parquet(path: str | Path) -> bool:
    """Tell whether a path is a Parquet file by its extension, or a folder."""
    return Path(path).suffix.lower() in SUFFIXES or Path(path).is_dir()


def open_parquet(path: str | Path, wanted: Sequence[str]) -> ParquetData:
    """Read the footers, and let the wanted columns go by the names under which they were asked for."""
    data = ParquetData(path)

    def fault(message: str) -> ValueError:
        return DataError(f"{data.path.name}: {message}")

    places = _match(fault, data.columns, wanted)
    data.aliases = {
        name: data.columns[place] for name, place in places.items() if data.columns[place] != name
    }
    return data


def _from_parquet(path: str | Path, wanted: Sequence[str]) -> pd.DataFrame:
    data = open_parquet(path, wanted)
    require(data.memory(len(wanted)), f"reading {data.path.name}")
    return data.read(wanted, indexed=False)


def _from_stata(source: Source, wanted: Sequence[str], ids: pd.Index | None) -> pd.DataFrame:
    table = read_dta(source)
    positions = _match(source.fault, list(table.columns), wanted)
    frame = pd.DataFrame({name: table.iloc[:, place] for name, place in positions.items()}, copy=False)
    unit = wanted[0]
    named = None if ids is None else value_labels(source, table, positions[unit])
    if ids is not None and named is not None:
        # Value labels come first, as they do in Python, where pandas reads them in place of the codes.
        by_label = find(pd.Index(list(named.unique())), ids)[0] >= 0
        by_code = find(pd.Index(frame[unit].unique()), ids)[0] >= 0
        if by_label.all() or not by_code.all():
            frame[unit] = named
    return frame


def read_table(
    path: str | Path,
    columns: Sequence[str],
    labels: Collection[str] = (),
    *,
    ids: pd.Index | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read some columns of a data file, under the names by which they were asked for.

    Parameters
    ----------
    path : str or Path
        Parquet, Stata or Excel by its extension, or a folder of Parquet files; delimited text otherwise.
    columns : list of str
        The unit column first. They also show which row is the header.
    labels : collection of str
        The columns that hold ids or categories, not quantities.
    ids : Index, optional
        Every name that the weights have for a unit, to choose between the codes and the value
        labels of a Stata file's units.
    encoding, separator, decimal, sheet : str, optional
        By default they are found from the file.
    """
    wanted = list(dict.fromkeys(columns))
    if is_parquet(path):
        return _from_parquet(path, wanted)
    source = Source(Path(path), encoding=encoding, decimal=decimal)
    if source.kind == ".dta":
        return _from_stata(source, wanted, ids)
    return _from_rows(source, wanted, labels, separator, sheet)
