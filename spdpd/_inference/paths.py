"""The paths of a dynamic model: responses to an impulse, and forecasts with their variances."""

from collections.abc import Iterator

import numpy as np

from spdpd._likelihood.dynamics import coefficients
from spdpd._linalg.matrix import EXACT_UNITS
from spdpd._linalg.operators import EXACTLY, apply, invert
from spdpd._linalg.polynomials import Polynomial, factorise
from spdpd._linalg.probes import WIDTH, signs, unit_vectors
from spdpd._linalg.space import Space
from spdpd._linalg.traces import ROUGHLY
from spdpd._structure.names import Values
from spdpd._structure.structure import Structure
from spdpd._types import Array

# This many random probes leave up to 3% of noise in a unit's standard error.
_PROBES = 512


def step(
    space: Space, values: Values, state: Array, push: Array | float = 0.0, tolerance: float = EXACTLY
) -> Array:
    """The next period's outcome, from this period's and what else enters the equation."""
    time, space_time, spatial = coefficients(values)
    carried = space.lag(state, scale=space_time, shift=time) + push
    if state.shape[1] > 1:
        return space.solve_probes(spatial, carried, False, tolerance)
    return space.solve(spatial, carried, tolerance=tolerance)


def responses(
    space: Space, values: Values, impulse: Array, periods: int, tolerance: float = EXACTLY
) -> Iterator[Array]:
    """The outcome in each period after a block of impulses enters the equation once."""
    state = step(space, values, np.zeros(impulse.shape), impulse, tolerance)
    for period in range(periods):
        if period > 0:
            state = step(space, values, state, tolerance=tolerance)
        yield state


def trajectory(space: Space, values: Values, last: Array, pushes: Array) -> Array:
    """The outcome in each future period, given a column of pushes for each."""
    path, state = np.empty(pushes.shape), last[:, None]
    for period in range(pushes.shape[1]):
        state = step(space, values, state, pushes[:, [period]])
        path[:, period] = state[:, 0]
    return path


def _probes(n: int, seed: int) -> Iterator[Array]:
    # Blocks of vectors z whose z z' add up to the identity; on large maps, on average.
    if n <= EXACT_UNITS:
        return unit_vectors(n)
    rng = np.random.default_rng(seed)
    return (signs(rng, n, WIDTH) / np.float64(_PROBES**0.5) for _ in range(_PROBES // WIDTH))


def shock_variances(structure: Structure, values: Values, periods: int, lasting: float, seed: int) -> Array:
    """The variance of each unit's future outcomes per unit of sigma2.

    It comes from future innovations, and from an error in fixed unit effects, which is like one
    innovation of relative variance ``lasting`` repeated in every period.
    """
    space, loading = structure.lag_space, invert(structure.whitener(values))
    n, total = space.n, np.zeros((space.n, periods))
    for probes in _probes(n, seed):
        passing, cumulative = np.zeros(n), np.zeros(probes.shape)
        shocks = apply(loading, probes, ROUGHLY)
        for period, state in enumerate(responses(space, values, shocks, periods, ROUGHLY)):
            passing += np.einsum("ij,ij->i", state, state)
            cumulative += state
            total[:, period] += passing + lasting * np.einsum("ij,ij->i", cumulative, cumulative)
    return total


def random_effect_variances(structure: Structure, values: Values, sample: int, seed: int) -> Array:
    """The variance of the error in each independent random effect, predicted from ``sample`` periods.

    It is the diagonal of ``(I / sigma2_effect + sample R'R / sigma2)^-1``. The effects are not spatially
    correlated, so unlike the error in a fixed effect this is no multiple of the innovations' variance.
    """
    whitener = Polynomial.filter(structure.spaces["spatial_error"], values["spatial_error"])
    ratio = sample * values["sigma2_effect"] / values["sigma2"]
    identity = Polynomial.filter(None, 0.0)
    factor = factorise(structure.home, {(0, 0): identity + whitener.T @ whitener * ratio})
    diagonal = np.zeros(structure.home.n)
    for probes in _probes(structure.home.n, seed):
        diagonal += np.einsum("ij,ij->i", probes, factor.solve(probes))
    return values["sigma2_effect"] * diagonal
