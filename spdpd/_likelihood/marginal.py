"""The marginal likelihood of a static model with at most one spatial coefficient (LeSage 2014).

With N observations, k regressors, v = N - k, a prior of constant density on the slopes and 1 / sigma2 on
the variance, integrating those out leaves, at a spatial coefficient a,

    density Gamma(v / 2) (pi SSR(a))^(-v / 2) |X' Omega(a)^-1 X|^(-1 / 2) Jacobian(a)

which is then averaged over the admissible interval of a.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import gammaln, logsumexp

from spdpd._errors import WeightsError
from spdpd._likelihood.design import INTERCEPT, Design
from spdpd._likelihood.static import StaticLikelihood
from spdpd._structure.names import Values
from spdpd._types import Array

# The trapezoid rule is good to ten digits with steps of this many standard deviations of a peak, and no
# longer than the second number in the coordinate that stretches the interval over the whole line.
_SPACING, _LONGEST_STEP = 0.7, 0.15
# In that coordinate: the step that measures the peak's width, and where a filter runs out of digits.
_TRIAL_STEP, _EDGE = 1e-2, 10.0
# The sum stops where the logarithm of the integrand is this far below its highest.
_NEGLIGIBLE = 25.0
# What deflated dense weights may leave in the logarithm of the integrand.
_LOG_ODDS_ERROR = 0.01


def log_marginal(likelihood: StaticLikelihood, design: Design, estimates: Values) -> float:
    """The logarithm of the marginal likelihood. The integral starts from the ``estimates``."""
    density = _log_prior_density(likelihood, design)
    if not likelihood.axes:
        return density + _log_conditional(likelihood, np.empty(0))
    (axis,) = likelihood.axes
    space = likelihood.structure.spaces[axis.name]
    low, high = space.bounds
    if not np.isfinite(high - low):
        raise WeightsError(
            f"With these weights {axis.name} has no finite range ({low:.3g} to {high:.3g}), so no prior is "
            "uniform on it. Use weights with links in both directions, or compare the fits' bic."
        )
    middle, half = (high + low) / 2, (high - low) / 2
    highest = -np.inf

    def integrand(z: float) -> float:
        nonlocal highest
        a = middle + half * np.tanh(z)
        rest = _log_conditional(likelihood, np.array([a])) - np.log(2 * np.cosh(z) ** 2)
        assert axis.log_det is not None
        logdet, error = axis.log_det.with_bound(a)
        # A point counts in proportion to its height, and so does its error.
        height = min(rest + axis.weight * (logdet + error) - highest, 0.0)
        if not axis.weight * error * np.exp(height) <= _LOG_ODDS_ERROR:
            logdet = space.exact_logdet(a)
        value = float(rest + axis.weight * logdet)
        highest = max(highest, value)
        return value

    limit = np.tanh(_EDGE / 2)
    start = np.arctanh(np.clip((estimates[axis.name] - middle) / half, -limit, limit))
    return density + _log_integral(integrand, float(start))


def _log_prior_density(likelihood: StaticLikelihood, design: Design) -> float:
    """At the centre of a normal prior with the covariance ``y'y (X'X)^-1``, net of effects and intercept.

    Durbin terms have that of their own regressors, over the square of the weights' spectral radius. Taking
    it from W X would give each W another prior, and the widest to weights that smooth X the most.
    """
    names = likelihood.regressors
    first = names.count(INTERCEPT)
    centred = likelihood.triangle[first:]
    plain = [i for i, name in enumerate(names) if i >= first and name not in likelihood.durbin]
    lagged = [names.index(name) for name in design.durbin]
    spread = np.sqrt(2 * np.pi) * np.linalg.norm(centred[:, -1])
    radius = likelihood.structure.home.radius if lagged else 1.0
    volumes = _log_volume(centred[:, plain]) + _log_volume(radius * centred[:, lagged])
    return float(volumes - (len(plain) + len(lagged)) * np.log(spread))


def _log_volume(columns: Array) -> float:
    """``ln|X'X| / 2``"""
    return float(np.log(np.abs(np.diagonal(np.linalg.qr(columns, mode="r")))).sum())


def _log_conditional(likelihood: StaticLikelihood, point: Array) -> float:
    """Given the spatial coefficient, without the prior's density and the filter's log-determinant."""
    k, triangle = len(likelihood.regressors), likelihood.triangle
    (products,), (remainder,) = likelihood.terms(point[None])
    outcome = triangle[k:, k:] @ ([-point[0], 1.0] if likelihood.lag_axis else [1.0])
    cross = products[:k, k:] @ outcome
    squares = outcome @ products[k:, k:] @ outcome - cross @ np.linalg.solve(products[:k, :k], cross)
    volume = np.linalg.slogdet(products[:k, :k])[1] / 2 + _log_volume(triangle[:, :k])
    freedom = likelihood.size - k
    return float(gammaln(freedom / 2) - freedom / 2 * np.log(np.pi * squares) - volume + remainder)


def _log_integral(log_integrand: Callable[[float], float], start: float) -> float:
    """By the trapezoid rule, outwards from a start near the peak."""
    before, middle, after = (log_integrand(start + side * _TRIAL_STEP) for side in (-1, 0, 1))
    sharpness = np.sqrt(abs(2 * middle - before - after)) / _TRIAL_STEP
    step = _SPACING / max(sharpness, _SPACING / _LONGEST_STEP)
    values = [middle]
    for move in (-step, step):
        z = start + move
        while abs(z) < _EDGE and (value := log_integrand(z)) > max(values) - _NEGLIGIBLE:
            values.append(value)
            z += move
    return float(logsumexp(values) + np.log(step))
