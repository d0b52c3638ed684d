"""A small panel, and ways to cut it into partitions."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import spdpd

KEYS = {"unit": "unit", "time": "time"}
W = spdpd.Weights(spdpd.Weights.lattice(9, 8).matrix, range(72))
TRUTH = {"x": 1, "z": -0.5, "spatial_lag": 0.3, "spatial_error": 0.2, "sigma2_effect": 1, "sigma2_time": 0.5}


def draw(weights=W, periods=9, **truth):
    """Skewed errors, so that the sandwiches differ from the information."""
    data = spdpd.simulate.panel(weights, periods, truth or TRUTH, seed=1)
    data["time"] -= data["time"].min()
    rng = np.random.default_rng(2)
    return data.assign(
        y=data["y"] + rng.exponential(size=len(data)), v=data["z"] + rng.normal(size=len(data))
    )


DATA = draw()


def in_parts(frames, meta=None):
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    meta = frames[0].iloc[:0] if meta is None else meta
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed([dask.delayed(frame) for frame in frames], meta=meta, verify_meta=False)


def by_period(data, time="time"):
    return in_parts([part for _, part in data.groupby(time)])


def counting(parts):
    """The same table, and a list that gets the length of each partition that is read."""
    reads = []

    def counted(part):
        reads.append(len(part))
        return part

    return parts.map_partitions(counted, meta=parts._meta), reads


def shuffled(data, parts=8):
    """Rows in any order, in partitions of uneven sizes, the first and another of them empty."""
    rng = np.random.default_rng(3)
    data = data.iloc[rng.permutation(len(data))]
    cuts = np.cumsum([0, 0, 1, 0, *rng.uniform(1, 2, parts - 3)])
    cuts = np.round(cuts / cuts[-1] * len(data)).astype(int)
    return in_parts([data.iloc[first:end] for first, end in pairwise(cuts)])


def write_by_period(data, folder):
    folder.mkdir(exist_ok=True)
    for number, (_, part) in enumerate(data.groupby("time")):
        part.to_parquet(folder / f"part.{number}.parquet", index=False)
    return folder


def assert_same(fit, expected):
    pd.testing.assert_series_equal(fit.params, expected.params, rtol=1e-8, atol=1e-10)
    pd.testing.assert_series_equal(fit.std_errors, expected.std_errors, rtol=1e-8, atol=0)
    assert fit.notes == expected.notes
    assert (fit.nobs, fit.cov_type) == (expected.nobs, expected.cov_type)


def message(make):
    with pytest.raises(spdpd.DataError) as caught:
        make()
    return str(caught.value)
