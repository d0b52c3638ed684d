"""Running tasks on Dask, on this machine or on the current client's cluster, and merging their results.

Results merge in a fixed tree, so they depend neither on the workers nor on which tasks ran twice.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from spdpd._errors import DataError
from spdpd._likelihood.blocks import merge
from spdpd._progress import Progress, Setting
from spdpd._tabular.labels import first_line
from spdpd._threads import get_threads


class Faulty(Exception):
    """Something is wrong with the data. A slower pass finds out what."""


class Unreadable(DataError):
    """The caller's own graph failed."""


@dataclass(frozen=True)
class _Failure:
    """An exception as a value, of which no worker logs a traceback."""

    error: Exception


class AtHand:
    """Something that tasks get by value. Dask would look inside a container or a dataclass."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def resolve(self) -> Any:
        return self.item


def _guarded(function: Callable[..., Any], handle: Any, *arguments: Any) -> Any:
    try:
        return function(handle.resolve(), *arguments)
    except (Faulty, ValueError, MemoryError) as error:
        return _Failure(error.with_traceback(None))


def task(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return ``function(*arguments)`` as a node of a graph. Only other nodes are looked into."""
    from dask import delayed

    return delayed(function, pure=False)(*arguments)


def guarded_task(function: Callable[..., Any], handle: Any, *arguments: Any) -> Any:
    """As `task`, for what ``handle`` stands for as the first argument. `Engine.merged` raises its errors."""
    from dask import delayed

    name = getattr(function, "__name__", "task").strip("_")
    return delayed(_guarded, name=name, pure=False)(function, handle, *arguments)


class Merger:
    """Combines the results of a pass's tasks."""

    def merged(self, earlier: Any, later: Any) -> Any:
        return merge(earlier, later)


def _merge(merger: Any, earlier: Any, later: Any) -> Any:
    failures = [part for part in (earlier, later) if isinstance(part, _Failure)]
    return failures[0] if failures else merger.resolve().merged(earlier, later)


def _ended(part: Any) -> None:
    """Tell the client that a part is done."""


def _tree(parts: Sequence[Any], merger: Any) -> Any:
    if len(parts) == 1:
        return parts[0]
    # A result waits while the half after it is computed, so that half is the smaller.
    middle = (len(parts) + 1) // 2
    return task(_merge, merger, _tree(parts[:middle], merger), _tree(parts[middle:], merger))


class Engine:
    """The scheduler that Dask would use now, for one pass."""

    def __init__(self, progress: Setting, most_threads: int | None = None) -> None:
        from dask.base import get_scheduler

        owner = getattr(get_scheduler(), "__self__", None)
        self._client: Any = owner if hasattr(owner, "register_plugin") else None
        self._progress, self._threads = progress, min(get_threads(), most_threads or get_threads())

    @contextmanager
    def sharing(self, item: Any) -> Iterator[Any]:
        """Yield a handle to something that all tasks need."""
        if self._client is None:
            yield AtHand(item)
            return
        from spdpd._partitioned.workers import held

        with held(self._client, item) as handle:
            yield handle

    def merged(self, parts: Sequence[Any], label: str, merger: Any = None) -> Any:
        """Compute the results of `guarded_task` nodes, merged in their order.

        ``merger`` is a handle to the `Merger`, if they have their own.
        """
        total = _tree(parts, merger or AtHand(Merger()))
        with Progress(label, len(parts), self._progress) as progress:
            try:
                run = self._here if self._client is None else self._on_cluster
                found = run(total, parts, progress.tick)
            except MemoryError:
                raise
            except Exception as error:  # the caller's graph runs any code
                raise _explained(error) from None
        if isinstance(found, _Failure):
            raise found.error from None
        return found

    def _here(self, total: Any, parts: Sequence[Any], tick: Callable[[], None]) -> Any:
        keys = {part.key for part in parts}

        def after(key: Any, *_: Any) -> None:
            if key in keys:
                tick()

        return total.compute(num_workers=self._threads, callbacks=[(None, None, None, after, None)])

    def _on_cluster(self, total: Any, parts: Sequence[Any], tick: Callable[[], None]) -> Any:
        from distributed import as_completed

        # A future of a part itself would keep it in memory to the end.
        total, *ends = self._client.compute([total, *(task(_ended, part) for part in parts)])
        try:
            for end in as_completed(ends, loop=self._client.loop):
                if end.status == "error":
                    end.result()
                tick()
            return total.result()
        finally:
            for future in (total, *ends):
                future.release()


def _explained(error: Exception) -> DataError:
    if type(error).__name__ == "KilledWorker":
        return DataError(
            "Several workers died on one task, most likely for lack of memory. Give each worker more memory "
            "or fewer threads, or make the partitions smaller."
        )
    return Unreadable(f"Dask could not compute the data ({type(error).__name__}: {first_line(error)}).")
