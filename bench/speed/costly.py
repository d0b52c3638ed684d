"""The models whose likelihood is more than a few cross products: at a million units, and on a small map."""

import time
from typing import Any, NamedTuple
from unittest import mock

import pandas as pd

import spdpd
from bench.report import table
from bench.speed.common import SHARED, Case, measure
from spdpd import simulate

MILLION = 1_000_000
MODEL = {"lag": False, "error": True}


class Design(NamedTuple):
    """A simulated panel, and the models that are fitted to it by their labels."""

    periods: int
    truth: dict[str, float]
    model: type
    options: dict[str, dict[str, Any]]


DESIGNS = [
    Design(
        10,
        {"spatial_error": 0.4, "effect_error": 0.2},
        spdpd.RandomEffects,
        {f'Random effects, `"{name}"`': MODEL | {"structure": name} for name in ("anselin", "general")},
    ),
    Design(
        10,
        {"spatial_ma": 0.4, "effect_ma": 0.4},
        spdpd.RandomEffects,
        {"KKP with moving-average errors": {"lag": False, "ma": True}},
    ),
    Design(
        5,
        {"spatial_error": 0.4, "time_lag": 0.4},
        spdpd.DynamicError,
        {
            "`DynamicError`, random effects, exogenous start; T = 5": {"effects": "random"},
            "`DynamicError`, random effects, endogenous start; T = 5": {
                "effects": "random",
                "initial": "endogenous",
            },
            "`DynamicError`, fixed effects; T = 5": {"effects": "individual"},
        },
    ),
]


def million(units: int = MILLION) -> str:
    weights, rows = simulate.irregular_map(units, shuffle=True), []
    for design in DESIGNS:
        case = Case.draw(weights, design.periods, **design.truth)
        frame = case.data.memory_usage(deep=True).sum()
        for label, options in design.options.items():

            def error(case=case, design=design, options=options):
                return case.fit(design.model, **options).numerical_error

            timing = measure(error, budget=0)
            rows.append([label, timing, timing.memory, f"{timing.extra / frame:.1f}", f"{timing.result:.3f}"])
    header = ["Model", "Time", "Extra memory", "In frames", "`numerical_error`"]
    return "Each is fitted once, with standard errors. T = 10 unless stated.\n\n" + table(header, rows)


def farms() -> str:
    folder = SHARED / "data" / "ricefarms"
    data, rows = pd.read_csv(folder / "panel.csv"), []

    def fit() -> list[str]:
        start = time.process_time()
        found = spdpd.RandomEffects(
            "log(goutput) ~ log(seed) + log(urea) + log(totlabor) + log(size)",
            data,
            spdpd.Weights.read(folder / "weights.csv"),
            unit="id",
            time="time",
            **MODEL,
            ma=True,
            structure="general",
            effects="twoway",
        ).fit(cov_type="qml", progress=False)
        return [f"{time.process_time() - start:.2f} s", f"{found.loglik:.3f}"]

    fit()  # The first fit of a process imports the formula parser.
    rows.append(["By the eigenvectors of W", *fit()])
    with mock.patch("spdpd._likelihood.spectral._MOST_UNITS", 0):
        rows.append(["By factorisations, as on other weights", *fit()])
    return (
        "The 171 rice farms, with autoregressive and moving-average terms in the errors and the effects, "
        "and random period effects. Those terms cancel along a ridge, which the search follows.\n\n"
        + table(["Search", "Processor time", "Log-likelihood"], rows)
    )


def section() -> str:
    small = farms()
    return f"### Costly models at a million units\n\n{million()}\n\n{small}"
