"""How a short dynamic panel treats its initial values (Lee and Yu 2010b, section 3.3).

Each kind makes a system of ``count`` cross-section equations, whose disturbances have the covariance
``sigma2 (B (x) (R'R)^-1 + C (x) I)``. B, the spatial part, and C, the plain part, are small matrices.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from spdpd._likelihood.axes import Axis
from spdpd._likelihood.whitened import Batch
from spdpd._structure.names import Values
from spdpd._types import Array

# With few periods the process need not be stable. The search only needs some finite range.
_WIDE_TIME_LAGS = (-2.0, 2.0)
# The rough size of a variance of the initial equation, beside sigma2.
_USUAL_RATIO = 0.5
# Keeps the search off initial_scale = 1 - 1 / count, where B is singular.
_SINGULAR_MARGIN = 1e-3
# A central difference is exact for a linear function, and a long step loses no digits.
LINEAR_STEP = 0.5
# Of the distance to a unit root; a central difference is then good to ten digits.
_RELATIVE_STEP = 1e-6
# The shares of the initial variance that a start may give to the part with no spatial process.
_PLAIN_SHARES = (0.05, 0.4, 0.8)


def _initial_ratio() -> Axis:
    return Axis("initial_ratio", (0.0, np.inf), unit=_USUAL_RATIO)


class InitialValues(ABC):
    """What the kinds share. Unless one says otherwise, the equations are in levels."""

    # For the title of the results.
    description: ClassVar[str]
    # The parameters of B and C, in the order in which they are reported.
    parameters: ClassVar[tuple[str, ...]]
    # Whether the first cross section has an equation of its own.
    modelled: ClassVar[bool] = True
    # What the effects are called where they absorb a regressor.
    absorbing: ClassVar[tuple[str, ...]] = ()
    time_lag_limits: ClassVar[tuple[float, float]] = _WIDE_TIME_LAGS
    # The rank of C.
    plain_rank: ClassVar[int] = 1
    # The axes that the likelihood cannot tell from another once C is treated as spatial too.
    merged_axes: ClassVar[tuple[str, ...]] = ()

    def transform(self, column: Array) -> Array:
        """An (n, T) column as the equations hold it. Any periods that are lost are the first."""
        return column

    def period_map(self, intercepts: int) -> Array:
        """The matrix that takes the equations' intercepts to the period effects."""
        return np.eye(intercepts)

    @abstractmethod
    def variance_axes(self, count: int) -> list[Axis]:
        """The axes of the search that stand for `parameters`."""

    @abstractmethod
    def matrices(self, values: Batch, count: int) -> tuple[Array, Array]:
        """B and C for a batch of parameters."""

    @abstractmethod
    def innovation_loading(self, count: int) -> Array:
        """How the innovations of the sample's periods enter the equations."""

    def effect_pattern(self, time_lag: Array, count: int) -> Array:
        """How a random effect enters each equation, for a batch of time lags."""
        return np.ones((len(time_lag), count))

    def admits(self, params: Values, count: int) -> bool:
        """Whether B is a covariance matrix."""
        return True

    def time_lag_step(self, time_lag: float) -> float:
        """The step of a central difference of B and C in the time lag."""
        return LINEAR_STEP

    def unmerged(self, values: Values, count: int) -> list[Values]:
        """The candidates for a start on all axes, given a maximum without the merged ones."""
        return [values]


class Exogenous(InitialValues):
    """Random effects, given the initial values: ``B = I`` and ``C = effect_ratio 1 1'``."""

    description = "random effects, exogenous initial values"
    parameters: ClassVar[tuple[str, ...]] = ("sigma2_effect",)
    modelled = False

    def variance_axes(self, count: int) -> list[Axis]:
        return [Axis("effect_ratio", (0.0, np.inf), unit=_USUAL_RATIO / count)]

    def matrices(self, values: Batch, count: int) -> tuple[Array, Array]:
        pattern = self.effect_pattern(values["time_lag"], count)
        spatial = np.tile(np.eye(count), (len(pattern), 1, 1))
        return spatial, values["effect_ratio"][:, None, None] * pattern[:, :, None] * pattern[:, None]

    def innovation_loading(self, count: int) -> Array:
        return np.eye(count)


class Endogenous(Exogenous):
    """Random effects, with an equation for the initial values (Bhargava and Sargan 1983).

    That equation holds the stationary sums of the past effects and innovations, and an error of its own.
    """

    description = "random effects, endogenous initial values"
    parameters = ("sigma2_effect", "sigma2_initial")
    modelled = True
    time_lag_limits = (-1.0, 1.0)
    plain_rank = 2

    def variance_axes(self, count: int) -> list[Axis]:
        return [*super().variance_axes(count), _initial_ratio()]

    def matrices(self, values: Batch, count: int) -> tuple[Array, Array]:
        spatial, plain = super().matrices(values, count)
        spatial[:, 0, 0] /= 1 - values["time_lag"] ** 2
        plain[:, 0, 0] += values["initial_ratio"]
        return spatial, plain

    def innovation_loading(self, count: int) -> Array:
        loading = np.eye(count)
        loading[0, 0] = 0.0
        return loading

    def effect_pattern(self, time_lag: Array, count: int) -> Array:
        pattern = super().effect_pattern(time_lag, count)
        pattern[:, 0] /= 1 - time_lag
        return pattern

    def admits(self, params: Values, count: int) -> bool:
        return abs(params["time_lag"]) < 1

    def time_lag_step(self, time_lag: float) -> float:
        return _RELATIVE_STEP * (1 - abs(time_lag))


class Differences(InitialValues):
    """Fixed effects, removed by first differences, with an equation for the first of those.

    B is the tridiagonal covariance of differenced innovations, with ``initial_scale`` in its corner.
    """

    description = "fixed effects by first differences"
    parameters = ("sigma2_initial", "initial_scale")
    absorbing = ("unit",)
    merged_axes = ("initial_ratio",)

    def transform(self, column: Array) -> Array:
        return np.diff(column)

    def period_map(self, intercepts: int) -> Array:
        # The intercepts are the effects' changes. Beside fixed unit effects, the effects sum to zero.
        sums = np.tri(intercepts + 1, intercepts, k=-1)
        return sums - sums.mean(axis=0)

    def _lowest_scale(self, count: int) -> float:
        return 1 + _SINGULAR_MARGIN - 1 / count

    def variance_axes(self, count: int) -> list[Axis]:
        scale = Axis("initial_scale", (self._lowest_scale(count), np.inf), unit=_USUAL_RATIO)
        return [scale, _initial_ratio()]

    def matrices(self, values: Batch, count: int) -> tuple[Array, Array]:
        tridiagonal = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
        spatial = np.tile(tridiagonal, (len(values["initial_scale"]), 1, 1))
        spatial[:, 0, 0] = values["initial_scale"]
        plain = np.zeros(spatial.shape)
        plain[:, 0, 0] = values.get("initial_ratio", 0.0)
        return spatial, plain

    def innovation_loading(self, count: int) -> Array:
        return np.eye(count) - np.eye(count, k=-1)

    def admits(self, params: Values, count: int) -> bool:
        return params["initial_scale"] > 1 - 1 / count

    def unmerged(self, values: Values, count: int) -> list[Values]:
        total = values["initial_scale"]
        ratios = [share * (total - self._lowest_scale(count)) for share in _PLAIN_SHARES]
        return [{**values, "initial_scale": total - ratio, "initial_ratio": ratio} for ratio in ratios]
