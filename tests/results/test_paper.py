"""Summaries, tables, plots and reports that can go into a paper."""

import dataclasses
import json
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import sccsformula as sf
from sccsformula.plots.canvas import images
from sccsformula.plots.estimates import ratio_axis
from sccsformula.report.flow import flow

EXAMPLES = Path(__file__).resolve().parents[2] / "docs" / "examples"
pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")


def first_cells(summary):
    return [row[0] for row in summary.parts.rows[1:]]


def test_exposures_come_first_and_coefficients_keep_their_order(fitted):
    fit = fitted("age(cuts=[500]) + pre(expo, 9) + sex / expo(0:14, 15:28)")
    windows = [f"sex[{sex}]:expo[{window}]" for sex in "FM" for window in ("0:14", "15:28")]
    assert first_cells(fit.summary()) == [
        *windows,
        "expo[pre]",
        "Adjusted for",
        "age[366:499]",
        "age[500:730]",
    ]
    assert list(fit.tidy()["term"]) == list(fit.coef.index)
    assert fit.coef.index[0] == "age[500:730]"
    assert first_cells(sf.compare(fitted("age(cuts=[500])"), fit).summary())[:6] == [
        *windows,
        "expo[pre]",
        "Adjusted for",
    ]


def test_covariates_are_the_findings_of_a_model_without_exposure(vaccine):
    def shown(terms):
        return first_cells(sf.fit(f"event ~ {terms} | cohort(id)", vaccine, solver="native").summary())

    assert shown("sex") == ["sex[F]", "sex[M]", "Adjusted for", "Intercept"]
    assert shown("sex + expo(0:28)")[2:] == ["Adjusted for", "sex[F]", "sex[M]", "Intercept"]


def test_tidy_says_what_each_row_stands_for(linked):
    fit = linked("calendar(year) + sex / expo(vac$date, 1:28, by=vac$brand, by_dose=true)")
    table = fit.tidy()
    released = ["term", "estimate", "std_error", "ci_lower", "ci_upper", "p_value", "events", "person_time"]
    assert list(table) == [*released, "label", "exposure", "window", "dose", "group", "brand", "sex"]
    row = table[table["dose"] == 2].set_index(["brand", "group", "window"]).loc["B", "M", "1:28"]
    assert row["term"] == "sex[M]:brand=B,dose=2[1:28]"
    assert table["dose"].isna().sum() == (table["window"] == "").sum() == 2
    pd.testing.assert_frame_equal(sf.load(fit.to_dict()).tidy(), table)


def test_a_column_of_the_users_replaces_none_of_tidy(fitted, vaccine):
    data = vaccine.assign(events=vaccine["sex"], group=vaccine["id"] % 2)
    table = fitted("C(group) / expo(0:28, by=events)", data=data).tidy()
    assert table["events"].dtype == float
    assert set(table["by_events"]) == {"F", "M"} and set(table["group_group"]) == {"0", "1"}


def test_an_effect_pooled_over_doses_is_not_shown_as_the_first(fitted, vaccine):
    fit = fitted("expo([d1, d2], 0:14)", data=vaccine.assign(d1=vaccine["expo"], d2=vaccine["expo"] + 60))
    label = first_cells(fit.summary())[1]
    assert list(fit.coef.index) == ["d1[0:14]"] and "d2" in label
    assert sf.contrast(fit, label).estimate == fit.coef["d1[0:14]"]
    assert label in str(sf.attributable(fit)) and label in str(sf.bootstrap(fit, 2, workers=1))


def test_a_file_without_descriptions_gets_them_from_its_names():
    fit = sf.load(Path(__file__).parents[1] / "stored" / "version1" / "every_design.json")["dated"]
    row = fit.tidy().iloc[-1]
    assert list(row[["term", "exposure", "window", "sex"]]) == ["sex[M]:d2[0:14]", "d2", "0:14", "M"]


def test_the_forest_plot_has_the_figures_of_the_summary_beside_each_row(fitted):
    fit = fitted("age(cuts=[500]) + expo(0:14, 15:28)")
    ax = fit.plot()
    printed = {row[0]: row for row in fit.summary().parts.rows}
    for y, label in zip(ax.get_yticks(), ax.get_yticklabels(), strict=True):
        _, events, _, ratio, interval, _ = printed[label.get_text()]
        assert [text.get_text() for text in ax.texts if text.xy[1] == y] == [events, f"{ratio} {interval}"]
    ax.figure.canvas.draw()
    assert all(ax.figure.bbox.containsx(text.get_window_extent().x1) for text in ax.texts)
    assert len(fit.plot(terms="expo(0:14, 15:28)").get_yticks()) == 2
    plt.close("all")


def test_a_plot_of_one_point_is_drawn_only_when_asked_for(fitted):
    one, two = fitted("expo(0:28)"), fitted("expo(0:14, 15:28)")
    assert [len(images(fit.plot, with_one_point=False)) for fit in (one, two)] == [0, 1]
    assert len(images(one.plot)) == 1


def test_the_flow_diagram_starts_from_the_data_and_ends_in_the_analysis(linked, extract):
    fit = linked("expo(vac$date, 1:28)", '+ where(sex == "F") + within(2021-01-01, 2021-12-31) + first()')
    people, tables = extract
    women = people["id"][people["sex"] == "F"]
    events = (tables["dx"]["id"].isin(women) & (tables["dx"]["code"] == "carditis")).sum()
    first, *_, last = steps = flow(fit.record)
    assert first.counts.startswith(f"{len(people):,} people")
    assert f"{len(women):,} people, {events:,} events" in [step.counts for step in steps]
    assert last.counts == f"{fit.n_cases} people, {fit.n_events} events"
    assert [loss for step in steps for loss in step.losses] == [str(loss) for loss in fit.record.losses]


def test_warnings_stand_above_the_table_and_in_the_json(fitted):
    sound = fitted("expo(0:28)")
    assert sound.warnings == sound.to_dict()["warnings"] == [] and "Warning" not in str(sound)
    fit = dataclasses.replace(sound, record=dataclasses.replace(sound.record, warnings=("Ends are <open>.",)))
    assert str(fit).index("Warning: Ends are <open>.") < str(fit).index("relative incidence")
    assert fit._repr_html_().index("Ends are &lt;open&gt;.") < fit._repr_html_().index("<table")
    assert sf.load(json.loads(fit.to_json())).warnings == ["Ends are <open>."]


def test_the_summary_says_by_what_errors_are_robust(fitted, vaccine):
    data = vaccine.assign(site=vaccine["id"] % 40)
    assert "robust errors by site." in fitted("expo(0:28)", "+ cluster(site)", data=data).summary()
    assert "robust errors by person." in fitted("expo(0:28)", vcov="robust").summary()


@pytest.mark.parametrize(("low", "high"), [(0.55, 2.6), (0.62, 2.2), (0.3, 1.8), (0.1, 12)])
def test_a_ratio_axis_is_labelled_on_both_sides_of_1(low, high):
    figure, ax = plt.subplots()
    ax.set(xscale="log", xlim=(low, high))
    ratio_axis(ax.xaxis, low, high)
    ticks = [tick for tick in ax.get_xticks() if low <= tick <= high]
    plt.close(figure)
    assert min(ticks) < 1 < max(ticks) and 1 in ticks
