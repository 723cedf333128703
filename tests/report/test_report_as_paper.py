"""The report as a paper, read back with the standard library's own HTML, ZIP and XML readers."""

import html
import re
import shutil
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import pytest

import sccsformula as sf

EXAMPLES = Path(__file__).resolve().parents[2] / "docs" / "examples"
WORD = "{http://schemas.openxmlformats.org/wordprocessingml/2006/main}"
STUDY = """\
data "registry/people.csv"
table vac = "registry/doses.csv"
table dx = "registry/diagnoses.csv"
text "Does <b>it</b> matter? {{ 1 + 1 }}"
let observed = case(id) + within(2020-12-01, 2021-12-31)
model main = dx$date ~ calendar(year) + expo(vac$date, 1:28, by=vac$brand)
    | observed + where(dx$code == "carditis") with solver=native
text "Under the main result."
model plain = main - calendar(year)
model control = dx$date ~ expo(vac$date, 1:28) | observed + where(dx$code == "fracture") with solver=native
show attributable(main)
show confint(main)
show methods(control)
report "paper.html" with title="A & B"
report "paper.docx"
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    shutil.copytree(EXAMPLES / "registry", folder / "registry")
    (folder / "study.sccs").write_text(STUDY)
    sf.run(folder / "study.sccs", folder / "out")
    return folder


def web_text(folder):
    page = (folder / "paper.html").read_text("utf-8").partition("<main>")[2]
    return html.unescape(re.sub(r"<[^>]*>", "", re.sub(r"</(?:t[dh]|p|h\d)>", "\n", page)))


def word_text(folder):
    with zipfile.ZipFile(folder / "paper.docx") as file:
        body = ElementTree.fromstring(file.read("word/document.xml"))
    return "\n".join("".join(run.text or "" for run in own.iter(f"{WORD}t")) for own in body.iter(f"{WORD}p"))


@pytest.mark.parametrize("read", [web_text, word_text])
def test_the_main_part_reads_as_a_paper(folder, read):
    main, _, appendix = read(folder / "out").partition("Appendix: ")
    order = [
        *("Question", "Does <b>it</b> matter? {{ 1 + 1 }}", "Design", "self-controlled case series"),
        *("At the start", "Table 1.", "Main results", "Under the main result.", "Sensitivity", "Checks of"),
    ]
    assert [main.index(words) for words in order] == sorted(main.index(words) for words in order)
    assert not re.findall(r".*(?:\$|\[1:28\]|expo\(|where\(|within\(|sf\.|calendar\[).*", main)
    assert "calendar[" in appendix and "log scale" in appendix
    assert "Warnings" not in main
    # Two models share this loss, and the third has its own.
    assert (main + appendix).count("782 rows") == 1


def test_asked_exclusions_are_not_amber_and_the_study_is_highlighted(folder):
    page = (folder / "out" / "paper.html").read_text("utf-8")
    assert 'class="warning"' not in page
    assert re.search(r'<span style="color: #\w+">model</span>', page)


def test_each_figure_is_saved_as_a_vector_file(folder):
    count = (folder / "out" / "paper.html").read_text("utf-8").count("<img")
    drawings = sorted((folder / "out").glob("study-figure-*.svg"))
    assert len(drawings) == count >= 2
    assert "Days 1 to 28" in ElementTree.parse(drawings[0]).getroot().itertext()
    with zipfile.ZipFile(folder / "out" / "paper.docx") as file:
        assert sum(name.startswith("word/media/") for name in file.namelist()) == count


@pytest.mark.parametrize("name", ["paper.docx", "study-figure-1.svg"])
def test_a_file_that_a_coauthor_edited_is_kept(folder, tmp_path, name):
    shutil.copytree(folder / "out", tmp_path / "out")
    edited = (folder / "out" / name).read_bytes().replace(b"o", b"O", 1)
    (tmp_path / "out" / name).write_bytes(edited)
    with pytest.raises(sf.UsageError, match="not an unchanged output"):
        sf.run(folder / "study.sccs", tmp_path / "out")
    assert (tmp_path / "out" / name).read_bytes() == edited


def test_rounded_counts_replace_the_exact_ones_in_both_formats(folder, tmp_path, monkeypatch):
    monkeypatch.setattr("sccsformula.report.page.images", lambda draw, **options: [])
    shutil.copytree(folder / "out", tmp_path / "out")
    sf.run(folder / "study.sccs", tmp_path / "out", round_counts=10)
    for read in (web_text, word_text):
        exact = re.compile(r"(?<![\d.,\w])(586|579|782|112|111)(?![\d.,]\d|[\d\w%])")
        assert len(set(exact.findall(read(folder / "out")))) == 5
        assert not exact.findall(read(tmp_path / "out"))
        assert "590 events in 580 people" in read(tmp_path / "out")


def test_a_criterion_on_people_is_one_step_of_the_flow_in_the_studys_words(tmp_path, monkeypatch):
    monkeypatch.setattr("sccsformula.report.page.images", lambda draw, **options: [])
    shutil.copytree(EXAMPLES / "drugs", tmp_path / "drugs")
    opening = (EXAMPLES / "drugs.sccs").read_text().partition("model new_users")[0]
    model = "model m = bleeds$date ~ on_nsaid | eligible with solver=native"
    (tmp_path / "s.sccs").write_text(f'{opening}{model}\nreport "paper.html"')
    with pytest.warns(sf.SccsWarning):
        sf.run(tmp_path / "s.sccs")
    main = web_text(tmp_path).partition("Appendix: ")[0]
    assert "The outcome was bleeding." in main
    lost = re.findall(r"(\d+ \w+) left out: the criterion “no cancer before follow-up”", main)
    assert lost == ["46 people", "39 events"]
    assert "2,454 people, 2,110 events" in main
