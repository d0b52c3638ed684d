"""Walks over the graph of a CSR matrix: a local numbering, a colouring, and a symmetric form."""
import numpy as np

from common cimport find, hot, index_t, inlined, offset_t, prefetch
from cython.parallel cimport prange
from libc.math cimport fabs, sqrt
from libc.stdlib cimport qsort
from libc.string cimport memcpy

cdef enum:
    SHORT = 24      # the longest row that is sorted by counting
    PARENTS = 64    # units whose children are found before any are ranked
    ROWS = 1024     # renumbered in one call
    PARTS = 8       # the most threads that find mirrors, since each needs a cursor for every row


cdef int compare(const void* a, const void* b) noexcept nogil:
    return ((<const offset_t*>a)[0] > (<const offset_t*>b)[0]) - (
        (<const offset_t*>a)[0] < (<const offset_t*>b)[0]
    )


cdef inline void sort(offset_t* keys, offset_t size) noexcept nogil:
    cdef offset_t i, j, key
    if size > 32:
        qsort(keys, size, sizeof(offset_t), compare)
        return
    for i in range(1, size):
        key = keys[i]
        j = i
        while j > 0 and keys[j - 1] > key:
            keys[j] = keys[j - 1]
            j -= 1
        keys[j] = key


def breadth_first(const index_t[::1] indptr, const index_t[::1] indices, const index_t[::1] rank):
    """Number the rows breadth first, with every tie broken by rank.

    Rows are then grouped by length within short windows, so that loops over them are predictable.
    """
    cdef index_t n = rank.shape[0], head = 0, tail = 0, parents, parent, seed, node, other
    cdef index_t bounds[PARENTS + 1]
    cdef offset_t entry
    cdef offset_t[::1] queue = np.empty(<offset_t>n + 1, np.int64)
    cdef unsigned char[::1] seen = np.zeros(n, np.uint8), lengths = np.empty(n, np.uint8)
    cdef index_t counts[SHORT + 2]
    cdef index_t[::1] ranked = np.empty(n, np.int32)
    with nogil:
        for node in range(n):
            ranked[rank[node]] = node
        for seed in range(n):
            if seen[ranked[seed]]:
                continue
            seen[ranked[seed]] = 1
            queue[tail] = ranked[seed]
            tail += 1
            while head < tail:
                # The ranks lie far apart in memory, so many are fetched at once.
                parents, bounds[0] = min(tail - head, <index_t>PARENTS), tail
                for parent in range(parents):
                    if head + 16 < tail:
                        prefetch(&indices[0] + indptr[<index_t>(queue[head + 16] & 0x7FFFFFFF)])
                    node = <index_t>(queue[head] & 0x7FFFFFFF)
                    lengths[head] = min(indptr[node + 1] - indptr[node], <index_t>SHORT)
                    head += 1
                    for entry in range(indptr[node], indptr[node + 1]):
                        other = indices[entry]
                        queue[tail] = other
                        tail += 1 - seen[other]
                        seen[other] = 1
                    bounds[parent + 1] = tail
                for entry in range(bounds[0], tail):
                    prefetch(&indptr[queue[entry]])
                    queue[entry] |= <offset_t>rank[queue[entry]] << 32
                for parent in range(parents):
                    sort(&queue[0] + bounds[parent], bounds[parent + 1] - bounds[parent])
        for head in range(0, n, 256):
            tail = min(head + 256, n)
            for other in range(SHORT + 2):
                counts[other] = 0
            for node in range(head, tail):
                counts[lengths[node] + 1] += 1
            for other in range(SHORT):
                counts[other + 1] += counts[other]
            for node in range(head, tail):
                ranked[head + counts[lengths[node]]] = <index_t>(queue[node] & 0x7FFFFFFF)
                counts[lengths[node]] += 1
    return np.asarray(ranked)


cdef struct Renumbering:
    const index_t* indices
    const double* data
    const index_t* position
    const index_t* sources  # where each new row starts in the old matrix
    const index_t* starts
    index_t* columns
    double* values


