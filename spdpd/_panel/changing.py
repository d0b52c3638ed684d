"""Weights that differ between periods, because they were given so or because units are absent."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from spdpd._errors import DataError, WeightsError
from spdpd._linalg.space import Space
from spdpd._panel.grid import Grid
from spdpd._panel.join import join
from spdpd._tabular.labels import ABSENT, AMBIGUOUS, count, examples, find, plain_index, show, sorted_labels
from spdpd._types import Array
from spdpd._weights.cutting import among, spread
from spdpd._weights.spaces import equal
from spdpd._weights.weights import Weights, as_weights


@dataclass(frozen=True, eq=False)
class Layer:
    """Weights on all the units of a panel, with zero rows and columns for those that they do not cover."""

    # A `Space` of dense weights makes its sparse form only if that is asked for.
    source: csr_array | Space
    covered: Array
    normalize: str | None

    @property
    def matrix(self) -> csr_array:
        return self.source.matrix if isinstance(self.source, Space) else self.source

    @classmethod
    def whole(cls, space: Space, normalize: str | None) -> Layer:
        return cls(space, np.ones(space.n, bool), normalize)

    @classmethod
    def of(cls, weights: Weights, rows: Array) -> Layer:
        """Lay out weights whose row for each unit is in ``rows``, or ABSENT."""
        return cls(spread(weights, rows), rows != ABSENT, weights.normalize)

    def cut(self, present: Array) -> csr_array:
        """Keep the links among the units of a mask, and normalise again."""
        if present[self.covered].all():
            return self.matrix
        return among(self.matrix, present, self.normalize)

    def equals(self, other: Layer) -> bool:
        alike = self.normalize == other.normalize and np.array_equal(self.covered, other.covered)
        return alike and equal(self.matrix, other.matrix)


@dataclass(frozen=True, eq=False)
class Schedule:
    """The caller's weights for each of some periods."""

    periods: pd.Index
    weights: list[Weights]

    @classmethod
    def read(cls, given: Mapping[Any, Any]) -> tuple[Schedule, list[str]]:
        """Check a mapping from periods to weights; also return what the summary should say."""
        if not given:
            raise WeightsError("The mapping of weights is empty. Give one Weights for each period.")
        sources = list(given.values())
        made: dict[int, Weights] = {}
        for period, source in zip(given, sources, strict=True):
            try:
                if id(source) not in made:
                    made[id(source)] = as_weights(source)
            except WeightsError as error:
                raise WeightsError(
                    f"A mapping gives the weights of each period, and those of {show(period)} cannot be "
                    f"used. {error}"
                ) from None
        ready = all(isinstance(source, Weights) for source in sources)
        notes = [] if ready else ["The weights were row-standardised."]
        return cls(plain_index(list(given)), [made[id(source)] for source in sources]), notes

    def of(self, periods: pd.Index) -> list[Weights]:
        """Return the weights of each of the data's periods."""
        spelt = _spelt(self.periods)
        if not spelt.is_unique:
            twice = examples(self.periods[spelt.duplicated(keep=False)])
            raise DataError(f"The mapping of weights spells one period in two ways ({twice}). Keep one.")
        places = find(_spelt(periods), spelt)[0]
        if (lost := places < 0).any():  # the same instant may be spelt for another time zone
            places[lost] = find(periods[lost], self.periods)[0]
        if (places < 0).any():
            lacking = periods[places < 0]
            raise DataError(
                f"There are no weights for {count(len(lacking), 'period')} of the data "
                f"({examples(lacking)}). The mapping has {examples(self.periods)}; give it one Weights for "
                "each period."
            )
        return [self.weights[place] for place in places]


def _spelt(periods: pd.Index) -> pd.Index:
    """Spell periods as text, in which a day is the same whatever its type."""
    return pd.Index([str(period).removesuffix(" 00:00:00") for period in periods], dtype=object)


