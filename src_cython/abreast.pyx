"""The pivots of a few symmetric matrices with one pattern, side by side in vector lanes.

On a small map most fronts have a few rows, so one factorisation spends its time on finding entries and
starting loops. Several matrices can share all of that.
"""
import numpy as np

from common cimport hot, index_t, inlined, offset_t, on_cache_line
from fronts cimport Fronts, height_of, layout, width_of
from libc.math cimport fabs
from libc.string cimport memset

# An entry of a front is LANES numbers. Columns are worked TILE entries at a time, and what that writes
# past the last row falls into padding.
cdef enum:
    LANES = 4
    TILE = 4

MOST_MATRICES = LANES

# The latest front to hold a unit, and its row there.
cdef struct Place:
    index_t front, row

cdef struct Job:
    Fronts fronts
    const index_t* indptr
    const index_t* indices
    const double* data
    const index_t* order
    const index_t* position
    const offset_t* homes
    double coefficients[LANES]
    double* pivots      # at first the diagonals
    double* updates     # what each supernode passes to its parent: a packed lower triangle
    double* front
    double* scaled      # one row of the factor, times the pivots
    Place* places
    index_t strays      # entries outside the pattern


cdef inline inlined add_entries(double* out, const double* first, const double* second) noexcept nogil:
    cdef double total[LANES]
    cdef int lane
    for lane in range(LANES):
        total[lane] = first[lane] + second[lane]
    for lane in range(LANES):
        out[lane] = total[lane]


cdef inline inlined add_links(Job* job, index_t own, offset_t height, double* column) noexcept nogil:
    # A link to an earlier unit goes to the padding, which spares a branch that cannot be predicted.
    cdef const index_t* indices = job.indices
    cdef const index_t* position = job.position
    cdef const Place* places = job.places
    cdef const double* data = job.data
    cdef index_t unit = job.order[own], front = places[own].front, entry, other, strays = 0
    cdef offset_t row
    cdef double coefficients[LANES]
    cdef double values[LANES]
    cdef int lane
    for lane in range(LANES):
        coefficients[lane] = job.coefficients[lane]
    for entry in range(job.indptr[unit], job.indptr[unit + 1]):
        other = position[indices[entry]]
        row = height + ((other >= own) & (places[other].front == front)) * (places[other].row - height)
        strays += (other >= own) & (places[other].front != front)
        for lane in range(LANES):
            values[lane] = coefficients[lane] * data[entry]
        add_entries(column + row * LANES, column + row * LANES, values)
    for lane in range(LANES):
        column[height * LANES + lane] = 0
    job.strays += strays


cdef inline inlined assemble(Job* job, index_t node, offset_t lead) noexcept nogil:
    cdef Fronts* fronts = &job.fronts
    cdef const index_t* rows = fronts.rows + fronts.starts[node]
    cdef offset_t height = height_of(fronts, node), size, i, j
    cdef index_t child = fronts.eldest[node]
    cdef const index_t* places
    cdef const double* source
    cdef double* column
    cdef double* entry
    memset(job.front, 0, height * lead * sizeof(double))
    for i in range(height):
        job.places[rows[i]] = Place(node, i)
    for j in range(width_of(fronts, node)):
        column = job.front + j * lead
        add_entries(column + j * LANES, column + j * LANES, job.pivots + rows[j] * LANES)
        add_links(job, rows[j], height, column)
    while child >= 0:
        size = height_of(fronts, child) - width_of(fronts, child)
        places, source = fronts.places + fronts.starts[child + 1] - size, job.updates + job.homes[child]
        for j in range(size):
            column = job.front + places[j] * lead
            for i in range(j, size):
                entry = column + <offset_t>places[i] * LANES
                add_entries(entry, entry, source)
                source += LANES
        child = fronts.sibling[child]


cdef inline inlined update_tile(
    double* out, const double* own, const double* factor, const double* scaled, offset_t inner, offset_t lead
) noexcept nogil:
    # out = own, less these rows of the factor's first columns times scaled.
    cdef double total[TILE][LANES]
    cdef offset_t k
    cdef int row, lane
    for row in range(TILE):
        for lane in range(LANES):
            total[row][lane] = 0
    for k in range(inner):
        for row in range(TILE):
            for lane in range(LANES):
                total[row][lane] -= factor[k * lead + row * LANES + lane] * scaled[k * LANES + lane]
    for row in range(TILE):
        add_entries(out + row * LANES, own + row * LANES, total[row])


