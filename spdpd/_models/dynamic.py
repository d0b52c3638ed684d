"""The dynamic spatial panel with fixed effects (Lee and Yu 2010b, sections 3.1 and 3.2)."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from spdpd._errors import (
    AccuracyWarning,
    BiasWarning,
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    WeightsError,
)
from spdpd._inference.fixed_periods import FixedPeriods
from spdpd._inference.forms import covariance
from spdpd._inference.paths import lag_space
from spdpd._inference.scores import static_scores
from spdpd._input.weights import Weights
from spdpd._likelihood.design import Design
from spdpd._likelihood.dynamics import analytic_bias
from spdpd._likelihood.search import PROMISE
from spdpd._likelihood.structure import Structure
from spdpd._linalg.links import EXACT_UNITS
from spdpd._linalg.logdet import LogDeterminant
from spdpd._linalg.traces import ROUGHLY, SPREAD
from spdpd._linalg.unit_roots import unit_root_projection
from spdpd._models.base import Durbin, Spatial, report_identification
from spdpd._models.likelihood import COV_TYPES, EFFECTS, RECENTRED, LikelihoodModel
from spdpd._options import choose, flag
from spdpd._progress import Setting
from spdpd._results.dynamic import DynamicResults
from spdpd._results.record import Record
from spdpd._types import Array

_FORMS = {
    "stable": "Analytic bias correction for a stable process.",
    "cointegrated": "The lag coefficients sum to nearly one or more, so the analytic bias correction has its "
    "spatially cointegrated form.",
    "finite": "Roots near or above one remain after the transformation, so the analytic bias correction "
    "sums over the sample's periods only. For a spatially cointegrated or explosive process consider "
    "approach='unified'.",
}


class Dynamic(LikelihoodModel):
    """A dynamic spatial panel with fixed effects, by bias-corrected quasi-maximum likelihood.

    ``y_t = spatial_lag W y_t + time_lag y_(t-1) + space_time_lag W y_(t-1) + X_t beta + c + alpha_t + v_t``.
    The first period of the data supplies the initial values.

    Parameters
    ----------
    lag, time_lag, space_time_lag
        Which of the three lags to have. A ``Weights`` as ``lag`` serves both spatial ones.
    effects
        ``"individual"`` or ``"twoway"``.
    approach
        How period effects are treated. ``"transformation"`` demeans each period, and ``"direct"`` estimates
        them. ``"unified"`` applies ``I - W``, which also removes cointegrated and explosive components; it
        needs rows that sum to one.

    The other parameters are those of ``FixedEffects``.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        weights: Weights,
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
        twoway = effects == "twoway"
        structure = Structure(
            self._panel.space,
            self._spaces,
            units="fixed",
            periods="fixed" if twoway or approach == "unified" else "none",
            direct_units=True,
            direct_periods=twoway and approach == "direct",
        )
        space = lag_space(structure)
        if approach == "unified":
            if not space.stochastic:
                raise WeightsError(
                    "The unified approach needs every row of the weights to sum to one. Use "
                    "normalize='row' and leave out the islands with Weights.subset, or use "
                    "approach='transformation'."
                )
            structure = replace(
                structure, unified=space.cached("unit roots", lambda: unit_root_projection(space))
            )
        self._structure = structure
        self._title = f"Dynamic panel, {EFFECTS[effects].lower()} fixed effects, {approach} approach"
        self._notes += [RECENTRED] * structure.recentred
        lags = [name for name, present in terms.items() if present]
        self._design = Design.build(
            self._panel, self._durbin, False, self._spaces.get("spatial_lag"), lags, space
        )
        self._prepare()

    def fit(
        self,
        cov_type: str = "information",
        logdet: str = "auto",
        seed: int = 0,
        progress: Setting = "auto",
        bias_correction: str | None = "analytic",
    ) -> DynamicResults:
        """Estimate the model.

        Parameters
        ----------
        bias_correction
            ``"analytic"`` removes the bias of order 1/T, and suits long panels. ``"fixed-T"`` is consistent
            at any T; it has its own sandwich covariance, which allows for non-normal errors. None leaves the
            bias.

        The other parameters are those of ``FixedEffects.fit``.
        """
        choose("bias_correction", bias_correction, ("analytic", "fixed-T", None))
        record = self._record(cov_type, COV_TYPES, logdet, seed, progress, bias_correction=bias_correction)
        params = uncorrected = self._search(record)
        curve = LogDeterminant(lag_space(self._structure), logdet, record.seed)
        if bias_correction == "fixed-T":
            params, cov = self._fixed_periods(record, curve, uncorrected)
        else:
            params = self._analytic(record, curve, uncorrected) if bias_correction else params
            if "spatial_lag" in params and record.logdet_method != "exact" and self._panel.n > EXACT_UNITS:
                a = params["spatial_lag"]
                record.traces = {(lag_space(self._structure), a): curve.traces(a, self._design.y.shape[1])}
            cov = self._covariance(record, self._scores(record, params), params)
        report_identification(record, params, cov)
        return DynamicResults(record, params, cov, uncorrected)

    def _analytic(self, record: Record, curve: LogDeterminant, params: dict[str, float]) -> dict[str, float]:
        (n, periods), structure = self._design.y.shape, self._structure
        if 2 * n > periods**3:
            record.warn(
                f"With {n:,} units and only {periods} periods, the analytic correction leaves a bias that "
                "is not small beside the standard errors, so its intervals are unreliable. Use "
                "bias_correction='fixed-T'.",
                BiasWarning,
            )
        bias, form = analytic_bias(structure, curve, lag_space(structure), params, periods)
        shift = self._shift(record, curve, params, np.array([bias.get(name, 0.0) for name in params]))
        corrected = {name: value + float(d) for (name, value), d in zip(params.items(), shift, strict=True)}
        if not np.isfinite(shift).all() or self._checked(corrected, self._names) is None:
            record.warn(
                "The bias correction would leave the admissible range, so the estimates are uncorrected. "
                "Try approach='unified' or bias_correction='fixed-T'.",
                BoundaryWarning,
            )
            return params
        record.notes.append(_FORMS[form])
        return corrected

    def _shift(self, record: Record, curve: LogDeterminant, params: dict[str, float], bias: Array) -> Array:
        # The correction can be many standard errors, and multiplies any noise in the information by as much.
        tracer, periods = replace(record.tracer, rough=ROUGHLY / 10), self._design.y.shape[1]
        scores = static_scores(self._design, self._structure, params, tracer)
        if tracer.exact or tracer.size <= EXACT_UNITS or "spatial_lag" not in params:
            return np.nan_to_num(covariance(scores)) @ bias
        a, room, strictness = params["spatial_lag"], max(PROMISE - record.numerical_error, 0.001), 1.0
        for _ in range(4):
            traces = curve.traces(a, round(periods * strictness**2))
            known = {(lag_space(self._structure), a): traces}
            tracer = replace(scores.tracer, known=known, spread=SPREAD / strictness)
            cov = np.nan_to_num(covariance(replace(scores, tracer=tracer)))
            noise = 1.5 * tracer.spread + curve.curvature_error(a) / abs(traces[1])
            error = noise * abs(cov[-2] @ bias) / cov[-2, -2] ** 0.5
            if not error > room:
                break
            strictness *= min(error / room / 0.8, 1000)
        if record.logdet_method != "exact" and error > 0:
            record.numerical_error += error
        _report_traces(record)
        return cov @ bias

    def _fixed_periods(
        self, record: Record, curve: LogDeterminant, start: dict[str, float]
    ) -> tuple[dict[str, float], Array]:
        equations = FixedPeriods(self._design, self._structure, self._products.triangle, curve)
        params, solved = equations.solve(start)
        cov, influence = equations.covariance(params, record.cov_type == "clustered")
        record.cov_type = "clustered" if record.cov_type == "clustered" else "fixed-T sandwich"
        record.notes.append(
            "The scores are recentred by their exact expectation, which is consistent for a fixed T."
        )
        if not solved:
            record.converged = False
            record.warn(
                "The fixed-T equations have no root, as happens near a unit root or with few units. The "
                "estimates come closest to one, and their standard errors do not hold. Try "
                "bias_correction='analytic'.",
                ConvergenceWarning,
            )
        leverage = np.abs(influence[:, equations.k : -1]).sum(axis=1) / np.sqrt(np.abs(cov.diagonal()))
        record.numerical_error = float(
            leverage.max() * params["sigma2"] * equations.periods * equations.spectrum.error
        )
        if record.numerical_error:
            record.logdet_method = curve.method
        _report_traces(record)
        return params, cov


def _report_traces(record: Record) -> None:
    if record.numerical_error > PROMISE:
        record.warn(
            f"Approximate traces may have moved the estimates by {record.numerical_error:.2g} standard "
            "errors.",
            AccuracyWarning,
        )
