"""The covariance of the whitened between equation, ``V = I + ratio A A'`` with ``A = B^-1 R S3^-1 B3``."""

from __future__ import annotations

import numpy as np

from spdpd._cache import cached_property
from spdpd._linalg.conjugate import MANY_UNITS, SlowIteration, conjugate_gradients
from spdpd._linalg.factor import Factor
from spdpd._linalg.iteration import reduced
from spdpd._linalg.matrix import EXACT_UNITS
from spdpd._linalg.operators import EXACTLY, Operator, apply, join, transpose
from spdpd._linalg.polynomials import Polynomial, factorise
from spdpd._linalg.reduced import Columns
from spdpd._structure.filters import Filters
from spdpd._structure.names import DISTURBANCE, EFFECT, Values, sign
from spdpd._types import Array

# Below this ratio, (V - I) / ratio would lose digits to rounding.
SMALL_RATIO = 1e-2
# The errors of conjugate gradients change sign along the spectrum, so traces lose far less than this factor.
_HARMLESS_CANCELLATION = 10
# A factorisation with its analysis costs about as much as this many steps of a solve, for one column.
_FACTORISATION_STEPS = 6000
# The error that conjugate gradients leave in products of their right-hand sides is far below this tolerance.
_PRODUCTS_TOLERANCE = 1e-3
# Their columns are solved this many at a time, or on the largest maps that many, to bound the memory.
_WIDTH, _NARROW = 16, 4


class BetweenSystem:
    """V through the matrix ``C = fixed + ratio scaled``, with ``ln|V| = ln|C| - ln|fixed|``."""

    fixed: Polynomial
    scaled: Polynomial
    # The unit means b, whitened and under V^-1, have the products (left b)' C^-1 (right b).
    left: Polynomial
    right: Polynomial
    # What a solve with V applies before one with C.
    outer: Operator

    def __init__(self, ratio: float) -> None:
        self.ratio = ratio

    @cached_property
    def matrix(self) -> Polynomial:
        return self.fixed + self.scaled * self.ratio

    @staticmethod
    def of(filters: Filters, values: Values, ratio: float) -> BetweenSystem | None:
        """None where the filters do not commute, so that only a saddle-point matrix will do."""
        spaces = filters.spaces
        if "spatial_ma" not in spaces and "effect_ma" not in spaces:
            return _Woodbury(filters, values, ratio)
        if len({spaces.get("spatial_error"), spaces.get("effect_error")} - {None}) < 2:
            return _Commuting(filters, values, ratio)
        return None

    @property
    def weights(self) -> tuple[float, float]:
        """The a and b of ``V^-1 = a I + b outer' C^-1 outer``."""
        raise NotImplementedError


def _polynomials(filters: Filters, values: Values) -> list[Polynomial]:
    """R, B, S3 and B3."""
    names = (*DISTURBANCE, *EFFECT)
    return [Polynomial.filter(filters.spaces.get(name), sign(name) * values.get(name, 0.0)) for name in names]


class _Woodbury(BetweenSystem):
    """Without moving averages ``A = R S3^-1``, and ``V^-1 = I - ratio R C^-1 R'``."""

    def __init__(self, filters: Filters, values: Values, ratio: float) -> None:
        super().__init__(ratio)
        r, _, s3, _ = _polynomials(filters, values)
        self.fixed, self.scaled = s3.T @ s3, r.T @ r
        self.left, self.right = self.fixed, self.scaled
        self.outer = transpose(filters.filter("spatial_error", values))

    @property
    def weights(self) -> tuple[float, float]:
        return 1.0, -self.ratio


class _Commuting(BetweenSystem):
    """R and S3 commute, so ``A = F^-1 E`` with ``F = S3 B`` and ``E = R B3``, and ``V^-1 = F' C^-1 F``."""

    def __init__(self, filters: Filters, values: Values, ratio: float) -> None:
        super().__init__(ratio)
        r, b, s3, b3 = _polynomials(filters, values)
        f, e = s3 @ b, r @ b3
        self.fixed, self.scaled = f @ f.T, e @ e.T
        self.left = self.right = s3 @ r
        self.outer = join(filters.filter("effect_error", values), filters.filter("spatial_ma", values))

    @property
    def weights(self) -> tuple[float, float]:
        return 0.0, 1.0


def iterable(filters: Filters) -> bool:
    """Whether the map is so large and sparse that iterations are quicker than factorisations."""
    return filters.home.n > EXACT_UNITS and all(space.dense is None for space in filters.spaces.values())


