"""A study as one HTML page that needs no script, no network and no other file."""

from __future__ import annotations

import base64
import contextlib
import struct
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jinja2
import pandas as pd

from sccsformula.analyses.wald import differences, tested
from sccsformula.assumptions.verdicts import BY_CONCERN, Checks
from sccsformula.designs.explain import TERMS_HEADING, design_in_words, terms_in_words
from sccsformula.designs.registry import design_of
from sccsformula.errors import SccsError, UsageError
from sccsformula.language.parser import parse_formula
from sccsformula.plots.canvas import DOTS_PER_INCH, images
from sccsformula.plots.estimates import forest
from sccsformula.report.findings import Picture, ReportItem, fit_table, frame_table
from sccsformula.report.flow import FlowStep, flow, loss_text, other_notes
from sccsformula.report.provenance import Provenance, marked
from sccsformula.results.fit import Fit
from sccsformula.results.layout import sections, side_by_side, stacked_estimates
from sccsformula.results.series_methods import curve_figures
from sccsformula.results.text import SummaryParts, amount_text

_PIXELS_PER_INCH = 100
_MOST_CURVES = 6
_MODELS_ABREAST = 4
# In characters.
_PAGE_WIDTH = 104
_MODEL_WIDTH = 20
_MOST_PLOTTED = 60


class Image(NamedTuple):
    source: str
    width: int
    height: int
    description: str
    captioned: bool = False


@dataclass
class Section:
    found: ReportItem
    # A result without parts is shown as the text that it prints.
    parts: SummaryParts | None
    images: list[Image] = field(default_factory=list)
    details: dict[str, SummaryParts | None] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # Only a model has these.
    words: list[str] = field(default_factory=list)
    terms: list[str] = field(default_factory=list)
    attrition: list[list[str]] = field(default_factory=list)
    flow: list[FlowStep] = field(default_factory=list)

    def draw(self, plot: Callable[[], object], description: str, captioned: bool = False) -> None:
        try:
            drawn = embedded(images(plot, with_one_point=False), description)
            self.images += [image._replace(captioned=captioned) for image in drawn]
        except SccsError as error:
            self.notes.append(f"{description}: not drawn. {error}")


def embedded(pngs: Sequence[bytes], description: str) -> list[Image]:
    found = []
    for png in pngs:
        width, height = (
            size * _PIXELS_PER_INCH // DOTS_PER_INCH for size in struct.unpack(">II", png[16:24])
        )
        found.append(
            Image(f"data:image/png;base64,{base64.b64encode(png).decode()}", width, height, description)
        )
    return found


def model_section(found: ReportItem) -> Section:
    fit = found.result
    section = Section(
        found, _estimates(fit), details=_details(fit), warnings=fit.warnings, flow=flow(fit.record)
    )
    design = design_of(parse_formula(fit.formula))
    section.words, section.terms = [*design_in_words(design), TERMS_HEADING], terms_in_words(design)
    section.attrition = [[loss.reason, loss.unit, amount_text(loss.count)] for loss in fit.record.losses]
    section.notes = list(other_notes(fit.record))
    for plot, description in _plots_of(fit):
        section.draw(plot, f"{description}, in model {found.subject}")
    return section


def _estimates(fit: Any) -> SummaryParts:
    """The fit's own table, without its formula and its pointers to Python."""
    head, rows, foot = fit_table(fit, with_plots=True).parts or SummaryParts()
    head = head[1:]
    if not isinstance(fit, Fit) and fit._origin is not None:
        at_risk = fit.origin.estimate.process.rows
        head = [*head, f"Person-time at risk: {amount_text((at_risk.stop - at_risk.start).sum())}."]
    return SummaryParts(head, rows, foot)


def _plots_of(fit: Any) -> list[tuple[Callable[[], object], str]]:
    if not isinstance(fit, Fit):
        return [(fit.plot, "Cumulative coefficients")]
    curves = list(fit.record.curves)[:_MOST_CURVES]
    plots: list[Any] = [(lambda name=name: fit.plot_curve(name), f"The curve {name}") for name in curves]
    plots += [(draw, description) for description, draw in curve_figures(fit)]
    main, adjustments = sections(fit.record)
    # Where the findings are curves, a forest plot would show only what they are adjusted for.
    if main or (not plots and any(row.role != "intercept" for row in adjustments)):
        plots.insert(0, (fit.plot, "Forest plot of the estimates"))
    return plots


