"""Generalized moments and instrumental variables.

Equation numbers are those of Kapoor, Kelejian and Prucha (2007). Model (1, 2 and 5)::

    y_t = X_t beta + u_t        u_t = spatial_error M u_t + e_t        e_t = c + v_t

Moments take the place of a likelihood and its score. Stack the periods, let f = kron(I, M) e, and let Q0 take
deviations from the units' means and Q1 the means. With s1 = sigma2 + T sigma2_effect, the conditions (13) are
that in expectation::

    e'Q0 e / (n (T - 1)) = sigma2                    e'Q1 e / n = s1
    f'Q0 f / (n (T - 1)) = sigma2 tr(M'M) / n        f'Q1 f / n = s1 tr(M'M) / n
    f'Q0 e / (n (T - 1)) = 0                         f'Q1 e / n = 0

In terms of u they are linear in (spatial_error, spatial_error^2, sigma2, s1): (15), and with residuals for u,
(17). The ``"initial"`` estimator minimises the squared gaps of the left three (24), and takes s1 from the
first on the right (25). ``"full"`` (27) weights all six by the inverse of their covariance under normality
(26), and ``"partial"`` (29) by that of its variance factors alone (28).

beta is then feasible GLS (30): least squares after filtering by I - spatial_error M (31) and weighting by
Q0 / sigma2 + Q1 / s1. With a spatial lag or endogenous regressors it is 2SLS on the same transformed data
(Mutl and Pfaffermayr 2011). Fixed effects keep only the Q0 parts.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from spdpd._errors import BoundaryWarning, DataError, IdentificationWarning
from spdpd._inference.covariances import COV_TYPES
from spdpd._inference.estimates import Estimates
from spdpd._likelihood.blocks import BlockedDesign
from spdpd._likelihood.design import INTERCEPT, Design, check_columns
from spdpd._linalg.compress import triangle_of
from spdpd._linalg.space import Space
from spdpd._models.base import Durbin, Model, Spatial
from spdpd._models.foresight import expect_rsquared
from spdpd._moments.blocked import BlockedSystem
from spdpd._moments.covariance import covariance
from spdpd._moments.estimate import WEIGHTINGS, estimate
from spdpd._moments.system import BETWEEN, WITHIN, System
from spdpd._notes import Note
from spdpd._options import choose
from spdpd._panel.formula import parse, parse_terms
from spdpd._progress import Setting, clocked
from spdpd._results.moments import MomentFit, MomentResults
from spdpd._structure.structure import Structure
from spdpd._structure.units import FixedUnitEffects, RandomUnitEffects
from spdpd._types import Array
from spdpd._weights.weights import Weights

Terms = str | Sequence[str] | None

# The rule of thumb of Staiger and Stock (1997) for the first-stage F statistic.
_WEAK = 10
# Each regressor comes with two spatial lags as instruments, and with a linear form in the covariance.
_WORKING_COLUMNS = 4
_VARIANCES = ("sigma2", "sigma2_effect")


class GeneralizedMoments(Model):
    """A spatial panel by moments and feasible GLS or 2SLS, with no likelihood and no determinant.

    ``y_t = spatial_lag W y_t + X_t beta + u_t`` with ``u_t = spatial_error M u_t + c + v_t``.

    Parameters
    ----------
    formula, data, weights, unit, time, durbin, unbalanced
        As in ``FixedEffects``.
    lag, error
        Whether to have a spatial lag, and autoregressive errors. Each may be a ``Weights`` of its own.
    effects
        ``"random"``, or ``"individual"`` for fixed unit effects.
    weighting
        The estimator of Kapoor, Kelejian and Prucha (2007): ``"full"`` (equation 27), ``"partial"`` (29)
        or ``"initial"`` (24 and 25).
    iterations
        How many times to take the moments again, from the residuals of the last step.
    endog
        Endogenous regressors. Those that the formula lacks are added to it.
    instruments
        Terms that are excluded from the equation. With a spatial lag, the first and second spatial lags
        of these and of the exogenous regressors are instruments too.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(20, 20)
    >>> truth = {"x": 1, "spatial_error": 0.4, "sigma2_effect": 1}
    >>> data = spdpd.simulate.panel(w, 5, truth, structure="kkp", seed=1)
    >>> fit = spdpd.GeneralizedMoments("y ~ x", data, w, unit="unit", time="time").fit()
    >>> fit.params[["x", "spatial_error", "sigma2_effect"]].round(2).to_dict()
    {'x': 0.97, 'spatial_error': 0.42, 'sigma2_effect': 0.97}
    """

    _takes_blocks = True

    def __init__(
        self,
        formula: str,
        data: Any,
        weights: Weights,
        *,
        unit: str | None = None,
        time: str | None = None,
        lag: Spatial = False,
        error: Spatial = True,
        durbin: Durbin = False,
        effects: str = "random",
        weighting: str = "full",
        iterations: int = 0,
        endog: Terms = None,
        instruments: Terms = None,
        unbalanced: str = "raise",
    ) -> None:
        choose("effects", effects, ("random", "individual"))
        choose("weighting", weighting, WEIGHTINGS)
        if not isinstance(iterations, Integral) or not 0 <= iterations <= 1000:
            raise DataError(f"iterations must be a whole number from 0 to 1000, not {iterations!r}.")
        endog, instruments = _terms("endog", endog), _terms("instruments", instruments)
        present = parse(formula)[1].terms
        added = [term for term in endog if not set(parse_terms([term]).terms) <= set(present)]
        options = {"effects": effects, "weighting": weighting, "iterations": int(iterations)}
        super().__init__(
            " + ".join([formula, *added]), data, weights, unit=unit, time=time, unbalanced=unbalanced,
            durbin=durbin, spatial={"lag": lag, "error": error}, options=options, extra=instruments,
        )  # fmt: skip
        self._need_periods(2, "Unit effects need")
        panel, random = self._panel, effects == "random"
        endogenous = [column for term in endog for column in panel.columns_of(term)]
        self._options |= {"endog": endogenous, "instruments": list(panel.extra)}
        if endogenous:
            self._notes.append(Note(f"Instrumented: {', '.join(endogenous)}."))
        self._title = f"Generalized moments, {'random' if random else 'fixed'} effects"
        self._title += f", {weighting} weighting" if "spatial_error" in self._spaces else ""
        self._structure = Structure(
            panel.space, self._spaces, units=RandomUnitEffects() if random else FixedUnitEffects()
        )
        self._design = self._build_design(random and panel.intercept, spread=_WORKING_COLUMNS)
        self._system: System = self._build_system(endogenous, random)

    def _build_system(self, endogenous: list[str], random: bool) -> System:
        design, given = self._design, self._panel.extra
        regressors = design.regressor_names
        if repeated := [name for name in given if name in regressors or name == self._panel.outcome]:
            raise DataError(
                f"The instrument {repeated[0]!r} is in the equation. List only excluded instruments: "
                "exogenous regressors are their own."
            )
        if given and not endogenous and design.lag is None:
            raise DataError("There are instruments but nothing to instrument. Pass endog, or lag=True.")
        spilled = [design.durbin[name] for name in endogenous if name in design.durbin]
        endogenous = [*endogenous, *spilled]
        if design.lag is not None:
            endogenous.append("spatial_lag")
        excluded = partial(_excluded, endogenous=endogenous, spilled=self._panel.space if spilled else None)
        kind = BlockedSystem if isinstance(design, BlockedDesign) else System
        system = kind(design, endogenous, excluded, self._spaces.get("spatial_error"), random)
        if system.sizes[WITHIN] <= len(system.identified(WITHIN)):
            raise DataError(
                f"{design.y.size} observations cannot support the effects and {system.count} regressors."
            )
        triangle = triangle_of(np.vstack(system.triangles)[:, : system.count + 1])
        names, roundings = [*regressors, self._panel.outcome], system.extents.rounding(design.y.size)
        check_columns(triangle, names, roundings, len(design.x), None if random else "individual")
        system.check_instruments()
        return system

    @clocked("Fit")
    def fit(
        self, cov_type: str = "information", logdet: str = "auto", seed: int = 0, progress: Setting = "auto"
    ) -> MomentResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type
            ``"information"`` (normal errors), ``"qml"`` (any skewness and kurtosis) or ``"clustered"``
            (by unit). The first two differ only for the spatial coefficient and the variances.
        logdet, seed, progress
            As in ``FixedEffects.fit``. Only the traces in ``impacts`` use the first two.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(20, 20)
        >>> truth = {"x": 1, "spatial_error": 0.4, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 5, truth, structure="kkp", seed=1)
        >>> model = spdpd.GeneralizedMoments("y ~ x", data, w, unit="unit", time="time")
        >>> model.fit(cov_type="qml").std_errors[["x", "spatial_error"]].round(2).to_dict()
        {'x': 0.02, 'spatial_error': 0.03}
        """
        if cov_type == "observed":
            raise DataError(
                "Moment estimators have no likelihood, and so no cov_type='observed'. Use "
                "cov_type='information', or fit FixedEffects or RandomEffects."
            )
        settings = self._settings(cov_type, COV_TYPES, logdet, seed, progress)
        system = self._system
        found = estimate(system, self._options["weighting"], self._options["iterations"])
        params = dict(zip(system.names, found.regression.coefficients.tolist(), strict=True))
        params |= {"spatial_error": found.error} if system.error else {}
        params["sigma2"] = float(found.variances[WITHIN])
        expect_rsquared(self._design, self._structure, params)
        cov = covariance(system, found, cov_type)
        if BETWEEN in system.parts:
            # From sigma_1^2 = sigma2 + T sigma2_effect.
            params["sigma2_effect"] = float(np.diff(found.variances)[0]) / system.periods
            change, (within, between) = np.eye(len(params)), map(list(params).index, _VARIANCES)
            change[between, [within, between]] = np.array([-1, 1]) / system.periods
            cov = change @ cov @ change.T
        estimates = Estimates(params, notes=tuple(self._warnings(params)))
        return MomentResults(self._finish(MomentFit, settings, estimates, cov, system=system, moments=found))

    def _warnings(self, params: Mapping[str, float]) -> Iterator[Note]:
        for name, space in self._spaces.items():
            if not space.admits(params[name]):
                lower, upper = space.bounds
                yield Note(
                    f"{name} = {params[name]:.4g} is outside its admissible interval "
                    f"({lower:.4g}, {upper:.4g}). Check for omitted period effects, or use a likelihood "
                    "model, which stays inside.",
                    BoundaryWarning,
                )
        if params.get("sigma2_effect", 0) < 0:
            yield Note(
                "sigma2_effect is negative: unit means vary less than the innovations alone would make them. "
                "There may be no unit effects; try Pooled.",
                BoundaryWarning,
            )
        strongest: dict[str, float] = {}
        for (name, _), row in self._system.first_stage().items():
            strongest[name] = max(row.stat, strongest.get(name, 0.0))
        for name, stat in strongest.items():
            if stat < _WEAK:
                yield Note(
                    f"The instruments for {name} are weak (first-stage F = {stat:.2g}), so its estimate "
                    "may be biased and its interval too short. Add stronger instruments.",
                    IdentificationWarning,
                )


def _excluded(design: Design, endogenous: list[str], spilled: Space | None) -> list[Array]:
    """The excluded instruments. ``spilled`` is the weights of any endogenous regressor's Durbin term."""
    sources = list(design.extra.values())
    if spilled is not None:
        sources += [spilled.lag(column) for column in design.extra.values()]
    excluded, space = list(sources), design.lag
    if space is not None:
        # E(W y) is a series in W X, W^2 X, ... (Kelejian and Prucha 1998).
        # With equal row sums, W 1 adds nothing.
        skipped = endogenous if space.row_sum is None else [*endogenous, INTERCEPT]
        for column in sources + [column for name, column in design.x.items() if name not in skipped]:
            once = space.lag(column)
            excluded += [once, space.lag(once)]
    return excluded


def _terms(option: str, given: Terms) -> list[str]:
    terms = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(terms, list | tuple | pd.Index) or not all(isinstance(term, str) for term in terms):
        raise DataError(f"{option} must be a term such as 'log(price)', or a list of terms, not {given!r}.")
    return list(terms)
