"""The number of threads that the kernels use."""

import os
from functools import cache
from numbers import Integral

_MOST = 256
_chosen: int | None = None
_forked = False


def _after_fork() -> None:
    # GNU OpenMP deadlocks in a forked child whose parent has used its thread pool.
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def set_threads(count: int | None) -> None:
    """Set the number of threads of the kernels; ``None`` restores the default.

    The default is ``SPDPD_NUM_THREADS``, then ``OMP_NUM_THREADS``, then the number of usable
    processors. Results do not depend on it.
    """
    global _chosen
    if count is not None and (not isinstance(count, Integral) or not 1 <= count <= _MOST):
        raise ValueError(f"The thread count must be a whole number from 1 to {_MOST}, not {count!r}.")
    _default.cache_clear()
    _chosen = None if count is None else int(count)


def get_threads() -> int:
    """Return the number of threads that the kernels use."""
    return 1 if _forked else _chosen or _default()


@cache
def _default() -> int:
    for name in ("SPDPD_NUM_THREADS", "OMP_NUM_THREADS"):
        value = os.environ.get(name, "")
        if value.isdecimal() and int(value) > 0:
            return min(int(value), _MOST)
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, _MOST)
