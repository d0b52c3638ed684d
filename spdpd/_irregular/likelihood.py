"""The log-likelihood of a static model, whose Jacobian is the integral of the traces from zero."""

from __future__ import annotations

import numpy as np

from spdpd._irregular.equations import Equations
from spdpd._irregular.filter import Filter
from spdpd._irregular.generators import Generators
from spdpd._irregular.probes import Probes
from spdpd._irregular.problem import SHRINKAGE
from spdpd._types import Array

# Gauss points for seven digits of the probed part, and for about four.
_EXACT_POINTS, _PROBED_POINTS = 8, 3
# The search's bounds lie just inside the poles.
_BEYOND = 1 + 2e-6


def _rule(end: float, pole: float, count: int) -> tuple[Array, Array]:
    """Points and weights for an integral from zero, in even steps of ``ln(1 - t / pole)``."""
    points, weights = np.polynomial.legendre.leggauss(count)
    span = np.log1p(-end / pole)
    logs = span * (points + 1) / 2
    return -np.expm1(logs) * pole, -span * pole * np.exp(logs) * weights / 2


def log_jacobian(equations: Equations, point: Array, probes: Probes, offsets: Array) -> float:
    """``tr(Q ln S)`` and its like for the filter, integrated one coordinate at a time, the lag last.

    ``offsets`` is what better probes add at the point to the traces by these ones.
    """
    problem, values = equations.problem, equations.named(point)
    generators = Generators(Filter(problem, values), values, probes.tolerance)
    total, path = -float(offsets @ point), point.copy()
    # Backwards along the path, so that the lag's leg has the filter that is at hand.
    for j, name in enumerate(problem.names):
        total += equations.balanced.jacobian(name, values, generators)
        if not point[j]:
            continue
        low, high = equations.balanced.bounds(name)
        pole = 1.0 if name == SHRINKAGE else (high if point[j] > 0 else low) * _BEYOND
        count = _EXACT_POINTS if probes.exhaustive else _PROBED_POINTS
        for place, weight in zip(*_rule(point[j], pole, count), strict=True):
            path[j] = place
            total -= weight * float(equations.tracing(path, probes).probed(path, [name])[0])
        path[j] = 0.0
    return total


def jacobian_gain(equations: Equations, start: Array, end: Array, probes: Probes) -> float:
    """What the Jacobian gains along the straight way between two points."""
    places, weights = np.polynomial.legendre.leggauss(_PROBED_POINTS)
    points = start + np.outer((places + 1) / 2, end - start)
    traces = np.array([equations.model(point, probes).traces.values for point in points])
    return -float(weights @ traces @ (end - start)) / 2


def log_likelihood(equations: Equations, rank: int, squares: float, sigma2: float, jacobian: float) -> float:
    """Of ``rank`` innovations whose squares sum to ``squares``."""
    problem = equations.problem
    weighting = 0.0 if problem.scale is None else float(np.log(problem.scale[problem.usable]).sum())
    return float(-(rank * np.log(2 * np.pi * sigma2) + squares / sigma2) / 2 + jacobian + weighting)
