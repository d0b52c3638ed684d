"""The scores as sums of martingale differences (Li and Qin 2021, equations 20 and 21)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spdpd._inference.forms import Scores
from spdpd._inference.scores import quadratic_forms
from spdpd._likelihood.blocks import Block
from spdpd._likelihood.design import Design, Task
from spdpd._linalg.operators import Kronecker, apply, invert
from spdpd._linalg.traces import Tracer
from spdpd._linalg.triangles import Triangles
from spdpd._structure.names import DISTURBANCE, Values
from spdpd._structure.serial import mean_direction, prais, prais_slope
from spdpd._structure.structure import Structure
from spdpd._types import Array


def _removed_share(structure: Structure, values: Values, periods: int) -> float:
    """Random effects shrink the units' means, and fixed ones remove them."""
    return structure.units.removed_share(structure.ratios(values, periods).get("effect_ratio", 0.0))


class Martingale:
    """The terms of a pooled or within model's estimating equations, one row for each parameter.

    There is a term for each unit where ``by_unit``, and otherwise for each unit and period. Rows
    are the scores in the coordinates of ``Scores.basis``.
    """

    def __init__(
        self,
        design: Design,
        structure: Structure,
        names: list[str],
        basis: Array,
        by_unit: bool,
        triangles: Triangles | None = None,
    ) -> None:
        self.design, self.structure = design, structure
        self.names, self.basis, self.by_unit = names, basis, by_unit
        self.triangles = triangles or Triangles(list(structure.spaces.values()) or [structure.home])
        raw = design.regressors
        self._places = [names.index(name) for name in raw]
        self._columns = np.empty((len(raw), *design.y.shape))
        if raw:
            stacked = np.array(list(raw.values())).reshape(len(raw), -1)
            self._columns = (basis[np.ix_(self._places, self._places)].T @ stacked).reshape(
                self._columns.shape
            )
        # The whitened regressors, and the values of the filters' coefficients that they were made for.
        self._whitened = self._columns
        self._whitened_at: list[float | None] | None = None

    def _whiten(self, panel: Array, values: Values) -> Array:
        structure, serial = self.structure, values.get("serial", 0.0)
        panel = apply(structure.whitener(values), panel, tolerance=0)
        if serial:
            panel = apply(prais(serial), panel.T).T
        panel, projection = self._without_effects(panel, values), structure.projection(values)
        return projection(panel) if projection else panel

    def _without_effects(self, panel: Array, values: Values) -> Array:
        if share := _removed_share(self.structure, values, panel.shape[1]):
            direction = self._direction(values)
            return panel - np.outer(panel @ direction, direction * share)
        return panel

    def _direction(self, values: Values) -> Array:
        """The unit vector along which a unit effect lies, in the periods at hand."""
        return mean_direction(values.get("serial", 0.0), self.design.periods)

    def _whitened_regressors(self, values: Values) -> Array:
        key = [values.get(name) for name in (*DISTURBANCE, "serial")]
        if key != self._whitened_at:
            self._whitened = np.array([self._whiten(column, values) for column in self._columns])
            self._whitened_at = key
        return self._whitened

    def residuals(self, values: Values) -> Array:
        """The estimated innovations."""
        return np.ascontiguousarray(self._whiten(self.design.disturbance(values), values))

    def __call__(self, values: Values) -> Array:
        structure, sigma2 = self.structure, values["sigma2"]
        e = self.residuals(values)
        n, periods = e.shape
        serial = values.get("serial", 0.0)
        direction = np.zeros(periods) if structure.units.keeps_means else self._direction(values)
        variances = sigma2 * (1 - direction**2)
        bias = structure.lost_traces(values)
        share = 1 - structure.periods.rank / n

        rows = np.zeros((len(self.names), n) if self.by_unit else (len(self.names), n, periods))

        def add(name: str, partner: Array, centre: Array | float = 0.0) -> None:
            # A term is the innovation times its partner, less the expectation of that product.
            row = rows[self.names.index(name)]
            if self.by_unit:
                unit_centre = np.sum(centre, axis=-1) if np.ndim(centre) else centre
                row += np.einsum("it,it->i", partner, e) - unit_centre
            else:
                row += partner * e - centre

        for place, column in zip(self._places, self._whitened_regressors(values), strict=True):
            add(self.names[place], column)
        for name, operator in structure.generators(values).items():
            diagonal, partner = self.triangles.split(operator, e)
            partner += diagonal[:, None] * e
            if name == "spatial_lag":
                # The whitened W y, added above, holds K e beside its mean.
                partner -= self.triangles.apply(operator, e)
            add(name, partner, np.outer(diagonal - bias.get(name, 0.0) / n, variances))
        if structure.serial:
            operator = (prais_slope(serial), *invert(prais(serial)))
            centre = (
                Tracer(periods).diagonals([operator])[0, 0]
                - direction * apply(operator, direction[:, None])[:, 0]
            )
            add("serial", apply(operator, e.T).T, sigma2 * share * centre)
        add("sigma2", e / (2 * sigma2), share * variances / (2 * sigma2))
        rows /= sigma2
        return rows.reshape(len(rows), -1)

    def admits(self, values: Values) -> bool:
        """Whether the parameters are inside their ranges."""
        return self.structure.admits(values) and values["sigma2"] > 0

    def resampled(self, values: Values, innovations: Array) -> Martingale:
        """The terms of a new panel, generated from these parameters and innovations."""
        design, structure = self.design, self.structure
        y = apply(invert(prais(values.get("serial", 0.0))), innovations.T).T
        y = apply(invert(structure.whitener(values)), y, tolerance=0)
        y = y + design.combination(values, leave=["time_lag"])
        x = dict(design.x)
        if "time_lag" in x:
            x["time_lag"] = before = x["time_lag"].copy()
            for t in range(y.shape[1]):
                if t > 0:
                    before[:, t] = y[:, t - 1]
                y[:, t] += values["time_lag"] * before[:, t]
        if "spatial_lag" in structure.spaces:
            y = structure.spaces["spatial_lag"].solve(values["spatial_lag"], y, tolerance=0)
        sample = replace(design, y=y, x=x)
        return Martingale(sample, structure, self.names, self.basis, self.by_unit, self.triangles)


