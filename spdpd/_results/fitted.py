"""A finished fit, as the rest of the package may see it.

This is the whole interface between a result and what builds on it: diagnostics, plots and the bootstrap
get a `Fitted` from `spdpd._results.base.fitted_of`, and use nothing else that is private.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, Literal

from spdpd._cache import cached_property
from spdpd._errors import DataError
from spdpd._inference import impacts
from spdpd._inference.estimates import Estimates, Settings
from spdpd._irregular.cells import Cells
from spdpd._likelihood.blocks import BlockedDesign
from spdpd._likelihood.design import Design
from spdpd._likelihood.outcome import outcome_products
from spdpd._likelihood.static import StaticLikelihood
from spdpd._linalg.space import Space
from spdpd._linalg.traces import Tracer
from spdpd._panel.panel import Panel
from spdpd._panel.unheld import needs_memory
from spdpd._results import blocked
from spdpd._structure.names import Values
from spdpd._structure.periods import PeriodEffects
from spdpd._structure.structure import Effects, Structure
from spdpd._types import Array


@dataclass(frozen=True)
class Fitted:
    """The model that was fitted, how, and what was found. It is built once and never changes."""

    model: str
    title: str
    panel: Panel
    design: Design
    structure: Structure
    # The options of the model and of its fit, as they go into the JSON.
    options: dict[str, Any]
    settings: Settings
    estimates: Estimates
    cov: Array
    # The name of the covariance, which some estimators choose themselves.
    cov_type: str
    notes: tuple[str, ...]
    # Of the t distribution for intervals and tests; None for the normal one.
    degrees_of_freedom: float | None = field(default=None, kw_only=True)
    # The column of clusters, if they are not the units.
    clusters: Hashable = field(default=None, kw_only=True)
    # The model object, whose class belongs to a later layer.
    estimator: Any = field(kw_only=True, repr=False)

    @property
    def params(self) -> dict[str, float]:
        return self.estimates.params

    @property
    def periods(self) -> int:
        """How many periods have an equation."""
        return self.design.y.shape[1]

    @property
    def nobs(self) -> int:
        return self.design.y.size

    @property
    def regular(self) -> bool:
        """Whether the panel is balanced, and the estimator one of the papers'."""
        return True

    def require_regular(self, what: str, remedy: str = "") -> None:
        """Refuse what holds only for a `regular` fit."""
        if not self.regular:
            raise DataError(
                f"{what} holds only for a balanced panel with constant weights, and without absorb, "
                f"obs_weights and heteroskedastic. {remedy}".strip()
            )

    def require_held(self, what: str) -> None:
        """Refuse what needs all the data at once, if it is read in blocks."""
        if isinstance(self.design, BlockedDesign):
            raise needs_memory(what)

    @property
    def skipped(self) -> int:
        """How many periods at the start only give initial values."""
        return self.panel.n_periods - self.periods

    @property
    def tracer(self) -> Tracer:
        """How further traces are to be found."""
        return self.settings.tracer(self.structure, self.estimates.traces)

    @property
    def parameter_count(self) -> int:
        """What the information criteria count."""
        return len(self.params)

    def effects_at(self, values: Values) -> Effects:
        """The effects that go with any values of the parameters."""
        if isinstance(self.design, BlockedDesign):
            return blocked.effects(self.design, self.structure, values)
        return self.structure.effects(values, self.design.disturbance(values))

    @cached_property
    def effects(self) -> Effects:
        return self.effects_at(self.params)

    def residuals(self) -> Array:
        """The outcome less its lags, the regressors and the effects, as an (n, T) array."""
        residuals = self.design.disturbance(self.params)
        residuals -= self.effects.total()
        return residuals

    def by_row(self, name: Literal["residual", "fitted"]) -> Any:
        """The residuals or the fitted values on the caller's index; lazy, if the data is read in blocks."""
        design, structure = self.design, self.structure
        if not isinstance(design, BlockedDesign):
            values = self.residuals() if name == "residual" else design.y - self.residuals()
            return self.panel.to_series(values, name, self.skipped)
        # The period effects are left to the blocks, which spares them a pass now.
        plain = structure.periods == PeriodEffects()
        units = self.effects.units if plain else blocked.unit_effects(design, structure, self.params)
        return blocked.lazy_values(name, design, structure, self.params, units)

    def further_effects(self, cells: Cells, places: Array) -> Array | float:
        """The absorbed effects in some cells, whose periods have these places among the fitted ones."""
        return 0.0

    @property
    def impact_space(self) -> Space:
        """The weights through which impacts spread."""
        return self.structure.lag_space

    def multipliers(self, a: float) -> Array:
        """The averages behind the impacts: see `spdpd._inference.impacts.multipliers`."""
        space, durbin = self.impact_space, self.panel.space if self.design.durbin else None
        return impacts.multipliers(space, durbin, a, self.settings.log_determinant(space), self.periods)

    def likelihood(self, design: Design, structure: Structure) -> StaticLikelihood:
        """The likelihood of another static model, by this fit's numerical methods."""
        products = outcome_products(design, structure)
        return StaticLikelihood.of(design, products, self.settings.logdet, self.settings.seed)

    def refit(self, design: Design, structure: Structure) -> tuple[dict[str, float], float]:
        """The estimates of another static model, and its log-likelihood."""
        likelihood = self.likelihood(design, structure)
        optimum = likelihood.maximise()
        return likelihood.estimates(optimum.point), optimum.value
