"""Each rule of a minimum count, on made-up records that break that rule alone."""

import functools
import json
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import sccsformula as sf
from sccsformula.assumptions.evidence import INFORMATION
from sccsformula.assumptions.verdicts import Checks
from sccsformula.data.attrition import Exclusion
from sccsformula.errors import Span
from sccsformula.messages import Aside, Count, Levels, Message, Safe, phrase
from sccsformula.network.screen import Screen
from sccsformula.plan.levels import Level
from sccsformula.report.disclosure import Disclosure, ScreenRelease
from sccsformula.report.small_counts import CountAudit
from sccsformula.results.coefficients import Origin
from sccsformula.results.record import Record
from sccsformula.study.statements.show import ADDITIVE_ANALYSES, ANALYSES
from sccsformula.study.step import Release

FORMULA = "event ~ expo(0:9) | case(id)"
TELLING = Message(
    "example",
    "{people} {people:ends|end} on {day} in {column}{rows}. Use {fix}.",
    people=Count(1, "person", "people"),
    day="2021-03-24",
    column=Safe("end"),
    rows=Aside(" (ann)"),
    fix=sf.parse("event ~ expo(0:9) | case(id) + within(1, 777)"),
)
SAFE = "# people end on [withheld] in end. Use [withheld]."


def term(name, role, *events):
    return [Level(f"{name}[{k}]", name, role, count, 1000.0, k == 0) for k, count in enumerate(events)]


def made_up(*terms, dropped=(), **given):
    levels = tuple(level for own in terms or [term("expo", "exposure", 300, 100)] for level in own)
    size = sum(not level.reference for level in levels)
    names = dict.fromkeys(("design", "effect", "time_unit", "solver"), "made up")
    record = Record(
        **names, formula=FORMULA, covariance_kind="model", seed=1, levels=levels, coef=np.zeros(size),
        covariance=np.eye(size), loglik=-1.0, n_people=400, n_cases=400, n_events=400, dispersion=1.0,
        penalised=False, notes=(), losses=(),
    )  # fmt: skip
    return sf.Fit(replace(record, **given), Origin(None, None, (), tuple(dropped), {}))


def released(*terms, **given):
    return Disclosure(5).fit(made_up(*terms, **given))


def events(fit):
    return [None if math.isnan(count) else count for count in fit.levels["events"]]


def test_no_part_of_a_message_that_is_not_safe_reaches_the_json():
    lost = Exclusion("event", 3, TELLING)
    fit = released(
        notes=(lost.message, TELLING), warnings=(TELLING, "Ann left on 2021-03-24."), losses=(lost,)
    )
    assert fit.warnings == [SAFE, "The text of this warning is withheld, because it may quote the data."]
    assert fit.notes[:2] == [f"Left out, by event: {SAFE}.", SAFE]
    assert not [word for word in ("2021", "777", "(ann", "Ann", "1 person") if word in fit.to_json()]
    content = fit.to_dict()["messages"][0]
    assert content["fields"] == {"people": None, "day": None, "column": "end", "rows": None}
    assert (content["code"], content["fix"]) == ("example", None)


def test_marking_a_whole_message_safe_does_not_undo_its_own_marks():
    assert Disclosure(5).text(phrase("{inner}", inner=Safe(TELLING))) == SAFE


def test_a_message_names_only_the_levels_that_are_shown():
    dropped = [Level("dose[9]", "dose", "exposure"), Level("sex[X]", "sex", "covariate")]
    dropped += [Level("id[ann]", "id", "covariate"), Level("day[9]", "day", "time")]
    names = ["expo[1]", "day[1]", *(level.name for level in dropped)]
    note = Message("example", "{names}", names=Levels(names))
    terms = (
        term("expo", "exposure", 300, 100),
        term("day", "time", *[1] * 5),
        term("sex", "covariate", 200, 200),
    )
    lost = (Exclusion("term", 9, note), Exclusion("term", 20, phrase("{names}", names=Levels(["sex[X]"]))))
    fit = released(*terms, dropped=dropped, notes=(note,), losses=lost)
    assert [loss.count for loss in fit.record.losses] == [None, 20]
    assert "expo[1], dose[9], sex[X], [withheld]" in fit.notes
    assert "day[" not in fit.to_json() and "ann" not in fit.to_json()


