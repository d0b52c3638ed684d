"""The dynamic model of Lee and Yu (2010b, section 3.2). ``y`` has one more period than each ``x``."""

import numpy as np
from scipy import linalg, optimize


class Dynamic:
    """The model with unit effects, after the transformation that ``approach`` names.

    ``approach`` is ``"individual"`` for no period effects, or ``"direct"``, ``"transformation"`` or
    ``"unified"``. ``terms`` lists which of spatial_lag, time_lag and space_time_lag are present.
    """

    def __init__(self, y, x, w, terms, approach):
        n, self.periods = len(y), y.shape[1] - 1
        self.direct = approach == "direct"
        rows = np.eye(n)
        if approach == "transformation":  # Equation (25).
            rows = linalg.null_space(np.ones((1, n))).T
        elif approach == "unified":  # Equation (28).
            roots, vectors = np.linalg.eigh((rows - w) @ (rows - w).T)
            rows = (vectors[:, roots > 1e-10] / np.sqrt(roots[roots > 1e-10])).T @ (rows - w)
        self.w, self.eye = rows @ w @ np.linalg.pinv(rows), np.eye(len(rows))
        self.centre = self.eye - self.direct / n
        lags = {"spatial_lag": w @ y[:, 1:], "time_lag": y[:, :-1], "space_time_lag": w @ y[:, :-1]}
        columns = x | {name: column for name, column in lags.items() if name in terms}
        self.names = [*columns, "sigma2"]
        self.columns = {name: self.demean(rows @ column) for name, column in columns.items()}
        self.y = self.demean(rows @ y[:, 1:])

    def demean(self, panel):
        return self.centre @ (panel - panel.mean(axis=1, keepdims=True))

    def residuals(self, values):
        return self.y - sum(values[name] * column for name, column in self.columns.items())

    def loglik(self, values):
        """Equations (19), (26) and (29)."""
        logdet = np.linalg.slogdet(self.eye - values.get("spatial_lag", 0) * self.w)[1]
        fit = np.sum(self.residuals(values) ** 2) / values["sigma2"]
        return self.periods * logdet - (self.y.size * np.log(2 * np.pi * values["sigma2"]) + fit) / 2

    def matrices(self, values):
        """S^-1 and A."""
        inverse = np.linalg.inv(self.eye - values.get("spatial_lag", 0) * self.w)
        return inverse, inverse @ (
            values.get("time_lag", 0) * self.eye + values.get("space_time_lag", 0) * self.w
        )

    def profile(self, lag):
        others = [name for name in self.columns if name != "spatial_lag"]
        design = np.reshape([self.columns[name] for name in others], (len(others), self.y.size)).T
        target = self.y - lag * self.columns.get("spatial_lag", 0)
        values = dict(zip(others, np.linalg.lstsq(design, target.ravel(), rcond=None)[0], strict=True))
        values["spatial_lag"] = lag
        values["sigma2"] = np.mean(self.residuals(values) ** 2)
        return {name: values[name] for name in self.names}

    def estimate(self):
        if "spatial_lag" not in self.names:
            return self.profile(0.0)

        def score(lag):
            values = self.profile(lag)
            product = np.vdot(self.columns["spatial_lag"], self.residuals(values))
            return product / values["sigma2"] - self.periods * np.trace(self.w @ self.matrices(values)[0])

        best = max(np.linspace(-0.9, 0.9, 19), key=lambda lag: self.loglik(self.profile(lag)))
        return self.profile(optimize.brentq(score, best - 0.099, best + 0.099, xtol=1e-13))

    def information(self, values):
        """nT times the matrix below equation (21), with the observed regressors."""
        variance, g = values["sigma2"], self.w @ self.matrices(values)[0]
        mean = sum(values[name] * column for name, column in self.columns.items() if name != "spatial_lag")
        columns = self.columns | {"spatial_lag": self.demean(g @ mean), "sigma2": np.zeros(self.y.shape)}
        design = np.array([columns[name].ravel() for name in self.names])
        forms = [
            {"spatial_lag": g, "sigma2": self.eye / (2 * variance)}.get(name, 0 * g) for name in self.names
        ]
        traces = np.array([[np.trace(a @ (b + b.T)) for a in forms] for b in forms])
        return design @ design.T / variance + self.periods * traces

    def corrected(self, values, cointegrated=False):
        """Equation (32) with (21), (23), (30) or (31), and the direct approach's term in 1 / n."""
        lag = values.get("spatial_lag", 0)
        roots = np.linalg.eigvals(self.w)
        unit = np.isclose(roots, 1) & cointegrated
        inverse = 1 / (1 - lag * roots)
        carried = (values.get("time_lag", 0) + values.get("space_time_lag", 0) * roots) * inverse
        total = np.where(unit, 0, inverse / (1 - carried))
        trend = unit.sum() * self.periods / (2 * (1 - lag))
        bias = {
            "time_lag": total.sum() + trend,
            "space_time_lag": (roots * total).sum() + trend,
            "spatial_lag": (roots * (carried * total + inverse)).sum() + trend,
            "sigma2": len(roots) / (2 * values["sigma2"]),
        }
        if self.direct:
            bias["spatial_lag"] += self.periods / (1 - lag)
            bias["sigma2"] += self.periods / (2 * values["sigma2"])
        shift = np.linalg.solve(self.information(values), [np.real(bias.get(name, 0)) for name in self.names])
        return {name: values[name] + change for name, change in zip(self.names, shift, strict=True)}

    def recentred(self, values):
        """The scores less their exact expectations at a fixed T."""
        periods, v = self.periods, self.residuals(values)
        inverse, a = self.matrices(values)
        k = (
            sum((periods - 1 - h) * np.linalg.matrix_power(a, h) for h in range(periods - 1))
            @ inverse
            / periods
        )
        traces = {
            "time_lag": np.trace(k),
            "space_time_lag": np.trace(self.w @ k),
            "spatial_lag": np.trace(self.w @ (a @ k - (periods - 1) * inverse)),
            "sigma2": -len(v) * (periods - 1),
        }
        columns = self.columns | {"sigma2": v}
        return [np.vdot(columns[name], v) + values["sigma2"] * traces.get(name, 0) for name in self.names]

    def fixed_t(self):
        def named(point):
            return dict(zip(self.names, point, strict=True))

        found = optimize.root(lambda p: self.recentred(named(p)), list(self.estimate().values()), tol=1e-12)
        assert np.abs(found.fun).max() < 1e-7, found.message
        return named(found.x)
