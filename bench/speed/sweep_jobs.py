"""The jobs of the sweep: every model, covariance, option, test and impact, each with its plain neighbour."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

import spdpd
from bench.speed.common import FORMULA, KEYS, Case
from spdpd import diagnostics

# The parameters of the data, from the coefficient that the sweep sets.
PROCESSES = {
    "lag": lambda c: {"spatial_lag": c},
    "error": lambda c: {"spatial_error": c},
    "both": lambda c: {"spatial_lag": 0.3, "spatial_error": c, "serial": 0.3},
    "ma": lambda c: {"spatial_ma": c},
    "dynamic": lambda c: {"spatial_lag": 0.6 * c, "time_lag": 0.4 * c},
    "short": lambda c: {"spatial_error": c, "time_lag": 0.4},
}
_GAP_SHARE = 0.05


@dataclass(frozen=True)
class Job:
    """A fit from fresh weights, and what is then asked of it."""

    name: str
    # The job that differs from this one by an option, or by a step at the end.
    neighbour: str | None
    model: type = spdpd.FixedEffects
    process: str = "lag"
    options: dict[str, Any] = field(default_factory=dict)
    fitting: dict[str, Any] = field(default_factory=dict)
    prepare: Callable[[Case], Case] = lambda case: case
    then: Callable[[Any, Case], Any] = lambda fit, case: None

    def __call__(self, case: Case) -> None:
        self.then(case.fit(self.model, self.fitting, **self.options), case)

    def but(self, name: str, **changes: Any) -> "Job":
        return replace(self, name=name, neighbour=self.name, **changes)

    def given(self, name: str, **options: Any) -> "Job":
        return self.but(name, options=self.options | options)

    def fitted(self, name: str, **fitting: Any) -> "Job":
        return self.but(name, fitting=fitting)

    def followed(self, name: str, step: Callable[[Any], Any]) -> "Job":
        return self.but(name, then=lambda fit, case: step(fit))


class _ChangingCase(Case):
    def weights(self) -> dict:
        both = super().weights(), spdpd.Weights(self.matrix.T, self.ids)
        return {time: both[time % 2] for time in self.data["time"].unique()}


def _with_gaps(case: Case) -> Case:
    return replace(case, data=case.data[np.random.default_rng(0).random(len(case.data)) >= _GAP_SHARE])


def _changing(case: Case) -> Case:
    return _ChangingCase(case.matrix, case.ids, case.data)


def _forecast(fit: Any, case: Case) -> None:
    last = case.data["time"].max()
    future = case.data[case.data["time"] > last - 3]
    fit.forecast(future.assign(time=future["time"] + 3).drop(columns="y"), level=0.95)


def _moran_by_period(fit: Any, case: Case) -> None:
    diagnostics.moran_by_period(case.data, case.weights(), ["y"], **KEYS)


def _beside(model: type, test: Callable[[Any, Any], Any], **options: Any) -> Callable[[Any, Case], Any]:
    """Apply a test to another fit and this one."""
    return lambda fit, case: test(model(FORMULA, case.data, case.weights(), **KEYS, **options).fit(), fit)


PLAIN = Job("Fixed effects, lag", None)
_ERRORS = {"lag": False, "error": True}
_both = PLAIN.but("Lag and error", process="both", options={"error": True})
_pooled = PLAIN.but("`Pooled`", model=spdpd.Pooled)
_plain_pooled = _pooled.given("`Pooled`, no spatial term", lag=False)
_random = PLAIN.but("`RandomEffects`, KKP", model=spdpd.RandomEffects, process="error", options=_ERRORS)
_anselin = replace(_random.given("Random, Anselin", structure="anselin"), neighbour=_both.name)
_moments = PLAIN.but("`GeneralizedMoments`", model=spdpd.GeneralizedMoments, process="error")
_dynamic = PLAIN.but("`Dynamic`", model=spdpd.Dynamic, process="dynamic")
_short = _dynamic.but("`DynamicError`", model=spdpd.DynamicError, process="short")
_twoway = PLAIN.given("Two-way Durbin", effects="twoway", durbin=True)

JOBS = [
    PLAIN,
    _twoway,
    PLAIN.but("Direct approach", options={"approach": "direct"}, fitting={"bias_correction": "analytic"}),
    _both,
    _both.given("Lag, error and serial", serial=True),
    _both.but("Moving average", process="ma", options={"lag": False, "ma": True}),
    _pooled,
    _plain_pooled,
    _random,
    _random.given("Random, two-way", effects="twoway"),
    _anselin,
    replace(_random.given("Random, general", structure="general"), neighbour=_both.name),
    _random.but("`Between`", model=spdpd.Between),
    _moments,
    _moments.given("Moments, with a lag", lag=True),
    _dynamic,
    _dynamic.given("Dynamic, two-way", effects="twoway"),
    _dynamic.given("Dynamic, unified", effects="twoway", approach="unified"),
    _dynamic.fitted("Dynamic, analytic", bias_correction="analytic"),
    _short,
    _short.given("Short, random", effects="random"),
    _short.given("Short, endogenous", effects="random", initial="endogenous"),
    _short.given("Short, fixed", effects="individual"),
    *(PLAIN.fitted(f'`"{name}"`', cov_type=name) for name in ("observed", "qml", "clustered")),
    PLAIN.fitted('`"driscoll-kraay"`', cov_type="driscoll-kraay"),
    PLAIN.fitted("`clusters`", clusters="state"),
    _both.fitted('Lag and error, `"qml"`', cov_type="qml"),
    _both.fitted('Lag and error, `"clustered"`', cov_type="clustered"),
    _moments.fitted('Moments, `"clustered"`', cov_type="clustered"),
    PLAIN.fitted('`logdet="exact"`', logdet="exact"),
    PLAIN.but("5% missing", options={"unbalanced": "missing"}, prepare=_with_gaps),
    PLAIN.but("5% absent", options={"unbalanced": "absent"}, prepare=_with_gaps),
    PLAIN.but("Changing weights", prepare=_changing),
    PLAIN.given("`absorb`", absorb=["state:time"]),
    PLAIN.given("`obs_weights`", obs_weights="population"),
    PLAIN.given("`heteroskedastic`", heteroskedastic=True),
    _twoway.followed("Impacts", lambda fit: (fit.impacts(), fit.impacts(by="variable"))),
    _twoway.followed("Summary and Wald tests", lambda fit: (str(fit.summary()), fit.wald_common_factor())),
    PLAIN.followed("Predictions", lambda fit: (fit.resids, fit.predict(), fit.estimated_effects)),
    PLAIN.followed("`el_test`", lambda fit: fit.el_test({"x1": 1.0})),
    PLAIN.followed("`el_conf_int`, one", lambda fit: fit.el_conf_int(params="spatial_lag", progress=False)),
    _dynamic.followed("Long-run impacts", lambda fit: (fit.impacts("long"), fit.stability)),
    _dynamic.followed("Impulse responses", lambda fit: fit.impulse_response("x1")),
    _dynamic.but("Forecast intervals", then=_forecast),
    replace(_plain_pooled.followed("`lm_spatial`", diagnostics.lm_spatial), neighbour=_pooled.name),
    # These two fit Anselin's model under their nulls.
    *(
        replace(_plain_pooled.followed(f"`{test.__name__}`", test), neighbour=_anselin.name, process="error")
        for test in (diagnostics.bsk, diagnostics.bsjk)
    ),
    _random.but("`hausman`", then=_beside(spdpd.FixedEffects, diagnostics.hausman, **_ERRORS)),
    _random.followed("`mundlak`", diagnostics.mundlak),
    _twoway.but("`lr_test`", then=_beside(spdpd.FixedEffects, diagnostics.lr_test, effects="twoway")),
    PLAIN.followed("`cross_dependence`", diagnostics.cross_dependence),
    PLAIN.followed("`moran`", diagnostics.moran),
    PLAIN.but("`moran_by_period`", then=_moran_by_period),
    PLAIN.followed("`heteroskedasticity`", diagnostics.heteroskedasticity),
    PLAIN.followed("`specification`", diagnostics.specification),
    PLAIN.but(
        "`model_probabilities`",
        then=_beside(spdpd.FixedEffects, lambda *fits: diagnostics.model_probabilities(fits), **_ERRORS),
    ),
]
