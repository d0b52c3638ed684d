"""Long work shows its progress, where that is wanted, and stops on Ctrl-C."""

import sys

import pytest

import spdpd
from spdpd import _progress, diagnostics, simulate

KEYS = {"unit": "unit", "time": "time"}
WEIGHTS = simulate.irregular_map(300)
DATA = simulate.panel(WEIGHTS, 8, {"x": 1, "spatial_lag": 0.3, "time_lag": 0.3, "sigma2_effect": 1}, seed=1)
PAST, FUTURE = DATA[DATA["time"] < 8], DATA[DATA["time"] == 8]


def fit(model=spdpd.FixedEffects, **options):
    return model("y ~ x", PAST, simulate.irregular_map(300), **KEYS).fit(**options)


WORK = {
    "Fit": lambda setting: fit(spdpd.GeneralizedMoments, progress=setting),
    "Forecasts": lambda setting: fit(spdpd.Dynamic, progress=setting).forecast(FUTURE),
    "Empirical likelihood": lambda setting: fit(progress=setting).el_test({"x": 1}),
    "moran": lambda setting: diagnostics.moran(fit(progress=setting)),
    "Replications: step 3/3": lambda setting: simulate.bootstrap(fit(progress=setting), 3, n_jobs=1),
}


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(_progress, "_PATIENCE_SECONDS", 0.0)


@pytest.mark.parametrize("label", WORK)
def test_long_work_is_shown_to_someone_who_watches(label, impatient, monkeypatch, capsys):
    WORK[label]("auto")
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    WORK[label](False)
    assert capsys.readouterr().err == ""
    WORK[label]("auto")
    shown = capsys.readouterr().err
    assert f"\r{label}" in shown
    assert shown.endswith("\n")


def interrupt():
    raise KeyboardInterrupt


def test_an_interrupt_ends_the_line_and_leaves_the_model_usable(impatient, monkeypatch, capsys):
    model = spdpd.FixedEffects("y ~ x", PAST, simulate.irregular_map(300), **KEYS)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("spdpd._linalg.factor.pulse", interrupt)
        model.fit(progress=True)
    assert capsys.readouterr().err.endswith("\n")
    assert _progress._open.get() == ()
    assert model.fit().params.equals(fit().params)
