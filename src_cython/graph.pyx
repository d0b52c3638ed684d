"""Walks over the graph of a CSR matrix: a local numbering, and the search for a symmetric twin."""
import numpy as np

from common cimport find, index_t, offset_t
from cython.parallel cimport prange
from libc.math cimport fabs, sqrt
from libc.stdlib cimport qsort

cdef extern from *:
    """
    #if defined(__GNUC__)
    #define SPDPD_PREFETCH(address) __builtin_prefetch(address)
    #else
    #define SPDPD_PREFETCH(address)
    #endif
    """
    void prefetch "SPDPD_PREFETCH"(const void*) noexcept nogil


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
    """Number the rows breadth first, with every tie broken by rank."""
    cdef index_t n = rank.shape[0], head = 0, tail = 0, first, seed, node, other
    cdef offset_t entry
    cdef offset_t[::1] queue = np.empty(n, np.int64)
    cdef unsigned char[::1] seen = np.zeros(n, np.uint8)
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
                if head + 16 < tail:
                    prefetch(&indptr[<index_t>(queue[head + 16] & 0x7FFFFFFF)])
                    prefetch(&indices[0] + indptr[<index_t>(queue[head + 8] & 0x7FFFFFFF)])
                node = <index_t>(queue[head] & 0x7FFFFFFF)
                head += 1
                first = tail
                for entry in range(indptr[node], indptr[node + 1]):
                    other = indices[entry]
                    if not seen[other]:
                        seen[other] = 1
                        queue[tail] = (<offset_t>rank[other] << 32) | other
                        tail += 1
                sort(&queue[0] + first, tail - first)
    return (np.asarray(queue) & 0x7FFFFFFF).astype(np.int32)


def renumber(
    const index_t[::1] indptr, const index_t[::1] indices, const double[::1] data,
    const index_t[::1] order, int threads,
):
    """Return (data, indices, indptr) of matrix[order][:, order], with sorted rows."""
    cdef index_t n = order.shape[0], row, source, size
    cdef offset_t entry, at, key
    cdef index_t[::1] position = np.empty(n, np.int32)
    cdef index_t[::1] starts = np.zeros(n + 1, np.int32)
    cdef index_t[::1] columns = np.empty(indices.shape[0], np.int32)
    values = np.empty(indices.shape[0])
    cdef double[::1] out = values
    # Each row is sorted as (column, source entry) keys in the place that its values then take.
    cdef offset_t[::1] keys = values.view(np.int64)
    with nogil:
        for row in range(n):
            position[order[row]] = row
            starts[row + 1] = starts[row] + indptr[order[row] + 1] - indptr[order[row]]
        for source in prange(n, num_threads=threads, schedule="static"):
            at = starts[position[source]]
            size = indptr[source + 1] - indptr[source]
            if size == 0:
                continue
            for entry in range(size):
                keys[at + entry] = (<offset_t>position[indices[indptr[source] + entry]] << 32) | entry
            sort(&keys[at], size)
            for entry in range(at, at + size):
                key = keys[entry]
                columns[entry] = <index_t>(key >> 32)
                out[entry] = data[indptr[source] + (key & 0x7FFFFFFF)]
    return values, np.asarray(columns), np.asarray(starts)


def symmetrise(const index_t[::1] indptr, const index_t[::1] indices, const double[::1] data):
    """Find s for which diag(s) W diag(s)^-1 is symmetric.

    Returns s and the entries of that matrix, or None if there is no such s.
    """
    cdef index_t n = indptr.shape[0] - 1, head = 0, tail = 0, seed, node, other
    cdef offset_t entry, mirror
    cdef double wanted
    cdef bint failed = False
    cdef double[::1] mass = np.zeros(n)
    cdef double[::1] out = np.empty(data.shape[0])
    cdef index_t[::1] queue = np.empty(n, np.int32)
    with nogil:
        for seed in range(n):
            if mass[seed] == 0:
                mass[seed] = 1
                queue[tail] = seed
                tail += 1
            while head < tail and not failed:
                node = queue[head]
                head += 1
                for entry in range(indptr[node], indptr[node + 1]):
                    other = indices[entry]
                    mirror = find(&indices[0], indptr[other], indptr[other + 1], node)
                    wanted = mass[node] * data[entry] / data[mirror] if mirror >= 0 else 0
                    if not 1e-60 < wanted < 1e60:
                        failed = True
                        break
                    if mass[other] == 0:
                        mass[other] = wanted
                        queue[tail] = other
                        tail += 1
                    elif fabs(mass[other] - wanted) > 1e-11 * wanted:
                        failed = True
                        break
                    out[entry] = sqrt(data[entry]) * sqrt(data[mirror])
            if failed:
                break
    return None if failed else (np.sqrt(mass), np.asarray(out))
