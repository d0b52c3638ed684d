"""Inverse distances between all pairs, beside a dense Cholesky factorisation."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import cholesky
from scipy.spatial.distance import cdist

import spdpd
from bench.report import table
from bench.speed.common import SLOPES, Case, in_turn
from spdpd import simulate

UNITS, PERIODS = 3100, 20
FEW_UNITS, FEW_PERIODS = 285, 18
DURBIN = {"effects": "twoway", "durbin": True}


def _inverse_distances(n: int, power: float = 1.0) -> np.ndarray:
    points = np.random.default_rng(0).random((n, 2))
    distances = cdist(points, points)
    np.fill_diagonal(distances, np.inf)
    return distances**-power


def _case(matrix: np.ndarray, periods: int, lag: float) -> Case:
    ids = pd.Index(np.random.default_rng(1).permutation(len(matrix)))
    data = simulate.panel(spdpd.Weights(matrix, ids), periods, SLOPES | {"spatial_lag": lag}, seed=1)
    return Case(matrix, ids, data)


def _with_impacts(case: Case, **fitting: str) -> spdpd.Results:
    fit = case.fit(spdpd.FixedEffects, fitting, **DURBIN)
    fit.impacts()
    return fit


def _fits() -> str:
    symmetric, rng = _inverse_distances(UNITS), np.random.default_rng(2)
    # Each pair is weighted by the size of the neighbour, and by noise that differs between its two ways.
    asymmetric = symmetric * rng.lognormal(size=UNITS) * rng.uniform(1, 2, symmetric.shape)
    positive = np.eye(UNITS) - 0.5 * symmetric / symmetric.sum(axis=1).max()
    rows = []
    for label, matrix, lag in (
        ("Inverse distances, 0.5", symmetric, 0.5),
        ("Inverse distances, 0.95", symmetric, 0.95),
        ("Asymmetric, 0.5", asymmetric, 0.5),
        ("Inverse squared distances, 0.5", _inverse_distances(UNITS, 2), 0.5),
    ):
        case = _case(matrix, PERIODS, lag)
        works = [partial(_with_impacts, case), partial(cholesky, positive, lower=True, check_finite=False)]
        ours, one = in_turn(works, 1.5, 0)
        fit, exact = ours.result, _with_impacts(case, logdet="exact")
        error = ((fit.params - exact.params) / exact.std_errors).abs().max()
        ratio = ours.over(one, 1)
        rows.append(
            [label, ours.with_median, one.with_median, ratio, f"{fit.numerical_error:.4f}", f"{error:.4f}"]
        )
    header = ["Weights, coefficient", "Time", "Cholesky", "Ratio", "`numerical_error`", "True error"]
    return table(header, rows)


def _intervals() -> str:
    case, rows = _case(_inverse_distances(FEW_UNITS), FEW_PERIODS, 0.5), []
    for label, options in (("Lag", {}), ("Two-way Durbin", DURBIN), ("Lag and error", {"error": True})):
        fit = partial(case.fit, spdpd.FixedEffects, **options)
        # The weights keep their last inverses, so each interval gets a new fit, whose time is taken off.
        both, alone = in_turn([lambda fit=fit: fit().el_conf_int(params="spatial_lag"), fit], 1, 2)
        both.times = [seconds - alone.seconds for seconds in both.times]
        rows.append([label, both.with_median, alone.with_median, both.over(alone, 1)])
    return table(["Model", "One interval", "The fit", "Ratio"], rows)


def section() -> str:
    return (
        f"### Dense weights\n\nThe two-way Durbin model with impacts, at {UNITS:,} units and T = {PERIODS}, "
        "from an array whose ids are shuffled. The yardstick is one Cholesky factorisation of that size by "
        "SciPy. The true error is the largest gap to the exact fit, in standard errors.\n\n"
        f"{_fits()}\n\nThe empirical likelihood interval of `spatial_lag`, at {FEW_UNITS} units and "
        f"T = {FEW_PERIODS}:\n\n{_intervals()}"
    )
