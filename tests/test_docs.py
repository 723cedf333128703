"""Every example in the README and the docs runs, a page at a time, in a copy of docs/examples."""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import sccsformula as sf
from sccsformula import cli
from sccsformula.designs import registry as designs
from sccsformula.terms import registry

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
RUNNABLE = {"python", "console", "sccs", "formula", "output"}
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def blocks(page):
    return [
        (kind, text) for kind, text in BLOCK.findall(page.read_text(encoding="utf-8")) if kind in RUNNABLE
    ]


def run_console(text, capsys):
    """Each line of output that the page shows, unless cut with `...`, must be one that is printed."""
    for command, shown in re.findall(
        r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", text.replace("\\\n", " "), re.MULTILINE
    ):
        program, *arguments = shlex.split(command, comments=True)
        if program == "sccsformula":
            capsys.readouterr()
            try:
                status = cli.main(arguments)
            except SystemExit as stop:
                status = stop.code
            printed = "".join(capsys.readouterr())
            assert (status or 0) == (2 if "error" in shown.lower() else 0), printed
            assert [
                line for line in shown.splitlines() if "..." not in line and line.strip() not in printed
            ] == []


@pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
@pytest.mark.parametrize("page", [*list(filter(blocks, PAGES))], ids=lambda page: str(page.relative_to(ROOT)))
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(ROOT / "docs" / "examples", tmp_path / "examples"))
    sf.parse("y ~ 1 + age(2) | case(id)")
    monkeypatch.setattr(registry, "_TERMS", dict(registry._TERMS))
    monkeypatch.setattr(designs, "_CUSTOM", {})
    names = {"__name__": "__main__"}
    for kind, text in blocks(page):
        if kind == "python":
            capsys.readouterr()
            exec(compile(text, str(page), "exec"), names)
        elif kind == "output":
            assert text in capsys.readouterr().out
        elif kind == "console":
            run_console(text, capsys)
        elif kind == "formula":
            assert all("Design:" in sf.explain(line) for line in text.splitlines() if line)
        else:
            Path("page.sccs").write_text(text, encoding="utf-8")
            sf.run("page.sccs", out="out")
        plt.close("all")


@each_page
def test_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", re.sub(r"`[^`]*`", "", text)):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in {
                re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings
            }
