"""The ``spdpd`` command."""

from spdpd._cli.run import main

__all__ = ["main"]
