"""From a formula, a long table and weights to a `Panel`."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spdpd._errors import DataError
from spdpd._linalg.space import Space
from spdpd._panel.changing import Layer, Schedule, new_island_notes, uncovered_cells
from spdpd._panel.clusters import Clusters
from spdpd._panel.columns import Evaluator
from spdpd._panel.dropping import Drop, drop_or_refuse, dropped_units, warn_of_drops
from spdpd._panel.evaluate import Role, evaluate, frame_for, raise_together
from spdpd._panel.formula import Side, as_formula, parse, parse_terms, warn_of_misreadings
from spdpd._panel.further import Further
from spdpd._panel.gaps import (
    GAP_KINDS,
    Reading,
    gap_notes,
    read_with_gaps,
    refuse_emptiness,
    refuse_uncovered,
    require_complete,
)
from spdpd._panel.grid import Grid, Incomplete, read_grid
from spdpd._panel.irregular import Irregular
from spdpd._panel.join import with_unlisted
from spdpd._panel.panel import Panel
from spdpd._panel.rules import Rules
from spdpd._panel.sample import MAIN, Sample, join_schedule, join_weights
from spdpd._panel.shifts import Shifter
from spdpd._panel.source import Source
from spdpd._tabular import frames
from spdpd._tabular.labels import count, examples
from spdpd._weights.weights import as_weights


@dataclass(frozen=True)
class _Settled:
    """The units that stay, their columns and each period's main weights, and the units that had to go."""

    sample: Sample
    evaluators: dict[Role, Evaluator]
    reading: Reading
    layers: list[Layer]
    drops: list[Drop]


def build_panel(
    formula: str,
    data: Any,
    weights: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    unbalanced: str = "raise",
    others: Mapping[str, Any] | None = None,
    extra: Sequence[str] | None = None,
    ordered: bool = False,
    initial: bool = False,
    initial_regressors: bool = False,
    absorb: str | Sequence[str] | None = None,
    obs_weights: str | None = None,
    allowed_gaps: bool = False,
) -> Panel:
    """Evaluate a formula on a long table, and join its units to the weights by id.

    Parameters
    ----------
    formula : str
    data : pandas or polars DataFrame, or Arrow table
    weights : Weights, or anything that `Weights` takes, or a mapping from periods to those
    unit, time : hashable, optional
        Column names; by default the two levels of the index.
    unbalanced : {"raise", "missing", "absent", "drop_units"}
        What a gap means: a row that is not there, or that holds NaN. Dropping its unit cuts the map, which
        biases the spatial coefficients.
    others : mapping, optional
        Further weights, by the name of their option.
    extra : list of str, optional
        Further right-hand-side terms.
    ordered : bool
        Refuse periods whose order is ambiguous, or which have a gap.
    initial : bool
        The first period only supplies initial values: regressors may be NaN there, and a level that occurs
        nowhere else gets no column.
    initial_regressors : bool
        The model needs the regressors in that period all the same, so a lag may not start there.
    absorb : str or list of str, optional
        Further effects, such as "state:year" and "fips[year]".
    obs_weights : str, optional
        The column of observation weights.
    allowed_gaps : bool
        Whether the model can fit gaps and weights that change. If not, asking for them is an error.
    """
    _check_options(unbalanced, weights, allowed_gaps)
    sides, formula_notes = _read_formula(formula, extra)
    further = Further.parse(absorb, obs_weights)
    table = frames.snapshot(data)
    frame = frame_for(table, list(sides.values()), (unit, time, *further.columns))
    shifted = any(side.shifts for side in sides.values())
    grid = read_grid(frame, unit, time, ordered or shifted)
    shifter, rows, shift_notes = None, None, []
    if shifted:
        spare = 1 if initial and not initial_regressors else 0
        right = [side for role, side in sides.items() if role != "outcome"]
        shifter, periods = Shifter.of(sides["outcome"], right, spare, unbalanced in GAP_KINDS), grid.periods
        frame, grid, rows = shifter.apply(frame, grid, sides.values())
        shift_notes = shifter.notes(periods)
    whole, schedule, join_notes = _join(frame, grid, weights, others or {}, unbalanced)
    whole = replace(whole, kept=rows)
    settled = _settle(whole, sides, further, unbalanced, initial, allowed_gaps)
    sample, evaluators, reading = settled.sample, settled.evaluators, settled.reading
    spaces, units = sample.other_spaces(), sample.units()
    rules = Rules(unbalanced, further, schedule, _other_layers(sample, spaces))
    irregular = rules.irregular(reading, sample.grid, settled.layers, sample.space)
    if irregular is not None:
        irregular = irregular.or_none()
    notes = [
        *formula_notes,
        *_period_notes(grid),
        *shift_notes,
        *join_notes,
        *warn_of_drops(whole, sample, settled.drops, allowed_gaps),
        *_island_notes(sample),
        *_irregular_notes(irregular, sample, units, reading),
        *evaluators["outcome"].notes,
        *evaluators["regressors"].notes,
    ]
    read = [name for side in sides.values() for name in side.columns if frames.has_column(frame, name)]
    ((outcome, y),) = reading.columns["outcome"].items()
    return Panel(
        formula=formula,
        outcome=outcome,
        units=units,
        periods=grid.periods,
        y=y,
        x=reading.columns["regressors"],
        extra=reading.columns.get("extra", {}),
        intercept=sides["regressors"].intercept,
        terms=evaluators["regressors"].terms,
        weights=sample.main.weights,
        space=sample.space,
        spaces=spaces,
        irregular=irregular,
        notes=notes,
        dropped_units=dropped_units(settled.drops),
        source=Source(table, [unit, time, *further.columns, *read]),
        _evaluators=evaluators,
        _keys=(unit, time),
        _index=sample.frame.index.copy(),
        _cells=reading.cells,
        _rows=sample.kept,
        _shifter=shifter,
        _levels=grid.levels,
        _initial=initial,
        _rules=rules,
        _clusters=Clusters(table, sample.kept),
    )


