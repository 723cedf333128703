"""A study in the order of a paper. It reads only the findings, so it shows no more than they do."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from sccsformula.assumptions.evidence import FAILED
from sccsformula.errors import SccsError
from sccsformula.presentation import estimates
from sccsformula.presentation.diagram import diagram
from sccsformula.presentation.labels import UserLabels, capitalised
from sccsformula.presentation.methods import methods_of, restrictions
from sccsformula.presentation.people import describe
from sccsformula.presentation.phrases import Phrases, listed
from sccsformula.report import page
from sccsformula.report.document import Block, Code, Document, Flow, Paragraph, SectionHeading, numbered
from sccsformula.report.findings import ReportItem, fit_table
from sccsformula.report.flow import flow
from sccsformula.report.provenance import Provenance
from sccsformula.results.fit import Fit

_MOST_PLOTTED = 60


def paper(
    title: str,
    findings: Sequence[ReportItem],
    provenance: Provenance,
    prose: Mapping[int, str],
    labels: Mapping[str, Any],
) -> Document:
    """`prose` has the study's own paragraphs, by their lines."""
    study = _Study(findings, prose, labels, provenance)
    sections = {
        "Question": study.prose_under(None),
        "Warnings": study.warnings(),
        "Design": study.design(),
        "People": study.people(),
        "Main results": study.main_results(),
        "Sensitivity and further analyses": study.further_results(),
        "Checks of the assumptions": study.checks(),
        "References": study.references(),
    }
    appendix = {
        "Appendix: the models in full": study.models_in_full(),
        "Appendix: the checks in full": study.checks_in_full(),
        "Appendix: other results": study.results_in("appendix"),
        "Appendix: how to repeat this study": _how_to_repeat(provenance),
    }
    return Document(
        title,
        list(_notices(provenance)),
        numbered(_headed(sections)),
        numbered(_headed(appendix), "A"),
        provenance.dummy,
    )


def _headed(sections: Mapping[str, Iterator[Block]]) -> list[Block]:
    filled = {title: list(blocks) for title, blocks in sections.items()}
    return [block for title, blocks in filled.items() if blocks for block in (SectionHeading(title), *blocks)]


def _notices(provenance: Provenance) -> Iterator[Block]:
    if provenance.values:
        values = ", ".join(f"{name} = {value}" for name, value in provenance.values)
        yield Paragraph(f"In place of the study's own values, this run has {values}.", "notice")
    if provenance.dummy:
        yield Paragraph(
            "These are dummy data, invented to rehearse the study. They describe nobody, and no result is a "
            "finding.",
            "warning",
        )
    elif simulated := [source for source in provenance.data if source.simulated]:
        which = "The" if len(simulated) == len(provenance.data) else "Some of the"
        yield Paragraph(f"{which} data of this study are simulated. They describe no real people.", "notice")


def _how_to_repeat(provenance: Provenance) -> Iterator[Block]:
    options = [*["--dummy"] * provenance.dummy, *(f"--set '{name}={own}'" for name, own in provenance.values)]
    yield Paragraph(
        f"Save the text below as {provenance.study}, beside data with these hashes, and give it to the "
        f"command “{' '.join(['sccsformula run', *options])}”."
    )
    yield Paragraph(str(provenance.seed), "small", "Seed")
    for source in provenance.data:
        facts = [source.source, *([] if source.rows is None else [f"{source.rows:,} rows"])]
        facts += ["simulated"] * source.simulated + [f"SHA-256 {source.sha256}"] * bool(source.sha256)
        yield Paragraph(
            ", ".join(facts), "small", "Data" if source.name == "data" else f"Table {source.name}"
        )
    yield Paragraph(", ".join(" ".join(version) for version in provenance.versions), "small", "Versions")
    yield Code(provenance.text.strip())