def join_periods(grid: Grid, weights: Sequence[Weights]) -> tuple[Grid, dict[Weights, Array], list[str]]:
    """Add the units that only the weights have, and find each unit's row in each; ABSENT if it has none.

    Also return what the summary should say.
    """
    distinct = list(dict.fromkeys(weights))
    listed = grid
    rows, notes = {}, []
    for one in distinct:
        ids = one._ids_for(listed.units)
        if ids is None:
            rows[one], remarks = join(listed, one, "the weights")
            notes += remarks
            continue
        rows[one] = _rows_by_id(grid.units, ids)
        unlisted = np.setdiff1d(np.arange(one.n), rows[one])
        grid = grid.with_units(ids[unlisted])
        rows[one] = np.concatenate([rows[one], unlisted])
    n = len(grid.units)
    padded = {one: np.pad(own, (0, n - len(own)), constant_values=ABSENT) for one, own in rows.items()}
    return grid, padded, list(dict.fromkeys(notes))


def rows_for(weights: Weights, units: pd.Index, ranks: Array) -> Array:
    """Find fitted units in the weights of a new period; ``ranks`` are their places in sorted order."""
    ids = weights._ids_for(units)
    if ids is not None:
        return _rows_by_id(units, ids)
    if weights.n != len(units):
        raise DataError(
            f"The fit has {count(len(units), 'unit')} and the weights of a new period have {weights.n:,}, "
            "without ids. Name the units of the weights with ids=."
        )
    return np.argsort(weights._rank)[ranks]


def _rows_by_id(units: pd.Index, ids: pd.Index) -> Array:
    rows = find(units, ids)[0]
    doubtful = (rows == AMBIGUOUS) | ((rows >= 0) & pd.Index(rows).duplicated(keep=False))
    if doubtful.any():
        raise DataError(
            f"The units {examples(units[doubtful])} do not each match one id of a period's weights. Spell "
            "the ids the same way in the data and in all the weights."
        )
    return rows


def lay_out(weights: Sequence[Weights], rows: Mapping[Weights, Array]) -> list[Layer]:
    """Return the layer of each period; equal ones are one object."""
    layers: dict[Weights, Layer] = {}
    for one in dict.fromkeys(weights):
        layer = Layer.of(one, rows[one])
        layers[one] = next((earlier for earlier in layers.values() if earlier.equals(layer)), layer)
    return [layers[one] for one in weights]


def mean_weights(layers: list[Layer], units: pd.Index) -> Weights:
    """Average the periods' matrices."""
    total = csr_array((len(units), len(units)))
    for layer in dict.fromkeys(layers):
        total = total + layer.matrix * (layers.count(layer) / len(layers))
    return Weights._as_they_are(total, units.rename(None))


def uncovered_cells(layers: list[Layer]) -> Array:
    """Mark the (n, T) cells whose unit is not in the weights of their period."""
    return ~np.column_stack([layer.covered for layer in layers])


def cut_by_period(layers: Mapping[str, list[Layer]], absent: Array) -> dict[str, list[csr_array]]:
    """Cut each option's weights to the units present in each period; equal matrices are one object."""
    done: dict[tuple[Layer, bytes], csr_array] = {}
    changing: dict[str, list[csr_array]] = {name: [] for name in layers}
    for name, periods in layers.items():
        for layer, gone in zip(periods, absent.T, strict=True):
            key = (layer, np.packbits(gone).tobytes())
            if key not in done:
                matrix = layer.cut(~gone)
                done[key] = next((earlier for earlier in done.values() if equal(earlier, matrix)), matrix)
            changing[name].append(done[key])
    return changing


def new_island_notes(matrices: list[csr_array], absent: Array, old: Array, units: pd.Index) -> list[str]:
    """Describe the units that have no neighbour in some period, other than the ``old`` islands."""
    alone = np.column_stack([np.diff(matrix.indptr) == 0 for matrix in matrices]) & ~absent & ~old[:, None]
    if not alone.any():
        return []
    labels = sorted_labels(units[alone.any(axis=1)])
    return [
        f"In some periods no neighbour is present for {count(len(labels), 'unit')} ({examples(labels)}): "
        f"the spatial lag is 0 in {count(int(alone.sum()), 'such cell')} (new islands)."
    ]
