"""The rows of a table, with their places on the grid and in each weights matrix."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spdpd._errors import DataError
from spdpd._linalg.space import Space
from spdpd._panel.changing import Layer, Schedule, join_periods, lay_out, mean_weights
from spdpd._panel.grid import Grid
from spdpd._panel.join import join
from spdpd._tabular.labels import inverse, sorted_labels
from spdpd._types import Array
from spdpd._weights.spaces import spaces_alongside
from spdpd._weights.weights import Weights, as_weights

# The key of the model's own weights, among those that are named by an option.
MAIN = ""


@dataclass(frozen=True)
class Joined:
    """Weights, and their row for each unit of a grid."""

    weights: Weights
    rows: Array

    def cut(self, keep: Array) -> Joined:
        """Keep the units of a mask, and the links among them."""
        rows = self.rows[keep]
        order = np.argsort(rows)
        return Joined(self.weights._cut(rows[order]), inverse(order))


@dataclass(frozen=True)
class Sample:
    """A frame, the grid of its rows, and each weights matrix by the name of its option.

    ``kept`` has the rows' positions in the caller's table, if some were dropped. If the main weights were
    given by period, ``by_period`` has each period's, with a negative row for a unit that they lack.
    """

    frame: pd.DataFrame
    grid: Grid
    joined: dict[str, Joined]
    by_period: list[Joined] | None = None
    kept: Array | None = None

    @property
    def main(self) -> Joined:
        return self.joined[MAIN]

    @property
    def space(self) -> Space:
        """The main weights, in the internal order of the units."""
        return self.main.weights._space

    def units(self) -> pd.Index:
        """Return the data's labels in the internal order."""
        return self.grid.units.take(inverse(self.main.rows).take(self.space.order))

    def positions(self) -> Array:
        """Return the place of each unit of the grid in the internal order."""
        return inverse(self.space.order).take(self.main.rows)

    def layers(self) -> list[Layer]:
        """Return the main weights of each period, in the internal order."""
        if self.by_period is None:
            return [Layer.whole(self.space, self.main.weights.normalize)] * len(self.grid.periods)
        order = inverse(self.positions())
        return _layers([Joined(one.weights, one.rows[order]) for one in self.by_period])

    def islands(self) -> list[Any]:
        """Return the sorted labels of the units that have no neighbour in the main weights."""
        isolated = self.main.weights._isolated
        if not isolated.any():
            return []
        return sorted_labels(self.grid.units[isolated[self.main.rows]])

    def other_spaces(self) -> dict[str, Space]:
        """Return the further weights, in the internal order of the units."""
        others = {
            name: (other.weights, other.rows[inverse(self.main.rows)])
            for name, other in self.joined.items()
            if name != MAIN
        }
        return spaces_alongside(self.main.weights, others)

    def without(self, units: Array) -> Sample:
        """Remove units, given by their codes, from the frame, the grid and all the weights."""
        grid, kept_units, kept_rows = self.grid.without(units)
        distinct = {id(joined.weights): joined for joined in self.joined.values()}
        cut = {key: joined.cut(kept_units) for key, joined in distinct.items()}
        joined = {name: cut[id(whole.weights)] for name, whole in self.joined.items()}
        by_period = None
        if self.by_period is not None:
            by_period = [Joined(one.weights, one.rows[kept_units]) for one in self.by_period]
            joined[MAIN] = _overall(by_period, grid)
        kept = np.flatnonzero(kept_rows) if self.kept is None else self.kept[kept_rows]
        return Sample(self.frame.loc[kept_rows], grid, joined, by_period, kept)


def _layers(by_period: list[Joined]) -> list[Layer]:
    return lay_out([one.weights for one in by_period], {one.weights: one.rows for one in by_period})


def _overall(by_period: list[Joined], grid: Grid) -> Joined:
    """Return the weights that all periods share or, if they differ, their mean."""
    layers, first = _layers(by_period), by_period[0]
    if len(set(layers)) > 1 or not layers[0].covered.all():
        return Joined(mean_weights(layers, grid.units), np.arange(len(grid.units)))
    return first if len(first.rows) == first.weights.n else first.cut(np.ones(len(first.rows), bool))


def join_schedule(
    frame: pd.DataFrame, grid: Grid, schedule: Schedule, others: Mapping[str, Any]
) -> tuple[Sample, list[str]]:
    """Join main weights that are given by period, and the ``others``, as `join_weights` does."""
    weights = schedule.of(grid.periods)
    grid, rows, notes = join_periods(grid, weights)
    by_period = [Joined(one, rows[one]) for one in weights]
    sample, remarks = join_weights(frame, grid, others)
    return Sample(frame, grid, {MAIN: _overall(by_period, grid), **sample.joined}, by_period), notes + remarks


def join_weights(frame: pd.DataFrame, grid: Grid, given: Mapping[str, Any]) -> tuple[Sample, list[str]]:
    """Find each unit's row in each weights matrix; also return what the summary should say."""
    joined: dict[str, Joined] = {}
    notes = []
    for name, source in given.items():
        earlier = next((other for other in joined if given[other] is source), None)
        if earlier is not None:
            joined[name] = joined[earlier]
            continue
        weights = as_weights(source)
        what = "the weights" if name == MAIN else f"the {name} weights"
        if weights is not source:
            notes.append(f"{what.capitalize()} were row-standardised.")
        rows, remarks = join(grid, weights, what)
        notes += remarks
        if len(rows) > weights.n:  # two spellings of one id, which become one unit
            if name != MAIN:
                raise DataError(f"Two units of the data match one id of {what}. Spell the ids the same way.")
            grid = grid.recoded(rows, grid.units[np.unique(rows, return_index=True)[1]])
            rows = np.arange(weights.n)
        joined[name] = Joined(weights, rows)
    return Sample(frame, grid, joined), notes
