"""Multifrontal L D U factorisation without pivoting.

Threads take whole subtrees, and then share the columns of the large fronts above those. Each entry
gets the same operations in the same order whoever computes it.
"""
import numpy as np

from common cimport hot, index_t, inlined, offset_t, on_cache_line, prefetch
from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from fronts cimport Fronts, height_of, layout, subtract_product, width_of
from libc.math cimport fabs
from libc.string cimport memset

cdef enum:
    BLOCK = 48      # pivots that update the rest of a front together
    TALL = 96       # from this many rows, BLAS and threads pay

cdef enum Stage:
    ASSEMBLE, CORNER, BORDER, UPDATE, STORE

cdef struct Term:
    const index_t* indptr
    const index_t* indices
    const double* data
    double coefficient
    index_t down, across, side

cdef struct Job:
    Fronts fronts
    const Term* terms
    index_t count, block
    const index_t* order
    const index_t* position
    const offset_t* homes
    double* updates     # what each supernode passes to its parent: a packed lower triangle for each side
    double* values      # NULL if only the pivots are wanted
    double* pivots
    bint stray

# Columns are padded to whole vectors of 8 and worked from the start of one, so that no loop has a
# remainder. What that writes above the diagonal, or up to 3 columns past the end, is never used.
cdef struct Front:
    double* side[2]
    double* scaled[2]   # the columns begin:end times their pivots
    index_t* local      # the place of a row in this front
    index_t node
    offset_t width, height, lead, begin, end


cdef inline offset_t padded(offset_t size) noexcept nogil:
    return (size + 7) & ~7


cdef inline offset_t room_for(offset_t height) noexcept nogil:
    return padded(height) * (height + 4 + BLOCK)


cdef inline bint owns(offset_t column, int part, int parts) noexcept nogil:
    # Threads take rows or columns 32 at a time, in turn.
    return parts == 1 or column // 32 % parts == part


cdef inline inlined add_row(Job* job, Front* front, const Term* term, offset_t j) noexcept nogil:
    cdef const index_t* rows = job.fronts.rows + job.fronts.starts[front.node]
    cdef const index_t* position = job.position + term.across
    cdef index_t own = rows[j], block = job.block, entry, other, at
    cdef index_t unit = job.order[own] // block if block > 1 else job.order[own]
    cdef double* column = front.side[term.side] + j * front.lead
    if block > 1 and own % block != term.down:
        return
    if term.indptr == NULL:
        if term.across >= term.down:
            column[j + term.across - term.down] += term.coefficient
        return
    if block == 1 and own + 16 < job.fronts.first[job.fronts.count]:
        # Units that are eliminated in turn lie far apart in the matrix.
        prefetch(term.indptr + job.order[own + 16])
        entry = term.indptr[job.order[own + 8]]
        prefetch(term.indices + entry)
        prefetch(term.data + entry)
        prefetch(term.data + entry + 5)
    for entry in range(term.indptr[unit], term.indptr[unit + 1]):
        other = position[term.indices[entry] * block]
        if other >= own:
            at = front.local[other]
            if at < front.height and rows[at] == other:
                column[at] += term.coefficient * term.data[entry]
            else:
                job.stray = True


cdef inline inlined assemble(Job* job, Front* front, int part, int parts) noexcept nogil:
    cdef Fronts* fronts = &job.fronts
    cdef offset_t lead = front.lead, size, i, j
    cdef index_t child = fronts.eldest[front.node], term
    cdef const index_t* places
    cdef const double* source
    cdef double* column
    cdef int side
    for side in range(fronts.sides):
        if front.height < TALL:
            memset(front.side[side], 0, lead * front.height * sizeof(double))
            continue
        for j in range(front.height):
            if owns(j, part, parts):
                memset(front.side[side] + j * lead + (j & ~7), 0, (lead - (j & ~7)) * sizeof(double))
    for j in range(front.width):
        for term in range(job.count if owns(j, part, parts) else 0):
            add_row(job, front, job.terms + term, j)
    while child >= 0:
        size = height_of(fronts, child) - width_of(fronts, child)
        places, source = fronts.places + fronts.starts[child + 1] - size, job.updates + job.homes[child]
        for side in range(fronts.sides):
            for j in range(size):
                if owns(places[j], part, parts):
                    column = front.side[side] + places[j] * lead
                    for i in range(j, size):
                        column[places[i]] += source[i - j]
                source += size - j
        child = fronts.sibling[child]


