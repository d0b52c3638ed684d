"""Tests of equal variances across units, and the harm that unequal ones do to a fit that assumes them.

A unit's deviations from its own mean are dependent, by an amount that varies with the errors' kurtosis.
Differences over disjoint pairs of periods are independent whatever the errors' law, so all here uses those.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc, fdtrc

from spdpd._inference.hypotheses import TestResult
from spdpd._linalg.blocks import inner
from spdpd._types import Array

NULL = "the innovations of all units have the same variance"
# A direction with less than this share of the largest sum of squares is rounding error.
_ROUNDING = 1e-12


class Contrasts:
    """Independent combinations of each unit's cells, with equal variances if the cells' are as weighted.

    They are the cells themselves, or with ``paired`` the differences of the first two usable cells, of the
    next two, and so on. ``usable`` and ``scale``, the root of the weights, are None if all cells are alike.
    """

    def __init__(self, periods: int, paired: bool, usable: Array | None, scale: Array | None) -> None:
        self.paired, self._end = paired, periods - periods % 2
        self._order: Array | None = None
        self._factor: Array | None = None
        self.valid = usable
        if usable is None:
            return
        scale = usable.astype(float) if scale is None else scale * usable
        if not paired:
            self._factor = scale
            return
        self._order = np.argsort(~usable, axis=1, kind="stable")
        first, second = self._pairs(scale)
        self.valid = second > 0
        length = np.hypot(first, second)
        self._factor = np.divide(first * second, length, out=np.zeros(length.shape), where=self.valid)

    def _pairs(self, panel: Array) -> tuple[Array, Array]:
        if self._order is not None:
            panel = np.take_along_axis(panel, self._order, axis=1)
        return panel[:, 0 : self._end : 2], panel[:, 1 : self._end : 2]

    def __call__(self, panel: Array) -> Array:
        """The contrasts of an (n, T) array; zero where they are not `valid`."""
        if self.paired:
            panel = np.subtract(*self._pairs(panel))
        return panel if self._factor is None else panel * self._factor


class Spreads:
    """The roots of the absolute contrasts, less each column's mean.

    The root is nearly normal for normal errors, and has four moments for any errors that have a variance.
    """

    def __init__(self, contrasts: Array, valid: Array | None) -> None:
        n, width = contrasts.shape
        roots = np.abs(contrasts)
        np.sqrt(roots, out=roots)
        if valid is None:
            self.counts, self._columns = np.full(n, float(width)), width
            roots -= np.ones(n) @ roots / n
        else:
            # Effects that fit a cell exactly leave nothing of its variance.
            valid = valid & (contrasts**2 > _ROUNDING**2 * inner(contrasts, contrasts))
            self.counts, self._columns = valid.sum(axis=1).astype(float), int(valid.any(axis=0).sum())
            roots = (roots - roots.sum(axis=0) / np.maximum(valid.sum(axis=0), 1)) * valid
        self._sums = roots @ np.ones(width)
        self._total = inner(roots, roots)

    def across_units(self) -> TestResult | None:
        """Levene's analysis of variance, or None if too few units have two contrasts."""
        df = int(np.count_nonzero(self.counts)) - 1
        within_df = int(self.counts.sum()) - df - self._columns
        between = float(self._sums @ (self._sums / np.maximum(self.counts, 1)))
        if df < 1 or 2 * within_df < df or not self._total > between:
            return None
        stat = between / df / ((self._total - between) / within_df)
        pvalue = float(fdtrc(df, within_df, stat))
        name = "Levene test of equal variances across units"
        return TestResult(name, NULL, stat, df, pvalue, f"F({df}, {within_df})")

    def against(self, traits: Sequence[Array]) -> TestResult | None:
        """Koenker's n R-squared on traits of the units, or None if they or the units are too few."""
        seen = self.counts > 0
        n = int(seen.sum())
        if n <= len(traits) + 1:
            return None
        root = np.sqrt(self.counts[seen])
        spreads = self._sums[seen] / root
        columns = np.column_stack([trait[seen] for trait in traits])
        sizes = np.abs(columns).max(axis=0)
        columns = columns - np.average(columns, axis=0, weights=self.counts[seen])
        varying = np.abs(columns).max(axis=0) > _ROUNDING * sizes
        if not varying.any() or not spreads.any():
            return None
        columns = columns[:, varying] * root[:, None]
        columns /= np.linalg.norm(columns, axis=0)
        slopes, _, df, _ = np.linalg.lstsq(columns, spreads, rcond=_ROUNDING**0.5)
        stat = float(n * (spreads @ columns @ slopes) / (spreads @ spreads))
        name = "Koenker test of equal variances, against the regressors and the number of neighbours"
        return TestResult(name, NULL, stat, int(df), float(chdtrc(df, stat)), f"chi-squared({df})")


def error_ratios(columns: dict[str, Array], residuals: Array, count: int) -> dict[str, float]:
    """For each column's coefficient, White's standard error over the usual one, from ``count`` contrasts."""
    errors = residuals.ravel() / inner(residuals, residuals) ** 0.5
    block = np.array([column.ravel() for column in columns.values()])
    # A spatial lag holds a little of the cell's own error, whose fourth moment is not at issue.
    for row, share in zip(block, block @ errors, strict=True):
        row -= share * errors
    products = block @ block.T
    kept = np.flatnonzero(products.diagonal() > 0)
    block *= errors
    sizes = np.sqrt(np.outer(products.diagonal()[kept], products.diagonal()[kept]))
    bread = np.linalg.pinv(products[np.ix_(kept, kept)] / sizes, _ROUNDING, hermitian=True)
    meat = count * (block @ block.T)[np.ix_(kept, kept)] / sizes
    ratios = np.sqrt(np.abs((bread @ meat @ bread).diagonal() / bread.diagonal()))
    names = list(columns)
    return {names[place]: float(ratio) for place, ratio in zip(kept, ratios, strict=True)}


def score_drift(diagonal: Array, residuals: Array, counts: Array) -> tuple[float, float]:
    """The mean of a score ``e'Ge / sigma2 - tr G`` for each observation, and its standard error.

    It is the covariance of G's diagonal with the units' relative variances.
    """
    squares = np.einsum("it,it->i", residuals, residuals)
    terms = (diagonal - diagonal @ counts / counts.sum()) * (squares / squares.sum() - counts / counts.sum())
    return float(terms.sum()), float(np.linalg.norm(terms - terms.mean()))
