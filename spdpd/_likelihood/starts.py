"""Where the search of a static likelihood starts: a grid, a cheaper relative, and the edge of no effects."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Collection, Hashable
from copy import copy
from itertools import product

import numpy as np

from spdpd._likelihood.axes import Axis, natural
from spdpd._likelihood.local_between import HasBetween
from spdpd._likelihood.search import CLOSE_RIVAL, Optimum, local_maxima, peaks, refine_maximum, ridge_leaders
from spdpd._likelihood.weighted import WeightedProducts
from spdpd._likelihood.whitened import Batch
from spdpd._linalg.conjugate import SlowIteration
from spdpd._linalg.matrix import EXACT_UNITS
from spdpd._structure.structure import Structure
from spdpd._types import Array

# The effects' own coefficients, and those of the disturbance that they equal under KKP.
COUNTERPARTS = {"effect_error": "spatial_error", "effect_ma": "spatial_ma"}
# Up to this many units a factorisation takes about a millisecond, and second peaks are common.
THOROUGH_UNITS = 1000
# Points on each axis, by the number of axes: a few thousand in all. Odd, so that zero is among them.
_GRID_POINTS = {1: 41, 2: 41, 3: 15, 4: 9, 5: 7, 6: 5}
# The lag's points are nearly free, and each of the moving average's is a pass over the data.
_LEAST_LAG_POINTS, _MA_POINTS, _LARGE_MAP_MA_POINTS = 21, 9, 5
# The unit means of the between equation change their weights fastest next to serial = 1.
_NEAR_UNIT_ROOT = 0.9995
# The numbers held at once while a grid is evaluated, which then stay in the cache.
_BATCH_ENTRIES = 500_000
# How many peaks of a grid are climbed.
_PEAKS, _COSTLY_PEAKS, _LARGE_MAP_PEAKS = 6, 4, 2
# How many of KKP's peaks are followed up, and the points, in all and for each unit, by which the
# between equation might reorder them.
_SHARED_PEAKS, _SHARED_MARGIN, _SHARED_MARGIN_PER_UNIT = 3, 10.0, 0.02
# A ratio of the effects' variance below which their own coefficients hardly move the likelihood.
_FAINT_RATIO = 0.1
# The scan for a way off that plateau, in free coordinates. Only effect_error has poles to come near.
_ESCAPE_SCAN = {
    "effect_error": (-3.0, -1.5, -0.5, 0.5, 1.5, 3.0),
    "effect_ma": (-1.5, 0.0, 1.5),
    "effect_ratio": (0.02, 0.7, 3.0),
}


class Static(HasBetween):
    """What the choice of starts needs of the static likelihood. A coefficient without an axis is zero."""

    # The names of the Durbin terms.
    durbin: list[str]
    structure: Structure
    products: WeightedProducts
    periods: int
    shared: bool
    # The rough maxima of its restrictions to KKP, which many of the models it nests have in common.
    shared_maxima: dict[Hashable, list[Optimum]]

    @abstractmethod
    def jacobian(self, axis: Axis, values: Array) -> Array:
        """One coefficient's share of the log-Jacobian from the innovations to the outcome."""

    @abstractmethod
    def partialled(self, values: Batch, size: int) -> tuple[Array, Array]:
        """The products of [Wy, y] or [y] net of the regressors, and the effects' ``ln|Omega|``."""

    @abstractmethod
    def concentrated(self, rest: Array, lag: Array) -> Array:
        """The likelihood without its Jacobian, from those products."""

    @abstractmethod
    def without_durbin(self) -> Static:
        """The same likelihood without the Durbin terms."""


def restricted(likelihood: Static, dropped: Collection[str], shared: bool) -> Static:
    """The likelihood with some axes held at zero and, if ``shared``, under the structure of KKP."""
    names = {axis.name for axis in likelihood.axes} - set(dropped)
    if not names & {*COUNTERPARTS, *COUNTERPARTS.values()} or "effect_ratio" not in names:
        shared = True
    if shared:
        names -= set(COUNTERPARTS)
        if not likelihood.structure.units.keeps_deviations:
            names.discard("effect_ratio")
    simple = copy(likelihood)
    simple.axes = [axis for axis in likelihood.axes if axis.name in names]
    simple.shared, simple.costly = shared, "spatial_ma" in names or not shared
    return simple


def _grid(likelihood: Static, axis: Axis) -> Array:
    count = _GRID_POINTS[len(likelihood.axes)]
    if axis.name == "spatial_lag":
        return axis.grid(max(count, _LEAST_LAG_POINTS))
    if axis.name == "spatial_ma":
        return axis.grid(_MA_POINTS if likelihood.n <= EXACT_UNITS else _LARGE_MAP_MA_POINTS)
    if axis.name == "serial" and not likelihood.structure.units.keeps_deviations:
        return np.append(axis.grid(count), _NEAR_UNIT_ROOT)
    return axis.grid(count)


