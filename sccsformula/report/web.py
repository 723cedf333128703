"""A document as one HTML page that needs no script, no network and no other file."""

from __future__ import annotations

import base64

import jinja2

from sccsformula.report.document import Document
from sccsformula.report.provenance import marked
from sccsformula.tables import web
from sccsformula.version import __version__


def page_bytes(document: Document) -> bytes:
    loader = jinja2.PackageLoader("sccsformula.report")
    templates = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    templates.globals |= {
        "kind": lambda block: type(block).__name__,
        "table_html": web.table_html,
        "encoded": lambda image: base64.b64encode(image).decode(),
    }
    page = templates.get_template("page.html").render(
        document=document, table_style=web.STYLE, version=__version__
    )
    # The mark is read back as text, in which any carriage return would have become a line feed.
    return marked(page.replace("\r\n", "\n").replace("\r", "\n") + "\n").encode()
