"""The selected inverse, and products with the strict triangle of the whole inverse.

Z = A^-1 is dense, but its entries on each front follow from those on the parent's front. So does
s_i = sum of Z_ij e_j over the j eliminated after i; docs/numerics.md gives the recursion.
"""
import numpy as np

from common cimport add_dot, add_scaled, combine, hot, index_t, inlined, offset_t
from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from fronts cimport Fronts, height_of, layout, subtract_product, width_of
from libc.string cimport memcpy, memset

cdef enum:
    BLOCK = 24

cdef struct Sweep:
    const double* values
    double* inverse         # Z in the layout of the factors
    double* handed          # what parents hand to their children, at the children's homes
    const offset_t* homes
    const index_t* counting
    const double* vectors   # e for each side, in elimination order
    double* sums            # s
    double* passed          # what each subtree passes to its front in a forward solve
    offset_t lanes


cdef inline offset_t room_for(offset_t height, offset_t lanes, int sides) noexcept nogil:
    return height * (sides * (height + lanes) + 2) + 8


cdef hot pass_up(Fronts* fronts, Sweep* sweep, index_t node) noexcept nogil:
    cdef offset_t lanes = sweep.lanes, width = width_of(fronts, node), height = height_of(fronts, node), i
    cdef index_t child
    cdef const double* panel
    cdef double* passed
    cdef double* x
    cdef int side
    for side in range(fronts.sides):
        panel = sweep.values + side * fronts.panels[fronts.count] + fronts.panels[node]
        passed = sweep.passed + side * fronts.starts[fronts.count] * lanes
        x, child = passed + fronts.starts[node] * lanes, fronts.eldest[node]
        i = side * fronts.first[fronts.count] + fronts.first[node]
        memcpy(x, sweep.vectors + i * lanes, width * lanes * sizeof(double))
        memset(x + width * lanes, 0, (height - width) * lanes * sizeof(double))
        while child >= 0:
            for i in range(fronts.starts[child] + width_of(fronts, child), fronts.starts[child + 1]):
                add_scaled(x + fronts.places[i] * lanes, 1, passed + i * lanes, lanes)
            child = fronts.sibling[child]
        for i in range(1, height):
            combine(
                x + i * lanes, <double>1, <double>-1, panel + i, height, sweep.counting,
                min(i, width), x, lanes,
            )


cdef void multiply_border(
    double* z, const double* panel, offset_t height, offset_t begin, offset_t end, int threads
) noexcept nogil:
    # Z[end:, begin:end] -= Z[end:, end:] L[end:, begin:end], in the tiles that one call would use.
    cdef offset_t rest = height - end, row
    cdef const double* inner = z + end * (height + 1)
    panel, z = panel + end + begin * height, z + end + begin * height
    if threads == 1 or rest < 128:
        subtract_product(rest, end - begin, rest, inner, height, panel, height, False, z, height)
        return
    for row in prange(0, rest, 64, num_threads=threads, schedule="dynamic"):
        subtract_product(
            min(rest - row, 64), end - begin, rest, inner + row, height, panel, height, False,
            z + row, height,
        )


