"""The equations of a short dynamic panel: their columns, and the cross products of those."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy.linalg import qr

from spdpd._errors import DataError
from spdpd._likelihood.design import INTERCEPT, Design, check_rank, independent_columns
from spdpd._likelihood.short_kinds import InitialValues
from spdpd._likelihood.whitened import Batch
from spdpd._linalg.compress import compress
from spdpd._linalg.polynomials import Monomial
from spdpd._linalg.reduced import Columns
from spdpd._linalg.space import Space
from spdpd._panel.panel import Panel
from spdpd._structure.names import Values
from spdpd._types import Array

# Relative differences this small come from arithmetic on equal values.
_ROUNDING = 1e-13
# With fewer units than this for each regressor, the initial equation would fit much of its own noise.
_UNITS_PER_REGRESSOR = 4
# A residual below this share of the initial values is what rounding leaves of an exact fit.
_EXACT_FIT = 1e-10
# Cross sections are compared in full only if they agree on about this many units.
_SAMPLED_UNITS = 64
# Cross sections are lagged in this many parts, which bounds the memory.
_PARTS = 6
# The last column, as error messages name it.
_OUTCOME = "The outcome"


def _is_common(column: Array) -> bool:
    # Whether all units have the same value in each period. The first period may have no values.
    known = column[:, 1:] if np.isnan(column[:, 0]).all() else column
    return bool((np.ptp(known, axis=0) <= _ROUNDING * np.abs(known).max(axis=0)).all())


def _initial_regressors(panel: Panel, design: Design, kind: InitialValues) -> dict[str, Array]:
    # The Bhargava-Sargan approximation: every period's regressors, or their means if those are too many.
    levels = panel.x | {term: panel.space.lag(panel.x[name]) for name, term in design.durbin.items()}
    # In one cross section, period dummies and trends say nothing that the intercept does not.
    levels = {name: column for name, column in levels.items() if not _is_common(column)}
    for name, column in levels.items():
        if np.isnan(column).any():
            raise DataError(
                f"{name!r} is missing in the first period, which this model needs. Supply it, or drop that "
                "period."
            )
    varying = {
        name: kind.transform(column) for name, column in levels.items() if np.ptp(column, axis=1).any()
    }
    found = {INTERCEPT: np.ones(panel.n)} | {
        name: column[:, 0] for name, column in levels.items() if name not in varying
    }
    if len(varying) * panel.n_periods <= panel.n / _UNITS_PER_REGRESSOR:
        for name, column in varying.items():
            periods = panel.periods[-column.shape[1] :]
            found |= {f"{name}[{period}]": column[:, t] for t, period in enumerate(periods)}
    else:
        found |= {f"{name}[mean]": column.mean(axis=1) for name, column in varying.items()}
    if len(found) >= panel.n:
        raise DataError(
            f"The initial equation has {len(found)} regressors for {panel.n} units. Use fewer regressors."
        )
    columns = {name: column[:, None] for name, column in found.items()}
    return {
        f"initial:{name}": found[name]
        for name in independent_columns(compress(list(columns.values())), columns)
    }


def _in_one_basis(arrays: Iterable[Array]) -> tuple[Array, list[Array]]:
    """An orthonormal basis of the cross sections of some (n, T) arrays, and the arrays' coordinates."""
    # Most of them recur, as a lagged outcome or as a regressor of the initial equation.
    distinct: list[Array] = []
    alike: dict[bytes, list[int]] = {}

    def place(section: Array) -> int:
        candidates = alike.setdefault(section[:: 1 + len(section) // _SAMPLED_UNITS].tobytes(), [])
        for i in candidates:
            if np.array_equal(distinct[i], section):
                return i
        candidates.append(len(distinct))
        distinct.append(section)
        return candidates[-1]

    places = [[place(section) for section in array.T] for array in arrays]
    basis, triangle = qr(np.array(distinct).T, overwrite_a=True, mode="economic", check_finite=False)
    return basis, [triangle[:, columns] for columns in places]


def _sample_columns(
    given: dict[str, Array], columns: dict[str, Array], kind: InitialValues, ones: Array | None
) -> tuple[dict[str, Array], Array]:
    # The coordinates of the equations after the initial one, less the (period, column) means that period
    # effects take along the ones. Without those effects there are no rows of means.
    removed, means = list(kind.absorbing), np.empty((0, len(given)))
    if ones is not None:
        means = np.column_stack([ones.T @ column for column in columns.values()]).reshape(len(given), -1).T
        means /= np.vdot(ones, ones)
        columns = {name: columns[name] - ones * mean for name, mean in zip(given, means.T, strict=True)}
        removed.append("period")
    check_rank(compress(list(columns.values())), given, len(given) - 1, " and ".join(removed) or None)
    return columns, means


def _modelled_outcome(first: Array, basis: Array) -> tuple[Array, Array]:
    # The outcome of the initial equation: its coordinates in the regressors' basis, and what is left.
    explained = basis.T @ first
    rest = first - basis @ explained
    if np.linalg.norm(rest) <= _EXACT_FIT * np.linalg.norm(first):
        raise DataError(
            "The regressors explain the initial values exactly, so those cannot be modelled as random."
        )
    return explained, rest


def _filter_products(sections: Columns, space: Space) -> dict[Monomial, Array]:
    """The orthonormal sections' products with I, W, W' and W'W."""
    crosses, squares = [], []
    for part in np.array_split(sections.block, min(_PARTS, sections.count), axis=1):
        block = space.lag(part)
        crosses.append(sections.correlate(block))
        squares.append(sections.correlate(space.lag(block, transposed=True)))
    cross, square, forward, back = np.hstack(crosses), np.hstack(squares), (space, False), (space, True)
    return {
        (): np.eye(len(cross)),
        (forward,): cross,
        (back,): cross.T,
        (back, forward): (square + square.T) / 2,
    }


class Equations:
    """The system's columns [intercepts, initial regressors, X, y_(t-1), y], in an orthonormal basis.

    Period effects give each equation after the initial one an intercept. These and the initial regressors
    enter a single equation each, so they are held as one cross section. All are held by their coordinates in
    ``sections``, an orthonormal basis of the data's distinct cross sections.
    """

    def __init__(self, panel: Panel, design: Design, kind: InitialValues, time_effects: bool = False) -> None:
        self.kind, self.n = kind, panel.n
        given = {name: kind.transform(column) for name, column in {**design.x, _OUTCOME: design.y}.items()}
        initial = _initial_regressors(panel, design, kind) if kind.modelled else {}
        start = [kind.transform(panel.y[:, :2])[:, 0], *initial.values()] if kind.modelled else []
        sections, (ones, *found) = _in_one_basis(
            [np.ones((self.n, 1)), *given.values(), *(column[:, None] for column in start)]
        )
        self.sections, rank = Columns(sections), len(ones)
        columns = dict(zip(given, found, strict=False))
        columns, means = _sample_columns(given, columns, kind, ones if time_effects else None)
        basis, corner, explained = np.empty((rank, 0)), np.empty((0, 0)), np.empty(0)
        if kind.modelled:
            first, *regressors = found[len(given) :]
            basis, corner = np.linalg.qr(np.hstack(regressors))
            explained, rest = _modelled_outcome(first[:, 0], basis)
            columns = {name: np.hstack([np.zeros((rank, 1)), column]) for name, column in columns.items()}
            columns[_OUTCOME][:, 0] = rest
        self.intercepts = [f"intercept of equation {t}" for t in range(len(means))]
        self.names = [*self.intercepts, *initial, *design.x]
        triangle = compress(list(columns.values()))
        check_rank(triangle, columns, len(design.x), None)
        periods, root = len(means), self.n**0.5
        single = periods + len(initial)
        self.triangle = np.zeros((single + len(columns), single + len(columns)))
        self.triangle[:periods, :periods] = root * np.eye(periods)
        self.triangle[:periods, single:] = root * means
        self.triangle[periods:single, periods:single] = corner
        self.triangle[periods:single, -1] = explained
        self.triangle[single:, single:] = triangle
        # (section, column, equation)
        self.main = np.ascontiguousarray(
            np.tensordot(np.array(list(columns.values())), np.linalg.inv(triangle), (0, 0)).transpose(0, 2, 1)
        )
        self.count = self.main.shape[2]
        self.single = np.hstack([np.tile(ones / root, periods), basis])
        # The equation that each of those columns enters.
        self._places = np.array([*range(self.count - periods, self.count), *[0] * len(initial)], dtype=int)
        self.section_products = _filter_products(self.sections, panel.space)
        plain = np.hstack([self.single, self.main.reshape(rank, -1)])
        same, cross, _, lagged = self.section_products.values()
        self._terms = same, -cross - cross.T, lagged
        self._products = np.array([plain.T @ term @ plain for term in self._terms])

    def products(self, error: Array, precision: Array) -> Array:
        """``Z' (precision (x) R'R) Z`` for a batch of coefficients and precision matrices."""
        # The first q columns enter a single equation, and the other p enter all.
        q, p, flat = len(self._places), self.main.shape[1], precision.reshape(len(error), -1)
        total = np.zeros((len(error), q + p, q + p))
        rows = precision[:, self._places]
        by_column, corner = rows.transpose(1, 0, 2), rows[:, :, self._places]
        for power, products in enumerate(self._products):
            weight = error[:, None, None] ** power
            main = (
                products[q:, q:]
                .reshape(p, self.count, p, self.count)
                .transpose(1, 3, 0, 2)
                .reshape(-1, p * p)
            )
            total[:, q:, q:] += weight * (flat @ main).reshape(-1, p, p)
            mixed = products[:q, q:].reshape(q, p, self.count).transpose(0, 2, 1)
            total[:, :q, q:] += weight * (by_column @ mixed).transpose(1, 0, 2)
            total[:, :q, :q] += weight * corner * products[:q, :q]
        total[:, q:, :q] = total[:, :q, q:].transpose(0, 2, 1)
        return total

    def along(self, direction: Array) -> Array:
        """The columns with the equations combined by these weights, as combinations of the `sections`."""
        return np.hstack([self.single * direction[self._places], self.main @ direction])

    def filtered(self, error: float) -> Array:
        """The cross products of the `sections` after R."""
        plain, cross, lagged = self._terms
        return plain + error * (cross + error * lagged)

    def period_map(self) -> Array:
        """The matrix that takes the equations' intercepts to the period effects."""
        return self.kind.period_map(len(self.intercepts))

    def residual(self, values: Values) -> Array:
        """The coefficients of the disturbances."""
        return self.triangle @ [*(-values[name] for name in self.names), 1.0]

    def matrices(self, values: Batch) -> tuple[Array, Array]:
        """B and C for a batch of parameters."""
        return self.kind.matrices(values, self.count)

    def directions(self, spatial: Array, plain: Array) -> tuple[Array, Array]:
        """The non-zero d and the g with ``C g = d B g`` and ``g' B g = 1``."""
        root = np.linalg.inv(np.linalg.cholesky(spatial))
        sizes, vectors = np.linalg.eigh(root @ plain @ root.T)
        kept = np.argsort(-np.abs(sizes))[: self.kind.plain_rank]
        return sizes[kept], (root.T @ vectors[:, kept]).T
