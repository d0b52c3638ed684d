"""The moment estimators of Kapoor, Kelejian and Prucha (2007), and feasible GLS.

With endogenous regressors, least squares becomes 2SLS as in Mutl and Pfaffermayr (2011).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from spdpd._errors import DataError
from spdpd._linalg.space import Space
from spdpd._moments import forms
from spdpd._moments.system import BETWEEN, WITHIN, Regression, System
from spdpd._types import Array

WEIGHTINGS = ("full", "partial", "initial")
# Smaller eigenvalues of the scaled covariance of the moments are rounding error.
_SINGULAR = 1e-10
# A between variance below this share of the within variance is squared rounding error.
_NO_VARIANCE = 1e-20


@dataclass
class Estimate:
    """A solution, with what its covariance needs. Lists and ``variances`` run over the parts.

    Attributes
    ----------
    regression : Regression
        The last step, feasible GLS or 2SLS.
    error : float
        The spatial coefficient.
    variances : ndarray
        sigma_v^2 and, with random effects, sigma_1^2.
    moments : list of ndarray
        The sample moments as polynomials in the spatial coefficient.
    weights : list of ndarray
        Their weights in the criterion.
    sources : list of Regression
        The regressions whose residuals gave the moments.
    source_error : float or None
        The spatial coefficient that filtered those regressions, if any did.
    """

    regression: Regression
    error: float
    variances: Array
    moments: list[Array]
    weights: list[Array]
    sources: list[Regression]
    source_error: float | None


def estimate(system: System, weighting: str, iterations: int) -> Estimate:
    """Alternate between the moments of the residuals and feasible GLS."""
    sources = _first_regressions(system)
    found = _step(system, weighting, sources, None)
    for _ in range(iterations):
        found = _step(system, weighting, [found.regression for _ in system.parts], found)
    return found


def sample_moments(system: System, part: int, coefficients: Array) -> Array:
    """The left side of equation (13) for one part, as polynomials in the spatial coefficient."""
    return system.polynomials(part, coefficients) / system.sizes[part]


def expectations(error: Space | None) -> Array:
    """The right side of equation (13), for a variance of 1."""
    return np.array([1, error.matrix.data @ error.matrix.data / error.n, 0] if error else [1.0])


def _first_regressions(system: System) -> list[Regression]:
    pooled = system.regress(0.0, [1.0 for _ in system.parts])
    if BETWEEN not in system.parts or (system.error and not system.endogenous):
        return [pooled for _ in system.parts]
    # Separate regressions keep the within residuals valid when the effects are correlated with regressors.
    separate = []
    for part in system.parts:
        kept = system.identified(part)
        try:
            alone = system.regress(0.0, [1.0 if p == part else 0.0 for p in system.parts], kept)
        except DataError:  # The instruments vary only in the other part.
            alone = pooled
        separate.append(alone if len(kept) < system.sizes[part] else pooled)
    return separate


def _step(system: System, weighting: str, sources: list[Regression], before: Estimate | None) -> Estimate:
    moments = [sample_moments(system, p, sources[p].coefficients) for p in system.parts]
    if system.error is None:
        # The variance estimates of Swamy and Arora (1972), with their degrees of freedom.
        left = system.sizes - [len(system.identified(p)) for p in system.parts]
        error, weights = 0.0, [np.eye(1) for _ in system.parts]
        variances = np.array([part[0, 0] for part in moments]) * system.sizes / np.maximum(left, 1)
    else:
        if before is None or weighting == "initial":
            weights = _initial_weights(system, system.error)
            error, variances = _minimise(moments, weights, system.error)
        else:
            variances = before.variances
        if weighting != "initial":
            if weighting == "full":
                shape = forms.normal_covariance(system.error)
            else:
                shape = np.diag(forms.magnitudes(system.error) ** 2)
            scales = system.sizes / system.n / _positive(variances, system) ** 2
            weights = [scale * _inverse(shape) for scale in scales]
            error, variances = _minimise(moments, weights, system.error)
    regression = system.regress(error, list(1 / _positive(variances, system)))
    return Estimate(regression, error, variances, moments, weights, sources, before.error if before else None)


def _initial_weights(system: System, error: Space) -> list[Array]:
    """The within moments count alike, and sigma_1^2 follows from the first between moment alone."""
    weights = [np.diag(forms.magnitudes(error) ** -2)]
    if BETWEEN in system.parts:
        weights.append(np.diag([1.0, 0.0, 0.0]))
    return weights


def _inverse(shape: Array) -> Array:
    # Scaled, because the entries grow with different powers of M. Singular when M'M = I, as for pairs.
    scales = np.outer(shape.diagonal(), shape.diagonal()) ** -0.5
    return scales * np.linalg.pinv(scales * shape, _SINGULAR, hermitian=True)


def _positive(variances: Array, system: System) -> Array:
    if BETWEEN in system.parts and not variances[BETWEEN] > _NO_VARIANCE * variances[WITHIN]:
        raise DataError(
            "The unit means of the outcome are fitted exactly, so random effects have no variance to "
            f"estimate ({system.n} units, {system.count} regressors). Use effects='individual'."
        )
    return variances


def _minimise(moments: list[Array], weights: list[Array], error: Space) -> tuple[float, Array]:
    """Minimise the criteria (24), (27) or (29). The variances are linear in them, which leaves a quartic."""
    means = expectations(error)
    degrees = np.add.outer(forms.POWERS, forms.POWERS).ravel()
    quartic, variances = np.zeros(degrees.max() + 1), []
    for part, weight in zip(moments, weights, strict=True):
        pull = weight @ means
        variances.append(pull @ part / (pull @ means))
        # One moment is fitted exactly by its own variance, and says nothing of the coefficient.
        if np.count_nonzero(weight) > 1:
            gaps = part - np.outer(means, variances[-1])
            quartic += np.bincount(degrees, (gaps.T @ weight @ gaps).ravel())
    coefficient = lowest_point(quartic, error)
    return coefficient, np.array(variances) @ coefficient**forms.POWERS


def lowest_point(quartic: Array, error: Space) -> float:
    """The minimum over the admissible interval or, if that is at an end, the first one beyond it.

    A second minimum outside the interval is often as low as the one inside: on a ring, r and 1 / r
    give proportional moments.
    """
    slope = polynomial.polyder(quartic)
    roots = polynomial.polyroots(slope)
    roots = roots.real[roots.imag == 0]
    minima = roots[polynomial.polyval(roots, polynomial.polyder(slope)) >= 0]
    if not len(minima):
        raise DataError(
            "The residuals' spatial lags do not vary, so spatial_error is not identified. Check the weights."
        )
    best = min(minima, key=lambda root: polynomial.polyval(root, quartic))
    if error.admits(best):
        return float(best)
    bounds = error.bounds
    return float(
        min(minima, key=lambda root: (polynomial.polyval(np.clip(root, *bounds), quartic), abs(root)))
    )
