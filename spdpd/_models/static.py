"""Fixed-effects and pooled models. Equation numbers are those of Lee and Yu (2010a).

Model (19; without alpha_t, 1; ``Pooled`` has neither effect)::

    y_t = spatial_lag W y_t + X_t beta + c + alpha_t + u_t        u_t = spatial_error M u_t + v_t

Write S = I - spatial_lag W and R = I - spatial_error M. Period effects lie along R 1, and Q is the projection
off that vector, or I if there are none. With unit effects y_t and X_t are deviations from the units' means,
and T* = T - 1; without them T* = T. With v_t = Q R (S y_t - X_t beta) and N = T* tr Q, the likelihood of the
transformation approach is::

    ln L = -(N/2) ln(2 pi sigma2) + T* ln(Jacobian) - sum_t v_t'v_t / (2 sigma2)

Without period effects, ln(Jacobian) = ln|S| + ln|R| (7). With them, and rows that sum to one, it loses
ln(1 - spatial_lag) + ln(1 - spatial_error) (24). For any weights, tr(Q ln S) takes the place of ln|S|, and
ln|R| loses ln(1'R'R 1 / n) / 2. The score (40; with period effects, 54) is::

    beta           sum_t (R X_t)'v_t / sigma2
    spatial_lag    sum_t (R W y_t)'v_t / sigma2 - T* tr(Q R W S^-1 R^-1)
    spatial_error  sum_t (M (S y_t - X_t beta - alpha_t))'v_t / sigma2 - T* tr(Q M R^-1)
    sigma2         (sum_t v_t'v_t - N sigma2) / (2 sigma2^2)

where alpha_t is at its least-squares value. With period effects, both spatial terms and unequal row sums, the
estimates solve these equations, which are then not quite a gradient; see `spdpd._likelihood.lag_share`.

The direct approach (4 and 21, with scores 36 and 50) has the same v_t, but T for T*, and I for Q in N and in
the traces. Its bias corrections are (18) and (34).

Moving-average errors and serial correlation follow Lee and Yu (2012): model (2), likelihood (5) and the score
in their appendix B.1. R becomes (I + spatial_ma M)^-1 R, and the periods are whitened for ``serial``.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from spdpd._errors import BoundaryWarning, DataError
from spdpd._inference.estimates import Estimates, Settings
from spdpd._inference.forms import covariance
from spdpd._likelihood.dynamics import estimation_bias
from spdpd._models.base import Durbin, Spatial
from spdpd._models.irregular import Absorb, AnyWeights, IrregularModel, irregular_options
from spdpd._models.likelihood import EFFECTS
from spdpd._notes import Note
from spdpd._options import choose, flag
from spdpd._progress import Setting, clocked
from spdpd._results.empirical import EmpiricalResults
from spdpd._results.fitted import Fitted
from spdpd._structure.periods import EstimatedPeriodEffects, FixedPeriodEffects, PeriodEffects
from spdpd._structure.structure import Structure
from spdpd._structure.units import EstimatedUnitEffects, FixedUnitEffects, UnitEffects
from spdpd._types import Array

_UNIT_EFFECTS = {"transformation": FixedUnitEffects(), "direct": EstimatedUnitEffects()}
_PERIOD_EFFECTS = {"transformation": FixedPeriodEffects(), "direct": EstimatedPeriodEffects()}
_NO_BIAS = Note("The transformation approach has no bias to correct.")


class Pooled(IrregularModel):
    """A spatial panel without effects, by quasi-maximum likelihood.

    ``y_t = spatial_lag W y_t + X_t beta + u_t`` with ``u_t = spatial_error M u_t + (I + spatial_ma M) v_t``,
    where ``v_t`` may be AR(1). The parameters are those of ``FixedEffects``, and the intercept is kept.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(20, 20)
    >>> truth = {"Intercept": 2, "x": 1, "spatial_lag": 0.4}
    >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
    >>> fit = spdpd.Pooled("y ~ x", data, w, unit="unit", time="time").fit()
    >>> fit.params.round(2).to_dict()
    {'Intercept': 1.9, 'x': 0.97, 'spatial_lag': 0.43, 'sigma2': 0.99}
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
        unbalanced: str = "raise",
        absorb: Absorb = None,
        obs_weights: str | None = None,
        heteroskedastic: bool = False,
    ) -> None:
        serial = flag("serial", serial)
        super().__init__(
            formula,
            data,
            weights,
            unit=unit,
            time=time,
            unbalanced=unbalanced,
            durbin=durbin,
            **irregular_options(absorb, obs_weights, heteroskedastic),
            spatial={"lag": lag, "error": error, "ma": ma},
            options={"serial": serial},
            ordered=serial,
        )
        if serial:
            self._need_periods(2, "Serial correlation needs")
        self._title = "Pooled spatial panel"
        self._structure = Structure(self._panel.space, self._spaces, serial)
        self._set_columns(self._panel.intercept)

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
    ) -> EmpiricalResults:
        """Estimate the model. The arguments are those of ``FixedEffects.fit``.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(20, 20)
        >>> truth = {"x": 1, "spatial_lag": 0.4}
        >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
        >>> model = spdpd.Pooled("y ~ x", data, w, unit="unit", time="time")
        >>> model.fit(cov_type="clustered").std_errors.round(2).to_dict()
        {'Intercept': 0.02, 'x': 0.02, 'spatial_lag': 0.03, 'sigma2': 0.03}
        """
        request = self._request(cov_type, logdet, seed, progress, clusters, lags)
        if self._problem is not None:
            return EmpiricalResults(self._finish_irregular(request, self._solve(request), {}), None)
        found = self._search(request.settings)
        scores = self._scores(request.settings, found)
        cov = self._requested_covariance(request, scores, found.params)
        return EmpiricalResults(self._finish_request(Fitted, request, found, cov, {}), scores.basis)


