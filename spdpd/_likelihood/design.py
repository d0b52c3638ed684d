"""The columns of a regression: Durbin terms, lags of the outcome, and checks that they are identified."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from spdpd._errors import DataError
from spdpd._linalg.compress import triangle_of, weighted_sum
from spdpd._linalg.operators import Kronecker
from spdpd._linalg.space import Space
from spdpd._panel.panel import Panel
from spdpd._panel.unheld import Unheld
from spdpd._structure.names import DYNAMIC, SPATIAL, VARIANCES, Values
from spdpd._types import Array

INTERCEPT = "Intercept"
# What is left of a column is rounding error below this share of its size, which a sample of units tells.
_ROUNDING, _SAMPLED_UNITS = 1e-13, 1000
# It is collinear below the first share of its variation, with the columns that explain above the second.
_COLLINEAR, _INVOLVED = 1e-9, 1e-6


R = TypeVar("R")
# An (n, T) array that is linear in the columns of a design, and made of each period alone.
Linear = Callable[["Design"], Array]


@dataclass(frozen=True)
class Task(Generic[R]):
    """A function of a design, whose results for blocks of periods merge into that for the whole."""

    function: Callable[..., R]
    arguments: tuple[Any, ...] = ()
    # Further arguments that follow from those, so that two tasks are compared without them.
    derived: tuple[Any, ...] = field(default=(), compare=False)
    # If not, the unit means need not be sent to the blocks.
    reads_means: bool = True
    # It holds so many times the usual number of columns, so that its blocks must be shorter.
    spread: int = field(default=1, compare=False)
    # Other tasks that a pass need not do beside this one, each with how its result follows from this one's.
    answers: tuple[tuple[Task[Any], Callable[[R], Any]], ...] = field(default=(), compare=False)

    def __call__(self, block: Design) -> R:
        return self.function(block, *self.arguments, *self.derived)


class Columns(Protocol):
    """What a design is built from: a `Panel`, or some of its periods."""

    y: Array
    x: dict[str, Array]
    extra: dict[str, Array]
    space: Space


@dataclass
class Design:
    """The outcome and the regressors, as (n, T) arrays.

    What goes through `reduce`, `unit_means` and `apply` also works where the periods come in blocks: see
    `spdpd._likelihood.blocks`.
    """

    y: Array
    x: dict[str, Array]
    # The weights of the spatial lag, if the model has one.
    lag: Space | None = None
    # The name of each regressor's Durbin term.
    durbin: dict[str, str] = field(default_factory=dict)
    # The excluded instruments.
    extra: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def build(
        cls,
        panel: Columns,
        durbin: dict[str, str],
        intercept: bool,
        lag: Space | None = None,
        dynamic: Sequence[str] | None = None,
        dynamic_space: Space | None = None,
    ) -> Design:
        """Collect the columns. With ``dynamic`` terms, the first period gives only their values."""
        sample = slice(None) if dynamic is None else slice(1, None)
        y = np.ascontiguousarray(panel.y[:, sample])
        x = {INTERCEPT: np.ones(y.shape)} if intercept else {}
        x |= {name: np.ascontiguousarray(column[:, sample]) for name, column in panel.x.items()}
        x |= {term: panel.space.lag(x[name]) for name, term in durbin.items()}
        if dynamic:
            before = np.ascontiguousarray(panel.y[:, :-1])
            x |= {
                name: before if name == "time_lag" else (dynamic_space or panel.space).lag(before)
                for name in dynamic
            }
        extra = {name: np.ascontiguousarray(column[:, sample]) for name, column in panel.extra.items()}
        return cls(y, x, lag, durbin, extra)

    @property
    def periods(self) -> int:
        """The number of periods in the whole design."""
        return self.y.shape[1]

    def reduce(self, task: Task[R]) -> R:
        """Do a task on all periods."""
        return task(self)

    def unit_means(self, make: Linear, values: Array | None = None) -> Array:
        """The (n, 1) means over all periods of what ``make`` gives; ``values`` is that, if it is at hand."""
        values = make(self) if values is None else values
        return values @ np.full((self.periods, 1), 1 / self.periods)

    def demeaned(self, make: Linear) -> Array:
        """What ``make`` gives, less its unit means."""
        values = make(self)
        return values - self.unit_means(make, values)

    def apply(self, operator: Kronecker, make: Linear) -> Array:
        """An operator over all periods and units, times what ``make`` gives."""
        return operator.apply(make(self))

    def column(self, name: str) -> Array:
        """One of the `regressors`."""
        return self.lag.lag(self.y) if self.lag is not None and name == "spatial_lag" else self.x[name]

    @property
    def regressor_names(self) -> list[str]:
        return list(self.x) if self.lag is None else [*self.x, "spatial_lag"]

    @property
    def regressors(self) -> dict[str, Array]:
        """The columns of X, and after them W y if the model has a lag."""
        return {name: self.column(name) for name in self.regressor_names}

    def combination(self, values: Values, leave: Sequence[str] = ()) -> Array:
        """``X beta``"""
        terms = ((values[name], column) for name, column in self.x.items() if name not in leave)
        return weighted_sum(terms, self.y.shape)

    def disturbance(self, values: Values) -> Array:
        """``S y - X beta``, effects included."""
        total = self.combination(values)
        filtered = (
            self.y if self.lag is None else self.lag.lag(self.y, scale=-values["spatial_lag"], shift=1.0)
        )
        return np.subtract(filtered, total, out=total)


def _same_for_all_units(column: Array) -> bool:
    if isinstance(column, Unheld):
        return column.common
    # The last period alone settles it for most columns. Unknown values say nothing.
    return not any((np.fmax.reduce(part) > np.fmin.reduce(part)).any() for part in (column[:, -1:], column))


def durbin_terms(panel: Panel, durbin: bool | str | Sequence[str]) -> tuple[dict[str, str], list[str]]:
    """Name the Durbin terms. Also returns the regressors that get none, being common to all units."""
    reserved = set(panel.x) & {*SPATIAL, *DYNAMIC, *VARIANCES, "serial", INTERCEPT}
    if reserved:
        raise DataError(
            f"The regressor {reserved.pop()!r} has the name of a model parameter. Rename the column."
        )
    chosen: list[str] = []
    common: list[str] = []
    if isinstance(durbin, bool | np.bool_) or durbin is None:
        for name, column in panel.x.items() if durbin else ():
            (common if _same_for_all_units(column) else chosen).append(name)
    else:
        if not isinstance(durbin, Iterable):
            raise DataError(f"durbin must be True, False or a list of regressors, not {durbin!r}.")
        for name in [durbin] if isinstance(durbin, str) else durbin:
            columns = panel.columns_of(str(name))
            if not columns:
                raise DataError(
                    f"durbin names {name!r}, which is not a regressor. Choose from {list(panel.x)}."
                )
            chosen += columns
    terms = {name: f"W({name})" for name in panel.x if name in chosen}
    for term in set(terms.values()) & set(panel.x):
        raise DataError(f"The regressor {term!r} has the name of a Durbin term. Rename the column.")
    return terms, common


@dataclass(frozen=True)
class Extents:
    """The largest size of each column's values, in a sample of the units."""

    largest: Array

    @classmethod
    def of(cls, columns: Iterable[Array]) -> Extents:
        return cls(np.array([_largest(column) for column in columns]))

    def merge(self, later: Extents) -> Extents:
        return Extents(np.maximum(self.largest, later.largest))

    def rounding(self, cells: int) -> Array:
        """The length below which what is left of each column is rounding error."""
        return _ROUNDING * self.largest * cells**0.5


