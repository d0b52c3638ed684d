"""Traces and solves for large dense weights, with no n-cubed step.

Inverse distances have a few large eigenvalues and thousands of small ones. With Q an orthonormal basis near
the leading eigenvectors, and P = I - QQ', write W in the blocks H = Q'WQ, B = Q'WP, C = PWQ and R = PWP.
For any Q,

    ln|I - aW| = ln|I - aR| + ln|I - a (H + a B (I - aR)^-1 C)|.

R is small, so a few of its powers give both terms. ``tr R`` and ``tr R^2`` are exact, and random probes give
only the later powers. Everything here is for W over its spectral radius.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spdpd._cache import cached_property
from spdpd._linalg.matrix import WeightsMatrix
from spdpd._linalg.probes import signs
from spdpd._linalg.series import CHEBYSHEV, Ellipse, noise_of_mean
from spdpd._types import Array

# Up to this many units, exact algebra takes a fraction of a second.
_EXACT_UNITS = 1000
# Weights whose squares add up to more than this have many large eigenvalues, as inverse squared distances do.
_MOST_SQUARES = 40
# These directions and probes leave inverse distances about a thousandth of a standard error.
_DIRECTIONS, _PROBES = 64, 32
# Products that turn random directions towards the leading ones, and the powers of R that follow.
_TURNS, _POWERS = 2, 4
# Beside the upper bound, G'G is large along the top eigenvector of W'. Products with W' put that in Q too.
_LEFT_STEPS = 4
# The probes' last growth is short of the radius of R, by less than this factor.
_RADIUS_MARGIN = 1.5
# With a larger R, so short a series is not even a rough guide. A smaller one counts as the second figure.
_LARGEST_REST, _SMALLEST_REST = 0.4, 0.02
# Nodes on a circle around the eigenvalues of R. Their error is of that power of its radius.
_CIRCLE_NODES = 32
# A solve that takes more steps, or has more columns than this share of the units, is better factorised.
_MOST_STEPS, _WIDEST_SHARE = 12, 0.04
# Up to this close to the upper bound, a solve needs no more than the usual tolerance.
_CLEAR_OF_POLE = 0.05
# Past this share of that bound, the pole cancels only between traces and solves from one factorisation.
AT_POLE = 1 - 1e-3


class Estimate(NamedTuple):
    value: float
    error: float


class Deflation:
    """Q, and what W makes of it. It depends on the weights alone."""

    def __init__(self, weights: WeightsMatrix) -> None:
        self._weights, self.radius = weights, weights.radius
        basis = signs(np.random.default_rng(0), weights.n, _DIRECTIONS - _LEFT_STEPS).astype(float)
        # Where the rows have one sum, this is the top eigenvector, and stays so.
        basis[:, 0] = 1
        left = [basis[:, :1]]
        for _ in range(_LEFT_STEPS):
            left.append(self.times(left[-1], transposed=True))
        for _ in range(_TURNS - 1):
            basis, _ = np.linalg.qr(self.times(basis))
        basis, _ = np.linalg.qr(np.hstack([self.times(basis), *left[1:]]))
        self.basis, self.image = basis, self.times(basis)
        self.core = basis.T @ self.image

    @cached_property
    def spill(self) -> Array:
        """``B B'``"""
        rows = self.times(self.basis, transposed=True)
        return rows.T @ rows - self.core @ self.core.T

    @staticmethod
    def suits(weights: WeightsMatrix) -> bool:
        if weights.dense is None or weights.n <= _EXACT_UNITS or weights.nearly_acyclic:
            return False
        return weights.sum_of_squares <= _MOST_SQUARES * weights.radius**2

    @classmethod
    def of(cls, weights: WeightsMatrix) -> Deflation:
        return weights.cached("deflation", lambda: cls(weights))

    def times(self, block: Array, transposed: bool = False) -> Array:
        return self._weights.lag(block, transposed, 1 / self.radius)

    def solve(self, a: float, block: Array, transposed: bool, tolerance: float) -> Array | None:
        """Solve ``(I - a W) x = block`` to a relative tolerance; None if a factorisation is quicker."""
        if block.shape[1] > _WIDEST_SHARE * len(block) or a * self.radius > AT_POLE:
            return None
        # I - a WQQ' is close to the filter, and has Woodbury's inverse.
        t = a * self.radius
        left, right = self.image @ np.linalg.inv(np.eye(_DIRECTIONS) - t * self.core) * t, self.basis
        if transposed:
            left, right = right, left
        # Beside the pole, period effects leave only a sliver of the solution's square.
        tolerance *= min(abs(1 - t) / _CLEAR_OF_POLE, 1.0)
        solution, residual = np.zeros(block.shape), block.astype(float)
        for _ in range(_MOST_STEPS):
            step = residual + left @ (right.T @ residual)
            solution += step
            # Against the block, as the solution may be mostly one direction that period effects remove.
            if (np.linalg.norm(step, axis=0) <= tolerance * np.linalg.norm(block, axis=0)).all():
                return solution
            residual += t * self.times(step, transposed) - step
        return None


