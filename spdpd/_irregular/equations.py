"""The search for the root of the equations.

Each pass takes the traces at one point. Between passes a model stands in for the equations: the data's side
as `Regression` gives it, less the balanced panel's rough traces, less a plane through what those missed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spdpd._inference.estimates import Settings
from spdpd._inference.roots import nearest_root
from spdpd._irregular.balanced import Balanced
from spdpd._irregular.filter import Filter
from spdpd._irregular.probes import Probes
from spdpd._irregular.problem import SHRINKAGE, Problem
from spdpd._irregular.projection import Analysis
from spdpd._irregular.regression import Regression
from spdpd._irregular.starts import grid_peaks
from spdpd._irregular.traces import Traces, Tracing
from spdpd._types import Array

_MOST_PASSES = 40
# A pass moves a coordinate at most this share of the way to a bound, except to no random effects.
_TRUSTED = 0.9
# Without a root the passes cannot settle closer than this many standard errors.
_SETTLED_WITHOUT_ROOT = 1e-2
# Scores can be nearly collinear. For scaling steps, each gets this much variance of its own.
_OWN_VARIANCE = 0.01
# The secant for the slope of the plane, as a share of the way to the nearer bound, with exact traces and not.
_EXACT_SECANT, _PROBED_SECANT = 1e-5, 5e-3
# A coordinate this close to a bound, as a share of its range, is on it.
_ON_BOUND = 5e-5
# Over this share of the way to a bound the slopes hardly change. On a bound, the way counts as this long.
_NEAR, _LEAST_ROOM = 0.01, 0.005


@dataclass(frozen=True)
class Model:
    """The stand-in for the equations around ``point``, where the traces were ``traces``."""

    regression: Regression
    balanced: Balanced
    point: Array
    traces: Traces
    # Of what the rough traces miss, and whether two nearby passes have measured them all.
    slopes: Array
    measured: bool = False

    def expectations(self, points: Array) -> Array:
        rough = self.balanced.rough_traces(np.vstack([self.point, points]), self.regression.projection.rank)
        return self.traces.values + rough[1:] - rough[0] + (points - self.point) @ self.slopes.T

    def __call__(self, points: Array) -> Array:
        return self.regression.scores(points) - self.expectations(points)

    @property
    def steps(self) -> Array:
        """Moves of about one standard error, as columns. Their transpose standardises the equations."""
        products = self.regression.products(self.point)
        return np.linalg.inv(np.linalg.cholesky(products + _OWN_VARIANCE * np.diag(products.diagonal()))).T


@dataclass(frozen=True)
class Root:
    """Where a search ended, with the model of its last pass."""

    point: Array
    model: Model
    # Whether the passes settled, and whether the equations have a root there.
    settled: bool
    exists: bool


class Equations:
    """The recentred scores of one problem, with beta and sigma2 concentrated out."""

    def __init__(self, problem: Problem, settings: Settings, tick: Callable[[], None] = lambda: None) -> None:
        self.problem, self._tick = problem, tick
        self.analysis, self.balanced = Analysis(problem), Balanced(problem, settings)
        self._regression: Regression | None = None
        self._tracings: dict[Probes, Tracing] = {}

    def named(self, point: Array) -> dict[str, float]:
        return dict(zip(self.problem.names, point.tolist(), strict=True))

    def regression(self, point: Array) -> Regression:
        """The regression at a point's filter. Only the last is kept."""
        origin = point[len(self.problem.lag_terms) :]
        if self._regression is None or not np.array_equal(origin, self._regression.origin):
            self._regression, self._tracings = None, {}
            filtered = Filter(self.problem, self.named(point))
            self._regression = Regression(filtered, self.analysis.projection(filtered), origin.copy())
        return self._regression

    def tracing(self, point: Array, probes: Probes) -> Tracing:
        self._tick()
        regression = self.regression(point)
        if probes not in self._tracings:
            self._tracings[probes] = Tracing(regression, probes, self.balanced)
        return self._tracings[probes]

    def model(
        self, point: Array, probes: Probes, slopes: Array | None = None, by_cell: bool = False
    ) -> Model:
        """One pass."""
        self.balanced.widen(self.named(point))
        tracing = self.tracing(point, probes)
        slopes = np.zeros((len(point), len(point))) if slopes is None else slopes
        return Model(tracing.regression, self.balanced, point, tracing.at(point, by_cell), slopes)

    def bounds(self) -> tuple[Array, Array]:
        low, high = np.array([self.balanced.bounds(name) for name in self.problem.names]).reshape(-1, 2).T
        return low, high

    def on_boundary(self, point: Array) -> Array:
        low, high = self.bounds()
        with np.errstate(invalid="ignore"):
            return np.minimum(point - low, high - point) / (high - low) < _ON_BOUND

    def _room(self, point: Array) -> Array:
        """For each coordinate, a distance over which the equations are close to straight."""
        low, high = self.bounds()
        sizes = np.array([self._size(name) for name in self.problem.names])
        return np.clip(np.minimum(point - low, high - point), _LEAST_ROOM * sizes, sizes)

    def _size(self, name: str) -> float:
        return 1.0 if name in ("time_lag", SHRINKAGE) else 1 / self.problem.weights_of(name).space.radius

    def near(self, point: Array, other: Array) -> bool:
        """Whether slopes that were taken at one point serve at the other."""
        return bool((np.abs(other - point) <= _NEAR * self._room(point)).all())

    def starts(self) -> list[Array]:
        """The peaks of the likelihood that a balanced panel with these columns would have."""
        regression = self.regression(np.zeros(len(self.problem.names)))
        starts = grid_peaks(regression, self.balanced, *self.bounds())
        return starts if self.problem.dynamic else [self._refined(regression, start) for start in starts]

    def _refined(self, regression: Regression, start: Array) -> Array:
        """The root of the balanced panel's equations beside a point of the grid."""
        values = self.balanced.rough_traces(start[None], regression.projection.rank)[0]
        zero = np.zeros((len(start), len(start)))
        traces = Traces(values, values, zero, zero[0], None, None)
        return self._step(Model(regression, self.balanced, start, traces, zero))[0]

    def _step(self, model: Model) -> tuple[Array, bool]:
        """The model's root near its point, and whether there is one. A bound replaces its equation."""
        (low, high), point, steps = self.bounds(), model.point, model.steps
        near_low, near_high = point + _TRUSTED * (low - point), point + _TRUSTED * (high - point)
        near_low = np.where(np.array(self.problem.names) == SHRINKAGE, low, near_low)
        found, exists = nearest_root(lambda points: model(points) @ steps, point, steps, near_low, near_high)
        if exists or self.problem.dynamic:
            return found, exists
        # The static equations are nearly a gradient, so their signs say which way the maximum lies.
        pushes = model(found[None])[0]
        held = ((found <= near_low) & (pushes < 0)) | ((found >= near_high) & (pushes > 0))
        if held.all() or not held.any():
            return found, bool(held.all())
        free, sizes = ~held, np.diag(np.linalg.norm(steps, axis=1)[~held])

        def rest(points: Array) -> Array:
            whole = np.tile(found, (len(points), 1))
            whole[:, free] = points
            return model(whole)[:, free] @ sizes

        root = found.copy()
        root[free], exists = nearest_root(rest, found[free], sizes, near_low[free], near_high[free])
        return root, exists

    def solve(
        self,
        start: Array,
        probes: Probes,
        tolerance: float,
        slopes: Array | None = None,
        by_cell: bool = False,
    ) -> Root:
        """Make passes until a step is shorter than ``tolerance`` standard errors, and take that step too."""
        model = self.model(start, probes, slopes, by_cell)
        for _ in range(_MOST_PASSES):
            point, exists = self._step(model)
            move = np.linalg.solve(model.steps, point - model.point)
            limit = tolerance if exists else max(tolerance, _SETTLED_WITHOUT_ROOT)
            if np.abs(move).max() < limit and (not exists or self.near(model.point, point)):
                return Root(point, model, True, exists)
            predicted, scaled = model(point[None])[0], np.linalg.solve(model.steps.T, move)
            slopes = model.slopes
            measured = (
                len(point) == 1 and probes.exact and not probes.exhaustive and self.near(model.point, point)
            )
            # So that two regressions are never held at once.
            del model
            model = self.model(point, probes, slopes, by_cell)
            # Broyden's update, in standard errors.
            missed = predicted - model(point[None])[0]
            model = replace(
                model, slopes=slopes + np.outer(missed, scaled) / (move @ move), measured=measured
            )
        return Root(model.point, model, False, exists)

    def pooled(self, root: Root, earlier: Model, share: float) -> Root:
        """The root when independent, earlier probes nearby have this share in the traces."""
        model, traces = root.model, root.model.traces
        shift = share * (earlier.expectations(model.point[None])[0] - traces.values)
        noise = share**2 * earlier.traces.noise + (1 - share) ** 2 * traces.noise
        traces = replace(traces, values=traces.values + shift, probed=traces.probed + shift, noise=noise)
        model = replace(model, traces=traces)
        point, exists = self._step(model)
        return Root(point, model, root.settled, exists)

    def with_slopes(self, model: Model, probes: Probes) -> Model:
        """The model with the slopes of its plane measured, one secant for each coordinate."""
        if model.measured:
            return model
        point, (low, high) = model.point, self.bounds()
        flat = replace(model, slopes=np.zeros_like(model.slopes))
        if model.traces.probes is not probes:
            flat = self.model(point, probes)
        share = _EXACT_SECANT if probes.exact else _PROBED_SECANT
        # Towards the farther bound, so that a point on one has room.
        lengths = share * self._room(point) * np.where(high - point < point - low, -1, 1)
        slopes = np.empty_like(model.slopes)
        for j, length in enumerate(lengths):
            moved = point + length * np.eye(len(point))[j]
            slopes[:, j] = (flat(moved[None])[0] - self.model(moved, probes)(moved[None])[0]) / length
        return replace(model, slopes=slopes)
