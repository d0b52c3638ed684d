"""Parquet data that the command line reads in blocks of periods, here or on a cluster."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import pandas as pd

from spdpd._cli.arguments import UsageError
from spdpd._errors import DataError
from spdpd._panel.unheld import needs_memory
from spdpd._partitioned.opening import EXTRA, InBlocks, fits, refusal, sandwich_obstacle, too_large
from spdpd._partitioned.progress import FIRST_PASSES
from spdpd._tabular.labels import first_line
from spdpd._tabular.stacking import stack_values


def in_blocks(arguments: Namespace, columns: Sequence[str]) -> InBlocks | None:
    """Return the data unread, if it is Parquet that is too large for memory or is meant for a cluster."""
    from spdpd._files.tables import is_parquet, open_parquet

    if not is_parquet(arguments.data):
        if arguments.scheduler:
            raise UsageError("--scheduler needs the data as a Parquet file or folder.")
        return None
    data, reason = open_parquet(arguments.data, columns), ""
    whole = _needs_whole(arguments)
    if not arguments.scheduler:
        if fits(data, len(columns), has_blocks=whole is None):
            return None
        reason = too_large(data, len(columns))
    if whole is not None:
        raise DataError(f"{reason} {whole}".strip())
    return InBlocks(data, reason)


def _needs_whole(arguments: Namespace) -> str | None:
    """Why the flags that act only after the model is made cannot do with blocks."""
    if arguments.command == "report":
        return str(needs_memory("The report"))
    if arguments.impacts_by == "variable":
        return str(needs_memory("--impacts-by variable"))
    clusters = getattr(arguments, "clusters", None)
    if clusters or "lags" in arguments or getattr(arguments, "cov_type", None) == "driscoll-kraay":
        return refusal(sandwich_obstacle(clusters))
    return None


def listed_units(data: pd.DataFrame | InBlocks, unit: str) -> pd.Series:
    """Return the units in the order in which the data brings them up."""
    if isinstance(data, pd.DataFrame):
        return data[unit].dropna().drop_duplicates()
    found: list[pd.Series] = []
    last = None
    for group in data.data.groups():
        encoded = group.encoded(unit)
        if encoded is None or encoded != last:
            found = [stack_values([*found, group.read([unit])[unit].dropna()]).drop_duplicates()]
        last = encoded
    return found[0] if found else pd.Series()


@contextmanager
def running(arguments: Namespace) -> Iterator[None]:
    """Connect to any scheduler that the flags name, and show progress as they say."""
    FIRST_PASSES.set(getattr(arguments, "progress", "auto"))
    if not arguments.scheduler:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise DataError(f"--scheduler needs the extra dask: {EXTRA}.") from None
    try:
        client = Client(arguments.scheduler)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot reach the scheduler {arguments.scheduler} ({first_line(error)}).") from None
    with client:
        yield
