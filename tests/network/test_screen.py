"""A screen gives what a fit with where() gives, in every combination."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import sccsformula as sf
from sccsformula.network import screen as screening

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
FIGURES = ["estimate", "std_error", "ci_lower", "ci_upper", "p_value", "events"]
FORMULA = "dx$day ~ age(3) + expo(vac$day, 1:28) | case(id)"


@pytest.fixture(scope="module")
def extract():
    rng, n = np.random.default_rng(1), 240
    people = pd.DataFrame({"id": [f"p{k}" for k in range(n)], "start": rng.integers(1, 30, n), "end": 365})
    people = people.assign(sex=rng.choice(["F", "M"], n), band=rng.integers(1, 3, n))
    vac = pd.DataFrame(
        {
            "id": np.tile(people["id"], 2),
            "day": np.append(rng.integers(30, 150, n), rng.integers(170, 330, n)),
        }
    )
    vac["brand"] = rng.choice(["A", "B"], 2 * n)
    dx = pd.DataFrame({"id": rng.choice(people["id"], 400), "day": rng.integers(1, 366, 400)})
    dx["code"] = rng.choice(["a", 'b"$'], 400)
    # The first level of a factor is one that no case has.
    people.loc[~people["id"].isin(dx["id"]) & (people.index > 100), "band"] = 0
    woman = people["id"][people["sex"] == "F"].iloc[:6]
    dx = pd.concat([dx, pd.DataFrame({"id": woman, "day": 360, "code": "rare"})], ignore_index=True)
    return people, {"dx": dx, "vac": vac}


@pytest.mark.parametrize(
    ("formula", "each"),
    [
        (FORMULA, ["dx$code", "sex"]),
        (FORMULA + " + first() + within(20, 362)", ["dx$code"]),
        ("dx$day ~ expo(vac$day, 1:60, by_dose=true) | case(id)", ["vac$brand", "dx$code"]),
        ("dx$day ~ sex / expo(vac$day, 1:60, by=vac$brand) | case(id) + strata(every=200)", ["dx$code"]),
        ("dx$day ~ age(quantiles=2) + expo(vac$day, 1:28) | cohort(id)", ["band", "dx$code"]),
        (
            "dx$day ~ (C(band) + scale(start) + cut(start, [9])) * expo(vac$day, 1:90) | case(id)",
            ["dx$code", "sex"],
        ),
        ("dx$day ~ expo(vac$day, 1:28) | case(id) + base(10)", ["dx$code"]),
    ],
)
def test_each_combination_is_the_fit_with_where(extract, formula, each):
    people, tables = extract
    found = sf.screen(formula, people, tables, each=each, terms="all", p_values="wald", workers=1)
    names = [column.split("$")[-1] for column in each]
    assert list(found.table) == [*names, "term", *FIGURES, "note", *["model_warning"] * bool(found.warnings)]
    for levels, rows in found.table.groupby(names):
        picked = "".join(
            f" + where({column} == '{level}')" for column, level in zip(each, levels, strict=True)
        )
        if (rows["term"] == "").all():
            assert rows["note"].iloc[0]
            with pytest.raises(sf.DataError):
                sf.fit(formula + picked, people, tables, "native")
            continue
        expected = sf.fit(formula + picked, people, tables, "native").tidy()
        assert list(rows["term"]) == list(expected["term"])
        np.testing.assert_allclose(rows[FIGURES], expected[FIGURES], rtol=1e-6, atol=1e-9)


def test_an_empty_combination_has_its_reason_and_an_infinite_estimate_its_limit(extract):
    found = sf.screen(FORMULA.replace("age(3) + ", ""), *extract, each=["dx$code", "sex"], fdr=True)
    table = found.table.set_index(["code", "sex"])
    assert len(table) == 6
    assert "no events" in table.loc[("rare", "M"), "note"]
    assert table.loc[("rare", "F"), "estimate"] == -np.inf
    assert np.isfinite(table.loc[("rare", "F"), "ci_upper"])
    p = table["p_value"].dropna().sort_values()
    by_hand = (p * len(p) / np.arange(1, len(p) + 1))[::-1].cummin().clip(upper=1)
    np.testing.assert_allclose(table["q_value"][by_hand.index], by_hand)
    assert any("events left out: outside the person's observation" in note for note in found.notes)
    assert "no estimate in 1 of 6" in str(found)
    assert json.loads(found.to_json())["each"] == ["code", "sex"]
    assert len(found.plot().get_yticklabels()) == 5


def test_the_formulas_own_where_limits_the_levels(extract):
    found = sf.screen(FORMULA + ' + where(dx$code != "rare")', *extract, each="dx$code")
    assert list(found.table["code"]) == ["a", 'b"$']


def test_rows_that_clash_only_across_levels_are_screened(vaccine):
    both = pd.concat([vaccine.assign(site=1), vaccine.assign(site=2, sex="X")])
    found = sf.screen("event ~ sex * expo(0:28) | case(id)", both, each="site")
    assert list(found.table["site"].unique()) == [1, 2]
    assert found.table["estimate"].notna().all()


def test_a_failed_check_withholds_the_estimate():
    rng = np.random.default_rng(1)
    sound = sf.simulate.standard(cases=300, seed=1)[["id", "event", "start", "end", "expo"]]
    crowded = sound.assign(
        event=(sound["expo"] - rng.integers(1, 20, len(sound))).clip(sound["start"], sound["end"])
    )
    crowded.loc[::2, "event"] = sound["event"][::2]
    data, formula = (
        pd.concat([sound.assign(k="sound"), crowded.assign(k="crowded")]),
        "event ~ age(6) + expo(0:28) | case(id)",
    )
    table = sf.screen(formula, data, each="k", withhold=True).table.set_index("k")
    assert table.loc["sound", "verdict"] == sf.fit(formula, sound, solver="native").check().verdict
    assert table["verdict"]["crowded"].startswith("violated")
    assert list(table["estimate"].isna()) == [True, False]
    assert "withheld" in table["note"]["crowded"]


def test_an_interrupted_run_goes_on_where_it_stopped(extract, tmp_path, monkeypatch):
    def run(data=extract[0], **options):
        return sf.screen(FORMULA, data, extract[1], each=["dx$code", "sex"], workers=1, **options)

    expected, calls, outcome = run(), [], screening._outcome

    def counted(shared, combination):
        calls.append(combination)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return outcome(shared, combination)

    monkeypatch.setattr(screening, "_outcome", counted)
    with pytest.raises(KeyboardInterrupt):
        run(out=tmp_path)
    [journal] = tmp_path.iterdir()
    journal.write_bytes(journal.read_bytes() + b'{"rows": [["cut sho')
    resumed = run(out=tmp_path)
    assert calls[4:] == [(1, 1), (2, 0), (2, 1)]
    assert_frame_equal(resumed.table, expected.table)
    assert resumed.notes == expected.notes
    other = run(extract[0].assign(end=364), out=tmp_path)
    assert len(calls) == 13
    assert not other.table.equals(expected.table)


def test_progress_keeps_its_messages_and_may_be_that_of_an_earlier_release(extract, tmp_path, monkeypatch):
    people, tables = extract

    def run():
        return sf.screen(FORMULA, people.assign(end=200), tables, each="sex", workers=1, out=tmp_path)

    expected, [journal] = run(), tmp_path.iterdir()
    monkeypatch.setattr(screening, "_outcome", None)
    assert [(note, note.code) for note in run().notes] == [(note, note.code) for note in expected.notes]
    assert any("Over all combinations" in note for note in expected.notes)
    # There, each message is only its text.
    saved = journal.read_text()
    lines = [json.loads(line, object_hook=lambda own: own.get("text", own)) for line in saved.splitlines()]
    journal.write_text("".join(f"{json.dumps(line)}\n" for line in lines))
    resumed = run()
    assert_frame_equal(resumed.table, expected.table)
    assert (resumed.notes, resumed.warnings) == (expected.notes, expected.warnings)
    journal.write_text(saved.replace('"severity"', '"other"'))
    with pytest.raises(sf.UsageError, match="is damaged"):
        run()


def test_progress_goes_by_the_levels_and_not_by_their_order(extract, tmp_path):
    people, tables = extract

    def run(order, **options):
        data = people.assign(sex=pd.Categorical(people["sex"], order))
        return sf.screen(FORMULA, data, tables, each="sex", workers=1, **options).table

    expected = run(["F", "M"], out=tmp_path)
    [journal] = tmp_path.iterdir()
    # As two runs at once would leave it.
    journal.write_text("".join(journal.read_text().splitlines(keepends=True)[::-1] * 2))
    assert_frame_equal(run(["F", "M"], out=tmp_path), expected)
    assert_frame_equal(run(["M", "F"], out=tmp_path), run(["M", "F"]))


def test_a_covariate_does_not_stand_in_for_an_exposure_that_nobody_has(vaccine):
    data = vaccine.assign(expo=vaccine["expo"].where(vaccine["sex"] == "F"), x=vaccine["id"] % 2)
    found = sf.screen("event ~ expo(0:28) + x | cohort(id)", data, each="sex", workers=1).table
    assert list(found["term"]) == ["expo[0:28]", ""]


def test_the_same_file_read_in_another_way_is_not_resumed(tmp_path, vaccine):
    path = Path(__file__).parents[2] / "docs" / "examples" / "vaccine.csv"

    def run(**reading):
        return sf.screen("event ~ expo(0:28) | case(id)", path, each="sex", out=tmp_path, **reading)

    assert not run().table.equals(run(missing=f"expo={int(vaccine['expo'].mode()[0])}").table)


def test_processes_and_a_cluster_give_the_same_table(extract):
    from distributed import Client

    def run(**placement):
        return sf.screen(FORMULA, *extract, each=["dx$code", "sex"], **placement).table

    expected = run(workers=1)
    assert_frame_equal(run(workers=2), expected, check_exact=True)
    with Client(
        processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None, set_as_default=False
    ) as client:
        assert_frame_equal(run(client=client), expected, check_exact=True)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {}, "each names the columns"),
        (FORMULA, {"each": "dx$cod"}, "Did you mean 'code'"),
        (FORMULA, {"each": ["sex", "sex"]}, "twice"),
        (FORMULA, {"each": "sex", "terms": ["day[1:27]"]}, r"Did you mean 'day\[1:28\]'"),
        ("dx$day ~ age(2) | case(id)", {"each": "vac$brand"}, "does not read table 'vac'"),
        ("dx$day ~ sex | aalen(id)", {"each": "dx$code"}, "curves"),
        ("dx$day ~ sex | cohort(id)", {"each": "dx$code", "check": True}, "case series"),
        (FORMULA + " + obs(end, start)", {"each": "dx$code"}, "before the start"),
    ],
)
def test_bad_input(extract, formula, options, message):
    with pytest.raises(sf.SccsError, match=message):
        sf.screen(formula, *extract, **options)
