"""Symbolic factorisation: the elimination tree, its supernodes and their fronts."""
import numpy as np

from common cimport find, index_t, offset_t


cdef tree(const index_t[::1] indptr, const index_t[::1] indices, const index_t[::1] order):
    # Parents in the elimination tree, and the entries of each column of the factor.
    cdef index_t n = order.shape[0], i, j, entry
    cdef index_t[::1] position = np.empty(n, np.int32), mark = np.empty(n, np.int32)
    cdef index_t[::1] parent = np.full(n, -1, np.int32), count = np.ones(n, np.int32)
    with nogil:
        for i in range(n):
            position[order[i]] = i
        for i in range(n):
            mark[i] = i
            for entry in range(indptr[order[i]], indptr[order[i] + 1]):
                j = position[indices[entry]]
                while j < i and mark[j] != i:
                    mark[j] = i
                    count[j] += 1
                    if parent[j] < 0:
                        parent[j] = i
                    j = parent[j]
    return np.asarray(parent), np.asarray(count)


cdef postorder(const index_t[::1] parent, const index_t[::1] count):
    # New positions. The child with the longest column comes last, to join its parent's supernode.
    cdef index_t n = parent.shape[0], j, up, roots = n
    cdef index_t[::1] size = np.ones(n, np.int32), heir = np.full(n, -1, np.int32)
    cdef index_t[::1] place = np.empty(n, np.int32), free = np.empty(n, np.int32)
    with nogil:
        for j in range(n):
            up = parent[j]
            if up >= 0:
                size[up] += size[j]
                if heir[up] < 0 or count[j] >= count[heir[up]]:
                    heir[up] = j
        for j in range(n - 1, -1, -1):
            up = parent[j]
            if up < 0:
                place[j] = roots - 1
                roots -= size[j]
            elif heir[up] == j:
                place[j] = place[up] - 1
            else:
                place[j] = free[up] - 1
                free[up] -= size[j]
            free[j] = place[j] - (size[heir[j]] if heir[j] >= 0 else 0)
    return np.asarray(place)


cdef supernodes(const index_t[::1] parent, const index_t[::1] count):
    # Runs of columns that share a front, at the price of a few stored zeros.
    cdef index_t n = parent.shape[0], j, made = 0
    cdef offset_t width = 0, zeros = 0, added, total
    cdef index_t[::1] first = np.empty(n + 1, np.int32)
    with nogil:
        for j in range(n):
            if j > 0 and parent[j - 1] == j:
                added = width * (count[j] + 1 - count[j - 1])
                total = (width + 1) * count[j] + width * (width + 1) // 2
                if added == 0 or (zeros + added) * (3 if width < 8 else 8 if width < 32 else 20) < total:
                    zeros += added
                    width += 1
                    continue
            first[made] = j
            made += 1
            width, zeros = 1, 0
        first[made] = n
    return np.asarray(first)[:made + 1].copy()


def analyse(const index_t[::1] indptr, const index_t[::1] indices, const index_t[::1] proposal):
    """Return the postordered order, each supernode's first column and parent, and the front sizes."""
    parent, count = tree(indptr, indices, proposal)
    place = postorder(parent, count)
    old = np.empty_like(place)
    old[place] = np.arange(len(place), dtype=np.int32)
    parent, count = np.where(parent >= 0, place[parent], np.int32(-1))[old], count[old]
    first = supernodes(parent, count)
    widths = np.diff(first)
    owner = np.repeat(np.arange(len(widths), dtype=np.int32), widths)
    above = parent[first[1:] - 1]
    heights = widths + count[first[1:] - 1] - 1
    return np.asarray(proposal)[old], first, np.where(above >= 0, owner[above], np.int32(-1)), heights


def fronts(
    const index_t[::1] indptr, const index_t[::1] indices, const index_t[::1] order,
    const index_t[::1] position, const index_t[::1] owner, const index_t[::1] parent,
    const offset_t[::1] starts,
):
    """Return the sorted rows of every front, and the places of those rows in the parent's front."""
    cdef index_t n = order.shape[0], count = parent.shape[0], i, j, entry, node, up
    cdef offset_t at
    cdef index_t[::1] rows = np.empty(starts[count], np.int32), places = np.zeros(starts[count], np.int32)
    cdef index_t[::1] mark = np.full(count, -1, np.int32)
    cdef offset_t[::1] filled = np.array(starts[:count])
    with nogil:
        for i in range(n):
            node = owner[i]
            mark[node] = i
            rows[filled[node]] = i
            filled[node] += 1
            for entry in range(indptr[order[i]], indptr[order[i] + 1]):
                j = position[indices[entry]]
                node = owner[j]
                while j < i and mark[node] != i:
                    mark[node] = i
                    at = filled[node]
                    rows[at] = i
                    filled[node] += 1
                    up = parent[node]
                    places[at] = filled[up] - starts[up] - (mark[up] == i)
                    node = up
    return np.asarray(rows), np.asarray(places)


