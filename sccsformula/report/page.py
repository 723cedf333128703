"""What each finding puts on the page: its tables, figures and notes, as blocks of a document."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from sccsformula.analyses.wald import differences, tested
from sccsformula.assumptions.evidence import INFORMATION, NOT_TESTED
from sccsformula.assumptions.verdicts import BY_CONCERN, Checks
from sccsformula.errors import SccsError, UsageError
from sccsformula.plots.canvas import images
from sccsformula.presentation.labels import capitalised
from sccsformula.presentation.methods import Methods
from sccsformula.presentation.phrases import Phrases
from sccsformula.report.document import Block, Code, Figure, Paragraph, SectionHeading
from sccsformula.report.findings import Picture, ReportItem, fit_table, frame_table
from sccsformula.report.flow import loss_text, other_notes
from sccsformula.results.base import Result
from sccsformula.results.fit import Fit
from sccsformula.results.series_methods import curve_figures
from sccsformula.results.text import Summary, amount_text, p_text
from sccsformula.tables.model import PaperTable, Row

_MOST_CURVES = 6
Rename = Callable[[str], str]


def drawn(plot: Callable[[], object], title: str, rename: Rename | None = None) -> list[Block]:
    try:
        pictures = images(plot, with_one_point=False, rename=rename)
    except SccsError as error:
        return [Paragraph(f"{title}: not drawn. {error}", "small")]
    return [Figure(image, title) for image in pictures]


def table_of(summary: Summary, title: str = "") -> PaperTable:
    """Its rows and the lines below them."""
    assert summary.parts is not None
    return PaperTable.of_summary(Summary.of([], summary.parts.rows, summary.parts.foot), title)


def result_blocks(found: ReportItem, title: str, phrases: Phrases | None = None) -> Iterator[Block]:
    """Any result. With the `phrases` of its model, it names things in words."""
    result, rename = found.result, phrases.renamed if phrases else None
    if isinstance(result, Picture):
        yield from (Figure(image, title) for image in result.images)
        return
    if isinstance(result, Methods):
        yield from (SectionHeading(title, 2), Paragraph(result.paragraph))
        return
    text = found.text
    if isinstance(result, Result) and type(result).paper_table is not Result.paper_table:
        table = replace(result.paper_table(), warnings=())
        yield in_words(replace(table, title=table.title or title), phrases)
    elif (parts := getattr(text, "parts", None)) is None:
        yield from (SectionHeading(title, 2), Code(text, is_highlighted=False))
    else:
        # The report has said which model it is, in words.
        head = [line for line in parts.head if not (phrases and phrases.formula in line)]
        if parts.rows:
            yield in_words(table_of(Summary.of([], parts.rows, [*head, *parts.foot]), title), phrases)
        else:
            yield SectionHeading(title, 2)
            lines = filter(None, [*head, *parts.foot])
            yield from (Paragraph(phrases.with_levels(line) if phrases else line) for line in lines)
    if hasattr(type(result), "plots"):
        for caption, plot in result.plots().items():
            yield from drawn(plot, caption, rename)
    elif type(result) not in (pd.DataFrame, pd.Series) and hasattr(result, "plot"):
        # A plain frame has a `plot` too, which knows nothing of what its columns mean.
        yield from drawn(result.plot, title, rename)


def in_words(table: PaperTable, phrases: Phrases | None) -> PaperTable:
    if phrases is None:
        return table
    rows = [
        Row(
            [capitalised(phrases.renamed(row.cells[0])), *map(phrases.renamed, row.cells[1:])],
            row.is_heading,
            row.indent,
        )
        for row in table.rows
    ]
    header = [capitalised(phrases.renamed(cell)) if len(cell) > 1 else cell for cell in table.header]
    return replace(table, header=header, rows=rows, footnotes=list(map(phrases.with_levels, table.footnotes)))


def verdict_blocks(found: ReportItem, title: str, phrases: Phrases) -> Iterator[Block]:
    """The checks in brief, the gravest first. Under a minimum count there are only their table and notes."""
    checks, table = found.result, found.tables["table"]
    yield SectionHeading(title, 2)
    if isinstance(checks, Checks):
        yield Paragraph(phrases.with_levels(checks.advice), lead=f"Overall: {checks.verdict}.")
    else:
        yield from (Paragraph(note, "small") for note in checks.notes)
    judged = table[~table["verdict"].isin([INFORMATION, NOT_TESTED])].to_dict("records")
    untested = "; ".join(map(phrases.renamed, table["assumption"][table["verdict"] == NOT_TESTED]))
    rows = [
        Row(
            [
                capitalised(phrases.renamed(row["assumption"])),
                capitalised(row["verdict"]),
                p_text(row["p_value"]),
            ]
        )
        for row in sorted(judged, key=lambda row: BY_CONCERN.index(row["verdict"]))
    ]
    notes = [checks.error_rate, *checks.notes] if isinstance(checks, Checks) else []
    footnotes = [f"Not tested: {untested}."] * bool(untested) + [" ".join(notes).strip()] * any(notes)
    yield PaperTable("", ["Assumption", "Verdict", "p"] if rows else [], rows, footnotes, text_columns=2)
    if isinstance(checks, Checks) and checks.scan is not None:
        yield from drawn(checks.scan.plot, "Observed over expected events on each clock", phrases.renamed)


def reason_blocks(checks: Checks, phrases: Phrases) -> Iterator[Block]:
    """The checks in full, but for what `verdict_blocks` shows."""
    parts = checks.summary(full=True).parts
    assert parts is not None
    yield in_words(table_of(Summary.of([], parts.rows)), phrases)
    if checks.advised_formula:
        yield from (Paragraph("The advised model, to be checked in its turn:"), Code(checks.advised_formula))
    for found in checks.findings:
        lead = capitalised(phrases.renamed(found.assumption))
        yield Paragraph(phrases.with_levels(found.message), "small", f"{lead}: {found.verdict}.")
    for title, plot in checks.plots().items():
        if checks.scan is None or plot != checks.scan.plot:
            yield from drawn(plot, phrases.renamed(title), phrases.renamed)


def curve_blocks(fit: Any, phrases: Phrases, of_findings: bool) -> Iterator[Block]:
    """The curves that are the model's findings, or else those that it adjusts for."""
    plots: list[tuple[str, Callable[[], object]]] = []
    if not isinstance(fit, Fit):
        plots = [("Cumulative coefficients", fit.plot)] * of_findings
    else:
        of_exposures = {level.name for level in fit.record.levels if level.role == "exposure"}
        for name, curve in list(fit.record.curves.items())[:_MOST_CURVES]:
            if bool(of_exposures & set(curve.columns)) == of_findings:
                plots.append((f"The curve of {phrases.renamed(name)}", partial(fit.plot_curve, name)))
        plots += curve_figures(fit) if of_findings else []
    for title, plot in plots:
        yield from drawn(plot, phrases.renamed(title), phrases.renamed)


