"""Formulaic's evaluation, with the levels of categories checked and transformations tried for state.

This module imports formulaic, which is slow, so it is itself imported on first use.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec, transforms
from formulaic.materializers import PandasMaterializer
from formulaic.transforms import contrasts as codings

from spdpd._errors import DataError
from spdpd._panel.formula import FUNCTIONS, LOOK_UP, Factor, Side, UnknownLevels, for_formulaic
from spdpd._tabular.labels import show
from spdpd._types import Array

# One row alone has no variance, of which NumPy would warn.
_COPIES = 3
# Vectorised functions may round differently on arrays of another length.
_ROUNDING = 1e-9


def _from_finite(transform: Any) -> Any:
    """Let ``center`` or ``scale`` learn from finite values, so that a fault stays in its cell."""

    def apply(data: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        values = np.asarray(data, float)
        if not _state and values.ndim == 1 and np.isfinite(values).any():
            transform(values[np.isfinite(values)], *args, _state=_state, **options)
        return transform(values, *args, _state=_state, **options)

    return transforms.stateful_transform(apply)


_CONTEXT = FUNCTIONS | {"center": _from_finite(transforms.center), "scale": _from_finite(transforms.scale)}


class _Shifted(PandasMaterializer):
    """Reads each ``lag`` and ``diff`` from the column that the table has for it."""

    def __init__(self, table: pd.DataFrame, context: dict[str, Any]) -> None:
        super().__init__(table, context=context | {LOOK_UP: table.__getitem__})

    @PandasMaterializer.override
    def _evaluate(self, expr: str, metadata: Any, spec: Any) -> Any:
        return super()._evaluate(for_formulaic(expr), metadata, spec)


class Materializer(_Shifted):
    """Evaluates a formula on one table.

    Formulaic gives an unknown level the reference level's dummies, and only warns. A filter that made that
    an error would act on every thread, so the levels are checked here before formulaic sees them.

    Parameters
    ----------
    table : DataFrame
    spec : ModelSpec
        With the levels and centres of the fit, if there has been one.
    initial : ndarray of bool, optional
        The rows that only supply initial values. A level that no other row has gets no column, and those
        rows take the first level that has one.

    Attributes
    ----------
    initial_levels : dict
        The levels that were left out for that reason, by factor.
    """

    def __init__(self, table: pd.DataFrame, spec: Any, initial: Array | None) -> None:
        super().__init__(table, context=_CONTEXT | {"C": self._coded})
        self.initial_levels: dict[str, list[Any]] = {}
        self._spec, self._initial = spec, initial
        # The factor that is being evaluated, and its levels if the model has been fitted.
        self._factor = ""
        self._fitted_levels: list[Any] | None = None

    @PandasMaterializer.override
    def _evaluate_factor(self, factor: Any, spec: Any, drop_rows: set[int]) -> Any:
        if factor.expr in self.factor_cache:
            return self.factor_cache[factor.expr]
        self._factor = factor.expr
        self._fitted_levels = self._spec.encoder_state.get(factor.expr, (None, {}))[1].get("categories")
        evaluated = super()._evaluate_factor(factor, spec, drop_rows)
        metadata = evaluated.metadata
        # Text and categoricals become dummies without a call of C.
        if metadata.kind.value == "categorical" and metadata.encoder is None:
            values, _ = self._settled(evaluated.values, None, None)
            evaluated = replace(evaluated, values=FactorValues(values, metadata=metadata))
            self.factor_cache[factor.expr] = evaluated
        return evaluated

    def _coded(self, data: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Any:
        values, levels = self._settled(data, contrasts, levels)
        return transforms.C(values, contrasts, levels=levels, **options)

    def _settled(self, data: Any, contrasts: Any, declared: Any) -> tuple[pd.Series, list[Any] | None]:
        """Return a factor's values, all among its levels, and the levels if the values do not imply them."""
        values = pd.Series(_unwrapped(data))
        levels = self._fitted_levels
        if levels is None and declared is not None:
            levels = list(declared)
        if self._initial is not None:
            if self._fitted_levels is None and _fits_any_levels(contrasts):
                levels = self._later_levels(values, contrasts, levels)
            if levels:
                values = _with_stand_in(values, self._initial & ~values.isin(levels).to_numpy(), levels)
        if levels is not None and (unknown := set(values.unique()).difference(levels)):
            raise UnknownLevels(self._factor, sorted(unknown, key=str))
        return values, levels

    def _later_levels(self, values: pd.Series, contrasts: Any, declared: list[Any] | None) -> Any:
        """Leave out the levels that only initial rows have."""
        assert self._initial is not None
        later = set(values[~self._initial].dropna().unique())
        spent = set(values[self._initial].dropna().unique()) - later
        if not spent or not later:
            return declared
        reference = getattr(contrasts, "base", None)
        if reference in spent:
            example = show(min(later, key=str))
            raise DataError(
                f"The reference level {show(reference)} of {self._factor} occurs only in the first period, "
                f"which supplies the initial values. Choose another, such as {example}."
            )
        self.initial_levels[self._factor] = sorted(spent, key=str)
        levels = pd.Categorical(values).categories if declared is None else declared
        return [level for level in levels if level not in spent]

    def reads_other_rows(self, factor: Factor, spec: Any) -> bool:
        """Tell whether an evaluated factor gives some rows other values when the rest are not there."""
        table = self.data[[name for name in dict.fromkeys(factor.inputs.values()) if name in self.data]]
        whole = _Probe(table).values_of(factor, spec)
        telling = sorted({row for column in [*whole, *_columns(table)] for row in _extremes(column)})
        for rows in [telling, *([row] * _COPIES for row in telling)]:
            try:
                part = _Probe(table.iloc[rows].reset_index(drop=True)).values_of(factor, spec)
                same = all(_agree(full[rows], few) for full, few in zip(whole, part, strict=True))
            except Exception:  # the caller's code ran on the whole table, so it needs the other rows
                return True
            if not same:
                return True
        return False