def renumber(
    const index_t[::1] indptr, const index_t[::1] indices, const double[::1] data,
    const index_t[::1] order, int threads,
):
    """Return (data, indices, indptr) of matrix[order][:, order], with sorted rows."""
    cdef offset_t n = order.shape[0], row
    cdef index_t[::1] position = np.empty(n, np.int32), sources = np.empty(n, np.int32)
    cdef index_t[::1] starts = np.zeros(n + 1, np.int32)
    cdef index_t[::1] columns = np.empty(indices.shape[0], np.int32)
    cdef double[::1] values = np.empty(indices.shape[0])
    if indices.shape[0] == 0:
        return np.asarray(values), np.asarray(columns), np.asarray(starts)
    cdef Renumbering job = Renumbering(
        &indices[0], &data[0], &position[0], &sources[0], &starts[0], &columns[0], &values[0]
    )
    with nogil:
        for row in prange(n, num_threads=threads, schedule="static"):
            position[order[row]] = row
            sources[row] = indptr[order[row]]
            starts[row + 1] = indptr[order[row] + 1] - sources[row]
        for row in range(n):
            starts[row + 1] += starts[row]
        for row in prange(0, n, ROWS, num_threads=threads, schedule="static"):
            renumber_rows(job, row, min(row + ROWS, n), n)
    return np.asarray(values), np.asarray(columns), np.asarray(starts)


cdef hot renumber_rows(Renumbering job, offset_t first, offset_t end, offset_t n) noexcept nogil:
    cdef offset_t row, source, at, entry
    for row in range(first, end):
        if row + 16 < n:
            # First a later row's links are fetched, and then the new numbers of those.
            source = job.sources[row + 16]
            prefetch(job.indices + source)
            prefetch(job.indices + source + 6)
            prefetch(job.data + source)
            prefetch(job.data + source + 6)
            for entry in range(min(job.starts[row + 7] - job.starts[row + 6], 8)):
                prefetch(job.position + job.indices[job.sources[row + 6] + entry])
        source, at = job.sources[row], job.starts[row]
        sort_row(
            job.indices + source, job.data + source, job.starts[row + 1] - at, job.position,
            job.columns + at, job.values + at,
        )


cdef inline inlined sort_by_counting(
    int lanes, const index_t* indices, const double* data, index_t size, const index_t* position,
    index_t* columns, double* values,
) noexcept nogil:
    # Counting the smaller labels takes no branch that depends on them.
    cdef index_t labels[SHORT]
    cdef index_t below[SHORT]
    cdef index_t i
    cdef int lane
    for lane in range(lanes):
        labels[lane] = below[lane] = 0
    for i in range(size):
        labels[i] = position[indices[i]]
    for i in range(size):
        for lane in range(lanes):
            below[lane] += labels[i] < labels[lane]
    for i in range(size):
        columns[below[i]], values[below[i]] = labels[i], data[i]


cdef inline inlined sort_row(
    const index_t* indices, const double* data, index_t size, const index_t* position,
    index_t* columns, double* values,
) noexcept nogil:
    cdef index_t i
    cdef offset_t key
    if size <= 8:
        sort_by_counting(8, indices, data, size, position, columns, values)
        return
    if size <= SHORT:
        sort_by_counting(SHORT, indices, data, size, position, columns, values)
        return
    # A long row is sorted as (column, source entry) keys in the place that its values then take.
    for i in range(size):
        key = (<offset_t>position[indices[i]] << 32) | i
        memcpy(values + i, &key, sizeof(key))
    qsort(values, size, sizeof(key), compare)
    for i in range(size):
        memcpy(&key, values + i, sizeof(key))
        columns[i], values[i] = <index_t>(key >> 32), data[key & 0x7FFFFFFF]


def colour(const index_t[::1] indptr, const index_t[::1] indices, index_t count):
    """Give each row in turn the one of count colours whose nearest holder is farthest from it."""
    if count < 1:
        raise ValueError("There are no colours.")
    cdef index_t n = indptr.shape[0] - 1, row, head, tail, left, entry, other
    cdef index_t[::1] colours = np.empty(n, np.int32), queue = np.empty(n, np.int32)
    cdef index_t[::1] reached = np.full(n, -1, np.int32), met = np.full(count, -1, np.int32)
    with nogil:
        for row in range(n):
            queue[0], reached[row], head, tail = row, row, 0, 1
            left = count if row >= count else 0
            while head < tail and left > 1 and head // 4 < count:
                for entry in range(indptr[queue[head]], indptr[queue[head] + 1]):
                    other = indices[entry]
                    if reached[other] != row:
                        reached[other], queue[tail] = row, other
                        tail += 1
                        if other < row and met[colours[other]] != row and left > 1:
                            met[colours[other]] = row
                            left -= 1
                head += 1
            other = row % count
            while met[other] == row:
                other = (other + 1) % count
            colours[row] = other
    return np.asarray(colours)


