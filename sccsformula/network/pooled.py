"""One estimate from the results of several sites, as it is shown and saved."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sccsformula.messages import counted
from sccsformula.network.screen import ESTIMATES
from sccsformula.results import stored
from sccsformula.results.base import Result
from sccsformula.results.text import Summary
from sccsformula.wording import estimate_text, interval_text, p_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

METHODS = {
    "reml": "random effects (REML)",
    "dl": "random effects (DerSimonian and Laird)",
    "fixed": "a common effect (inverse variance)",
    "likelihood": "a common effect (summed profile likelihoods)",
    "bayes": "random effects (Bayesian, on the likelihoods)",
}


@dataclass(frozen=True, eq=False, repr=False)
class Pooled(Result):
    """What `pool` returns. Estimates are on the log scale.

    Attributes
    ----------
    estimate, std_error, ci_lower, ci_upper, p_value : float
        Of the pooled effect.
    tau2 : float
        The variance between sites; 0 for a common effect.
    q, q_p_value, i2 : float
        The test of heterogeneity, and the share of the variation, from 0 to 1, that is beyond chance.
    prediction_interval : tuple of float or None
        With random effects, where the true effect at another site may lie.
    sites : pandas.DataFrame
        Each `site` with its estimate and its `weight`, which is empty if it was left out.
    interval : str
        How the limits were found: "hartung_knapp", "normal", "profile" or "posterior".
    notes, warnings : tuple of Message
    """

    term: str | None
    method: str
    level: float
    estimate: float
    std_error: float
    ci_lower: float
    ci_upper: float
    p_value: float
    tau2: float
    q: float
    q_p_value: float
    i2: float
    n_sites: int
    prediction_interval: tuple[float, float] | None
    sites: pd.DataFrame
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    interval: str = "normal"

    @property
    def table(self) -> pd.DataFrame:
        """One row, with the pooled effect and the heterogeneity."""
        names = ("term", "method", *ESTIMATES, "tau2", "q", "q_p_value", "i2", "n_sites")
        lower, upper = self.prediction_interval or (np.nan, np.nan)
        row = {name: getattr(self, name) for name in names}
        return pd.DataFrame([row | {"prediction_lower": lower, "prediction_upper": upper}])

    def summary(self) -> Summary:
        """Each site's ratio and weight, the pooled ratio, and the heterogeneity."""
        rows = [["", f"ratio ({100 * self.level:g}% interval)", "weight", "p"]]
        for site in self.sites.itertuples():
            weight = "" if np.isnan(site.weight) else f"{site.weight:.1%}"
            rows.append([site.site, estimate_text(site.estimate, site.ci_lower, site.ci_upper), weight, ""])
        pooled = estimate_text(self.estimate, self.ci_lower, self.ci_upper)
        rows.append(["Pooled", pooled, "", p_text(self.p_value)])
        foot = []
        if self.n_sites > 1:
            test = f"Q {self.q:.2f} on {self.n_sites - 1} df, p {p_text(self.q_p_value)}"
            foot.append(f"Heterogeneity: {test}; I2 {self.i2:.0%}; tau2 {self.tau2:.3g}.")
        if self.prediction_interval:
            foot.append(f"Prediction interval for another site: {interval_text(*self.prediction_interval)}.")
        if self.interval == "hartung_knapp":
            foot.append(f"Intervals are Hartung and Knapp's, from t on {self.n_sites - 1} df.")
        what = f"{self.term} pooled" if self.term else "Pooled"
        head = [f"{what} over {counted(self.n_sites, 'site')}, with {METHODS[self.method]}."]
        return Summary.of(head, rows, [*foot, *(f"Note: {note}" for note in self.notes)], self.warnings)

    def plot(self, ax: Axes | None = None) -> Axes:
        """A forest plot of the sites and the pooled effect, on `ax` or on new axes, which it returns."""
        from sccsformula.plots.network import pooled_forest

        return pooled_forest(self.sites, self.table, self.level, ax)

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON data."""
        own = self.table.to_dict("records")[0] | {"sites": self.sites, "level": self.level}
        return super().to_dict() | stored.plain(own | {"interval": self.interval, "warnings": self.warnings})
