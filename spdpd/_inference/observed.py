"""The inverse of the observed information."""

from __future__ import annotations

import numpy as np

from spdpd._inference.forms import invert
from spdpd._likelihood.axes import Axis
from spdpd._likelihood.hessian import GaussianLikelihood, curvature
from spdpd._structure.names import Values, sign
from spdpd._types import Array

# A series is lengthened until its error would move a variance by less than this share. Each round aims at
# this share of the last one's error.
_VARIANCE_ERROR, _TIGHTENING, _MOST_ROUNDS = 2e-3, 0.25, 6


def observed_covariance(likelihood: GaussianLikelihood, params: Values) -> Array:
    """The inverse of the negative Hessian at these parameters, in their order.

    On a boundary the slope is not zero and the curvature is no variance. Such a parameter is taken as known,
    and has NaN, as do those along which the likelihood does not curve downwards.
    """
    axes, point = likelihood.axes, likelihood.coordinates(params)[0].tolist()
    for axis, a in zip(axes, point, strict=True):
        if axis.log_det:
            axis.log_det.widen(sign(axis.name) * a)
    free = [i for i, axis in enumerate(axes) if not axis.on_boundary(point[i])]
    found, k = curvature(likelihood, params, free), len(likelihood.regressors)
    filters = {k + j: (axes[i], sign(axes[i].name) * point[i]) for j, i in enumerate(free) if axes[i].weight}
    inverse, flat = _inverse(found.matrix, filters)
    cov = found.jacobian @ inverse @ found.jacobian.T

    unknown = {name for name, is_flat in zip(likelihood.regressors, flat, strict=False) if is_flat}
    unknown |= {axis.parameter(point[i]) for i, axis in enumerate(axes) if i not in free}
    rows = np.array([name in unknown for name in found.names])
    rows[k:] |= found.jacobian[k:, flat].any(axis=1)
    cov[rows] = cov[:, rows] = np.nan
    places = [found.names.index(name) for name in params]
    return ((cov + cov.T) / 2)[np.ix_(places, places)]


def _inverse(matrix: Array, filters: dict[int, tuple[Axis, float]]) -> tuple[Array, Array]:
    """`invert`, with the log-determinant of each filter's coefficient added at its place."""
    for _ in range(_MOST_ROUNDS):
        total = matrix.copy()
        for place, (axis, a) in filters.items():
            assert axis.log_det is not None
            total[place, place] += axis.weight * axis.log_det.traces(a, round(abs(axis.weight)))[1]
        inverse, flat = invert(total)
        refined = [_refine(axis, a, inverse[place, place]) for place, (axis, a) in filters.items()]
        if not any(refined):
            break
    return inverse, flat


def _refine(axis: Axis, a: float, variance: float) -> bool:
    """Improve a series whose error a weakly identified coefficient magnifies; return whether it changed."""
    log_det = axis.log_det
    if log_det is None or log_det.exact_traces:
        return False
    if abs(axis.weight) * log_det.curvature_error(a) * variance <= _VARIANCE_ERROR:
        return False
    return log_det.refine(a, _TIGHTENING * log_det.error(a))
