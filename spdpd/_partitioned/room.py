"""Memory that each thread uses again for its next block: fresh pages cost more than filling them."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from math import inf
from typing import Any

import numpy as np

from spdpd._linalg.blocks import BYTES
from spdpd._partitioned.coding import UNIT, Rows
from spdpd._partitioned.engine import Faulty
from spdpd._types import Array

# The system's allocator keeps smaller pieces at hand itself.
_LEAST_BYTES = 2**20


class _Buffer:
    """Bytes that are lent to one array at a time, until it and all its views are gone."""

    def __init__(self, size: int) -> None:
        self.size, self._bytes = size, np.empty(size, np.uint8)
        self._borrower: weakref.ref[Array] | None = None

    @property
    def free(self) -> bool:
        return self._borrower is None or self._borrower() is None

    def lend(self, size: int) -> Array:
        # Views of a plain view would refer to the bytes themselves, and not keep the borrower alive.
        array = np.frombuffer(self._bytes.data, np.uint8, size)
        self._borrower = weakref.ref(array)
        return array


class Room(threading.local):
    """The buffers of one pass, and the rows that it last read. Each thread has its own."""

    def __init__(self) -> None:
        self._buffers: list[_Buffer] = []
        self._periods = self._longest = 0
        self._parts: list[Rows] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Room, ()

    def _bytes(self, size: int) -> Array:
        if size < _LEAST_BYTES:
            return np.empty(size, np.uint8)
        # Only a short block takes larger buffers: a result that lasts would otherwise tie one up.
        most = inf if self._periods < self._longest else size
        fitting = [one for one in self._buffers if one.free and size <= one.size <= most]
        if not fitting:
            fitting = [_Buffer(size)]
            self._buffers += fitting
        return min(fitting, key=lambda buffer: buffer.size).lend(size)

    def suit(self, periods: int) -> None:
        """Get ready for a block. The buffers of a shorter one would only lie idle beside its own."""
        self._periods = periods
        if periods > self._longest:
            self._buffers, self._longest = [], periods

    @contextmanager
    def lending(self) -> Iterator[None]:
        """Supply the arrays that `aligned` makes."""
        token = BYTES.set(self._bytes)
        try:
            yield
        finally:
            BYTES.reset(token)

    def read(self, parts: Iterable[Rows], most_rows: int) -> list[Rows]:
        """List the parts, and let go of one of the last block's before each is read.

        The reader then takes the same memory again. Had it lain idle, it would have gone back to the system.
        """
        last, self._parts, count = self._parts, [], 0
        del last[:1]
        for rows in parts:
            count += len(rows[UNIT])
            if count > most_rows:
                raise Faulty
            self._parts.append(rows)
            del last[:1]
        return self._parts
