"""Analyses of an additive fit (Elgmati et al. 2008). Each takes the result of `aalen(id)`.

`bands`, `constancy` and `residuals` look at the curves and the fit. `bootstrap` and `frailty_by_period`
refit the model. `rank_test`, `cluster_baselines`, `cluster_rates` and `cluster_effects` compare clusters.
"""

from sccsformula.additive.analysis import bands, constancy, residuals
from sccsformula.additive.clusters import cluster_baselines, cluster_effects, cluster_rates, rank_test
from sccsformula.additive.frailty import bootstrap, frailty_by_period

__all__ = [
    "bands",
    "bootstrap",
    "cluster_baselines",
    "cluster_effects",
    "cluster_rates",
    "constancy",
    "frailty_by_period",
    "rank_test",
    "residuals",
]
