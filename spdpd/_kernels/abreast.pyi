from scipy.sparse import csr_array

from spdpd._types import Array

MOST_MATRICES: int

def pivots(
    pattern: object, homes: Array, matrix: csr_array, coefficients: Array, diagonals: Array
) -> Array: ...
