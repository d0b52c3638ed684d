from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import null_space

import spdpd
from spdpd._linalg import probing, traces
from spdpd._linalg.logdet import LogDeterminant, exact_traces
from spdpd._linalg.operators import Outer, Projection, Spatial, Vector, apply
from spdpd._linalg.probes import unit_vectors
from spdpd._linalg.resolvents import closed_pairs
from spdpd._linalg.space import Space
from spdpd._linalg.traces import Tracer
from spdpd._linalg.unit_roots import unit_root_projection
from tests.linalg.maps import KINDS, make, resolvent, space_of


@pytest.mark.parametrize("kind", KINDS)
def test_bounds(kind):
    space = make(kind, 520)
    eigenvalues = np.linalg.eigvals(space.matrix.toarray())
    real = eigenvalues.real[np.abs(eigenvalues.imag) < 1e-9]
    assert_allclose(space.bounds, [1 / real.min(), 1 / real.max()], rtol=1e-8)


def test_bounds_of_a_large_grid_whose_eigenvalues_crowd():
    space = space_of(spdpd.Weights.lattice(3, 5000, "rook", normalize=None).matrix, standardise=False)
    top = 2 * np.cos(np.pi / 4) + 2 * np.cos(np.pi / 5001)
    assert_allclose(space.bounds, [-1 / top, 1 / top], rtol=1e-10)


def test_a_river_network_has_no_bounds():
    assert space_of(np.eye(6, k=1)).bounds == (-np.inf, np.inf)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["exact", "chebyshev", "barry-pace"])
@pytest.mark.parametrize("share", [-0.7, 0.4, 0.95])
def test_every_method_is_within_its_own_error(kind, method, share):
    space = make(kind, 130 if "dense" in kind else 300)
    a = share / space.highest
    dense, log_det = resolvent(space, a), LogDeterminant(space, method)
    first, second = log_det.settle(a, periods=10)
    scale = np.sum(dense * dense.T)
    assert abs(first - np.trace(dense)) <= 1.5 * log_det.error(a) + 1e-4 * scale**0.5
    if "dense" not in kind:
        assert log_det.error(a) <= 0.021 * (2 * scale / 10) ** 0.5
    exact = np.linalg.slogdet(np.eye(space.n) - a * space.matrix.toarray())[1]
    series_error = 0.0 if method == "exact" else 0.02
    assert log_det(np.array([a]))[0] == pytest.approx(
        exact, abs=1e-9 + series_error + log_det.error(a) * abs(a)
    )
    if method == "exact":
        assert second == pytest.approx(scale, rel=1e-5)


@pytest.mark.parametrize("kind", ["contiguity", "nearest"])
@pytest.mark.parametrize("scale", [1e-12, 0.999, 1e6])
def test_the_scale_of_the_weights_only_rescales_the_results(kind, scale):
    plain = make(kind, 10_500)
    scaled = space_of(plain.matrix * scale, standardise=False)
    plain = space_of(plain.matrix, standardise=False)
    first, second = LogDeterminant(plain), LogDeterminant(scaled)
    assert_allclose(np.multiply(second.interval, scale), first.interval, rtol=1e-12)
    assert_allclose(
        second.settle(0.6 / scale, 10), first.settle(0.6, 10) * np.array([scale, scale**2]), rtol=1e-5
    )
    assert scaled.lowest == pytest.approx(scale * plain.lowest, rel=1e-9, abs=0)


def test_logdet_refuses_a_coefficient_outside_the_bounds():
    with pytest.raises(spdpd.WeightsError, match="outside"):
        make("contiguity", 50).logdet(1.01)


@pytest.mark.parametrize("kind", ["contiguity", "nearest", "rook"])
def test_the_measure_integrates_higher_poles(kind):
    space = make(kind, 400)
    nodes, weights, error = LogDeterminant(space).measure(0.6, 5, 5)
    assert error == 0
    expected = np.trace(np.linalg.matrix_power(resolvent(space, 0.6), 5))
    assert (weights @ (nodes / (1 - 0.6 * nodes)) ** 5).real == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize("kind", ["contiguity", "nearest", "binary", "dense"])
