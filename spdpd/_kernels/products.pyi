from scipy.sparse import csr_array

from spdpd._types import Array

def multiply(
    indptr: Array,
    indices: Array,
    data: Array,
    x: Array,
    out: Array,
    scale: float,
    shift: float,
    keep: float,
    extra: Array,
    weight: float,
    dots: bool,
    threads: int,
) -> Array: ...
def power_traces(
    matrix: csr_array, transposed: csr_array | None, depth: int, stride: int, threads: int
) -> Array: ...
