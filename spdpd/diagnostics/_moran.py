"""Moran's test of the residuals."""

from dataclasses import asdict, dataclass

import numpy as np

from spdpd._errors import BiasWarning, DataError, warn
from spdpd._inference.hypotheses import TestResult, normal
from spdpd._linalg.operators import Spatial
from spdpd._linalg.traces import Tracer
from spdpd._progress import clocked
from spdpd._results.base import Results
from spdpd._types import Array
from spdpd.diagnostics._checks import checked
from spdpd.diagnostics._residuals import LEAST_SHARE, Residuals
from spdpd.diagnostics._scores import weights_of


@dataclass(frozen=True, repr=False)
class MoranTest(TestResult):
    """Moran's test; ``stat`` is ``(moran_i - expectation) / sqrt(variance)``.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(20, 20)
    >>> truth = {"x": 1, "spatial_error": 0.4, "sigma2_effect": 1}
    >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
    >>> fit = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time", lag=False).fit()
    >>> test = spdpd.diagnostics.moran(fit)
    >>> print(f"I = {test.moran_i:.2f}, z = {test.stat:.1f}")
    I = 0.16, z = 12.5
    """

    moran_i: float
    expectation: float
    variance: float

    def __repr__(self) -> str:
        return f"{super().__repr__()}\nMoran's I {self.moran_i:.4f}, expected {self.expectation:.4f}"


@clocked("moran")
def moran(fit: Results) -> MoranTest:
    """Moran's I of the residuals, pooled over the periods.

    Its mean and variance are exact for a regression without spatial terms (Cliff and Ord 1981), with fixed
    effects or none. Random effects are removed as fixed ones are, and fitted serial correlation is filtered
    out. The variance allows for a fitted spatial lag. A fitted spatial error process leaves nothing to
    test, which gives a warning.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(20, 20)
    >>> truth = {"x": 1, "spatial_error": 0.4, "sigma2_effect": 1}
    >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
    >>> fit = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time", lag=False).fit()
    >>> round(spdpd.diagnostics.moran(fit).pvalue, 2)
    0.0
    """
    space = weights_of(checked(fit, "moran"), "spatial_error")
    residuals = Residuals(fit)
    panel, projection, basis = residuals.panel, residuals.projection, residuals.regressor_basis()
    n = len(panel)

    def symmetric_lag(block: Array) -> Array:
        lag = (space.lag(block) + space.lag(block, transposed=True)) / 2
        return projection(lag) if projection else lag

    lags = [symmetric_lag(column) for column in basis]
    inside = np.array([[np.vdot(first, second) for second in basis] for first in lags]).reshape(
        len(basis), len(basis)
    )
    weights = Spatial("resolvent", space)
    traces = residuals.copies * Tracer(n, projection=projection).pairs([(), (weights,), (weights.T,)])
    first, freedom = traces[0, 1] - np.trace(inside), traces[0, 0] - len(basis)
    second = (
        (traces[1, 1] + traces[1, 2]) / 2 - 2 * sum(np.vdot(lag, lag) for lag in lags) + np.sum(inside**2)
    )
    if not (freedom > 1 and second * freedom > (1 + 1e-9) * first**2):
        raise DataError(
            "Moran's I cannot vary with so few observations or such uniform weights. Use more local weights."
        )
    scale = n / space.matrix.sum()
    value = float(scale * np.vdot(panel, symmetric_lag(panel)) / np.vdot(panel, panel))
    mean = float(scale * first / freedom)
    variance = float(scale**2 * (2 * second + first**2) / (freedom * (freedom + 2)) - mean**2)
    share = residuals.variance_share(space)
    if share >= LEAST_SHARE:
        variance *= share
    else:
        warn(
            "The fit's spatial coefficients have already taken up the autocorrelation that Moran's I "
            "measures, so the test hardly ever rejects. Use it on a fit without spatial terms, or compare "
            "models with lr_test.",
            BiasWarning,
        )
    test = normal(
        "Moran's I test", "the residuals have no spatial autocorrelation", (value - mean) / variance**0.5
    )
    return MoranTest(**asdict(test), moran_i=value, expectation=mean, variance=variance)
