"""The rows of some periods as a `Block` of the design."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from spdpd._likelihood.blocks import Block
from spdpd._likelihood.design import Design
from spdpd._linalg.space import Space
from spdpd._panel.evaluate import Role
from spdpd._partitioned.coding import Coder, Rows, column_key
from spdpd._partitioned.placing import place
from spdpd._partitioned.room import Room
from spdpd._partitioned.routing import Span
from spdpd._types import Array


@dataclass
class _Columns:
    y: Array
    x: dict[str, Array]
    extra: dict[str, Array]
    space: Space


@dataclass(frozen=True)
class Assembler:
    """Makes blocks. The fields from ``durbin`` to ``dynamic_space`` are the arguments of `Design.build`."""

    coder: Coder
    space: Space
    durbin: dict[str, str]
    intercept: bool
    lag: Space | None
    dynamic: Sequence[str] | None
    dynamic_space: Space | None
    periods: int
    means: Design | None = None

    def block(self, span: Span, parts: Iterable[Rows], room: Room) -> Block:
        placed = place(parts, span, self.space.n, list(self.coder.column_keys()), room)

        def side(role: Role) -> dict[str, Array]:
            evaluator = self.coder.evaluators.get(role)
            names = [name for own in evaluator.terms.values() for name in own] if evaluator else []
            return {name: placed[column_key(role, name)] for name in names}

        (y,) = side("outcome").values()
        columns = _Columns(y, side("regressors"), side("extra"), self.space)
        design = Design.build(
            columns, self.durbin, self.intercept, self.lag, self.dynamic, self.dynamic_space
        )
        return Block(
            design.y,
            design.x,
            design.lag,
            design.durbin,
            design.extra,
            start=span.start - (0 if self.dynamic is None else 1),
            all_periods=self.periods,
            means=self.means,
        )
