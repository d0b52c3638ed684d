"""Coding of integer labels, and the scatter of long columns into (unit, period) arrays."""

import numpy as np

from common cimport hot, prefetch
from cython.parallel cimport prange, threadid
from libc.math cimport isfinite
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

cdef enum:
    AHEAD = 24  # rows between a prefetch and its use
    FAR_AHEAD = 96  # the same where a unit's rows, which share a fetch, may follow each other


cdef inline Py_ssize_t slot_of(int64_t value, int bits) noexcept nogil:
    cdef uint64_t mixed = <uint64_t>value * 0x9E3779B97F4A7C15ULL
    return <Py_ssize_t>(((mixed ^ (mixed >> 32)) * 0x9E3779B97F4A7C15ULL) >> (64 - bits))


cdef inline Py_ssize_t probe(const int64_t[:, ::1] table, int64_t value, int bits) noexcept nogil:
    """The slot that holds `value`, or the free one where it belongs. A slot is (label, code + 1)."""
    cdef Py_ssize_t slot = slot_of(value, bits)
    while table[slot, 1] != 0 and table[slot, 0] != value:
        slot = (slot + 1) & (table.shape[0] - 1)
    return slot


cdef hot find_ends(const int64_t* values, Py_ssize_t rows, int64_t* ends) noexcept nogil:
    cdef int64_t least = ends[0], greatest = ends[1]
    cdef Py_ssize_t row
    for row in range(rows):
        least, greatest = min(least, values[row]), max(greatest, values[row])
    ends[0], ends[1] = least, greatest


cdef hot mark(
    const int64_t* values, Py_ssize_t rows, int64_t least, int32_t* offsets, uint8_t* present
) noexcept nogil:
    cdef Py_ssize_t row
    for row in range(rows):
        offsets[row] = <int32_t>(values[row] - least)
    for row in range(rows):
        # Threads can only ever store the same value here, and seldom store at all.
        if not present[offsets[row]]:
            present[offsets[row]] = 1


cdef code_by_offset(
    const int64_t[::1] values, int32_t[::1] codes, int64_t least, Py_ssize_t span, int threads
):
    """Code values that lie close together through a table with a slot for each, which stays in cache."""
    cdef Py_ssize_t rows = values.shape[0], row
    cdef uint8_t[::1] present = np.zeros(span, np.uint8)
    for row in prange(0, rows, 2048, nogil=True, num_threads=threads, schedule="static"):
        mark(&values[row], min(rows - row, 2048), least, &codes[row], &present[0])
    slots = np.flatnonzero(np.asarray(present).view(bool)).astype(np.int64, copy=False)
    cdef const int32_t[::1] counts
    if len(slots) < span:
        counts = np.cumsum(present, dtype=np.int32)
        for row in prange(rows, nogil=True, num_threads=threads, schedule="static"):
            codes[row] = counts[codes[row]] - 1
    return slots + least


cdef code_by_hash(const int64_t[::1] values, int32_t[::1] codes):
    cdef Py_ssize_t rows = values.shape[0], row = 0, count = 0, slot, old
    # Growing the table is slow, so it starts with room for a county map.
    cdef int bits = 13 if rows > 4096 else 8
    cdef int64_t[:, ::1] table = np.zeros((1 << bits, 2), np.int64), smaller
    while True:
        with nogil:
            while row < rows and 2 * count < table.shape[0]:
                if row and values[row] == values[row - 1]:
                    codes[row] = codes[row - 1]
                    row += 1
                    continue
                if row + AHEAD < rows:
                    prefetch(&table[slot_of(values[row + AHEAD], bits), 0])
                slot = probe(table, values[row], bits)
                if table[slot, 1] == 0:
                    count += 1
                    table[slot, 0] = values[row]
                    table[slot, 1] = count
                codes[row] = <int32_t>(table[slot, 1] - 1)
                row += 1
        if row == rows:
            break
        smaller = table
        bits += 2 if bits < 20 else 1
        table = np.zeros(((<Py_ssize_t>1) << bits, 2), np.int64)
        with nogil:
            for old in range(smaller.shape[0]):
                if smaller[old, 1] != 0:
                    slot = probe(table, smaller[old, 0], bits)
                    table[slot, 0] = smaller[old, 0]
                    table[slot, 1] = smaller[old, 1]
    distinct = np.empty(count, np.int64)
    cdef int64_t[::1] labels = distinct
    with nogil:
        for slot in range(table.shape[0]):
            if table[slot, 1] != 0:
                labels[table[slot, 1] - 1] = table[slot, 0]
    return distinct