class _Study:
    """The first model is the main analysis."""

    def __init__(
        self,
        findings: Sequence[ReportItem],
        prose: Mapping[int, str],
        labels: Mapping[str, Any],
        provenance: Provenance,
    ) -> None:
        self.findings, self.prose, self.labels = findings, prose, labels
        self.data_of = {name: source.source for source in provenance.data for name in source.models}
        self.models = {found.subject: found for found in findings if found.kind == "model"}
        self.fits = {name: found.result for name, found in self.models.items()}
        self.main = next(iter(self.models), None)
        self.phrases = {
            name: Phrases(fit.formula, labels, getattr(fit.record, "levels", ()))
            for name, fit in self.fits.items()
        }
        self.checked = [found for found in findings if found.kind == "check"]
        tables = {found.subject: found.tables["table"] for found in self.checked}
        # The flow of people counts the losses.
        self.methods = {
            name: methods_of(fit, tables.get(name), labels, with_losses=False)
            for name, fit in self.fits.items()
        }

    def name(self, model: str) -> str:
        return UserLabels(self.labels).model(model)

    def title(self, found: ReportItem) -> str:
        if found.subject in self.models and found.title.endswith(found.subject):
            own = self.name(found.subject)
            kind = found.title.removesuffix(found.subject).removesuffix(" of ").removesuffix(" in ")
            return own if found.kind == "model" else f"{kind.removesuffix(': ')}: {own}"
        return found.title

    def prose_under(self, found: ReportItem | None) -> Iterator[Block]:
        """A paragraph goes with the result of the statement above it."""
        for line, text in self.prose.items():
            above = [own for own in self.findings if own.line < line]
            if (above[-1] if above else None) is found:
                yield Paragraph(text)

    def warnings(self) -> Iterator[Block]:
        for found in self.findings:
            phrases, texts = self.phrases.get(found.subject), list(found.warnings)
            if found in self.checked and "verdict" in (table := found.tables["table"]) and phrases:
                failed = table[table["verdict"].isin(FAILED)]
                texts += [
                    f"The assumption “{phrases.renamed(name)}” is {verdict}."
                    for name, verdict in zip(failed["assumption"], failed["verdict"], strict=True)
                ]
            for text in texts:
                yield Paragraph(
                    phrases.with_levels(text) if phrases else text, "warning", f"{self.title(found)}."
                )

    def _asked(self, section: str, of_main: bool | None = None) -> list[ReportItem]:
        others = [found for found in self.findings if found.kind not in ("model", "check")]
        return [
            found
            for found in others
            if found.section == section and of_main in (None, self.main in (None, found.subject))
        ]

    def results_in(self, section: str, of_main: bool | None = None) -> Iterator[Block]:
        for found in self._asked(section, of_main):
            yield from page.result_blocks(found, self.title(found), self.phrases.get(found.subject))
            yield from self.prose_under(found)

    def _is_asked(self, section: str) -> bool:
        return any(found.subject == self.main for found in self._asked(section))

    def design(self) -> Iterator[Block]:
        if self.main is not None:
            if not self._is_asked("methods"):
                yield Paragraph(self.methods[self.main].paragraph)
            if not self._is_asked("diagram"):
                draw = partial(diagram, self.fits[self.main], self.labels)
                yield from page.drawn(draw, f"The design, not to scale: {self.name(self.main)}")
        for found in self._asked("methods"):
            # These name the checks too.
            shown = replace(found, result=self.methods.get(found.subject, found.result))
            yield from page.result_blocks(shown, self.title(found))
            yield from self.prose_under(found)
        yield from self.results_in("diagram")

    def people(self) -> Iterator[Block]:
        if self.main is not None:
            yield from self._flow(self.main)
            fit = self.fits[self.main]
            # A fit that was released under a minimum count holds no data to describe.
            if not self._is_asked("people") and fit._origin is not None:
                with contextlib.suppress(SccsError):
                    table = describe(fit, labels=self.labels).paper_table()
                    yield replace(table, title=table.title or "The people analysed", warnings=())
        yield from self.results_in("people")

    def _flow(self, name: str) -> Iterator[Block]:
        steps = flow(self.fits[name].record, self.phrases[name].loss)
        is_withheld = getattr(self.fits[name].record, "withheld", False)
        yield (
            Flow(steps)
            if steps
            else Paragraph("The flow is withheld." if is_withheld else "Nothing was left out.")
        )

    def main_results(self) -> Iterator[Block]:
        if self.main is not None:
            yield from self._estimates([self.main], self.name(self.main))
            yield from self.prose_under(self.models[self.main])
        yield from self.results_in("results", of_main=True)

    def further_results(self) -> Iterator[Block]:
        """The models of one outcome and one measure share a table."""
        groups: dict[tuple[str, str], list[str]] = {}
        asked = (
            found.result for found in self.findings if isinstance(found.result, estimates.EstimatesTable)
        )
        tabled = {own.model for table in asked for own in table.models}
        for name, fit in self.fits.items():
            measure = fit.record.effect if isinstance(fit, Fit) else name
            groups.setdefault((self.phrases[name].words.outcome, measure), []).append(name)
        for (outcome, _), names in groups.items():
            if not (others := [name for name in names if name != self.main]):
                continue
            yield from map(self._differences, others)
            if rest := [name for name in others if self.name(name) not in tabled]:
                yield from self._estimates(rest, outcome, beside_main=self.main in names)
            for name in others:
                yield from self.prose_under(self.models[name])
        if self.main is not None:
            yield from self.results_in("results", of_main=False)

    def _differences(self, name: str) -> Paragraph:
        """How the methods of this model differ from those of the main analysis."""
        assert self.main is not None
        told = self.methods[self.main].sentences
        own = [sentence for sentence in self.methods[name].sentences if sentence not in told]
        given = restrictions(self.fits[self.main].formula, self.labels)
        if lifted := [sentence for sentence in given if sentence not in self.methods[name].sentences]:
            own.append(f"Of the main analysis, this does not apply: {' '.join(lifted)}")
        return Paragraph(" ".join(own) or "As the main analysis.", "small", f"{self.name(name)}.")

    def _estimates(self, names: Sequence[str], title: str, beside_main: bool = False) -> Iterator[Block]:
        fits, phrases = {name: self.fits[name] for name in names}, self.phrases[names[0]]
        if not isinstance(first := fits[names[0]], Fit):
            yield page.table_of(fit_table(first), f"{title}: {self.phrases[names[0]].words.outcome}")
        else:
            result = estimates.table(first if names == [self.main] else fits, labels=self.labels)
            table = page.in_words(replace(result.paper_table(), warnings=()), phrases)
            yield (
                replace(table, title=table.title or title)
                if table.rows
                else Paragraph(
                    "There is no estimate of an exposure to show. The appendix has the model in full."
                )
            )
            if beside_main and self.main is not None:
                result = estimates.table({self.main: self.fits[self.main], **fits}, labels=self.labels)
            has_forest = beside_main or (len(self.fits) == 1 and not first.record.response_curves)
            if has_forest and 1 < result.table["ci_lower"].notna().sum() <= _MOST_PLOTTED:
                outcome = phrases.words.outcome
                caption = f"{outcome}: the estimates with 95% confidence intervals"
                yield from page.drawn(result.plot, caption, lambda label: capitalised(phrases.renamed(label)))
        if self.main in names:
            yield from page.curve_blocks(first, phrases, of_findings=True)

    def checks(self) -> Iterator[Block]:
        for found in self.checked:
            phrases = self.phrases.get(found.subject)
            if phrases and "verdict" in found.tables["table"]:
                yield from page.verdict_blocks(found, self.title(found), phrases)
            else:
                yield from page.result_blocks(found, self.title(found), phrases)
            yield from self.prose_under(found)
        yield from self.results_in("checks")
        checked = {found.subject for found in self.checked}
        if unchecked := [f"“{self.name(name)}”" for name in self.models if name not in checked]:
            yield Paragraph(f"The assumptions were not checked for {listed(unchecked)}.")

    def references(self) -> Iterator[Block]:
        cited = {reference for own in self.methods.values() for reference in own.references}
        yield from (Paragraph(reference, "small") for reference in sorted(cited))

    def models_in_full(self) -> Iterator[Block]:
        flows: dict[str, str] = {}
        for name, fit in self.fits.items():
            yield SectionHeading(self.name(name), 2)
            if name != self.main:
                yield Paragraph(self.methods[name].paragraph, "small")
            yield from page.model_blocks(fit, self.data_of.get(name, "none"), self.phrases[name])
            if name != self.main:
                yield from page.curve_blocks(fit, self.phrases[name], of_findings=True)
            steps = list(self._flow(name))
            if (earlier := flows.setdefault(repr(steps), name)) != name and isinstance(steps[0], Flow):
                yield Paragraph(f"The flow of people is that of “{self.name(earlier)}”.", "small")
            elif name != self.main:
                yield from steps

    def checks_in_full(self) -> Iterator[Block]:
        for found in self.checked:
            if hasattr(type(found.result), "verdict") and found.subject in self.phrases:
                yield SectionHeading(self.title(found), 2)
                yield from page.reason_blocks(found.result, self.phrases[found.subject])
