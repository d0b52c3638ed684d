"""Products of a CSR matrix with blocks of vectors, and exact traces of its low powers."""
import numpy as np

from common cimport combine, hot, index_t, offset_t, real
from cython.parallel cimport prange, threadid

# Work is cut into pieces that do not depend on the number of threads, and so neither do sums.
cdef enum:
    ROWS = 512
    PIECES = 64


cdef hot multiply_rows(
    const index_t* indptr, const index_t* indices, const real* data, const real* x, real* out,
    offset_t width, real scale, real shift, real keep, const real* extra, real weight,
    index_t first, index_t last,
) noexcept nogil:
    cdef offset_t row, at
    for row in range(first, last):
        combine(
            out + row * width, keep, scale, data + indptr[row], 1, indices + indptr[row],
            indptr[row + 1] - indptr[row], x, width,
        )
    if shift != 0:
        for at in range(first * width, last * width):
            out[at] += shift * x[at]
    if weight != 0:
        for at in range(first * width, last * width):
            out[at] += weight * extra[at]


cdef hot dot_rows(
    const real* out, const real* other, offset_t width, index_t first, index_t last, double* dots
) noexcept nogil:
    cdef offset_t row, column
    cdef double value
    for row in range(first, last):
        for column in range(width):
            value = out[row * width + column]
            dots[column] += value * other[row * width + column]
            dots[width + column] += value * value


def multiply(
    const index_t[::1] indptr, const index_t[::1] indices, const real[::1] data,
    const real[:, ::1] x, real[:, ::1] out, double scale, double shift, double keep,
    const real[:, ::1] extra, double weight, bint dots, int threads,
):
    """Set out = scale W x + shift x + keep out + weight extra.

    With dots, returns each column's products of out with extra and with itself.
    """
    cdef index_t n = x.shape[0], piece, first, last, row
    cdef offset_t width = x.shape[1]
    if not (
        indptr.shape[0] == n + 1 and out.shape[0] == n == extra.shape[0]
        and out.shape[1] == width == extra.shape[1]
    ):
        raise ValueError("The block does not fit the matrix.")
    cdef index_t pieces = min(<index_t>PIECES, (n + ROWS - 1) // ROWS)
    cdef double[:, :, ::1] sums = np.zeros((pieces, 3 if dots else 0, width))
    if n == 0 or width == 0:
        return np.zeros((2, width))
    cdef const index_t* columns = &indices[0] if indices.shape[0] else NULL
    cdef const real* values = &data[0] if data.shape[0] else NULL
    if (data.shape[0] + n) * width < 400000:
        threads = 1
    for piece in prange(pieces, nogil=True, num_threads=threads, schedule="dynamic"):
        row = <offset_t>n * piece // pieces
        last = <offset_t>n * (piece + 1) // pieces
        while row < last:
            first = row
            row = min(first + 64, last)
            multiply_rows(
                &indptr[0], columns, values, &x[0, 0], &out[0, 0], width,
                <real>scale, <real>shift, <real>keep, &extra[0, 0], <real>weight, first, row,
            )
            if dots:
                dot_rows(&out[0, 0], &extra[0, 0], width, first, row, &sums[piece, 0, 0])
    return np.asarray(sums).sum(axis=0)[:2] if dots else None


cdef struct Links:
    const index_t* indptr
    const index_t* indices
    const double* data


cdef inline index_t spread(
    Links links, const double* now, index_t reached, double* after,
    index_t* ball, index_t* place, index_t size, double* work,
) noexcept nogil:
    # One step of a walk held on the units in ball; place is their position in it, plus one.
    cdef index_t at, node, entry, other
    cdef double value
    for at in range(reached):
        value = now[at]
        if value == 0:
            continue
        node = ball[at]
        work[0] += links.indptr[node + 1] - links.indptr[node]
        for entry in range(links.indptr[node], links.indptr[node + 1]):
            other = links.indices[entry]
            ball[size] = other
            size += place[other] == 0
            place[other] = place[other] if place[other] else size
            after[place[other] - 1] += value * links.data[entry]
    return size


cdef void trace_rows(
    Links forward, Links backward, bint symmetric, index_t n, int depth,
    index_t first, index_t last, index_t stride, index_t* ball, index_t* place, double* walks, double* out,
) noexcept nogil:
    cdef double* row = walks
    cdef double* next_row = walks + n
    cdef double* column = walks + 2 * <offset_t>n
    cdef double* next_column = walks + 3 * <offset_t>n
    cdef index_t unit = first, size, reached, at
    cdef double odd, even, work = 0
    cdef int step
    while unit < last:
        ball[0] = unit
        place[unit] = size = 1
        row[0] = column[0] = 1
        for step in range(depth):
            reached = size
            size = spread(forward, row, reached, next_row, ball, place, size, &work)
            odd = even = 0
            if symmetric:
                for at in range(size):
                    odd += next_row[at] * row[at]
                    even += next_row[at] * next_row[at]
                    row[at] = 0
            else:
                size = spread(backward, column, reached, next_column, ball, place, size, &work)
                for at in range(size):
                    odd += next_row[at] * column[at]
                    even += next_row[at] * next_column[at]
                    row[at] = column[at] = 0
                column, next_column = next_column, column
            row, next_row = next_row, row
            out[2 * step + 1] += odd
            out[2 * step + 2] += even
        for at in range(size):
            place[ball[at]] = 0
            row[at] = column[at] = 0
        unit += stride
    out[0] = work


def power_traces(matrix, transposed, int depth, index_t stride, int threads):
    """Return tr W^j for j up to 2 depth, from short walks out of every stride-th unit.

    transposed is None for a symmetric matrix. Entry 0 is the number of multiplications made.
    """
    cdef const index_t[::1] indptr = matrix.indptr, indices = matrix.indices
    cdef const double[::1] data = matrix.data
    cdef bint symmetric = transposed is None
    other = matrix if symmetric else transposed
    cdef const index_t[::1] back_indptr = other.indptr, back_indices = other.indices
    cdef const double[::1] back_data = other.data
    cdef index_t n = indptr.shape[0] - 1, piece
    cdef index_t pieces = min(<index_t>PIECES, n // stride // ROWS + 1)
    cdef int thread
    cdef double[:, ::1] out = np.zeros((pieces, 2 * depth + 9))
    if data.shape[0] == 0:
        return np.zeros(2 * depth + 1)
    threads = min(threads, pieces) if data.shape[0] // stride > 100000 else 1
    cdef index_t[:, :, ::1] lists = np.zeros((threads, 2, n + 1), np.int32)
    cdef double[:, ::1] walks = np.zeros((threads, 4 * <offset_t>n))
    cdef Links forward = Links(&indptr[0], &indices[0], &data[0])
    cdef Links backward = Links(&back_indptr[0], &back_indices[0], &back_data[0])
    for piece in prange(pieces, nogil=True, num_threads=threads, schedule="dynamic"):
        thread = threadid()
        trace_rows(
            forward, backward, symmetric, n, depth, <offset_t>n * piece // pieces,
            <offset_t>n * (piece + 1) // pieces, stride,
            &lists[thread, 0, 0], &lists[thread, 1, 0], &walks[thread, 0], &out[piece, 0],
        )
    return np.asarray(out).sum(axis=0)[:2 * depth + 1]
