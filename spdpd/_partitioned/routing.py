"""Bringing the rows of each block of periods together, and sending values back to the rows' pieces."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from spdpd._partitioned.coding import PERIOD, UNIT, Coder, Rows, one_period, take
from spdpd._partitioned.engine import Faulty, task
from spdpd._partitioned.tables import group_of
from spdpd._tabular.labels import ABSENT
from spdpd._types import Array

# Each row's number in the whole table.
ORIGIN = "origin"
_TARGET = "target"
# Tasks read their own row groups if that reads the table at most this many times.
_MOST_REREADING = 1.5
# Rows go straight to their block if its pieces hold at most this many times a block and a piece.
_MOST_HELD = 4


@dataclass(frozen=True)
class Span:
    """The periods ``first`` to ``end - 1``. Before ``start`` they only supply lagged outcomes."""

    first: int
    start: int
    end: int


class Job(Protocol):
    """What a pass does with the rows of each span."""

    @property
    def coder(self) -> Coder: ...

    def __call__(self, span: Span, parts: Iterable[Rows]) -> Any: ...


def _within(rows: Rows, span: Span) -> Rows:
    if one_period(rows) is not None:
        return rows
    inside = np.flatnonzero((rows[PERIOD] >= span.first) & (rows[PERIOD] < span.end))
    if len(inside) and inside[-1] - inside[0] + 1 == len(inside):
        return take(rows, slice(inside[0], inside[-1] + 1))
    return take(rows, inside)


def _coded(coder: Coder, piece: Any, origin: int | None, first: int = 0) -> Rows:
    rows = coder.rows(piece, first)
    return rows if origin is None else rows | {ORIGIN: np.arange(origin, origin + len(rows[UNIT]))}


def _read_block(job: Job, span: tuple[int, int, int], *pieces: tuple[Any, int | None]) -> Any:
    own = Span(*span)
    return job(own, (_within(_coded(job.coder, *piece, own.first), own) for piece in pieces))


def _split(handle: Any, piece: Any, origin: int | None, spans: Mapping[int, Any]) -> dict[int, Rows]:
    coder = handle.resolve().coder
    try:
        rows = _coded(coder, piece, origin)
    except (Faulty, ValueError):
        # A row without a unit carries the news to the blocks.
        spoilt = {name: np.full(1, ABSENT, kind) for name, kind in _kinds(coder, origin is not None).items()}
        return dict.fromkeys(spans, spoilt)
    return {target: _within(rows, Span(*span)) for target, span in spans.items()}


def _routed_block(job: Job, span: tuple[int, int, int], *parts: Any) -> Any:
    listed = [as_rows(part) for part in parts]
    if any(len(rows[UNIT]) and rows[UNIT].min() < 0 for rows in listed):
        raise Faulty
    return job(Span(*span), listed)


def _kinds(coder: Coder, origins: bool) -> dict[str, Any]:
    kinds = {UNIT: np.int32, PERIOD: np.int32} | dict.fromkeys(coder.column_keys(), float)
    return kinds | {ORIGIN: np.int64} if origins else kinds


def as_rows(part: Rows | pd.DataFrame) -> Rows:
    return part if isinstance(part, dict) else {str(name): values.to_numpy() for name, values in part.items()}


def _addressed(parts: Mapping[int, Rows], kinds: Mapping[str, Any]) -> pd.DataFrame:
    columns = {
        name: np.concatenate([np.empty(0, kind), *(rows[name] for rows in parts.values())])
        for name, kind in kinds.items()
    }
    sizes = [len(rows[next(iter(kinds))]) for rows in parts.values()]
    return pd.DataFrame(columns | {_TARGET: np.repeat(np.array(list(parts), np.int32), sizes)}, copy=False)


def _part(parts: Mapping[int, Rows], target: int) -> Rows:
    return parts[target]


def regroup(
    parts: Mapping[int, Any], sources: Sequence[Sequence[int]], kinds: Mapping[str, Any], shuffle: bool
) -> list[list[Any]]:
    """List the nodes of each target's rows. Each of the ``parts`` is a node of rows by their target."""
    if not shuffle or len(sources) == 1:
        return [[task(_part, parts[source], target) for source in own] for target, own in enumerate(sources)]
    import dask.dataframe as dd

    frames = [task(_addressed, part, kinds) for part in parts.values()]
    table = dd.from_delayed(frames, meta=_addressed({}, kinds), verify_meta=False)
    shuffled = table.set_index(_TARGET, divisions=list(range(len(sources) + 1)))
    return [[partition] for partition in shuffled.to_delayed()]


class Routes:
    """Which pieces feed which blocks of periods.

    Parameters
    ----------
    pieces : list
    sizes : list of int
        Each piece's number of rows.
    periods : list of ndarray
        The codes of each piece's periods.
    spans : list of Span
    """

    def __init__(
        self, pieces: Sequence[Any], sizes: Sequence[int], periods: Sequence[Array], spans: Sequence[Span]
    ) -> None:
        self.pieces, self.spans, self.origins = pieces, spans, np.cumsum([0, *sizes])
        firsts, ends = np.array([(span.first, span.end) for span in spans]).T
        self.targets: list[list[int]] = []
        self.sources: list[list[int]] = [[] for _ in spans]
        loads = np.zeros(len(spans))
        for piece, codes in enumerate(periods):
            own = np.searchsorted(ends, codes, side="right")
            lagged = np.searchsorted(firsts, codes, side="right") - 1
            loads[np.unique(own)] += sizes[piece]
            self.targets.append(np.union1d(own, lagged).tolist())
            for target in self.targets[-1]:
                self.sources[target].append(piece)
        block = self.origins[-1] * (ends - firsts).max() / ends[-1]
        self.reads_itself = group_of(pieces[0]) is not None and loads.sum() <= _MOST_REREADING * sum(sizes)
        self.shuffles = not self.reads_itself and loads.max() > _MOST_HELD * (block + max(sizes))

    def blocks(self, node: Callable[..., Any], handle: Any, coder: Coder, origins: bool = False) -> list[Any]:
        """Return a node for each span, which does the `Job` behind ``handle``.

        ``node(function, handle, *arguments)`` makes it. With ``origins``, the rows carry their numbers.
        """
        spans = [(span.first, span.start, span.end) for span in self.spans]
        pieces = [
            (one, int(start) if origins else None)
            for one, start in zip(self.pieces, self.origins, strict=False)
        ]
        if self.reads_itself:
            return [
                node(_read_block, handle, span, *(pieces[source] for source in own))
                for span, own in zip(spans, self.sources, strict=True)
            ]
        parts = {
            source: task(_split, handle, *pieces[source], {target: spans[target] for target in own})
            for source, own in enumerate(self.targets)
            if own
        }
        groups = regroup(parts, self.sources, _kinds(coder, origins), self.shuffles)
        return [node(_routed_block, handle, span, *own) for span, own in zip(spans, groups, strict=True)]
