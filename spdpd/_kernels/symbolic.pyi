from spdpd._types import Array

def analyse(indptr: Array, indices: Array, proposal: Array) -> tuple[Array, Array, Array, Array]: ...
def fronts(
    indptr: Array, indices: Array, order: Array, position: Array, owner: Array, parent: Array, starts: Array
) -> tuple[Array, Array]: ...
def slots(
    indptr: Array,
    indices: Array,
    block: int,
    down: int,
    across: int,
    position: Array,
    owner: Array,
    first: Array,
    starts: Array,
    rows: Array,
    panels: Array,
) -> Array: ...
def children(parent: Array) -> tuple[Array, Array]: ...
def subtrees(parent: Array, work: Array, limit: float) -> Array: ...
def homes(parent: Array, groups: Array, sizes: Array) -> Array: ...
