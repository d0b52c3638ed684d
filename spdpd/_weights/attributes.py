"""Weights from one value for each unit: the gaps in a number, or membership of a group."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spdpd._errors import WeightsError
from spdpd._tabular.matrices import Parsed
from spdpd._weights.coordinates import Plane
from spdpd._weights.inputs import (
    equal_sets,
    names,
    not_negative,
    numbers,
    refuse_units,
    require_links,
    with_ids,
)
from spdpd._weights.points import all_pairs

# Means of the same numbers, added in another order, differ by less than this share of their size.
_ROUNDING = 8 * float(np.finfo(float).eps)


def _by_unit(values: Any, name: str) -> tuple[pd.Series, pd.Index | None]:
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    is_flat = pd.api.types.is_list_like(values, allow_sets=False) and getattr(values, "ndim", 1) == 1
    if not is_flat:
        raise WeightsError(f"{name} must be a Series indexed by id, with one value for each unit.")
    series = pd.Series(values)
    return with_ids(series, series.index if isinstance(values, Mapping) else None)


def from_attribute(values: Any, power: float) -> Parsed:
    """Return the matrix of `Weights.from_attribute`, not normalised."""
    power = not_negative(power, "power")
    series, ids = _by_unit(values, "values")
    points = numbers(series.to_frame(), "values")
    n = len(points)
    refuse_units(
        ~np.isfinite(points[:, 0]),
        ids,
        "The value is missing or infinite",
        "Supply it, or leave the unit out.",
    )
    order = np.argsort(points[:, 0])
    rising = points[order, 0]
    distinct = np.diff(rising) > _ROUNDING * np.abs(rising[1:])
    if power and not distinct.all():
        equal = equal_sets(np.r_[0, np.cumsum(distinct)], names(ids, n)[order])
        raise WeightsError(
            f"Some units have equal values: {equal}. "
            "The inverse of their difference is infinite. Use values with more digits, such as a mean over "
            "the periods; for categories, use Weights.from_groups."
        )
    remedy = "For the nearest values only, use Weights.from_points(values, neighbours=, power=)."
    return Parsed(all_pairs(points, Plane(), power, remedy), ids)


def from_groups(labels: Any) -> Parsed:
    """Return the matrix of `Weights.from_groups`, not normalised."""
    series, ids = _by_unit(labels, "labels")
    try:
        groups = series.factorize()[0]
    except TypeError:
        raise WeightsError("Each unit needs one label, such as a name or a number, not a list.") from None
    refuse_units(groups < 0, ids, "The group is missing", "Supply it; a group of one makes an island.")
    n, sizes = len(groups), np.bincount(groups)
    if sizes.max() == 1:
        raise WeightsError("No two units share a group. Give the groups as values, and the ids as the index.")
    remedy = f"The largest group has {sizes.max():,} units; use smaller groups."
    require_links(n, int(sizes @ (sizes - 1)), "the groups", remedy)
    members = sparse.csr_array((np.ones(n, bool), (np.arange(n), groups)))
    together = members @ members.T
    together.setdiag(False)
    return Parsed(together, ids)
