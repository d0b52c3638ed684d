"""Moran's I of variables, in each period."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.special import ndtr

from spdpd._errors import DataError, DataWarning, warn
from spdpd._panel.panel import Panel
from spdpd._panel.sample import MAIN
from spdpd._partitioned.opening import open_panel
from spdpd._tabular.labels import count, examples
from spdpd._threads import pandas_turn
from spdpd._types import Array
from spdpd._weights.weights import Weights

_COLUMNS = ["moran", "expectation", "std_error", "stat", "pvalue", "units"]
_IN_MEMORY = "moran_by_period, which needs the whole panel in memory. Pass a few periods as a DataFrame."
# The variance divides by (n - 1)(n - 2)(n - 3).
_FEWEST_UNITS = 4
# A variance this small beside the second moment is rounding, as when all units are linked alike.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class _Links:
    """A weights matrix with the sums S0, S1 and S2 of Cliff and Ord (1981)."""

    matrix: csr_array
    s0: float
    s1: float
    s2: float

    @classmethod
    def of(cls, matrix: csr_array) -> "_Links":
        both = matrix + matrix.T
        margins = both.sum(axis=1)
        return cls(matrix, matrix.sum(), both.data @ both.data / 2, margins @ margins)


@pandas_turn()
def moran_by_period(
    data: Any,
    weights: Weights | Mapping[Any, Weights],
    variables: str | Iterable[str],
    *,
    unit: Hashable = None,
    time: Hashable = None,
) -> pd.DataFrame:
    """Moran's I of each variable in each period, with its two-sided test.

    The variance is that under randomisation (Cliff and Ord 1981), which does not assume a normal variable:
    esda's ``seI_rand``, ``z_rand`` and ``p_rand``. Islands count among the units, with a spatial lag of 0.
    Where a variable has gaps, that period's weights are cut to the units recorded and normalised again, with
    a warning. A period in which the test is not defined has NaN, also with a warning.

    Parameters
    ----------
    data : DataFrame
        In long form.
    weights : Weights, or a mapping from periods to Weights
    variables : str or list of str
        Columns, or expressions such as ``"log(y)"``.
    unit, time : str, optional
        Column names; by default the two levels of the index.

    Returns
    -------
    DataFrame
        Indexed by (variable, period), with columns ``moran``, ``expectation``, ``std_error``, ``stat`` (z),
        ``pvalue`` and ``units``, the number of units recorded.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(20, 20)
    >>> data = spdpd.simulate.panel(w, 3, {"x": 1, "spatial_lag": 0.6}, seed=1)
    >>> table = spdpd.diagnostics.moran_by_period(data, w, ["y", "x"], unit="unit", time="time")
    >>> bool((table.loc["y", "pvalue"] < 0.001).all())
    True
    """
    names = [variables] if isinstance(variables, str) or not isinstance(variables, Iterable) else [*variables]
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise DataError(
            f"variables must name columns or expressions, such as ['y', 'log(x)'], not {variables!r}."
        )
    tables = {}
    for name in dict.fromkeys(names):
        formula = f"{_as_outcome(name, data)} ~ 1"
        panel = open_panel(
            formula,
            data,
            weights,
            unit=unit,
            time=time,
            unbalanced="absent",
            allowed_gaps=True,
            obstacle=_IN_MEMORY,
        )
        tables[name] = _table(panel)
        _warn_of_gaps(name, panel, tables[name])
    return pd.concat(tables, names=["variable", "period"])


def _as_outcome(name: str, data: Any) -> str:
    """Quote a column whose name a formula would read as an expression."""
    columns = getattr(data, "column_names", None) if not isinstance(data, pd.DataFrame) else None
    if not name.isidentifier() and name in (columns or getattr(data, "columns", ())):
        return f"`{name}`"
    return name


def _matrices(panel: Panel) -> list[csr_array]:
    if panel.irregular is not None and panel.irregular.changing:
        return panel.irregular.changing[MAIN]
    return [panel.space.matrix] * panel.n_periods


def _table(panel: Panel) -> pd.DataFrame:
    rows, links = [], None
    for values, matrix in zip(panel.y.T, _matrices(panel), strict=True):
        if links is None or links.matrix is not matrix:
            links = _Links.of(matrix)
        recorded = ~np.isnan(values)
        value, expectation, error = _moments(values, recorded, links)
        z = (value - expectation) / error
        rows.append((value, expectation, error, z, 2 * ndtr(-abs(z)), int(recorded.sum())))
    return pd.DataFrame(rows, index=panel.periods, columns=_COLUMNS)


def _moments(values: Array, recorded: Array, links: _Links) -> tuple[float, float, float]:
    """Moran's I, and its mean and standard deviation over all permutations of the recorded values."""
    known = values[recorded]
    n, s0, s1, s2 = float(len(known)), links.s0, links.s1, links.s2
    if n < _FEWEST_UNITS or not s0 or not np.ptp(known):
        return np.nan, np.nan, np.nan
    z = np.where(recorded, values - known.mean(), 0.0) / np.ptp(known)
    z /= np.linalg.norm(z)
    value, expectation, kurtosis = n / s0 * (z @ (links.matrix @ z)), -1 / (n - 1), n * np.sum(z**4)
    second = (
        n * ((n**2 - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
        - kurtosis * ((n**2 - n) * s1 - 2 * n * s2 + 6 * s0**2)
    ) / ((n - 1) * (n - 2) * (n - 3) * s0**2)
    variance = second - expectation**2
    return value, expectation, np.sqrt(variance) if variance > _ROUNDING * second else np.nan


def _warn_of_gaps(name: str, panel: Panel, table: pd.DataFrame) -> None:
    cut = table.index[table["units"].between(1, panel.n - 1)]
    if len(cut):
        warn(
            f"{name!r} is not recorded for all {panel.n:,} units of the weights in "
            f"{count(len(cut), 'period')} ({examples(cut)}). Moran's I there is among the units recorded, "
            "with the weights cut to them and normalised again.",
            DataWarning,
        )
    undefined = table.index[table["stat"].isna()]
    if len(undefined):
        warn(
            f"Moran's test of {name!r} is NaN in {count(len(undefined), 'period')} ({examples(undefined)}). "
            f"It needs a variable that differs between at least {_FEWEST_UNITS} recorded units, and weights "
            "that link some pairs of them more than others.",
            DataWarning,
        )
