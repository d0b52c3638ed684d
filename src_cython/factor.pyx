"""Multifrontal L D U factorisation without pivoting, and solves with it."""
import numpy as np

from common cimport add_scaled, combine, hot, index_t, inlined, offset_t
from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from fronts cimport Fronts, layout, subtract_product
from libc.math cimport fabs
from libc.string cimport memmove, memset
from scipy.linalg.cython_blas cimport dgemm

cdef enum:
    BLOCK = 16
    WIDE = 128
    STRIP = 96
    LARGE = 100


def scatter(double[:, ::1] values, const offset_t[::1] slots, const double[::1] entries, double scale):
    """Add scale times the entries at their slots; one side takes only the lower triangle."""
    cdef offset_t size = values.shape[0] * values.shape[1], at
    cdef double* out = &values[0, 0]
    if slots.shape[0] != entries.shape[0]:
        raise ValueError("The entries do not fit their slots.")
    with nogil:
        for at in range(slots.shape[0]):
            if slots[at] < size:
                out[slots[at]] += scale * entries[at]


cdef inline inlined update(
    const double* mine, const double* other, offset_t height, offset_t begin, offset_t end,
    offset_t low, offset_t high, double* target, offset_t lead, double* work,
) noexcept nogil:
    # Subtract the pivots begin:end from the lower part of columns low:high, whose corner is target.
    cdef offset_t inner = end - begin, column = low, count, j, k
    while column < high:
        count = min(<offset_t>STRIP, high - column)
        for j in range(count):
            for k in range(begin, end):
                work[k - begin + j * inner] = other[column + j + k * height] * mine[k + k * height]
        subtract_product(
            height - column, count, inner, mine + column + begin * height, height, work, inner,
            target + (column - low) * (lead + 1), lead,
        )
        column += count


cdef inline inlined eliminate(
    double** panel, int sides, offset_t height, offset_t begin, offset_t end
) noexcept nogil:
    cdef offset_t j, k, i
    cdef int side
    cdef double* column
    cdef double inverse, value
    for j in range(begin, end):
        for side in range(sides):
            column = panel[side] + j * height
            for k in range(begin, j):
                value = -panel[sides - 1 - side][j + k * height] * panel[side][k + k * height]
                add_scaled(column + j, value, panel[side] + j + k * height, height - j)
            inverse = 1 / column[j]
            for i in range(j + 1, height):
                # Fill decays with distance, and subnormal numbers would be very slow.
                value = column[i] * inverse
                column[i] = 0 if fabs(value) < 1e-140 else value


cdef inline inlined extend(
    double* panel, double* rest, offset_t width, offset_t height,
    const double* child, const index_t* places, offset_t size,
) noexcept nogil:
    cdef offset_t i, j
    cdef double* column
    for j in range(size):
        if places[j] < width:
            column = panel + places[j] * height
        else:
            column = rest + (places[j] - width) * (height - width) - width
        for i in range(j, size):
            column[places[i]] += child[i + j * size]


cdef struct Stack:
    double* top
    index_t* owners
    index_t depth


cdef hot factor_node(
    Fronts* fronts, index_t node, double* values, Stack* stack, double* work, double* pivots
) noexcept nogil:
    cdef offset_t width = fronts.first[node + 1] - fronts.first[node]
    cdef offset_t height = fronts.starts[node + 1] - fronts.starts[node]
    cdef offset_t below = height - width, size, skip, outer = 0, stop, begin, end, j
    cdef double* panel[2]
    cdef double* rest = stack.top
    cdef int side, sides = fronts.sides
    cdef index_t child
    for side in range(sides):
        panel[side] = values + side * fronts.panels[fronts.count] + fronts.panels[node]
    if sides == 2:
        for j in range(width):
            panel[1][j + j * height] = panel[0][j + j * height]
    memset(rest, 0, sides * below * below * sizeof(double))
    while stack.depth > 0 and fronts.parent[stack.owners[stack.depth - 1]] == node:
        stack.depth -= 1
        child = stack.owners[stack.depth]
        skip = fronts.starts[child] + fronts.first[child + 1] - fronts.first[child]
        size = fronts.starts[child + 1] - skip
        stack.top -= sides * size * size
        for side in range(sides):
            extend(
                panel[side], rest + side * below * below, width, height,
                stack.top + side * size * size, fronts.places + skip, size,
            )
    while outer < width:
        stop = min(outer + WIDE, width)
        begin = outer
        while begin < stop:
            end = min(begin + BLOCK, stop)
            eliminate(panel, sides, height, begin, end)
            for side in range(sides):
                update(
                    panel[side], panel[sides - 1 - side], height, begin, end, end, stop,
                    panel[side] + end * (height + 1), height, work,
                )
            begin = end
        for side in range(sides):
            update(
                panel[side], panel[sides - 1 - side], height, outer, stop, stop, width,
                panel[side] + stop * (height + 1), height, work,
            )
            update(
                panel[side], panel[sides - 1 - side], height, outer, stop, width, height,
                rest + side * below * below, below, work,
            )
        outer = stop
    for j in range(width):
        pivots[fronts.first[node] + j] = panel[0][j + j * height]
    if below:
        if rest != stack.top:
            memmove(stack.top, rest, sides * below * below * sizeof(double))
        stack.top += sides * below * below
        stack.owners[stack.depth] = node
        stack.depth += 1


