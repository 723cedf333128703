"""The table of results, for one model or several, and its forest plot."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from sccsformula.analyses.wald import wald
from sccsformula.errors import UsageError
from sccsformula.messages import Message, Safe, followed_by, phrase, restated
from sccsformula.plan.levels import Level
from sccsformula.presentation.labels import UserLabels, capitalised
from sccsformula.presentation.words import Words
from sccsformula.results.base import Result
from sccsformula.results.fit import Fit, require_fit
from sccsformula.results.layout import attributes, folded_terms, groups, sections
from sccsformula.results.response_curves import curve_rows
from sccsformula.results.student import check_level
from sccsformula.results.text import Heading, Summary
from sccsformula.tables.model import PaperTable, Row
from sccsformula.wording import amount_text, estimate_text, p_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOG_SCALE = ["estimate", "ci_lower", "ci_upper"]
_OF_DISCLOSURE = ("minimum-count", "rounded-counts", "too-few-cases", "term-withheld")


class EstimateRow(NamedTuple):
    """Its estimate and limits are on the log scale."""

    exposure: str
    events: float = math.nan
    person_time: float = math.nan
    estimate: float = math.nan
    ci_lower: float = math.nan
    ci_upper: float = math.nan
    term: str = ""
    reference: bool = False


class RowsOfModel(NamedTuple):
    model: str
    outcome: str
    effect: str
    time_unit: str
    rows: list[EstimateRow]


@dataclass(frozen=True, eq=False, repr=False)
class EstimatesTable(Result):
    """The result of `table`."""

    models: tuple[RowsOfModel, ...]
    level: float
    title: str
    notes: tuple[Message, ...]
    warnings: tuple[Message, ...]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each estimate, as a ratio. Reference rows are only printed."""
        rows = [
            (own.model, own.outcome, *row[:-1], own.effect, own.time_unit)
            for own in self.models
            for row in own.rows
            if not row.reference
        ]
        table = pd.DataFrame(rows, columns=["model", "outcome", *EstimateRow._fields[:-1], "measure", "unit"])
        with np.errstate(over="ignore"):
            table[_LOG_SCALE] = np.exp(table[_LOG_SCALE].astype(float))
        return table.rename(columns={"estimate": "ratio"})

    @property
    def _effect(self) -> str:
        return _shared([own.effect for own in self.models]) or "ratio"

    @property
    def _unit(self) -> str:
        return _shared([own.time_unit for own in self.models])

    def _heading(self, own: RowsOfModel) -> str:
        """With whatever differs between the models."""
        more = [] if _shared([each.outcome for each in self.models]) else [own.outcome]
        more += [own.effect] * (own.effect != self._effect) + [own.time_unit] * (not self._unit)
        return f"{own.model} ({'; '.join(more)})" if more else own.model

    def paper_table(self) -> PaperTable:
        """The table that `save` writes."""
        time = capitalised(self._unit or "person-time")
        header = ["", "Events", time, f"{capitalised(self._effect)} ({100 * self.level:g}% CI)"]
        is_grouped, rows = len(self.models) > 1, []
        for own in self.models:
            if is_grouped:
                rows.append(Row([self._heading(own), "", "", ""], is_heading=True))
            rows += [Row(_cells(row), indent=int(is_grouped)) for row in own.rows]
        kept = [k for k in range(4) if k in (0, 3) or any(row.cells[k] for row in rows)]
        rows = [row._replace(cells=[row.cells[k] for k in kept]) for row in rows]
        outcome = _shared([own.outcome for own in self.models])
        title = self.title or capitalised(f"{outcome}: {self._effect}" if outcome else self._effect)
        return PaperTable(title, [header[k] for k in kept], rows, self.notes, self.warnings)

    def summary(self) -> Summary:
        """The table as text."""
        return summary_of(self.paper_table())

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the forest plot, on `ax` or on new axes, which it returns."""
        from sccsformula.plots.estimates import forest

        rows: list[EstimateRow] = []
        headings = []
        for own in self.models:
            if len(self.models) > 1:
                headings.append(len(rows))
                rows.append(EstimateRow(self._heading(own)))
            rows += [row for row in own.rows if not row.reference]
        frame = pd.DataFrame(rows, columns=list(EstimateRow._fields)).set_index("exposure")
        return forest(frame, self._effect, self.level, ax, headings=headings)


def summary_of(table: PaperTable) -> Summary:
    rows = [
        Heading(row.cells) if row.is_heading else ["  " * row.indent + row.cells[0], *row.cells[1:]]
        for row in table.rows
    ]
    return Summary.of([table.title], [table.header, *rows], table.footnotes, table.warnings)


def _shared(values: Sequence[str]) -> str:
    return values[0] if len(set(values)) == 1 else ""


def _cells(row: EstimateRow) -> list[str]:
    ratio = "1 (reference)" if row.reference else estimate_text(row.estimate, row.ci_lower, row.ci_upper)
    return [row.exposure, amount_text(row.events), amount_text(row.person_time), ratio]


def table(
    fits: Fit | Mapping[str, Fit],
    *,
    labels: Any = None,
    level: float = 0.95,
    title: str = "",
    adjustments: bool = False,
) -> EstimatesTable:
    """The results as a paper gives them: a row for each exposure estimate, in words.

    Parameters
    ----------
    fits : Fit or dict
        One fit, or several by name, such as a main analysis and its sensitivity analyses.
    labels : dict, optional
        Your words for models, tables, columns and levels, such as `{"vac": "Vaccine", "sex=F": "Women"}`.
    level : float
        The level of the intervals.
    title : str, optional
        In place of the outcome and the measure.
    adjustments : bool
        Give the other terms, such as age, in place of the exposures.

    Returns
    -------
    EstimatesTable
        Its `table` has `model`, `outcome`, `exposure`, `events`, `person_time`, `ratio`, `ci_lower` and
        `ci_upper`. `plot()` is the forest plot, and `save()` writes it for Word and other programs.

    Examples
    --------
    >>> fit = sf.fit("event ~ age(6) + expo(0:14, 15:28) | case(id)", "vaccine.csv", solver="native")
    >>> sf.table(fit, labels={"expo": "MMR"}).table["exposure"].tolist()
    ['MMR, days 0 to 14', 'MMR, days 15 to 28']
    """
    check_level(level)
    named, labels = fits if isinstance(fits, Mapping) else {"Model": fits}, UserLabels(labels)
    if not named:
        raise UsageError("A table needs at least one fit.", code="missing-argument")
    models, notes, warnings = [], list[Message](), list[Message]()
    for key, fit in named.items():
        require_fit(fit)
        name, words = labels.model(str(key)), Words(fit.formula, labels)
        rows = list(_rows(fit, words, level, adjustments))
        models.append(RowsOfModel(name, words.outcome, fit.record.effect, fit.record.time_unit, rows))
        for held, own in ((notes, [] if adjustments else _footnotes(fit, words)), (warnings, fit.warnings)):
            held += [_about(name, message) if len(named) > 1 else message for message in own]
    rules = (own for fit in named.values() for own in fit.notes if own.code in _OF_DISCLOSURE)
    return EstimatesTable(tuple(models), level, title, (*notes, *dict.fromkeys(rules)), tuple(warnings))


def _about(model: str, message: Message) -> Message:
    whole = followed_by(phrase("{model}:", model=Safe(model)), message)
    return restated(whole, code=message.code, severity=message.severity)


def _rows(fit: Fit, words: Words, level: float, adjustments: bool) -> Iterator[EstimateRow]:
    shown = [own for own in sections(fit.record)[adjustments] if not own.control_of]
    columns = [own for own in shown if not own.reference]
    limits = fit.confint(level, terms=[own.name for own in columns]) if columns else pd.DataFrame()
    if any(own.exposure for own in columns) and not any(own.reference for own in shown):
        yield EstimateRow(capitalised(words.window("none")), reference=True)
    for own in shown:
        if not own.reference:
            label, ends = words.level(own) + _qualifier(own, columns), limits.loc[own.name]
            # Such a column counts the events of every group, but its ratio is that of one.
            is_shared = own.exposure and any(other.factors > own.factors for other in columns)
            events, time = (math.nan, math.nan) if is_shared else (own.events, own.time)
            yield EstimateRow(label, events, time, fit.coef[own.name], ends.iloc[0], ends.iloc[1], own.name)
        elif not (own.role == "check" and own.exposure):
            yield EstimateRow(words.level(own), *_reference_counts(own, columns), reference=True)
    if not adjustments:
        for row in curve_rows(fit.record, level):
            yield EstimateRow(
                capitalised(row.label),
                math.nan,
                math.nan,
                row.estimate,
                row.ci_lower,
                row.ci_upper,
                row.label,
            )


def _reference_counts(reference: Level, columns: list[Level]) -> tuple[float, float]:
    """The days before an exposure are in none of its windows, but are no part of the reference."""
    before = [own for own in columns if own.role == "check" and own.exposure and reference.exposure]
    if len({own.term for own in before}) > 1 or any(
        own.groups or reference.groups or own.exposure != reference.exposure for own in before
    ):
        return math.nan, math.nan
    return reference.events - sum(o.events for o in before), reference.time - sum(o.time for o in before)


def _qualifier(level: Level, columns: list[Level]) -> str:
    """Beside a main effect, neither it nor its interaction is the ratio in a subgroup as it stands."""
    # A series is an exposure too, though it has no windows.
    exposed = [own for own in columns if own.exposure or own.role == "exposure"]
    others = [own.factors for own in exposed if any(level is each for each in exposed)]
    if any(own < level.factors for own in others):
        return " (ratio of ratios)"
    if any(own > level.factors for own in others):
        return " (at the reference of its interactions)"
    return " (per unit)" if level.exposure and any(not value for _, value in level.groups) else ""


def _footnotes(fit: Fit, words: Words) -> list[Message]:
    notes, exposures = [], dict[str, list[Level]]()
    folded = folded_terms(fit.record)
    for own in fit.record.columns:
        if own.role == "exposure" and own.exposure and not own.control_of and own.term not in folded:
            exposures.setdefault(own.exposure, []).append(own)
    for exposure, levels in exposures.items():
        for key in dict.fromkeys(key for own in levels for key in (*attributes(own), *groups(own))):
            # Where no two estimates differ by this alone, there is nothing to test.
            with contextlib.suppress(UsageError):
                test = wald(fit, [own.name for own in levels], across=key)
                p = p_text(test.p_value)
                notes.append(
                    Message(
                        "interaction-test",
                        "Test of interaction{_of} by {factor}: p {p} (Wald, {df} df{_partial}).",
                        _of=Safe(f" for {words.exposure(exposure)}" if len(exposures) > 1 else ""),
                        factor=Safe(words.name(key)),
                        p=Safe(p if test.p_value < 0.001 else f"= {p}"),
                        df=Safe(test.df),
                        _partial=Safe(
                            ""
                            if all(np.isfinite(fit.se[o.name]) for o in levels)
                            else ", finite estimates only"
                        ),
                    )
                )
    smooth = (own.exposure for own in fit.record.columns if own.exposure and own.term in folded)
    return notes + [
        Message("curve-not-tabled", "The effect of {name} is a curve, and has no row.", name=Safe(name))
        for name in map(words.exposure, dict.fromkeys(smooth))
    ]
