"""What the models that take irregular panels share: the choice of estimator, and its fit."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self

from spdpd._cache import cached_property
from spdpd._errors import DataError
from spdpd._inference.covariances import LIKELIHOOD_COV_TYPES
from spdpd._inference.estimates import Estimates, Settings
from spdpd._inference.forms import Scores
from spdpd._irregular.cells import Cells
from spdpd._irregular.effects import decompose
from spdpd._irregular.equations import Equations
from spdpd._irregular.estimate import Solution, covariance_at, estimate, value_at
from spdpd._irregular.problem import Problem
from spdpd._likelihood.design import INTERCEPT, Design
from spdpd._models.likelihood import LikelihoodModel
from spdpd._models.robust import Choice, choose_meat, cov_type_of
from spdpd._options import flag
from spdpd._partitioned.opening import refusal, sandwich_obstacle
from spdpd._progress import Progress, Setting
from spdpd._results.fitted import Fitted
from spdpd._results.irregular import IrregularFit
from spdpd._structure.names import Values
from spdpd._types import Array
from spdpd._weights.weights import Weights

AnyWeights = Weights | Mapping[Any, Weights]
Absorb = str | Sequence[str] | None


def irregular_options(absorb: Absorb, obs_weights: str | None, heteroskedastic: bool) -> dict[str, Any]:
    """The arguments for `Model` that say what a model makes of an irregular panel."""
    return {
        "irregular": {"absorb": absorb, "obs_weights": obs_weights, "allowed_gaps": True},
        "heteroskedastic": flag("heteroskedastic", heteroskedastic),
    }


@dataclass(frozen=True)
class Request:
    """The arguments of ``fit``. ``sandwich`` is set if they need the estimator of irregular panels."""

    settings: Settings
    sandwich: Choice | None


class IrregularModel(LikelihoodModel):
    """A model that the likelihood fits on a regular panel, and the recentred equations on any other."""

    _cells: Cells
    _problem: Problem | None = None
    _takes_blocks = True

    @cached_property
    def _design(self) -> Design:  # type: ignore[override]
        """Of an irregular panel, for its results. The equations do without these copies."""
        return self._cells.design

    def _obstacle(self) -> str | None:
        """The option that the recentred equations do not cover, why, and the nearest that they do."""
        if "spatial_ma" in self._spaces:
            return "ma: moving-average errors are estimated only by the balanced likelihood. Use error=True."
        if self._structure.serial:
            return (
                "serial=True: its coefficient is estimated only by the balanced likelihood. Use serial=False "
                "with cov_type='clustered', which allows for any serial correlation."
            )
        if (approach := self._options.get("approach", "transformation")) != "transformation":
            return (
                f"approach={approach!r}: here the effects must be removed by projecting them off. Use "
                "approach='transformation'."
            )
        return None

    def _require_equations(self, what: str) -> None:
        if obstacle := self._obstacle():
            raise DataError(f"{what} cannot be combined with {obstacle}")

    def _irregularities(self) -> list[str]:
        """What the caller asked for that needs the recentred equations."""
        irregular, found = self._panel.irregular, []
        if irregular is not None:
            if irregular.gaps.any():
                found.append(f"unbalanced={self._options['unbalanced']!r}")
            if irregular.changing and not irregular.absent.any():
                found.append("weights by period")
            if irregular.absorbed:
                found.append("absorb")
            if irregular.obs_weights is not None:
                found.append("obs_weights")
        return [*found, "heteroskedastic=True"] if self._heteroskedastic else found

    def _set_columns(self, intercept: bool, lags: Sequence[str] | None = None) -> None:
        """Collect the columns for the estimator that the panel needs."""
        panel, structure = self._panel, self._structure
        # Further effects hold the intercept.
        intercept = intercept and not (panel.irregular and panel.irregular.absorbed)
        if not self._in_blocks:
            self._cells = Cells(panel, self._durbin, intercept, lags)
        if panel.irregular is None and not self._heteroskedastic:
            self._design = self._build_design(intercept, lags)
            self._prepare()
            return
        self._require_equations(" and ".join(self._irregularities()))
        self._problem = self._cells.problem(structure, self._heteroskedastic)

    def _with_outcome(self, y: Array) -> Self:
        """The same model of another outcome with the same gaps, for the bootstrap."""
        other = copy(self)
        other._panel = replace(self._panel, y=y)
        other._set_columns(INTERCEPT in self._design.x, self._cells.lags)
        return other

    def _request(
        self,
        cov_type: str | None,
        logdet: str,
        seed: int,
        progress: Setting,
        clusters: Hashable,
        lags: int | None,
    ) -> Request:
        cov_type = cov_type_of(cov_type, clusters, lags, self._heteroskedastic)
        settings = self._settings(cov_type, (*LIKELIHOOD_COV_TYPES, "driscoll-kraay"), logdet, seed, progress)
        if self._problem is None:
            if clusters is None and cov_type != "driscoll-kraay":
                return Request(settings, None)
            if self._in_blocks:
                raise DataError(refusal(sandwich_obstacle(clusters)))
            self._require_equations("cov_type='driscoll-kraay'" if clusters is None else "clusters")
        elif cov_type == "observed":
            raise DataError(
                f"cov_type='observed' cannot be combined with {' and '.join(self._irregularities())}: the "
                "estimates then solve recentred equations, whose slopes are not a Hessian. Use "
                "cov_type='information', a sandwich that already has those observed slopes as its bread."
            )
        return Request(settings, choose_meat(self._cells, cov_type, clusters, lags))

    def _sandwich(self, request: Request, params: Values) -> Array:
        """The requested covariance of a regular panel's estimates."""
        assert request.sandwich is not None
        equations = Equations(self._cells.problem(self._structure, heteroskedastic=False), request.settings)
        return covariance_at(equations, params, request.sandwich.meat, request.settings)

    def _requested_covariance(self, request: Request, scores: Scores, params: Values) -> Array:
        if request.sandwich:
            return self._sandwich(request, params)
        return self._covariance(request.settings, scores, params)

    def _finish_request(
        self,
        kind: type[Fitted],
        request: Request,
        found: Estimates,
        cov: Array,
        options: Mapping[str, Any],
        **fields: Any,
    ) -> Fitted:
        """As ``_finish``, with what the requested sandwich adds."""
        if sandwich := request.sandwich:
            found, options = found.noting(*sandwich.notes), {**options, **sandwich.options}
            fields["degrees_of_freedom"] = sandwich.meat.degrees_of_freedom
            fields["clusters"] = sandwich.clusters
        return self._finish(kind, request.settings, found, cov, options, **fields)

    def _solve(self, request: Request) -> Solution:
        assert self._problem is not None and request.sandwich is not None
        with Progress("Recentred equations", None, request.settings.progress) as progress:
            equations = Equations(self._problem, request.settings, progress.tick)
            try:
                return estimate(equations, request.sandwich.meat, request.settings)
            except DataError as error:
                # The equations know the columns that they project off, but not their names.
                raise DataError(f"{error} {self._projected_off()}".strip()) from None

    def _projected_off(self) -> str:
        """The effects and the gaps, in a sentence each."""
        panel, structure, effects = self._panel, self._structure, []
        if not structure.units.keeps_means:
            effects.append(f"the units ({panel.unit_name!r})")
        if structure.periods.rank:
            effects.append(f"the periods ({panel.time_name!r})")
        effects += [repr(term.name) for term in self._cells.absorbed]
        sentences = [f"The fixed effects are those of {', '.join(effects)}."] if effects else []
        if not self._cells.usable.all():
            sentences.append("Values in the gaps do not count.")
        return " ".join(sentences)

    def _finish_irregular(
        self, request: Request, solution: Solution, options: Mapping[str, Any], **fields: Any
    ) -> Fitted:
        effects, further, residuals = decompose(solution.regression, solution.point)
        fields |= {
            "cells": self._cells,
            "found_effects": effects,
            "further": further,
            "found_residuals": residuals,
            "innovations": solution.regression.residuals(solution.point),
            "with_outcome": self._with_outcome,
        }
        return self._finish_request(
            IrregularFit, request, solution.estimates, solution.cov, options, **fields
        )

    def _value(self, values: Values) -> float:
        if self._problem is None:
            return super()._value(values)
        if self._problem.dynamic or self._problem.heteroskedastic:
            raise DataError(
                "This model's equations are not the scores of a likelihood, so it has none. Use wald_test."
            )
        settings = Settings("information", "auto", 0, False)
        return value_at(Equations(self._problem, settings), values, settings)
