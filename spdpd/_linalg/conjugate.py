"""Conjugate gradients on a block of columns, with the Lanczos quadrature that comes with them.

The block is treated as one long vector, so each column gets the same polynomial in the matrix. A
combination of the columns is then solved as well as each of them.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from spdpd._linalg.matrix import aligned
from spdpd._linalg.polynomials import Polynomial
from spdpd._progress import pulse
from spdpd._types import Array

# Past this many steps a factorisation is the better way. They serve a condition number of about 3,000.
MOST_STEPS = 350
# Sums in single precision run over this many entries before they are added in double. BLAS takes
# so few on one thread.
_RUN = 2048
# Updates go by strips of this many entries, which stay in the cache.
_STRIP = 24 * _RUN
# Products have quick loops for blocks of these widths. Above so many units, memory matters more.
_NARROW, _WIDE, MANY_UNITS = 4, 16, 400_000


class SlowIteration(ArithmeticError):
    """An iteration would take longer than the factorisations that it stands in for."""


class Solution(NamedTuple):
    block: Array
    steps: int
    # The sum over the columns z of ``z' ln(A) z``. Its relative error is the square of the solve's.
    log_form: float


def dot(first: Array, second: Array) -> float:
    """The sum of the products of two contiguous arrays, to the precision of their entries."""
    first, second = first.ravel(), second.ravel()
    whole = len(first) - len(first) % _RUN
    total = float((first[:whole].reshape(-1, 1, _RUN) @ second[:whole].reshape(-1, _RUN, 1)).sum(dtype=float))
    return total + float(first[whole:] @ second[whole:]) if whole < len(first) else total


def conjugate_gradients(matrix: Polynomial, right: Array, tolerance: float) -> Solution:
    """Solve with a positive definite matrix, in the precision of ``right``, to a relative residual."""
    n, width = right.shape
    padded = max(width, _NARROW)
    if padded > _NARROW and right.dtype == np.float32 and n <= MANY_UNITS:
        padded = max(width, _WIDE)
    solution, residual, direction, image = (aligned((n, padded), right.dtype) for _ in range(4))
    solution[:], residual[:, :width], residual[:, width:] = 0, right, 0
    direction[:] = residual
    x, r, p, q = (array.ravel() for array in (solution, residual, direction, image))
    strips = [slice(first, first + _STRIP) for first in range(0, len(x), _STRIP)]
    squares, lengths = [dot(r, r)], list[float]()
    if squares[0] == 0:
        return Solution(np.zeros_like(right), 0, 0.0)
    while len(lengths) < MOST_STEPS:
        pulse()
        matrix.apply(direction, out=image)
        curvature = dot(p, q)
        if not 0 < curvature < np.inf:
            break
        length, left = squares[-1] / curvature, 0.0
        for strip in strips:
            q[strip] *= length
            r[strip] -= q[strip]
            left += dot(r[strip], r[strip])
            x[strip] += np.multiply(p[strip], length, out=q[strip])
        lengths.append(length)
        if left <= tolerance**2 * squares[0]:
            log_form = _log_form(np.array(lengths), np.array(squares))
            return Solution(np.ascontiguousarray(solution[:, :width]), len(lengths), log_form)
        for strip in strips:
            p[strip] *= left / squares[-1]
            p[strip] += r[strip]
        squares.append(left)
    raise SlowIteration


def _log_form(lengths: Array, squares: Array) -> float:
    # The steps' coefficients give Lanczos's tridiagonal matrix, and that gives Gauss's rule.
    falls = squares[1:] / squares[:-1]
    diagonal = 1 / lengths
    diagonal[1:] += falls / lengths[:-1]
    nodes, vectors = eigh_tridiagonal(diagonal, np.sqrt(falls) / lengths[:-1])
    if not nodes[0] > 0:
        raise SlowIteration
    return float(squares[0] * (vectors[0] ** 2 @ np.log(nodes)))