def grid_starts(likelihood: Static) -> list[Array]:
    """The peaks on a grid over every axis, for a likelihood without a between covariance of its own."""
    grids = {axis.name: _grid(likelihood, axis) for axis in likelihood.axes}
    # The lag coefficient only recombines two columns, so it needs no products of its own.
    lags = grids.get("spatial_lag", np.zeros(1))
    names = [name for name in grids if name != "spatial_lag"]
    mesh = np.array(list(product(*(grids[name] for name in names))))
    surface = np.empty((len(lags), len(mesh)))
    columns = likelihood.products.count
    entries = 4 * columns**2
    if likelihood.structure.periods.rank or likelihood.structure.periods.variances:
        entries += columns * likelihood.periods
    batches = min(len(mesh), 1 + len(mesh) * entries // _BATCH_ENTRIES)
    for rows in np.array_split(np.arange(len(mesh)), batches):
        rest, logdets = likelihood.partialled(dict(zip(names, mesh[rows].T, strict=True)), len(rows))
        surface[:, rows] = likelihood.concentrated(rest, lags[:, None]) - logdets / 2
    surface = surface.reshape([len(grid) for grid in grids.values()])
    for i, axis in enumerate(likelihood.axes):
        shape = [-1 if j == i else 1 for j in range(len(grids))]
        surface += likelihood.jacobian(axis, grids[axis.name]).reshape(shape)
    if not likelihood.costly:
        most = _PEAKS
    else:
        most = _COSTLY_PEAKS if likelihood.n <= EXACT_UNITS else _LARGE_MAP_PEAKS
    return peaks(np.where(np.isnan(surface), -np.inf, surface), list(grids.values()), most)


def starts_from_shared(likelihood: Static) -> list[Array]:
    """Starts for the Anselin and general structures.

    That of Kapoor, Kelejian and Prucha has the same within equation and is cheap to search. From its
    maxima, try what only the between equation knows.
    """
    simple = restricted(likelihood, (), shared=True)
    key = tuple((axis.name, axis.interval) for axis in simple.axes)
    if key not in likelihood.shared_maxima:
        likelihood.shared_maxima[key] = local_maxima(simple, rough=True, nested=[])
    found = likelihood.shared_maxima[key]
    if likelihood.n > EXACT_UNITS and simple.axes and not simple.costly:
        # The two share their log-determinants, which are cheaper to refine from here.
        refine_maximum(simple, copy(found[0]))
        likelihood.forget()
    # Multiples of KKP's ratio, shares of an own coefficient's reach, and how many of the best are climbed.
    if likelihood.n <= THOROUGH_UNITS:
        multiples, shares, climbs = [0.1, 1, 10], [-0.9, -0.5, 0, 0.5, 0.9], 3
    else:
        multiples, shares, climbs = [1], [-0.3, 0.2, 0.7], 1
    floor = found[0].value - _SHARED_MARGIN_PER_UNIT * likelihood.n - _SHARED_MARGIN
    close, starts = [item for item in found if not item.value < floor], list[Array]()
    for optimum in ridge_leaders(simple.axes, close)[:_SHARED_PEAKS]:
        known = {axis.name: a for axis, a in zip(simple.axes, optimum.point, strict=True)}
        trials = {name: np.array([a]) for name, a in known.items()}
        trials["effect_ratio"] = max(known.get("effect_ratio", 1.0), _FAINT_RATIO) * np.array(multiples)
        for axis in likelihood.axes:
            if axis.name in COUNTERPARTS:
                trials[axis.name] = axis.reach * np.array(shares)
        points = np.array(list(product(*(trials[axis.name] for axis in likelihood.axes))))
        if simple.costly and nests_shared(likelihood):
            points = np.vstack([points, embedded(likelihood, simple, optimum.point)])
        starts.extend(likelihood.best_of(points, climbs))
    return starts


def nests_shared(likelihood: Static) -> bool:
    """Whether the effects can have the disturbance's spatial process, as under KKP."""
    spaces = {axis.name: axis.log_det.links for axis in likelihood.axes if axis.log_det}
    return all(spaces[name] is spaces.get(own) for own, name in COUNTERPARTS.items() if name in spaces)


def embedded(likelihood: Static, simple: Static, point: Array) -> Array:
    """A point of a ``restricted`` likelihood, on the axes of the whole one."""
    known = {axis.name: a for axis, a in zip(simple.axes, point, strict=True)}
    if simple.shared and nests_shared(likelihood):
        known |= {own: known.get(name, 0.0) for own, name in COUNTERPARTS.items()}
    return np.array([known.get(axis.name, 0.0) for axis in likelihood.axes])


def escapes(likelihood: Static, optimum: Optimum) -> list[Array]:
    """Starts that differ from a maximum only in the effects' own process.

    Without effects their coefficients are flat, so a climb stops there, although faint effects along one
    eigenvector of the weights, with ``effect_error`` beside a bound, may fit better.
    """
    axes = likelihood.axes
    names = [axis.name for axis in axes]
    own = [i for i, name in enumerate(names) if name in COUNTERPARTS]
    thorough = likelihood.n <= THOROUGH_UNITS
    if not own or not (thorough or optimum.point[names.index("effect_ratio")] < _FAINT_RATIO):
        return []
    if likelihood.approximations:
        raise SlowIteration  # The scan goes up to the bounds.
    for i in own:
        if log_det := axes[i].log_det:
            log_det.widen(log_det.interval[0])
    scan = [_ESCAPE_SCAN.get(axis.name, [axis.free(a)]) for axis, a in zip(axes, optimum.point, strict=True)]
    places = np.array(list(product(*scan)))
    points = natural(axes, places)
    values = likelihood.profile(points)
    floor = optimum.value - CLOSE_RIVAL if thorough else optimum.value
    # One start towards each bound.
    sides = (np.flatnonzero(places[:, own[0]] < 0), np.flatnonzero(places[:, own[0]] >= 0))
    best = [side[np.argmax(values[side])] for side in sides]
    return [points[i] for i in best if values[i] > floor]
