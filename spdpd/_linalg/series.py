"""Traces of functions of W from polynomial moments.

The spectrum is enclosed in the ellipse ``centre + radius (u + squeeze / u)``, |u| = 1, whose Faber
polynomials are ``F_j = u^j + (squeeze / u)^j``. Squeeze 1 gives Chebyshev's polynomials on a real
interval, and squeeze 0 the powers of Barry and Pace (1999) on a disc. In between are series that
are safe for the complex eigenvalues of nearest-neighbour weights, and converge faster than powers.

Low moments are exact. The rest come from random probes, whose spread gives the error.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from spdpd._kernels import faber, links, products, walks
from spdpd._linalg.blocks import aligned
from spdpd._linalg.matrix import EXACT_UNITS, WeightsMatrix
from spdpd._linalg.probes import BATCH, signs
from spdpd._progress import pulse
from spdpd._threads import threads_for
from spdpd._types import Array

# The squeezes of a real interval and of a disc, and the first that is tried on complex eigenvalues.
CHEBYSHEV, POWERS, _FIRST_SQUEEZE = 1.0, 0.0, 0.5
# An ellipse that is rounder than this gains too little over the disc to be worth halving again.
_LEAST_SQUEEZE = 0.2
# Inside the ellipse a probe's mean square stays near one. Growth past the first figure means that
# eigenvalues lie outside, and past the second that single precision is about to overflow.
_GROWTH_OUTSIDE, _GROWTH_HOPELESS = 100, 1e12
# Smaller rates of convergence count as this one, so that a coefficient of zero has a logarithm.
LEAST_RATE = 1e-3
# On the ellipse itself the slope of the series is infinite, and this keeps it a number.
_LEAST_DIVISOR = 1e-12
# The probes' noise is quoted at this many standard errors, which it seldom exceeds.
_STANDARD_ERRORS = 3
# The last quarter of the moments, and at least this many, stand for those that were cut off.
_TAIL_MOMENTS = 4
# All of those may be small by chance, so one eigenvalue's largest share of a moment is added.
_ONE_EIGENVALUE = 2
# So many exact moments serve as control variates. A mix of them whose variance for each unit is less than
# the second figure is left out, because the probes' noise would decide its coefficient.
_MOST_CONTROLS, _LEAST_CONTROL_VARIANCE = 6, 0.02
# On a map, walks take about this many steps of work for each link and each square of their depth.
_WALK_STEPS = 15
# Two steps are quicker from one unit at a time than from patches, if rows are this short on average,
# and none is longer than that.
_POWERS_DEPTH, _SHORT_ROW, _LONGEST_SHORT_ROW = 2, 10, 30

# The row pointers, columns and values of a CSR matrix.
_Parts = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Ellipse:
    """An ellipse that meets the real axis at ``low`` and ``high``."""

    low: float
    high: float
    squeeze: float

    @property
    def centre(self) -> float:
        return (self.high + self.low) / 2

    @property
    def radius(self) -> float:
        return (self.high - self.low) / 2 / (1 + self.squeeze)

    def split(self, a: Array | float) -> tuple[Array, Array]:
        """Return k and r such that ``1 - a x = k (1 - r u) (1 - r squeeze / u)``."""
        middle = 1 - np.asarray(a) * self.centre
        k = (middle + np.sqrt(np.maximum(middle**2 - 4 * self.squeeze * (a * self.radius) ** 2, 0))) / 2
        return k, a * self.radius / k

    def rate(self, a: float) -> float:
        """The factor by which each term of a series at a is smaller than the last."""
        _, r = self.split(a)
        return abs(float(r))

    def recurrence(self, j: int) -> float:
        """The c of ``F_(j+1) = x F_j - c F_(j-1)``, where a block stands for F_0, which is twice as much."""
        if j == 0:
            return 0.0
        if j == 1:
            return 2 * self.squeeze
        return self.squeeze


class _Walked(NamedTuple):
    products: Array
    visits: float


class ProbedMoments(NamedTuple):
    """``z' F_j(W) z`` for each probe z, and how far the mean square of ``F_j z`` grew."""

    samples: Array
    growth: float


def _both_ways(weights: WeightsMatrix) -> tuple[_Parts, _Parts | None]:
    """W over its radius, as the kernels take it, and its transpose unless the first is symmetric."""

    def parts(matrix: csr_array) -> _Parts:
        return matrix.indptr, matrix.indices, weights.entries(matrix, np.float32)

    return parts(weights.similar), None if weights.symmetric_form else parts(weights.transposed)


def _walk(weights: WeightsMatrix, ellipse: Ellipse, depth: int, sample: bool) -> _Walked:
    matrices = _both_ways(weights)
    scale, shift = weights.radius / ellipse.radius, -ellipse.centre / ellipse.radius
    threads = 1 if sample else threads_for(_WALK_STEPS * weights.matrix.nnz * depth**2)
    return _Walked(*walks.product_traces(*matrices, scale, shift, ellipse.squeeze, depth, sample, threads))


