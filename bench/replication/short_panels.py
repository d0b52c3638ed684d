"""Bias and coverage of the short dynamic panels with spatial errors (Lee and Yu 2010b, section 3.3)."""

from typing import Any

import numpy as np

from bench.replication.common import KEYS, Runner, coverage_table, section, with_errors
from spdpd import DynamicError, Weights, simulate

TRUTH = {"x1": 1.0, "z": 1.0, "time_lag": 0.5, "spatial_error": 0.5, "sigma2": 1.0, "sigma2_effect": 1.0}
# Each estimator's formula and options, and the design under which it is valid.
ESTIMATORS: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "random, exogenous": ("y ~ x1 + z", {"effects": "random"}, {"burn_in": 0}),
    "random, endogenous": ("y ~ x1 + z", {"effects": "random", "initial": "endogenous"}, {}),
    "fixed": ("y ~ x1", {"effects": "individual"}, {"mundlak": {"x1": 1.0}}),
}


def _estimates(weights: Weights, estimator: str, rng: np.random.Generator) -> dict[Any, float]:
    formula, options, design = ESTIMATORS[estimator]
    data = simulate.panel(weights, 4, TRUTH, invariant=["z"], seed=rng, **design)
    return with_errors(DynamicError(formula, data, weights, **KEYS, **options).fit())


def coverage(run: Runner) -> str:
    replications, weights = 1000, Weights.lattice(30, 30, "rook")
    return section(
        "`DynamicError` on a rook lattice at n = 900, T = 4, with `time_lag` and `spatial_error` 0.5 and "
        f"the other parameters 1. {run.count(replications)} replications. The process starts 20 periods "
        "before the sample, except where the initial values are exogenous.",
        coverage_table({name: run(_estimates, replications, weights, name) for name in ESTIMATORS}, TRUTH),
    )
