"""The moment estimator's traces and martingale terms, on weights whose M'M is dense."""

import numpy as np
import pytest

from spdpd._moments import forms
from tests.linalg.maps import KINDS, make


@pytest.mark.parametrize("kind", KINDS)
def test_against_dense_algebra(kind):
    space = make(kind, 144)
    m, e = space.matrix.toarray(), np.random.default_rng(0).standard_normal((space.n, 3))
    matrices = [np.eye(space.n), m.T @ m, (m + m.T) / 2]
    expected = [[2 * np.vdot(a, b) / space.n for a in matrices] for b in matrices]
    np.testing.assert_allclose(forms.normal_covariance(space), expected, atol=1e-12)
    squares = (e**2).sum(axis=1)
    terms = [
        a.diagonal() * (squares - squares.mean()) + 2 * (e * (np.tril(a, -1) @ e)).sum(axis=1)
        for a in matrices
    ]
    np.testing.assert_allclose(forms.martingale_terms(e, space), terms, atol=1e-10)


def test_a_hub_is_kept_out_of_the_sparse_product():
    short, hubs = forms._without_hubs(make("hub", 144).matrix)
    assert (short.shape, hubs.shape) == ((143, 144), (144, 1))
