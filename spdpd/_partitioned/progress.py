"""How the passes that are made with a model, before any ``fit`` can say so, show their progress."""

from contextvars import ContextVar

from spdpd._progress import Setting

# The command line sets it from its flag.
FIRST_PASSES: ContextVar[Setting] = ContextVar("progress", default="auto")
