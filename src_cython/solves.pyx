"""Solves with the factors, for many right-hand sides at once."""
import numpy as np

from common cimport add_scaled, combine, hot, index_t, inlined, offset_t, on_cache_line
from cython.parallel cimport prange, threadid
from fronts cimport Fronts, height_of, layout, subtract_product, width_of
from libc.math cimport fabs
from libc.string cimport memset

cdef enum:
    LARGE = 100


cdef inline inlined forward_block(
    const double* columns, const index_t* rows, offset_t width, offset_t height, offset_t lead,
    double* x, offset_t lanes, double* spare,
) noexcept nogil:
    cdef double* own = x + rows[0] * lanes
    cdef offset_t i = 0, below = height - width
    cdef bint large = width > 3 and width * below >= LARGE
    # A sparse right-hand side reaches few supernodes.
    while i < width * lanes and own[i] == 0:
        i += 1
    if i == width * lanes:
        return
    for i in range(1, width if large else height):
        combine(x + rows[i] * lanes, <double>1, <double>-1, columns + i, lead, rows, min(i, width), x, lanes)
    if large:
        memset(spare, 0, below * lanes * sizeof(double))
        subtract_product(lanes, below, width, own, lanes, columns + width, lead, True, spare, lanes)
        for i in range(below):
            add_scaled(x + rows[width + i] * lanes, 1, spare + i * lanes, lanes)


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
        subtract_product(lanes, width, height - width, spare, lanes, columns + width, lead, False, own, lanes)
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
        width, height = width_of(fronts, node), height_of(fronts, node)
        for j in range(0, width, 32):
            forward_block(
                lower + fronts.panels[node] + j * (height + 1), fronts.rows + fronts.starts[node] + j,
                min(width - j, 32), height - j, height, x, lanes, spare,
            )
    for node in range(fronts.count - 1 if upper != NULL else -1, -1, -1):
        width, height = width_of(fronts, node), height_of(fronts, node)
        for j in range((width - 1) // 32 * 32, -1, -32):
            backward_block(
                upper + fronts.panels[node] + j * (height + 1), fronts.rows + fronts.starts[node] + j,
                min(width - j, 32), height - j, height, x, lanes, spare,
            )


def solve(
    pattern, const double[:, ::1] values, const double[:, ::1] block, const double[::1] scale,
    bint transposed, bint half, int threads,
):
    """Return diag(scale)^-1 A^-1 diag(scale) block, or the same with A' for A.

    With half, L stands for A.
    """
    cdef Fronts fronts = layout(pattern, values.shape[0], values)
    cdef const index_t[::1] order = pattern.order
    cdef offset_t n = order.shape[0], count = block.shape[1], piece, lanes, i, lane
    if block.shape[0] != n or scale.shape[0] != n:
        raise ValueError("The block does not fit the matrix.")
    cdef int lower = fronts.sides - 1 if transposed else 0
    cdef const double* upper = &values[fronts.sides - 1 - lower, 0]
    if half:
        upper = NULL
    cdef offset_t step = 32 if count >= 64 else 16 if count > 16 else 8
    cdef offset_t pieces = (count + step - 1) // step
    threads = max(1, min(threads, pieces))
    cdef double[:, ::1] out = np.empty((n, count))
    # 64-byte rows that straddle cache lines would double the loads.
    cdef double[:, ::1] scratch = np.empty((threads, (n + pattern.tallest) * min(step, count) + 8))
    cdef double* x
    cdef double value
    for piece in prange(pieces, nogil=True, num_threads=threads, schedule="dynamic"):
        x = <double*>on_cache_line(&scratch[threadid(), 0])
        lanes = min(step, count - piece * step)
        for i in range(n):
            value = scale[order[i]]
            for lane in range(lanes):
                x[i * lanes + lane] = value * block[order[i], piece * step + lane]
        substitute(&fronts, &values[lower, 0], upper, x, lanes, x + n * lanes)
        for i in range(n):
            value = 1 / scale[order[i]]
            for lane in range(lanes):
                # As in the factors: far from a sparse right-hand side the solution underflows.
                out[order[i], piece * step + lane] = (
                    value * x[i * lanes + lane] if not fabs(x[i * lanes + lane]) < 1e-140 else 0
                )
    return np.asarray(out)
