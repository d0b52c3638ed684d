"""Results of the random-effects model."""

import numpy as np
import pandas as pd

from spdpd._inference.pooling import Pooling
from spdpd._progress import clocked
from spdpd._results.base import Results


class RandomEffectsResults(Results):
    """The results of ``RandomEffects``.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(20, 20)
    >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
    >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
    >>> fit = spdpd.RandomEffects("y ~ x", data, w, unit="unit", time="time").fit()
    >>> fit.estimated_effects.head(3).round(2).to_dict()
    {0: 0.27, 1: 0.81, 2: 2.43}
    """

    @clocked("Pooling weights")
    def pooling_weights(self) -> dict[str, pd.DataFrame]:
        """Return the matrices by which the estimates pool the within and the between estimates.

        To first order, ``random = weights["within"] @ within + weights["between"] @ between`` for the
        parameters that the within equation identifies (Lee and Yu 2012, equation 13). The two sum to the
        identity. They use the expected information at the random-effects estimates.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.lattice(20, 20)
        >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
        >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
        >>> fit = spdpd.RandomEffects("y ~ x", data, w, unit="unit", time="time").fit()
        >>> print(round(fit.pooling_weights()["within"].loc["x", "x"], 2))
        0.96
        """
        fitted = self._fitted
        fitted.require_held("pooling_weights")
        fitted.require_regular("pooling_weights", "Compare the fit with that of FixedEffects.")
        pooling = Pooling(fitted.design, fitted.structure, self._values, fitted.tracer)
        within = pooling.random_cov @ np.linalg.inv(pooling.within_cov)
        names = pd.Index(pooling.names, name="parameter")
        return {
            "within": pd.DataFrame(within, names, names),
            "between": pd.DataFrame(np.eye(len(names)) - within, names, names),
        }
