"""Least squares and instrumental variables on the within and between parts of a panel.

The data are read once, into one triangle per part. Its rows then stand in for the observations in
every regression, whatever the spatial coefficient and the variances are.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.special import fdtrc

from spdpd._errors import DataError
from spdpd._likelihood.design import Design, Extents
from spdpd._likelihood.products import CrossProducts
from spdpd._linalg.compress import compress, triangle_of, weighted_sum
from spdpd._linalg.space import Space
from spdpd._moments import forms
from spdpd._types import Array

R = TypeVar("R")
Excluded = Callable[[Design], list[Array]]

WITHIN, BETWEEN = 0, 1
_PART_NAMES = {WITHIN: "within", BETWEEN: "between"}
# What is left of a redundant column is rounding error, in proportion to its level.
_REDUNDANT = 1e-11
# Instruments that explain no more than this share of a regressor explain only rounding error.
_UNEXPLAINED = 1e-8
# Any spatial coefficient but 0 would reveal different error weights.
_TRIAL_COEFFICIENT = 0.1
# Two regressions are the same if they differ by this share of a standard error, and of a variance.
_SAME_COEFFICIENTS, _SAME_VARIANCES = 1e-4, 1e-5


@dataclass
class Regression:
    """Coefficients of the ``kept`` regressors; the others are 0.

    ``influence`` holds, for each part, the combinations of the columns whose products with the
    filtered disturbance add up to the errors of the coefficients.
    """

    coefficients: Array
    covariance: Array
    influence: list[Array]
    kept: list[int]


class Strength(NamedTuple):
    """A first-stage F test."""

    stat: float
    df: int
    pvalue: float
    partial_r2: float


def columns_of(design: Design, excluded: Excluded) -> list[Array]:
    """The regressors, the outcome and the excluded instruments."""
    return [*design.regressors.values(), design.y, *excluded(design)]


def products_of(columns: list[Array], count: int, error: Space | None) -> tuple[CrossProducts, Extents]:
    """Of those columns and the spatial lags of the ``count`` regressors and the outcome."""
    equation = columns[: count + 1]
    lagged, (n, periods) = equation if error else [], columns[0].shape
    means = np.empty((len(columns) + len(lagged), n))
    within = compress(columns, lagged, error, demean=True, means=means)
    return CrossProducts(len(columns), periods, within, means.T, None, None), Extents.of(equation)


class System:
    """The regression of a design, with disturbances that are autoregressive in ``error``.

    Parameters
    ----------
    design : Design
        Its regressors include the endogenous ones.
    endogenous : sequence of str
    excluded : callable
        Gives the instruments that are not regressors, from a design. Redundant ones do no harm.
    error : Space, optional
    random : bool
        Whether the between part is used.
    """

    def __init__(
        self, design: Design, endogenous: Sequence[str], excluded: Excluded, error: Space | None, random: bool
    ) -> None:
        self.names, self.error, self._excluded = design.regressor_names, error, excluded
        self.n, self.periods = design.y.shape
        self.count = len(self.names)
        self.endogenous = [j for j, name in enumerate(self.names) if name in endogenous]
        products, self.extents = self._read(design)
        self._width = products.count
        self.triangles, self._means = [products.within], np.ascontiguousarray(products.means.T)
        self._means *= self.periods**0.5
        between = compress(list(self._means[:, :, None]))
        self._floors = _REDUNDANT * np.linalg.norm(np.vstack([self.triangles[WITHIN], between]), axis=0)
        sizes = [self.n * (self.periods - 1)]
        if random:
            self.triangles.append(between)
            sizes.append(self.n)
        self.parts = range(len(self.triangles))
        self.sizes = np.array(sizes)
        self._exogenous = [j for j in range(self.count) if j not in self.endogenous]
        self._offered = [*self._exogenous, *range(self.count + 1, self._width)]
        self._instruments = [
            self._independent(self.triangles[p], self._offered) for p in self.parts if self.endogenous
        ]
        self._bases = [np.linalg.qr(self.triangles[p][:, kept]) for p, kept in enumerate(self._instruments)]

    def _read(self, design: Design) -> tuple[CrossProducts, Extents]:
        self._columns = columns_of(design, self._excluded)
        return products_of(self._columns, self.count, self.error)

    @property
    def periods_held(self) -> int:
        """How many periods `block` gives."""
        return self._columns[0].shape[1]

    def within_sum(self, function: Callable[..., R], *arguments: Any) -> R:
        """``function(system, *arguments)``, which sums over the periods of `block` in the within part."""
        return function(self, *arguments)

    def polynomials(self, part: int, coefficients: Array) -> Array:
        """The `forms.polynomials` of one part's residuals."""
        return forms.polynomials(self.residuals(part, coefficients), self.error)

    def identified(self, part: int) -> list[int]:
        """The regressors that one part alone can tell apart."""
        return self._independent(self.triangles[part], range(self.count))

    def check_instruments(self) -> None:
        """Refuse too few instruments. Each enters once per part, which would otherwise hide the lack."""
        if self.endogenous and len(self._independent(np.vstack(self.triangles), self._offered)) < self.count:
            raise self._unidentified()

    def filter(self, coefficient: float) -> Array:
        """The combinations of the columns that give ``(I - coefficient M) [regressors, y]``."""
        combinations = np.eye(len(self._means), self.count + 1)
        if self.error:
            combinations[self._width :] = -coefficient * np.eye(self.count + 1)
        return combinations

    def regress(
        self, coefficient: float, precisions: Sequence[float], kept: list[int] | None = None
    ) -> Regression:
        """Filter the data, weight each part by its precision, and run least squares or 2SLS."""
        kept = list(range(self.count)) if kept is None else kept
        chosen = self.filter(coefficient)[:, [*kept, self.count]]
        plain = [np.sqrt(precisions[p]) * self.triangles[p] @ chosen for p in self.parts]
        rows = [basis.T @ plain[p] for p, (basis, _) in enumerate(self._bases)] or plain
        triangle = triangle_of(np.vstack([*rows, np.zeros((len(kept) + 1,) * 2)]))
        if self.endogenous:
            unprojected = triangle_of(np.vstack(plain))
            if (np.abs(triangle.diagonal()) <= _UNEXPLAINED * np.abs(unprojected.diagonal()))[:-1].any():
                raise self._unidentified()
        inverse = np.linalg.inv(triangle[:-1, :-1])
        coefficients, covariance = np.zeros(self.count), inverse @ inverse.T
        coefficients[kept] = inverse @ triangle[:-1, -1]
        fitted = [np.sqrt(precisions[p]) * chosen[:, :-1] for p in self.parts]
        for p, (_, scales) in enumerate(self._bases):
            fitted[p][:] = 0
            fitted[p][self._instruments[p]] = np.linalg.solve(scales, rows[p][:, :-1])
        influence = [np.sqrt(precisions[p]) * fitted[p] @ covariance for p in self.parts]
        return Regression(coefficients, covariance, influence, kept)

    def block(self, part: int, combination: Array) -> Array:
        """One combination of the columns: (n, T) deviations, or (n, 1) unit means times the root of T."""
        means = (combination @ self._means)[:, None]
        if part == BETWEEN:
            return means
        plain, lagged = np.split(combination, [self._width])
        total = self._sum(plain)
        if self.error and lagged.any():
            total += self.error.lag(self._sum(lagged))
        total -= means / self.periods**0.5
        return total

    def residuals(self, part: int, coefficients: Array, coefficient: float = 0.0) -> Array:
        """The `block` of the residuals, filtered with the spatial ``coefficient``."""
        return self.block(part, self.filter(coefficient) @ np.append(-coefficients, 1))

    def first_stage(self) -> dict[tuple[str, str], Strength]:
        """The F statistic of the excluded instruments for each endogenous term, in each part.

        With several such terms it is conditional on the others (Sanderson and Windmeijer 2016), so
        that one instrument cannot count for two.
        """
        rows = {}
        for part, (basis, _) in enumerate(self._bases):
            included = len(self._independent(self.triangles[part], self._exogenous))
            varying = self._independent(self.triangles[part], self._exogenous + self.endogenous)[included:]
            columns = self.triangles[part][:, varying]
            explained = basis[:, included:].T @ columns
            unexplained = columns - basis @ (basis.T @ columns)
            df, left = len(explained) - len(varying) + 1, self.sizes[part] - basis.shape[1]
            if df <= 0 or left <= 0:
                continue
            for i, j in enumerate(varying):
                others = np.delete(explained, i, axis=1)
                scales = np.linalg.norm(np.delete(columns, i, axis=1), axis=0)
                weights = np.insert(
                    -np.linalg.lstsq(others / scales, explained[:, i], rcond=None)[0] / scales, i, 1
                )
                signal, noise = (float(np.sum((block @ weights) ** 2)) for block in (explained, unexplained))
                stat = signal / df / (noise / left) if noise else np.inf
                row = Strength(float(stat), df, float(fdtrc(df, left, stat)), signal / (signal + noise))
                rows[self.names[j], _PART_NAMES[part]] = row
        return rows

    def same_within(self, other: System) -> bool:
        """Whether another system gives the same within estimates, with or without a spatial filter."""
        kept = other.identified(WITHIN)
        if {other.names[j] for j in kept} != set(self.names) or bool(self.error) != bool(other.error):
            return False
        places = [other.names.index(name) for name in self.names]
        within_only = [1.0, 0.0]
        ours = self.regress(_TRIAL_COEFFICIENT, precisions=within_only)
        theirs = other.regress(_TRIAL_COEFFICIENT, precisions=within_only, kept=places)
        variances = ours.covariance.diagonal()
        noise = np.abs(self.triangles[WITHIN][self.count, self.count]) * np.sqrt(
            variances / self.sizes[WITHIN]
        )
        close = np.abs(ours.coefficients - theirs.coefficients[places]) <= _SAME_COEFFICIENTS * noise
        return bool(
            close.all() and np.allclose(variances, theirs.covariance.diagonal(), rtol=_SAME_VARIANCES, atol=0)
        )

    def _unidentified(self) -> DataError:
        return DataError(
            f"The instruments do not identify {', '.join(self.names[j] for j in self.endogenous)}. Each "
            "endogenous term needs an instrument of its own that the effects do not absorb: add "
            "`instruments` or, for a spatial lag, exogenous regressors that vary over the map."
        )

    def _sum(self, weights: Array) -> Array:
        return weighted_sum(zip(weights, self._columns, strict=False), self._columns[0].shape)

    def _independent(self, triangle: Array, candidates: Sequence[int]) -> list[int]:
        present = np.linalg.norm(triangle, axis=0) > self._floors
        kept = [j for j in candidates if present[j]]
        while kept:
            small = np.abs(triangle_of(triangle[:, kept]).diagonal()) <= self._floors[kept]
            if not small.any():
                break
            del kept[int(small.argmax())]
        return kept
