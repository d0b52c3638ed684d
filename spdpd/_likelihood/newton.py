"""A local maximiser on a box, by finite differences of a function that takes batches of points."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from spdpd._types import Array

# Steps that balance rounding against truncation: for central second differences, and forward first ones.
_STEP, _SHORT_STEP = 1e-4, 1e-6
# The shares of a Newton step that a line search tries, down to less than a thousandth.
_LENGTHS = 0.4 ** np.arange(9)
# Newton's method needs about ten steps. The rest are for curved ridges.
MOST_STEPS = 120
# BFGS serves while it predicts the change of slope along a step to within this factor.
_TRUSTED_FACTOR = 4
# A climb that can find no higher point has converged if it expected to gain less than this.
_NEGLIGIBLE_GAIN = 1e-5


@dataclass
class Climb:
    point: Array
    value: float
    curvature: Array  # minus the Hessian
    converged: bool


@lru_cache
def _stencil(size: int) -> tuple[Array, Array, Array]:
    eye, (rows, columns) = np.eye(size), np.triu_indices(size, 1)
    return np.vstack([np.zeros(size), eye, -eye, eye[rows] + eye[columns]]) * _STEP, rows, columns


# A climb under way. It yields the points whose values it needs, and is sent those.
Climber = Generator[Array, Array, Climb]


def _derivatives(values: Array, size: int) -> tuple[float, Array, Array]:
    """From the values on the stencil."""
    _, rows, columns = _stencil(size)
    changes = values[1:] - values[0]
    up, down = changes[:size], changes[size : 2 * size]
    curvature = np.diag(-up - down)
    curvature[rows, columns] = curvature[columns, rows] = up[rows] + up[columns] - changes[2 * size :]
    return float(values[0]), (up - down) / (2 * _STEP), curvature / _STEP**2


def positive(curvature: Array) -> tuple[Array, Array]:
    """Eigenvalues made safely positive, and the eigenvectors."""
    values, vectors = (curvature[0], np.ones((1, 1))) if len(curvature) == 1 else np.linalg.eigh(curvature)
    return np.maximum(np.abs(values), 1e-11 * np.abs(values).max(initial=0) + 1e-6), vectors


def climb_together(function: Callable[[Array], Array], climbers: Sequence[Climber]) -> list[Climb]:
    """Run climbs side by side, since a call of the function costs more than a few more points in it."""
    wanted, found = dict(enumerate(map(next, climbers))), {}
    while wanted:
        values, first = function(np.concatenate(list(wanted.values()))), 0
        for i, points in list(wanted.items()):
            try:
                wanted[i] = climbers[i].send(values[first : first + len(points)])
            except StopIteration as end:
                found[i] = end.value
                del wanted[i]
            first += len(points)
    return [found[i] for i in range(len(climbers))]


def climber(
    start: Array,
    low: Array,
    high: Array,
    tolerance: float,
    thrifty: bool = False,
    curvature: Array | None = None,
    steps: int = MOST_STEPS,
) -> Climber:
    """Projected Newton steps, until one would gain less than the tolerance.

    Where evaluations are costly, ``thrifty`` updates the curvature by BFGS while that serves, and
    tries one step length at a time.
    """
    point, moved, gradient, value = np.clip(start, low, high), None, np.zeros(len(start)), np.nan
    (offsets, _, _), whole_steps = _stencil(len(start)), True
    # The values on the stencil, if the line search has found them already.
    around: Array | None = None
    for _ in range(steps):
        fresh = curvature is None or not thrifty
        if curvature is None or fresh:
            if around is None:
                around = yield point + offsets
            (value, gradient, curvature), around = _derivatives(around, len(point)), None
        else:
            values = yield point + np.vstack([np.zeros(len(point)), _SHORT_STEP * np.eye(len(point))])
            value, before = float(values[0]), gradient
            gradient = (values[1:] - value) / _SHORT_STEP + curvature.diagonal() * _SHORT_STEP / 2
            if moved is not None:
                change, expected = before - gradient, curvature @ moved
                surprise = (change @ moved) / (expected @ moved)
                if not 1 / _TRUSTED_FACTOR < surprise < _TRUSTED_FACTOR or expected @ moved <= 0:
                    curvature = None
                    continue
                curvature = curvature + np.outer(change, change) / (change @ moved)
                curvature -= np.outer(expected, expected) / (expected @ moved)
        if not (np.isfinite(curvature).all() and np.isfinite(gradient).all()):
            return Climb(point, value, np.eye(len(point)), False)

        free = ~(((point <= low) & (gradient <= 0)) | ((point >= high) & (gradient >= 0)))
        step = np.zeros(len(point))
        while free.any():
            sizes, vectors = positive(curvature[free][:, free])
            step[:] = 0
            step[free] = vectors @ np.clip(vectors.T @ gradient[free] / sizes, -1, 1)
            blocked = ((point <= low) & (step < 0)) | ((point >= high) & (step > 0))
            if not blocked.any():
                break
            free &= ~blocked
            step[:] = 0
        gain = float(gradient @ step) / 2
        if gain < tolerance:
            return Climb(np.clip(point + step, low, high), value + gain, curvature, True)

        trials = np.clip(point + _LENGTHS[:, None] * step, low, high)
        # Rounding in a sum of millions of terms can hide the gain of a last small step.
        floor = value - 1e-14 * abs(value)
        best = None
        if thrifty:
            for trial in trials:
                if (yield trial[None])[0] > floor:
                    best = trial
                    break
        else:
            # While whole steps win, the next stencil comes in the same call.
            values = yield np.concatenate([trials, trials[0] + offsets]) if whole_steps else trials
            highest = np.argmax(values[: len(trials)])
            if values[highest] > floor:
                best = trials[highest]
            if whole_steps and highest == 0:
                around = values[len(trials) :]
            whole_steps = bool(highest == 0)
        if best is None or np.array_equal(best, point):
            if fresh:
                return Climb(point, value, curvature, gain < _NEGLIGIBLE_GAIN)
            curvature = None
            continue
        moved, point = best - point, best
    return Climb(point, value, np.eye(len(point)) if curvature is None else curvature, False)