def test_a_level_that_one_model_hides_is_named_by_no_later_result():
    disclosure = Disclosure(5)
    disclosure.fit(made_up(term("day", "time", *[50] * 8)))
    named = phrase("At {names}", names=Levels(["day[1]", "day[7]"]))
    given = {"dropped": [Level("day[7]", "day", "time")], "losses": (Exclusion("event", 50, named),)}
    fit = disclosure.fit(made_up(term("day", "time", *[1] * 5), **given))
    assert disclosure.text(named) == fit.record.losses[0].reason == "At [withheld]"
    table = pd.DataFrame({"term": ["day[1]", "x"], "estimate": 1.0})
    assert list(disclosure.excerpt({"table": table}, None).table["term"]) == ["x"]


@pytest.mark.parametrize(
    ("role", "counts", "is_shown"),
    [
        ("time", [1] * 5 + [50] * 4 + [0] * 9, False),
        ("covariate", [4] * 5, False),
        ("time", [1] * 4, True),
        ("time", [1] * 5 + [50] * 5, True),
        ("exposure", [1] * 5, True),
    ],
)
def test_a_term_is_hidden_if_most_of_its_levels_are_small(role, counts, is_shown):
    assert bool(released(term("x", role, *counts)).df) is is_shown


@pytest.mark.parametrize(("cases", "is_withheld"), [(4, True), (5, False)])
def test_a_model_of_too_few_cases_keeps_nothing(cases, is_withheld):
    lost = (Exclusion("event", 50, TELLING),)
    fit = released(n_cases=cases, notes=(TELLING,), warnings=(TELLING,), losses=lost)
    kept = [fit.df, fit.n_events, fit.warnings, fit.record.losses, SAFE in fit.notes]
    assert [bool(part) for part in kept] == [not is_withheld] * len(kept)
    assert sf.load(fit.to_json()).record.withheld is is_withheld


def test_person_time_the_likelihood_and_details_never_leave():
    fit = released(
        details={"people": pd.DataFrame({"id": ["ann"]})}, losses=(Exclusion("day", 900, TELLING),)
    )
    assert fit.levels["person_time"].isna().all() and math.isnan(fit.loglik) and not fit.details
    assert fit.record.losses[0].count is None


def test_totals_and_losses_are_set_against_each_other():
    units = [("event", 50), ("row", 48), ("person", 200), ("case", 197), ("event", 3)]
    fit = released(n_cases=398, n_people=1000, losses=tuple(Exclusion(*own, TELLING) for own in units))
    assert (fit.n_events, fit.n_cases, fit.record.n_people) == (400, None, 1000)
    assert [loss.count for loss in fit.record.losses] == [50, None, 200, None, None]


def test_a_model_without_its_total_has_no_count():
    disclosure = Disclosure(5)
    disclosure.fit(made_up())
    fit = disclosure.fit(made_up(n_events=398, n_cases=150, losses=(Exclusion("event", 50, TELLING),)))
    assert (fit.n_events, fit.n_cases, fit.record.losses[0].count, events(fit)) == (
        None,
        None,
        None,
        [None] * 2,
    )


def test_the_exposure_keeps_its_counts_before_a_covariate_and_time_has_a_margin_of_its_own():
    alike = (
        term("sex", "covariate", 301, 99),
        term("age", "time", 305, 95),
        term("expo", "exposure", 300, 100),
    )
    assert events(released(*alike)) == [None, None, 305, 95, 300, 100]
    # With one date of exposure for all, the window may be an age group and a few days more.
    assert events(released(term("age", "time", 302, 98), alike[2])) == [None, None, 300, 100]


