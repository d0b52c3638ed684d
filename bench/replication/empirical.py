"""Empirical likelihood: Tables 1 to 3 of Li and Qin (2021), the bootstrap, and fixed effects."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bench.replication.common import (
    KEYS,
    PUBLISHED,
    Runner,
    band_verdict,
    section,
    share_cell,
    verdict,
)
from bench.report import table
from spdpd import DynamicError, FixedEffects, Weights, simulate

# The paper does not standardise its errors, so each law has its own variance.
LAWS = {"normal": ("normal", 1.0), "t": ("t(5)", 5 / 3), "chi2": ("chi-squared(4)", 8.0)}
SIDES = (7, 10, 13, 16, 20)
# Published coverage in thousandths, by (time_lag, spatial_error): normal approximation, then EL, by grid.
COVERAGE = {
    "normal": {
        (-0.8, -0.7): ((944, 953, 942, 944, 924), (906, 930, 940, 946, 930)),
        (-0.2, -0.1): ((947, 951, 954, 945, 952), (896, 926, 936, 951, 950)),
        (0.8, 0.7): ((927, 926, 950, 940, 942), (895, 930, 940, 935, 944)),
        (0.2, 0.1): ((945, 954, 951, 936, 964), (904, 928, 944, 946, 956)),
        (-0.8, 0.7): ((911, 939, 948, 937, 958), (914, 941, 930, 939, 956)),
        (0.2, -0.1): ((941, 949, 949, 951, 960), (915, 934, 948, 944, 968)),
    },
    "t": {
        (-0.8, -0.7): ((851, 830, 835, 832, 834), (829, 876, 902, 922, 910)),
        (-0.2, -0.1): ((847, 853, 820, 816, 862), (819, 888, 890, 916, 924)),
        (0.8, 0.7): ((829, 832, 836, 828, 848), (845, 888, 908, 902, 920)),
        (0.2, 0.1): ((835, 847, 829, 837, 846), (825, 876, 896, 916, 924)),
        (-0.8, 0.7): ((821, 837, 819, 843, 828), (838, 879, 898, 902, 914)),
        (0.2, -0.1): ((855, 829, 853, 840, 812), (842, 886, 903, 920, 916)),
    },
    "chi2": {
        (-0.8, -0.7): ((842, 842, 842, 830, 858), (851, 890, 891, 896, 934)),
        (-0.2, -0.1): ((838, 838, 858, 862, 856), (845, 874, 907, 914, 902)),
        (0.8, 0.7): ((809, 827, 862, 833, 834), (827, 883, 909, 907, 902)),
        (0.2, 0.1): ((845, 850, 844, 858, 840), (838, 890, 910, 914, 902)),
        (-0.8, 0.7): ((833, 853, 843, 850, 868), (846, 885, 907, 915, 926)),
        (0.2, -0.1): ((843, 850, 856, 858, 850), (841, 877, 913, 906, 936)),
    },
}


def _fit(
    weights: Weights, law: str, pair: tuple[float, float], rng: np.random.Generator
) -> tuple[Any, dict[str, float]]:
    truth = {"x1": 1.0, "z": 1.0, "time_lag": pair[0], "spatial_error": pair[1], "sigma2": LAWS[law][1]}
    given = {"x1": rng.normal(0, 2, (weights.n, 4)), "z": rng.integers(0, 2, weights.n)}
    data = simulate.panel(weights, 3, truth, regressors=given, law=law, burn_in=0, seed=rng)
    return DynamicError("y ~ 0 + x1 + z", data, weights, **KEYS).fit(), truth


def _regions(
    weights: Weights, law: str, pair: tuple[float, float], rng: np.random.Generator
) -> dict[str, float]:
    fit, truth = _fit(weights, law, pair, rng)
    gap = (fit.params - pd.Series(truth)[fit.params.index]).to_numpy()
    # The paper's information is at the true values. Of a fit's, only the variance's place matters much.
    ratio = fit.params["sigma2"] / truth["sigma2"]
    scales = np.sqrt([ratio, ratio, ratio, 1, ratio**2])
    wald = gap * scales @ np.linalg.solve(fit.cov, gap * scales)
    return {"Wald": stats.chi2.sf(wald, 5) > 0.05, "EL": fit.el_test(truth).pvalue > 0.05}


def tables(run: Runner) -> str:
    replications, grids = 80, [Weights.lattice(side, side) for side in SIDES]
    cells, means, rows = [], [], []
    for law, published in COVERAGE.items():
        hits = defaultdict(list)
        for pair, figures in published.items():
            for i, weights in enumerate(grids):
                draws = run(_regions, replications, weights, law, pair)
                for method, thousandths in zip(draws, figures, strict=True):
                    label = f"{method}, {LAWS[law][0]}, n = {weights.n}"
                    cells.append(share_cell(f"{label}, {pair}", draws[method], thousandths[i] / 1000))
                    hits[method, label].append((draws[method], thousandths[i] / 1000))
        for method in ("Wald", "EL"):
            groups = {
                label: list(zip(*found, strict=True))
                for (kind, label), found in hits.items()
                if kind == method
            }
            row = [
                share_cell(label, pd.concat(ours), np.mean(theirs), 6 * PUBLISHED)
                for label, (ours, theirs) in groups.items()
            ]
            means += row
            rows.append([LAWS[law][0], method, *(cell.text() for cell in row)])
    return section(
        "Coverage of 95% regions for all five parameters, T = 3, averaged over the paper's six pairs of "
        f"coefficients, with the paper's in brackets. {run.count(replications)} replications for each pair. "
        "The Wald region takes the information at the true `sigma2`.",
        table(["errors", "region", *(f"n = {side**2}" for side in SIDES)], rows),
        f"These averages: {verdict(means)} Pair by pair: {verdict(cells, listed=True)}",
    )


def _calibrations(weights: Weights, law: str, rng: np.random.Generator) -> dict[str, float]:
    fit, truth = _fit(weights, law, (0.8, 0.7), rng)
    settings = {"replications": 59, "seed": int(rng.integers(2**31))}
    return {
        name: fit.el_test(truth, name, **settings).pvalue > 0.05 for name in ("chi2", "adjusted", "bootstrap")
    }


def bootstrap(run: Runner) -> str:
    replications, weights = 1000, Weights.lattice(7, 7)
    found = {LAWS[law][0]: run(_calibrations, replications, weights, law).mean() for law in LAWS}
    return section(
        "Coverage of 95% regions in the design of Li and Qin (2021) at n = 49, `time_lag` 0.8 and "
        f"`spatial_error` 0.7. {run.count(replications)} replications, each with 59 bootstrap draws.",
        table(
            ["errors", "`chi2`", "`adjusted`", "`bootstrap`"],
            [[law, *row.map("{:.3f}".format)] for law, row in found.items()],
        ),
        "Bootstrap: "
        + band_verdict({law: row["bootstrap"] for law, row in found.items()}, run.count(replications)),
    )


STATIC = {"x1": 1.0, "spatial_lag": 0.4, "spatial_error": 0.3, "sigma2": 1.0}


def _intervals(weights: Weights, rng: np.random.Generator) -> dict[tuple[str, str], float]:
    data = simulate.panel(weights, 5, STATIC | {"sigma2_effect": 1}, mundlak={"x1": 1}, law="chi2", seed=rng)
    fit = FixedEffects("y ~ x1", data, weights, error=True, **KEYS).fit()
    normal = fit.conf_int()
    # An interval holds the true value exactly when the profiled test accepts it.
    hits = {("EL", name): fit.el_test({name: value}).pvalue > 0.05 for name, value in STATIC.items()}
    return hits | {
        ("information", name): normal.lower[name] < value < normal.upper[name]
        for name, value in STATIC.items()
    }


def fixed_effects(run: Runner) -> str:
    replications = 800
    found = run(_intervals, replications, Weights.lattice(20, 20)).mean()
    return section(
        "Coverage of 95% intervals with fixed effects, a lag and spatial errors, at n = 400, T = 5, with "
        f"chi-squared(4) errors. {run.count(replications)} replications.",
        table(
            ["interval", *(f"`{name}`" for name in STATIC)],
            [[kind, *found[kind].map("{:.3f}".format)] for kind in ("EL", "information")],
        ),
        "EL: "
        + band_verdict({f"`{name}`": value for name, value in found["EL"].items()}, run.count(replications)),
    )