cdef struct Matrix:
    const index_t* indptr
    const index_t* indices
    const double* data
    index_t n


cdef bint find_masses(Matrix matrix, double* mass, index_t* queue) noexcept nogil:
    # Balance the flow along each link of a spanning tree. False if one of them has no mirror.
    cdef index_t head = 0, tail = 0, seed, node, other, entry
    cdef offset_t mirror
    cdef double flow
    for seed in range(matrix.n):
        if mass[seed] == 0:
            mass[seed], queue[tail] = 1, seed
            tail += 1
        while head < tail:
            node = queue[head]
            head += 1
            for entry in range(matrix.indptr[node], matrix.indptr[node + 1]):
                other = matrix.indices[entry]
                if mass[other] != 0:
                    continue
                # In breadth-first order the unit that reaches another is nearly always its first neighbour.
                mirror = matrix.indptr[other]
                if mirror == matrix.indptr[other + 1] or matrix.indices[mirror] != node:
                    mirror = find(matrix.indices, mirror, matrix.indptr[other + 1], node)
                if mirror < 0:
                    return False
                flow = mass[node] * matrix.data[entry] / matrix.data[mirror]
                mass[other], queue[tail] = flow if 1e-60 < flow < 1e60 else 1, other
                tail += 1
    return True


cdef hot take_roots(double* values, offset_t size) noexcept nogil:
    cdef offset_t i
    for i in range(size):
        values[i] = sqrt(values[i])


cdef bint pair_links(
    Matrix matrix, const double* mass, index_t first, index_t end, index_t* cursors, double* out
) noexcept nogil:
    # Write the geometric mean of each link and its mirror. False if it has none, or their flows differ.
    cdef const index_t* indptr = matrix.indptr
    cdef const index_t* indices = matrix.indices
    cdef index_t node, other, entry, mirror
    cdef double flow
    for other in range(matrix.n):
        mirror = indptr[other]
        if mirror < indptr[other + 1] and indices[indptr[other + 1] - 1] < first:
            mirror = indptr[other + 1]
        while mirror < indptr[other + 1] and indices[mirror] < first:
            mirror += 1
        cursors[other] = mirror
    # Row by row, the mirror of an entry is the next unread one of its column's row.
    for node in range(first, end):
        for entry in range(indptr[node], indptr[node + 1]):
            other = indices[entry]
            mirror = cursors[other]
            if mirror == indptr[other + 1] or indices[mirror] != node:
                return False
            flow = mass[node] * matrix.data[entry]
            if not fabs(flow - mass[other] * matrix.data[mirror]) <= 1e-11 * flow:
                return False
            out[entry], cursors[other] = matrix.data[entry] * matrix.data[mirror], mirror + 1
    take_roots(out + indptr[first], indptr[end] - indptr[first])
    return True


def symmetrise(const index_t[::1] indptr, const index_t[::1] indices, const double[::1] data, int threads):
    """Find s for which diag(s) W diag(s)^-1 is symmetric; the rows must be sorted.

    Returns s and the entries of that matrix, or None if there is no such s.
    """
    cdef offset_t n = indptr.shape[0] - 1
    if data.shape[0] == 0:
        return np.ones(n), np.empty(0)
    cdef int parts = min(threads, <int>PARTS), part, faults = 0
    cdef double[::1] mass = np.zeros(n), out = np.empty(data.shape[0])
    cdef index_t[:, ::1] lists = np.empty((parts, n), np.int32)
    cdef Matrix matrix = Matrix(&indptr[0], &indices[0], &data[0], n)
    with nogil:
        if find_masses(matrix, &mass[0], &lists[0, 0]):
            for part in prange(parts, num_threads=parts, schedule="static"):
                faults += not pair_links(
                    matrix, &mass[0], n * part // parts, n * (part + 1) // parts, &lists[part, 0], &out[0]
                )
        else:
            faults = 1
    return None if faults else (np.sqrt(mass), np.asarray(out))
