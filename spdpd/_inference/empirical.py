"""Empirical likelihood: the statistic, its profiles and intervals, and its calibration."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from spdpd._cache import cached_property
from spdpd._inference.martingale import Martingale
from spdpd._kernels.lagrange import multiplier
from spdpd._structure.names import WITHIN
from spdpd._threads import threads_for
from spdpd._types import Array

# From this many terms on, the equations' slope at the estimate serves for a whole confidence
# region: the statistic is then above its exact profile by a multiple of 1 / terms. A statistic above
# the second number is outside any such region.
_MANY_TERMS, _FAR = 20_000, 50.0
# The steps of work for each term, over the few iterations that find a multiplier.
_MULTIPLIER_STEPS = 10
# In standard errors: the step of the equations' forward differences.
_DIFFERENCE = 1e-5
# Added to scaled covariances and curvatures, or their floor, so that a flat direction can still be solved.
_RIDGE = 1e-12
# Stands for an infinite entry of a root: its square is still finite.
_HUGE = 1e150
# What is kept, in turn, of a start's move that left the parameters' ranges.
_RETREATS = (0.5, 0.1, 0.0)
# A descent takes a few steps near the estimate, and tens beside the edge of the hull.
_MOST_STEPS = 100
# The shares of a step that a line search tries.
_LENGTHS = 0.4 ** np.arange(12)
# Below this statistic the Gauss-Newton curvature is as good as the true one.
_NEAR = 1.0
# BFGS skips a step that met less than this share of the expected curvature, to stay positive definite.
_LEAST_CURVATURE = 0.02
# A descent stops at this promised or achieved fall, relative to one plus the statistic.
_PROMISED_FALL, _ACHIEVED_FALL = 1e-9, 1e-8
# If Newton's method has not found an interval's end in this many steps, bracketing takes over.
_MOST_NEWTON_STEPS = 15
# In standard errors: the accuracy of an interval's end. With many terms the slopes allow no better.
_END_TOLERANCE, _MANY_TERMS_END_TOLERANCE = 1e-6, 5e-4
# A Gauss-Newton step leaves about this share of the error, over the root of the number of terms.
_CONTRACTION = 10
# A bracket grows by this factor. An interval that reaches this many standard errors is unbounded.
_GROWTH, _UNBOUNDED = 1.5, 1e3
# Shares of the way to the end of a parameter's range, at which its profile is tried.
_TOWARDS_EDGE = np.array([0.5, 0.9, 1.0])
# In critical values: a profile below the first is a good start for the next. The second caps the
# statistic, which is infinite outside the hull, for the root finder.
_GOOD_START, _CAP = 2, 1e3


@dataclass
class Point:
    """The statistic at some parameters, with what its derivatives need."""

    theta: Array
    statistic: float
    terms: Array | None = None
    multiplier: Array | None = None
    root: Array | None = None


def _bfgs(curvature: Array, moved: Array, change: Array) -> Array | None:
    """The curvature after a move that changed the gradient, or None if the move tells nothing safe."""
    expected = curvature @ moved
    if not change @ moved > _LEAST_CURVATURE * (expected @ moved):
        return None
    gained, lost = np.outer(change, change), np.outer(expected, expected)
    return curvature + gained / (change @ moved) - lost / (expected @ moved)


def _end_is_settled(size: float, terms: int) -> bool:
    """Whether a step of this size leaves an interval's end accurate. What is left shrinks with the sample."""
    tolerance = _END_TOLERANCE if terms < _MANY_TERMS else _MANY_TERMS_END_TOLERANCE
    return size * min(1.0, size + _CONTRACTION / terms**0.5) < tolerance


def _last_admitted(admits: Callable[[float], bool], inside: float, outside: float) -> float:
    """Where a range ends between two points, by bisection."""
    while outside - inside > _END_TOLERANCE:
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if admits(middle) else (inside, middle)
    return inside