class FixedEffects(IrregularModel):
    """A spatial panel with fixed effects, by quasi-maximum likelihood (Lee and Yu 2010a, 2012).

    ``y_t = spatial_lag W y_t + X_t beta + c + alpha_t + u_t`` with
    ``u_t = spatial_error M u_t + (I + spatial_ma M) v_t``, where ``v_t`` may be AR(1).

    Parameters
    ----------
    formula
        Such as ``"y ~ x + log(z)"``. Formulas run Python code.
    data
        A long frame with a row for each unit and period, in any order; or a Dask DataFrame, or the path of a
        Parquet file or folder, which may be larger than memory.
    weights
        Joined to the data by id. A mapping from periods to weights lets them change over time.
    unit, time
        The columns of unit ids and periods; by default the two levels of the index.
    lag, error, ma
        Whether to have a spatial lag, autoregressive errors and moving-average errors. Each may also
        be a ``Weights`` of its own.
    serial
        Whether the innovations are AR(1) over time.
    durbin
        True, or the regressors whose spatial lags (under ``weights``) are regressors too.
    effects
        ``"individual"``, ``"time"`` or ``"twoway"``.
    approach
        ``"transformation"`` removes the effects, and is consistent at any T. ``"direct"`` estimates them.
    unbalanced
        What a row that is not there, or holds NaN, means. ``"raise"``: an error. ``"missing"``: the unit
        acted on its neighbours, but was not recorded. ``"absent"``: it took no part in that period.
        ``"drop_units"`` drops incomplete units, which cuts the map and biases the spatial coefficients.
    absorb
        Further fixed effects: ``"state:year"`` has one for each combination of categories, and
        ``"fips[year]"`` a level and a slope on ``year`` for each ``fips``.
    obs_weights
        A column to which the precision of each observation is proportional.
    heteroskedastic
        Whether to keep the estimates consistent under unequal variances.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(20, 20)
    >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
    >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
    >>> fit = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time", effects="twoway").fit()
    >>> fit.params.round(2).to_dict()
    {'x': 0.96, 'spatial_lag': 0.44, 'sigma2': 0.99}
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
        effects: str = "individual",
        approach: str = "transformation",
        unbalanced: str = "raise",
        absorb: Absorb = None,
        obs_weights: str | None = None,
        heteroskedastic: bool = False,
    ) -> None:
        choose("effects", effects, tuple(EFFECTS))
        choose("approach", approach, ("transformation", "direct"))
        serial = flag("serial", serial)
        if serial and approach == "direct" and effects != "time":
            raise DataError(
                "The direct approach is inconsistent for the serial coefficient. Use "
                "approach='transformation'."
            )
        super().__init__(
            formula,
            data,
            weights,
            unit=unit,
            time=time,
            unbalanced=unbalanced,
            durbin=durbin,
            **irregular_options(absorb, obs_weights, heteroskedastic),
            spatial={"lag": lag, "error": error, "ma": ma},
            ordered=serial,
            options={"serial": serial, "effects": effects, "approach": approach},
        )
        if serial:
            self._need_periods(2 if effects == "time" else 3, "These effects and serial correlation need")
        elif effects != "time":
            self._need_periods(2, "Unit effects need")
        self._title = f"{EFFECTS[effects]} fixed effects, {approach} approach"
        self._structure = Structure(
            self._panel.space,
            self._spaces,
            serial,
            units=UnitEffects() if effects == "time" else _UNIT_EFFECTS[approach],
            periods=PeriodEffects() if effects == "individual" else _PERIOD_EFFECTS[approach],
        )
        self._set_columns(intercept=False)

    @clocked("Fit")
    def fit(
        self,
        cov_type: str | None = None,
        logdet: str = "auto",
        seed: int = 0,
        progress: Setting = "auto",
        bias_correction: str | None = None,
        *,
        clusters: Hashable = None,
        lags: int | None = None,
    ) -> EmpiricalResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type
            ``"information"`` (expected information), ``"observed"`` (the negative Hessian, as in Stata),
            ``"qml"`` (the sandwich for non-normal errors), ``"clustered"`` or ``"driscoll-kraay"``. The
            default is the first, or ``"clustered"`` with ``heteroskedastic=True`` or ``clusters``.
        logdet
            ``"auto"``, ``"exact"``, ``"chebyshev"`` or ``"barry-pace"``.
        seed
            Of the random probes that approximate traces on large maps.
        progress
            Whether to show progress; ``"auto"`` does so for long runs in a terminal or notebook.
        bias_correction
            ``"analytic"`` corrects the direct approach (Lee and Yu 2010a, equations 18 and 34).
        clusters
            A column of clusters that hold whole units. By default each unit is its own.
        lags
            The periods over which Driscoll-Kraay errors allow for correlation; by default
            ``4 (T / 100)^(2/9)``.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(20, 20)
        >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
        >>> model = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time")
        >>> model.fit(cov_type="qml").std_errors.round(2).to_dict()
        {'x': 0.02, 'spatial_lag': 0.03, 'sigma2': 0.04}
        """
        choose("bias_correction", bias_correction, (None, "analytic"))
        request = self._request(cov_type, logdet, seed, progress, clusters, lags)
        settings, options = request.settings, {"bias_correction": bias_correction}
        if self._problem is not None:
            solution = self._solve(request)
            if bias_correction:
                solution = replace(solution, estimates=solution.estimates.noting(_NO_BIAS))
            return EmpiricalResults(self._finish_irregular(request, solution, options), None)
        found, title = self._search(settings), self._title
        direct = self._options["approach"] == "direct"
        if direct and not bias_correction and settings.cov_type not in ("information", "observed"):
            cov, basis = self._direct_covariance(settings, found)
        else:
            structure = self._structure
            if direct and bias_correction:
                found, structure = self._corrected(settings, found), structure.transformed()
                title += ", bias-corrected"
            elif bias_correction:
                found = found.noting(_NO_BIAS)
            scores = self._scores(settings, found, structure)
            basis = scores.basis
            if settings.cov_type == "observed":
                cov = self._observed(settings, found.params, structure)
            else:
                cov = self._requested_covariance(request, scores, found.params)
        return EmpiricalResults(
            self._finish_request(Fitted, request, found, cov, options, title=title), basis
        )

    @property
    def _shrinkage(self) -> float:
        """The share of sigma2 that the likelihood estimates: (T - 1) / T if it counts the unit effects."""
        units, periods = self._structure.units, self._panel.n_periods
        return units.rank(periods) / units.cross_sections(periods)

    def _direct_covariance(self, settings: Settings, found: Estimates) -> tuple[Array, Array]:
        # The scores' true variance is that of the transformed model (Lee and Yu 2010a, theorems 2 and 5).
        unshrunk = replace(found, params=found.params | {"sigma2": found.params["sigma2"] / self._shrinkage})
        scores = self._scores(settings, unshrunk, self._structure.transformed())
        scale = np.array([self._shrinkage if name == "sigma2" else 1.0 for name in found.params])
        return self._covariance(settings, scores, unshrunk.params) * np.outer(scale, scale), scores.basis

    def _corrected(self, settings: Settings, found: Estimates) -> Estimates:
        """Lee and Yu (2010a), equation 34 for the period effects, and then 18 for the unit effects."""
        params = found.params
        if bias := estimation_bias(self._structure, params):
            inverse = np.nan_to_num(covariance(self._scores(settings, found)))
            shift = self._panel.n_periods * inverse @ [bias.get(name, 0.0) for name in params]
            corrected = {
                name: value + float(d) for (name, value), d in zip(params.items(), shift, strict=True)
            }
            if self._checked(corrected, self._names) is None:
                message = (
                    "The bias correction would leave the admissible range, so only sigma2 was corrected. "
                    "Use approach='transformation'."
                )
                found = found.noting(Note(message, BoundaryWarning))
            else:
                params = corrected
        return replace(found, params=params | {"sigma2": params["sigma2"] / self._shrinkage})
