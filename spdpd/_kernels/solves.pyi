from spdpd._types import Array

def solve(
    pattern: object, values: Array, block: Array, scale: Array, transposed: bool, half: bool, threads: int
) -> Array: ...
