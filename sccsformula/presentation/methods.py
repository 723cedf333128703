"""The methods of a fit as a paragraph, from its typed model and its record."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from sccsformula.designs.description import CallDescription, EffectDescription, TermDescription
from sccsformula.errors import UsageError
from sccsformula.language import ir
from sccsformula.presentation.labels import capitalised
from sccsformula.presentation.phrases import Phrases, days, listed, several
from sccsformula.presentation.references import REFERENCES
from sccsformula.results.base import FitBase, Result
from sccsformula.results.text import Summary
from sccsformula.tables.model import PaperTable
from sccsformula.version import __version__
from sccsformula.wording import count_text

if TYPE_CHECKING:
    from sccsformula.assumptions.verdicts import Checks

_ERRORS = {
    "model": "model-based standard errors",
    "robust": "robust (sandwich) standard errors, clustered by {unit}",
    "jackknife": "jackknife standard errors, leaving out one {unit} at a time, and the t distribution",
    "quasi": "quasi-Poisson standard errors, which allow for overdispersion",
}
_SHAPES = {"ns": "a natural cubic spline", "bs": "a B-spline", "cr": "a natural cubic spline"}
_CLOCKS = {"age": "age", "calendar": "calendar time", "season": "season"}
_OVERLAPS = {
    "multiply": "Where risk windows overlapped, their effects multiplied.",
    "add": "Where risk windows overlapped, each episode contributed its own effect.",
    "latest": "A day in several risk windows counted towards the latest exposure.",
}


class Methods(Result, str):
    """The text itself, with its `paragraph`, its `sentences` and its `references`."""

    sentences: tuple[str, ...]
    references: tuple[str, ...]
    notes = ()

    def __new__(cls, sentences: Sequence[str], references: Sequence[str]) -> Self:
        cited = ["", "References", *references] if references else []
        text = str.__new__(cls, "\n".join([" ".join(sentences), *cited]))
        text.sentences, text.references = tuple(sentences), tuple(references)
        return text

    def __getnewargs__(self) -> tuple[Any, ...]:  # type: ignore[override]
        return self.sentences, self.references

    @property
    def paragraph(self) -> str:
        return " ".join(self.sentences)

    @property
    def table(self) -> pd.DataFrame:
        parts = ["methods", *["reference"] * len(self.references)]
        return pd.DataFrame({"part": parts, "text": [self.paragraph, *self.references]})

    def paper_table(self) -> PaperTable:
        return PaperTable("Methods", (), (), [self.paragraph, *self.references])

    def summary(self) -> Summary:
        return Summary.of([self.paragraph], foot=["References", *self.references] if self.references else [])


def methods(fit: FitBase, checks: Checks | None = None, labels: Mapping[str, Any] | None = None) -> Methods:
    """Write the methods of a fit as a paragraph for a paper, with its references.

    Parameters
    ----------
    fit : Fit or AdditiveFit
        It may have been loaded from JSON.
    checks : Checks, optional
        What `fit.check()` gave. Without it the paragraph claims no check.
    labels : dict, optional
        Words for columns and levels, as for `table`.

    Returns
    -------
    str
        It also has the `paragraph` and the `references` apart, and `save`.

    Examples
    --------
    >>> fit = sf.fit("event ~ age(6) + expo(0:28) | case(id)", "vaccine.csv", solver="native")
    >>> sf.methods(fit).references[0][:20]
    'Farrington CP (1995)'
    """
    if not isinstance(fit, FitBase):
        raise UsageError("methods() takes a fit, as sf.fit gives it.", code="invalid-usage")
    if checks is not None and getattr(getattr(checks, "fit", None), "formula", None) != fit.formula:
        raise UsageError("checks must be what check() gave for this same fit.", code="invalid-usage")
    return methods_of(fit, None if checks is None else checks.table, labels)


def methods_of(
    fit: FitBase, checks: pd.DataFrame | None, labels: Mapping[str, Any] | None, with_losses: bool = True
) -> Methods:
    """It reads only the record and the table of the checks, so it shows no more than they do."""
    writer = _Writer(fit.formula, labels)
    sentences = [
        *writer.design_sentences(),
        *writer.observed(),
        *writer.selection(),
        *writer.effects(),
        *(writer.exclusions(fit.record) if with_losses else ()),
        *writer.size(fit.record),
        *writer.inference(fit.record),
        *writer.checks(checks),
        f"The analysis used sccsformula {__version__}.",
    ]
    return Methods(list(dict.fromkeys(sentences)), [REFERENCES[key] for key in sorted(writer.cited)])


def restrictions(formula: str, labels: Mapping[str, Any] | None) -> list[str]:
    """The sentences that a model would lose, and not exchange for others, if their part were taken out."""
    writer = _Writer(formula, labels)
    periods = (term for term in writer.model.terms if term.role == "check")
    return [*writer.selection(), *(sentence for term in periods for sentence in writer._exposure(term))]


class _Writer(Phrases):
    def __init__(self, formula: str, labels: Mapping[str, Any] | None) -> None:
        super().__init__(formula, labels)
        self.cited: set[str] = set()

    def cite(self, *keys: str) -> str:
        self.cited.update(keys)
        return f"({'; '.join(keys)})"

    def design_sentences(self) -> Iterator[str]:
        design, cite = self.model.design, self.cite
        own: Mapping[str, Any] = {name: v for part in self.parts for name, v in part.arguments.items()}
        series = "We used a self-controlled case series {}, in which each case is their own control."
        match design.kind, design.variant:
            case "case", None if self.strata() and any(t.daily_series for t in self.design.model.terms):
                yield (
                    f"We used a time-stratified case-crossover design {cite('Maclure 1991')}, fitted by "
                    f"conditional Poisson regression {cite('Armstrong et al. 2014')}."
                )
            case "case", None:
                yield series.format(cite("Farrington 1995"))
                if not any(term.pairs_events for term in self.design.model.terms):
                    yield "The model was fitted by conditional Poisson regression."
            case "case", "curtailed":
                yield series.format(cite("Farrington 1995"))
                yield (
                    "As an event may stop or alter later exposure, we used the estimating equations for "
                    f"event-dependent exposure {cite('Farrington et al. 2009')}."
                )
            case "case", "censored":
                yield series.format(cite("Farrington 1995"))
                yield (
                    "As an event may end observation early, the likelihood was weighted by a model of the "
                    f"time from the event to the end of observation {cite('Farrington et al. 2011')}."
                )
            case "case", "referents" | "controls":
                yield from self._crossover(own)
            case "case", "base":
                yield (
                    f"We used self-matched case-base sampling {cite('Saarela 2015')}: each case's events "
                    f"were compared with moments sampled from their own time, {own['ratio']:g} per event."
                )
            case "cohort", "base":
                yield (
                    f"We used case-base sampling {cite('Saarela 2015')}: events were compared by logistic "
                    f"regression with moments sampled from the cohort's time, {own['ratio']:g} per event."
                )
            case "cohort", "riskset" if own["m"]:
                yield (
                    f"We used a nested case-control design {cite('Goldstein and Langholz 1992')}: each event "
                    f"was compared by conditional logistic regression with up to {own['m']} controls, drawn "
                    "from those at risk at its time."
                )
            case "cohort", "riskset":
                yield (
                    f"We analysed the cohort by Cox regression {cite('Andersen and Gill 1982')}, with "
                    f"{capitalised(own['ties'])}'s rule for tied events."
                )
            case "cohort", None:
                yield f"We analysed the cohort by Poisson regression {cite('Breslow and Day 1987')}."
            case "matched", None:
                cited = cite("Breslow and Day 1980")
                yield f"We analysed the matched sets by conditional logistic regression {cited}."
            case "aalen", variant:
                yield f"We analysed the cohort with an additive intensity model {cite('Aalen 1989')}."
                if variant:
                    shared = f", partly shared by {self.name(own['cluster'])}" if own.get("cluster") else ""
                    yield f"Each person had a gamma frailty{shared} {cite('Elgmati et al. 2008')}."
            case _:
                yield f"We used the {design.title}."
                yield from self.design.describe()
        if own.get("intensity"):
            yield f"Moments were sampled in proportion to {own['intensity']}."
        response = self.design.model.formula.response
        if isinstance(response, ir.Name) and not self.words.labels.get(response.name):
            yield f"The outcome was the event recorded as “{response.name}”."
        else:
            yield f"The outcome was {self.outcome}."

    def _crossover(self, own: Mapping[str, Any]) -> Iterator[str]:
        referents = listed(
            f"{days(abs(day))} {'before' if day < 0 else 'after'}" for day in sorted(own["days"], key=abs)
        )
        yield (
            f"We used a case-crossover design {self.cite('Maclure 1991')}: exposure on the day of each event "
            f"was compared by conditional logistic regression with the same person's exposure {referents} it."
        )
        if "m" in own:
            shared = listed(self._term(term) for term in several(own["by"]))
            yield (
                f"To allow for a trend in exposure, the odds ratio was divided by that of up to {own['m']} "
                f"controls for each event{f', matched on {shared}' if shared else ''}, on the same days: the "
                f"case-time-control design {self.cite('Suissa 1995')}."
            )

    def observed(self) -> Iterator[str]:
        if observation := self.observation():
            yield f"People were observed {observation}."

    def _defines_outcome(self, condition: str) -> bool:
        response, conditions = self.design.model.formula.response, self.design.model.selection.conditions
        return isinstance(response, ir.Member) and any(
            own.table == response.table and str(own) == condition for own in conditions
        )

    def selection(self) -> Iterator[str]:
        for part in self.parts:
            own = part.arguments
            match part.kind:
                case "within":
                    joined = f", bridging gaps of up to {days(own['gap'])}" if own["gap"] else ""
                    yield f"Observation was restricted to {self.period(part)}{joined}."
                case "without":
                    yield f"We left out {self.period(part)}."
                case "where" if not self._defines_outcome(own["condition"]):
                    yield f"Inclusion required “{self.name(own['condition'])}”."
                case "first":
                    yield "Only each person's first event was counted."
                case "recurrences":
                    yield "Observation began after each person's first event."
                case "washout":
                    yield f"No new event was counted in the {days(own['days'])} after a record of one."
        if strata := self.strata():
            yield f"Comparisons were made within the same {strata}."

    def effects(self) -> Iterator[str]:
        for term in self.model.terms:
            if term.role in ("exposure", "check"):
                yield from self._exposure(term)
        is_adjustment = any(term.role == "exposure" for term in self.model.terms)
        others = [self._term(t) for t in self.model.terms if t.role not in ("exposure", "check")]
        if self.design.self_controlled:
            # A term that only modifies an exposure's effect adjusts for nothing here.
            modifiers = {t for e in self.model.interactions if _has_exposure(e) for t in e.terms}
            others = [
                self._term(term)
                for term in self.model.terms
                if term.role not in ("exposure", "check") and (term.role == "time" or term not in modifiers)
            ]
        if others:
            yield f"{'We adjusted for' if is_adjustment else 'The model included'} {listed(others)}."
        elif is_adjustment:
            yield "The model had no terms for adjustment."
        for effect in self.model.interactions:
            if _has_exposure(effect):
                first, *rest = sorted(effect.terms, key=lambda term: term.role != "exposure")
                yield f"The effect of {self._term(first)} could differ by {listed(map(self._term, rest))}."
            elif not any(set(effect.terms) < set(other.terms) for other in self.model.interactions):
                yield f"The model included the interaction of {listed(map(self._term, effect.terms))}."
        if constant := [self._effect(effect) for effect in self.model.effects if effect.constant]:
            yield f"We took the effect of {listed(constant)} to be constant in time."
        for penalty in self.model.penalties:
            strengths = [
                f"{name} strength {f'{value:g}' if isinstance(value, int | float) else 'by cross-validation'}"
                for name, value in (("lasso", penalty.arguments["l1"]), ("ridge", penalty.arguments["l2"]))
                if value != 0
            ]
            yield f"We penalised {listed(map(self._effect, penalty.effects))} ({listed(strengths)})."

    def _effect(self, effect: EffectDescription) -> str:
        return " by ".join(map(self._term, effect.terms))

    def _exposure(self, term: TermDescription) -> Iterator[str]:
        own = term.arguments
        match term.kind:
            case "expo":
                yield from self._risk_windows(term)
            case "pre":
                yield f"The {days(own['days'])} before {self.exposure(term)} were a pre-exposure period."
            case "terminal":
                yield f"The last {days(own['days'])} of observation had an effect of their own."
            case "diag":
                yield (
                    f"We allowed for dependence between a person's events on a scale of {days(own['delta'])} "
                    f"{self.cite('Farrington and Hocine 2009')}."
                )
            case "env" if "series" in own:
                yield self._series(own)
            case _:
                yield f"The model included {self._term(term)}."

    def _risk_windows(self, term: TermDescription) -> Iterator[str]:
        own, name = term.arguments, self.exposure(term)
        windows = [
            "the time exposed" if window == (0, "stop") else self.window(*window) for window in own["windows"]
        ]
        were = "window for {} was" if len(windows) == 1 else "windows for {} were"
        counting = "" if own["windows"] == ((0, "stop"),) else ", counting its first day as day 0"
        yield f"The risk {were.format(name)} {listed(windows)}{counting}."
        by = [*map(self.name, several(own["by"])), *(["dose"] if own["by_dose"] else [])]
        if by:
            later = (
                "" if isinstance(own["by_dose"], bool) else f", with dose {own['by_dose']} and later as one"
            )
            yield f"The effect of {name} was estimated by {listed(by)}{later}."
        if own["spline"] or own["percentiles"]:
            yield f"Within the window, the effect of {name} was a cubic spline of time."
        supply = own["supply"]
        episodes = [
            *(
                [f"lasted for {days(supply) if isinstance(supply, int | float) else 'the days supplied'}"]
                if supply
                else []
            ),
            *([f"ended at {listed(map(self.moment, several(own['stop'])), 'or')}"] if own["stop"] else []),
            *(["began when any earlier supply had run out"] if own["carry"] else []),
            *([f"were joined across gaps of up to {days(own['gap'])}"] if own["gap"] else []),
        ]
        if episodes:
            yield f"Episodes of {name} {listed(episodes)}."
        if by or len(windows) > 1 or own["overlap"] != "latest":
            yield _OVERLAPS[own["overlap"]]

    def _series(self, own: Mapping[str, Any]) -> str:
        shape = _shape(own["shape"]) if own["shape"] else f"a linear term for each {own['per']:g} units"
        text = f"Daily {self.words.exposure(own['name'])} entered as {shape.replace(' 1 units', ' unit')}"
        if lags := own["lags"]:
            over = (
                f"{_shape(own['lag_shape'])} over the lags" if own["lag_shape"] else "an effect at each lag"
            )
            cited = self.cite("Gasparrini et al. 2010")
            return (
                f"{text}, in a distributed lag model of lags {lags[0]} to {lags[1]} days with {over} {cited}."
            )
        first, last = (several(own["lag"] or 0) * 2)[:2]
        if first != last:
            return f"{text}, averaged over lags {first} to {last} days."
        return f"{text}, {f'at a lag of {days(first)}' if first else 'on the same day'}."

    def _term(self, term: CallDescription) -> str:
        own = term.arguments
        match term.kind:
            case "expo":
                return self.exposure(term)
            case "env":
                return self.words.exposure(own["name"])
            case kind if kind in _CLOCKS:
                return f"{_CLOCKS[kind]} {self._form(own)}"
            case "weekday":
                return "the day of the week"
            case "prior":
                return f"the {'rate' if own['form'] == 'rate' else 'number'} of earlier events"
            case "offset":
                return f"{self.name(own['x'])} as an offset"
            case "cut" if "cuts" in own:
                cuts = listed(
                    f"{cut}" if not isinstance(cut, str) else self.moment(cut) for cut in own["cuts"]
                )
                return f"{self.name(own['x'])} (cut at {cuts})"
            case "last" if "x" in own:
                return f"the latest record of {self.name(own['x'])}"
            case kind if kind in (*_SHAPES, "poly") and "x" in own:
                return f"{self.name(own['x'])} as {_shape({'kind': kind, **own})}"
            case "covariate" | "C":
                return self.name(own["x"])
        written = [own for own in self.design.model.terms if own.span == term.span]
        return f"{written[0].text} ({written[0].describe()})" if written else term.kind

    def _form(self, own: Mapping[str, Any]) -> str:
        form = own.get("form") or own.get("period")
        if form == "free":
            return f"with a free value at each event time {self.cite('Farrington and Whitaker 2006')}"
        if form:
            return f"by {form.replace('halfmonth', 'half-month')}"
        if own.get("groups"):
            return f"in {own['groups']} groups of equal length"
        if own.get("quantiles"):
            return f"in {own['quantiles']} groups at quantiles of the event times"
        if own.get("every"):
            return f"in groups of {days(own['every'])}"
        if own.get("poly"):
            return f"as a polynomial of degree {own['poly']}"
        if own.get("cuts"):
            return f"in groups cut at {listed(map(str, own['cuts']))}"
        size = {"df" if isinstance(own["spline"], int) else "knots": own["spline"]}
        kind = f"a {'penalised ' if own['smoothing'] else ''}cubic spline"
        return f"as {kind}{_size({**size, 'percentiles': own['percentiles']})}"

    def exclusions(self, record: Any) -> Iterator[str]:
        """Those that the formula asks for are told above, and all are counted in the flow of people."""
        asked = ("where-false", "time-limit", "no-time-left")
        for loss in record.losses:
            if (
                loss.count
                and loss.unit in ("person", "event", "case")
                and getattr(loss.reason, "code", "") not in asked
            ):
                yield str(self.loss(loss))

    def size(self, record: Any) -> Iterator[str]:
        if record.n_events is not None and record.n_people is not None:
            noun = self.design.case_noun
            unit = count_text(record.n_people, *(("person", "people") if noun == "case" else (noun,)))
            yield f"The analysis included {count_text(record.n_events, 'event')} in {unit}."

    def inference(self, record: Any) -> Iterator[str]:
        clusters = [self.name(part.arguments["column"]) for part in self.parts_of("cluster")]
        own = "person" if self.design.case_noun == "case" else self.design.case_noun
        errors = _ERRORS[record.covariance_kind].format(unit=listed(clusters) or own)
        effect = record.effect if self.design.is_multiplicative else "cumulative excess of events"
        yield f"We report the {effect} with 95% confidence intervals from {errors}."
        if self.design.is_multiplicative and any(abs(value) == float("inf") for value in record.coef):
            yield "An estimate of zero or infinity has a limit from the profile likelihood."
        if self.design.uses_seed:
            yield f"Sampling used the random seed {record.seed}."

    def checks(self, table: pd.DataFrame | None) -> Iterator[str]:
        from sccsformula.assumptions.evidence import INFORMATION

        if table is None or "verdict" not in table:
            return
        made = table[(table["verdict"] != INFORMATION) & table["p_value"].notna()]
        if len(made):
            cited = f" {self.cite('Whitaker et al. 2018')}" if self.design.is_case_series else ""
            tested = "; ".join(map(self.renamed, made["assumption"]))
            yield f"We checked the assumptions{cited} by formal tests ({tested})."


def _has_exposure(effect: EffectDescription) -> bool:
    return any(term.role == "exposure" for term in effect.terms)


def _shape(shape: Mapping[str, Any]) -> str:
    kind = shape["kind"]
    if kind in _SHAPES:
        return f"{_SHAPES[kind]}{_size(shape)}"
    if kind == "poly":
        return f"a polynomial of degree {shape['degree']}"
    if kind == "steps":
        return f"steps that start at {listed(map(str, shape['knots']))}"
    return f"a slope {kind} {shape['knots'][0]}"


def _size(spline: Mapping[str, Any]) -> str:
    if percentiles := spline.get("percentiles"):
        return f" with knots at percentiles {listed(map(str, percentiles))}"
    if knots := spline.get("knots"):
        return f" with {'a knot' if len(knots) == 1 else 'knots'} at {listed(map(str, knots))}"
    return f" with {spline['df']} degrees of freedom" if spline.get("df") else ""
