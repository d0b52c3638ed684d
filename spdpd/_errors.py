"""Exceptions and warnings."""

import warnings
from inspect import currentframe
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class DataError(ValueError):
    """The data, the formula or an option cannot be used."""

    __module__ = "spdpd"


class WeightsError(ValueError):
    """The spatial weights cannot be used."""

    __module__ = "spdpd"


class SpdpdWarning(UserWarning):
    """Base class of every warning that spdpd gives."""

    __module__ = "spdpd"


class DataWarning(SpdpdWarning):
    """Units were left out, as the caller allowed, or something in the data had to be guessed."""

    __module__ = "spdpd"


class WeightsWarning(SpdpdWarning):
    """The weights have islands, or lost their diagonal."""

    __module__ = "spdpd"


class ConvergenceWarning(SpdpdWarning):
    """A search failed, or found a close rival to its maximum."""

    __module__ = "spdpd"


class BoundaryWarning(SpdpdWarning):
    """An estimate is on or beyond the edge of its admissible range."""

    __module__ = "spdpd"


class IdentificationWarning(SpdpdWarning):
    """The data cannot tell some parameters apart."""

    __module__ = "spdpd"


class AccuracyWarning(SpdpdWarning):
    """A numerical approximation missed its target."""

    __module__ = "spdpd"


class BiasWarning(SpdpdWarning):
    """The estimator's bias is not small beside its standard errors."""

    __module__ = "spdpd"


def warn(message: str, category: type[SpdpdWarning]) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame, level = currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
