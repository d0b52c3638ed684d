"""``ln|I - a W|`` as a cheap function of a, made accurate where a search needs it.

A short series gives the shape of the whole function. Near a maximum it is then lengthened until its
error is small enough, or is corrected by three exact factorisations.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from spdpd._errors import DataError
from spdpd._linalg.deflation import DeflatedSeries
from spdpd._linalg.matrix import APPLIED_GROWTH, EXACT_UNITS, INVERTED_GROWTH, WeightsMatrix
from spdpd._linalg.planning import MOST_TERMS, first_plan, next_plan, terms_for_pole
from spdpd._linalg.series import CHEBYSHEV, POWERS, Ellipse, Plan, Series, depth_cost
from spdpd._types import Array

METHODS = ("auto", "exact", "chebyshev", "barry-pace")

# Budgets are in the costs of ``planning``. A map's analysis and exact factorisations take as long as
# 120 for each link, and the factorisations alone one for every 50 multiply-adds that each needs.
_EXACT_COST, _WORK_COST = 120, 1 / 50
# A series that the user asked for gets this much for each link, and on a small map a second or so.
_MOST_COST_PER_LINK, _LEAST_BUDGET = 5000, 5e8
# No factorisation gives the traces of ``measure``, so its series gets more for each link than a search's.
_MEASURE_COST = 400
# Exact moments for ``measure`` may take some seconds.
_EXACT_MEASURE_BUDGET = 3e9
# Up to this many units, all eigenvalues can stand in where a series would be too long.
_EIGENVALUE_UNITS = 5000

# Until the bounds are known, the search goes this many times 1 / radius below zero and above it.
_GUESS_BELOW, _GUESS_ABOVE = 3.0, 1.5
# No search goes beyond this many times 1 / radius, where a bound is remote or there is none.
_FARTHEST, _FARTHEST_ACYCLIC = 1e3, 1e6
# Within this share of an end that is only a guess, the true end is not worth finding.
_CLEAR_OF_GUESS = 0.95
# Within this share of 1 / radius, the distance to it is a fair stand-in for that to a bound.
_CLEAR_OF_RADIUS = 0.98
# The share of its size by which a coefficient keeps off a singularity, so that logarithms stay finite.
_HAIR = 1e-7
# A tangent at an edge of the series is the secant over this last share of the way there.
_SECANT = 0.02
# This share short of the upper edge, the points of a patch all lie on the smooth side of its kink.
_CLEAR_OF_KINK = 1e-4

# The step of central differences, as a share of the distance to a singularity. It balances their
# truncation against rounding, at about seven digits in the second derivative.
_STEP = 3e-4
# Their centre keeps this many bits of that distance, which costs none of those digits. Coefficients that
# differ by rounding then share the differences' own error, and their standard errors agree as they do.
_CENTRE_BITS = 24
# The third derivative is taken to be at most this many second derivatives per distance to a singularity.
_THIRD_DERIVATIVE = 10
# An exact slope is right to this share of its sampling scale, which is as far as rounding allows.
_EXACT_SLOPE = 1e-9
# Once the analysis is paid for, a patch is cheap to move, so it is held to this share of a tolerance.
_PATCH_SHARE = 1e-3
# Deflation stands in where a fit could be exact, so it is held to this share of a tolerance.
_DEFLATED_SHARE = 0.5
# Its error is smooth over this share of 1 / radius, even beside the upper bound.
_DEFLATED_SMOOTH = 0.1
# Period effects take away the pole of dense weights, whose estimates then often reach the upper bound.
# Within this share of it differences would keep no digit, so no patch is centred there.
_DENSE_EDGE = 0.015
# The relative error at which a second derivative counts as exact.
_EXACT_CURVATURE = 1e-6
# The error in a slope may move an estimate by this share of its standard error; in ``measure``, by that.
SLOPE_ERROR, _MEASURE_ERROR = 0.02, 0.01
# A bound on the error treats a smaller coefficient as this share of 1 / radius, so that it is never zero.
_LEAST_COEFFICIENT = 1e-3
# Far more refinements than any coefficient needs: only a guard against a cycle.
_MOST_REFINEMENTS = 20


class _Patch(NamedTuple):
    """The parabola through three values a step apart: what exact factorisations add to the series."""

    centre: float
    step: float
    value: float
    slope: float
    curvature: float

    @classmethod
    def through(cls, values: Array, centre: float, step: float) -> "_Patch":
        _, middle, _ = values
        first, second = _slopes(values, step)
        return cls(centre, step, middle, slope=-first, curvature=-second)

    def __call__(self, a: Array) -> Array:
        offset = a - self.centre
        return self.value + offset * (self.slope + offset * self.curvature / 2)


class LogDeterminant:
    """The log-determinant of one weights matrix, for one fit.

    ``inverted`` says that the likelihood solves with the filter, which narrows the range on directed weights.
    """

    def __init__(
        self, weights: WeightsMatrix, method: str = "auto", seed: int = 0, *, inverted: bool = False
    ) -> None:
        if method not in METHODS:
            raise DataError(
                f"The log-determinant method must be one of {', '.join(METHODS)}, not {method!r}."
            )
        self.links, self.asked = weights, method
        self._deflated = DeflatedSeries.of(weights, seed) if method in ("auto", "exact") else None
        exact_by_default = weights.n <= EXACT_UNITS and not self._deflated
        self.exact = method == "exact" or (method == "auto" and exact_by_default) or weights.few_cycles
        # On small maps traces are exact even where a series was asked for.
        self.exact_traces = self.exact or exact_by_default
        # Whether the eigenvalues give the function, so that it needs no series.
        self.spectral = self.exact and (weights.small or weights.few_cycles)
        # Whether the interval is that of the true bounds.
        self.wide = self.spectral or weights.nearly_acyclic
        self._limit = _usable_limit(weights, inverted)
        self._patch: _Patch | None = None
        if self._deflated:
            self._adopt(self._deflated)
        elif not self.spectral:
            self._use(first_plan(weights, seed, powers=method == "barry-pace"))

    @property
    def _full_budget(self) -> float:
        return max(_MOST_COST_PER_LINK * self.links.n_links, _LEAST_BUDGET)

    @property
    def _polynomial(self) -> Series:
        assert isinstance(self.series, Series)
        return self.series

    def _use(self, plan: Plan) -> None:
        self._adopt(self._series_of(plan))

    def _adopt(self, series: Series | DeflatedSeries) -> None:
        self.series = series
        self._patch = None
        # Past the ellipse the series diverges. The function is concave, so its tangents lie above it.
        ellipse = self.series.ellipse
        edges = np.array([1 / ellipse.low, 1 / ellipse.high]) * (1 - _HAIR)
        self._low_edge, self._high_edge = edges
        rises = self.series.logdet(edges) - self.series.logdet((1 - _SECANT) * edges)
        self._low_tangent, self._high_tangent = rises / (_SECANT * edges)

    def _series_of(self, plan: Plan) -> Series:
        return self.links.cached(plan, lambda: Series(self.links, plan))

    @property
    def method(self) -> str:
        if self.exact or self._patch:
            return "exact"
        if self._deflated:
            return "deflation"
        if self.series.ellipse.squeeze == POWERS and self.asked != "chebyshev":
            return "barry-pace"
        return "chebyshev"

    @property
    def interval(self) -> tuple[float, float]:
        """Where to search: the bounds, or until ``widen`` a guess that is generous at unknown ends."""
        reach = 1 / self.links.radius
        if self.wide:
            low, high = self.links.bounds
        elif self.links.row_sum is not None or self.links.n <= EXACT_UNITS:
            low, high = -_GUESS_BELOW * reach, reach
        else:
            low, high = -_GUESS_BELOW * reach, _GUESS_ABOVE * reach
        return max(low, -self._limit), min(high, self._limit)

    def widen(self, a: float) -> bool:
        """Find the true bounds if a is near or past the safe interval; return whether anything changed."""
        reach = 1 / self.links.radius
        _, high = self.interval
        safe_above = reach if high == reach else _CLEAR_OF_GUESS * reach
        if self.wide or -_CLEAR_OF_GUESS * reach < a < safe_above:
            return False
        self.wide = True
        if not self._deflated and self.links.symmetric_form and self.asked != "barry-pace":
            ellipse = Ellipse(self.links.lowest, self.links.highest, CHEBYSHEV)
            self._use(replace(self._polynomial.plan, ellipse=ellipse))
        return True

    def _rough(self, a: Array) -> Array:
        inside = np.minimum(np.maximum(a, self._low_edge), self._high_edge)
        return self.series.logdet(inside) + (a - inside) * np.where(
            a < 0, self._low_tangent, self._high_tangent
        )

    def __call__(self, a: Array) -> Array:
        if self.spectral:
            return np.log(np.abs(1 - a[..., None] * self.links.cycle_eigenvalues)).sum(axis=-1)
        if self._patch is None:
            return self._rough(a)
        return self._base(a, self._patch.centre) + self._patch(a)

    def _base(self, a: Array, centre: float) -> Array:
        # The rough function has a kink at its edges, which a smooth patch could not take out.
        return self._rough(a) if self._covers(centre) else np.zeros_like(a)

    def _covers(self, a: float) -> bool:
        return bool(_CLEAR_OF_GUESS * self._low_edge < a < self._high_edge * (1 - _CLEAR_OF_KINK))

    def _converges(self, a: float) -> bool:
        return bool(self._low_edge < a < self._high_edge)

    def forget(self) -> None:
        """Drop the exact correction, which holds only near its centre."""
        self._patch = None

    def gap(self, a: float) -> float:
        """The distance from a to the nearest singularity, or a cautious stand-in for it."""
        reach = 1 / self.links.radius
        low, high = self.interval if self.wide else (-reach, reach)
        return min(abs(a - low), abs(high - a), reach)

    def _smooth_for(self, a: float) -> float:
        """The distance from a over which the error of the series is smooth."""
        if self._deflated and a > 0:
            # Such a series has the poles at the upper end itself.
            return max(self.gap(a), _DEFLATED_SMOOTH / self.links.radius)
        return self.gap(a)

    def trusted(self, a: float) -> tuple[float, float]:
        """The interval on which a search that starts from a may rely on the function."""
        if self._patch is None:
            return self.interval
        return a - self._smooth_for(a) / 2, a + self._smooth_for(a) / 2

    def error_bound(self, a: float) -> float:
        """A generous bound on the error of the uncorrected function at a."""
        if self.spectral or not self._converges(a):
            return 0.0
        radius = self.links.radius
        return min(self.error(a), self.links.n * radius) * max(abs(a), _LEAST_COEFFICIENT / radius)

    def with_bound(self, a: float) -> tuple[float, float]:
        """The uncorrected function at a, and a tight bound on its error; infinite if none is known."""
        if self.spectral:
            return float(self(np.array(a))), 0.0
        if self.exact or not (self._deflated and self._converges(a)):
            # A polynomial series is made for slopes. Its error in the value can be several units.
            return 0.0, np.inf
        # The error in the slope grows at least with the square of the coefficient.
        slope_error = self._deflated.noise(a) + self._deflated.truncation(a)
        return float(self._deflated.logdet(np.array(a))), slope_error * abs(a) / 3

    def error(self, a: float) -> float:
        """The estimated error in the slope at a."""
        if self.spectral:
            return 0.0
        if self._patch is None:
            return self.series.noise(a) + self.series.truncation(a) if self._converges(a) else np.inf
        offset = abs(a - self._patch.centre)
        if offset <= self._patch.step:
            return 0.0
        return _THIRD_DERIVATIVE / 2 * abs(self._patch.curvature) * offset**2 / self._smooth_for(a)

    def curvature_error(self, a: float) -> float:
        """The estimated error in the second derivative, once the function is settled at a."""
        return 0.0 if self.spectral or self._patch else self.series.curvature_error(a, _STEP * self.gap(a))

    def refine(self, a: float, tolerance: float) -> bool:
        """Bring the error in the slope at a towards the tolerance; return whether the function changed."""
        if self.spectral or self._accurate(a, tolerance):
            return False
        if not (self.exact or self._deflated) and self._patch is None:
            plan = self._affordable_plan(a, tolerance)
            if plan is not None:
                self._use(plan)
                return True
            if self.asked != "auto":
                return False
        beside_bound = (1 - _DENSE_EDGE) / self.links.radius
        if self._deflated:
            a = min(a, beside_bound)
        elif self.links.dense is not None and a > beside_bound and self.links.n <= _EIGENVALUE_UNITS:
            self.exact = self.spectral = self.wide = True
            self._patch = None
            return True
        centre, step = _stencil(a, self.gap)
        if self._patch and self._patch.centre == centre:
            return False
        points = _around(centre, step)
        exact = self.links.exact_logdets(points)
        self._patch = _Patch.through(exact - self._base(points, centre), centre, step)
        return True

    def _accurate(self, a: float, tolerance: float) -> bool:
        if self._patch is None:
            share = _DEFLATED_SHARE if self._deflated else 1.0
            return not self.exact and self.error(a) <= share * tolerance
        if self.exact:
            return self.error(a) <= _EXACT_SLOPE * self.links.n_links**0.5 * self.links.radius
        return self.error(a) <= _PATCH_SHARE * tolerance

    def _affordable_plan(self, a: float, tolerance: float) -> Plan | None:
        """A better series; under "auto", only if it costs less than factorisations."""
        if self.asked != "auto":
            return self._next_plan(a, tolerance, self._full_budget)
        # The usual cost on a map comes first, because the true one needs the analysis.
        plan = self._next_plan(a, tolerance, _EXACT_COST * self.links.n_links)
        if plan is None:
            budget = min(_WORK_COST * self.links.factorisation_work, self._full_budget)
            plan = self._next_plan(a, tolerance, budget)
        return plan

    def _next_plan(self, a: float, tolerance: float, budget: float) -> Plan | None:
        return next_plan(self.links, self._polynomial, a, tolerance, budget) if self._converges(a) else None

    def traces(self, a: float, periods: int) -> tuple[float, float]:
        """Return ``tr G`` and ``tr G^2``, G = W (I - a W)^-1, well enough for a panel this long."""
        if self.exact_traces:
            first, second = exact_traces(self.links, a)
            # Without cycles tr G^2 is zero, and errors are measured against it.
            return first, second or float(np.finfo(float).tiny)
        return self.settle(a, periods)

    def slopes(self, a: float) -> tuple[float, float]:
        """Minus the first two derivatives of the function as it stands."""
        return _slopes_at(a, self, self.gap)

    def corrected_at(self, a: float) -> bool:
        """Whether exact factorisations near a have made the second derivative good to six digits."""
        if self._patch is None:
            return False
        _, second = self.slopes(a)
        drift = _THIRD_DERIVATIVE * abs(self._patch.curvature * (a - self._patch.centre))
        return bool(drift < _EXACT_CURVATURE * abs(second) * self.gap(a))

    def settle(self, a: float, periods: int) -> tuple[float, float]:
        """Make the function accurate at a; return minus its first two derivatives there."""
        self.widen(a)
        if self._patch and abs(a - self._patch.centre) > _STEP * self.gap(a):
            self.forget()
        for _ in range(_MOST_REFINEMENTS):
            first, second = self.slopes(a)
            if not self.refine(a, SLOPE_ERROR * (2 * abs(second) / periods) ** 0.5):
                break
        return first, second

    def measure(self, a: float, periods: int, degree: int) -> tuple[Array, Array, float]:
        """Nodes and weights for traces of ``p(W) (I - a W)^-degree``, p a polynomial of that degree.

        The last value estimates the error that they leave in ``tr G``.
        """
        weights = self.links
        # The sum of squared weights sets the scale of the information about a coefficient.
        tolerance = _MEASURE_ERROR * (2 * weights.sum_of_squares / periods) ** 0.5
        if self._deflated and not self.exact and self._converges(a):
            error = self._deflated.noise(a) + self._deflated.truncation(a)
            if error <= _DEFLATED_SHARE * tolerance:
                return *weights.cached(("nodes", self._deflated), self._deflated.measure), error
        if self.spectral or weights.dense is not None:
            return weights.eigenvalues, np.ones(weights.n), 0.0
        self.widen(a)
        order = terms_for_pole(self.series.ellipse.rate(a) if self._covers(a) else 1.0, degree)
        if order > MOST_TERMS:
            if weights.n > _EIGENVALUE_UNITS:
                raise DataError(
                    f"The spatial coefficient {a:.4g} is too near its bound for this correction on "
                    f"{weights.n:,} units. Use bias_correction=None."
                )
            return weights.eigenvalues, np.ones(weights.n), 0.0
        if self.exact and depth_cost(weights, order // 2) < _EXACT_MEASURE_BUDGET:
            all_exact = replace(self._polynomial.plan, order=order, depth=order // 2)
            return *self._series_of(all_exact).measure(), 0.0
        self._use(replace(self._polynomial.plan, order=max(self._polynomial.plan.order, order)))
        budget = _MEASURE_COST * weights.n_links if self.asked == "auto" else self._full_budget
        while self.error(a) > tolerance and (plan_after := self._next_plan(a, tolerance, budget)):
            self._use(plan_after)
        return *self.series.measure(), self.error(a)


def _usable_limit(weights: WeightsMatrix, inverted: bool) -> float:
    # The largest size of a coefficient that is worth a search, whatever the bounds are.
    reach = 1 / weights.radius
    farthest = reach * (_FARTHEST_ACYCLIC if weights.nearly_acyclic else _FARTHEST)
    if inverted:
        return min(max(weights.growth_limit(INVERTED_GROWTH), reach), farthest)
    if weights.nearly_acyclic:
        return min(max(weights.growth_limit(APPLIED_GROWTH), _GUESS_BELOW * reach), farthest)
    return farthest


def _around(a: float, step: float) -> Array:
    return a + step * np.array([-1.0, 0.0, 1.0])


def _stencil(a: float, gap: Callable[[float], float]) -> tuple[float, float]:
    """The centre and the step of central differences at a."""
    spacing = 2.0 ** (math.frexp(gap(a))[1] - _CENTRE_BITS)
    centre = round(a / spacing) * spacing
    return centre, _STEP * gap(centre)


def _slopes_at(
    a: float, function: Callable[[Array], Array], gap: Callable[[float], float]
) -> tuple[float, float]:
    centre, step = _stencil(a, gap)
    first, second = _slopes(function(_around(centre, step)), step)
    return first + second * (a - centre), second


def _slopes(values: Array, step: float) -> tuple[float, float]:
    # Minus the first two derivatives, by central differences.
    before, middle, after = values
    return float(before - after) / (2 * step), float(2 * middle - before - after) / step**2


def exact_traces(weights: WeightsMatrix, a: float) -> tuple[float, float]:
    """Return ``tr G`` and ``tr G^2`` as the first two derivatives of the exact log-determinant."""
    if weights.small or weights.few_cycles:
        ratios = weights.cycle_eigenvalues / (1 - a * weights.cycle_eigenvalues)
        return float(ratios.sum().real), float((ratios**2).sum().real)
    return _slopes_at(a, weights.exact_logdets, partial(distance, weights))


def distance(weights: WeightsMatrix, a: float) -> float:
    """A lower bound on the distance from an admissible a to a singularity, at most 1 / radius."""
    reach = 1 / weights.radius
    if abs(a) < _CLEAR_OF_RADIUS * reach:
        return reach - abs(a)
    low, high = weights.bounds
    bound = high if a > 0 else low
    return max(min(reach, abs(a - bound)), _HAIR * reach)