class _Probe(_Shifted):
    """Evaluates single factors, with the state that the fit has left."""

    def __init__(self, table: pd.DataFrame, further: Mapping[str, Any] | None = None) -> None:
        super().__init__(table, context=_CONTEXT | dict(further or {}))

    def evaluated(self, factor: Factor, spec: Any) -> Any:
        parsed = next(part for term in spec.formula for part in term.factors if part.expr == factor.text)
        return self._evaluate_factor(parsed, spec, set())

    def values_of(self, factor: Factor, spec: Any) -> list[Array]:
        return _columns(self.evaluated(factor, spec).values)


def factor_values(
    table: pd.DataFrame, side: Side, factor: Factor, stateful: Mapping[str, Any]
) -> tuple[pd.Series | None, dict[str, Any]]:
    """Evaluate a factor afresh, with ``stateful`` in place of the transformations of those names.

    Return its values if they are categories, and the state that each call has left.
    """
    spec = ModelSpec(formula=side.parsed, na_action="ignore", output="numpy")
    further = {name: transforms.stateful_transform(function) for name, function in stateful.items()}
    with np.errstate(all="ignore"):
        found = _Probe(table, further).evaluated(factor, spec)
    categorical = found.metadata.kind.value == "categorical"
    return pd.Series(_unwrapped(found.values)) if categorical else None, spec.transform_state


def _unwrapped(values: Any) -> Any:
    return values.__wrapped__ if isinstance(values, FactorValues) else values


def _columns(values: Any) -> list[Array]:
    values = _unwrapped(values)
    if isinstance(values, dict | pd.DataFrame):
        return [column for _, part in values.items() for column in _columns(part)]
    array = np.asarray(values)
    return list(array.T) if array.ndim == 2 else [np.atleast_1d(array)]


def _extremes(column: Array) -> Iterator[int]:
    """Yield the rows that a mean, a rank or a quantile of the others is likeliest to move."""
    numbers = column if column.dtype.kind in "fiub" else pd.factorize(column)[0]
    usable = np.flatnonzero(np.isfinite(numbers))
    if len(usable):
        yield from (int(usable[place]) for place in (numbers[usable].argmin(), numbers[usable].argmax(), -1))


def _agree(first: Array, second: Array) -> bool:
    if first.dtype.kind != "f":
        return bool(((first == second) | (pd.isna(first) & pd.isna(second))).all())
    size = np.abs(first[np.isfinite(first)]).max(initial=0)
    return np.allclose(first, second, rtol=0, atol=_ROUNDING * size, equal_nan=True)


def _fits_any_levels(contrasts: Any) -> bool:
    """Tell a coding by rule from one with the caller's own number for each level."""
    by_rule = isinstance(contrasts, codings.Contrasts) and not isinstance(contrasts, codings.CustomContrasts)
    scored = getattr(contrasts, "scores", None) is not None
    return contrasts is None or isinstance(contrasts, type) or (by_rule and not scored)


def _with_stand_in(values: pd.Series, rows: Array, levels: list[Any]) -> pd.Series:
    if not rows.any():
        return values
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.set_categories(levels).mask(rows, levels[0])
    return values.astype(object).mask(rows, levels[0])
