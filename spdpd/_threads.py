"""The number of threads that the kernels use, and what a fork must do about other threads."""

import _imp
import logging  # noqa: F401  Its own fork hook takes a lock that imports need, and must be the older one.
import os
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from numbers import Integral
from pathlib import Path

# Each thread has scratch space of its own, so a mistyped count must not be taken at its word.
_MOST = 256
# A team of threads spins while it waits, and on shared cores one that has lost its turn holds up the
# rest for milliseconds. So work must take about that long, at a nanosecond or so for each step.
_LEAST_SHARED_WORK = 3e6
# Linux's PF_FORKNOEXEC, in the ninth field of /proc/self/stat: the seventh after the program's name.
_FORKED_WITHOUT_EXEC = 0x40
_FLAGS_FIELD = 6
# What a fit may import late, itself or through a library. The caller's own modules are left out,
# because a program can spend its whole life inside one import.
_LATE_PACKAGES = sys.stdlib_module_names | {
    *("spdpd", "numpy", "scipy", "pandas", "formulaic", "narwhals", "joblib", "pyarrow"),
    *("openpyxl", "xlrd", "matplotlib"),
}
# Far longer than any of those takes to load. Without a limit, an import that waits for the forking
# thread would stop both.
_PATIENCE_SECONDS = 20.0
_POLL_SECONDS = 0.002

_chosen: int | None = None
_turn = threading.RLock()


def set_threads(count: int | None) -> None:
    """Set the number of threads of the kernels; ``None`` restores the default.

    The default is ``SPDPD_NUM_THREADS``, then ``OMP_NUM_THREADS``, then the number of usable
    processors, within a container's quota. A forked process always uses one, and so does any step that takes
    less than a few milliseconds. Results do not depend on it.

    Examples
    --------
    >>> import spdpd
    >>> spdpd.set_threads(1)
    >>> spdpd.get_threads()
    1
    >>> spdpd.set_threads(None)
    """
    global _chosen
    if count is not None and (not isinstance(count, Integral) or not 1 <= count <= _MOST):
        raise ValueError(f"The thread count must be a whole number from 1 to {_MOST}, not {count!r}.")
    _default.cache_clear()
    _chosen = None if count is None else int(count)


def get_threads() -> int:
    """Return the number of threads that the kernels use.

    Examples
    --------
    >>> import spdpd
    >>> spdpd.get_threads() >= 1
    True
    """
    # GNU OpenMP deadlocks in a forked child if any library has used its thread pool in the parent.
    if _forked:
        return 1
    return _chosen or _default()


def threads_for(work: float) -> int:
    """Return the threads for one call of a kernel: one, unless the work pays for a team.

    ``work`` counts the steps that take about a nanosecond, such as a visit to a link for one column.
    """
    return get_threads() if work >= _LEAST_SHARED_WORK else 1


@cache
def _default() -> int:
    for name in ("SPDPD_NUM_THREADS", "OMP_NUM_THREADS"):
        value = os.environ.get(name, "")
        if value.isdecimal() and int(value) > 0:
            return min(int(value), _MOST)
    from joblib import cpu_count  # slow to import

    return min(cpu_count(), _MOST)


@contextmanager
def pandas_turn() -> Iterator[None]:
    """Let one thread at a time convert text and categories with pandas.

    pandas swaps the process's warning filters while it converts types, and two threads that do so at once
    leave a filter behind.
    """
    with _turn:
        yield


@contextmanager
def ignoring_warnings_from(modules: str) -> Iterator[None]:
    """Ignore the warnings of the modules that a regular expression matches.

    The filters belong to the whole process. Taking the turn keeps two threads from restoring each other's,
    and naming the modules lets the other threads' own warnings through.
    """
    with pandas_turn(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=modules)
        yield


def _began_as_fork() -> bool:
    """Tell whether this process was forked before the package was imported, when no hook could see it."""
    with suppress(OSError, ValueError, IndexError):
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        if int(fields[_FLAGS_FIELD]) & _FORKED_WITHOUT_EXEC:
            return True
    # Other systems keep no such record, but multiprocessing knows its own children.
    processes = sys.modules.get("multiprocessing")
    if processes is None or processes.parent_process() is None:
        return False
    return processes.get_start_method(allow_none=True) in ("fork", "forkserver")


def _another_thread_imports() -> bool:
    for thread, top in sys._current_frames().items():
        if thread == threading.get_ident():
            continue
        for frame, _ in traceback.walk_stack(top):
            if frame.f_code.co_name == "_find_and_load":
                package = str(frame.f_locals.get("name")).partition(".")[0]
                if package in _LATE_PACKAGES:
                    return True
    return False


def _before_fork() -> None:
    """Let other threads finish their imports, and start none until the fork is done.

    The child would inherit a half-run module, and a lock on it that nobody will release.
    """
    deadline = time.monotonic() + _PATIENCE_SECONDS
    _imp.acquire_lock()
    while _another_thread_imports() and time.monotonic() < deadline:
        _imp.release_lock()
        time.sleep(_POLL_SECONDS)
        _imp.acquire_lock()


def _resume_imports() -> None:
    with suppress(RuntimeError):  # the wait was interrupted, so the lock is not held
        _imp.release_lock()


def _in_child() -> None:
    global _forked, _turn
    _forked = True
    _turn = threading.RLock()  # whoever held the old one is gone
    _resume_imports()


_forked = _began_as_fork()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_resume_imports, after_in_child=_in_child)