@pytest.mark.parametrize(
    ("in_level", "inside", "outside", "is_shared"),
    [(100, 100, 200, True), (100, 100, 3, False), (100, 98, 200, False), (100, 3, 200, False),
     (100, 100, 298, False), (2, 50, 200, False), (0, 0, 200, True)],
)  # fmt: skip
def test_a_profile_is_withheld_if_its_slopes_give_a_small_count(in_level, inside, outside, is_shared):
    values = np.linspace(-7, 7, 71)
    # At the ends of the grid the slope is still some way from its limit.
    loglik = inside * values - (inside + outside) * np.logaddexp(0, values + 2) - 1000
    profiles = {"expo[1]": pd.DataFrame({"value": values, "loglik": loglik})}
    record = released(term("expo", "exposure", 400 - in_level, in_level), profiles=profiles).record
    assert record.withheld_profiles == (() if is_shared else ("expo[1]",))
    assert [grid["loglik"].max() for grid in record.profiles.values()] == [0] * is_shared


def test_the_profile_of_a_hidden_level_is_not_even_named():
    profiles = {"day[1]": pd.DataFrame({"value": np.arange(9.0), "loglik": 0.0})}
    assert "day[" not in released(term("day", "time", *[1] * 5), profiles=profiles).to_json()


@functools.cache
def with_curves():
    rng = np.random.default_rng(1)
    people = pd.DataFrame({"id": range(60), "event": rng.integers(1, 31, 60), "start": 1, "end": 30})
    people["bmi"] = rng.normal(25, 3, 60)
    air = pd.DataFrame({"day": range(1, 31), "smog": rng.normal(size=30)})
    worn = people[["id"]].merge(air[["day"]], how="cross").assign(dust=rng.normal(size=1800))
    terms = "env(air$smog, time=day) + env(worn$dust, time=day, by=id) + ns(bmi, df=2) + age(poly=2)"
    return sf.fit(f"event ~ {terms} | cohort(id)", people, {"air": air, "worn": worn}, solver="native")


def test_only_a_series_that_everybody_shares_keeps_its_curve():
    """A curve holds the percentiles of its values, and those of a personal monitor are people's own."""
    assert set(with_curves().record.response_curves) == {"smog", "dust", "bmi"}
    for fit in (with_curves(), sf.load(with_curves().to_json())):
        assert list(Disclosure(5).fit(fit).record.response_curves) == ["smog"]


def test_a_series_that_does_not_say_that_it_is_shared_is_withheld():
    content = with_curves().to_dict()
    del content["response_curves"]["smog"]["is_shared_series"]
    assert not Disclosure(5).fit(sf.load(content)).record.response_curves


def test_a_model_of_too_few_cases_has_no_curve():
    record = Disclosure(100).fit(with_curves()).record
    assert with_curves().record.curves and not record.curves and not record.response_curves


def test_an_additive_model_of_too_few_cases_has_no_estimate():
    data = pd.DataFrame({"id": range(12), "event": range(1, 13), "start": 1, "end": 20, "x": [0, 1] * 6})
    fit = sf.fit("event ~ x | aalen(id)", data, solver="native")
    fit = type(fit)(replace(fit.record, notes=(TELLING,), warnings=(TELLING,)))
    shown, hidden = (Disclosure(least).fit(fit) for least in (5, 20))
    assert (len(shown.table), shown.warnings, SAFE in shown.notes) == (2, (SAFE,), True)
    assert list(shown.table) == ["term", "estimate", "std_error", "ci_lower", "ci_upper", "p_value"]
    assert (len(hidden.table), hidden.warnings, hidden.notes[0].code) == (0, (), "too-few-cases")


