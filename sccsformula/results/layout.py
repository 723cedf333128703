"""Which of a fit's levels are its findings and which are adjustments, and what each one stands for."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from sccsformula.plan.levels import Level
from sccsformula.results.record import Record
from sccsformula.results.response_curves import Folded, curve_rows, folded_by_curves
from sccsformula.wording import estimate_text

if TYPE_CHECKING:
    from sccsformula.results.fit import Fit

ADJUSTED_FOR = "Adjusted for"
_MOST_TIME_LEVELS = 60
_ORDER = ("exposure", "check", "covariate", "time", "intercept")
# The columns of `tidy()` and of the tables that stack it, which a column of the user's must not replace.
_TAKEN = {
    *("model", "term", "estimate", "std_error", "ci_lower", "ci_upper", "p_value", "events", "person_time"),
    *("label", "exposure", "window", "group", "scale", "ratio", "ratio_lower", "ratio_upper"),
}


class Sections(NamedTuple):
    main: list[Level]
    adjustments: list[Level]


def label_of(level: Level) -> str:
    return level.label or level.name


def window_days(level: Level) -> tuple[float, float]:
    """The first and last day of a window that is counted from the start of an exposure; else 0 and inf."""
    first, colon, last = level.window.partition(":")
    if not colon or "stop" in first:
        return 0.0, math.inf
    return float(first), math.inf if "stop" in last else float(last)


def folded_terms(record: Record) -> dict[str, Folded]:
    """Terms whose coefficients mean little one by one, and what to say in their place."""
    curves = {column: name for name, curve in record.curves.items() for column in curve.columns}
    folded = {
        level.term: Folded("a smooth curve", curves[level.name])
        for level in record.levels
        if level.name in curves
    }
    sizes = Counter(level.term for level in record.levels if level.role == "time")
    long = {term: Folded(f"{size:,} levels") for term, size in sizes.items() if size > _MOST_TIME_LEVELS}
    return long | folded | folded_by_curves(record)


def sections(record: Record) -> Sections:
    """Exposures come first. Covariates are findings only in a model that has no exposure."""
    main = {"exposure", "check"}
    if not any(level.role == "exposure" for level in record.levels):
        main.add("covariate")
    folded = folded_terms(record)
    shown = sorted(
        (level for level in _by_group(record.levels) if level.term not in folded),
        key=lambda level: _ORDER.index(level.role),
    )
    return Sections(
        [level for level in shown if level.role in main], [level for level in shown if level.role not in main]
    )


def _by_group(levels: tuple[Level, ...]) -> list[Level]:
    """Within an exposure's term, each group's windows stand together."""
    place: dict[object, int] = {}

    def key(level: Level) -> tuple[int, int]:
        group = (level.term, level.groups if level.exposure else ())
        return place.setdefault(level.term, len(place)), place.setdefault(group, len(place))

    return sorted(levels, key=key)


def attributes(level: Level) -> dict[str, str]:
    """The dose of an exposure's level, and its value in each `by=` column."""
    found = {"dose": level.dose} if level.dose else {}
    for name, value in level.by:
        found[f"by_{name}" if name in _TAKEN or name in found else name] = value
    return found


def groups(level: Level) -> dict[str, str]:
    """The level of each term that an exposure's level is multiplied by; empty for a number."""
    own = level.groups if level.exposure else ()
    taken = {*_TAKEN, "dose", *attributes(level)}
    return {f"group_{name}" if name in taken else name: value for name, value in own}


def described(levels: list[Level]) -> pd.DataFrame:
    """A row for each level. The columns from `label` to `group` are there whatever the model."""
    rows = [
        {
            "label": label_of(level),
            "exposure": level.exposure,
            "window": level.window,
            "group": ", ".join(value or name for name, value in groups(level).items()),
            **attributes(level),
            **{name: value for name, value in groups(level).items() if value},
        }
        for level in levels
    ]
    columns = dict.fromkeys(
        ["label", "exposure", "window", "dose", "group", *(key for r in rows for key in r)]
    )
    table = pd.DataFrame({name: [row.get(name, "") for row in rows] for name in columns}, dtype=str)
    if all(dose.isdecimal() for dose in table["dose"] if dose):
        table["dose"] = pd.array([int(dose) if dose else None for dose in table["dose"]], dtype="Int64")
    return table


def stacked_estimates(fits: Mapping[str, Fit]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The main estimates of several models, and their adjustments. The rows of one label stand together."""
    parts = {name: sections(fit.record) for name, fit in fits.items()}
    # What is a finding in one model is shown as one in all.
    main = {level.name for part in parts.values() for level in part.main}
    tables = []
    for name, fit in fits.items():
        shown = [level.name for levels in parts[name] for level in levels if not level.reference]
        table = fit.tidy().set_index("term").loc[shown].reset_index()
        tables.append(
            table[["term", "label", "estimate", "ci_lower", "ci_upper", "events"]].assign(model=name)
        )
        if points := list(curve_rows(fit.record, 0.95)):
            table = pd.DataFrame(points).drop(columns="p_value")
            tables.append(table.assign(term=table["label"], model=name))
            main.update(table["label"])
    stacked = pd.concat(tables, ignore_index=True)
    stacked = stacked.sort_values("label", key=lambda labels: labels.factorize()[0], kind="stable")
    is_main = stacked["term"].isin(main)
    return stacked[is_main], stacked[~is_main]


def side_by_side(models: Sequence[str], estimates: pd.DataFrame) -> list[list[str]]:
    """A column for each model, from a part of `stacked_estimates`. The first row is the header."""
    own = estimates[estimates["model"].isin(list(models))]
    cells = {
        (row.label, row.model): estimate_text(row.estimate, row.ci_lower, row.ci_upper)
        for row in own.itertuples()
    }
    rows = [[label, *(cells.get((label, name), "") for name in models)] for label in own["label"].unique()]
    return [["", *models], *rows]
