"""The usual battery of specification tests, with a reading of each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spdpd._cache import cached_property
from spdpd._errors import (
    AccuracyWarning,
    BiasWarning,
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    WeightsError,
    warn,
)
from spdpd._inference.common_factor import common_factor_tests
from spdpd._inference.covariances import MODEL_BASED
from spdpd._inference.hypotheses import TestResult
from spdpd._notes import Note
from spdpd._progress import clocked
from spdpd._results.base import Results, fitted_of
from spdpd._results.unequal import unequal_variance_notes
from spdpd.diagnostics._checks import any_fit
from spdpd.diagnostics._effects import hausman
from spdpd.diagnostics._family import Family, collected
from spdpd.diagnostics._nested import lr_test
from spdpd.diagnostics._nesting import lags_obstacle
from spdpd.diagnostics._scores import STATIC, lm_tests

_MODELS = (*STATIC, "Between", "GeneralizedMoments")
_LEVEL = 0.05
# Warnings of the other fits that put a statistic in doubt, and those that only qualify its reading.
_ALARMS = (ConvergenceWarning, AccuracyWarning)
_CAUTIONS = (*_ALARMS, BiasWarning, BoundaryWarning)
_UNEQUAL = Note("The variances are unequal, which only clustered Wald tests allow for.", BiasWarning)
_IRREGULAR = (
    "it holds only for a balanced panel with constant weights, and without absorb, obs_weights and "
    "heteroskedastic."
)


def _test_in(table: pd.DataFrame, row: str) -> TestResult:
    cells: dict[Any, Any] = table.loc[row].to_dict()
    return TestResult(name=row, **cells)


class _Tests:
    """The tests of one fit. Each leaves its cautions in `notes`, or raises ``DataError`` with a reason."""

    def __init__(self, fit: Results) -> None:
        self._fitted, self.family = fitted_of(fit), Family(fit)
        self.notes: list[Note] = []
        self._unequal = bool(unequal_variance_notes(self._fitted))

    def _assume_equal_variances(self) -> None:
        if self._unequal:
            self.notes.append(_UNEQUAL)

    def _fit(self, name: str) -> Results:
        member = self.family.member(name)
        if member.fit is None:
            raise DataError(f"the {name} model cannot be fitted. {member.refusal}")
        self.notes += [Note(f"In the {name} fit: {note.text}", note.category) for note in member.notes]
        return member.fit

    def _require_regular(self) -> None:
        if not self._fitted.regular:
            raise DataError(_IRREGULAR)
        self._assume_equal_variances()

    def _ratio(self, restricted: str, general: str) -> TestResult:
        if self._fitted.options.get("heteroskedastic"):
            raise DataError("it assumes equal variances, which heteroskedastic=True denies.")
        self._assume_equal_variances()
        return lr_test(self._fit(restricted), self._fit(general))

    def _require_durbin_terms(self) -> None:
        if not self.family.has_durbin_terms:
            raise DataError("no regressor varies across units, so there are no Durbin terms.")

    @cached_property
    def _lm(self) -> dict[str, TestResult]:
        return lm_tests(self._fit("given"))

    def lm(self, row: str) -> TestResult:
        self._require_regular()
        if row not in self._lm:
            raise DataError("only regressors tell a lag from an error, and these do not.")
        return self._lm[row]

    def hausman(self) -> TestResult:
        self._require_regular()
        return hausman(self._fit("fixed"), self._fit("random"))

    def effects(self, without: str) -> TestResult:
        return self._ratio(without, "twoway")

    def lr_durbin(self, restricted: str) -> TestResult:
        self._require_durbin_terms()
        return self._ratio(restricted, "durbin")

    def _durbin_for_wald(self) -> Results:
        self._require_durbin_terms()
        durbin = self._fit("durbin")
        if durbin.cov_type in MODEL_BASED:
            self._assume_equal_variances()
        return durbin

    def wald_lag(self) -> TestResult:
        durbin = self._durbin_for_wald()
        terms = list(fitted_of(durbin).design.durbin.values())
        return replace(durbin.wald_test(lambda p: p[terms]), null=", ".join(f"{term} = 0" for term in terms))

    def wald_error(self) -> TestResult:
        durbin = self._durbin_for_wald()
        fitted = fitted_of(durbin)
        if obstacle := lags_obstacle(fitted, fitted):
            text = f"The restrictions do not give exactly the error model: {obstacle}."
            self.notes.append(Note(text, BiasWarning))
        return _test_in(common_factor_tests(fitted.design, fitted.structure, durbin.wald_test), "durbin")


@dataclass(frozen=True)
class _Row:
    """A test, and what it means to reject its null and not to."""

    run: Callable[[_Tests], TestResult]
    rejected: str
    kept: str


_NOT_LAG = (
    "The Durbin terms matter: prefer the Durbin model to the lag model.",
    "No evidence for the Durbin terms: the lag model may replace the Durbin model.",
)
_NOT_ERROR = (
    "The common factor is rejected: prefer the Durbin model to the error model.",
    "No evidence against the common factor: the error model may replace the Durbin model.",
)
_ROWS = {
    "lm_lag": _Row(
        lambda tests: tests.lm("lag"),
        "There is spatial dependence, from a lag or from spatial errors: see the robust tests.",
        "No evidence of a spatial lag.",
    ),
    "lm_error": _Row(
        lambda tests: tests.lm("error"),
        "The residuals are spatially correlated, from spatial errors or from a lag: see the robust tests.",
        "No evidence of spatial errors.",
    ),
    "robust_lm_lag": _Row(
        lambda tests: tests.lm("robust_lag"),
        "There is a spatial lag, even allowing for spatial errors.",
        "No evidence of a spatial lag, allowing for spatial errors.",
    ),
    "robust_lm_error": _Row(
        lambda tests: tests.lm("robust_error"),
        "There are spatial errors, even allowing for a spatial lag.",
        "No evidence of spatial errors, allowing for a spatial lag.",
    ),
    "hausman": _Row(
        _Tests.hausman,
        "The random-effects estimates differ from the fixed-effects ones: use fixed effects.",
        "No evidence against random effects.",
    ),
    "unit_effects": _Row(
        lambda tests: tests.effects(without="time"),
        "The units differ in level: the model needs unit effects.",
        "No evidence of unit effects.",
    ),
    "period_effects": _Row(
        lambda tests: tests.effects(without="individual"),
        "The periods differ in level: the model needs period effects.",
        "No evidence of period effects.",
    ),
    "wald_durbin_lag": _Row(_Tests.wald_lag, *_NOT_LAG),
    "lr_durbin_lag": _Row(lambda tests: tests.lr_durbin("lag"), *_NOT_LAG),
    "wald_durbin_error": _Row(_Tests.wald_error, *_NOT_ERROR),
    "lr_durbin_error": _Row(lambda tests: tests.lr_durbin("error"), *_NOT_ERROR),
}


def _reason(error: Exception) -> str:
    """A refusal without the advice on arguments, which the caller of the battery did not choose."""
    text = str(error).partition(" Pass the restricted")[0].partition(" Use wald_test")[0]
    return text.replace("The first model is not nested in the second:", "the models do not nest, as")


def _record(row: _Row, tests: _Tests) -> tuple[dict[str, object], list[Note]]:
    tests.notes = []
    try:
        with collected() as own:
            test = row.run(tests)
    except (DataError, WeightsError) as error:
        numbers = dict.fromkeys(("stat", "df", "pvalue"), np.nan)
        return {**numbers, "reading": f"Not tested: {_reason(error)}", "distribution": "", "null": ""}, []
    cautions = [note for note in dict.fromkeys([*tests.notes, *own]) if note.category in _CAUTIONS]
    verdict = row.rejected if test.pvalue < _LEVEL else row.kept
    if cautions:
        verdict = " ".join([verdict, "Caution:", *(note.text for note in cautions)])
    numbers = {"stat": test.stat, "df": test.df, "pvalue": test.pvalue}
    return {**numbers, "reading": verdict, "distribution": test.distribution, "null": test.null}, cautions


@clocked("specification")
def specification(fit: Results) -> pd.DataFrame:
    """Run the usual tests that choose a static model, and say what each finds at the 5% level.

    The fits that the tests need are made once each, with the data, options and covariance of ``fit``.

    Parameters
    ----------
    fit
        A fit of any static model without endogenous regressors.

    Returns
    -------
    pandas.DataFrame
        Columns ``stat``, ``df``, ``pvalue``, ``reading``, ``distribution`` and ``null``. The rows are the
        four of ``lm_spatial``; ``hausman``; ``unit_effects`` and ``period_effects``, each tested in the
        two-way model; and the Wald and likelihood-ratio tests of the Durbin model against the lag model and
        the error model. A test that does not apply has NaN, and its reading says why. Cautions are in the
        readings and in ``attrs["notes"]``.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(20, 20)
    >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
    >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
    >>> fit = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time").fit()
    >>> table = spdpd.diagnostics.specification(fit)
    >>> table.index[table["pvalue"] < 0.01].tolist()
    ['lm_lag', 'lm_error', 'robust_lm_lag', 'unit_effects', 'wald_durbin_error', 'lr_durbin_error']
    >>> table.loc["lr_durbin_lag", "reading"]
    'No evidence for the Durbin terms: the lag model may replace the Durbin model.'
    """
    if any_fit(fit, "specification", _MODELS).options.get("endog"):
        raise DataError(
            "The tests of specification rest on likelihoods, which take no endogenous regressors. Use "
            "wald_test on the wider model."
        )
    tests = _Tests(fit)
    records, cautions = zip(*(_record(row, tests) for row in _ROWS.values()), strict=True)
    table = pd.DataFrame(list(records), pd.Index(list(_ROWS), name="test"))
    notes = list(dict.fromkeys(note for found in cautions for note in found))
    table.attrs["notes"] = [note.text for note in notes]
    for note in notes:
        if note.category in _ALARMS:
            warn(note.text, note.category)
    return table
