"""Weights in a CSV file or a spreadsheet: an edge list, or a matrix with or without ids."""

import re
from collections import Counter

import numpy as np
import pandas as pd
from scipy import sparse

from spdpd._input.files import links, rows
from spdpd._input.files.numbers import TextColumn, decimal_mark, texts
from spdpd._input.files.rows import Row
from spdpd._input.files.source import Source
from spdpd._input.labels import code_ends, find, loose_key, show

_ENDS = [
    ("from", "to"),
    ("source", "target"),
    ("focal", "neighbor"),
    ("focal", "neighbour"),
    ("origin", "destination"),
    ("row", "col"),
    ("i", "j"),
]
_WEIGHT = ("weight", "weights", "w", "wij", "value")
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,' ]*(e[-+]?\d+)?", re.IGNORECASE)


def _usual_width(table: list[Row]) -> tuple[int, float]:
    """Return the commonest number of cells, and the share of rows that have it."""
    widths = Counter(rows.used_width(cells) for _, cells in table)
    width = max(widths, key=lambda width: (widths[width], width), default=0)
    return width, widths[width] / max(len(table), 1)


def _read(source: Source) -> tuple[list[Row], bool]:
    """Return the trimmed rows, and whether a point is the default decimal mark."""
    readings = rows.readings(source)
    shapes = {key: _usual_width(rows.head(reading)) for key, reading in readings.items()}
    tables = [key for key, (width, _) in shapes.items() if width > 1]
    if not tables:
        raise source.fault("expected an edge list (from, to, weight) or a square matrix.", 1)
    if source.kind in rows.EXCEL and len(tables) > 1:
        raise source.fault(
            f"several sheets hold tables: {', '.join(map(repr, tables))}. Keep only the weights."
        )
    source.require(40 * source.path.stat().st_size)
    key = tables[0]
    return [(line, [cell.strip() for cell in cells]) for line, cells in readings[key]()], key in (",", " ")


def _edges(source: Source, body: list[Row], width: int, places: list[int], commas: bool) -> links.Parsed:
    if not body:
        raise source.fault("there are no links below the header.", 1)
    for row in body:
        rows.check_width(source, row, width)
    lines = np.array([line for line, _ in body])
    starts, ends, *weights = ([cells[place] for _, cells in body] for place in places)
    given = [TextColumn(texts(cells)) for cells in weights]
    values = links.read_values(source, given[0], lines, commas) if given else None
    both = TextColumn(texts(starts + ends))
    labels = both.labels(decimal_mark(source, both, given, commas))
    if labels.hasnans:
        raise source.fault("the link lacks an id.", lines[np.argmax(labels.isna()) % len(lines)])
    (first, second), ids = code_ends(labels)
    return links.assemble(source, first, second, values, ids, lines), ids


def _named_edges(source: Source, table: list[Row], commas: bool) -> links.Parsed | None:
    """Read an edge list whose header has familiar names, in any order."""
    for start, (line, cells) in enumerate(table[: rows.HEAD_ROWS]):
        names = [re.sub(r"[ _.]?id$", "", cell.casefold()) for cell in cells]
        pair = next((pair for pair in _ENDS if set(pair) <= set(names)), None)
        # In a matrix the same names would head rows too.
        if pair is None or set(pair) <= {row[1][0].casefold() for row in table[start + 1 :]}:
            continue
        places = [names.index(name) for name in pair]
        body = table[start + 1 :]
        others = [place for place, name in enumerate(names) if name and place not in places]
        weights = [place for place in others if names[place] in _WEIGHT]
        if len(weights or others) > 1:
            raise source.fault("cannot tell which column holds the weights. Name just one 'weight'.", line)
        return _edges(source, body, rows.used_width(cells), places + (weights or others), commas)
    return None


