"""Clocks, memory gauges and simulated panels."""

import gc
import os
import platform
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd

import spdpd
from spdpd import simulate

SHARED = Path(__file__).resolve().parents[3] / "shared"
FORMULA, KEYS = "y ~ x1 + x2 + x3", {"unit": "unit", "time": "time"}
SLOPES = {"x1": 1.0, "x2": -0.5, "x3": 0.25, "sigma2": 1.0, "sigma2_effect": 1.0}


def _status(field: str) -> float:
    found = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    return 1024 * float(found.group(1))


def _duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


@dataclass
class Timing:
    """The times of some runs. It prints as the best of them."""

    times: list[float]
    # The peak of resident memory above that at the start; NaN outside Linux.
    extra: float
    result: Any

    @property
    def seconds(self) -> float:
        return min(self.times)

    @property
    def median(self) -> float:
        return statistics.median(self.times)

    def __str__(self) -> str:
        return _duration(self.seconds)

    @property
    def with_median(self) -> str:
        """The best time and, in brackets, the median."""
        return f"{self} ({_duration(self.median)})"

    def over(self, other: "Timing", digits: int = 0) -> str:
        """The ratio of the best times and, in brackets, that of the medians."""
        return f"{self.seconds / other.seconds:.{digits}f} ({self.median / other.median:.{digits}f})"

    @property
    def memory(self) -> str:
        return f"{self.extra / 1e6:,.0f} MB"


def measure(work: Callable[[], Any], budget: float = 3.0) -> Timing:
    """The times of as many runs as fit in the budget, at most 30, and the memory of the first."""
    gc.collect()
    linux, times, extra = sys.platform == "linux", [], float("nan")
    if linux:
        Path("/proc/self/clear_refs").write_text("5")
        before = _status("VmRSS")
    while not times or (sum(times) + min(times) < budget and len(times) < 30):
        result = None
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
        if linux and len(times) == 1:
            extra = _status("VmHWM") - before
    return Timing(times, extra, result)


def in_turn(works: Sequence[Callable[[], Any]], each: float, budget: float) -> list[Timing]:
    """Measure the works in two or more rounds, so that a slow spell of the machine hits them alike."""
    timings, start, rounds = [measure(work, each) for work in works], time.perf_counter(), 1
    while rounds < 2 or time.perf_counter() - start < budget:
        for timing, work in zip(timings, works, strict=True):
            timing.times += measure(work, each).times
        rounds += 1
    return timings


def on_threads(count: int, work: Callable[[], Any]) -> Any:
    spdpd.set_threads(count)
    try:
        return work()
    finally:
        spdpd.set_threads(None)


@contextmanager
def shared_cores() -> Iterator[None]:
    """Keep half of the cores busy with other processes, which stop when this one does."""
    spin = "import os\nparent = os.getppid()\nwhile os.getppid() == parent: pass"
    count = max(1, (os.cpu_count() or 1) // 2)
    rivals = [subprocess.Popen([sys.executable, "-c", spin]) for _ in range(count)]
    try:
        yield
    finally:
        for rival in rivals:
            rival.kill()
            rival.wait()


@dataclass
class Case:
    """A simulated panel, with the raw matrix from which each fit makes fresh weights."""

    matrix: Any
    ids: pd.Index
    data: pd.DataFrame

    @classmethod
    def draw(cls, weights: spdpd.Weights, periods: int, **params: float) -> "Case":
        return cls(weights.matrix, weights.ids, simulate.panel(weights, periods, SLOPES | params, seed=1))

    def weights(self) -> spdpd.Weights:
        return spdpd.Weights(self.matrix, self.ids)

    def fit(self, model: type, fitting: dict[str, Any] | None = None, **options: Any) -> spdpd.Results:
        return model(FORMULA, self.data, self.weights(), **KEYS, **options).fit(
            progress=False, **fitting or {}
        )


def environment() -> str:
    names = ("numpy", "scipy", "pandas", "spreg", "pyfixest", "statspai", "neighbayes")
    installed = {item.name.lower().replace("_", "-"): item.version for item in metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in names if name in installed)
    cpu = Path("/proc/cpuinfo")
    processor = re.search(r"model name\s*: (.*)", cpu.read_text()) if cpu.exists() else None
    return (
        f"Measured on {processor.group(1) if processor else platform.machine()} with {spdpd.get_threads()} "
        f"threads, {platform.system()}, Python {platform.python_version()}, {versions}."
    )