class EmpiricalLikelihood:
    """Minus twice the log empirical likelihood ratio, as a function of the parameters.

    ``estimate`` and ``cov`` only say where to start and how large a step is.
    """

    def __init__(self, terms: Martingale, estimate: Array, cov: Array, adjusted: bool = False) -> None:
        self.terms, self.estimate, self.cov, self.adjusted = terms, estimate, cov, adjusted
        self.names = terms.names
        self._filtered = [i for i, name in enumerate(self.names) if name in (*WITHIN, "serial")]
        self._directions: dict[tuple[int, ...], tuple[Array, Array]] = {}

    def _named(self, theta: Array) -> dict[str, float]:
        return dict(zip(self.names, theta.tolist(), strict=True))

    def _admits(self, theta: Array) -> bool:
        return bool(np.isfinite(theta).all()) and self.terms.admits(self._named(theta))

    def _terms(self, theta: Array) -> Array | None:
        if not self._admits(theta):
            return None
        terms = self.terms(self._named(theta))
        if not self.adjusted:
            return terms
        # One pseudo-observation keeps zero inside the hull (Chen, Variyath and Abraham 2008).
        return np.hstack([terms, -max(1.0, np.log(terms.shape[1]) / 2) * terms.mean(axis=1, keepdims=True)])

    def at(self, theta: Array) -> Point:
        terms = self._terms(theta)
        if terms is None:
            return Point(theta, np.inf)
        statistic, lagrange, root = multiplier(terms, threads_for(_MULTIPLIER_STEPS * terms.size))
        return Point(theta, statistic, terms, lagrange, root)

    def directions(self, fixed: tuple[int, ...]) -> tuple[Array, Array]:
        """How the estimates follow each fixed parameter, and steps of one standard error that keep those."""
        if fixed not in self._directions:
            # In the scores' coordinates the covariance has a well-conditioned root.
            basis = self.terms.basis
            inner = np.linalg.solve(basis, np.linalg.solve(basis, self.cov).T)
            scale = np.sqrt(inner.diagonal())
            values, vectors = np.linalg.eigh(inner / np.outer(scale, scale))
            root = basis @ (scale[:, None] * vectors * np.sqrt(np.maximum(np.abs(values), _RIDGE)))
            rotation, triangle = np.linalg.qr(root[list(fixed)].T, mode="complete")
            steps = root @ rotation
            follow = steps[:, : len(fixed)] @ np.linalg.inv(triangle[: len(fixed)].T)
            follow[list(fixed)], steps[list(fixed)] = np.eye(len(fixed)), 0
            self._directions[fixed] = follow, steps[:, len(fixed) :]
        return self._directions[fixed]

    def _slopes(self, point: Point, steps: Array, weights: Array | None) -> Array:
        assert point.terms is not None
        # Most of an evaluation is the work on the filters. So the steps are turned until the first ones
        # leave the filters' coefficients as they are, and each later one moves one more.
        count = min(len(self._filtered), steps.shape[1])
        turn = np.linalg.qr(steps[self._filtered].T, mode="complete")[0][:, ::-1]
        turned = steps @ turn
        turned[self._filtered, : steps.shape[1] - count] = 0
        columns = []
        for step in turned.T:
            size = _DIFFERENCE
            if not self._admits(point.theta + size * step):
                size = -size
            change = self._terms(point.theta + size * step)
            if change is None:
                return np.zeros((len(self.names), steps.shape[1]))
            change -= point.terms
            columns.append((change.sum(axis=1) if weights is None else change @ weights) / size)
        return np.column_stack(columns) @ turn.T

    @cached_property
    def _central_slopes(self) -> Array:
        _, steps = self.directions(())
        slopes = self._slopes(Point(self.estimate, 0.0, self._terms(self.estimate)), steps, None)
        return np.linalg.solve(steps.T, slopes.T).T

    def _quadratic(self, point: Point, steps: Array) -> tuple[Array, Array]:
        # The statistic at theta + steps @ d is about statistic + 2 gradient'd + d'curvature d.
        assert point.terms is not None and point.multiplier is not None and point.root is not None
        if point.terms.shape[1] >= _MANY_TERMS and point.statistic < _FAR:
            slopes = self._central_slopes @ steps
        else:
            slopes = self._slopes(point, steps, 1 / (1 + point.multiplier @ point.terms))
        scaled = np.linalg.solve(np.nan_to_num(point.root, posinf=_HUGE), slopes)
        return slopes.T @ point.multiplier, scaled.T @ scaled + _RIDGE * np.eye(steps.shape[1])

    def _inside_hull(self, theta: Array, steps: Array, fallback: Array) -> Point:
        point = self.at(theta)
        for shrink in _RETREATS:
            if point.terms is None:
                point = self.at(fallback + shrink * (theta - fallback))
        if np.isfinite(point.statistic) or point.terms is None or self.adjusted:
            return point
        # The adjusted statistic is finite everywhere, and lowest where zero is nearest the hull.
        guide = EmpiricalLikelihood(self.terms, self.estimate, self.cov, adjusted=True)
        return self.at(guide._descend(guide.at(point.theta), steps).theta)

    def _line_search(self, point: Point, steps: Array, step: Array) -> tuple[Point, Array] | None:
        """The first point along a step that is lower, and the move to it."""
        for length in _LENGTHS:
            trial = self.at(point.theta + steps @ (length * step))
            if trial.statistic < point.statistic:
                return trial, length * step
        return None

    def _descend(self, point: Point, steps: Array) -> Point:
        if not np.isfinite(point.statistic):
            return point
        previous: tuple[Array, Array, Array] | None = None
        for _ in range(_MOST_STEPS):
            gradient, curvature = self._quadratic(point, steps)
            if previous is not None and point.statistic > _NEAR:
                # Far from the estimate Gauss-Newton overstates the curvature; BFGS learns it.
                moved, gradient_before, curvature_before = previous
                learnt = _bfgs(curvature_before, moved, gradient - gradient_before)
                if learnt is not None:
                    curvature = learnt
            step = -np.linalg.solve(curvature, gradient)
            if -gradient @ step < _PROMISED_FALL * (1 + point.statistic):
                break
            found = self._line_search(point, steps, step)
            if found is None:
                break
            before = point.statistic
            point, moved = found
            previous = moved, gradient, curvature
            if before - point.statistic < _ACHIEVED_FALL * (1 + point.statistic):
                break
        return point

    def profile(self, fixed: Mapping[str, float], start: Array | None = None) -> Point:
        """The lowest statistic over the parameters that are not fixed."""
        places = tuple(sorted(self.names.index(name) for name in fixed))
        target = np.array([fixed[self.names[place]] for place in places])
        if len(places) == len(self.names):
            return self.at(target)
        follow, steps = self.directions(places)
        plain = (self.estimate if start is None else start).copy()
        theta = plain + follow @ (target - plain[list(places)])
        theta[list(places)] = plain[list(places)] = target
        return self._descend(self._inside_hull(theta, steps, plain), steps)

    def endpoint(self, name: str, side: int, critical: float) -> float:
        """Where a parameter's profile reaches the critical value, below (-1) or above (1) its estimate."""
        place = self.names.index(name)
        follow, rest = self.directions((place,))
        error = self.cov[place, place] ** 0.5
        steps = np.hstack([side * error * follow, rest])
        point = self.at(self.estimate + critical**0.5 * steps[:, 0])
        # Newton's method on the parameter and the others at once usually gets there in a few steps.
        for _ in range(_MOST_NEWTON_STEPS):
            if not np.isfinite(point.statistic):
                break
            assert point.terms is not None
            gradient, curvature = self._quadratic(point, steps)
            solved = np.linalg.solve(curvature[1:, 1:], np.column_stack([gradient[1:], curvature[1:, 0]]))
            lowest = point.statistic - gradient[1:] @ solved[:, 0]
            slope = gradient[0] - curvature[0, 1:] @ solved[:, 0]
            if lowest <= 0 or slope <= 0:
                break
            along = (critical**0.5 - lowest**0.5) * lowest**0.5 / slope
            step = np.concatenate([[along], -solved[:, 0] - along * solved[:, 1]])
            theta = point.theta + steps @ step
            if _end_is_settled(abs(along) + step @ step, point.terms.shape[1]):
                return float(theta[place])
            point = self.at(theta)
        return float(
            self.estimate[place] + side * error * self.reach([name], np.array([side * error]), critical)
        )

    def reach(self, names: list[str], ray: Array, critical: float) -> float:
        """How many times the ray these parameters can move before their profile passes the critical value."""
        from scipy.optimize import brentq

        places = [self.names.index(name) for name in names]
        centre, last = self.estimate[places], self.estimate

        def admits(distance: float) -> bool:
            theta = self.estimate.copy()
            theta[places] += distance * ray
            return self._admits(theta)

        @cache
        def gap(distance: float) -> float:
            nonlocal last
            point = self.profile(dict(zip(names, centre + distance * ray, strict=True)), last)
            if point.statistic < _GOOD_START * critical:
                last = point.theta
            return min(point.statistic, _CAP * critical) ** 0.5 - critical**0.5

        inside, outside = 0.0, critical**0.5
        while admits(outside) and gap(outside) < 0:
            inside, outside = outside, _GROWTH * outside
            if outside > _UNBOUNDED:
                return np.inf
        if not admits(outside):
            # The statistic jumps at the end of the range, which a root finder would only creep up to.
            trials = inside + (_last_admitted(admits, inside, outside) - inside) * _TOWARDS_EDGE
            for outside in trials.tolist():
                if gap(outside) >= 0:
                    break
                inside = outside
        if gap(inside) >= 0 or gap(outside) <= 0:
            return inside
        return float(brentq(gap, inside, outside, xtol=_END_TOLERANCE))

    def bootstrap(
        self, null: Array, fixed: Mapping[str, float], count: int, seed: int, tick: Callable[[], None]
    ) -> Iterator[float]:
        """Statistics of panels generated at ``null`` from resampled residuals."""
        values = self._named(null)
        pool = self.terms.residuals(self._named(self.estimate))
        n, periods = pool.shape
        by_unit = self.terms.by_unit
        if by_unit:
            # A unit's residuals have lost their mean over the periods, and are drawn together.
            pool, cross_sections = pool - pool.mean(axis=0), periods - 1
        else:
            pool, cross_sections = pool - pool.mean(), periods
        pool *= (values["sigma2"] * n * cross_sections / np.vdot(pool, pool)) ** 0.5
        rng = np.random.default_rng(seed)
        for _ in range(count):
            drawn = pool[rng.integers(n, size=n)] if by_unit else rng.choice(pool.ravel(), pool.shape)
            sample = EmpiricalLikelihood(self.terms.resampled(values, drawn), null, self.cov)
            sample._directions = self._directions
            yield sample.profile(fixed).statistic
            tick()
