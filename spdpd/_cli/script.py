"""The Python that reads the files as the command line did."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from spdpd._cli.inputs import Inputs
from spdpd._cli.weights import WeightsFile, main_files, takes_ids_from_data
from spdpd._report.study import call, keywords

# pandas' quick parser may miss the last digit.
_ROUNDING = 1e-13


def _pandas_reader(arguments: Namespace, inputs: Inputs) -> tuple[str, dict[str, Any]]:
    """Return the function of pandas that suits the data file, and its options."""
    from spdpd._files.rows import EXCEL
    from spdpd._files.tables import is_parquet

    kind, data = Path(arguments.data).suffix.lower(), inputs.study.data
    if is_parquet(arguments.data):
        return "read_parquet", {"columns": list(data)}
    if kind == ".dta":
        return "read_stata", {"columns": list(data), "convert_categoricals": False}
    # As numbers, codes would lose their leading zeros.
    text = {name: "str" for name in data if pd.api.types.is_string_dtype(data[name])}
    options = {"usecols": list(data), "dtype": text, "decimal": arguments.decimal}
    if kind in EXCEL:
        reader, options = "read_excel", options | {"sheet_name": arguments.sheet}
    else:
        separator = inputs.reading.get("separator") or ("\t" if kind == ".tsv" else None)
        reader, options = "read_csv", options | {"sep": separator, "encoding": arguments.encoding}
    return reader, {name: value for name, value in options.items() if value}


def _gives(data: pd.DataFrame, reader: str, path: str, options: dict[str, Any]) -> bool:
    """Tell whether pandas reads the same table."""
    try:
        with warnings.catch_warnings(action="ignore"):
            plain = getattr(pd, reader)(path, **options)[list(data)]
        pd.testing.assert_frame_equal(
            plain.set_axis(data.index), data, check_dtype=False, rtol=_ROUNDING, atol=0
        )
    except Exception:
        # Each of pandas' readers has errors of its own, and all of them mean no.
        return False
    return True


def _data_code(arguments: Namespace, inputs: Inputs) -> str:
    reader, options = _pandas_reader(arguments, inputs)
    if _gives(inputs.study.data, reader, arguments.data, options):
        return call(f"data = pd.{reader}", repr(arguments.data), *keywords(options))
    given = {name: value for name, value in inputs.reading.items() if value is not None}
    ids = given.pop("ids", None)
    spelt = keywords(given)
    if ids is not None and reader == "read_stata":
        spelt.append(f"ids=pd.Index({ids.tolist()!r})")
    return (
        "# pandas reads this file otherwise than the command line, whose own reader is private.\n"
        "from spdpd._files.tables import read_table\n\n"
    ) + call("data = read_table", repr(arguments.data), *spelt)


def _weights_code(target: str, file: WeightsFile, arguments: Namespace) -> str:
    units = f"data[{arguments.unit!r}].dropna()"
    options = dict(file.options)
    ids = options.pop("ids", None)
    spelt = keywords(options)
    if takes_ids_from_data(arguments):
        spelt.append(f"ids={units}.unique()")
    elif ids is not None:
        spelt.append(f"ids={ids.tolist()!r}")
    end = ""
    if file.lacking:
        end = f".subset(unit for unit in {units}.unique() if unit not in {file.lacking!r})"
    elif arguments.subset_weights:
        end = f".subset({units})"
    return call(f"{target} = spdpd.Weights.read", repr(file.path), *spelt, end=end)


def loading_code(arguments: Namespace, inputs: Inputs) -> str:
    """Spell the reading of ``data``, ``weights`` and the weights of single terms."""
    lines = [_data_code(arguments, inputs)]
    main = main_files(arguments)
    if isinstance(main, str):
        targets = {"weights": main}
    else:
        lines.append("weights = {}")
        targets = {f"weights[{period!r}]": path for period, path in main.items()}
    targets |= {f"{name}_weights": path for name, path in inputs.term_files.items()}
    lines += [_weights_code(target, inputs.files[path], arguments) for target, path in targets.items()]
    return "\n".join(lines)
