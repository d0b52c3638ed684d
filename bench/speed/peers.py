"""spdpd beside spreg, statspai, pyfixest and neighbayes."""

import contextlib
import io
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
from scipy import sparse

import spdpd
from bench.report import table
from bench.speed import plain
from bench.speed.common import FORMULA, KEYS, SHARED, Case, in_turn, measure, on_threads, shared_cores
from spdpd import diagnostics, simulate
from spdpd._linalg.logdet import LogDeterminant, exact_traces

REGRESSORS = ["rd", "ps", "ue", "dv", "ma"]
COUNTY_FORMULA = "hr ~ " + " + ".join(REGRESSORS)


def spreg_inputs(data, matrix, ids, keys, outcome, regressors):
    """What spreg takes: arrays stacked period by period, and libpysal weights."""
    import libpysal

    weights = libpysal.weights.WSP(sparse.csr_matrix(matrix)).to_W(silence_warnings=True)
    weights.transform = "r"
    stacked = data.iloc[np.lexsort((ids.get_indexer(data[keys[0]]), data[keys[1]]))]
    return stacked[[outcome]].to_numpy(), stacked[regressors].to_numpy(), weights


def quietly(function, *arguments, **options):
    with contextlib.redirect_stdout(io.StringIO()):
        return function(*arguments, **options)


class Counties:
    def __init__(self) -> None:
        self.data = pd.read_csv(SHARED / "data/ncovr/ncovr.csv")
        binary = spdpd.Weights.read(SHARED / "data/ncovr/ncovr_queen.gal", normalize=None)
        self.matrix, self.ids = sparse.csr_array(binary.matrix), binary.ids.astype(int)
        self.arguments = self.data, self.matrix, self.ids, ["fips", "year"], "hr", REGRESSORS

    def fit(self, model, **options):
        weights = spdpd.Weights(self.matrix, self.ids)
        fit = model(COUNTY_FORMULA, self.data, weights, unit="fips", time="year", **options).fit(
            progress=False
        )
        _ = fit.std_errors
        return fit

    def spreg(self, *names):
        import spreg

        inputs = spreg_inputs(*self.arguments)
        return [quietly(getattr(spreg, name), *inputs) for name in names]


def counties() -> str:
    import spreg

    case = Counties()
    name = "ML_LagFE" if hasattr(spreg, "ML_LagFE") else "Panel_FE_Lag"
    ours, peer = in_turn([lambda: case.fit(spdpd.FixedEffects), lambda: case.spreg(name)[0]], 3, 45)
    others = {
        "NumPy and SciPy": (lambda: plain.fixed_effects_lag(*case.arguments), lambda found: found[0][-2]),
    }
    if find_spec("statspai"):
        from statspai.spatial import spatial_panel

        order = np.argsort(case.ids)
        others["statspai `spatial_panel`"] = (
            lambda: spatial_panel(case.data, COUNTY_FORMULA, "fips", "year", case.matrix[order][:, order]),
            lambda found: float(found.spatial_param_value),
        )
    rows = [["spdpd, exact", ours.with_median, "1", f"{ours.result.params['spatial_lag']:.6f}"]]
    for label, (work, lag) in others.items():
        theirs = measure(work)
        rows.append([label, theirs.with_median, theirs.over(ours), f"{lag(theirs.result):.6f}"])
    rows.append([f"spreg `{name}`", peer.with_median, peer.over(ours), f"{float(peer.result.rho):.6f}"])
    return (
        "### US counties: fixed-effects lag model\n\n"
        "NCOVR: 3,085 counties, 4 periods, 5 regressors. Medians are in brackets.\n\n"
        + table(["", "Time", "Times spdpd's", "Spatial lag"], rows)
        + f"\n\n{county_threads(case)}"
    )