cdef inline inlined invert_front(
    const double** panel, double** z, int sides, offset_t width, offset_t height, int threads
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
            multiply_border(z[side], panel[side], height, begin, end, threads)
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


cdef hot visit(Fronts* fronts, Sweep* sweep, index_t node, double* room, int threads) noexcept nogil:
    cdef offset_t width = width_of(fronts, node), height = height_of(fronts, node)
    cdef offset_t below = height - width, lanes = sweep.lanes, n = fronts.first[fronts.count]
    cdef offset_t i, j, size, skip
    cdef int side, sides = fronts.sides
    cdef const double* panel[2]
    cdef double* z[2]           # Z on this front, then Z'
    cdef double* carried[2]     # Z[front, visited] e[visited]
    cdef double* row = room + sides * height * (height + lanes)
    # How many children yet to be served have each row of the front.
    cdef double* waiting = row + height
    cdef double* out = sweep.handed + sweep.homes[node]
    cdef const index_t* places
    cdef index_t child = fronts.eldest[node]
    for side in range(sides):
        panel[side] = sweep.values + side * fronts.panels[fronts.count] + fronts.panels[node]
        z[side] = room + side * height * (height + lanes)
        carried[side] = z[side] + height * height
        for j in range(below):
            memcpy(z[side] + width + (width + j) * height, out + j * below, below * sizeof(double))
        memcpy(carried[side] + width * lanes, out + below * below, below * lanes * sizeof(double))
        out += below * (below + lanes)
    invert_front(panel, z, sides, width, height, threads)
    for side in range(sides):
        out = sweep.inverse + side * fronts.panels[fronts.count] + fronts.panels[node]
        memcpy(out, z[side], width * height * sizeof(double))
        if lanes:
            carry(
                sweep, panel[sides - 1 - side], z[sides - 1 - side], carried[side],
                (side * n + fronts.first[node]) * lanes, width, height,
            )
    memset(waiting, 0, height * sizeof(double))
    while lanes and child >= 0:
        for i in range(fronts.starts[child] + width_of(fronts, child), fronts.starts[child + 1]):
            waiting[fronts.places[i]] += 1
        child = fronts.sibling[child]
    child = fronts.eldest[node]
    while child >= 0:
        skip = fronts.starts[child] + width_of(fronts, child)
        size, places = fronts.starts[child + 1] - skip, fronts.places + skip
        out = sweep.handed + sweep.homes[child]
        for j in range(size if lanes else 0):
            waiting[places[j]] -= 1
        for side in range(sides):
            for j in range(size):
                for i in range(size):
                    out[i + j * size] = z[side][places[i] + places[j] * height]
            out += size * size
            for j in range(size if lanes else 0):
                memcpy(out + j * lanes, carried[side] + places[j] * lanes, lanes * sizeof(double))
            out += size * lanes
            # This child's subtree now counts as visited, for the rows that its elder siblings have.
            for i in range(height if lanes and fronts.sibling[child] >= 0 else 0):
                if waiting[i]:
                    for j in range(size):
                        row[j] = z[sides - 1 - side][places[j] + i * height]
                    combine(
                        carried[side] + i * lanes, <double>1, <double>1, row, 1, sweep.counting, size,
                        sweep.passed + (side * fronts.starts[fronts.count] + skip) * lanes, lanes,
                    )
        child = fronts.sibling[child]


def select(pattern, schedule, const double[:, ::1] values, const double[:, :, ::1] vectors):
    """Return Z on the pattern of the factors, and the triangle's products with vectors.

    vectors has shape (sides, n, lanes), in elimination order; its second side meets Z'.
    """
    cdef int sides = values.shape[0], threads = schedule.threads, thread
    cdef Fronts fronts = layout(pattern, sides, values)
    cdef offset_t lanes = vectors.shape[2], each = room_for(schedule.tallest, lanes, sides), task, first, last
    cdef index_t node
    if vectors.shape[0] != sides or vectors.shape[1] != fronts.first[fronts.count]:
        raise ValueError("The vectors do not fit the matrix.")
    cdef const index_t[:, ::1] subtrees = schedule.subtrees
    cdef const index_t[::1] top = schedule.top, counting = np.arange(pattern.tallest + 1, dtype=np.int32)
    cdef const offset_t[::1] homes = schedule.square_homes(sides, lanes)
    cdef double[:, ::1] inverse = np.empty_like(values)
    cdef double[::1] sums = np.empty(sides * vectors.shape[1] * lanes + 1)
    cdef double[::1] room = np.empty(max(threads * each, room_for(pattern.tallest, lanes, sides)))
    cdef double[::1] handed = np.empty(homes[fronts.count] + 1)
    cdef double[::1] passed = np.empty(sides * fronts.starts[fronts.count] * lanes + 1)
    cdef Sweep sweep = Sweep(
        &values[0, 0], &inverse[0, 0], &handed[0], &homes[0], &counting[0], NULL, &sums[0], &passed[0], lanes
    )
    if lanes:
        sweep.vectors = &vectors[0, 0, 0]
        with nogil:
            for task in prange(subtrees.shape[0], num_threads=threads, schedule="dynamic"):
                for node in range(subtrees[task, 0], subtrees[task, 1]):
                    pass_up(&fronts, &sweep, node)
            for task in range(top.shape[0]):
                pass_up(&fronts, &sweep, top[task])
    for first, last in schedule.top_rounds[::-1]:
        PyErr_CheckSignals()
        with nogil:
            for task in range(last - 1, first - 1, -1):
                visit(&fronts, &sweep, top[task], &room[0], threads)
    for first, last in schedule.subtree_rounds:
        PyErr_CheckSignals()
        for task in prange(first, last, nogil=True, num_threads=threads, schedule="dynamic"):
            thread = threadid()
            for node in range(subtrees[task, 1] - 1, subtrees[task, 0] - 1, -1):
                visit(&fronts, &sweep, node, &room[thread * each], 1)
    return np.asarray(inverse), np.asarray(sums)[:sums.shape[0] - 1].reshape(np.shape(vectors))