cdef inline inlined divide(double* entries, offset_t count, const double* pivot) noexcept nogil:
    cdef double inverse[LANES]
    cdef double value
    cdef offset_t i
    cdef int lane
    for lane in range(LANES):
        inverse[lane] = 1 / pivot[lane]
    for i in range(count):
        for lane in range(LANES):
            # Fill decays with distance, and subnormal numbers would be very slow.
            value = entries[i * LANES + lane] * inverse[lane]
            entries[i * LANES + lane] = 0 if fabs(value) < 1e-140 else value


cdef hot eliminate(Job* job, index_t node) noexcept nogil:
    cdef offset_t width = width_of(&job.fronts, node), height = height_of(&job.fronts, node)
    cdef offset_t lead = (height + TILE - 1) * LANES, inner, tile, at, j, k
    cdef double* pivots = job.pivots + job.fronts.first[node] * LANES
    cdef double* update = job.updates + job.homes[node]
    cdef double* front = job.front
    cdef double* out
    cdef double product[LANES]
    cdef int lane
    assemble(job, node, lead)
    for j in range(height):
        inner = min(j, width)
        for k in range(inner):
            for lane in range(LANES):
                product[lane] = front[k * lead + j * LANES + lane] * pivots[k * LANES + lane]
            for lane in range(LANES):
                job.scaled[k * LANES + lane] = product[lane]
        out = front + j * (lead + LANES) if j < width else update
        for tile in range((height - j + TILE - 1) // TILE):
            at = (j + tile * TILE) * LANES
            update_tile(out + tile * TILE * LANES, front + j * lead + at, front + at, job.scaled, inner, lead)
        if j < width:
            for lane in range(LANES):
                pivots[j * LANES + lane] = out[lane]
            divide(out + LANES, height - j - 1, out)
        else:
            update += (height - j) * LANES


def pivots(pattern, const offset_t[::1] homes, matrix, const double[::1] coefficients, diagonals):
    """Return a row of pivots for each ``diag(diagonals[i]) + coefficients[i] matrix``.

    The matrix is symmetric. homes has room for MOST_MATRICES triangles at each supernode, on one stack.
    """
    cdef const index_t[::1] order = pattern.order, position = pattern.position
    cdef const index_t[::1] indptr = matrix.indptr, indices = matrix.indices
    cdef const double[::1] data = matrix.data
    cdef index_t n = order.shape[0], node
    cdef offset_t count = coefficients.shape[0], tallest = pattern.tallest
    cdef Job job
    cdef int lane
    job.fronts = layout(pattern, 1, None)
    if (
        count > LANES or matrix.shape != (n, n) or diagonals.shape != (count, n)
        or homes.shape[0] != job.fronts.count + 1
    ):
        raise ValueError("The matrices do not fit the analysed pattern.")
    # A spare lane factorises the identity.
    found = np.ones((n, LANES))
    found[:, :count] = diagonals.take(order, axis=1).T
    for lane in range(LANES):
        job.coefficients[lane] = coefficients[lane] if lane < count else 0
    cdef double[:, ::1] pivots = found
    cdef double[::1] updates = np.empty(homes[job.fronts.count] + TILE * LANES + 8)
    cdef double[::1] room = np.empty(tallest * (tallest + TILE) * LANES + 8)
    cdef index_t[:, ::1] places = np.full((n, 2), -1, np.int32)
    job.indptr, job.indices, job.data = &indptr[0], NULL, NULL
    if data.shape[0]:
        job.indices, job.data = &indices[0], &data[0]
    job.order, job.position, job.homes, job.places = &order[0], &position[0], &homes[0], <Place*>&places[0, 0]
    job.pivots, job.updates, job.strays = &pivots[0, 0], <double*>on_cache_line(&updates[0]), 0
    job.scaled = <double*>on_cache_line(&room[0])
    job.front = job.scaled + tallest * LANES
    with nogil:
        for node in range(job.fronts.count):
            eliminate(&job, node)
    if job.strays:
        raise ValueError("The matrix has an entry outside the analysed pattern.")
    return np.ascontiguousarray(found.T[:count])
