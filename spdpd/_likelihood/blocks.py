"""A design that is seen one block of periods at a time, and the merging of what the blocks give.

Spatial operators act on each period alone. Without serial correlation every operator over time treats the
periods alike, so it only needs the unit means, which the first pass finds. Sums over the cells then add up.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from spdpd._likelihood.design import Design, Linear, Task
from spdpd._likelihood.products import CrossProducts
from spdpd._linalg.operators import Kronecker, apply
from spdpd._progress import Setting
from spdpd._types import Array

R = TypeVar("R")


@dataclass(frozen=True)
class ByPeriod:
    """Values with the periods along their last axis, which blocks join and do not add."""

    values: Array

    def merge(self, later: ByPeriod) -> ByPeriod:
        if not later.values.size:
            return self
        return ByPeriod(np.concatenate([self.values, later.values], axis=-1))


def merge(earlier: Any, later: Any) -> Any:
    """Combine what a task gave for two adjacent stretches of periods. Numbers and arrays are sums."""
    if hasattr(earlier, "merge"):
        return earlier.merge(later)
    if isinstance(earlier, tuple):
        return tuple(map(merge, earlier, later))
    return None if earlier is None else earlier + later


def merge_by_key(earlier: Mapping[Any, Any], later: Mapping[Any, Any]) -> dict[Any, Any]:
    """Combine the entries that two mappings share, and keep the others."""
    shared = {key: merge(value, later[key]) for key, value in earlier.items() if key in later}
    return {**earlier, **later, **shared}


def _along(operator: Kronecker, direction: Array) -> Kronecker:
    """The spatial operator that is left on a direction in time which all the time operators keep."""
    total = Kronecker({})
    for (time, space), coefficient in operator.terms.items():
        share = np.vdot(direction, apply(time, direction[:, None])) / (direction @ direction)
        total += Kronecker.of(space=space) * (coefficient * float(share))
    return total


def on_means(operator: Kronecker, periods: int) -> Kronecker:
    """What an operator that treats the periods alike does to the unit means."""
    return _along(operator, np.ones(periods))


def on_deviations(operator: Kronecker, periods: int) -> Kronecker:
    """What it does to the deviations from them."""
    if periods == 1:
        return Kronecker({})
    contrast = np.zeros(periods)
    contrast[:2] = 1, -1
    return _along(operator, contrast)


@dataclass
class Block(Design):
    """Some consecutive periods of a design. After the first pass it knows the unit means over all."""

    start: int = 0
    all_periods: int = 0
    means: Design | None = None

    @property
    def periods(self) -> int:
        return self.all_periods

    def unit_means(self, make: Linear, values: Array | None = None) -> Array:
        assert self.means is not None
        return make(self.means)

    def apply(self, operator: Kronecker, make: Linear) -> Array:
        means = self.unit_means(make)
        deviations = on_deviations(operator, self.periods).apply(make(self) - means)
        return deviations + on_means(operator, self.periods).apply(means)


def _shares_in_means(block: Design) -> Array:
    columns = [*block.x.values(), block.y]
    means, shares = np.empty((len(columns), len(block.y))), np.full(block.y.shape[1], 1 / block.periods)
    for column, out in zip(columns, means, strict=True):
        np.matmul(column, shares, out=out)
    return means


# The unit means of X and y, a row for each. The first pass finds them.
UNIT_MEANS = Task(_shares_in_means, reads_means=False)


@dataclass
class BlockedDesign(Design):
    """A design whose columns are `Unheld`. Each `reduce` is a pass over the data, unless it was expected."""

    # The cross products of [X, Wy, y], once a likelihood has them.
    products: CrossProducts | None = field(default=None, kw_only=True)

    def reduce(self, task: Task[R]) -> R:
        raise NotImplementedError

    def expect(self, task: Task[Any]) -> None:
        """Let the next pass do a further task, whose result `reduce` then has at hand."""
        raise NotImplementedError

    def show_progress(self, setting: Setting) -> None:
        """Say how further passes show their progress."""
        raise NotImplementedError

    def by_row(self, function: Callable[[Block], Array], name: str) -> Any:
        """The values that a function gives each block's cells, as a lazy series on the caller's index."""
        raise NotImplementedError

    @property
    def means(self) -> Design:
        """The unit means of the columns, as a design of one period."""
        raise NotImplementedError

    @property
    def first_period(self) -> Design:
        raise NotImplementedError

    @property
    def excerpt(self) -> Design:
        """The first few periods, of all units or on a large map of those that a sample of them reaches."""
        raise NotImplementedError

    def unit_means(self, make: Linear, values: Array | None = None) -> Array:
        return make(self.means)
