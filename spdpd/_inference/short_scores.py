"""The scores of the short dynamic panels, as linear-quadratic forms.

Whitened by ``R / sigma``, the disturbances have the covariance ``Omega = B (x) I + C (x) R R'``.
"""

from functools import partial

import numpy as np

from spdpd._inference.forms import Scores
from spdpd._inference.scores import innovations
from spdpd._likelihood.design import Design
from spdpd._likelihood.short import RATIOS, ShortLikelihood
from spdpd._likelihood.short_kinds import LINEAR_STEP
from spdpd._linalg.operators import Kronecker, Mapped, Operator, Symmetric, apply, transpose
from spdpd._linalg.traces import Tracer
from spdpd._structure.between import SMALL_RATIO, BetweenCovariance
from spdpd._structure.names import Values
from spdpd._structure.whitening import IDENTITY, Innovation
from spdpd._types import Array


def _term(matrix: Array, space: Operator = ()) -> Kronecker:
    return Kronecker.of((Mapped.dense(matrix),), space) if matrix.any() else Kronecker({})


class _Precision:
    """``Omega^-1``: that of B alone, except along the directions of C."""

    def __init__(self, likelihood: ShortLikelihood, params: Values) -> None:
        self._equations, self._error = likelihood.equations, params["spatial_error"]
        self._whitener = likelihood.structure.whitener(params)
        (spatial,), (plain,) = self._equations.matrices(likelihood.point(params))
        sizes, self._directions = self._equations.directions(spatial, plain)
        self._rest = np.linalg.inv(spatial) - self._directions.T @ self._directions
        self._covariances = [BetweenCovariance(likelihood.structure, params, float(size)) for size in sizes]

    def operator(self) -> Kronecker:
        total = _term(self._rest)
        for direction, covariance in zip(self._directions, self._covariances, strict=True):
            total += _term(np.outer(direction, direction), (Symmetric(covariance.solve),))
        return total

    def simplified(self, form: Kronecker) -> Kronecker:
        """With ``R R' V^-1 = (I - V^-1) / ratio``, which saves solves."""
        squared, total = (*self._whitener, *transpose(self._whitener)), Kronecker({})
        ratios = {(*squared, Symmetric(part.solve)): part.ratio for part in self._covariances}
        for (time, space), coefficient in form.terms.items():
            ratio = ratios.get(space, 0.0)
            if ratio > SMALL_RATIO:
                total += (Kronecker.of(time) - Kronecker.of(time, space[-1:])) * (coefficient / ratio)
            else:
                total += Kronecker.of(time, space) * coefficient
        return total

    def products(self, columns: Array) -> Array:
        """Of filtered columns that are combinations of the sections: (columns, sections, equations)."""
        weighted = self._equations.filtered(self._error) @ columns @ self._rest
        total = columns.reshape(len(columns), -1) @ weighted.reshape(len(columns), -1).T
        for direction, covariance in zip(self._directions, self._covariances, strict=True):
            total += covariance.rough_products(self._equations.sections, (columns @ direction).T)
        return total


def _quadratic_forms(
    likelihood: ShortLikelihood, params: Values, precision: Kronecker, lag: Kronecker
) -> dict[str, Kronecker]:
    """For each parameter in the covariance of y, the derivative of that covariance times ``Omega^-1``."""
    equations, point, sigma2 = likelihood.equations, likelihood.point(params), params["sigma2"]
    (spatial,), (plain,) = equations.matrices(point)
    whitener = likelihood.structure.whitener(params)
    squared = (*whitener, *transpose(whitener))
    omega = _term(spatial) + _term(plain, squared)
    resolvent = likelihood.structure.resolvent("spatial_error", params)

    def slope(name: str, step: float) -> Kronecker:
        # B and C are linear in all but the time lag, and smooth in that.
        up, down = (equations.matrices(point | {name: point[name] + shift}) for shift in (step, -step))
        (spatial_slope,), (plain_slope,) = np.subtract(up, down) / (2 * step)
        return _term(spatial_slope) + _term(plain_slope, squared)

    time_lag_slope = slope("time_lag", equations.kind.time_lag_step(params["time_lag"]))
    forms = {
        "time_lag": lag + (omega @ lag.T + time_lag_slope) @ precision,
        "spatial_error": _term(spatial, (Symmetric.part_of((resolvent,)),)) @ precision,
        "sigma2": _term(spatial) @ precision * (1 / sigma2),
    }
    for name in point:
        if name in RATIOS:
            forms[RATIOS[name]] = slope(name, LINEAR_STEP) @ precision * (1 / sigma2)
        elif name not in forms:
            forms[name] = slope(name, LINEAR_STEP) @ precision
    return forms


