"""Fixed against random effects (Lee and Yu 2012, section 3)."""

from dataclasses import replace

import numpy as np

from spdpd._errors import BiasWarning, DataError, warn
from spdpd._inference.hypotheses import TestResult, chi_squared
from spdpd._inference.pooling import Pooling, identified_regressors, within_structure
from spdpd._inference.scores import static_scores
from spdpd._likelihood.design import Design
from spdpd._linalg.operators import apply, invert, join
from spdpd._progress import clocked
from spdpd._results.base import Results, fitted_of
from spdpd._results.moments import MomentResults
from spdpd._structure.names import WITHIN
from spdpd._structure.structure import Structure
from spdpd.diagnostics._checks import Pair, checked
from spdpd.diagnostics._moments import moments_hausman
from spdpd.diagnostics._scores import score_statistic
from spdpd.diagnostics._transformed import has_period_effects, keeps_dummies, transformed

NULL = "the unit effects are independent of the regressors"
# Contrasts with less information or variance than these are rounding error.
_LEAST_SHARE, _LEAST_VARIANCE = 1e-7, 1e-9


def _unbiased(fit: Results, keep_dummies: bool) -> tuple[Design, Structure, dict[str, float]]:
    # The transformed model and its estimates, which are the fit's own unless it estimated its effects.
    fitted = fitted_of(fit)
    design, structure = transformed(fitted, keep_dummies)
    if structure == fitted.structure:
        return design, structure, fitted_of(fit).params
    return design, structure, fitted.refit(design, structure)[0]


@clocked("hausman")
def hausman(fixed: Results, random: Results, robust: bool = False) -> TestResult:
    """Test random against fixed effects by the difference of their estimates.

    Both covariances are taken at the random-effects estimates, so the statistic cannot be negative; ``df`` is
    the rank of their difference. Under the KKP structure sigma2 is left out, as the between equation says
    nothing of it. Fits by the direct approach or with period dummies are estimated again with those effects
    transformed away, since their bias is not small beside the difference.

    Parameters
    ----------
    fixed, random
        Fits of ``FixedEffects`` and ``RandomEffects`` with the same spatial terms, or two of
        ``GeneralizedMoments`` (Mutl and Pfaffermayr 2011). The random-effects fit may have more regressors,
        if the effects absorb them.
    robust
        Whether to allow for non-normal errors.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(20, 20)
    >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
    >>> data = spdpd.simulate.panel(w, 5, truth, mundlak={"x": 2}, seed=1)
    >>> fixed = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time").fit()
    >>> random = spdpd.RandomEffects("y ~ x", data, w, unit="unit", time="time").fit()
    >>> round(spdpd.diagnostics.hausman(fixed, random).pvalue, 2)
    0.0
    """
    if isinstance(fixed, MomentResults) and isinstance(random, MomentResults):
        Pair(fitted_of(fixed), fitted_of(random))
        return moments_hausman(fixed, random)
    within, whole = (
        checked(fixed, "hausman", ("FixedEffects",)),
        checked(random, "hausman", ("RandomEffects",)),
    )
    pair, inner, outer = Pair(within, whole), within.structure, whole.structure
    if inner.units.keeps_means:
        raise DataError(
            "hausman compares unit effects. Fit FixedEffects with effects='individual' or 'twoway'."
        )
    if inner.serial != outer.serial or not all(
        pair.same_weights(inner.spaces.get(n), outer.spaces.get(n)) for n in WITHIN
    ):
        raise DataError(
            "The two fits must have the same lag, error, ma and serial options, with the same weights."
        )
    periods = inner.periods.rank > 0
    if outer.periods.variances and not periods:
        raise DataError("The random-effects fit has period effects. Fit FixedEffects with effects='twoway'.")
    identified = identified_regressors(whole.design, within_structure(outer, periods))
    if pair.foreign_regressors(within.design.x) or len(identified) != len(within.design.x):
        raise DataError(
            f"The fits differ in their time-varying regressors: {list(within.design.x)} against {identified}."
        )
    if periods and not has_period_effects(whole):
        warn(
            "Only the fixed-effects fit has period effects, so the test also rejects when the random-effects "
            "fit needs them. Give that one effects='twoway' or period dummies.",
            BiasWarning,
        )
    keep_dummies = keeps_dummies(whole)
    if keep_dummies:
        warn(
            "Period dummies bias the spatial coefficients, and under this structure they cannot be "
            "transformed away, so the test may reject too often. Use effects='twoway' in both fits.",
            BiasWarning,
        )

    within_design, inner, estimates = _unbiased(fixed, keep_dummies)
    design, outer, pooled = _unbiased(random, keep_dummies)
    periods = inner.periods.rank > 0
    pooling = Pooling(design, outer, pooled, whole.tracer, periods, list(within_design.x))
    kept = [i for i, name in enumerate(pooling.names) if name != "sigma2" or not outer.units.shared]
    block = np.ix_(kept, kept)
    variance = (pooling.within_cov - pooling.random_cov)[block]
    if not kept or not np.isfinite(variance).all():
        raise DataError(
            "The fits share no parameter to compare, or one that is not identified. Simplify the model."
        )
    # In the metric of the within covariance, the eigenvalues are the shares that the between equation adds.
    root = np.linalg.inv(np.linalg.cholesky(pooling.within_cov[block]))
    shares, vectors = np.linalg.eigh(root @ variance @ root.T)
    contrasts = vectors[:, shares > _LEAST_SHARE].T @ root
    if not len(contrasts):
        raise DataError(
            "The between equation adds no information, so the two estimators coincide and there is no test."
        )
    difference = contrasts @ np.array([pooled[name] - estimates[name] for name in pooling.names])[kept]
    variance = contrasts @ (variance + pooling.excess()[block] if robust else variance) @ contrasts.T
    sizes, vectors = np.linalg.eigh(variance)
    usable = sizes > _LEAST_VARIANCE
    name = "Hausman test, robust to non-normal errors" if robust else "Hausman test"
    return chi_squared(
        name, NULL, np.sum((vectors.T @ difference)[usable] ** 2 / sizes[usable]), int(usable.sum())
    )


@clocked("mundlak")
def mundlak(random: Results) -> TestResult:
    """The LM test that the unit effects do not depend on the means of the time-varying regressors.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(20, 20)
    >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
    >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
    >>> fit = spdpd.RandomEffects("y ~ x", data, w, unit="unit", time="time").fit()
    >>> round(spdpd.diagnostics.mundlak(fit).pvalue, 2)
    0.42
    """
    fitted = checked(random, "mundlak", ("RandomEffects",))
    design, structure, values = fitted.design, fitted.structure, fitted_of(random).params
    loading, periods = (
        join(invert(structure.whitener(values)), structure.effect_loading(values)),
        design.y.shape[1],
    )
    extra = {
        f"mean({name})": np.repeat(
            apply(loading, design.x[name].mean(axis=1, keepdims=True)), periods, axis=1
        )
        for name in identified_regressors(design, within_structure(structure, period_effects=True))
    }
    usable = identified_regressors(replace(design, x=design.x | extra), structure)
    extra = {name: column for name, column in extra.items() if name in usable}
    if not extra:
        raise DataError(
            "mundlak needs a regressor that varies over both units and periods, and whose mean is not in "
            "the model."
        )
    scores = static_scores(design, structure, values, fitted.tracer, extra)
    return chi_squared(
        "LM test of Mundlak's alternative", NULL, score_statistic(scores, list(extra)), len(extra)
    )
