# The supernodal layout that the factorisation, the solves and the selected inverse share.
#
# A = L D U is stored as panels: for each supernode its columns of L, column-major, with D on the
# diagonal. An asymmetric matrix has a second side, U' in the same layout, so that every step is
# one routine run once per side with the roles swapped.
from common cimport index_t, inlined, offset_t
from scipy.linalg.cython_blas cimport dgemm

cdef struct Fronts:
    const index_t* first
    const index_t* parent
    const offset_t* starts
    const index_t* rows
    const index_t* places
    const offset_t* panels
    index_t count
    int sides


cdef inline Fronts layout(pattern, const double[:, ::1] values) except *:
    cdef const index_t[::1] first = pattern.first, parent = pattern.parent
    cdef const index_t[::1] rows = pattern.rows, places = pattern.places
    cdef const offset_t[::1] starts = pattern.starts, panels = pattern.panels
    if values.shape[1] != panels[parent.shape[0]] or not 1 <= values.shape[0] <= 2:
        raise ValueError("The values do not fit the analysed pattern.")
    return Fronts(
        &first[0], &parent[0], &starts[0], &rows[0], &places[0], &panels[0], parent.shape[0], values.shape[0]
    )


cdef inline inlined subtract_product(
    int rows, int columns, int inner, const double* a, int lda, const double* b, int ldb, double* c, int ldc
) noexcept nogil:
    # C -= A B, all column-major.
    cdef double one = 1, minus = -1, factor
    cdef offset_t i, j, k
    if <offset_t>rows * columns * inner > 300:
        dgemm("N", "N", &rows, &columns, &inner, &minus, <double*>a, &lda, <double*>b, &ldb, &one, c, &ldc)
        return
    for j in range(columns):
        for k in range(inner):
            factor = b[k + j * ldb]
            for i in range(rows):
                c[i + j * ldc] -= factor * a[i + k * lda]
