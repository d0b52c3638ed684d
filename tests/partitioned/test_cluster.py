"""Fits on a cluster of two worker processes, which this module starts on the loopback interface."""

import json
import os
import time

import numpy as np
import pandas as pd
import pytest

import spdpd
from spdpd import Dynamic, FixedEffects, GeneralizedMoments, Pooled, RandomEffects
from spdpd._cli import main
from tests.partitioned.support import (
    DATA,
    KEYS,
    W,
    assert_same,
    by_period,
    message,
    shuffled,
    write_by_period,
)

distributed = pytest.importorskip("distributed")

FAR = DATA.assign(x=DATA["x"] + 1e6, z=DATA["z"] * 1e-3 - 1e3)


@pytest.fixture(scope="module")
def cluster():
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(processes=True, **local) as started:
        yield started


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as connected:
        connected.wait_for_workers(2)
        yield connected


def parcels(client):
    def names(dask_worker):
        return sorted(name for name in dask_worker.plugins if name.startswith("spdpd"))

    return client.run(names)


def shuffles(tasks):
    return any("shuffle" in str(task["key"]) for task in tasks.data)


@pytest.mark.parametrize(
    ("model", "options", "cov_type"),
    [
        (FixedEffects, {"error": True, "effects": "twoway"}, "clustered"),
        (Pooled, {"durbin": True}, "information"),
        (RandomEffects, {"error": True}, "qml"),
        (GeneralizedMoments, {"lag": True}, "qml"),
        (Dynamic, {"durbin": True}, "information"),
    ],
)
def test_shuffled_rows_far_from_zero_in_uneven_and_empty_partitions(client, model, options, cov_type):
    with distributed.get_task_stream() as tasks:
        fit = model("y ~ x + z", shuffled(FAR), W, **KEYS, **options).fit(cov_type)
    assert_same(fit, model("y ~ x + z", FAR, W, **KEYS, **options).fit(cov_type))
    assert shuffles(tasks) and len({task["worker"] for task in tasks.data}) == 2


def test_partitions_by_period_need_no_shuffle_and_the_weights_travel_once(client, monkeypatch):
    monkeypatch.setattr("spdpd._partitioned.workers._PARCEL_BYTES", 1500)
    weights = spdpd.Weights.lattice(9, 8)
    before = set(next(iter(parcels(client).values())))
    with distributed.get_task_stream() as tasks:
        fit = FixedEffects("y ~ x", by_period(DATA), weights, **KEYS).fit()
    assert tasks.data and not shuffles(tasks)
    expected = FixedEffects("y ~ x", DATA, W, **KEYS).fit()
    pd.testing.assert_series_equal(fit.resids.compute().sort_index(), expected.resids, atol=1e-8)

    def settled(count):
        for _ in range(200):
            held = {tuple(set(names) - before) for names in parcels(client).values()}
            if {len(names) for names in held} == {count}:
                break
            time.sleep(0.02)
        return held

    # The weights alone stay, in two parcels.
    (first,) = settled(2)
    Pooled("y ~ z", by_period(DATA), weights, **KEYS).fit()
    assert len(first) == 2 and settled(2) == {first}


def test_a_worker_that_is_killed_during_a_fit_changes_nothing(client, tmp_path):
    def dying(part, partition_info=None):
        # The worker that reads one partition ends itself, once, in the last of the three passes.
        if partition_info["number"] == 6:
            (tmp_path / f"{len(calls := os.listdir(tmp_path))} by {os.getpid()}").touch()
            if len(calls) == 2:
                os._exit(1)
        return part

    parts = by_period(DATA)
    expected = RandomEffects("y ~ scale(x) + C(z > 0)", parts, W, **KEYS).fit("qml")
    workers = set(client.run(os.getpid).values())
    fit = RandomEffects(
        "y ~ scale(x) + C(z > 0)", parts.map_partitions(dying, meta=DATA.iloc[:0]), W, **KEYS
    ).fit("qml")
    client.wait_for_workers(2)
    assert len(workers - set(client.run(os.getpid).values())) == 1
    assert fit.to_json() == expected.to_json()


def test_bad_data_leaves_no_traceback_of_a_worker(client, capfd):
    data = DATA.assign(x=DATA["x"].mask(DATA.index == 500, np.nan))
    logs = client.get_worker_logs()
    with pytest.raises(spdpd.DataError) as caught:
        FixedEffects("y ~ x", by_period(data), W, **KEYS)
    assert str(caught.value) == message(lambda: FixedEffects("y ~ x", data, W, **KEYS))
    assert caught.value.__cause__ is None and caught.value.__suppress_context__
    assert "Traceback" not in capfd.readouterr().err
    new = [
        line
        for worker, lines in client.get_worker_logs().items()
        for line in lines
        if line not in logs[worker]
    ]
    assert all(level == "INFO" for level, _ in new)


def test_the_command_line_uses_the_scheduler_that_it_is_given(cluster, tmp_path, capsys):
    W.write(tmp_path / "w.gal")
    flags = ["--weights", str(tmp_path / "w.gal"), "--formula", "y ~ x", "--unit", "unit", "--time", "time"]
    flags += ["--json", "--scheduler", cluster.scheduler_address]
    before = cluster.scheduler.n_tasks
    assert main(["fit", str(write_by_period(DATA, tmp_path / "panel")), *flags]) == 0
    expected = FixedEffects("y ~ x", DATA, W, **KEYS).fit()
    assert json.loads(capsys.readouterr().out)["std_errors"] == pytest.approx(
        expected.std_errors.to_dict(), rel=1e-8
    )
    assert cluster.scheduler.n_tasks > before
    DATA.to_csv(tmp_path / "panel.csv")
    assert main(["fit", str(tmp_path / "panel.csv"), *flags]) == 2
    assert "Parquet" in capsys.readouterr().err