def code_integers(const int64_t[::1] values, int threads):
    """Return int32 codes, and the distinct values that they index."""
    cdef Py_ssize_t rows = values.shape[0], row
    if rows >= 2147483647:
        raise ValueError("Too many rows for 32-bit codes.")
    cdef int64_t least = values[0] if rows else 0, greatest = least
    cdef int64_t[:, ::1] ends = np.empty((threads, 16), np.int64)
    ends[:, :] = least
    for row in prange(0, rows, 2048, nogil=True, num_threads=threads, schedule="static"):
        find_ends(&values[row], min(rows - row, 2048), &ends[threadid(), 0])
    for row in range(threads):
        least, greatest = min(least, ends[row, 0]), max(greatest, ends[row, 1])
    codes = np.empty(rows, np.int32)
    if <uint64_t>greatest - <uint64_t>least < <uint64_t>rows:
        return codes, code_by_offset(values, codes, least, greatest - least + 1, threads)
    return codes, code_by_hash(values, codes)


def fill_cells(
    const int32_t[::1] unit_codes,
    const int32_t[::1] period_codes,
    const int32_t[::1] unit_position,
    int32_t[::1] cells,
    int32_t periods,
    int threads,
):
    """Write each row's cell, position * periods + period. Return whether every cell is hit once.

    `unit_position` must be a permutation that the unit codes index, and period codes below `periods`.
    """
    cdef Py_ssize_t rows = cells.shape[0], row
    if not rows == unit_codes.shape[0] == period_codes.shape[0] == unit_position.shape[0] * periods:
        return False
    seen = np.zeros(rows, np.uint8)
    cdef uint8_t[::1] marks = seen
    for row in prange(rows, nogil=True, num_threads=threads, schedule="static"):
        cells[row] = unit_position[unit_codes[row]] * periods + period_codes[row]
    for row in prange(rows, nogil=True, num_threads=threads, schedule="static"):
        if row + FAR_AHEAD < rows:
            prefetch(&marks[cells[row + FAR_AHEAD]])
        # Threads can only ever store the same value here.
        marks[cells[row]] = 1
    return np.count_nonzero(seen) == rows


def scatter(const double[:] values, const int32_t[::1] cells, double[::1] out, int threads):
    """Set out[cells] = values, where `cells` is a permutation. Return how many are not finite."""
    cdef Py_ssize_t rows = cells.shape[0], row, faults = 0
    if values.shape[0] != rows or out.shape[0] != rows:
        raise ValueError("The values, the cells and the output must have one length.")
    for row in prange(rows, nogil=True, num_threads=threads, schedule="static"):
        if row + FAR_AHEAD < rows:
            prefetch(&out[cells[row + FAR_AHEAD]])
        out[cells[row]] = values[row]
        faults += not isfinite(values[row])
    return faults


def invert(const int32_t[::1] order, int threads):
    """Return the inverse of a permutation."""
    cdef Py_ssize_t size = order.shape[0], i, faults = 0
    inverse = np.empty(size, np.int32)
    cdef int32_t[::1] out = inverse
    for i in prange(size, nogil=True, num_threads=threads, schedule="static"):
        if 0 <= order[i] < size:
            out[order[i]] = i
        else:
            faults += 1
    if faults:
        raise IndexError("A position is out of range.")
    return inverse
