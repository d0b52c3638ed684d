"""A model on cells: its columns, its operators, and what is known of each cell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spdpd._cache import cached_property
from spdpd._irregular.nuisance import Nuisance
from spdpd._irregular.weights import CellWeights
from spdpd._linalg.space import Space
from spdpd._types import Array

# The coordinate of random unit effects: the share of an average unit's mean that the filter removes.
SHRINKAGE = "shrinkage"


@dataclass(frozen=True)
class Problem:
    """Everything that the equations need. Gaps hold NaN, or any number: the projection removes it."""

    y: Array
    x: dict[str, Array]
    # The terms B_j y, by the names of their coefficients.
    lag_terms: dict[str, Array]
    lag_weights: CellWeights
    error_weights: CellWeights | None
    # The map of all links, on which probes are spread.
    home: Space
    nuisance: Nuisance
    # The cells that took part, and those that have an equation of their own.
    present: Array
    usable: Array
    # The square roots of the observation weights, zero where absent. None if all are one.
    scale: Array | None
    random_effects: bool
    heteroskedastic: bool

    @property
    def shape(self) -> tuple[int, int]:
        return self.y.shape[0], self.y.shape[1]

    @property
    def dynamic(self) -> bool:
        return bool(self.lag_terms.keys() - {"spatial_lag"})

    @property
    def conjugated(self) -> bool:
        """Whether the spatial filter changes the lag's generator, as it does unless they share weights."""
        return bool(self.lag_terms) and self.error_weights not in (None, self.lag_weights)

    @cached_property
    def filter_names(self) -> list[str]:
        """The coordinates on which the filter F depends."""
        names = ["spatial_error"] if self.error_weights else []
        return [*names, SHRINKAGE] if self.random_effects else names

    @property
    def has_potential(self) -> bool:
        """Whether a static model's equations are a gradient. The lag's trace moves with any filter."""
        return not (self.lag_terms and self.filter_names)

    @property
    def names(self) -> list[str]:
        """The coordinates that are solved for."""
        return [*self.lag_terms, *self.filter_names]

    def weights_of(self, name: str) -> CellWeights:
        return self.error_weights if name == "spatial_error" and self.error_weights else self.lag_weights

    @cached_property
    def inverse_scale(self) -> Array:
        assert self.scale is not None
        return np.divide(1, self.scale, out=np.zeros(self.shape), where=self.scale > 0)

    @cached_property
    def unit_precisions(self) -> Array:
        """Each unit's sum of observation weights: its number of periods, if those are equal."""
        n, periods = self.shape
        return (
            np.full(n, float(periods))
            if self.scale is None
            else np.einsum("it,it->i", self.scale, self.scale)
        )

    @cached_property
    def typical_precision(self) -> float:
        return float(self.unit_precisions[self.unit_precisions > 0].mean())

    def variance_ratio(self, shrinkage: float) -> float:
        """sigma2_effect over sigma2."""
        return ((1 - shrinkage) ** -2 - 1) / self.typical_precision

    def variance_ratio_slope(self, shrinkage: float) -> float:
        return 2 * (1 - shrinkage) ** -3 / self.typical_precision

    def shrinkage(self, variance_ratio: float) -> float:
        return float(1 - (1 + variance_ratio * self.typical_precision) ** -0.5)

    @cached_property
    def typical_periods(self) -> float:
        """The mean number of periods in which a unit took part."""
        return float(self.present.sum() / self.present.any(axis=1).sum())
