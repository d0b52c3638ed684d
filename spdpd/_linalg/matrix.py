"""One weights matrix with what is cached on it: products, factorisations and the spectrum's ends."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_array

from spdpd._cache import cached_property
from spdpd._kernels import graph, products
from spdpd._linalg import extremes
from spdpd._linalg.blocks import aligned, rescaled
from spdpd._linalg.dense import (
    NUMPY_UNITS,
    DenseFactor,
    Diagonalised,
    Eigenvectors,
    to_sparse,
    trace_of_square,
)
from spdpd._linalg.factor import Factor, Term, log_product, pivots, shifted_pivots
from spdpd._linalg.flow import Flow, Growth
from spdpd._linalg.pattern import Pattern, as_csr, suits_blas
from spdpd._progress import pulse
from spdpd._threads import threads_for
from spdpd._types import Array

Key = TypeVar("Key")
Value = TypeVar("Value")

# Up to this many units, "auto" means exact.
EXACT_UNITS = 10_000
# How far paths may magnify a shock within a search's range. A likelihood that inverts the filter
# squares this, and must keep half its digits. Any other needs only data that can be stored.
INVERTED_GROWTH, APPLIED_GROWTH = 1e4, 1e12
# Any weights magnify beside their bound. Paths are the cause if they do so within this share of it.
_WELL_INSIDE = 0.9
# Up to this many units all eigenvalues are quicker than a few factorisations. Dense weights have
# slow factorisations, and symmetric ones quick eigenvalues.
_SPECTRUM_UNITS, _SPECTRUM_UNITS_DENSE, _SPECTRUM_UNITS_DENSE_SYMMETRIC = 120, 400, 1000
# Eigenvectors lose as many digits as the ratio of the symmetric form's scales has.
_EVEN_SCALES = 100
# A map's factor has a few entries for each link. One with more than this many is of a network.
_MAP_FILL = 30
# Factors are kept for the coefficients of one fit, but fewer if each has many entries.
_KEPT_FACTORS, _KEPT_LARGE_FACTORS, _LARGE_FACTOR = 6, 3, 10**7
# Log-determinants are kept for seven patches of three points, since later steps ask for them again.
_KEPT_PATCHES, _KEPT_LOGDETS = 7, 21
# So many steps of Lanczos come within a per cent of the largest eigenvalue, which the margin covers.
_RADIUS_STEPS, _RADIUS_MARGIN = 40, 1.02
# Up to this many units, aligning a block takes longer than it saves.
_UNALIGNED_UNITS = 1000
# A product with fewer columns than this is no quicker, because reading the links takes the time.
_LEAST_PRODUCT_WIDTH = 4
# The steps of work in comparing a link with its mirror.
_PAIRING_STEPS = 8


class SymmetricForm(NamedTuple):
    """The symmetric ``matrix = diag(scale) W diag(scale)^-1``, which has the eigenvalues of W."""

    scale: Array
    matrix: csr_array

    def scales_within(self, ratio: float) -> bool:
        """Whether the largest scale is less than this many times the smallest."""
        return bool(self.scale.max() < ratio * self.scale.min())


def with_latest(entries: dict[Key, Value], key: Key, value: Value, most: int) -> dict[Key, Value]:
    """The last few entries, ending in this one. The dictionary is new, as a thread may be reading the old."""
    others = [(old_key, old_value) for old_key, old_value in entries.copy().items() if old_key != key]
    return dict([*others, (key, value)][-most:])


class WeightsMatrix:
    """A non-negative matrix W without a diagonal: in CSR form, or an array if most of its pairs are linked.

    Everything cached here depends on W alone, so earlier fits never change a later one's result.
    """

    def __init__(self, matrix: csr_array | Array) -> None:
        self._stored = matrix
        self.n: int = matrix.shape[0]
        self._cache: dict[Hashable, Any] = {}
        self._factors: dict[float, Factor] = {}
        self._dense_factors: dict[float, DenseFactor] = {}
        self._resolvents: dict[float, Array] = {}
        self._logdets: dict[float, float] = {}
        self._logdets_abreast: dict[tuple[float, ...], Array] = {}

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: value for name, value in vars(self).items() if name == "order"}
        return vars(WeightsMatrix(self._stored)) | kept

    @cached_property
    def matrix(self) -> csr_array:
        """The sparse form. Making it of an array takes as long as several products."""
        return to_sparse(self._stored) if isinstance(self._stored, np.ndarray) else self._stored

    def cached(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Return what ``make`` gives, made once for each key."""
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    @cached_property
    def transposed(self) -> csr_array:
        matrix = self.matrix
        if self.symmetric_form is None:
            return as_csr(matrix.T)
        # The pattern is symmetric, and each entry of the symmetric form is the geometric mean of a pair.
        mirrored = self.symmetric_form.matrix.data / matrix.data
        mirrored *= self.symmetric_form.matrix.data
        return csr_array((mirrored, matrix.indices, matrix.indptr), shape=matrix.shape)

    @cached_property
    def symmetric_form(self) -> SymmetricForm | None:
        """The symmetric matrix to which a diagonal scaling takes W, if there is one."""
        matrix = self.matrix
        threads = threads_for(_PAIRING_STEPS * matrix.nnz)
        found = graph.symmetrise(matrix.indptr, matrix.indices, matrix.data, threads)
        if found is None:
            return None
        scale, data = found
        return SymmetricForm(scale, csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape))

    @property
    def similar(self) -> csr_array:
        """The most convenient matrix with the eigenvalues of W."""
        return self.symmetric_form.matrix if self.symmetric_form else self.matrix

    @cached_property
    def dense(self) -> Array | None:
        if isinstance(self._stored, np.ndarray):
            return self._stored
        return self.matrix.toarray() if suits_blas(self.matrix) else None

    @cached_property
    def n_links(self) -> int:
        return (
            int(np.count_nonzero(self._stored)) if isinstance(self._stored, np.ndarray) else self.matrix.nnz
        )

    @cached_property
    def sum_of_squares(self) -> float:
        """``tr W'W``"""
        values = self.matrix.data if self.dense is None else self.dense.ravel()
        return float(values @ values)

    @cached_property
    def diagonal_of_square(self) -> Array:
        """The diagonal of ``W W``."""
        if self.dense is not None:
            return np.einsum("ij,ji->i", self.dense, self.dense)
        if self.symmetric_form is None:
            return self.matrix.multiply(self.transposed) @ np.ones(self.n)
        form = self.symmetric_form.matrix
        return np.bincount(form.indices, form.data**2, self.n)

    @cached_property
    def trace_of_square(self) -> float:
        """``tr W W``"""
        if self.dense is not None:
            return trace_of_square(self.dense)
        return float(self.diagonal_of_square.sum())

    @cached_property
    def row_sums(self) -> Array:
        return self._stored @ np.ones(self.n)

    @cached_property
    def row_sum(self) -> float | None:
        """The sum that all rows share, if they do: the constant is then an eigenvector."""
        if self.stochastic:
            return 1.0
        top = float(self.row_sums.max())
        return top if top - self.row_sums.min() < extremes.SUM_ROUNDING * top else None

    @cached_property
    def stochastic(self) -> bool:
        """Whether every row sums to one."""
        return bool(np.abs(self.row_sums - 1).max() < extremes.SUM_ROUNDING)

    def lag(self, block: Array, transposed: bool = False, scale: float = 1.0, shift: float = 0.0) -> Array:
        """Return ``scale W block + shift block`` for a block with one row per unit."""
        pulse()
        single = block.dtype == np.float32
        block = np.ascontiguousarray(block, dtype=np.float32 if single else float)
        if self.dense is not None:
            return scale * ((self.dense.T if transposed else self.dense) @ block) + shift * block
        matrix = self.transposed if transposed else self.matrix
        data = matrix.data
        if single:
            data, scale = self.entries(matrix, np.float32), scale * self.radius
        out = aligned(block.shape, block.dtype) if self.n > _UNALIGNED_UNITS else np.empty_like(block)
        products.multiply(
            matrix.indptr, matrix.indices, data, block, out, scale, shift,
            keep=0, extra=block, weight=0, dots=False, threads=self.product_threads(block),
        )  # fmt: skip
        return out

    def product_threads(self, block: Array) -> int:
        """The threads for a product with a block."""
        return threads_for((self.matrix.nnz + self.n) * max(block.shape[1], _LEAST_PRODUCT_WIDTH))

    def entries(self, matrix: csr_array, dtype: type) -> Array:
        """The entries of W, its symmetric form or its transpose over ``radius``, safe in any precision."""
        if dtype is np.float64:
            return matrix.data if self.radius == 1 else matrix.data / self.radius
        return self.cached(id(matrix), lambda: rescaled(matrix.data, 1 / self.radius, dtype))

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern.of([self.matrix], symmetric=self.symmetric_form is not None)

    @cached_property
    def factorisation_work(self) -> float:
        """The multiply-adds of a factorisation; infinite if the factor is far denser than a map's."""

        def check(entries: float) -> None:
            if entries > _MAP_FILL * self.matrix.nnz:
                raise OverflowError

        try:
            if "pattern" in vars(self):
                check(self.pattern.checked_entries)
            else:
                self.pattern = Pattern.of([self.matrix], self.symmetric_form is not None, check)
        except OverflowError:
            return np.inf
        triangles = 1 if self.symmetric_form else 2
        return triangles * self.pattern.schedule.work

    def _terms(self, coefficient: float) -> list[Term]:
        return [Term(1), Term(-coefficient, self.similar, None if self.symmetric_form else self.transposed)]

    def pivots(self, coefficient: float) -> Array:
        """The pivots of ``I - coefficient W``."""
        found = self._factors.get(coefficient)
        return found.pivots if found else pivots(self.pattern, self._terms(coefficient))

    def factorise(self, coefficient: float) -> Factor:
        """Factorise ``I - coefficient W``."""
        return Factor(
            self.pattern, self._terms(coefficient), self.symmetric_form.scale if self.symmetric_form else None
        )

    def factor(self, coefficient: float) -> Factor:
        """As ``factorise``, keeping the last few."""
        found = self._factors.get(coefficient) or self.factorise(coefficient)
        most = _KEPT_LARGE_FACTORS if found.values.size > _LARGE_FACTOR else _KEPT_FACTORS
        self._factors = with_latest(self._factors, coefficient, found, most)
        return found

    @cached_property
    def _eigenvectors(self) -> Eigenvectors | None:
        """Those of small dense weights, if they are well conditioned."""
        if self.dense is None or self.n > NUMPY_UNITS:
            return None
        form = self.symmetric_form
        return Eigenvectors.of(self.dense, form.scale) if form and form.scales_within(_EVEN_SCALES) else None

    def dense_factor(self, coefficient: float) -> DenseFactor:
        """Factorise ``I - coefficient W`` for dense weights, keeping the last few."""
        assert self.dense is not None
        pulse()
        found = self._dense_factors.get(coefficient)
        if found is None and self._eigenvectors:
            found = Diagonalised(self.dense, coefficient, self._eigenvectors)
        if found is None:
            scale = self.symmetric_form.scale if self.symmetric_form else None
            found = DenseFactor.of(self.dense, scale, coefficient)
        self._dense_factors = with_latest(self._dense_factors, coefficient, found, _KEPT_LARGE_FACTORS)
        return found

    def dense_resolvent(self, coefficient: float) -> Array:
        """``W (I - coefficient W)^-1`` for dense weights, keeping the last few. It must not be changed."""
        assert self.dense is not None
        found = self.dense if coefficient == 0 else self._resolvents.get(coefficient)
        if found is None:
            found = self.dense_factor(coefficient).resolvent()
        self._resolvents = with_latest(self._resolvents, coefficient, found, _KEPT_LARGE_FACTORS)
        return found

    @property
    def small(self) -> bool:
        """Whether all eigenvalues cost less than a few factorisations and their set-up."""
        if self.n <= _SPECTRUM_UNITS:
            return True
        if self.dense is None or self.n > _SPECTRUM_UNITS_DENSE_SYMMETRIC:
            return False
        return self.n <= _SPECTRUM_UNITS_DENSE or self.symmetric_form is not None

    @cached_property
    def flow(self) -> Flow:
        return Flow(self.matrix)

    @cached_property
    def nearly_acyclic(self) -> bool:
        """Whether the links run mostly one way, so that the eigenvalues understate the size of W."""
        if self._common_row_sum or (
            self.symmetric_form and self.symmetric_form.scales_within(INVERTED_GROWTH)
        ):
            return False
        return bool(self.flow.one_way.sum(axis=1).max() > self.highest) or self._grows_inside_bounds

    @cached_property
    def _growth(self) -> Growth:
        return Growth(self.matrix)

    @property
    def _grows_inside_bounds(self) -> bool:
        return self._growth.limit(INVERTED_GROWTH) * self.highest < _WELL_INSIDE

    def growth_limit(self, factor: float) -> float:
        """The size of a coefficient at which paths, not a bound, magnify a shock by the factor."""
        if self.nearly_acyclic and self._grows_inside_bounds:
            return self._growth.limit(factor)
        if self.n_links == self.n * (self.n - 1) or self.symmetric_form:
            return np.inf
        return self.cached("one-way growth", lambda: Growth(self.flow.one_way)).limit(factor)

    @property
    def few_cycles(self) -> bool:
        """Whether W is nearly acyclic, and the eigenvalues of its cycles are cheap at any n."""
        return (
            self.nearly_acyclic
            and not self.symmetric_form
            and self.flow.cycles.shape[0] <= extremes.DENSE_UNITS
        )

    @cached_property
    def cycle_eigenvalues(self) -> Array:
        """The eigenvalues, less the zeros that nearly acyclic weights have for each unit on no cycle."""
        if self._eigenvectors:
            return self._eigenvectors.values
        if self.symmetric_form:
            return np.linalg.eigvalsh(self.similar.toarray())
        return np.linalg.eigvals((self.flow.cycles if self.nearly_acyclic else self.matrix).toarray())

    @cached_property
    def eigenvalues(self) -> Array:
        return np.pad(self.cycle_eigenvalues, (0, self.n - len(self.cycle_eigenvalues)))

    def exact_logdet(self, coefficient: float) -> float:
        """Return ``ln|det(I - coefficient W)|``."""
        if self.small or self.few_cycles:
            return log_product(1 - coefficient * self.cycle_eigenvalues)
        value = self._logdets.get(coefficient)
        if value is None and self.dense is not None:
            value = self.dense_factor(coefficient).logdet
        if value is None:
            value = log_product(self.pivots(coefficient))
        self._logdets = with_latest(self._logdets, coefficient, value, _KEPT_LOGDETS)
        return value

    def exact_logdets(self, coefficients: Array) -> Array:
        """As ``exact_logdet`` for a few coefficients, which on a small map share one pass."""
        if (
            self.small
            or self.dense is not None
            or not (self.symmetric_form and self.pattern.has_small_fronts)
        ):
            return np.array([self.exact_logdet(coefficient) for coefficient in coefficients])
        # These round differently from single ones, so they are kept apart.
        key = tuple(coefficients)
        values = self._logdets_abreast.get(key)
        if values is None:
            found = shifted_pivots(self.pattern, self.similar, -coefficients, np.ones((len(key), self.n)))
            values = np.array([log_product(diagonal) for diagonal in found])
        self._logdets_abreast = with_latest(self._logdets_abreast, key, values, _KEPT_PATCHES)
        return values

    def _end(self, end: extremes.End) -> float:
        if self.symmetric_form is None:
            return extremes.asymmetric_end(self.matrix, end)
        if self.small:
            return extremes.at_end(self.eigenvalues, end)
        return extremes.symmetric_end(self.symmetric_form.matrix, end)

    @cached_property
    def _common_row_sum(self) -> float | None:
        return self.row_sum or extremes.common_row_sum(self.matrix)

    @cached_property
    def highest(self) -> float:
        """The largest eigenvalue."""
        return self._end("highest") if self._common_row_sum is None else self._common_row_sum

    @cached_property
    def lowest(self) -> float:
        """The smallest real eigenvalue."""
        return max(self._end("lowest"), -self.highest) if self.highest else 0.0

    @cached_property
    def radius(self) -> float:
        """A cheap, positive upper bound on the size of the eigenvalues."""
        widest = float(self.row_sums.max()) or 1.0
        if self.nearly_acyclic:
            return widest
        if self._common_row_sum is not None or self.n <= EXACT_UNITS or self.symmetric_form is None:
            return self.highest or widest
        estimate = extremes.lanczos(self.symmetric_form.matrix.dot, self.n, _RADIUS_STEPS, "highest")
        return min(widest, _RADIUS_MARGIN * estimate.value)

    @property
    def bounds(self) -> tuple[float, float]:
        """The interval around zero on which ``I - a W`` is invertible."""
        low = 1 / self.lowest if self.lowest else -np.inf
        high = 1 / self.highest if self.highest else np.inf
        return low, high

    def admits(self, coefficient: float) -> bool:
        """Whether a coefficient is inside the bounds, without finding them needlessly."""
        if abs(coefficient) * self.radius < 1:
            return True
        return coefficient * (self.highest if coefficient > 0 else self.lowest) < 1
