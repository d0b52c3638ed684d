"""A table in pieces: the row groups of Parquet files, or the partitions of a Dask DataFrame."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any, Protocol

import numpy as np
import pandas as pd

from spdpd._files.parquet import ParquetData, RowGroup
from spdpd._partitioned.engine import AtHand


class Table(Protocol):
    """``columns`` includes the named ``levels`` of the index."""

    columns: list[Any]
    levels: tuple[Any, ...]

    def is_numeric(self, name: str) -> bool: ...

    def varies_within(self, name: str, key: str) -> bool:
        """Whether a column is known, without reading it, to differ among rows that share their ``key``."""

    def pieces(self, columns: Sequence[Any], key: Any) -> list[Any]:
        """Return what a task takes to `load` each piece."""

    def divisions(self, pieces: int) -> tuple[Any, ...] | None:
        """The index values between the pieces, if Dask knows them."""

    def index(self) -> pd.Index:
        """An empty index of the kind that the rows have."""

    def name_unreadable(self, columns: Sequence[Any]) -> None:
        """Raise the error of a file that cannot be read, if there is one to be found."""


def group_of(piece: Any) -> RowGroup | None:
    """The row group behind a piece, which a task reads itself."""
    return piece.item if isinstance(piece, AtHand) else None


def load(piece: Any, columns: Sequence[Hashable], indexed: bool = False) -> pd.DataFrame:
    """Return a frame that has the columns, inside a task. With ``indexed`` it has the caller's index."""
    group = group_of(piece)
    return piece if group is None else group.read(list(map(str, columns)), indexed)


class ParquetTable:
    """Parquet files, which the tasks read themselves."""

    def __init__(self, data: ParquetData) -> None:
        self.data, self.columns, self.levels = data, [*data.columns, *data.aliases], data.levels
        self.is_numeric, self.varies_within = data.is_numeric, data.varies_within

    def pieces(self, columns: Sequence[Any], key: Any) -> list[Any]:
        return [AtHand(group) for group in self.data.groups(key)]

    def divisions(self, pieces: int) -> None:
        return None

    def index(self) -> pd.Index:
        return (
            self.data.groups()[0].read([], indexed=True).index[:0]
            if self.levels
            else pd.Index(np.empty(0, int))
        )

    def name_unreadable(self, columns: Sequence[Any]) -> None:
        """The tasks name them."""


class DaskTable:
    """A Dask DataFrame."""

    def __init__(self, frame: Any) -> None:
        # A later assignment to the caller's frame changes that object.
        self._frame, self._empty = frame.copy(), frame._meta
        self.levels = tuple(self._empty.index.names)
        self.columns = [*self._empty.columns, *(name for name in self.levels if name is not None)]

    def is_numeric(self, name: str) -> bool:
        return list(self._empty.columns).count(name) == 1 and self._empty[name].dtype.kind in "fiu"

    def varies_within(self, name: str, key: str) -> bool:
        return False

    def pieces(self, columns: Sequence[Any], key: Any) -> list[Any]:
        return self._frame[[name for name in columns if name in self._empty.columns]].to_delayed()

    def divisions(self, pieces: int) -> tuple[Any, ...] | None:
        frame = self._frame
        return frame.divisions if frame.known_divisions and frame.npartitions == pieces else None

    def index(self) -> pd.Index:
        return self._empty.index

    def name_unreadable(self, columns: Sequence[Any]) -> None:
        for node in self._frame.expr.walk():
            if not type(node).__name__.startswith("ReadParquet"):
                continue
            given = node.operand("path")
            for path in given if isinstance(given, list | tuple) else [given]:
                with suppress(OSError, TypeError):  # not a plain path on this machine
                    data = ParquetData(path)
                    for group in data.groups():
                        group.read([name for name in columns if name in data.columns])
