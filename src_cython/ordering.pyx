"""A fill-reducing order by approximate minimum degree (Amestoy, Davis and Duff 1996)."""
import numpy as np

from common cimport index_t, offset_t
from libc.math cimport sqrt

# A node is a variable until it is eliminated, and then stands for the clique that it left behind.
cdef struct Node:
    offset_t start      # of a variable's links, or of a clique's members in the pool
    index_t length
    index_t cliques     # how many of a variable's links, at the front, are cliques
    index_t weight      # units in a variable: 0 once gone, negated while in the new clique
    index_t degree      # for a clique: the weight of its members, or 0 once absorbed
    index_t outside     # a clique's weight outside the new clique; a variable's hash
    index_t seen        # the pivot for which outside was counted
    index_t before      # neighbours in a degree bucket
    index_t after
    index_t follower    # next unit of a merged variable
    index_t last
    offset_t mark

cdef struct Graph:
    Node* nodes
    index_t* links
    index_t* pool
    index_t* buckets
    index_t* hashes
    offset_t used, stamp
    index_t n, lowest


cdef inline void enqueue(Graph* graph, index_t i) noexcept nogil:
    cdef Node* node = graph.nodes + i
    node.before, node.after = -1, graph.buckets[node.degree]
    if node.after >= 0:
        graph.nodes[node.after].before = i
    graph.buckets[node.degree] = i
    graph.lowest = min(graph.lowest, node.degree)


cdef inline void dequeue(Graph* graph, Node* node) noexcept nogil:
    if node.before >= 0:
        graph.nodes[node.before].after = node.after
    else:
        graph.buckets[node.degree] = node.after
    if node.after >= 0:
        graph.nodes[node.after].before = node.before


cdef inline void recruit(Graph* graph, const index_t* members, index_t count) noexcept nogil:
    cdef index_t at
    cdef Node* node
    for at in range(count):
        node = graph.nodes + members[at]
        if node.weight > 0:
            node.weight = -node.weight
            dequeue(graph, node)
            graph.pool[graph.used] = members[at]
            graph.used += 1


cdef inline void absorb(Node* nodes, index_t leader, index_t other) noexcept nogil:
    nodes[nodes[leader].last].follower = other
    nodes[leader].last = nodes[other].last
    nodes[leader].weight += nodes[other].weight
    nodes[other].weight = 0


cdef void form_clique(Graph* graph, index_t pivot) noexcept nogil:
    cdef Node* node = graph.nodes + pivot
    cdef Node* clique
    cdef index_t* links = graph.links + node.start
    cdef offset_t start = graph.used
    cdef index_t at
    dequeue(graph, node)
    node.weight = -node.weight
    for at in range(node.cliques):
        clique = graph.nodes + links[at]
        if clique.degree > 0:
            recruit(graph, graph.pool + clique.start, clique.length)
            clique.degree = 0
    recruit(graph, links + node.cliques, node.length - node.cliques)
    node.start, node.length, node.degree = start, graph.used - start, 0


cdef void prune(Graph* graph, index_t pivot, index_t mask) noexcept nogil:
    # Drop from each member the links that the new clique covers, and bound its degree outside it.
    cdef Node* nodes = graph.nodes
    cdef Node* node
    cdef Node* other
    cdef index_t* members = graph.pool + nodes[pivot].start
    cdef index_t* links
    cdef index_t member, at, kept, cliques
    cdef offset_t degree, total
    for member in range(nodes[pivot].length):
        node = nodes + members[member]
        for at in range(node.cliques):
            other = nodes + graph.links[node.start + at]
            if other.seen != pivot:
                other.seen, other.outside = pivot, other.degree
            other.outside += node.weight
    for member in range(nodes[pivot].length):
        node = nodes + members[member]
        links = graph.links + node.start
        kept = degree = total = 0
        for at in range(node.cliques):
            other = nodes + links[at]
            if other.outside > 0:
                degree += other.outside
                total += links[at]
                links[kept] = links[at]
                kept += 1
            else:
                other.degree = 0
        cliques = kept
        for at in range(node.cliques, node.length):
            if nodes[links[at]].weight > 0:
                degree += nodes[links[at]].weight
                total += links[at]
                links[kept] = links[at]
                kept += 1
        if kept == 0:
            absorb(nodes, pivot, members[member])
            continue
        # The link that brought this member into the clique is gone, so there is room.
        links[kept] = links[cliques]
        links[cliques] = pivot
        node.cliques, node.length = cliques + 1, kept + 1
        node.degree = min(node.degree, degree)
        node.outside = total & mask
        node.after = graph.hashes[node.outside]
        graph.hashes[node.outside] = members[member]


