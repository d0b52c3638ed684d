"""From the flags of ``spdpd fit`` and ``spdpd report`` to a model and its input."""

import inspect
import re
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

import spdpd
from spdpd._cli.arguments import FIT_OPTIONS, MODEL_OPTIONS, MODELS, SPATIAL, TERM_LISTS, UsageError, flag
from spdpd._cli.blocks import in_blocks, listed_units
from spdpd._cli.restrict import check_formula
from spdpd._cli.weights import (
    WeightsFile,
    given_ids,
    known_names,
    main_files,
    read_weights,
    takes_ids_from_data,
)
from spdpd._panel.absorb import parse_absorb
from spdpd._panel.formula import Side, parse, parse_terms
from spdpd._partitioned.opening import InBlocks
from spdpd._report.study import Study

# A comma that is outside backticks and brackets.
_LIST_COMMA = re.compile(r",(?=(?:[^`]*`[^`]*`)*[^`]*$)(?![^(]*\))")
# The options that name a column, which may be called "none".
_COLUMNS = ("obs_weights", "clusters")


@dataclass(frozen=True)
class Inputs:
    """A study, and how its files were read."""

    study: Study
    # The arguments of `read_table` that follow the path.
    reading: dict[str, Any]
    files: dict[str, WeightsFile]
    # The path for each spatial term that has weights of its own.
    term_files: dict[str, str]


def _given(arguments: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    given = {name: value for name, value in vars(arguments).items() if name in names}
    return given | {name: None for name, value in given.items() if value == "none" and name not in _COLUMNS}


def _check_applies(options: dict[str, Any], function: Callable[..., Any], model: str) -> None:
    parameters = inspect.signature(function).parameters
    for name in options:
        if name not in parameters:
            raise UsageError(f"{flag(name)} does not apply to --model {model}.")


def _term_lists(options: dict[str, Any]) -> list[Side]:
    """Check the options that list terms, and replace each by its terms as formulaic spells them."""
    sides = []
    for name in (name for name in TERM_LISTS if name in options):
        texts = [text.strip() for value in options[name] for text in _LIST_COMMA.split(value) if text.strip()]
        if not texts and name != "durbin":
            raise UsageError(f"{flag(name)} needs at least one term.")
        check_formula("_ ~ " + " + ".join(texts))
        sides.append(parse_terms(texts))
        options[name] = texts or True
    return sides


def _further_columns(arguments: Namespace) -> tuple[list[str], list[str]]:
    """Return the columns of categories, and those of quantities, that options name."""
    terms = parse_absorb(getattr(arguments, "absorb", None))
    categories = [name for term in terms for name in term.categories]
    quantities = [term.slope for term in terms if term.slope is not None]
    if "clusters" in arguments:
        categories.append(arguments.clusters)
    if "obs_weights" in arguments:
        quantities.append(arguments.obs_weights)
    return categories, quantities


def _reading(arguments: Namespace, sides: list[Side], ids: pd.Index | None) -> dict[str, Any]:
    keys = [arguments.unit, arguments.time]
    factors = [factor for side in sides for factor in side.factors]
    quantities = {
        name for factor in factors for name in factor.columns.values() if name not in factor.categories
    }
    further_categories, further_quantities = _further_columns(arguments)
    quantities.update(further_quantities)
    columns = (
        keys + [name for side in sides for name in side.columns] + further_categories + further_quantities
    )
    return {
        "columns": list(dict.fromkeys(columns)),
        "labels": sorted({*keys, *(set(columns) - quantities)}),
        "ids": ids,
        "encoding": arguments.encoding,
        "separator": "\t" if arguments.separator in ("tab", "\\t") else arguments.separator,
        "decimal": arguments.decimal,
        "sheet": arguments.sheet,
    }


def _read_data(arguments: Namespace, reading: dict[str, Any]) -> pd.DataFrame | InBlocks:
    from spdpd._files.tables import read_table

    return in_blocks(arguments, reading["columns"]) or read_table(arguments.data, **reading)


def _read_files(
    arguments: Namespace, sides: list[Side], main: list[str], others: list[str]
) -> tuple[pd.DataFrame | InBlocks, dict[str, Any], dict[str, WeightsFile]]:
    """Read the data and each weights file, first whichever tells the other how to name the units."""
    paths = list(dict.fromkeys([*main, *others]))
    if takes_ids_from_data(arguments):
        reading = _reading(arguments, sides, None)
        data = _read_data(arguments, reading)
        listed = listed_units(data, arguments.unit).unique()
        return data, reading, {path: read_weights(arguments, path, listed) for path in paths}
    ids = given_ids(arguments)
    files = {path: read_weights(arguments, path, ids) for path in paths}
    reading = _reading(arguments, sides, known_names([files[path].weights for path in main]))
    return _read_data(arguments, reading), reading, files


def read_inputs(arguments: Namespace) -> Inputs:
    """Check the flags, and read the files that they name."""
    model_class = getattr(spdpd, MODELS[arguments.model])
    options, fit_options = _given(arguments, MODEL_OPTIONS), _given(arguments, FIT_OPTIONS)
    term_files = {name: path for name in SPATIAL if (path := getattr(arguments, f"{name}_weights", None))}
    for name in term_files:
        if not options.setdefault(name, True):
            raise UsageError(f"--no-{flag(name).removeprefix('--')} contradicts {flag(name)}-weights.")
    _check_applies(options, model_class, arguments.model)
    _check_applies(fit_options, model_class.fit, arguments.model)
    check_formula(arguments.formula)
    sides = [*parse(arguments.formula), *_term_lists(options)]

    main = main_files(arguments)
    by_period = main if isinstance(main, dict) else {}
    main_paths = [main] if isinstance(main, str) else list(main.values())
    data, reading, files = _read_files(arguments, sides, main_paths, list(term_files.values()))
    if arguments.subset_weights:
        units = listed_units(data, arguments.unit)
        files = {
            path: file.cut(units, of_a_period=path in by_period.values()) for path, file in files.items()
        }
    weights = {path: file.weights for path, file in files.items()}
    study = Study(
        model_class,
        arguments.formula,
        data,
        weights[main] if isinstance(main, str) else {period: weights[path] for period, path in main.items()},
        arguments.unit,
        arguments.time,
        options | {name: weights[path] for name, path in term_files.items()},
        fit_options,
    )
    return Inputs(study, reading, files, term_files)
