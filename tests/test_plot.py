import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import spdpd
from spdpd import plot, simulate

matplotlib.use("Agg")


@pytest.fixture(scope="module")
def setting():
    weights = spdpd.Weights.lattice(6, 6, "queen")
    data = simulate.panel(weights, 10, {"x1": 1, "time_lag": 0.4, "spatial_error": 0.3, "sigma2": 1}, seed=0)
    data = data.rename(columns={"x1": "$x^$"})
    future = data["time"] > data["time"].max() - 3
    return spdpd.DynamicError("y ~ `$x^$`", data[~future], weights, unit="unit", time="time").fit(), data[
        future
    ]


def drawn(ax):
    ax.figure.draw_without_rendering()
    return ax


def test_the_profile_crosses_the_critical_value_at_the_interval(setting):
    fit, _ = setting
    x, y = drawn(plot.el_profile(fit, "time_lag", ax=Figure().subplots())).lines[0].get_data()
    assert np.interp(fit.el_conf_int(params="time_lag").to_numpy()[0], x, y) == pytest.approx(3.841, abs=0.02)


def test_the_region_is_where_the_statistic_is_critical(setting):
    fit, _ = setting
    ax = drawn(plot.el_region(fit, "time_lag", "sigma2", points=5, ax=Figure().subplots()))
    for first, second in ax.lines[0].get_xydata():
        assert fit.el_test({"time_lag": first, "sigma2": second}).pvalue == pytest.approx(0.05, abs=1e-4)


def test_dynamic_pictures(setting):
    fit, future = setting
    name = fit.params.index[1]
    ax = drawn(plot.impulse_response(fit, name, 4))
    assert ax.lines[0].get_ydata()[1] == pytest.approx(fit.params[name] * fit.params["time_lag"])
    ax = drawn(plot.forecast(fit, future, 7))
    assert ax.lines[1].get_ydata()[1:] == pytest.approx(
        fit.forecast(future)["forecast"][future["unit"] == 7].to_numpy()
    )
    assert drawn(plot.impacts(fit, "long")).lines[0].get_xdata()[0] == fit.impacts("long")["estimate"].iloc[0]
