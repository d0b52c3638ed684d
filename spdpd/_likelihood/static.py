"""The Gaussian likelihood of Lee and Yu (2010a, 2012): pooled, within, between and random effects.

With Q the projection off the fixed effects, e = S y - X beta and N = tr Q observations,

    ln L = -(N / 2) ln(2 pi sigma2) - e' Omega^-1 e / (2 sigma2) - ln|Omega| / 2 + tr(Q ln S).

beta and sigma2 are concentrated out, and the rest are the axes of the search.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy

import numpy as np

from spdpd._cache import cached_property
from spdpd._likelihood.axes import Axis
from spdpd._likelihood.design import Design
from spdpd._likelihood.lag_share import LagShare
from spdpd._likelihood.local_between import BetweenEquation
from spdpd._likelihood.nested import nested_maxima
from spdpd._likelihood.search import Approximation, Optimum, ascend, maximise, refine_maximum
from spdpd._likelihood.starts import Static, escapes, grid_starts, starts_from_shared
from spdpd._likelihood.weighted import LocalRoute, Route, WeightedProducts, solve_each
from spdpd._likelihood.whitened import Batch
from spdpd._linalg.conjugate import SlowIteration
from spdpd._linalg.logdet import LogDeterminant
from spdpd._linalg.matrix import EXACT_UNITS
from spdpd._structure.names import EFFECT, SPATIAL, Values, sign
from spdpd._structure.serial import mean_precision
from spdpd._types import Array

# Each tilt leaves a small fraction of the last one's error, except beside a bound.
_MOST_TILTS = 30
# A tilt that would move the lag by fewer standard errors is not worth a climb, on small and on large maps.
_SETTLED_TILT, _LARGE_MAP_SETTLED_TILT = 1e-7, 1e-3
# Likewise for the error in the log-likelihood itself.
_VALUE_TOLERANCE, _LARGE_MAP_VALUE_TOLERANCE = 1e-8, 1e-2


class StaticLikelihood(Static):
    """The likelihood of the products of [X, Wy, y]; ``regressors`` names X, and ``durbin`` its WX."""

    def __init__(
        self,
        products: WeightedProducts,
        regressors: Sequence[str],
        durbin: Sequence[str] = (),
        method: str = "auto",
        seed: int = 0,
    ) -> None:
        self.structure = structure = products.structure
        self.products, self.regressors, self.durbin = products, list(regressors), list(durbin)
        self.n, self.periods = products.n, products.periods
        self.cross_sections = structure.units.cross_sections(self.periods)
        self.size = structure.size(self.periods)
        self.shared, self.shared_maxima = structure.units.shared, {}
        self.costly = "spatial_ma" in structure.spaces or not self.shared
        self.axes = [self._spatial_axis(name, method, seed) for name in SPATIAL if name in structure.spaces]
        if structure.serial:
            self.axes.append(Axis("serial"))
        if structure.units.has_ratio:
            magnifier = "effect_error" if "effect_error" in structure.spaces else None
            self.axes.append(Axis("effect_ratio", (0.0, np.inf), unit=1.0, magnified_by=magnifier))
        if structure.periods.variances:
            self.axes.append(Axis("time_ratio", (0.0, np.inf), unit=1 / self.n))
        self._lagged = "spatial_lag" in structure.spaces
        self.lag_axis = "spatial_lag" if self._lagged else None
        self._share = LagShare(structure)
        self._tilt = 0.0
        self._method, self._seed, self._route = method, seed, Route()

    @classmethod
    def of(
        cls, design: Design, products: WeightedProducts, method: str = "auto", seed: int = 0
    ) -> StaticLikelihood:
        """For the products that `outcome_products` gave."""
        return cls(
            products,
            list(design.x),
            [term for term in design.durbin.values() if term in design.x],
            method,
            seed,
        )

    @property
    def triangle(self) -> Array:
        return self.products.triangle

    @property
    def approximations(self) -> list[Approximation]:
        route, parts = self._route, list[Approximation]()
        if not isinstance(route, LocalRoute):
            return parts
        if route.series and any(axis.name == "spatial_ma" for axis in self.axes):
            parts.append(route.series)
        if route.between and not self.shared:
            parts.append(route.between)
        return parts

    @property
    def thrifty(self) -> bool:
        return super().thrifty and self.products.spectral is None

    def between_equations(self, point: Array) -> list[BetweenEquation]:
        values = self._named(point)
        _, residual, sigma2 = self._fit(point)
        needed = self.products.between_columns(residual / sigma2**0.5, values.get("serial", 0.0))
        return [BetweenEquation(values, values.get("effect_ratio", 0.0), needed)]

    def _spatial_axis(self, name: str, method: str, seed: int) -> Axis:
        inverted = name in ("spatial_ma", "effect_error")
        log_det = LogDeterminant(self.structure.spaces[name], method, seed, inverted=inverted)
        # The effects' own filters enter through the between covariance, which is exact.
        return Axis(name, log_det=log_det, weight=0 if name in EFFECT else sign(name) * self.cross_sections)

    def jacobian(self, axis: Axis, values: Array) -> Array:
        if axis.name == "serial":
            units = self.n - self.structure.periods.lost
            return units / 2 * self.structure.units.serial_jacobian(values, self.periods)
        if axis.log_det is None or not axis.weight:
            return np.zeros(values.shape)
        whole = axis.log_det(sign(axis.name) * values)
        if axis.name == "spatial_lag":
            return axis.weight * (whole + self._share.rough(values) + self._tilt * values)
        return axis.weight * whole

    def partialled(self, values: Batch, size: int) -> tuple[Array, Array]:
        k = len(self.regressors)
        products, logdets = self.products(values, size, self.shared, self._route)
        rest = products[:, k:, k:]
        if k:
            rest = rest - products[:, k:, :k] @ solve_each(products[:, :k, :k], products[:, :k, k:])
        return rest, logdets

    def concentrated(self, rest: Array, lag: Array) -> Array:
        corner = self.products.triangle[-2:, -2:]
        squares = rest[..., -1, -1] * corner[-1, -1] ** 2
        if self._lagged:
            first = corner[0, 1] - lag * corner[0, 0]
            squares = squares + first * (first * rest[..., 0, 0] + 2 * corner[1, 1] * rest[..., 0, 1])
        return -self.size / 2 * (np.log(squares * (2 * np.pi / self.size)) + 1)

    def without_durbin(self) -> StaticLikelihood:
        simple = copy(self)
        vars(simple).pop("_unfiltered", None)
        simple.regressors = [name for name in self.regressors if name not in self.durbin]
        outcomes = range(len(self.regressors), self.products.count)
        simple.products = self.products.select([*map(self.regressors.index, simple.regressors), *outcomes])
        simple.durbin, simple.shared_maxima, simple._route = [], {}, Route()
        return simple

    @cached_property
    def _unfiltered(self) -> tuple[Array, Array]:
        """The products where the lag is the only axis: they do not depend on it."""
        return self.partialled({}, 1)

    def profile(self, points: Array) -> Array:
        values = self._batch(points)
        if values.keys() == {"spatial_lag"}:
            rest, logdets = self._unfiltered
        else:
            rest, logdets = self.partialled(values, len(points))
        total = self.concentrated(rest, values.get("spatial_lag", np.zeros(1))) - logdets / 2
        for axis in self.axes:
            total += self.jacobian(axis, values[axis.name])
        return np.where(np.isnan(total), -np.inf, total)

    def starts(self) -> list[Array]:
        return grid_starts(self) if self.shared else starts_from_shared(self)

    def nested(self) -> list[Optimum]:
        return nested_maxima(self)

    def escapes(self, optimum: Optimum) -> list[Array]:
        return escapes(self, optimum)

    def degenerate(self, point: Array) -> bool:
        # Where the regressors can cancel the residuals along a null vector of I + d M, one for each
        # cross section that the effects leave, the likelihood grows without limit towards that bound.
        pairs = zip(self.axes, point, strict=True)
        at_bound = any(axis.name == "spatial_ma" and axis.on_boundary(a) for axis, a in pairs)
        return at_bound and self.cross_sections <= self.products.count

    def _named(self, point: Array) -> dict[str, float]:
        return {axis.name: float(a) for axis, a in zip(self.axes, point, strict=True)}

    def _share_error(self, values: Values) -> float:
        tolerance = _VALUE_TOLERANCE if self.n <= EXACT_UNITS else _LARGE_MAP_VALUE_TOLERANCE
        return self.cross_sections * self._share.error(values, tolerance / self.cross_sections)

    def maximise(self) -> Optimum:
        """The global maximum or, where the scores are not a gradient, their root beside it."""
        if self.costly:
            self._route = LocalRoute(self.products, self._method, self._seed)
            # If only one of two costly parts had an approximation, each step would still pay for the other.
            if len(self.approximations) == sum(["spatial_ma" in self.structure.spaces, not self.shared]):
                try:
                    return self._maximise()
                except SlowIteration:
                    self._tilt, self.shared_maxima = 0.0, {}
                    self.forget()
        self._route = Route()
        return self._maximise()

    def _maximise(self) -> Optimum:
        optimum = maximise(self)
        if self._share.exact:
            return optimum
        rivals = optimum.rivals
        # The lag's score has a standard deviation of at least this, for each cross section.
        spread = (self.structure.lag_space.sum_of_squares / self.cross_sections) ** 0.5
        settled = spread * (_SETTLED_TILT if self.n <= EXACT_UNITS else _LARGE_MAP_SETTLED_TILT)
        for _ in range(_MOST_TILTS):
            tilt = self._share.slope_error(self._named(optimum.point))
            if not abs(tilt - self._tilt) > settled:
                break
            self._tilt = tilt
            optimum = refine_maximum(self, ascend(self, optimum.point))
        self._tilt, optimum.rivals = 0.0, rivals
        optimum.value = float(self.profile(optimum.point[None])[0])
        optimum.value += self._share_error(self._named(optimum.point))
        return optimum

    def _fit(self, point: Array) -> tuple[Array, Array, float]:
        """The slopes, the residual's coefficients on the orthonormal columns, and sigma2."""
        found, k, triangle = self._named(point), len(self.regressors), self.products.triangle
        (products,), _ = self.products(self._batch(point[None]), 1, route=self._route)
        outcome = triangle[:, k:] @ ([-found.get("spatial_lag", 0.0), 1.0] if self._lagged else [1.0])
        fitted = np.linalg.solve(products[:k, :k], products[:k, k:] @ outcome[k:])
        residual = np.concatenate([-fitted, outcome[k:]])
        slopes = self.products.basis[:k, :k] @ (outcome[:k] + fitted)
        return slopes, residual, float(residual @ products @ residual) / self.size

    def estimates(self, point: Array) -> dict[str, float]:
        """All parameters, given those of the axes."""
        slopes, _, sigma2 = self._fit(point)
        return dict(zip(self.regressors, slopes.tolist(), strict=True)) | self.parameters(point, sigma2)

    def parameters(self, point: Array, sigma2: float) -> dict[str, float]:
        """The parameters beside the regression coefficients."""
        found = self._named(point)
        effective = float(mean_precision(found.get("serial", 0.0), self.periods))
        found |= self.structure.units.variance_estimates(sigma2, found, effective)
        found |= self.structure.periods.variance_estimates(sigma2, found)
        return {name: found[name] for name in self.structure.parameters}

    def coordinates(self, params: Values) -> tuple[Array, float]:
        """The inverse of `parameters`."""
        values = self.structure.ratios(params, self.periods)
        return np.array([values[axis.name] for axis in self.axes]), values["sigma2"]

    def terms(self, points: Array) -> tuple[Array, Array]:
        """The products, and what the likelihood has beside them, sigma2 and the axes' log-determinants."""
        values = self._batch(points)
        products, logdets = self.products(values, len(points), route=self._route)
        remainder = -logdets / 2
        for axis in self.axes:
            if axis.log_det is None:
                remainder += self.jacobian(axis, values[axis.name])
        if self._lagged:
            tolerance = _VALUE_TOLERANCE / self.cross_sections
            errors = np.array([self._share.error(self._named(point), tolerance) for point in points])
            remainder += self.cross_sections * (self._share.rough(values["spatial_lag"]) + errors)
        return products, remainder

    def value(self, params: Values) -> float:
        """The log-likelihood at any parameters."""
        values = self.structure.ratios(params, self.periods)
        point = self._batch(np.array([[values[axis.name] for axis in self.axes]]))
        products, logdets = self.products(point, 1, route=self._route)
        names = [*self.regressors, "spatial_lag"] if self._lagged else self.regressors
        residual = self.products.triangle @ [*(-values[name] for name in names), 1.0]
        squares = residual @ products[0] @ residual / values["sigma2"]
        total = -(self.size * np.log(2 * np.pi * values["sigma2"]) + squares + logdets[0]) / 2
        for axis in self.axes:
            if axis.log_det and axis.weight:
                axis.log_det.settle(sign(axis.name) * values[axis.name], self.periods)
            total += self.jacobian(axis, point[axis.name])[0]
        return float(total + self._share_error(values))