def _innovations(likelihood: ShortLikelihood, design: Design, params: Values) -> list[Innovation]:
    """Cumulants come from the sample's periods; what only the initial equation holds counts as normal."""
    equations, structure, kind = likelihood.equations, likelihood.structure, likelihood.kind
    count, periods = equations.count, design.y.shape[1]
    levels = structure.whitening(params, periods)
    disturbance = design.disturbance(params)
    if equations.intercepts:
        disturbance -= equations.period_map() @ [params[name] for name in equations.intercepts]
    noise, *effects = innovations(structure, levels, levels.whitener.apply(disturbance))
    found = [Innovation(_term(kind.innovation_loading(count)), noise.third, noise.fourth)]
    for effect in effects:
        # A unit draws its effect once, so one column of the loading holds it.
        pattern = kind.effect_pattern(np.array([params["time_lag"]]), count)
        loading = np.outer(pattern, np.eye(count)[0]) / periods**0.5
        found.append(Innovation(_term(loading, structure.whitener(params)), effect.third, effect.fourth))
    return found


def short_scores(likelihood: ShortLikelihood, design: Design, params: Values, tracer: Tracer) -> Scores:
    """The scores, in the order of ``params``, which include the equations' intercepts."""
    equations, names = likelihood.equations, list(params)
    count, triangle = equations.count, equations.triangle
    whitener, sections = likelihood.structure.whitener(params), equations.sections
    inverse = _Precision(likelihood, params)
    precision = inverse.operator()
    # How the disturbances of the earlier equations enter the lagged outcome.
    shift = np.eye(count, k=-1)
    lag = shift @ np.linalg.inv(np.eye(count) - params["time_lag"] * shift)

    # Each column over sigma, as a combination of the sections in each equation.
    columns = np.array([equations.along(weights) for weights in np.eye(count)]).T / params["sigma2"] ** 0.5
    residual = np.tensordot(equations.residual(params), columns, 1)
    # The last column is the outcome, which has no parameter.
    means, lagged = columns[:-1], equations.names.index("time_lag")
    # The lagged outcome's mean is what is left of it without the earlier disturbances.
    means[lagged] = means[lagged] * triangle[lagged, lagged] - residual @ lag.T
    places = [names.index(name) for name in equations.names]

    def correlate(whitened: Array) -> Array:
        total = np.zeros(len(names))
        total[places] = np.tensordot(means, sections.correlate(apply(transpose(whitener), whitened)))
        return total

    products, basis = np.zeros((len(names), len(names))), np.eye(len(names))
    products[np.ix_(places, places)] = inverse.products(means)
    # The lagged outcome is only freed of the regressors, and keeps its scale.
    to_scores = triangle[:-1, :-1].copy()
    to_scores[lagged, lagged] = 1.0
    basis[np.ix_(places, places)] = np.linalg.inv(to_scores)

    forms = _quadratic_forms(likelihood, params, precision, _term(lag))
    return Scores(
        names=names,
        basis=basis,
        mean_products=products,
        correlate=correlate,
        quadratic={name: inverse.simplified(form) for name, form in forms.items()},
        precision=precision,
        kept=IDENTITY,
        tracer=tracer,
        periods=count,
        residuals=lambda: apply(whitener, sections.combine(residual)),
        innovations=partial(_innovations, likelihood, design, params),
    )
