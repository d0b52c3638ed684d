"""The fused kernel: apply I_T (x) W, remove effects, and fold the columns into a triangle."""
import numpy as np

from columns cimport collect_addresses
from common cimport add_dot, add_scaled, combine, hot, index_t, inlined, offset_t, on_cache_line, prefetch
from cython.parallel cimport prange, threadid
from libc.math cimport sqrt
from libc.string cimport memcpy, memset

# A row of so many periods, the usual block of a panel that is read in blocks, fills one vector.
cdef enum:
    LANES = 8

cdef struct Job:
    const index_t* indptr
    const index_t* indices
    const double* data
    const double** columns
    const unsigned char* lagged
    const double* offsets
    double* means
    offset_t n, periods, count, units
    bint demean, difference


cdef inline inlined lag(
    Job* job, const double* source, offset_t first, offset_t last, double* out
) noexcept nogil:
    cdef offset_t periods = job.periods, unit, start, end
    for unit in range(first, last):
        start, end = job.indptr[unit], job.indptr[unit + 1]
        if start < end:
            # The first and the last neighbours move steadily through the rows before and after this one.
            prefetch(source + (job.indices[start] + 256) * periods)
            prefetch(source + (job.indices[start] + 256) * periods + 7)
            prefetch(source + (job.indices[end - 1] + 256) * periods)
            prefetch(source + (job.indices[end - 1] + 256) * periods + 7)
        combine(
            out + (unit - first) * periods, <double>0, <double>1, job.data + start, 1, job.indices + start,
            end - start, source, periods,
        )


cdef inline inlined subtract_lagged(
    Job* job, const double* offsets, offset_t first, offset_t last, double* out
) noexcept nogil:
    # The lag of a number that all units share is that number times the row's sum.
    cdef offset_t unit, entry
    cdef double total
    for unit in range(first, last):
        total = 0
        for entry in range(job.indptr[unit], job.indptr[unit + 1]):
            total += job.data[entry]
        add_scaled(out + (unit - first) * job.periods, -total, offsets, job.periods)


