"""Passes over whole blocks of vectors, each made once and shared among threads."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from math import prod

import numpy as np
from numpy.typing import DTypeLike

from spdpd._kernels import blocks
from spdpd._threads import threads_for
from spdpd._types import Array

# A cache line in bytes.
_CACHE_LINE = 64
# The steps of work in reading a value from memory, and in writing one to a new array.
_READING_STEPS, _WRITING_STEPS = 1, 3
# Where `aligned` gets its bytes. Work that repeats itself on large blocks may use the same ones again.
BYTES: ContextVar[Callable[[int], Array]] = ContextVar("bytes")
_fresh_bytes = partial(np.empty, dtype=np.uint8)


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """An empty array that starts on a cache line, so that a row of probes does not straddle two."""
    size = prod(shape) * np.dtype(dtype).itemsize
    room = BYTES.get(_fresh_bytes)(size + _CACHE_LINE)
    start = -room.ctypes.data % _CACHE_LINE
    return room[start : start + size].view(dtype).reshape(shape)


def rescaled(block: Array, factor: float, dtype: DTypeLike) -> Array:
    """A multiple of a block, as a new aligned array in single or double precision."""
    out = aligned(block.shape, dtype)
    blocks.rescale(block.ravel(), factor, out.ravel(), threads_for(_WRITING_STEPS * block.size))
    return out


def largest(block: Array) -> float:
    """The largest absolute value."""
    return blocks.largest(block.ravel(), threads_for(_READING_STEPS * block.size))


def relative_change(current: Array, previous: Array) -> float:
    """The norm of the difference over that of the current block; infinite if that is not finite."""
    threads = threads_for(2 * _READING_STEPS * current.size)
    change, size = blocks.squares(current.ravel(), previous.ravel(), threads)
    if size == 0:
        return 0.0
    return (change / size) ** 0.5 if size < np.inf else np.inf


def subtract_first_column(block: Array) -> None:
    """Measure each row from its first value, in place."""
    blocks.subtract_first_column(block, threads_for(2 * _READING_STEPS * block.size))


def signs_of(bits: bytes, shape: tuple[int, ...]) -> Array:
    """A block in single precision, with 1 for each bit that is set and -1 for each that is not."""
    out = aligned(shape, np.float32)
    blocks.fill_signs(np.frombuffer(bits, np.uint8), out.ravel(), threads_for(_WRITING_STEPS * out.size))
    return out


def inner(first: Array, second: Array) -> float:
    """The sum of the products of two real arrays' entries, to the precision of those.

    From 10,000 entries on, ``np.vdot`` wakes OpenBLAS's threads, which then spin for a tenth of a second.
    """
    if not first.dtype == second.dtype == np.float32:
        first, second = first.astype(float, copy=False), second.astype(float, copy=False)
    return blocks.inner(first.ravel(), second.ravel(), threads_for(2 * _READING_STEPS * first.size))
