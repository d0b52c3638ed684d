"""The covariance of linear-quadratic forms in the innovations.

Every score here is ``m' Omega^+ u + (u' Omega^+ S u - tr S) / 2`` for whitened disturbances u with
covariance Omega, a mean column m and a self-adjoint S. One routine therefore serves every
information matrix, every sandwich and every LM test.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from spdpd._cache import cached_property
from spdpd._linalg.operators import EXACTLY, Kronecker, Operator
from spdpd._linalg.traces import Tracer
from spdpd._structure.whitening import Innovation
from spdpd._types import Array

# An eigenvalue of the scaled information below the first is zero. A parameter is not identified if more than
# the second share of it lies in such directions.
_SINGULAR, _UNIDENTIFIED = 1e-10, 1e-4


def _tabulate(forms: Sequence[Kronecker]) -> tuple[list[Operator], list[Operator], Array]:
    """The distinct time and space operators, and each form's coefficient on each pair of them."""
    times = list(dict.fromkeys(time for form in forms for time, _ in form.terms))
    spaces = list(dict.fromkeys(space for form in forms for _, space in form.terms))
    table = np.zeros((len(forms), len(times), len(spaces)))
    for i, form in enumerate(forms):
        for (time, space), coefficient in form.terms.items():
            table[i, times.index(time), spaces.index(space)] = coefficient
    return times, spaces, table


@dataclass
class Scores:
    """The scores of a Gaussian likelihood at given parameters.

    Regressors may be nearly collinear, so scores are held for coordinates t in which they are
    not; the parameters are ``basis @ t``. Only the regression coefficients differ between the two.
    """

    names: list[str]
    basis: Array
    # m' Omega^+ m
    mean_products: Array
    # The products of each parameter's mean column with an array of whitened values.
    correlate: Callable[[Array], Array]
    quadratic: dict[str, Kronecker]
    precision: Kronecker
    # Omega Omega^+: the identity, less what fixed effects take.
    kept: Kronecker
    tracer: Tracer
    periods: int
    residuals: Callable[[], Array]
    innovations: Callable[[], list[Innovation]] = field(default=list)

    @property
    def _places(self) -> list[int]:
        return [self.names.index(name) for name in self.quadratic]

    @cached_property
    def _traces(self) -> tuple[Array, Array]:
        """The traces of the products of the quadratic forms, and of each alone."""
        times, spaces, table = _tabulate([*self.quadratic.values(), self.kept])
        right = Tracer(self.periods).pairs(times) @ table @ self.tracer.pairs(spaces)
        traces = table.reshape(len(table), -1) @ right.reshape(len(table), -1).T
        count = len(self.quadratic)
        return traces[:count, :count], traces[:count, count]

    @cached_property
    def information(self) -> Array:
        """The covariance of the scores under normality."""
        total, (paired, _) = self.mean_products.copy(), self._traces
        total[np.ix_(self._places, self._places)] += paired / 2
        return total

    def _weighted(self, panel: Array, tolerance: float = EXACTLY) -> Array:
        weighted = self.precision.apply(panel, tolerance)
        return self.tracer.projection(weighted) if self.tracer.projection else weighted

    def linear(self, loading: Kronecker, in_space: Array, in_time: Array) -> Array:
        """The linear part of each score, at the innovations ``in_space @ in_time``."""
        tolerance = self.tracer.tolerance
        return self.correlate(self._weighted(loading.apply(in_space @ in_time, tolerance), tolerance))

    def values(self) -> Array:
        """The scores themselves."""
        residuals = self.residuals()
        weighted = self._weighted(residuals)
        total = self.correlate(weighted)
        squares = [np.vdot(weighted, form.apply(residuals)) for form in self.quadratic.values()]
        _, expected = self._traces
        total[self._places] += (np.array(squares) - expected) / 2
        return total


def excess(sets: Sequence[Scores], innovations: Sequence[Innovation]) -> Array:
    """What non-normality adds to the joint covariance of sets of scores of the same disturbances."""
    starts = np.cumsum([0, *(len(scores.names) for scores in sets)])
    places = [start + place for start, scores in zip(starts, sets, strict=False) for place in scores._places]
    total = np.zeros((starts[-1], starts[-1]))
    for innovation in innovations:
        loading = innovation.loading
        # The diagonal of each quadratic form, as a product (2, n, operators) @ (operators, T). The two
        # estimates have independent noise, so a product of one with the other has no bias.
        diagonals = []
        for scores in sets:
            forms = [loading.T @ scores.precision @ form @ loading for form in scores.quadratic.values()]
            times, spaces, table = _tabulate(forms)
            in_space = scores.tracer.diagonals(spaces).transpose(0, 2, 1)
            in_time = Tracer(scores.periods).diagonals(times)[0]
            diagonals += [(in_space, rows.T @ in_time / 2) for rows in table]
        fourth = np.array([[np.vdot(a[0].T @ b[1], s @ t.T) for b, t in diagonals] for a, s in diagonals])
        total[np.ix_(places, places)] += innovation.fourth * (fourth + fourth.T) / 2
        if not innovation.third:
            continue
        for place, (in_space, in_time) in zip(places, diagonals, strict=True):
            by_unit = in_space.mean(axis=0)
            column = innovation.third * np.concatenate([s.linear(loading, by_unit, in_time) for s in sets])
            total[:, place] += column
            total[place] += column
    return total


def invert(information: Array) -> tuple[Array, Array]:
    """Return a generalised inverse, and which parameters the information does not identify."""
    scale = np.sqrt(np.abs(information.diagonal()))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    kept = values > _SINGULAR
    inverse = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T
    return inverse / np.outer(scale, scale), (vectors[:, ~kept] ** 2).sum(axis=1) > _UNIDENTIFIED


def covariance(scores: Scores, meat: Array | None = None) -> Array:
    """The estimates' covariance; NaN in the rows of those that are not identified."""
    inverse, unidentified = invert(scores.information)
    result = scores.basis @ (inverse if meat is None else inverse @ meat @ inverse) @ scores.basis.T
    result[unidentified] = result[:, unidentified] = np.nan
    return (result + result.T) / 2
