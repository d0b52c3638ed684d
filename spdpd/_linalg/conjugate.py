"""Conjugate gradients on a block of columns, with the Lanczos quadrature that comes with them.

The block is treated as one long vector, so each column gets the same polynomial in the matrix. A
combination of the columns is then solved as well as each of them.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from spdpd._kernels import blocks
from spdpd._linalg.blocks import aligned, inner
from spdpd._linalg.polynomials import Polynomial
from spdpd._progress import pulse
from spdpd._threads import threads_for
from spdpd._types import Array

# Past this many steps a factorisation is the better way. They serve a condition number of about 3,000.
MOST_STEPS = 350
# The steps of work in updating an entry.
_UPDATE_STEPS = 2
# Products have quick loops for blocks of these widths. Above so many units, memory matters more.
_NARROW, _WIDE, MANY_UNITS = 4, 16, 400_000


class SlowIteration(ArithmeticError):
    """An iteration would take longer than the factorisations that it stands in for."""


class Solution(NamedTuple):
    block: Array
    steps: int
    # The sum over the columns z of ``z' ln(A) z``. Its relative error is the square of the solve's.
    log_form: float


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
    squares, lengths, threads = [inner(r, r)], list[float](), threads_for(_UPDATE_STEPS * len(x))
    if squares[0] == 0:
        return Solution(np.zeros_like(right), 0, 0.0)
    while len(lengths) < MOST_STEPS:
        pulse()
        matrix.apply(direction, out=image)
        curvature = inner(p, q)
        if not 0 < curvature < np.inf:
            break
        lengths.append(squares[-1] / curvature)
        left = blocks.shrink(r, q, lengths[-1], threads)
        blocks.advance(x, p, r, lengths[-1], left / squares[-1], threads)
        if left <= tolerance**2 * squares[0]:
            log_form = _log_form(np.array(lengths), np.array(squares))
            return Solution(np.ascontiguousarray(solution[:, :width]), len(lengths), log_form)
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