def slots(
    const index_t[::1] indptr, const index_t[::1] indices, index_t block, index_t down, index_t across,
    const index_t[::1] position, const index_t[::1] owner, const index_t[::1] first,
    const offset_t[::1] starts, const index_t[::1] rows, const offset_t[::1] panels,
):
    """Return where each entry (i, j) of a matrix is stored, as entry (i block + down, j block + across).

    Entries above the diagonal go to their mirror's place in a second set of panels.
    """
    cdef index_t n = indptr.shape[0] - 1, i, entry, row, column, node
    cdef offset_t at = 0, side, total = panels[panels.shape[0] - 1]
    cdef offset_t[::1] out = np.empty(indices.shape[0], np.int64)
    if n * block != position.shape[0]:
        raise ValueError("The matrix does not fit the analysed pattern.")
    with nogil:
        for i in range(n):
            for entry in range(indptr[i], indptr[i + 1]):
                row, column = position[i * block + down], position[indices[entry] * block + across]
                side = 0
                if row < column:
                    row, column, side = column, row, total
                node = owner[column]
                at = find(&rows[0], starts[node], starts[node + 1], row)
                if at < 0:
                    with gil:
                        raise ValueError("The matrix has an entry outside the analysed pattern.")
                out[entry] = (
                    side + panels[node] + at - starts[node]
                    + (column - first[node]) * (starts[node + 1] - starts[node])
                )
    return np.asarray(out)


def children(const index_t[::1] parent):
    """Return each supernode's last child, and each child's predecessor; -1 where there is none."""
    cdef index_t[::1] eldest = np.full(parent.shape[0], -1, np.int32), sibling = np.array(eldest)
    cdef index_t node
    with nogil:
        for node in range(parent.shape[0]):
            if parent[node] >= 0:
                sibling[node] = eldest[parent[node]]
                eldest[parent[node]] = node
    return np.asarray(eldest), np.asarray(sibling)


def subtrees(const index_t[::1] parent, const double[::1] work, double limit):
    """Label the largest subtrees whose work is within the limit, from 1 for the last. The rest gets 0."""
    cdef double[::1] total = np.array(work)
    cdef index_t[::1] groups = np.zeros(parent.shape[0], np.int32)
    cdef index_t node, count = 0
    with nogil:
        for node in range(parent.shape[0]):
            if parent[node] >= 0:
                total[parent[node]] += total[node]
        for node in range(parent.shape[0] - 1, -1, -1):
            if parent[node] >= 0 and groups[parent[node]]:
                groups[node] = groups[parent[node]]
            elif total[node] <= limit:
                count += 1
                groups[node] = count
    return np.asarray(groups)


def homes(const index_t[::1] parent, const index_t[::1] groups, const offset_t[::1] sizes):
    """Place a block for each supernode on its group's stack, over those of its children.

    The last value is the room for all the stacks.
    """
    cdef index_t count = parent.shape[0], stacks = np.max(groups) + 1, node, group
    cdef offset_t[::1] out = np.zeros(count + 1, np.int64)
    cdef offset_t[::1] held = np.zeros(stacks, np.int64), bases = np.zeros(stacks + 1, np.int64)
    with nogil:
        for node in range(count):
            # So far this has summed the children's blocks.
            group = groups[node]
            out[node] = held[group] - out[node]
            held[group] = out[node] + sizes[node]
            bases[group + 1] = max(bases[group + 1], held[group])
            if parent[node] >= 0 and groups[parent[node]] == group:
                out[parent[node]] += sizes[node]
        for group in range(stacks):
            bases[group + 1] += bases[group]
        for node in range(count):
            out[node] += bases[groups[node]]
    out[count] = bases[stacks]
    return np.asarray(out)
