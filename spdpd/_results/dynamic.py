"""Results of the dynamic models: stability, impulse responses and forecasts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from spdpd._cache import cached_property
from spdpd._errors import DataError
from spdpd._inference import paths
from spdpd._inference.common_factor import common_factor_tests
from spdpd._inference.hypotheses import TestResult, jacobian, quantile
from spdpd._inference.impacts import KINDS, estimates_table
from spdpd._inference.stability import Stability, cointegration_test, stability, unit_root_test
from spdpd._likelihood.dynamics import LAGS, coefficients, roots
from spdpd._panel.panel import Panel
from spdpd._progress import clocked
from spdpd._results.base import Results
from spdpd._results.fitted import Fitted
from spdpd._results.prediction import cells_of, period_levels
from spdpd._structure.names import Values
from spdpd._types import Array

# In standard errors. A parameter that has none is moved as if its variance were the second number.
_DERIVATIVE_STEP, _UNKNOWN_VARIANCE = 1e-3, 1e-4
_LONGEST_RESPONSE = 10_000


class PathResults(Results):
    """What follows from iterating a dynamic model.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(10, 10)
    >>> truth = {"x": 1, "time_lag": 0.4, "space_time_lag": 0.1, "spatial_lag": 0.2, "sigma2_effect": 1}
    >>> data = spdpd.simulate.panel(w, 20, truth, seed=1)
    >>> fit = spdpd.Dynamic("y ~ x", data, w, unit="unit", time="time").fit()
    >>> fit.stability.kind
    'stable'
    >>> fit.impacts("long").loc["x", "estimate"].round(2).to_dict()
    {'direct': 1.71, 'indirect': 1.49, 'total': 3.2}
    """

    def _slopes(self, function: Callable[[Values], Array], names: list[str]) -> tuple[Array, Array]:
        # The derivatives of a function in some of the parameters, and their covariance.
        places = [list(self._values).index(name) for name in names]
        cov = self._cov[np.ix_(places, places)]
        slopes = jacobian(
            lambda theta: function(self._values | dict(zip(names, theta, strict=True))).ravel(),
            np.array([self._values[name] for name in names]),
            _DERIVATIVE_STEP * np.sqrt(np.nan_to_num(cov.diagonal(), nan=_UNKNOWN_VARIANCE)),
        )
        return slopes, cov

    @cached_property
    @clocked("Stability")
    def stability(self) -> Stability:
        """The largest root, and the kind of process that the estimates describe."""
        return stability(self._fitted.structure.lag_space, self._values, self._cov)

    def _facts(self) -> list[tuple[str, str]]:
        return [*super()._facts(), ("Process", str(self.stability))]

    def _contents(self) -> dict[str, Any]:
        return super()._contents() | {"stability": asdict(self.stability)}

    def _check_long_run(self) -> None:
        if self.stability.kind != "stable":
            raise DataError(
                f"There are no long-run impacts, because the process is not stable: it is {self.stability}. "
                "Use the short-run impacts or impulse_response."
            )

    def _impulse(self, regressor: str | None, periods: int) -> list[str]:
        # The coefficients of the impulse and of its spatial lag.
        irregular = self._fitted.panel.irregular
        if irregular is not None and irregular.changing:
            raise DataError(
                "Where the weights change or units come and go, a response depends on its period. "
                "Use impacts, which averages over the periods."
            )
        if not isinstance(periods, int | np.integer) or not 0 <= periods <= _LONGEST_RESPONSE:
            raise DataError(
                f"periods must be a whole number from 0 to {_LONGEST_RESPONSE:,}, not {periods!r}."
            )
        if regressor is None:
            return []
        found, durbin = self._fitted.panel.columns_of(regressor), self._fitted.design.durbin
        if len(found) != 1:
            raise DataError(
                f"{regressor!r} is not one regressor. Choose from {list(self._fitted.panel.x)}, or None."
            )
        return [*found, *(durbin[name] for name in found if name in durbin)]

    def _spread(self, values: Values, own: list[str], where: Array, periods: int) -> Array:
        sizes = [*([values[name] for name in own] or [1.0]), 0.0]
        impulse = self._fitted.panel.space.lag(where, scale=sizes[1], shift=sizes[0])
        return np.hstack(
            list(paths.responses(self._fitted.structure.lag_space, values, impulse, periods + 1))
        )

    @clocked("Responses")
    def impulse_response(
        self, regressor: str | None = None, periods: int = 10, level: float = 0.95
    ) -> pd.DataFrame:
        """Return the average impacts in each period after a rise of one that lasts one period.

        The rise is in a regressor or, with None, in the disturbance. The rows are (period, impact), from
        period 0 to ``periods``, and the columns are those of ``impacts``. Summed over all periods they are
        the long-run impacts.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(10, 10)
        >>> truth = {"x": 1, "time_lag": 0.4, "space_time_lag": 0.1, "spatial_lag": 0.2, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 20, truth, seed=1)
        >>> fit = spdpd.Dynamic("y ~ x", data, w, unit="unit", time="time").fit()
        >>> fit.impulse_response("x", periods=3)["estimate"].xs("total", level=1).round(2).tolist()
        [1.22, 0.76, 0.47, 0.29]
        """
        fitted, own = self._fitted, self._impulse(regressor, periods)
        space = fitted.structure.lag_space
        if len(own) > 1 and space is not fitted.panel.space:
            raise DataError(
                "Average responses need the Durbin terms and the lags to share weights. Use spatial_response."
            )
        log_det = fitted.settings.log_determinant(space)
        nodes, weights, _ = log_det.measure(coefficients(self._values).spatial, fitted.periods, periods + 1)
        # With equal row sums, the total is the response at that eigenvalue.
        nodes = nodes if space.row_sum is None else np.append(nodes, space.row_sum)

        def averages(values: Values) -> Array:
            sizes = [*([values[name] for name in own] or [1.0]), 0.0]
            first = (sizes[0] + sizes[1] * nodes) / (1 - coefficients(values).spatial * nodes)
            path = first * roots(values, nodes) ** np.arange(periods + 1)[:, None]
            direct = (path[:, : len(weights)] @ weights).real / space.n
            total = (
                path[:, -1].real
                if space.row_sum is not None
                else self._spread(values, own, np.ones((space.n, 1)), periods).mean(axis=0)
            )
            return np.column_stack([direct, total - direct, total])

        slopes, cov = self._slopes(averages, [*own, *(name for name in LAGS if name in self._values)])
        index = pd.MultiIndex.from_product([range(periods + 1), KINDS], names=["period", "impact"])
        return estimates_table(
            index, averages(self._values).ravel(), slopes, cov, level, fitted.degrees_of_freedom
        )

    def spatial_response(self, unit: Any, regressor: str | None = None, periods: int = 10) -> pd.DataFrame:
        """Return each unit's response (rows) over time (columns) to a one-period rise of one in a unit.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(10, 10)
        >>> truth = {"x": 1, "time_lag": 0.4, "space_time_lag": 0.1, "spatial_lag": 0.2, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 20, truth, seed=1)
        >>> fit = spdpd.Dynamic("y ~ x", data, w, unit="unit", time="time").fit()
        >>> fit.spatial_response(0, "x", periods=2).loc[[0, 1]].round(2).to_numpy().tolist()
        [[0.99, 0.41, 0.17], [0.04, 0.06, 0.04]]
        """
        panel, own = self._fitted.panel, self._impulse(regressor, periods)
        where = np.zeros((panel.n, 1))
        where[panel.locate([unit])] = 1
        columns = pd.RangeIndex(periods + 1, name="period")
        return pd.DataFrame(
            self._spread(self._values, own, where, periods), panel.units, columns
        ).sort_index()

    @clocked("Forecasts")
    def forecast(
        self, data: Any, level: float = 0.95, *, time_effects: float | Array | None = None
    ) -> pd.DataFrame:
        """Forecast the periods that directly follow the sample.

        Parameters
        ----------
        data
            A row for each unit and future period, with the regressors.
        time_effects
            For a model with period effects: their future values. By default they stay at the last
            estimate, and the intervals treat them as a random walk.

        Returns
        -------
        pandas.DataFrame
            Columns ``forecast``, ``std_error``, ``lower`` and ``upper`` on the index of ``data``. The
            intervals hold future innovations and the errors in the parameters and the unit effects.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(10, 10)
        >>> truth = {"x": 1, "time_lag": 0.4, "space_time_lag": 0.1, "spatial_lag": 0.2, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 20, truth, seed=1)
        >>> past, future = data[data["time"] <= 18], data[data["time"] > 18]
        >>> fit = spdpd.Dynamic("y ~ x", past, w, unit="unit", time="time").fit()
        >>> fit.forecast(future).head(2).round(2)
            forecast  std_error  lower  upper
        19     -0.70       1.02  -2.71   1.30
        20     -1.43       1.14  -3.66   0.81
        """
        future, columns = self._forecast(data, level, time_effects)
        series = [future.to_series(values, name) for name, values in columns.items()]
        return pd.DataFrame({item.name: item.to_numpy() for item in series}, series[0].index)

    def _lasting_response(self, push: Array, count: int) -> Array:
        # What a push that enters in every future period does to the outcome.
        space = self._fitted.structure.lag_space
        return paths.trajectory(space, self._values, np.zeros(space.n), np.tile(push[:, None], count))

    def _shock_variances(self, count: int) -> Array:
        # From the future innovations and the errors in the unit effects.
        fitted = self._fitted
        lasting = 0.0 if fitted.structure.units.keeps_means else 1 / fitted.periods
        shares = paths.shock_variances(fitted.structure, self._values, count, lasting, fitted.settings.seed)
        return self._values["sigma2"] * shares

    def _drift_variances(self, count: int) -> Array | float:
        # From future period effects that follow a random walk.
        levels = self._fitted.effects.periods
        if levels is None:
            return 0.0
        if len(levels) < 2:
            raise DataError("One period effect does not show how the effects move. Pass time_effects.")
        common = self._lasting_response(np.ones(self._fitted.panel.n), count)
        return np.mean(np.diff(levels) ** 2) * np.cumsum(common**2, axis=1)

    def _level_variances(self, count: int) -> Array | float:
        # From the error in the last period effect, where the model counts that among its parameters.
        return 0.0

    def _forecast(
        self, data: Any, level: float, time_effects: float | Array | None
    ) -> tuple[Panel, dict[str, Array]]:
        fitted, width = self._fitted, quantile(level)
        fitted.require_held("forecast")
        fitted.require_regular("forecast", "Use predict, which goes one period ahead.")
        future = fitted.panel.new_data(data, after=True)
        if future.irregular is not None and future.irregular.gaps.any():
            raise DataError(
                "A forecast needs the regressors of every unit in each period. Complete the data."
            )
        design, space = cells_of(fitted, future, dynamic=False).design, fitted.structure.lag_space
        count = future.n_periods
        last = 0.0 if self._fitted.effects.periods is None else self._fitted.effects.periods[-1]
        change = 0.0 if time_effects is None else period_levels(fitted, future.periods, time_effects) - last

        def path(values: Values) -> Array:
            units, levels = self._fitted.effects_at(values)
            pushes = design.combination(values) + (0.0 if units is None else units[:, None])
            # Period effects move with the parameters, so given ones count from the last estimate.
            pushes += change + (0.0 if levels is None else levels[-1])
            return paths.trajectory(space, values, fitted.design.y[:, -1], pushes)

        slopes, cov = self._slopes(
            path, [name for name in self._values if name in fitted.design.x or name in LAGS]
        )
        variance = np.einsum("ij,ij->i", slopes @ cov, slopes).reshape(-1, count)
        variance += self._shock_variances(count)
        if time_effects is None:
            variance += self._drift_variances(count)
        else:
            variance += self._level_variances(count)
        mean, error = path(self._values), np.sqrt(variance)
        return future, {
            "forecast": mean,
            "std_error": error,
            "lower": mean - width * error,
            "upper": mean + width * error,
        }


class DynamicResults(PathResults):
    """The results of ``Dynamic``. ``loglik`` is the maximum, which is at ``uncorrected_params``.

    Attributes
    ----------
    bias_correction : {"analytic", "fixed-T", None}
        The correction that was applied.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(10, 10)
    >>> truth = {"x": 1, "time_lag": 0.4, "space_time_lag": 0.1, "spatial_lag": 0.2, "sigma2_effect": 1}
    >>> data = spdpd.simulate.panel(w, 20, truth, seed=1)
    >>> fit = spdpd.Dynamic("y ~ x", data, w, unit="unit", time="time").fit()
    >>> fit.bias_correction
    'analytic'
    >>> print(round(fit.uncorrected_params["time_lag"], 2), round(fit.params["time_lag"], 2))
    0.36 0.4
    """

    def __init__(self, fitted: Fitted, uncorrected: Values | None, correction: str | None) -> None:
        super().__init__(fitted)
        self._uncorrected = None if uncorrected is None else dict(uncorrected)
        self.bias_correction = correction

    def _facts(self) -> list[tuple[str, str]]:
        applied = self.bias_correction or "none"
        if self._fitted.options["bias_correction"] == "auto":
            applied += " (chosen by auto)"
        return [*super()._facts(), ("Bias correction", applied)]

    @property
    def uncorrected_params(self) -> pd.Series:
        """The quasi-maximum likelihood estimates before any bias correction."""
        self._fitted.require_regular("The uncorrected likelihood", "Use params, which need no correction.")
        assert self._uncorrected is not None
        return self._series(list(self._uncorrected.values()), "estimate")

    def _contents(self) -> dict[str, Any]:
        return super()._contents() | {
            "uncorrected_params": self._uncorrected,
            "bias_correction": self.bias_correction,
        }

    def wald_cointegration(self) -> TestResult:
        """Test that the lag coefficients sum to one, the spatial ones times W's largest eigenvalue.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(10, 10)
        >>> truth = {"x": 1, "time_lag": 0.4, "space_time_lag": 0.1, "spatial_lag": 0.2, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 20, truth, seed=1)
        >>> fit = spdpd.Dynamic("y ~ x", data, w, unit="unit", time="time").fit()
        >>> round(fit.wald_cointegration().pvalue, 2)
        0.0
        """
        return replace(
            cointegration_test(self._fitted.structure.lag_space, self._values, self._cov),
            name="Wald test of spatial cointegration",
        )

    def wald_unit_root(self) -> TestResult:
        """Test that the time lag is one and that the two spatial lags cancel.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(10, 10)
        >>> truth = {"x": 1, "time_lag": 0.4, "space_time_lag": 0.1, "spatial_lag": 0.2, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 20, truth, seed=1)
        >>> fit = spdpd.Dynamic("y ~ x", data, w, unit="unit", time="time").fit()
        >>> test = fit.wald_unit_root()
        >>> test.df, round(test.pvalue, 2)
        (2, 0.0)
        """
        return replace(unit_root_test(self._values, self._cov), name="Wald test of a pure unit root")

    def wald_common_factor(self) -> pd.DataFrame:
        """Test the restrictions that reduce the model to one with spatial errors.

        The rows are ``space_time_lag`` (it equals -spatial_lag * time_lag), ``durbin`` (each Durbin
        coefficient equals -spatial_lag times its regressor's) and ``joint``, as far as the model has these
        terms.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(10, 10)
        >>> truth = {"x": 1, "time_lag": 0.4, "space_time_lag": 0.1, "spatial_lag": 0.2, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 20, truth, seed=1)
        >>> fit = spdpd.Dynamic("y ~ x", data, w, unit="unit", time="time").fit()
        >>> fit.wald_common_factor()["pvalue"].round(2).to_dict()
        {'space_time_lag': 0.0, 'joint': 0.0}
        """
        return common_factor_tests(self._fitted.design, self._fitted.structure, self.wald_test)


def forecast_paths(
    results: PathResults, data: Any, level: float, time_effects: float | Array | None
) -> tuple[Panel, dict[str, Array]]:
    """The future panel, and the columns of ``forecast`` as (n, periods) arrays, for plots."""
    return results._forecast(data, level, time_effects)
