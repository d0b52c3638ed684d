"""The model-based bootstrap. Resampling units would break the map, so innovations are resampled instead."""

from __future__ import annotations

from functools import partial
from inspect import signature
from typing import Any

import numpy as np

from spdpd._errors import DataError
from spdpd._models.dynamic import Dynamic
from spdpd._models.dynamic_error import DynamicError
from spdpd._models.moments import GeneralizedMoments
from spdpd._models.random import RandomEffects
from spdpd._models.static import FixedEffects, Pooled
from spdpd._options import choose
from spdpd._results.base import Results, fitted_of
from spdpd._results.irregular import IrregularFit
from spdpd._types import Array
from spdpd._weights.weights import Weights
from spdpd.simulate._irregular_refit import IrregularRefit
from spdpd.simulate._panel import panel
from spdpd.simulate._process import Process
from spdpd.simulate._studies import Study, monte_carlo

_MODELS: dict[str, Any] = {
    model.__name__: model
    for model in (Pooled, FixedEffects, RandomEffects, GeneralizedMoments, Dynamic, DynamicError)
}


def bootstrap(
    fit: Results,
    replications: int = 999,
    *,
    draws: str = "residuals",
    seed: int = 0,
    n_jobs: int | None = None,
) -> Study:
    """Draw new outcomes from a fitted model, and fit each in the same way.

    The regressors, the weights, fixed effects and initial values stay as they are. Innovations and
    random effects are drawn afresh, at the estimated variances. Gaps, weights by period, absorbed effects
    and observation weights stay too. Under ``heteroskedastic=True`` the bootstrap is wild: each innovation
    stays in its cell, and takes a random sign.

    Parameters
    ----------
    fit : Results
        Of any model that describes the whole outcome. That leaves out ``Between``, ``endog``, and a
        ``DynamicError`` that models its initial values.
    replications, seed, n_jobs
        As in `replicate`.
    draws : {"residuals", "normal"}
        Resample the standardised estimates of the innovations and random unit effects, or draw normal ones.
        In a wild bootstrap, ``"normal"`` takes normal multipliers in place of the signs.

    Returns
    -------
    Study
        Its ``truth`` is ``fit.params``, so the ``sd`` of its summary is the bootstrap standard error.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(20, 20)
    >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
    >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
    >>> fit = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time").fit()
    >>> study = spdpd.simulate.bootstrap(fit, 20, n_jobs=1)  # use hundreds in earnest
    >>> print(round(study.summary().loc["x", "sd"], 2))
    0.02
    """
    choose("draws", draws, ("residuals", "normal"))
    fitted, names = fitted_of(fit), fit.params.index
    if fitted.model == "Between" or fitted.options.get("endog") or names.str.startswith("initial:").any():
        raise DataError(
            "This fit does not say how all of its data arise (it is a between fit, or has endogenous "
            "regressors or initial values), so it cannot be bootstrapped. Use cov_type='qml', or "
            "simulate.monte_carlo."
        )
    refit = IrregularRefit(fitted, draws) if isinstance(fitted, IrregularFit) else _Refit(fit, draws)
    study = monte_carlo(refit, {}, replications, seed=seed, n_jobs=n_jobs, progress=fitted.settings.progress)
    return Study(
        study.estimates.set_axis(names, axis=1), study.std_errors.set_axis(names, axis=1), fit.params
    )


class _Refit:
    """One replication. The units are renumbered and the columns renamed, so that no formula runs again."""

    def __init__(self, fit: Results, draws: str) -> None:
        fitted = fitted_of(fit)
        source, structure = fitted.panel, fitted.structure
        self.weights = Weights(source.space.matrix, normalize=None)
        places = {option: Weights(space.matrix, normalize=None) for option, space in source.spaces.items()}
        columns = {f"x{j}": column for j, column in enumerate([*source.x.values(), *source.extra.values()])}
        plain = dict(zip([*source.x, *source.extra], columns, strict=True))
        terms = plain | {term: f"W({plain[name]})" for name, term in fitted.design.durbin.items()}
        self.params = {terms.get(name, name): value for name, value in fitted.params.items()}
        if self.params.get("sigma2_effect", 0) < 0:  # As a moment estimate can be.
            self.params["sigma2_effect"] = 0.0
        # The dynamic model with spatial errors has independent effects, as Anselin's does.
        shared = structure.units.shared and fitted.model != "DynamicError"
        self.design: dict[str, Any] = {"places": places, "structure": "kkp" if shared else "general"}
        process = Process(self.weights, self.params, **self.design)
        # Nothing uses a regressor's value in the initial period, where it may be missing.
        self.design["regressors"] = {name: np.nan_to_num(column) for name, column in columns.items()}
        self.periods = fitted.periods
        if self.periods < source.n_periods:
            self.params.setdefault("time_lag", 0.0)
            self.design |= {"initial": source.y[:, 0], "burn_in": 0}
        units, periods = fitted.effects
        if not structure.units.keeps_means:
            self.design["unit_effects"] = units
        if structure.periods.rank and periods is not None:
            self.design["time_effects"] = np.pad(periods, (source.n_periods - self.periods, 0))
        if draws == "residuals":
            self.design["law"] = partial(_resample, _standardised(process.innovations(fitted.residuals())))
            if structure.units.has_ratio and units is not None and units.any():
                self.design["effect_law"] = partial(
                    _resample, _standardised(process.effect_innovations(units))
                )

        self.model = _MODELS[fitted.model]
        self.formula = "y ~ " + " + ".join([str(int(source.intercept)), *(plain[name] for name in source.x)])
        options: dict[str, Any] = fitted.options | places | {"unit": "unit", "time": "time"}
        options |= {"cov_type": fitted.settings.cov_type, "logdet": fitted.settings.logdet, "progress": False}
        options |= {key: [plain[name] for name in options.get(key, ())] for key in ("durbin", "instruments")}
        # The panel is regular, so observation weights are all equal and there is no column of them.
        options.pop("obs_weights", None)
        self.clusters = None
        if fitted.clusters is not None:
            self.clusters, options["clusters"] = source.cluster_codes(fitted.clusters), "cluster"
        self.options, self.fit_options = (
            {key: value for key, value in options.items() if key in signature(function).parameters}
            for function in (self.model, self.model.fit)
        )

    def __call__(self, rng: np.random.Generator) -> Results:
        data = panel(self.weights, self.periods, self.params, seed=rng, **self.design)
        if self.clusters is not None:
            data["cluster"] = self.clusters[data["unit"]]
        return self.model(self.formula, data, self.weights, **self.options).fit(**self.fit_options)


def _standardised(values: Array) -> Array:
    return (values.ravel() - values.mean()) / values.std()


def _resample(pool: Array, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    return rng.choice(pool, shape)
