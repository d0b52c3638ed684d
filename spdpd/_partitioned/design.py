"""The design of a partitioned panel: passes over its blocks, and what the first of them leaves."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from spdpd._likelihood.blocks import UNIT_MEANS, Block, BlockedDesign, ByPeriod
from spdpd._likelihood.design import INTERCEPT, Design, Task
from spdpd._linalg.space import Space
from spdpd._panel.unheld import Unheld
from spdpd._partitioned.assembly import Assembler
from spdpd._partitioned.coding import Coder, Rows
from spdpd._partitioned.engine import Merger
from spdpd._partitioned.panel import PartitionedPanel
from spdpd._partitioned.room import Room
from spdpd._partitioned.routing import Span
from spdpd._partitioned.series import lazy_series
from spdpd._progress import Setting
from spdpd._results.unequal import sampled_rows
from spdpd._types import Array

R = TypeVar("R")
# The excerpt has about this many cells, but at least the two pairs of periods that show a unit's spread.
_EXCERPT_CELLS, _EXCERPT_PERIODS = 1_000_000, 4
# Beside the design's own columns, a task holds W y and one more.
_SPARE_COLUMNS = 2
# Results that were expected and never asked for are forgotten beyond this many.
_KEPT_RESULTS = 8


@dataclass(frozen=True)
class _Pass(Merger):
    """The `Job` that does some tasks on each block."""

    assembler: Assembler
    tasks: Sequence[Task[Any]]
    room: Room = field(default_factory=Room)

    @property
    def coder(self) -> Coder:
        return self.assembler.coder

    def __call__(self, span: Span, parts: Iterable[Rows]) -> tuple[Any, ...]:
        self.room.suit(span.end - span.first)
        with self.room.lending():
            block = self.assembler.block(span, parts, self.room)
            return tuple(task(block) for task in self.tasks)

    def merged(self, earlier: Any, later: Any) -> Any:
        with self.room.lending():
            return super().merged(earlier, later)


def _first_periods(block: Block, rows: Array | slice, periods: int) -> tuple[ByPeriod, ByPeriod]:
    """The values of X and y in the first period, and in the excerpt."""
    columns, wanted = [*block.x.values(), block.y], max(periods - block.start, 0)
    first = np.array([column[:, : 0 if block.start else 1] for column in columns])
    return ByPeriod(first), ByPeriod(np.array([column[:, :wanted][rows] for column in columns]))


@dataclass(frozen=True)
class _SomeRows:
    """A column of which only some rows, in ascending order, are known."""

    shape: tuple[int, int]
    rows: Array
    values: Array

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def __getitem__(self, key: Any) -> Array:
        rows, *periods = key if isinstance(key, tuple) else (key,)
        return self.values[(np.searchsorted(self.rows, rows), *periods)]


class PartitionedDesign(BlockedDesign):
    """The arguments are those of `Design.build`; a task may hold ``spread`` times the design's columns."""

    def __init__(
        self,
        panel: PartitionedPanel,
        filters: Iterable[Space],
        durbin: dict[str, str],
        intercept: bool,
        lag: Space | None = None,
        dynamic: Sequence[str] | None = None,
        dynamic_space: Space | None = None,
        spread: int = 1,
    ) -> None:
        periods = panel.n_periods - (0 if dynamic is None else 1)
        unheld: Any = Unheld((panel.n, periods))
        names = [*([INTERCEPT] if intercept else []), *panel.x, *durbin.values(), *(dynamic or ())]
        super().__init__(
            unheld, dict.fromkeys(names, unheld), lag, durbin, dict.fromkeys(panel.extra, unheld)
        )
        self._store, self._filters = panel.store, list(filters)
        self._assembler = Assembler(
            panel.store.coder, panel.space, durbin, intercept, lag, dynamic, dynamic_space, periods
        )
        self._width = spread * (1 + len(names) + len(panel.extra)) + _SPARE_COLUMNS
        self._routes = panel.store.routes(self._width)
        self._expected: list[Task[Any]] = []
        self._results: deque[tuple[Task[Any], Any]] = deque(maxlen=_KEPT_RESULTS)
        self._excerpt: Design | None = None
        self._passes = 0

    def __repr__(self) -> str:
        return f"<PartitionedDesign: {list(self.x)} in {len(self._routes.spans)} blocks>"

    def expect(self, task: Task[Any]) -> None:
        if task not in self._expected and all(task != done for done, _ in self._results):
            self._expected.append(task)

    def reduce(self, task: Task[R]) -> R:
        for place, (done, result) in enumerate(self._results):
            if task == done:
                del self._results[place]
                return result
        return self._first_pass(task) if self._excerpt is None else self._pass(task)

    def _pass(self, task: Task[R]) -> R:
        """Do a task, and keep the results of those that were expected."""
        spread = max(one.spread for one in (task, *self._expected))
        expected, self._expected = [other for other in self._expected if other != task], []
        answers = [(other, answer) for other, answer in task.answers if other in expected]
        riders = [other for other in expected if all(other != answered for answered, _ in answers)]
        result, *further = self._run([task, *riders], spread)
        self._results.extend(zip(riders, further, strict=True))
        self._results.extend((other, answer(result)) for other, answer in answers)
        return result

    def _run(self, tasks: list[Task[Any]], spread: int) -> tuple[Any, ...]:
        assembler = self._assembler
        if not any(task.reads_means for task in tasks):
            assembler = replace(assembler, means=None)
        routes = self._routes if spread == 1 else self._store.routes(spread * self._width)
        self._passes += 1
        return self._store.run(_Pass(assembler, tasks), routes, f"Pass {self._passes} over the data")

    def _reached_rows(self) -> Array | slice:
        """The sampled units, and those that the filters draw on for them."""
        rows = sampled_rows(self.y.shape[0])
        if isinstance(rows, slice):
            return rows
        for space in reversed(self._filters):
            rows = np.union1d(rows, space.matrix[rows].indices)
        return rows

    def _first_pass(self, task: Task[R]) -> R:
        rows, n = self._reached_rows(), self.y.shape[0]
        periods = max(_EXCERPT_CELLS // (n if isinstance(rows, slice) else len(rows)), _EXCERPT_PERIODS)
        beginning = Task(_first_periods, (rows, periods))
        self._expected = [UNIT_MEANS, beginning]
        result = self._pass(task)
        means, (first, excerpt) = self.reduce(UNIT_MEANS), self.reduce(beginning)
        self._assembler = replace(self._assembler, means=self._design_of(means[:, :, None]))
        self._first_period = self._design_of(first.values)
        columns: Array | list[_SomeRows] = excerpt.values
        if not isinstance(rows, slice):
            columns = [_SomeRows((n, values.shape[1]), rows, values) for values in excerpt.values]
        self._excerpt = self._design_of(columns)
        return result

    def _design_of(self, columns: Any) -> Design:
        *x, y = columns
        return Design(y, dict(zip(self.x, x, strict=True)), self.lag, self.durbin)

    def show_progress(self, setting: Setting) -> None:
        self._store.progress = setting

    def by_row(self, function: Callable[[Block], Array], name: str) -> Any:
        return lazy_series(self._store.table, self._routes, self._assembler, function, name)

    @property
    def means(self) -> Design:
        assert self._assembler.means is not None
        return self._assembler.means

    @property
    def first_period(self) -> Design:
        return self._first_period

    @property
    def excerpt(self) -> Design:
        assert self._excerpt is not None
        return self._excerpt
