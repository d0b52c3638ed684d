"""What the generators' traces would be on a balanced panel: roughly at any point, and well at one."""

from __future__ import annotations

import numpy as np

from spdpd._inference.estimates import Settings
from spdpd._irregular.generators import Generators
from spdpd._irregular.problem import SHRINKAGE, Problem
from spdpd._likelihood.dynamics import LAGS, Spectrum
from spdpd._linalg.krylov import Quadrature
from spdpd._linalg.logdet import LogDeterminant
from spdpd._linalg.resolvents import exact_diagonal
from spdpd._structure.names import Values
from spdpd._types import Array

SPATIAL = ("spatial_lag", "spatial_error")
# A coordinate stays this share of its range inside a bound, where the filter still has digits.
_INSIDE = 1 - 1e-6


class Balanced:
    """The traces with Q replaced by the plain removal of unit means, or by the identity.

    Of a dynamic generator they hold only the part within a period.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem = problem
        spatial = [name for name in problem.names if name in SPATIAL]
        if problem.dynamic:
            spatial = ["spatial_lag"]
        self.log_dets: dict[str, LogDeterminant] = {
            name: settings.log_determinant(problem.weights_of(name).space) for name in spatial
        }
        self._spectra = {name: self._spectrum(name) for name in spatial}
        self._kept = 1.0
        if problem.nuisance.unit_effects and not problem.dynamic:
            self._kept = 1 - 1 / problem.shape[1]

    def _spectrum(self, name: str) -> Spectrum:
        """A rough distribution of the eigenvalues, with weights that sum to one."""
        log_det, weights = self.log_dets[name], self._problem.weights_of(name)
        space = weights.space
        spectrum = Spectrum(space.eigenvalues, np.ones(space.n)) if space.small else None
        if spectrum is None and log_det.spectral:
            nodes = space.cycle_eigenvalues
            spectrum = Spectrum(np.append(nodes, 0), np.append(np.ones(len(nodes)), space.n - len(nodes)))
        if spectrum is None:
            spectrum = Spectrum(*log_det.series.measure())
        elif self._problem.nuisance.period_effects and weights.constant and space.row_sum is not None:
            spectrum = spectrum.less(Quadrature(np.array([space.row_sum]), np.ones(1), exact=True), space)
        return Spectrum(spectrum.nodes, spectrum.weights / spectrum.weights.sum().real)

    def widen(self, values: Values) -> None:
        """Find the true bounds of coefficients that have come near the cautious ones."""
        for name, log_det in self.log_dets.items():
            if log_det.widen(values.get(name, 0.0)):
                self._spectra[name] = self._spectrum(name)

    def bounds(self, name: str) -> tuple[float, float]:
        if name == SHRINKAGE:
            return 0.0, _INSIDE
        if name not in SPATIAL:
            return -np.inf, np.inf
        log_det = self.log_dets[name]
        low, high = log_det.interval
        if not log_det.spectral:
            ellipse = log_det.series.ellipse
            low, high = max(low, 1 / ellipse.low), min(high, 1 / ellipse.high)
        return _INSIDE * low, _INSIDE * high

    def rough_traces(self, points: Array, rank: int) -> Array:
        """A smooth stand-in for each ``tr(Q K)``, at each row of coordinates."""
        problem, names = self._problem, self._problem.names
        if problem.dynamic:
            places, periods = [LAGS.index(name) for name in names], problem.shape[1]
            lags = np.zeros((len(points), len(LAGS)))
            lags[:, places] = points
            return (
                self._spectra["spatial_lag"].expected_scores(lags, periods)[:, places] * rank / (periods - 1)
            )
        traces = np.empty(points.shape)
        for j, name in enumerate(names):
            if name == SHRINKAGE:
                traces[:, j] = rank / problem.typical_periods / (1 - points[:, j])
            else:
                spectrum = self._spectra[name]
                traces[:, j] = rank * spectrum.trace(spectrum.nodes / (1 - points[:, [j]] * spectrum.nodes))
        return traces

    def rough_jacobian(self, name: str, grid: Array, rank: int) -> Array:
        """Minus the integral of a static `rough_traces`: the coordinate's share of the log-Jacobian."""
        if name == SHRINKAGE:
            return rank / self._problem.typical_periods * np.log1p(-grid)
        spectrum = self._spectra[name]
        return rank * Quadrature(spectrum.nodes, spectrum.weights, exact=False).log(grid)

    def trace(self, name: str, values: Values, generators: Generators) -> float:
        if name == SHRINKAGE:
            return float(generators.mean_slopes.sum())
        if name not in SPATIAL:
            return 0.0
        copies = self._problem.weights_of(name).copies
        return self._kept * copies * self.log_dets[name].traces(values[name], copies)[0]

    def error(self, name: str, values: Values) -> float:
        """A bound on the error in the last `trace`."""
        if name not in SPATIAL or self.log_dets[name].exact_traces or self.log_dets[name].method == "exact":
            return 0.0
        weights = self._problem.weights_of(name)
        return self._kept * weights.copies * self.log_dets[name].error(values[name])

    def diagonal(self, name: str, values: Values, generators: Generators) -> Array | float:
        """The terms of `trace` by cell, exactly, as an array that broadcasts to (n, T)."""
        problem = self._problem
        if name == SHRINKAGE:
            precisions = np.maximum(problem.unit_precisions, np.finfo(float).tiny)
            squares = 1.0 if problem.scale is None else problem.scale**2
            return (generators.mean_slopes / precisions)[:, None] * squares
        if name not in SPATIAL or not values[name]:
            return 0.0
        weights = problem.weights_of(name)
        return self._kept * weights.by_cell(exact_diagonal(weights.space, values[name]))

    def jacobian(self, name: str, values: Values, generators: Generators) -> float:
        """Minus the integral of a static `trace` from zero."""
        if name == SHRINKAGE:
            return float(np.log(generators.filter.kept).sum())
        log_det, weights, a = self.log_dets[name], self._problem.weights_of(name), values[name]
        if log_det.exact_traces:
            return self._kept * weights.copies * weights.space.exact_logdet(a)
        log_det.settle(a, weights.copies)
        return self._kept * weights.copies * float(log_det(np.array([a]))[0])