class BetweenCovariance:
    """``ln|V|`` and solves with V. A factorisation is made only when it is needed."""

    def __init__(self, filters: Filters, values: Values, ratio: float) -> None:
        self._filters, self._values, self.ratio = filters, values, ratio
        self._system = BetweenSystem.of(filters, values, ratio)
        # What iterative solves may still take before a factorisation would have been cheaper.
        self._steps_left = _FACTORISATION_STEPS if self._system and iterable(filters) else 0

    @cached_property
    def _factorised(self) -> tuple[Factor, Operator, tuple[float, float]]:
        """The sparsest matrix that the structure allows, with its ``outer`` and ``weights``."""
        filters, system = self._filters, self._system
        # A hub fills W'W, but not the saddle-point matrix of a model without moving averages.
        if system and not (isinstance(system, _Woodbury) and system.matrix.fills_in):
            return factorise(filters.home, {(0, 0): system.matrix}), system.outer, system.weights
        # This order needs no pivoting even at ratio 0.
        r, b, s3, b3 = _polynomials(filters, self._values)
        blocks = {
            (0, 0): b @ b.T,
            (0, 1): r,
            (1, 0): r.T,
            (2, 1): s3,
            (1, 2): s3.T,
            (2, 2): b3 @ b3.T * self.ratio,
        }
        return factorise(filters.home, blocks), filters.filter("spatial_ma", self._values), (0.0, 1.0)

    @property
    def logdet(self) -> float:
        spaces = self._filters.spaces
        return self._factorised[0].logdet - 2 * sum(
            spaces[name].exact_logdet(sign(name) * self._values.get(name, 0.0))
            for name in ("effect_error", "spatial_ma")
            if name in spaces
        )

    def _inner(self, block: Array) -> Array:
        factor, outer, _ = self._factorised
        size, inner = factor.pattern.block, apply(outer, block)
        if size == 1:
            return inner
        padded = np.zeros((size * len(block), block.shape[1]))
        padded[::size] = inner
        return padded

    def solve(self, block: Array, tolerance: float = EXACTLY) -> Array:
        """Return ``V^-1 block``; on large maps iteratively, to the relative tolerance."""
        if tolerance > 0 and self._steps_left > 0:
            try:
                return self._iterate(block, tolerance)
            except SlowIteration:
                self._steps_left = 0
        factor, outer, (plain, inverse) = self._factorised
        solved = factor.solve(self._inner(block.astype(float, copy=False)))[:: factor.pattern.block]
        return plain * block + inverse * apply(transpose(outer), solved)

    def _iterate(self, block: Array, tolerance: float) -> Array:
        assert self._system is not None
        system, (plain, inverse) = self._system, self._system.weights
        # Woodbury's two terms cancel down to about 1 / (1 + ratio).
        tolerance /= max(1.0, (1 + plain * abs(self.ratio)) / _HARMLESS_CANCELLATION)
        right, size = reduced(block, tolerance)
        scale = system.matrix.size
        solved = conjugate_gradients(system.matrix * (1 / scale), apply(system.outer, right), tolerance)
        self._steps_left -= solved.steps * block.shape[1]
        total = apply(transpose(system.outer), solved.block) * (inverse / scale)
        if plain:
            total += right
        return (
            total if total.dtype == block.dtype else np.multiply(total, size, dtype=float).astype(block.dtype)
        )

    def quadratic(self, block: Array) -> Array:
        """Return ``block' V^-1 block``, exactly."""
        factor, _, (plain, inverse) = self._factorised
        inner = inverse * factor.quadratic(self._inner(block))
        return block.T @ block + inner if plain else inner

    def rough_products(self, data: Columns, columns: Array) -> Array:
        """The same for whitened combinations of data; on large maps only as well as standard errors need."""
        whitener, total = self._filters.whitener(self._values), np.empty((columns.shape[1],) * 2)
        if self._steps_left <= 0:
            return self.quadratic(apply(whitener, data.combine(columns)))
        width = _NARROW if self._filters.home.n > MANY_UNITS else _WIDTH
        for first in range(0, len(total), width):
            block = apply(whitener, data.combine(columns[:, first : first + width]))
            lengths = np.sqrt(np.einsum("ij,ij->j", block, block))
            block /= np.where(lengths > 0, lengths, 1.0)
            block = apply(transpose(whitener), self.solve(block, _PRODUCTS_TOLERANCE))
            total[:, first : first + width] = columns.T @ data.correlate(block) * lengths
        return (total + total.T) / 2
