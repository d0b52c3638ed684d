"""Algebra of a stationary AR(1) process over the periods, in time and memory proportional to T.

P is the Prais-Winsten transformation, so that the process has covariance ``(P'P)^-1``.
"""

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.linalg.lapack import dtbtrs

from spdpd._linalg.operators import Mapped
from spdpd._types import Array


def mean_precision(serial: Array | float, periods: int) -> Array:
    """``1'P'P 1``: what the number of periods becomes under serial correlation."""
    return (1 - np.asarray(serial)) * (periods - (periods - 2) * serial)


def mean_direction(serial: float, periods: int) -> Array:
    """The unit vector along ``P 1``."""
    direction = np.full(periods, 1.0 - serial)
    direction[0] = (1 - serial**2) ** 0.5
    return direction / np.linalg.norm(direction)


def _bidiagonal(corner: float, diagonal: float, below: float) -> Mapped:
    def multiply(block: Array, transposed: bool) -> Array:
        out = diagonal * block
        out[0] = corner * block[0]
        if transposed:
            out[:-1] += below * block[1:]
        else:
            out[1:] += below * block[:-1]
        return out

    def solve(block: Array, trans: str) -> Array:
        bands = np.empty((2, len(block)))
        bands[0], bands[1], bands[0, 0] = diagonal, below, corner
        return dtbtrs(bands, block, uplo="L", trans=trans)[0]

    return Mapped(
        lambda block: multiply(block, False),
        lambda block: multiply(block, True),
        (lambda block: solve(block, "N"), lambda block: solve(block, "T")),
    )


def prais(serial: float) -> tuple[Mapped, ...]:
    """The word for P."""
    return (_bidiagonal((1 - serial**2) ** 0.5, 1.0, -serial),) if serial else ()


def prais_slope(serial: float) -> Mapped:
    """Minus the derivative of P."""
    return _bidiagonal(serial / (1 - serial**2) ** 0.5, 0.0, 1.0)


def precision_times(serial: Array, blocks: Array) -> Array:
    """``P'P`` times each (T, p) block, with one coefficient per block."""
    if not serial.any():
        return blocks
    serial = serial[:, None, None]
    out = (1 + serial**2) * blocks
    out[:, [0, -1]] = blocks[:, [0, -1]]
    out[:, 1:] -= serial * blocks[:, :-1]
    out[:, :-1] -= serial * blocks[:, 1:]
    return out


def solve_periods(serial: Array, within: Array, between: Array, blocks: Array) -> tuple[Array, Array]:
    """Solve with ``I + P'(within (I - qq') + between qq')P``, q the mean direction, for each block.

    This is the matrix that random period effects add. Returns the solutions and log-determinants.
    """
    count, periods, _ = blocks.shape
    if not serial.any():
        mean = blocks.mean(axis=1, keepdims=True)
        solved = (blocks - mean) / (1 + within)[:, None, None] + mean / (1 + between)[:, None, None]
        return solved, (periods - 1) * np.log1p(within) + np.log1p(between)
    weights = precision_times(serial, np.ones((count, periods, 1)))
    bands = np.empty((2, count, periods))
    bands[0], bands[1] = (1 + within * (1 + serial**2))[:, None], (-within * serial)[:, None]
    bands[0][:, [0, -1]], bands[1][:, -1] = (1 + within)[:, None], 0
    # The blocks' tridiagonal systems are solved as one, and the rank-one rest by Sherman-Morrison.
    root = cholesky_banded(bands.reshape(2, -1), lower=True, check_finite=False)
    right = np.concatenate([blocks, weights], axis=2)
    solved = cho_solve_banded((root, True), right.reshape(count * periods, -1), check_finite=False).reshape(
        right.shape
    )
    inner = (weights * solved).sum(axis=1, keepdims=True) * (
        (between - within) / mean_precision(serial, periods)
    )[:, None, None]
    pivot = 1 + inner[..., -1:]
    logdet = 2 * np.log(root[0]).reshape(count, periods).sum(axis=1) + np.log(pivot.ravel())
    return solved[..., :-1] - solved[..., -1:] * inner[..., :-1] / pivot, logdet
