"""A model's person-time, cut into intervals, with a column for each term: what other software fits."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sccsformula.arrays import Array
from sccsformula.data.clusters import clusters_of
from sccsformula.designs.base import Design, Plan
from sccsformula.designs.explain import described_rows, shortfalls
from sccsformula.errors import UsageError
from sccsformula.limits import require_memory
from sccsformula.messages import Count, Message, Safe, as_messages, phrase
from sccsformula.plan.rates import ModelRows, RowPatterns
from sccsformula.terms.variable import Variable, label_of

_LONGEST_NAME = 32
_BYTES_PER_CELL = 40
# Stata takes no letter below U+00C0 but those of ASCII.
_NOT_IN_NAMES = re.compile(r"(?:\W|[\x80-\xbf])+")
_RESERVED_IN_R = ("function", "next", "repeat", "TRUE", "FALSE", "NA", "Inf", "NaN")


@dataclass(frozen=True, eq=False)
class SplitTime:
    """A Poisson regression of `events` on `terms`, with `offset` and a free level for each `stratum`."""

    # A factor is categorical, with its reference level first.
    frame: pd.DataFrame
    # What each column of a term is called in the fit, by its name in `frame`.
    titles: dict[str, str]
    # The right-hand side, in the names of `frame`.
    terms: str
    # Whether any dates are whole days.
    in_days: bool
    messages: tuple[Message, ...]


def split_time(design: Design, plan: Plan) -> SplitTime:
    rows = plan.rows()
    if rows.patterns is None:
        raise UsageError(
            "This model is no Poisson regression on intervals of person-time, so it has no such rows. "
            f"{' '.join(design.describe())} In Python, sf.design gives the rows that it does use.",
            code="no-split-time",
        )
    if period := design.model.cluster_period:
        raise UsageError(
            f"An interval can span several {period}s, so it lies in no one cluster. Leave out "
            f"cluster({period}), and cut the time with calendar().",
            code="no-split-time",
        )
    coding, size = plan.coding, len(rows.response)
    width = sum(1 if variable.factor else len(variable.labels) for variable in coding.variables)
    work = phrase("A table of {rows}", rows=Count(size, "row"))
    require_memory(_BYTES_PER_CELL * size * (width + 8), work, phrase("Use coarser terms of time."))

    columns, titles, names = _intervals(design, plan, rows), {}, dict[int, list[str]]()
    effects = [effect for effect in coding.effects if effect.role != "offset"]
    for index in sorted({index for effect in effects for index in effect.variables}):
        for title, values in _term_columns(coding.variables[index], index, rows.patterns):
            name = _free_name(title, {"stratum", *columns})
            columns[name], titles[name] = values, title
            names.setdefault(index, []).append(name)
    groups = {index: own[0] if len(own) == 1 else f"({' + '.join(own)})" for index, own in names.items()}
    products = [":".join(groups[index] for index in effect.variables) for effect in effects]
    terms = " + ".join(["0", *products] if coding.intercept is False else products) or "1"

    attrition = plan.people.attrition
    warnings = as_messages([*attrition.warnings, *shortfalls(plan)], "warning")
    notes = (*attrition.notes(), *_notes(rows, titles))
    return SplitTime(pd.DataFrame(columns), titles, terms, not plan.people.clock.continuous, warnings + notes)


def _intervals(design: Design, plan: Plan, rows: ModelRows) -> dict[str, Any]:
    columns: dict[str, Any] = dict(described_rows(design, plan, rows).items())
    if "row" in columns:
        columns["row"] += 1
    columns |= {"events": rows.response.astype(np.int64), "offset": rows.offset}
    if rows.strata is not None:
        columns["stratum"] = 1 + np.unique(rows.strata, return_inverse=True)[1]
    if design.model.cluster_column:
        code, labels = clusters_of(plan.people, design.model.cluster_column)
        columns["cluster"] = np.asarray(labels)[code[rows.person]]
    return columns


def _term_columns(variable: Variable, index: int, patterns: RowPatterns) -> Iterator[tuple[str, Any]]:
    values = patterns.values[index][patterns.of_row]
    if variable.factor:
        levels = patterns.levels[index]
        labels = [label_of(variable, level) for level in levels]
        yield variable.name, pd.Categorical.from_codes(np.searchsorted(levels, values), labels)
    elif variable.basis is None:
        yield label_of(variable, 0), values.astype(float)
    else:
        distinct, position = np.unique(values, return_inverse=True)
        basis = variable.basis(distinct)
        matrix: Array = basis.toarray() if sparse.issparse(basis) else np.asarray(basis)
        for number in range(len(variable.labels)):
            yield label_of(variable, number), matrix[position, number].astype(float)


def _free_name(title: str, taken: set[str]) -> str:
    """A name that Stata, R and Python all take as it is."""
    from pandas.io.stata import StataParser

    stem = _NOT_IN_NAMES.sub("_", title).strip("_")
    is_reserved = stem in {*StataParser().RESERVED_WORDS, *_RESERVED_IN_R} or re.fullmatch(r"str\d+", stem)
    stem = stem if stem[:1].isalpha() and not is_reserved else f"x_{stem}"
    name, number = stem[:_LONGEST_NAME], 1
    while name in taken:
        number += 1
        name = f"{stem[: _LONGEST_NAME - 1 - len(str(number))]}_{number}"
    return name


def _notes(rows: ModelRows, titles: dict[str, str]) -> Iterator[Message]:
    if renamed := [f"{title} is {name}" for name, title in titles.items() if name != title]:
        yield Message(
            "columns-renamed",
            "Columns have names that Stata and R accept: {names}.",
            names=Safe("; ".join(renamed)),
        )
    if not np.allclose(rows.about["length"], rows.about["stop"] - rows.about["start"], rtol=1e-9, atol=0):
        yield Message(
            "weighted-lengths",
            "`length` is what each interval counts for in this likelihood, which is not its duration.",
        )
