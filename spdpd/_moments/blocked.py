"""The regressions of a design that is seen in blocks of periods."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from spdpd._likelihood.design import Design, Extents, Task
from spdpd._likelihood.products import CrossProducts
from spdpd._linalg.space import Space
from spdpd._moments import forms
from spdpd._moments.system import BETWEEN, Excluded, System, columns_of, products_of
from spdpd._types import Array

R = TypeVar("R")


def _first_pass(
    block: Design, excluded: Excluded, error: Space | None
) -> tuple[tuple[CrossProducts, Extents], CrossProducts | None]:
    columns, count = columns_of(block, excluded), len(block.regressor_names)
    found = products_of(columns, count, error)
    if error is None:
        return found, None
    equation = columns[: count + 1]
    del columns
    # M Z comes first, so that it is lagged again.
    return found, products_of([*map(error.lag, equation), *equation], count, error)[0]


@dataclass(eq=False)
class _OnBlock:
    """A function of a system, as one of a block."""

    system: BlockedSystem
    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __call__(self, block: Design) -> Any:
        return self.function(self.system.over(block), *self.arguments)


class BlockedSystem(System):
    """A `System` whose first pass also keeps M M Z, so that no moment needs another."""

    _design: Design | None

    def _read(self, design: Design) -> tuple[CrossProducts, Extents]:
        self._design = design
        found, twice = design.reduce(Task(_first_pass, (self._excluded, self.error)))
        if twice is None:
            self._lags = found[0].within[:, None, : self.count + 1]
        else:
            lagged, plain, lagged_twice = np.split(twice.within, 3, axis=1)
            self._lags = np.stack([plain, lagged, lagged_twice], axis=1)
        return found

    def polynomials(self, part: int, coefficients: Array) -> Array:
        if part == BETWEEN:
            return super().polynomials(part, coefficients)
        return forms.polynomials_of(self._lags @ np.append(-coefficients, 1))

    def over(self, block: Design) -> System:
        """This system with the columns of a block."""
        system = copy(self)
        system._columns = columns_of(block, self._excluded)
        return system

    def within_sum(self, function: Callable[..., R], *arguments: Any) -> R:
        assert self._design is not None
        travelling = copy(self)
        travelling._design = None
        return self._design.reduce(Task(_OnBlock(travelling, function, arguments)))
