"""What a fit will ask of a design in blocks, said beforehand so that one pass answers all of it."""

from dataclasses import replace

from spdpd._inference.explained import within_task
from spdpd._inference.martingale import terms_task
from spdpd._inference.summed import powers_task
from spdpd._likelihood.blocks import BlockedDesign
from spdpd._likelihood.design import Design
from spdpd._structure.names import Values
from spdpd._structure.structure import Structure

# The units' terms, with the fronts of their selected inverse, take some sixty columns for a design of four.
_CLUSTERED_SPREAD = 3


def expect_rsquared(design: Design, structure: Structure, params: Values) -> None:
    """Every summary shows R-squared, so it goes with the next pass."""
    if not isinstance(design, BlockedDesign):
        return
    lag = params.get("spatial_lag")
    if lag is None or structure.lag_space.admits(lag):
        design.expect(within_task(design, structure, params))


def expect_covariance(cov_type: str, design: Design, structure: Structure, params: Values) -> None:
    """For `score_covariance` at estimates that may be the final ones."""
    if not isinstance(design, BlockedDesign):
        return
    if cov_type == "qml":
        design.expect(powers_task(structure, params))
    elif cov_type == "clustered":
        design.expect(replace(terms_task(structure, params), spread=_CLUSTERED_SPREAD))
    expect_rsquared(design, structure, params)
