"""The three quadratic forms of Kapoor, Kelejian and Prucha (2007), in I, M'M and (M + M') / 2.

Without spatial errors only the first is left.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array, tril

from spdpd._linalg.compress import compress
from spdpd._linalg.space import Space
from spdpd._types import Array

# Entries of M'M that are held at once.
_PIECE = 1 << 22
# A hub is a unit that alone gives M'M this many entries for each link. So many are held as dense vectors.
_HUB_ENTRIES, _MOST_HUBS = 2, 32
# Each form is a polynomial in the spatial coefficient r, with these powers.
POWERS = np.arange(3)


def polynomials(residuals: Array, error: Space | None) -> Array:
    """The forms of ``e = u - r M u``, one a row, as coefficients of 1, r and r^2 (equation 15)."""
    if error is None:
        return np.array([[np.vdot(residuals, residuals), 0, 0]])
    lagged = error.lag(residuals)
    return polynomials_of(compress([residuals, lagged], [lagged], error))


def polynomials_of(rows: Array) -> Array:
    """As `polynomials`, from rows with the cross products of u, M u and M M u, or of u alone."""
    g = rows.T @ rows
    if len(g) == 1:
        return np.array([[g[0, 0], 0, 0]])
    return np.array(
        [
            [g[0, 0], -2 * g[0, 1], g[1, 1]],
            [g[1, 1], -2 * g[1, 2], g[2, 2]],
            [g[0, 1], -g[0, 2] - g[1, 1], g[1, 2]],
        ]
    )


def diagonals(error: Space | None, n: int) -> Array:
    """The diagonal of each form's matrix, one a row."""
    if error is None:
        return np.ones((1, n))
    matrix = error.matrix
    return np.array([np.ones(n), np.bincount(matrix.indices, matrix.data**2, n), np.zeros(n)])


def magnitudes(error: Space) -> Array:
    """The unit in which each form is measured where the paper weights them alike.

    The forms grow with different powers of M, so equal weights would make the estimates depend on its scale.
    M is measured by the mean sum of its rows, islands aside, which is 1 for the paper's standardised rows.
    """
    size = float(error.row_sums[error.row_sums > 0].mean())
    return np.array([1, size**2, size])


def normal_covariance(error: Space | None) -> Array:
    """T_W of equation (26): ``2 tr(A B) / n`` for each pair of the matrices."""
    if error is None:
        return np.array([[2.0]])
    return error.cached("moment covariance", lambda: _traces(error))


def _traces(error: Space) -> Array:
    second, turned = error.sum_of_squares, error.trace_of_square
    if error.dense is None:
        third, fourth = _sparse_traces(error.matrix)
    else:
        square = error.dense.T @ error.dense
        third, fourth = float(np.vdot(square, error.dense)), float(np.vdot(square, square))
    return (
        2
        / error.n
        * np.array([[error.n, second, 0], [second, fourth, third], [0, third, (second + turned) / 2]])
    )


def _sparse_traces(matrix: csr_array) -> tuple[float, float]:
    """The products of M'M with M, and with itself."""
    short, hubs = _without_hubs(matrix)
    third = float(np.vdot(hubs, matrix @ hubs))
    fourth = 2 * float(np.sum((short @ hubs) ** 2)) + float(np.sum((hubs.T @ hubs) ** 2))
    for rows, square in _square(short):
        third += square.multiply(matrix[rows]).sum()
        fourth += square.data @ square.data
    return third, fourth


def martingale_terms(innovations: Array, error: Space | None) -> Array:
    """Split each form, less its mean, into one term per unit that involves only earlier units."""
    squares = np.einsum("it,it->i", innovations, innovations)
    terms = diagonals(error, len(innovations)) * (squares - squares.mean())
    if error is None:
        return terms
    if error.dense is None:
        squared, plain = _sparse_earlier(error, innovations)
    else:
        matrices = error.dense.T @ error.dense, error.dense + error.dense.T
        squared, plain = (np.tril(matrix, -1) @ innovations for matrix in matrices)
    terms[1] += 2 * np.einsum("it,it->i", innovations, squared)
    terms[2] += np.einsum("it,it->i", innovations, plain)
    return terms


def _sparse_earlier(error: Space, innovations: Array) -> tuple[Array, Array]:
    """The strict lower triangles of M'M and of M + M', times the innovations."""
    short, hubs = _without_hubs(error.matrix)
    squared = np.vstack([tril(square, rows.start - 1) @ innovations for rows, square in _square(short)])
    for hub in hubs.T[:, :, None]:
        squared[1:] += hub[1:] * np.cumsum(hub * innovations, axis=0)[:-1]
    return squared, tril(error.matrix + error.transposed, -1) @ innovations


def _without_hubs(matrix: csr_array) -> tuple[csr_array, Array]:
    """M without the rows whose products would fill M'M, and those rows as columns."""
    lengths = np.diff(matrix.indptr)
    hubs = np.argsort(-lengths, kind="stable")[:_MOST_HUBS]
    hubs = hubs[lengths[hubs] > (_HUB_ENTRIES * matrix.nnz) ** 0.5]
    short = matrix[np.setdiff1d(np.arange(len(lengths)), hubs)] if len(hubs) else matrix
    return short, matrix[hubs].toarray().T


def _square(matrix: csr_array) -> Iterator[tuple[slice, csr_array]]:
    """Yield M'M by blocks of rows."""
    lengths, n, transposed = np.diff(matrix.indptr), matrix.shape[1], csr_array(matrix.T)
    entries = np.minimum(np.bincount(matrix.indices, np.repeat(lengths, lengths), n), n)
    breaks = np.flatnonzero(np.diff(np.cumsum(entries) // _PIECE)) + 1
    for first, last in pairwise([0, *breaks, n]):
        yield slice(first, last), transposed[first:last] @ matrix
