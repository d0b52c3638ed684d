"""Q, the projection off the filtered nuisance columns."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack

from spdpd._cache import cached_property
from spdpd._irregular.blocks import SpreadBlock
from spdpd._irregular.filter import Filter
from spdpd._irregular.nuisance import unit_family
from spdpd._irregular.problem import Problem
from spdpd._linalg.factor import Factor, Term, pivots
from spdpd._linalg.pattern import Pattern, as_csr
from spdpd._types import Array

# So many groups are held as dense columns, if those have no more entries than the second number.
_FEW_GROUPS, _FEW_ENTRIES = 256, 20_000_000
# On columns of length one. The ridge is far above the rounding in a pivot, and far below any real one.
_RIDGE = 1e-11
# A pivot below the first is the ridge alone, and one above the second is real. Between them, a ridge this
# many times larger tells: only the pivots of dependent columns grow with it.
_SURELY_DEPENDENT, _SURELY_REAL, _LARGER_RIDGE = 1e-9, 1e-4, 100.0
# Probes that hold more than this share of the cells are multiplied whole, which copies no rows of D.
_SPARSE_PROBES = 0.25
# The pairs of entries that are looked up at once for the diagonal.
_PAIRS_AT_ONCE = 2_000_000


class Projection(ABC):
    """Q for one filter. It acts on filtered blocks, which are zero in absent cells."""

    rank: int

    @abstractmethod
    def __call__(self, block: Array) -> Array: ...

    def precisely(self, block: Array) -> Array:
        """As a call, but a second pass removes what rounding and the ridge left of large levels."""
        return self(self(block))

    def removed(self, probes: SpreadBlock) -> Array:
        """``(I - Q) probes``, in their precision."""
        block = probes.dense()
        block -= self.precisely(block) if block.dtype == float else self(block)
        return block

    @abstractmethod
    def coefficients(self, block: Array) -> Array:
        """Those of `Nuisance.further` in the regression of one filtered panel on all of F D."""

    @property
    @abstractmethod
    def diagonal(self) -> Array:
        """``Q_cc``, as an (n, T) array."""


class SectionProjection(Projection):
    """The balanced projection times one that is the same in each cross section: ``Q = Q0 (I - U U')``."""

    def __init__(self, filtered: Filter, sections: list[Array]) -> None:
        self._problem = problem = filtered.problem
        self._sections, (n, periods) = sections, problem.shape
        dummies = [(groups[:, None] == np.arange(groups.max() + 1)).astype(float) for groups in sections]
        columns = filtered.spatial(np.hstack(dummies)) if dummies else np.empty((n, 0))
        products = columns.T @ columns
        lengths = np.sqrt(products.diagonal())
        sizes, vectors = np.linalg.eigh(products / np.outer(lengths, lengths))
        real = sizes > _RIDGE
        self._to_basis = vectors[:, real] / np.sqrt(sizes[real]) / lengths[:, None]
        self.basis = columns @ self._to_basis
        # The share of each cell that the unit effects leave.
        self.kept = 1 - 1 / periods if problem.nuisance.unit_effects else 1.0
        self.rank = round(self.kept * (problem.present.sum() - periods * real.sum()))

    def _balanced(self, block: Array) -> Array:
        if not self._problem.nuisance.unit_effects:
            return block.copy()
        # Several times faster than NumPy's mean over a middle axis.
        return block - np.einsum("itp->ip", block)[:, None] / block.shape[1]

    def precisely(self, block: Array) -> Array:
        return self(block)

    def __call__(self, block: Array) -> Array:
        flat, basis = (
            self._balanced(block).reshape(len(block), -1),
            self.basis.astype(block.dtype, copy=False),
        )
        flat -= basis @ (basis.T @ flat)
        return flat.reshape(block.shape)

    def coefficients(self, block: Array) -> Array:
        nuisance, found = self._problem.nuisance, [np.empty(0)]
        by_group, start = self._to_basis @ (self.basis.T @ self._balanced(block)[..., 0]), 0
        for family, groups in zip(nuisance.families, self._sections, strict=True):
            found.append(np.zeros(family.count))
            found[-1][np.broadcast_to(family.codes, nuisance.shape)] = by_group[start + groups]
            start += groups.max() + 1
        return np.concatenate(found)

    @cached_property
    def diagonal(self) -> Array:
        leverage = np.einsum("ij,ij->i", self.basis, self.basis)
        return self.kept * (1 - leverage[:, None]) * self._problem.present


class SparseProjection(Projection):
    """Q by a sparse factorisation of ``D'F'F D``, which may be singular.

    Random unit effects join D with a ridge, as in Henderson's mixed-model equations, which spares F D the
    fill that their filter would bring.
    """

    def __init__(self, filtered: Filter, columns: csr_array, further: int, analysis: Analysis) -> None:
        problem = filtered.problem
        self._filter, self._further = filtered, further
        penalised = columns.shape[1] - further if problem.random_effects else 0
        self._columns, self._penalty = columns, (np.arange(columns.shape[1]) < penalised).astype(float)
        squares = np.bincount(columns.indices, columns.data**2, columns.shape[1]) + self._penalty
        self._scales = np.divide(1, np.sqrt(squares), out=np.zeros(len(squares)), where=squares > 0)
        products = self._products()
        pattern = analysis.pattern_for(products)
        self._factor = Factor(pattern, [Term(1, products), Term(_RIDGE)])
        if analysis.dependent is None:
            analysis.dependent = self._count_dependent(products)
        self.rank = int(problem.present.sum()) - (columns.shape[1] - penalised - analysis.dependent)

    def _products(self) -> csr_array:
        """The normal equations with a diagonal of ones. They are as large as D, so they are not kept."""
        # The product comes by columns, and is its own transpose.
        products = as_csr((self._columns.T @ self._columns).T)
        if self._penalty.any():
            products = as_csr(products + diags_array(self._penalty))
        products.data *= self._scales[products.indices]
        products.data *= np.repeat(self._scales, np.diff(products.indptr))
        return products

    def _count_dependent(self, products: csr_array) -> int:
        found = self._factor.pivots
        if not ((found > _SURELY_DEPENDENT) & (found < _SURELY_REAL)).any():
            return int((found <= _SURELY_DEPENDENT).sum())
        again = pivots(self._factor.pattern, [Term(1, products), Term(_LARGER_RIDGE * _RIDGE)])
        return int((again > _LARGER_RIDGE**0.5 * found).sum())

    def _regress(self, flat: Array) -> Array:
        scales = self._scales[:, None]
        return scales * self._factor.solve(scales * (self._columns.T @ flat))

    def __call__(self, block: Array) -> Array:
        flat = self._filter.unshrunk(block).reshape(self._columns.shape[0], -1)
        fitted = self._columns @ self._regress(flat)
        return self._filter.unshrunk(np.subtract(flat, fitted, out=fitted).reshape(block.shape))

    def removed(self, probes: SpreadBlock) -> Array:
        if self._filter.ratio:
            return super().removed(probes)
        scales = self._scales[:, None]
        right = scales * self._correlate(probes)
        found = self._factor.solve(right)
        if probes.values.dtype == float:
            # What the ridge left of the right-hand side.
            found += self._factor.solve(_RIDGE * found)
            return (self._columns @ (scales * found)).reshape(*probes.shape, -1)
        return (self._single @ (scales * found).astype(np.float32)).reshape(*probes.shape, -1)

    def _correlate(self, probes: SpreadBlock) -> Array:
        """The products of the columns with the probes."""
        cells, count = self._columns.shape
        if len(probes.cells) > _SPARSE_PROBES * cells:
            return self._columns.T @ probes.dense().reshape(cells, -1)
        rows = self._columns[probes.cells]
        lengths = np.diff(rows.indptr)
        places = rows.indices.astype(np.int64) * probes.width + np.repeat(probes.places, lengths)
        products = np.bincount(places, rows.data * np.repeat(probes.values, lengths), count * probes.width)
        return products.reshape(count, probes.width)

    @cached_property
    def _single(self) -> csr_array:
        columns = self._columns
        return csr_array((columns.data.astype(np.float32), columns.indices, columns.indptr), columns.shape)

    def coefficients(self, block: Array) -> Array:
        flat = self._filter.unshrunk(block).reshape(-1, 1)
        found = self._regress(flat)
        if not self._filter.problem.random_effects:
            found += self._regress(flat - self._columns @ found)
        return found[len(found) - self._further :, 0]

    @cached_property
    def diagonal(self) -> Array:
        """From the selected inverse; the ridge leaves an error near 1e-5. Only for fixed effects."""
        columns, shape = self._columns, self._filter.problem.shape
        structure = csr_array(
            (np.ones(columns.nnz, np.float32), columns.indices, columns.indptr), columns.shape
        )
        inverse = as_csr(structure.T @ structure)
        pattern = Pattern.of([inverse])
        factor = Factor(pattern, [Term(1, self._products()), Term(_RIDGE)])
        inverse.data = factor.select().inverse.take(pattern.slots(inverse), mode="wrap")
        scaled = columns.data * self._scales[columns.indices]
        counts, leverage = np.diff(columns.indptr), np.zeros(columns.shape[0])
        for count in np.unique(counts[counts > 0]):
            first, second = np.triu_indices(count)
            times = np.where(first == second, 1.0, 2.0)
            rows = np.flatnonzero(counts == count)
            for part in np.array_split(rows, 1 + len(rows) * len(first) // _PAIRS_AT_ONCE):
                places = columns.indptr[part, None] + np.arange(count)
                names, values = columns.indices[places], scaled[places]
                entries = _entries(inverse, names[:, first].ravel(), names[:, second].ravel())
                leverage[part] = (
                    values[:, first] * values[:, second] * entries.reshape(len(part), -1)
                ) @ times
        return np.clip(self._filter.problem.present - leverage.reshape(shape), 0, 1)


def _entries(matrix: csr_array, rows: Array, columns: Array) -> Array:
    # The shorter row of a symmetric matrix is the quicker to search.
    lengths = np.diff(matrix.indptr)
    turned = lengths[rows] > lengths[columns]
    return np.asarray(matrix[np.where(turned, columns, rows), np.where(turned, rows, columns)]).ravel()


class Analysis:
    """Makes the projections of one problem, which share their rank and, mostly, their pattern."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.dependent: int | None = None
        self._pattern: Pattern | None = None
        self._covered: csr_array | None = None

    def pattern_for(self, products: csr_array) -> Pattern:
        """An analysed pattern that holds the matrix. Entries come and go as they cancel."""
        if not self._problem.filter_names:
            return Pattern.of([products])
        entries = products.astype(bool)
        if self._covered is not None:
            entries = entries + self._covered
        if self._pattern is None or self._covered is None or entries.nnz > self._covered.nnz:
            self._covered, self._pattern = entries, Pattern.of([entries])
        return self._pattern

    @cached_property
    def _lagged_further(self) -> list[csr_array]:
        assert self._problem.error_weights is not None
        return [self._problem.error_weights.lag_columns(block) for block in self._problem.nuisance.further()]

    @cached_property
    def sections(self) -> list[Array] | None:
        """The groups of a `SectionProjection`, if the problem has one."""
        problem, sections = self._problem, self._problem.nuisance.sections
        if sections is None or not (sections or problem.nuisance.unit_effects):
            return sections
        weights = [problem.lag_weights, problem.error_weights or problem.lag_weights]
        if problem.scale is not None or problem.random_effects or not all(w.constant for w in weights):
            return None
        count = sum(int(groups.max()) + 1 for groups in sections)
        return sections if count <= _FEW_GROUPS and count * problem.shape[0] <= _FEW_ENTRIES else None

    def projection(self, filtered: Filter) -> Projection:
        if self.sections is not None:
            return SectionProjection(filtered, self.sections)
        problem, blocks = self._problem, self._problem.nuisance.further()
        further = sum(block.shape[1] for block in blocks)
        if filtered.error:
            pairs = zip(blocks, self._lagged_further, strict=True)
            blocks = [block - filtered.error * lagged for block, lagged in pairs]
        if problem.nuisance.unit_effects or problem.random_effects:
            blocks.insert(0, self._unit_columns(filtered))
        columns = as_csr(hstack(blocks, format="csr"))
        del blocks
        if problem.scale is not None:
            columns.data = columns.data * np.repeat(problem.scale.ravel(), np.diff(columns.indptr))
        return SparseProjection(filtered, columns, further, self)

    def _unit_columns(self, filtered: Filter) -> csr_array:
        problem = self._problem
        columns = unit_family(problem.shape[0]).columns(problem.shape)
        if problem.random_effects:
            return columns * filtered.ratio**0.5
        # A filter that is the same in every period maps the unit effects onto themselves.
        if filtered.error and problem.error_weights and not problem.error_weights.constant:
            return columns - filtered.error * problem.error_weights.lag_columns(columns)
        return columns
