"""A Parquet file or a folder of them: its row groups, known from the footers, and their columns."""

from __future__ import annotations

import errno
import glob
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from importlib import import_module
from itertools import groupby
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from spdpd._errors import DataError, DataWarning, warn
from spdpd._tabular.labels import count, examples, first_line
from spdpd._tabular.stacking import stack

SUFFIXES = (".parquet", ".pq", ".parq")
# A cell is held about three times over, in eight bytes: by Arrow, by pandas and in the panel.
_BYTES_PER_CELL = 24
# Bytes that are fetched at once. Decoding them from the cache is quicker than fetching whole columns first.
_BUFFER = 2**18
# A task reads its row groups file by file, and a few tasks run at once.
_KEPT_FOOTERS = 16
# Hive's name for the folder of rows whose key is missing.
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"
_WILDCARD = re.compile(r"[*?[]")
_UNNAMED_LEVEL = re.compile(r"__index_level_\d+__|__null_dask_index__")


@contextmanager
def _reading(path: Path | str) -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except (pa.ArrowException, OSError, ValueError, IndexError) as error:
        if isinstance(error, MemoryError):
            raise
        raise DataError(
            f"{path}: cannot be read as Parquet ({first_line(error)}). It may be truncated or damaged."
        ) from None


@cache
def _register_pandas_types() -> None:
    """Let Arrow read pandas' periods as such, and not as their ordinals."""
    with suppress(ImportError):
        import_module("pandas.core.arrays.arrow.extension_types")


@lru_cache(maxsize=_KEPT_FOOTERS)
def _parsed_footer(path: str, version: tuple[int, ...]) -> Any:
    return parquet.read_metadata(path)


def _footer(path: str) -> Any:
    """A file's metadata. With many row groups, parsing it costs more than reading one."""
    status = os.stat(path)
    return _parsed_footer(path, (status.st_ino, status.st_size, status.st_mtime_ns))


def _as_frame(table: pa.Table) -> pd.DataFrame:
    # Without pandas' own metadata, which may be damaged, a saved index is a column like any other.
    table = table.replace_schema_metadata()
    for place, column in enumerate(table.schema):
        if pa.types.is_decimal(column.type):
            table = table.set_column(place, column.name, table[place].cast(pa.float64()))
    table.validate(full=True)
    return table.to_pandas(date_as_object=False, split_blocks=True, use_threads=False)


def _as_arrays(table: pa.Table) -> dict[str, Any]:
    """The columns as pandas would hold them. Plain numbers skip its conversion, which takes a millisecond."""
    plain = {
        name: column.to_numpy()
        for name, column in zip(table.column_names, table.columns, strict=True)
        if (pa.types.is_integer(column.type) or pa.types.is_floating(column.type)) and not column.null_count
    }
    if len(plain) == table.num_columns:
        return plain
    return {str(name): values.array for name, values in _as_frame(table).items()}


@dataclass(frozen=True)
class RowGroup:
    """Rows that can be read alone. ``start`` counts those before them in the whole table.

    ``constants`` has, as one row, each column that the path or the statistics show to have one value here.
    ``stored`` maps each column's name to that in the file, and ``levels`` are those of a saved index.
    """

    path: str
    # None stands for the whole file.
    number: int | None
    start: int
    rows: int
    constants: Mapping[str, pd.Series]
    stored: Mapping[str, str]
    levels: tuple[str, ...]

    def read(self, columns: Sequence[str], indexed: bool = False) -> pd.DataFrame:
        """Return some columns; with ``indexed``, on the saved index or else the rows' numbers."""
        _register_pandas_types()
        names = list(dict.fromkeys([*columns, *self.levels] if indexed else columns))
        inside = [name for name in names if name not in self.constants]
        if lacking := [name for name in inside if name not in self.stored]:
            raise DataError(f"{self.path}: there is no column {lacking[0]!r}, which the other files have.")
        found: dict[str, Any] = {}
        if inside:
            table = self._stored_columns(list(dict.fromkeys(self.stored[name] for name in inside)))
            found = {name: table[self.stored[name]] for name in inside}
        found |= {name: self.constants[name].array.repeat(self.rows) for name in names if name not in found}
        index: pd.Index = pd.RangeIndex(self.start, self.start + self.rows)
        if indexed and self.levels:
            titles = [None if _UNNAMED_LEVEL.fullmatch(name) else name for name in self.levels]
            index = pd.MultiIndex.from_arrays([found[name] for name in self.levels], names=titles)
            index = index if index.nlevels > 1 else index.get_level_values(0)
        return pd.DataFrame({name: found[name] for name in columns}, index, copy=False)

    def _stored_columns(self, names: list[str]) -> dict[str, Any]:
        options = {"buffer_size": _BUFFER, "pre_buffer": False}
        with (
            _reading(self.path),
            parquet.ParquetFile(self.path, metadata=_footer(self.path), **options) as file,
        ):
            if self.number is None:
                table = file.read(names)
            else:
                table = file.read_row_group(self.number, names, use_threads=False)
            if twice := [name for name in names if table.column_names.count(name) > 1]:
                raise DataError(f"{self.path}: several columns are named {twice[0]!r}. Rename all but one.")
            return _as_arrays(table)

    def encoded(self, name: str) -> tuple[str, pa.Buffer] | None:
        """Return a column's type and its bytes as the file has them. Equal ones hold equal values."""
        if name in self.constants or name not in self.stored:
            return None
        with _reading(self.path), pa.OSFile(self.path) as file:
            metadata = _footer(self.path)
            place = _place(metadata, self.stored[name])
            if place is None:
                return None
            chunk = metadata.row_group(self.number).column(place)
            file.seek(chunk.dictionary_page_offset or chunk.data_page_offset)
            kind = f"{metadata.schema.column(place)} {chunk.compression} {self.rows}"
            # Arrow uses its memory again, where bytes would take fresh pages each time.
            return kind, file.read_buffer(chunk.total_compressed_size)