def factorise(pattern, double[:, ::1] values):
    """Overwrite the scattered matrix with its factors, and return the pivots."""
    cdef Fronts fronts = layout(pattern, values)
    cdef double[::1] pivots = np.empty(fronts.first[fronts.count]), work = np.empty(WIDE * STRIP)
    cdef double[::1] room = np.empty(fronts.sides * pattern.stack + 1)
    cdef index_t[::1] owners = np.empty(fronts.count, np.int32)
    cdef Stack stack = Stack(&room[0], &owners[0], 0)
    cdef index_t node = 0
    cdef offset_t pause
    while node < fronts.count:
        PyErr_CheckSignals()
        pause = fronts.panels[node] + 2000000
        with nogil:
            while node < fronts.count and fronts.panels[node] < pause:
                factor_node(&fronts, node, &values[0, 0], &stack, &work[0], &pivots[0])
                node += 1
    return np.asarray(pivots)


cdef inline inlined forward_block(
    const double* columns, const index_t* rows, offset_t width, offset_t height, offset_t lead,
    double* x, offset_t lanes, double* spare,
) noexcept nogil:
    cdef double* own = x + rows[0] * lanes
    cdef double one = 1, zero = 0
    cdef int m = lanes, n = height - width, k = width, ld = lead
    cdef bint large = width > 3 and width * n >= LARGE
    cdef offset_t i = 0
    # A sparse right-hand side reaches few supernodes.
    while i < width * lanes and own[i] == 0:
        i += 1
    if i == width * lanes:
        return
    for i in range(1, width if large else height):
        combine(x + rows[i] * lanes, <double>1, <double>-1, columns + i, lead, rows, min(i, width), x, lanes)
    if large:
        dgemm("N", "T", &m, &n, &k, &one, own, &m, <double*>columns + width, &ld, &zero, spare, &m)
        for i in range(n):
            add_scaled(x + rows[width + i] * lanes, -1, spare + i * lanes, lanes)


cdef inline inlined backward_block(
    const double* columns, const index_t* rows, offset_t width, offset_t height, offset_t lead,
    double* x, offset_t lanes, double* spare,
) noexcept nogil:
    cdef double* own = x + rows[0] * lanes
    cdef bint large = width > 3 and width * (height - width) >= LARGE
    cdef offset_t i, j
    cdef double inverse
    for j in range(width):
        inverse = 1 / columns[j * (lead + 1)]
        for i in range(lanes):
            own[j * lanes + i] *= inverse
    if large:
        for j in range(height - width):
            for i in range(lanes):
                spare[j * lanes + i] = x[rows[width + j] * lanes + i]
        subtract_product(lanes, width, height - width, spare, lanes, columns + width, lead, own, lanes)
    for j in range(width - 1, -1, -1):
        combine(
            own + j * lanes, <double>1, <double>-1, columns + j * (lead + 1) + 1, 1, rows + j + 1,
            (width if large else height) - j - 1, x, lanes,
        )


cdef hot substitute(
    Fronts* fronts, const double* lower, const double* upper, double* x, offset_t lanes, double* spare
) noexcept nogil:
    cdef offset_t width, height, j
    cdef index_t node
    for node in range(fronts.count):
        width = fronts.first[node + 1] - fronts.first[node]
        height = fronts.starts[node + 1] - fronts.starts[node]
        for j in range(0, width, 32):
            forward_block(
                lower + fronts.panels[node] + j * (height + 1), fronts.rows + fronts.starts[node] + j,
                min(width - j, 32), height - j, height, x, lanes, spare,
            )
    for node in range(fronts.count - 1, -1, -1):
        width = fronts.first[node + 1] - fronts.first[node]
        height = fronts.starts[node + 1] - fronts.starts[node]
        for j in range((width - 1) // 32 * 32, -1, -32):
            backward_block(
                upper + fronts.panels[node] + j * (height + 1), fronts.rows + fronts.starts[node] + j,
                min(width - j, 32), height - j, height, x, lanes, spare,
            )


def solve(
    pattern, const double[:, ::1] values, const double[:, ::1] block, const double[::1] scale,
    bint transposed, int threads,
):
    """Return diag(scale)^-1 A^-1 diag(scale) block, or the same with A' for A."""
    cdef Fronts fronts = layout(pattern, values)
    cdef const index_t[::1] order = pattern.order
    cdef offset_t n = order.shape[0], count = block.shape[1], piece, lanes, i, lane
    if block.shape[0] != n or scale.shape[0] != n:
        raise ValueError("The block does not fit the matrix.")
    cdef int lower = fronts.sides - 1 if transposed else 0
    cdef offset_t step = 32 if count >= 64 else 16 if count > 16 else 8
    cdef offset_t pieces = (count + step - 1) // step
    threads = max(1, min(threads, pieces)) if values.shape[1] * count > 300000 else 1
    cdef double[:, ::1] out = np.empty((n, count))
    # 64-byte rows that straddle cache lines would double the loads.
    cdef double[:, ::1] scratch = np.empty((threads, (n + pattern.tallest) * min(step, count) + 8))
    cdef double* x
    cdef double value
    for piece in prange(pieces, nogil=True, num_threads=threads, schedule="dynamic"):
        x = <double*>((<size_t>&scratch[threadid(), 0] + 63) & ~<size_t>63)
        lanes = min(step, count - piece * step)
        for i in range(n):
            value = scale[order[i]]
            for lane in range(lanes):
                x[i * lanes + lane] = value * block[order[i], piece * step + lane]
        substitute(&fronts, &values[lower, 0], &values[fronts.sides - 1 - lower, 0], x, lanes, x + n * lanes)
        for i in range(n):
            value = 1 / scale[order[i]]
            for lane in range(lanes):
                # As in the factors: far from a sparse right-hand side the solution underflows.
                out[order[i], piece * step + lane] = (
                    value * x[i * lanes + lane] if not fabs(x[i * lanes + lane]) < 1e-140 else 0
                )
    return np.asarray(out)
