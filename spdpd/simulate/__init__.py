"""Draw panels from every model, and run Monte Carlo studies and bootstraps."""

from spdpd.simulate._bootstrap import bootstrap
from spdpd.simulate._maps import irregular_map, nearest_map
from spdpd.simulate._panel import panel
from spdpd.simulate._studies import Study, monte_carlo, replicate

__all__ = ["Study", "bootstrap", "irregular_map", "monte_carlo", "nearest_map", "panel", "replicate"]
