"""A model with its input and options, which can both fit itself and spell the call that does so."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from spdpd._results.base import Results
from spdpd._weights.weights import Weights

# The longest line that fits the page's column at full width.
_LINE_LENGTH = 96


def call(start: str, *arguments: str, end: str = "") -> str:
    """Spell ``start(arguments)end``, with a line for each argument if one line is too short."""
    line = f"{start}({', '.join(arguments)}){end}"
    if len(line) <= _LINE_LENGTH:
        return line
    return f"{start}(\n" + "".join(f"    {argument},\n" for argument in arguments) + f"){end}"


def keywords(options: Mapping[str, Any]) -> list[str]:
    """Spell keyword arguments. The weights of an option are in a variable named after it."""
    return [
        f"{name}={name}_weights" if isinstance(value, Weights) else f"{name}={value!r}"
        for name, value in options.items()
    ]


@dataclass(frozen=True)
class Study:
    """What to fit, to what, and how."""

    model: type
    formula: str
    # A frame or, for a fit alone, Parquet data that is read in blocks.
    data: Any
    weights: Weights | dict[str, Weights]
    unit: str
    time: str
    options: dict[str, Any]
    fit_options: dict[str, Any]

    @property
    def keys(self) -> dict[str, str]:
        return {"unit": self.unit, "time": self.time}

    def fit(self) -> Results:
        model = self.model(self.formula, self.data, self.weights, **self.keys, **self.options)
        return model.fit(**self.fit_options)

    def with_options(self, options: dict[str, Any]) -> Study:
        return replace(self, options=options)

    def code(self, target: str) -> str:
        """Spell the fit, given the variables ``formula``, ``data``, ``weights`` and ``keys``."""
        fitting = {name: value for name, value in self.fit_options.items() if name != "progress"}
        return call(
            f"{target} = spdpd.{self.model.__name__}",
            "formula, data, weights, **keys",
            *keywords(self.options),
            end=f".fit({', '.join(keywords(fitting))})",
        )
