from spdpd._types import Array

def power_traces(
    matrix: tuple[Array, Array, Array],
    transposed: tuple[Array, Array, Array] | None,
    depth: int,
    sample: bool,
    threads: int,
) -> tuple[Array, float]: ...
