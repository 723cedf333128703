"""Rounded counts, and a search of random studies for any small count that gets out."""

import html
import io
import itertools
import json
import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import sccsformula as sf
from sccsformula.cli import main
from sccsformula.report.disclosure import Disclosure
from sccsformula.report.rounding import Rounding

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
COUNTS = {"n_events", "n_cases", "n_people", "events", "count", "rows"}
IN_WORDS = re.compile(r"(?<![\w.,:])(?<!than )([\d,]*\d) (?:of |more )?(?:event|case|person|people|row)")
TERMS = ["age(cuts=[100, 200])", "pre(14)", "terminal(20)", "age(cuts=[343]) + terminal(20)", "sex / age(3)"]


def cases(rng, n, shared_date=False):
    expo = 150 if shared_date else rng.integers(30, 300, n)
    data = pd.DataFrame(
        {"id": range(n), "event": rng.integers(1, 366, n), "start": 1, "end": 365, "expo": expo}
    )
    data["sex"] = rng.choice(["F", "M", "X"], n, p=[0.5, 0.46, 0.04])
    again, outside = (data.sample(rng.integers(0, 8), random_state=rng) for _ in range(2))
    return pd.concat([data, again.assign(event=rng.integers(1, 366, len(again))), outside.assign(event=400)])


def counts_in(content):
    items = content.items() if isinstance(content, dict) else enumerate(content)
    for key, value in items:
        if isinstance(value, dict | list):
            yield from counts_in(value)
        elif key in COUNTS and value is not None:
            yield value


def counts_shown(folder, printed):
    page = re.sub(r'src="[^"]*"|<style>.*?</style>', "", (folder / "s.html").read_text("utf-8"), flags=re.S)
    texts = [printed, html.unescape(page), (folder / "s.json").read_text("utf-8")]
    found = list(counts_in(json.loads(texts[-1])))
    for path in folder.glob("*.csv"):
        texts.append(path.read_text("utf-8"))
        table = pd.read_csv(io.StringIO(texts[-1]))
        found += [count for name in COUNTS & set(table) for count in table[name].dropna()]
    # In the tables of the terminal and the page, the events follow a level's name.
    cells = re.findall(r"^\S+[\]l]\s+(\d+)\s\s+[\d,]*\s+(?:\S+ \(|1\s+reference)", printed, re.M)
    cells += re.findall(r"\]</t[dh]><td[^>]*>(\d+)</td>(?!<td[^>]*>reference)", page)
    return found + [int(count.replace(",", "")) for count in (*cells, *IN_WORDS.findall(" ".join(texts)))]


@pytest.mark.parametrize("flag", ["--min-count", "--round-counts"])
@pytest.mark.parametrize("seed", range(5))
def test_no_small_count_gets_out_of_a_random_study(tmp_path, capsys, monkeypatch, seed, flag):
    monkeypatch.setattr("sccsformula.report.page.images", lambda draw, **options: [])
    rng = np.random.default_rng(seed)
    cases(rng, rng.integers(30, 120), shared_date=seed % 2).to_csv(tmp_path / "d.csv", index=False)
    days = rng.integers(3, 30)
    lines = [
        f"model m = event ~ {TERMS[seed]} + expo(0:{days}, {days + 1}:45) | case(id) with solver=native",
        "model once = m | first()",
        'model some = m | where(sex != "X")',
        f"sweep w in [{days}, {days + 3}]: event ~ expo(0:w) | case(id)",
        "screen s each sex: event ~ expo(0:45) | case(id)",
        "show tidy(m)",
        "show attributable(m)",
    ]
    (study := tmp_path / "s.sccs").write_text("\n".join(['data "d.csv"', *lines, 'report "s.html"']))
    assert main(["run", str(study), "--out", str(tmp_path / "out"), "--workers", "1", flag, "5"]) == 0
    shown = counts_shown(tmp_path / "out", "".join(capsys.readouterr()))
    assert max(shown) >= 30
    assert [count for count in shown if 0 < count < 5 or (flag == "--round-counts" and count % 5)] == []

    models = json.loads((tmp_path / "out" / "s.json").read_text("utf-8"))["models"]
    # Two levels of one term share no event, so their difference counts nothing.
    table = [((name, own["term"]), own["events"]) for name, fit in models.items() for own in fit["levels"]]
    table += [(name, fit["n_events"]) for name, fit in models.items()]
    owners = {}
    for owner, count in table:
        owners.setdefault(count, set()).add(owner)
    for first, second in itertools.combinations(set(owners) - {None}, 2):
        assert abs(first - second) >= 5 or owners[first] & owners[second]


@pytest.mark.parametrize("days", [28, 59])
def test_the_last_days_are_not_shown_beside_the_months_that_hold_them(days):
    rng, first = np.random.default_rng(1), pd.Timestamp("2021-01-01")
    day = rng.integers(0, 365, 900)
    # Two events lie in the whole months, and before the last days.
    between = (day >= (334 if days == 28 else 304)) & (day < 365 - days)
    day = np.append(day[~between], [364 - days] * 2)
    data = pd.DataFrame({"event": first + pd.to_timedelta(day, "D"), "start": first, "end": "2021-12-31"})
    fit = sf.fit(f"event ~ calendar(month) + terminal({days}) | case()", data, solver="native")
    events = Disclosure(5).fit(fit).levels["events"]
    assert math.isnan(events["terminal"]) or events.drop("terminal").isna().all()


