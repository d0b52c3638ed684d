"""Seeded simulations: each estimator is centred, and its standard errors match its spread.

These catch gross faults quickly. The studies in bench/replication are the precise ones.
"""

import numpy as np
import pytest
from scipy import stats

import spdpd
from spdpd import simulate
from tests.models.support import KEYS

pytestmark = pytest.mark.filterwarnings("ignore::spdpd.BoundaryWarning")

MAP = simulate.irregular_map(120)
REPLICATIONS = 60
LAG, ERROR = {"spatial_lag": 0.4}, {"spatial_error": 0.5}
DYNAMIC = LAG | {"time_lag": 0.3, "space_time_lag": 0.1}
EFFECT, TIME = {"sigma2_effect": 1.0}, {"sigma2_time": 1.0}
CASES = {
    "pooled": ("Pooled", {"error": True}, {"cov_type": "qml"}, LAG | ERROR, {"law": "chi2"}),
    "fixed": (
        "FixedEffects",
        {"effects": "twoway"},
        {"cov_type": "clustered"},
        LAG | EFFECT | TIME,
        {"mundlak": {"x1": 1}},
    ),
    "direct": (
        "FixedEffects",
        {"effects": "twoway", "approach": "direct"},
        {"bias_correction": "analytic"},
        LAG | EFFECT | TIME,
        {},
    ),
    "random": (
        "RandomEffects",
        {"serial": True},
        {"cov_type": "qml"},
        LAG | EFFECT | {"serial": 0.3},
        {"law": "chi2"},
    ),
    "between": ("Between", {}, {}, LAG | EFFECT, {"invariant": ["x1"]}),
    "dynamic": ("Dynamic", {}, {"cov_type": "qml"}, DYNAMIC | EFFECT, {"periods": 25, "law": "chi2"}),
    "unified": (
        "Dynamic",
        {"effects": "twoway", "approach": "unified"},
        {"cov_type": "clustered"},
        DYNAMIC | EFFECT | TIME,
        {"periods": 25},
    ),
    "fixed-T": (
        "Dynamic",
        {"effects": "twoway"},
        {"bias_correction": "fixed-T"},
        DYNAMIC | EFFECT | TIME,
        {},
    ),
    "short": ("DynamicError", {"effects": "random"}, {}, ERROR | EFFECT | {"time_lag": 0.5}, {"burn_in": 0}),
    "differenced": ("DynamicError", {"effects": "individual"}, {}, ERROR | EFFECT | {"time_lag": 0.5}, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_bias_and_coverage(case):
    model, options, settings, truth, design = CASES[case]
    truth = {"x1": 1.0, "sigma2": 1.0} | truth

    def experiment(rng):
        data = simulate.panel(MAP, params=truth, seed=rng, **({"periods": 4} | design))
        return getattr(spdpd, model)("y ~ x1", data, MAP, **KEYS, **options).fit(**settings)

    table = simulate.monte_carlo(experiment, truth, REPLICATIONS).summary()
    # Each bound is 3.5 Monte Carlo standard errors; the first allows 0.15 for the bias of order 1 / n.
    assert (table.bias.abs() / table.sd < 0.15 + 3.5 / np.sqrt(REPLICATIONS)).all(), table
    assert (np.abs(np.log(table.std_error / table.sd)) < 3.5 / np.sqrt(2 * REPLICATIONS)).all(), table
    assert (
        table.coverage >= stats.binom.ppf(stats.norm.cdf(-3.5), REPLICATIONS, 0.95) / REPLICATIONS
    ).all(), table