class DeflatedSeries:
    """The log-determinant and the resolvents' traces, from powers of R on C and on random probes."""

    def __init__(self, weights: WeightsMatrix, seed: int) -> None:
        self._deflation = found = Deflation.of(weights)
        self._n, self._radius, self._core = weights.n, found.radius, found.core
        basis, k = found.basis, _DIRECTIONS
        probes = signs(np.random.default_rng(seed), weights.n, _PROBES)
        block = np.hstack([found.image, probes])
        powers, returns = [block - basis @ (basis.T @ block)], []
        for _ in range(_POWERS):
            image = found.times(powers[-1])
            returns.append(basis.T @ image)
            powers.append(image - basis @ returns[-1])
        # R^j [C, Z] from j = 0, and B times each but the last.
        self._powers, self._returns = np.array(powers), np.array(returns)
        probed = self._powers[:, :, k:]
        # z'R^j z from j = 1, for each probe.
        self._samples = np.einsum("ip,jip->jp", probed[0], probed[1:])
        whole = weights.trace_of_square / self._radius**2
        self._samples[0] = -np.trace(self._core)
        self._samples[1] = whole - np.vdot(self._core, self._core.T) - 2 * np.trace(returns[0][:, :k])
        self._moments = self._samples.mean(axis=1)
        self._squares = weights.sum_of_squares / self._radius**2
        self._sizes = np.einsum("jip,jip->j", probed, probed) / _PROBES
        growth = (self._sizes[-1] / self._sizes[-2]) ** 0.5 if self._sizes[-2] else 0.0
        self._rest = max(_RADIUS_MARGIN * growth, _SMALLEST_REST)
        # The polynomial H + a B C + a^2 B R C + ..., by its coefficients.
        self._reduced = np.concatenate([self._core[None], self._returns[:, :, :k]])
        lowest = min(np.linalg.eigvalsh(self._core + self._core.T)[0] / 2, 0.0) - self._rest
        self.ellipse = Ellipse(max(lowest, -1.0) * self._radius, self._radius, CHEBYSHEV)

    @classmethod
    def of(cls, weights: WeightsMatrix, seed: int) -> DeflatedSeries | None:
        """The series, if these weights have few enough large eigenvalues."""
        if not Deflation.suits(weights):
            return None
        series = weights.cached(("deflated series", seed), lambda: cls(weights, seed))
        return series if series._rest <= _LARGEST_REST else None

    def _filters(self, t: Array | float) -> Array:
        """The small matrix of the second term."""
        powers = np.asarray(t)[..., None] ** np.arange(1, len(self._reduced) + 1)
        return np.eye(_DIRECTIONS) - np.tensordot(powers, self._reduced, 1)

    def logdet(self, a: Array) -> Array:
        t, places = np.unique(a * self._radius, return_inverse=True)
        degrees = np.arange(1, _POWERS + 1)
        rest = -(t[:, None] ** degrees) @ (self._moments / degrees)
        return (rest + np.linalg.slogdet(self._filters(t)).logabsdet)[places].reshape(np.shape(a))

    def traces(self, a: float) -> tuple[float, float]:
        """``tr G`` and ``tr G^2``: minus the first two derivatives of `logdet`."""
        t, polynomial = a * self._radius, np.polynomial.polynomial
        slopes = self._reduced * np.arange(1, len(self._reduced) + 1)[:, None, None]
        inverse = np.linalg.inv(self._filters(t))
        first, second = (inverse @ polynomial.polyval(t, c) for c in (slopes, polynomial.polyder(slopes)))
        plain = np.trace(first) + polynomial.polyval(t, self._moments)
        square = np.vdot(first, first.T) + np.trace(second)
        square += polynomial.polyval(t, polynomial.polyder(self._moments))
        return float(plain) * self._radius, float(square) * self._radius**2

    def noise(self, a: float) -> float:
        """Three standard errors of the slope at a."""
        return self._radius * noise_of_mean((a * self._radius) ** np.arange(_POWERS) @ self._samples)

    def truncation(self, a: float) -> float:
        """A bound on what the later powers of R add to the slope."""
        t = a * self._radius
        rate = abs(t) * self._rest
        if rate >= 1:
            return np.inf
        # |tr R^(2j)| is at most the squared norm of R^j.
        rest = self._sizes[_POWERS // 2] * abs(t) ** (_POWERS - 1)
        # In this order an exact eigenvector in Q adds nothing, however near its pole.
        last = np.linalg.norm(self._reduced[-1] @ np.linalg.inv(self._filters(t)), "nuc")
        return float(self._radius * (rest + (_POWERS + 2) * abs(t) ** _POWERS * last) * rate / (1 - rate))

    def curvature_error(self, a: float, step: float) -> float:
        """As ``noise`` and ``truncation`` together, for the second derivative."""
        below, above = (self.noise(point) + self.truncation(point) for point in (a - step, a + step))
        return abs(above - below) / (2 * step)

    def _image(self, t: float) -> Array:
        """``G [Q, Z]``: its coordinates along Q, above the rest."""
        k, powers = _DIRECTIONS, t ** np.arange(_POWERS + 1)
        returned = np.tensordot(powers[:-1], self._returns, 1)
        inverse = np.linalg.inv(self._filters(t))
        inside = inverse @ np.hstack([self._core + t * returned[:, :k], returned[:, k:]])
        leaked = np.tensordot(powers, self._powers[:, :, :k], 1) @ inverse
        probed = np.tensordot(powers[:-1], self._powers[1:, :, k:], 1) + t * leaked @ returned[:, k:]
        return np.vstack([inside, np.hstack([leaked, probed])])

    def turned_trace(self, a: float, b: float) -> Estimate:
        """``tr G_a'G_b``. Those of ``W'W`` and ``B'B`` are exact, and probes give only what is left."""
        images = {t: self._image(t * self._radius) for t in {a, b, 0.0}}
        gains = np.einsum("ij,ij->j", images[a], images[b]) - np.einsum("ij,ij->j", images[0.0], images[0.0])
        along, outside = gains[:_DIRECTIONS], gains[_DIRECTIONS:]
        # Q'GP is nearly the inverse of the small filter times B.
        first, second = (np.linalg.inv(self._filters(t * self._radius)) for t in (a, b))
        gain, spilt = first.T @ second - np.eye(_DIRECTIONS), self._returns[0, :, _DIRECTIONS:]
        outside += np.vdot(gain, self._deflation.spill) - np.einsum("ip,ip->p", spilt, gain @ spilt)
        rate = max(abs(a), abs(b)) * self._radius * self._rest
        error = noise_of_mean(outside) + 2 * self._sizes[1] * rate**_POWERS
        value = self._squares + along.sum() + outside.mean()
        return Estimate(float(value) * self._radius**2, float(error) * self._radius**2)

    def measure(self) -> tuple[Array, Array]:
        """Nodes and weights with ``tr f(W) = sum(weights f(nodes))``."""
        # The second term is the determinant of a matrix polynomial, whose roots its companion matrix has.
        size = _DIRECTIONS * len(self._reduced)
        companion = np.eye(size, k=-_DIRECTIONS) * self._rest
        companion[:_DIRECTIONS] = np.hstack([part / self._rest**j for j, part in enumerate(self._reduced)])
        circle = self._rest * np.exp(2j * np.pi * np.arange(_CIRCLE_NODES) / _CIRCLE_NODES)
        moments = np.append(self._n - size, self._moments) / self._rest ** np.arange(_POWERS + 1)
        nodes = np.concatenate([np.linalg.eigvals(companion), circle]) * self._radius
        return nodes, np.concatenate([np.ones(size), np.fft.fft(moments, _CIRCLE_NODES) / _CIRCLE_NODES])
