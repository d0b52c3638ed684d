"""The result object that every model returns."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spdpd._cache import cached_property
from spdpd._errors import DataError
from spdpd._inference.common_factor import static_common_factor_tests
from spdpd._inference.hypotheses import TestResult, quantile, small_sample, two_sided, wald
from spdpd._options import choose
from spdpd._progress import clocked
from spdpd._results.fitted import Fitted
from spdpd._results.impacts import impacts_table
from spdpd._results.irregular import IrregularFit
from spdpd._results.prediction import predict
from spdpd._results.rsquared import RSquared, rsquared
from spdpd._results.tables import Summary, number
from spdpd._results.unequal import unequal_variance_notes
from spdpd._structure.names import DYNAMIC
from spdpd._types import Array

FORMAT_VERSION = 1
NO_EMPIRICAL_LIKELIHOOD = (
    "Empirical likelihood is available for FixedEffects, Pooled and DynamicError with effects=None. "
    "For this model use conf_int and wald_test, with cov_type='qml' if the errors are not normal."
)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Results:
    """A fitted model.

    Attributes
    ----------
    nobs : int
        The cells that have an equation: all but gaps, and but the initial values of a dynamic model.
    converged : bool
        Whether the search ended at a maximum.
    loglik, aic, bic : float or None
        None for moment estimators, and for dynamic or heteroskedastic fits of irregular panels.
        The criteria count the parameters in ``params``.
    cov_type, logdet_method : str
        How the covariance and the log-determinants were computed.
    numerical_error : float
        The estimated error that approximation leaves in the estimates, as the largest fraction of a
        standard error; 0 when exact.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(20, 20)
    >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
    >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
    >>> fit = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time").fit()
    >>> fit.params.round(2).to_dict()
    {'x': 0.96, 'spatial_lag': 0.44, 'sigma2': 0.99}
    >>> fit.nobs, fit.converged, fit.logdet_method
    (2000, True, 'exact')
    >>> fit.resids.index.equals(data.index)
    True
    """

    def __init__(self, fitted: Fitted) -> None:
        found = fitted.estimates
        self._fitted, self._values, self._cov = fitted, found.params, fitted.cov
        self.nobs: int = fitted.nobs
        self.converged, self.loglik = bool(found.converged), found.loglik
        self.cov_type, self.logdet_method = fitted.cov_type, found.logdet_method
        self.numerical_error = float(found.numerical_error)
        self._progress_setting = fitted.settings.progress
        self.aic = self.bic = None
        if self.loglik is not None:
            self.aic = 2 * fitted.parameter_count - 2 * self.loglik
            self.bic = math.log(found.size or self.nobs) * fitted.parameter_count - 2 * self.loglik

    @cached_property
    def notes(self) -> list[str]:
        """What the summary says below its table, the warnings of the fit included."""
        return [*self._fitted.notes, *unequal_variance_notes(self._fitted)]

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index(list(self._values), name="parameter")

    def _series(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, self._names, name=name, dtype=float)

    @property
    def params(self) -> pd.Series:
        """The estimates, variances included."""
        return self._series(list(self._values.values()), "estimate")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        return pd.DataFrame(self._cov, self._names, self._names, copy=True)

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors."""
        return self._series(np.sqrt(self._cov.diagonal()), "std_error")

    @property
    def tstats(self) -> pd.Series:
        """The estimates over their standard errors."""
        return (self.params / self.std_errors).rename("tstat")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from the normal distribution, or from t where the notes say so."""
        return self._series(two_sided(self.tstats.to_numpy(), self._fitted.degrees_of_freedom), "pvalue")

    @property
    def model(self) -> Any:
        """The model object that was fitted.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(20, 20)
        >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
        >>> fit = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time").fit()
        >>> round(fit.model.loglik(fit.params) - fit.loglik, 6) == 0
        True
        """
        return self._fitted.estimator

    @cached_property
    def _rsquared(self) -> RSquared:
        return rsquared(self._fitted)

    @property
    def rsquared(self) -> float:
        """The squared correlation of the outcome with ``predict(effects=False)``.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(20, 20)
        >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
        >>> fit = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time").fit()
        >>> [round(value, 2) for value in (fit.rsquared, fit.rsquared_within, fit.rsquared_between)]
        [0.34, 0.49, 0.16]
        """
        return self._rsquared.overall

    @property
    def rsquared_within(self) -> float:
        """As ``rsquared``, for the deviations of both from their unit means."""
        return self._rsquared.within

    @property
    def rsquared_between(self) -> float:
        """As ``rsquared``, for the unit means of both."""
        return self._rsquared.between

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return intervals from the normal distribution, or from t where the notes say so.

        Parameters
        ----------
        level
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``, with a row for each parameter.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(20, 20)
        >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
        >>> fit = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time").fit()
        >>> fit.conf_int(0.9).round(2)
                     lower  upper
        parameter
        x             0.92   1.00
        spatial_lag   0.40   0.49
        sigma2        0.93   1.05
        """
        half = quantile(level, self._fitted.degrees_of_freedom) * self.std_errors
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return the estimates as one table.

        Parameters
        ----------
        level
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate``, ``std_error``, ``tstat``, ``pvalue``, ``lower`` and ``upper``, with a row
            for each parameter.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(20, 20)
        >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
        >>> fit = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time").fit()
        >>> fit.tidy()[["estimate", "std_error", "pvalue"]].round(2)
                     estimate  std_error  pvalue
        parameter
        x                0.96       0.02     0.0
        spatial_lag      0.44       0.03     0.0
        sigma2           0.99       0.04     0.0
        """
        return pd.concat(
            [self.params, self.std_errors, self.tstats, self.pvalues, self.conf_int(level)], axis=1
        )

    def wald_test(self, restriction: str | list[str] | Callable[[pd.Series], Any]) -> TestResult:
        """Test restrictions on the parameters.

        Parameters
        ----------
        restriction
            Linear restrictions as text, such as ``"a = b, c = 0"``, or a list of them; or a function of
            ``params`` that is zero under the null.

        Returns
        -------
        TestResult
            The chi-squared test; its p-value is from F where intervals are from t.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(20, 20)
        >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
        >>> fit = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time").fit()
        >>> test = fit.wald_test("x = 1, spatial_lag = 0.4")
        >>> test.df, round(test.pvalue, 2)
        (2, 0.12)
        >>> round(fit.wald_test(lambda p: p["x"] / (1 - p["spatial_lag"]) - 1.7).pvalue, 2)
        0.76
        """
        return small_sample(wald(self.params, self._cov, restriction), self._fitted.degrees_of_freedom)

    def wald_common_factor(self) -> pd.DataFrame:
        """Test the restrictions that reduce a Durbin model to one with spatial errors.

        Returns
        -------
        pandas.DataFrame
            Rows ``durbin`` (each Durbin coefficient equals -spatial_lag times its regressor's) and ``joint``,
            which in a static model is the same test.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(20, 20)
        >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
        >>> fit = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time", durbin=True).fit()
        >>> fit.wald_common_factor()["pvalue"].round(2).to_dict()
        {'durbin': 0.0, 'joint': 0.0}
        """
        fitted = self._fitted
        return static_common_factor_tests(fitted.panel, fitted.design, fitted.structure, self.wald_test)

    def _gaps(self) -> dict[str, int]:
        irregular = self._fitted.panel.irregular
        if irregular is None or not irregular.gaps.any():
            return {}
        return {"missing": int(irregular.missing.sum()), "absent": int(irregular.absent.sum())}

    def _facts(self) -> list[tuple[str, str]]:
        fitted, (n, periods) = self._fitted, self._fitted.design.y.shape
        facts = [
            ("Formula", fitted.panel.formula),
            ("Sample", f"{n:,} units, {periods:,} periods, {self.nobs:,} observations"),
            ("Covariance", self.cov_type),
        ]
        if gaps := self._gaps():
            counts = ", ".join(f"{count:,} {kind}" for kind, count in gaps.items() if count)
            facts.append(("Gaps", f"{counts} of {fitted.panel.y.size:,} cells"))
        if not fitted.regular:
            facts.append(("Left after effects", f"{fitted.estimates.size:,} observations"))
            if absorbed := fitted.options["absorb"]:
                facts.append(("Absorbed", ", ".join(absorbed)))
            if fitted.options["obs_weights"]:
                facts.append(("Weighted by", str(fitted.options["obs_weights"])))
            if fitted.options["heteroskedastic"]:
                facts.append(("Variances", "unequal"))
        if self.loglik is not None:
            facts.append(("Log-likelihood", f"{self.loglik:.4f} (AIC {self.aic:.2f}, BIC {self.bic:.2f})"))
        caveat = "; no credit for period effects" if fitted.structure.periods.rank else ""
        facts.append(("R-squared", f"{self._rsquared}{caveat}"))
        if self.logdet_method != "none":
            error = (
                f", error below {self.numerical_error:.1g} standard errors" if self.numerical_error else ""
            )
            facts.append(("Log-determinant", self.logdet_method + error))
        return facts if self.converged else [*facts, ("Converged", "NO")]

    def summary(self, level: float = 0.95) -> Summary:
        """Return the table of estimates.

        Parameters
        ----------
        level
            The coverage of the intervals.

        Returns
        -------
        Summary
            Text when printed, HTML in a notebook, or LaTeX from ``as_latex()``.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(20, 20)
        >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
        >>> fit = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time").fit()
        >>> print(fit.summary().as_text().splitlines()[0])
        Unit fixed effects, transformation approach
        """
        table = self.tidy(level)
        rows = [
            [
                name,
                number(estimate),
                number(error),
                f"{ratio:.2f}",
                f"{pvalue:.3f}",
                number(lower),
                number(upper),
            ]
            for name, (estimate, error, ratio, pvalue, lower, upper) in zip(
                table.index, table.to_numpy(), strict=True
            )
        ]
        count = sum(name not in DYNAMIC for name in self._fitted.design.x)
        header = [
            "",
            "estimate",
            "std. error",
            "z" if self._fitted.degrees_of_freedom is None else "t",
            "p-value",
            f"[{level * 100:g}%",
            "interval]",
        ]
        sections = [part for part in (rows[:count], rows[count:]) if part]
        return Summary(self._fitted.title, self._facts(), header, sections, self.notes)

    def __repr__(self) -> str:
        return f"<{self._fitted.title}: {self._fitted.panel.formula}; see .summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _contents(self) -> dict[str, Any]:
        fitted = self._fitted
        plain = (
            "nobs",
            "loglik",
            "aic",
            "bic",
            "rsquared",
            "rsquared_within",
            "rsquared_between",
            "converged",
            "cov_type",
            "logdet_method",
            "numerical_error",
            "notes",
        )
        return {
            "format_version": FORMAT_VERSION,
            "model": fitted.model,
            "title": fitted.title,
            "formula": fitted.panel.formula,
            "options": fitted.options,
            "n_units": fitted.design.y.shape[0],
            "n_periods": fitted.periods,
            "gaps": {"missing": 0, "absent": 0} | self._gaps(),
            "degrees_of_freedom": fitted.degrees_of_freedom,
            **{name: getattr(self, name).to_dict() for name in ("params", "std_errors", "tstats", "pvalues")},
            "conf_int": self.conf_int().to_dict("index"),
            "cov": self.cov.to_dict("index"),
            **{name: getattr(self, name) for name in plain},
        }

    def to_json(self, path: str | PathLike[str] | None = None) -> str:
        """Return the summary's contents as JSON, the format in which to keep results.

        Parameters
        ----------
        path
            A file to write them to as well.

        Examples
        --------
        >>> import json
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(20, 20)
        >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
        >>> fit = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time").fit()
        >>> stored = json.loads(fit.to_json())
        >>> stored["format_version"], round(stored["params"]["spatial_lag"], 2)
        (1, 0.44)
        """
        text = json.dumps(_finite(self._contents()), indent=2, allow_nan=False)
        if path is not None:
            Path(path).write_text(text + "\n", encoding="utf-8")
        return text

    @property
    def estimated_effects(self) -> pd.Series:
        """The unit effects by unit id or, with period effects alone, those by period.

        Random effects are best linear unbiased predictions.
        """
        units, periods = self._fitted.effects
        if units is None and periods is None:
            if self._fitted.options.get("absorb"):
                raise DataError("This model has no unit or period effects. Use estimated_absorbed_effects.")
            raise DataError("This model has no effects to estimate. Use FixedEffects or RandomEffects.")
        if units is None:
            return self.estimated_time_effects
        series = pd.Series(units, self._fitted.panel.units, name="effect", copy=True)
        try:
            return series.sort_index()
        except TypeError:
            return series

    @property
    def estimated_time_effects(self) -> pd.Series:
        """The period effects. Beside fixed unit effects they sum to zero."""
        if self._fitted.effects.periods is None:
            raise DataError("This model has no period effects. Fit it with effects='twoway'.")
        return pd.Series(
            self._fitted.effects.periods,
            self._fitted.panel.periods[self._fitted.skipped :],
            name="effect",
            copy=True,
        )

    @property
    def estimated_absorbed_effects(self) -> pd.Series:
        """The sum of the effects of ``absorb`` in each row, beyond the unit and period effects."""
        fitted = self._fitted
        if not isinstance(fitted, IrregularFit) or not fitted.cells.absorbed:
            raise DataError("This model has no absorbed effects. Name them with absorb.")
        total = fitted.further_effects(fitted.cells, np.arange(fitted.periods))
        return fitted.panel.to_series(np.asarray(total), "effect", fitted.skipped)

    @property
    def resids(self) -> pd.Series:
        """The outcome less its lags, the regressors and the effects, on the caller's index.

        For data that is read in blocks, this is a lazy Dask Series.
        """
        return self._fitted.by_row("residual")

    @property
    def fitted_values(self) -> pd.Series:
        """The outcome less the residuals, on the caller's index; lazy where ``resids`` is."""
        return self._fitted.by_row("fitted")

    @clocked("Predictions")
    def predict(
        self,
        data: Any = None,
        kind: str = "reduced",
        *,
        effects: bool = True,
        time_effects: float | Array | None = None,
    ) -> pd.Series:
        """Predict the outcome of the same units, on the index of ``data``.

        Parameters
        ----------
        data
            A frame with the regressors; by default the one that was fitted. For a dynamic model it also
            holds the outcome, and each period after the first is predicted from the one before.
        kind
            ``"reduced"``: the expected outcome given the regressors, spillovers included.
            ``"conditional"``: with the neighbours' observed outcomes in the spatial lag.
            ``"linear"``: the regressors and effects alone.
        effects
            Whether to add the estimated effects.
        time_effects
            Period effects to use in place of the estimated ones; needed for new periods if those are fixed.

        Returns
        -------
        pandas.Series
            NaN for a row with an unknown regressor or effect. In its neighbours' predictions, such a cell
            acts at its unit's usual values.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(20, 20)
        >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
        >>> fit = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time").fit()
        >>> change = fit.predict(data.assign(x=data["x"] + 1)) - fit.predict()
        >>> print(round(change.mean(), 2))
        1.73
        """
        choose("kind", kind, ("reduced", "conditional", "linear"))
        self._fitted.require_held("predict")
        return predict(self._fitted, data, kind, effects, time_effects)

    def _check_long_run(self) -> None:
        """Refuse long-run impacts where there is no long run."""

    @clocked("Impacts")
    def impacts(self, horizon: str = "short", level: float = 0.95, *, by: str = "term") -> pd.DataFrame:
        """Return the average direct, indirect and total impact of each regressor.

        Parameters
        ----------
        horizon
            ``"short"``, or ``"long"`` for the impact of a lasting change once the dynamics have settled. In a
            static model the two are the same.
        level
            The coverage of the intervals.
        by
            ``"term"``: each regressor, with the others held fixed. ``"variable"``: the average marginal
            impact of each column of the data, through its squares, interactions, lags and other
            transformations; for a category, that of each level against the first.

        Returns
        -------
        pandas.DataFrame
            Rows (regressor, impact), and columns ``estimate``, ``std_error``, ``pvalue``, ``lower`` and
            ``upper``. Any warning about the table is also in its ``attrs["notes"]``.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(20, 20)
        >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
        >>> fit = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time").fit()
        >>> fit.impacts().loc["x", "estimate"].round(2).to_dict()
        {'direct': 1.0, 'indirect': 0.73, 'total': 1.73}
        >>> fit = spdpd.FixedEffects("y ~ x + I(x**2)", data, w, unit="unit", time="time").fit()
        >>> fit.impacts(by="variable")["estimate"].round(1).tolist()
        [1.0, 0.7, 1.7]
        """
        choose("horizon", horizon, ("short", "long"))
        choose("by", by, ("term", "variable"))
        if by == "variable":
            self._fitted.require_held("impacts(by='variable')")
        if horizon == "long":
            self._check_long_run()
        return impacts_table(self._fitted, horizon, level, by)

    def el_test(self, params: Any, calibration: str = "chi2", order: Any = None) -> TestResult:
        """Raise ``DataError``, unless the model has empirical likelihood: see ``EmpiricalResults``.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(20, 20)
        >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
        >>> fit = spdpd.RandomEffects("y ~ x", data, w, unit="unit", time="time").fit()
        >>> try:
        ...     fit.el_test({"x": 1})
        ... except spdpd.DataError:
        ...     print("not for this model")
        not for this model
        """
        raise DataError(NO_EMPIRICAL_LIKELIHOOD)

    def el_conf_int(self, level: float = 0.95, params: Any = None) -> pd.DataFrame:
        """Raise ``DataError``, unless the model has empirical likelihood: see ``EmpiricalResults``.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(20, 20)
        >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
        >>> fit = spdpd.RandomEffects("y ~ x", data, w, unit="unit", time="time").fit()
        >>> try:
        ...     fit.el_conf_int()
        ... except spdpd.DataError:
        ...     print("not for this model")
        not for this model
        """
        raise DataError(NO_EMPIRICAL_LIKELIHOOD)


def fitted_of(results: Results) -> Fitted:
    """What diagnostics, plots and the bootstrap may know of a result."""
    return results._fitted
