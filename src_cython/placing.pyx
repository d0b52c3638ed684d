"""From one array for each period, in the table's order of the units, to rows of a (unit, period) array."""

import numpy as np

from columns cimport collect_addresses
from common cimport prefetch
from libc.math cimport isfinite
from libc.stdint cimport int32_t

cdef enum:
    AHEAD = 24  # rows between a prefetch and its use


def place_abreast(list periods, const int32_t[::1] places, double[:, ::1] out):
    """Set out[places, t] = periods[t] for each t. Return how many values are not finite."""
    cdef Py_ssize_t rows = places.shape[0], width = len(periods), row, t, faults = 0, strays = 0
    if width == 0 or width != out.shape[1]:
        raise ValueError("There must be an array for each period of the output.")
    cdef size_t[::1] addresses = np.empty(width, np.uintp)
    collect_addresses(periods, (rows,), &addresses[0])
    cdef const double** sources = <const double**>&addresses[0]
    cdef double* target
    cdef double value
    with nogil:
        for row in range(rows):
            strays += not 0 <= places[row] < out.shape[0]
    if strays:
        raise IndexError("A place is out of range.")
    with nogil:
        for row in range(rows):
            if row + AHEAD < rows:
                prefetch(&out[places[row + AHEAD], 0])
            target = &out[places[row], 0]
            for t in range(width):
                value = sources[t][row]
                target[t] = value
                faults += not isfinite(value)
    return faults
