"""The Lagrange multiplier of empirical likelihood."""
import numpy as np

from common cimport add_dot, add_scaled, hot, offset_t
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, fabs, log, sqrt

cdef enum:
    ROWS = 256


cdef hot accumulate(
    const double* terms, offset_t size, offset_t count, const double* multiplier, offset_t first,
    offset_t end, double* work, double* out,
) noexcept nogil:
    # out: the sum of logarithms, the lowest and highest multiplier'g, the gradient, the Hessian.
    # Below 1/size the logarithm continues as a parabola (Owen 2001), which moves no solution.
    cdef double* slope = work
    cdef double* bend = work + ROWS
    cdef double* scaled = work + 2 * ROWS
    cdef double floor = 1.0 / size, product, value, total = 0, lowest = INFINITY, highest = -INFINITY
    cdef offset_t rows, i, j, k
    while first < end:
        rows = min(<offset_t>ROWS, end - first)
        for i in range(rows):
            scaled[i] = 0
        for j in range(count):
            add_scaled(scaled, multiplier[j], terms + j * size + first, rows)
        for i in range(rows):
            slope[i] = 1 / (1 + scaled[i])
            bend[i] = slope[i] * slope[i]
        product = 1
        for i in range(rows):
            lowest, highest = min(lowest, scaled[i]), max(highest, scaled[i])
            value = 1 + scaled[i]
            if value < floor:
                total += log(floor) - 1.5 + 2 * value * size - 0.5 * (value * size) * (value * size)
                slope[i], bend[i] = size * (2 - value * size), <double>size * size
            else:
                # One logarithm serves many factors.
                product *= value
                if not 1e-100 < product < 1e100:
                    total += log(product)
                    product = 1
        total += log(product)
        for j in range(count):
            add_dot(out + 3 + j, slope, terms + j * size + first, rows)
            for i in range(rows):
                scaled[i] = bend[i] * terms[j * size + first + i]
            for k in range(j + 1):
                add_dot(out + 3 + count + j * count + k, scaled, terms + k * size + first, rows)
        first += rows
    out[0], out[1], out[2] = total, lowest, highest


cdef void evaluate(
    const double[:, ::1] terms, const double[::1] multiplier, double[:, ::1] work, double[:, ::1] sums
) noexcept nogil:
    cdef offset_t size = terms.shape[1], pieces = sums.shape[0], piece, at
    cdef int threads = work.shape[0]
    sums[:, :] = 0
    for piece in prange(pieces, num_threads=threads, schedule="static"):
        accumulate(
            &terms[0, 0], size, terms.shape[0], &multiplier[0], size * piece // pieces,
            size * (piece + 1) // pieces, &work[threadid(), 0], &sums[piece, 0],
        )
    for piece in range(1, pieces):
        sums[0, 0] += sums[piece, 0]
        sums[0, 1], sums[0, 2] = min(sums[0, 1], sums[piece, 1]), max(sums[0, 2], sums[piece, 2])
        for at in range(3, sums.shape[1]):
            sums[0, at] += sums[piece, at]


cdef double newton_step(double* gradient, double* hessian, offset_t count, double* step) noexcept nogil:
    # Cholesky in place, skipping redundant equations. Returns the squared Newton decrement.
    cdef offset_t i, j, k
    cdef double value, decrement = 0
    for i in range(count):
        step[i] = gradient[i]
        for j in range(i + 1):
            value = hessian[i * count + j]
            for k in range(j):
                value -= hessian[i * count + k] * hessian[j * count + k]
            if j < i:
                hessian[i * count + j] = value / hessian[j * count + j]
                step[i] -= hessian[i * count + j] * step[j]
            else:
                hessian[i * count + i] = sqrt(value) if value > 1e-14 * hessian[i * count + i] else INFINITY
        step[i] /= hessian[i * count + i]
        decrement += step[i] * step[i]
    for i in range(count - 1, -1, -1):
        for k in range(i + 1, count):
            step[i] -= hessian[k * count + i] * step[k]
        step[i] /= hessian[i * count + i]
    return decrement


def multiplier(const double[:, ::1] terms, int threads):
    """Maximise the sum of log(1 + m'g) over the columns g of terms.

    Returns twice the maximum, m, and the (lower Cholesky) root of the Hessian. The maximum is
    infinite when zero is not inside the convex hull of the columns. The function is concave and
    self-concordant, so Newton's method with a line search either converges or runs off along a
    direction that separates zero from the hull.
    """
    cdef offset_t count = terms.shape[0], size = terms.shape[1], j
    if count == 0 or size == 0:
        raise ValueError("There are no estimating equations.")
    cdef offset_t pieces = min(32, size // 20000 + 1)
    cdef double[::1] best = np.zeros(count), trial = np.zeros(count), step = np.zeros(count)
    cdef double[:, ::1] work = np.empty((min(threads, pieces), 3 * ROWS))
    cdef double[:, ::1] sums = np.empty((pieces, 11 + count + count * count))
    cdef double value = 0, decrement = 0, length = 1
    cdef bint converged = False
    cdef int attempt
    with nogil:
        for attempt in range(2000):
            evaluate(terms, trial, work, sums)
            # Within a decrement of 0.01 the full step is safe, whatever rounding says.
            if attempt and decrement > 0.01 and not sums[0, 0] >= value + 0.1 * length * decrement:
                length /= 2
            else:
                value, length = sums[0, 0], 1
                best[:] = trial
                if attempt and sums[0, 2] > 0 and sums[0, 1] >= -1e-14 * sums[0, 2]:
                    break
                decrement = newton_step(&sums[0, 3], &sums[0, 3 + count], count, &step[0])
                if not fabs(decrement) >= 1e-9:
                    converged = decrement < 1e-9
                    break
            for j in range(count):
                trial[j] = best[j] + length * step[j]
    root = np.tril(np.asarray(sums)[0, 3 + count:3 + count + count * count].reshape(count, count))
    statistic = max(2 * value + decrement, 0.0) if converged else INFINITY
    return statistic, np.asarray(best) + np.asarray(step), root
