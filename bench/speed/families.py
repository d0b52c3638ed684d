"""The other models at 100,000 units, each beside its yardstick."""

import numpy as np
from scipy import sparse

import spdpd
from bench.report import table
from bench.speed import plain
from bench.speed.common import KEYS, Case, Timing, in_turn, measure
from bench.speed.peers import quietly, spreg_inputs
from spdpd import simulate
from spdpd._kernels.lagrange import multiplier
from spdpd._linalg.matrix import WeightsMatrix
from spdpd._results.base import fitted_of
from spdpd._structure.between import BetweenCovariance

UNITS = 100_000
HEADER = ["Work", "Time", "Extra memory", "Yardstick", "Ratio"]


def beside(label: str, timing: Timing, yardstick: str, other: Timing) -> list[object]:
    return [label, timing, timing.memory, f"{yardstick}: {other}", f"{timing.seconds / other.seconds:.2f}"]


def alone(label: str, timing: Timing) -> list[object]:
    return [label, timing, timing.memory, "", ""]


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
    for structure in ("anselin", "general"):
        timing = measure(
            lambda s=structure: case.fit(spdpd.RandomEffects, lag=False, error=True, structure=s)
        )
        record, values = fitted_of(timing.result), timing.result.params.to_dict()
        one = measure(lambda record=record, values=values: BetweenCovariance(record.structure, values, 10.0))
        rows.append(beside(f'Random effects, `"{structure}"`', timing, "one factorisation", one))

    def theirs():
        inputs = spreg_inputs(case.data, case.matrix, case.ids, list(KEYS.values()), "y", ["x1", "x2", "x3"])
        return measure(lambda: quietly(spreg.GM_ErrorRE, *inputs, full_weights=True))

    ours = measure(lambda: case.fit(spdpd.GeneralizedMoments))
    rows.append(beside("`GeneralizedMoments`", ours, "spreg's `GM_ErrorRE`, from ready inputs", theirs()))

    case = Case.draw(weights, 10, spatial_ma=0.4, effect_ma=0.4)
    rows.append(
        alone(
            "KKP with moving-average errors",
            measure(lambda: case.fit(spdpd.RandomEffects, lag=False, ma=True)),
        )
    )
    case = Case.draw(weights, 5, spatial_error=0.4, time_lag=0.4)
    for label, options in (
        ("random effects, exogenous start", {"effects": "random"}),
        ("random effects, endogenous start", {"effects": "random", "initial": "endogenous"}),
        ("fixed effects", {"effects": "individual"}),
    ):
        timing = measure(lambda options=options: case.fit(spdpd.DynamicError, **options).converged)
        rows.append(alone(f"`DynamicError`, {label}; T = 5", timing))

    return (
        "### The other models at 100,000 units\n\nT = 10 unless stated. The factorisation is numeric "
        "only.\n\n" + table(HEADER, rows)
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