def _place(metadata: Any, name: str) -> int | None:
    return next((j for j in range(metadata.num_columns) if metadata.schema.column(j).path == name), None)


@dataclass(frozen=True)
class _File:
    path: Path
    metadata: Any
    schema: pa.Schema
    # The columns that the names of its folders give, such as year=2001.
    keys: dict[str, pd.Series] = field(default_factory=dict)

    @classmethod
    def open(cls, path: Path) -> _File:
        with _reading(path), parquet.ParquetFile(path) as file:
            return cls(path, file.metadata, file.schema_arrow)

    @property
    def index(self) -> list[Any]:
        """What pandas says of the index: the names of its columns, or a description of a range."""
        with suppress(ValueError, TypeError, KeyError):
            return list(self.schema.pandas_metadata["index_columns"])
        return []

    def extremes(self, number: int, name: str) -> pd.Series | None:
        """The least and the greatest value of a column in a row group, if the footer has them."""
        place = _place(self.metadata, name)
        if place is None or self.schema.names.count(name) != 1:
            return None
        kind, known = self.schema.field(name).type, self.metadata.row_group(number).column(place).statistics
        if known is None or not known.has_min_max or not known.has_null_count or known.null_count:
            return None
        # Categories have an order, and nanoseconds digits, that the statistics lose.
        if pa.types.is_dictionary(kind) or isinstance(kind, pa.BaseExtensionType):
            return None
        with suppress(pa.ArrowException, ValueError, TypeError, OverflowError):
            raw = pa.types.is_timestamp(kind) and known.physical_type == "INT64" and kind.unit != "s"
            ends = [known.min_raw, known.max_raw] if raw else [known.min, known.max]
            return pd.Series(_as_arrays(pa.table({name: pa.array(ends, kind)}))[name], name=name)
        return None


def _natural(path: Path) -> list[Any]:
    """Sorts part.2 before part.10."""
    pieces = re.split(r"(\d{1,18})", str(path))
    return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)]


def _is_bookkeeping(name: str, is_folder: bool) -> bool:
    """As are _SUCCESS and .part-0.crc, but not a folder _year=2001."""
    return name.startswith(("_", ".")) and not (is_folder and "=" in name)


def _below(folder: Path) -> list[Path]:
    def refuse(error: OSError) -> None:
        raise error

    found = []
    for root, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        folders[:] = [name for name in folders if not _is_bookkeeping(name, is_folder=True)]
        found += [Path(root, name) for name in names if not _is_bookkeeping(name, is_folder=False)]
    return found


def _matching(pattern: Path) -> tuple[Path, list[Path]]:
    """The folder in which a pattern starts, and the files that it matches or that are in folders it does."""
    # A folder that exists means itself, even with brackets in its name.
    folder = next(parent for parent in pattern.parents if parent.is_dir())
    found: list[Path] = []
    for name in glob.glob(str(pattern.relative_to(folder)), root_dir=folder, recursive=True):
        path, (*parents, last) = folder / name, Path(name).parts
        if any(_is_bookkeeping(parent, is_folder=True) for parent in parents):
            continue
        if not _is_bookkeeping(last, path.is_dir()):
            found += _below(path) if path.is_dir() else [path]
    if not found:
        raise FileNotFoundError(errno.ENOENT, "No file matches this pattern", str(pattern))
    return folder, list(dict.fromkeys(found))


def _data_files(found: list[Path], folder: Path) -> list[Path]:
    """Those that are named as Parquet files, in order."""
    files = sorted((path for path in found if path.suffix.lower() in (*SUFFIXES, "")), key=_natural)
    if not files:
        raise DataError(f"{folder}: this folder holds no Parquet files. Name a file, or a folder that does.")
    if others := sorted(str(path.relative_to(folder)) for path in set(found).difference(files)):
        message = f"Left out {count(len(others), 'file')} in {folder} that are not named as Parquet files"
        warn(f"{message} ({examples(others)}).", DataWarning)
    return files


