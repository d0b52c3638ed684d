"""A finished fit of an irregular panel."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from spdpd._inference import impacts
from spdpd._irregular.cells import Cells
from spdpd._irregular.effects import FurtherEffects
from spdpd._irregular.equations import Equations
from spdpd._irregular.estimate import likelihood_ratio
from spdpd._linalg.space import Space
from spdpd._panel.sample import MAIN
from spdpd._results.fitted import Fitted
from spdpd._structure.names import Values
from spdpd._structure.structure import Effects
from spdpd._types import Array


@dataclass(frozen=True)
class IrregularFit(Fitted):
    """A fit with gaps, changing weights, further effects, observation weights or unequal variances.

    ``design`` holds arbitrary numbers in the gaps and no spatial lag; ``cells`` has the masks and weights.
    """

    cells: Cells
    found_effects: Effects
    further: FurtherEffects
    # NaN in the cells that have no equation.
    found_residuals: Array
    # The residuals after the filters and the projection.
    innovations: Array
    # Makes the same model of another (n, T) outcome.
    with_outcome: Callable[[Array], Any]

    @property
    def nobs(self) -> int:
        return int(self.cells.usable.sum())

    @property
    def regular(self) -> bool:
        return False

    def effects_at(self, values: Values) -> Effects:
        return self.found_effects

    def residuals(self) -> Array:
        return self.found_residuals.copy()

    def likelihood_ratio(self, restricted: Fitted, params: Values) -> float | None:
        """Against a nested fit with these parameters; None if their log-likelihoods give it exactly."""
        problem = self.cells.problem(self.structure, heteroskedastic=False)
        exact = not (self.estimates.numerical_error or restricted.estimates.numerical_error)
        if exact and problem.has_potential:
            return None
        return likelihood_ratio(Equations(problem, self.settings), params, self.params, self.settings)

    def further_effects(self, cells: Cells, places: Array) -> Array | float:
        if not cells.absorbed:
            return 0.0
        total = self.further.total(cells.families(self.cells.centres()), cells.shape)
        in_periods = np.where(places < 0, 0.0, self.further.in_periods[places])
        return total - self.further.in_units[:, None] - in_periods

    @property
    def impact_space(self) -> Space:
        return self.cells.weights("lag").space

    def multipliers(self, a: float) -> Array:
        weights = self.cells.weights("lag")
        if weights.constant:
            return super().multipliers(a)
        space, durbin = weights.space, self.cells.weights(MAIN).space if self.design.durbin else None
        totals = space.n * impacts.multipliers(space, durbin, a, self.settings.log_determinant(space), 1)
        # An absent cell counted as an island, whose multiplier is one.
        present = int(self.cells.present.sum())
        totals[0, :, 0] -= space.n - present
        return totals / present
