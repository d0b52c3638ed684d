"""Fits beside other threads, and in forked processes."""

import ctypes.util
import os
import subprocess
import sys
import textwrap
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest

import spdpd
from spdpd import simulate
from spdpd._threads import threads_for

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="forks, and reads /proc")


def run(code):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@on_linux
@pytest.mark.skipif(not ctypes.util.find_library("gomp"), reason="needs GNU OpenMP")
def test_a_child_fits_although_its_parent_used_openmp_before_the_import():
    code = """
        import ctypes, os, signal
        task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(lambda pointer: None)
        ctypes.CDLL("libgomp.so.1").GOMP_parallel(task, None, 2, 0)
        if os.fork() == 0:
            signal.alarm(60)
            import spdpd
            spdpd.set_threads(2)
            weights = spdpd.Weights.lattice(250, 250)
            data = spdpd.simulate.panel(weights, 10, {"x": 1.0, "spatial_lag": 0.4}, seed=1)
            print(spdpd.FixedEffects("y ~ x", data, weights, unit="unit", time="time").fit().converged)
        else:
            print(os.wait()[1])
    """
    assert run(code) == ["True", "0"]


@on_linux
def test_a_fork_waits_for_another_thread_s_import():
    code = """
        import os, signal, sys, threading, time
        import spdpd

        started = threading.Event()

        def slow_down(event, arguments):
            if event == "import" and arguments[0].startswith("formulaic.") and not started.is_set():
                started.set()
                time.sleep(0.3)

        def import_in_a_thread(name):
            thread = threading.Thread(target=__import__, args=[name])
            thread.start()
            return thread

        sys.addaudithook(slow_down)
        import_in_a_thread("formulaic")
        started.wait()
        spdpd.set_threads(2)
        child = os.fork()
        signal.alarm(30)
        status = os.wait()[1] if child else 0
        from formulaic import Formula
        import_in_a_thread("colorsys").join()
        print(status, spdpd.get_threads())
    """
    assert run(code) == ["0", "1", "0", "2"]


def test_only_work_that_pays_for_them_gets_threads(monkeypatch):
    monkeypatch.setattr("spdpd._threads._forked", False)
    monkeypatch.setattr("spdpd._threads._chosen", 7)
    assert [threads_for(work) for work in (0, 1e5, 1e8)] == [1, 1, 7]


def test_a_county_sized_fit_never_asks_for_threads(monkeypatch):
    asked = []
    monkeypatch.setattr("spdpd._threads.get_threads", lambda: asked.append(True) or 1)
    weights = simulate.irregular_map(3100)
    data = simulate.panel(weights, 10, {"x": 1.0, "z": -1.0, "spatial_lag": 0.4}, seed=1)
    asked.clear()
    fresh = spdpd.Weights(weights.matrix, weights.ids)
    assert spdpd.FixedEffects("y ~ x + z", data, fresh, unit="unit", time="time").fit().converged
    assert not asked
    spdpd.Weights(spdpd.Weights.lattice(400, 400).matrix)
    assert asked


def test_the_default_thread_count_is_joblib_s(monkeypatch):
    for name in ("SPDPD_NUM_THREADS", "OMP_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("spdpd._threads._forked", False)
    monkeypatch.setattr(joblib, "cpu_count", lambda: os.cpu_count() + 3)
    try:
        spdpd.set_threads(None)
        assert spdpd.get_threads() == os.cpu_count() + 3
    finally:
        spdpd.set_threads(None)


@pytest.mark.parametrize("term", ["C(g)", "g"])
def test_threads_refuse_unknown_levels_and_leave_the_warning_filters_alone(term):
    weights = spdpd.Weights.lattice(6, 6)
    data = simulate.panel(weights, 4, {"x": 1.0, "spatial_lag": 0.4}, seed=1)
    data["g"] = np.random.default_rng(0).choice(list("abc"), len(data))
    fit = spdpd.FixedEffects(f"y ~ x + {term}", data, weights, unit="unit", time="time").fit()
    tables = [data, data.assign(g=data.g.replace("c", "new"))]

    def accepts(table):
        try:
            return fit.predict(table).notna().all()
        except spdpd.DataError:
            return False

    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(accepts, tables * 50)) == [True, False] * 50
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before
