from spdpd._types import Array

def product_traces(
    matrix: tuple[Array, Array, Array],
    transposed: tuple[Array, Array, Array] | None,
    scale: float,
    shift: float,
    squeeze: float,
    depth: int,
    sample: bool,
    threads: int,
) -> tuple[Array, float]: ...
