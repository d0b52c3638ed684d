"""Log-determinants by CHOLMOD, through either API of scikit-sparse, where it is installed."""

import importlib
from threading import Lock
from types import ModuleType

import numpy as np
from scipy.sparse import csc_matrix, csr_array, identity


def library() -> ModuleType | None:
    """Return ``sksparse.cholmod``, or None without the extra."""
    try:
        return importlib.import_module("sksparse.cholmod")
    except ImportError:
        return None


class Cholmod:
    """``ln|I - a W|`` for a symmetric W, with one analysis for all coefficients."""

    def __init__(self, module: ModuleType, symmetric: csr_array) -> None:
        self._module = module
        self._matrix = csc_matrix(symmetric + identity(symmetric.shape[0], format="csr"))
        self._diagonal = self._matrix.indices == np.repeat(
            np.arange(symmetric.shape[0]), np.diff(self._matrix.indptr)
        )
        self._entries = self._matrix.data.copy()
        self._lock = Lock()
        self._modern = hasattr(module, "CholeskyFactor")
        self._factor = module.CholeskyFactor(self._matrix) if self._modern else module.analyze(self._matrix)

    def logdet(self, coefficient: float) -> float | None:
        """Return the log-determinant, or None if the matrix is not positive definite."""
        with self._lock:
            return self._logdet(coefficient)

    def _logdet(self, coefficient: float) -> float | None:
        self._matrix.data = np.where(self._diagonal, 1.0, -coefficient * self._entries)
        try:
            if self._modern:
                self._factor.factorize(self._matrix)
            else:
                self._factor.cholesky_inplace(self._matrix)
        except self._module.CholmodError:
            return None
        with np.errstate(invalid="ignore"):
            value = float(self._factor.logdet())
        return value if np.isfinite(value) else None