def test_no_statement_shows_an_estimate_of_one_person(tmp_path):
    few = pd.DataFrame(
        {"id": 900, "event": [20, 105, 110, 200, 250, 300], "start": 1, "end": 320, "expo": 100}
    )
    data = cases(np.random.default_rng(1), 100).drop_duplicates("id").assign(site="big", cen=0)
    pd.concat([data, few.assign(site="tiny", cen=1)]).to_csv(tmp_path / "d.csv", index=False)
    (study := tmp_path / "s.sccs").write_text(
        'data "d.csv"\nmodel m = event ~ expo(0:28) | case(id) with solver=native\n'
        'sweep s in ["big", "tiny"]: m | where(site == s)\nshow censoring(m, cen)\n'
        "show first_and_recurrences(m)\ncheck m with censoring=cen"
    )
    found = sf.run(study, min_count=5, workers=1)
    [swept], [checks], (censoring, recurrences) = map(found.results, ("sweep", "check", "show"))
    assert list(swept.table["s"]) == ['"big"']
    assert list(censoring.table["model"]) == ["all", "uncensored"] and censoring.tests.empty
    assert set(recurrences.table["model"]) == {"all events", "first events"}
    assert not checks.table["test"].astype(str).str.contains("by cen").any()
    for result in (swept, censoring, recurrences, checks):
        assert "too-few-cases" in [note.code for note in result.notes]


def test_the_registry_example_shows_all_its_counts(tmp_path):
    text = (EXAMPLES / "registry.sccs").read_text().replace('"registry/', f'"{EXAMPLES.as_posix()}/registry/')
    (study := tmp_path / "s.sccs").write_text(
        text[: text.index("\ncheck ")] + "show attributable(brand_by_dose)"
    )
    runs = [sf.run(study, round_counts=step) for step in (None, 5)]
    excess, rounded = (run.results("show")[0].table["excess"] for run in runs)
    assert list(rounded) == list(5 * np.floor(excess / 5 + 0.5))
    whole, shared = (run.models for run in runs)
    for name, fit in whole.items():
        for column in ("events", "person_time"):
            exact = fit.levels[column]
            wanted = (5 * np.floor(exact / 5 + 0.5)).mask((exact > 0) & (exact < 5))
            pd.testing.assert_series_equal(shared[name].levels[column], wanted)
        assert abs(shared[name].n_cases - fit.n_cases) <= 2
        assert [own.count is None for own in shared[name].record.losses] == [
            own.count < 5 for own in fit.record.losses
        ]
        pd.testing.assert_frame_equal(shared[name].confint(), fit.confint())


def test_the_weather_of_areas_keeps_its_curve():
    formula = "date ~ env(air$temp, time=date, by=area, shape=ns([17, 22])) | case() + strata(month, weekday)"
    fit = sf.fit(formula, EXAMPLES / "heat/deaths.csv", {"air": EXAMPLES / "heat/weather.csv"}, "native")
    shared = sf.load(Disclosure(None, 5).fit(fit).to_json())
    pd.testing.assert_frame_equal(shared.curve("temp", at=[26], ref=17), fit.curve("temp", at=[26], ref=17))


def test_nothing_beside_the_rounded_counts_gives_an_exact_one(tmp_path, capsys):
    cases(np.random.default_rng(1), 62).drop_duplicates("id").to_csv(tmp_path / "d.csv", index=False)
    formula = "event ~ expo(0:60) | case(id)"
    command = ["fit", formula, str(tmp_path / "d.csv"), "--solver", "native", "--round-counts", "5", "--json"]
    assert main([*command, "--profile", "expo[0:60]"]) == 0
    content = json.loads(capsys.readouterr().out)
    assert (content["n_cases"], content["loglik"], content["withheld_profiles"]) == (60, None, ["expo[0:60]"])
    (study := tmp_path / "s.sccs").write_text(
        f'round_counts 5\ndata "d.csv"\nmodel m = {formula} with solver=native, vcov=jackknife\n'
        "show tidy(m)\nsweep w in [60]: event ~ expo(0:w) | case(id) with vcov=jackknife"
    )
    found = sf.run(study, workers=1)
    assert found.models["m"].record.degrees_of_freedom == 57
    for result in (*found.results("show"), *found.results("sweep")):
        row = result.table.iloc[0]
        assert (row["ci_upper"] - row["estimate"]) / row["std_error"] > special.stdtrit(61, 0.975) + 1e-6


def test_no_small_cell_is_pinned_by_the_rounded_ones():
    rounding, looks = Rounding(5, 5), {}
    for cells in itertools.product(range(1, 5), range(5, 23), range(5, 23)):
        total = sum(cells)
        look = (rounding.count(total), *map(str, rounding.cells(cells, total)))
        looks.setdefault(look, set()).add(cells[0])
    # Beyond this total, the search lacks some of the tables that look alike.
    assert min(len(small) for look, small in looks.items() if look[0] <= 40 and look[-1] != "nan") > 1


def test_the_minimum_is_a_multiple_of_the_step():
    disclosure = Disclosure(7, 5)
    assert [str(disclosure.count(count)) for count in (0, 7, 9, 10, 13)] == ["0", "nan", "nan", "10", "15"]
    with pytest.raises(sf.UsageError, match="round_counts must be a whole number from 2"):
        Disclosure(None, 1)
