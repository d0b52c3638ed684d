"""Checks on the fits that a test is given."""

from collections.abc import Iterable

import numpy as np

from spdpd._errors import DataError
from spdpd._linalg.space import Space
from spdpd._results.base import Results, fitted_of
from spdpd._results.fitted import Fitted
from spdpd._results.irregular import IrregularFit
from spdpd._types import Array


def any_fit(fit: Results, test: str, models: tuple[str, ...] | None = None) -> Fitted:
    if not isinstance(fit, Results):
        raise DataError(f"{test} takes a fitted model, not a {type(fit).__name__}. Call .fit() first.")
    if models and fitted_of(fit).model not in models:
        raise DataError(f"{test} needs a fit of {' or '.join(models)} here, not of {fitted_of(fit).model}.")
    fitted_of(fit).require_held(test)
    return fitted_of(fit)


def checked(fit: Results, test: str, models: tuple[str, ...] | None = None) -> Fitted:
    """As `any_fit`, for a test that is derived for the papers' panels."""
    fitted = any_fit(fit, test, models)
    fitted.require_regular(test, "Fit the wider model, and use wald_test.")
    return fitted


class Pair:
    """Two fits to the same data, whose units may be in different internal orders."""

    def __init__(self, first: Fitted, second: Fitted) -> None:
        self.first, self.second = first, second
        self._rows = first.panel.units.get_indexer(second.panel.units)
        if (
            first.panel.n != second.panel.n
            or (self._rows < 0).any()
            or not self._same(first.design.y, second.design.y)
        ):
            raise DataError(
                "The two fits are not of the same outcome, units and periods. Fit both to the same data."
            )

    def _same(self, first: Array, second: Array) -> bool:
        return first.shape == second.shape and np.allclose(
            first[self._rows], second, rtol=1e-10, atol=1e-14 * np.abs(second).max()
        )

    def reordered(self, column: Array) -> Array:
        """A column of the first fit, with its units in the second's order."""
        return np.ascontiguousarray(column[self._rows])

    def same_weights(self, first: Space | None, second: Space | None) -> bool:
        if first is None or second is None or first is second:
            return first is second
        return bool(
            abs(first.matrix[self._rows][:, self._rows] - second.matrix).max() <= 1e-12 * second.matrix.max()
        )

    def same_cells(self) -> bool:
        """Whether the same cells have an equation, with the same observation weights."""
        first, second = self.first, self.second
        if not (isinstance(first, IrregularFit) and isinstance(second, IrregularFit)):
            return first.regular and second.regular
        scales = [
            np.where(cells.usable, 1.0 if (scale := cells.scale()) is None else scale, 0.0)
            for cells in (first.cells, second.cells)
        ]
        return self._same(*scales)

    def same_in_each_period(self, option: str) -> bool:
        """Whether the weights of an option agree period by period, and not only on average."""
        first, second = self.first, self.second
        if not (isinstance(first, IrregularFit) and isinstance(second, IrregularFit)):
            return first.regular and second.regular
        mine, theirs = first.cells.weights(option), second.cells.weights(option)
        return all(self.same_weights(mine.of_period(t), theirs.of_period(t)) for t in range(first.periods))

    def foreign_regressors(self, names: Iterable[str]) -> list[str]:
        """Those of the first fit's regressors that the second lacks."""
        mine, theirs = self.first.design.x, self.second.design.x
        return [name for name in names if name not in theirs or not self._same(mine[name], theirs[name])]
