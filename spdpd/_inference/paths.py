"""The paths of a dynamic model: responses to an impulse, and forecasts with their variances."""

from collections.abc import Iterator

import numpy as np

from spdpd._likelihood.dynamics import coefficients
from spdpd._likelihood.structure import Structure, Values
from spdpd._linalg.links import EXACT_UNITS
from spdpd._linalg.operators import EXACTLY, apply, invert
from spdpd._linalg.probes import WIDTH, signs, unit_vectors
from spdpd._linalg.space import Space
from spdpd._linalg.traces import ROUGHLY
from spdpd._types import Array

_PROBES = 512


def lag_space(structure: Structure) -> Space:
    return structure.spaces.get("spatial_lag", structure.home)


def step(
    space: Space, values: Values, state: Array, push: Array | float = 0.0, tolerance: float = EXACTLY
) -> Array:
    """The next period's outcome, from this period's and what else enters the equation."""
    time, space_time, spatial = coefficients(values)
    return space.solve(spatial, space.lag(state, scale=space_time, shift=time) + push, tolerance=tolerance)


def responses(
    space: Space, values: Values, impulse: Array, periods: int, tolerance: float = EXACTLY
) -> Iterator[Array]:
    """The outcome in each period after a block of impulses enters the equation once."""
    state = step(space, values, np.zeros(impulse.shape), impulse, tolerance)
    for period in range(periods):
        state = step(space, values, state, 0.0, tolerance) if period else state
        yield state


def trajectory(space: Space, values: Values, last: Array, pushes: Array) -> Array:
    """The outcome in each future period, given a column of pushes for each."""
    path, state = np.empty(pushes.shape), last[:, None]
    for period in range(pushes.shape[1]):
        state = step(space, values, state, pushes[:, [period]])
        path[:, period] = state[:, 0]
    return path


def shock_variances(structure: Structure, values: Values, periods: int, lasting: float, seed: int) -> Array:
    """The variance of each unit's future outcomes per unit of sigma2.

    It comes from future innovations, and from an error in the unit effects that is like one
    innovation of relative variance ``lasting`` repeated in every period.
    """
    space, loading = lag_space(structure), invert(structure.whitener(values))
    n, rng, total = space.n, np.random.default_rng(seed), np.zeros((space.n, periods))
    drawn = (signs(rng, n, WIDTH) / np.float64(_PROBES**0.5) for _ in range(_PROBES // WIDTH))
    for probes in unit_vectors(n) if n <= EXACT_UNITS else drawn:
        passing, cumulative = np.zeros(n), np.zeros(probes.shape)
        for period, state in enumerate(
            responses(space, values, apply(loading, probes, ROUGHLY), periods, ROUGHLY)
        ):
            passing += np.einsum("ij,ij->i", state, state)
            cumulative += state
            total[:, period] += passing + lasting * np.einsum("ij,ij->i", cumulative, cumulative)
    return total
