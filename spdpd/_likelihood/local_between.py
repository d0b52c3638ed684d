"""The between equations of a large map, near a point of the search, without factorisations.

Their quadratic forms come from a reduced basis that holds the solution for the residual, and ``ln|V|`` from a
second-order expansion that probes measure. Both have the right value and slopes at their centre.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from spdpd._likelihood.axes import free_coordinates, natural
from spdpd._likelihood.newton import positive
from spdpd._likelihood.search import Approximation, Likelihood, Optimum
from spdpd._linalg.coloured import Colouring, LocalLogDeterminant
from spdpd._linalg.conjugate import MANY_UNITS, SlowIteration
from spdpd._linalg.polynomials import Monomial, Polynomial
from spdpd._linalg.probes import BATCH
from spdpd._linalg.reduced import Columns, ReducedBasis
from spdpd._structure.between import BetweenCovariance, BetweenSystem, iterable
from spdpd._structure.filters import Filters
from spdpd._structure.names import DISTURBANCE, EFFECT, Values
from spdpd._types import Array

# The aims for three standard deviations of the probes' noise, and for the expansion's error away from its
# centre, in standard errors. With that of the filters' log-determinants they keep the promise.
_NOISE, _DRIFT, _STANDARD_DEVIATIONS = 0.008, 0.005, 3
# At d standard errors from its centre, the expansion's slope is off by about this times (d + d^2) / sqrt(n).
_THIRD_ORDER = 3.0
# Without the hubs the curvature of a flat direction is off, which may leave this share of each move undone.
_HUB_SHARE = 0.25
# Effects with a smaller share of the variance are searched with factorisations in the end.
_LEAST_SHARE = 0.1
# Its value is off by up to the first of these times d^3 / sqrt(n). That can mislead a climb once d is past
# the second times sqrt(n).
_CAUTION, _SAFE = 1.5, 0.02
# Beyond this many standard errors, a climb moves the centre. A fine expansion is kept up to this multiple of
# sqrt(n), since the noise of a rough one would undo its work where the likelihood is flat.
_FAR, _FAR_IF_FINE = 4.0, 0.1
# The basis is complete when it lacks less than this of the residual's squares: (0.002 standard errors)^2.
_COMPLETE = 4e-6
# It stays so within this many times 1 / sqrt(observations) in each free coordinate.
_STILL_COMPLETE = 2e-4
# Steps in the free coordinates: to the neighbours whose solutions give the curvature, and for slopes.
_NEIGHBOUR, _SLOPE_STEP = 1e-2, 1e-5
# The first fine probes have enough colours to keep most neighbours of neighbours apart on a map.
_FIRST_BATCHES = 1
# More steps of a column's solve than this take longer than a few factorisations. On the largest maps those
# also need much memory, and the probes get this many times as long.
_MOST_PROBE_STEPS, _PATIENCE = 5000, 6
# A maximum needs two or three measurements. More mean that the likelihood is too flat to be expanded.
_MOST_MEASUREMENTS = 10
# The step of a forward difference of exact log-determinants, for a parameter of size one.
_EXACT_STEP = 1e-6
# A rough value of ln|V| is good to this many times sqrt(n), with much to spare.
_ROUGH_VALUE = 0.3

_RATIO = "ratio"


class BetweenEquation(NamedTuple):
    """A cross section with the covariance V, at a point of the search."""

    values: Values
    ratio: float
    # Combinations of the data that must be solved for. The first is the residual over sigma.
    needed: Array


class HasBetween(Likelihood):
    """A likelihood that can say what its between equations are."""

    @abstractmethod
    def between_equations(self, point: Array) -> list[BetweenEquation]:
        """At a point, and the best slopes for it."""


class _Expansion:
    """``ln|V| = ln|C| - ln|fixed|``. Both have the same probes, whose noise cancels where V is scalar."""

    def __init__(self, system: BetweenSystem, colouring: Colouring) -> None:
        self._parts = [LocalLogDeterminant(matrix, colouring) for _, matrix in _matrices(system)]
        self._n = colouring.n
        # The batches of fine probes; infinite once exact factorisations have corrected it.
        self.batches = 0.0
        # What those add: a constant, and for each parameter its centre and a slope.
        self._shift, self._tilts = 0.0, dict[str, tuple[float, float]]()

    def _each(self, system: BetweenSystem) -> list[tuple[int, Polynomial, LocalLogDeterminant]]:
        return [(*pair, part) for pair, part in zip(_matrices(system), self._parts, strict=True)]

    def __call__(self, system: BetweenSystem, values: Values) -> float:
        total = self._shift + sum(sign * part(matrix) for sign, matrix, part in self._each(system))
        # A large ln|V| lowers the likelihood, so this keeps a climb where the expansion holds.
        root = self._n**0.5
        total += _CAUTION * max(self.distance(system) - _SAFE * root, 0.0) ** 3 / root
        place = {**values, _RATIO: system.ratio}
        return total + sum(slope * (place.get(name, 0.0) - a) for name, (a, slope) in self._tilts.items())

    def distance(self, system: BetweenSystem) -> float:
        return max(part.distance(matrix) for _, matrix, part in self._each(system))

    def drift(self, system: BetweenSystem) -> float:
        """A bound on what the distance from the centre adds to a slope, in standard errors."""
        distance = self.distance(system)
        error = _THIRD_ORDER * (distance + distance**2) / self._n**0.5
        if len(self._parts) == 1:
            return error
        # The effects' own coefficients act only through the effects' share of the variance.
        return error / max(system.ratio / (1 + system.ratio), _LEAST_SHARE)

    def serves(self, system: BetweenSystem) -> bool:
        """Whether a climb is better off with this than with a new rough one."""
        return self.distance(system) < (max(_FAR_IF_FINE * self._n**0.5, _FAR) if self.batches else _FAR)

    def noise(self, system: BetweenSystem) -> Array:
        return np.sum([sign * part.noise(matrix) for sign, matrix, part in self._each(system)], axis=0)

    @property
    def steps(self) -> int:
        return sum(part.steps for part in self._parts)

    def sharpen(self, batches: int) -> None:
        self.batches = batches
        for part in self._parts:
            part.sharpen(batches)

    def correct(self, filters: Filters, equation: BetweenEquation) -> None:
        """Make the value and the slopes exact, by a factorisation for each."""

        def error(place: Values) -> float:
            exact = BetweenCovariance(filters, place, place[_RATIO]).logdet
            return exact - self(_system(filters, place, place[_RATIO]), place)

        centre = {**equation.values, _RATIO: equation.ratio}
        sizes = {name: 1 / filters.spaces[name].radius for name in _coefficients(filters)}
        self._shift, self._tilts, tilts = 0.0, {}, {}
        shift = error(centre)
        for name, size in (sizes | {_RATIO: 1 + equation.ratio}).items():
            a, step = centre.get(name, 0.0), _EXACT_STEP * size
            tilts[name] = a, (error(centre | {name: a + step}) - shift) / step
        self._shift, self._tilts, self.batches = shift, tilts, np.inf


def _coefficients(filters: Filters) -> list[str]:
    return [name for name in (*DISTURBANCE, *EFFECT) if name in filters.spaces]


def _matrices(system: BetweenSystem) -> list[tuple[int, Polynomial]]:
    if len(system.fixed.terms) == 1:
        return [(1, system.matrix)]
    return [(1, system.matrix), (-1, system.fixed)]


def _system(filters: Filters, values: Values, ratio: float) -> BetweenSystem:
    system = BetweenSystem.of(filters, values, ratio)
    assert system is not None
    return system


class LocalBetween(Approximation):
    """The between equations whose columns are combinations of the unfiltered ``data``.

    ``known`` is as for `ReducedBasis`.
    """

    method = "probes"
    _batches: float

    def __init__(
        self, filters: Filters, data: Columns, seed: int, known: Mapping[Monomial, Array] | None = None
    ) -> None:
        self._filters, self._n = filters, filters.home.n
        system = _system(filters, {}, 0.0)
        self._basis = ReducedBasis(data, [*system.matrix.terms, *system.right.terms], known)
        spaces = dict.fromkeys(filters.spaces[name] for name in _coefficients(filters))
        self._colouring = Colouring(list(spaces), seed)
        self._expansions: dict[int, _Expansion] = {}
        self._batches, self._measurements = np.inf if self._colouring.omits_hubs else _FIRST_BATCHES, 0
        self._measured_at: Array | None = None
        # For the axes of each likelihood, the free coordinates at which the basis was last found complete.
        self._complete_at: dict[tuple[str, ...], Array] = {}
        self.slack = _ROUGH_VALUE * self._n**0.5

    @staticmethod
    def serves(filters: Filters, method: str) -> bool:
        return method != "exact" and iterable(filters) and BetweenSystem.of(filters, {}, 0.0) is not None

    def terms(
        self, values: Values, ratio: float, columns: Array | None = None, place: int = 0
    ) -> tuple[Array, float]:
        """The products of the data or of these combinations, whitened and under V^-1, and ``ln|V|``.

        ``place`` is the equation's among the likelihood's.
        """
        system = _system(self._filters, values, ratio)
        columns = np.eye(self._basis.data.count) if columns is None else columns
        products = self._basis.inverse_form(system.matrix, system.left, system.right, columns)
        expansion = self._expansions.get(place)
        return products, np.nan if expansion is None else expansion(system, values)

    def _systems(self, equations: list[BetweenEquation]) -> list[BetweenSystem]:
        return [_system(self._filters, equation.values, equation.ratio) for equation in equations]

    def _around(self, likelihood: HasBetween, point: Array, step: float) -> list[list[BetweenEquation]]:
        """The equations a step along each axis."""
        places = free_coordinates(likelihood.axes, point) + step * np.eye(len(point))
        return [likelihood.between_equations(near) for near in natural(likelihood.axes, places)]

    def centre(self, likelihood: Likelihood, point: Array) -> bool:
        assert isinstance(likelihood, HasBetween)
        equations, moved = likelihood.between_equations(point), False
        for place, system in enumerate(self._systems(equations)):
            if place not in self._expansions or not self._expansions[place].serves(system):
                self._expansions[place], moved = _Expansion(system, self._colouring), True
        names, here = tuple(axis.name for axis in likelihood.axes), free_coordinates(likelihood.axes, point)
        step = np.abs(here - self._complete_at.get(names, np.inf)).max()
        if not moved and step < _STILL_COMPLETE / likelihood.size**0.5:
            return False
        # After a long move the basis needs the neighbours' solutions too, for the curvature.
        around = self._around(likelihood, point, _NEIGHBOUR) if moved else []
        changed = moved
        for near in zip(equations, *around, strict=True):
            systems = self._systems(list(near))
            problems = [
                (system.matrix, system.right, equation.needed)
                for system, equation in zip(systems, near, strict=True)
            ]
            # The slope in the ratio needs the solution even where the ratio itself is zero.
            enough = 0.0 if moved else _COMPLETE / max(abs(systems[0].weights[1]), 1.0)
            changed |= self._basis.enrich(problems, enough)
        if not changed:
            self._complete_at[names] = here
        return changed

    def refine(self, likelihood: Likelihood, optimum: Optimum) -> bool:
        assert isinstance(likelihood, HasBetween)
        equations = likelihood.between_equations(optimum.point)
        systems = self._systems(equations)
        drifts = [self._expansions[place].drift(system) for place, system in enumerate(systems)]
        if self._colouring.omits_hubs:
            drifts = [max(drift, _HUB_SHARE * self._moved(likelihood, optimum)) for drift in drifts]
        if all(expansion.batches == self._batches for expansion in self._expansions.values()):
            noise = self._noise(likelihood, optimum) if self._batches < np.inf else 0.0
            if noise > _NOISE:
                self._batches *= 2
            elif max(drifts) <= _DRIFT:
                self.error, self._measurements = noise + max(drifts), 0
                return False
        self._measurements, self._measured_at = self._measurements + 1, optimum.point
        if self._measurements > _MOST_MEASUREMENTS:
            raise SlowIteration
        budget = _MOST_PROBE_STEPS * (_PATIENCE if self._n > MANY_UNITS else 1)
        if self._batches * BATCH * max(expansion.steps for expansion in self._expansions.values()) > budget:
            self._batches = np.inf
        for place, (equation, system) in enumerate(zip(equations, systems, strict=True)):
            # The maximum is still to move, so only a centre that is well within the aim may stay.
            if drifts[place] > _DRIFT / 2:
                self._expansions[place] = _Expansion(system, self._colouring)
            expansion = self._expansions[place]
            if expansion.batches == self._batches:
                continue
            if self._batches < np.inf:
                expansion.sharpen(int(self._batches))
            else:
                expansion.correct(self._filters, equation)
        return True

    def _moved(self, likelihood: Likelihood, optimum: Optimum) -> float:
        """How far a maximum is from the last measurement, in standard errors."""
        if self._measured_at is None:
            return 0.0
        assert optimum.climb is not None
        here, there = (
            free_coordinates(likelihood.axes, point) for point in (optimum.point, self._measured_at)
        )
        return float(abs((here - there) @ optimum.climb.curvature @ (here - there)) ** 0.5)

    def _noise(self, likelihood: HasBetween, optimum: Optimum) -> float:
        """What the probes may have moved any combination of the estimates by, in its standard errors."""

        def terms(equations: list[BetweenEquation]) -> Array:
            systems = enumerate(self._systems(equations))
            return np.sum([self._expansions[place].noise(system) for place, system in systems], axis=0)

        point = optimum.point
        inside = [i for i, axis in enumerate(likelihood.axes) if not axis.on_boundary(point[i])]
        if not inside:
            return 0.0
        around, middle = self._around(likelihood, point, _SLOPE_STEP), likelihood.between_equations(point)
        slopes = (np.array([terms(around[i]) for i in inside]) - terms(middle)) / (2 * _SLOPE_STEP)
        assert optimum.climb is not None
        sizes, vectors = positive(optimum.climb.curvature[np.ix_(inside, inside)])
        moves = (vectors / np.sqrt(sizes)).T @ slopes
        return _STANDARD_DEVIATIONS * float(np.linalg.eigvalsh(moves @ moves.T)[-1]) ** 0.5
