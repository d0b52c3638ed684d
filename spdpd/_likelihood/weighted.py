"""``Z' Omega^-1 Z`` from the cross products of the columns Z, at many parameter values at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from spdpd._cache import cached_property
from spdpd._likelihood.averages import LocalAverages
from spdpd._likelihood.local_between import LocalBetween
from spdpd._likelihood.products import CrossProducts
from spdpd._likelihood.spectral import Spectral, common_symmetric
from spdpd._likelihood.whitened import Batch, Level, Whitened
from spdpd._linalg.compress import triangle_of
from spdpd._linalg.conjugate import SlowIteration
from spdpd._linalg.matrix import EXACT_UNITS
from spdpd._linalg.reduced import Columns
from spdpd._structure.between import BetweenCovariance
from spdpd._structure.names import DISTURBANCE, EFFECT, Values
from spdpd._structure.periods import AlongConstant
from spdpd._structure.serial import mean_precision, precision_times
from spdpd._structure.structure import Structure
from spdpd._types import Array

# How many moving-average coefficients keep their products: a whole grid, or on a large map one climb's.
_KEPT_LEVELS, _LARGE_MAP_KEPT_LEVELS = 16, 4


class Route:
    """How the products are found where the structure makes that costly. This one is exact."""

    def averages(self, products: WeightedProducts, ma: Array) -> Whitened | None:
        """The products at all of these moving-average coefficients, unless each needs a pass of its own."""
        return None

    def own_process(self, products: WeightedProducts, values: Values) -> tuple[Array, float]:
        """The products of the units' means under V^-1, and ``ln|V|``."""
        return products.factorised(values)


class _ForStandardErrors(Route):
    """At one point, to a few digits on large maps, and without ``ln|V|``."""

    def averages(self, products: WeightedProducts, ma: Array) -> Whitened | None:
        averages = products.local_averages("auto")
        try:
            return averages.roughly_at(float(ma[0])) if averages and len(ma) == 1 else None
        except SlowIteration:
            return None

    def own_process(self, products: WeightedProducts, values: Values) -> tuple[Array, float]:
        covariance = BetweenCovariance(products.structure, values, values.get("effect_ratio", 0.0))
        means = products.unit_means
        return covariance.rough_products(means, np.eye(means.count)), np.nan


class LocalRoute(Route):
    """By the approximations of a search on a large map, where it has them."""

    def __init__(self, products: WeightedProducts, method: str, seed: int) -> None:
        self.series, self.between = products.local_averages(method), None
        if not products.structure.units.shared and LocalBetween.serves(products.structure, method):
            self.between = LocalBetween(products.structure, products.unit_means, seed)

    def averages(self, products: WeightedProducts, ma: Array) -> Whitened | None:
        return self.series.series() if self.series else None

    def own_process(self, products: WeightedProducts, values: Values) -> tuple[Array, float]:
        if self.between is None:
            return super().own_process(products, values)
        return self.between.terms(values, values.get("effect_ratio", 0.0))


@dataclass(frozen=True)
class _Between:
    """The efficient unit means' products under V^-1."""

    products: Array
    # The products of the whitened constant with the means and, last, with itself. None if V is scalar.
    constant: Array | None


