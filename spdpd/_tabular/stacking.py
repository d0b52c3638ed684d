"""Putting the parts of a table together again."""

from collections.abc import Sequence
from contextlib import suppress

import pandas as pd
from pandas.api.types import union_categoricals

from spdpd._threads import pandas_turn


def stack_values(parts: Sequence[pd.Series]) -> pd.Series:
    """Join columns end to end. Categoricals stay so, even if their categories differ."""
    parts = [part for part in parts if len(part)] or parts[:1]
    kinds = [part.dtype for part in parts]
    with pandas_turn():
        if all(isinstance(kind, pd.CategoricalDtype) for kind in kinds):
            with suppress(TypeError):  # of different types, or in different orders
                return pd.Series(union_categoricals(list(parts)), name=parts[0].name)
        return pd.concat(parts, ignore_index=True)


def stack(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """As `stack_values`, for frames with the same columns."""
    if len(parts) == 1:
        return parts[0]
    index = parts[0].index.append([part.index for part in parts[1:]])
    columns = {name: stack_values([part[name] for part in parts]).array for name in parts[0].columns}
    return pd.DataFrame(columns, index, copy=False)
