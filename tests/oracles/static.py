"""The static model of Lee and Yu (2012, equations 1, 7 and 8), with random period effects (2010b, 14).

Panels are (n, T) arrays, and vectors are stacked period by period.
"""

import numpy as np
from scipy import linalg

from tests.oracles.gaussian import Gaussian, Written


def stack(panel):
    return panel.T.ravel()


def deviations(size):
    """Orthonormal rows that annihilate a constant: F' of Lee and Yu (2010a)."""
    return linalg.null_space(np.ones((1, size))).T


def spatial_filter(weights, values, name):
    """I - a W, or I + d M for a moving average. ``weights`` maps each coefficient to its matrix."""
    matrix = weights[name]
    return np.eye(len(matrix)) + (1 if name.endswith("_ma") else -1) * values.get(name, 0) * matrix


def sarma(weights, values, autoregressive, moving):
    return np.linalg.solve(*(spatial_filter(weights, values, name) for name in (autoregressive, moving)))


def serial_loading(coefficient, periods):
    """The map from innovations to a stationary AR(1) series."""
    quasi = np.eye(periods) - coefficient * np.eye(periods, k=-1)
    quasi[0, 0] = np.sqrt(1 - coefficient**2)
    return np.linalg.inv(quasi)


def likelihood(y, x, weights, *, shared=False, over_time=None, over_units=None, mundlak=()):
    """The likelihood of ``over_units @ y @ over_time.T``. Parameters that are left out are 0.

    With ``shared``, the effects follow the spatial process of the disturbances. ``mundlak`` names
    regressors that are filtered as the effects are (equation 19).
    """
    n, periods = y.shape
    over_time = np.eye(periods) if over_time is None else over_time
    over_units = np.eye(n) if over_units is None else over_units

    def model(values):
        reduced = over_units @ np.linalg.inv(spatial_filter(weights, values, "spatial_lag"))
        innovations = sarma(weights, values, "spatial_error", "spatial_ma")
        effects = innovations if shared else sarma(weights, values, "effect_error", "effect_ma")
        mean = np.zeros(y.shape) + sum(values[name] * x[name] for name in x if name not in mundlak)
        mean = mean + sum(values[name] * effects @ x[name] for name in mundlak)
        loadings = {
            "sigma2": (serial_loading(values.get("serial", 0.0), periods), innovations),
            "sigma2_effect": (np.ones((periods, 1)), effects),
            "sigma2_time": (np.eye(periods), np.ones((n, 1))),
        }
        components = [
            (values[name], np.kron(over_time @ time, reduced @ space))
            for name, (time, space) in loadings.items()
            if name in values
        ]
        return stack(reduced @ mean @ over_time.T), components

    return Gaussian(stack(over_units @ y @ over_time.T), model)


def transformed(y, x, weights, effects):
    """The transformation approach (Lee and Yu 2010a, equations 6 and 23)."""
    n, periods = y.shape
    over_time = None if effects == "time" else deviations(periods)
    over_units = None if effects == "individual" else deviations(n)
    return likelihood(y, x, weights, over_time=over_time, over_units=over_units)


def dummies(shape, effects):
    """The regressors of the direct approach."""
    n, periods = shape
    units = {f"unit {i}": np.outer(np.arange(n) == i, np.ones(periods)) for i in range(n)}
    times = {f"period {t}": np.outer(np.ones(n), np.arange(periods) == t) for t in range(periods)}
    if effects == "twoway":
        del times["period 0"]
    return {"individual": units, "time": times, "twoway": units | times}[effects]


def recentred_score(gaussian, values, fixed):
    """The score less its expectation when the coefficients named in ``fixed`` are profiled out."""
    _, precision, slopes, turns = gaussian.derivatives(values)
    columns = slopes[[name in fixed for name in values]]
    absorbed = precision @ columns.T @ np.linalg.solve(columns @ precision @ columns.T, columns @ precision)
    return gaussian.score(values) + np.tensordot(turns, absorbed) / 2


def between(y, x, weights, shared):
    """The between equation: the density of the unit means given the deviations from them.

    With ``shared``, only ``sigma2_between`` matters, and it is split between the two variances at will.
    """
    n, periods = y.shape
    rows = np.vstack([np.full(periods, periods**-0.5), deviations(periods)])
    whole = likelihood(y, x, weights, shared=shared, over_time=rows)

    def model(values):
        if "sigma2_between" in values:
            serial = values.get("serial", 0)
            share = 1 / ((1 - serial) * (periods - (periods - 2) * serial))  # Equation (10).
            values = values | {"sigma2": 1, "sigma2_effect": values["sigma2_between"] - share}
        mean, covariance = whole.moments(values)
        slopes = np.linalg.solve(covariance[n:, n:], covariance[n:, :n]).T
        return mean[:n] + slopes @ (whole.observed - mean)[n:], covariance[:n, :n] - slopes @ covariance[
            n:, :n
        ]

    return Written(whole.observed[:n], model)


def impacts(resolvent, slope, durbin, w):
    """Average direct, indirect and total impacts (LeSage and Pace 2009)."""
    matrix = resolvent @ (slope * np.eye(len(w)) + durbin * w)
    return np.array([matrix.trace(), matrix.sum() - matrix.trace(), matrix.sum()]) / len(w)


def delta_method(function, values, cov):
    """Standard errors of a function of named parameters."""
    values = dict(values)
    slopes = np.array([function(values | {name: v + 1e-30j}).imag * 1e30 for name, v in values.items()])
    return np.sqrt(np.einsum("ia,ij,ja->a", slopes, np.asarray(cov), slopes))
