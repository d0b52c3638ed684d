"""Results with empirical likelihood tests and intervals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from spdpd._cache import cached_property
from spdpd._errors import DataError
from spdpd._inference.empirical import EmpiricalLikelihood
from spdpd._inference.hypotheses import EmpiricalLikelihoodTest, quantile
from spdpd._inference.martingale import Martingale
from spdpd._linalg.triangles import ORDERED_UNITS, Triangles
from spdpd._options import choose, named_values
from spdpd._progress import Progress, Setting, clocked
from spdpd._results.base import NO_EMPIRICAL_LIKELIHOOD, Results
from spdpd._results.fitted import Fitted
from spdpd._types import Array

CALIBRATIONS = ("chi2", "adjusted", "bootstrap")
# With fewer, no p-value is as small as 5%.
_FEWEST_DRAWS = 19
# Statistics this close are equal.
_TIE = 1e-9


class EmpiricalResults(Results):
    """The results of ``FixedEffects``, ``Pooled`` and ``DynamicError`` without effects.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(20, 20)
    >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
    >>> data = spdpd.simulate.panel(w, 5, truth, law="chi2", seed=1)
    >>> fit = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time").fit()
    >>> fit.conf_int().loc[["sigma2"]].round(2)
               lower  upper
    parameter
    sigma2      0.91   1.05
    >>> fit.el_conf_int(params="sigma2").round(2)
               lower  upper
    parameter
    sigma2      0.89   1.11
    """

    def __init__(self, fitted: Fitted, basis: Array | None) -> None:
        super().__init__(fitted)
        self._basis = basis

    def _empirical(self, calibration: str, order: Any = None) -> EmpiricalLikelihood:
        choose("calibration", calibration, CALIBRATIONS)
        fitted = self._fitted
        fitted.require_held("Empirical likelihood")
        fitted.require_regular("Empirical likelihood", "Use conf_int, with cov_type='clustered'.")
        assert self._basis is not None
        if not np.isfinite(self._cov).all():
            raise DataError(
                "Empirical likelihood needs every parameter to be identified. Simplify the model."
            )
        structure = fitted.structure.transformed()
        positions = None
        if order is not None:
            if fitted.panel.n > ORDERED_UNITS:
                raise DataError(
                    f"An imposed order needs dense algebra, so at most {ORDERED_UNITS:,} units. Leave order "
                    "out."
                )
            positions = fitted.panel.locate(order)
            if len(positions) != fitted.panel.n or len(np.unique(positions)) != fitted.panel.n:
                raise DataError(f"order must list each of the {fitted.panel.n:,} unit ids exactly once.")
        triangles = Triangles(list(structure.spaces.values()) or [structure.home], positions)
        terms = Martingale(
            fitted.design,
            structure,
            list(self._values),
            self._basis,
            not structure.units.keeps_means,
            triangles,
        )
        return EmpiricalLikelihood(terms, self._peak.copy(), self._cov, calibration == "adjusted")

    @cached_property
    def _peak(self) -> Array:
        """Where the empirical likelihood peaks: at the estimates with the effects transformed away."""
        fitted, values = self._fitted, self._values
        if fitted.structure != fitted.structure.transformed():
            values, _ = fitted.refit(fitted.design, fitted.structure.transformed())
        return np.array([values[name] for name in self._values])

    def _progress(self, label: str, total: int, setting: Setting | None) -> Progress:
        return Progress(label, total, self._fitted.settings.progress if setting is None else setting)

    @clocked("Empirical likelihood")
    def el_test(
        self,
        params: Mapping[str, float] | pd.Series,
        calibration: str = "chi2",
        order: Any = None,
        *,
        replications: int = 499,
        seed: int | None = None,
        progress: Setting | None = None,
    ) -> EmpiricalLikelihoodTest:
        """Test parameter values by the empirical likelihood ratio (Li and Qin 2021).

        Parameters
        ----------
        params
            Values by name. Parameters left out are profiled out.
        calibration
            ``"chi2"``; ``"adjusted"`` (Chen, Variyath and Abraham 2008), which is always finite; or
            ``"bootstrap"``, which resamples residuals and is the most accurate in small samples.
        order
            Unit ids in the martingale order to use, for at most 5,000 units. The default depends only
            on the ids and the links, and needs no dense algebra.
        replications, seed
            Of the bootstrap; the seed is by default the fit's.

        Returns
        -------
        EmpiricalLikelihoodTest
            The statistic is infinite, and the p-value 0, when zero is outside the terms' convex hull.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(20, 20)
        >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
        >>> fit = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time").fit()
        >>> test = fit.el_test({"spatial_lag": 0.4})
        >>> test.df, round(test.pvalue, 2)
        (1, 0.14)
        """
        fixed = named_values(params, list(self._values))
        likelihood = self._empirical(calibration, order)
        if not likelihood.terms.admits(self._values | fixed):
            raise DataError(
                f"The values {fixed} are not admissible: see Weights.bounds, and keep sigma2 positive."
            )
        point, df = likelihood.profile(fixed), len(fixed)
        pvalue, distribution = float(chdtrc(df, point.statistic)), f"chi-squared({df})"
        if calibration == "bootstrap" and np.isfinite(point.statistic):
            draws = self._bootstrap(likelihood, point.theta, fixed, replications, seed, progress)
            pvalue = float((1 + np.sum(draws >= point.statistic - _TIE)) / (1 + replications))
            distribution = f"{replications} bootstrap draws"
        return EmpiricalLikelihoodTest(
            "Adjusted empirical likelihood test"
            if calibration == "adjusted"
            else "Empirical likelihood test",
            ", ".join(f"{name} = {value:g}" for name, value in fixed.items()),
            float(point.statistic),
            df,
            pvalue,
            distribution,
            self._fitted.panel.units[likelihood.terms.triangles.order].tolist(),
            self._series(point.theta, "value"),
        )

    def _bootstrap(
        self,
        likelihood: EmpiricalLikelihood,
        null: Array,
        fixed: Mapping[str, float],
        count: int,
        seed: int | None,
        setting: Setting | None,
    ) -> Array:
        if not isinstance(count, int | np.integer) or count < _FEWEST_DRAWS:
            raise DataError(
                f"replications must be a whole number of at least {_FEWEST_DRAWS}, not {count!r}."
            )
        with self._progress("Bootstrap", count, setting) as progress:
            seed = self._fitted.settings.seed if seed is None else seed
            return np.fromiter(likelihood.bootstrap(null, fixed, count, seed, progress.tick), float)

    def el_conf_int(
        self,
        level: float = 0.95,
        params: str | Sequence[str] | None = None,
        *,
        calibration: str = "chi2",
        order: Any = None,
        replications: int = 499,
        seed: int | None = None,
        progress: Setting | None = None,
    ) -> pd.DataFrame:
        """Return profile empirical likelihood intervals, in columns ``lower`` and ``upper``.

        ``params`` names the parameters, by default all. The other arguments are those of ``el_test``; the
        bootstrap takes each critical value from panels generated at the estimates.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(20, 20)
        >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
        >>> fit = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time").fit()
        >>> fit.el_conf_int(params=["x", "spatial_lag"]).round(2)
                     lower  upper
        parameter
        x             0.91   1.01
        spatial_lag   0.39   0.50
        """
        names = (
            list(self._values) if params is None else [params] if isinstance(params, str) else list(params)
        )
        named_values(dict.fromkeys(names, 0.0), list(self._values))
        critical, likelihood, rows = quantile(level) ** 2, self._empirical(calibration, order), []
        with self._progress("Empirical likelihood intervals", len(names), progress) as shown:
            for name in names:
                if calibration == "bootstrap":
                    fixed = {name: likelihood.estimate[likelihood.names.index(name)]}
                    draws = self._bootstrap(
                        likelihood, likelihood.estimate, fixed, replications, seed, progress
                    )
                    critical = float(np.quantile(draws, level, method="higher"))
                rows.append(
                    [
                        likelihood.endpoint(name, side, critical) if critical < np.inf else side * np.inf
                        for side in (-1, 1)
                    ]
                )
                shown.tick()
        return pd.DataFrame(rows, pd.Index(names, name="parameter"), ["lower", "upper"])


def empirical_likelihood(results: Results, calibration: str) -> EmpiricalLikelihood:
    """The empirical likelihood of a fit, for plots."""
    if not isinstance(results, EmpiricalResults):
        raise DataError(NO_EMPIRICAL_LIKELIHOOD)
    return results._empirical(calibration)
