"""Exact traces of polynomials in W, from short walks out of patches of neighbouring units.

The polynomials are F_0 = 1, F_1 = x and F_(j+1) = x F_j - squeeze F_(j-1), with 2 squeeze for F_2,
where x = scale W + shift.
"""
import numpy as np

from common cimport hot, index_t, inlined, offset_t, on_cache_line
from cython.parallel cimport prange, threadid
from libc.math cimport fabsf
from libc.stdlib cimport free, malloc
from libc.string cimport memset

# The walks out of a patch cover nearly the same units, so they go side by side in vector lanes.
cdef enum:
    LANES = 32
    PATIENCE = 10000000     # visits to links between two chances to interrupt: about a tenth of a second

cdef extern from "Python.h":
    # Declared without its exception, which stays set until every thread has stopped.
    int run_signal_handlers "PyErr_CheckSignals"()

cdef struct Links:
    const index_t* indptr
    const index_t* indices
    const float* data
    float scale, shift, squeeze

cdef struct Ball:
    index_t* units
    index_t* place      # of each unit in the ball, from 1; row 0 of a walk stays zero
    index_t size
    double work


cdef inline inlined grow(Ball* ball, Links links, index_t first, index_t last) noexcept nogil:
    cdef index_t at, entry, other
    for at in range(first, last):
        for entry in range(links.indptr[ball.units[at]], links.indptr[ball.units[at] + 1]):
            other = links.indices[entry]
            if not ball.place[other]:
                ball.units[ball.size] = other
                ball.size += 1
                ball.place[other] = ball.size


cdef inline inlined advance(
    Ball* ball, Links links, int step, offset_t reached, float* now, float* after
) noexcept nogil:
    # after holds the polynomial before now. Both are known on the first reached units.
    cdef float keep = 0 if step == 0 else -links.squeeze * (2 if step == 1 else 1)
    cdef float value
    cdef float total[LANES]
    cdef const float* row
    cdef const float* now_row
    cdef float* after_row
    cdef index_t at, entry, unit
    cdef offset_t work = 0
    cdef int lane
    memset(now + (reached + 1) * LANES, 0, (ball.size - reached) * LANES * sizeof(float))
    memset(after + (reached + 1) * LANES, 0, (ball.size - reached) * LANES * sizeof(float))
    for at in range(ball.size):
        unit = ball.units[at]
        work += links.indptr[unit + 1] - links.indptr[unit]
        for lane in range(LANES):
            total[lane] = 0
        for entry in range(links.indptr[unit], links.indptr[unit + 1]):
            row = now + <offset_t>ball.place[links.indices[entry]] * LANES
            for lane in range(LANES):
                total[lane] += links.data[entry] * row[lane]
        now_row, after_row = now + (<offset_t>at + 1) * LANES, after + (<offset_t>at + 1) * LANES
        for lane in range(LANES):
            total[lane] = links.scale * total[lane] + links.shift * now_row[lane] + keep * after_row[lane]
        for lane in range(LANES):
            # The front of a long walk would underflow into slow subnormal numbers.
            value = total[lane]
            after_row[lane] = value if fabsf(value) > <float>1e-15 else 0
    ball.work += work


cdef inline inlined add_products(double* out, const float* a, const float* b, offset_t rows) noexcept nogil:
    cdef float total[LANES]
    cdef offset_t row, first = 1
    cdef int lane
    # In short runs, or the many tiny terms far from the patch would be rounded away.
    while first <= rows:
        for lane in range(LANES):
            total[lane] = 0
        for row in range(first, min(first + 32, rows + 1)):
            for lane in range(LANES):
                total[lane] += a[row * LANES + lane] * b[row * LANES + lane]
        for lane in range(LANES):
            out[lane] += total[lane]
        first += 32


cdef hot walk(
    Ball* ball, Links forward, Links backward, bint symmetric, int depth,
    float* room, offset_t each, double* out,
) noexcept nogil:
    cdef float* columns = room
    cdef float* next_columns = room + each
    cdef float* rows = room if symmetric else room + 2 * each
    cdef float* next_rows = room + (1 if symmetric else 3) * each
    cdef offset_t ring = 0, reached, at
    cdef int step
    for at in range(2 if symmetric else 4):
        memset(room + at * each, 0, (ball.size + 1) * LANES * sizeof(float))
    for at in range(ball.size):
        columns[(at + 1) * LANES + at] = rows[(at + 1) * LANES + at] = 1
    for step in range(depth):
        reached = ball.size
        grow(ball, forward, ring, reached)
        if not symmetric:
            grow(ball, backward, ring, reached)
            advance(ball, backward, step, reached, rows, next_rows)
        advance(ball, forward, step, reached, columns, next_columns)
        add_products(out + 2 * step * LANES, next_rows, columns, reached)
        add_products(out + (2 * step + 1) * LANES, next_rows, next_columns, ball.size)
        columns, next_columns, rows, next_rows, ring = next_columns, columns, next_rows, rows, reached


