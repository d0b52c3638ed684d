"""Spatial autoregressive filters, applied to blocks of draws."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from spdpd._errors import DataError
from spdpd._types import Array

# Up to here a factorisation costs less than the overhead of iterating once per period.
_MOST_FACTORED = 5_000


def inverse_filter(matrix: csr_array, coefficient: float) -> Callable[[Array], Array]:
    """Return the map from a block b, with one row per unit, to (I - coefficient W)^-1 b."""
    if coefficient == 0:
        return lambda block: block
    n = matrix.shape[0]
    system = csr_array(eye_array(n, format="csr") - coefficient * matrix)
    if n <= _MOST_FACTORED:
        return splu(system.tocsc(), permc_spec="MMD_AT_PLUS_A").solve
    # With ids unrelated to location, products miss the cache at every link unless renumbered.
    order = reverse_cuthill_mckee(system, symmetric_mode=False)
    local = system[order][:, order]

    def solve(block: Array) -> Array:
        # All columns form one system, so that each pass over the matrix serves them all.
        operator = LinearOperator(
            (block.size, block.size), matvec=lambda x: (local @ x.reshape(block.shape)).ravel(), dtype=float
        )
        solution, failed = bicgstab(operator, block[order].ravel(), rtol=1e-10, maxiter=5_000)
        if failed:
            raise DataError(
                f"The spatial filter with coefficient {coefficient} did not converge. "
                "Move the coefficient away from the ends of `Weights.bounds`."
            )
        result = np.empty_like(block)
        result[order] = solution.reshape(block.shape)
        return result

    return solve
