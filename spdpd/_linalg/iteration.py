"""Solves with ``I - a W`` by products with W alone, on the ellipses of ``series``."""

import numpy as np

from spdpd._kernels import products
from spdpd._linalg.blocks import aligned, largest, relative_change, rescaled
from spdpd._linalg.matrix import WeightsMatrix
from spdpd._linalg.series import LEAST_RATE, Ellipse, enclosing
from spdpd._progress import pulse
from spdpd._types import Array

# Past this many steps, a map is quicker to factorise.
_MOST_STEPS = 120
# At a slower rate of convergence than this, any weights are.
_SLOWEST_RATE = 0.98
# Slower rates count as this one, so that a count of steps stays finite.
_MOST_RATE = 0.999
# The finest tolerance that single precision meets, with its rounding over many steps.
SINGLE_TOLERANCE = 1e-5
# About this many rows are a sample that says when to look at them all.
_SAMPLED_ROWS = 2000
# Convergence is tested from a little before it is due: this share of the steps, less a few.
_DUE_SHARE, _EARLY_STEPS = 0.8, 2
# Until then every so many steps are tested for divergence: a relative change of this size or more.
_CHECK_EVERY, _DIVERGING = 16, 0.5
# An iteration is given twice the expected steps, and these in case that is very few.
_SPARE_STEPS = 10
# The expected steps leave up to twice the tolerance in a smooth block. A steady solve still ends there.
_STEADY_SLACK = 4


def solve_steps(ellipse: Ellipse, a: float, tolerance: float) -> int:
    """The products with W that an iterative solve should take."""
    return int(np.log(tolerance) / np.log(np.clip(ellipse.rate(a), LEAST_RATE, _MOST_RATE))) + 1


def reduced(block: Array, tolerance: float) -> tuple[Array, float]:
    """A block in the precision that a tolerance needs, and the factor that gives it back its size."""
    dtype = np.float32 if tolerance >= SINGLE_TOLERANCE else np.float64
    if block.dtype == dtype:
        return np.ascontiguousarray(block), 1.0
    # Scaled, so that single precision holds data of any size. A power of two changes no rounding, so the
    # columns come out the same whichever of them share a block.
    size = 2.0 ** float(np.frexp(largest(block))[1])
    return rescaled(block, 1 / size, dtype), size


def iterate(
    weights: WeightsMatrix, a: float, block: Array, transposed: bool, tolerance: float, steady: bool = False
) -> Array | None:
    """Solve ``(I - a W) x = block`` by a three-term iteration; None if that would be slow.

    A loose tolerance is met in single precision. The solution has the precision of the block.
    A ``steady`` solve never stops early, so that blocks of a panel's periods get what the whole would.
    """
    if abs(a) * weights.radius >= 1:
        return None
    right, size = reduced(block, tolerance)
    ellipses = [enclosing(weights)]
    if not weights.symmetric_form:
        # Complex eigenvalues may lie outside the first ellipse. The disc holds them all.
        ellipses.append(enclosing(weights, powers=True))
    for ellipse in ellipses:
        if ellipse.rate(a) > _SLOWEST_RATE:
            return None
        if solve_steps(ellipse, a, tolerance) > _MOST_STEPS and weights.factorisation_work < np.inf:
            return None
        solution = _iterate_on(ellipse, weights, a, right, transposed, tolerance, steady)
        if solution is not None:
            del right  # Its memory is free for the copy in double precision.
            return solution if solution.dtype == block.dtype else rescaled(solution, size, float)
    return None


def _iterate_on(
    ellipse: Ellipse,
    weights: WeightsMatrix,
    a: float,
    right: Array,
    transposed: bool,
    tolerance: float,
    steady: bool,
) -> Array | None:
    """The solution, or None if some eigenvalues are outside the ellipse."""
    matrix, dtype = weights.transposed if transposed else weights.matrix, right.dtype.type
    data, stride = weights.entries(matrix, dtype), max(1, len(right) // _SAMPLED_ROWS)
    k, r = (float(part) for part in ellipse.split(a))
    expected = solve_steps(ellipse, a, tolerance)
    due = expected - 1 if steady else _DUE_SHARE * expected - _EARLY_STEPS
    enough = tolerance * (1 - abs(r)) / max(abs(r), LEAST_RATE)
    if steady:
        enough *= _STEADY_SLACK
    current, previous = rescaled(right, 1 / k, dtype), aligned(right.shape, dtype)
    for step in range(2 * expected + _SPARE_STEPS):
        pulse()
        products.multiply(
            matrix.indptr, matrix.indices, data, current, previous, scale=a * weights.radius / k, shift=0,
            keep=-ellipse.squeeze * r * r if step > 0 else 0.0, extra=right, weight=1 / k,
            dots=False, threads=weights.product_threads(right),
        )  # fmt: skip
        current, previous = previous, current
        if step < due and (step + 1) % _CHECK_EVERY != 0:
            continue
        # The sample alone decides nothing, because trouble may be in one corner of the map.
        change = relative_change(current[::stride], previous[::stride])
        if not enough < change < _DIVERGING:
            change = relative_change(current, previous)
        if change <= enough and not (steady and step < due):
            return current
        if step + 1 >= _CHECK_EVERY and not change < _DIVERGING:
            return None
    return None
