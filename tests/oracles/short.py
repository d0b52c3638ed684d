"""Short dynamic panels with spatial errors (Lee and Yu 2010b, section 3.3).

``y`` and each ``x`` are (n, T + 1) arrays. ``initial`` maps the names of the initial equation's
coefficients to their columns.
"""

import numpy as np

from tests.oracles.gaussian import Written
from tests.oracles.static import stack


def _likelihood(outcomes, w, system):
    """``system`` gives each period's mean apart from the time lag, and the T x T covariances of the
    spatially correlated and the independent disturbances.
    """
    n, periods = outcomes.shape

    def model(values):
        inverse = np.linalg.inv(np.eye(n) - values["spatial_error"] * w)
        recursion = np.linalg.inv(np.eye(periods) - values["time_lag"] * np.eye(periods, k=-1))
        mean, spatial, plain = system(values)
        covariance = np.kron(spatial, inverse @ inverse.T) + np.kron(plain, np.eye(n))
        solved = np.kron(recursion, np.eye(n))
        return stack(mean @ recursion.T), solved @ covariance @ solved.T

    return Written(stack(outcomes), model)


def _combine(values, columns):
    return sum(values[name] * column for name, column in columns.items())


def exogenous(y, x, w):
    """Case I, and the model of Li and Qin (2021) when sigma2_effect is left out."""
    periods = y.shape[1] - 1

    def system(values):
        mean = _combine(values, x)[:, 1:] + values["time_lag"] * np.outer(y[:, 0], np.arange(periods) == 0)
        return (
            mean,
            values["sigma2"] * np.eye(periods),
            np.full((periods, periods), values.get("sigma2_effect", 0)),
        )

    return _likelihood(y[:, 1:], w, system)


def endogenous(y, x, initial, w):
    """Case II, with the approximation of Bhargava and Sargan (1983)."""
    first = np.arange(y.shape[1]) == 0

    def system(values):
        lag = values["time_lag"]
        mean = np.column_stack([_combine(values, initial), _combine(values, x)[:, 1:]])
        loading = np.where(first, 1 / (1 - lag), 1)
        plain = values["sigma2_effect"] * np.outer(loading, loading) + values["sigma2_initial"] * np.diag(
            first
        )
        return mean, values["sigma2"] * np.diag(np.where(first, 1 / (1 - lag**2), 1)), plain

    return _likelihood(y, w, system)


def differenced(y, x, initial, w):
    """Fixed effects: the first differences, whose first has the variance given above H_E."""
    periods = y.shape[1] - 1
    corner = np.diag(np.arange(periods) == 0)
    bands = 2 * np.eye(periods) - np.eye(periods, k=1) - np.eye(periods, k=-1)

    def system(values):
        mean = np.column_stack([_combine(values, initial), np.diff(_combine(values, x))[:, 1:]])
        spatial = values["sigma2"] * (bands + (values["initial_scale"] - 2) * corner)
        return mean, spatial, values["sigma2_initial"] * corner

    return _likelihood(np.diff(y), w, system)