def model_blocks(fit: Any, data: str, phrases: Phrases) -> Iterator[Block]:
    """All that a model estimates, by the names that the other files use."""
    summary = fit_table(fit, with_plots=True)
    assert summary.parts is not None
    head = list(summary.parts.head[1:])
    if not isinstance(fit, Fit) and fit._origin is not None:
        at_risk = fit.origin.estimate.process.rows
        head.append(f"Person-time at risk: {amount_text((at_risk.stop - at_risk.start).sum())}.")
    yield from (Code(fit.formula), Paragraph(f"{' '.join(head)} Data: {data}.", "small"))
    if summary.parts.rows:
        yield table_of(summary)
    else:
        yield from (Paragraph(line, "small") for line in summary.parts.foot)
    terms = [loss for loss in fit.record.losses if loss.unit == "term"]
    yield from (Paragraph(note, "small") for note in (*map(loss_text, terms), *other_notes(fit.record)))
    yield from curve_blocks(fit, phrases, of_findings=False)
    yield from (table_of(summary, capitalised(title)) for title, summary in _details(fit))


def _details(fit: Any) -> Sequence[tuple[str, Summary]]:
    details: Mapping[str, pd.DataFrame] = fit.details if isinstance(fit, Fit) else {}
    tables = [(title, frame_table(frame)) for title, frame in details.items()]
    if isinstance(fit, Fit) and (hypotheses := list(differences(fit))):
        # Where no estimate is finite there is nothing to test, and the notes say so.
        with contextlib.suppress(UsageError):
            tables.insert(0, ("joint Wald tests", tested(fit, hypotheses).summary()))
    return [(title, summary) for title, summary in tables if summary.parts and summary.parts.rows]