class WeightedProducts:
    """The products of the columns under the model's covariance.

    They are in a basis that makes the unfiltered columns orthonormal, so squaring costs no digits.
    ``triangle`` takes that basis back to the columns. Besides the model's coefficients, values may hold
    ``effect_ratio`` (the effects' variance over that of the mean disturbance) and ``time_ratio``
    (sigma2_time / sigma2).

    Only moving-average errors need the ``columns`` again. On small maps they can also save factorisations.
    """

    def __init__(
        self, products: CrossProducts, structure: Structure, columns: Sequence[Array] | None = None
    ) -> None:
        self.structure, self._plain, self._columns = structure, products, columns
        self.count, self.n, self.periods = products.count, len(products.means), products.periods
        parts = []
        if structure.units.keeps_deviations:
            parts.append(products.within[: self.count, : self.count])
        if structure.units.keeps_means:
            parts.append(products.between)
        self.triangle = parts[0].copy() if len(parts) == 1 else triangle_of(np.vstack(parts))
        self._levels: dict[float, Level] = {}
        self._factorised: dict[tuple[str, ...], tuple[Array, float]] = {}

    @classmethod
    def of(cls, columns: Sequence[Array], structure: Structure) -> WeightedProducts:
        """From whole (n, T) columns."""
        needed = "spatial_ma" in structure.spaces or (
            not structure.units.shared and common_symmetric(structure)
        )
        return cls(CrossProducts.of(columns, structure), structure, columns if needed else None)

    def select(self, kept: Sequence[int]) -> WeightedProducts:
        """The products of some of the columns."""
        columns = None if self._columns is None else [self._columns[i] for i in kept]
        return WeightedProducts(self._plain.select(kept), self.structure, columns)

    def under(self, structure: Structure) -> WeightedProducts:
        """The same products, for another approach to the same effects."""
        return WeightedProducts(self._plain, structure, self._columns)

    @cached_property
    def basis(self) -> Array:
        return np.linalg.inv(self.triangle)

    @cached_property
    def _unfiltered(self) -> Level:
        return Level(self._plain, self.basis)

    @property
    def unit_means(self) -> Columns:
        """The unfiltered columns of the between equation."""
        return Columns(self._unfiltered.units[:, 0])

    @cached_property
    def spectral(self) -> Spectral | None:
        """The products by eigenvalue, where those make a whole batch of a costly structure cheap."""
        space = None if self._columns is None else common_symmetric(self.structure)
        if space is None or self._columns is None:
            return None
        return Spectral(self._columns, self.structure, self._unfiltered, self.basis, space)

    def local_averages(self, method: str) -> LocalAverages | None:
        if self._columns is None or not LocalAverages.serves(self.structure, method):
            return None
        return LocalAverages(self._columns, self.structure, self._unfiltered, self.basis)

    def _level(self, ma: float) -> Level:
        if not ma or self._columns is None:
            return self._unfiltered
        found = self._levels.get(ma)
        if found is None:
            found = Level(CrossProducts.of(self._columns, self.structure, ma), self.basis)
            most = _KEPT_LEVELS if self.n < EXACT_UNITS else _LARGE_MAP_KEPT_LEVELS
            self._levels = dict([*self._levels.items(), (ma, found)][-most:])
        return found

    def __call__(
        self, values: Batch, size: int, shared: bool | None = None, route: Route | None = None
    ) -> tuple[Array, Array]:
        """Return the products, and the part of ``ln|Omega|`` that the effects bring.

        With ``shared``, random unit effects have the disturbance's process whatever the model says. Without
        a ``route`` the products are for standard errors, and the second result may be NaN.
        """
        shared, route = (
            self.structure.units.shared if shared is None else shared,
            route or _ForStandardErrors(),
        )
        ma = values.get("spatial_ma")
        if ma is None:
            return self._evaluate(values, size, self._unfiltered, shared, route)
        white = self.spectral or route.averages(self, ma)
        if white is not None:
            return self._evaluate(values, size, white, shared, route)
        products, logdets = np.empty((size, self.count, self.count)), np.empty(size)
        for level in np.unique(ma):
            rows, white = np.flatnonzero(ma == level), self._level(float(level))
            part = {name: column[rows] for name, column in values.items()}
            products[rows], logdets[rows] = self._evaluate(part, len(rows), white, shared, route)
        return products, logdets

    def _evaluate(
        self, values: Batch, size: int, white: Whitened, shared: bool, route: Route
    ) -> tuple[Array, Array]:
        units, zero = self.structure.units, np.zeros(size)
        error, ma, serial = (values.get(name, zero) for name in (*DISTURBANCE, "serial"))
        logdets, between = zero, None
        if units.keeps_deviations:
            products = self._within(white, error, ma, serial)
        else:
            products = np.zeros((size, self.count, self.count))
        if units.keeps_means:
            if shared:
                ratio = values.get("effect_ratio", zero)
                whole, logdets = (
                    white.between(error, ma) / (1 + ratio)[:, None, None],
                    self.n * np.log1p(ratio),
                )
            else:
                whole, logdets = self._own_process(values, size, route)
            between = self._between(whole, serial, shared)
            products += mean_precision(serial, self.periods)[:, None, None] * between.products
        if self._plain.totals is None:
            return products, logdets
        along = self._along_constant(*white.along_constant(error, ma), values, between)
        taken, added = self.structure.periods.weigh(along)
        return products - taken, logdets + added

    def _within(self, white: Whitened, error: Array, ma: Array, serial: Array) -> Array:
        within = white.within(error, ma)
        if not self.structure.serial:
            return within
        # With the AR(1) precision, less the efficient mean (Lee and Yu 2012, equation 9).
        differences, ends, summed = white.serial(error, ma)
        psi, periods = serial[:, None, None], mean_precision(serial, self.periods)[:, None, None]
        edge = psi * (1 - psi)
        return (1 - psi) ** 2 * within + psi * differences + edge * ends - edge**2 / periods * summed

    def _end_weight(self, serial: Array) -> Array:
        """The extra weight that the efficient unit mean gives the two end periods."""
        return serial * (1 - serial) / mean_precision(serial, self.periods)

    def between_columns(self, residual: Array, serial: float) -> Array:
        """As combinations of the `unit_means`: a residual's efficient mean, and any constant."""
        parts = [residual]
        if self.structure.serial:
            parts.append(self._end_weight(np.array(serial)) * residual)
        mean = np.concatenate(parts)[:, None] * mean_precision(serial, self.periods) ** 0.5
        return mean if self._plain.totals is None else block_diag(mean, 1.0)

    def _between(self, whole: Array, serial: Array, shared: bool) -> _Between:
        p = self.count
        rows = whole[:, :p]
        products = rows[..., :p]
        if self.structure.serial:
            extra = self._end_weight(serial)[:, None, None]
            rows = rows + extra * whole[:, p : 2 * p]
            products = rows[..., :p] + extra * rows[..., p : 2 * p]
        if shared or self._plain.totals is None:
            return _Between(products, None)
        return _Between(products, np.column_stack([rows[..., -1], whole[:, -1, -1]]))

    def _own_process(self, values: Batch, size: int, route: Route) -> tuple[Array, Array]:
        if self.spectral:
            return self.spectral.own_process(values, size)
        points = ({name: float(column[i]) for name, column in values.items()} for i in range(size))
        whole, logdets = zip(*(route.own_process(self, point) for point in points), strict=True)
        return np.array(whole), np.array(logdets)

    def factorised(self, values: Values) -> tuple[Array, float]:
        """`Route.own_process`, exactly."""
        # Rounded, since a point comes back from the search's coordinates with its last digit changed.
        key = tuple(f"{values.get(name, 0.0):.13e}" for name in (*DISTURBANCE, *EFFECT, "effect_ratio"))
        if key not in self._factorised:
            units = self._level(values.get("spatial_ma", 0.0)).units
            block = units[:, 0] - values.get("spatial_error", 0.0) * units[:, -1]
            covariance = BetweenCovariance(self.structure, values, values.get("effect_ratio", 0.0))
            self._factorised[key] = covariance.quadratic(block), covariance.logdet
        return self._factorised[key]

    def _along_constant(
        self, totals: Array, length: Array, values: Batch, between: _Between | None
    ) -> AlongConstant:
        units, size = self.structure.units, len(length)
        zero = np.zeros(size)
        serial = values.get("serial", zero)
        effective = mean_precision(serial, self.periods)
        weigh = partial(precision_times, serial) if self.structure.serial else np.asarray
        mean = weigh(totals).sum(axis=1) / effective[:, None]
        deviations = totals - mean[:, None] if units.keeps_deviations else np.zeros_like(totals)
        if between is None:
            mean, mean_length = np.zeros_like(mean), np.ones(size)
        elif between.constant is None:
            mean_length = 1 / (1 + values.get("effect_ratio", zero))
            mean = mean * mean_length[:, None]
        else:
            mean = between.constant[:, :-1] / np.sqrt(length)[:, None]
            mean_length = between.constant[:, -1] / length
        return AlongConstant(
            serial=serial,
            time_ratio=values.get("time_ratio", zero),
            length=length,
            stretch=length / self.n,
            cross_sections=units.cross_sections(self.periods),
            weighted_deviations=weigh(deviations),
            deviations=deviations,
            mean=mean,
            mean_length=mean_length,
            effective_periods=effective,
        )


def solve_each(matrices: Array, right: Array) -> Array:
    """Solve a batch of systems, of which a filter at its bound may have made some singular."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(np.nan_to_num(matrices, posinf=0, neginf=0), hermitian=True) @ right
