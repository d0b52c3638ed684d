"""The other models at 100,000 units, each beside its yardstick."""

from functools import partial

import numpy as np
from scipy import sparse

import spdpd
from bench.report import table
from bench.speed import plain
from bench.speed.common import KEYS, Case, Timing, in_turn, measure
from bench.speed.costly import DESIGNS
from bench.speed.peers import quietly, spreg_inputs
from spdpd import simulate
from spdpd._kernels.lagrange import multiplier
from spdpd._linalg.matrix import WeightsMatrix
from spdpd._results.base import fitted_of

UNITS = 100_000
HEADER = ["Work", "Time", "Extra memory", "Yardstick", "Ratio"]


def beside(label: str, timing: Timing, yardstick: str, other: Timing) -> list[object]:
    return [label, timing, timing.memory, f"{yardstick}: {other}", f"{timing.seconds / other.seconds:.2f}"]


def costly(weights: spdpd.Weights) -> str:
    """Each beside the same fixed-effects fit, in turns."""
    cases = [Case.draw(weights, design.periods, **design.truth) for design in DESIGNS]
    rows = []
    for design, case in zip(DESIGNS, cases, strict=True):
        for label, options in design.options.items():
            works = [
                partial(cases[0].fit, spdpd.FixedEffects, error=True),
                partial(case.fit, design.model, **options),
            ]
            fixed, timing = in_turn(works, 2, 15)
            rows.append([label, timing.with_median, timing.memory, fixed.with_median, timing.over(fixed, 1)])
    return (
        "These are measured in turns with a fixed-effects fit with a lag and an error at T = 10. Medians are "
        "in brackets.\n\n" + table(["Model", "Time", "Extra memory", "Fixed effects", "Ratio"], rows)
    )


def section() -> str:
    import spreg

    weights, rows = simulate.irregular_map(UNITS, shuffle=True), []
    case = Case.draw(weights, 20, spatial_lag=0.3, time_lag=0.3, space_time_lag=0.1)

    def dynamic():
        fit = case.fit(spdpd.Dynamic)
        return fit.impacts(), fit.impacts("long")

    static, timing = in_turn([lambda: case.fit(spdpd.FixedEffects), dynamic], 2, 10)
    rows.append(
        beside("`Dynamic`, corrected, with both impacts; T = 20", timing, "the static lag fit", static)
    )

    case = Case.draw(weights, 10, spatial_lag=0.3, spatial_error=0.4, effect_error=0.2, serial=0.3)
    fixed = measure(lambda: case.fit(spdpd.FixedEffects, error=True), 6)
    kkp = measure(lambda: case.fit(spdpd.RandomEffects, error=True, serial=True), 6)
    rows.append(beside("KKP with lag and serial correlation", kkp, "fixed effects, lag and error", fixed))
    case = Case.draw(weights, 10, spatial_error=0.4, effect_error=0.2)

    def theirs():
        inputs = spreg_inputs(case.data, case.matrix, case.ids, list(KEYS.values()), "y", ["x1", "x2", "x3"])
        return measure(lambda: quietly(spreg.GM_ErrorRE, *inputs, full_weights=True))

    ours = measure(lambda: case.fit(spdpd.GeneralizedMoments))
    rows.append(beside("`GeneralizedMoments`", ours, "spreg's `GM_ErrorRE`, from ready inputs", theirs()))

    return (
        f"### The other models at 100,000 units\n\nT = 10 unless stated.\n\n{table(HEADER, rows)}\n\n"
        + costly(weights)
    )


def dense_statistic(fit, values) -> float:
    """Equations 20 to 23 of Li and Qin (2021), with the dense inverse but one n x n block for all periods."""
    design, space = fitted_of(fit).design, fitted_of(fit).panel.space
    order = space.pattern.order[::-1]
    weights = space.matrix[order][:, order]
    filtered = sparse.eye_array(space.n) - values["spatial_error"] * weights
    g = np.linalg.solve(filtered.toarray(), weights.toarray())
    e = filtered @ (design.y - sum(values[name] * column for name, column in design.x.items()))[order]
    centred = e**2 - values["sigma2"]
    terms = [(filtered @ column[order]) * e for column in design.x.values()]
    terms += [centred, g.diagonal()[:, None] * centred + e * (np.tril(g + g.T, -1) @ e)]
    return multiplier(np.reshape(terms, (len(terms), -1)), 1)[0]


def empirical() -> str:
    truth, rows = {"Intercept": 0.0, "x1": 1.0, "time_lag": 0.4, "spatial_error": 0.5, "sigma2": 1.0}, []
    for n in (3000, UNITS):
        weights = simulate.irregular_map(n, shuffle=True)
        fit = spdpd.DynamicError("y ~ x1", simulate.panel(weights, 10, truth, seed=1), weights, **KEYS).fit(
            progress=False
        )
        space = weights._space

        def statistic(fit=fit, space=space):
            space._factors.clear()
            return fit.el_test(truth).stat

        ours = measure(statistic, 6)
        if n < UNITS:
            dense = measure(lambda fit=fit: dense_statistic(fit, truth))
            assert abs(dense.result - ours.result) < 1e-7
            ratio = dense.seconds / ours.seconds
            rows.append(["One statistic, n = 3,000", ours, f"the dense version: {dense}", f"1/{ratio:.0f}"])
            continue
        own = measure(lambda space=space: WeightsMatrix(space.matrix).factorise(0.5))
        superlu = measure(
            lambda weights=weights: plain.factorise(sparse.eye_array(UNITS) - 0.5 * weights._space.matrix)
        )
        intervals = measure(lambda fit=fit: fit.el_conf_int(progress=False))
        for label, timing in (("One statistic", ours), ("Intervals for all five parameters", intervals)):
            for name, one in (("a SuperLU factorisation", superlu), ("one of ours", own)):
                row = beside(f"{label}, n = 100,000", timing, name, one)
                rows.append(row[:2] + row[3:])
    return (
        "### Empirical likelihood\n\n`DynamicError` at T = 10. Both factorisations include their "
        "analysis.\n\n" + table(HEADER[:2] + HEADER[3:], rows)
    )
