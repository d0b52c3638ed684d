"""The treatments of the bias that fixed effects put into a dynamic model, and the choice between them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spdpd._errors import AccuracyWarning, BiasWarning, BoundaryWarning
from spdpd._inference.cautions import NO_ROOT
from spdpd._inference.covariances import score_covariance
from spdpd._inference.estimates import Estimates, Settings
from spdpd._inference.fixed_t import FixedT, unit_sums_task
from spdpd._inference.forms import covariance
from spdpd._inference.summed import lag_task, scores_of
from spdpd._likelihood.blocks import BlockedDesign
from spdpd._likelihood.design import Design
from spdpd._likelihood.dynamics import analytic_bias
from spdpd._likelihood.search import PROMISE
from spdpd._linalg.logdet import LogDeterminant
from spdpd._linalg.matrix import EXACT_UNITS
from spdpd._linalg.traces import ROUGHLY, SPREAD, Tracer
from spdpd._models.foresight import expect_covariance, expect_rsquared
from spdpd._notes import Note
from spdpd._structure.structure import Structure
from spdpd._types import Array

SANDWICH = "fixed-T sandwich"
_FORMS = {
    "stable": "The analytic correction removes the bias of order 1/T.",
    "cointegrated": "The lag coefficients sum to nearly one or more, so the analytic bias correction has its "
    "spatially cointegrated form.",
    "finite": "Roots near or above one remain after the transformation, so the analytic bias correction "
    "sums over the sample's periods only. For a spatially cointegrated or explosive process consider "
    "approach='unified'.",
}
RECENTRED = Note("The scores are recentred by their exact expectation, which is consistent for a fixed T.")
_UNCHECKED = Note(
    "The fixed-T equations cannot be evaluated this near a bound, so nothing shows that the analytic "
    "correction holds. Its intervals may be unreliable.",
    BiasWarning,
)
_INADMISSIBLE = Note(
    "The bias correction would leave the admissible range, so the estimates are uncorrected. "
    "Try approach='unified' or bias_correction='fixed-T'.",
    BoundaryWarning,
)
# The analytic correction holds if it is this near the fixed-T estimates, in standard errors, and its
# standard errors are at least this share of theirs. At both limits a 95% interval still covers 0.93.
_AGREEMENT, _SPREAD_SHARE = 0.2, 0.95
# The correction can be many standard errors, and multiplies any noise in the information by as much. So
# its solves are tighter, and its probes are repeated, each time aiming below the room that is left.
_SHIFT_TOLERANCE, _SHIFT_ROUNDS, _AIM, _MOST_TIGHTENING = ROUGHLY / 10, 4, 0.8, 1000
# That room is never less than this many standard errors, and the probes' noise counts this many times.
_LEAST_ROOM, _NOISE_MARGIN = 0.001, 1.5


@dataclass(frozen=True)
class Corrected:
    """The estimates after one treatment of the bias, and their covariance by ``cov_type``."""

    name: str | None
    estimates: Estimates
    covariance: Callable[[str], Array]

    def noting(self, note: Note) -> Corrected:
        return replace(self, estimates=self.estimates.noting(note))

    @property
    def std_errors(self) -> pd.Series:
        """Under the model, whatever covariance is reported."""
        return pd.Series(np.sqrt(self.covariance("information").diagonal()), list(self.estimates.params))


@dataclass(frozen=True)
class Corrections:
    """Corrects ``found``, the maximum of the likelihood; ``triangle`` is that of [X, lag terms, y]."""

    design: Design
    structure: Structure
    triangle: Array
    settings: Settings
    found: Estimates

    def by_name(self, name: str | None) -> Corrected:
        if name == "auto":
            return self._choose()
        if name == "analytic":
            return self._checked_analytic()
        if name == "fixed-T":
            return self._fixed_t()
        return self._with_information(None, self.found, self._log_det())

    @property
    def _periods(self) -> int:
        return self.design.y.shape[1]

    def _log_det(self) -> LogDeterminant:
        return self.settings.log_determinant(self.structure.lag_space)

    def _too_short(self) -> str | None:
        """Why the analytic correction cannot hold, if the shape of the panel says so."""
        n, periods = self.design.y.shape
        # What it leaves is of order 1 / T^2, and a standard error of order 1 / sqrt(n T).
        return f"there are {n:,} units and only {periods} periods" if 2 * n > periods**3 else None

    def _benchmark(self) -> Corrected | None:
        """The fixed-T estimates, unless their traces are out of reach."""
        try:
            with np.errstate(all="ignore"):
                fixed = self._fixed_t()
        except ValueError:
            return None
        return fixed if np.isfinite(fixed.covariance("information")).all() else None

    def _expect_shift(self) -> None:
        """In blocks, let the pass for the fixed-T estimates also serve the analytic correction."""
        if isinstance(self.design, BlockedDesign) and self.design.lag is not None:
            self.design.expect(lag_task(self.design, self.structure, self.found.params, self._shift_tracer()))

    def _choose(self) -> Corrected:
        fault = self._too_short()
        if fault is None:
            self._expect_shift()
        fixed = self._benchmark()
        if fixed is None:
            return self._analytic().noting(_UNCHECKED)
        if fault is None:
            analytic = self._analytic()
            fault = _disagreement(analytic, fixed)
            if fault is None:
                return analytic
        return fixed.noting(Note(f"The analytic correction does not hold here, as {fault}."))

    def _checked_analytic(self) -> Corrected:
        fault = self._too_short()
        if fault is not None:
            analytic = self._analytic()
        else:
            self._expect_shift()
            fixed, analytic = self._benchmark(), self._analytic()
            if fixed is None:
                return analytic.noting(_UNCHECKED)
            fault = _disagreement(analytic, fixed)
        if fault is None:
            return analytic
        message = (
            f"The analytic correction does not hold here, as {fault}, so its intervals are unreliable. "
            "Use bias_correction='auto' or 'fixed-T'."
        )
        return analytic.noting(Note(message, BiasWarning))

    def _with_information(self, name: str | None, found: Estimates, log_det: LogDeterminant) -> Corrected:
        params, space = found.params, self.structure.lag_space
        if "spatial_lag" in params and found.logdet_method != "exact" and space.n > EXACT_UNITS:
            a = params["spatial_lag"]
            found = replace(found, traces={(space, a): log_det.traces(a, self._periods)})
        tracer = self.settings.tracer(self.structure, found.traces)
        expect_covariance(self.settings.cov_type, self.design, self.structure, params)
        scores = scores_of(self.design, self.structure, params, tracer)
        return Corrected(
            name,
            found,
            lambda cov_type: score_covariance(cov_type, scores, self.design, self.structure, params),
        )

    def _analytic(self) -> Corrected:
        """Lee and Yu (2010b), equation 32."""
        params, log_det = self.found.params, self._log_det()
        bias, form = analytic_bias(self.structure, log_det, params, self._periods)
        shift, error = self._shift(log_det, np.array([bias.get(name, 0.0) for name in params]))
        corrected = {name: value + float(d) for (name, value), d in zip(params.items(), shift, strict=True)}
        if not (np.isfinite(shift).all() and self.structure.admits(corrected) and corrected["sigma2"] > 0):
            return self._with_information(None, self.found.noting(_INADMISSIBLE), log_det)
        found = replace(self.found, params=corrected)
        if error > 0 and found.logdet_method != "exact":
            found = _with_error(found, found.numerical_error + error)
        return self._with_information("analytic", found.noting(Note(_FORMS[form])), log_det)

    def _shift_tracer(self) -> Tracer:
        return replace(self.settings.tracer(self.structure, self.found.traces), rough=_SHIFT_TOLERANCE)

    def _shift(self, log_det: LogDeterminant, bias: Array) -> tuple[Array, float]:
        """The inverse information times the bias of the scores, and its error in standard errors."""
        params, space = self.found.params, self.structure.lag_space
        tracer = self._shift_tracer()
        scores = scores_of(self.design, self.structure, params, tracer)
        if tracer.exact or tracer.size <= EXACT_UNITS or "spatial_lag" not in params:
            return np.nan_to_num(covariance(scores)) @ bias, 0.0
        a, lag = params["spatial_lag"], list(params).index("spatial_lag")
        room, strictness = max(PROMISE - self.found.numerical_error, _LEAST_ROOM), 1.0
        for _ in range(_SHIFT_ROUNDS):
            first, second = log_det.traces(a, round(self._periods * strictness**2))
            tracer = replace(scores.tracer, known={(space, a): (first, second)}, spread=SPREAD / strictness)
            cov = np.nan_to_num(covariance(replace(scores, tracer=tracer)))
            noise = _NOISE_MARGIN * tracer.spread + log_det.curvature_error(a) / abs(second)
            error = noise * abs(cov[lag] @ bias) / cov[lag, lag] ** 0.5
            if not error > room:
                break
            strictness *= min(error / room / _AIM, _MOST_TIGHTENING)
        return cov @ bias, error

    def _fixed_t(self) -> Corrected:
        log_det = self._log_det()
        equations = FixedT(self.design, self.structure.transformed(), self.triangle, log_det)
        params, solved = equations.solve(self.found.params)
        if self.settings.cov_type == "clustered" and isinstance(self.design, BlockedDesign):
            self.design.expect(unit_sums_task(equations.structure, params))
        expect_rsquared(self.design, self.structure, params)
        cov, influence = equations.covariance(params, clustered=False)
        found = replace(self.found, params=params, converged=self.found.converged and solved).noting(
            RECENTRED
        )
        if not solved:
            found = found.noting(NO_ROOT)
        leverage = np.abs(influence[:, equations.lag_places]).sum(axis=1) / np.sqrt(np.abs(cov.diagonal()))
        error = float(leverage.max() * params["sigma2"] * self._periods * equations.spectrum.error)
        if error:
            found = replace(found, logdet_method=log_det.method)

        def covariance_of(cov_type: str) -> Array:
            return equations.covariance(params, clustered=True)[0] if cov_type == "clustered" else cov

        return Corrected("fixed-T", _with_error(found, error), covariance_of)


def _with_error(found: Estimates, error: float) -> Estimates:
    found = replace(found, numerical_error=error)
    if not error > PROMISE:
        return found
    message = f"Approximate traces may have moved the estimates by {error:.2g} standard errors."
    return found.noting(Note(message, AccuracyWarning))


def _disagreement(analytic: Corrected, fixed: Corrected) -> str | None:
    """Why the analytic correction does not hold, if the fixed-T estimates show that it does not."""
    if analytic.name is None:
        return "it would leave the admissible range"
    if NO_ROOT in fixed.estimates.notes:
        return "the outcome is too persistent for a panel this short"
    own = analytic.std_errors
    if own.isna().any():
        return "it has no standard errors"
    gaps = (pd.Series(analytic.estimates.params) - pd.Series(fixed.estimates.params)).abs() / own
    if not gaps.max() <= _AGREEMENT:
        return f"it leaves {gaps.idxmax()} {gaps.max():.1f} standard errors from its fixed-T estimate"
    # The sandwich of sigma2 differs for another reason: it allows for non-normal errors.
    shares = (own / fixed.std_errors).drop("sigma2")
    if not shares.min() >= _SPREAD_SHARE:
        return f"its standard error of {shares.idxmin()} is {1 - shares.min():.0%} too small"
    return None
