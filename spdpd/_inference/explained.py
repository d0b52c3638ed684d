"""The sums that give R-squared of a panel that is read in blocks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spdpd._likelihood.design import Design, Task
from spdpd._likelihood.products import CrossProducts
from spdpd._linalg.space import Space
from spdpd._structure.names import Values
from spdpd._structure.structure import Structure
from spdpd._types import Array

# The error of a solve enters R-squared in proportion, and is mostly far below its tolerance. This one is
# the finest that single precision meets, which takes a third of the time.
_TOLERANCE = 1e-5


def reduced_form(space: Space, params: Values, index: Array, tolerance: float = _TOLERANCE) -> Array:
    if "spatial_lag" not in params:
        return index
    return space.solve(params["spatial_lag"], index, tolerance=tolerance, steady=True)


def _within_products(block: Design, space: Space, params: Values) -> Array:
    prediction = reduced_form(space, params, block.demeaned(lambda design: design.combination(params)))
    pair = [block.demeaned(lambda design: design.y), prediction]
    return np.array([[np.vdot(first, second) for second in pair] for first in pair])


def within_from(products: CrossProducts, slopes: Sequence[float]) -> Array:
    """What `within_task` gives, if the last column is the outcome and the others make up its prediction."""
    triangle = products.within[:, : products.count]
    pair = np.column_stack([triangle[:, -1], triangle[:, :-1] @ np.array(slopes)])
    return pair.T @ pair


def within_task(design: Design, structure: Structure, params: Values) -> Task[Array]:
    """The products of the outcome and its reduced-form prediction, both less their unit means."""
    return Task(
        _within_products, (structure.lag_space, {name: params[name] for name in design.regressor_names})
    )
