"""Bad data gets the errors that it gets in memory, and what cannot work is refused before any reading."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import spdpd
from spdpd import Dynamic, FixedEffects, GeneralizedMoments
from tests.partitioned.support import (
    DATA,
    KEYS,
    W,
    by_period,
    counting,
    in_parts,
    message,
    shuffled,
    write_by_period,
)

pytest.importorskip("dask.dataframe")

SMALL = DATA[DATA["time"] < 7].sort_values(["time", "unit"], ignore_index=True)
SMALL = SMALL.assign(kind=np.where(SMALL["z"] > 0, "a", "b"), size=np.exp(SMALL["v"]))


def spoilt(column, rows, value):
    data = SMALL.astype({column: object if isinstance(value, str) else SMALL[column].dtype})
    if pd.isna(value) and data[column].dtype.kind == "i":
        data = data.astype({column: float})
    data.loc[rows, column] = value
    return data


FAULTS = {
    "missing values": spoilt("x", [100, 400, 172], np.nan),
    "an infinite outcome": spoilt("y", [300], np.inf),
    "a missing category": spoilt("kind", [333], None),
    "a logarithm of zero": spoilt("size", [222], 0.0),
    "an empty column": SMALL.assign(size=np.nan),
    "text among numbers": spoilt("x", [200], "n/a"),
    "gaps": SMALL.drop([130, 401, 402]),
    "a gap in the first period": SMALL.drop([3]),
    "a nearly empty period": SMALL.iloc[:-70],
    "duplicates": pd.concat([SMALL, SMALL.iloc[[450, 460]]]),
    "a duplicate in place of a row": spoilt("unit", [250], 1),
    "an unknown unit": spoilt("unit", [250], 999),
    "an unknown unit beside a whole panel": pd.concat([SMALL, SMALL.iloc[[450]].assign(unit=-4)]),
    "a unit without rows": SMALL[SMALL["unit"] != 5],
    "a missing unit": spoilt("unit", [250, 350], np.nan),
    "a missing period": spoilt("time", [250], np.nan),
    "collinear regressors": SMALL.assign(size=np.exp(2 * SMALL["x"])),
    "an absorbed regressor": SMALL.assign(x=SMALL["unit"] + 1e6),
    "a misspelt column": SMALL.rename(columns={"size": "sizes"}),
}
FORMULA = "y ~ x + log(size) + kind"


def error_of(data, model=FixedEffects, formula=FORMULA):
    return message(lambda: model(formula, data, W, **KEYS))


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_worded_as_in_memory(name):
    data = FAULTS[name]
    parts = in_parts([data.iloc[first : first + 180] for first in range(0, len(data), 180)])
    assert error_of(parts) == error_of(data)


@pytest.mark.parametrize(
    "name", ["missing values", "gaps", "a duplicate in place of a row", "an unknown unit"]
)
def test_a_fault_is_found_through_a_shuffle(name):
    parts = shuffled(FAULTS[name])
    assert error_of(parts, Dynamic) == error_of(parts.compute(), Dynamic)


@pytest.mark.parametrize(
    "name", ["missing values", "a gap in the first period", "an unknown unit", "a missing unit", "duplicates"]
)
def test_a_fault_is_found_in_files(name, tmp_path, monkeypatch):
    folder = write_by_period(FAULTS[name], tmp_path)
    expected = error_of(folder, GeneralizedMoments, "y ~ x + z")
    monkeypatch.setenv("SPDPD_MEMORY_GB", "0.00004")
    assert error_of(folder, GeneralizedMoments, "y ~ x + z") == expected


def test_a_dynamic_model_needs_no_regressors_at_first_but_needs_every_period():
    data = spoilt("x", SMALL["time"] == 0, np.nan)
    fit, expected = (Dynamic(FORMULA, table, W, **KEYS).fit() for table in (by_period(data), data))
    pd.testing.assert_series_equal(fit.params, expected.params, rtol=1e-8)
    broken = SMALL[SMALL["time"] != 3]
    assert error_of(by_period(broken), Dynamic) == error_of(broken, Dynamic)


def never(part):
    raise RuntimeError("The data was read")


UNREADABLE = by_period(SMALL).map_partitions(never, meta=SMALL.iloc[:0])


@pytest.mark.parametrize(
    ("model", "formula", "options", "reason"),
    [
        (spdpd.Between, "y ~ x", {}, "the model Between"),
        (spdpd.DynamicError, "y ~ x", {}, "the model DynamicError"),
        (FixedEffects, "y ~ x", {"ma": True}, "moving-average"),
        (spdpd.RandomEffects, "y ~ x", {"serial": True}, "AR(1)"),
        (FixedEffects, "y ~ x", {"heteroskedastic": True}, "heteroskedastic=True"),
        (FixedEffects, "y ~ x", {"unbalanced": "missing"}, "unbalanced='missing'"),
        (GeneralizedMoments, "y ~ x", {"unbalanced": "drop_units"}, "drop_units"),
        (Dynamic, "y ~ x", {"absorb": "kind"}, "absorb"),
        (spdpd.Pooled, "y ~ x", {"obs_weights": "size"}, "obs_weights"),
        (FixedEffects, "y ~ x", {"weights": dict.fromkeys(range(7), W)}, "weights by period"),
        (FixedEffects, "y ~ lag(x)", {}, "read other periods"),
        (FixedEffects, "y ~ poly(x, 2)", {}, "only C, center and scale"),
        (FixedEffects, "y ~ I(x - x.mean())", {}, "depends on other rows"),
        (FixedEffects, "y ~ scale(center(x) ** 2)", {}, "one centre"),
    ],
)
def test_what_cannot_work_is_refused_before_any_reading(model, formula, options, reason):
    text = message(lambda: model(formula, UNREADABLE, **{"weights": W} | KEYS | options))
    assert "read in blocks of periods cannot have" in text and reason in text


def test_a_term_that_reads_other_rows_in_a_less_usual_way_is_refused_too():
    assert "depends on other rows" in error_of(by_period(SMALL), formula="y ~ I(x / np.linalg.norm(x))")


@pytest.mark.parametrize("kind", [FixedEffects, spdpd.Pooled, spdpd.RandomEffects, Dynamic])
def test_the_sandwiches_of_irregular_panels_are_refused_without_further_reading(kind):
    parts, reads = counting(by_period(SMALL))
    model = kind("y ~ x", parts, W, **KEYS)
    assert reads
    reads.clear()
    for options in ({"clusters": "kind"}, {"cov_type": "driscoll-kraay"}, {"lags": 1}):
        assert "needs all residuals at once" in message(partial(model.fit, **options))
    assert not reads


def test_an_error_of_the_callers_graph_is_passed_on_in_a_line():
    assert error_of(UNREADABLE) == "Dask could not compute the data (RuntimeError: The data was read)."


def test_a_column_of_measurements_as_the_periods(monkeypatch):
    monkeypatch.setattr("spdpd._partitioned.store._BLOCK_VALUES", 1000)
    monkeypatch.setattr("spdpd._partitioned.store._EMPTIEST", 10)
    assert "Check that 'time' names the periods" in error_of(in_parts([SMALL.assign(time=SMALL["x"])]))


def test_a_series_is_no_table():
    assert "not a Series" in error_of(UNREADABLE["y"])


def test_a_table_without_rows():
    assert "0 rows" in error_of(in_parts([SMALL.iloc[:0]] * 2))
