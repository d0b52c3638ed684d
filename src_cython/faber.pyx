"""The log-determinant from the moments of Faber's polynomials, at a few coefficients.

A search asks for it tens of times, and in NumPy each time takes twenty calls.
"""
import numpy as np

from libc.math cimport log, sqrt


def logdet(
    const double[::1] coefficients, const double[::1] moments, double centre, double radius, double squeeze
):
    """Return the sum of ln(1 - a x) over the eigenvalues x, for each coefficient a.

    With 1 - a x = k (1 - r u) (1 - r squeeze / u), that is moments[0] ln k less the sum of
    moments[j] r^j / j.
    """
    if moments.shape[0] == 0:
        raise ValueError("There are no moments.")
    values = np.empty(coefficients.shape[0])
    cdef double[::1] out = values
    cdef double middle, reach, k, r, total
    cdef Py_ssize_t i, j
    with nogil:
        for i in range(coefficients.shape[0]):
            middle, reach = 1 - coefficients[i] * centre, coefficients[i] * radius
            k = (middle + sqrt(max(middle * middle - 4 * squeeze * reach * reach, 0.0))) / 2
            r, total = reach / k, 0
            for j in range(moments.shape[0] - 1, 0, -1):
                total = (total + moments[j] / j) * r
            out[i] = moments[0] * log(k) - total
    return values
