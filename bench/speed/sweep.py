"""Every job on every kind of weights, in search of one that is far slower than its plain neighbour.

``python -m bench.speed.sweep UNITS [WORD ...]`` prints each time, for the weights or jobs that hold a word.
"""

import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import sparse

import spdpd
from bench.report import table
from bench.speed.common import Case
from bench.speed.sweep_jobs import JOBS, PLAIN, PROCESSES
from spdpd import simulate

COEFFICIENTS, PERIODS = (0.5, 0.95), (4, 20)
# A map on which fits are exact gets each pair of those. A larger one gets the mildest and the harshest.
SMALL, LARGE = 1200, 12_000
_CORNERS = list(zip(COEFFICIENTS, PERIODS, strict=True))
CLIFF = 10
# A job is stopped at this many times its neighbour, if it has also run for this many seconds.
_HOPELESS, _LEAST_PATIENCE = 20, 0.5
# A timer asks this often whether Python would heed Ctrl-C.
_POLL_SECONDS = 0.05
_BAND_NEIGHBOURS, _GROUP_UNITS, _ISLAND_SHARE, _STATES = 60, 30, 0.05, 50
_MOST_DENSE_UNITS, _WARM_UP_UNITS = 5000, 150
_NAMES = [job.name for job in JOBS]


def _points(n: int) -> np.ndarray:
    return np.random.default_rng(0).random((n, 2))


def _hub(n: int) -> spdpd.Weights:
    spokes = sparse.csr_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), shape=(n, n))
    return spdpd.Weights((simulate.irregular_map(n).matrix + spokes + spokes.T) > 0)


def _islands(n: int) -> spdpd.Weights:
    linked = sparse.diags_array((np.random.default_rng(0).random(n) > _ISLAND_SHARE).astype(float))
    return spdpd.Weights((linked @ simulate.irregular_map(n).matrix @ linked) > 0)


