"""``spdpd fit``."""

import json
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from spdpd._cli.arguments import SPATIAL, TABLE_FORMATS, UsageError
from spdpd._cli.blocks import running
from spdpd._cli.inputs import read_inputs
from spdpd._cli.weights import main_files


def check_writable(path: Path) -> None:
    """Raise now what writing would raise after the work, and leave the path as it is."""
    existed = os.path.lexists(path)
    path.open("a").close()
    if not existed:
        path.unlink()


def check_outputs(arguments: Namespace) -> None:
    """Refuse a ``--save`` that cannot work, or that would replace an input."""
    if arguments.save is None:
        return
    path, main = Path(arguments.save), main_files(arguments)
    if path.suffix.lower() not in TABLE_FORMATS:
        raise UsageError(f"--save takes a file that ends in {', '.join(TABLE_FORMATS)}, unlike {path}.")
    inputs = [
        arguments.data,
        *([main] if isinstance(main, str) else main.values()),
        *(getattr(arguments, f"{name}_weights", "") for name in SPATIAL),
        *(arguments.weights_ids or []),
    ]
    if path.exists() and any(os.path.isfile(other) and path.samefile(other) for other in inputs):
        raise UsageError(f"--save {path} would replace an input. Choose another name.")
    check_writable(path)


def save(fit: Any, arguments: Namespace) -> None:
    if arguments.save is not None:
        fit.summary().save(arguments.save)


def printed(fit: Any, arguments: Namespace) -> str:
    """Return the summary or the JSON, with the impacts if the flags ask for them."""
    if not arguments.impacts and not arguments.impacts_by:
        return fit.to_json() if arguments.json else str(fit.summary())
    grouping = {"by": arguments.impacts_by} if arguments.impacts_by else {}
    impacts = fit.impacts(horizon=arguments.impacts or "short", **grouping)
    if not arguments.json:
        title = "Long-run impacts" if arguments.impacts == "long" else "Impacts"
        return f"{fit.summary()}\n\n{title}\n{impacts.to_string(float_format='{:.5g}'.format)}"
    table: dict[str, dict[str, Any]] = {}
    for (regressor, kind), row in impacts.iterrows():
        table.setdefault(regressor, {})[kind] = {name: None if pd.isna(x) else x for name, x in row.items()}
    return json.dumps({**json.loads(fit.to_json()), "impacts": table}, indent=2)


def run_fit(arguments: Namespace) -> str:
    """Fit the model that the flags describe, and return what to print."""
    check_outputs(arguments)
    study = read_inputs(arguments).study
    with running(arguments):
        fit = study.fit()
        output = printed(fit, arguments)
        save(fit, arguments)
    return output
