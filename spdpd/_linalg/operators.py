"""Linear operators that are applied but never formed, and sums of their Kronecker products.

An operator is a tuple of elements that stands for their product; the empty tuple is the identity.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from spdpd._cache import cached_property
from spdpd._linalg.space import EXACTLY, Space
from spdpd._types import Array

# A sum within this share of its terms' sizes is a zero that rounding has left behind.
_CANCELLED = 1e-14
# Up to this many units, a product with a matrix is quicker than the solves that it stands for.
_FORMED_UNITS = 200


class Spatial(NamedTuple):
    """W (lag), S = I - a W (filter), S^-1 (inverse) or W S^-1 (resolvent), or their transpose."""

    kind: Literal["lag", "filter", "inverse", "resolvent"]
    space: Space
    a: float = 0.0
    transposed: bool = False

    @property
    def T(self) -> Spatial:
        return Spatial(self.kind, self.space, self.a, not self.transposed)

    @property
    def inverse(self) -> Spatial | None:
        if self.kind not in ("filter", "inverse"):
            return None
        return Spatial("inverse" if self.kind == "filter" else "filter", self.space, self.a, self.transposed)

    def apply(self, block: Array, tolerance: float) -> Array:
        if self.kind == "filter":
            return self.space.lag(block, self.transposed, -self.a, 1.0)
        if self.kind != "inverse":
            block = self.space.lag(block, self.transposed)
        return block if self.a == 0 else self.space.solve(self.a, block, self.transposed, tolerance)


@dataclass(eq=False)
class Vector:
    """An array that can stand in an operator."""

    values: Array


class Outer(NamedTuple):
    """The rank-one matrix ``left right'``."""

    left: Vector
    right: Vector

    @property
    def T(self) -> Outer:
        return Outer(self.right, self.left)

    @property
    def inverse(self) -> None:
        return None

    def apply(self, block: Array, tolerance: float) -> Array:
        return np.outer(self.left.values, self.right.values @ block)


class Mapped(NamedTuple):
    """Any operator, given by its action and its transpose's; ``undo`` holds those of its inverse."""

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    undo: tuple[Callable[[Array], Array], Callable[[Array], Array]] | None = None

    @classmethod
    def dense(cls, matrix: Array) -> Mapped:
        return cls(lambda block: matrix @ block, lambda block: matrix.T @ block)

    @property
    def T(self) -> Mapped:
        return Mapped(self.backward, self.forward, self.undo[::-1] if self.undo else None)

    @property
    def inverse(self) -> Mapped | None:
        return Mapped(*self.undo, (self.forward, self.backward)) if self.undo else None

    def apply(self, block: Array, tolerance: float) -> Array:
        return self.forward(block)


Action = Callable[[Array, float], Array]


def formed_if_small(action: Action) -> Action:
    """The same action. On a small map whose traces have asked for all its columns, it is by their matrix."""
    formed: list[Array] = []

    def act(block: Array, tolerance: float) -> Array:
        if not formed and block.shape[1] == len(block) <= _FORMED_UNITS:
            formed.append(action(np.eye(len(block)), tolerance))
        return formed[0] @ block if formed else action(block, tolerance)

    return act


class Symmetric(NamedTuple):
    """A symmetric operator whose action takes the tolerance of its solves; ``undo`` is its inverse's."""

    apply: Action
    undo: Action | None = None

    @classmethod
    def part_of(cls, operator: Operator) -> Symmetric:
        """An operator plus its transpose."""

        def both(block: Array, tolerance: float) -> Array:
            return apply(operator, block, tolerance) + apply(transpose(operator), block, tolerance)

        return cls(formed_if_small(both))

    @property
    def T(self) -> Symmetric:
        return self

    @property
    def inverse(self) -> Symmetric | None:
        return Symmetric(self.undo, self.apply) if self.undo else None


Element = Spatial | Outer | Mapped | Symmetric
Operator = tuple[Element, ...]


def filtered(space: Space | None, a: float) -> Operator:
    """The operator for ``I - a W``."""
    return (Spatial("filter", space, a),) if space is not None and a != 0 else ()


def transpose(operator: Operator) -> Operator:
    return tuple(element.T for element in reversed(operator))


def invert(operator: Operator) -> Operator:
    elements = [element.inverse for element in reversed(operator)]
    assert None not in elements
    return tuple(element for element in elements if element is not None)


def join(*operators: Operator) -> Operator:
    """Multiply operators, cancelling elements that meet their inverse."""
    elements: list[Element] = []
    for operator in operators:
        for element in operator:
            if elements and elements[-1].inverse == element:
                elements.pop()
            else:
                elements.append(element)
    return tuple(elements)


