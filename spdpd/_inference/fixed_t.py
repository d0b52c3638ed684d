"""The dynamic model with few periods: scores recentred by their exact expectation (after Yang 2018).

Nothing is assumed of the initial values. The equations are ``Z'v = sigma2 b`` for the demeaned
regressors and lag terms Z, where b is zero for the regressors, and ``v'v = n (T - 1) sigma2``.
"""

from collections.abc import Iterator
from operator import methodcaller

import numpy as np

from spdpd._inference.hypotheses import jacobian
from spdpd._inference.roots import nearest_root, reaching_slopes
from spdpd._likelihood.blocks import ByPeriod
from spdpd._likelihood.design import Design, Linear, Task
from spdpd._likelihood.dynamics import LAGS, Spectrum, coefficients
from spdpd._linalg.logdet import LogDeterminant
from spdpd._structure.names import Values
from spdpd._structure.structure import Structure
from spdpd._structure.whitening import Powers
from spdpd._types import Array

# Each spectrum lets the spatial coefficient move this share of the way to its bound.
_TRUSTED = 1 / 3
# So this many take it over 95% of the way.
_MOST_SPECTRA = 8
# In standard errors: small beside the equations' curvature, and large beside rounding.
_JACOBIAN_STEP = 1e-3


def _without_effects(block: Design, structure: Structure, values: Values) -> Iterator[Array]:
    """Yield the residuals and then each regressor, with the effects removed."""
    projection = structure.projection(values)
    makers: list[Linear] = [methodcaller("disturbance", values)]
    makers += [methodcaller("column", name) for name in block.regressor_names]
    for make in makers:
        column = block.demeaned(make)
        yield projection(column) if projection else column


def _period_sums(block: Design, structure: Structure, values: Values) -> tuple[Powers, ByPeriod]:
    columns = _without_effects(block, structure, values)
    return Powers.of(next(columns)), ByPeriod(np.array([column.sum(axis=0) for column in columns]))


def _unit_sums(block: Design, structure: Structure, values: Values) -> Array:
    columns = _without_effects(block, structure, values)
    residuals = next(columns)
    sums = [np.einsum("it,it->i", column, residuals) for column in columns]
    return np.array([*sums, (residuals**2).sum(axis=1)])


def unit_sums_task(structure: Structure, values: Values) -> Task[Array]:
    """Each unit's products of the residuals with the regressors and with themselves."""
    return Task(_unit_sums, (structure, values))