def _with_keys(files: list[_File], folder: Path) -> list[_File]:
    """Give each file the columns in the names of its folders: whole numbers if all are, and else text."""
    parts = [[part.partition("=") for part in file.path.relative_to(folder).parts[:-1]] for file in files]
    texts = [{unquote(key): unquote(value) for key, sign, value in one if sign} for one in parts]
    columns = {}
    for key in dict.fromkeys(key for one in texts for key in one):
        values = pd.Series([None if one.get(key, _NO_KEY) == _NO_KEY else one[key] for one in texts])
        whole = all(re.fullmatch(r"-?\d{1,18}", value) for value in values.dropna())
        columns[key] = pd.to_numeric(values) if whole else values
    return [
        replace(file, keys={key: columns[key].iloc[[i]] for key in own if key not in file.schema.names})
        for i, (file, own) in enumerate(zip(files, texts, strict=True))
    ]


def _files_at(path: Path) -> list[_File]:
    if path.is_dir():
        folder, found = path, _below(path)
    elif _WILDCARD.search(str(path)) and not os.path.lexists(path):
        folder, found = _matching(path)
    else:
        path.stat()
        return [_File.open(path)]
    return _with_keys([_File.open(one) for one in _data_files(found, folder)], folder)


class ParquetData:
    """The table in a Parquet file, a folder or the files that match a pattern. Only the footers are read.

    Attributes
    ----------
    columns : list of str
    levels : tuple of str
        The columns that hold a saved index.
    rows : int
    aliases : dict
        Further names for columns.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        _register_pandas_types()
        self.path = Path(path).expanduser()
        self._files = _files_at(self.path)
        self._files = [file for file in self._files if file.metadata.num_rows] or self._files[:1]
        names = (name for file in self._files for name in (*file.schema.names, *file.keys))
        self.columns = list(dict.fromkeys(names))
        self.rows: int = sum(file.metadata.num_rows for file in self._files)
        levels = [name for name in self._files[0].index if isinstance(name, str)]
        saved = all(name in file.schema.names or name in file.keys for file in self._files for name in levels)
        self.levels = tuple(levels) if saved else ()
        self.aliases: dict[str, str] = {}

    def memory(self, columns: int) -> float:
        """The bytes that a fit in memory takes, on so many columns."""
        return _BYTES_PER_CELL * self.rows * columns

    def is_numeric(self, name: str) -> bool:
        """Whether every file has the column as numbers."""
        name = self.aliases.get(name, name)
        return all(
            file.keys[name].dtype.kind in "if"
            if name in file.keys
            else file.schema.names.count(name) == 1 and _is_number(file.schema.field(name).type)
            for file in self._files
        )

    def _numbered(self) -> Iterator[tuple[_File, int]]:
        for file in self._files:
            for number in range(file.metadata.num_row_groups):
                if file.metadata.row_group(number).num_rows:
                    yield file, number

    def groups(self, key: str | None = None) -> list[RowGroup]:
        """List the row groups that have rows. The statistics may show that ``key`` has one value in each."""
        groups, start = [], 0
        for file, number in self._numbered():
            stored = {name: name for name in file.schema.names}
            stored |= {alias: name for alias, name in self.aliases.items() if name in stored}
            constants = dict(file.keys)
            constants |= {alias: file.keys[name] for alias, name in self.aliases.items() if name in file.keys}
            ends = file.extremes(number, stored[key]) if key in stored else None
            # Statistics pass over NaN.
            if key and ends is not None and ends.dtype.kind != "f" and ends.iloc[0] == ends.iloc[1]:
                constants[key] = ends.iloc[:1]
            rows = file.metadata.row_group(number).num_rows
            path = str(file.path.absolute())
            groups.append(RowGroup(path, number, start, rows, constants, stored, self.levels))
            start += rows
        return groups

    def varies_within(self, name: str, key: str) -> bool:
        """Whether the statistics show two values of a column in rows that share their ``key``."""
        for (file, number), group in zip(self._numbered(), self.groups(key), strict=True):
            ends = file.extremes(number, self.aliases.get(name, name)) if key in group.constants else None
            if ends is not None and ends.iloc[0] != ends.iloc[1]:
                return True
        return False

    def read(self, columns: Iterable[str], indexed: bool = True) -> pd.DataFrame:
        """Read whole columns; with ``indexed``, on the index that pandas saved."""
        columns = list(dict.fromkeys(columns))
        firsts = [next(groups) for _, groups in groupby(self.groups(), lambda group: group.path)]
        files = zip(firsts, self._files, strict=False)
        parts = [
            replace(first, number=None, rows=file.metadata.num_rows).read(columns, indexed)
            for first, file in files
        ]
        frame = stack(parts) if parts else pd.DataFrame(columns=columns)
        if indexed and len(self._files) == 1:
            match self._files[0].index:
                case [{"start": int(start), "stop": int(stop), "step": int(step), **rest}] if step:
                    saved = pd.RangeIndex(start, stop, step, name=rest.get("name"))
                    frame.index = saved if len(saved) == len(frame) else frame.index
        return frame


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
