"""Distributions of the innovations, each with mean 0 and variance 1."""

from collections.abc import Callable

import numpy as np

from spdpd._errors import DataError
from spdpd._types import Array

Sampler = Callable[[np.random.Generator, tuple[int, ...]], Array]
Seed = int | np.random.SeedSequence | np.random.Generator | None

_LAWS: dict[str, Sampler] = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "t": lambda rng, shape: rng.standard_t(5, shape) * np.sqrt(3 / 5),
    "chi2": lambda rng, shape: (rng.chisquare(4, shape) - 4) / np.sqrt(8),
    "exponential": lambda rng, shape: rng.standard_exponential(shape) - 1,
    "uniform": lambda rng, shape: rng.uniform(-np.sqrt(3), np.sqrt(3), shape),
}


def sampler(law: str | Sampler) -> Sampler:
    """Return the function that draws from a named law; a function stands for itself."""
    if callable(law):
        return law
    if law not in _LAWS:
        raise DataError(f"Unknown law {law!r}. Use one of {', '.join(_LAWS)}, or a function of (rng, shape).")
    return _LAWS[law]
