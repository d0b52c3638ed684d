"""Cross-sectional dependence that remains in the residuals."""

from dataclasses import asdict, dataclass, field

import numpy as np
from scipy.special import chdtrc, ndtri

from spdpd._errors import DataError, DataWarning, IdentificationWarning, warn
from spdpd._inference.hypotheses import TestResult, normal
from spdpd._progress import clocked
from spdpd._results.base import Results
from spdpd._types import Array
from spdpd.diagnostics._checks import checked
from spdpd.diagnostics._factors import FEWEST_PERIODS, factor_pvalue
from spdpd.diagnostics._neighbours import neighbour_pvalue
from spdpd.diagnostics._residuals import Residuals

NULL = "the units' residuals are uncorrelated"
# Pesaran's CD stands while regressors common to all units move it by less than this many standard deviations.
_TOLERATED_SHIFT = 0.4
# Keeps logarithms and normal quantiles of p-values finite.
_PVALUE_RANGE = (1e-300, 1 - 1e-16)


@dataclass(frozen=True, repr=False)
class DependenceTest(TestResult):
    """The test for cross-sectional dependence after period effects.

    Attributes
    ----------
    parts : dict
        The p-values that were combined, by what they look for: ``"neighbours"``, ``"factors"`` and
        ``"common shocks"``. A part that the fit leaves no room for is absent.
    weighted_cd : float
        The weighted CD of Juodis and Reese (2022), with signs drawn from the fit's seed. It is N(0, 1) under
        the null, and has little power by itself.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(20, 20)
    >>> truth = {"x": 1, "spatial_error": 0.4, "sigma2_effect": 1}
    >>> data = spdpd.simulate.panel(w, 10, truth, seed=1)
    >>> options = {"lag": False, "effects": "twoway"}
    >>> fit = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time", **options).fit()
    >>> parts = spdpd.diagnostics.cross_dependence(fit).parts
    >>> print(f"{parts['neighbours']:.2f}")
    0.00
    """

    parts: dict[str, float] = field(compare=False)
    weighted_cd: float

    def __repr__(self) -> str:
        parts = "".join(f"{name}: p-value {pvalue:.4g}; " for name, pvalue in self.parts.items())
        text = f"{super().__repr__()}\n{parts}weighted CD {self.weighted_cd:.4f}"
        if "factors" not in self.parts:
            text += f"\nCommon factors were not tested, which takes at least {FEWEST_PERIODS} periods."
        return text


@clocked("cross_dependence")
def cross_dependence(fit: Results) -> TestResult:
    """Test whether the residuals of different units are correlated, after any fitted error filter.

    Without period effects this is Pesaran's (2004) CD test, from the average correlation of all pairs of
    units. Period effects (fixed, random or dummies) force that average below zero, and the test is valid
    only if the pairs get weights that average zero (Juodis and Reese 2022). Random weights have little
    power, so two tests that weight the pairs with a purpose are combined: one for correlation between
    neighbours, and one for common factors with varying loadings. The result then also has their p-values
    in ``parts``, and the randomly weighted statistic in ``weighted_cd``.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(20, 20)
    >>> truth = {"x": 1, "sigma2_time": 1}
    >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
    >>> fit = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time", lag=False).fit()
    >>> round(spdpd.diagnostics.cross_dependence(fit).pvalue, 2)
    0.0
    """
    if checked(fit, "cross_dependence").design.y.shape[1] < 3:
        raise DataError(
            "cross_dependence correlates units over time, which needs at least 3 periods. Use moran."
        )
    residuals = Residuals(fit, demean=True)
    if residuals.period_effects:
        return _combined(residuals, {})
    # Trends and other regressors common to all units act as some of the period effects.
    panel, copies = residuals.panel, residuals.copies
    absorbed = sum(np.sum(column.sum(axis=0) ** 2) for column in residuals.regressor_basis()) / len(panel)
    if absorbed < _TOLERATED_SHIFT * (2 * copies) ** 0.5:
        return _pesaran(residuals)
    parts = {}
    if copies - absorbed > 0.5:
        squares = copies * np.sum(panel.sum(axis=0) ** 2) / np.vdot(panel, panel)
        parts["common shocks"] = float(chdtrc(copies - absorbed, squares))
    return _combined(Residuals(fit, demean=True, period_effects=True), parts)


def _pesaran(residuals: Residuals) -> TestResult:
    panel = residuals.panel
    lengths = np.linalg.norm(panel, axis=1)
    varying = lengths > 1e-12 * lengths.max()
    if not varying.all():
        flat = residuals.fitted.panel.units[~varying]
        warn(
            f"The residuals of {len(flat)} units, such as {flat[0]!r}, are constant and are left out.",
            DataWarning,
        )
    total, n = (panel[varying] / lengths[varying, None]).sum(axis=0), int(varying.sum())
    statistic = (total @ total - n) / 2 * (2 * len(total) / (n * max(n - 1, 1))) ** 0.5
    return normal("Pesaran's CD test", NULL, statistic)


def _weighted_cd(panel: Array, seed: int) -> float:
    # The units' internal order does not depend on the order of the rows, so neither do their signs.
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], len(panel))
    total, squares, copies = signs @ panel, np.vdot(panel, panel), panel.shape[1] - 1
    return float((total @ total / squares - 1) * (copies / 2) ** 0.5) if squares else 0.0


def _combined(residuals: Residuals, known: dict[str, float]) -> DependenceTest:
    found = {"neighbours": neighbour_pvalue(residuals), "factors": factor_pvalue(residuals.filtered)}
    parts = {name: pvalue for name, pvalue in found.items() if pvalue is not None} | known
    weighted_cd = _weighted_cd(residuals.panel, residuals.fitted.settings.seed)
    if parts:
        # Fisher's method; under the null the parts are independent in large samples.
        logs = np.log(np.clip(list(parts.values()), *_PVALUE_RANGE))
        pvalue = np.clip(chdtrc(2 * len(parts), -2 * logs.sum()), *_PVALUE_RANGE)
        test = normal("Cross-sectional dependence beyond period effects", NULL, -ndtri(pvalue), True)
    else:
        warn(
            f"Common factors cannot be seen in fewer than {FEWEST_PERIODS} periods, and this fit or its "
            "weights leave no correlation between neighbours to test. What remains is the weighted CD test, "
            "which has little power. Use moran on a fit without spatial terms.",
            IdentificationWarning,
        )
        test = normal("Weighted CD test", NULL, weighted_cd)
    return DependenceTest(**asdict(test), parts=parts, weighted_cd=weighted_cd)