def conjugate(operator: Operator, element: Spatial) -> Operator:
    """Return ``operator element operator^-1``, dropping the inner factors that commute with the element."""
    while operator and isinstance(operator[-1], Spatial) and operator[-1].space is element.space:
        operator = operator[:-1]
    return (*operator, element, *invert(operator))


def apply(operator: Operator, block: Array, tolerance: float = EXACTLY) -> Array:
    for element in reversed(operator):
        block = element.apply(block, tolerance)
    return block


class Kronecker:
    """A sum of terms ``coefficient (time operator) x (space operator)``, acting on (n, T) arrays."""

    def __init__(self, terms: dict[tuple[Operator, Operator], float]) -> None:
        self.terms = terms

    @classmethod
    def of(cls, time: Operator = (), space: Operator = ()) -> Kronecker:
        return cls({(time, space): 1.0})

    @classmethod
    def _gather(cls, items: list[tuple[tuple[Operator, Operator], float]]) -> Kronecker:
        totals: dict[tuple[Operator, Operator], float] = {}
        sizes: dict[tuple[Operator, Operator], float] = {}
        for key, value in items:
            totals[key] = totals.get(key, 0.0) + value
            sizes[key] = sizes.get(key, 0.0) + abs(value)
        return cls({key: value for key, value in totals.items() if abs(value) > _CANCELLED * sizes[key]})

    def __add__(self, other: Kronecker) -> Kronecker:
        return self._gather([*self.terms.items(), *other.terms.items()])

    def __sub__(self, other: Kronecker) -> Kronecker:
        return self + other * -1.0

    def __mul__(self, scale: float) -> Kronecker:
        return Kronecker({key: value * scale for key, value in self.terms.items() if scale})

    def __matmul__(self, other: Kronecker) -> Kronecker:
        items = []
        for (time, space), first in self.terms.items():
            for (next_time, next_space), second in other.terms.items():
                in_time, time_scale = _product(time, next_time)
                in_space, space_scale = _product(space, next_space)
                items.append(((in_time, in_space), first * second * time_scale * space_scale))
        return self._gather(items)

    @property
    def T(self) -> Kronecker:
        return Kronecker({(transpose(time), transpose(space)): c for (time, space), c in self.terms.items()})

    def apply(self, panel: Array, tolerance: float = EXACTLY) -> Array:
        by_space: dict[Operator, Array] = {}
        for (time, space), coefficient in self.terms.items():
            by_space[space] = by_space.get(space, 0.0) + coefficient * apply(time, panel.T).T
        return sum(
            (apply(space, block, tolerance) for space, block in by_space.items()), np.zeros(panel.shape)
        )


def _product(first: Operator, second: Operator) -> tuple[Operator, float]:
    if first and second and isinstance(first[-1], Outer) and isinstance(second[0], Outer):
        scale = float(first[-1].right.values @ second[0].left.values)
        merged = Outer(first[-1].left, second[0].right)
        return (*first[:-1], merged, *second[1:]), 1.0 if abs(scale - 1) < EXACTLY else scale
    return join(first, second), 1.0


class Projection:
    """The orthogonal projection off a few directions within each group of units.

    Each column of ``basis`` holds one direction for every group, of length one or zero there.
    """

    def __init__(self, basis: Array, groups: Array | None = None) -> None:
        self.basis = basis
        self.groups = np.zeros(len(basis), np.int32) if groups is None else groups

    @classmethod
    def off(cls, direction: Array) -> Projection:
        return cls(direction.reshape(-1, 1) / np.linalg.norm(direction))

    @cached_property
    def rank(self) -> int:
        return round(float(np.sum(self.basis**2)))

    def coordinates(self, block: Array) -> Array:
        """``basis' block`` within each group: an array of shape (groups, directions, columns)."""
        if not self.groups.any():
            return (self.basis.T @ block)[None]
        units = np.arange(len(block))
        return np.stack([csr_array((b, (self.groups, units))) @ block for b in self.basis.T], axis=1)

    def along(self, coordinates: Array) -> Array:
        """The block with these coordinates."""
        if len(coordinates) == 1:
            return self.basis @ coordinates[0]
        parts = (b[:, None] * coordinates[self.groups, k] for k, b in enumerate(self.basis.T))
        return sum(parts, np.zeros(1))

    def __call__(self, block: Array) -> Array:
        return block - self.along(self.coordinates(block))
