"""Under a minimum count, no output shows a small count or lets a total reveal one."""

import html
import itertools
import json
import math
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import sccsformula as sf
from sccsformula.cli import main
from sccsformula.network import screen as screening
from sccsformula.report.small_counts import CountAudit

FORMULA = "event ~ age(cuts=[200]) + expo(10:19, 20:29) | case(id)"
COUNT_KEYS = {"n_events", "n_cases", "n_people", "events", "count", "rows", "person_time", "time"}
SMALL_IN_WORDS = re.compile(
    r"(?<![\w.,:])[1-4] (?:of |more )?(?:event|case|person|people|row|day|episode|stratum)"
)
STUDY = f"""data "cases.csv"
model m = {FORMULA} with solver=native, profile=true
model wider = m - expo(10:19, 20:29) + expo(10:29)
model longer = m - expo(10:19, 20:29) + expo(20:30)
model once = m | first()
model women = m | where(sex == "F")
model rare = m | where(sex == "X")
model free = event ~ age(free) + expo(20:29) | case(id) + where(sex == "M") with solver=native
model additive = event ~ sex | aalen(id) with solver=native
compare m, wider
check m
check rare
bootstrap m with runs=3
sweep w in [29, 30]: event ~ expo(20:w) | case(id) with solver=native
screen s each sex: m
screen t each sex: event ~ age(free) | case(id) with terms=all
show tidy(free)
show attributable(m)
show pre_exposure(m)
show profile(m, "expo[10:19]")
show plot_timelines(m)
show expected_frailty(additive, [100])
report "study.html"
"""


@pytest.fixture
def folder(tmp_path):
    """3 events in one window, 1 on day 30, 2 recurrences, 4 events outside observation, 3 people of sex X."""
    rng = np.random.default_rng(1)
    event = np.concatenate(
        [
            [112, 113, 114, 130],
            rng.integers(120, 130, 27),
            rng.integers(131, 366, 130),
            rng.integers(1, 100, 60),
        ]
    )
    data = pd.DataFrame({"id": [f"patient{k}" for k in range(len(event))], "event": event})
    data["sex"] = np.where(data.index % 70 == 69, "X", np.where(data.index % 3, "F", "M"))
    data = pd.concat([data, data[40:42].assign(event=50), data[50:54].assign(event=400)])
    data.assign(start=1, end=365, expo=100).to_csv(tmp_path / "cases.csv", index=False)
    (tmp_path / "study.sccs").write_text(STUDY)
    return tmp_path


def counts_in(content):
    if isinstance(content, dict):
        for key, value in content.items():
            yield from [value] if key in COUNT_KEYS and isinstance(value, int | float) else counts_in(value)
    elif isinstance(content, list):
        for item in content:
            yield from counts_in(item)


def small_counts(folder, printed):
    """Every place in the terminal and the files that shows a count from 1 to 4."""
    page = html.unescape(
        re.sub(r'src="[^"]*"|<style>.*?</style>', "", (folder / "study.html").read_text("utf-8"), flags=re.S)
    )
    content = (folder / "study.json").read_text("utf-8")
    found = [("json", count) for count in counts_in(json.loads(content)) if 0 < count < 5]
    texts = {"terminal": printed, "page": page, "json": content}
    for path in folder.glob("*.csv"):
        texts[path.name], table = path.read_text("utf-8"), pd.read_csv(path)
        found += [(path.name, name) for name in COUNT_KEYS & set(table) if table[name].between(1, 4).any()]
    found += [(place, words) for place, text in texts.items() for words in SMALL_IN_WORDS.findall(text)]
    found += [(place, "an id") for place, text in texts.items() if "patient" in text]
    found += [("terminal", row) for row in re.findall(r"^\S+\]\s+[1-4]\s\s+[\d,]*\s+\d.*\(", printed, re.M)]
    return found + [
        ("page", cell) for cell in re.findall(r"\]</td><td[^>]*>[1-4]</td>(?!<td[^>]*>reference)", page)
    ]


