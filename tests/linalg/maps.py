"""Weights of every kind that the linear algebra must handle."""

import numpy as np
from scipy import sparse

from spdpd import Weights, simulate
from spdpd._linalg.space import Space


def space_of(matrix, standardise=True):
    matrix = sparse.csr_array(matrix, dtype=float)
    matrix = matrix - sparse.diags_array(matrix.diagonal())
    matrix.eliminate_zeros()
    if standardise:
        sums = matrix.sum(axis=1)
        matrix = sparse.diags_array(1 / np.where(sums > 0, sums, 1)) @ matrix
    return Space.ordered(sparse.csr_array(matrix), np.arange(matrix.shape[0]))


def make(kind, n, seed=0):
    rng = np.random.default_rng(seed)
    contiguity = simulate.irregular_map(n, shuffle=True, normalize=None, seed=seed).matrix
    if kind in ("contiguity", "binary"):
        return space_of(contiguity, kind == "contiguity")
    if kind == "nearest":
        return space_of(simulate.nearest_map(n, seed=seed).matrix)
    if kind == "rook":
        return space_of(Weights.lattice(int(n**0.5), int(n**0.5), "rook").matrix)
    if kind == "islands":
        kept = sparse.diags_array((rng.random(n) > 0.4).astype(float))
        return space_of(kept @ contiguity @ kept)
    if kind == "hub":
        hub = sparse.csr_array((np.ones(n), (np.zeros(n, int), np.arange(n))), shape=(n, n))
        return space_of(contiguity + hub + hub.T)
    points = rng.random((n, 2))
    decay = np.exp(-8 * np.linalg.norm(points[:, None] - points, axis=2))
    return space_of(decay if kind == "dense" else decay * rng.random((n, n)))


KINDS = ["contiguity", "binary", "nearest", "rook", "islands", "hub", "dense", "dense asymmetric"]


def resolvent(space, a):
    dense = space.matrix.toarray()
    return np.linalg.solve(np.eye(space.n) - a * dense, dense)
