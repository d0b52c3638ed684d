"""Small maps, and the bridge from frames and options to the oracles' arrays."""

import warnings
from collections import defaultdict

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.sparse import block_diag

from spdpd import Weights, WeightsWarning, simulate

KEYS = {"unit": "unit", "time": "time"}
N = 24
PARAMETERS = {"lag": "spatial_lag", "error": "spatial_error", "ma": "spatial_ma"}


def with_islands(weights, islands):
    links = (weights.matrix > 0).toarray().astype(float)
    links[islands] = links[:, islands] = 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", WeightsWarning)
        return Weights(links, ids=weights.ids)


def joined(*maps):
    links = block_diag([weights.matrix for weights in maps])
    return Weights(links, ids=range(links.shape[0]))


def distance_decay(n):
    points = np.random.default_rng(0).random((n, 2))
    return Weights(np.exp(-8 * np.linalg.norm(points[:, None] - points, axis=2)) - np.eye(n), ids=range(n))


MAP = simulate.irregular_map(N, shuffle=True)
MAPS = {
    "contiguity": MAP,
    "nearest": simulate.nearest_map(N, 3, seed=1),
    "islands": with_islands(MAP, [2, 11]),
    "spectral": simulate.irregular_map(N, normalize="spectral", seed=2),
    "components": joined(*(simulate.irregular_map(size, seed=size) for size in (7, 8, 9))),
    "dense": distance_decay(N),
}
OWN = {
    "error": simulate.nearest_map(N, 4, seed=3),
    "ma": simulate.irregular_map(N, shuffle=True, seed=4),
    "effect_error": simulate.irregular_map(N, shuffle=True, seed=5),
    "effect_ma": simulate.nearest_map(N, 5, seed=6),
}
TRUTH = {
    "spatial_lag": 0.3,
    "spatial_error": 0.4,
    "spatial_ma": 0.3,
    "effect_error": -0.3,
    "effect_ma": 0.2,
    "serial": 0.3,
}


def wide(data, column="y"):
    return data.pivot(index="unit", columns="time", values=column).to_numpy()


def regressors(data, weights, names):
    """The (n, T) array of each of ``names`` that is a column, a Durbin term or the intercept."""
    columns = {name: wide(data, name) for name in data.columns[3:]}
    columns |= {f"W({name})": weights.matrix @ column for name, column in columns.items()}
    columns["Intercept"] = np.ones(wide(data).shape)
    return {name: columns[name] for name in names if name in columns}


def places(options):
    return {option: value for option, value in options.items() if isinstance(value, Weights)}


def matrices(weights, options):
    """The dense weights of each spatial coefficient."""
    own = {
        PARAMETERS.get(option, option): value.matrix.toarray() for option, value in places(options).items()
    }
    return defaultdict(weights.matrix.toarray, own)


def truth_of(options):
    """True slopes and spatial coefficients for a static model's options."""
    chosen = {PARAMETERS.get(option, option) for option, value in ({"lag": True} | options).items() if value}
    slopes = {"x1": 1.5, "x2": -1.0} | ({"W(x1)": 0.5} if options.get("durbin") else {})
    return slopes | {name: value for name, value in TRUTH.items() if name in chosen} | {"sigma2": 0.8}


def label(value):
    """A readable test id for a dict of options."""
    if not isinstance(value, dict):
        return None
    words = {key: "own" if isinstance(item, Weights) else item for key, item in value.items()}
    return ",".join(key if item is True else f"{key}={item}" for key, item in words.items()) or "default"


def assert_estimates(params, expected, tolerance=1e-6):
    assert_allclose(params, pd.Series(expected)[params.index], rtol=0, atol=tolerance)


def assert_covariance(fit, expected, names=None):
    """Standard errors to 1e-4 of their size, and correlations to 1e-4."""
    names = list(fit.params.index if names is None else names)
    expected = pd.DataFrame(expected, names, names).loc[fit.params.index, fit.params.index]
    scales = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(fit.cov / scales, expected / scales, rtol=0, atol=1e-4)


def implied_cumulants(fit, information, terms):
    """Check that a sandwich is the information plus a combination of ``terms``, and return its weights."""
    scales = np.sqrt(np.outer(np.diag(information), np.diag(information)))
    excess = (information @ fit.cov.to_numpy() @ information - information) / scales
    design = (terms / scales).reshape(len(terms), -1).T
    cumulants = np.linalg.lstsq(design, excess.ravel(), rcond=1e-9)[0]
    assert_allclose(design @ cumulants, excess.ravel(), rtol=0, atol=1e-6)
    return cumulants
