"""Columns of a panel that is never in memory as a whole."""

from dataclasses import dataclass
from typing import Any, NoReturn

from spdpd._errors import DataError


def needs_memory(what: str) -> DataError:
    """Word the refusal of what cannot be done block by block."""
    return DataError(
        f"{what} needs the whole panel in memory, and this one is read in blocks of periods. Fit a stretch "
        "of periods or a region that fits in memory, as a pandas DataFrame."
    )


@dataclass(frozen=True)
class Unheld:
    """Stands for an (n, T) column that no process holds. ``common`` tells if all units share its values."""

    shape: tuple[int, int]
    common: bool = False

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise needs_memory("This")

    __array__ = __getitem__ = _refuse
