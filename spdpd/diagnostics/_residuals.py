"""Tests for cross-sectional dependence that remains in the residuals."""

from dataclasses import asdict, dataclass

import numpy as np

from spdpd._errors import DataError, DataWarning, warn
from spdpd._inference.hypotheses import TestResult, normal
from spdpd._linalg.operators import Spatial, apply
from spdpd._linalg.traces import Tracer
from spdpd._results.base import Results
from spdpd._types import Array
from spdpd.diagnostics._checks import record_of
from spdpd.diagnostics._scores import weights_of


@dataclass(frozen=True, repr=False)
class MoranTest(TestResult):
    """Moran's test; ``stat`` is ``(moran_i - expectation) / sqrt(variance)``."""

    moran_i: float
    expectation: float
    variance: float

    def __repr__(self) -> str:
        return f"{super().__repr__()}\nMoran's I {self.moran_i:.4f}, expected {self.expectation:.4f}"


def _filtered(fit: Results, panel: Array) -> Array:
    return apply(fit._record.structure.whitener(fit._values), panel)


def cross_dependence(fit: Results) -> TestResult:
    """Pesaran's (2004) CD test, from the average correlation over time of all pairs of units' residuals.

    The residuals are taken after any spatial error filter. Period effects make the statistic negative by
    about ``sqrt(T / 2)``, so use it on fits without them.
    """
    record = record_of(fit, "cross_dependence")
    residuals = _filtered(fit, fit._residuals())
    if residuals.shape[1] < 3:
        raise DataError(
            "cross_dependence correlates units over time, which needs at least 3 periods. Use moran."
        )
    residuals = residuals - residuals.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(residuals, axis=1)
    varying = lengths > 1e-12 * lengths.max()
    if not varying.all():
        flat = record.panel.units[~varying]
        warn(
            f"The residuals of {len(flat)} units, such as {flat[0]!r}, are constant and are left out.",
            DataWarning,
        )
    total, n = (residuals[varying] / lengths[varying, None]).sum(axis=0), int(varying.sum())
    statistic = (total @ total - n) / 2 * (2 * len(total) / (n * max(n - 1, 1))) ** 0.5
    return normal("Pesaran's CD test", "the units' residuals are uncorrelated", statistic)


def moran(fit: Results) -> MoranTest:
    """Moran's I of the residuals, pooled over the periods.

    Its mean and variance are exact for a regression without spatial terms (Cliff and Ord 1981), with fixed
    effects or none; after other fits they are a guide only. Unit effects, fixed or random, are removed by
    demeaning.
    """
    record = record_of(fit, "moran")
    structure, space = record.structure, weights_of(record, "spatial_error")
    projection, within = structure.projection(fit._values), structure.units in ("fixed", "random")
    n, periods = record.design.y.shape
    copies = 1 if structure.units == "between" else periods - within

    def project(panel: Array) -> Array:
        means = panel.mean(axis=1, keepdims=True)
        panel = means if structure.units == "between" else panel - means * within
        return projection(panel) if projection else panel

    def symmetric_lag(panel: Array) -> Array:
        return project(space.lag(panel) + space.lag(panel, transposed=True)) / 2

    residuals = project(_filtered(fit, fit._residuals()))
    basis: list[Array] = []
    for column in record.design.x.values():
        size, column = np.linalg.norm(column), project(_filtered(fit, column))
        for other in basis * 2:
            column = column - np.vdot(other, column) * other
        if np.linalg.norm(column) > 1e-13 * size:
            basis.append(column / np.linalg.norm(column))
    lags = [symmetric_lag(column) for column in basis]
    inside = np.array([[np.vdot(first, second) for second in basis] for first in lags]).reshape(
        len(basis), len(basis)
    )
    weights = Spatial("resolvent", space)
    traces = copies * Tracer(n, projection=projection).pairs([(), (weights,), (weights.T,)])
    first, freedom = traces[0, 1] - np.trace(inside), traces[0, 0] - len(basis)
    second = (
        (traces[1, 1] + traces[1, 2]) / 2 - 2 * sum(np.vdot(lag, lag) for lag in lags) + np.sum(inside**2)
    )
    if not (freedom > 1 and second * freedom > (1 + 1e-9) * first**2):
        raise DataError(
            "Moran's I cannot vary with so few observations or such uniform weights. Use more local weights."
        )
    scale = n / space.matrix.sum()
    value = float(scale * np.vdot(residuals, symmetric_lag(residuals)) / np.vdot(residuals, residuals))
    mean = float(scale * first / freedom)
    variance = float(scale**2 * (2 * second + first**2) / (freedom * (freedom + 2)) - mean**2)
    test = normal(
        "Moran's I test", "the residuals have no spatial autocorrelation", (value - mean) / variance**0.5
    )
    return MoranTest(**asdict(test), moran_i=value, expectation=mean, variance=variance)
