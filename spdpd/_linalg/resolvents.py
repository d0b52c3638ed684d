"""Closed forms for traces and diagonals of the resolvents ``G = W (I - a W)^-1`` of one matrix."""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from spdpd._linalg.deflation import AT_POLE, DeflatedSeries
from spdpd._linalg.dense import trace_of_square
from spdpd._linalg.factor import Term, pivots, shifted_pivots
from spdpd._linalg.logdet import distance, exact_traces
from spdpd._linalg.operators import Operator, Spatial
from spdpd._linalg.space import Space
from spdpd._types import Array

# ``tr G`` and ``tr G^2``, by weights and coefficient.
Known = Mapping[tuple[Space, float], tuple[float, float]]
# From the weights and ``tr G^2`` at each coefficient to the matrix of ``tr G_a'G_b - tr G_a G_b``, or None.
Skews = Callable[[Space, dict[float, float]], Array | None]

# Two coefficients within this share of the distance to a singularity are too close for a divided
# difference, and the mean of the two ends is then right to six digits.
_CLOSE = 1e-3
# Steps of second differences, as shares of that distance. They balance truncation against rounding.
_MIXED_STEP, _COUPLING_STEP = 5e-4, 2e-4
# The symmetric shortcut subtracts the identity. That loses few digits where the coefficient is more
# than this share of 1 / radius, and the scales of the symmetric form are within this ratio.
_SHORTCUT_COEFFICIENT, _SHORTCUT_SCALES = 0.05, 10
# The bound on the relative error of deflated traces, which leaves half as much in a standard error.
_DEFLATED_ERROR = 7.5e-3


class _Traces(NamedTuple):
    """``tr G`` and ``tr G^2``."""

    plain: float
    square: float


class _Table(NamedTuple):
    """The traces at each coefficient, and ``tr G_a'G_b`` for each pair in rising order."""

    traces: dict[float, _Traces]
    turned: dict[tuple[float, float], float]


def closed_form(operators: Sequence[Operator]) -> bool:
    """Whether each operator is the identity or a resolvent of one matrix."""
    elements = [element for operator in operators for element in operator]
    spaces = {
        element.space if isinstance(element, Spatial) and element.kind == "resolvent" else None
        for element in elements
    }
    single = len(spaces) <= 1 and all(len(operator) <= 1 for operator in operators)
    return single and all(space is not None for space in spaces)


def closed_diagonal(operator: Operator) -> Array | float:
    if not operator:
        return 1.0
    element = operator[0]
    assert isinstance(element, Spatial)
    return exact_diagonal(element.space, element.a) if element.a else 0.0


def exact_diagonal(space: Space, a: float) -> Array:
    """The diagonal of the resolvent."""
    if space.dense is not None:
        return space.dense_resolvent(a).diagonal()
    return resolvent_diagonal(space, space.factor(a).select().inverse)


def resolvent_diagonal(space: Space, selected: Array) -> Array:
    """The diagonal of ``S^-1 W`` from the selected inverse of S."""
    turned = space.similar if space.symmetric_form else space.transposed
    slots = space.cached("slots", lambda: space.pattern.slots(turned))
    return np.bincount(turned.indices, selected.take(slots, mode="wrap") * turned.data, minlength=space.n)


def closed_pairs(
    operators: Sequence[Operator],
    size: int,
    known: Known,
    skews: Skews | None = None,
    seed: int | None = None,
) -> Array:
    """The matrix of ``tr(a b)``.

    ``skews`` may spare the costliest factorisations. With a seed, dense weights may be deflated.
    """
    elements = [
        operator[0] if operator and isinstance(operator[0], Spatial) else None for operator in operators
    ]
    spaces = [element.space for element in elements if element is not None]
    if not spaces:
        return np.full((len(operators), len(operators)), float(size))
    space = spaces[0]
    coefficients = sorted({element.a for element in elements if element is not None})
    if space.dense is None:
        traces, turned = _sparse_table(space, coefficients, known, skews)
    else:
        traces, turned = _deflated_table(space, coefficients, seed) or _dense_table(space, coefficients)

    def pair(first: Spatial | None, second: Spatial | None) -> float:
        if first is None or second is None:
            only = first or second
            return size if only is None else traces[only.a].plain
        a, b = sorted([first.a, second.a])
        return turned[a, b] if first.transposed != second.transposed else _product(space, traces, a, b)

    return np.array([[pair(first, second) for second in elements] for first in elements])


def _product(space: Space, traces: dict[float, _Traces], a: float, b: float) -> float:
    """``tr G_a G_b``, for b no less than a."""
    if b - a < _CLOSE * distance(space, a):
        return (traces[a].square + traces[b].square) / 2
    # G_a G_b = (G_b - G_a) / (b - a)
    return (traces[b].plain - traces[a].plain) / (b - a)


