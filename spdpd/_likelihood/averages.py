"""Moving-average errors on a large map, without a solve for each coefficient.

On an ellipse around the spectrum, ``(I + ma M)^-1`` is a series in Faber polynomials of M (see ``series``).
One pass finds the products of those polynomials times the columns, and a coefficient only reweights them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spdpd._kernels import products
from spdpd._likelihood.search import Approximation, Likelihood, Optimum
from spdpd._likelihood.whitened import Expanded, Level
from spdpd._linalg.conjugate import SlowIteration
from spdpd._linalg.series import CHEBYSHEV, Ellipse, enclosing
from spdpd._progress import pulse
from spdpd._structure.between import iterable
from spdpd._structure.structure import Structure
from spdpd._types import Array

# A search starts with enough terms for a coefficient of a half. Past the second number, finding the lowest
# eigenvalue pays, since it narrows the interval. Past the third, factorisations are quicker.
_FIRST_ORDER, _LONG_ORDER, _MOST_ORDER = 12, 24, 64
# A climb needs the slope to this share. Its series is longer by this factor, since the climb goes on.
_CLIMBING_TRUNCATION, _CLIMBING_SPARE = 2e-2, 1.5
# The bound on what truncation adds to a slope, in standard errors.
_TRUNCATION = 0.001
# Products that serve only standard errors need under four digits.
_ROUGH_TRUNCATION = 2e-4
# Terms that grow by this factor mean eigenvalues outside the ellipse.
_GROWTH_OUTSIDE = 10
# The terms are multiplied this many rows at a time, which stay in the cache.
_ROWS = 1024


class AverageSeries(Expanded):
    """The products of ``F_j(M) Z`` for j up to an order, and with spatial errors those of the lags of Z."""

    def __init__(
        self,
        columns: Sequence[Array],
        structure: Structure,
        plain: Level,
        basis: Array,
        ellipse: Ellipse,
        order: int,
    ) -> None:
        self.ellipse, self.order = ellipse, order
        self._space, self._error = structure.spaces["spatial_ma"], structure.spaces.get("spatial_error")
        # The largest size of the last term, as a multiple of the first.
        self.growth = 1.0
        super().__init__(columns, structure, plain, basis)

    def _parts(self, block: Array) -> Array:
        pulse()
        width, ellipse, matrix = block.shape[1], self.ellipse, self._space.matrix
        if self._error:
            block = np.hstack([block, self._error.lag(block)])
        terms = np.empty((self.order + 1, *block.shape))
        terms[0], threads = block, self._space.product_threads(block)
        for j in range(self.order):
            products.multiply(
                matrix.indptr, matrix.indices, matrix.data, terms[j], terms[j + 1],
                scale=1 / ellipse.radius, shift=-ellipse.centre / ellipse.radius, keep=0,
                extra=terms[max(j - 1, 0)], weight=-ellipse.recurrence(j), dots=False, threads=threads,
            )  # fmt: skip
        total = np.zeros((terms[:, 0].size,) * 2)
        for first in range(0, len(block), _ROWS):
            strip = terms[:, first : first + _ROWS].transpose(0, 2, 1).reshape(len(total), -1)
            total += strip @ strip.T
        squares = total.diagonal().reshape(len(terms), -1).sum(axis=1)
        if squares[0] > 0:
            self.growth = max(self.growth, float(np.nan_to_num(squares[-1] / squares[0], nan=np.inf)) ** 0.5)
        count = len(total) // width
        return np.ascontiguousarray(total.reshape(count, width, count, width).transpose(0, 2, 1, 3))

    def _weigh(self, parts: Array, error: Array, ma: Array) -> Array:
        k, r = self.ellipse.split(-ma)
        # Outside the ellipse the series means nothing.
        r = np.where(np.abs(r) < 1, r, np.nan)
        weights = r[:, None] ** np.arange(self.order + 1) / (k * (1 - self.ellipse.squeeze * r * r))[:, None]
        if self._error:
            weights = np.stack([weights, -error[:, None] * weights], axis=2).reshape(len(ma), -1)
        half = (weights @ parts.reshape(len(parts), -1)).reshape(len(ma), len(parts), -1)
        return (weights[:, None] @ half).reshape(len(ma), *parts.shape[2:])


def _slope_left_out(rate: float, order: int) -> float:
    return (order + 1) * rate**order / (1 - rate) if rate < 1 else np.inf


def _order_for(ellipse: Ellipse, ma: float, tolerance: float) -> int:
    """The order at which the terms left out have a slope below the tolerance; above the most if none has."""
    rate = ellipse.rate(-ma)
    orders = range(1, _MOST_ORDER + 1)
    return next((j for j in orders if _slope_left_out(rate, j) < tolerance), _MOST_ORDER + 1)


class LocalAverages(Approximation):
    """A series that is as long as the coefficients that have been reached need."""

    method = "chebyshev"

    def __init__(self, columns: Sequence[Array], structure: Structure, plain: Level, basis: Array) -> None:
        self._data, self._space = (columns, structure, plain, basis), structure.spaces["spatial_ma"]
        self._ellipse, self._tolerance = enclosing(self._space), _TRUNCATION / columns[0].size ** 0.5
        self._series: AverageSeries | None = None

    @staticmethod
    def serves(structure: Structure, method: str) -> bool:
        space = structure.spaces.get("spatial_ma")
        return space is not None and method != "exact" and iterable(structure) and not space.nearly_acyclic

    def _make(self, order: int) -> AverageSeries:
        self._series = AverageSeries(*self._data, self._ellipse, order)
        if self._series.growth > _GROWTH_OUTSIDE and not self._space.symmetric_form:
            # The disc holds all the eigenvalues.
            self._ellipse = enclosing(self._space, powers=True)
        return self._series

    def series(self) -> AverageSeries:
        """As it stands. The first is right for small coefficients, and a guide to the others."""
        return self._series or self._make(_FIRST_ORDER)

    def _cover(self, ma: float, tolerance: float, spare: float) -> bool:
        """Make the series good at a coefficient; return whether it changed."""
        changed, space = False, self._space
        while True:
            series = self._series
            if series and _order_for(series.ellipse, ma, tolerance / series.growth) <= series.order:
                return changed
            if space.symmetric_form and ma > 0 and _order_for(self._ellipse, ma, tolerance) > _LONG_ORDER:
                self._ellipse = Ellipse(space.lowest, space.radius, CHEBYSHEV)
            growth = series.growth if series and series.ellipse == self._ellipse else 1.0
            order = _order_for(self._ellipse, ma, tolerance / growth)
            if order > _MOST_ORDER:
                raise SlowIteration
            self._make(min(round(spare * order) + 1, _MOST_ORDER))
            changed = True

    @staticmethod
    def _coefficient(likelihood: Likelihood, point: Array) -> float:
        return float(point[[axis.name for axis in likelihood.axes].index("spatial_ma")])

    def centre(self, likelihood: Likelihood, point: Array) -> bool:
        ma = self._coefficient(likelihood, point)
        changed = self._cover(ma, _CLIMBING_TRUNCATION, _CLIMBING_SPARE)
        series = self.series()
        self.slack = max(self.slack, likelihood.size * series.ellipse.rate(-ma) ** (series.order + 1))
        return changed

    def refine(self, likelihood: Likelihood, optimum: Optimum) -> bool:
        ma = self._coefficient(likelihood, optimum.point)
        changed, series = self._cover(ma, self._tolerance, 1.0), self.series()
        left_out = series.growth * _slope_left_out(series.ellipse.rate(-ma), series.order)
        self.error = _TRUNCATION * left_out / self._tolerance
        return changed

    def roughly_at(self, ma: float) -> AverageSeries:
        """A series that is good enough for standard errors at one coefficient."""
        self._cover(ma, _ROUGH_TRUNCATION / max(self._ellipse.rate(-ma), _ROUGH_TRUNCATION), 1.0)
        assert self._series is not None
        return self._series
