"""A panel in Parquet files that no process holds, on a cluster of this machine."""

import multiprocessing
import os
import shutil
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from importlib import import_module
from math import isqrt
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

import spdpd
from bench.report import table
from bench.speed.common import FORMULA, KEYS, SLOPES

UNITS, PERIODS = 1_000_000, 150
LAG, REGRESSORS = 0.5, ("x1", "x2", "x3")
COLUMNS = [*KEYS.values(), "y", *REGRESSORS]
# The shorter panel is this share of the whole.
SHORT = 1 / 3
# Periods that are drawn at once, and the accuracy of their outcomes.
DRAWN, ACCURACY = 8, 1e-5


def grid(units: int) -> spdpd.Weights:
    return spdpd.Weights.lattice(isqrt(units), isqrt(units), "queen")


def write(folder: Path, units: int, periods: int) -> None:
    """Write a file for each period, with the writer's defaults."""
    weights, rng = grid(units), np.random.default_rng(1)
    space, effects = weights._space, rng.standard_normal((weights.n, 1))
    places = np.argsort(space.order)

    def save(period: int, columns: dict[str, np.ndarray]) -> None:
        keys = {"unit": np.arange(weights.n), "time": np.full(weights.n, period)}
        parquet.write_table(pa.table(keys | columns), folder / f"part.{period}.parquet")

    with ThreadPoolExecutor(2) as writers:
        for first in range(0, periods, DRAWN):
            x = {name: rng.standard_normal((DRAWN, weights.n)) for name in REGRESSORS}
            total = rng.standard_normal((DRAWN, weights.n)) + effects.T
            for name, values in x.items():
                total += SLOPES[name] * values
            y = space.solve(LAG, np.ascontiguousarray(total.T)[space.order], tolerance=ACCURACY)[places].T
            # Numbers that were solved in single precision would compress better than real ones.
            y = y + ACCURACY * rng.random(y.shape)
            chosen = range(first, min(first + DRAWN, periods))
            parts = [{"y": y[t - first]} | {name: x[name][t - first] for name in x} for t in chosen]
            list(writers.map(save, chosen, parts))


def peak() -> float:
    """The most resident memory that this process has had, in bytes."""
    import resource

    status = Path("/proc/self/status")
    if status.exists():
        # Unlike the figure below, this one is not inherited from the process that started this one.
        return 1024 * float(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def read(path: Path) -> int:
    return parquet.read_table(path, columns=COLUMNS, use_threads=False).num_rows


def warm_up(path: Path) -> None:
    """Load the libraries of a fit and of a read, before any clock starts."""
    for module in ("formulaic", "spdpd._partitioned.design", "spdpd._partitioned.workers"):
        import_module(module)
    read(path)


@dataclass
class Run:
    seconds: float
    first_pass: float
    bare: float
    summary: float
    client: float
    worker: float
    # The processor time of all workers, and of the thread that calls the fit.
    work: float
    serial: float
    estimates: pd.DataFrame


def run(folder: Path, units: int, workers: int, whole: bool) -> Run:
    """Fit on a new cluster. With ``whole``, also time a bare read by the same workers, and the summary."""
    from distributed import Client, LocalCluster

    # Whatever the machine's memory, the files are not read whole.
    os.environ["SPDPD_MEMORY_GB"] = str(24 * len(COLUMNS) * units * len(list(folder.iterdir())) / 2**30)
    spdpd.set_threads(workers)
    weights, files = grid(units), sorted(folder.iterdir())
    options = {"threads_per_worker": 1, "memory_limit": None, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        client.run(warm_up, files[0])
        warm_up(files[0])
        before, own, start = (
            sum(client.run(time.process_time).values()),
            time.thread_time(),
            time.perf_counter(),
        )
        model = spdpd.FixedEffects(FORMULA, folder, weights, **KEYS)
        first_pass = time.perf_counter() - start
        fit = model.fit(progress=False)
        seconds, serial = time.perf_counter() - start, time.thread_time() - own
        work = sum(client.run(time.process_time).values()) - before
        start = time.perf_counter()
        if whole:
            client.gather(client.map(read, files))
        bare, start = time.perf_counter() - start, time.perf_counter()
        if whole and workers > 1:
            fit.summary()
        summary, worker = time.perf_counter() - start, max(client.run(peak).values())
        return Run(seconds, first_pass, bare, summary, peak(), worker, work, serial, fit.tidy())


def apart(function, *arguments):
    """Call a function in a new process, whose peak memory is then its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def section(units: int = UNITS, periods: int = PERIODS) -> str:
    import distributed  # noqa: F401  Without it the section is skipped, before any file is written.

    with tempfile.TemporaryDirectory() as scratch:
        long, short, few = Path(scratch, "long"), Path(scratch, "short"), round(SHORT * periods)
        long.mkdir()
        apart(write, long, units, periods)
        size = sum(path.stat().st_size for path in long.iterdir())
        later = {f"part.{period}.parquet" for period in range(few, periods)}
        shutil.copytree(long, short, copy_function=os.link, ignore=lambda *_: later)
        one, two = (apart(run, long, units, workers, True) for workers in (1, 2))
        shorter = apart(run, short, units, 2, False)
    rows = [
        [
            count,
            workers,
            f"{found.seconds:.1f} s",
            f"{found.bare:.1f} s" if count == periods else "",
            f"{found.seconds / found.bare:.2f}" if count == periods else "",
            f"{found.worker / 1e9:.2f} GB",
            f"{found.client / 1e9:.2f} GB",
        ]
        for count, workers, found in ((few, 2, shorter), (periods, 2, two), (periods, 1, one))
    ]
    header = [
        "Periods",
        "Workers",
        "Fit",
        "Bare read",
        "Fit / read",
        "Peak of a worker",
        "Peak of the client",
    ]
    lag = two.estimates.loc["spatial_lag"]
    same = "identical" if one.estimates.equals(two.estimates) else "not identical"
    return (
        f"The fixed-effects lag model with three regressors, on a queen grid of {isqrt(units) ** 2:,} cells. "
        f"The {periods} periods are a file each, {size / 1e9:.1f} GB in all, in the page cache. Each worker "
        "is a process with one thread, and the client has as many threads as there are workers; the "
        "scheduler runs in the client's process. The bare read is `pyarrow.parquet.read_table` of the same "
        "six columns, file by file, on the same workers.\n\n"
        + table(header, rows)
        + f"\n\nTwo workers are {one.seconds / two.seconds:.2f} times as fast as one. With one, the worker "
        f"takes {1e9 * one.work / (units * periods):.0f} ns of processor time for each row, and the client "
        f"{1e6 * one.serial / units:.1f} µs for each unit while the worker waits. With two, making the model "
        f"takes {two.first_pass:.1f} s of the fit, and the summary a further {two.summary:.1f} s. "
        f"The peak at {periods} periods is {two.worker / shorter.worker:.2f} times that at {few} in a "
        f"worker, and {two.client / shorter.client:.2f} times in the client. "
        f"`spatial_lag` is {lag['estimate']:.5f} ({lag['std_error']:.5f}) for a true {LAG}; the estimates on "
        f"one worker and on two are {same}."
    )
