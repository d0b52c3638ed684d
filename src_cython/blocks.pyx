"""Single passes over long flat arrays, which NumPy would make several times or on one thread."""
import numpy as np

from common cimport hot, inlined, offset_t, real
from cython.parallel cimport prange
from libc.math cimport fabs

ctypedef fused other_real:
    float
    double

# Work is cut into pieces that do not depend on the number of threads, and so neither do sums.
cdef enum:
    PIECE = 16384
    LANES = 16
    RUN = 1024


cdef inline offset_t pieces_of(offset_t size) noexcept nogil:
    return (size + PIECE - 1) // PIECE


cdef hot multiply_piece(const real* source, double factor, other_real* out, offset_t size) noexcept nogil:
    cdef offset_t i
    for i in range(size):
        out[i] = <other_real>(factor * source[i])


def rescale(const real[::1] source, double factor, other_real[::1] out, int threads):
    """Set out to a multiple of source, each in its own precision."""
    cdef offset_t size = source.shape[0], first
    if out.shape[0] != size:
        raise ValueError("The arrays must have one length.")
    for first in prange(0, size, PIECE, nogil=True, num_threads=threads, schedule="static"):
        multiply_piece(&source[first], factor, &out[first], min(size - first, PIECE))


cdef hot largest_in(const real* values, offset_t size, double* out) noexcept nogil:
    cdef double lanes[LANES]
    cdef offset_t i
    cdef int lane
    for lane in range(LANES):
        lanes[lane] = 0
    for i in range(size // LANES):
        for lane in range(LANES):
            lanes[lane] = max(lanes[lane], fabs(values[i * LANES + lane]))
    for i in range(size - size % LANES, size):
        lanes[0] = max(lanes[0], fabs(values[i]))
    for lane in range(LANES):
        out[0] = max(out[0], lanes[lane])


def largest(const real[::1] values, int threads):
    """Return the largest absolute value, passing over NaN; zero if there is none."""
    cdef offset_t size = values.shape[0], first
    cdef double[::1] found = np.zeros(pieces_of(size))
    for first in prange(0, size, PIECE, nogil=True, num_threads=threads, schedule="static"):
        largest_in(&values[first], min(size - first, PIECE), &found[first // PIECE])
    return float(np.max(found, initial=0))


cdef hot squares_in(const real* values, const real* others, offset_t size, double* out) noexcept nogil:
    cdef double gaps[LANES]
    cdef double squares[LANES]
    cdef double value, gap
    cdef offset_t i
    cdef int lane
    for lane in range(LANES):
        gaps[lane] = squares[lane] = 0
    for i in range(size // LANES):
        for lane in range(LANES):
            value = values[i * LANES + lane]
            gap = value - others[i * LANES + lane]
            gaps[lane] += gap * gap
            squares[lane] += value * value
    for i in range(size - size % LANES, size):
        value = values[i]
        gap = value - others[i]
        gaps[0] += gap * gap
        squares[0] += value * value
    for lane in range(LANES):
        out[0] += gaps[lane]
        out[1] += squares[lane]


def squares(const real[::1] values, const real[::1] others, int threads):
    """Return the sums of squares of values - others and of values."""
    cdef offset_t size = values.shape[0], first
    if others.shape[0] != size:
        raise ValueError("The arrays must have one length.")
    cdef double[:, ::1] found = np.zeros((pieces_of(size), 2))
    for first in prange(0, size, PIECE, nogil=True, num_threads=threads, schedule="static"):
        squares_in(&values[first], &others[first], min(size - first, PIECE), &found[first // PIECE, 0])
    return tuple(np.asarray(found).sum(axis=0).tolist())


cdef inline inlined add_products(
    double* total, const real* first, const real* second, offset_t size
) noexcept nogil:
    # Each lane adds a short run in the arrays' own precision, and the runs are added in double.
    cdef double sums[LANES]
    cdef real run[LANES]
    cdef offset_t i, start = 0, whole = size - size % LANES
    cdef int lane
    for lane in range(LANES):
        sums[lane] = 0
    while start < whole:
        for lane in range(LANES):
            run[lane] = 0
        for i in range(start // LANES, min(start + RUN, whole) // LANES):
            for lane in range(LANES):
                run[lane] += first[i * LANES + lane] * second[i * LANES + lane]
        for lane in range(LANES):
            sums[lane] += run[lane]
        start += RUN
    for i in range(whole, size):
        sums[0] += first[i] * second[i]
    for lane in range(LANES):
        total[0] += sums[lane]


cdef hot inner_in(const real* first, const real* second, offset_t size, double* out) noexcept nogil:
    add_products(out, first, second, size)


def inner(const real[::1] values, const real[::1] others, int threads):
    """Return the sum of the products."""
    cdef offset_t size = values.shape[0], first
    if others.shape[0] != size:
        raise ValueError("The arrays must have one length.")
    cdef double[::1] found = np.zeros(pieces_of(size))
    for first in prange(0, size, PIECE, nogil=True, num_threads=threads, schedule="static"):
        inner_in(&values[first], &others[first], min(size - first, PIECE), &found[first // PIECE])
    return float(np.asarray(found).sum())


cdef hot shrink_piece(
    real* residual, const real* image, real length, offset_t size, double* out
) noexcept nogil:
    cdef offset_t i
    for i in range(size):
        residual[i] -= length * image[i]
    add_products(out, residual, residual, size)


def shrink(real[::1] residual, const real[::1] image, double length, int threads):
    """Subtract length times image from residual, and return the sum of its squares."""
    cdef offset_t size = residual.shape[0], first
    if image.shape[0] != size:
        raise ValueError("The arrays must have one length.")
    cdef double[::1] found = np.zeros(pieces_of(size))
    for first in prange(0, size, PIECE, nogil=True, num_threads=threads, schedule="static"):
        shrink_piece(
            &residual[first], &image[first], <real>length, min(size - first, PIECE), &found[first // PIECE]
        )
    return float(np.asarray(found).sum())


cdef hot advance_piece(
    real* solution, real* direction, const real* residual, real length, real keep, offset_t size
) noexcept nogil:
    cdef offset_t i
    cdef real old
    for i in range(size):
        old = direction[i]
        solution[i] += length * old
        direction[i] = keep * old + residual[i]


def advance(
    real[::1] solution, real[::1] direction, const real[::1] residual, double length, double keep, int threads
):
    """Add length times direction to solution; then set direction to keep times itself, plus residual."""
    cdef offset_t size = solution.shape[0], first
    if not direction.shape[0] == size == residual.shape[0]:
        raise ValueError("The arrays must have one length.")
    for first in prange(0, size, PIECE, nogil=True, num_threads=threads, schedule="static"):
        advance_piece(
            &solution[first], &direction[first], &residual[first], <real>length, <real>keep,
            min(size - first, PIECE),
        )


cdef inline void subtract_from_row(double* row, offset_t size) noexcept nogil:
    cdef double first = row[0]
    cdef offset_t i
    for i in range(size):
        row[i] -= first


def subtract_first_column(double[:, ::1] block, int threads):
    """Subtract from each row its first value, in place."""
    cdef offset_t row
    if block.shape[1] == 0:
        return
    for row in prange(block.shape[0], nogil=True, num_threads=threads, schedule="static"):
        subtract_from_row(&block[row, 0], block.shape[1])


cdef hot spread_bits(const unsigned char* bits, float* out, offset_t size) noexcept nogil:
    cdef int masks[8]
    cdef int lane, byte
    cdef offset_t i
    for lane in range(8):
        masks[lane] = 128 >> lane
    for i in range(size // 8):
        byte = bits[i]
        for lane in range(8):
            out[8 * i + lane] = 1 if byte & masks[lane] else -1
    for i in range(size - size % 8, size):
        out[i] = 1 if bits[i // 8] & masks[i % 8] else -1


def fill_signs(const unsigned char[::1] bits, float[::1] out, int threads):
    """Write 1 for each bit that is set and -1 for each that is not, from each byte's highest down."""
    cdef offset_t size = out.shape[0], first
    if 8 * bits.shape[0] < size:
        raise ValueError("There are too few bits.")
    for first in prange(0, size, PIECE, nogil=True, num_threads=threads, schedule="static"):
        spread_bits(&bits[first // 8], &out[first], min(size - first, PIECE))
