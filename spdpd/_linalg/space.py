"""A weights matrix in the internal order of the units."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from spdpd._errors import AccuracyWarning, WeightsError, warn
from spdpd._kernels import graph
from spdpd._linalg.deflation import Deflation
from spdpd._linalg.dense import renumbered
from spdpd._linalg.iteration import iterate, solve_steps
from spdpd._linalg.logdet import METHODS, SLOPE_ERROR, LogDeterminant
from spdpd._linalg.matrix import EXACT_UNITS, WeightsMatrix
from spdpd._linalg.pattern import as_csr, suits_blas
from spdpd._linalg.series import enclosing
from spdpd._threads import threads_for
from spdpd._types import Array

# The relative accuracy of an iterative solve that counts as exact: as fine as rounding allows.
EXACTLY = 1e-13
# A log-determinant that is asked for alone is made accurate enough for a panel of ordinary length.
_USUAL_PERIODS = 10
# The steps of work in fetching a link from afar and sorting it into its row.
_RENUMBERING_STEPS = 20
# On a wide block, a solve with the factors takes as long as three to eight steps of the iteration.
_STEPS_OF_A_SOLVE = 7
# Up to the first number of units it never takes longer. Past the second, the factors take too much memory.
_FACTORISED_UNITS, _SHARED_FACTOR_UNITS = 500, 200_000


class Space(WeightsMatrix):
    """Weights renumbered so that neighbours are close in memory; ``order`` gives the old rows."""

    def __init__(self, matrix: csr_array | Array, order: Array) -> None:
        if not isinstance(matrix, np.ndarray) and suits_blas(matrix):
            matrix = matrix.toarray()
        if isinstance(matrix, np.ndarray):
            super().__init__(renumbered(matrix, order))
        else:
            threads = threads_for(_RENUMBERING_STEPS * matrix.nnz)
            parts = graph.renumber(matrix.indptr, matrix.indices, matrix.data, order, threads)
            super().__init__(csr_array(parts, shape=matrix.shape))
        self.order = order

    @classmethod
    def ordered(cls, matrix: csr_array | Array, rank: Array) -> Space:
        """Renumber breadth first. Ties go by the rank of the ids, so the given row order is forgotten.

        An array links every pair of units, so that all of them tie.
        """
        if isinstance(matrix, np.ndarray):
            return cls(matrix, np.argsort(rank).astype(np.int32))
        matrix = as_csr(matrix)
        return cls(
            matrix, graph.breadth_first(matrix.indptr, matrix.indices, rank.astype(np.int32, copy=False))
        )

    def alongside(self, matrix: csr_array) -> Space:
        """Put a second matrix on the same units into the same order."""
        return Space(as_csr(matrix), self.order)

    def solve(
        self,
        coefficient: float,
        block: Array,
        transposed: bool = False,
        tolerance: float = EXACTLY,
        steady: bool = False,
    ) -> Array:
        """Solve ``(I - coefficient W) x = block``; on large maps iteratively, to the relative tolerance."""
        if coefficient == 0:
            return block.copy()
        if self.dense is not None:
            return self._solve_dense(coefficient, block, transposed, tolerance)
        if self.n > EXACT_UNITS and tolerance > 0:
            solution = iterate(self, coefficient, block, transposed, tolerance, steady)
            if solution is not None:
                return solution
        return self.factor(coefficient).solve(block, transposed)

    def solve_probes(self, coefficient: float, block: Array, transposed: bool, tolerance: float) -> Array:
        """As `solve`, for one of many wide blocks at this coefficient, which share any factorisation."""
        if coefficient == 0 or self.dense is not None or self.n > _SHARED_FACTOR_UNITS:
            return self.solve(coefficient, block, transposed, tolerance)
        slow = solve_steps(enclosing(self), coefficient, tolerance) > _STEPS_OF_A_SOLVE
        if self.n > _FACTORISED_UNITS and not (slow and self.factorisation_work < np.inf):
            solution = iterate(self, coefficient, block, transposed, tolerance)
            if solution is not None:
                return solution
        return self.factor(coefficient).solve(block, transposed)

    def _solve_dense(self, coefficient: float, block: Array, transposed: bool, tolerance: float) -> Array:
        if tolerance > EXACTLY and Deflation.suits(self):
            solution = Deflation.of(self).solve(coefficient, block, transposed, tolerance)
            if solution is not None:
                return solution
        return self.dense_factor(coefficient).solve(block, transposed)

    def logdet(self, coefficient: float, method: str = "auto") -> float:
        """Return ``ln|I - coefficient W|``."""
        if method not in METHODS:
            raise WeightsError(f"The method must be one of {', '.join(METHODS)}, not {method!r}.")
        if not (np.isfinite(coefficient) and self.admits(coefficient)):
            low, high = self.bounds
            raise WeightsError(
                f"The coefficient {coefficient} is outside the interval ({low:.6g}, {high:.6g})."
            )
        if method == "exact" or (method == "auto" and self.n <= EXACT_UNITS) or not self.n_links:
            return self.exact_logdet(coefficient)
        log_det = LogDeterminant(self, method)
        _, curvature = log_det.traces(coefficient, periods=_USUAL_PERIODS)
        if log_det.error(coefficient) > SLOPE_ERROR * abs(curvature) ** 0.5:
            warn(f"The {method} series is inaccurate at {coefficient}. Use method='exact'.", AccuracyWarning)
        return float(log_det(np.array([coefficient]))[0])
