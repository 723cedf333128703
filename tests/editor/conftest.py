import pytest

from sccsformula.editor.cursor import cursor_at
from sccsformula.editor.outline import Outline

HEAD = """\
data "cases.csv"
table rx = "rx.csv"
table nsaid = rx[rx$atc == "M01"]
table later = "absent.csv"
let w = 28  # days
model main = event ~ expo(0:w) + env(later$pm10, time=day) | case(id)
"""


@pytest.fixture
def pointed(tmp_path):
    """The outline of `HEAD` and a text, and the cursor at the text's @."""
    (tmp_path / "cases.csv").write_text("id;event;start;end;expo;first dose\n1;2;0;9;1;SECRET\n")
    (tmp_path / "rx.csv").write_text("id,date,atc\n", encoding="utf-16")

    def at(text):
        outline = Outline(HEAD + text.replace("@", ""), tmp_path / "study.sccs")
        return outline, cursor_at(outline, len(HEAD) + text.index("@"))

    return at
