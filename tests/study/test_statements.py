"""Each statement gives what the Python function behind it gives."""

import json
import math
import pickle

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import sccsformula as sf
from sccsformula.language.parser import parse_argument
from sccsformula.study.arguments import Signature, value_of
from sccsformula.study.statements.show import ADDITIVE_ANALYSES, ANALYSES

FORMULA = "event ~ age(3) + expo(0:14, 15:28) | case(id)"


@pytest.fixture(scope="module")
def fit(vaccine):
    return sf.fit(FORMULA, vaccine, solver="native")


@pytest.mark.parametrize(
    ("text", "formula"),
    [
        ("model n = m + diag(delta=42)", "event ~ age(3) + expo(0:14, 15:28) + diag(delta=42) | case(id)"),
        ("model n = m | first()", f"{FORMULA} + first()"),
        (
            "model k = m | first()\nmodel n = k | cohort(id)",
            "event ~ age(3) + expo(0:14, 15:28) | cohort(id)",
        ),
        (
            "let w = 0:7\nlet t = age(2) + expo(w)\nmodel n = event ~ t | case(id)",
            "event ~ age(2) + expo(0:7) | case(id)",
        ),
        (
            "let d = cohort(id) + obs(400, end)\nmodel n = m | d + first()",
            "event ~ age(3) + expo(0:14, 15:28) | cohort(id) + obs(400, end) + first()",
        ),
        (
            "let t = age(3)\nmodel n = m - t",
            "event ~ expo(0:14, 15:28) | case(id)",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
def test_lets_and_extensions_are_written_out(write, text, formula):
    assert sf.run(write(text)).models["n"].formula == formula


def test_options_pass_to_a_model_that_extends_another(write, vaccine):
    models = sf.run(write("model r = m with vcov=robust\nmodel n = r + pre(expo, 7)")).models
    assert (models["n"].solver, models["n"].record.covariance_kind) == ("native", "robust")
    assert_frame_equal(models["r"].vcov, sf.fit(FORMULA, vaccine, solver="native", vcov="robust").vcov)


def test_a_model_reads_the_nearest_data_above_it(write, vaccine):
    study = write('data "sub\\girls.txt" separator=pipe\nmodel n = m\nshow tidy(m)')
    (study.parent / "sub").mkdir()
    (girls := vaccine[vaccine["sex"] == "F"]).to_csv(study.parent / "sub" / "girls.txt", sep="|", index=False)
    result = sf.run(study)
    assert [fit.n_events for fit in result.models.values()] == [len(vaccine), len(girls)]
    assert [source.models for source in result.provenance.data] == [("m",), ("n",)]


def test_analyses_match_python(write, vaccine, fit):
    text = """seed 5
let taus = [7, 2w]
model n = m + pre(expo, 7)
compare m, n
check m with censoring=cen, tau=2w
sweep tau in taus: m + pre(expo, tau)
select m from none, strata(every=200) folds 3
bootstrap m with runs=5, level=0.8
show contrast(m, c(`expo[15:28]`=1, `expo[0:14]`=-1))
show censoring(m, cen, by=sex)
"""
    study = sf.run(write(text))
    larger = sf.fit(FORMULA.replace("|", "+ pre(expo, 7) |"), vaccine, solver="native")
    expected = [
        sf.compare(m=fit, n=larger),
        fit.check(censoring="cen", tau="2w"),
        sf.sweep(fit, "pre(expo, tau)", tau=[7, "2w"]),
        sf.select(fit, ["none", "strata(every=200)"], folds=3, seed=5),
        sf.bootstrap(fit, 5, level=0.8, seed=5),
        sf.contrast(fit, {"expo[15:28]": 1, "expo[0:14]": -1}),
        sf.assumptions.censoring(fit, "cen", by="sex"),
    ]
    for found, wanted in zip(study.findings[2:], expected, strict=True):
        assert_frame_equal(found.result.table, wanted.table)
    content = json.loads(study.to_json(), parse_constant=pytest.fail)
    assert [entry["line"] for entry in content["show"]] == [11, 12]
    assert content["show"][1]["tests"][0]["p_value"] == expected[-1].tests["p_value"].iloc[0]
    assert str(pickle.loads(pickle.dumps(study))) == str(study)


def test_the_study_in_the_language_reference_runs_on_the_itp_data(write, shared):
    text = f"""data "{shared / "data" / "itpdat.csv"}"
let ages = age(6)
model standard = itp ~ ages + expo(mmr, 0:42)
    | case(case) + obs(sta, end)
select standard from strata(every=60), strata(every=120) folds 10
check standard
"""
    study = write(text, opening="")
    found = sf.run(study, study.parent)
    [selection] = found.results("select")
    assert selection.chosen is None
    assert "No stratification was chosen" in str(found)
    assert "no finite estimate" in (study.parent / "study-select-1.csv").read_text()
    assert len(found.results("check")) == 1


def test_a_simulation_needs_no_data(write):
    formulas = {"b": "event ~ age(2) + expo(0:14) | case(id)", "a": "event ~ age(2) | case(id)"}
    text = f"""seed 3
model a = {formulas["a"]}
model b = a + expo(0:14)
simulate s = standard(cases=50, windows=[0:14]) with runs=4, against=a, truth=c(`expo[0:14]`=log(3)): b
"""
    [found] = sf.run(write(text, opening="")).results("simulate")
    options = {"arguments": {"cases": 50}, "truth": {"expo[0:14]": math.log(3)}, "compare": ("a", "b")}
    wanted = sf.simulate.run("standard", formulas, runs=4, seed=3, **options)
    assert_frame_equal(found.table, wanted.table)
    assert_frame_equal(found.tests, wanted.tests)


def test_a_simulation_measures_the_frailty_of_an_additive_model(write):
    formula = "Surv(start, stop, status) ~ x1 | aalen(id) + frailty()"
    text = f"simulate s = additive_cohort(people=30, duration=20) with runs=2: {formula}"
    run = sf.run(write(text, opening="")).results("simulate")[0].estimates.iloc[0]
    data = sf.simulate.additive_cohort(people=30, duration=20, seed=int(run["seed"]))
    assert run["term"] == "frailty variance"
    assert run["estimate"] == pytest.approx(sf.fit(formula, data, solver="native").frailty.variance)


def test_the_seed_fixes_everything(write):
    text = "data standard(cases=60)\nmodel m = event ~ expo(0:14) | case(id) + base(20) with solver=native\n"
    text += "bootstrap m with runs=3\n"
    first, again, other = (sf.run(write(text, opening=f"seed {seed}\n")) for seed in (1, 1, 2))
    assert first.to_json() == again.to_json()
    assert first.provenance.data[0].sha256 != other.provenance.data[0].sha256
    seed = int(first.provenance.data[0].source.removesuffix(")").split("seed=")[1])
    repeated = sf.fit(first.models["m"].formula, sf.simulate.standard(cases=60, seed=seed), solver="native")
    assert_frame_equal(repeated.tidy(), first.models["m"].tidy())


def test_show_takes_no_model_for_planning_and_says_where_plots_go(write):
    study = sf.run(write("show power(2, 100, risk_days=2w, observation=365)\nshow plot_gaps(m)"))
    power, picture = study.results("show")
    assert power == sf.power(2, 100, risk_days=14, observation=365)
    assert picture.images[0].startswith(b"\x89PNG")
    assert "Plots are shown in a report" in study.notes[0]


def test_additive_models_have_their_own_check_and_bootstrap(write):
    study = sf.run(
        write("model a = event ~ sex | aalen(id)\ncheck a\nbootstrap a with runs=3\nshow tests(a)")
    )
    fit = study.models["a"]
    expected = [sf.additive.residuals(fit).table, sf.additive.bootstrap(fit, 3).table, fit.tests()]
    for found, wanted in zip(study.findings[2:], expected, strict=True):
        assert_frame_equal(found.tables["table"], wanted)


def test_show_reaches_every_public_analysis_and_nothing_that_takes_a_path():
    for catalogue, namespaces in (
        (ANALYSES, (sf.assumptions, sf.cohort, sf.stratification)),
        (ADDITIVE_ANALYSES, (sf.additive,)),
    ):
        public = {name for space in namespaces for name in space.__all__ if name.islower()}
        assert public - {"bootstrap", "select"} <= set(catalogue)  # These two are statements.
        for name, analysis in catalogue.items():
            assert not {"path", "data", "out", "ax"} & set(Signature.of(name, analysis.function).parameters)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2", -2),
        ("1/4 + 2^3", 8.25),
        ("6w", 42),
        ("1e4", 10_000),
        ("[0:14, 15:inf]", [(0, 14), (15, math.inf)]),
        ("c(a=true, `b c`=none)", {"a": True, "b c": "none"}),
        ("2020-01-31", "2020-01-31"),
        ("strata(every=7)", "strata(every=7)"),
        ("open(x)", "open(x)"),
    ],
)
def test_values(text, value):
    assert repr(value_of(parse_argument(text))) == repr(value)


def test_a_study_saved_as_utf_16_runs(write, fit):
    study = write()
    study.write_bytes(study.read_text().replace("\n", "\r\n").encode("utf-16"))
    pd.testing.assert_series_equal(sf.run(study).models["m"].coef, fit.coef)
