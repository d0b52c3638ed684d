"""Products of a CSR matrix with blocks of vectors, and sums of long columns."""
import numpy as np

from columns cimport collect_addresses
from common cimport add_scaled, combine, combine_lanes, hot, index_t, inlined, offset_t, prefetch, real
from cython.parallel cimport prange
from libc.string cimport memset

# Work is cut into pieces that do not depend on the number of threads, and so neither do sums.
cdef enum:
    ROWS = 512
    PIECES = 64
    RUN = 32
    MARGIN = 512    # rows: twice the window within which the numbering sorts them by length


cdef struct Rows:
    offset_t first, last
    offset_t ahead      # how far beyond a row its farthest neighbours are fetched


cdef inline inlined multiply_run(
    int head, int tail, offset_t width, const index_t* indptr, const index_t* indices, const real* data,
    const real* x, real* out, real scale, real shift, real keep, const real* extra, real weight, Rows rows,
    double* dots,
) noexcept nogil:
    # head and tail are the constant lanes that cover a row, or zero if those are chosen for each row.
    cdef offset_t row, at, lane, lanes, first = rows.first, last = rows.last, ahead = rows.ahead
    cdef real cross[16]
    cdef real square[16]
    for row in range(first, last):
        prefetch(x + (row + ahead) * width)
        if width * sizeof(real) > 64:
            prefetch(<const char*>(x + (row + ahead) * width) + 64)
        prefetch(out + (row + RUN) * width)
        if weight != 0:
            prefetch(extra + row * width)
        if head:
            combine_lanes(
                head, tail, width - tail, out + row * width, keep, scale, data + indptr[row], 1,
                indices + indptr[row], indptr[row + 1] - indptr[row], x, width,
            )
        else:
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
    at = 0
    while dots != NULL and at < width:
        lanes = min(width - at, 16)
        for lane in range(16):
            cross[lane] = square[lane] = 0
        for row in range(first, last):
            for lane in range(lanes):
                cross[lane] += out[row * width + at + lane] * extra[row * width + at + lane]
                square[lane] += out[row * width + at + lane] * out[row * width + at + lane]
        for lane in range(lanes):
            dots[at + lane] += cross[lane]
            dots[width + at + lane] += square[lane]
        at += 16


cdef hot multiply_rows(
    const index_t* indptr, const index_t* indices, const real* data, const real* x, real* out,
    offset_t width, real scale, real shift, real keep, const real* extra, real weight,
    offset_t first, offset_t end, double* dots,
) noexcept nogil:
    cdef offset_t last, farthest, ahead = 0
    cdef Rows rows
    while first < end:
        last = min(first + RUN, end)
        # The farthest neighbours are those that no earlier row has brought into the cache. They keep a
        # nearly steady distance, so fetching at a fixed one beyond it misses none.
        farthest = indices[indptr[last] - 1] - last if indptr[last] else 0
        if not farthest + MARGIN // 2 < ahead < farthest + 4 * MARGIN:
            ahead = farthest + MARGIN
        rows = Rows(first, last, ahead)
        # The usual widths of blocks of probes and of periods get loops of their own.
        if width == 16:
            multiply_run(
                16, 0, 16, indptr, indices, data, x, out, scale, shift, keep, extra, weight, rows, dots
            )
        elif width == 8:
            multiply_run(
                8, 0, 8, indptr, indices, data, x, out, scale, shift, keep, extra, weight, rows, dots
            )
        elif width == 4:
            multiply_run(
                4, 0, 4, indptr, indices, data, x, out, scale, shift, keep, extra, weight, rows, dots
            )
        elif 4 < width < 8:
            multiply_run(
                4, 4, width, indptr, indices, data, x, out, scale, shift, keep, extra, weight, rows, dots
            )
        elif 8 < width <= 12:
            multiply_run(
                8, 4, width, indptr, indices, data, x, out, scale, shift, keep, extra, weight, rows, dots
            )
        else:
            multiply_run(
                0, 0, width, indptr, indices, data, x, out, scale, shift, keep, extra, weight, rows, dots
            )
        first = last


def multiply(
    const index_t[::1] indptr, const index_t[::1] indices, const real[::1] data,
    const real[:, ::1] x, real[:, ::1] out, double scale, double shift, double keep,
    const real[:, ::1] extra, double weight, bint dots, int threads,
):
    """Set out = scale W x + shift x + keep out + weight extra.

    With dots, returns each column's products of out with extra and with itself.
    """
    cdef index_t n = x.shape[0], piece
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
    for piece in prange(pieces, nogil=True, num_threads=threads, schedule="dynamic"):
        multiply_rows(
            &indptr[0], columns, values, &x[0, 0], &out[0, 0], width, <real>scale, <real>shift, <real>keep,
            &extra[0, 0], <real>weight, <offset_t>n * piece // pieces, <offset_t>n * (piece + 1) // pieces,
            &sums[piece, 0, 0] if dots else <double*>NULL,
        )
    return np.asarray(sums).sum(axis=0)[:2] if dots else None


cdef hot add_rows(
    double* out, const double** columns, const double* weights, offset_t count, offset_t first, offset_t size
) noexcept nogil:
    cdef offset_t column
    memset(out + first, 0, size * sizeof(double))
    for column in range(count):
        add_scaled(out + first, weights[column], columns[column] + first, size)


def weighted_sum(list columns, const double[::1] weights, double[::1] out, int threads):
    """Set out to the sum of the columns times their weights, in one pass."""
    cdef offset_t count = len(columns), size = out.shape[0], first
    cdef size_t[::1] addresses = np.zeros(count + 1, np.uintp)
    collect_addresses(columns, (size,), &addresses[0])
    if weights.shape[0] != count:
        raise ValueError("The weights do not fit the columns.")
    cdef const double* factors = &weights[0] if count else NULL
    for first in prange(0, size, 2048, nogil=True, num_threads=threads, schedule="static"):
        add_rows(&out[0], <const double**>&addresses[0], factors, count, first, min(size - first, 2048))