cdef inline inlined finish_rows(
    int lanes, Front* front, int side, int other, offset_t row, offset_t j, double pivot
) noexcept nogil:
    # Turn some rows of column j into those of the factor, given the block's earlier columns.
    cdef double total[32]
    cdef offset_t lead = front.lead, k
    cdef double* rows = front.side[side] + row
    cdef double* scaled = front.scaled[side] + row + (j - front.begin) * lead
    cdef double weight, value, inverse = 1 / pivot
    cdef int lane
    for lane in range(lanes):
        total[lane] = rows[j * lead + lane]
    for k in range(front.begin, j):
        weight = front.scaled[other][j + (k - front.begin) * lead]
        for lane in range(lanes):
            total[lane] -= weight * rows[k * lead + lane]
    for lane in range(lanes):
        # Fill decays with distance, and subnormal numbers would be very slow.
        value = total[lane] * inverse
        total[lane] = 0 if fabs(value) < 1e-140 else value
    for lane in range(lanes):
        rows[j * lead + lane] = total[lane]
    for lane in range(lanes):
        scaled[lane] = total[lane] * pivot


cdef inline inlined corner(Job* job, Front* front) noexcept nogil:
    cdef double* pivots = job.pivots + job.fronts.first[front.node]
    cdef int side, last = job.fronts.sides - 1
    cdef offset_t lead = front.lead, j, k, row
    cdef double pivot
    for j in range(front.begin, front.end):
        pivot = front.side[0][j + j * lead]
        for k in range(front.begin, j):
            pivot -= front.side[0][j + k * lead] * front.scaled[last][j + (k - front.begin) * lead]
        pivots[j] = pivot
        for side in range(last + 1):
            for row in range(j & ~7, front.end, 8):
                finish_rows(8, front, side, last - side, row, j, pivot)


cdef inline inlined border(Job* job, Front* front, int part, int parts) noexcept nogil:
    cdef const double* pivots = job.pivots + job.fronts.first[front.node]
    cdef int side, last = job.fronts.sides - 1
    cdef offset_t j, first, row
    for first in range(padded(front.end), front.lead, 32):
        for side in range(last + 1 if owns(first, part, parts) else 0):
            for j in range(front.begin, front.end):
                if first + 32 <= front.lead:
                    finish_rows(32, front, side, last - side, first, j, pivots[j])
                    continue
                for row in range(first, front.lead, 8):
                    finish_rows(8, front, side, last - side, row, j, pivots[j])


cdef inline inlined update_tile(
    double* out, const double* a, const double* b, offset_t inner, offset_t lead
) noexcept nogil:
    # Subtract a b' from 8 rows of 4 columns, in registers.
    cdef double total[4][8]
    cdef offset_t k
    cdef int j, lane
    for j in range(4):
        for lane in range(8):
            total[j][lane] = out[j * lead + lane]
    for k in range(inner):
        for j in range(4):
            for lane in range(8):
                total[j][lane] -= a[k * lead + lane] * b[k * lead + j]
    for j in range(4):
        for lane in range(8):
            out[j * lead + lane] = total[j][lane]


cdef inline inlined update(Job* job, Front* front, int part, int parts) noexcept nogil:
    cdef offset_t lead = front.lead, height = front.height, inner = front.end - front.begin, row, j
    cdef int side
    cdef double* out
    cdef const double* a
    cdef const double* b
    for side in range(job.fronts.sides):
        out, b = front.side[side], front.scaled[job.fronts.sides - 1 - side]
        a = out + front.begin * lead
        if height - front.end >= TALL and inner >= 8:
            for j in range(front.end, height, 32):
                if owns(j, part, parts):
                    row = j & ~7
                    subtract_product(
                        lead - row, min(32, height - j), inner, a + row, lead, b + j, lead, True,
                        out + row + j * lead, lead,
                    )
            continue
        for j in range(front.end, height, 4):
            for row in range(j & ~7, lead if owns(j, part, parts) else 0, 8):
                update_tile(out + row + j * lead, a + row, b + j, inner, lead)


cdef inline inlined store(Job* job, Front* front, int part, int parts) noexcept nogil:
    cdef Fronts* fronts = &job.fronts
    cdef offset_t height = front.height, i, j
    cdef double* out = job.updates + job.homes[front.node]
    cdef double* panel
    cdef const double* column
    cdef int side
    for side in range(fronts.sides):
        for j in range(front.width if job.values != NULL else 0):
            if owns(j, part, parts):
                panel = job.values + side * fronts.panels[fronts.count]
                panel += fronts.panels[front.node] + j * height
                column = front.side[side] + j * front.lead
                for i in range(height):
                    panel[i] = column[i] if i > j else 0
                panel[j] = job.pivots[fronts.first[front.node] + j]
        for j in range(front.width, height):
            column = front.side[side] + j * (front.lead + 1)
            for i in range(height - j if owns(j, part, parts) else 0):
                out[i] = column[i]
            out += height - j


