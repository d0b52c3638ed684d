"""The dynamic spatial panel with fixed effects. Equation numbers are those of Lee and Yu (2010b).

Model (15)::

    y_t = spatial_lag W y_t + time_lag y_(t-1) + space_time_lag W y_(t-1) + X_t beta + c + alpha_t + v_t

Write S = I - spatial_lag W, Z_t = (y_(t-1), W y_(t-1), X_t) and delta = (time_lag, space_time_lag, beta).
Take y_t and Z_t as deviations from the units' means, and let Q be the projection that removes period effects.
With v_t = Q (S y_t - Z_t delta) and N = T tr Q, the likelihood given y_0 is::

    ln L = -(N/2) ln(2 pi sigma2) + T tr(Q ln S) - sum_t v_t'v_t / (2 sigma2)

That is (19) for Q = I; (26) for Q = I - 1 1'/n and rows that sum to one; and (29), the unified approach, for
the projection on the row space of I - W. The direct approach demeans v_t too, but has I for Q in N and in the
trace. The score, which the paper does not number, is::

    delta        sum_t Z_t'v_t / sigma2
    spatial_lag  sum_t (W y_t)'v_t / sigma2 - T tr(Q W S^-1)
    sigma2       (sum_t v_t'v_t - N sigma2) / (2 sigma2^2)

Its mean is not zero, because the means of the lagged outcome hold the innovations. The analytic correction
(32, 33) removes the resulting bias of order 1/T, whose term is (21) for a stable process, (23) for a
cointegrated one, (30) under the transformation and (31) under the unified approach. The fixed-T correction
(after Yang 2018) instead solves the score less its exact expectation.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from spdpd._errors import BiasWarning, BoundaryWarning, DataError, WeightsError
from spdpd._inference.cautions import BOUNDARY_CAUSES
from spdpd._inference.covariances import MODEL_BASED
from spdpd._inference.stability import explosive_root
from spdpd._irregular.meats import CumulantMeat
from spdpd._linalg.space import Space
from spdpd._linalg.unit_roots import unit_root_projection
from spdpd._models.base import Durbin, Spatial
from spdpd._models.corrections import RECENTRED, SANDWICH, Corrections
from spdpd._models.irregular import Absorb, AnyWeights, IrregularModel, Request, irregular_options
from spdpd._models.likelihood import EFFECTS
from spdpd._notes import Note
from spdpd._options import choose, flag
from spdpd._progress import Setting, clocked
from spdpd._results.dynamic import DynamicResults
from spdpd._results.fitted import Fitted
from spdpd._structure.names import Values
from spdpd._structure.periods import (
    EstimatedPeriodEffects,
    FixedPeriodEffects,
    PeriodEffects,
    UnitRootEffects,
)
from spdpd._structure.structure import Structure
from spdpd._structure.units import EstimatedUnitEffects
from spdpd._types import Array

_NO_HESSIAN = (
    "The fixed-T estimates maximise no likelihood, so they have no observed information. For that, pass "
    "bias_correction='analytic' or None."
)
_NOT_OBSERVED = Note(
    "cov_type='observed' was not used: the standard errors are those of the fixed-T sandwich, since "
    f"bias_correction='auto' chose 'fixed-T'. {_NO_HESSIAN}",
    BiasWarning,
)


def _period_effects(space: Space, effects: str, approach: str) -> PeriodEffects:
    if approach == "unified":
        if space.row_sum is None:
            raise WeightsError(
                "The unified approach needs every row of the weights to sum to one, or to the same number. "
                "Use normalize='row' and leave out the islands with Weights.subset, or use "
                "approach='transformation'."
            )
        return UnitRootEffects(space.cached("unit roots", lambda: unit_root_projection(space)))
    if effects == "individual":
        return PeriodEffects()
    return EstimatedPeriodEffects() if approach == "direct" else FixedPeriodEffects()


class Dynamic(IrregularModel):
    """A dynamic spatial panel with fixed effects, by bias-corrected quasi-maximum likelihood.

    ``y_t = spatial_lag W y_t + time_lag y_(t-1) + space_time_lag W y_(t-1) + X_t beta + c + alpha_t + v_t``.
    The first period of the data supplies the initial values.

    Parameters not listed here are those of ``FixedEffects``.

    Parameters
    ----------
    lag, time_lag, space_time_lag
        Which of the three lags to have. A ``Weights`` as ``lag`` serves both spatial ones.
    effects
        ``"individual"`` or ``"twoway"``.
    approach
        How period effects are treated. ``"transformation"`` demeans each period, and ``"direct"`` estimates
        them. ``"unified"`` applies ``I - W``, which also removes cointegrated and explosive components; it
        needs rows with equal sums.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(10, 10)
    >>> truth = {"x": 1, "time_lag": 0.4, "space_time_lag": 0.1, "spatial_lag": 0.2, "sigma2_effect": 1}
    >>> data = spdpd.simulate.panel(w, 20, truth, seed=1)
    >>> fit = spdpd.Dynamic("y ~ x", data, w, unit="unit", time="time").fit()
    >>> fit.params.round(2).to_dict()
    {'x': 0.98, 'time_lag': 0.4, 'space_time_lag': 0.1, 'spatial_lag': 0.2, 'sigma2': 0.94}
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        weights: AnyWeights,
        *,
        unit: str | None = None,
        time: str | None = None,
        lag: Spatial = True,
        time_lag: bool = True,
        space_time_lag: bool = True,
        durbin: Durbin = False,
        effects: str = "individual",
        approach: str = "transformation",
        unbalanced: str = "raise",
        absorb: Absorb = None,
        obs_weights: str | None = None,
        heteroskedastic: bool = False,
    ) -> None:
        choose("effects", effects, ("individual", "twoway"))
        choose("approach", approach, ("transformation", "direct", "unified"))
        terms = {
            "time_lag": flag("time_lag", time_lag),
            "space_time_lag": flag("space_time_lag", space_time_lag),
        }
        super().__init__(
            formula,
            data,
            weights,
            unit=unit,
            time=time,
            unbalanced=unbalanced,
            durbin=durbin,
            **irregular_options(absorb, obs_weights, heteroskedastic),
            spatial={"lag": lag},
            options={**terms, "effects": effects, "approach": approach},
            ordered=True,
            initial=True,
        )
        self._need_periods(3, "With its initial values, a dynamic model with unit effects needs")
        if not (self._spaces or time_lag or space_time_lag):
            raise DataError(
                "A dynamic model needs one of lag, time_lag and space_time_lag. Otherwise use FixedEffects."
            )
        space = self._spaces.get("spatial_lag", self._panel.space)
        periods = _period_effects(space, effects, approach)
        self._structure = Structure(
            self._panel.space, self._spaces, units=EstimatedUnitEffects(), periods=periods
        )
        self._title = f"Dynamic panel, {EFFECTS[effects].lower()} fixed effects, {approach} approach"
        lags = [name for name, present in terms.items() if present]
        self._set_columns(intercept=False, lags=lags)

    @clocked("Fit")
    def fit(
        self,
        cov_type: str | None = None,
        logdet: str = "auto",
        seed: int = 0,
        progress: Setting = "auto",
        bias_correction: str | None = "auto",
        *,
        clusters: Hashable = None,
        lags: int | None = None,
    ) -> DynamicResults:
        """Estimate the model.

        Parameters not listed here are those of ``FixedEffects.fit``.

        Parameters
        ----------
        bias_correction
            ``"analytic"`` removes the bias of order 1/T, and suits long panels of outcomes that are not
            persistent. ``"fixed-T"`` is consistent at any T; it has its own sandwich covariance, which
            allows for non-normal errors. ``"auto"`` is ``"analytic"`` where the two agree, and otherwise
            ``"fixed-T"``. None leaves the bias. An irregular panel has only ``"fixed-T"``.
            ``cov_type="observed"`` does not go with ``"fixed-T"``; if ``"auto"`` chooses that, it warns.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(20, 20)
        >>> truth = {"x": 1, "time_lag": 0.4, "space_time_lag": 0.1, "spatial_lag": 0.2, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 4, truth, seed=1)
        >>> model = spdpd.Dynamic("y ~ x", data, w, unit="unit", time="time")
        >>> for correction in (None, "fixed-T"):
        ...     fit = model.fit(bias_correction=correction)
        ...     print(correction, round(fit.params["time_lag"], 2))
        None 0.21
        fixed-T 0.4
        """
        choose("bias_correction", bias_correction, ("auto", "analytic", "fixed-T", None))
        request = self._request(cov_type, logdet, seed, progress, clusters, lags)
        settings, options = request.settings, {"bias_correction": bias_correction}
        if settings.cov_type == "observed" and bias_correction == "fixed-T":
            raise DataError(f"{_NO_HESSIAN} Or use cov_type='information', which gives their own sandwich.")
        if self._problem is not None:
            return self._fit_irregular(request, bias_correction)
        maximum = self._search(settings)
        corrections = Corrections(self._design, self._structure, self._products.triangle, settings, maximum)
        corrected = corrections.by_name(bias_correction)
        params = corrected.estimates.params
        if request.sandwich:
            cov = self._sandwich(request, params)
        elif settings.cov_type != "observed":
            cov = corrected.covariance(settings.cov_type)
        elif corrected.name == "fixed-T":
            cov, corrected = corrected.covariance("information"), corrected.noting(_NOT_OBSERVED)
        else:
            cov = self._observed(settings, params)
        found = corrected.estimates.noting(*self._explosive_notes(params, cov))
        name = (
            SANDWICH
            if corrected.name == "fixed-T" and settings.cov_type in MODEL_BASED
            else settings.cov_type
        )
        fitted = self._finish_request(Fitted, request, found, cov, options, cov_type=name)
        return DynamicResults(fitted, maximum.params, corrected.name)

    def _fit_irregular(self, request: Request, bias_correction: str | None) -> DynamicResults:
        if bias_correction not in ("auto", "fixed-T"):
            raise DataError(
                f"bias_correction={bias_correction!r} starts from the likelihood of a balanced panel with "
                "constant weights and equal variances. Here use 'fixed-T', which 'auto' chooses."
            )
        name = request.settings.cov_type
        if name in MODEL_BASED:
            assert request.sandwich is not None
            name, request = (
                SANDWICH,
                replace(request, sandwich=replace(request.sandwich, meat=CumulantMeat())),
            )
        solution = self._solve(request)
        found = solution.estimates
        found = found.noting(RECENTRED, *self._explosive_notes(found.params, solution.cov))
        options = {"bias_correction": bias_correction}
        fitted = self._finish_irregular(request, replace(solution, estimates=found), options, cov_type=name)
        return DynamicResults(fitted, None, "fixed-T")

    def _explosive_notes(self, params: Values, cov: Array) -> list[Note]:
        if self._options["approach"] == "unified":
            return []
        root = explosive_root(self._structure.lag_space, params, cov)
        if root is None:
            return []
        message = (
            f"The estimates describe an explosive process (largest root {root:.3f}), so there is no long run "
            f"and forecasts diverge. {BOUNDARY_CAUSES} If it really is explosive, use approach='unified'."
        )
        return [Note(message, BoundaryWarning)]
