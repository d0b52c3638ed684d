"""The kinds of unit effect.

A unit's periods split into their mean and the deviations from it. Each kind says which of the two its
projection keeps, how many cross sections that leaves, and what it adds to the covariance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from spdpd._linalg.operators import Kronecker, apply, invert, join, transpose
from spdpd._structure.between import SMALL_RATIO
from spdpd._structure.names import Values
from spdpd._structure.serial import mean_precision, prais_slope, precision_times
from spdpd._structure.whitening import IDENTITY, Covariances, Innovation, Residuals, Whitening, cumulants
from spdpd._types import Array


def _log_stationary(serial: Array) -> Array:
    return np.log1p(-(serial**2))


def _log_mean_precision(serial: Array, periods: int) -> Array:
    return np.log(mean_precision(serial, periods) / periods)


@dataclass(frozen=True)
class UnitEffects:
    """No unit effects. The other kinds override what they change."""

    # What the effects are called where they absorb a regressor.
    absorbing: ClassVar[str | None] = None
    keeps_deviations: ClassVar[bool] = True
    keeps_means: ClassVar[bool] = True
    # Whether the effects are random and the fit predicts them.
    predicted: ClassVar[bool] = False

    @property
    def shared(self) -> bool:
        """Whether the effects have no spatial process but the disturbance's, so one filter whitens both."""
        return True

    @property
    def variances(self) -> tuple[str, ...]:
        """The names of the variances in a model with these effects."""
        return ("sigma2",)

    @property
    def has_ratio(self) -> bool:
        """Whether the likelihood depends on ``effect_ratio``, the effects' variance over the mean noise's."""
        return "sigma2_effect" in self.variances

    def transformed(self) -> UnitEffects:
        """These effects under the transformation approach."""
        return self

    def rank(self, periods: int) -> int:
        """How many cross sections the projection leaves."""
        return periods

    def cross_sections(self, periods: int) -> int:
        """How many cross sections the likelihood counts: the multiple of each log-determinant in it."""
        return self.rank(periods)

    def serial_jacobian(self, serial: Array, periods: int) -> Array:
        """Twice one unit's share of the log-Jacobian of AR(1) innovations."""
        return _log_stationary(serial)

    def ratios(self, params: Values, effective_periods: float) -> dict[str, float]:
        """The variances as the likelihood is written in them, where they differ from the parameters."""
        return {}

    def variance_estimates(self, sigma2: float, ratios: Values, effective_periods: float) -> dict[str, float]:
        """The inverse of `ratios`."""
        return {"sigma2": sigma2}

    def removed_share(self, effect_ratio: float) -> float:
        """The share of each unit's mean whose removal leaves uncorrelated innovations."""
        return 0.0

    def covariances(self, white: Whitening) -> Covariances:
        return Covariances(IDENTITY, IDENTITY, IDENTITY)

    def slopes(self, white: Whitening) -> dict[str, Kronecker]:
        """The derivatives of the whitened covariance in ``serial``, sigma2 and the effects' parameters."""
        slopes = {}
        if white.filters.serial:
            half = Kronecker.of((prais_slope(white.serial), *invert(white.prais)))
            slopes["serial"] = half + half.T
        return slopes | {"sigma2": IDENTITY * (1 / white.sigma2)}

    def mean_columns(self, white: Whitening, disturbance: Callable[[], Array]) -> dict[str, Array]:
        """The derivatives of the outcome's mean in any parameter that the effects make act as a regressor."""
        return {}

    def innovations(self, white: Whitening, residuals: Residuals) -> list[Innovation]:
        """The sources of the whitened residuals, with cumulants estimated from them."""
        return [Innovation(IDENTITY, *residuals.overall().cumulants())]

    def estimates(self, white: Whitening, net: Array, weighted: Callable[[], Array]) -> Array | None:
        """The effects, from the disturbance less fixed period effects or from ``Omega^-1`` times it."""
        return None


