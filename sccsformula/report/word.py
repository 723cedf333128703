"""A document as a Word file, in Word's own styles so that a co-author can restyle it."""

from __future__ import annotations

import io
from typing import Any

from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt, RGBColor

from sccsformula.report.document import Block, Code, Document, Figure, Flow, Paragraph, SectionHeading
from sccsformula.report.provenance import marked_archive
from sccsformula.tables.model import clean
from sccsformula.tables.word import add_table, document_bytes, new_document

# For each style of our own: the size of its type, its shading and its borders.
_STYLES = {
    "Report Plain": (10, "", ()),
    "Report Small": (8.5, "", ()),
    "Report Notice": (10, "F4F6F9", ()),
    "Report Warning": (10, "FDF3D7", ("left",)),
    "Report Code": (8, "F4F6F9", ()),
    "Report Flow": (9, "F4F6F9", ("top", "left", "bottom", "right")),
    "Report Loss": (9, "", ("left",)),
}


def word_bytes(document: Document) -> bytes:
    file = new_document()
    file.core_properties.title = clean(document.title)[:255]
    _add_styles(file)
    file.core_properties.keywords = "dummy" if document.is_dummy else ""
    _add_footer(file, "Dummy data, invented to rehearse the study." if document.is_dummy else "")
    file.add_heading(clean(document.title), 0)
    for block in (*document.opening, *document.main):
        _add(file, block)
    first = len(file.paragraphs)
    for block in document.appendix:
        _add(file, block)
    file.paragraphs[first].paragraph_format.page_break_before = True
    return marked_archive(document_bytes(file))


def _element(name: str, **attributes: str) -> Any:
    return OxmlElement(f"w:{name}", {qn(f"w:{key}"): value for key, value in attributes.items()})


def _add_styles(file: Any) -> None:
    for name, (size, fill, sides) in _STYLES.items():
        style = file.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        style.base_style, style.font.size = file.styles["Normal"], Pt(size)
        # Word wants borders, shading and spacing in this order.
        properties = style.element.get_or_add_pPr()
        if sides:
            properties.append(borders := _element("pBdr"))
            borders.extend(_element(side, val="single", sz="6", space="4", color="566070") for side in sides)
        if fill:
            properties.append(_element("shd", val="clear", color="auto", fill=fill))
        layout = style.paragraph_format
        layout.space_before, layout.space_after, layout.line_spacing = Pt(3), Pt(3), 1.0
    file.styles["Report Code"].font.name = "Consolas"
    box, loss = (file.styles[name].paragraph_format for name in ("Report Flow", "Report Loss"))
    box.alignment, box.right_indent, loss.left_indent = WD_ALIGN_PARAGRAPH.CENTER, Inches(2.8), Inches(1)
    for name, size in (("Title", 20), ("Heading 1", 13), ("Heading 2", 11)):
        file.styles[name].font.size = Pt(size)
    caption = file.styles["Caption"]
    caption.font.size, caption.font.color.rgb = Pt(10.5), RGBColor(0, 0, 0)
    caption.paragraph_format.space_before, caption.paragraph_format.space_after = Pt(8), Pt(2)
    file.styles["Heading 1"].paragraph_format.space_before = Pt(14)


def _add_footer(file: Any, stamp: str) -> None:
    footer = file.sections[0].footer.paragraphs[0]
    footer.alignment = WD_ALIGN_PARAGRAPH.CENTER
    footer.add_run(f"{stamp} " if stamp else "")
    footer._p.append(number := _element("fldSimple", instr="PAGE"))
    number.append(footer.add_run("1")._r)


def _add(file: Any, block: Block) -> None:
    match block:
        case SectionHeading(text, level):
            file.add_heading(clean(text), level)
        case Paragraph(text, style, lead):
            _add_paragraph(file, f"Report {style.title()}", lead, text)
        case Code():
            paragraph = file.add_paragraph(style="Report Code")
            for colour, text in block.tokens():
                run = paragraph.add_run("\n".join(map(clean, text.split("\n"))))
                if colour:
                    run.font.color.rgb = RGBColor.from_string(colour)
        case Figure():
            _add_figure(file, block)
        case Flow(steps):
            for step in steps:
                box = _add_paragraph(file, "Report Flow", f"{step.title}:", step.counts)
                if step.losses:
                    lost = file.add_paragraph("\n".join(map(clean, step.losses)), "Report Loss")
                    box.paragraph_format.keep_with_next = lost.paragraph_format.keep_with_next = True
        case _:
            add_table(file, block)


def _add_paragraph(file: Any, style: str, lead: str, text: str) -> Any:
    paragraph = file.add_paragraph(style=style)
    paragraph.paragraph_format.keep_with_next = not text or None
    if lead:
        paragraph.add_run(f"{clean(lead)} ").bold = True
    paragraph.add_run("\n".join(map(clean, text.split("\n"))))
    return paragraph


def _add_figure(file: Any, figure: Figure) -> None:
    section, (width, height) = file.sections[0], figure.image.inches
    across = section.page_width - section.left_margin - section.right_margin
    down = section.page_height - section.top_margin - section.bottom_margin - Inches(0.6)
    scale = min(0.85, across / Inches(width), down / Inches(height))
    file.add_paragraph(clean(figure.caption), "Caption").paragraph_format.keep_with_next = True
    picture = file.add_picture(io.BytesIO(figure.image), width=Inches(scale * width))
    picture._inline.docPr.set("descr", clean(figure.title))