def _sparse_table(space: Space, coefficients: list[float], known: Known, skews: Skews | None) -> _Table:
    traces = {a: _Traces(*(known.get((space, a)) or _resolvent_traces(space, a))) for a in coefficients}
    found = skews(space, {a: traces[a].square for a in coefficients}) if skews else None
    turned = {}
    for (i, a), (j, b) in combinations_with_replacement(enumerate(coefficients), 2):
        if found is None:
            turned[a, b] = _turned_trace(space, a, b, traces[a].plain)
        else:
            turned[a, b] = _product(space, traces, a, b) + found[i, j]
    return _Table(traces, turned)


def _dense_table(space: Space, coefficients: list[float]) -> _Table:
    resolvents = {a: space.dense_resolvent(a) for a in coefficients}
    traces = {a: _Traces(float(np.trace(g)), trace_of_square(g)) for a, g in resolvents.items()}
    pairs = combinations_with_replacement(coefficients, 2)
    return _Table(traces, {(a, b): float(np.vdot(resolvents[a], resolvents[b])) for a, b in pairs})


def _deflated_table(space: Space, coefficients: list[float], seed: int | None) -> _Table | None:
    """The table without an inverse, if that is accurate enough."""
    series = DeflatedSeries.of(space, seed) if seed is not None and any(coefficients) else None
    if series is None or not all(1 / series.ellipse.low < a <= AT_POLE / space.radius for a in coefficients):
        return None
    turned = {pair: series.turned_trace(*pair) for pair in combinations_with_replacement(coefficients, 2)}
    errors = [found.error for found in turned.values()]
    errors += [series.curvature_error(a, _CLOSE * distance(space, a)) for a in coefficients]
    # Period effects take the top eigenvalue's part of each trace, however large it is.
    if not max(errors) <= _DEFLATED_ERROR * (space.sum_of_squares - space.radius**2):
        return None
    traces = {a: _Traces(*series.traces(a)) for a in coefficients}
    return _Table(traces, {pair: found.value for pair, found in turned.items()})


def _resolvent_traces(space: Space, a: float) -> tuple[float, float]:
    return exact_traces(space, a) if a else (0.0, space.trace_of_square)


def _symmetric_turned_trace(space: Space, a: float, mass: Array, trace: float) -> float:
    # A shortcut to tr G'G. With Z the inverse of the symmetric form's filter S
    # and D = diag(mass), a^2 tr G'G = tr(Z D Z D^-1) - n - 2 a tr G, and the first term is minus the
    # mixed derivative of ln|S + s D + t D^-1|.
    step = _MIXED_STEP * distance(space, a) * space.radius
    up, down = step * mass / mass.max(), step * mass.min() / mass
    diagonals = np.array([1 + up + down, 1 + up - down, 1 - up + down, 1 - up - down])
    found = shifted_pivots(space.pattern, space.similar, np.full(len(diagonals), -a), diagonals)
    both_up, only_s_up, only_t_up, both_down = found / diagonals.take(space.pattern.order, axis=1)
    mixed = both_up / only_s_up / only_t_up * both_down
    return (-float(np.log(mixed).sum()) / (4 * up[0] * down[0]) - 2 * a * trace) / a**2


def _turned_trace(space: Space, a: float, b: float, trace: float) -> float:
    # ln det [[S_a', e W'], [e W, S_b]] = ln|S_a| + ln|S_b| - e^2 tr(G_a' G_b) + O(e^4)
    matrix = space.matrix
    if a == b == 0:
        return space.sum_of_squares
    if (
        a == b
        and space.symmetric_form
        and abs(a) * space.radius > _SHORTCUT_COEFFICIENT
        and space.symmetric_form.scales_within(_SHORTCUT_SCALES)
    ):
        return _symmetric_turned_trace(space, a, space.symmetric_form.scale**2, trace)
    step = _COUPLING_STEP * (distance(space, a) * distance(space, b)) ** 0.5
    turned = space.transposed
    terms = [
        Term(1),
        Term(1, down=1, across=1),
        Term(-a, turned, matrix, down=0, across=0),
        Term(-b, matrix, turned, down=1, across=1),
        Term(step, turned, matrix, down=0, across=1),
        Term(step, matrix, turned, down=1, across=0),
    ]
    doubled, alone = pivots(space.pattern.expand(2), terms), space.pivots(a)
    # Pivot by pivot, so that the small difference is not lost in the sum.
    ratios = doubled[0::2] / alone * doubled[1::2] / (alone if a == b else space.pivots(b))
    return -float(np.log(ratios).sum()) / step**2
