"""Generalized moments: Table 1 of Kapoor, Kelejian and Prucha (2007)."""

import numpy as np

from bench.replication.common import KEYS, PUBLISHED, Cell, Runner, section, verdict
from bench.report import table
from spdpd import GeneralizedMoments, RandomEffects, Weights, simulate

ESTIMATORS = {
    f"{weighting}{', iterated' * iterations}": {"weighting": weighting, "iterations": iterations}
    for iterations in (0, 1)
    for weighting in ("initial", "full", "partial")
}
# The published RMSE by (neighbours, spatial_error): maximum likelihood, then the ESTIMATORS.
RMSE = {
    (2, -0.9): (0.0111, 0.0191, 0.0149, 0.0182, 0.015, 0.0122, 0.0133),
    (2, -0.5): (0.0344, 0.0416, 0.0354, 0.0355, 0.0409, 0.0351, 0.0353),
    (2, -0.25): (0.042, 0.0496, 0.0422, 0.0419, 0.0493, 0.0415, 0.0421),
    (2, 0.0): (0.0445, 0.0522, 0.0446, 0.0437, 0.052, 0.045, 0.0444),
    (2, 0.25): (0.042, 0.0499, 0.0431, 0.0416, 0.0502, 0.0431, 0.042),
    (2, 0.5): (0.035, 0.042, 0.0359, 0.0354, 0.0421, 0.0363, 0.0354),
    (2, 0.9): (0.0111, 0.0157, 0.0131, 0.0142, 0.0158, 0.0125, 0.0132),
    (6, -0.9): (0.0857, 0.1088, 0.0872, 0.0975, 0.108, 0.0872, 0.0979),
    (6, -0.5): (0.0902, 0.1037, 0.0861, 0.0925, 0.1051, 0.089, 0.0938),
    (6, -0.25): (0.0846, 0.0962, 0.0825, 0.0865, 0.0989, 0.0826, 0.0873),
    (6, 0.0): (0.0757, 0.0869, 0.075, 0.0769, 0.0883, 0.0748, 0.0776),
    (6, 0.25): (0.0653, 0.0739, 0.0648, 0.0652, 0.0745, 0.0649, 0.0657),
    (6, 0.5): (0.0503, 0.0572, 0.0504, 0.0498, 0.0573, 0.0511, 0.0499),
    (6, 0.9): (0.016, 0.0188, 0.0175, 0.0171, 0.0188, 0.0171, 0.0166),
    (10, -0.9): (0.1336, 0.1563, 0.1431, 0.1458, 0.1718, 0.1402, 0.153),
    (10, -0.5): (0.1265, 0.1489, 0.1302, 0.1317, 0.1564, 0.1301, 0.1355),
    (10, -0.25): (0.1184, 0.136, 0.1187, 0.1186, 0.141, 0.1212, 0.1213),
    (10, 0.0): (0.1049, 0.1197, 0.1049, 0.1032, 0.1223, 0.1068, 0.1034),
    (10, 0.25): (0.0879, 0.1007, 0.0844, 0.0848, 0.1005, 0.0849, 0.0857),
    (10, 0.5): (0.0657, 0.0753, 0.0646, 0.0637, 0.0753, 0.0641, 0.0646),
    (10, 0.9): (0.0207, 0.0243, 0.0206, 0.0216, 0.0241, 0.0205, 0.0211),
}


def _errors(
    weights: Weights, income: np.ndarray, coefficient: float, rng: np.random.Generator
) -> dict[str, float]:
    truth = {"Intercept": 1, "x1": 1, "spatial_error": coefficient, "sigma2_effect": 1}
    data = simulate.panel(weights, 5, truth, structure="kkp", regressors={"x1": income}, seed=rng)
    models = {"ML": RandomEffects("y ~ x1", data, weights, lag=False, error=True, **KEYS)}
    models |= {
        name: GeneralizedMoments("y ~ x1", data, weights, **KEYS, **options)
        for name, options in ESTIMATORS.items()
    }
    return {name: model.fit().params["spatial_error"] - coefficient for name, model in models.items()}


def _rmse(errors: np.ndarray) -> np.ndarray:
    """The paper's measure, from the median and the interquartile range along the first axis."""
    lower, median, upper = np.quantile(errors, [0.25, 0.5, 0.75], axis=0)
    return np.hypot(median, (upper - lower) / 1.35)


def table_1(run: Runner) -> str:
    replications, names, rng = 120, ["ML", *ESTIMATORS], np.random.default_rng(0)
    # A stand-in for the paper's regressor, the income of 100 Virginia counties in thousands of dollars.
    income = np.outer(rng.lognormal(3.0, 0.22, 100), 1.04 ** np.arange(5)) + rng.normal(0, 0.3, (100, 5))
    rings = {neighbours: Weights.ring(100, neighbours // 2) for neighbours in (2, 6, 10)}
    ours = np.array([_rmse(run(_errors, replications, rings[j], income, rho).to_numpy()) for j, rho in RMSE])
    published = np.array(list(RMSE.values()))
    # A spread read from the quartiles of R normal draws has a relative error of 1.17 / sqrt(R). The paper
    # uses the same draws in every row, so its own error does not shrink in an average.
    own, theirs = (1.17 / np.sqrt(count) * published for count in (run.count(replications), PUBLISHED))
    cells = [
        Cell(f"{name}, J = {j}, {rho}", ours[row, i], published[row, i], np.hypot(own, theirs)[row, i])
        for row, (j, rho) in enumerate(RMSE)
        for i, name in enumerate(names)
    ]
    errors = np.hypot(np.linalg.norm(own, axis=0) / len(RMSE), theirs.mean(axis=0))
    averages = [
        Cell(*cell) for cell in zip(names, ours.mean(axis=0), published.mean(axis=0), errors, strict=True)
    ]
    return section(
        "RMSE of `spatial_error` at n = 100, T = 5, averaged over the paper's 21 designs, with the paper's "
        f"in brackets. {run.count(replications)} replications of each. The regressor is simulated, where "
        "the paper's is county income.",
        table(names, [[cell.text(4) for cell in averages]]),
        f"These averages: {verdict(averages)} Design by design: {verdict(cells, listed=True)}",
    )