cdef hot work(Stage stage, Job* job, Front* front, int part, int parts) noexcept nogil:
    if stage == ASSEMBLE:
        assemble(job, front, part, parts)
    elif stage == CORNER:
        corner(job, front)
    elif stage == BORDER:
        border(job, front, part, parts)
    elif stage == UPDATE:
        update(job, front, part, parts)
    else:
        store(job, front, part, parts)


cdef inline void share(Stage stage, Job* job, Front* front, int threads) noexcept nogil:
    cdef int part, parts = min(threads, front.height // (TALL // 2))
    if parts < 2:
        work(stage, job, front, 0, 1)
        return
    for part in prange(parts, num_threads=threads, schedule="static"):
        work(stage, job, front, part, parts)


cdef void eliminate(Job* job, index_t node, double* room, index_t* local, int threads) noexcept nogil:
    cdef Front front
    cdef offset_t i
    cdef int side
    front.node, front.local = node, local
    front.width, front.height = width_of(&job.fronts, node), height_of(&job.fronts, node)
    front.lead, front.end = padded(front.height), 0
    for side in range(job.fronts.sides):
        front.scaled[side] = room + side * room_for(front.height)
        front.side[side] = front.scaled[side] + BLOCK * front.lead
    for i in range(front.height):
        local[job.fronts.rows[job.fronts.starts[node] + i]] = i
    share(ASSEMBLE, job, &front, threads)
    while front.end < front.width:
        front.begin, front.end = front.end, min(front.end + BLOCK, front.width)
        share(CORNER, job, &front, 1)
        share(BORDER, job, &front, threads)
        share(UPDATE, job, &front, threads)
    share(STORE, job, &front, threads)


cdef int read_terms(Term* out, list sides, index_t units, index_t block) except -1:
    cdef const index_t[::1] indptr, indices
    cdef const double[::1] data
    cdef index_t side, down, across
    cdef double coefficient
    for side, terms in enumerate(sides):
        for coefficient, matrix, down, across in terms:
            if not (0 <= down < block and 0 <= across < block):
                raise ValueError("A term does not fit the blocks of the pattern.")
            out[0] = Term(NULL, NULL, NULL, coefficient, down, across, side)
            if matrix is not None:
                if matrix.shape != (units, units):
                    raise ValueError("A matrix does not fit the analysed pattern.")
                indptr, indices, data = matrix.indptr, matrix.indices, matrix.data
                out.indptr = &indptr[0]
                if data.shape[0]:
                    out.indices, out.data = &indices[0], &data[0]
            out += 1
    return 0


def factorise(pattern, schedule, list sides, double[:, ::1] values):
    """Return the pivots, and write the factors into values unless that is None.

    sides holds the terms of A' and, unless A is symmetric, those of A. A term is a coefficient, a CSR
    matrix or None for the identity, and the row and column of each block at which its entries stand.
    """
    cdef Job job
    cdef const index_t[::1] order = pattern.order, position = pattern.position, top = schedule.top
    cdef const index_t[:, ::1] subtrees = schedule.subtrees
    cdef int threads = schedule.threads, thread
    job.fronts = layout(pattern, len(sides), values)
    job.count, job.block = sum(map(len, sides)), pattern.block
    cdef offset_t[::1] terms = np.empty(job.count * sizeof(Term) // 8 + 1, np.int64)
    read_terms(<Term*>&terms[0], sides, order.shape[0] // job.block, job.block)
    cdef const offset_t[::1] homes = schedule.packed_homes(len(sides))
    cdef offset_t each = len(sides) * room_for(schedule.tallest), task, first, last
    cdef double[::1] rooms = np.zeros(max(threads * each, len(sides) * room_for(pattern.tallest)) + 8)
    cdef double* room = <double*>on_cache_line(&rooms[0])
    cdef double[::1] pivots = np.empty(order.shape[0]), updates = np.empty(homes[job.fronts.count] + 1)
    cdef index_t[:, ::1] local = np.zeros((threads, order.shape[0]), np.int32)
    cdef index_t node
    job.terms, job.order, job.position, job.homes = <Term*>&terms[0], &order[0], &position[0], &homes[0]
    job.updates, job.pivots, job.stray = &updates[0], &pivots[0], False
    job.values = <double*>NULL if values is None else &values[0, 0]
    for first, last in schedule.subtree_rounds:
        PyErr_CheckSignals()
        for task in prange(first, last, nogil=True, num_threads=threads, schedule="dynamic"):
            thread = threadid()
            for node in range(subtrees[task, 0], subtrees[task, 1]):
                eliminate(&job, node, room + thread * each, &local[thread, 0], 1)
    for first, last in schedule.top_rounds:
        PyErr_CheckSignals()
        with nogil:
            for task in range(first, last):
                eliminate(&job, top[task], room, &local[0, 0], threads)
    if job.stray:
        raise ValueError("The matrix has an entry outside the analysed pattern.")
    return np.asarray(pivots)
