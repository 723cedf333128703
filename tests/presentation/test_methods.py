import pickle
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import sccsformula as sf
from sccsformula.designs.registry import DESIGNS
from sccsformula.plots.timeline import Shade
from sccsformula.presentation.diagram import lanes
from sccsformula.presentation.methods import _Writer
from sccsformula.presentation.phrases import Phrases

VACCINE = Path(__file__).resolve().parents[2] / "docs" / "examples" / "vaccine.csv"
CITED = {
    "event ~ expo(0:28) | case(id)": "Farrington 1995",
    "event ~ expo(0:28) | case(id) + curtailed()": "Farrington et al. 2009",
    "event ~ expo(0:28) | case(id) + censored(cen)": "Farrington et al. 2011",
    "event ~ expo(0:28) | case(id) + referents(-60, -90)": "Maclure 1991",
    "event ~ expo(0:28) | case(id) + referents(-60) + controls(4, by=sex)": "Suissa 1995",
    "event ~ expo(0:28) | case(id) + base(10)": "Saarela 2015",
    "event ~ ns(x, df=3) + expo(0:28) | cohort(id) + base(10)": "Saarela 2015",
    "event ~ age(spline=4) + prior(count) + C(x) + offset(log(w)) | cohort(id)": "Breslow and Day 1987",
    "event ~ penalize(x + z, l1=1) + poly(w, 2) | cohort(id) + riskset()": "Andersen and Gill 1982",
    "event ~ last(lab$x, lab$day) + season(month) | cohort(id) + riskset(5)": "Goldstein and Langholz 1992",
    "counts(y) ~ x * z | matched(set)": "Breslow and Day 1980",
    "event ~ x + const(z) | aalen(id)": "Aalen 1989",
    "event ~ x | aalen(id) + frailty(cluster=area)": "Elgmati et al. 2008",
    "event ~ age(free) + expo(0:28) + terminal(30) | case(id)": "Farrington and Whitaker 2006",
    "event ~ expo(0:28) + diag(14) | case(id)": "Farrington and Hocine 2009",
    "day ~ env(a$t, time=day, shape=above(22)) + env(a$o, time=day, lag=0:1, shape=steps([5, 9])) "
    "| case() + strata(month)": "Armstrong et al. 2014",
    "day ~ env(air$t, time=day, lags=0:3, shape=ns(df=3)) | case() + strata(month)": "Gasparrini et al. 2010",
}


@pytest.mark.parametrize(("formula", "paper"), CITED.items())
def test_every_design_is_told_with_its_paper_and_drawn(formula, paper):
    writer = _Writer(formula, None)
    text = " ".join([*writer.design_sentences(), *writer.selection(), *writer.effects()])
    assert f"({paper})" in text and paper in writer.cited
    assert not re.search(r"None|[$\[{=]", text)
    assert lanes(Phrases(formula))[0].title == "Observation"


def test_no_design_is_missing_above():
    assert {(model.design.kind, model.design.variant) for model in map(sf.model, CITED)} == set(DESIGNS)


def test_the_paragraph_follows_the_fit(tmp_path):
    data = pd.read_csv(VACCINE)
    data.loc[0, "event"] = 9999
    formula = "event ~ age(3) + pre(expo, 14) + expo(0:14, 15:28) | case(id) + first()"
    with pytest.warns(sf.SccsWarning):
        fit = sf.fit(formula, data, solver="native", vcov="robust")
    text = sf.methods(fit, labels={"expo": "MMR"})
    for words in (
        "days 0 to 14 and days 15 to 28",
        "14 days before MMR",
        "age in 3 groups",
        "first event",
        "1 event left out",
        f"{fit.n_events} events in {fit.n_cases} people",
        "robust",
        sf.__version__,
    ):
        assert words in text.paragraph
    assert "checked" not in text
    assert (
        sf.methods(sf.load(fit.to_dict()), labels={"expo": "MMR"}) == text == pickle.loads(pickle.dumps(text))
    )
    text.save(tmp_path / "methods.md")
    assert "Biometrics" in (tmp_path / "methods.md").read_text("utf-8")


def test_checks_must_be_of_the_same_fit():
    fit = sf.fit("event ~ expo(0:28) | case(id)", VACCINE, solver="native")
    with pytest.raises(sf.UsageError, match="same fit"):
        sf.methods(fit, checks=True)
    with pytest.raises(sf.UsageError, match="takes a fit"):
        sf.methods(fit.formula)


def shown(formula, lane):
    return [(own.shade, own.label) for own in lanes(Phrases(formula))[lane].periods]


def test_the_diagram_has_the_periods_in_order():
    assert shown("event ~ pre(expo, 14) + expo(1:28) | case(id)", 1) == [
        (Shade.REFERENCE, ""),
        (Shade.CHECK, "14 days before"),
        (Shade.REFERENCE, ""),
        (Shade.RISK, "Days 1 to 28"),
        (Shade.REFERENCE, ""),
    ]
    interval = "event ~ expo(v, 1:28) | case(id) + within(v + 1, v + 70) + without(v + 29, v + 42)"
    assert [own for own in shown(interval, 1) if own[1] or own[0] is not Shade.LEFT_OUT] == [
        (Shade.RISK, "Days 1 to 28"),
        (Shade.LEFT_OUT, "Days 29 to 42"),
        (Shade.REFERENCE, "Days 43 to 70"),
    ]


def test_the_diagram_needs_no_data():
    ax = sf.diagram("event ~ expo(rx, 0:stop, stop=e) | case(id) + referents(-120, -60) + washout(30)")
    texts = " | ".join(text.get_text().replace("\n", " ") for text in ax.texts)
    plt.close(ax.figure)
    assert re.search("Start.*End.*120 days before.*60 days before.*Day of event.*30 days", texts)


def test_an_interaction_with_a_series_is_no_subgroups_own_ratio():
    heat = VACCINE.parent / "heat"
    formula = "date ~ sex * env(air$temp, time=date, by=area, shape=above(22)) | case() + strata(month)"
    deaths = pd.read_csv(heat / "deaths.csv").head(400)
    fit = sf.fit(formula, deaths, {"air": heat / "weather.csv"}, solver="native")
    main, interaction = sf.table(fit).table["exposure"]
    assert "at the reference" in main and "ratio of ratios" in interaction
