"""Table 1: the people who were analysed."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from sccsformula.arrays import Array
from sccsformula.data.clock import number_text
from sccsformula.data.expressions import Evaluator
from sccsformula.data.people import People
from sccsformula.errors import UsageError
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column
from sccsformula.language.expressions import read_expression
from sccsformula.language.parser import parse_formula
from sccsformula.messages import Message
from sccsformula.presentation.estimates import summary_of
from sccsformula.presentation.labels import capitalised
from sccsformula.presentation.words import Words
from sccsformula.results.base import Result
from sccsformula.results.fit import Fit, require_fit
from sccsformula.results.text import Summary
from sccsformula.tables.model import PaperTable, Row
from sccsformula.wording import amount_text

if TYPE_CHECKING:
    from sccsformula.report.disclosure import Disclosure

_MOST_LEVELS = 50
_YEAR = 365.25


class Trait(NamedTuple):
    """A value for each person: a number or NaN, or else a position in `levels` or -1."""

    name: str
    values: Array
    levels: Sequence[str] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Description(Result):
    """The result of `describe`."""

    header: tuple[str, ...]
    rows: tuple[Row, ...]
    notes: tuple[Message, ...]

    @property
    def table(self) -> pd.DataFrame:
        """The printed cells, with a column for everybody and one for each group."""
        rows, name = [], ""
        for (first, *cells), _, indent in self.rows:
            name = name if indent else first
            rows.append([name, first if indent else "", *cells])
        return pd.DataFrame(rows, columns=["characteristic", "level", *self.header])

    def paper_table(self) -> PaperTable:
        """The table that `save` writes."""
        return PaperTable("The people analysed", ["", *self.header], self.rows, self.notes)

    def summary(self) -> Summary:
        """The table as text."""
        return summary_of(self.paper_table())


def describe(
    fit: Fit, columns: Sequence[str] = (), by: str | None = None, *, labels: Any = None
) -> Description:
    """Table 1 of the people analysed: their follow-up, events and exposure, and some of their columns.

    Parameters
    ----------
    fit : Fit
        A fit that holds its data.
    columns : list of str
        Columns of the data, or expressions of them. Unless there is such a column, "age" is the age at
        the start of observation. A person with several rows is described by the first.
    by : str, optional
        A column or a condition, each of whose levels gets a column of the table.
    labels : dict, optional
        As in `table`.

    Returns
    -------
    Description
        With the cells in `table`, and `save()`.

    Examples
    --------
    >>> fit = sf.fit("event ~ expo(0:14) | case(id)", "vaccine.csv", solver="native")
    >>> sf.describe(fit, ["sex"]).table["characteristic"].tolist()[:2]
    ['People', 'Events']
    """
    return described(fit, columns, by, labels)


def described(
    fit: Fit, columns: Sequence[str], by: str | None, labels: Any, disclosure: Disclosure | None = None
) -> Description:
    require_fit(fit)
    request, words = fit.origin.request, Words(fit.formula, labels)
    people = request.plan(design := request.design()).people
    traits = [
        Trait("Days of follow-up", np.bincount(people.spells.person, people.spells.length, len(people)))
    ]
    for exposure in (own for own in design.model.exposures if own.has_episodes(people)):
        has_any = np.bincount(exposure.episodes(people).person, minlength=len(people)) > 0
        name = f"Any record of {words.exposure(exposure.title)}"
        traits.append(Trait(name, has_any.astype(int), ["No", "Yes"]))
    traits += [_trait(people, text, words) for text in ([columns] if isinstance(columns, str) else columns)]
    groups = {"All": np.ones(len(people), dtype=bool)}
    if by is not None:
        if (split := _trait(people, by, words, is_factor=True)).levels is None:
            raise UsageError("by= needs a column of groups, or a condition.", code="invalid-option")
        groups |= {f"{split.name}: {level}": held for level, held in _levels(split).items()}
    notes = [disclosure.rule] if disclosure else []
    if disclosure and any(held.sum() < disclosure.least for held in groups.values()):
        groups = {
            name: held for name, held in groups.items() if held.all() and held.sum() >= disclosure.least
        }
    cells = TraitCells(groups, disclosure)
    rows = [cells.total("People", np.ones(len(people))), cells.total("Events", people.event_counts())]
    rows += [row for trait in traits for row in cells.rows(trait)]
    return Description(tuple(groups), tuple(rows) if groups else (), tuple(notes))


def _levels(trait: Trait) -> dict[str, Array]:
    """The people of each level that has any. Levels with one label are one."""
    found: dict[str, Array] = {}
    for code, name in (*enumerate(trait.levels or ()), (-1, "Not recorded")):
        if (held := trait.values == code).any():
            found[name] = held | found.get(name, False)
    return found


def _trait(people: People, text: str, words: Words, is_factor: bool = False) -> Trait:
    table, rows, name = people.sources.table, people.first_rows, capitalised(words.name(text))
    if table.resolve(text) is None and text == "age":
        return _age(people, words)
    if table.resolve(text) is not None and table.is_text(text):
        codes, levels = table.labels(text)
        values = np.where(codes[rows] < 0, np.nan, codes[rows])
        return _factor(name, values, lambda code: words.labels.value(text, str(levels[int(code)])))
    node = ir.Name(text) if table.resolve(text) is not None else _expression(people, text)
    values, dated = Evaluator(people.sources).times(node)
    values = np.asarray(values, dtype=float)[rows]
    if dated:
        years = pd.to_datetime(values, unit="D").year.to_numpy(float)
        return Trait(f"{name} (year)", years)
    if not isinstance(node, ir.Name) and np.isin(values[~np.isnan(values)], (0, 1)).all():
        return _factor(capitalised(words.condition(node)), values, lambda value: "Yes" if value else "No")
    if is_factor or len(np.unique(values[~np.isnan(values)])) <= 5:
        return _factor(name, values, lambda value: words.labels.value(text, number_text(value)))
    return Trait(name, values)


def _expression(people: People, text: str) -> ir.Node:
    call = parse_formula(f"event ~ I({text}) | case(id)").terms
    if not isinstance(call, ir.Call) or len(call.arguments) != 1:
        raise UsageError(f"{text} is not one column or expression.", code="invalid-option")
    read_expression(args := Arguments(call, continuous=True), call.arguments[0])
    if any(column.table or column.made_by for column in args.columns):
        raise UsageError(
            f"Table 1 takes columns of the data itself, and {text} is none.", code="invalid-option"
        )
    people.sources.require(Column(own.name) for own in args.columns if not own.is_optional)
    return call.arguments[0]


def _factor(name: str, values: Array, label: Any) -> Trait:
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) > _MOST_LEVELS:
        raise UsageError(
            f"{name} has over {_MOST_LEVELS} levels, too many for a table.", code="invalid-option"
        )
    return Trait(
        name, np.where(np.isnan(values), -1, distinct.searchsorted(values)), list(map(label, distinct))
    )


def _age(people: People, words: Words) -> Trait:
    if people.born is None and people.clock.dated:
        raise UsageError("There is no column 'age'. Add born(COLUMN) to the design for it.", code="no-column")
    person, start, _ = people.observed
    days, name = people.age().at(person, start + people.clock.tick), words.labels.get("age") or "Age at entry"
    return Trait(f"{name} in years", days / _YEAR) if people.clock.dated else Trait(name, days.astype(float))


@dataclass(frozen=True)
class TraitCells:
    """Under a minimum count a trait is shown whole or not at all, since its cells add up to known totals."""

    groups: dict[str, Array]
    disclosure: Disclosure | None

    def _shown(self, counts: dict[str, float], kind: str) -> list[float]:
        if (rule := self.disclosure) is None:
            return list(counts.values())
        if any(0 < count < rule.least for count in counts.values()):
            return [math.nan] * len(counts)
        shown = [rule.count(n, [kind if name == "All" else f"{kind} {name}"]) for name, n in counts.items()]
        return [math.nan] * len(shown) if np.isnan(shown).any() else shown

    def _sums(self, values: Array, kind: str) -> list[float]:
        return self._shown({name: float(values[held].sum()) for name, held in self.groups.items()}, kind)

    def total(self, name: str, values: Array) -> Row:
        return Row([name, *(amount_text(n) or "withheld" for n in self._sums(values, name.lower()))])

    def rows(self, trait: Trait) -> Iterator[Row]:
        if trait.levels is not None:
            levels = _levels(trait)
        else:
            levels = {"Recorded": ~np.isnan(trait.values), "Not recorded": np.isnan(trait.values)}
        counts = {level: self._sums(held, f"{trait.name} {level}") for level, held in levels.items()}
        if np.isnan(list(counts.values())).any():
            yield Row([trait.name, *["withheld"] * len(self.groups)])
            return
        totals = np.sum(list(counts.values()), axis=0)
        if trait.levels is not None:
            yield Row([f"{trait.name}, n (%)", *[""] * len(self.groups)])
        else:
            spreads = (self._spread(trait.values[held & levels["Recorded"]]) for held in self.groups.values())
            yield Row([f"{trait.name}, {'mean (SD)' if self.disclosure else 'median (quartiles)'}", *spreads])
            counts = {"Not recorded": counts["Not recorded"]} if levels["Not recorded"].any() else {}
        for level, own in counts.items():
            cells = (
                f"{n:,.0f} ({100 * n / max(total, 1):.1f})" for n, total in zip(own, totals, strict=True)
            )
            yield Row([level, *cells], indent=1)

    def _spread(self, values: Array) -> str:
        """A quantile is somebody's own value, so under a minimum count it gives way to the mean."""
        if len(values) < (max(2, self.disclosure.least) if self.disclosure else 1):
            return ""
        if self.disclosure:
            return f"{_figure(values.mean())} ({_figure(values.std(ddof=1))})"
        return "{} ({} to {})".format(*map(_figure, np.percentile(values, [50, 25, 75])))


def _figure(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
