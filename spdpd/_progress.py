"""A one-line progress report for long runs."""

import sys
import time
from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from inspect import signature
from typing import Any, Literal, ParamSpec, Self, TypeVar

from spdpd._errors import DataError

Setting = bool | Literal["auto"]
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# A run that ends sooner needs no report.
_PATIENCE_SECONDS = 2.0
# As often as the eye can follow; a notebook keeps every line that it is sent.
_REFRESH_SECONDS = 0.2

# The reports of this thread that may show, outermost first.
_open: ContextVar[tuple["Clock", ...]] = ContextVar("progress", default=())


class Clock:
    """Shows the time that work has taken, on standard error, once that is two seconds.

    With "auto" it does so only where someone is watching.
    """

    def __init__(self, label: str, setting: Setting) -> None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._on = watched if setting == "auto" else bool(setting)
        self._label, self._line = label, ""
        self._start = time.monotonic()
        self._due = self._next = self._start + _PATIENCE_SECONDS

    def __enter__(self) -> Self:
        self._outer = _open.get()
        if self._on:
            _open.set((*self._outer, self))
        return self

    def __exit__(self, *_: object) -> None:
        _open.set(self._outer)
        if self._line:
            self._show("\n")

    def _state(self) -> str:
        return ""

    def _show(self, end: str) -> None:
        now = time.monotonic()
        line = f"{self._label}: {self._state()}{now - self._start:.0f} s"
        # This line takes the place of an outer one.
        width = max((len(outer._line) for outer in self._outer), default=0)
        print(f"\r{line:{width}}", end=end, file=sys.stderr, flush=True)
        for outer in self._outer:
            outer._line = ""
        self._next, self._line = now + _REFRESH_SECONDS, line


class Progress(Clock):
    """Counts steps as well. With True it appears at once."""

    def __init__(self, label: str, total: int | None, setting: Setting) -> None:
        if setting not in (True, False, "auto", None):
            raise DataError(f"progress must be True, False or 'auto', not {setting!r}.")
        super().__init__(label, setting)
        self._total, self._done = total, 0
        if setting != "auto":
            self._due = self._next = self._start

    def tick(self) -> None:
        self._done += 1
        pulse()

    def _state(self) -> str:
        return f"step {self._done}/{self._total}, " if self._total else f"step {self._done}, "


def pulse() -> None:
    """Refresh the innermost report that is due. Each costly step of the linear algebra calls this."""
    for report in reversed(_open.get()):
        now = time.monotonic()
        if now >= report._due:
            if now >= report._next:
                report._show("")
            return


def clocked(label: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Give a public function a `Clock`, set by its argument ``progress`` or by the fit that it acts on."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        names = list(signature(function).parameters)

        @wraps(function)
        def with_clock(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            given: dict[str, Any] = dict(zip(names, args, strict=False)) | kwargs
            setting: Any = given.get("progress")
            if setting is None:
                setting = getattr(given.get(names[0]), "_progress_setting", "auto")
            with Clock(label, setting):
                return function(*args, **kwargs)

        return with_clock

    return decorate
