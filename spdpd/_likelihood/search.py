"""The global search that every likelihood shares.

A grid finds the peaks on cheap log-determinants. Each peak that could be the highest is then
climbed while the log-determinants are made accurate around it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from spdpd._errors import DataError
from spdpd._likelihood.axes import INSIDE, Axis, free_coordinates, natural
from spdpd._likelihood.newton import MOST_STEPS, Climb, Climber, climb_together, climber, positive
from spdpd._linalg.conjugate import SlowIteration
from spdpd._linalg.logdet import LogDeterminant
from spdpd._linalg.matrix import EXACT_UNITS
from spdpd._structure.names import sign
from spdpd._types import Array

# The aim for numerical error, and the promise, in standard errors.
TARGET, PROMISE = 0.015, 0.02
# A peak within this many log-likelihood points of the highest is one that the data do not rule out.
CLOSE_RIVAL = 5.0
# Climbs have found one peak if they end this close in value, or in every free coordinate.
_SAME_VALUE, _SAME_PLACE = 1e-5, 0.005
# The gain at which a climb stops. A gain of g is sqrt(2 g) standard errors away, and the step that would
# make it is still taken. A rough climb only places a start. BFGS's last step is poorer than Newton's,
# so it goes further, except on large maps, where each step takes factorisations.
_ROUGH_GAIN, _NEWTON_GAIN, _BFGS_GAIN, _LARGE_MAP_GAIN = 1e-3, 1e-9, 1e-11, 1e-5
# How far below its peak a rough climb may stop, on a flat ridge.
_ROUGH_SHORTFALL = 0.02
# A rough climb that takes more steps than this is creeping along such a ridge.
_ROUGH_STEPS = 40
# Where evaluations are costly, climbs pause after this many steps, in case they are all on one ridge.
_PAUSE_STEPS = 20
# At a pause a climb tries these multiples of its way since the last, as a ridge is often straight.
_LEAPS = (0.0, 1.0, 2.0, 4.0, 8.0, 16.0)
# Climbs are on one ridge if they are as high as each other, and this close in every free coordinate.
_SAME_RIDGE = 1.0
# Refinement takes two or three rounds, and tens beside a bound. Failed climbs seldom recover.
_MOST_REFINEMENTS, _MOST_FAILURES = 80, 2
# A climb on local approximations goes this far in a free coordinate before they are centred again, and twice
# as far in a ratio's. It takes about five such rounds. Many more mean that the approximations are poor.
_REACH, _MOST_ROUNDS = 0.6, 30
# A round is taken back if it went farther than this, and lost more than the noise of a rough value can.
_SHORT_ROUND, _LOSS = 0.01, 1.0
# Those approximations are cheap, so the climb is Newton's, to the gain that rounding allows on a large map.
_LOCAL_GAIN = 1e-6
# In a free coordinate, for the slope of the map to the coefficient.
_SLOPE_STEP = 1e-6
NOWHERE_FINITE = (
    "The likelihood is not finite anywhere. Check the outcome and the weights, or simplify the model."
)


class Approximation(ABC):
    """A cheap stand-in for a costly part of a likelihood, which holds near a point.

    Its methods raise `SlowIteration` where the exact part would be quicker.
    """

    # Its name in ``logdet_method``.
    method: str
    # What it leaves in the estimates once it is refined, in standard errors.
    error = 0.0
    # A bound on what it leaves in the log-likelihood before that.
    slack = 0.0

    @abstractmethod
    def centre(self, likelihood: Likelihood, point: Array) -> bool:
        """Make it good enough to climb from a point; return whether it changed."""

    def refine(self, likelihood: Likelihood, optimum: Optimum) -> bool:
        """Make it accurate at a maximum; return whether it changed."""
        return False


class Likelihood(ABC):
    """A log-likelihood with the regression coefficients and one variance concentrated out."""

    axes: list[Axis]
    n: int
    # The number of observations.
    size: int
    # Whether an evaluation takes a factorisation.
    costly = False
    # Called at each step of a climb.
    tick: Callable[[], None] = staticmethod(lambda: None)

    @property
    def approximations(self) -> list[Approximation]:
        """What stands in for the costly parts."""
        return []

    @property
    def thrifty(self) -> bool:
        """Whether each point of a batch costs so much that a climb should ask for few."""
        return self.costly and not self.approximations

    def _batch(self, points: Array) -> dict[str, Array]:
        return {axis.name: column for axis, column in zip(self.axes, points.T, strict=True)}

    @abstractmethod
    def profile(self, points: Array) -> Array:
        """The value at each row of points, which has a column for each axis."""

    @abstractmethod
    def starts(self) -> list[Array]:
        """Points from which to climb."""

    @abstractmethod
    def estimates(self, point: Array) -> dict[str, float]:
        """All parameters, given those of the axes."""

    def maximise(self) -> Optimum:
        return maximise(self)

    def forget(self) -> None:
        """Drop the log-determinants' corrections, which hold only near the last maximum."""
        for axis in self.axes:
            if axis.log_det:
                axis.log_det.forget()

    def best_of(self, points: Array, count: int) -> Array:
        """The highest few of some candidate starts, which are in order along a line or a grid."""
        if len(points) <= count:
            return points
        if self.approximations:
            # Each value would cost as much as a round of the climb, which gets anywhere from the middle.
            return points[[len(points) // 2]]
        return points[np.argsort(-self.profile(points))[:count]]

    def nested(self) -> list[Optimum]:
        """The maxima of the models that this one nests, as points on its own axes."""
        return []

    def escapes(self, optimum: Optimum) -> list[Array]:
        """Further starts, for peaks that the best maximum so far may hide."""
        return []

    def degenerate(self, point: Array) -> bool:
        """Whether a point is at a bound towards which the likelihood can grow without limit."""
        return False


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
    peak &= ~(surface + drop < surface.max() - CLOSE_RIVAL)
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
    rivals: list[Optimum] = field(default_factory=list)


def _final_gain(likelihood: Likelihood) -> float:
    if not likelihood.thrifty:
        return _NEWTON_GAIN
    return _BFGS_GAIN if likelihood.n < EXACT_UNITS else _LARGE_MAP_GAIN


def ascend(likelihood: Likelihood, start: Array, curvature: Array | None = None) -> Optimum:
    """Climb from one point on the current log-determinants."""
    if likelihood.approximations:
        return _ascend_in_rounds(likelihood, start)
    return _run(likelihood, [_climber(likelihood, start, _final_gain(likelihood), MOST_STEPS, curvature)])[0]


def _place(likelihood: Likelihood, point: Array) -> tuple[Array, Array, Array]:
    """A point's free coordinates, and the box that a climb from it may visit."""
    low, high = np.array([axis.box(a) for axis, a in zip(likelihood.axes, point, strict=True)]).T
    return np.clip(free_coordinates(likelihood.axes, point), low, high), low, high


def _climber(
    likelihood: Likelihood,
    start: Array,
    tolerance: float,
    steps: int,
    curvature: Array | None = None,
    reach: Array | float = np.inf,
) -> Climber:
    free, low, high = _place(likelihood, start)
    low, high = np.maximum(low, free - reach), np.minimum(high, free + reach)
    return climber(free, low, high, tolerance, likelihood.thrifty, curvature, steps)


def _run(likelihood: Likelihood, climbers: list[Climber]) -> list[Optimum]:
    axes = likelihood.axes

    def function(points: Array) -> Array:
        likelihood.tick()
        return likelihood.profile(natural(axes, points))

    # A thrifty climb relies on what its own last steps have left in the caches.
    groups = [[one] for one in climbers] if likelihood.thrifty else [climbers]
    with np.errstate(all="ignore"):
        found = [climb for group in groups for climb in climb_together(function, group)]
    return [Optimum(natural(axes, end.point[None])[0], end.value, end.converged, end) for end in found]


def _ascend_in_rounds(likelihood: Likelihood, point: Array) -> Optimum:
    """Alternate between centring the approximations and climbing as far as they can be trusted."""
    axes = likelihood.axes
    units = np.array([2.0 if axis.unit else 1.0 for axis in axes])
    reach, moved, origin, height = _REACH, 0.0, point, -np.inf
    optimum: Optimum | None = None
    for _ in range(_MOST_ROUNDS):
        changes = [part.centre(likelihood, point) for part in likelihood.approximations]
        if optimum is not None and not any(changes) and moved < INSIDE * reach:
            return optimum
        with np.errstate(all="ignore"):
            value = float(likelihood.profile(point[None])[0])
        if moved > _SHORT_ROUND and not value > height - _LOSS:
            point, optimum, reach, moved = origin, None, moved / 3, 0.0
            continue
        if moved >= INSIDE * reach:
            reach = min(2 * reach, _REACH)
        origin, height = point, value
        (optimum,) = _run(
            likelihood, [_climber(likelihood, origin, _LOCAL_GAIN, _ROUGH_STEPS, reach=reach * units)]
        )
        point = optimum.point
        moved = float((np.abs(free_coordinates(axes, point) - free_coordinates(axes, origin)) / units).max())
    raise SlowIteration


def local_maxima(
    likelihood: Likelihood, rough: bool = False, nested: list[Optimum] | None = None
) -> list[Optimum]:
    """The distinct local maxima on the current log-determinants, highest first.

    The first is no lower than any of ``nested``, by default the maxima of the models that this one nests.
    """
    if not likelihood.axes:
        return [Optimum(np.empty(0), float(likelihood.profile(np.empty((1, 0)))[0]), True)]

    def proper(optima: list[Optimum]) -> list[Optimum]:
        kept = [item for item in optima if np.isfinite(item.value) and not likelihood.degenerate(item.point)]
        return sorted(kept, key=lambda item: -item.value)

    def highest() -> float:
        return max((item.value for item in proper(found)), default=-np.inf)

    pausing = likelihood.costly and not rough and not likelihood.approximations
    slack = sum(part.slack for part in likelihood.approximations)

    def climbed(starts: list[Array]) -> list[Optimum]:
        if likelihood.approximations:
            return [_ascend_in_rounds(likelihood, start) for start in starts]
        gain, steps = _final_gain(likelihood), _PAUSE_STEPS if pausing else MOST_STEPS
        if rough:
            gain, steps = _ROUGH_GAIN, _ROUGH_STEPS
        return _run(likelihood, [_climber(likelihood, start, gain, steps) for start in starts])

    with np.errstate(all="ignore"):
        found = climbed(likelihood.starts())
        nested = proper(likelihood.nested() if nested is None else nested)
        for optimum in nested:
            # It was climbed roughly, so it may be a little higher than it says.
            if optimum.value + _ROUGH_SHORTFALL + slack > highest():
                found += climbed([optimum.point])
        for optimum in proper(found)[:1]:
            found += climbed(likelihood.escapes(optimum))
        if pausing:
            found = _resumed(likelihood, found)
    if not found:
        raise DataError(NOWHERE_FINITE)
    # A degenerate maximum means nothing, and stands only if no other is as high as a nested model's.
    floor = max((item.value - _ROUGH_SHORTFALL for item in nested), default=-np.inf)
    return _distinct(likelihood.axes, proper(found) if highest() > floor else found)


def _resumed(likelihood: Likelihood, optima: list[Optimum]) -> list[Optimum]:
    """Finish the paused climbs, but of those that are on one ridge only the highest.

    Autoregressive and moving-average errors on the same weights cancel along a line. The likelihood can
    rise along it all the way to a corner, and then every start creeps there.
    """
    finished = [optimum for optimum in optima if optimum.converged]
    paused = [optimum for optimum in optima if not optimum.converged]
    for _ in range(MOST_STEPS // _PAUSE_STEPS):
        leaders, paused, climbers = ridge_leaders(likelihood.axes, paused), [], []
        for leader in leaders:
            assert leader.climb is not None
            gain, curvature = _final_gain(likelihood), leader.climb.curvature
            climbers.append(_climber(likelihood, leader.point, gain, _PAUSE_STEPS, curvature))
        for leader, optimum in zip(leaders, _run(likelihood, climbers), strict=True):
            if optimum.converged or not optimum.value > leader.value:
                finished.append(optimum)
            else:
                paused.append(_leap(likelihood, leader, optimum))
    return finished + paused


def _leap(likelihood: Likelihood, before: Optimum, after: Optimum) -> Optimum:
    """Go on in the direction in which a climb has crept, if that leads higher."""
    axes = likelihood.axes
    here, low, high = _place(likelihood, after.point)
    places = here + np.outer(_LEAPS, here - free_coordinates(axes, before.point))
    points = natural(axes, np.clip(places, low, high))
    values = likelihood.profile(points)
    best = int(np.argmax(values))
    return (
        replace(after, point=points[best], value=float(values[best])) if values[best] > after.value else after
    )


def ridge_leaders(axes: list[Axis], optima: list[Optimum]) -> list[Optimum]:
    """The highest of those that are on each ridge, highest first."""
    leaders: list[Optimum] = []
    for optimum in sorted(optima, key=lambda item: -item.value):
        if not any(_on_one_ridge(axes, optimum, leader) for leader in leaders):
            leaders.append(optimum)
    return leaders


def _on_one_ridge(axes: list[Axis], first: Optimum, second: Optimum) -> bool:
    places = zip(axes, first.point, second.point, strict=True)
    near = all(abs(axis.free(a) - axis.free(b)) < _SAME_RIDGE for axis, a, b in places)
    return near and abs(first.value - second.value) < _ROUGH_SHORTFALL


def _distinct(axes: list[Axis], optima: list[Optimum]) -> list[Optimum]:
    def same(first: Optimum, second: Optimum) -> bool:
        places = zip(axes, first.point, second.point, strict=True)
        return abs(first.value - second.value) < _SAME_VALUE or all(
            abs(axis.free(a) - axis.free(b)) < _SAME_PLACE for axis, a, b in places
        )

    kept: list[Optimum] = []
    for optimum in sorted(optima, key=lambda item: -item.value):
        if not any(same(optimum, other) for other in kept):
            kept.append(optimum)
    return kept


def _log_dets(likelihood: Likelihood, point: Array) -> list[tuple[int, LogDeterminant, float]]:
    pairs = enumerate(zip(likelihood.axes, point, strict=True))
    return [(i, axis.log_det, sign(axis.name) * float(a)) for i, (axis, a) in pairs if axis.log_det]


def refine_maximum(likelihood: Likelihood, optimum: Optimum) -> Optimum:
    """Alternate between improving the log-determinants at a maximum and climbing again."""
    axes, point, failures = likelihood.axes, optimum.point.copy(), 0
    if likelihood.approximations:
        # They may have been centred elsewhere since this maximum was found.
        optimum = ascend(likelihood, point)
        point = optimum.point.copy()
    for i, log_det, a in _log_dets(likelihood, point):
        log_det.forget()
        if not log_det.spectral and axes[i].weight:
            # A short series has no barrier at the bounds, so it may have led too near them.
            point[i] = sign(axes[i].name) * np.clip(a, *(INSIDE * np.array(log_det.interval)))
    for _ in range(_MOST_REFINEMENTS):
        assert optimum.climb is not None
        sizes, vectors = positive(optimum.climb.curvature)
        spread, changed, optimum.error = np.sqrt(vectors**2 @ (1 / sizes)), False, 0.0
        log_dets = [item for item in _log_dets(likelihood, point) if axes[item[0]].weight]
        widened = [log_det.widen(a) for _, log_det, a in _log_dets(likelihood, point)]
        for i, log_det, a in log_dets:
            slope = (
                float(np.diff(axes[i].natural(axes[i].free(point[i]) + np.array([0, _SLOPE_STEP])))[0])
                / _SLOPE_STEP
            )
            leverage = abs(axes[i].weight) * min(spread[i] * slope, 1 / log_det.links.radius)
            changed |= log_det.refine(a, TARGET / len(log_dets) / leverage)
            optimum.error += 0.0 if log_det.exact else leverage * log_det.error(a)
        if not (changed or any(widened)) and np.array_equal(point, optimum.point):
            # The approximations come last, since they cost most to move.
            parts = likelihood.approximations
            if not any(part.refine(likelihood, optimum) for part in parts):
                # Their probes are independent of the series'.
                optimum.error = float(np.hypot(optimum.error, sum(part.error for part in parts)))
                return optimum
        optimum = ascend(likelihood, point, None if any(widened) else optimum.climb.curvature)
        point, failures = optimum.point, failures + (not optimum.converged)
        if failures > _MOST_FAILURES:
            break
    optimum.converged = False
    return optimum


def maximise(likelihood: Likelihood) -> Optimum:
    """Return the global maximum, with the local maxima that come close to it."""
    if not likelihood.axes:
        return local_maxima(likelihood)[0]

    def error_bound(optimum: Optimum) -> float:
        log_dets = _log_dets(likelihood, optimum.point)
        bounds = [abs(likelihood.axes[i].weight) * log_det.error_bound(a) for i, log_det, a in log_dets]
        return sum(bounds) + sum(part.slack for part in likelihood.approximations)

    while True:
        found = local_maxima(likelihood)
        if len(found) > 1:
            floor = max(item.value - error_bound(item) for item in found) - CLOSE_RIVAL
            found = [item for item in found if not item.value + error_bound(item) < floor]
        widened = [log_det.widen(a) for item in found for _, log_det, a in _log_dets(likelihood, item.point)]
        if not any(widened):
            break
    refined = [refine_maximum(likelihood, item) for item in reversed(found)]
    best, *others = _distinct(likelihood.axes, refined[::-1])
    if best is not refined[-1]:
        best = refine_maximum(likelihood, best)
    if likelihood.thrifty and best.converged and likelihood.n <= EXACT_UNITS:
        # BFGS and its forward differences leave about seven digits. Newton's step gives the rest.
        (last,) = _run(likelihood, [_climber(likelihood, best.point, _NEWTON_GAIN, steps=1)])
        if last.converged:
            best.point = last.point
    best.rivals = [item for item in others if item.converged and item.value > best.value - CLOSE_RIVAL]
    return best
