"""The options that say how a table may be irregular. A fit keeps them, to read new tables alike."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spdpd._linalg.space import Space
from spdpd._panel.changing import Layer, Schedule, cut_by_period, lay_out, rows_for, uncovered_cells
from spdpd._panel.further import Further
from spdpd._panel.gaps import GAP_KINDS, Reading, split_gaps
from spdpd._panel.grid import Grid
from spdpd._panel.irregular import Absorbed, Irregular
from spdpd._panel.sample import MAIN
from spdpd._weights.spaces import equal
from spdpd._weights.weights import Weights


@dataclass(frozen=True)
class Rules:
    """What a gap means, the further columns, the main weights by period, and the further weights."""

    unbalanced: str
    further: Further
    schedule: Schedule | None
    others: dict[str, Layer]

    @property
    def allow_gaps(self) -> bool:
        return self.unbalanced in GAP_KINDS or self.schedule is not None

    def for_new_data(self) -> Rules:
        """Leave out the observation weights, which a prediction does not need."""
        return replace(self, further=replace(self.further, obs_weights=None))

    def layers(self, periods: pd.Index, units: pd.Index, overall: Weights) -> list[Layer]:
        """Return the main weights of any periods for the fitted units, given the fit's ``overall`` ones."""
        space = overall._space
        if self.schedule is None:
            return [Layer.whole(space, overall.normalize)] * len(periods)
        weights, ranks = self.schedule.of(periods), overall._rank[space.order]
        return lay_out(weights, {one: rows_for(one, units, ranks) for one in dict.fromkeys(weights)})

    def irregular(
        self,
        reading: Reading,
        grid: Grid,
        layers: list[Layer],
        space: Space,
        fitted: list[Absorbed] | None = None,
    ) -> Irregular | None:
        """Describe a table; None if it could not be irregular. ``fitted`` has the labels of the effects."""
        if reading.gaps is None and not self.further.columns:
            return None
        n_periods = len(grid.periods)
        gaps = np.zeros((space.n, n_periods), bool) if reading.gaps is None else reading.gaps
        missing, absent = split_gaps(gaps, uncovered_cells(layers), self.unbalanced)
        changing = {}
        constant = self.schedule is None or all(equal(layer.matrix, space.matrix) for layer in set(layers))
        if absent.any() or not constant:
            others = {name: [layer] * n_periods for name, layer in self.others.items()}
            changing = cut_by_period({MAIN: layers, **others}, absent)
        further, cells = reading.further, reading.cells
        return Irregular(
            missing, absent, changing, further.absorbed(grid, cells, fitted), further.obs_weights(grid, cells)
        )
