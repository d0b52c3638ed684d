"""The negative Hessian of a log-likelihood, from the cross products that the search uses.

With a point of the axes, r the residual's coefficients on the orthonormal columns and P their products,

    ln L = -(N / 2) ln sigma2 - r' P r / (2 sigma2) + remainder + the axes' log-determinants.

The coordinates are minus the regressors' part of r, the axes and ln sigma2 to first order, so neither the
regressors' scale nor their distance from zero costs digits. The first and last have exact derivatives.
Those along the axes are by differences, except for the log-determinants, whose series may have kinks.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import solve_triangular

from spdpd._likelihood.axes import Axis
from spdpd._linalg.logdet import distance
from spdpd._structure.names import Values, sign
from spdpd._types import Array

# As a share of the distance to a singularity. Extrapolation leaves its fourth power, and rounding grows with
# its inverse square, so both are near 1e-9.
_STEP = 1e-2
# A ratio of variances is smooth through zero, so a tiny one takes a step of up to this share of its unit.
_LEAST_RATIO_STEP = 1e-4


class GaussianLikelihood(Protocol):
    """A likelihood of the form above. The columns of ``triangle`` are the regressors, any lag, and y."""

    axes: list[Axis]
    size: int
    regressors: list[str]
    # The axis that is the coefficient of the lag's column.
    lag_axis: str | None

    @property
    def triangle(self) -> Array:
        """What takes the orthonormal basis back to the columns."""

    def coordinates(self, params: Values) -> tuple[Array, float]:
        """The point on the axes, and the variance that scales Omega."""

    def parameters(self, point: Array, sigma2: float) -> dict[str, float]:
        """The inverse of `coordinates`."""

    def terms(self, points: Array) -> tuple[Array, Array]:
        """P and the remainder, at each row of points."""


@dataclass(frozen=True)
class Curvature:
    """The negative Hessian without the axes' log-determinants, in the coordinates above."""

    matrix: Array
    # The derivatives of the parameters in the coordinates; a row for each of ``names``.
    jacobian: Array
    names: list[str]


def _step(axis: Axis, a: float) -> float:
    low, high = axis.interval
    if axis.unit:
        return max(_STEP * (a - low), min((a - low) / 2, _LEAST_RATIO_STEP * axis.unit))
    if axis.log_det is None:
        return _STEP * min(a - low, high - a)
    return _STEP * min(distance(axis.log_det.links, sign(axis.name) * a), max(axis.reach, abs(a)))


def _derivatives(function: Callable[[Array], Array], steps: Array) -> tuple[Array, Array, Array]:
    """The value, slopes and second derivatives at zero of a function from rows to rows.

    Central differences at two lengths of step are extrapolated to none (Richardson).
    """
    size = len(steps)
    rows, columns = np.triu_indices(size, 1)
    single = np.diag(steps)
    moves = np.vstack([single, single[rows] + single[columns]])
    values = function(np.vstack([np.zeros(size), moves, -moves, moves / 2, -moves / 2]))
    up, down, half_up, half_down = np.split(values[1:] - values[0], 4)
    slopes = (8 * (half_up - half_down) - (up - down))[:size] / (6 * steps[:, None])
    along = (16 * (half_up + half_down) - (up + down)) / 3
    second = np.empty((size, size, values.shape[1]))
    second[np.diag_indices(size)] = along[:size]
    second[rows, columns] = second[columns, rows] = (along[size:] - along[rows] - along[columns]) / 2
    return values[0], slopes, second / np.outer(steps, steps)[:, :, None]


def curvature(likelihood: GaussianLikelihood, params: Values, free: list[int]) -> Curvature:
    """At any parameters, along the ``free`` axes; the others are held."""
    point, sigma2 = likelihood.coordinates(params)
    k, triangle, axes = len(likelihood.regressors), likelihood.triangle, likelihood.axes
    lags = [] if likelihood.lag_axis is None else [likelihood.lag_axis]
    residual = triangle @ [*(-params[name] for name in [*likelihood.regressors, *lags]), 1.0] / sigma2**0.5
    is_lag = np.array([axes[i].name in lags for i in free], float)
    lag_column = np.outer(is_lag, triangle[:, k] / sigma2**0.5)
    # The slopes follow the lag's coefficient, so that the regressors' part of r stays as it is.
    moved = np.where(np.arange(len(triangle)) < k, 0.0, lag_column)
    others = likelihood.parameters(point, sigma2)

    def function(offsets: Array) -> Array:
        points = np.tile(point, (len(offsets), 1))
        points[:, free] += offsets
        products, remainder = likelihood.terms(points)
        residuals = residual - offsets @ moved
        weighted = np.einsum("pij,pj->pi", products, residuals)
        half_squares = np.einsum("pi,pi->p", weighted, residuals) / 2
        mapped = [list(likelihood.parameters(row, sigma2).values()) for row in points]
        return np.column_stack([half_squares, remainder, weighted[:, :k], mapped])

    value, slopes, second = _derivatives(function, np.array([_step(axes[i], point[i]) for i in free]))
    along, count = slice(k, -1), k + len(free) + 1
    matrix = np.zeros((count, count))
    matrix[:k, :k] = likelihood.terms(point[None])[0][0, :k, :k]
    matrix[along, :k] = -slopes[:, 2 : 2 + k]
    matrix[along, along] = second[:, :, 0] - second[:, :, 1]
    matrix[-1] = [*value[2 : 2 + k], *-slopes[:, 0], 2 * value[0] - likelihood.size / 2]
    matrix = np.tril(matrix) + np.tril(matrix, -1).T

    jacobian = np.zeros((k + len(others), count))
    if k:
        explained = np.hstack([np.eye(k), -lag_column[:, :k].T])
        jacobian[:k, :-1] = sigma2**0.5 * solve_triangular(triangle[:k, :k], explained)
    jacobian[k:, along] = slopes[:, 2 + k :].T
    # Each parameter is either proportional to sigma2 or free of it.
    jacobian[k:, -1] = np.array(list(likelihood.parameters(point, 2 * sigma2).values())) - value[2 + k :]
    return Curvature(matrix, jacobian, [*likelihood.regressors, *others])
