import hashlib
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote

import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import sccsformula as sf

VACCINE = Path(__file__).resolve().parents[2] / "docs" / "examples" / "vaccine.csv"
ODD = ["<script>", "=1+1", "$x$"]
STUDY = """\
data "cases.csv"
seed 7
# </pre><script>
model `<script>` = event ~ age(2) + expo(`<script>`, 0:14) + expo(`=1+1`, 15:28) + expo(`$x$`, 29:42)
    | case(id) with solver=native
model `=1+1` = event ~ C(group, ref=plain) + expo(0:28) | cohort(id) with solver=native
model `$x$` = event ~ group | aalen(id) with solver=native
model simple = event ~ expo(0:28) | case(id) with solver=native
check simple
sweep `$x$` in [7, 14]: simple + pre(expo, `$x$`)
show plot_profile(`<script>`, "$x$[29:42]")
report "page.html" with title="</title><script>"
"""
FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
FLAGS += " --disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
# The page allows no script, so it is measured from a page that frames it.
MEASURE = """\
<iframe src="out/page.html" width="1280"></iframe><iframe src="out/page.html" width="360"></iframe>
<script>onload = () => document.body.textContent = encodeURIComponent(JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: page, contentWindow: view}) => ({
    title: page.title, scripts: page.scripts.length, text: page.body.innerText,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    images: [...page.images].map(image => image.naturalWidth),
    fetched: view.performance.getEntriesByType("resource").length,
    font: view.getComputedStyle(page.body).fontFamily,
    deadLinks: [...page.links].filter(link => !page.querySelector(link.hash)).length,
  }))))</script>
"""


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts = set(), [], []
        self.feed(path.read_text("utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, text):
        self.texts += [text.strip()] * bool(text.strip())


@pytest.fixture(scope="module")
def ran(tmp_path_factory):
    """The folder, the results, and each label in a plot with whether it was set as mathematics."""
    folder, cases = tmp_path_factory.mktemp("report"), pd.read_csv(VACCINE)
    cases = cases.assign(
        group=[[*ODD, "plain"][n % 4] for n in cases["id"]], **dict.fromkeys(ODD, cases["expo"])
    )
    cases.loc[0, "event"] = 9999
    cases.to_csv(folder / "cases.csv", index=False)
    (folder / "study.sccs").write_text(STUDY)
    labels, save = [], Figure.savefig

    def watched(figure, *arguments, **options):
        save(figure, *arguments, **options)
        labels.extend(label._preprocess_math(label.get_text()) for label in figure.findobj(Text))

    with pytest.MonkeyPatch.context() as patch, pytest.warns(sf.SccsWarning):
        patch.setattr(Figure, "savefig", watched)
        return folder, sf.run(folder / "study.sccs", folder / "out"), labels


def test_the_page_says_what_was_done_and_found(ran):
    folder, study, _ = ran
    page, fit = Page(folder / "out" / "page.html"), study.models["simple"]
    assert all(line in page.text for line in sf.methods(fit, study.results("check")[0]).sentences)
    header, *rows = fit.summary().parts.rows
    assert " ".join(cell for row in (header, *rows) for cell in row if cell) in page.text
    for loss in fit.record.losses:
        assert str(loss) in page.text
    assert len(fit.attrition) > 0
    for heading in ("Main results", "Checks: simple", "Sweep of $x$: simple"):
        assert heading.lower() in page.text.lower()
    assert "not checked for “<script>”, “=1+1” and “$x$”." in page.text


def test_an_additive_model_shows_its_person_time(ran):
    people = pd.read_csv(VACCINE).drop_duplicates("id")
    days = (people["end"] - people["start"] + 1).sum()
    assert f"Person-time at risk: {days:,}." in Page(ran[0] / "out" / "page.html").text


def test_the_page_holds_what_is_needed_to_repeat_it(ran):
    page = Page(ran[0] / "out" / "page.html")
    assert hashlib.sha256((ran[0] / "cases.csv").read_bytes()).hexdigest() in page.text
    assert "".join(STUDY.split()) in "".join(page.text.split())
    for fact in ("Seed 7", f"sccsformula {sf.__version__}", f"pandas {pd.__version__}"):
        assert fact in page.text
    assert str(ran[0]) not in page.text


def test_the_page_needs_nothing_else(ran):
    page = Page(ran[0] / "out" / "page.html")
    assert not page.tags & {"script", "iframe", "object", "embed", "form"}
    assert all(value.startswith(("#", "data:")) for name, value in page.attributes if name in ("src", "href"))
    assert not re.search(r"url\(|@import", page.text)


@pytest.mark.parametrize(("name", "window"), [*zip(ODD, ["[0:14]", "[15:28]", "[29:42]"], strict=True)])
def test_odd_names_stay_text_in_the_page_the_tables_and_the_plots(ran, name, window):
    folder, _, labels = ran
    texts, terms = Page(folder / "out" / "page.html").texts, [name + window, f"group[{name}]"]
    saved = pd.read_csv(folder / "out" / "study-estimates.csv")
    for term in terms:
        assert term in texts
        assert "'" * term.startswith("=") + term in set(saved["term"])
    assert "'" * name.startswith("=") + name in set(saved["model"])
    assert any("$x$" in label for label, _ in labels)
    assert not any(is_math for _, is_math in labels)
    assert saved["estimate"].min() < 0


def test_the_page_in_chromium_wide_and_narrow(ran):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("Chromium is not on the PATH")
    (frame := ran[0] / "measure.html").write_text(MEASURE)
    as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *FLAGS.split(), *as_root, f"--user-data-dir={ran[0] / 'profile'}", frame.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    wide, narrow = json.loads(unquote(re.search(r"<body>(.*?)\s*</body>", dom, re.S)[1]))
    for seen in (wide, narrow):
        assert seen["title"] == "</title><script>"
        assert (seen["scripts"], seen["fetched"], seen["deadLinks"], seen["overflow"]) == (0, 0, 0, 0)
        assert len(seen["images"]) >= 7
        assert min(seen["images"]) > 300
        assert "system-ui" in seen["font"]
        assert all(f"group[{name}]" in seen["text"] for name in ODD)


def test_the_gravest_verdict_comes_first(ran):
    text = Page(ran[0] / "out" / "page.html").text
    assert text.index("Violated") < text.index("Inconclusive") < text.index("Not tested")


def test_the_overall_verdict_comes_before_the_appendix(ran):
    text, (checks,) = Page(ran[0] / "out" / "page.html").text, ran[1].results("check")
    assert text.index(f"Overall: {checks.verdict}.") < text.rindex("Appendix: the models")


def test_the_attrition_is_drawn_from_the_data_to_the_analysis(ran):
    text, fit = Page(ran[0] / "out" / "page.html").text, ran[1].models["simple"]
    assert "At the start: 369 people, 491 events" in text
    assert f"Analysed: {fit.n_cases} people, {fit.n_events} events" in text


def test_warnings_open_the_page_for_every_kind_of_fit(tmp_path):
    shutil.copy(VACCINE, tmp_path)
    models = {"series": "expo(0:28) | case(id)", "additive": "sex | aalen(id)"}
    lines = [
        f"model {name} = event ~ {text} + obs(366, 730) with solver=native" for name, text in models.items()
    ]
    (tmp_path / "study.sccs").write_text("\n".join(['data "vaccine.csv"', *lines, 'report "p.html"']))
    with pytest.warns(sf.SccsWarning):
        study = sf.run(tmp_path / "study.sccs")
    text = Page(tmp_path / "p.html").text
    for fit in study.models.values():
        (warning,) = fit.warnings
        assert sf.load(fit.to_dict()).warnings == [warning]
        assert str(fit).index(f"Warning: {warning}") < str(fit).index("95% interval")
        assert text.index(warning) < text.index("We used a self-controlled")
