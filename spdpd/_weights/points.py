"""Weights from the distances between points."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spdpd._errors import WeightsError, WeightsWarning, warn
from spdpd._linalg.dense import strips
from spdpd._tabular.labels import count, examples, inverse, sorting_order
from spdpd._tabular.matrices import Parsed
from spdpd._types import Array
from spdpd._weights.coordinates import Plane, Sphere, read_coordinates
from spdpd._weights.inputs import equal_sets, names, not_negative, positive_integer, require_links
from spdpd._weights.neighbours import Links, band, nearest

# Distances measured at once, which keeps the scratch arrays in the cache.
_BLOCK = 2**16


def _inverse_distances(links: Links, points: Array, geometry: Plane, power: float) -> sparse.csr_array:
    """Weigh each link by its length to the minus ``power``."""
    n = len(points)
    values = np.ones(len(links.indices))
    if power and len(values):
        rows = np.repeat(np.arange(n, dtype=np.int32), np.diff(links.indptr))
        for start in range(0, len(values), _BLOCK):
            part = slice(start, start + _BLOCK)
            values[part] = geometry.distances(points[rows[part]], points[links.indices[part]])
        _invert(values, power)
    return sparse.csr_array((values, links.indices, links.indptr), shape=(n, n))


def all_pairs(points: Array, geometry: Plane, power: float, remedy: str) -> Array:
    """Link each point to every other, by their distance to the minus ``power``."""
    n = len(points)
    require_links(n, n * (n - 1), "weights between all pairs", remedy)
    values = np.ones((n, n))
    if power:
        for rows in strips(n):
            values[rows] = geometry.between(points[rows], points)
        # Any true distance can stand in on the diagonal.
        np.fill_diagonal(values, values[0, 1])
        _invert(values, power)
    np.fill_diagonal(values, 0)
    return values


def _invert(distances: Array, power: float) -> None:
    """Raise distances to the minus ``power``, in place."""
    shortest, longest = distances.min(), distances.max()
    with np.errstate(over="ignore", divide="ignore"):
        if not (longest**-power > 0 and np.isfinite(shortest**-power)):
            raise WeightsError(
                f"Distances from {shortest:.3g} to {longest:.3g} to the power {-power:g} are beyond the "
                "range of floating point. Use a smaller power, or other units."
            )
        distances **= -power


def _by_place(coordinates: Array, units: pd.Index) -> tuple[Array, Array]:
    """Sort points by their coordinates and then by id, and code their places in that order."""
    order = np.lexsort(coordinates.T[::-1])
    ordered = coordinates[order]
    places = np.r_[0, np.cumsum((ordered[1:] != ordered[:-1]).any(axis=1))]
    if places[-1] < len(order) - 1:
        order = order[np.lexsort((inverse(sorting_order(units))[order], places))]
    return order, places


def _check_shared_places(places: Array, units: pd.Index, power: float) -> None:
    if places[-1] == len(places) - 1:
        return
    shared = f"Some units have equal coordinates: {equal_sets(places, units)}."
    if power:
        raise WeightsError(
            f"{shared} The inverse of their distance is infinite. Correct the coordinates, merge the units, "
            "or use power=0."
        )
    warn(f"{shared} They count as neighbours at distance 0.", WeightsWarning)


def _nearest(points: Array, places: Array, units: pd.Index, neighbours: Any, radius: float) -> Links:
    k = positive_integer(neighbours, "neighbours")
    if k >= len(points):
        raise WeightsError(f"neighbours must be less than the {len(points):,} units, not {k:,}.")
    links, tied = nearest(points, places, k, radius)
    if tied.any():
        warn(
            f"Several points tie for the last of the {k} nearest neighbours of "
            f"{count(int(tied.sum()), 'unit')}: {examples(units[tied])}. Those with the lowest coordinates "
            "were taken. To keep all that are equally near, use within= instead.",
            WeightsWarning,
        )
    return links


def from_points(
    coordinates: Any, ids: Any, neighbours: int | None, within: float | None, power: float, geographic: bool
) -> Parsed:
    """Return the matrix of `Weights.from_points`, not normalised."""
    if not isinstance(geographic, bool | np.bool_):
        raise WeightsError(f"geographic must be True or False, not {geographic!r}.")
    power = not_negative(power, "power")
    geometry = Sphere() if geographic else Plane()
    radius = np.inf if within is None else geometry.chord(not_negative(within, "within"))
    values, labels = read_coordinates(coordinates, ids, geographic)
    units = names(labels, len(values))
    # In this order nothing depends on the caller's rows, and near points are near in memory.
    order, places = _by_place(values, units)
    points, units = geometry.points(values[order]), units[order]
    _check_shared_places(places, units, power)
    if neighbours is not None:
        links = _nearest(points, places, units, neighbours, radius)
    elif within is not None:
        links = band(points, radius)
    else:
        remedy = "Keep the weights sparse with neighbours= or within=."
        everywhere = all_pairs(geometry.points(values), geometry, power, remedy)
        if not power:
            warn(
                "Every unit was linked to every other with the same weight, so the coordinates played no "
                "part. Give neighbours=, within= or power=.",
                WeightsWarning,
            )
        return Parsed(everywhere, labels)
    if not len(links.indices):
        unit = "kilometres" if geographic else "the units of the coordinates"
        raise WeightsError(f"No two points are within {within:g} of each other, in {unit}. Widen the band.")
    matrix = _inverse_distances(links, points, geometry, power)
    matrix.indices = order.astype(np.int32)[matrix.indices]
    return Parsed(matrix[inverse(order)], labels)
