"""What all models with the static likelihood share."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from spdpd._inference.covariances import score_covariance
from spdpd._inference.estimates import Estimates, Settings
from spdpd._inference.forms import Scores
from spdpd._inference.observed import observed_covariance
from spdpd._inference.summed import scores_of
from spdpd._likelihood.outcome import outcome_products
from spdpd._likelihood.static import StaticLikelihood
from spdpd._likelihood.weighted import WeightedProducts
from spdpd._models.base import Model
from spdpd._models.foresight import expect_covariance
from spdpd._models.searching import search
from spdpd._notes import Note
from spdpd._structure.names import Values
from spdpd._structure.structure import Structure
from spdpd._types import Array

EFFECTS = {"individual": "Unit", "time": "Period", "twoway": "Two-way"}
_PROJECTED = (
    "The rows of the weights have unequal sums, so the period dummies are projected off, and the likelihood "
    "loses their exact share of the Jacobian."
)


class LikelihoodModel(Model):
    _products: WeightedProducts

    def _prepare(self) -> None:
        structure = self._structure
        self._products = outcome_products(self._design, structure)
        if structure.periods.lost and not structure.equal_row_sums:
            self._notes.append(Note(_PROJECTED))

    @property
    def _names(self) -> list[str]:
        return [*self._design.x, *self._structure.parameters]

    def loglik(self, params: Mapping[str, float] | pd.Series) -> float:
        """Return the log-likelihood at named parameters; minus infinity outside their ranges.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(20, 20)
        >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
        >>> model = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time")
        >>> print(round(model.loglik({"x": 1, "spatial_lag": 0.4, "sigma2": 1}), 1))
        -2291.9
        """
        values = self._checked(params, self._names)
        return -np.inf if values is None else self._value(values)

    def _value(self, values: Values) -> float:
        return StaticLikelihood.of(self._design, self._products).value(values)

    def _search(self, settings: Settings) -> Estimates:
        likelihood = StaticLikelihood.of(self._design, self._products, settings.logdet, settings.seed)
        return search(likelihood, self._structure, settings)

    def _scores(self, settings: Settings, found: Estimates, structure: Structure | None = None) -> Scores:
        tracer = settings.tracer(self._structure, found.traces)
        structure = structure or self._structure
        expect_covariance(settings.cov_type, self._design, structure, found.params)
        return scores_of(self._design, structure, found.params, tracer)

    def _observed(self, settings: Settings, params: Values, structure: Structure | None = None) -> Array:
        """From the Hessian of this likelihood, or of that of another approach to the effects."""
        products = self._products if structure is None else self._products.under(structure)
        likelihood = StaticLikelihood.of(self._design, products, settings.logdet, settings.seed)
        return observed_covariance(likelihood, params)

    def _covariance(self, settings: Settings, scores: Scores, params: Values) -> Array:
        if settings.cov_type == "observed":
            return self._observed(settings, params)
        return score_covariance(settings.cov_type, scores, self._design, self._structure, params)
