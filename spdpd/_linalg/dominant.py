"""The directions that make up much of an operator's norm, through a hub or a coefficient beside its bound.

Random probes would need thousands of draws to average over them. So they are taken exactly, and the probes
are projected off them.
"""

from collections.abc import Sequence

import numpy as np

from spdpd._linalg.operators import Operator, apply, transpose
from spdpd._linalg.probes import WIDTH, signs
from spdpd._types import Array

# An operator may have one fewer such directions than this.
_PROBES = 8
# The images of probes are otherwise all about as long. One stands out by this factor in its square.
_OUTSTANDING = 10
# Directions that several operators share differ by less than this.
_SAME = 1e-3
_TOLERANCE = 1e-4


def dominant_directions(operators: Sequence[Operator], size: int, rng: np.random.Generator) -> Array:
    """An orthonormal basis of what the operators or their transposes stretch far more than the rest."""
    block, found = signs(rng, size, _PROBES), [np.empty((size, 0))]
    for operator in dict.fromkeys([*operators, *map(transpose, operators)]):
        image = apply((*transpose(operator), *operator), block, _TOLERANCE).astype(float)
        squares, vectors = np.linalg.eigh(image.T @ image)
        kept = squares > _OUTSTANDING * abs(squares[0])
        found.append(image @ (vectors[:, kept] / np.sqrt(squares[kept])))
    basis, lengths, _ = np.linalg.svd(np.hstack(found), full_matrices=False)
    return np.ascontiguousarray(basis[:, lengths > _SAME])


def off(directions: Array, block: Array) -> Array:
    """What is left of a block without its part along orthonormal directions, in its own precision."""
    return (block - directions @ (directions.T @ block)).astype(block.dtype, copy=False)


def leading_directions(operator: Operator, taken: Array, count: int, rng: np.random.Generator) -> Array:
    """This many further orthonormal directions, close to those that an operator stretches most."""
    found = np.empty((len(taken), 0))
    for _ in range(count // WIDTH):
        # Each block would otherwise be swamped by the directions of those before.
        known = np.hstack([taken, found])
        block = off(known, signs(rng, len(taken), WIDTH).astype(float))
        block = apply((*transpose(operator), *operator), block, _TOLERANCE)
        for _ in range(2):  # The first pass leaves rounding of the size of what it takes away.
            block, _ = np.linalg.qr(off(known, block))
        found = np.hstack([found, block])
    return found
