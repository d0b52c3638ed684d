"""The caller's coordinates, checked, and the two geometries in which distances are measured."""

import re
from typing import Any

import numpy as np
import pandas as pd

from spdpd._errors import WeightsError, WeightsWarning, warn
from spdpd._types import Array
from spdpd._weights.inputs import numbers, refuse_units, with_ids

# The mean radius, as in libpysal.
EARTH_RADIUS_KM = 6371.0
# The last two are Chinese.
_LATITUDE = re.compile(r"(?<![a-z])lat(itude?)?(?![a-z])|\u7eac\u5ea6", re.IGNORECASE)
_LONGITUDE = re.compile(r"(?<![a-z])(lon|lng|long|longitude?)(?![a-z])|\u7ecf\u5ea6", re.IGNORECASE)
# Squared distances must not overflow.
_LARGEST_COORDINATE = 1e150
_SWAP = "Give longitude first, then latitude."


class Plane:
    """Straight-line distances, in the units of the coordinates."""

    def points(self, coordinates: Array) -> Array:
        """Return points whose straight-line distances rank as this geometry's distances do."""
        return coordinates

    def chord(self, distance: float) -> float:
        """Return the straight line between two points that are a distance apart."""
        return distance

    def distances(self, first: Array, second: Array) -> Array:
        """Measure between points, whose coordinates are on the last axis."""
        return _lengths(first - second)

    def between(self, first: Array, second: Array) -> Array:
        """Measure from each of the first points to each of the second."""
        return _table(first, second)


class Sphere(Plane):
    """Great-circle distances in kilometres, from longitude and latitude in degrees."""

    def points(self, coordinates: Array) -> Array:
        longitude, latitude = np.radians(coordinates).T
        ring = np.cos(latitude)
        return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])

    def chord(self, distance: float) -> float:
        return 2 * np.sin(min(distance / EARTH_RADIUS_KM, np.pi) / 2)

    def distances(self, first: Array, second: Array) -> Array:
        # Unlike the arcsine of the chord, this keeps its digits on opposite sides of the globe.
        return 2 * EARTH_RADIUS_KM * np.arctan2(_lengths(first - second), _lengths(first + second))

    def between(self, first: Array, second: Array) -> Array:
        return 2 * EARTH_RADIUS_KM * np.arctan2(_table(first, second), _table(first, -second))


def _table(first: Array, second: Array) -> Array:
    from scipy.spatial.distance import cdist  # slow to import

    # On a line nothing is squared, so no difference is too large or too small.
    return cdist(first, second, "cityblock" if first.shape[1] == 1 else "euclidean")


def _lengths(vectors: Array) -> Array:
    if vectors.shape[-1] == 1:
        return np.abs(vectors[..., 0])
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def _from_geometry(shapes: Any, geographic: bool) -> pd.DataFrame:
    """Take the coordinates of geopandas' points. Those in degrees are named so."""
    if not shapes.geom_type.dropna().eq("Point").all():
        raise WeightsError(
            "from_points takes points, and these shapes are not all points. Pass shapes.centroid, or use "
            "Weights.from_shapes for contiguity."
        )
    if geographic and shapes.crs is not None and not shapes.crs.is_geographic:
        raise WeightsError(
            "geographic=True takes degrees, but these points are projected. Leave it out, or pass "
            "points.to_crs(4326)."
        )
    table = pd.DataFrame({"x": shapes.geometry.x, "y": shapes.geometry.y})
    if shapes.crs is not None and shapes.crs.is_geographic:
        return table.set_axis(["longitude", "latitude"], axis=1)
    return table


def _as_table(coordinates: Any, geographic: bool) -> pd.DataFrame:
    if isinstance(coordinates, pd.Series | pd.DataFrame):
        if hasattr(type(coordinates), "geom_type"):
            return _from_geometry(coordinates, geographic)
        return pd.DataFrame(coordinates)
    try:
        array = np.asarray(coordinates, float)
    except (TypeError, ValueError):
        array = np.zeros(())
    if array.ndim not in (1, 2):
        raise WeightsError("The coordinates must be an array or a DataFrame of numbers, one row a unit.")
    return pd.DataFrame(array)


def _degrees(values: Array, columns: list[str], ids: pd.Index | None) -> Array:
    """Check longitudes and latitudes, and give each place on the globe one spelling."""
    if len(columns) != 2:
        raise WeightsError(
            f"geographic=True takes two columns, longitude and latitude, not {len(columns)}. "
            "Ids belong in the index."
        )
    named_in_order = _LONGITUDE.search(columns[0]) and _LATITUDE.search(columns[1])
    if not named_in_order and (_LATITUDE.search(columns[0]) or _LONGITUDE.search(columns[1])):
        raise WeightsError(f"The columns {columns[0]!r} and {columns[1]!r} look swapped. {_SWAP}")
    longitude, latitude = values.T.copy()
    remedy = "geographic=True takes degrees; for projected coordinates, leave it out."
    if np.abs(longitude).max() <= 90 and np.abs(latitude).max() <= 360:
        remedy = f"The columns look swapped. {_SWAP}"
    refuse_units(np.abs(latitude) > 90, ids, "The latitude is outside -90 to 90", remedy)
    refuse_units((longitude < -180) | (longitude > 360), ids, "The longitude is outside -180 to 360", remedy)
    longitude[longitude >= 180] -= 360
    longitude[np.abs(latitude) == 90] = 0
    return np.column_stack([longitude, latitude])


def _warn_of_misreading(values: Array, table: pd.DataFrame) -> None:
    """Warn of columns that are unlikely to be coordinates in a plane."""
    columns = [str(name) for name in table.columns]
    in_degrees = any(map(_LONGITUDE.search, columns)) and any(map(_LATITUDE.search, columns))
    if len(columns) == 2 and in_degrees and np.abs(values).max() <= 360:
        warn(
            "The coordinates look like longitude and latitude, but distances were measured in a plane, in "
            "degrees. For great-circle kilometres, pass geographic=True.",
            WeightsWarning,
        )
    if len(columns) <= 2 or isinstance(table.columns, pd.RangeIndex):
        return
    for name, column in zip(columns, values.T, strict=True):
        if not (column % 1).any() and pd.Index(column).is_unique:
            warn(
                f"All {len(columns)} columns were taken for coordinates, but {name!r} looks like ids. If it "
                f"is, pass ids={name!r}.",
                WeightsWarning,
            )
            return


def read_coordinates(coordinates: Any, ids: Any, geographic: bool) -> tuple[Array, pd.Index | None]:
    """Return finite coordinates, one row a unit, and the ids if there are any."""
    if isinstance(ids, str) and isinstance(coordinates, pd.DataFrame):
        if ids not in coordinates.columns:
            raise WeightsError(f"The coordinates have no column {ids!r}, only {list(coordinates.columns)}.")
        coordinates, ids = coordinates.set_index(ids), None
    table, labels = with_ids(_as_table(coordinates, geographic), ids)
    if not table.shape[1]:
        raise WeightsError("The coordinates have no columns.")
    if len(table) == 2 and table.shape[1] > 3 and labels is None:
        raise WeightsError(f"The coordinates have shape {table.shape}. Transpose them: a row is one unit.")
    values = numbers(table, "coordinates")
    refuse_units(
        ~(np.abs(values).max(axis=1) < _LARGEST_COORDINATE),
        labels,
        "A coordinate is missing or infinite",
        "Supply it, or leave the unit out.",
    )
    if geographic:
        return _degrees(values, [str(name) for name in table.columns], labels), labels
    _warn_of_misreading(values, table)
    return values, labels
