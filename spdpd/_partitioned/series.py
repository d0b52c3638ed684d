"""Values of the cells, as a lazy series with the partitions and the index of the caller's table."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spdpd._errors import DataError
from spdpd._likelihood.blocks import Block
from spdpd._partitioned.assembly import Assembler
from spdpd._partitioned.coding import PERIOD, UNIT, Coder, Rows, take
from spdpd._partitioned.engine import AtHand, Faulty, task
from spdpd._partitioned.room import Room
from spdpd._partitioned.routing import ORIGIN, Routes, Span, as_rows, regroup
from spdpd._partitioned.tables import Table, load
from spdpd._types import Array

_VALUE = "value"


@dataclass(frozen=True)
class _Values:
    """The `Job` that gives each row its value, by the piece that it came from."""

    assembler: Assembler
    function: Callable[[Block], Array]
    origins: Array

    @property
    def coder(self) -> Coder:
        return self.assembler.coder

    def __call__(self, span: Span, parts: Iterable[Rows]) -> dict[int, Rows]:
        listed = list(parts)
        values = self.function(self.assembler.block(span, listed, Room()))
        rows = {key: np.concatenate([part[key] for part in listed]) for key in (UNIT, PERIOD, ORIGIN)}
        order = np.argsort(rows[ORIGIN], kind="stable")
        sorted_origins = rows[ORIGIN][order]
        ends = np.searchsorted(sorted_origins, self.origins)
        found = {}
        for piece in np.flatnonzero(np.diff(ends)):
            own = take(rows, order[ends[piece] : ends[piece + 1]])
            own = take(own, own[PERIOD] >= span.start)
            found[int(piece)] = {ORIGIN: own[ORIGIN], _VALUE: values[own[UNIT], own[PERIOD] - span.start]}
        return found


def _unguarded(function: Callable[..., Any], handle: AtHand, *arguments: Any) -> Any:
    try:
        return function(handle.resolve(), *arguments)
    except Faulty:
        raise DataError("The data has changed since the model was fitted. Fit it again.") from None


def _series(piece: Any, origin: int, name: str, *parts: Any) -> pd.Series:
    listed = [as_rows(part) for part in parts]
    rows = np.concatenate([np.empty(0, np.int64), *(part[ORIGIN] for part in listed)]) - origin
    values, order = (
        np.concatenate([np.empty(0), *(part[_VALUE] for part in listed)]),
        np.argsort(rows, kind="stable"),
    )
    return pd.Series(values[order], load(piece, [], indexed=True).index[rows[order]], name=name)


def lazy_series(
    table: Table, routes: Routes, assembler: Assembler, function: Callable[[Block], Array], name: str
) -> Any:
    """Return a Dask Series. Its graph holds all that it needs, so any scheduler can compute it later."""
    import dask
    import dask.dataframe as dd

    def node(*arguments: Any) -> Any:
        return task(_unguarded, *arguments)

    handle = dask.delayed(AtHand(_Values(assembler, function, routes.origins)), pure=False, traverse=False)
    blocks = routes.blocks(node, handle, assembler.coder, origins=True)
    kinds = {ORIGIN: np.int64, _VALUE: float}
    groups: Sequence[Any] = regroup(dict(enumerate(blocks)), routes.targets, kinds, routes.shuffles)
    parts = [
        task(_series, piece, int(origin), name, *own)
        for piece, origin, own in zip(routes.pieces, routes.origins, groups, strict=False)
    ]
    empty = pd.Series([], table.index(), float, name)
    return dd.from_delayed(parts, meta=empty, divisions=table.divisions(len(parts)), verify_meta=False)
