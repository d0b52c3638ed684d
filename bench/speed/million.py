"""A million units."""

from functools import partial

import numpy as np

import spdpd
from bench.report import table
from bench.speed.common import FORMULA, Case, Timing, in_turn, measure, on_threads
from spdpd import simulate

UNITS, PERIODS = 1_000_000, 10


def bare(cube):
    """Demean within units and take cross products, of numbers already in order as (column, unit, period)."""
    flat = (cube - cube.mean(axis=2, keepdims=True)).reshape(len(cube), -1)
    return flat @ flat.T


def fit(case: Case) -> float:
    return case.fit(spdpd.FixedEffects).numerical_error


def beside_bare(case: Case, budget: float) -> list[Timing]:
    cube = np.ascontiguousarray(case.data[["y", "x1", "x2", "x3"]].to_numpy().T).reshape(4, UNITS, PERIODS)
    return in_turn([partial(fit, case), partial(bare, cube)], 2, budget)


def others(case: Case, ours: Timing) -> str:
    import pyfixest

    single = measure(partial(on_threads, 1, partial(fit, case)), 10)
    pyfixest.feols(f"{FORMULA} | unit", case.data.head(1000))
    peer = measure(lambda: pyfixest.feols(f"{FORMULA} | unit", case.data, vcov="iid").se())
    moments = measure(lambda: case.fit(spdpd.GeneralizedMoments).std_errors)
    return (
        f"On one thread the first fit takes {single.with_median}. pyfixest's non-spatial regression on that "
        f"frame takes {peer.with_median} and {peer.memory}, {peer.over(ours, digits=1)} times as long as the "
        f"first row. `GeneralizedMoments` takes {moments.with_median} and {moments.memory}."
    )


def section() -> str:
    rows, remarks = [], ""
    maps = {"Contiguity": simulate.irregular_map, "6 nearest neighbours": simulate.nearest_map}
    for label, make in maps.items():
        weights = make(UNITS, shuffle=True)
        for lag in (0.5, 0.95):
            case = Case.draw(weights, PERIODS, spatial_lag=lag)
            frame = case.data.memory_usage(deep=True).sum()
            ours, floor = beside_bare(case, budget=15)
            remarks = remarks or others(case, ours)
            times = [ours.with_median, floor.with_median, ours.over(floor, digits=1)]
            rows.append([f"{label}, {lag}", *times, f"{ours.extra / frame:.2f}", f"{ours.result:.3f}"])
    header = ["Time", "Bare NumPy", "Times bare NumPy", "Extra memory in frames", "`numerical_error`"]
    return (
        "### A million units\n\n"
        "The fixed-effects lag model at T = 10 with three regressors, on an irregular map with shuffled "
        f"ids. The frame takes {frame / 1e6:.0f} MB. Bare NumPy demeans the same numbers, already in order, "
        "and takes their cross products. Medians are in brackets.\n\n"
        + table(["Weights, coefficient", *header], rows)
        + f"\n\n{remarks}"
    )
