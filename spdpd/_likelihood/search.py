"""The global search that every likelihood shares.

A grid finds the peaks on cheap log-determinants. Each peak that could be the highest is then
climbed while the log-determinants are made accurate around it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from spdpd._likelihood.newton import Climb, climb, positive
from spdpd._likelihood.structure import sign
from spdpd._linalg.logdet import LogDeterminant
from spdpd._types import Array

# The aim for numerical error, and the promise, in standard errors.
TARGET, PROMISE = 0.015, 0.02
_EDGE, _LARGEST_RATIO, _CLOSE_RIVAL = 7.0, 25.0, 5.0


@dataclass
class Axis:
    """A parameter that cannot be concentrated out, and its map to an unbounded coordinate.

    It is a coefficient on an interval, or with ``unit`` a ratio of variances of that rough size.
    """

    name: str
    limits: tuple[float, float] = (-1.0, 1.0)
    unit: float | None = None
    curve: LogDeterminant | None = None
    # The multiple of the curve in the log-likelihood.
    weight: float = 0.0

    def _turn(self, low: float, high: float) -> tuple[float, float]:
        return (low, high) if sign(self.name) > 0 else (-high, -low)

    @property
    def interval(self) -> tuple[float, float]:
        return self._turn(*self.curve.interval) if self.curve else self.limits

    def natural(self, z: Array) -> Array:
        if self.unit:
            return self.limits[0] + self.unit * np.expm1(z)
        low, high = self.interval
        return (high + low) / 2 + (high - low) / 2 * np.tanh(z)

    def free(self, a: float) -> float:
        if self.unit:
            return float(np.log1p(max(a - self.limits[0], 0) / self.unit))
        low, high = self.interval
        return float(np.arctanh(min(max((2 * a - high - low) / (high - low), -1 + 1e-9), 1 - 1e-9)))

    def box(self, a: float) -> tuple[float, float]:
        """The coordinates that a climb from a may visit."""
        if self.unit:
            return 0.0, _LARGEST_RATIO
        low, high = self._turn(*self.curve.trusted(sign(self.name) * a)) if self.curve else self.limits
        return max(self.free(low), -_EDGE), min(self.free(high), _EDGE)

    def on_boundary(self, a: float) -> bool:
        z = self.free(a)
        return not 1e-9 < z < _LARGEST_RATIO - 8 if self.unit else abs(z) > 5

    def grid(self, count: int) -> Array:
        if self.unit:
            return self.limits[0] + self.unit * np.concatenate([[0], np.geomspace(0.1, 3000, count - 1)])
        low, high = self.interval
        reach = min(-low, high)
        inner = 0.98 * reach * np.sin(np.linspace(-1.4, 1.4, count)) / np.sin(1.4)
        outer: list[Array] = [
            np.geomspace(reach, 0.97 * end, 1 + count // 5)[1:] if end > 1.1 * reach else np.empty(0)
            for end in (-low, high)
        ]
        return np.concatenate([-outer[0][::-1], inner, outer[1]])


class Likelihood(ABC):
    """A log-likelihood with the regression coefficients and one variance concentrated out."""

    axes: list[Axis]
    n: int
    # Whether an evaluation takes a factorisation.
    costly = False
    # Called at each step of a climb.
    tick: Callable[[], None] = staticmethod(lambda: None)

    def _batch(self, points: Array) -> dict[str, Array]:
        return {axis.name: column for axis, column in zip(self.axes, points.T, strict=True)}

    @abstractmethod
    def profile(self, points: Array) -> Array:
        """The value at each row of points, which has a column for each axis."""

    @abstractmethod
    def starts(self) -> list[Array]:
        """Points from which to climb."""


def peaks(surface: Array, grids: list[Array], most: int) -> list[Array]:
    """The local maxima on a grid that could be the highest between its points."""
    peak, drop = np.isfinite(surface), np.zeros(surface.shape)
    for axis in range(surface.ndim):
        with np.errstate(invalid="ignore"):
            rise = np.moveaxis(np.diff(surface, axis=axis), axis, 0)
        flags, steepest = np.moveaxis(peak, axis, 0), np.zeros(np.moveaxis(drop, axis, 0).shape)
        flags[:-1] &= ~(rise > 0)
        flags[1:] &= ~(rise <= 0)
        steepest[:-1] = np.abs(rise)
        steepest[1:] = np.fmax(steepest[1:], np.abs(rise))
        drop += np.moveaxis(steepest, 0, axis)
    peak &= ~(surface + drop < surface.max() - _CLOSE_RIVAL)
    places = np.argwhere(peak)[np.argsort(-surface[peak], kind="stable")[:most]]
    return [np.array([grid[i] for grid, i in zip(grids, place, strict=True)]) for place in places]


@dataclass
class Optimum:
    point: Array
    value: float
    converged: bool
    climb: Climb | None = None
    # The error that approximate log-determinants leave in the estimates, in standard errors.
    error: float = 0.0
    rivals: list["Optimum"] = field(default_factory=list)


def ascend(
    likelihood: Likelihood, start: Array, curvature: Array | None = None, rough: bool = False
) -> Optimum:
    """Climb from one point on the current log-determinants."""
    axes = likelihood.axes

    def natural(points: Array) -> Array:
        return np.column_stack([axis.natural(column) for axis, column in zip(axes, points.T, strict=True)])

    def function(points: Array) -> Array:
        likelihood.tick()
        return likelihood.profile(natural(points))

    low, high = np.array([axis.box(a) for axis, a in zip(axes, start, strict=True)]).T
    free = np.array([axis.free(a) for axis, a in zip(axes, start, strict=True)])
    # A gain of g is sqrt(2 g) standard errors away, and the step that would make it is still taken.
    tolerance = 1e-3 if rough else 1e-9 if not likelihood.costly else 1e-11 if likelihood.n < 10_000 else 1e-5
    with np.errstate(all="ignore"):
        found = climb(function, free, low, high, tolerance, likelihood.costly, curvature)
    return Optimum(natural(found.point[None])[0], found.value, found.converged, found)


def summits(likelihood: Likelihood, rough: bool = False) -> list[Optimum]:
    """The distinct local maxima on the current log-determinants, highest first."""
    with np.errstate(all="ignore"):
        starts = likelihood.starts()
    found = [ascend(likelihood, start, rough=rough) for start in starts]

    def proper(optimum: Optimum) -> bool:
        # Where an intercept can cancel the residual along a null vector of I + d M, the likelihood
        # grows without limit towards that bound, and only a maximum inside means anything.
        pairs = zip(likelihood.axes, optimum.point, strict=True)
        return np.isfinite(optimum.value) and not any(
            a.name == "spatial_ma" and a.on_boundary(v) for a, v in pairs
        )

    return _distinct([optimum for optimum in found if proper(optimum)] or found)


def _distinct(optima: list[Optimum]) -> list[Optimum]:
    kept: list[Optimum] = []
    for optimum in sorted(optima, key=lambda item: -item.value):
        if not any(
            abs(other.value - optimum.value) < 1e-5
            or np.allclose(other.point, optimum.point, rtol=0.01, atol=0.002)
            for other in kept
        ):
            kept.append(optimum)
    return kept


def _curves(likelihood: Likelihood, point: Array) -> list[tuple[int, LogDeterminant, float]]:
    pairs = enumerate(zip(likelihood.axes, point, strict=True))
    return [(i, axis.curve, sign(axis.name) * float(a)) for i, (axis, a) in pairs if axis.curve]


def polish(likelihood: Likelihood, optimum: Optimum) -> Optimum:
    """Alternate between improving the log-determinants at a maximum and climbing again."""
    axes, point, failures = likelihood.axes, optimum.point.copy(), 0
    for i, curve, a in _curves(likelihood, point):
        curve.forget()
        if not curve.spectral and axes[i].weight:
            # A short series has no barrier at the bounds, so it may have led too near them.
            point[i] = sign(axes[i].name) * np.clip(a, *(0.98 * np.array(curve.interval)))
    for _ in range(80):
        assert optimum.climb is not None
        sizes, vectors = positive(optimum.climb.curvature)
        spread, changed, optimum.error = np.sqrt(vectors**2 @ (1 / sizes)), False, 0.0
        curves = [item for item in _curves(likelihood, point) if axes[item[0]].weight]
        widened = [curve.widen(a) for _, curve, a in _curves(likelihood, point)]
        for i, curve, a in curves:
            slope = float(np.diff(axes[i].natural(axes[i].free(point[i]) + np.array([0, 1e-6])))[0]) / 1e-6
            leverage = abs(axes[i].weight) * min(spread[i] * slope, 1 / curve.links.radius)
            changed |= curve.refine(a, TARGET / len(curves) / leverage)
            optimum.error += 0.0 if curve.exact else leverage * curve.error(a)
        if not (changed or any(widened)) and np.array_equal(point, optimum.point):
            return optimum
        optimum = ascend(likelihood, point, None if any(widened) else optimum.climb.curvature)
        point, failures = optimum.point, failures + (not optimum.converged)
        if failures > 2:
            break
    optimum.converged = False
    return optimum


def maximise(likelihood: Likelihood) -> Optimum:
    """Return the global maximum, with the local maxima that come close to it."""
    if not likelihood.axes:
        return Optimum(np.empty(0), float(likelihood.profile(np.empty((1, 0)))[0]), True)

    def doubt(optimum: Optimum) -> float:
        curves = _curves(likelihood, optimum.point)
        return sum(abs(likelihood.axes[i].weight) * curve.doubt(a) for i, curve, a in curves)

    while True:
        found = summits(likelihood)
        floor = max(item.value - doubt(item) for item in found) - _CLOSE_RIVAL
        found = [item for item in found if not item.value + doubt(item) < floor]
        widened = [curve.widen(a) for item in found for _, curve, a in _curves(likelihood, item.point)]
        if not any(widened):
            break
    polished = [polish(likelihood, item) for item in reversed(found)]
    best, *others = _distinct(polished[::-1])
    if best is not polished[-1]:
        best = polish(likelihood, best)
    best.rivals = [item for item in others if item.converged and item.value > best.value - _CLOSE_RIVAL]
    return best
