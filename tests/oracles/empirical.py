"""Empirical likelihood as Li and Qin (2021) write it, with every matrix in full.

The units of the arrays and of the weights must already be in martingale order.
"""

import numpy as np

from tests.oracles.static import sarma, spatial_filter, stack


def statistic(terms):
    """Equations (22) and (23), by Newton's method with step halving."""
    multiplier = np.zeros(terms.shape[1])
    for _ in range(200):
        scaled = terms / (1 + terms @ multiplier)[:, None]
        step = np.linalg.lstsq(scaled, np.ones(len(terms)), rcond=None)[0]
        if np.abs(scaled @ step).max() < 1e-11:
            return 2 * np.log1p(terms @ multiplier).sum()
        multiplier += step / max(1, 2 * np.abs(scaled @ step).max())
    return np.inf


def martingale(h, e, variance):
    """Equation (20), for a symmetric h."""
    return np.diag(h) * (e**2 - variance) + 2 * e * (np.tril(h, -1) @ e)


def dynamic_terms(y, x, w, values):
    """The rows omega_i, with ``x`` holding time-varying and time-invariant regressors for periods 1 to T."""
    n, periods = len(y), y.shape[1] - 1
    rho, variance = values["time_lag"], values["sigma2"]
    b = np.eye(n) - values["spatial_error"] * w
    big_b = np.kron(np.eye(periods), b)
    x1 = np.column_stack([stack(column) for column in x.values()])
    mean = x1 @ [values[name] for name in x]
    e = big_b @ (stack(y[:, 1:]) - rho * stack(y[:, :-1]) - mean)
    f = sum(rho**h * np.eye(periods, k=h + 1) for h in range(periods))
    a_x, a_v = np.kron(f.T, np.eye(n)), np.kron(f.T, np.linalg.inv(b))
    x2 = a_x @ mean + np.kron(rho ** np.arange(periods), y[:, 0])
    inverse = np.linalg.inv(b.T @ b)
    a = inverse @ (w.T @ b + b.T @ w) @ inverse
    h1 = (a_v.T @ big_b.T + big_b @ a_v) / 2
    h2 = np.kron(np.eye(periods), b @ a @ b.T)
    lag = big_b @ x2 * e + martingale(h1, e, variance)
    return np.column_stack([big_b @ x1 * e[:, None], e**2 - variance, lag, martingale(h2, e, variance)])


def static_terms(y, x, weights, values, demean):
    """The scores of a pooled model or, with ``demean``, a fixed-effects one, as (parameter, unit, period)."""
    periods, variance = y.shape[1], values["sigma2"]
    centre = np.eye(periods) - demean / periods
    whitener = np.linalg.inv(sarma(weights, values, "spatial_error", "spatial_ma"))
    s = spatial_filter(weights, values, "spatial_lag")
    mean = sum(values[name] * column for name, column in x.items())
    e = whitener @ (s @ y - mean) @ centre
    g = weights["spatial_lag"] @ np.linalg.inv(s)
    moving = np.linalg.inv(spatial_filter(weights, values, "spatial_ma"))
    linear = x | {"spatial_lag": g @ mean}
    quadratic = {
        "spatial_lag": whitener @ g @ np.linalg.inv(whitener),
        "spatial_error": moving @ weights["spatial_error"] @ np.linalg.inv(whitener),
        "spatial_ma": moving @ weights["spatial_ma"],
        "sigma2": np.eye(len(y)) / (2 * variance),
    }
    terms = np.zeros((len(values), *y.shape))
    for block, name in zip(terms, values, strict=True):
        if name in linear:
            block += whitener @ linear[name] @ centre * e
        if name in quadratic:
            h = (quadratic[name] + quadratic[name].T) / 2
            block += np.column_stack([martingale(h, column, variance * centre[0, 0]) for column in e.T])
    return terms / variance
