"""The ends of the spectrum of a non-negative matrix."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse import csr_array

from spdpd._errors import WeightsError
from spdpd._kernels import graph
from spdpd._linalg.factor import Factor, Term
from spdpd._linalg.flow import Flow
from spdpd._linalg.pattern import Pattern, as_csr
from spdpd._threads import threads_for
from spdpd._types import Array

# Up to this many units on cycles, all their eigenvalues take a fraction of a second.
DENSE_UNITS = 500
# Row sums whose relative difference is less than this differ by rounding alone.
SUM_ROUNDING = 1e-12
# Lanczos looks at its Ritz value every so many steps, and stops at a relative change near rounding.
_CHECK_EVERY, _SETTLED = 10, 1e-13
# After the first count of steps a factorisation is quicker. With one, the second is ample.
_PLAIN_STEPS, _SHIFTED_STEPS = 300, 500
# The shift starts this share past the Ritz value, and moves out by the factor until it clears the end.
_FIRST_MARGIN, _MARGIN_GROWTH = 1e-4, 4
# A double eigenvalue splits by the root of the rounding error, so this share of the largest is noise.
_NEGLIGIBLE = 1e-7
# The leftmost eigenvalues may be complex pairs, so several are found in the hope of a real one.
_LEFTMOST = 8
# A basis twice ARPACK's default separates crowded ends, and the restarts bound the time it may take.
_ARNOLDI = {"ncv": 40, "tol": 1e-12, "maxiter": 300}

End = Literal["lowest", "highest"]


class RitzValue(NamedTuple):
    """An estimate of an eigenvalue, and whether further steps would leave it as it is."""

    value: float
    settled: bool


def at_end(values: Array, end: End) -> float:
    """The lowest or the highest of some real values."""
    return float(values.min() if end == "lowest" else values.max())


def common_row_sum(matrix: csr_array) -> float | None:
    """The sum shared by all rows with links, if they link to such rows only: then it is the radius."""
    linked = np.diff(matrix.indptr) > 0
    sums = (matrix @ linked.astype(float))[linked]
    if not len(sums):
        return 0.0
    top = float(sums.max())
    if top - sums.min() > SUM_ROUNDING * top:
        return None
    return 1.0 if abs(top - 1) < SUM_ROUNDING else top


def lanczos(apply: Callable[[Array], Array], n: int, steps: int, end: End) -> RitzValue:
    """Return the lowest or highest Ritz value, and whether it has settled."""
    vector = np.random.default_rng(0).standard_normal(n)
    if end == "highest":
        # Its eigenvector is positive, so a positive start is near it.
        vector += 1
    vector /= np.linalg.norm(vector)
    previous, coupling, value = np.zeros(n), 0.0, np.inf
    diagonal: list[float] = []
    couplings: list[float] = []
    for step in range(1, steps + 1):
        image = apply(vector) - coupling * previous
        diagonal.append(float(image @ vector))
        image -= diagonal[-1] * vector
        coupling = float(np.linalg.norm(image))
        exhausted = coupling <= _SETTLED * max([abs(diagonal[0]), *couplings[:1]])
        if step % _CHECK_EVERY == 0 or step == steps or exhausted:
            last, value = value, at_end(eigvalsh_tridiagonal(np.array(diagonal), np.array(couplings)), end)
            if exhausted or abs(value - last) <= _SETTLED * abs(value):
                return RitzValue(value, settled=True)
        couplings.append(coupling)
        previous, vector = vector, image / coupling
    return RitzValue(value, settled=False)


def symmetric_end(matrix: csr_array, end: End) -> float:
    """Return the lowest or highest eigenvalue of a symmetric matrix."""
    n = matrix.shape[0]
    value, settled = lanczos(matrix.dot, n, _PLAIN_STEPS, end)
    if settled:
        return value
    # On a large regular map the eigenvalues crowd at the ends. A shifted inverse spreads them out.
    pattern = Pattern.of([matrix], symmetric=True)
    margin = _FIRST_MARGIN
    while True:
        shift = 1 / (value * (1 + margin))
        factor = Factor(pattern, [Term(1), Term(-shift, matrix)])
        if (factor.pivots > 0).all():
            break
        margin *= _MARGIN_GROWTH
    top = lanczos(lambda x: factor.solve(x[:, None])[:, 0], n, _SHIFTED_STEPS, "highest").value
    return (1 - 1 / top) / shift


def real_end(eigenvalues: Array, end: End) -> float:
    """The lowest or highest real eigenvalue; without a negative one, the lowest real part."""
    if end == "highest":
        return float(eigenvalues.real.max())
    real = eigenvalues.real[np.abs(eigenvalues.imag) <= _NEGLIGIBLE * np.abs(eigenvalues).max()]
    negative = real[real < -_NEGLIGIBLE * np.abs(eigenvalues).max()]
    return float(negative.min() if len(negative) else eigenvalues.real.min())


def asymmetric_end(matrix: csr_array, end: End) -> float:
    """Return the lowest or highest real eigenvalue of any non-negative matrix."""
    from scipy.sparse.linalg import ArpackNoConvergence, eigs

    # One-way links add only zero eigenvalues, which iterative methods smear out.
    inner = Flow(matrix).cycles
    n = inner.shape[0]
    if n <= DENSE_UNITS:
        return real_end(np.linalg.eigvals(inner.toarray()), end) if n else 0.0
    count, which = (_LEFTMOST, "SR") if end == "lowest" else (1, "LR")
    start = np.random.default_rng(0).random(n)
    # ARPACK's test of convergence turns absolute for tiny eigenvalues.
    size = float(inner.sum(axis=1).max())
    try:
        found = eigs(inner / size, count, which=which, v0=start, return_eigenvectors=False, **_ARNOLDI)
    except ArpackNoConvergence as failure:
        found = failure.eigenvalues
    if len(found):
        return size * real_end(found, end)
    if end == "lowest":
        return -spectral_radius(matrix)
    raise WeightsError(
        "The largest eigenvalue of the weights was not found. Use normalize='row' or 'minmax'."
    )


def spectral_radius(matrix: csr_array) -> float:
    """Return the largest eigenvalue of a non-negative matrix without a diagonal."""
    matrix = as_csr(matrix)
    common = common_row_sum(matrix)
    if common is not None:
        return common
    found = graph.symmetrise(matrix.indptr, matrix.indices, matrix.data, threads_for(matrix.nnz))
    if found is None:
        return asymmetric_end(matrix, "highest")
    _, data = found
    return symmetric_end(csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape), "highest")