def test_no_output_of_a_study_holds_a_small_count(folder, capsys, monkeypatch):
    monkeypatch.setattr("sccsformula.report.page.images", lambda draw, **options: [])
    plain = folder / "plain" / "study.sccs"
    plain.parent.mkdir()
    plain.write_text(STUDY[: STUDY.index("model wider")].replace("cases", "../cases") + 'report "study.html"')
    assert main(["run", str(plain), "--out", str(folder / "open")]) == 0
    places = {place for place, _ in small_counts(folder / "open", "".join(capsys.readouterr()))}
    assert places == {"terminal", "page", "json", "study-levels.csv", "study-attrition.csv"}

    assert main(["run", str(folder / "study.sccs"), "--out", str(folder / "out"), "--min-count", "5"]) == 0
    assert small_counts(folder / "out", "".join(capsys.readouterr())) == []
    content = json.loads((folder / "out" / "study.json").read_text())
    shown = set(counts_in(content))
    assert {223, 27} <= shown
    assert not {221, 220, 193, 30, 28} & shown
    assert list(content["models"]["m"]["profiles"]) == ["expo[20:29]"]
    assert max(content["models"]["m"]["profiles"]["expo[20:29]"]["loglik"]) == 0
    assert "age(free) is withheld" in content["models"]["free"]["notes"][-1]
    assert content["models"]["rare"]["coefficients"] == []
    assert not re.search(r"age\[11[234]\]", json.dumps(content))
    assert {row["sex"] for row in content["screen"][0]["table"]} == {"F", "M"}
    assert "<img" not in (folder / "out" / "study.html").read_text("utf-8")
    whole = sf.load(folder / "open" / "study.json")["m"]
    pd.testing.assert_frame_equal(sf.load(folder / "out" / "study.json")["m"].confint(), whole.confint())


@pytest.mark.parametrize("formula", [FORMULA, "event ~ sex | aalen(id)"])
def test_fit_withholds_small_counts(folder, capsys, formula):
    command = ["fit", formula, str(folder / "cases.csv"), "--solver", "native", "--min-count", "5"]
    assert main([*command, "--json"]) == 0
    out, err = capsys.readouterr()
    content = json.loads(out)
    assert (content["n_events"], content["n_cases"], content["loglik"]) == (223, None, None)
    assert min(counts_in(content)) >= 5
    assert len(content["coefficients"]) == 3
    assert main([*command, "--level", "0.9"]) == 0
    assert not SMALL_IN_WORDS.search(out + err + "".join(capsys.readouterr()))


def test_an_error_quotes_no_row(folder, capsys):
    data = pd.read_csv(folder / "cases.csv")
    data.loc[7:8, "end"] = 0
    data.to_csv(folder / "cases.csv", index=False)
    for command in (["run", str(folder / "study.sccs")], ["fit", FORMULA, str(folder / "cases.csv")]):
        assert main([*command, "--min-count", "5"]) == 2
        err = capsys.readouterr().err
        assert "is before the start of observation in 'start' in # rows. To see all" in err
        assert not re.search(r"2 rows|lines 9", err)


def test_a_warning_keeps_its_remedy_and_loses_its_numbers(folder, capsys):
    data = pd.read_csv(folder / "cases.csv")
    data.assign(end=data.groupby("id")["event"].transform("max")).to_csv(folder / "cases.csv", index=False)
    (study := folder / "study.sccs").write_text(
        f'min_count 5\ndata "cases.csv"\nmodel m = {FORMULA} with solver=native'
    )
    with pytest.warns(sf.SccsWarning) as raised:
        found = sf.run(study, min_count=2)
    assert found.min_count == 5
    assert [str(warning.message) for warning in raised] == found.models["m"].warnings
    assert "censored(" in found.warnings[0] or "obs(" in found.warnings[0]
    assert "in #% of cases" in found.warnings[0]
    assert not re.search(r"\d", found.warnings[0])


def test_an_error_quotes_no_cell(folder, capsys):
    data = pd.read_csv(folder / "cases.csv", dtype={"end": object})
    data.loc[7, "end"] = "moved to Leeds"
    data.to_csv(folder / "cases.csv", index=False)
    assert main(["fit", FORMULA, str(folder / "cases.csv"), "--min-count", "5"]) == 2
    assert "Leeds" not in capsys.readouterr().err


def test_a_few_cases_get_no_warning_that_would_date_an_event(tmp_path, capsys):
    data = pd.DataFrame({"id": [1, 2, 3], "event": [5, 6, 17], "start": 1, "end": 3650, "expo": 3})
    data.to_csv(tmp_path / "few.csv", index=False)
    command = ["fit", "event ~ expo(0:9) | case(id)", str(tmp_path / "few.csv"), "--solver", "native"]
    for more, is_shown in (([], True), (["--min-count", "5"], False)):
        assert main([*command, *more]) == 0
        assert ("17)" in "".join(capsys.readouterr())) is is_shown


