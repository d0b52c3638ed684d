"""Results of the moment estimators."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from spdpd._moments.estimate import Estimate
from spdpd._moments.system import Strength, System
from spdpd._results.base import Results
from spdpd._results.fitted import Fitted
from spdpd._structure.names import Values
from spdpd._structure.structure import Effects


@dataclass(frozen=True)
class MomentFit(Fitted):
    """A fit by moments, with the regressions behind it."""

    system: System
    moments: Estimate

    def effects_at(self, values: Values) -> Effects:
        means = self.design.unit_means(lambda design: design.disturbance(values))[:, 0]
        if "sigma2_effect" not in values:
            return Effects(means, None)
        within, between = self.moments.variances
        return Effects(max(1 - within / between, 0) * means, None)


class MomentResults(Results):
    """The results of ``GeneralizedMoments``.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(20, 20)
    >>> truth = {"x": 1, "spatial_error": 0.4, "sigma2_effect": 1}
    >>> data = spdpd.simulate.panel(w, 5, truth, structure="kkp", seed=1)
    >>> fit = spdpd.GeneralizedMoments("y ~ x", data, w, unit="unit", time="time", lag=True).fit()
    >>> fit.first_stage["partial_r2"].round(2).tolist()
    [0.38, 0.11]
    """

    _fitted: MomentFit

    @property
    def first_stage(self) -> pd.DataFrame:
        """The strength of the excluded instruments; empty without endogenous terms.

        There is a row for each endogenous term in the within part and, under random effects, the
        between part. ``stat`` is the F statistic given the other endogenous terms, with ``df`` and
        ``pvalue``; ``partial_r2`` is the share of the term's remaining variation that is explained.
        """
        rows = self._fitted.system.first_stage()
        index = pd.MultiIndex.from_tuples(list(rows), names=["regressor", "part"])
        return pd.DataFrame(list(rows.values()), index, list(Strength._fields))

    def _facts(self) -> list[tuple[str, str]]:
        strengths = [
            f"{row.stat:.1f} for {name} ({part})"
            for (name, part), row in self._fitted.system.first_stage().items()
        ]
        if not strengths:
            return super()._facts()
        return [*super()._facts(), ("First-stage F", ", ".join(strengths))]

    def _contents(self) -> dict[str, Any]:
        return super()._contents() | {"first_stage": self.first_stage.reset_index().to_dict("records")}


def moment_fit(results: MomentResults) -> MomentFit:
    """As `fitted_of`, for a fit by moments."""
    return results._fitted
