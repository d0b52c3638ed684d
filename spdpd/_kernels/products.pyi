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
def weighted_sum(columns: list[Array], weights: Array, out: Array, threads: int) -> None: ...
