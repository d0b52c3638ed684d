"""What the model classes share: the panel, their options, and the making of a finished fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from inspect import signature
from typing import Any, TypeVar, cast

import numpy as np

from spdpd._errors import (
    DataError,
    WeightsError,
)
from spdpd._inference import cautions
from spdpd._inference.covariances import identified
from spdpd._inference.estimates import Estimates, Settings
from spdpd._likelihood.blocks import BlockedDesign
from spdpd._likelihood.design import Design, durbin_terms
from spdpd._linalg.space import Space
from spdpd._notes import Note, announce
from spdpd._options import choose, named_values
from spdpd._panel.panel import Panel
from spdpd._panel.unheld import Unheld, needs_memory
from spdpd._partitioned.opening import open_panel
from spdpd._progress import Setting
from spdpd._results.fitted import Fitted
from spdpd._structure.names import VARIANCES
from spdpd._structure.structure import Structure
from spdpd._types import Array
from spdpd._weights.weights import Weights, as_weights

Spatial = bool | Weights
Durbin = bool | str | Sequence[str]
PARAMETERS = {"lag": "spatial_lag", "error": "spatial_error", "ma": "spatial_ma"}
F = TypeVar("F", bound=Fitted)
M = TypeVar("M", bound="Model")
# The options that say which observations count, and how much. No relative may lose them.
_SAMPLE_OPTIONS = ("absorb", "obs_weights")


def _models_initial_values(options: Mapping[str, Any]) -> bool:
    """Whether these are the options of a `DynamicError` that explains the first period by the regressors."""
    return "initial" in options and (options["initial"] == "endogenous" or options["effects"] == "individual")


class Model:
    """A formula, a panel and weights, joined by id."""

    _design: Design
    _structure: Structure
    _title: str
    # Whether the model can be fitted to data that is read in blocks of periods.
    _takes_blocks = False

    def __init__(
        self,
        formula: str,
        data: Any,
        weights: Weights | Mapping[Any, Weights],
        *,
        unit: str | None,
        time: str | None,
        unbalanced: str,
        spatial: Mapping[str, Spatial],
        durbin: Durbin,
        options: Mapping[str, Any],
        ordered: bool = False,
        initial: bool = False,
        extra: Sequence[str] | None = None,
        irregular: Mapping[str, Any] | None = None,
        heteroskedastic: bool = False,
    ) -> None:
        for option, value in spatial.items():
            if not isinstance(value, bool | np.bool_ | Weights):
                raise DataError(
                    f"{option} must be True, False or a Weights object, not a {type(value).__name__}."
                )
        others = {option: value for option, value in spatial.items() if isinstance(value, Weights)}
        self._panel: Panel = open_panel(
            formula,
            data,
            weights,
            obstacle=self._obstacle_to_blocks(spatial, options, heteroskedastic),
            all_durbin=isinstance(durbin, bool | np.bool_) and bool(durbin),
            unit=unit,
            time=time,
            unbalanced=unbalanced,
            others=others,
            extra=extra,
            ordered=ordered,
            initial=initial,
            initial_regressors=_models_initial_values(options),
            **(irregular or {}),
        )
        self._heteroskedastic = heteroskedastic
        self._spaces: dict[str, Space] = {
            PARAMETERS.get(option, option): self._panel.spaces.get(option, self._panel.space)
            for option, value in spatial.items()
            if option in others or value
        }
        for name, space in self._spaces.items():
            if not space.n_links:
                raise WeightsError(
                    f"The weights of {name} link no units, so it cannot be estimated. Check the weights."
                )
        self._durbin, common = durbin_terms(self._panel, durbin)
        self._notes: list[Note] = []
        if common:
            self._notes.append(
                Note(f"No Durbin term for {', '.join(common)}: the same for all units in a period.")
            )
        self._notes += cautions.lagged_outcome(self._panel.outcome_lags())
        self._options = {
            **{
                option: "own weights" if option in others else bool(value)
                for option, value in spatial.items()
            },
            "durbin": list(self._durbin),
            **options,
        }
        if irregular is not None:
            absorb = irregular["absorb"] or []
            self._options |= {
                "unbalanced": unbalanced,
                "absorb": [absorb] if isinstance(absorb, str) else list(absorb),
                "obs_weights": irregular["obs_weights"],
                "heteroskedastic": heteroskedastic,
            }
        self._arguments: dict[str, Any] = {
            "weights": self._lasting(weights),
            "unit": unit,
            "time": time,
            "unbalanced": unbalanced,
            **spatial,
        }
        if extra:
            self._arguments["instruments"] = list(extra)

    def _obstacle_to_blocks(
        self, spatial: Mapping[str, Spatial], options: Mapping[str, Any], heteroskedastic: bool
    ) -> str | None:
        """What keeps this model from being fitted in blocks of periods, why, and the nearest that can be."""
        if not self._takes_blocks:
            return (
                f"the model {type(self).__name__}, which is made for panels that fit in memory. "
                "FixedEffects, Pooled, RandomEffects, GeneralizedMoments and Dynamic read blocks."
            )
        if spatial.get("ma"):
            return (
                "ma: moving-average errors filter the data again at every step of the search. Use error=True."
            )
        if options.get("serial"):
            return (
                "serial=True: AR(1) errors tie each block to all the others. Use cov_type='clustered', which "
                "allows for any serial correlation."
            )
        if heteroskedastic:
            return (
                "heteroskedastic=True: that estimator goes over the data at every step. Use "
                "cov_type='clustered' for standard errors that allow for unequal variances."
            )
        return None

    @property
    def _in_blocks(self) -> bool:
        return isinstance(self._panel.y, Unheld)

    def _build_design(self, intercept: bool, lags: Sequence[str] | None = None, spread: int = 1) -> Design:
        """Collect the columns. Work on a block may hold ``spread`` times as many."""
        panel, structure = self._panel, self._structure
        arguments = self._durbin, intercept, structure.spaces.get("spatial_lag"), lags, structure.lag_space
        if not self._in_blocks:
            return Design.build(panel, *arguments)
        from spdpd._partitioned.design import PartitionedDesign

        filters = [
            structure.spaces[name] for name in ("spatial_lag", "spatial_error") if name in structure.spaces
        ]
        return PartitionedDesign(cast(Any, panel), filters, *arguments, spread)

    def _lasting(self, weights: Any) -> Weights | dict[Any, Weights]:
        """The weights as they were given, in a form that the caller cannot change."""
        if isinstance(weights, Mapping):
            return self._panel.given_weights(weights)
        if isinstance(weights, Weights) or self._panel.dropped_units:
            return as_weights(weights)
        return self._panel.weights

    def _relative(self, kind: type[M], **changes: Any) -> M:
        """Make a model of any kind on the same data, with the ``changes`` to its arguments.

        It has this model's formula, weights, ``unit``, ``time`` and ``unbalanced``, and each other option
        that ``kind`` takes. A value that means nothing to ``kind``, such as ``effects="time"`` to
        ``RandomEffects``, is refused as usual, and so is the loss of ``absorb`` or ``obs_weights``.
        The data is as it was when this model was made; after a pickle, only the columns that it has read.
        Warnings about the input are given again. A static relative of a dynamic model also fits the period
        of the initial values.
        """
        if self._in_blocks:
            raise needs_memory("A comparison with other models")
        taken = signature(kind).parameters
        for option in _SAMPLE_OPTIONS:
            if self._options.get(option) and option not in taken:
                raise DataError(f"{kind.__name__} does not take {option}, which this model has.")
        kept = {name: value for name, value in (self._options | self._arguments).items() if name in taken}
        return kind(**{"formula": self._panel.formula, "data": self._panel.source.table, **kept, **changes})

    def __repr__(self) -> str:
        panel = self._panel
        return f"<{type(self).__name__}: {panel.formula}; {panel.n:,} units, {panel.n_periods} periods>"

    def _need_periods(self, least: int, what: str) -> None:
        if self._panel.n_periods < least:
            raise DataError(f"{what} at least {least} periods, and the data has {self._panel.n_periods}.")

    def _settings(
        self, cov_type: str, cov_types: tuple[str, ...], logdet: str, seed: int, progress: Setting
    ) -> Settings:
        choose(f"cov_type of {type(self).__name__}", cov_type, cov_types)
        if self._in_blocks:
            cast(BlockedDesign, self._design).show_progress(progress)
        return Settings(cov_type, logdet, seed, progress)

    def _finish(
        self,
        kind: type[F],
        settings: Settings,
        found: Estimates,
        cov: Array,
        options: Mapping[str, Any] | None = None,
        **fields: Any,
    ) -> F:
        """Give the warnings that are due, and put a fit together.

        ``options`` are those of ``fit`` beyond the settings. ``fields`` replace or add to those of `Fitted`.
        """
        cov, unidentified = identified(self._structure, found.params, cov)
        entangled = map(Note, cautions.entangled(self._panel.shared_variables()))
        notes = announce([*self._notes, *found.notes, *unidentified, *entangled])
        usual: dict[str, Any] = {
            "model": type(self).__name__,
            "estimator": self,
            "title": self._title,
            "panel": self._panel,
            "design": self._design,
            "structure": self._structure,
            "options": {**self._options, **(options or {}), "seed": settings.seed},
            "settings": settings,
            "estimates": found,
            "cov": cov,
            "cov_type": settings.cov_type,
            "notes": (*self._panel.notes, *notes),
        }
        return kind(**usual | fields)

    def _checked(
        self, params: Any, names: Sequence[str], optional: Sequence[str] = ()
    ) -> dict[str, float] | None:
        """Named parameters for ``loglik``, or None if they are outside their ranges."""
        values = named_values(params, [*names, *optional])
        missing = [name for name in names if name not in values]
        if missing:
            raise DataError(f"The log-likelihood needs every parameter, and {missing} are missing.")
        inside = self._structure.admits(values) and all(values.get(name, 0) >= 0 for name in VARIANCES)
        return values if inside and values.get("sigma2_between", values.get("sigma2", 1)) > 0 else None