MAPS = {
    "Contiguity": simulate.irregular_map,
    "Nearest": simulate.nearest_map,
    "Band": lambda n: spdpd.Weights.from_points(_points(n), within=(_BAND_NEIGHBOURS / n / np.pi) ** 0.5),
    "Dense": lambda n: spdpd.Weights.from_points(_points(n), power=1),
    "Groups": lambda n: spdpd.Weights.from_groups(pd.Series(np.arange(n) // _GROUP_UNITS)),
    "Hub": _hub,
    "Islands": _islands,
}


@dataclass(frozen=True)
class Run:
    seconds: float
    # The longest stretch in which an interrupt would have had to wait.
    deaf: float
    stopped: bool


class _Stop(BaseException):
    """Passes through the package as Ctrl-C does."""


def _run(work: Callable[[], None], patience: float) -> Run | None:
    """Time some work once. None if the package refuses it."""
    heeded = [time.perf_counter()]

    def heed(*_: object) -> None:
        nonlocal stopped
        heeded.append(time.perf_counter())
        if heeded[-1] - heeded[0] > patience and not stopped:
            stopped = True
            raise _Stop

    previous, stopped = signal.signal(signal.SIGALRM, heed), False
    signal.setitimer(signal.ITIMER_REAL, _POLL_SECONDS, _POLL_SECONDS)
    try:
        work()
    except _Stop:
        pass
    except (spdpd.DataError, spdpd.WeightsError):
        return None
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    heeded.append(time.perf_counter())
    return Run(heeded[-1] - heeded[0], float(np.diff(heeded).max()), stopped)


def draw(weights: spdpd.Weights, coefficient: float, periods: int, process: str) -> Case:
    case = Case.draw(weights, periods, **PROCESSES[process](coefficient))
    case.data["state"] = case.data["unit"] * _STATES // weights.n
    case.data["population"] = 1.0 + case.data["unit"] % 7
    return case


@dataclass(frozen=True)
class Cell:
    """One job under one set of conditions."""

    job: str
    kind: str
    coefficient: float
    periods: int
    run: Run
    # The time of the neighbour. The plain fit's is its own on contiguity, at the first coefficient.
    beside: float

    @property
    def ratio(self) -> float:
        return self.run.seconds / self.beside

    def __str__(self) -> str:
        text = f"{'>' if self.run.stopped else ''}{self.ratio:.0f}"
        return f"**{text}**" if self.ratio > CLIFF else text


def _plain(case: Case) -> Run:
    runs = [_run(partial(PLAIN, case), np.inf) for _ in range(3)]
    return min(runs, key=lambda run: run.seconds)


@cache
def _reference(n: int, periods: int) -> float:
    return _plain(draw(MAPS["Contiguity"](n), COEFFICIENTS[0], periods, PLAIN.process)).seconds


def cells(n: int, kind: str, coefficient: float, periods: int, names: list[str]) -> Iterator[Cell]:
    jobs, case_of = {job.name: job for job in JOBS}, cache(partial(draw, MAPS[kind](n), coefficient, periods))

    @cache
    def timed(name: str) -> Run | None:
        job = jobs[name]
        case = job.prepare(case_of(job.process))
        if job is PLAIN:
            return _plain(case)
        beside = timed(job.neighbour)
        return beside and _run(partial(job, case), max(_HOPELESS * beside.seconds, _LEAST_PATIENCE))

    for name in names:
        if run := timed(name):
            neighbour = jobs[name].neighbour
            beside = timed(neighbour).seconds if neighbour else _reference(n, periods)
            yield Cell(name, kind, coefficient, periods, run, beside)


@cache
def _warm_up() -> None:
    """The first run of a job imports what it needs."""
    warnings.simplefilter("ignore")
    list(cells(_WARM_UP_UNITS, "Contiguity", COEFFICIENTS[0], PERIODS[0], _NAMES))


def _all_jobs(*conditions: Any) -> list[Cell]:
    _warm_up()
    return list(cells(*conditions, _NAMES))


def _pairings(n: int) -> list[tuple[float, int]]:
    return list(product(COEFFICIENTS, PERIODS)) if n < LARGE else _CORNERS


def _kinds(n: int) -> list[str]:
    return [kind for kind in MAPS if kind != "Dense" or n <= _MOST_DENSE_UNITS]


def _table(n: int, found: list[Cell]) -> str:
    worst = {(cell.job, cell.kind): cell for cell in sorted(found, key=lambda cell: cell.ratio)}
    steep = {cell.job for cell in found if cell.ratio > CLIFF}
    rows = [
        [
            job.name,
            job.neighbour or "Contiguity, 0.5",
            *(worst.get((job.name, kind), "") for kind in _kinds(n)),
        ]
        for job in JOBS
        if job is PLAIN or job.name in steep
    ]
    return (
        f"At {n:,} units, {sum(cell.ratio <= CLIFF for cell in found):,} of {len(found):,} runs are within "
        f"{CLIFF} times their neighbour. The longest wait for an interrupt was "
        f"{max(cell.run.deaf for cell in found):.1f} s.\n\n" + table(["Job", "Beside", *_kinds(n)], rows)
    )


def section() -> str:
    tables = []
    for n in (SMALL, LARGE):
        tasks = (delayed(_all_jobs)(n, kind, *pair) for kind in _kinds(n) for pair in _pairings(n))
        tables.append(_table(n, [cell for found in Parallel(-1, batch_size=1)(tasks) for cell in found]))
    return (
        f"### The sweep\n\n{len(JOBS)} jobs, each a fit from fresh weights and what is then asked of it, run "
        f"once on each kind of weights, with coefficients of {COEFFICIENTS[0]} and {COEFFICIENTS[1]} and "
        f"with {PERIODS[0]} and {PERIODS[1]} periods: in all four pairings on the small map, and the first "
        f"and last on the large one. A band has about {_BAND_NEIGHBOURS} neighbours and a group "
        f"{_GROUP_UNITS} units. A figure is the worst ratio to the job's plain neighbour "
        f"on the same weights. Only the plain fit and the jobs that ever pass {CLIFF} are listed, and a job "
        f"is stopped past {_HOPELESS}. Each core runs one job at a time, on one thread.\n\n"
        + "\n\n".join(tables)
    )


if __name__ == "__main__":
    units, words = int(sys.argv[1]), sys.argv[2:]
    chosen = [name for name in _NAMES if any(word in name for word in words)] or _NAMES
    _warm_up()
    for kind, pair in product([kind for kind in MAPS if kind in words] or _kinds(units), _pairings(units)):
        for cell in cells(units, kind, *pair, chosen):
            print(f"{cell.job}; {kind}, {pair[0]}, T = {pair[1]}: {cell.run.seconds:.3f} s, {cell} times")