def _matrix(source: Source, body: list[Row], skip: int, commas: bool) -> tuple[sparse.csr_array, str | None]:
    """Read the cells after the first ``skip`` of each row; also return their decimal mark."""
    n = len(body)
    for row in body:
        rows.check_width(source, row, n + skip)
    column = TextColumn(texts([cell for _, cells in body for cell in cells[skip : n + skip]]))
    lines = np.repeat([line for line, _ in body], n)
    values = links.read_values(source, column, lines, commas)
    return sparse.csr_array(values.reshape(n, n)), decimal_mark(source, column, [], commas)


def _automatic(names: list[str]) -> bool:
    """Recognise the column names that R and Stata make up."""
    return [name.casefold() for name in names] == [f"v{number + 1}" for number in range(len(names))]


def _labelled_matrix(source: Source, header: Row, body: list[Row], commas: bool) -> links.Parsed:
    names = header[1][: rows.used_width(header[1])][-len(body) :]
    matrix, mark = _matrix(source, body, 1, commas)
    ids = links.read_ids([cells[0] for _, cells in body], mark)
    links.refuse_repeated_ids(source, ids, [line for line, _ in body])
    if _automatic(names):
        return matrix, None if ids.equals(pd.RangeIndex(1, len(ids) + 1)) else ids
    if ids.dtype.kind == "i":  # R puts an X before a column name that is a number
        names = [name.removeprefix("X") for name in names]
    columns = links.read_ids(names, mark)
    links.refuse_repeated_ids(source, columns, [header[0]] * len(names))
    positions = find(ids, columns)[0]
    if not np.array_equal(np.sort(positions), np.arange(len(ids))):
        first = int(np.argmin(positions))
        raise source.fault(f"the row of unit {show(ids[first])} has no column of its own.", body[first][0])
    return matrix[:, positions], ids


def _is_numeric(cells: list[str]) -> bool:
    return all(_NUMBER.fullmatch(cell) for cell in cells)


def _without_titles(table: list[Row], width: int) -> list[Row]:
    """Drop the short rows above a table, and the empty columns to its left."""
    margin = min(next(place for place, cell in enumerate([*cells, "end"]) if cell) for _, cells in table)
    for start, (_, cells) in enumerate(table):
        filled = list(filter(None, cells))
        corner = cells[margin : margin + 1] == [""] or width - margin > 3
        if len(filled) >= width - margin - corner or _is_numeric(filled[:1]):
            return [(line, cells[margin:]) for line, cells in table[start:]]
    return table


def read_weight_table(source: Source) -> links.Parsed:
    """Read an edge list or a matrix, whichever the table's shape and header show."""
    table, commas = _read(source)
    if named := _named_edges(source, table, commas):
        return named
    table = _without_titles(table, _usual_width(table)[0])
    header, *body = table
    width = _usual_width(body)[0]
    names = header[1][: rows.used_width(header[1])]
    if len(body) == width - 1 and len(names) >= len(body) > 1:
        labels = names[-len(body) :]
        same = set(map(loose_key, labels)) == {loose_key(cells[0]) for _, cells in body}
        if (same and len(set(labels)) == len(labels) and (width > 3 or not names[0])) or (
            width > 3 and not _is_numeric(names)
        ):
            return _labelled_matrix(source, header, body, commas)
        if width > 3 or all(row[1][place : place + 1] == ["0"] for place, row in enumerate(table)):
            return _matrix(source, table, 0, commas)[0], None
    if width > 3 and len(body) == width == len(names):
        matrix, mark = _matrix(source, body, 0, commas)
        ids = links.read_ids(names, mark)
        links.refuse_repeated_ids(source, ids, [header[0]] * width)
        return matrix, None if _automatic(names) else ids
    if width not in (2, 3):
        raise source.fault(
            f"the table ends with {len(table):,} rows of {width:,} cells, so it is neither a square matrix "
            "nor an edge list (from, to, weight). It may be truncated.",
            table[-1][0],
        )
    known = {cell for _, cells in body for cell in cells[:2]}
    titled = not any(_is_numeric([name]) for name in names) and not known & set(names[:2])
    return _edges(source, body if titled else table, width, list(range(width)), commas)
