"""The selected inverse, and products with the strict triangle of the whole inverse.

Z = A^-1 is dense, but its entries on each front follow from those on the parent's front. So does
s_i = sum of Z_ij e_j over the j eliminated after i; docs/numerics.md gives the recursion.
"""
import numpy as np

from common cimport add_dot, add_scaled, combine, hot, index_t, inlined, offset_t
from cpython.exc cimport PyErr_CheckSignals
from fronts cimport Fronts, layout, subtract_product
from libc.string cimport memcpy, memset

cdef enum:
    BLOCK = 24

cdef struct Sweep:
    const double* values
    double* inverse         # Z in the layout of the factors
    double* front           # Z on the current front, then Z'
    double* top             # stack of what parents hand to their children
    const index_t* eldest   # children from last to first
    const index_t* sibling
    const index_t* counting
    const double* vectors   # e for each side, in elimination order
    double* sums            # s
    double* passed          # what each subtree passes to its front in a forward solve
    double* carried         # Z[front, visited] e[visited]
    index_t* waiting        # how many children yet to be served have each row of the front
    double* row
    offset_t lanes


cdef hot pass_up(Fronts* fronts, Sweep* sweep, int side) noexcept nogil:
    cdef offset_t lanes = sweep.lanes, width, height, i, at
    cdef index_t node, up
    cdef double* passed = sweep.passed + side * fronts.starts[fronts.count] * lanes
    cdef const double* vectors = sweep.vectors + side * fronts.first[fronts.count] * lanes
    cdef const double* panel
    cdef double* x
    for node in range(fronts.count):
        width = fronts.first[node + 1] - fronts.first[node]
        height = fronts.starts[node + 1] - fronts.starts[node]
        panel = sweep.values + side * fronts.panels[fronts.count] + fronts.panels[node]
        x, up = passed + fronts.starts[node] * lanes, fronts.parent[node]
        add_scaled(x, 1, vectors + fronts.first[node] * lanes, width * lanes)
        for i in range(1, height):
            combine(
                x + i * lanes, <double>1, <double>-1, panel + i, height, sweep.counting,
                min(i, width), x, lanes,
            )
            if i >= width:
                at = fronts.starts[up] + fronts.places[fronts.starts[node] + i]
                add_scaled(passed + at * lanes, 1, x + i * lanes, lanes)


cdef inline inlined invert_front(
    const double** panel, double** z, int sides, offset_t width, offset_t height
) noexcept nogil:
    cdef offset_t end = width, begin, j, k, i
    cdef int side
    cdef double* column
    cdef const double* factors
    cdef double total
    while end > 0:
        begin = max(0, end - BLOCK)
        for side in range(sides):
            memset(z[side] + begin * height, 0, (end - begin) * height * sizeof(double))
            if height > end:
                subtract_product(
                    height - end, end - begin, height - end, z[side] + end * (height + 1), height,
                    panel[side] + end + begin * height, height, z[side] + end + begin * height, height,
                )
        for j in range(end - 1, begin - 1, -1):
            for side in range(sides):
                column, factors = z[side] + j * height, panel[side] + j * height
                for k in range(j + 1, end):
                    add_scaled(column + end, -factors[k], z[side] + end + k * height, height - end)
                    total = 0
                    add_dot(&total, z[sides - 1 - side] + k * height + j + 1, factors + j + 1, height - j - 1)
                    column[k] = -total
                total = 0
                add_dot(
                    &total, panel[sides - 1 - side] + j * (height + 1) + 1, column + j + 1, height - j - 1
                )
                column[j] = 1 / factors[j] - total
            for side in range(sides):
                for k in range(j + 1, end):
                    z[sides - 1 - side][j + k * height] = z[side][k + j * height]
        for side in range(sides):
            for i in range(end, height):
                for j in range(begin, end):
                    z[sides - 1 - side][j + i * height] = z[side][i + j * height]
        end = begin


cdef inline inlined carry(
    Sweep* sweep, const double* upper, const double* turned, double* carried, offset_t at,
    offset_t width, offset_t height,
) noexcept nogil:
    # Extend the carried sums to the supernode's own units, read s there, and then visit those units.
    cdef offset_t lanes = sweep.lanes, j
    cdef const double* vectors = sweep.vectors + at
    for j in range(width - 1, -1, -1):
        combine(
            carried + j * lanes, <double>0, <double>-1, upper + j * (height + 1) + 1, 1,
            sweep.counting + j + 1, height - j - 1, carried, lanes,
        )
    memcpy(sweep.sums + at, carried, width * lanes * sizeof(double))
    for j in range(width - 1):
        combine(
            sweep.sums + at + j * lanes, <double>1, <double>1, turned + j * (height + 1) + 1, 1,
            sweep.counting + j + 1, width - j - 1, vectors, lanes,
        )
    for j in range(height):
        combine(
            carried + j * lanes, <double>1, <double>1, turned + j * height, 1, sweep.counting, width,
            vectors, lanes,
        )


