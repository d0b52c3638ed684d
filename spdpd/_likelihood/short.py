"""Short dynamic panels with spatial errors and unit effects (Lee and Yu 2010b, section 3.3).

All three likelihoods are systems of a few cross-section equations whose disturbances have the
covariance ``sigma2 (B (x) (R'R)^-1 + C (x) I)``, with small matrices B and C, and C of rank one or two.
"""

from __future__ import annotations

from copy import copy
from itertools import product

import numpy as np

from spdpd._likelihood.axes import Axis
from spdpd._likelihood.local_between import BetweenEquation, HasBetween, LocalBetween
from spdpd._likelihood.search import Approximation, Optimum, local_maxima, peaks
from spdpd._likelihood.short_equations import Equations
from spdpd._likelihood.weighted import solve_each
from spdpd._likelihood.whitened import Batch
from spdpd._linalg.conjugate import SlowIteration
from spdpd._linalg.logdet import LogDeterminant
from spdpd._structure.between import BetweenCovariance
from spdpd._structure.names import Values
from spdpd._structure.structure import Structure
from spdpd._types import Array

# Each evaluation factorises matrices with a row for each period, so its cost grows with their cube.
MOST_PERIODS = 100
# The variance that each axis measures in units of sigma2.
RATIOS = {"effect_ratio": "sigma2_effect", "initial_ratio": "sigma2_initial"}
# The grid comes close to a unit root, since persistent outcomes are the usual case.
_TIME_LAG_GRID = np.linspace(-0.9, 0.97, 12)
# The other axes are coarse, to keep a grid of four dimensions small. The variances leave off the largest
# values of a longer grid, which a climb reaches from below.
_ERROR_POINTS, _VARIANCE_POINTS, _LONGER_GRID = 5, 5, 7
# The grid is evaluated in parts of about this many numbers. Each point holds its cross products and this
# many matrices like B.
_BATCH_ENTRIES, _SMALL_MATRICES = 2_000_000, 4
# How many of the grid's peaks are climbed cheaply, and how many of their maxima with factorisations.
_GRID_PEAKS, _COSTLY_STARTS = 5, 3
# The cheap likelihood is another model's, and its error grows with n. So a maximum stays in the running if
# it is within this many points of the highest, and this many more for each unit.
_MARGIN, _MARGIN_PER_UNIT = 10.0, 0.02


def _grid(axis: Axis) -> Array:
    if axis.name == "time_lag":
        return _TIME_LAG_GRID
    if axis.name == "spatial_error":
        return axis.grid(_ERROR_POINTS)
    return axis.grid(_LONGER_GRID)[:_VARIANCE_POINTS]


