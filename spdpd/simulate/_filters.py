"""Spatial autoregressive filters, applied to blocks of draws."""

from collections.abc import Callable
from functools import partial
from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from spdpd._errors import DataError
from spdpd._linalg.pattern import suits_blas
from spdpd._types import Array

Solver = Callable[[Array], Array]


class Map(Protocol):
    """What a draw needs of weights."""

    @property
    def n(self) -> int: ...

    @property
    def matrix(self) -> csr_array: ...

    @property
    def bounds(self) -> tuple[float, float]: ...


# Up to here a factorisation costs less than the overhead of iterating once per period.
_MOST_FACTORED = 5_000
# A study solves with the same few coefficients in every replication.
_MOST_KEPT = 8
# Far below the noise of any draw. Only a nearly singular filter needs so many steps.
_TOLERANCE = 1e-10
_MOST_ITERATIONS = 5_000
_factored: WeakKeyDictionary[Map, dict[float, Solver]] = WeakKeyDictionary()


def inverse_filter(weights: Map, coefficient: float) -> Solver:
    """Return the map from a block b, with one row per unit, to (I - coefficient W)^-1 b."""
    if coefficient == 0:
        return lambda block: block
    if weights.n > _MOST_FACTORED:
        return _iterated(_system(weights, coefficient), coefficient)
    recent = _factored.setdefault(weights, {})
    if coefficient not in recent:
        if len(recent) == _MOST_KEPT:
            recent = _factored[weights] = {}
        recent[coefficient] = _factorised(_system(weights, coefficient))
    return recent[coefficient]


def _factorised(system: csr_array) -> Solver:
    if suits_blas(system):
        return partial(np.matmul, np.linalg.inv(system.toarray()))
    return splu(system.tocsc(), permc_spec="MMD_AT_PLUS_A").solve


def _system(weights: Map, coefficient: float) -> csr_array:
    return csr_array(eye_array(weights.n, format="csr") - coefficient * weights.matrix)


def _iterated(system: csr_array, coefficient: float) -> Solver:
    # With ids unrelated to location, products miss the cache at every link unless renumbered.
    order = reverse_cuthill_mckee(system, symmetric_mode=False)
    local = system[order][:, order]

    def solve(block: Array) -> Array:
        # All columns form one system, so that each pass over the matrix serves them all.
        operator = LinearOperator(
            (block.size, block.size), matvec=lambda x: (local @ x.reshape(block.shape)).ravel(), dtype=float
        )
        solution, failed = bicgstab(operator, block[order].ravel(), rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS)
        if failed:
            raise DataError(
                f"The spatial filter with coefficient {coefficient} did not converge. "
                "Move the coefficient away from the ends of `Weights.bounds`."
            )
        result = np.empty_like(block)
        result[order] = solution.reshape(block.shape)
        return result

    return solve
