"""The first pass over the data of a static likelihood."""

from spdpd._errors import DataError
from spdpd._likelihood.blocks import BlockedDesign
from spdpd._likelihood.design import Design, Extents, Task, check_columns
from spdpd._likelihood.products import CrossProducts
from spdpd._likelihood.weighted import WeightedProducts
from spdpd._structure.structure import Structure


def _first_pass(block: Design, structure: Structure) -> tuple[CrossProducts, Extents]:
    columns = [*block.regressors.values(), block.y]
    return CrossProducts.of(columns, structure), Extents.of(columns)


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
        design.products, extents = design.reduce(Task(_first_pass, (structure,)))
        products = WeightedProducts(design.products, structure)
    else:
        # Moving-average errors filter the columns again at each step.
        columns = [*design.regressors.values(), design.y]
        products, extents = WeightedProducts.of(columns, structure), Extents.of(columns)
    lag = [] if design.lag is None else ["The spatial lag of the outcome"]
    names = [*design.x, *lag, "The outcome"]
    check_columns(products.triangle, names, extents.rounding(n * periods), len(design.x), structure.absorbing)
    return products