cdef hot visit(Fronts* fronts, Sweep* sweep, index_t node) noexcept nogil:
    cdef offset_t width = fronts.first[node + 1] - fronts.first[node]
    cdef offset_t height = fronts.starts[node + 1] - fronts.starts[node]
    cdef offset_t below = height - width, lanes = sweep.lanes, n = fronts.first[fronts.count]
    cdef offset_t i, j, size, skip, total = 0
    cdef int side, sides = fronts.sides
    cdef const double* panel[2]
    cdef double* z[2]
    cdef double* carried
    cdef double* out
    cdef const index_t* places
    cdef index_t child
    sweep.top -= sides * below * (below + lanes)
    for side in range(sides):
        panel[side] = sweep.values + side * fronts.panels[fronts.count] + fronts.panels[node]
        z[side] = sweep.front + side * height * height
        out = sweep.top + side * below * (below + lanes)
        for j in range(below):
            memcpy(z[side] + width + (width + j) * height, out + j * below, below * sizeof(double))
        memcpy(
            sweep.carried + (side * height + width) * lanes, out + below * below,
            below * lanes * sizeof(double),
        )
    invert_front(panel, z, sides, width, height)
    for side in range(sides):
        out = sweep.inverse + side * fronts.panels[fronts.count] + fronts.panels[node]
        memcpy(out, z[side], width * height * sizeof(double))
        if lanes:
            carry(
                sweep, panel[sides - 1 - side], z[sides - 1 - side], sweep.carried + side * height * lanes,
                (side * n + fronts.first[node]) * lanes, width, height,
            )
    memset(sweep.waiting, 0, height * sizeof(index_t))
    child = sweep.eldest[node]
    while child >= 0:
        skip = fronts.starts[child] + fronts.first[child + 1] - fronts.first[child]
        size = fronts.starts[child + 1] - skip
        total += sides * size * (size + lanes)
        for j in range(size if lanes else 0):
            sweep.waiting[fronts.places[skip + j]] += 1
        child = sweep.sibling[child]
    sweep.top += total
    out = sweep.top
    child = sweep.eldest[node]
    while child >= 0:
        skip = fronts.starts[child] + fronts.first[child + 1] - fronts.first[child]
        size, places = fronts.starts[child + 1] - skip, fronts.places + skip
        for j in range(size if lanes else 0):
            sweep.waiting[places[j]] -= 1
        for side in range(sides - 1, -1, -1):
            out -= size * (size + lanes)
            carried = sweep.carried + side * height * lanes
            for j in range(size):
                for i in range(size):
                    out[i + j * size] = z[side][places[i] + places[j] * height]
                memcpy(out + size * size + j * lanes, carried + places[j] * lanes, lanes * sizeof(double))
            # This child's subtree now counts as visited, for the rows that its elder siblings have.
            for i in range(height if lanes and sweep.sibling[child] >= 0 else 0):
                if sweep.waiting[i]:
                    for j in range(size):
                        sweep.row[j] = z[sides - 1 - side][places[j] + i * height]
                    combine(
                        carried + i * lanes, <double>1, <double>1, sweep.row, 1, sweep.counting, size,
                        sweep.passed + (side * fronts.starts[fronts.count] + skip) * lanes, lanes,
                    )
        child = sweep.sibling[child]


def select(pattern, const double[:, ::1] values, const double[:, :, ::1] vectors, offset_t stack):
    """Return Z on the pattern of the factors, and the triangle's products with vectors.

    vectors has shape (sides, n, lanes), in elimination order; its second side meets Z'.
    stack is the room, per side, for blocks of (rows below a supernode) x (those rows + lanes).
    """
    cdef Fronts fronts = layout(pattern, values)
    cdef offset_t lanes = vectors.shape[2], tallest = pattern.tallest, pause
    cdef index_t node
    cdef int side, sides = fronts.sides
    if vectors.shape[0] != sides or vectors.shape[1] != fronts.first[fronts.count]:
        raise ValueError("The vectors do not fit the matrix.")
    cdef index_t[::1] eldest = np.full(fronts.count, -1, np.int32), sibling = np.array(eldest)
    cdef index_t[::1] counting = np.arange(tallest + 1, dtype=np.int32)
    cdef double[:, ::1] inverse = np.empty_like(values)
    cdef double[::1] sums = np.empty(sides * vectors.shape[1] * lanes + 1)
    cdef double[::1] front = np.empty(sides * tallest * tallest), room = np.empty(sides * stack + 1)
    cdef double[::1] passed = np.zeros(sides * fronts.starts[fronts.count] * lanes + 1)
    cdef double[::1] carried = np.zeros(sides * tallest * lanes + 1)
    cdef index_t[::1] waiting = np.empty(tallest, np.int32)
    cdef double[::1] row = np.empty(tallest)
    cdef Sweep sweep = Sweep(
        &values[0, 0], &inverse[0, 0], &front[0], &room[0], &eldest[0], &sibling[0], &counting[0],
        NULL, &sums[0], &passed[0], &carried[0], &waiting[0], &row[0], lanes,
    )
    if lanes:
        sweep.vectors = &vectors[0, 0, 0]
    with nogil:
        for node in range(fronts.count):
            if fronts.parent[node] >= 0:
                sibling[node] = eldest[fronts.parent[node]]
                eldest[fronts.parent[node]] = node
        for side in range(sides if lanes else 0):
            pass_up(&fronts, &sweep, side)
    node = fronts.count
    while node > 0:
        PyErr_CheckSignals()
        pause = fronts.panels[node] - 1000000
        with nogil:
            while node > 0 and fronts.panels[node] > pause:
                node -= 1
                visit(&fronts, &sweep, node)
    return np.asarray(inverse), np.asarray(sums)[:sums.shape[0] - 1].reshape(np.shape(vectors))
