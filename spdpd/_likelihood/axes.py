"""The parameters that a search climbs along, and their unbounded coordinates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spdpd._cache import cached_property
from spdpd._linalg.logdet import LogDeterminant
from spdpd._structure.names import sign
from spdpd._types import Array

# In the free coordinates. A climb stops a millionth of the range short of a bound, where a filter
# still has digits, and an estimate within 5e-5 of the range counts as on the boundary.
_EDGE, _BOUNDARY = 7.0, 5.0
# Likewise for the logarithm of a ratio of variances: beyond 2e7, the smaller one is as good as zero.
_LARGEST_RATIO, _BOUNDARY_RATIO = 25.0, 17.0
_ROUNDING = 1e-9
# From effects that hardly show to effects that dwarf the disturbance.
_GRID_RATIOS = (0.1, 3000.0)
# A grid keeps within this share of the range, and follows a sine over this arc. Where one end is longer by
# this factor, a point for every few others reaches towards it.
INSIDE, _ARC = 0.98, 1.4
_LONGER, _OUTER_SHARE, _FAR_INSIDE = 1.1, 5, 0.97
_VARIANCE_OF = {
    "effect_ratio": "sigma2_effect",
    "time_ratio": "sigma2_time",
    "initial_ratio": "sigma2_initial",
}
# A ratio of variances on its boundary is either zero or huge. If huge, it is sigma2 that is zero.
_HUGE_RATIO = 1e3


@dataclass
class Axis:
    """A parameter that cannot be concentrated out, and its map to an unbounded coordinate.

    It is a coefficient on an interval, or with ``unit`` a ratio of variances of that rough size.
    """

    name: str
    limits: tuple[float, float] = (-1.0, 1.0)
    unit: float | None = None
    log_det: LogDeterminant | None = None
    # The multiple of that log-determinant in the log-likelihood.
    weight: float = 0.0
    # For a ratio, the coefficient whose filter magnifies that variance without limit near its bounds.
    magnified_by: str | None = None

    def _turn(self, low: float, high: float) -> tuple[float, float]:
        return (low, high) if sign(self.name) > 0 else (-high, -low)

    @property
    def interval(self) -> tuple[float, float]:
        return self._turn(*self.log_det.interval) if self.log_det else self.limits

    @cached_property
    def _scale(self) -> float | None:
        # On nearly acyclic weights the range spans orders of magnitude, and this is an ordinary size in it.
        if self.log_det is None or not self.log_det.links.nearly_acyclic:
            return None
        sums = self.log_det.links.row_sums
        return 1 / float(sums[sums > 0].mean())

    def _compress(self, a: float) -> float:
        return float(np.arcsinh(a / self._scale)) if self._scale else a

    @property
    def reach(self) -> float:
        """The size of a large but ordinary coefficient, of either sign."""
        low, high = self.interval
        return min(-low, high, self._scale or np.inf)

    def natural(self, z: Array) -> Array:
        if self.unit:
            return self.limits[0] + self.unit * np.expm1(z)
        low, high = map(self._compress, self.interval)
        compressed = (high + low) / 2 + (high - low) / 2 * np.tanh(z)
        return self._scale * np.sinh(compressed) if self._scale else compressed

    def free(self, a: float) -> float:
        if self.unit:
            return float(np.log1p(max(a - self.limits[0], 0) / self.unit))
        low, high = map(self._compress, self.interval)
        share = (2 * self._compress(a) - high - low) / (high - low)
        return float(np.arctanh(min(max(share, -1 + _ROUNDING), 1 - _ROUNDING)))

    def box(self, a: float) -> tuple[float, float]:
        """The coordinates that a climb from a may visit."""
        if self.unit:
            return 0.0, _LARGEST_RATIO
        low, high = self._turn(*self.log_det.trusted(sign(self.name) * a)) if self.log_det else self.limits
        return max(self.free(low), -_EDGE), min(self.free(high), _EDGE)

    def on_boundary(self, a: float) -> bool:
        z = self.free(a)
        if self.unit:
            return not _ROUNDING < z < _BOUNDARY_RATIO
        return abs(z) > _BOUNDARY

    def parameter(self, a: float) -> str:
        """The name of the parameter that is on its boundary if this axis is."""
        return "sigma2" if self.unit and a >= _HUGE_RATIO else _VARIANCE_OF.get(self.name, self.name)

    def grid(self, count: int) -> Array:
        """Values that cover the range. Zero is among them if the count is odd."""
        if self.unit:
            return self.limits[0] + self.unit * np.concatenate([[0], np.geomspace(*_GRID_RATIOS, count - 1)])
        low, high = self.interval
        reach = self.reach
        # A sine crowds the points towards the ends, where peaks are narrow.
        inner = INSIDE * reach * np.sin(np.linspace(-_ARC, _ARC, count)) / np.sin(_ARC)
        outer: list[Array] = [
            np.geomspace(reach, _FAR_INSIDE * end, 1 + count // _OUTER_SHARE)[1:]
            if end > _LONGER * reach
            else np.empty(0)
            for end in (-low, high)
        ]
        return np.concatenate([-outer[0][::-1], inner, outer[1]])


def _shrinkage(axes: list[Axis], points: Array) -> Array:
    # Beside a bound of its filter, a variance fits only if it falls with the square of the distance.
    # Measured in that unit, the narrow curved ridge becomes straight.
    factors, names = np.ones(points.shape), [axis.name for axis in axes]
    for i, axis in enumerate(axes):
        if axis.magnified_by is not None and axis.magnified_by in names:
            j = names.index(axis.magnified_by)
            low, high = axes[j].interval
            factors[:, i] = ((1 - points[:, j] / low) * (1 - points[:, j] / high)) ** 2
    return factors


def natural(axes: list[Axis], places: Array) -> Array:
    """The parameters at each row of free coordinates."""
    points = np.column_stack([axis.natural(column) for axis, column in zip(axes, places.T, strict=True)])
    if any(axis.magnified_by for axis in axes):
        points *= _shrinkage(axes, points)
    return points


def free_coordinates(axes: list[Axis], point: Array) -> Array:
    """The inverse of `natural`, for one point."""
    scaled = point / np.maximum(_shrinkage(axes, point[None])[0], _ROUNDING**2)
    return np.array([axis.free(a) for axis, a in zip(axes, scaled, strict=True)])
