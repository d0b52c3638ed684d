"""The random-effects model and its between equation. Equation numbers are those of Lee and Yu (2012).

Model (1)::

    y_t = spatial_lag W y_t + X_t beta + mu + u_t
    u_t = spatial_error M u_t + (I + spatial_ma M) v_t        v_t = serial v_(t-1) + e_t
    mu  = effect_error M mu + (I + effect_ma M) c

Write S = I - spatial_lag W, u_t = A v_t and mu = C c, and let Sigma be the T x T covariance of an AR(1) with
unit innovations. Stacked by period, xi_t = S y_t - X_t beta has the covariance (8) and the likelihood (9)::

    Omega = sigma2_effect kron(1 1', C C') + sigma2 kron(Sigma, A A')
    ln L  = -(nT/2) ln(2 pi) - ln|Omega| / 2 + T ln|S| - xi' Omega^-1 xi / 2

The score (appendix B.2), with D the derivative of Omega in any parameter p that it holds, is::

    beta         X' Omega^-1 xi
    spatial_lag  (kron(I, W) y)' Omega^-1 xi - T tr(W S^-1)
    p            (xi' Omega^-1 D Omega^-1 xi - tr(Omega^-1 D)) / 2

The likelihood is that of the within equation (5), which ``FixedEffects`` maximises, plus that of the between
equation (11). The latter is for the units' means, in which the first and last period weigh 1 and the others
1 - serial. Its likelihood (12; score in appendix B.3) has the form above with T = 1 and::

    Omega = sigma2_effect C C' + sigma2 A A' / ((1 - serial) (T - (T - 2) serial))

``Between`` takes the means times sqrt(T), which moves (n/2) ln T from one part to the other. Random period
effects (Lee and Yu 2010b, equation 14) add sigma2_time kron(I, 1 1') to the Omega of (8).
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spdpd._errors import DataError, IdentificationWarning, warn
from spdpd._inference.covariances import MODEL_BASED
from spdpd._inference.pooling import identified_regressors
from spdpd._likelihood.design import Design
from spdpd._models.base import Durbin, Spatial
from spdpd._models.irregular import Absorb, AnyWeights, IrregularModel, Request, irregular_options
from spdpd._notes import Note
from spdpd._options import choose, flag
from spdpd._progress import Setting, clocked
from spdpd._results.base import Results
from spdpd._results.fitted import Fitted
from spdpd._results.random import RandomEffectsResults
from spdpd._structure.names import DISTURBANCE, EFFECT
from spdpd._structure.periods import PeriodEffects, RandomPeriodEffects
from spdpd._structure.structure import Structure
from spdpd._structure.units import RandomUnitEffects, UnitMeans
from spdpd._types import Array
from spdpd._weights.weights import Weights

STRUCTURES = {"kkp": "KKP", "anselin": "Anselin", "general": "general"}


class _ErrorComponents(IrregularModel):
    def _set_up(
        self,
        formula: str,
        data: Any,
        weights: AnyWeights,
        keys: dict[str, Any],
        spatial: dict[str, Any],
        durbin: Durbin,
        options: dict[str, Any],
        units: type[RandomUnitEffects],
    ) -> None:
        structure, serial = options["structure"], flag("serial", options["serial"])
        choose("structure", structure, tuple(STRUCTURES))
        for option in ("error", "ma"):
            own = spatial[f"effect_{option}"]
            if structure != "general" and own is not None and own is not False:
                raise DataError(
                    f"effect_{option} needs structure='general'; under {structure!r} it is not free."
                )
            spatial[f"effect_{option}"] = structure == "general" and (spatial[option] if own is None else own)
        super().__init__(
            formula,
            data,
            weights,
            **keys,
            spatial=spatial,
            durbin=durbin,
            options=options | {"serial": serial},
            ordered=serial,
        )
        if serial:
            self._need_periods(3, "Effects with serial correlation need")
        elif units.keeps_deviations:
            self._need_periods(2, "Random effects need")
        own_process = structure != "kkp" and bool({*DISTURBANCE, *EFFECT} & set(self._spaces))
        periods = RandomPeriodEffects() if options.get("effects") == "twoway" else PeriodEffects()
        self._structure = Structure(self._panel.space, self._spaces, serial, units(own_process), periods)

    def _fit(self, request: Request) -> Fitted:
        found = self._search(request.settings)
        cov = self._requested_covariance(request, self._scores(request.settings, found), found.params)
        return self._finish_request(Fitted, request, found, cov, {})


class RandomEffects(_ErrorComponents):
    """A spatial panel with random effects, by quasi-maximum likelihood (Lee and Yu 2012).

    The model is that of ``FixedEffects`` with ``mu = effect_error W mu + (I + effect_ma W) c`` for the unit
    effects, c independent of the regressors. Regressors may be constant over time.

    Parameters not listed here are those of ``FixedEffects``.

    Parameters
    ----------
    structure
        ``"kkp"``: the effects share the disturbance's spatial process. ``"anselin"``: they have none.
        ``"general"``: they have their own.
    effect_error, effect_ma
        For the general structure: True, False or a ``Weights``; by default as ``error`` and ``ma``.
    effects
        ``"individual"``, or ``"twoway"`` to add random period effects.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(20, 20)
    >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
    >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
    >>> fit = spdpd.RandomEffects("y ~ x", data, w, unit="unit", time="time").fit()
    >>> fit.params.round(2).to_dict()
    {'Intercept': 0.03, 'x': 0.97, 'spatial_lag': 0.43, 'sigma2': 0.99, 'sigma2_effect': 0.97}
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
        error: Spatial = False,
        ma: Spatial = False,
        serial: bool = False,
        durbin: Durbin = False,
        structure: str = "kkp",
        effect_error: Spatial | None = None,
        effect_ma: Spatial | None = None,
        effects: str = "individual",
        unbalanced: str = "raise",
        absorb: Absorb = None,
        obs_weights: str | None = None,
        heteroskedastic: bool = False,
    ) -> None:
        choose("effects", effects, ("individual", "twoway"))
        spatial = {"lag": lag, "error": error, "ma": ma, "effect_error": effect_error, "effect_ma": effect_ma}
        options = {"serial": serial, "structure": structure, "effects": effects}
        keys: dict[str, Any] = {"unit": unit, "time": time, "unbalanced": unbalanced}
        keys |= irregular_options(absorb, obs_weights, heteroskedastic)
        self._set_up(formula, data, weights, keys, spatial, durbin, options, RandomUnitEffects)
        kind = "Two-way random" if effects == "twoway" else "Random"
        self._title = f"{kind} effects, {STRUCTURES[structure]} structure"
        self._set_columns(self._panel.intercept)

    def _obstacle(self) -> str | None:
        if self._heteroskedastic:
            return (
                "random effects: how they weigh the units' means rests on equal variances. Use "
                "FixedEffects(heteroskedastic=True), or obs_weights if the variances are known."
            )
        if not self._structure.units.shared:
            return (
                f"structure={self._options['structure']!r}: here the effects and the errors must share one "
                "spatial filter. Use structure='kkp'."
            )
        if self._structure.periods.variances:
            return (
                "effects='twoway': random period effects are estimated only by the balanced likelihood. Use "
                f"effects='individual' with absorb={self._panel.time_name!r}, for fixed period effects."
            )
        return super()._obstacle()

    @clocked("Fit")
    def fit(
        self,
        cov_type: str | None = None,
        logdet: str = "auto",
        seed: int = 0,
        progress: Setting = "auto",
        *,
        clusters: Hashable = None,
        lags: int | None = None,
    ) -> RandomEffectsResults:
        """Estimate the model, as ``FixedEffects.fit`` does.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(20, 20)
        >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
        >>> model = spdpd.RandomEffects("y ~ x", data, w, unit="unit", time="time")
        >>> model.fit(cov_type="qml").std_errors.round(2).to_dict()
        {'Intercept': 0.05, 'x': 0.02, 'spatial_lag': 0.03, 'sigma2': 0.04, 'sigma2_effect': 0.08}
        """
        request = self._request(cov_type, logdet, seed, progress, clusters, lags)
        independent = self._structure.units.shared and not self._structure.periods.variances
        if request.settings.cov_type == "clustered" and not independent:
            raise DataError(
                "No filter makes the units independent in this model, so they cannot be clustered. "
                "Use cov_type='qml', or structure='kkp' with effects='individual'."
            )
        if self._problem is None:
            return RandomEffectsResults(self._fit(request))
        if request.settings.cov_type == "qml":
            raise DataError(
                "On an irregular panel the cumulants of the effects and the errors cannot be told apart. Use "
                "cov_type='clustered', which allows for non-normal errors too."
            )
        return RandomEffectsResults(self._finish_irregular(request, self._solve(request), {}))


