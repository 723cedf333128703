"""The table that a fit prints."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from sccsformula.language import ir
from sccsformula.language.parser import parse_formula
from sccsformula.language.tree import walk
from sccsformula.messages import counted
from sccsformula.plan.levels import Level
from sccsformula.results.controls import in_groups
from sccsformula.results.layout import ADJUSTED_FOR, folded_terms, label_of, sections
from sccsformula.results.response_curves import Folded, curve_rows
from sccsformula.results.text import Heading, Summary, formula_text
from sccsformula.wording import amount_text, count_text, interval_text, p_text, ratio_digits, ratio_text

if TYPE_CHECKING:
    import pandas as pd

    from sccsformula.results.fit import Fit

_ERRORS = {
    "model": "",
    "robust": ", robust errors",
    "quasi": ", quasi-Poisson errors",
    "jackknife": ", jackknife errors",
}


def summarise(fit: Fit, level: float, with_notes: bool = True, with_plots: bool = False) -> Summary:
    """Without the notes it has no warnings either, for a caller that shows both in its own way.

    `with_plots` is for a caller that draws the curves below it.
    """
    record = fit.record
    parts = sections(record)
    names = [shown.name for part in parts for shown in part if not shown.reference]
    estimates = fit._estimates(names, level).to_dict("index")
    groups = in_groups(record, level)
    main, adjustments = ([row for shown in part for row in _rows(shown, estimates, groups)] for part in parts)
    main += [[row.label, "", "", *_estimate_cells(row._asdict())] for row in curve_rows(record, level)]
    header = ["", "events", record.time_unit, record.effect, f"{100 * level:g}% interval", "p"]
    if main and adjustments:
        main.append(Heading.of(ADJUSTED_FOR, len(header)))
    rows = [header, *main, *adjustments] if main or adjustments else []
    if not any(row[1] or row[2] for row in rows[1:]):
        rows = [type(row)([row[0], *row[3:]]) for row in rows]
    foot = [f"{term}: {_folded_text(folded, with_plots)}." for term, folded in folded_terms(record).items()]
    if groups:
        foot.append("Each effect is the odds ratio of the cases over that of the controls.")
    if "Intercept" in estimates:
        foot.append("The Intercept's row is the rate at the reference levels, per unit of time.")
    if not with_notes:
        return Summary.of(_head(fit), rows, foot)
    return Summary.of(_head(fit), rows, [*foot, *(f"Note: {note}" for note in record.notes)], record.warnings)


def _folded_text(folded: Folded, with_plots: bool) -> str:
    if folded.curve is None:
        return f"{folded.description}; see tidy()"
    if with_plots:
        return f"{folded.description}, plotted below"
    return f"{folded.description}; see curve({folded.curve!r}) and plot_curve()"


def _rows(
    level: Level, estimates: Mapping[str, Mapping[str, float]], groups: Mapping[str, pd.DataFrame]
) -> Iterator[list[str]]:
    """With controls, an effect is followed by the two ratios that it is made of."""
    if any(level.control_of in table.index for table in groups.values()):
        return
    yield _row(level, estimates)
    for group, table in groups.items():
        if level.name in table.index:
            yield [f"  in {group}", "", "", *_estimate_cells(table.loc[level.name])]


def _row(level: Level, estimates: Mapping[str, Mapping[str, float]]) -> list[str]:
    cells = ["1", "reference", ""] if level.reference else _estimate_cells(estimates[level.name])
    return [label_of(level), amount_text(level.events), amount_text(level.time), *cells]


def _estimate_cells(row: Mapping[str, float]) -> list[str]:
    lower, upper = row["ci_lower"], row["ci_upper"]
    ratio = ratio_text(row["estimate"], ratio_digits(lower, upper))
    return [ratio, interval_text(lower, upper), p_text(row["p_value"])]


def _head(fit: Fit) -> list[str]:
    record = fit.record
    has_sets = record.effect == "odds ratio" and record.time_unit == "rows"
    people = count_text(record.n_cases, "set" if has_sets else "case")
    if record.n_people not in (record.n_cases, None):
        people += f" of {counted(record.n_people, 'person', 'people')}"
    errors = _ERRORS[record.covariance_kind]
    if record.is_robust:
        errors += f" by {_independent_unit(record.formula)}"
    quality = "" if math.isnan(fit.loglik) else f"Log-likelihood {fit.loglik:,.3f}, AIC {fit.aic:,.2f}, "
    return [
        formula_text(record.formula),
        f"{record.design[0].upper()}{record.design[1:]}: {count_text(record.n_events, 'event')} in {people}.",
        f"{quality}{counted(fit.df, 'coefficient')}, fitted by {record.solver}{errors}.",
    ]


def _independent_unit(formula: str) -> str:
    for node in walk(parse_formula(formula).design):
        if isinstance(node, ir.Call) and node.name == "cluster":
            (column,) = node.arguments
            return str(column.value if isinstance(column, ir.Keyword) else column)
    return "person"