cdef inline inlined demean_rows(
    const double* source, const double* offsets, offset_t units, double* out, double* means
) noexcept nogil:
    cdef double levels[LANES]
    cdef double row[LANES]
    cdef double gaps[LANES]
    cdef double start, mean
    cdef offset_t unit
    cdef int t
    for t in range(LANES):
        levels[t] = 0 if offsets == NULL else offsets[t]
    for unit in range(units):
        prefetch(source + (unit + 64) * LANES)
        start = source[unit * LANES] - levels[0]
        for t in range(LANES):
            row[t] = source[unit * LANES + t] - levels[t]
            gaps[t] = row[t] - start
        for t in range(LANES // 2):
            gaps[t] += gaps[t + LANES // 2]
        mean = start + ((gaps[0] + gaps[2]) + (gaps[1] + gaps[3])) / LANES
        for t in range(LANES):
            out[unit * LANES + t] = row[t] - mean
        if means != NULL:
            means[unit] = mean


cdef hot fill(
    Job* job, offset_t column, offset_t first, offset_t last, double* out, double* spare
) noexcept nogil:
    cdef offset_t periods = job.periods, units = last - first, unit, t
    cdef const double* source = job.columns[column] + first * periods
    cdef const double* offsets = job.offsets
    cdef double offset
    if offsets != NULL:
        offsets += column * periods
    if job.lagged[column]:
        lag(job, job.columns[column], first, last, spare)
        source = spare
        if offsets != NULL:
            subtract_lagged(job, offsets, first, last, spare)
            offsets = NULL
    if periods == LANES and job.demean and not job.difference:
        demean_rows(source, offsets, units, out, job.means + column * job.n + first if job.means else NULL)
        return
    if not job.lagged[column]:
        for t in range(0, units * periods, 8):
            prefetch(source + 256 * periods + t)
    # The block is written period by period, so that every later loop runs along the units.
    for t in range(periods):
        offset = 0 if offsets == NULL else offsets[t]
        for unit in range(units):
            out[t * units + unit] = source[unit * periods + t] - offset
    if job.difference:
        for t in range((periods - 1) * units):
            out[t] = out[t + units] - out[t]
        memset(out + (periods - 1) * units, 0, units * sizeof(double))
    elif job.demean:
        # Measured from the first period, a constant row becomes exactly zero.
        memset(spare, 0, units * sizeof(double))
        for t in range(1, periods):
            for unit in range(units):
                spare[unit] += out[t * units + unit] - out[unit]
        for unit in range(units):
            spare[unit] = out[unit] + spare[unit] / periods
        for t in range(periods):
            add_scaled(out + t * units, -1, spare, units)
        if job.means != NULL:
            memcpy(job.means + column * job.n + first, spare, units * sizeof(double))


cdef hot fold(double* triangle, double* block, offset_t rows, offset_t lead, offset_t count) noexcept nogil:
    # Householder reflections turn [triangle; block] into a triangle again.
    cdef offset_t j, other
    cdef double square, corner, head, product
    cdef double* pivot
    for j in range(count):
        pivot = block + j * lead
        square = 0
        add_dot(&square, pivot, pivot, rows)
        if square < 1e-290:
            continue
        head = triangle[j * count + j]
        corner = sqrt(head * head + square)
        if head > 0:
            corner = -corner
        head -= corner
        triangle[j * count + j] = corner
        for other in range(j + 1, count):
            product = head * triangle[j * count + other]
            add_dot(&product, pivot, block + other * lead, rows)
            product /= corner * head
            triangle[j * count + other] += product * head
            add_scaled(block + other * lead, product, pivot, rows)


cdef void run(Job* job, offset_t first, offset_t end, double* block, double* triangle) noexcept nogil:
    cdef offset_t last, column, rows, row
    while first < end:
        last = min(first + job.units, end)
        rows = (last - first) * job.periods
        for column in range(job.count):
            fill(job, column, first, last, block + column * rows, block + job.count * rows)
        for row in range(0, rows, 320):
            fold(triangle, block + row, min(rows - row, 320), rows, job.count)
        first = last


def triangles(
    list columns, const unsigned char[::1] lagged, matrix, const double[:, ::1] offsets,
    bint demean, bint difference, double[:, ::1] means, int threads,
):
    """Return stacked triangles R for which R'R is the cross product of the treated columns.

    Each column is an (n, T) array. It loses its row of offsets, is multiplied by matrix where
    lagged says so, and is then demeaned within units (the means go to means) or differenced.
    """
    cdef Job job
    cdef const double[:, ::1] view = columns[0]
    cdef offset_t piece, count = len(columns)
    job.n, job.periods, job.count = view.shape[0], view.shape[1], count
    cdef size_t[::1] addresses = np.empty(count, np.uintp)
    collect_addresses(columns, (job.n, job.periods), &addresses[0])
    if (
        lagged.shape[0] != count
        or (offsets is not None and (offsets.shape[0] != count or offsets.shape[1] != job.periods))
        or (means is not None and (means.shape[0] != count or means.shape[1] != job.n))
        or (np.any(lagged) and (matrix is None or matrix.shape != (job.n, job.n)))
    ):
        raise ValueError("The arguments do not fit the columns.")
    cdef const index_t[::1] indptr, indices
    cdef const double[::1] data
    job.indptr, job.indices, job.data = NULL, NULL, NULL
    if matrix is not None:
        indptr, indices, data = matrix.indptr, matrix.indices, matrix.data
        job.indptr = &indptr[0]
        if data.shape[0]:
            job.indices, job.data = &indices[0], &data[0]
    job.columns = <const double**>&addresses[0]
    job.lagged = &lagged[0]
    job.offsets = NULL if offsets is None else &offsets[0, 0]
    job.means = NULL if means is None else &means[0, 0]
    job.demean, job.difference = demean, difference
    job.units = min(job.n, 8 * max(1, 160 // job.periods))
    cdef offset_t pieces = max(1, min(32, job.n, job.n * job.periods // max(50000, 200 * count)))
    threads = min(threads, pieces)
    cdef double[:, :, ::1] out = np.zeros((pieces, count + 8, count))
    cdef double[:, ::1] blocks = np.empty((threads, job.units * job.periods * (count + 1) + 8))
    for piece in prange(pieces, nogil=True, num_threads=threads, schedule="dynamic"):
        run(
            &job, job.n * piece // pieces, job.n * (piece + 1) // pieces,
            <double*>on_cache_line(&blocks[threadid(), 0]), &out[piece, 0, 0],
        )
    return np.asarray(out)[:, :count].reshape(-1, count)
