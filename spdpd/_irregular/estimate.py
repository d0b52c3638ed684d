"""From a problem to its estimates and their covariance, with as many probes as the accuracy needs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spdpd._errors import AccuracyWarning, ConvergenceWarning, DataError
from spdpd._inference.cautions import NO_ROOT, boundary_note
from spdpd._inference.estimates import Estimates, Settings
from spdpd._inference.roots import reaching_slopes
from spdpd._irregular.equations import Equations, Model, Root
from spdpd._irregular.likelihood import jacobian_gain, log_jacobian, log_likelihood
from spdpd._irregular.meats import Meat, Scores
from spdpd._irregular.probes import LARGE_MAP_COLOURS, ColouredProbes, FewDirections, Probes, UnitVectors
from spdpd._irregular.problem import SHRINKAGE, Problem
from spdpd._irregular.regression import Regression
from spdpd._irregular.traces import Tracing
from spdpd._likelihood.design import check_rank
from spdpd._likelihood.search import CLOSE_RIVAL
from spdpd._notes import Note
from spdpd._structure.names import Values
from spdpd._types import Array

# Up to this many cells, "auto" takes a probe for each.
EXACT_CELLS = 2500
# The aim for three standard deviations of the probes' noise, and the promise, in standard errors.
_AIM, PROMISE, _DEVIATIONS = 0.045, 0.05, 3
# Enough to keep neighbours of neighbours apart on a map.
_FEWEST_COLOURS = 16
# The colours that a map needs are this many times the share of its observations that are lost.
# In a panel shorter than the second number, a unit's periods are tied more closely and need more.
_COLOURS_FOR_ALL, _LONG_PANEL = 800, 8
# More colours cut the noise at least as more random probes would, and seldom to below this share of that.
_BEST_GAIN = 0.5
# Further probes are at least this share of those before, since the error is itself estimated roughly.
_LEAST_ADDED = 0.3
# The most colours, and the most cells that all probes of a pass may hold together.
_MOST_COLOURS, _MOST_ENTRIES = 1024, 1_000_000_000
# None are added once the passes have had as many as this many of the fullest.
_FULLEST_PASSES = 1.5
# Passes stop at a step this short, in standard errors. It is still taken, and with measured
# slopes is good to half a per cent.
_EXACT_STEP, _CLOSE_STEP, _PROBED_STEP, _SAMPLE_STEP = 1e-7, 0.01, 2.0, 3.0
# In standard errors, for the slopes of the model.
_SLOPE_STEP = 1e-3
_ROUGH_LIKELIHOOD = Note(
    "The log-likelihood, AIC and BIC may be several points off. Compare models with lr_test or wald_test."
)


@dataclass(frozen=True)
class Solution:
    """The estimates, their covariance, and the regression at them."""

    estimates: Estimates
    cov: Array
    regression: Regression
    point: Array


def first_probes(equations: Equations, settings: Settings) -> Probes:
    problem = equations.problem
    exhaustive = settings.logdet == "exact" or (
        settings.logdet == "auto" and problem.present.sum() <= EXACT_CELLS
    )
    # The balanced diagonal is that of the unfiltered generator, which only its trace does not tell apart.
    controlled = not (problem.heteroskedastic and problem.conjugated)
    if not problem.names or (equations.analysis.sections is not None and controlled and not problem.dynamic):
        return FewDirections(problem, exhaustive)
    if exhaustive:
        return UnitVectors(problem, exhaustive, controlled)
    cells, rank = problem.y.size, equations.regression(np.zeros(len(problem.names))).projection.rank
    balanced = cells - problem.shape[0] if problem.nuisance.unit_effects else cells
    # As many as a moderate coefficient needs: the noise grows with what Q takes beside the unit effects.
    colours = _COLOURS_FOR_ALL * (1 - rank / balanced) * max(1, _LONG_PANEL / problem.shape[1])
    if not controlled:
        probed = rank
    elif problem.dynamic:
        probed = cells - rank
    else:
        probed = balanced - rank
    return ColouredProbes(problem, _affordable(problem, colours), settings.seed, controlled, probed)


def _most_colours(problem: Problem) -> int:
    return min(_MOST_COLOURS, _MOST_ENTRIES // problem.y.size)


def _affordable(problem: Problem, colours: float) -> int:
    most = _most_colours(problem)
    # Any other number would leave a large map only half of its colours, and more noise than fewer probes.
    step = LARGE_MAP_COLOURS if min(colours, most) >= LARGE_MAP_COLOURS else _FEWEST_COLOURS
    return step * max(1, min(int(colours / step) + 1, most // step))


def _more_probes(probes: Probes, taken: int, error: float) -> Probes | None:
    """What to add to the probes ``taken``; None if the error is at the aim, or no more are affordable."""
    problem = probes.problem
    if not isinstance(probes, ColouredProbes) or not error > _AIM:
        return None
    if taken > _FULLEST_PASSES * _most_colours(problem):
        return None
    colours = _affordable(problem, max(taken * ((error / _AIM) ** 2 - 1), _LEAST_ADDED * taken))
    if 2 * (taken + colours) >= problem.present.sum():
        return UnitVectors(problem, exhaustive=True, controlled=probes.controlled)
    return probes.further(colours)


def check_identified(equations: Equations) -> None:
    """Refuse too few observations, and regressors that the effects or other regressors explain."""
    problem = equations.problem
    regression = equations.regression(np.zeros(len(problem.names)))
    rank, count = regression.projection.rank, len(problem.x) + len(problem.names) + 1
    if rank < count:
        raise DataError(
            f"The effects and the gaps leave {max(rank, 0)} observations for {count} parameters. Use more "
            "data, fewer regressors or fewer effects."
        )
    lags = [name if name != "spatial_lag" else "The spatial lag of the outcome" for name in problem.lag_terms]
    columns = dict(zip([*problem.x, *lags, "The outcome"], regression.raw, strict=True))
    effects = "fixed" if problem.nuisance.unit_effects or problem.nuisance.families else None
    check_rank(regression.triangle, columns, len(problem.x), effects)


def _settle(equations: Equations, start: Array, probes: Probes, by_cell: bool) -> Root:
    if probes.exact:
        return equations.solve(
            start, probes, _EXACT_STEP if probes.exhaustive else _CLOSE_STEP, by_cell=by_cell
        )
    # Cheap probes find the place and the slopes, after which one pass of them all is enough.
    sample = probes.sample()
    rough = equations.solve(start, sample, _SAMPLE_STEP)
    start, slopes = rough.point, equations.with_slopes(rough.model, sample).slopes
    del rough
    return _from_slopes(equations, start, probes, slopes, by_cell)


def _from_slopes(equations: Equations, start: Array, probes: Probes, slopes: Array, by_cell: bool) -> Root:
    """The root beside a point at which the slopes were measured. They are kept if it is near."""
    root = equations.solve(start, probes, _EXACT_STEP if probes.exact else _PROBED_STEP, slopes, by_cell)
    if probes.exact or not equations.near(start, root.point):
        return root
    return replace(root, model=replace(root.model, slopes=slopes, measured=True))


def _loglik(equations: Equations, root: Root, probes: Probes) -> float | None:
    problem, model = equations.problem, root.model
    if problem.dynamic or problem.heteroskedastic:
        return None
    sample, offsets = probes.sample(), np.zeros(len(root.point))
    if sample is not probes:
        rough = Tracing(model.regression, sample, equations.balanced).probed(model.point, problem.names)
        offsets = model.traces.probed - rough
    regression = equations.regression(root.point)
    rank, sigma2 = regression.projection.rank, regression.sigma2(root.point)
    del regression
    jacobian = log_jacobian(equations, root.point, sample, offsets)
    return log_likelihood(equations, rank, rank * sigma2, sigma2, jacobian)


def _best_root(equations: Equations, probes: Probes, by_cell: bool) -> tuple[Root, list[Note]]:
    if not equations.problem.names:
        model = equations.model(np.empty(0), probes, by_cell=by_cell)
        return Root(model.point, model, settled=True, exists=True), []
    roots = [_settle(equations, start, probes, by_cell) for start in equations.starts()]
    best = roots[0]
    if len(roots) == 1 or np.abs(np.linalg.solve(best.model.steps, roots[1].point - best.point)).max() < 1:
        return best, []
    first, second = (_loglik(equations, root, probes) for root in roots)
    rival = roots[1]
    if not (rival.exists and rival.settled):
        return best, []
    if first is not None and second is not None:
        if second > first:
            best, rival = rival, best
        if abs(first - second) > CLOSE_RIVAL:
            return best, []
    where = ", ".join(
        f"{name} = {a:.3f}" for name, a in equations.named(rival.point).items() if name != SHRINKAGE
    )
    return best, [Note(f"The equations have a second root, a close rival, at {where}.")]


class Sandwich:
    """The covariance of all parameters at a point, from a model of the equations around it."""

    def __init__(
        self, equations: Equations, model: Model, point: Array, probes: Probes, meat: Meat, seed: int
    ) -> None:
        self._problem, self.point = equations.problem, point
        tracing = equations.tracing(point, probes)
        self._regression = tracing.regression
        self._traces = model.expectations(point[None])[0] if len(point) else point
        self._scores = Scores(tracing, point, self._traces, model.traces.diagonals, seed)
        self._meat = meat(self._scores)
        self._response = self._inverse_slopes(model, equations.on_boundary(point))
        self._influence = self._influence_matrix()

    def _inverse_slopes(self, model: Model, on_boundary: Array) -> Array:
        """How the coordinates move with their equations."""
        point, scores = self.point, self._scores
        if not len(point):
            return np.empty((0, 0))
        steps = model.steps
        changes = model(point + _SLOPE_STEP * steps.T) - model(point - _SLOPE_STEP * steps.T)
        slopes = changes.T @ np.linalg.inv(steps) / (2 * _SLOPE_STEP)
        variance = self._meat[scores.places, scores.places] / scores.sigma2**2
        # On a bound a coordinate is not at a root, and its slopes mean nothing. The others take it as known.
        apart = on_boundary | on_boundary[:, None]
        slopes = np.where(apart, -np.diag(variance.diagonal()), slopes)
        if self._problem.dynamic:
            slopes = reaching_slopes(model, point, slopes, variance, steps)
        return -np.linalg.inv(slopes)

    def _influence_matrix(self) -> Array:
        """How beta, the coordinates and sigma2 move with the estimating functions."""
        regression, scores = self._regression, self._scores
        k, places, size = regression.k, scores.places, len(self._meat)
        influence = np.zeros((size, size))
        influence[places, places] = self._response / scores.sigma2
        influence[:k, :k] = np.linalg.inv(regression.triangle[:k, :k])
        influence[:k] -= regression.loadings[:, : regression.lags] @ influence[k : k + regression.lags]
        variance = size - 1
        influence[variance] = -2 * scores.sigma2 / scores.rank * self._traces @ influence[places]
        influence[variance, variance] = 1 / scores.rank
        return influence

    @property
    def cov(self) -> Array:
        """In the order of beta, the coordinates and sigma2."""
        cov = self._influence @ self._meat @ self._influence.T
        return (cov + cov.T) / 2

    def error(self, model: Model) -> float:
        """The largest error that the traces leave in an estimate, in standard errors."""
        response, traces = self._response, model.traces
        noise = _DEVIATIONS * np.sqrt(np.einsum("ij,jk,ik->i", response, traces.noise, response))
        bound = np.hypot(noise, np.abs(response) @ traces.balanced_error)
        return float((bound / np.sqrt(self.cov.diagonal()[self._scores.places])).max(initial=0))


def _reported(
    problem: Problem, regression: Regression, point: Array, cov: Array
) -> tuple[dict[str, float], Array]:
    """The parameters by their public names, with sigma2_effect in place of the shrinkage."""
    slopes = regression.loadings @ regression.combination(point)
    values = [*slopes.tolist(), *point.tolist(), regression.sigma2(point)]
    found = dict(zip([*problem.x, *problem.names, "sigma2"], values, strict=True))
    if not problem.random_effects:
        return found, cov
    places = {name: i for i, name in enumerate(found)}
    shrinkage, sigma2 = found.pop(SHRINKAGE), found["sigma2"]
    effect = np.zeros(len(cov))
    effect[places[SHRINKAGE]] = sigma2 * problem.variance_ratio_slope(shrinkage)
    effect[places["sigma2"]] = problem.variance_ratio(shrinkage)
    change = np.vstack([np.eye(len(cov))[[places[name] for name in found]], effect])
    return found | {"sigma2_effect": sigma2 * problem.variance_ratio(shrinkage)}, change @ cov @ change.T


def coordinates(problem: Problem, params: Values) -> Array:
    """The point at which the equations have these parameters."""
    values = dict(params)
    if problem.random_effects:
        values[SHRINKAGE] = problem.shrinkage(params["sigma2_effect"] / params["sigma2"])
    return np.array([values[name] for name in problem.names])


def _notes(equations: Equations, root: Root, error: float) -> list[Note]:
    notes = []
    if not root.settled or not (root.exists or equations.problem.dynamic):
        message = "The search found no root of the equations; the estimates come closest. Simplify the model."
        notes.append(Note(message, ConvergenceWarning))
    elif not root.exists:
        notes.append(NO_ROOT)
    for name, on_boundary in zip(equations.problem.names, equations.on_boundary(root.point), strict=True):
        if on_boundary:
            notes.append(
                boundary_note(
                    "sigma2_effect" if name == SHRINKAGE else name, equations.named(root.point)[name]
                )
            )
    problem = equations.problem
    if not (problem.dynamic or problem.heteroskedastic) and (error or not problem.has_potential):
        notes.append(_ROUGH_LIKELIHOOD)
    if error > PROMISE:
        message = (
            f"Random probes may have moved the estimates by {error:.2g} standard errors. "
            "logdet='exact' takes a probe for each cell."
        )
        notes.append(Note(message, AccuracyWarning))
    return notes


def estimate(equations: Equations, meat: Meat, settings: Settings) -> Solution:
    """Solve the equations, and take the covariance by ``meat``."""
    problem, probes = equations.problem, first_probes(equations, settings)
    check_identified(equations)
    root, rivals = _best_root(equations, probes, meat.by_cell)
    model = equations.with_slopes(root.model, probes.sample())
    sandwich = Sandwich(equations, model, root.point, probes, meat, settings.seed)
    error, taken = sandwich.error(model), probes.count
    while more := _more_probes(probes, taken, error):
        probes, share = more, 0.0 if more.exact else taken / (taken + more.count)
        # The next estimate of the error may be small by luck, which would end the loop.
        least, taken = _BEST_GAIN * error * share**0.5, taken + more.count
        root = _from_slopes(equations, root.point, probes, model.slopes, meat.by_cell)
        if share:
            root = equations.pooled(root, model, share)
        model = equations.with_slopes(root.model, probes.sample())
        if not root.model.measured:
            sandwich = Sandwich(equations, model, root.point, probes, meat, settings.seed)
        error = max(sandwich.error(model), least)
    regression = equations.regression(root.point)
    params, cov = _reported(problem, regression, root.point, sandwich.cov)
    del sandwich
    estimates = Estimates(
        params=params,
        loglik=_loglik(equations, root, probes),
        size=regression.projection.rank,
        converged=root.settled and root.exists,
        logdet_method="probes" if error else "exact",
        numerical_error=error,
        notes=(*_notes(equations, root, error), *rivals),
    )
    return Solution(estimates, cov, regression, root.point)


def covariance_at(equations: Equations, params: Values, meat: Meat, settings: Settings) -> Array:
    """The covariance of estimates that were found otherwise, and differ from the root by little."""
    problem, probes = equations.problem, first_probes(equations, settings)
    point = coordinates(problem, params)
    model = equations.model(point, probes, by_cell=meat.by_cell)
    model = equations.with_slopes(model, probes.sample())
    cov = Sandwich(equations, model, point, probes, meat, settings.seed).cov
    found, cov = _reported(problem, equations.regression(point), point, cov)
    places = [list(found).index(name) for name in params]
    return cov[np.ix_(places, places)]


def value_at(equations: Equations, params: Values, settings: Settings) -> float:
    """The log-likelihood of a static model at any parameters."""
    problem, probes = equations.problem, first_probes(equations, settings)
    point = coordinates(problem, params)
    equations.balanced.widen(equations.named(point))
    regression = equations.regression(point)
    residual = regression.triangle @ [*(-params[name] for name in problem.x), *regression.combination(point)]
    rank, jacobian = regression.projection.rank, log_jacobian(equations, point, probes, np.zeros(len(point)))
    return log_likelihood(equations, rank, float(residual @ residual), params["sigma2"], jacobian)


def likelihood_ratio(equations: Equations, restricted: Values, general: Values, settings: Settings) -> float:
    """Twice the integral of the equations from the estimates of a nested model to their own.

    The two log-likelihoods are integrals from zero. Their difference would keep the probes' noise on
    those long ways and, where the equations are no gradient, the gap between the ways.
    """
    problem, probes = equations.problem, first_probes(equations, settings)
    start = coordinates(problem, dict.fromkeys(general, 0.0) | dict(restricted))
    end = coordinates(problem, general)
    rank = equations.regression(end).projection.rank
    gain = jacobian_gain(equations, start, end, probes) if problem.names else 0.0
    return float(rank * np.log(restricted["sigma2"] / general["sigma2"]) + 2 * gain)
