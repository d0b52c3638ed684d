"""Single passes over the rows of a CSR matrix: checks, normalising, and traces of its first powers."""
import numpy as np

from common cimport hot, index_t, inlined, offset_t
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, fabs

# Work is cut into pieces that do not depend on the number of threads, and so neither do sums.
cdef enum:
    PIECES = 32
    PLAIN_SUM = 16      # values that are added in turn; more are added in halves, which rounds less

cdef struct Links:
    const index_t* indptr
    const index_t* indices
    const float* data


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


cdef struct Row:
    # One row of W^2 from its diagonal on: the values by column, and where they are not zero.
    float* values
    index_t* reached
    index_t own, count
    float squares


cdef inline inlined add_paths(Row* row, Links links, index_t entry) noexcept nogil:
    cdef index_t first = links.indptr[links.indices[entry]], step = links.indptr[links.indices[entry] + 1] - 1
    cdef index_t column
    cdef float weight = links.data[entry], before, value
    while step >= first and links.indices[step] >= row.own:
        column, value = links.indices[step], weight * links.data[step]
        before = row.values[column]
        row.values[column], row.reached[row.count] = before + value, column
        row.squares += value * (2 * before + value)
        row.count += 1
        step -= 1


cdef inline float product_with(const Row* row, Links links, index_t unit) noexcept nogil:
    cdef index_t step = links.indptr[unit + 1] - 1
    cdef float total = 0
    while step >= links.indptr[unit] and links.indices[step] >= row.own:
        total += links.data[step] * row.values[links.indices[step]]
        step -= 1
    return total


cdef hot add_traces(
    Links ahead, Links back, bint symmetric, index_t first, index_t end, float* values, index_t* reached,
    double* out,
) noexcept nogil:
    cdef double second = 0, third = 0, fourth = 0
    cdef Row row = Row(values, reached, 0, 0, 0)
    cdef index_t own, entry
    cdef float products
    for own in range(first, end):
        row.own, row.count, row.squares = own, 0, 0
        # A triangle is found once, from its first unit, and counts for all three.
        entry = ahead.indptr[own + 1] - 1
        while entry >= ahead.indptr[own] and ahead.indices[entry] > own:
            add_paths(&row, ahead, entry)
            entry -= 1
        third += 3 * product_with(&row, back, own)
        while entry >= ahead.indptr[own]:
            add_paths(&row, ahead, entry)
            entry -= 1
        # The products of this row of W^2 with its column count twice, except on the diagonal.
        products = row.squares
        if not symmetric:
            products = 0
            for entry in range(back.indptr[own], back.indptr[own + 1]):
                products += back.data[entry] * product_with(&row, back, back.indices[entry])
        second += values[own]
        fourth += 2 * products - values[own] * values[own]
        for entry in range(row.count):
            values[reached[entry]] = 0
    out[0], out[1], out[2] = second, third, fourth


def power_traces(matrix, transposed, int threads):
    """Return tr W^2, tr W^3 and tr W^4, in single precision, for a matrix with short, sorted rows.

    The matrices are (indptr, indices, float32 data), and transposed is None if W is symmetric.
    """
    cdef const index_t[::1] indptr, indices, back_indptr, back_indices
    cdef const float[::1] data, back_data
    cdef bint symmetric = transposed is None
    indptr, indices, data = matrix
    back_indptr, back_indices, back_data = matrix if symmetric else transposed
    if data.shape[0] == 0 or back_data.shape[0] == 0:
        return np.zeros(3)
    cdef offset_t n = indptr.shape[0] - 1, longest = np.diff(indptr).max(), piece
    cdef float[:, ::1] squares = np.zeros((threads, n), np.float32)
    cdef index_t[:, ::1] reached = np.empty((threads, min(longest * longest, data.shape[0]) + 16), np.int32)
    cdef double[:, ::1] out = np.empty((PIECES, 3))
    cdef Links ahead = Links(&indptr[0], &indices[0], &data[0])
    cdef Links back = Links(&back_indptr[0], &back_indices[0], &back_data[0])
    for piece in prange(PIECES, nogil=True, num_threads=threads, schedule="dynamic"):
        add_traces(
            ahead, back, symmetric, n * piece // PIECES, n * (piece + 1) // PIECES,
            &squares[threadid(), 0], &reached[threadid(), 0], &out[piece, 0],
        )
    return np.asarray(out).sum(axis=0)
