"""Each kernel beside a good NumPy or SciPy version, on the same renumbered matrix."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import sparse

import spdpd
from bench.report import table
from bench.speed import plain
from bench.speed.common import measure
from spdpd import simulate
from spdpd._kernels import lagrange
from spdpd._linalg import series
from spdpd._linalg.compress import compress
from spdpd._linalg.probes import signs


def bandwidth() -> float:
    """Bytes read and written per second by two threads that copy large arrays."""
    pairs = [np.ones((2, 20_000_000)) for _ in range(2)]
    with ThreadPoolExecutor(2) as pool:
        timing = measure(lambda: list(pool.map(lambda pair: np.copyto(*pair), pairs)), 1)
    return sum(pair.nbytes for pair in pairs) / timing.seconds


def cross_products(matrix, columns):
    whole = np.array([*columns, *(matrix @ column for column in columns)])
    whole -= whole.mean(axis=2, keepdims=True)
    flat = whole.reshape(len(whole), -1)
    return flat @ flat.T


def moments(matrix, probes, order):
    previous, current, found = probes, matrix @ probes, []
    for _ in range(order // 2 - 1):
        found += [np.einsum("ij,ij->j", current, previous), np.einsum("ij,ij->j", current, current)]
        previous, current = current, 2 * (matrix @ current) - previous
    return [*found, np.einsum("ij,ij->j", current, previous), np.einsum("ij,ij->j", current, current)]


def power_traces(matrix, depth):
    power, found = matrix, [matrix.data @ matrix.data]
    for _ in range(depth - 1):
        power, before = power @ matrix, power
        found += [power.multiply(before).sum(), power.data @ power.data]
    return found


def newton(terms):
    multiplier = np.zeros(len(terms))
    while True:
        scaled = terms / (1 + multiplier @ terms)
        step = np.linalg.solve(scaled @ scaled.T, gradient := scaled.sum(axis=1))
        multiplier += step
        if gradient @ step < 1e-9:
            return 2 * np.log1p(multiplier @ terms).sum()


def section() -> str:
    rng, space = np.random.default_rng(0), simulate.irregular_map(500_000, shuffle=True)._space
    middling = simulate.irregular_map(100_000, shuffle=True)._space
    matrix, twin, links = space.matrix, space.similar, 12 * space.matrix.nnz
    columns, probes = list(rng.standard_normal((5, space.n, 10))), signs(rng, space.n, 16)
    terms, block = rng.standard_normal((5, 1_000_000)) + 0.002, rng.standard_normal((middling.n, 64))
    system = sparse.eye_array(middling.n) - 0.5 * middling.matrix
    ours, theirs, single = middling.factorise(0.5), plain.factorise(system), twin.astype(np.float32)

    def walks():
        return series.exact_moments(space, series.enclosing(space), 4)

    # Label, ours, theirs, the bytes that must move, and whether ours is threaded.
    cases = [
        (
            "Lag, demeaning and cross products of 5 columns",
            lambda: compress(columns, columns, space, demean=True),
            lambda: cross_products(matrix, columns),
            5 * columns[0].nbytes + links,
            True,
        ),
        (
            "Chebyshev moments to order 24, 16 probes",
            lambda: series.probe_moments(space, series.enclosing(space), 24, probes),
            lambda: moments(single, probes, 24),
            12 * (3 * probes.nbytes + links * 2 / 3),
            True,
        ),
        ("Exact traces to order 8", walks, lambda: power_traces(twin, 4), links, True),
        (
            "Lagrange multiplier, a million terms",
            lambda: lagrange.multiplier(terms, spdpd.get_threads()),
            lambda: newton(terms),
            3 * terms.nbytes,
            True,
        ),
        (
            "Solve for 64 columns, n = 100,000",
            lambda: ours.solve(block),
            lambda: theirs.solve(block),
            4 * ours.values.nbytes + 6 * block.nbytes,
            True,
        ),
        (
            "Factorisation, n = 100,000",
            lambda: middling.factorise(0.5),
            lambda: plain.factorise(system),
            2 * ours.values.nbytes,
            False,
        ),
    ]
    speed, rows = bandwidth(), []
    for label, kernel, reference, moved, threaded in cases:
        spdpd.set_threads(1)
        one = measure(kernel, 2)
        spdpd.set_threads(2)
        two, other = measure(kernel, 2), measure(reference, 2)
        spdpd.set_threads(None)
        gain = f"{one.seconds / two.seconds:.2f}" if threaded else "not threaded"
        rows.append(
            [label, two, f"{other.seconds / two.seconds:.1f}", gain, f"{moved / two.seconds / speed:.0%}"]
        )
    header = [
        "Kernel",
        "Time",
        "Times faster than NumPy or SciPy (target 5)",
        "Two threads against one (target 1.6)",
    ]
    return (
        "### Kernels\n\n"
        "n = 500,000 and T = 10 unless stated. The last column is the least traffic that the work needs, "
        f"over the {speed / 1e9:.0f} GB/s of two threads copying arrays; a low share means that arithmetic "
        "or latency is the limit. SuperLU cannot reuse an analysis, and our factorisation does.\n\n"
        + table([*header, "Share of bandwidth"], rows)
    )