def depth_cost(weights: WeightsMatrix, depth: int) -> float:
    """The visits to links that exact moments to this depth would take, from a sample of units."""
    return weights.cached(
        ("cost", depth), lambda: _walk(weights, enclosing(weights, powers=True), depth, sample=True).visits
    )


def _from_products(products: Array, zeroth: int, squeeze: float) -> Array:
    # F_i F_j = F_(i+j) + squeeze^j F_(i-j), so F_j F_(j-1) and F_j^2 give two moments for each step.
    moments = np.concatenate([np.full((1, *products.shape[1:]), zeroth), products])
    for j in range(1, len(products) // 2 + 1):
        if j > 1:
            moments[2 * j - 1] -= squeeze ** (j - 1) * moments[1]
        moments[2 * j] -= 2 * squeeze**j * zeroth
    return moments


def exact_moments(weights: WeightsMatrix, ellipse: Ellipse, depth: int) -> Array:
    """Return ``tr F_j(W)`` for j up to twice the depth, to about seven digits."""
    if depth == _POWERS_DEPTH and _has_short_rows(weights):
        return _from_powers(weights, ellipse)
    if weights.dense is not None and depth == 1:
        # F_1 is W less the centre, over the radius, and W has no diagonal.
        first, second = -weights.n * ellipse.centre, weights.trace_of_square + weights.n * ellipse.centre**2
        traces = np.array([first / ellipse.radius, second / ellipse.radius**2])
        return _from_products(traces, weights.n, ellipse.squeeze)
    return _from_products(_walk(weights, ellipse, depth, sample=False).products, weights.n, ellipse.squeeze)


def _has_short_rows(weights: WeightsMatrix) -> bool:
    matrix = weights.matrix
    return bool(matrix.nnz <= _SHORT_ROW * weights.n and np.diff(matrix.indptr).max() <= _LONGEST_SHORT_ROW)


def _from_powers(weights: WeightsMatrix, ellipse: Ellipse) -> Array:
    """The moments up to the fourth, from the traces of the powers of W over its radius."""
    threads = threads_for(_WALK_STEPS * weights.matrix.nnz)
    # At step j this holds tr(F_j W^k) for as many k as are still known. W has no diagonal.
    current = np.array([weights.n, 0, *links.power_traces(*_both_ways(weights), threads)])
    previous, moments = np.zeros_like(current), [current[0]]
    for j in range(2 * _POWERS_DEPTH):
        times_x = (weights.radius * current[1:] - ellipse.centre * current[:-1]) / ellipse.radius
        previous, current = current, times_x - ellipse.recurrence(j) * previous[: len(times_x)]
        moments.append(current[0])
    return np.array(moments)


def probe_moments(weights: WeightsMatrix, ellipse: Ellipse, order: int, probes: Array) -> ProbedMoments:
    """The moments up to an even order for each column of signs. The probes may be overwritten."""
    matrix, symmetric = weights.similar, weights.symmetric_form is not None
    data, count = weights.entries(matrix, np.float32), probes.shape[1]
    steps = order // 2 if symmetric else order
    crosses, squares = np.zeros((2, steps, count))
    current, previous = probes, aligned(probes.shape, np.float32)
    for j in range(steps):
        pulse()
        if j == 1 and not symmetric:
            previous = aligned(probes.shape, np.float32)
            previous[:] = probes
        crosses[j], squares[j] = products.multiply(
            matrix.indptr, matrix.indices, data, current, previous,
            scale=weights.radius / ellipse.radius, shift=-ellipse.centre / ellipse.radius,
            keep=-ellipse.recurrence(j), extra=current if symmetric else probes, weight=0,
            dots=True, threads=weights.product_threads(probes),
        )  # fmt: skip
        current, previous = previous, current
        if not squares[j].sum() < _GROWTH_HOPELESS * probes.size:
            return ProbedMoments(np.zeros((order + 1, count)), np.inf)
    growth = float(squares.mean(axis=1).max()) / weights.n
    if symmetric:
        in_turn = np.stack([crosses, squares], axis=1).reshape(order, count)
        return ProbedMoments(_from_products(in_turn, weights.n, ellipse.squeeze), growth)
    return ProbedMoments(np.vstack([np.full(count, weights.n), crosses]), growth)


def _control(samples: Array, known: Array) -> None:
    """Take from each probe's Chebyshev moments what its errors in the known ones predict, in place.

    A map's eigenvalues fill only part of the interval, and there a polynomial of high degree is close to
    a sum of lower ones. With random signs, the covariance of z'Az and z'Bz is twice tr AB less the products
    of the diagonals, which are taken to be even. Any such coefficients leave the means unbiased.
    """
    order, n = len(samples) - 1, known[0]
    moments = np.concatenate([known, samples[len(known) :].mean(axis=1)])
    low = np.arange(1, min(len(known), _MOST_CONTROLS + 1))
    high = np.arange(len(known), order - len(low) + 1)
    if not (len(low) and len(high)):
        return

    def covariances(others: Array) -> Array:
        # F_i F_j = F_(i+j) + F_|i-j|, where F_0 is twice the identity.
        i, j = low[:, None], others
        return moments[i + j] + np.where(i == j, 2 * n, moments[abs(i - j)]) - moments[i] * moments[j] / n

    sizes, vectors = np.linalg.eigh(covariances(low))
    kept = sizes > _LEAST_CONTROL_VARIANCE * n
    slopes = (vectors[:, kept] / sizes[kept]) @ (vectors[:, kept].T @ covariances(high))
    samples[high] -= slopes.T @ (samples[low] - known[low, None])


@dataclass(frozen=True)
class Plan:
    """How much work a series gets: moments to an even order, exact up to twice the depth."""

    ellipse: Ellipse
    order: int
    depth: int
    batches: int
    seed: int


class Series:
    """The moments ``tr F_j(W)``, one column for each probe."""

    def __init__(self, weights: WeightsMatrix, plan: Plan) -> None:
        self.n = weights.n

        def batch(ellipse: Ellipse, index: int) -> ProbedMoments:
            rng = np.random.default_rng([plan.seed, index])
            return weights.cached(
                ("probes", ellipse, plan.order, plan.seed, index),
                lambda: probe_moments(weights, ellipse, plan.order, signs(rng, weights.n, BATCH)),
            )

        # Growth means eigenvalues outside the ellipse. The disc holds them all.
        ellipse = plan.ellipse
        while not weights.symmetric_form and ellipse.squeeze and batch(ellipse, 0).growth > _GROWTH_OUTSIDE:
            ellipse = replace(
                ellipse, squeeze=ellipse.squeeze / 2 if ellipse.squeeze > _LEAST_SQUEEZE else POWERS
            )
        self.plan, self.ellipse = replace(plan, ellipse=ellipse), ellipse
        self.samples = np.hstack([batch(ellipse, index).samples for index in range(plan.batches)])
        known = weights.cached(
            ("exact", ellipse, plan.depth), lambda: exact_moments(weights, ellipse, plan.depth)
        )
        if weights.n > EXACT_UNITS and weights.symmetric_form and ellipse.squeeze == CHEBYSHEV:
            _control(self.samples, known)
        self.samples[: len(known)] = known[:, None]
        self.moments = self.samples.mean(axis=1)

    def logdet(self, a: Array) -> Array:
        """``ln|I - a W|`` for coefficients whose reciprocals are outside the ellipse."""
        ellipse, points = self.ellipse, np.asarray(a, float).ravel()
        values = faber.logdet(points, self.moments, ellipse.centre, ellipse.radius, ellipse.squeeze)
        return values.reshape(np.shape(a))

    def _slope_terms(self, a: float, count: int) -> Array:
        """The coefficients of the moments 1 to count in the slope of the log-determinant."""
        ellipse = self.ellipse
        k, r = ellipse.split(a)
        slope = ellipse.radius / (k * k * max(1 - ellipse.squeeze * r * r, _LEAST_DIVISOR))
        return -slope * r ** np.arange(count)

    def noise(self, a: float) -> float:
        """Three standard errors of the slope at a."""
        return noise_of_mean(self._slope_terms(a, self.plan.order) @ self.samples[1:])

    def curvature_error(self, a: float, step: float) -> float:
        """As ``noise`` and ``truncation`` together, for the second derivative."""
        below, above = a - step, a + step
        low, high = (self._slope_terms(point, self.plan.order) @ self.samples[1:] for point in (below, above))
        return (noise_of_mean(high - low) + abs(self.truncation(above) - self.truncation(below))) / (2 * step)

    def truncation(self, a: float, order: int | None = None) -> float:
        """A bound on what the moments past an order add to the slope, if they grow no further."""
        order = order or self.plan.order
        r = self.ellipse.rate(a)
        if r >= 1:
            return np.inf
        size = float(np.abs(self.moments[-max(_TAIL_MOMENTS, self.plan.order // 4) :]).max())
        return (size + _ONE_EIGENVALUE) * abs(float(self._slope_terms(a, 1)[0])) * r**order / (1 - r)

    def measure(self) -> tuple[Array, Array]:
        """Nodes and weights with ``tr f(W) = sum(weights f(nodes))`` for f analytic in the ellipse."""
        ellipse, count = self.ellipse, 2 * self.plan.order + 2
        circle = np.exp(2j * np.pi * np.arange(count) / count)
        nodes = ellipse.centre + ellipse.radius * (circle + ellipse.squeeze / circle)
        return nodes, np.fft.fft(self.moments, count) / count


def noise_of_mean(samples: Array) -> float:
    return _STANDARD_ERRORS * float(np.std(samples, ddof=1)) / len(samples) ** 0.5


def enclosing(weights: WeightsMatrix, powers: bool = False) -> Ellipse:
    """An ellipse around the spectrum that needs no eigenvalue but a bound on the largest."""
    if powers:
        squeeze = POWERS
    elif weights.symmetric_form:
        squeeze = CHEBYSHEV
    else:
        squeeze = _FIRST_SQUEEZE
    return Ellipse(-weights.radius, weights.radius, squeeze)