cdef void merge_twins(Graph* graph, index_t pivot) noexcept nogil:
    cdef Node* nodes = graph.nodes
    cdef Node* node
    cdef index_t member, leader, other, at
    for member in range(nodes[pivot].length):
        node = nodes + graph.pool[nodes[pivot].start + member]
        if node.weight == 0:
            continue
        leader = graph.hashes[node.outside]
        graph.hashes[node.outside] = -1
        while leader >= 0:
            node = nodes + leader
            other = node.after
            if node.weight != 0 and other >= 0:
                graph.stamp += 1
                for at in range(node.length):
                    nodes[graph.links[node.start + at]].mark = graph.stamp
                while other >= 0:
                    if nodes[other].weight != 0 and nodes[other].length == node.length:
                        for at in range(node.length):
                            if nodes[graph.links[nodes[other].start + at]].mark != graph.stamp:
                                break
                        else:
                            absorb(nodes, leader, other)
                    other = nodes[other].after
            leader = node.after


cdef void requeue(Graph* graph, index_t pivot, index_t left) noexcept nogil:
    cdef Node* clique = graph.nodes + pivot
    cdef Node* node
    cdef index_t* members = graph.pool + clique.start
    cdef index_t at, kept = 0
    for at in range(clique.length):
        clique.degree -= graph.nodes[members[at]].weight
    for at in range(clique.length):
        node = graph.nodes + members[at]
        if node.weight != 0:
            node.weight = -node.weight
            node.degree = min(<offset_t>node.degree + clique.degree, left) - node.weight
            enqueue(graph, members[at])
            members[kept] = members[at]
            kept += 1
    clique.length, clique.weight = kept, 0
    graph.used = clique.start + kept


cdef void compact(Graph* graph, const index_t* pivots, index_t count) noexcept nogil:
    cdef index_t k, at
    cdef Node* clique
    graph.used = 0
    for k in range(count):
        clique = graph.nodes + pivots[k]
        if clique.degree > 0:
            for at in range(clique.length):
                graph.pool[graph.used + at] = graph.pool[clique.start + at]
            clique.start = graph.used
            graph.used += clique.length


def minimum_degree(const index_t[::1] indptr, const index_t[::1] indices, check):
    """Return an elimination order for a symmetric pattern without a diagonal or duplicates.

    Now and then check is called with the entries that the factor is sure to have, and may raise.
    """
    cdef double entries = 0, weight, degree, due = 1e6
    cdef index_t n = indptr.shape[0] - 1, i, pivot, count = 0, done = 0, left, mask = 1023
    # Hubs would be scanned at every step; they go last.
    cdef index_t hub = max(40, <index_t>(10 * sqrt(n)))
    cdef offset_t room = 5 * <offset_t>indices.shape[0] // 4 + 2 * n + 1
    cdef offset_t[::1] storage = np.zeros(<offset_t>(n + 1) * sizeof(Node) // 8 + 1, np.int64)
    cdef index_t[::1] links = np.append(indices, np.int32(0)), pool = np.empty(room, np.int32)
    cdef index_t[::1] buckets = np.full(n + 1, -1, np.int32), hashes = np.full(mask + 1, -1, np.int32)
    cdef index_t[::1] pivots = np.empty(n + 1, np.int32), order = np.empty(n, np.int32)
    cdef Node* nodes = <Node*>&storage[0]
    cdef Graph graph = Graph(nodes, &links[0], &pool[0], &buckets[0], &hashes[0], 0, 0, n, 0)
    with nogil:
        left = n
        for i in range(n):
            nodes[i].start = indptr[i]
            nodes[i].length = nodes[i].degree = indptr[i + 1] - indptr[i]
            nodes[i].seen = nodes[i].follower = -1
            nodes[i].last = i
            if nodes[i].length > hub:
                left -= 1
                order[left] = i
            else:
                nodes[i].weight = 1
                enqueue(&graph, i)
        while left > 0:
            while buckets[graph.lowest] < 0:
                graph.lowest += 1
            pivot = buckets[graph.lowest]
            if graph.used + n >= room:
                compact(&graph, &pivots[0], count)
            pivots[count] = pivot
            count += 1
            form_clique(&graph, pivot)
            prune(&graph, pivot, mask)
            merge_twins(&graph, pivot)
            left += nodes[pivot].weight
            weight = -nodes[pivot].weight
            requeue(&graph, pivot, left)
            degree = nodes[pivot].degree
            entries += weight * (degree + weight / 2)
            if entries + degree * degree / 2 > due:
                due = 1.25 * (entries + degree * degree / 2)
                with gil:
                    check(entries + degree * degree / 2)
            while pivot >= 0:
                order[done] = pivot
                done += 1
                pivot = nodes[pivot].follower
    return np.asarray(order)