class FixedT:
    """Solves the recentred equations, given the triangle of [X, lag terms, y] with the effects removed."""

    def __init__(
        self, design: Design, structure: Structure, triangle: Array, log_det: LogDeterminant
    ) -> None:
        self.design, self.structure, self.triangle, self.log_det = design, structure, triangle, log_det
        self.columns = design.regressor_names
        self.lags = [name for name in LAGS if name in self.columns]
        self.k = len(self.columns) - len(self.lags)
        self.rows = [LAGS.index(name) for name in self.lags]
        self.lag_places = slice(self.k, len(self.columns))
        self.periods = design.periods
        self.size = structure.rank(self.periods)
        # The observations that period effects leave in each cross section.
        self.units = self.size / (self.periods - 1)
        self.spectrum: Spectrum
        self._corner = triangle[self.k :, self.k :]
        self._corner_inverse = np.linalg.inv(self._corner[:-1, :-1])
        # Each column moves the lag coefficients by about one standard error of the uncorrected fit.
        self._steps = self._corner_inverse * abs(self._corner[-1, -1]) / self.size**0.5

    def _expected(self, points: Array) -> Array:
        """``E[w'v] / sigma2`` for each lag term w, at each row of lag coefficients."""
        lags = np.zeros((len(points), len(LAGS)))
        lags[:, self.rows] = points
        return self.spectrum.expected_scores(lags, self.periods)[:, self.rows]

    def _equations(self, points: Array) -> Array:
        """The lag terms' equations with the rest concentrated out, each with a variance near one."""
        residuals = self._corner[:, -1] - points @ self._corner[:, :-1].T
        sigma = np.linalg.norm(residuals, axis=1, keepdims=True) / self.size**0.5
        return residuals[:, :-1] / sigma - sigma * self._expected(points) @ self._corner_inverse

    def solve(self, start: Values) -> tuple[dict[str, float], bool]:
        """Return the root nearest the uncorrected estimates, and whether there is one.

        Without a root, the estimates are where the equations come closest to zero.
        """
        lags = np.array([start[name] for name in self.lags])
        spatial = np.array(self.lags) == "spatial_lag"
        for _ in range(_MOST_SPECTRA):
            values = dict(zip(self.lags, lags, strict=True))
            self.spectrum = Spectrum.of(self.structure, self.log_det, values, self.periods)
            # The spectrum is accurate only near the spatial coefficient for which it was made.
            centre = coefficients(values).spatial
            reach = np.where(spatial, _TRUSTED * self.log_det.gap(centre), np.inf)
            before = lags
            lags, solved = nearest_root(self._equations, before, self._steps, before - reach, before + reach)
            if (np.abs(lags - before) < reach / 2).all():
                break
        k, residual = self.k, self.triangle[:, self.k :] @ np.append(-lags, 1)
        estimates = [
            *np.linalg.solve(self.triangle[:k, :k], residual[:k]),
            *lags,
            residual[k:] @ residual[k:] / self.size,
        ]
        return dict(zip([*self.columns, "sigma2"], map(float, estimates), strict=True)), solved

    def covariance(self, values: Values, clustered: bool) -> tuple[Array, Array]:
        """Return the sandwich, and how the estimates respond to each equation.

        A lag term is ``w = m + F v`` with m fixed, so ``Var(w'v) = sigma2 E[w'w] + sigma2^2 tr(F F)`` plus
        terms in the third and fourth cumulants. Those terms take the diagonal of F at its average over the
        units.
        """
        k, count, sigma2 = self.k, len(self.columns), values["sigma2"]
        lags = np.array([values[name] for name in self.lags])
        # The equations are those of the regressors, the lag terms and sigma2, in that order.
        lag, variance = self.lag_places, count
        to_scores = np.eye(count + 1)
        to_scores[:k, :count] = self.triangle[:k, :count]
        basis = np.linalg.inv(to_scores)
        products = np.eye(count + 1)
        products[k:, k:] = self.triangle[k:, k:].T @ self.triangle[k:, k:]
        expected = self._expected(lags[None])[0]

        bread, steps = products.copy(), _JACOBIAN_STEP * np.linalg.norm(self._steps, axis=1)
        bread[lag, lag] += sigma2 * jacobian(lambda point: self._expected(point[None])[0], lags, steps)
        bread[lag, variance] = expected
        bread[variance, lag] = 2 * sigma2 * expected
        bread[variance, variance] = self.size

        if clustered:
            meat = self._clustered_meat(values, basis)
        else:
            meat = self._model_meat(values, basis, products, expected)
        influence = basis @ np.linalg.inv(self._off_the_fold(bread, meat, lags, sigma2))
        return influence @ meat @ influence.T, influence

    def _lag_traces(self, values: Values) -> tuple[Array, Array]:
        """``sigma2^2 tr(F G)`` for each pair of lag terms, and the units' average of each F's responses."""
        responses = self.spectrum.responses(values, self.periods)[self.rows]
        quadratic = values["sigma2"] ** 2 * self.spectrum.trace(_product_traces(responses))
        return quadratic, self.spectrum.trace(responses) / self.units

    def _clustered_meat(self, values: Values, basis: Array) -> Array:
        sums = self.design.reduce(unit_sums_task(self.structure, values))
        meat = basis.T @ np.cov(sums, bias=True) @ basis * sums.shape[1]
        # The units' own spread misses only what links one unit's score to another's.
        quadratic, average = self._lag_traces(values)
        own = values["sigma2"] ** 2 * self.units * _product_traces(average[..., None])[..., 0]
        meat[self.lag_places, self.lag_places] += quadratic - own
        return meat

    def _model_meat(self, values: Values, basis: Array, products: Array, expected: Array) -> Array:
        lag, variance, periods, sigma2 = self.lag_places, len(self.columns), self.periods, values["sigma2"]
        quadratic, average = self._lag_traces(values)
        meat = sigma2 * products
        meat[lag, lag] += quadratic
        meat[lag, variance] = meat[variance, lag] = 2 * sigma2**2 * expected
        meat[variance, variance] = 2 * sigma2**2 * self.size

        powers, period_sums = self.design.reduce(Task(_period_sums, (self.structure, values)))
        third, fourth = powers.cumulants(np.full(periods, periods**-0.5))
        diagonals = np.zeros((len(meat), periods))
        diagonals[lag] = average[:, :1] - np.cumsum(average, axis=1)[:, ::-1] / periods
        diagonals[variance] = 1 - 1 / periods
        skew = third * basis.T @ np.vstack([period_sums.values, np.zeros(periods)]) @ diagonals.T
        return meat + (fourth * self.units * diagonals @ diagonals.T + skew + skew.T)

    def _off_the_fold(self, bread: Array, meat: Array, lags: Array, sigma2: float) -> Array:
        """The Jacobian, corrected for the equations' curvature where they are close to having no root."""
        lag, variance = self.lag_places, len(self.columns)
        # The scores of the lag terms, less what the equation of sigma2 takes from them.
        concentrate = np.eye(len(bread))[lag]
        concentrate[:, variance] = -bread[lag, variance] / bread[variance, variance]

        def scores(points: Array) -> Array:
            return self._equations(points) @ self._corner[:-1, :-1] * sigma2**0.5

        slopes = concentrate @ bread[:, lag]
        reaching = reaching_slopes(scores, lags, slopes, concentrate @ meat @ concentrate.T, self._steps)
        bread = bread.copy()
        bread[lag, lag] += reaching - slopes
        return bread


def _product_traces(responses: Array) -> Array:
    # tr(Q F Q G) at each node, for lower-triangular Toeplitz F and G given by their first columns
    # and the demeaning Q, from their row sums alone.
    periods, sums = responses.shape[1], np.cumsum(responses, axis=1)
    first, totals = responses[:, 0], sums.sum(axis=1)
    crossed = np.einsum("itn,jtn->ijn", sums[:, ::-1], sums)
    return periods * first[:, None] * first - 2 * crossed / periods + totals[:, None] * totals / periods**2