@pytest.mark.parametrize("projected", [False, True])
@pytest.mark.parametrize("products", [False, True])
def test_traces_and_diagonals_of_operators(kind, projected, products):
    space, rng = make(kind, 260), np.random.default_rng(0)
    first, second, third = (Spatial("resolvent", space, a / space.highest) for a in (0.9, -0.4, 0.0))
    outer = Outer(*(Vector(values) for values in rng.standard_normal((2, 260))))
    operators = [(), (first,), (first.T,), (second,), (second.T,), (third,), (third.T,), (first, outer)]
    if products:
        operators += [(first, second.T), (Spatial("inverse", space, second.a), first.T)]
    projection = Projection.off(rng.random(260)) if projected else None
    keep = projection(np.eye(260)) if projected else np.eye(260)
    dense = np.array([keep @ apply(operator, keep) for operator in operators])
    tracer = Tracer(260, projection=projection)
    expected = np.einsum("aij,bji->ab", dense, dense)
    sizes = np.sqrt(np.einsum("aij,aij->a", dense, dense))
    assert (np.abs(tracer.pairs(operators) - expected) < 3e-6 * np.outer(sizes, sizes)).all()
    assert_allclose(tracer.diagonals(operators), [np.einsum("aii->ai", dense)] * 2, atol=1e-10)


@pytest.mark.parametrize("kind", ["contiguity", "nearest", "islands", "hub"])
@pytest.mark.parametrize("a", [0.3, 0.97])
def test_far_apart_units_share_probes_only_where_that_costs_no_accuracy(kind, a, monkeypatch):
    space, widths = make(kind, 1600), []
    first, second = Spatial("resolvent", space, a), Spatial("inverse", space, -0.2)
    operators = [(), (first,), (first.T,), (second, first.T)]
    dense = np.array([apply(operator, np.eye(space.n)) for operator in operators])
    sizes = np.sqrt(np.einsum("aij,aij->a", dense, dense))
    monkeypatch.setattr(
        traces, "unit_vectors", lambda n, width: widths.append(width) or unit_vectors(n, width)
    )
    tracer = Tracer(space.n, spaces=[space])
    errors = np.abs(tracer.pairs(operators) - np.einsum("aij,bji->ab", dense, dense))
    assert (errors < 1e-6 * np.outer(sizes, sizes)).all()
    if kind in ("contiguity", "nearest"):
        assert bool(widths) == (a > 0.9)
    assert_allclose(tracer.diagonals(operators[3:])[0, 0], dense[3].diagonal(), atol=1e-6)


@pytest.mark.parametrize("kind", ["contiguity", "islands", "nearest", "hub"])
@pytest.mark.parametrize("a", [-0.9, 0.02, 0.06, 0.5, 0.999])
def test_the_closed_form_of_the_squared_norm_has_six_digits(kind, a):
    space = make(kind, 500)
    element = Spatial("resolvent", space, a)
    found = Tracer(space.n).pairs([(element,), (element.T,)])[0, 1]
    assert found == pytest.approx(np.sum(resolvent(space, a) ** 2), rel=2e-6)


def test_a_network_gets_a_longer_series_where_a_map_is_factorised():
    directed = sparse.random_array((12_000, 12_000), density=3e-4, random_state=np.random.default_rng(0))
    network, nearest = (
        LogDeterminant(space) for space in (space_of(directed + directed.T), make("nearest", 12_000))
    )
    for log_det in (network, nearest):
        _, second = log_det.settle(0.95, periods=10)
        assert log_det.error(0.95) <= 0.02 * (2 * second / 10) ** 0.5
    assert (network.method, nearest.method) == ("chebyshev", "exact")


@pytest.mark.parametrize("kind", ["contiguity", "nearest"])
def test_random_probes_and_iterations_on_a_large_map(kind):
    space = make(kind, 12_000)
    element = Spatial("resolvent", space, 0.9)
    operators = [(element,), (element.T,)]
    exact, probed = Tracer(space.n), Tracer(space.n, exact=False)
    assert exact.pairs(operators)[0, 0] == pytest.approx(exact_traces(space, 0.9)[1])
    assert_allclose(probed.pairs(operators), exact.pairs(operators), rtol=0.008)
    informed = Tracer(space.n, exact=False, known={(space, 0.9): exact_traces(space, 0.9)})
    assert_allclose(informed.pairs(operators), exact.pairs(operators), rtol=0.005)
    assert np.vdot(*probed.diagonals(operators[:1])) == pytest.approx(
        np.vdot(*exact.diagonals(operators[:1])), rel=0.05
    )
    block = np.random.default_rng(1).standard_normal((space.n, 3)) * 1e60
    for transposed in (False, True):
        solution = space.factor(0.9).solve(block, transposed)
        for tolerance in (1e-4, 1e-13):
            error = np.linalg.norm(space.solve(0.9, block, transposed, tolerance) - solution)
            assert error < 5 * tolerance * np.linalg.norm(solution)


@pytest.fixture
def widths(monkeypatch):
    """The widths of the blocks that random traces apply their operators to."""
    products, found = probing.probe_products, []

    def counted(operators, block, tolerance):
        found.append(block.shape[1])
        return products(operators, block, tolerance)

    monkeypatch.setattr(probing, "probe_products", counted)
    return found


