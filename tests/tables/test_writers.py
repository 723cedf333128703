import io
import zipfile
from xml.etree import ElementTree

from markdown_it import MarkdownIt

from sccsformula.tables.formats import WRITERS
from sccsformula.tables.model import PaperTable, Row

LABELS = ["=1+1", "<b>a|b</b> *c*", r"\input{x} 5% $y$", "007", "#N/A"]
ROWS = [Row(["Group"], is_heading=True), *(Row([label, "1,200"], indent=1) for label in LABELS)]
TABLE = PaperTable("Title", ["Exposure", "Events"], ROWS, ["A\x00note"], ["Mind this."])


def part(suffix, name):
    return ElementTree.fromstring(zipfile.ZipFile(io.BytesIO(WRITERS[suffix](TABLE))).read(name))


def test_word_holds_labels_and_warnings_as_text():
    texts = [node.text for node in part(".docx", "word/document.xml").findall(".//{*}t")]
    assert {*LABELS, "Title", "A note", "Warning: Mind this."} <= set(texts)


def test_excel_has_no_formula_and_figures_are_numbers():
    sheet = part(".xlsx", "xl/worksheets/sheet1.xml")
    cells = {cell.get("r"): cell for cell in sheet.findall(".//{*}c")}
    assert not sheet.findall(".//{*}f")
    assert all(cells[f"A{row}"].get("t") in ("s", "inlineStr") for row in range(4, 9))
    assert (cells["B4"].get("t"), float(cells["B4"].find("{*}v").text)) == ("n", 1200)


def test_markdown_and_html_read_back_as_the_labels():
    rendered = MarkdownIt().enable("table").render(WRITERS[".md"](TABLE).decode())
    for page in (rendered, WRITERS[".html"](TABLE).decode()):
        grid = ElementTree.fromstring(page[page.index("<table>") : page.index("</table>") + 8])
        assert [row[0].text.strip() for row in grid.findall("tbody/tr")[1:]] == LABELS


def test_latex_runs_no_command_of_a_label():
    assert r"\quad \textbackslash{}input\{x\} 5\% \$y\$ & 1,200 \\" in WRITERS[".tex"](TABLE).decode()
