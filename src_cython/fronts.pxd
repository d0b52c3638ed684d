# The supernodal layout that the factorisation, the solves and the selected inverse share.
#
# A = L D U is stored as panels: for each supernode its columns of L, column-major, with D on the
# diagonal. An asymmetric matrix has a second side, U' in the same layout, so that every step is
# one routine run once per side with the roles swapped.
from common cimport index_t, inlined, offset_t
from scipy.linalg.cython_blas cimport dgemm

cdef struct Fronts:
    const index_t* first
    const index_t* eldest   # a supernode's last child, and each child's predecessor, or -1
    const index_t* sibling
    const offset_t* starts
    const index_t* rows
    const index_t* places
    const offset_t* panels
    index_t count
    int sides


cdef inline Fronts layout(pattern, int sides, const double[:, ::1] values) except *:
    cdef const index_t[::1] first = pattern.first, eldest = pattern.eldest, sibling = pattern.sibling
    cdef const index_t[::1] rows = pattern.rows, places = pattern.places
    cdef const offset_t[::1] starts = pattern.starts, panels = pattern.panels
    cdef index_t count = eldest.shape[0]
    if not 1 <= sides <= 2 or (
        values is not None and (values.shape[0] != sides or values.shape[1] != panels[count])
    ):
        raise ValueError("The values do not fit the analysed pattern.")
    return Fronts(
        &first[0], &eldest[0], &sibling[0], &starts[0], &rows[0], &places[0], &panels[0], count, sides
    )


cdef inline offset_t width_of(const Fronts* fronts, index_t node) noexcept nogil:
    return fronts.first[node + 1] - fronts.first[node]


cdef inline offset_t height_of(const Fronts* fronts, index_t node) noexcept nogil:
    return fronts.starts[node + 1] - fronts.starts[node]


cdef inline inlined subtract_product(
    offset_t rows, offset_t columns, offset_t inner, const double* a, int lda, const double* b, int ldb,
    bint transposed, double* c, int ldc,
) noexcept nogil:
    # C -= A B or A B', all column-major. The tiles are too small for BLAS to start threads of its own,
    # which would fight ours for the cores.
    cdef double one = 1, minus = -1, factor
    cdef offset_t i = 0, j, k, down = ldb if transposed else 1, across = 1 if transposed else ldb
    cdef int height, width, depth
    cdef char turn = b"T" if transposed else b"N"
    if inner < 64 and rows * columns * inner <= 300:
        for j in range(columns):
            for k in range(inner):
                factor = b[k * down + j * across]
                for i in range(rows):
                    c[i + j * ldc] -= factor * a[i + k * lda]
        return
    while i < rows:
        height = min(rows - i, 64)
        for j in range(0, columns, 64):
            width = min(columns - j, 64)
            for k in range(0, inner, 64):
                depth = min(inner - k, 64)
                dgemm(
                    "N", &turn, &height, &width, &depth, &minus, <double*>a + i + k * lda, &lda,
                    <double*>b + k * down + j * across, &ldb, &one, c + i + j * ldc, &ldc,
                )
        i += height
