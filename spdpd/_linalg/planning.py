"""How much work a series gets: its terms, its exact traces and its random probes.

Costs are in visits to a link by the walks for exact traces.
"""

from dataclasses import replace
from math import ceil, log

import numpy as np

from spdpd._linalg.matrix import EXACT_UNITS, WeightsMatrix
from spdpd._linalg.series import LEAST_RATE, Plan, Series, depth_cost, enclosing

# A coefficient that needs more terms, or more batches of probes, is better served by other means.
MOST_TERMS, _MOST_BATCHES = 2000, 256
# A batch of probes visits a link in about half the time that the walks take.
_PROBE_COST = 0.5

# The first series has only to place the maximum roughly. On a small map, further terms cost nothing.
_FIRST_TERMS, _FIRST_TERMS_SMALL_MAP = 12, 16
# Walks of two steps give the four moments that carry most of the probes' noise.
_FIRST_DEPTH = 2
# With more neighbours than this, or a hub, such walks cover the whole map. One step is then taken,
# if it visits each link only so often.
_MANY_NEIGHBOURS, _ONE_STEP_VISITS = 30, 20

# Truncation may take this share of a tolerance and noise that, which leaves a little to spare.
_TRUNCATION_SHARE, _NOISE_SHARE = 0.2, 0.75
# Terms come a few at a time, and multiply only so far at once, because the maximum will move.
_MORE_TERMS, _MOST_LENGTHENING = 4, 5
# Each depth that is tried needs a sample of walks, so the long ones are spaced out.
_DEPTHS = (*range(9), 10, 12, 16, 24, 32, 48, 64)
# Moments other than Chebyshev's shrink with their degree, which speeds the decay of the noise.
_MOMENT_SHRINKAGE = 0.8

# Traces of a pole need terms until they fall to exp(-19), or eight digits, and a few to spare.
_POLE_DECAY, _SPARE_TERMS = 19, 6
# Each degree of the pole adds a term, up to a degree whose share of any trace is negligible.
_HIGHEST_DEGREE = 60
# Lengths are rounded up to a multiple of this, so that later fits find the moments cached.
_CACHED_MULTIPLE = 8


def first_plan(weights: WeightsMatrix, seed: int, *, powers: bool) -> Plan:
    """The short series with which a search starts."""
    order = _FIRST_TERMS_SMALL_MAP if weights.n <= EXACT_UNITS else _FIRST_TERMS
    if np.diff(weights.matrix.indptr).max() <= _MANY_NEIGHBOURS:
        depth = _FIRST_DEPTH
    elif weights.dense is not None or depth_cost(weights, 1) < _ONE_STEP_VISITS * weights.matrix.nnz:
        depth = 1
    else:
        depth = 0
    return Plan(enclosing(weights, powers), order, depth, batches=1, seed=seed)


def next_plan(
    weights: WeightsMatrix, series: Series, a: float, tolerance: float, budget: float
) -> Plan | None:
    """The cheapest plan that should give the slope at a to the tolerance, or None past the budget."""
    longer = replace(series.plan, order=_terms_needed(series, a, tolerance))
    best = _cheapest_mix(weights, longer, a, series.noise(a) / (_NOISE_SHARE * tolerance), budget)
    if best is None:
        too_short = series.truncation(a) > series.noise(a)
    else:
        too_short = series.truncation(a, longer.order) > tolerance
    # A short series misplaces the maximum, so lengthen it before paying for anything else.
    if too_short and longer.order > series.plan.order and _batch_cost(weights, longer.order) < budget:
        return longer
    return None if best == series.plan else best


def terms_for_pole(rate: float, degree: int) -> int:
    """The terms for traces of a pole of this degree, where those of a simple pole fall at this rate."""
    if rate >= 1:
        return MOST_TERMS + 1
    terms = _SPARE_TERMS + min(degree, _HIGHEST_DEGREE) - _POLE_DECAY / log(max(rate, LEAST_RATE))
    return _CACHED_MULTIPLE * int(terms / _CACHED_MULTIPLE + 1)


def _terms_needed(series: Series, a: float, tolerance: float) -> int:
    order = series.plan.order
    most = min(_MOST_LENGTHENING * order, MOST_TERMS)
    while series.truncation(a, order) > _TRUNCATION_SHARE * tolerance and order < most:
        order += _MORE_TERMS
    return order


def _batch_cost(weights: WeightsMatrix, order: int) -> float:
    # Each product with a symmetric matrix gives two moments.
    products = order / 2 if weights.symmetric_form else order
    return _PROBE_COST * weights.matrix.nnz * products


def _cheapest_mix(weights: WeightsMatrix, plan: Plan, a: float, excess: float, budget: float) -> Plan | None:
    """Share the work between exact traces and probes, to cut the noise by the factor ``excess``."""
    # A further step of the walks makes two more moments exact.
    decay = plan.ellipse.rate(a) ** 2
    if not (weights.symmetric_form and plan.ellipse.squeeze):
        decay *= _MOMENT_SHRINKAGE
    all_exact = plan.order // 2
    best, cheapest = None, budget
    for depth in sorted(depth for depth in {*_DEPTHS, all_exact} if plan.depth <= depth <= all_exact):
        cost = depth_cost(weights, depth) if depth > plan.depth else 0.0
        if cost > cheapest:
            break
        left = excess * decay ** (depth - plan.depth) if depth < all_exact else 0.0
        batches = max(plan.batches, ceil(plan.batches * left**2))
        cost += batches * _batch_cost(weights, plan.order)
        if batches <= _MOST_BATCHES and cost < cheapest:
            best, cheapest = replace(plan, depth=depth, batches=batches), cost
    return best
