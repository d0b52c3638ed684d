from collections.abc import Callable

from spdpd._types import Array

def minimum_degree(indptr: Array, indices: Array, check: Callable[[float], None]) -> Array: ...
