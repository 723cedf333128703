"""The table that a fit prints."""

from __future__ import annotations

import math
from collections import Counter
from typing import TYPE_CHECKING

from sccsformula.errors import counted
from sccsformula.results.text import (
    Summary,
    amount_text,
    formula_text,
    interval_text,
    p_text,
    ratio_digits,
    ratio_text,
)

if TYPE_CHECKING:
    from sccsformula.results.fit import Fit

_MOST_TIME_LEVELS = 60
_ERRORS = {"model": "", "robust": ", robust errors by person", "quasi": ", quasi-Poisson errors"}


def folded_terms(fit: Fit) -> dict[str, str]:
    """Terms whose coefficients mean little one by one, and what to say in their place."""
    levels = fit.record.levels
    curves = {column: name for name, (_, columns) in fit.record.curves.items() for column in columns}
    folded = {
        level.term: f"a smooth curve; see curve({curves[level.name]!r}) and plot_curve()"
        for level in levels
        if level.name in curves
    }
    sizes = Counter(level.term for level in levels if level.role == "time")
    return {
        term: f"{size:,} levels; see tidy()" for term, size in sizes.items() if size > _MOST_TIME_LEVELS
    } | folded


def summarise(fit: Fit, level: float, with_notes: bool = True) -> Summary:
    record, folded = fit.record, folded_terms(fit)
    estimates = fit.tidy(level).set_index("term").to_dict("index")
    rows = [["", "events", record.time_unit, record.effect, f"{100 * level:g}% interval", "p"]]
    for shown in (row for row in record.levels if row.term not in folded):
        cells = ["1", "reference", ""]
        if not shown.reference:
            own = estimates[shown.name]
            lower, upper = own["ci_lower"], own["ci_upper"]
            cells = [
                ratio_text(own["estimate"], ratio_digits(lower, upper)),
                interval_text(lower, upper),
                p_text(own["p_value"]),
            ]
        rows.append([shown.name, amount_text(shown.events), amount_text(shown.time), *cells])
    foot = [f"{term}: {text}." for term, text in folded.items()]
    if "Intercept" in estimates:
        foot.append("The Intercept's row is the rate at the reference levels, per unit of time.")
    if with_notes:
        foot += [f"Note: {note}" for note in record.notes]
    return Summary.of(_head(fit), rows if len(rows) > 1 else [], foot)


def _head(fit: Fit) -> list[str]:
    record = fit.record
    people = counted(record.n_cases, "set" if record.effect == "odds ratio" else "case")
    if record.n_people != record.n_cases:
        people += f" of {counted(record.n_people, 'person', 'people')}"
    errors = _ERRORS[record.covariance_kind]
    quality = "" if math.isnan(fit.loglik) else f"Log-likelihood {fit.loglik:,.3f}, AIC {fit.aic:,.2f}, "
    return [
        formula_text(record.formula),
        f"{record.design[0].upper()}{record.design[1:]}: {counted(record.n_events, 'event')} in {people}.",
        f"{quality}{counted(fit.df, 'coefficient')}, fitted by {record.solver}{errors}.",
    ]