def test_pooling_repeats_only_the_safe_part_of_the_warnings_of_a_site():
    content = made_up(warnings=(TELLING,)).to_dict()
    old = {key: value for key, value in content.items() if key != "messages"}
    new, earlier = (Disclosure(5).warned(sf.load(saved)).warnings for saved in (content, old))
    assert new == [SAFE] and new[0].fix is None and "2021" not in earlier[0]
    del content["messages"][0]["shareable"]
    assert Disclosure(5).warned(sf.load(content)).warnings == earlier


def test_an_excerpt_keeps_only_known_columns_and_no_rare_row():
    table = pd.DataFrame(
        [
            ("window", "exposure", 1, 50, "ok"),
            ("empty", "time", 0, 5, "ok"),
            ("common", "time", 5, 50, "ok"),
            ("one", "time", 1, 50, "ok"),
            ("rare", "covariate", 4, 50, "ok"),
            ("tiny model", "exposure", 0, 4, "ok"),
            ("description", "check", 9, 50, INFORMATION),
        ],
        columns=["term", "role", "events", "n_events", "verdict"],
    ).assign(note="ann", w=1)
    shown = Disclosure(5).excerpt({"table": table}, made_up(warnings=(TELLING,)), keys=["w"])
    assert shown.table.to_dict("list") == {
        "term": ["window", "empty", "common"],
        "verdict": ["ok"] * 3,
        "w": [1] * 3,
    }
    assert shown.warnings == (SAFE,)


def test_the_advice_of_a_check_is_withheld_by_field():
    class Advised(Checks):
        verdict, advice, warnings = "violated", TELLING, ()

    shown = Disclosure(5).excerpt({"table": pd.DataFrame()}, object.__new__(Advised))
    assert shown.notes[0] == f"Overall: violated. {SAFE}"


def raised(error, *more):
    with pytest.raises(type(error)) as caught, Disclosure(5).errors(*more):
        raise error
    return caught.value


@pytest.mark.parametrize(
    "kind", [sf.DataError, sf.LimitError, sf.ConvergenceError, sf.UsageError, sf.FormulaError]
)
def test_an_error_of_any_class_is_withheld_by_field(kind):
    error = raised(kind(TELLING))
    assert str(error) == f"{SAFE} To see all of this message, run it without a minimum count."
    assert "2021" not in repr(error) + json.dumps([own.to_dict() for own in error.messages])
    assert error.messages[0].code == "example" and error.__suppress_context__


def test_an_error_in_plain_text_is_shown_only_if_it_is_about_the_formula_or_an_argument():
    span = Span(0, 5, FORMULA)
    assert str(raised(sf.FormulaError("No term x.", span))) == str(sf.FormulaError("No term x.", span))
    assert str(raised(sf.UsageError("No option x."))) == "No option x."
    assert "Ann" not in str(raised(sf.UsageError("Ann is ill."), sf.UsageError))
    assert "Ann" not in str(raised(sf.DataError("Ann is ill.", "So is Ann's son.")))


def test_a_field_that_the_sentence_does_not_show_is_withheld_too():
    error = raised(sf.DataError(Message("example", "Something is wrong.", id="ann")))
    assert (str(error), dict(error.messages[0].fields)) == ("Something is wrong.", {"id": None})


def outcome(*rows, **given):
    content = {"rows": [[name, 0.5, count] for name, count in rows], "exposures": ["expo"], "names": ["ann"]}
    content |= {"n_events": 400, "n_cases": 400, "verdict": "", "passed": True}
    return content | {"left_out": [], "warnings": []} | given


def test_a_combination_of_a_screen_keeps_only_what_is_safe():
    release = ScreenRelease(5, "n_cases", with_events=True)
    named = phrase("{names}", names=Levels(["expo", "rare"]))
    given = {"warnings": [TELLING, named], "left_out": [["event", 50, TELLING]]}
    assert release(outcome(("expo", 2), ("rare", 4), ("common", 100), ("most", 398), **given)) == {
        "rows": [["expo", 0.5, None], ["common", 0.5, 100], ["most", 0.5, None]],
        "warnings": [SAFE, "expo, [withheld]"],
        "left_out": [["event", None, SAFE]],
        "verdict": "",
        "passed": True,
    }
    assert release({"failure": TELLING}) == {"failure": SAFE}
    assert release(outcome(("rare", 4))) == release(outcome(("expo", 50), n_cases=4)) == {"is_withheld": True}
    assert "rows" in release(outcome(("expo", 50), n_cases=5))