class _BlockMartingale(Martingale):
    """The part of each unit's terms that some periods give, without serial correlation."""

    def __init__(self, block: Block, structure: Structure, names: list[str], values: Values) -> None:
        assert block.means is not None
        share, means = _removed_share(structure, values, block.periods), block.means
        x = {name: column - share * means.x[name] for name, column in block.x.items()}
        net = replace(block, y=block.y - share * means.y, x=x)
        super().__init__(net, structure, names, np.eye(len(names)), by_unit=True)

    def _without_effects(self, panel: Array, values: Values) -> Array:
        return panel

    def _direction(self, values: Values) -> Array:
        return np.full(self.design.y.shape[1], self.design.periods**-0.5)


def _unit_terms(block: Design, structure: Structure, values: Values) -> Array:
    """Each unit's term in each score: (parameters, n)."""
    white = structure.whitening(values, block.periods)
    covariances = structure.covariances(white)
    quadratic = quadratic_forms(structure, white, covariances)
    names = list(dict.fromkeys([*block.x, *quadratic]))
    if isinstance(block, Block):
        terms = _BlockMartingale(block, structure, names, values)(values)
    else:
        terms = Martingale(block, structure, names, np.eye(len(names)), by_unit=True)(values)
    if not structure.units.has_ratio:
        return terms

    def of_residuals(operator: Kronecker) -> Array:
        return block.apply(operator @ white.whitener, lambda design: design.disturbance(values))

    # The scores of the variances and of the serial coefficient never mix units.
    weighted = of_residuals(covariances.precision) / 2
    for name in quadratic.keys() - structure.spaces.keys():
        terms[names.index(name)] = np.einsum("it,it->i", weighted, of_residuals(quadratic[name]))
    return terms


def terms_task(structure: Structure, values: Values) -> Task[Array]:
    """What `clustered_meat` needs of the data."""
    return Task(_unit_terms, (structure, values))


def clustered_meat(design: Design, structure: Structure, scores: Scores, values: Values) -> Array:
    """The covariance of the scores, from the spread of their terms over the units."""
    terms = scores.basis.T @ design.reduce(terms_task(structure, values))
    terms -= terms.mean(axis=1, keepdims=True)
    return terms @ terms.T
