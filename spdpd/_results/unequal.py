"""The note on a fit that assumes equal variances, where they are unequal enough to matter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spdpd._cache import cached_property
from spdpd._inference.covariances import MODEL_BASED
from spdpd._inference.variances import error_ratios, score_drift
from spdpd._likelihood.blocks import BlockedDesign
from spdpd._likelihood.design import INTERCEPT
from spdpd._linalg.space import Space
from spdpd._results.fitted import Fitted
from spdpd._results.spread import ALL, Rows, Sample, stored
from spdpd._structure.names import DISTURBANCE, WITHIN, sign
from spdpd._types import Array

_MODELS = ("FixedEffects", "Pooled", "RandomEffects", "Dynamic")
# The test must reject at this level, so that fits with equal variances almost never get the note.
_LEVEL = 0.001
# What matters: a standard error that should be this many times as large, or a bias of this share of one.
_ERROR_RATIO, _BIAS = 1.1, 0.25
# Larger maps are judged by about this many units, at even steps through the internal order.
_LARGE_MAP, _SAMPLED_UNITS = 50_000, 5_000
# A bias that is scaled up from those counts only beyond this many of its sampling errors.
_DEVIATIONS = 2
# The share of its range beyond which a coefficient adds no more to the rough diagonal of G.
_NEAR_BOUND = 0.9


def sampled_rows(n: int) -> Rows:
    return ALL if n <= _LARGE_MAP else np.arange(0, n, n // _SAMPLED_UNITS)


def _round_trips(space: Space, rows: Rows) -> Array:
    """The diagonal of W squared."""
    if isinstance(rows, slice):
        return space.diagonal_of_square
    matrix = space.matrix
    links = matrix[rows].tocoo()
    if not links.nnz:
        return np.zeros(len(rows))
    return np.bincount(links.row, links.data * matrix[links.col, rows[links.row]], len(rows))


class Harm:
    """Rough measures of what unequal variances do to a fit, from its whitened residuals."""

    def __init__(self, sample: Sample, whitened: Array) -> None:
        self._sample, self._fitted = sample, sample.fitted
        self._contrasts = contrasts = sample.contrasts(paired=sample.has_unit_effects)
        self._residuals = sample.reduced(whitened, contrasts)
        n, width = self._residuals.shape
        self._counts = np.full(n, width) if contrasts.valid is None else contrasts.valid.sum(axis=1)

    @cached_property
    def error_ratios(self) -> dict[str, float]:
        """How many times as large each coefficient's model-based standard error should be."""
        sample, design, spaces = self._sample, self._fitted.design, self._fitted.structure.spaces
        columns = {name: stored(column) for name, column in design.x.items()}
        if "spatial_lag" in spaces:
            columns["spatial_lag"] = sample.lagged("spatial_lag", stored(design.y))
        contrasts = self._contrasts
        reduced = {
            name: sample.reduced(sample.whitened(column), contrasts) for name, column in columns.items()
        }
        for name in DISTURBANCE:
            if name in spaces:
                reduced[name] = sample.reduced(
                    sample.lagged(name, sample.disturbance)(sample.rows), contrasts
                )
        ratios = error_ratios(reduced, self._residuals, int(self._counts.sum())) if reduced else {}
        return {name: ratio for name, ratio in ratios.items() if name != INTERCEPT}

    def biases(self) -> dict[str, float]:
        """The size of each spatial coefficient's bias, in its standard errors."""
        fitted, found = self._fitted, {}
        unsampled = 1 - len(self._counts) / fitted.panel.n
        observations = fitted.estimates.size or fitted.nobs
        for name, space in fitted.structure.spaces.items():
            if name not in WITHIN:
                continue
            a, place = sign(name) * fitted.params[name], list(fitted.params).index(name)
            # The diagonal of G is a W^2 + a^2 W^3 + ..., and the root is near that series' growth on maps.
            growth = (1 - min(max(a * space.radius, 0.0), _NEAR_BOUND)) ** -0.5
            diagonal = a * growth * _round_trips(space, self._sample.rows)
            drift, noise = score_drift(diagonal, self._residuals, self._counts)
            sure = max(abs(drift) - _DEVIATIONS * noise * unsampled**0.5, 0.0)
            found[name] = sure * observations * float(fitted.cov[place, place]) ** 0.5
            if fitted.settings.cov_type not in MODEL_BASED:
                # The estimate moves by the model's variance times the score, not by the sandwich.
                found[name] /= self.error_ratios.get(name, 1.0) ** 2
        return found


def _remedy(fitted: Fitted) -> str:
    changes = [f"{option}=False" for option in ("ma", "serial") if fitted.options.get(option)]
    if fitted.model != "RandomEffects" and fitted.options.get("approach") in ("direct", "unified"):
        changes.append("approach='transformation'")
    robust = (
        "FixedEffects(heteroskedastic=True)" if fitted.model == "RandomEffects" else "heteroskedastic=True"
    )
    weights = "other obs_weights=" if fitted.options.get("obs_weights") else "obs_weights="
    needs = f" Both need {' and '.join(changes)}." if changes else ""
    return f"Use {robust}, or {weights} if a column such as population gives the precisions.{needs}"


def unequal_variance_notes(fitted: Fitted) -> list[str]:
    """A note if the test clearly rejects equal variances and the harm is material."""
    if fitted.model not in _MODELS or fitted.options.get("heteroskedastic"):
        return []
    model_based = fitted.settings.cov_type in MODEL_BASED
    if not (model_based or fitted.structure.spaces):
        return []
    if isinstance(fitted.design, BlockedDesign):
        fitted = replace(fitted, design=fitted.design.excerpt)
    sample = Sample(fitted, sampled_rows(fitted.panel.n))
    whitened = sample.whitened(sample.disturbance)
    test = sample.test(whitened)
    if test is None or not test.pvalue < _LEVEL:
        return []
    harm, effects = Harm(sample, whitened), []
    ratios = harm.error_ratios if model_based else {}
    if small := [name for name, ratio in ratios.items() if ratio > _ERROR_RATIO]:
        worst = max(small, key=ratios.__getitem__)
        others = ", and others are too small as well" if len(small) > 1 else ""
        effects.append(
            f"the standard error of {worst} should be about {ratios[worst]:.1f} times as large{others}"
        )
    effects += [
        f"{name} is biased by about {bias:.1f} standard errors"
        for name, bias in harm.biases().items()
        if bias > _BIAS
    ]
    if not effects:
        return []
    return [
        f"The units have unequal variances (see diagnostics.heteroskedasticity): {'; '.join(effects)}. "
        f"{_remedy(fitted)}"
    ]