class Between(_ErrorComponents):
    """The between equation of ``RandomEffects``, for the units' means (Lee and Yu 2012, section 2.3).

    It cannot identify regressors whose mean is the same for all units, which are left out with a warning.
    When the effects share the disturbance's spatial process it identifies only the variance of their sum,
    ``sigma2_between``. The parameters are those of ``RandomEffects``.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(20, 20)
    >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
    >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
    >>> fit = spdpd.Between("y ~ x", data, w, unit="unit", time="time").fit()
    >>> fit.params.round(2).to_dict()
    {'Intercept': 0.03, 'x': 1.07, 'spatial_lag': 0.36, 'sigma2_between': 1.17}
    """

    _takes_blocks = False

    def __init__(
        self,
        formula: str,
        data: Any,
        weights: Weights,
        *,
        unit: str | None = None,
        time: str | None = None,
        lag: Spatial = True,
        error: Spatial = False,
        ma: Spatial = False,
        serial: bool = False,
        durbin: Durbin = False,
        structure: str = "kkp",
        effect_error: Spatial | None = None,
        effect_ma: Spatial | None = None,
        unbalanced: str = "raise",
    ) -> None:
        spatial = {"lag": lag, "error": error, "ma": ma, "effect_error": effect_error, "effect_ma": effect_ma}
        options = {"serial": serial, "structure": structure}
        keys = {"unit": unit, "time": time, "unbalanced": unbalanced}
        self._set_up(formula, data, weights, keys, spatial, durbin, options, UnitMeans)
        self._title = f"Between equation, {STRUCTURES[structure]} structure"
        lagged = self._spaces.get("spatial_lag")
        self._whole = self._design = design = Design.build(
            self._panel, self._durbin, self._panel.intercept, lagged
        )
        kept = (
            identified_regressors(design, self._structure)
            if self._panel.n > len(design.x)
            else list(design.x)
        )
        self._left_out = [name for name in design.x if name not in kept]
        if self._left_out:
            message = (
                f"The between equation cannot identify {', '.join(self._left_out)}: their unit means are "
                "collinear with the other regressors'. They are left out."
            )
            warn(message, IdentificationWarning)
            self._notes.append(Note(message))
            durbin_kept = {
                name: term for name, term in design.durbin.items() if name in kept and term in kept
            }
            self._design = replace(design, x={name: design.x[name] for name in kept}, durbin=durbin_kept)
        limit = (
            "The between equation cannot identify sigma2 and sigma2_effect apart; sigma2_between is the "
            "variance of the effect plus the mean innovation."
            if self._structure.units.shared
            else "The between equation tells sigma2 from sigma2_effect only by their spatial patterns, and "
            "so identifies them weakly."
        )
        self._notes.append(Note(limit))
        self._prepare()

    def loglik(self, params: Mapping[str, float] | pd.Series) -> float:
        """Return the log-likelihood at this model's parameters, or at those of ``RandomEffects``.

        It is the density of the unit means times sqrt(T), so that random = within + between.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(20, 20)
        >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
        >>> params = {"x": 1, "spatial_lag": 0.4, "sigma2": 1}
        >>> within = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time").loglik(params)
        >>> params |= {"Intercept": 0, "sigma2_effect": 1}
        >>> between = spdpd.Between("y ~ x", data, w, unit="unit", time="time").loglik(params)
        >>> random = spdpd.RandomEffects("y ~ x", data, w, unit="unit", time="time").loglik(params)
        >>> print(f"{within + between:.1f} {random:.1f}")
        -3217.4 -3217.4
        """
        names = self._names
        if (
            self._structure.units.shared
            and isinstance(params, Mapping | pd.Series)
            and "sigma2_between" not in params
        ):
            names = [*(name for name in names if name != "sigma2_between"), "sigma2", "sigma2_effect"]
        values = self._checked(params, names, self._left_out)
        if values is None:
            return -np.inf
        if any(values.get(name) for name in self._left_out):
            # These columns are combinations of the others, so they only shift the outcome.
            shift = self._whole.combination(
                values, leave=[n for n in self._whole.x if n not in self._left_out or n not in values]
            )
            return self._shifted(shift)._value(values)
        return self._value(values)

    def _shifted(self, shift: Array) -> Between:
        other = copy(self)
        other._design = replace(self._design, y=self._design.y - shift)
        other._prepare()
        return other

    @clocked("Fit")
    def fit(
        self, cov_type: str = "information", logdet: str = "auto", seed: int = 0, progress: Setting = "auto"
    ) -> Results:
        """Estimate the model. The arguments are those of ``FixedEffects.fit``, without ``"clustered"``.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(20, 20)
        >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
        >>> model = spdpd.Between("y ~ x", data, w, unit="unit", time="time")
        >>> model.fit().std_errors.round(2).to_dict()
        {'Intercept': 0.05, 'x': 0.12, 'spatial_lag': 0.07, 'sigma2_between': 0.08}
        """
        return Results(
            self._fit(Request(self._settings(cov_type, MODEL_BASED, logdet, seed, progress), None))
        )
