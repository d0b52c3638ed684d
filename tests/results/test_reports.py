import json
import pickle
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spdpd
from tests.results.conftest import KEYS

HOSTILE = "<script>a&b_%$#{x}\\input[1]"
MODELS = [spdpd.FixedEffects, spdpd.Pooled, spdpd.RandomEffects, spdpd.Between, spdpd.Dynamic]
MODELS += [spdpd.DynamicError, spdpd.GeneralizedMoments]


@pytest.fixture(scope="module")
def fit(data, weights):
    return spdpd.FixedEffects("y ~ x1 + x2", data, weights, **KEYS, durbin=["x1"]).fit()


def test_the_tables_agree(fit, data):
    table = fit.tidy(0.9)
    assert list(table.index) == ["x1", "x2", "W(x1)", "spatial_lag", "sigma2"]
    assert_allclose(table["upper"] - table["estimate"], 1.6448536 * np.sqrt(np.diag(fit.cov)))
    assert_allclose(table["tstat"], fit.params / fit.std_errors)
    assert fit.aic == pytest.approx(10 - 2 * fit.loglik)
    assert (fit.nobs, fit.converged, fit.logdet_method, fit.numerical_error) == (len(data), True, "exact", 0)
    assert f"{fit.params['spatial_lag']:.4f}" in str(fit.summary())


def test_changing_a_returned_table_changes_nothing(fit):
    before, params, cov = fit.to_json(), fit.params, fit.cov
    params.iloc[0] = cov.iloc[0, 0] = 9
    assert fit.to_json() == before


def test_json_keeps_everything_that_version_1_has(fit, tmp_path):
    stored = json.loads(Path(__file__).with_name("version_1.json").read_text())
    fit.to_json(tmp_path / "fit.json")
    now = json.loads((tmp_path / "fit.json").read_text())
    assert now["format_version"] == 1
    assert now["params"] == fit.params.to_dict()
    for key, value in stored.items():
        assert type(now[key]) is type(value)
        assert not isinstance(value, dict) or set(value) <= set(now[key])


@pytest.mark.parametrize("model", MODELS)
def test_results_survive_pickling(model, data, weights):
    fit = model("y ~ x1 + np.exp(x2 / 4)", data, weights, **KEYS).fit()
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.to_json() == fit.to_json()
    pd.testing.assert_frame_equal(copy.impacts(), fit.impacts())
    pd.testing.assert_series_equal(copy.predict(data), fit.predict())


def test_names_stay_text(data, weights):
    frame = data.assign(group=np.where(data["x2"] > 0, HOSTILE, "!"))
    fit = spdpd.FixedEffects("y ~ x1 + group", frame, weights, **KEYS).fit()

    class Reader(HTMLParser):
        tags, text = set(), ""

        def handle_starttag(self, tag, attrs):
            self.tags.add(tag)

        def handle_data(self, data):
            self.text += data

    for table in (fit.summary(), spdpd.compare({HOSTILE: fit})):
        reader = Reader()
        reader.feed(table._repr_html_())
        assert HOSTILE in reader.text
        assert "script" not in reader.tags
        assert (
            r"\textless{}script\textgreater{}a\&b\_\%\$\#\{x\}\textbackslash{}input{[}1{]}"
            in table.as_latex()
        )


def test_compare(fit, data, weights):
    other = spdpd.RandomEffects("y ~ x1", data, weights, **KEYS).fit()
    table = spdpd.compare({"fixed": fit, "random": other})
    frame = table.to_frame()
    assert frame.loc[("x1", "std_error"), "random"] == other.std_errors["x1"]
    assert np.isnan(frame.loc[("x2", "estimate"), "random"])
    assert f"({fit.std_errors['x2']:.4f})" in str(table)
    assert "cannot be compared" in table.notes[-1]
    with pytest.raises(spdpd.DataError, match="fit"):
        spdpd.compare([fit, "other"])


def test_wald_tests(fit):
    slopes = np.array([[1, 2, 0, 0, 0], [0, 0, 1, -0.5, 0]])
    gap = slopes @ fit.params - [0.1, 0]
    expected = gap @ np.linalg.solve(slopes @ fit.cov.to_numpy() @ slopes.T, gap)
    for restriction in (
        "x1 + 2*x2 = 0.1, W(x1) = spatial_lag / 2",
        ["-(x1 - 1e-1) == x2 * 2", "2 * `W(x1)` - spatial_lag"],
        lambda p: [p["x1"] + 2 * p["x2"] - 0.1, p["W(x1)"] - p["spatial_lag"] / 2],
    ):
        test = fit.wald_test(restriction)
        assert (test.stat, test.df) == (pytest.approx(expected), 2)
    assert fit.wald_test("x1 = x2 = 0").df == 2
    assert fit.wald_test("x2 = 0").pvalue == pytest.approx(fit.pvalues["x2"])
    assert "H0: x2 = 0" in repr(fit.wald_test("x2 = 0"))


@pytest.mark.parametrize(
    "text", ["x11 = 0", "x1 * x2 = 0", "x1 =", "", "1 = 1", "x1 = 0, x1 = 1", "x1 / 0", "(x1"]
)
def test_bad_restrictions(fit, text):
    with pytest.raises(spdpd.DataError):
        fit.wald_test(text)


def test_progress(fit, capsys):
    fit.el_conf_int(params="x1")
    assert capsys.readouterr().err == ""
    fit.el_conf_int(params=["x1", "x2"], progress=True)
    assert "2/2" in capsys.readouterr().err