def _largest(column: Array) -> float:
    sample = column[:: max(1, len(column) // _SAMPLED_UNITS)]
    return float(np.fmax.reduce(np.abs(sample), axis=None, initial=0))


def _roundings(columns: Iterable[Array]) -> list[float]:
    return [_ROUNDING * _largest(column) * column.size**0.5 for column in columns]


def dependent_column(
    triangle: Array, roundings: Iterable[float], intercept: bool
) -> tuple[int, list[int]] | None:
    """Find the first column that the effects and earlier columns explain, and which of those do.

    ``triangle`` is the R factor of the columns after the effects are removed.
    """
    for j, rounding in enumerate(roundings):
        # A column's distance from zero is no part of its variation.
        varying = triangle[1:, j] if intercept and j > 0 else triangle[:, j]
        if abs(triangle[j, j]) > max(rounding, _COLLINEAR * float(np.linalg.norm(varying))):
            continue
        whole = float(np.linalg.norm(triangle[:, j]))
        if whole <= rounding or j == 0:
            return j, []
        shares = np.linalg.solve(triangle[:j, :j], triangle[:j, j]) * np.linalg.norm(triangle[:, :j], axis=0)
        return j, np.flatnonzero(np.abs(shares) > _INVOLVED * whole).tolist()
    return None


def check_rank(triangle: Array, columns: dict[str, Array], regressors: int, effects: str | None) -> None:
    """Refuse regressors that are absorbed or collinear, and an outcome that they explain exactly."""
    check_columns(triangle, list(columns), _roundings(columns.values()), regressors, effects)


def check_columns(
    triangle: Array, names: list[str], roundings: Iterable[float], regressors: int, effects: str | None
) -> None:
    """As `check_rank`, given the rounding error of each column."""
    found = dependent_column(triangle, roundings, names[0] == INTERCEPT)
    if found is None:
        return
    place, explaining = found
    name, others = names[place], ", ".join(repr(names[j]) for j in explaining)
    if place >= regressors:
        cause = f"is an exact combination of {others}" if others else "does not vary"
        after = f" once the {effects} effects are removed" if effects else ""
        raise DataError(f"{name} {cause}{after}, so there is no disturbance to model. Check the formula.")
    remedy = "Leave it out of durbin." if name.startswith("W(") else "Remove it from the formula."
    if others:
        beside = f" and the {effects} effects" if effects else ""
        raise DataError(f"The regressor {name!r} is collinear with {others}{beside}. {remedy}")
    cause = f"is absorbed by the {effects} effects" if effects else "is zero everywhere"
    raise DataError(f"The regressor {name!r} {cause}. {remedy}")


def independent_columns(triangle: Array, columns: dict[str, Array]) -> list[str]:
    """The columns that remain when each one that earlier ones explain is left out."""
    names = list(columns)
    while names and (
        found := dependent_column(
            triangle, _roundings(columns[name] for name in names), names[0] == INTERCEPT
        )
    ):
        del names[found[0]]
        triangle = triangle_of(np.delete(triangle, found[0], axis=1))
    return names
