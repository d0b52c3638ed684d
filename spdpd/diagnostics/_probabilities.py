"""Posterior probabilities of models and of weights."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from spdpd._errors import DataError
from spdpd._likelihood.design import INTERCEPT
from spdpd._likelihood.marginal import log_marginal
from spdpd._progress import clocked
from spdpd._results.base import Results
from spdpd._results.fitted import Fitted
from spdpd.diagnostics._checks import Pair, any_fit

# By the spatial coefficients: the model without Durbin terms, and with them.
_KINDS: dict[tuple[str, ...], tuple[str, str]] = {
    (): ("non-spatial", "SLX"),
    ("spatial_lag",): ("lag", "Durbin"),
    ("spatial_error",): ("error", "Durbin error"),
}


@clocked("model_probabilities")
def model_probabilities(fits: Iterable[Results] | Mapping[Any, Results]) -> pd.DataFrame:
    """Posterior probabilities of models and of weights (LeSage 2014).

    The fits are equally likely beforehand. The spatial coefficient is uniform on ``Weights.bounds``,
    ``sigma2`` has the prior 1 / sigma2, and the slopes have a flat one. Among fits with the same terms its
    height cancels. For the others it is the peak of a normal prior under which a standardised slope has
    variance 1. The probabilities do not depend on the units of the outcome, the regressors or the weights.

    Parameters
    ----------
    fits : list or dict
        Fits of ``FixedEffects`` or of ``Pooled`` to one balanced panel, with the same effects. Each may have
        a spatial lag or spatial errors, Durbin terms and its own weights. Fixed effects are removed by the
        transformation approach, whichever the fits used.

    Returns
    -------
    DataFrame
        With columns ``log_marginal`` and ``probability``, indexed by the dict's keys or the kinds of model.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(20, 20)
    >>> data = spdpd.simulate.panel(w, 5, {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}, seed=1)
    >>> kinds = [{}, {"durbin": True}, {"lag": False, "error": True}]
    >>> fits = [spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time", **k).fit() for k in kinds]
    >>> spdpd.diagnostics.model_probabilities(fits)["probability"].round(1).to_dict()
    {'lag': 0.9, 'Durbin': 0.1, 'error': 0.0}
    """
    if not isinstance(fits, Iterable):
        raise DataError(f"model_probabilities takes a list or dict of fits, not a {type(fits).__name__}.")
    models = [_supported(fit) for fit in (fits.values() if isinstance(fits, Mapping) else fits)]
    if not models:
        raise DataError("model_probabilities needs fits to compare, and was given none.")
    for other in models[1:]:
        _require_comparable(models[0], other)
    logs = np.array([_log_marginal(fitted) for fitted in models])
    labels = list(fits) if isinstance(fits, Mapping) else _labels(models)
    table = pd.DataFrame({"log_marginal": logs, "probability": softmax(logs)}, index=pd.Index(labels))
    return table.rename_axis("model") if table.index.nlevels == 1 else table


def _supported(fit: Results) -> Fitted:
    fitted = any_fit(fit, "model_probabilities", ("FixedEffects", "Pooled"))
    fitted.require_regular("model_probabilities", "Fit the wider model, and use wald_test.")
    if fitted.structure.serial or tuple(fitted.structure.spaces) not in _KINDS:
        extra = " and ".join(name for name in fitted.structure.parameters if name != "sigma2")
        raise DataError(
            "model_probabilities takes models with a spatial lag, spatial errors or neither, and one fit "
            f"has {extra}. Leave it out, or compare the fits with lr_test or their bic."
        )
    return fitted


def _effects(fitted: Fitted) -> str:
    if fitted.model == "FixedEffects":
        return f"effects={fitted.options['effects']!r}"
    return "an intercept" if INTERCEPT in fitted.design.x else "no intercept"


def _require_comparable(first: Fitted, second: Fitted) -> None:
    # Making the pair refuses fits of different data.
    Pair(first, second)
    if _effects(first) != _effects(second):
        raise DataError(
            f"One fit has {_effects(first)} and another {_effects(second)}. Those have no proper prior, so "
            "the odds would be arbitrary. Choose the effects first, and give all fits the same."
        )


def _log_marginal(fitted: Fitted) -> float:
    likelihood = fitted.likelihood(fitted.design, fitted.structure.transformed())
    return log_marginal(likelihood, fitted.design, fitted.params)


def _labels(models: list[Fitted]) -> list[Hashable]:
    """The kind of each model and, where that is not enough, its place in the list."""
    kinds = []
    for fitted in models:
        plain, durbin = _KINDS[tuple(fitted.structure.spaces)]
        kinds.append(durbin if fitted.design.durbin else plain)
    counts = Counter(kinds)
    return [kind if counts[kind] == 1 else f"{kind} ({place})" for place, kind in enumerate(kinds, 1)]
