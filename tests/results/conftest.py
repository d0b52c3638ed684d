import pytest

from spdpd import simulate

KEYS = {"unit": "unit", "time": "time"}


@pytest.fixture(scope="package")
def weights():
    return simulate.irregular_map(40, shuffle=True, seed=3)


@pytest.fixture(scope="package")
def data(weights):
    truth = {
        "x1": 1,
        "x2": -0.5,
        "W(x1)": 0.3,
        "spatial_lag": 0.3,
        "time_lag": 0.3,
        "sigma2": 1,
        "sigma2_effect": 1,
    }
    frame = simulate.panel(weights, 12, truth, seed=1).sample(frac=1, random_state=0)
    return frame.set_axis([f"row{i}" for i in range(len(frame))])