def test_a_screen_shows_counts_only_in_place_of_all_others():
    screen_first, model_first = Disclosure(5), Disclosure(5)
    assert [screen_first.screen_release(FORMULA).with_events for _ in range(2)] == [True, False]
    assert screen_first.fit(made_up()).n_events is None
    model_first.fit(made_up())
    assert model_first.screen_release(FORMULA)(outcome(("expo", 100)))["rows"] == [["expo", 0.5, None]]


def test_a_screen_loses_its_totals_and_the_counts_in_its_notes():
    table = pd.DataFrame({"sex": ["F"], "term": ["expo"], "n_cases": [3]})
    screen = Screen(table, ("sex",), FORMULA, table, notes=(TELLING,), warnings=(TELLING,))
    shown = Disclosure(5).screen(screen)
    assert (list(shown.table), list(shown.totals)) == (["sex", "term"], [])
    assert shown.notes[0] == shown.warnings[0] == SAFE


@pytest.mark.parametrize(
    ("counts", "total", "shown"),
    [
        ([2, 100, 298], 400, [None, 100, None]),
        ([100, 298], 400, [100, None]),
        ([2, 6], 8, [None, None]),
        ([4, 100, 100], 204, [None, None, None]),
        ([398, 200], 400, [None, None]),
        ([150, 253], 400, [150, None]),
        ([398, 100, 2], 400, [None, None, None]),
        ([199, 199, 100], 400, [None, None, None]),
        ([100, math.nan], 400, [None, None]),
    ],
)
def test_a_small_cell_is_covered_by_another(counts, total, shown):
    audit = CountAudit(5)
    audit.total(total, ["terms"])
    assert [None if math.isnan(count) else count for count in audit.cells(counts, total, "terms")] == shown


def test_the_sum_of_the_withheld_cells_counts_as_shown():
    audit = CountAudit(5)
    audit.total(400, ["terms"])
    # The levels overlap in 3 events, which with the 253 make 256.
    audit.cells([150, 253], 400, "terms")
    assert not audit.total(258, ["terms"])


def test_a_term_with_too_many_sums_to_try_is_not_shown_beside_other_counts():
    audit, counts = CountAudit(5), [10 * 2**k for k in range(13)]
    assert audit.total(sum(counts), ["terms"]) and audit.total(12, ["terms"])
    assert np.isnan(audit.cells(counts, sum(counts), "terms")).all()


def test_an_audit_that_is_closed_or_too_full_shows_nothing_more():
    closed, full = CountAudit(5), CountAudit(5)
    closed.close()
    assert np.isnan(closed.cells([100], 400, "terms")).all()
    assert [full.total(10 * 3**k, ["events"]) for k in range(12)] == [True] * 9 + [False] * 3
    assert not CountAudit(5).total(math.nan, ["events"])


def test_the_analyses_that_may_be_shown_are_those_of_the_manual():
    def named(release):
        return {name for name, own in ANALYSES.items() if own.release is release}

    assert named(Release.WHOLE) == {
        *("plot", "curve", "plot_curve", "plot_lags", "plot_surface", "least_risk"),
        *("methods", "diagram"),
    }
    assert named(Release.SAFE_PARTS) == {
        *("tidy", "confint", "contrast", "wald", "lrtest", "independence", "first_and_recurrences"),
        *("pre_exposure", "terminal", "censoring", "overdispersion", "autocorrelation", "yearly_cycle"),
        "time_stability",
    }
    assert {own.release for own in ADDITIVE_ANALYSES.values()} == {Release.NOTHING}