def _check_options(unbalanced: str, weights: Any, allowed_gaps: bool) -> None:
    if unbalanced not in ("raise", "drop_units", *GAP_KINDS):
        kinds = "'missing', 'absent', " if allowed_gaps else ""
        raise DataError(f"unbalanced must be {kinds}'raise' or 'drop_units', not {unbalanced!r}.")
    if allowed_gaps:
        return
    if unbalanced in GAP_KINDS:
        raise DataError(
            f"This model has no estimator for unbalanced={unbalanced!r}. FixedEffects, Pooled, RandomEffects "
            "and Dynamic take gaps."
        )
    if isinstance(weights, Mapping):
        raise DataError(
            "This model takes one Weights for all periods, not a mapping. FixedEffects, Pooled and Dynamic "
            "take weights that change over time."
        )


def _join(
    frame: pd.DataFrame, grid: Grid, weights: Any, others: Mapping[str, Any], unbalanced: str
) -> tuple[Sample, Schedule | None, list[str]]:
    """Join the weights; also return their schedule, if they have one, and what the summary should say."""
    if isinstance(weights, Mapping):
        refuse_emptiness(grid)
        schedule, notes = Schedule.read(weights)
        sample, remarks = join_schedule(frame, grid, schedule, others)
        return sample, schedule, notes + remarks
    notes = []
    if unbalanced in GAP_KINDS:
        refuse_emptiness(grid)
        source, weights = weights, as_weights(weights)
        if weights is not source:
            notes.append("The weights were row-standardised.")
        grid = with_unlisted(grid, weights)
    sample, remarks = join_weights(frame, grid, {MAIN: weights, **others})
    return sample, None, notes + remarks


def _read_formula(formula: str, extra: Sequence[str] | None) -> tuple[dict[Role, Side], list[str]]:
    """Parse the sides; also return notes on the parts that do not mean what they seem to."""
    outcome, regressors = parse(formula)
    sides: dict[Role, Side] = {"outcome": outcome, "regressors": regressors}
    if not extra:
        return sides, warn_of_misreadings(formula)
    sides["extra"] = parse_terms(extra)
    notes = warn_of_misreadings(formula)
    return sides, notes + warn_of_misreadings(as_formula(extra), known=notes)


def _settle(
    sample: Sample,
    sides: dict[Role, Side],
    further: Further,
    unbalanced: str,
    initial: bool,
    allowed_gaps: bool,
) -> _Settled:
    """Evaluate the sides, dropping incomplete units, if that is allowed, until none is left."""
    drops: list[Drop] = []
    while True:
        # Levels and centres are learnt afresh, from the units that stay.
        evaluators = {role: Evaluator(side, outcome=role == "outcome") for role, side in sides.items()}
        layers = sample.layers()
        try:
            if unbalanced in GAP_KINDS or sample.by_period is not None:
                reading = _read_gapped(sample, layers, evaluators, further, unbalanced, initial)
            else:
                reading = _read_balanced(sample, evaluators, further, initial)
        except Incomplete as error:
            sample, drop = drop_or_refuse(sample, error, unbalanced, allowed_gaps)
            drops.append(drop)
        else:
            return _Settled(sample, evaluators, reading, layers, drops)


def _read_balanced(
    sample: Sample, evaluators: dict[Role, Evaluator], further: Further, initial: bool
) -> Reading:
    frame, grid = sample.frame, sample.grid
    cells = grid.cells(sample.positions())
    first = grid.period_codes == 0 if initial and further.columns else None
    further_rows = further.read(frame, grid, first)
    raise_together(further_rows.faults(grid, first))
    return Reading(evaluate(evaluators, frame, grid, cells, initial), cells, further_rows, gaps=None)


def _read_gapped(
    sample: Sample,
    layers: list[Layer],
    evaluators: dict[Role, Evaluator],
    further: Further,
    unbalanced: str,
    initial: bool,
) -> Reading:
    grid, positions = sample.grid, sample.positions()
    reading = read_with_gaps(evaluators, further, sample.frame, grid, positions, initial)
    if sample.by_period is not None:
        assert reading.gaps is not None
        uncovered = uncovered_cells(layers)
        refuse_uncovered(reading.gaps, uncovered, sample.units(), grid.periods)
        if unbalanced not in GAP_KINDS:
            require_complete(reading.gaps & ~uncovered, grid, positions)
    return reading


def _other_layers(sample: Sample, spaces: dict[str, Space]) -> dict[str, Layer]:
    return {name: Layer.whole(space, sample.joined[name].weights.normalize) for name, space in spaces.items()}


def _irregular_notes(
    irregular: Irregular | None, sample: Sample, units: pd.Index, reading: Reading
) -> list[str]:
    if irregular is None:
        return []
    notes = gap_notes(irregular, units, reading.cells)
    if irregular.changing:
        islands = np.diff(sample.space.matrix.indptr) == 0
        notes += new_island_notes(irregular.changing[MAIN], irregular.absent, islands, units)
    return notes


def _period_notes(grid: Grid) -> list[str]:
    if not grid.ambiguous:
        return []
    return [
        f"The time order of the periods is a guess ({examples(grid.periods, most=3)}); no estimate uses it."
    ]


def _island_notes(sample: Sample) -> list[str]:
    islands = sample.islands()
    if not islands:
        return []
    return [f"The weights have {count(len(islands), 'island')} with a zero row ({examples(islands)})."]
