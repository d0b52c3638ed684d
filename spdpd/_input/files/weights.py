"""Choosing the reader for a weights file."""

from os import PathLike
from pathlib import Path

from spdpd._errors import WeightsError
from spdpd._input.files.geoda import read_gal, read_gwt
from spdpd._input.files.links import Parsed
from spdpd._input.files.rows import EXCEL
from spdpd._input.files.source import Source
from spdpd._input.files.sparse_formats import read_matrix_market, read_npz
from spdpd._input.files.weight_tables import read_weight_table

_READERS = {
    ".gal": read_gal,
    ".gwt": read_gwt,
    ".kwt": read_gwt,
    ".mtx": read_matrix_market,
    ".mm": read_matrix_market,
    ".npz": read_npz,
    **dict.fromkeys((".csv", ".tsv", ".txt", *EXCEL), read_weight_table),
}


def read_weights(path: str | PathLike[str], encoding: str | None, decimal: str | None) -> Parsed:
    """Return a file's raw matrix, and its ids if it has any."""
    source = Source(Path(path), WeightsError, encoding, decimal)
    if source.kind not in _READERS:
        raise source.fault(
            f"the extension names no weights format. Use one of {', '.join(_READERS)}; to build weights "
            "from polygons or points, use libpysal."
        )
    return _READERS[source.kind](source)