@dataclass(frozen=True)
class FixedUnitEffects(UnitEffects):
    """Fixed unit effects, transformed away (Lee and Yu 2010a, equation 6)."""

    absorbing = "unit"
    keeps_means = False

    def rank(self, periods: int) -> int:
        return periods - 1

    def serial_jacobian(self, serial: Array, periods: int) -> Array:
        return _log_stationary(serial) - _log_mean_precision(serial, periods)

    def removed_share(self, effect_ratio: float) -> float:
        return 1.0

    def covariances(self, white: Whitening) -> Covariances:
        within = IDENTITY - white.mean
        return Covariances(within, within, within)

    def innovations(self, white: Whitening, residuals: Residuals) -> list[Innovation]:
        return [Innovation(IDENTITY, *residuals.within().cumulants(white.direction.values))]

    def estimates(self, white: Whitening, net: Array, weighted: Callable[[], Array]) -> Array:
        weights = precision_times(np.array([white.serial]), np.ones((1, white.periods, 1))).ravel()
        return net @ (weights / weights.sum())


@dataclass(frozen=True)
class EstimatedUnitEffects(FixedUnitEffects):
    """Fixed unit effects by the direct approach, whose likelihood counts the cross section that they use."""

    def transformed(self) -> UnitEffects:
        return FixedUnitEffects()

    def cross_sections(self, periods: int) -> int:
        return periods

    def covariances(self, white: Whitening) -> Covariances:
        return Covariances(IDENTITY, IDENTITY, IDENTITY)

    def innovations(self, white: Whitening, residuals: Residuals) -> list[Innovation]:
        within = residuals.within()
        _, fourth = within.cumulants(white.direction.values)
        # The direct approach measures residuals in their own spread, not the innovations'. And with its
        # count of observations the mean columns are not demeaned here, so skewness has nothing to act on.
        variance = within.sums[0] / (within.n * (white.periods - 1))
        return [Innovation(IDENTITY, 0.0, fourth / variance**2)]


@dataclass(frozen=True)
class RandomUnitEffects(UnitEffects):
    """Random unit effects (Lee and Yu 2012, equations 7 and 8).

    Without ``own_process`` they share the disturbance's, as in Kapoor, Kelejian and Prucha (2007).
    """

    predicted = True

    own_process: bool = False

    @property
    def shared(self) -> bool:
        return not self.own_process

    @property
    def variances(self) -> tuple[str, ...]:
        return "sigma2", "sigma2_effect"

    def ratios(self, params: Values, effective_periods: float) -> dict[str, float]:
        return {"effect_ratio": effective_periods * params["sigma2_effect"] / params["sigma2"]}

    def variance_estimates(self, sigma2: float, ratios: Values, effective_periods: float) -> dict[str, float]:
        return {"sigma2": sigma2, "sigma2_effect": sigma2 * ratios["effect_ratio"] / effective_periods}

    def removed_share(self, effect_ratio: float) -> float:
        return float(1 - (1 + effect_ratio) ** -0.5)

    def covariances(self, white: Whitening) -> Covariances:
        omega, precision = (white.mean @ part + IDENTITY - white.mean for part in white.between)
        return Covariances(omega, precision, IDENTITY)

    def slopes(self, white: Whitening) -> dict[str, Kronecker]:
        filters, values, loading, ratio = white.filters, white.values, white.loading, white.effect_ratio
        slopes = {}
        if "effect_error" in filters.spaces:
            whitener = filters.whitener(values)
            moved = join(whitener, (filters.resolvent("effect_error", values),), invert(whitener))
            slopes["effect_error"] = white.symmetrised(join(moved, loading, transpose(loading))) * ratio
        if "effect_ma" in filters.spaces:
            moved = join(loading, (filters.resolvent("effect_ma", values),))
            slopes["effect_ma"] = white.symmetrised(join(moved, transpose(loading))) * ratio
        if ratio > SMALL_RATIO:
            # V - I cancels against V^-1, which saves solves.
            effects = (white.between[0] - IDENTITY) * (1 / ratio)
        else:
            effects = Kronecker.of(space=join(loading, transpose(loading)))
        variance = white.mean @ effects * (white.effective_periods / white.sigma2)
        spatial = {name: white.mean @ slope for name, slope in slopes.items()}
        return spatial | super().slopes(white) | {"sigma2_effect": variance}

    def innovations(self, white: Whitening, residuals: Residuals) -> list[Innovation]:
        q, ratio = white.direction.values, white.effect_ratio
        found = [Innovation(IDENTITY, *residuals.within().cumulants(q))]
        if not ratio:
            return found
        undo = invert(white.loading)
        noise_third, noise_fourth = residuals.within(undo).cumulants(q)
        total_third, total_fourth = cumulants(apply(undo, residuals.between()))
        third = total_third - noise_third * (q**3).sum()
        fourth = max(total_fourth - noise_fourth * (q**4).sum(), -2 * ratio**2)
        # No distribution has a squared skewness above its excess kurtosis plus two.
        third = np.sign(third) * min(abs(third), (ratio * (fourth + 2 * ratio**2)) ** 0.5)
        return [*found, Innovation(white.once_a_unit(white.loading), third, fourth)]

    def estimates(self, white: Whitening, net: Array, weighted: Callable[[], Array]) -> Array | None:
        # The best linear unbiased prediction: Cov(effect, disturbance) Omega^-1 disturbance.
        process = join(invert(white.filters.whitener(white.values)), white.loading)
        sums = weighted().sum(axis=1, keepdims=True)
        return white.values["sigma2_effect"] * apply(join(process, transpose(process)), sums)[:, 0]


