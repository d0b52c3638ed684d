"""Refusal of jobs that cannot fit in memory."""

import ctypes
import math
import os
import sys
from contextlib import suppress
from pathlib import Path

from spdpd._errors import DataError

GIB = 2**30
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Asking the system costs as much as a small fit, and any machine has this much.
_ALWAYS_FITS = 2**24


def _machine_limit() -> float:
    if sys.platform == "win32":
        kibibytes = ctypes.c_ulonglong(0)
        known = ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kibibytes))
        return kibibytes.value * 1024 if known else math.inf
    import resource

    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    soft_limit, _hard_limit = resource.getrlimit(resource.RLIMIT_AS)
    limits.append(soft_limit)
    for name in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()))
    return min((limit for limit in limits if limit > 0), default=math.inf)


def limit(error: type[ValueError] = DataError) -> float:
    """Return the bytes that this process can ever have.

    That is the least of the physical memory, the container's limit and the address-space limit.
    ``SPDPD_MEMORY_GB`` replaces it.
    """
    chosen = os.environ.get("SPDPD_MEMORY_GB")
    try:
        return float(chosen) * GIB if chosen else _machine_limit()
    except ValueError:
        raise error(f"SPDPD_MEMORY_GB must be a number of gigabytes, not {chosen!r}.") from None


def require(nbytes: float, what: str, error: type[ValueError] = DataError) -> None:
    """Raise if ``what`` needs more memory than the `limit`.

    Parameters
    ----------
    nbytes : float
        The memory needed.
    what : str
        The job, as the subject of a sentence: "a dense 50,000 x 50,000 matrix".
    error : type
        The exception to raise.
    """
    if nbytes <= _ALWAYS_FITS and not os.environ.get("SPDPD_MEMORY_GB"):
        return
    most = limit(error)
    if nbytes > most:
        raise error(
            f"Not enough memory: {what} needs about {nbytes / GIB:,.2f} GB, and the limit here is "
            f"{most / GIB:,.2f} GB. Make the job smaller, or set SPDPD_MEMORY_GB to change the limit."
        )