def county_threads(case: Counties) -> str:
    fit, rows = partial(case.fit, spdpd.FixedEffects), []
    for label, load in (("Idle", contextlib.nullcontext), ("Half busy with other processes", shared_cores)):
        with load():
            default, single = in_turn([fit, partial(on_threads, 1, fit)], 0.2, 10)
        rows.append([label, default.with_median, single.with_median, default.over(single, digits=2)])
    return table(["Cores", "Default threads", "One thread", "Ratio"], rows)


def random_effects() -> str:
    case, rows = Counties(), []
    tests = ["panel_LMlag", "panel_LMerror", "panel_rLMlag", "panel_rLMerror"]
    for label, work, names in (
        ("Random effects, lag", lambda: case.fit(spdpd.RandomEffects), ["ML_LagRE"]),
        (
            "Random effects, Anselin's error model",
            lambda: case.fit(spdpd.RandomEffects, lag=False, error=True, structure="anselin"),
            ["ML_ErrorRE"],
        ),
        (
            "The four LM tests, with the pooled fit",
            lambda: diagnostics.lm_spatial(case.fit(spdpd.Pooled, lag=False)),
            tests,
        ),
    ):
        ours, theirs = measure(work), measure(lambda names=names: case.spreg(*names))
        rows.append([label, ours.with_median, theirs.with_median, theirs.over(ours)])
    return "### US counties: random effects and tests\n\nMedians are in brackets.\n\n" + table(
        ["", "spdpd", "spreg", "Ratio"], rows
    )


def small() -> str:
    import pyfixest

    weights = spdpd.Weights.lattice(7, 7, "queen")
    data = Case.draw(weights, 10, spatial_lag=0.3, spatial_error=0.3).data
    ours = measure(lambda: spdpd.FixedEffects(FORMULA, data, weights, **KEYS, error=True).fit().std_errors)
    pyfixest.feols(f"{FORMULA} | unit", data)
    theirs = measure(lambda: pyfixest.feols(f"{FORMULA} | unit", data, vcov="iid").se())
    return (
        "### Small panels\n\n"
        "At n = 49 and T = 10, on weights that are reused as in a Monte Carlo study, a fit with a lag and "
        f"an error takes {ours.with_median}. One non-spatial pyfixest regression takes "
        f"{theirs.with_median}. Medians are in brackets."
    )


def logdet() -> str:
    from neighbayes._logdet import cheb_stochastic_logdet_eval as evaluate
    from neighbayes._logdet import cheb_stochastic_logdet_precompute as precompute

    weights, periods, rows = simulate.irregular_map(100_000, shuffle=True), 10, []
    matrix = sparse.csr_matrix(weights.matrix)
    for a in (0.5, 0.9):
        first, second = exact_traces(weights._space, a)
        # What an error in the slope does to the estimate, in standard errors, with no help from regressors.
        scale = (periods / (2 * second)) ** 0.5

        def ours(a=a):
            return LogDeterminant(spdpd.Weights(matrix)._space).settle(a, periods)[0]

        timing = measure(ours)
        rows.append([a, "spdpd", timing.with_median, f"{abs(timing.result - first) * scale:.4f}", "1"])
        for probes in (16, 50, 200, 800):

            def theirs(a=a, probes=probes):
                found = precompute(matrix, None, probes, rng=np.random.default_rng(0), rho_min=-a, rho_max=a)
                return (evaluate(found, a - 1e-4) - evaluate(found, a + 1e-4)) / 2e-4

            peer = measure(theirs)
            error = abs(peer.result - first) * scale
            if error <= 0.02:
                break
        rows.append(
            [a, f"neighbayes, {probes} probes", peer.with_median, f"{error:.4f}", peer.over(timing, digits=1)]
        )
    return (
        "### Log-determinants\n\n"
        "From a raw matrix of 100,000 units to the slope of the log-determinant. The error is what it "
        "would leave in the estimate at T = 10, in standard errors. neighbayes' stochastic Chebyshev "
        "series chooses its own order, and gets the fewest of 16, 50, 200 and 800 probes that bring its "
        "error below 0.02. Medians are in brackets.\n\n"
        + table(["Coefficient", "", "Time", "Error", "Times spdpd's"], rows)
    )
