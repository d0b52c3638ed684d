"""Each kernel beside a good NumPy or SciPy version, on the same renumbered matrix."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

import spdpd
from bench.report import table
from bench.speed import plain
from bench.speed.common import in_turn, measure, on_threads
from spdpd import simulate
from spdpd._kernels import index, lagrange
from spdpd._linalg import series
from spdpd._linalg.compress import compress, weighted_sum
from spdpd._linalg.pattern import Pattern
from spdpd._linalg.probes import signs, unit_vectors
from spdpd._linalg.space import Space


class Kernel(NamedTuple):
    label: str
    ours: Callable[[], Any]
    theirs: Callable[[], Any]
    # The bytes that must move.
    traffic: float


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


def inverse_diagonal(factor, n, blocks):
    return np.concatenate([factor.solve(block)[block > 0] for block in islice(unit_vectors(n), blocks)])


def renumber(matrix):
    order = csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)
    return matrix[order][:, order].sorted_indices()


def scatter(values, cells, out):
    out[cells] = values
    return np.count_nonzero(~np.isfinite(values))


def cases() -> list[Kernel]:
    rng, weights = np.random.default_rng(0), simulate.irregular_map(500_000, shuffle=True)
    space, middling = weights._space, simulate.irregular_map(100_000, shuffle=True)._space
    matrix, symmetric_form, links = space.matrix, space.similar, 12 * space.matrix.nnz
    columns, probes = list(rng.standard_normal((5, space.n, 10))), signs(rng, space.n, 16)
    terms, block = rng.standard_normal((5, 1_000_000)) + 0.002, rng.standard_normal((middling.n, 64))
    system, single = sparse.eye_array(middling.n) - 0.5 * middling.matrix, symmetric_form.astype(np.float32)
    ours, theirs = middling.factorise(0.5), plain.factorise(system)
    values, out, ids = columns[0].ravel(), np.empty(10 * space.n), np.repeat(rng.permutation(space.n), 10)
    cells = (10 * ids + np.tile(np.arange(10), space.n)).astype(np.int32)
    slopes, raw, spread = rng.standard_normal(5), weights.matrix, 977 * ids
    used = signs(rng, space.n, 16)

    def chebyshev():
        used[:] = probes
        found, growth = series.probe_moments(space, series.enclosing(space), 24, used)
        assert growth < 100
        return found

    return [
        Kernel(
            "Lag, demeaning and cross products of 5 columns",
            lambda: compress(columns, columns, space, demean=True),
            lambda: cross_products(matrix, columns),
            5 * values.nbytes + links,
        ),
        Kernel(
            "Chebyshev moments to order 24, 16 probes",
            chebyshev,
            lambda: moments(single, probes, 24),
            12 * (3 * probes.nbytes + links * 2 / 3),
        ),
        Kernel(
            "Exact traces to order 8",
            lambda: series.exact_moments(space, series.enclosing(space), 4),
            lambda: power_traces(symmetric_form, 4),
            links,
        ),
        Kernel(
            "Lagrange multiplier, a million terms",
            lambda: lagrange.multiplier(terms, spdpd.get_threads()),
            lambda: newton(terms),
            3 * terms.nbytes,
        ),
        Kernel(
            "Factorisation, n = 100,000",
            lambda: middling.factorise(0.5),
            lambda: plain.factorise(system),
            ours.values.nbytes,
        ),
        Kernel(
            "Solve for 64 columns, n = 100,000",
            lambda: ours.solve(block),
            lambda: theirs.solve(block),
            4 * ours.values.nbytes + 6 * block.nbytes,
        ),
        Kernel(
            "Selected inverse, n = 100,000, against solves for only 640 of its diagonal entries",
            ours.select,
            lambda: inverse_diagonal(theirs, middling.n, 10),
            2 * ours.values.nbytes,
        ),
        Kernel(
            "Weighted sum of 5 columns",
            lambda: weighted_sum(zip(slopes, columns, strict=True), columns[0].shape),
            lambda: sum(slope * column for slope, column in zip(slopes, columns, strict=True)),
            6 * values.nbytes,
        ),
        Kernel(
            "Placing a long column in the panel",
            lambda: index.scatter(values, cells, out, spdpd.get_threads()),
            lambda: scatter(values, cells, out),
            2 * values.nbytes + cells.nbytes,
        ),
        Kernel(
            "Coding ids that lie far apart, by hashing",
            lambda: index.code_integers(spread, spdpd.get_threads()),
            lambda: pd.factorize(spread),
            1.5 * ids.nbytes,
        ),
        Kernel(
            "Coding consecutive ids",
            lambda: index.code_integers(ids, spdpd.get_threads()),
            lambda: pd.factorize(ids),
            1.5 * ids.nbytes,
        ),
        Kernel(
            "Renumbering the map",
            lambda: Space.ordered(raw, weights._rank),
            lambda: renumber(raw),
            2.5 * links,
        ),
        Kernel(
            "Ordering and analysis, against SuperLU with its factorisation, n = 100,000",
            lambda: Pattern.of([middling.matrix], symmetric=True),
            lambda: plain.factorise(system),
            12 * middling.matrix.nnz,
        ),
    ]


def section() -> str:
    speed, rows = bandwidth(), []
    for kernel in cases():
        one, two = in_turn([partial(on_threads, count, kernel.ours) for count in (1, 2)], 0.3, 12)
        ours, other = in_turn([partial(on_threads, 2, kernel.ours), kernel.theirs], 0.5, 5)
        faster, gain = other.seconds / ours.seconds, one.seconds / two.seconds
        share = kernel.traffic / ours.seconds / speed
        rows.append([kernel.label, ours, f"{faster:,.1f}", f"{gain:.2f}", f"{share:.0%}"])
    header = ["Times faster than NumPy or SciPy", "Two threads against one"]
    return (
        "### Kernels\n\n"
        "n = 500,000 and T = 10 unless stated. The last column is the least traffic that the work needs, "
        f"over the {speed / 1e9:.0f} GB/s of two threads copying arrays; a low share means that arithmetic "
        "or latency is the limit. SuperLU cannot reuse an analysis, and our factorisation does.\n\n"
        + table(["Kernel", "Time", *header, "Share of bandwidth"], rows)
    )
