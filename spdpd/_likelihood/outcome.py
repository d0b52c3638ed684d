"""The first pass over the data of a static likelihood."""

from functools import partial

from spdpd._errors import DataError
from spdpd._likelihood.blocks import UNIT_MEANS, BlockedDesign
from spdpd._likelihood.design import Design, Extents, Task, check_columns
from spdpd._likelihood.products import CrossProducts
from spdpd._likelihood.weighted import WeightedProducts
from spdpd._structure.periods import PeriodEffects
from spdpd._structure.structure import Structure
from spdpd._types import Array


def _first_pass(block: Design, structure: Structure) -> tuple[CrossProducts, Extents]:
    columns = [*block.regressors.values(), block.y]
    return CrossProducts.of(columns, structure), Extents.of(columns)


def _unit_means(found: tuple[CrossProducts, Extents], regressors: int) -> Array:
    products, _ = found
    return products.means.T[[*range(regressors), products.count - 1]]


def outcome_products(design: Design, structure: Structure) -> WeightedProducts:
    """The cross products of [X, Wy, y], checked for identification."""
    n, periods = design.y.shape
    room, count = structure.rank(periods), len(design.x) + len(structure.parameters)
    if room < count:
        raise DataError(
            f"{n} units and {periods} periods leave {room} observations for {count} parameters. "
            "Use more data, fewer regressors or fewer effects."
        )
    if isinstance(design, BlockedDesign):
        # Period effects may centre the columns, whose means are then no longer the design's.
        uncentred = structure.periods == PeriodEffects()
        answers = ((UNIT_MEANS, partial(_unit_means, regressors=len(design.x))),) if uncentred else ()
        design.products, extents = design.reduce(Task(_first_pass, (structure,), answers=answers))
        products = WeightedProducts(design.products, structure)
    else:
        # Moving-average errors filter the columns again at each step.
        columns = [*design.regressors.values(), design.y]
        products, extents = WeightedProducts.of(columns, structure), Extents.of(columns)
    lag = [] if design.lag is None else ["The spatial lag of the outcome"]
    names = [*design.x, *lag, "The outcome"]
    check_columns(products.triangle, names, extents.rounding(n * periods), len(design.x), structure.absorbing)
    return products
