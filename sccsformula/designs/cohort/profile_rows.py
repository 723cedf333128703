"""One imagined person, and a fit's columns at that person's moments."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sccsformula.arrays import Array
from sccsformula.data.facts import Fact, StudyFacts
from sccsformula.data.people import People
from sccsformula.data.sources import Sources
from sccsformula.data.spans import Spans
from sccsformula.data.table import Table, load_table
from sccsformula.errors import DataError, UsageError, near_miss
from sccsformula.language.arguments import Column
from sccsformula.messages import Levels, Message, Safe
from sccsformula.plan.coding import Coding
from sccsformula.plan.matrix import Level
from sccsformula.plan.model import Model
from sccsformula.results.coefficients import Origin
from sccsformula.solve.estimate import Estimate
from sccsformula.solve.problem import dense
from sccsformula.terms.registry import Term
from sccsformula.terms.variable import Variable

LabelValues = dict[str, Array]
_ROUNDING = 1e-6


@dataclass
class _FittedFacts(StudyFacts):
    """Learns the cut points, knots, scales and levels of the data, and then answers with those."""

    facts: dict[str, Any] = field(default_factory=dict)
    learning: bool = True

    def settle(self, key: str, local: Fact, merge: Callable[[list[Fact]], Fact]) -> Fact:
        if self.learning:
            self.facts[key] = local
        return self.facts.get(key, local)

    def levels(self, factor: str, local: Fact, merge: Callable[[list[Fact]], Fact]) -> Fact:
        known = super().levels(factor, local, merge)
        _check_levels(factor, local, known)
        return known


def _check_levels(factor: str, given: Any, known: Any) -> None:
    """Both say whether each level occurs. A new one would otherwise be coded as the reference."""
    levels = [name for name, seen in known.items() if seen]
    if new := [name for name, seen in given.items() if seen and not known.get(name)]:
        raise UsageError(
            Message(
                "invalid-profile",
                "'{given}' is not among the levels of {factor} in the data, which are {levels}.",
                given=Safe(new[0]),
                factor=Safe(factor),
                levels=", ".join(levels[:20]),
            )
        )


@dataclass(frozen=True)
class ProfilePerson:
    model: Model
    # Followed over all the time that the data cover.
    people: People
    # Every term's variable on the data, and on this person unless the term stays at its reference.
    fitted: dict[Term, Variable]
    own: dict[Term, Variable]
    # The people of the fit.
    cohort: People
    # The labels whose values each column multiplies, by its name.
    factors: Mapping[str, tuple[str, ...]]

    @classmethod
    def of(cls, origin: Origin, profile: Mapping[str, Any]) -> ProfilePerson:
        request = origin.request
        design, facts = request.design(), _FittedFacts()
        model = design.model
        cohort = Coding.of(model, request.people(design, facts), intercept=model.intercept).people
        fitted = {term: term.variable(cohort) for term in model.terms}
        for axis in filter(None, (cohort.age(), cohort.calendar())):
            cohort.extent(axis)
        facts.learning = False
        terms = _followed_terms(model, profile)
        sources = _sources(model, cohort, profile, facts)
        for term in terms:
            with sources.collecting():
                term.check_rows(sources)
        sources.raise_problems()
        people = _person(model, cohort, sources, any(map(_follows_time, terms)))
        own = {term: term.variable(people) for term in terms}
        sources.raise_problems()
        return cls(model, people, fitted, own, cohort, origin.factors)


def _follows_time(term: Term) -> bool:
    return term.role == "time" or term.has_gaps or (term.role == "offset" and not term.columns)


def _followed_terms(model: Model, profile: Mapping[str, Any]) -> list[Term]:
    """Terms of time, and those whose columns the profile gives."""
    personal = [term for term in model.terms if not _follows_time(term)]
    known = [str(column) for term in personal for column in term.columns]
    keys = [str(c) for term in model.terms if term.has_gaps for c in term.columns if c.table is None]
    known += keys
    if model.selection.born:
        known.append(str(model.selection.born))
    if unknown := [name for name in profile if name not in known]:
        name = unknown[0]
        hint = (
            near_miss(str(name), known, "{!r}")
            or f" It can give {', '.join(dict.fromkeys(known)) or 'none'}."
        )
        raise UsageError(
            f"The profile gives {name!r}, which is no column of the formula's terms.{hint}",
            code="invalid-profile",
        )
    if absent := [key for key in keys if key not in profile]:
        raise UsageError(
            f"The series differs by {absent[0]}, so the profile needs '{absent[0]}'.", code="invalid-profile"
        )
    given = [term for term in personal if any(str(column) in profile for column in term.columns)]
    for term in given:
        if absent := [str(column) for column in term.columns if str(column) not in profile]:
            raise UsageError(
                f"{term.text} also needs {', '.join(absent)} in the profile. None is no exposure.",
                code="invalid-profile",
            )
    return [term for term in model.terms if term in given or _follows_time(term)]


def _sources(model: Model, cohort: People, profile: Mapping[str, Any], facts: StudyFacts) -> Sources:
    columns = [column for term in model.terms for column in term.columns] + [model.selection.born]
    given: dict[str | None, dict[str, Any]] = {None: {}}
    for column in (column for column in columns if column and str(column) in profile):
        given.setdefault(column.table, {})[column.name] = profile[str(column)]
    tables = {name: _table(values, model.id) for name, values in given.items()}
    extra = {**cohort.sources.tables, **{name: table for name, table in tables.items() if name}}
    sources = Sources(tables[None], extra, model.id, cohort.clock, facts)
    sources.identify()
    return sources


def _table(values: dict[str, Any], id_column: Column) -> Table:
    """A row for each episode. A single value holds for them all."""
    lists = {
        name: list(value) or [None] for name, value in values.items() if pd.api.types.is_list_like(value)
    }
    if len(sizes := {len(value) for value in lists.values()}) > 1:
        raise UsageError(
            f"The lists in the profile differ in length: {', '.join(lists)}. Pad with None.",
            code="invalid-profile",
        )
    size = max(sizes, default=1)
    columns = {name: lists.get(name, [value] * size) for name, value in values.items()}
    return load_table(pd.DataFrame({id_column.name: [1] * size} | columns), "profile")


def _person(model: Model, cohort: People, sources: Sources, follows_time: bool) -> People:
    """Followed while both their age and the calendar are within those of the data."""
    nothing, one = cohort.events.take(slice(0, 0)), np.zeros(1, dtype=np.int64)
    people = People(sources, one, cohort.spells, nothing, nothing, stage=cohort.stage)
    start, stop = cohort.spells.start.min(), cohort.spells.stop.max()
    if (born := model.selection.born) and (follows_time or sources.table.resolve(born.name)):
        people = _with_birth(people, born, cohort.born_dated)
        for axis in filter(None, (people.age(), people.calendar())):
            low, high = np.array(people.extent(axis)) - (0 if axis.shift is None else axis.shift[0])
            start, stop = max(start, low), min(stop, high)
        if start >= stop:
            raise UsageError(
                f"Somebody with this {born} is never within the ages and dates of the data.",
                code="invalid-profile",
            )
    return replace(people, spells=Spans(one, cohort.clock.times([start]), cohort.clock.times([stop])))


def _with_birth(people: People, born: Column, dated: bool) -> People:
    if people.sources.table.resolve(born.name) is None:
        raise UsageError(
            f"born() links age to the calendar, so the profile needs '{born}'.", code="invalid-profile"
        )
    days, given_dated = people.sources.any_times(born)
    people.sources.raise_problems()
    if given_dated != dated or len(set(days)) > 1 or not np.isfinite(days[0]):
        raise DataError(
            Message(
                "invalid-profile",
                "In the profile, '{column}' must be one {kind}, as in the data.",
                column=Safe(born),
                kind=Safe("date" if dated else "number"),
            )
        )
    return replace(people, born=people.clock.times(days[:1]), born_dated=dated)


class DroppedColumns(NamedTuple):
    """Columns without a coefficient. In the data, they are the kept columns times `mix`."""

    levels: tuple[Level, ...]
    mix: Array

    @classmethod
    def of(cls, levels: tuple[Level, ...], found: Estimate) -> DroppedColumns:
        kept, mix = found.kept, np.zeros((found.kept.sum(), len(levels)))
        if found.aliased.any():
            at = found.problem.evaluate(found.problem.start())
            scale = np.sqrt(np.where(at.magnitude > 0, at.magnitude, 1))
            unit = (at.information / np.outer(scale, scale))[kept]
            shares = np.linalg.lstsq(unit[:, kept], unit[:, ~kept], rcond=None)[0]
            shares[np.abs(shares) < _ROUNDING] = 0
            mix[:, : (~kept).sum()] = shares * scale[~kept] / scale[kept, None]
        return cls(levels, mix)

    def needed(self, kept: Array, dropped: Array) -> list[str]:
        """The columns that these rows tell from the kept ones, although the data do not."""
        apart = np.abs(dropped - kept @ self.mix) > _ROUNDING * (np.abs(kept) @ np.abs(self.mix))
        return [level.name for level, own in zip(self.levels, apart.T, strict=True) if own.any()]


def new_rows(
    subject: ProfilePerson, levels: Sequence[Level], dropped: DroppedColumns, time: Array
) -> tuple[Array, Array]:
    """The matrix and the offset."""
    parts = {term: _parts(subject, term, time) for term in subject.model.terms}
    products = {product.text: product.factors for product in subject.model.products}
    columns, used = [], set[str]()
    for level in (level for level in (*levels, *dropped.levels) if not level.reference):
        # Very many expo() terms are coded as one effect, which is no product of the formula.
        values = ChainMap(*(parts[term] for term in products.get(level.term, subject.model.terms)))
        found = {label: values[label] for label in subject.factors[level.name]}
        columns.append(np.prod([np.ones(len(time)), *found.values()], axis=0))
        used |= set(found)
    matrix, rest = np.hsplit(np.array(columns).reshape(len(columns), len(time)).T, [len(dropped.mix)])
    unseen = _unseen(subject, parts, used, {level.name for level in levels if level.reference})
    # A column that was dropped would otherwise pass for one without effect.
    if absent := unseen or dropped.needed(matrix, rest):
        raise UsageError(
            Message(
                "not-estimable",
                "This prediction needs {coefficients}, which the fit left out; see its notes.",
                coefficients=Levels(absent),
            )
        )
    offsets = (values for term, own in parts.items() if term.role == "offset" for values in own.values())
    return matrix, sum(offsets, np.zeros(len(time)))


def _parts(subject: ProfilePerson, term: Term, time: Array) -> LabelValues:
    """The value of each of a term's labels. The reference is a factor's first level, and otherwise 0."""
    variable = subject.own.get(term, subject.fitted[term])
    labels = [label or f"{variable.name}[none]" for label in variable.labels]
    if term not in subject.own:
        return {
            label: np.full(len(time), float(variable.factor and k == 0)) for k, label in enumerate(labels)
        }
    values = variable.at(subject.people, np.zeros(len(time), dtype=np.int64), time)
    if variable.factor:
        return {label: 1.0 * (values == k) for k, label in enumerate(labels)}
    try:
        columns = values[:, None] if variable.basis is None else dense(variable.basis(values))
    except ValueError as error:
        raise UsageError(
            Message(
                "invalid-profile",
                "{term} has no value for this profile: {reason}",
                term=Safe(term.text),
                reason=error,
            )
        ) from None
    return dict(zip(labels, columns.T.astype(float), strict=True))


def _unseen(
    subject: ProfilePerson, parts: dict[Term, LabelValues], used: set[str], references: set[str]
) -> list[str]:
    """The levels that this person has, and that are in no column."""
    absent = []
    for term, variable in subject.own.items():
        labels = list(parts[term]) if term.role != "offset" else []
        allowed = used | ((references & set(labels)) or set(labels[: variable.factor]))
        absent += [name for name in labels if name not in allowed and np.nan_to_num(parts[term][name]).any()]
    return absent