cdef void gather(Ball* ball, Links links, unsigned char* taken, index_t* seed, index_t end) noexcept nogil:
    # The next patch: untaken units before end, as close together as they come.
    cdef index_t head = 0, entry, other
    while ball.size < LANES and seed[0] < end:
        if head == ball.size:
            if taken[seed[0]]:
                seed[0] += 1
                continue
            taken[seed[0]], ball.units[ball.size] = 1, seed[0]
            ball.size += 1
        for entry in range(links.indptr[ball.units[head]], links.indptr[ball.units[head] + 1]):
            other = links.indices[entry]
            if seed[0] < other < end and not taken[other] and ball.size < LANES:
                taken[other], ball.units[ball.size] = 1, other
                ball.size += 1
        head += 1
    for head in range(ball.size):
        ball.place[ball.units[head]] = head + 1


cdef void heed_signals(bint* interrupted) noexcept with gil:
    interrupted[0] = run_signal_handlers() < 0


cdef int pass_on(bint interrupted) except -1:
    return -1 if interrupted else 0


cdef double cover(
    Ball ball, Links forward, Links backward, bint symmetric, int depth, bint sample,
    unsigned char* taken, index_t seed, index_t end, float* room, offset_t each, double* out,
    bint* interrupted,
) noexcept nogil:
    cdef index_t at, done = 0, count = end - seed
    cdef double due = PATIENCE
    while done < (min(count, 4 * LANES) if sample else count) and not interrupted[0]:
        gather(&ball, forward, taken, &seed, end)
        done += ball.size
        walk(&ball, forward, backward, symmetric, depth, room, each, out)
        for at in range(ball.size):
            ball.place[ball.units[at]] = 0
        ball.size = 0
        if ball.work > due and threadid() == 0:
            due = ball.work + PATIENCE
            heed_signals(interrupted)
    return ball.work * count / max(done, 1)


def product_traces(
    matrix, transposed, float scale, float shift, float squeeze, int depth, bint sample, int threads
):
    """Return tr F_j F_(j-1) and tr F_j^2 for j up to depth, in single precision, and the links visited.

    The matrices are (indptr, indices, float32 data), and transposed is None if W is symmetric. With
    sample, only that number is estimated, from a few patches.
    """
    cdef const index_t[::1] indptr, indices, back_indptr, back_indices
    cdef const float[::1] data, back_data
    cdef bint symmetric = transposed is None
    indptr, indices, data = matrix
    back_indptr, back_indices, back_data = matrix if symmetric else transposed
    if data.shape[0] == 0:
        raise ValueError("The matrix has no links.")
    if depth == 0:
        return np.zeros(2 * depth), 0.0
    cdef index_t n = indptr.shape[0] - 1, piece, pieces = min(8, n // 8192 + 1)
    cdef offset_t each = (<offset_t>n + 1) * LANES
    cdef int thread
    cdef bint[1] interrupted = [False]
    threads = min(threads, pieces)
    cdef double[:, :, ::1] out = np.zeros((pieces, 2 * depth, LANES))
    cdef double[::1] work = np.zeros(pieces)
    cdef unsigned char[::1] taken = np.zeros(n, np.uint8)
    cdef index_t[:, :, ::1] lists = np.zeros((threads, 2, n), np.int32)
    # Only as much of this is ever touched, and so allotted, as the largest ball needs.
    cdef float* rooms = <float*>malloc((threads * 4 * each + 16) * sizeof(float))
    if rooms == NULL:
        raise MemoryError("There is no room for the walks.")
    cdef float* aligned = <float*>on_cache_line(rooms)
    cdef Links forward = Links(&indptr[0], &indices[0], &data[0], scale, shift, squeeze)
    cdef Links backward = Links(&back_indptr[0], &back_indices[0], &back_data[0], scale, shift, squeeze)
    for piece in prange(pieces, nogil=True, num_threads=threads, schedule="dynamic"):
        thread = threadid()
        work[piece] = cover(
            Ball(&lists[thread, 0, 0], &lists[thread, 1, 0], 0, 0), forward, backward, symmetric, depth,
            sample, &taken[0], <offset_t>n * piece // pieces, <offset_t>n * (piece + 1) // pieces,
            aligned + thread * 4 * each, each, &out[piece, 0, 0], interrupted,
        )
    free(rooms)
    pass_on(interrupted[0])
    return np.asarray(out).sum(axis=(0, 2)), float(np.sum(work))
