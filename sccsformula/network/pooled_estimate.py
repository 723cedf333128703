"""Which sites count towards a pooled estimate, and what is said of the others."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sccsformula.errors import DataError, UsageError
from sccsformula.messages import Message, Safe, counted, followed_by, phrase
from sccsformula.network.bayes import MU_SCALE, TAU_SCALE, by_posterior
from sccsformula.network.estimate_tables import MOST_RATIO, is_extreme
from sccsformula.network.pooled import Pooled
from sccsformula.network.pooling_methods import PooledEffect, SiteLikelihood, by_likelihood, by_weights
from sccsformula.network.screen import ESTIMATES, MODEL_WARNING
from sccsformula.network.sites import Site, is_withheld
from sccsformula.results.fit import Fit
from sccsformula.results.student import normal_quantile

_FEW_SITES = 5
_ON_PROFILES = ("likelihood", "bayes")


class Pooling(NamedTuple):
    method: str
    level: float
    takes_tau_as_known: bool


def pooled_estimate(sites: Mapping[str, Site], term: str | None, pooling: Pooling) -> Pooled:
    method, level = pooling.method, pooling.level
    rows = [[name, *_row(site, name, term, level)] for name, site in sites.items()]
    table = pd.DataFrame(rows, columns=["site", *ESTIMATES[:4]])
    estimate, error = table["estimate"].to_numpy(), table["std_error"].to_numpy()
    is_table = np.array([isinstance(site, pd.DataFrame) for site in sites.values()])
    failed = is_table & _has_failed(estimate, error)
    used = np.isfinite(estimate) & np.isfinite(error) & ~failed
    profiles = []
    if method in _ON_PROFILES:
        if method == "likelihood" and is_table.any():
            raise UsageError(
                'method="likelihood" adds profile likelihoods, which a table of estimates does not hold. '
                "Give fits, or files written by save(path, profile=[term]).",
                code="no-profile",
            )
        for k, (name, site) in enumerate(sites.items()):
            if isinstance(site, Fit) and not _withheld_profile(site, term):
                profile = _likelihood(site, name, str(term))
            else:
                profile = SiteLikelihood.normal(estimate[k], error[k]) if used[k] else None
            used[k] = profile is not None
            profiles += [] if profile is None else [profile]
    silent = np.array([is_withheld(site) for site in sites.values()])
    no_profile = np.array([method in _ON_PROFILES and _withheld_profile(s, term) for s in sites.values()])
    alerts = site_warnings(sites) + _withholding_warnings(
        table, silent, no_profile & used, no_profile & ~used
    )
    infinite = ~used & np.isinf(estimate) & ~no_profile
    alerts += _failure_warnings(table, failed, infinite, method)
    if not used.any():
        nothing = Message("nothing-to-pool", "No site has a finite estimate with a standard error.")
        if (silent | no_profile).any():
            withheld = _sites(table, silent | no_profile)
            nothing = followed_by(
                nothing, phrase("{sites} withheld results under a minimum count.", sites=withheld)
            )
        raise DataError(followed_by(nothing, *_failure_warnings(table, failed, infinite, method)))

    n_sites, notes = int(used.sum()), formula_notes(sites)
    if method == "likelihood":
        effect, interval = by_likelihood(profiles, normal_quantile(level)), "profile"
    elif method == "bayes":
        effect, interval = by_posterior(profiles, level), "posterior"
        notes += _notes_on_posterior(table, used & is_table)
        alerts += _prior_warnings(effect, estimate[used])
    else:
        effect = by_weights(estimate[used], error[used], method, level, pooling.takes_tau_as_known)
        is_random = effect.prediction_interval is not None
        interval = "hartung_knapp" if is_random and not pooling.takes_tau_as_known else "normal"
        if is_random and pooling.takes_tau_as_known and n_sites < _FEW_SITES:
            notes.append(
                Message(
                    "few-sites",
                    "So few sites say little about tau2, and the intervals take {tau2:.3g} as known.",
                    tau2=Safe(effect.tau2),
                )
            )
    table.loc[used, "weight"] = effect.weights
    if (missing := ~(used | np.isinf(estimate) | failed | silent | no_profile)).any():
        notes.append(
            Message(
                "site-estimate-missing",
                "{sites} left out: the estimate or its error is missing.",
                sites=_sites(table, missing),
            )
        )
    if n_sites == 1 and method != "bayes":
        notes.append(Message("one-site", "There is only one site, so this is its own estimate."))
    # What a failed fit stopped at is no estimate, and would set the scale of a plot.
    table.loc[failed, ESTIMATES[:4]] = np.nan
    figures = {name: float(getattr(effect, name)) for name in (*ESTIMATES, "tau2", "q", "i2")}
    return Pooled(
        term=term,
        method=method,
        level=level,
        **figures,
        q_p_value=float(special.chdtrc(n_sites - 1, effect.q)) if n_sites > 1 else np.nan,
        n_sites=n_sites,
        prediction_interval=effect.prediction_interval,
        sites=table,
        notes=tuple(notes),
        warnings=tuple(alerts),
        interval=interval,
    )


def _has_failed(estimate: np.ndarray, error: np.ndarray) -> np.ndarray:
    """An extreme ratio can be true, so it stands unless it is as far again from every ordinary one."""
    ordinary = estimate[(error > 0) & np.isfinite(estimate) & ~is_extreme(estimate)]
    is_apart = is_extreme(estimate[:, None] - ordinary).all(axis=1) & (len(ordinary) > 0)
    return np.isfinite(estimate) & ((error == 0) | (is_extreme(estimate) & is_apart))


def _failure_warnings(
    table: pd.DataFrame, failed: np.ndarray, infinite: np.ndarray, method: str
) -> list[Message]:
    remedy = phrase(
        'Such sites count under method="{method}", given their profile likelihoods: pool fits, or files '
        "written by save(path, profile=[term]).",
        method=Safe("likelihood" if method in ("fixed", "likelihood") else "bayes"),
    )
    alerts = []
    if failed.any():
        alerts.append(
            Message(
                "site-failed",
                "{sites} left out for a failed fit: the standard error is zero, or the ratio is beyond "
                "{most} either way and as far from the other sites'. If there was no exposed event, "
                "that biases the result. {_remedy}",
                sites=_sites(table, failed),
                most=Safe(MOST_RATIO),
                _remedy=remedy,
            )
        )
    if infinite.any():
        alerts.append(
            Message(
                "site-estimate-infinite",
                "{sites} left out for an infinite estimate, which biases the result. {_remedy}",
                sites=_sites(table, infinite),
                _remedy=remedy,
            )
        )
    return alerts


def _notes_on_posterior(table: pd.DataFrame, approximated: np.ndarray) -> list[Message]:
    priors = Message(
        "pooling-priors",
        "The priors are normal(0, {mu:g}) for the mean log ratio and half-normal({tau:g}) for tau. The "
        "estimate is the posterior mean, and p is twice the posterior's smaller tail at a ratio of 1.",
        mu=Safe(MU_SCALE),
        tau=Safe(TAU_SCALE),
    )
    if not approximated.any():
        return [priors]
    normal = Message(
        "site-profile-approximated",
        "{sites} gave only an estimate and its error, so the likelihood is taken as normal. That is poor "
        "with few exposed events.",
        sites=_sites(table, approximated),
    )
    return [priors, normal]


def _prior_warnings(effect: PooledEffect, estimates: np.ndarray) -> list[Message]:
    is_unbounded = np.isinf(estimates[0]) and (estimates == estimates[0]).all()
    if not is_unbounded and abs(effect.estimate) < 2 * MU_SCALE and effect.tau2 < (2 * TAU_SCALE) ** 2:
        return []
    warning = Message(
        "priors-decide",
        "The sites' effects are larger, or differ more, than the priors expect, so the result leans on the "
        "priors. Report each site's own estimate beside it.",
    )
    return [warning]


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
    if is_withheld(site):
        return [np.nan] * 4
    if isinstance(site, Fit):
        estimate, error, z = site.coef[term], site.se[term], site.record.student.quantile(level)
        # A saved fit holds the limits of an infinite estimate at one level only.
        if np.isinf(estimate) and level == 0.95:
            return [estimate, error, *site.confint(terms=[str(term)]).iloc[0]]
    else:
        rows = site[site["term"] == term] if term is not None and "term" in site else site
        if len(rows) > 1:
            raise UsageError(
                f"{name} has {len(rows):,} estimates, and a site counts once. {_how_to_part(rows)}",
                code="repeated-site",
            )
        if rows.empty:
            return [np.nan] * 4
        estimate, error = rows["estimate"].iloc[0], rows["std_error"].iloc[0]
        z = normal_quantile(level)
    with np.errstate(invalid="ignore"):
        return [estimate, error, estimate - z * error, estimate + z * error]


def _how_to_part(rows: pd.DataFrame) -> str:
    """Names the first columns of labels that tell a site's rows apart."""
    leading = rows.columns[: list(rows).index("estimate")]
    each: list[str] = []
    for column in rows.columns.difference([*ESTIMATES, "term", "note", MODEL_WARNING], sort=False):
        is_label = column in leading or rows[column].dtype.kind not in "iuf"
        if is_label and rows[column].nunique(dropna=False) > 1:
            each.append(column)
            if not rows.duplicated(each).any():
                named = json.dumps(each[0] if len(each) == 1 else each, ensure_ascii=False)
                return f"To pool each kind of row on its own, give each={named}."
    return "Keep one row for each site, or add a column that tells them apart and name it with each=."


def _likelihood(site: Fit, name: str, term: str) -> SiteLikelihood | None:
    if is_withheld(site):
        return None
    estimate = site.coef[term]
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


def formula_notes(sites: Mapping[str, Site]) -> list[Message]:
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


def site_warnings(sites: Mapping[str, Site]) -> list[Message]:
    fits = {name: site for name, site in sites.items() if isinstance(site, Fit)}
    return [
        Message("site-warning", "{site}: {warning}", site=Safe(name), warning=warning)
        for name, fit in fits.items()
        for warning in fit.warnings
    ]