@dataclass(frozen=True)
class UnitMeans(RandomUnitEffects):
    """The between equation of random unit effects (Lee and Yu 2012, equation 10).

    With one spatial process it identifies only ``sigma2_between``, the variance of the effect plus the mean
    innovation.
    """

    keeps_deviations = False
    predicted = False

    @property
    def variances(self) -> tuple[str, ...]:
        return super().variances if self.own_process else ("sigma2_between",)

    def rank(self, periods: int) -> int:
        return 1

    def serial_jacobian(self, serial: Array, periods: int) -> Array:
        return _log_mean_precision(serial, periods)

    def ratios(self, params: Values, effective_periods: float) -> dict[str, float]:
        if self.own_process:
            return super().ratios(params, effective_periods)
        if params.get("sigma2_between"):
            return {"sigma2": effective_periods * params["sigma2_between"]}
        return {"sigma2": params["sigma2"] + effective_periods * params["sigma2_effect"]}

    def variance_estimates(self, sigma2: float, ratios: Values, effective_periods: float) -> dict[str, float]:
        if self.own_process:
            return super().variance_estimates(sigma2, ratios, effective_periods)
        return {"sigma2_between": sigma2 / effective_periods}

    def covariances(self, white: Whitening) -> Covariances:
        omega, precision = (white.mean @ part for part in white.between)
        return Covariances(omega, precision, white.mean)

    def slopes(self, white: Whitening) -> dict[str, Kronecker]:
        if self.own_process:
            slopes = super().slopes(white)
            # The derivative of the effective number of periods.
            change = 2 * (white.periods - 2) * white.serial - 2 * (white.periods - 1)
            serial = IDENTITY * (-change / white.effective_periods)
        else:
            slopes = {
                "serial": IDENTITY,
                "sigma2_between": IDENTITY * (white.effective_periods / white.sigma2),
            }
            serial = IDENTITY * 0.0
        if white.filters.serial:
            return slopes | {"serial": serial}
        return {name: slope for name, slope in slopes.items() if name != "serial"}

    def mean_columns(self, white: Whitening, disturbance: Callable[[], Array]) -> dict[str, Array]:
        if not white.filters.serial:
            return {}
        # The serial coefficient sets how the periods are averaged.
        panel, periods = disturbance(), white.periods
        ends = panel[:, 0] + panel[:, -1] - 2 * panel.mean(axis=1)
        slope = -ends * periods / (periods - (periods - 2) * white.serial) ** 2
        return {"serial": np.outer(slope, np.ones(periods))}

    def innovations(self, white: Whitening, residuals: Residuals) -> list[Innovation]:
        if self.own_process:
            return super().innovations(white, residuals)
        return [Innovation(white.once_a_unit(), *cumulants(residuals.between()))]

    def estimates(self, white: Whitening, net: Array, weighted: Callable[[], Array]) -> None:
        return None
