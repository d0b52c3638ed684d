"""The dynamic panel with spatial errors (Li and Qin 2021; Lee and Yu 2010b, section 3.3).

Model (Lee and Yu's equation 34; without mu, Li and Qin's 1 and 2)::

    y_t = time_lag y_(t-1) + X_t beta + mu + u_t        u_t = spatial_error W u_t + v_t

Write R = I - spatial_error W and K = (R'R)^-1. Each case stacks N disturbances e = y - Z delta by period,
where Z holds the lagged outcome and the regressors. With Omega their covariance, and D its derivative in a
parameter p, the likelihood and score are::

    ln L   -(N/2) ln(2 pi) - ln|Omega| / 2 - e' Omega^-1 e / 2
    delta  Z' Omega^-1 e
    p      (e' Omega^-1 D Omega^-1 e - tr(Omega^-1 D)) / 2

Without effects, Omega = sigma2 kron(I, K): Li and Qin's (5) and (6), with the score below (6). The other
cases are in Lee and Yu's section 3.3, without numbers:

- Random effects add sigma2_effect kron(1 1', I).
- Endogenous initial values add an equation for y_0. Its disturbance has the covariance
  sigma2_effect / (1 - time_lag) with each later one of its unit, so time_lag has both kinds of score, and::

      Var = (sigma2_initial + sigma2_effect / (1 - time_lag)^2) I + sigma2 K / (1 - time_lag^2)

- Fixed effects take first differences, so Omega = sigma2 kron(H, K), with 2 on H's diagonal and -1 beside it.
  The first difference has its own equation, and the first block is sigma2_initial I + initial_scale sigma2 K.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from spdpd._errors import BiasWarning, DataError
from spdpd._inference.covariances import LIKELIHOOD_COV_TYPES, MODEL_BASED
from spdpd._inference.estimates import Estimates, Settings
from spdpd._inference.forms import Scores
from spdpd._inference.observed import observed_covariance
from spdpd._inference.period_effects import JointPeriodEffects
from spdpd._inference.short_scores import short_scores
from spdpd._likelihood.design import Design
from spdpd._likelihood.dynamics import estimation_bias
from spdpd._likelihood.short import MOST_PERIODS, ShortLikelihood
from spdpd._likelihood.short_equations import Equations
from spdpd._likelihood.short_kinds import Differences, Endogenous, Exogenous
from spdpd._models.base import Durbin
from spdpd._models.likelihood import LikelihoodModel
from spdpd._models.searching import search
from spdpd._notes import Note
from spdpd._options import choose, flag
from spdpd._progress import Setting, clocked
from spdpd._results.dynamic_error import DynamicErrorFit, DynamicErrorResults
from spdpd._structure.names import Values
from spdpd._structure.periods import EstimatedPeriodEffects, PeriodEffects
from spdpd._structure.structure import Structure
from spdpd._structure.units import FixedUnitEffects, RandomUnitEffects, UnitEffects
from spdpd._types import Array
from spdpd._weights.weights import Weights

_INITIAL_VALUES = {"exogenous": Exogenous(), "endogenous": Endogenous()}
_UNIT_EFFECTS = {
    None: UnitEffects(),
    "random": RandomUnitEffects(own_process=True),
    "individual": FixedUnitEffects(),
}
# With the initial values, and one more for first differences.
_LEAST_PERIODS = {None: 2, "random": 3, "individual": 4}
# A bias of this many standard errors takes the coverage of a 95% interval to 83%.
_TOLERATED_BIAS = 1.0


def _period_bias_notes(structure: Structure, periods: int, params: Values, cov: Array) -> list[Note]:
    # Each period effect takes the same amount from the expected scores of the disturbances' parameters.
    lost = estimation_bias(structure, params)
    row = dict(zip(params, cov[list(params).index("spatial_error")], strict=True))
    bias = -structure.units.cross_sections(periods) * sum(row[name] * score for name, score in lost.items())
    if not abs(bias) > _TOLERATED_BIAS * abs(row["spatial_error"]) ** 0.5:
        return []
    message = (
        f"With {periods:,} periods for {structure.home.n:,} units, the period effects bias spatial_error by "
        f"about {bias:.2g}, which is large beside its standard error. The slopes and time_lag are hardly "
        "affected."
    )
    if structure.units == UnitEffects():
        message += " el_conf_int gives intervals without this bias."
    return [Note(message, BiasWarning)]


class DynamicError(LikelihoodModel):
    """A dynamic panel with spatial errors, by quasi-maximum likelihood; consistent for a fixed T.

    ``y_t = time_lag y_(t-1) + X_t beta + mu + alpha_t + u_t`` with ``u_t = spatial_error W u_t + v_t``.
    The first period of the data supplies the initial values.

    Parameters not listed here are those of ``FixedEffects``.

    Parameters
    ----------
    effects
        None (no ``mu``), ``"random"``, or ``"individual"`` for fixed effects, which first differences remove.
    initial
        With random effects: whether the initial values are ``"exogenous"``, or ``"endogenous"`` and modelled
        by the approximation of Bhargava and Sargan (1983). With fixed effects the first difference is always
        modelled.
    time_effects
        Whether to have the fixed period effects ``alpha_t``, which take the place of the intercept. The fit
        is that with a dummy for each period.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(20, 20)
    >>> truth = {"x": 1, "time_lag": 0.5, "spatial_error": 0.4, "sigma2_effect": 1}
    >>> data = spdpd.simulate.panel(w, 4, truth, seed=1)
    >>> fit = spdpd.DynamicError("y ~ x", data, w, unit="unit", time="time", effects="individual").fit()
    >>> fit.params[["x", "time_lag", "spatial_error"]].round(2).to_dict()
    {'x': 1.04, 'time_lag': 0.5, 'spatial_error': 0.36}
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        weights: Weights,
        *,
        unit: str | None = None,
        time: str | None = None,
        effects: str | None = None,
        initial: str = "exogenous",
        time_effects: bool = False,
        durbin: Durbin = False,
        unbalanced: str = "raise",
    ) -> None:
        if effects in ("time", "twoway"):
            raise DataError(
                f"DynamicError has no effects={effects!r}. For period effects pass time_effects=True, with "
                "effects=None, 'random' or 'individual'."
            )
        time_effects = flag("time_effects", time_effects)
        choose("effects", effects, (None, "random", "individual"))
        choose("initial", initial, ("exogenous", "endogenous"))
        if effects is None and initial == "endogenous":
            raise DataError(
                "Without effects the initial values are exogenous. Use effects='random' or "
                "initial='exogenous'."
            )
        super().__init__(
            formula,
            data,
            weights,
            unit=unit,
            time=time,
            unbalanced=unbalanced,
            durbin=durbin,
            spatial={"error": True},
            options={"effects": effects, "initial": initial, "time_effects": time_effects},
            ordered=True,
            initial=True,
        )
        panel, fixed = self._panel, effects == "individual"
        self._need_periods(_LEAST_PERIODS[effects], "With its initial values, this model needs")
        periods = EstimatedPeriodEffects() if time_effects else PeriodEffects()
        self._structure = Structure(panel.space, self._spaces, units=_UNIT_EFFECTS[effects], periods=periods)
        intercept = panel.intercept and not (fixed or time_effects)
        self._design = Design.build(panel, self._durbin, intercept, dynamic=["time_lag"])
        self._title = "Dynamic panel with spatial errors" + (", period effects" if time_effects else "")
        self._equations: Equations | None = None
        if effects is None:
            self._prepare()
            return
        if panel.n_periods > MOST_PERIODS:
            raise DataError(
                f"DynamicError with effects is for at most {MOST_PERIODS} periods. For long panels use "
                "Dynamic."
            )
        kind = Differences() if fixed else _INITIAL_VALUES[initial]
        self._title += f", {kind.description}"
        self._equations = Equations(panel, self._design, kind, time_effects)

    def _likelihood(self, method: str = "auto", seed: int = 0) -> ShortLikelihood:
        assert self._equations is not None
        return ShortLikelihood(self._equations, self._structure, method, seed)

    @property
    def _names(self) -> list[str]:
        names = [*self._design.x, "spatial_error", "sigma2"]
        if self._equations is None:
            return names
        names += self._equations.kind.parameters
        listed = {*names, *self._equations.intercepts}
        return [*names, *(name for name in self._equations.names if name not in listed)]

    def _value(self, values: Values) -> float:
        return super()._value(values) if self._equations is None else self._likelihood().value(values)

    def _observed(self, settings: Settings, params: Values, structure: Structure | None = None) -> Array:
        if self._equations is None:
            return super()._observed(settings, params, structure)
        return observed_covariance(self._likelihood(settings.logdet, settings.seed), params)

    def _search_short(self, settings: Settings) -> tuple[Estimates, Scores]:
        likelihood = self._likelihood(settings.logdet, settings.seed)
        found = search(likelihood, self._structure, settings)
        params = {name: found.params[name] for name in [*self._names, *likelihood.equations.intercepts]}
        tracer = settings.tracer(self._structure, found.traces)
        return replace(found, params=params), short_scores(likelihood, self._design, params, tracer)

    def _period_effects(self, params: Mapping[str, float], cov: Array) -> JointPeriodEffects | None:
        if self._equations is None or not self._equations.intercepts:
            return None
        intercepts, period_map = self._equations.intercepts, self._equations.period_map()
        places = [list(params).index(name) for name in [*intercepts, *self._design.x]]
        change = block_diag(period_map, np.eye(len(self._design.x)))
        return JointPeriodEffects.from_joint(
            period_map @ [params[name] for name in intercepts],
            {name: params[name] for name in self._design.x},
            change @ cov[np.ix_(places, places)] @ change.T,
        )

    @clocked("Fit")
    def fit(
        self, cov_type: str = "information", logdet: str = "auto", seed: int = 0, progress: Setting = "auto"
    ) -> DynamicErrorResults:
        """Estimate the model, as ``FixedEffects.fit`` does; ``"clustered"`` needs ``effects=None``.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(20, 20)
        >>> truth = {"x": 1, "time_lag": 0.5, "spatial_error": 0.4, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 4, truth, seed=1)
        >>> model = spdpd.DynamicError("y ~ x", data, w, unit="unit", time="time", effects="individual")
        >>> model.fit(cov_type="qml").std_errors[["x", "time_lag"]].round(2).to_dict()
        {'x': 0.03, 'time_lag': 0.03}
        """
        if self._equations:
            settings = self._settings(cov_type, MODEL_BASED, logdet, seed, progress)
            whole, scores = self._search_short(settings)
        else:
            settings = self._settings(cov_type, LIKELIHOOD_COV_TYPES, logdet, seed, progress)
            whole = self._search(settings)
            scores = self._scores(settings, whole)
        joint = self._covariance(settings, scores, whole.params)
        # The equations' intercepts come last, and are reported as effects rather than as parameters.
        params = {name: whole.params[name] for name in self._names}
        cov = joint[: len(params), : len(params)].copy()
        notes = _period_bias_notes(self._structure, self._design.y.shape[1], params, cov)
        found, periods = (
            replace(whole, params=params).noting(*notes),
            self._period_effects(whole.params, joint),
        )
        return DynamicErrorResults(
            self._finish(DynamicErrorFit, settings, found, cov, joint=periods), scores.basis
        )
