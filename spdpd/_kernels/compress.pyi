from scipy.sparse import csr_array

from spdpd._types import Array

def triangles(
    columns: list[Array],
    lagged: Array,
    matrix: csr_array | None,
    offsets: Array | None,
    demean: bool,
    difference: bool,
    means: Array | None,
    threads: int,
) -> Array: ...