def _details(fit: Any) -> dict[str, SummaryParts | None]:
    details: Mapping[str, pd.DataFrame] = fit.details if isinstance(fit, Fit) else {}
    tables = {title: frame_table(frame).parts for title, frame in details.items()}
    if isinstance(fit, Fit) and (hypotheses := list(differences(fit))):
        # Where no estimate is finite there is nothing to test, and the notes say so.
        with contextlib.suppress(UsageError):
            tables = {"joint Wald tests": tested(fit, hypotheses).summary().parts, **tables}
    return tables


def result_section(found: ReportItem) -> Section:
    result = found.result
    if isinstance(result, Picture):
        return Section(found, SummaryParts(), embedded(result.images, found.title))
    # The page has room for the reasons that a sound study does not print.
    text = result.summary(full=True) if isinstance(result, Checks) else found.text
    section = Section(found, getattr(text, "parts", None), warnings=found.warnings)
    if hasattr(type(result), "plots"):
        for title, plot in result.plots().items():
            section.draw(plot, title, captioned=True)
    elif type(result) not in (pd.DataFrame, pd.Series) and hasattr(result, "plot"):
        # A plain frame has a `plot` too, which knows nothing of what its columns mean.
        section.draw(result.plot, found.title)
    return section


def render(title: str, findings: Sequence[ReportItem], provenance: Provenance) -> str:
    loader = jinja2.PackageLoader("sccsformula.report")
    templates = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    models = [found for found in findings if found.kind == "model"]
    others = [result_section(found) for found in findings if found.kind != "model"]
    checked = {found.subject for found in findings if found.kind == "check"}
    page = templates.get_template("page.html").render(
        title=title,
        warned=[(found, warning) for found in findings for warning in found.warnings],
        overview=_overview({found.subject: found.result for found in models}),
        models=[model_section(found) for found in models],
        checks=[section for section in others if section.found.kind == "check"],
        verdicts=[(found, _verdicts(found)) for found in findings if found.kind == "check"],
        lost=[(found, lost) for found in models if (lost := _lost_events(found.result))],
        unchecked=[found.subject for found in models if found.subject not in checked],
        others=[section for section in others if section.found.kind != "check"],
        provenance=provenance,
        data_of={name: source.source for source in provenance.data for name in source.models},
    )
    # The mark is read back as text, in which any carriage return would have become a line feed.
    return marked(page.replace("\r\n", "\n").replace("\r", "\n") + "\n")


def _lost_events(fit: Any) -> str:
    return " ".join(loss_text(loss) for loss in fit.record.losses if loss.unit == "event")


def _verdicts(found: ReportItem) -> dict[str, list[str]]:
    """The assumptions under each verdict, the gravest first."""
    table = found.tables["table"]
    if "verdict" not in table:
        return {}
    judged = {verdict: list(table["assumption"][table["verdict"] == verdict]) for verdict in BY_CONCERN}
    return {verdict: assumptions for verdict, assumptions in judged.items() if assumptions}


def _abreast(longest_term: int) -> int:
    """How many models fit across the page, so that none is hidden or cut off in print."""
    return max(2, min(_MODELS_ABREAST, (_PAGE_WIDTH - longest_term) // _MODEL_WIDTH))


def _overview(models: Mapping[str, Any]) -> dict[str, Any] | None:
    """The main estimates of every model that has ratios."""
    fits = {name: fit for name, fit in models.items() if isinstance(fit, Fit)}
    if not fits or not len(estimates := stacked_estimates(fits)[0]):
        return None
    names, abreast = list(fits), _abreast(estimates["label"].str.len().max())
    groups = [{n: fits[n] for n in names[k : k + abreast]} for k in range(0, len(names), abreast)]
    labelled = estimates.set_index(estimates["label"] + ", " + estimates["model"])
    pngs = (
        images(lambda: forest(labelled, "ratio", 0.95), with_one_point=False)
        if len(fits) > 1 and len(labelled) <= _MOST_PLOTTED
        else []
    )
    return {
        "tables": [(side_by_side(list(group), estimates), list(group.values())) for group in groups],
        "images": embedded(pngs, "Forest plot of the estimates in the table above"),
        "additive": [name for name in models if name not in fits],
    }
