"""The first pass over the data of a static likelihood."""

from spdpd._errors import DataError
from spdpd._likelihood.design import Design, check_rank
from spdpd._likelihood.weighted import WeightedProducts
from spdpd._structure.structure import Structure


def outcome_products(design: Design, structure: Structure) -> WeightedProducts:
    """The cross products of [X, Wy, y], checked for identification."""
    lag = {} if design.lag is None else {"The spatial lag of the outcome": design.lag.lag(design.y)}
    columns = {**design.x, **lag, "The outcome": design.y}
    n, periods = design.y.shape
    room, count = structure.rank(periods), len(design.x) + len(structure.parameters)
    if room < count:
        raise DataError(
            f"{n} units and {periods} periods leave {room} observations for {count} parameters. "
            "Use more data, fewer regressors or fewer effects."
        )
    products = WeightedProducts.of(list(columns.values()), structure)
    check_rank(products.triangle, columns, len(design.x), structure.absorbing)
    return products
