from typing import Any

from spdpd._types import Array

def factorise(pattern: object, schedule: object, sides: list[Any], values: Array | None) -> Array: ...
