import numpy as np
import pytest
from numpy.testing import assert_allclose

import spdpd
from spdpd import simulate

KEYS = {"unit": "unit", "time": "time"}


@pytest.mark.parametrize(
    ("model", "options"),
    [(spdpd.RandomEffects, {}), (spdpd.FixedEffects, {}), (spdpd.FixedEffects, {"effects": "twoway"})],
)
def test_clustered_agrees_with_qml_when_the_errors_are_alike(model, options):
    weights = simulate.irregular_map(9000)
    truth = {"Intercept": 1, "x1": 1, "spatial_lag": 0.3, "spatial_error": 0.4, "serial": 0.3}
    data = simulate.panel(
        weights, 5, truth | {"sigma2": 2, "sigma2_effect": 1}, structure="kkp", law="uniform", seed=0
    )
    built = model("y ~ x1", data, weights, **KEYS, error=True, serial=True, **options)
    clustered, qml = built.fit("clustered"), built.fit("qml")
    assert_allclose(clustered.std_errors, qml.std_errors, rtol=0.04)
    assert np.abs((clustered.cov - qml.cov) / np.outer(qml.std_errors, qml.std_errors)).max(axis=None) < 0.08


def test_clustering_needs_independent_units():
    weights = simulate.irregular_map(30)
    data = simulate.panel(weights, 4, {"x1": 1, "sigma2": 1, "sigma2_effect": 1}, seed=0)
    with pytest.raises(spdpd.DataError, match="qml"):
        spdpd.RandomEffects("y ~ x1", data, weights, **KEYS, error=True, structure="anselin").fit("clustered")
