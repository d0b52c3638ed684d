"""Single passes over the rows of a CSR matrix: checks, normalising, and traces of its first powers."""
import numpy as np

from common cimport hot, index_t, inlined, offset_t
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, fabs

# Work is cut into pieces that do not depend on the number of threads, and so neither do sums.
cdef enum:
    PIECES = 32
    RUN = 8             # links that are copied at once
    PLAIN_SUM = 16      # values that are added in turn; more are added in halves, which rounds less

cdef struct Links:
    const index_t* indptr
    const index_t* indices
    const float* data
    offset_t size


cdef inline bint is_clean_row(
    const index_t* indices, const double* data, index_t size, index_t row
) noexcept nogil:
    cdef index_t entry, before = -1
    cdef bint clean = True
    for entry in range(size):
        clean &= (before < indices[entry]) & (indices[entry] != row)
        clean &= (0 < data[entry]) & (data[entry] < INFINITY)
        before = indices[entry]
    return clean


def all_clean(const index_t[::1] indptr, const index_t[::1] indices, const double[::1] data, int threads):
    """Whether each row is strictly sorted, skips the diagonal, and holds only positive, finite values."""
    cdef index_t row, faults = 0
    for row in prange(indptr.shape[0] - 1, nogil=True, num_threads=threads, schedule="static"):
        if indptr[row] < indptr[row + 1]:
            faults += not is_clean_row(
                &indices[indptr[row]], &data[indptr[row]], indptr[row + 1] - indptr[row], row
            )
    return faults == 0


cdef double add_up(const double* values, index_t size) noexcept nogil:
    cdef double total = 0
    cdef index_t i
    if size > PLAIN_SUM:
        return add_up(values, size // 2) + add_up(values + size // 2, size - size // 2)
    for i in range(size):
        total += values[i]
    return total


cdef inline double normalise(double* values, index_t size, double rounding) noexcept nogil:
    # Returns the least new value, or -1 if the sum overflows.
    cdef double total = add_up(values, size), least = values[0], greatest = values[0]
    cdef index_t i
    if not total < INFINITY:
        return -1
    for i in range(size):
        least, greatest = min(least, values[i]), max(greatest, values[i])
    if least == greatest:
        least = 1.0 / size
        for i in range(size):
            values[i] = least
    elif fabs(total - 1) > rounding:
        least /= total
        for i in range(size):
            values[i] /= total
    return least


def normalise_rows(const index_t[::1] indptr, double[::1] data, double rounding, int threads):
    """Divide each row of positive values by its sum, unless that is within rounding of one.

    A row of k equal values becomes exactly 1 / k. Returns whether a sum overflowed, and whether a value
    underflowed to zero.
    """
    cdef index_t row, overflows = 0, underflows = 0
    cdef double least
    for row in prange(indptr.shape[0] - 1, nogil=True, num_threads=threads, schedule="static"):
        if indptr[row] < indptr[row + 1]:
            least = normalise(&data[indptr[row]], indptr[row + 1] - indptr[row], rounding)
            overflows += least < 0
            underflows += least == 0
    return overflows > 0, underflows > 0


cdef inline inlined copy_run(
    const index_t* indices, const float* data, float weight, index_t* ends, float* products
) noexcept nogil:
    cdef index_t columns[RUN]
    cdef float values[RUN]
    cdef int lane
    for lane in range(RUN):
        columns[lane], values[lane] = indices[lane], weight * data[lane]
    for lane in range(RUN):
        ends[lane] = columns[lane]
    for lane in range(RUN):
        products[lane] = values[lane]


cdef inline inlined list_paths(
    Links links, index_t row, index_t* ends, float* products, offset_t* count
) noexcept nogil:
    # The paths of two links out of a row. A loop over a short row would end where no processor can
    # predict, so whole runs are copied, and the next row's overwrite what was too much.
    cdef offset_t listed = 0, entry, first, size, at
    for entry in range(links.indptr[row], links.indptr[row + 1]):
        first = links.indptr[links.indices[entry]]
        size, at = links.indptr[links.indices[entry] + 1] - first, 0
        while at < size:
            if first + at + RUN <= links.size:
                copy_run(
                    links.indices + first + at, links.data + first + at, links.data[entry],
                    ends + listed + at, products + listed + at,
                )
                at += RUN
            else:
                ends[listed + at] = links.indices[first + at]
                products[listed + at] = links.data[entry] * links.data[first + at]
                at += 1
        listed += size
    count[0] = listed


cdef hot add_traces(
    Links ahead, Links back, bint symmetric, index_t first, index_t end, float* square, index_t* ends,
    float* products, double* out,
) noexcept nogil:
    # square holds one row of W^2 at a time, and is zero between rows.
    cdef double second = 0, third = 0, fourth = 0
    cdef offset_t count, back_count, path, entry
    cdef index_t row
    cdef float before, after, triangles, squares
    for row in range(first, end):
        list_paths(ahead, row, ends, products, &count)
        triangles = squares = 0
        for path in range(count):
            before = square[ends[path]]
            after = before + products[path]
            squares += products[path] * (before + after)
            square[ends[path]] = after
        for entry in range(back.indptr[row], back.indptr[row + 1]):
            triangles += back.data[entry] * square[back.indices[entry]]
        if not symmetric:
            list_paths(back, row, ends + count, products + count, &back_count)
            squares = 0
            for path in range(count, count + back_count):
                squares += products[path] * square[ends[path]]
        second, third, fourth = second + square[row], third + triangles, fourth + squares
        for path in range(count):
            square[ends[path]] = 0
    out[0], out[1], out[2] = second, third, fourth


cdef offset_t most_paths(const index_t[::1] indptr):
    cdef offset_t longest = np.diff(indptr).max()
    return min(longest * longest, indptr[indptr.shape[0] - 1])


def power_traces(matrix, transposed, int threads):
    """Return tr W^2, tr W^3 and tr W^4, in single precision, for a matrix with short rows.

    The matrices are (indptr, indices, float32 data), and transposed is None if W is symmetric.
    """
    cdef const index_t[::1] indptr, indices, back_indptr, back_indices
    cdef const float[::1] data, back_data
    cdef bint symmetric = transposed is None
    indptr, indices, data = matrix
    back_indptr, back_indices, back_data = matrix if symmetric else transposed
    if data.shape[0] == 0 or back_data.shape[0] == 0:
        return np.zeros(3)
    cdef offset_t n = indptr.shape[0] - 1, piece
    cdef offset_t room = most_paths(indptr) + most_paths(back_indptr) + 4 * RUN
    cdef float[:, ::1] squares = np.zeros((threads, n), np.float32)
    cdef index_t[:, ::1] ends = np.empty((threads, room), np.int32)
    cdef float[:, ::1] products = np.empty((threads, room), np.float32)
    cdef double[:, ::1] out = np.empty((PIECES, 3))
    cdef Links ahead = Links(&indptr[0], &indices[0], &data[0], data.shape[0])
    cdef Links back = Links(&back_indptr[0], &back_indices[0], &back_data[0], back_data.shape[0])
    for piece in prange(PIECES, nogil=True, num_threads=threads, schedule="dynamic"):
        add_traces(
            ahead, back, symmetric, n * piece // PIECES, n * (piece + 1) // PIECES,
            &squares[threadid(), 0], &ends[threadid(), 0], &products[threadid(), 0], &out[piece, 0],
        )
    return np.asarray(out).sum(axis=0)