@pytest.mark.parametrize("kind", ["contiguity", "nearest", "islands"])
def test_coloured_probes_are_fewer_and_as_accurate(kind, widths, monkeypatch):
    space = make(kind, 12_000)
    element = Spatial("resolvent", space, 0.5)
    operators = [(), (element,), (element.T,)]
    exact = Tracer(space.n).pairs(operators)
    norms = np.sqrt(exact[[0, 1, 2], [0, 2, 1]])
    # Probes go on to the end, however many they are.
    monkeypatch.setattr(traces, "_cheaper_than_factorising", lambda *_: True)
    found = Tracer(space.n, exact=False, spaces=[space]).pairs(operators)
    assert np.all(np.abs(found - exact) < 0.005 * np.outer(norms, norms))
    coloured = sum(widths)
    widths.clear()
    Tracer(space.n, exact=False).pairs(operators)
    assert coloured < sum(widths)


def test_groups_that_outnumber_the_colours_get_plain_probes():
    space = space_of(sparse.kron(sparse.eye_array(350), np.ones((30, 30))))
    operators = [(Spatial("lag", space), Spatial("filter", space, 0.2))]
    with_map, without = (Tracer(space.n, exact=False, spaces=spaces) for spaces in ([space], []))
    assert with_map.pairs(operators) == without.pairs(operators)


def test_beside_a_bound_the_leading_directions_are_taken_exactly(widths, monkeypatch):
    space = make("contiguity", 1500)
    element, dense = Spatial("resolvent", space, 0.95), resolvent(space, 0.95)
    operators, matrices = [(element,), (element, element.T)], [dense, dense @ dense.T]
    exact = [[np.vdot(a.T, b) for a in matrices] for b in matrices]
    monkeypatch.setattr(traces, "EXACT_UNITS", 0)
    tracer = Tracer(space.n, exact=False, spaces=[space])
    assert_allclose(tracer.pairs(operators), exact, rtol=0.008)
    assert sum(widths) < 1000

    monkeypatch.setattr(probing, "_MOST_DIRECTION_ENTRIES", 0)
    monkeypatch.setattr(traces, "_MOST_PROBES", 64)
    with pytest.warns(spdpd.AccuracyWarning, match="left an error of about"):
        tracer.pairs(operators)


@pytest.mark.parametrize("a", [0.7, 0.97])
def test_solves_where_eigenvalues_lie_outside_the_first_ellipse(a):
    # Triangles whose links run one way have the cube roots of one as eigenvalues.
    space = space_of(sparse.kron(sparse.eye_array(4000), np.roll(np.eye(3), 1, axis=1)))
    block = np.random.default_rng(2).standard_normal((space.n, 2))
    assert_allclose(space.lag(space.solve(a, block), scale=-a, shift=1), block, atol=1e-11)
    assert bool(space._factors) == (a > 0.9)


@pytest.mark.parametrize("place", [0, 5, 10])
def test_an_iteration_that_diverges_in_one_corner_of_the_map_is_noticed(place):
    parts = [spdpd.Weights.ring(size).matrix for size in (20_000 + place, 20_000)]
    space = space_of(sparse.block_diag([parts[0], np.roll(np.eye(3), 1, axis=1), parts[1]]))
    block = np.random.default_rng(3).standard_normal((space.n, 1))
    assert_allclose(space.lag(space.solve(0.7, block), scale=-0.7, shift=1), block, atol=1e-10)


@pytest.mark.parametrize("kind", ["components", "two neighbours"])
def test_the_null_space_of_i_minus_w(kind):
    blocks = sparse.block_diag([make("contiguity", size).matrix for size in (9, 30, 14)])
    space = space_of(blocks if kind == "components" else spdpd.simulate.nearest_map(300, 2).matrix)
    null = null_space(np.eye(space.n) - space.matrix.toarray())
    projection = unit_root_projection(space)
    halved = Space(space.matrix / 2, np.arange(space.n, dtype=np.int32))
    assert_allclose(unit_root_projection(halved).basis, projection.basis, atol=1e-12)
    assert projection.rank == null.shape[1] > 2
    assert_allclose(projection(np.eye(space.n)), np.eye(space.n) - null @ null.T, atol=1e-9)


@pytest.mark.parametrize("kind", ["contiguity", "nearest"])
def test_probes_of_the_skew_part_serve_several_coefficients(kind):
    space = make(kind, 10_500)
    elements = [Spatial("resolvent", space, a) for a in (0.0, 0.3, 0.8)]
    operators = [(), *((element,) for element in elements), *((element.T,) for element in elements)]
    skews = partial(Tracer(space.n, exact=False)._skews, np.random.default_rng(0))
    exact, probed = closed_pairs(operators, space.n, {}), closed_pairs(operators, space.n, {}, skews)
    assert not np.array_equal(probed, exact)
    np.testing.assert_allclose(probed, exact, rtol=7.5e-3)
