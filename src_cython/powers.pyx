"""Exact traces of low powers of W, from short walks out of patches of neighbouring units."""
import numpy as np

from common cimport hot, index_t, inlined, offset_t
from cython.parallel cimport prange, threadid
from libc.stdlib cimport calloc, free
from libc.string cimport memset

# The walks out of a patch cover nearly the same units, so they go side by side in vector lanes.
cdef enum:
    LANES = 32

cdef struct Links:
    const index_t* indptr
    const index_t* indices
    const float* data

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


cdef inline inlined advance(Ball* ball, Links links, const float* now, float* after) noexcept nogil:
    cdef float total[LANES]
    cdef const float* row
    cdef index_t at, entry, unit
    cdef offset_t work = 0
    cdef int lane
    for at in range(ball.size):
        unit = ball.units[at]
        work += links.indptr[unit + 1] - links.indptr[unit]
        for lane in range(LANES):
            total[lane] = 0
        for entry in range(links.indptr[unit], links.indptr[unit + 1]):
            row = now + <offset_t>ball.place[links.indices[entry]] * LANES
            for lane in range(LANES):
                total[lane] += links.data[entry] * row[lane]
        for lane in range(LANES):
            after[(<offset_t>at + 1) * LANES + lane] = total[lane]
    ball.work += work


cdef inline inlined add_products(double* out, const float* a, const float* b, offset_t rows) noexcept nogil:
    cdef float total[LANES]
    cdef offset_t row
    cdef int lane
    for lane in range(LANES):
        total[lane] = 0
    for row in range(1, rows + 1):
        for lane in range(LANES):
            total[lane] += a[row * LANES + lane] * b[row * LANES + lane]
    for lane in range(LANES):
        out[lane] += total[lane]


cdef hot walk(
    Ball* ball, Links forward, Links backward, bint symmetric, int depth, float* room, offset_t each, double* out
) noexcept nogil:
    cdef float* columns = room
    cdef float* next_columns = room + each
    cdef float* rows = room if symmetric else room + 2 * each
    cdef float* next_rows = room + (1 if symmetric else 3) * each
    cdef offset_t ring = 0, reached, at
    cdef int step
    memset(columns, 0, (ball.size + 1) * LANES * sizeof(float))
    memset(rows, 0, (ball.size + 1) * LANES * sizeof(float))
    for at in range(ball.size):
        columns[(at + 1) * LANES + at] = rows[(at + 1) * LANES + at] = 1
    for step in range(depth):
        reached = ball.size
        grow(ball, forward, ring, reached)
        if not symmetric:
            grow(ball, backward, ring, reached)
            memset(rows + (reached + 1) * LANES, 0, (ball.size - reached) * LANES * sizeof(float))
            advance(ball, backward, rows, next_rows)
        memset(columns + (reached + 1) * LANES, 0, (ball.size - reached) * LANES * sizeof(float))
        advance(ball, forward, columns, next_columns)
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


cdef double cover(
    Ball ball, Links forward, Links backward, bint symmetric, int depth, bint sample,
    unsigned char* taken, index_t seed, index_t end, float* room, offset_t each, double* out,
) noexcept nogil:
    cdef index_t at, done = 0, count = end - seed
    while done < (min(count, 4 * LANES) if sample else count):
        gather(&ball, forward, taken, &seed, end)
        done += ball.size
        walk(&ball, forward, backward, symmetric, depth, room, each, out)
        for at in range(ball.size):
            ball.place[ball.units[at]] = 0
        ball.size = 0
    return ball.work * count / max(done, 1)


def power_traces(matrix, transposed, int depth, bint sample, int threads):
    """Return tr W^j for j from 1 to 2 depth, to single precision, and the number of links visited.

    The matrices are (indptr, indices, float32 data), and transposed is None if W is symmetric. With
    sample, only that number is estimated, from a few patches.
    """
    cdef const index_t[::1] indptr, indices, back_indptr, back_indices
    cdef const float[::1] data, back_data
    cdef bint symmetric = transposed is None
    indptr, indices, data = matrix
    back_indptr, back_indices, back_data = matrix if symmetric else transposed
    if data.shape[0] == 0 or depth == 0:
        return np.zeros(2 * depth), 0.0
    cdef index_t n = indptr.shape[0] - 1, piece, pieces = min(8, n // 8192 + 1)
    cdef offset_t each = (<offset_t>n + 1) * LANES
    cdef int thread
    threads = min(threads, pieces)
    cdef double[:, :, ::1] out = np.zeros((pieces, 2 * depth, LANES))
    cdef double[::1] work = np.zeros(pieces)
    cdef unsigned char[::1] taken = np.zeros(n, np.uint8)
    cdef index_t[:, :, ::1] lists = np.zeros((threads, 2, n), np.int32)
    # Only as much of this is ever touched, and so allotted, as the largest ball needs.
    cdef float* rooms = <float*>calloc(threads * 4 * each + 16, sizeof(float))
    if rooms == NULL:
        raise MemoryError("There is no room for the walks.")
    cdef float* aligned = <float*>((<size_t>rooms + 63) & ~<size_t>63)
    cdef Links forward = Links(&indptr[0], &indices[0], &data[0])
    cdef Links backward = Links(&back_indptr[0], &back_indices[0], &back_data[0])
    for piece in prange(pieces, nogil=True, num_threads=threads, schedule="dynamic"):
        thread = threadid()
        work[piece] = cover(
            Ball(&lists[thread, 0, 0], &lists[thread, 1, 0], 0, 0), forward, backward, symmetric, depth, sample,
            &taken[0], <offset_t>n * piece // pieces, <offset_t>n * (piece + 1) // pieces,
            aligned + thread * 4 * each, each, &out[piece, 0, 0],
        )
    free(rooms)
    return np.asarray(out).sum(axis=(0, 2)), float(np.sum(work))
