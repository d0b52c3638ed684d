"""``spdpd demo``."""

from argparse import Namespace
from time import perf_counter

import pandas as pd

import spdpd

UNITS, PERIODS = 3100, 10
TRUTH = {"income": 1.0, "price": -0.5, "spatial_lag": 0.4, "spatial_error": 0.3, "sigma2": 1.0}
FORMULA = "y ~ income + price"


def run_demo(arguments: Namespace) -> str:
    """Simulate a panel the size of the US counties, fit it, and return what to print."""
    from spdpd import simulate

    weights = simulate.irregular_map(UNITS, shuffle=True, seed=arguments.seed)
    process = TRUTH | {"sigma2_effect": 1.0, "sigma2_time": 0.5}
    data = simulate.panel(weights, PERIODS, process, mundlak={"income": 1.0}, seed=arguments.seed + 1)
    start = perf_counter()
    fit = spdpd.FixedEffects(
        FORMULA, data, weights, unit="unit", time="time", error=True, effects="twoway"
    ).fit()
    seconds = perf_counter() - start
    table = pd.DataFrame({"truth": pd.Series(TRUTH), "estimate": fit.params, "std_error": fit.std_errors})
    table = table.join(fit.conf_int()).loc[list(TRUTH)]
    return "\n\n".join(
        [
            f"Simulated {UNITS:,} units of an irregular map for {PERIODS} periods, with two-way effects.",
            str(fit.summary()),
            "Estimates beside the truth, with 95% intervals\n"
            + table.to_string(float_format="{:.4f}".format),
            f"The fit took {seconds:.2f} s. To fit your own data, see 'spdpd fit --help'.",
        ]
    )
