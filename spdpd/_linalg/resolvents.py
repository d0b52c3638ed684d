"""Closed forms for traces and diagonals of the resolvents ``G = W (I - a W)^-1`` of one matrix."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from spdpd._linalg.factor import Term, pivots, shifted_pivots
from spdpd._linalg.logdet import distance, exact_traces
from spdpd._linalg.operators import Operator, Spatial
from spdpd._linalg.space import Space
from spdpd._types import Array

# ``tr G`` and ``tr G^2``, by weights and coefficient.
Known = Mapping[tuple[Space, float], tuple[float, float]]

# Two coefficients within this share of the distance to a singularity are too close for a divided
# difference, and the mean of the two ends is then right to six digits.
_CLOSE = 1e-3
# Steps of second differences, as shares of that distance. They balance truncation against rounding.
_MIXED_STEP, _COUPLING_STEP = 5e-4, 2e-4
# The symmetric shortcut subtracts the identity. That loses few digits where the coefficient is more
# than this share of 1 / radius, and the scales of the symmetric form are within this ratio.
_SHORTCUT_COEFFICIENT, _SHORTCUT_SCALES = 0.05, 10


class _Traces(NamedTuple):
    """``tr G`` and ``tr G^2``."""

    plain: float
    square: float


def closed_form(operators: Sequence[Operator]) -> bool:
    """Whether each operator is the identity or a resolvent of one sparse matrix."""
    elements = [element for operator in operators for element in operator]
    spaces = {
        element.space if isinstance(element, Spatial) and element.kind == "resolvent" else None
        for element in elements
    }
    single = len(spaces) <= 1 and all(len(operator) <= 1 for operator in operators)
    return single and all(space is not None and space.dense is None for space in spaces)


def closed_diagonal(operator: Operator) -> Array | float:
    if not operator:
        return 1.0
    element = operator[0]
    assert isinstance(element, Spatial)
    if element.a == 0:
        return 0.0
    return resolvent_diagonal(element.space, element.space.factor(element.a).select().inverse)


def resolvent_diagonal(space: Space, selected: Array) -> Array:
    """The diagonal of ``S^-1 W`` from the selected inverse of S."""
    turned = space.similar if space.symmetric_form else space.transposed
    slots = space.cached("slots", lambda: space.pattern.slots(turned))
    return np.bincount(turned.indices, selected.take(slots, mode="wrap") * turned.data, minlength=space.n)


def closed_pairs(operators: Sequence[Operator], size: int, known: Known, skew: float | None = None) -> Array:
    """The matrix of ``tr(a b)``. For one coefficient, ``skew`` may supply ``tr G'G - tr G^2``."""
    elements = [
        operator[0] if operator and isinstance(operator[0], Spatial) else None for operator in operators
    ]
    spaces = [element.space for element in elements if element is not None]
    if not spaces:
        return np.full((len(operators), len(operators)), float(size))
    space = spaces[0]
    traces = {
        a: _Traces(*(known.get((space, a)) or _resolvent_traces(space, a)))
        for a in {element.a for element in elements if element is not None}
    }
    turned = {
        (a, b): _turned_trace(space, a, b, traces[a].plain) if skew is None else traces[a].square + skew
        for a, b in combinations_with_replacement(sorted(traces), 2)
    }

    def pair(first: Spatial | None, second: Spatial | None) -> float:
        if first is None or second is None:
            only = first or second
            return size if only is None else traces[only.a].plain
        a, b = sorted([first.a, second.a])
        if first.transposed != second.transposed:
            return turned[a, b]
        if b - a < _CLOSE * distance(space, a):
            return (traces[a].square + traces[b].square) / 2
        # G_a G_b = (G_b - G_a) / (b - a)
        return (traces[b].plain - traces[a].plain) / (b - a)

    return np.array([[pair(first, second) for second in elements] for first in elements])


def _resolvent_traces(space: Space, a: float) -> tuple[float, float]:
    return exact_traces(space, a) if a else (0.0, float(space.matrix.multiply(space.transposed).sum()))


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
        return float(matrix.data @ matrix.data)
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
