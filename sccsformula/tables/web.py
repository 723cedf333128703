"""A table as HTML."""

from __future__ import annotations

import html

from sccsformula.tables.model import PaperTable, clean

STYLE = """
.paper-table table { border-collapse: collapse; border-top: 1.5px solid; border-bottom: 1.5px solid; }
.paper-table caption { text-align: left; font-weight: bold; padding-bottom: 0.4em; }
.paper-table th, .paper-table td { padding: 0.2em 0.6em; text-align: left; border: 0; }
.paper-table thead th { border-bottom: 1px solid; vertical-align: bottom; }
.paper-table .figure { text-align: right; font-variant-numeric: tabular-nums; }
.paper-table td.figure { white-space: nowrap; }
.paper-table p { font-size: 0.85em; margin: 0.3em 0; }
"""


def _text(text: str) -> str:
    return html.escape(clean(text))


def table_html(table: PaperTable) -> str:
    def line(cells: list[str], tag: str, indent: int = 0) -> str:
        marks = ["" if k < table.text_columns else ' class="figure"' for k in range(len(cells))]
        if indent:
            marks[0] = f' style="padding-left: {0.6 + indent:g}em"'
        pairs = zip(marks, cells, strict=True)
        return "<tr>" + "".join(f"<{tag}{mark}>{_text(cell)}</{tag}>" for mark, cell in pairs) + "</tr>"

    body = "\n".join(
        f'<tr><th colspan="{len(table.header)}">{_text(row.cells[0])}</th></tr>'
        if row.is_heading
        else line(table.cells(row), "td", row.indent)
        for row in table.rows
    )
    caption = f"<caption>{_text(table.title)}</caption>" if table.title else ""
    grid = f"<table>{caption}<thead>{line(list(table.header), 'th')}</thead><tbody>{body}</tbody></table>"
    remarks = "".join(f"<p>{_text(remark)}</p>" for remark in table.remarks)
    return f'<div class="paper-table">{grid if table.header else ""}{remarks}</div>'


def page_bytes(table: PaperTable) -> bytes:
    head = f'<meta charset="utf-8"><title>{_text(table.title or "Table")}</title><style>{STYLE}</style>'
    page = f'<!doctype html>\n<html lang="en"><head>{head}</head><body>{table_html(table)}</body></html>\n'
    return page.encode()
