# Types and inner loops that the kernels share.
from libc.stdint cimport int32_t, int64_t

ctypedef int32_t index_t
ctypedef int64_t offset_t

ctypedef fused real:
    float
    double

cdef extern from *:
    """
    #include <stdlib.h>
    #if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
    #define SPDPD_HOT __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default"))) void
    #else
    #define SPDPD_HOT void
    #endif
    #if defined(__GNUC__)
    #define SPDPD_INLINED __attribute__((always_inline)) void
    #define SPDPD_PREFETCH(address) __builtin_prefetch(address)
    #else
    #define SPDPD_INLINED void
    #define SPDPD_PREFETCH(address) ((void)0)
    #endif
    """
    # A function that returns `hot` is compiled for AVX-512, AVX2 and the baseline, and the
    # loader picks one for the processor. What it calls must be `inlined` to share in that.
    ctypedef void hot "SPDPD_HOT"
    ctypedef void inlined "SPDPD_INLINED"
    void prefetch "SPDPD_PREFETCH"(const void*) noexcept nogil


cdef inline void* on_cache_line(void* address) noexcept nogil:
    return <void*>((<size_t>address + 63) & ~<size_t>63)


cdef inline inlined add_dot(double* total, const double* x, const double* y, offset_t size) noexcept nogil:
    # Separate lanes let the compiler vectorise without reordering a sum.
    cdef double lanes[16]
    cdef double rest = 0
    cdef offset_t i = 0
    cdef int lane
    if size >= 16:
        for lane in range(16):
            lanes[lane] = 0
        while i + 16 <= size:
            for lane in range(16):
                lanes[lane] += x[i + lane] * y[i + lane]
            i += 16
        for lane in range(8):
            lanes[lane] += lanes[lane + 8]
        for lane in range(4):
            rest += lanes[lane] + lanes[lane + 4]
    while i < size:
        rest += x[i] * y[i]
        i += 1
    total[0] += rest


cdef inline inlined add_scaled(double* y, double a, const double* x, offset_t size) noexcept nogil:
    cdef offset_t i
    for i in range(size):
        y[i] += a * x[i]


cdef inline inlined combine_lanes(
    int lanes, int more, offset_t second, real* out, real keep, real scale, const real* weights,
    offset_t stride, const index_t* rows, offset_t count, const real* source, offset_t width,
) noexcept nogil:
    # A run of more lanes starts at the offset second. It may overlap the first.
    cdef real head[32]
    cdef real tail[16]
    cdef const real* row
    cdef real weight
    cdef offset_t entry
    cdef int lane
    for lane in range(lanes):
        head[lane] = 0
    for lane in range(more):
        tail[lane] = 0
    for entry in range(count):
        weight = weights[entry * stride]
        row = source + rows[entry] * width
        for lane in range(lanes):
            head[lane] += weight * row[lane]
        for lane in range(more):
            tail[lane] += weight * row[second + lane]
    if keep == 0:
        for lane in range(lanes):
            out[lane] = scale * head[lane]
        for lane in range(more):
            out[second + lane] = scale * tail[lane]
    else:
        for lane in range(more):
            tail[lane] = keep * out[second + lane] + scale * tail[lane]
        for lane in range(lanes):
            out[lane] = keep * out[lane] + scale * head[lane]
        for lane in range(more):
            out[second + lane] = tail[lane]


cdef inline inlined combine(
    real* out, real keep, real scale, const real* weights, offset_t stride,
    const index_t* rows, offset_t count, const real* source, offset_t width,
) noexcept nogil:
    # out = keep * out + scale * (a weighted sum of rows of source). Constant lane counts keep
    # the sums in registers, and two overlapping runs cover any remainder in one pass.
    cdef offset_t rest = width
    while rest >= 32:
        combine_lanes(32, 0, 0, out, keep, scale, weights, stride, rows, count, source, width)
        out, source, rest = out + 32, source + 32, rest - 32
    if rest > 16:
        combine_lanes(16, 16, rest - 16, out, keep, scale, weights, stride, rows, count, source, width)
    elif rest == 16:
        combine_lanes(16, 0, 0, out, keep, scale, weights, stride, rows, count, source, width)
    elif rest > 12:
        combine_lanes(8, 8, rest - 8, out, keep, scale, weights, stride, rows, count, source, width)
    elif rest > 8:
        combine_lanes(8, 4, rest - 4, out, keep, scale, weights, stride, rows, count, source, width)
    elif rest == 8:
        combine_lanes(8, 0, 0, out, keep, scale, weights, stride, rows, count, source, width)
    elif rest > 4:
        combine_lanes(4, 4, rest - 4, out, keep, scale, weights, stride, rows, count, source, width)
    elif rest == 4:
        combine_lanes(4, 0, 0, out, keep, scale, weights, stride, rows, count, source, width)
    elif rest == 3:
        combine_lanes(3, 0, 0, out, keep, scale, weights, stride, rows, count, source, width)
    elif rest == 2:
        combine_lanes(2, 0, 0, out, keep, scale, weights, stride, rows, count, source, width)
    elif rest == 1:
        combine_lanes(1, 0, 0, out, keep, scale, weights, stride, rows, count, source, width)


cdef inline offset_t find(const index_t* values, offset_t low, offset_t high, index_t value) noexcept nogil:
    # Position of value in the sorted values[low:high], or -1.
    cdef offset_t end = high, middle
    while low < high:
        middle = (low + high) >> 1
        if values[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low if low < end and values[low] == value else -1