class ShortLikelihood(HasBetween):
    """The likelihood of a system of equations, with its coefficients and sigma2 concentrated out."""

    costly = True
    lag_axis: str | None = "time_lag"

    def __init__(
        self, equations: Equations, structure: Structure, method: str = "auto", seed: int = 0
    ) -> None:
        self.equations, self.structure, self.n = equations, structure, equations.n
        self.size, self.kind = equations.n * equations.count, equations.kind
        self.regressors, self.triangle = equations.names[:-1], equations.triangle
        self.log_det = LogDeterminant(structure.home, method, seed)
        self.axes = [
            Axis("time_lag", self.kind.time_lag_limits),
            Axis("spatial_error", log_det=self.log_det, weight=equations.count),
            *self.kind.variance_axes(equations.count),
        ]
        self._corrections: dict[bytes, tuple[Array, float]] = {}
        self._method, self._seed = method, seed
        self._local: LocalBetween | None = None

    @property
    def approximations(self) -> list[Approximation]:
        return [self._local] if self._local and self.costly else []

    def maximise(self) -> Optimum:
        if LocalBetween.serves(self.structure, self._method):
            self._local = LocalBetween(
                self.structure, self.equations.sections, self._seed, self.equations.section_products
            )
            try:
                return super().maximise()
            except SlowIteration:
                self._local = None
                self.forget()
        return super().maximise()

    def between_equations(self, point: Array) -> list[BetweenEquation]:
        values = self._batch(point[None])
        residual, sigma2 = self._fit(values)
        (spatial,), (plain,) = self.equations.matrices(values)
        error = {"spatial_error": float(values["spatial_error"][0])}
        return [
            BetweenEquation(
                error, float(size), self.equations.along(direction) @ residual[:, None] / sigma2**0.5
            )
            for size, direction in zip(*self.equations.directions(spatial, plain), strict=True)
        ]

    def _products(self, values: Batch) -> tuple[Array, Array]:
        """``Z' Omega^-1 Z``, and ``ln|Omega|`` without its Jacobian part."""
        error = values["spatial_error"]
        spatial, plain = self.equations.matrices(values)
        if not self.costly:
            # Treating C as though it were spatial too needs no factorisation, and serves to find starts.
            return self._all_spatial(error, spatial + plain)
        products, logdets = self._all_spatial(error, spatial)
        for i in range(len(error)):
            added_products, added_logdet = self._correction(float(error[i]), spatial[i], plain[i])
            products[i] += added_products
            logdets[i] += added_logdet
        return products, logdets

    def _all_spatial(self, error: Array, spatial: Array) -> tuple[Array, Array]:
        """The same for ``Omega = B (x) (R'R)^-1``."""
        products = self.equations.products(error, np.linalg.inv(spatial))
        return products, self.n * np.linalg.slogdet(spatial)[1]

    def _correction(self, error: float, spatial: Array, plain: Array) -> tuple[Array, float]:
        """What C adds to both. Along each of its directions, Omega is that of a between equation."""
        # The first rows of B and C tell all of their parameters.
        key = np.hstack([error, spatial[0], plain[0]]).tobytes()
        if key in self._corrections:
            return self._corrections[key]
        equations, values = self.equations, {"spatial_error": error}
        total, logdet = np.zeros(equations.triangle.shape), 0.0
        for place, (size, direction) in enumerate(zip(*equations.directions(spatial, plain), strict=True)):
            columns = equations.along(direction)
            if self._local:
                products, added = self._local.terms(values, float(size), columns, place)
            else:
                covariance = BetweenCovariance(self.structure, values, size)
                block = self.structure.home.lag(equations.sections.combine(columns), scale=-error, shift=1.0)
                products, added = covariance.quadratic(block), covariance.logdet
            total += products - columns.T @ equations.filtered(error) @ columns
            logdet += added
        if not self._local:
            self._corrections[key] = total, logdet
        return total, logdet

    def _residuals(self, products: Array, time_lag: Array) -> Array:
        """The disturbances' coefficients, at the best slopes. The last two columns are y_(t-1) and y."""
        corner = self.equations.triangle[-2:, -2:]
        outcome = (corner[:, 1] - time_lag[:, None] * corner[:, 0])[:, :, None]
        return np.concatenate(
            [-solve_each(products[:, :-2, :-2], products[:, :-2, -2:] @ outcome), outcome], axis=1
        )

    def profile(self, points: Array) -> Array:
        values = self._batch(points)
        products, logdets = self._products(values)
        residuals = self._residuals(products, values["time_lag"])
        squares = (residuals * (products @ residuals)).sum(axis=(1, 2))
        total = -self.size / 2 * (np.log(2 * np.pi * squares / self.size) + 1) - logdets / 2
        total += self.equations.count * self.log_det(values["spatial_error"])
        return np.where(np.isnan(total), -np.inf, total)

    def starts(self) -> list[Array]:
        if not self.costly:
            return self._grid_peaks()
        cheap = copy(self)
        cheap.costly = False
        cheap.axes = [axis for axis in self.axes if axis.name not in self.kind.merged_axes]
        found = local_maxima(cheap, rough=True)
        floor = found[0].value - _MARGIN_PER_UNIT * self.n - _MARGIN
        close = [item.point for item in found if item.value > floor][:_COSTLY_STARTS]
        names = [axis.name for axis in cheap.axes]
        return [self._best_unmerged(dict(zip(names, point, strict=True))) for point in close]

    def _grid_peaks(self) -> list[Array]:
        grids = [_grid(axis) for axis in self.axes]
        mesh = np.array(list(product(*grids)))
        entries = self.equations.triangle.size + _SMALL_MATRICES * self.equations.count**2
        parts = np.array_split(mesh, 1 + len(mesh) * entries // _BATCH_ENTRIES)
        surface = np.concatenate([self.profile(part) for part in parts])
        return peaks(surface.reshape([len(grid) for grid in grids]), grids, _GRID_PEAKS)

    def _best_unmerged(self, values: Values) -> Array:
        candidates = self.kind.unmerged(values, self.equations.count)
        points = np.array([[candidate[axis.name] for axis in self.axes] for candidate in candidates])
        return self.best_of(points, 1)[0]

    def _fit(self, values: Batch) -> tuple[Array, float]:
        """The disturbances' coefficients and sigma2, for a batch of one."""
        products, _ = self._products(values)
        residual = self._residuals(products, values["time_lag"])[0, :, 0]
        return residual, float(residual @ products[0] @ residual) / self.size

    def estimates(self, point: Array) -> dict[str, float]:
        """All parameters, given those of the axes."""
        triangle, (residual, sigma2) = self.equations.triangle, self._fit(self._batch(point[None]))
        found = dict(
            zip(self.equations.names, (-np.linalg.solve(triangle, residual))[:-1].tolist(), strict=True)
        )
        return found | self.parameters(point, sigma2)

    def parameters(self, point: Array, sigma2: float) -> dict[str, float]:
        """The parameters of the axes, and sigma2."""
        found = {"sigma2": sigma2}
        for axis, value in zip(self.axes, point.tolist(), strict=True):
            if axis.name in RATIOS:
                found[RATIOS[axis.name]] = value * sigma2
            else:
                found[axis.name] = value
        return found

    def point(self, params: Values) -> dict[str, Array]:
        """The axes' values at these parameters, as a batch of one."""
        ratios = {ratio: params[name] / params["sigma2"] for ratio, name in RATIOS.items() if name in params}
        values = {**params, **ratios}
        return self._batch(np.array([[values[axis.name] for axis in self.axes]]))

    def coordinates(self, params: Values) -> tuple[Array, float]:
        """The inverse of `parameters`."""
        return np.concatenate(list(self.point(params).values())), params["sigma2"]

    def terms(self, points: Array) -> tuple[Array, Array]:
        """The products, and what the likelihood has beside them, sigma2 and the filter's log-determinant."""
        products, logdets = self._products(self._batch(points))
        return products, -logdets / 2

    def value(self, params: Values) -> float:
        """The log-likelihood at any parameters, and at the best period effects for them."""
        values, count, free = self.point(params), self.equations.count, len(self.equations.intercepts)
        residual = self.equations.residual({**params, **dict.fromkeys(self.equations.intercepts, 0.0)})
        if not self.kind.admits(params, count):
            return -np.inf
        products, logdets = self._products(values)
        residual[:free] = -np.linalg.solve(
            products[0, :free, :free], products[0, :free, free:] @ residual[free:]
        )
        self.log_det.settle(params["spatial_error"], count)
        total = (
            self.size * np.log(2 * np.pi * params["sigma2"])
            + residual @ products[0] @ residual / params["sigma2"]
        )
        return float(count * self.log_det(values["spatial_error"])[0] - (total + logdets[0]) / 2)
