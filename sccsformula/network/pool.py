"""One estimate from the results of several sites."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np
import pandas as pd
from scipy import special

from sccsformula.data.table import label_text
from sccsformula.errors import DataError, SccsWarning, UsageError, near_miss
from sccsformula.messages import Count, Message, Safe, counted, phrase
from sccsformula.network.pooling_methods import PooledEffect, SiteLikelihood, by_likelihood, by_weights
from sccsformula.network.screen import ESTIMATES, WARNING_MARK, Screen
from sccsformula.network.sites import Site, is_withheld, read_sites, shared_term
from sccsformula.results import stored
from sccsformula.results.base import Result, check_level, normal_quantile
from sccsformula.results.fit import Fit
from sccsformula.results.text import Summary
from sccsformula.wording import estimate_text, interval_text, p_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

METHODS = {
    "reml": "random effects (REML)",
    "dl": "random effects (DerSimonian and Laird)",
    "fixed": "a common effect (inverse variance)",
    "likelihood": "a common effect (summed profile likelihoods)",
}
_FEW_SITES = 5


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
        return super().to_dict() | stored.plain(own | {"warnings": self.warnings})


@overload
def pool(
    fits: Any,
    term: str | None = None,
    method: str = "reml",
    *,
    model: str | None = None,
    each: None = None,
    level: float = 0.95,
) -> Pooled: ...
@overload
def pool(
    fits: Any,
    term: str | None = None,
    method: str = "reml",
    *,
    model: str | None = None,
    each: str | Sequence[str],
    level: float = 0.95,
) -> Screen: ...
def pool(
    fits: Any,
    term: str | None = None,
    method: str = "reml",
    *,
    model: str | None = None,
    each: str | Sequence[str] | None = None,
    level: float = 0.95,
) -> Pooled | Screen:
    """Pool one coefficient over several sites.

    Parameters
    ----------
    fits : list, dict or frame
        For each site a fit, a loaded fit or study, a screen, or the path of a JSON or CSV file; a dict names
        the sites. Or one frame with `estimate` and `std_error` on the log scale, and maybe `site` and `term`.
    term : str, optional
        The coefficient. It may be left out if the sites have one exposure term.
    method : {"reml", "dl", "fixed", "likelihood"}
        Random effects, by REML or by DerSimonian and Laird; or a common effect, by inverse variance or by
        adding profile likelihoods. Only the last counts sites with an infinite estimate.
    model : str, optional
        Which model to take from studies that hold several.
    each : str or list of str, optional
        Columns of the sites' screens, such as "code". Each combination is then pooled on its own.
    level : float
        The level of the intervals.

    Returns
    -------
    Pooled
        With `estimate`, `std_error`, `ci_lower`, `ci_upper`, `tau2`, `sites` and `plot()`. With `each` it is
        a `Screen`, which `calibrate` takes.

    Examples
    --------
    >>> sites = pd.DataFrame({"estimate": [0.5, 0.7, 0.9], "std_error": 0.3})
    >>> round(sf.pool(sites, method="fixed").estimate, 2)
    0.7
    """
    check_method(method)
    check_level(level)
    sites = read_sites(fits, model, term)
    result: Pooled | Screen
    if each is None:
        result = _pooled(sites, shared_term(sites, term), method, level)
    else:
        result = _pooled_screens(sites, [each] if isinstance(each, str) else list(each), term, method, level)
    for warning in result.warnings:
        warnings.warn(warning, SccsWarning, stacklevel=2)
    return result


def check_method(method: object) -> None:
    if not isinstance(method, str) or method not in METHODS:
        hint = near_miss(str(method), METHODS, "{!r}")
        raise UsageError(f"method must be one of {', '.join(METHODS)}, not {method!r}.{hint}")


def _pooled(sites: Mapping[str, Site], term: str | None, method: str, level: float) -> Pooled:
    z = normal_quantile(level)
    rows = {name: _row(site, name, term, level) for name, site in sites.items()}
    table = pd.DataFrame([[name, *row] for name, row in rows.items()], columns=["site", *ESTIMATES[:4]])
    estimate, error = table["estimate"].to_numpy(), table["std_error"].to_numpy()
    notes, alerts = _notes(sites), _site_warnings(sites)
    used = np.isfinite(estimate) & np.isfinite(error)
    if method == "likelihood":
        profiles = [_likelihood(sites[name], name, str(term)) for name in rows]
        used = np.array([profile is not None for profile in profiles])
    silent = np.array([is_withheld(site) for site in sites.values()])
    no_profile = np.array([method == "likelihood" and _withheld_profile(s, term) for s in sites.values()])
    if not used.any():
        advice = phrase(' Fits can be pooled by method="likelihood".') if method != "likelihood" else ""
        if (silent | no_profile).any():
            advice = phrase(
                " {sites} withheld results under a minimum count.", sites=_sites(table, silent | no_profile)
            )
        raise DataError(
            Message(
                "nothing-to-pool",
                "No site has a finite estimate with a standard error.{_advice}",
                _advice=advice,
            )
        )
    effect: PooledEffect
    if method == "likelihood":
        effect = by_likelihood([profile for profile in profiles if profile is not None], z)
    else:
        effect = by_weights(estimate[used], error[used], method, z)
    table.loc[used, "weight"] = effect.weights
    alerts += _withholding_warnings(table, silent, no_profile & used, no_profile & ~used)
    if (missing := ~used & ~np.isinf(estimate) & ~silent & ~no_profile).any():
        notes.append(
            Message(
                "site-estimate-missing",
                "{sites} left out: the estimate or its error is missing.",
                sites=_sites(table, missing),
            )
        )
    if (infinite := ~used & np.isinf(estimate) & ~no_profile).any():
        remedy = "" if method == "likelihood" else ' With method="likelihood", such sites count.'
        alerts.append(
            Message(
                "site-estimate-infinite",
                "{sites} left out for an infinite estimate, which biases the result.{_remedy}",
                sites=_sites(table, infinite),
                _remedy=Safe(remedy),
            )
        )
    n_sites = int(used.sum())
    is_random = method in ("dl", "reml") and n_sites > 1
    if n_sites == 1:
        notes.append(Message("one-site", "There is only one site, so this is its own estimate."))
    elif is_random and n_sites < _FEW_SITES:
        notes.append(
            Message(
                "few-sites",
                "So few sites say little about tau2, and the intervals take {tau2:.3g} as known.",
                tau2=Safe(effect.tau2),
            )
        )
    margin = z * np.sqrt(effect.std_error**2 + effect.tau2)
    figures = {name: float(value) for name, value in effect._asdict().items() if name != "weights"}
    return Pooled(
        term=term,
        method=method,
        level=level,
        **figures,
        q_p_value=float(special.chdtrc(n_sites - 1, effect.q)) if n_sites > 1 else np.nan,
        n_sites=n_sites,
        prediction_interval=(effect.estimate - margin, effect.estimate + margin) if is_random else None,
        sites=table,
        notes=tuple(notes),
        warnings=tuple(alerts),
    )


def _withholding_warnings(
    table: pd.DataFrame, silent: np.ndarray, approximated: np.ndarray, left_out: np.ndarray
) -> list[Message]:
    """What a minimum count has cost the pooled result."""
    remedy = phrase(
        "Only the site can release it, as with a lower minimum count or by putting that model first."
    )
    alerts = []
    if silent.any():
        alerts.append(
            Message(
                "site-withheld",
                "{sites} left out: there are too few cases to release an estimate.",
                sites=_sites(table, silent),
            )
        )
    if approximated.any():
        alerts.append(
            Message(
                "site-profile-approximated",
                "{sites} withheld the profile likelihood, so a normal approximation stands in for it. "
                "That is poor with few exposed events, and this is not the joint fit. {_remedy}",
                sites=_sites(table, approximated),
                _remedy=remedy,
            )
        )
    if left_out.any():
        alerts.append(
            Message(
                "site-withheld",
                "{sites} left out, which biases the result: there is no finite estimate, "
                "and the profile likelihood is withheld. {_remedy}",
                sites=_sites(table, left_out),
                _remedy=remedy,
            )
        )
    return alerts


def _withheld_profile(site: Site, term: str | None) -> bool:
    return isinstance(site, Fit) and term in site.record.withheld_profiles


def _row(site: Site, name: str, term: str | None, level: float) -> list[float]:
    """The estimate, error and limits of a site."""
    z = normal_quantile(level)
    if is_withheld(site):
        return [np.nan] * 4
    if isinstance(site, Fit):
        estimate, error = site.coef[term], site.se[term]
        # A saved fit holds the limits of an infinite estimate at one level only.
        if np.isinf(estimate) and level == 0.95:
            return [estimate, error, *site.confint(terms=[str(term)]).iloc[0]]
    else:
        rows = site[site["term"] == term] if term is not None and "term" in site else site
        if len(rows) > 1:
            raise UsageError(
                f"{name} has {len(rows):,} estimates, and a site counts once. If they are the rows "
                'of a screen, name its columns, as in each="code".',
                code="repeated-site",
            )
        if rows.empty:
            return [np.nan] * 4
        estimate, error = rows["estimate"].iloc[0], rows["std_error"].iloc[0]
    with np.errstate(invalid="ignore"):
        return [estimate, error, estimate - z * error, estimate + z * error]


def _likelihood(site: Site, name: str, term: str) -> SiteLikelihood | None:
    if not isinstance(site, Fit):
        raise UsageError(
            'method="likelihood" adds profile likelihoods, which a table of estimates does not hold. '
            "Give fits, or files written by save(path, profile=[term]).",
            code="no-profile",
        )
    if is_withheld(site):
        return None
    estimate, error = site.coef[term], site.se[term]
    if _withheld_profile(site, term):
        return SiteLikelihood.normal(estimate, error) if np.isfinite(estimate + error) else None
    try:
        grid = site.profile_grid(term)
    except UsageError as fault:
        raise UsageError(
            Message(fault.messages[0].code, "{site}: {fault}", site=Safe(name), fault=fault.messages[0])
        ) from None
    if np.isnan(estimate):
        return None
    loglik = grid["loglik"].to_numpy() / site.dispersion
    return SiteLikelihood.interpolated(grid["value"].to_numpy(), loglik, estimate)


def _sites(table: pd.DataFrame, mask: np.ndarray) -> Safe:
    return Safe(f"{counted(mask.sum(), 'site')} ({', '.join(table['site'][mask][:10])})")


def _notes(sites: Mapping[str, Site]) -> list[Message]:
    fits = {name: site for name, site in sites.items() if isinstance(site, Fit)}
    formulas = {fit.formula: name for name, fit in reversed(fits.items())}
    if len(formulas) < 2:
        return []
    shown = "; ".join(f"{name}: {formula}" for formula, name in list(reversed(formulas.items()))[:3])
    return [
        Message(
            "site-formulas-differ",
            "The sites' formulas differ, so see that the term means the same in each ({formulas}).",
            formulas=Safe(shown),
        )
    ]


def _site_warnings(sites: Mapping[str, Site]) -> list[Message]:
    fits = {name: site for name, site in sites.items() if isinstance(site, Fit)}
    return [
        Message("site-warning", "{site}: {warning}", site=Safe(name), warning=warning)
        for name, fit in fits.items()
        for warning in fit.warnings
    ]


def _pooled_screens(
    sites: Mapping[str, Site], each: list[str], term: str | None, method: str, level: float
) -> Screen:
    tables = {}
    for name, site in sites.items():
        for column in (*each, "term"):
            if not isinstance(site, pd.DataFrame) or column not in site:
                raise UsageError(f"{name} has no column {column!r}. With each=, give the sites' screens.")
        assert isinstance(site, pd.DataFrame)
        texts = {
            column: [text if isinstance(text, str) else "" for text in site.get(column, [""] * len(site))]
            for column in ("term", "note")
        }
        tables[name] = site[[*each, "estimate", "std_error"]].assign(**texts)
    _check_terms_overlap(tables, term)
    stacked = pd.concat(_with_like_levels(tables, each), names=["site"]).reset_index(level="site")
    labels, rows = [], []
    for levels, own in stacked.groupby(each, sort=False, dropna=False, observed=True):
        terms = [name for name in own["term"].unique() if name and term in (None, name)]
        for name in terms or [""]:
            present = {str(site): part for site, part in own[own["term"] == name].groupby("site", sort=False)}
            labels.append([*levels, name])
            rows.append(_pooled_row(present if name else {}, name, method, level, len(sites)))
    table = pd.DataFrame(
        [[*label, *row.figures, row.note] for label, row in zip(labels, rows, strict=True)],
        columns=[*each, "term", *ESTIMATES, "tau2", "i2", "sites", "note"],
    )
    title = f"Pooled over {counted(len(sites), 'site')}, with {METHODS[method]}."
    notes, alerts = [], []
    if biased := sum(row.lacks_infinite_sites for row in rows):
        notes.append(
            Message(
                "site-estimate-infinite",
                "In {rows}, sites with an infinite estimate are left out, which is a bias.",
                rows=Count(biased, "row"),
            )
        )
    if warned := sum(row.has_site_warning for row in rows):
        alerts.append(
            Message(
                "site-warning",
                "In {rows}, a site's own model has a warning; see `note`.",
                rows=Count(warned, "row"),
            )
        )
    totals = pd.DataFrame(index=table.index)
    return Screen(table, tuple(each), title, totals, level, tuple(notes), tuple(alerts))


def _with_like_levels(tables: dict[str, pd.DataFrame], each: list[str]) -> dict[str, pd.DataFrame]:
    """A code such as 401 is a number at a site that has only such codes, and text at another."""
    tables = {name: table for name, table in tables.items() if not table.empty}
    if not tables:
        raise DataError(Message("nothing-to-pool", "No site's screen has a row."))
    for column in each:
        if len({_kind_of(table[column]) for table in tables.values()}) > 1:
            tables = {
                name: table.assign(**{column: [label_text(level) for level in table[column]]})
                for name, table in tables.items()
            }
    return tables


def _kind_of(column: pd.Series) -> str:
    return "number" if column.dtype.kind in "iuf" else str(column.dtype)


def _check_terms_overlap(tables: Mapping[str, pd.DataFrame], term: str | None) -> None:
    if term is not None or len({frozenset(t["term"]) - {""} for t in tables.values() if not t.empty}) > 1:
        shared_term(tables, term)


class _PooledRow(NamedTuple):
    figures: list[Any]
    note: str
    lacks_infinite_sites: bool = False
    has_site_warning: bool = False


def _pooled_row(
    sites: Mapping[str, pd.DataFrame], term: str, method: str, level: float, n_sites: int
) -> _PooledRow:
    try:
        pooled = _pooled(sites, term, method, level) if sites else None
    except DataError:
        pooled = None
    if pooled is None:
        return _PooledRow([*[np.nan] * (len(ESTIMATES) + 2), 0], "No site has a finite estimate.")
    infinite = int(np.isinf(pooled.sites["estimate"]).sum())
    notes = (
        [f"{WARNING_MARK}{counted(infinite, 'site')} left out for an infinite estimate."] if infinite else []
    )
    if absent := n_sites - pooled.n_sites - infinite:
        notes.append(f"{counted(absent, 'site')} without an estimate.")
    cells = {name: rows["note"].iloc[0] for name, rows in sites.items()}
    warned = {name: cell for name, cell in cells.items() if cell.startswith(WARNING_MARK)}
    notes += [f"Warning at {name}: {cell.removeprefix(WARNING_MARK)}" for name, cell in warned.items()]
    figures = [getattr(pooled, name) for name in (*ESTIMATES, "tau2", "i2", "n_sites")]
    return _PooledRow(figures, " ".join(notes), infinite > 0, bool(warned))
