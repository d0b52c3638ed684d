"""The kernel that turns periods into rows."""

import numpy as np
import pytest

from spdpd._kernels.placing import place_abreast


@pytest.mark.parametrize(("rows", "width"), [(1, 1), (30, 3), (500, 8)])
def test_rows_go_to_their_places_and_bad_values_are_counted(rows, width):
    rng = np.random.default_rng(0)
    periods, places = rng.normal(size=(width, rows)), rng.permutation(rows + 2)[:rows].astype(np.int32)
    periods[-1, -1] = np.inf
    out, expected = np.zeros((2, rows + 2, width))
    expected[places] = periods.T
    assert place_abreast(list(periods), places, out) == 1
    np.testing.assert_array_equal(out, expected)


def test_arguments_that_do_not_fit_are_refused():
    places, out = np.arange(3, dtype=np.int32), np.zeros((3, 1))
    for periods in ([], [np.ones(2)], [np.ones(3)] * 2):
        with pytest.raises(ValueError):
            place_abreast(periods, places, out)
    for shift in (-1, 1):
        with pytest.raises(IndexError):
            place_abreast([np.ones(3)], places + shift, out)
