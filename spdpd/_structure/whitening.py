"""A static model's disturbances at given parameters, whitened by ``P (x) A2^-1 / sigma``.

That leaves them the covariance ``I + effect_ratio q q' (x) A A' + time_ratio P P' (x) r r'``, where P is the
Prais-Winsten transformation, q the unit vector along ``P 1``, ``A = A2^-1 A3`` and ``r = A2^-1 1``.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from spdpd._cache import cached_property
from spdpd._linalg.blocks import inner
from spdpd._linalg.operators import (
    Kronecker,
    Operator,
    Outer,
    Symmetric,
    Vector,
    apply,
    formed_if_small,
    invert,
    join,
    transpose,
)
from spdpd._structure.between import BetweenCovariance
from spdpd._structure.filters import Filters
from spdpd._structure.names import Values
from spdpd._structure.serial import mean_direction, mean_precision, prais
from spdpd._types import Array

IDENTITY = Kronecker.of()
# Sums of powers of a projection that are smaller than these leave nothing to estimate a cumulant from.
_NO_RESIDUALS, _NO_SKEWNESS = 1e-9, 1e-3


@dataclass(frozen=True)
class Covariances:
    """The covariance Omega of the whitened disturbances, its generalised inverse, and their product."""

    omega: Kronecker
    precision: Kronecker
    # The identity, less what fixed effects take.
    kept: Kronecker


@dataclass
class Innovation:
    """Independent draws that enter the disturbances through ``loading``, and their higher cumulants."""

    loading: Kronecker
    third: float
    fourth: float


@dataclass(frozen=True)
class Powers:
    """The sums of the squares, cubes and fourth powers of residuals of n units, over some periods."""

    n: int
    periods: int
    sums: Array

    @classmethod
    def of(cls, residuals: Array) -> "Powers":
        squares = residuals**2
        sums = [squares.sum(), inner(squares, residuals), inner(squares, squares)]
        return cls(len(residuals), residuals.shape[1], np.array(sums))

    def merge(self, later: "Powers") -> "Powers":
        return Powers(self.n, self.periods + later.periods, self.sums + later.sums)

    def cumulants(self, direction: Array | None = None) -> tuple[float, float]:
        """Estimate the third and fourth cumulants, if the rows were projected off a unit direction."""
        q = np.zeros(self.periods) if direction is None else direction
        kept, (second, third, fourth) = 1 - q**2, self.sums / self.n
        if kept.sum() < _NO_RESIDUALS:
            return 0.0, 0.0
        variance = second / kept.sum()
        cubes = (kept**3).sum() - (q**3).sum() ** 2 + (q**6).sum()
        fourths = (kept**4).sum() + (q**4).sum() ** 2 - (q**8).sum()
        # Two periods show nothing of the skewness.
        skewness = third / cubes if cubes > _NO_SKEWNESS else 0.0
        return float(skewness), float((fourth - 3 * variance**2 * (kept**2).sum()) / fourths)


def cumulants(residuals: Array, direction: Array | None = None) -> tuple[float, float]:
    """As `Powers.cumulants`, from the residuals themselves."""
    return Powers.of(residuals).cumulants(direction)


class Residuals(Protocol):
    """What cumulants need of whitened residuals. All of it can be summed over blocks of periods."""

    def overall(self) -> Powers:
        """Of the residuals as they are."""

    def within(self, operator: Operator = ()) -> Powers:
        """Of a spatial operator times their deviations from the unit means, free of period effects."""

    def between(self) -> Array:
        """Each unit's coordinate along the direction of its mean: (n, 1)."""


class Whitening:
    """The operators from which each kind of effect builds its part of the covariance.

    ``values`` holds the parameters and the variance ratios, and ``loading`` is A.
    """

    def __init__(self, filters: Filters, values: Values, periods: int, loading: Operator) -> None:
        self.filters, self.values, self.periods, self.loading = filters, values, periods, loading
        self.serial, self.sigma2 = values.get("serial", 0.0), values["sigma2"]
        self.effect_ratio = values.get("effect_ratio", 0.0)
        # What the number of periods becomes under serial correlation.
        self.effective_periods = float(mean_precision(self.serial, periods))
        self.prais: Operator = prais(self.serial)
        self.whitener = Kronecker.of(self.prais, filters.whitener(values)) * self.sigma2**-0.5
        self.direction = Vector(mean_direction(self.serial, periods))
        # The projection on each unit's mean over time.
        self.mean = Kronecker.of((Outer(self.direction, self.direction),))

    @cached_property
    def between(self) -> tuple[Kronecker, Kronecker]:
        """``V = I + effect_ratio A A'`` and its inverse."""
        ratio, loading = self.effect_ratio, self.loading
        if not loading or not ratio:
            return IDENTITY * (1 + ratio), IDENTITY * (1 / (1 + ratio))
        solve = BetweenCovariance(self.filters, self.values, ratio).solve

        def multiply(block: Array, tolerance: float) -> Array:
            return block + ratio * apply(join(loading, transpose(loading)), block, tolerance)

        operator = (Symmetric(formed_if_small(multiply), formed_if_small(solve)),)
        return Kronecker.of(space=operator), Kronecker.of(space=invert(operator))

    @cached_property
    def constant(self) -> Vector:
        """r"""
        return Vector(self.filters.constant(self.values))

    def once_a_unit(self, loading: Operator = ()) -> Kronecker:
        """How draws in the first column of a panel enter all periods, as a unit effect does."""
        return Kronecker.of((Outer(self.direction, Vector(np.eye(1, self.periods)[0])),), loading)

    def symmetrised(self, operator: Operator) -> Kronecker:
        """A spatial operator plus its transpose."""
        if not self.loading or not self.effect_ratio:
            return Kronecker.of(space=operator) + Kronecker.of(space=transpose(operator))

        # As one element that is its own transpose, it meets V^-1 half as often.
        return Kronecker.of(space=(Symmetric.part_of(operator),))
