"""Several weights matrices in one order of the units."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from spdpd._linalg.space import Space
from spdpd._types import Array
from spdpd._weights.weights import Weights

# Rows that were summed in another order differ in their last bits.
_ROUNDING = 1e-14


def spaces_alongside(main: Weights, others: Mapping[str, tuple[Weights, Array]]) -> dict[str, Space]:
    """Put further weights in the order of the main ones, with one Space for all that are equal.

    Each comes with its row for each row of ``main``.
    """
    if all(weights is main for weights, _ in others.values()):
        return dict.fromkeys(others, main._space)
    known = [(main._matrix, main._space)]
    spaces = {}
    for name, (weights, order) in others.items():
        if weights is main:
            spaces[name] = main._space
            continue
        matrix = weights._matrix[order][:, order]
        matrix.sort_indices()
        same = [space for other, space in known if equal(matrix, other)]
        spaces[name] = same[0] if same else main._space.alongside(matrix)
        known.append((matrix, spaces[name]))
    return spaces


def equal(first: sparse.csr_array, second: sparse.csr_array) -> bool:
    """Tell whether two matrices with sorted indices are the same, apart from rounding."""
    pattern = np.array_equal(first.indptr, second.indptr) and np.array_equal(first.indices, second.indices)
    return pattern and np.allclose(first.data, second.data, rtol=_ROUNDING, atol=0)
