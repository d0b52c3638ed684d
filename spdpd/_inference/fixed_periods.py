"""The dynamic model with few periods: scores recentred by their exact expectation (after Yang 2018).

Nothing is assumed of the initial values. The equations are ``Z'v = sigma2 b`` for the demeaned
regressors and lag terms Z, where b is zero for the regressors, and ``v'v = n (T - 1) sigma2``.
"""

import numpy as np

from spdpd._inference.forms import cumulants
from spdpd._inference.hypotheses import jacobian
from spdpd._likelihood.design import Design
from spdpd._likelihood.dynamics import LAGS, Spectrum, coefficients
from spdpd._likelihood.structure import Structure, Values
from spdpd._linalg.logdet import LogDeterminant
from spdpd._types import Array


class FixedPeriods:
    """Solves the recentred equations, given the triangle of [X, lag terms, y] with the effects removed."""

    def __init__(self, design: Design, structure: Structure, triangle: Array, curve: LogDeterminant) -> None:
        self.design, self.structure, self.triangle, self.curve = design, structure, triangle, curve
        self.columns = design.regressors
        self.lags = [name for name in LAGS if name in self.columns]
        self.k = len(self.columns) - len(self.lags)
        self.rows = [LAGS.index(name) for name in self.lags]
        n, self.periods = design.y.shape
        self.removed = structure.lost or int(structure.direct_periods)
        self.size = (n - self.removed) * (self.periods - 1)
        self.spectrum: Spectrum

    def _expected(self, lags: Array) -> Array:
        values = dict(zip(self.lags, lags, strict=True))
        expected = self.spectrum.expected_scores(values, self.periods)
        if self.removed and not self.structure.stochastic:
            # The spectrum was only scaled; the leading term of the projection is known exactly.
            resolvent = self.spectrum.trace(
                self.spectrum.nodes / (1 - values["spatial_lag"] * self.spectrum.nodes)
            )
            taken = (
                resolvent / (self.structure.home.n - 1) - self.structure.period_bias(values)["spatial_lag"]
            )
            expected[2] += (self.periods - 1) * taken
        return expected[self.rows]

    def solve(self, start: Values) -> tuple[dict[str, float], bool]:
        """Return the root nearest the uncorrected estimates, and whether there is one."""
        from scipy.optimize import least_squares

        corner = self.triangle[self.k :, self.k :]

        def equations(lags: Array) -> Array:
            residual = corner @ np.append(-lags, 1)
            sigma = np.linalg.norm(residual) / self.size**0.5
            return residual[:-1] / sigma - sigma * np.linalg.solve(corner[:-1, :-1].T, self._expected(lags))

        lags = np.array([start[name] for name in self.lags])
        low, high = np.full((2, len(lags)), np.inf) * [[-1], [1]]
        for _ in range(8):
            self.spectrum = Spectrum.of(
                self.structure,
                self.curve,
                dict(zip(self.lags, lags, strict=True)),
                self.periods,
                self.removed,
            )
            # The spectrum is accurate only near the spatial coefficient for which it was made.
            centre = coefficients(dict(zip(self.lags, lags, strict=True)))[2]
            reach = self.curve.gap(centre) / 3
            if "spatial_lag" in self.lags:
                low[-1], high[-1] = centre - reach, centre + reach
            with np.errstate(all="ignore"):
                found = least_squares(
                    equations, lags, "3-point", (low, high), xtol=1e-13, ftol=1e-13, gtol=1e-13
                )
            lags = found.x
            if "spatial_lag" not in self.lags or abs(lags[-1] - centre) < 0.5 * reach:
                break
        k, residual = self.k, self.triangle[:, self.k :] @ np.append(-lags, 1)
        estimates = [
            *np.linalg.solve(self.triangle[:k, :k], residual[:k]),
            *lags,
            residual[k:] @ residual[k:] / self.size,
        ]
        return dict(zip([*self.columns, "sigma2"], map(float, estimates), strict=True)), found.cost < 1e-8

    def _demeaned(self, column: Array, values: Values) -> Array:
        projection = self.structure.projection(values)
        column = column - column.mean(axis=1, keepdims=True)
        return projection(column) if projection else column

    def covariance(self, values: Values, clustered: bool) -> tuple[Array, Array]:
        """Return the sandwich, and how the estimates respond to each equation.

        A lag term is ``w = m + F v`` with m fixed, so ``Var(w'v) = sigma2 E[w'w] + sigma2^2 tr(F F)`` plus
        terms in the third and fourth cumulants. Those terms take the diagonal of F at its average over the
        units.
        """
        k, count, periods, sigma2 = self.k, len(self.columns), self.periods, values["sigma2"]
        lags, units = np.array([values[name] for name in self.lags]), self.size / (periods - 1)
        to_scores = np.eye(count + 1)
        to_scores[:k, :count] = self.triangle[:k, :count]
        basis = np.linalg.inv(to_scores)
        products = np.eye(count + 1)
        products[k:, k:] = self.triangle[k:, k:].T @ self.triangle[k:, k:]
        expected = self._expected(lags)
        bread = products.copy()
        bread[k:-1, k:-1] += sigma2 * jacobian(self._expected, lags, np.full(len(lags), 1e-6))
        bread[k:-1, -1], bread[-1, k:-1], bread[-1, -1] = expected, 2 * sigma2 * expected, self.size

        responses = self.spectrum.responses(values, periods)[self.rows]
        average = self.spectrum.trace(responses)[..., None] / units
        quadratic = sigma2**2 * self.spectrum.trace(_product_traces(responses))
        residuals = self._demeaned(self.design.disturbance(values), values)
        if clustered:
            sums = [
                np.einsum("it,it->i", self._demeaned(c, values), residuals) for c in self.columns.values()
            ]
            meat = basis.T @ np.cov([*sums, (residuals**2).sum(axis=1)], bias=True) @ basis * len(residuals)
            # The units' own spread misses only what links one unit's score to another's.
            meat[k:-1, k:-1] += quadratic - sigma2**2 * units * _product_traces(average)[..., 0]
        else:
            third, fourth = cumulants(residuals, np.full(periods, periods**-0.5))
            meat = sigma2 * products
            meat[k:-1, k:-1] += quadratic
            meat[k:-1, -1] = meat[-1, k:-1] = 2 * sigma2**2 * expected
            meat[-1, -1] = 2 * sigma2**2 * self.size
            diagonals = np.zeros((count + 1, periods))
            diagonals[k:-1] = average[:, :1, 0] - np.cumsum(average[..., 0], axis=1)[:, ::-1] / periods
            diagonals[-1] = 1 - 1 / periods
            profiles = [self._demeaned(column, values).sum(axis=0) for column in self.columns.values()]
            skew = third * basis.T @ np.vstack([*profiles, np.zeros(periods)]) @ diagonals.T
            meat += fourth * units * diagonals @ diagonals.T + skew + skew.T
        influence = basis @ np.linalg.inv(bread)
        return influence @ meat @ influence.T, influence


def _product_traces(responses: Array) -> Array:
    # tr(Q F Q G) at each node, for lower-triangular Toeplitz F and G given by their first columns
    # and the demeaning Q, from their row sums alone.
    periods, sums = responses.shape[1], np.cumsum(responses, axis=1)
    first, totals = responses[:, 0], sums.sum(axis=1)
    crossed = np.einsum("itn,jtn->ijn", sums[:, ::-1], sums)
    return periods * first[:, None] * first - 2 * crossed / periods + totals[:, None] * totals / periods**2