def test_pooling_warns_of_whatever_a_site_withheld(folder):
    (study := folder / "study.sccs").write_text(
        STUDY[: STUDY.index("model wider")]
        + 'model rare = m | where(sex == "X")\n'
        + "model none = event ~ expo(10:19) | case(id) + where(event > 300) with solver=native, profile=true"
    )
    data = pd.read_csv(folder / "cases.csv")
    late = data["event"] > 300
    data.assign(expo=data["expo"].mask(late & (late.cumsum() > 3))).to_csv(folder / "cases.csv", index=False)
    with warnings.catch_warnings(action="ignore"):
        sites = {name: sf.load(fit.to_json()) for name, fit in sf.run(study, min_count=5).models.items()}
    with pytest.warns(sf.SccsWarning):
        found = sf.pool(sites, "expo[10:19]", "likelihood")
    wanted = [sites["m"].coef["expo[10:19]"], sites["m"].se["expo[10:19]"]]
    assert [found.estimate, found.std_error] == pytest.approx(wanted)
    for words in (
        "(m) withheld the profile likelihood, so a normal",
        "(rare) left out: there are too few cases",
        "(none) left out, which biases the result",
    ):
        assert words in " ".join(found.warnings)
    with pytest.raises(sf.DataError, match="withheld results under a minimum count"):
        sf.pool([sites["rare"], sites["none"]], "expo[10:19]", "likelihood")


def test_a_screen_resumes_from_progress_that_holds_no_small_count(folder, monkeypatch):
    (study := folder / "study.sccs").write_text(f'data "cases.csv"\nscreen s each sex: {FORMULA}')
    [expected], calls, outcome = (
        sf.run(study, min_count=5, workers=1).results("screen"),
        [],
        screening._outcome,
    )

    def counted(shared, combination):
        calls.append(combination)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return outcome(shared, combination)

    monkeypatch.setattr(screening, "_outcome", counted)
    with pytest.raises(KeyboardInterrupt):
        sf.run(study, folder / "out", min_count=5, workers=1)
    [journal] = (folder / "out").iterdir()
    kept = [own for line in journal.read_text().splitlines() for own in json.loads(line).values()]
    counts = [row[-1] for own in kept for row in own["rows"]] + [n for o in kept for _, n, _ in o["left_out"]]
    assert None in counts
    assert min(filter(None, counts)) >= 5
    assert not list(counts_in(kept))
    [resumed] = sf.run(study, folder / "out", min_count=5, workers=1).results("screen")
    assert calls[3:] == [(2,)]
    pd.testing.assert_frame_equal(resumed.table, expected.table)
    assert not journal.exists()


def test_a_site_whose_screen_is_all_withheld_can_be_pooled(folder):
    (study := folder / "study.sccs").write_text(f'data "cases.csv"\nscreen s each sex: {FORMULA}')
    for site, least in (("large", 5), ("small", 500)):
        sf.run(study, folder / site, min_count=least, workers=1)
    found = sf.pool([folder / site / "study-screen-1.csv" for site in ("small", "large")], each="sex")
    assert found.table["sites"].max() == 1


def test_no_withheld_cell_is_pinned_by_the_total():
    """Whatever is shown of a table with a small cell, each small value gives a table that looks the same."""
    looks = {}
    for cells in itertools.product(range(13), repeat=3):
        audit, total = CountAudit(3), sum(cells)
        if audit.total(total, ["terms"]):
            shown = audit.cells(cells, total, "terms")
            assert not any(0 < count < 3 for count in shown)
            looks.setdefault((total, *(None if math.isnan(count) else count for count in shown)), []).append(
                cells
            )
    for (total, *_), tables in looks.items():
        for values in map(set, zip(*tables, strict=True)):
            assert total > 14 or values not in ({1}, {2})


def test_counts_that_differ_by_a_few_are_not_both_shown():
    audit = CountAudit(5)
    assert [audit.total(count, ["events"]) for count in (400, 398, 150, 247, 400, 250)] == [1, 0, 1, 0, 1, 1]
    assert audit.total(400, ["terms"])
    assert audit.cells([20, 30], 400, "terms") == [20, 30]
    assert np.isnan(
        [
            *audit.cells([51], 400, "terms"),
            *audit.cells([17], 400, "terms"),
            *audit.cells([348], 400, "terms"),
        ]
    ).all()
    assert audit.cells([20, 30], 400, "terms") == [20, 30]


def test_one_series_of_many_events_keeps_its_estimates(tmp_path):
    rng = np.random.default_rng(1)
    days = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=200), "y": rng.poisson(3, 200)})
    days.assign(temp=rng.normal(size=200)).to_csv(tmp_path / "days.csv", index=False)
    formula = "counts(y, time=date) ~ env(temp, shape=ns(df=2)) | case() + strata(month)"
    text = f'data "days.csv"\nmodel m = {formula} with solver=native\nshow curve(m, temp, at=[1], ref=0)'
    (tmp_path / "s.sccs").write_text(text)
    whole, shared = (sf.run(tmp_path / "s.sccs", min_count=least) for least in (None, 5))
    assert shared.models["m"].n_events == days["y"].sum()
    pd.testing.assert_frame_equal(shared.results("show")[0], whole.results("show")[0])
