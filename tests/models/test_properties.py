"""What must change no estimate: the order of rows, the labels, and the units of measurement."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spdpd
from spdpd import Weights, simulate
from tests.models.support import KEYS

N = 60
MAP = simulate.irregular_map(N)
MODELS = {
    "pooled": ("Pooled", {"error": True}),
    "fixed": ("FixedEffects", {"effects": "twoway", "durbin": True, "serial": True}),
    "random": ("RandomEffects", {"error": True, "structure": "anselin"}),
    "between": ("Between", {}),
    "moments": ("GeneralizedMoments", {"lag": True, "iterations": 1}),
    "dynamic": ("Dynamic", {"effects": "twoway"}),
    "short": ("DynamicError", {"effects": "random"}),
}
TRUTH = {"x1": 3, "x2": -2, "spatial_lag": 0.3, "spatial_error": 0.3, "time_lag": 0.2, "sigma2_effect": 1}
DATA = simulate.panel(MAP, 4, TRUTH, seed=0)

pytestmark = [
    pytest.mark.parametrize("name", MODELS),
    pytest.mark.filterwarnings("ignore::spdpd.BiasWarning"),
]
few = settings(max_examples=4)


def fit(name, data=DATA, weights=MAP):
    model, options = MODELS[name]
    return getattr(spdpd, model)("y ~ x1 + x2", data, weights, **KEYS, **options).fit()


baseline = cache(fit)


def assert_same(found, name, factors=1.0, ignore=()):
    expected = baseline(name)
    kept = expected.params.index.difference(ignore)
    assert_allclose(((found.params / factors - expected.params) / expected.std_errors)[kept], 0, atol=1e-5)
    assert_allclose((found.std_errors / factors).abs()[kept], expected.std_errors[kept], rtol=1e-5)


@few
@given(rows=st.permutations(range(len(DATA))), units=st.permutations(range(N)))
def test_order_of_rows(name, rows, units):
    found = fit(name, DATA.iloc[rows], Weights(MAP.matrix[units][:, units], ids=units))
    assert_same(found, name)
    assert_allclose(found.resids.sort_index(), baseline(name).resids, atol=1e-6)


@few
@given(numbers=st.permutations(range(N)), start=st.integers(-5, 2000))
def test_labels_of_units_and_periods(name, numbers, start):
    labels = np.array([f"county {number}" for number in numbers])
    data = DATA.assign(unit=labels[DATA.unit], time=DATA.time + start)
    assert_same(fit(name, data, Weights(MAP.matrix, ids=labels)), name)


@few
@given(powers=st.tuples(*3 * [st.integers(-8, 8)]), sign=st.sampled_from([-1, 1]))
def test_units_of_measurement(name, powers, sign):
    y, x1, x2 = 10.0 ** np.array(powers) * [sign, 1, 1]
    found = fit(name, DATA.assign(y=DATA.y * y, x1=DATA.x1 * x1, x2=DATA.x2 * x2))
    factors = {"Intercept": y, "x1": y / x1, "W(x1)": y / x1, "x2": y / x2, "W(x2)": y / x2}
    assert_same(
        found,
        name,
        pd.Series({key: y**2 if "sigma2" in key else factors.get(key, 1) for key in found.params.index}),
    )


@few
@given(shifts=st.tuples(*2 * [st.sampled_from([1e6, -1e3, 10])]))
def test_origin_of_the_variables(name, shifts):
    assert_same(
        fit(name, DATA.assign(y=DATA.y + shifts[0], x1=DATA.x1 + shifts[1])), name, ignore=["Intercept"]
    )
