import json

import numpy as np
import pandas as pd
import pytest

import sccsformula as sf

TERM = "expo[15:28]"
FORMULA = "event ~ age(cuts=[550]) + expo(15:28) | case(id)"


def fit(data, formula=FORMULA):
    return sf.fit(formula, data, solver="native")


@pytest.fixture(scope="module")
def data(vaccine):
    """Site 0 has no exposed event."""
    exposed = vaccine["id"][(vaccine["event"] - vaccine["expo"]).between(15, 28)]
    return vaccine.assign(
        site=np.where((vaccine["id"] < 60) & ~vaccine["id"].isin(exposed), 0, vaccine["id"] % 2 + 1)
    )


@pytest.fixture(scope="module")
def fits(data):
    return [fit(rows) for _, rows in data.groupby("site")]


@pytest.mark.parametrize("method", ["fixed", "dl", "reml"])
def test_the_reference_meta_analysis(shared, method):
    reference = json.loads((shared / "reference" / "network.json").read_text())["pooling"]
    table = pd.read_csv(shared / "data" / reference["data"]).rename(
        columns={"logRr": "estimate", "seLogRr": "std_error"}
    )
    found, wanted = sf.pool(table, method=method, interval="normal"), reference[method]
    figures = {
        "estimate": found.estimate,
        "se": found.std_error,
        "lower": found.ci_lower,
        "upper": found.ci_upper,
    }
    figures |= {
        "p": found.p_value,
        "tau2": found.tau2,
        "Q": found.q,
        "Q_p": found.q_p_value,
        "I2": 100 * found.i2,
    }
    assert figures == pytest.approx({name: wanted[name] for name in figures}, rel=1e-6)
    assert found.prediction_interval == (
        wanted["prediction"] and pytest.approx(wanted["prediction"], abs=1e-6)
    )


def test_pooling_by_likelihood_is_the_joint_fit_with_a_baseline_for_each_site(data, fits, tmp_path):
    assert fits[0].coef[TERM] == -np.inf
    joint = fit(data, "event ~ C(site) / age(cuts=[550]) + expo(15:28) | case(id)")
    expected = [joint.coef[TERM], joint.se[TERM], *joint.confint(method="profile", terms=[TERM]).iloc[0]]
    paths = [tmp_path / f"{name}.json" for name in "abc"]
    for own, path in zip(fits, paths, strict=True):
        own.save(path, profile=[TERM])
    for sites in (fits, [sf.load(path) for path in paths], paths):
        found = sf.pool(sites, term=TERM, method="likelihood")
        assert [found.estimate, found.std_error, found.ci_lower, found.ci_upper] == pytest.approx(
            expected, abs=1e-6
        )
    assert list(found.sites["site"]) == ["a", "b", "c"]
    assert found.q == pytest.approx(2 * (sum(own.loglik for own in fits) - joint.loglik), abs=1e-4)
    assert found.p_value == pytest.approx(
        sf.lrtest(fit(data, "event ~ C(site) / age(cuts=[550]) | case(id)"), joint).p_value, rel=1e-4
    )
    assert [label.get_text() for label in found.plot().get_yticklabels()] == ["a", "b", "c", "Pooled"]


def test_sites_that_all_lack_exposed_events_give_an_upper_limit(data):
    rows = data[data["site"] == 0]
    formula = "event ~ expo(15:28) | case(id)"
    found = sf.pool([fit(own, formula) for _, own in rows.groupby(rows["id"] % 2)], method="likelihood")
    assert (found.estimate, found.ci_lower) == (-np.inf, -np.inf)
    assert found.ci_upper == pytest.approx(fit(rows, formula).confint().iloc[0, 1], abs=1e-5)


def test_weights_leave_out_an_infinite_estimate_with_a_warning(fits):
    with pytest.warns(sf.SccsWarning, match=r'1 site \(site 1\) left out.*method="likelihood"'):
        found = sf.pool(fits, method="fixed")
    weights = np.array([own.se[TERM] ** -2 for own in fits[1:]])
    assert found.estimate == pytest.approx(np.average([own.coef[TERM] for own in fits[1:]], weights=weights))
    assert json.loads(found.to_json())["n_sites"] == 2


def test_screens_are_pooled_by_combination(data):
    screens = {
        site: sf.screen(FORMULA, rows, each="sex") for site, rows in data[data["site"] > 0].groupby("site")
    }
    found = sf.pool(screens, each="sex", method="dl").table.set_index("sex")
    men = sf.pool([own.table[own.table["sex"] == "M"] for own in screens.values()], method="dl")
    assert list(found.loc["M", ["estimate", "std_error", "sites"]]) == [men.estimate, men.std_error, 2]
    with pytest.raises(sf.UsageError, match="each="):
        sf.pool(screens)


def test_a_code_is_the_same_whether_a_site_reads_it_as_a_number_or_as_text(tmp_path):
    codes = {
        "a": ["401", "250.1", "V10"],
        "b": ["401", "250.1"],
        "c": ["250.1", "250.10"],
        "d": [401.0, 250.1],
    }
    for site, own in codes.items():
        rows = pd.DataFrame({"code": own, "term": TERM, "estimate": 0.1, "std_error": 0.2})
        rows.to_csv(tmp_path / f"{site}.csv", index=False)
    found = sf.pool(sorted(tmp_path.iterdir()), each="code").table
    assert dict(found[["code", "sites"]].to_numpy()) == {"401": 3, "250.1": 4, "V10": 1, "250.10": 1}


@pytest.mark.parametrize("cells", [{"model_warning": ["", "Late."]}, {"note": ["", "Warning: Late."]}])
def test_pooled_screens_repeat_the_warnings_of_their_sites(cells):
    rows = pd.DataFrame({"code": ["a", "b"], "term": TERM, "estimate": 0.1, "std_error": 0.2, "note": ""})
    with pytest.warns(sf.SccsWarning, match="In 1 row, a site's own model has a warning"):
        found = sf.pool({"north": rows, "south": rows.assign(**cells)}, each="code")
    assert list(found.table["note"]) == ["", "Warning at south: Late."]
    assert list(found.table["model_warning"]) == ["", "south: Late."]


def test_bad_input(data, fits, tmp_path):
    other = fit(data, "event ~ expo(0:28) | case(id)")
    fits[1].save(path := tmp_path / "a.json")
    frame = pd.DataFrame({"estimate": [1.0, 2.0], "std_error": 1.0})
    for sites, options, message in [
        ([fits[1], other], {}, r"terms differ \(site 1: expo\[15:28\]; site 2: expo\[0:28\]\)"),
        ([fits[1], other], {"term": TERM}, "absent from site 2"),
        (frame.assign(term=["a", "b"]), {}, "terms differ"),
        (fits, {"term": "expo[15:27]"}, "Did you mean"),
        (fits, {"method": "remll"}, "Did you mean 'reml'"),
        ([path, fits[2]], {"method": "likelihood"}, r"site 1: .* profile="),
        ([path, path], {}, "listed twice"),
        (frame, {"method": "likelihood"}, "does not hold"),
        (frame.drop(columns="std_error"), {}, "no column 'std_error'"),
        (frame, {"interval": "t"}, "interval must be"),
        (frame, {"method": "bayes", "interval": "normal"}, "Leave out interval="),
        (fits[1], {}, "a list of fits"),
        ([], {}, "no site"),
    ]:
        with pytest.raises(sf.SccsError, match=message):
            sf.pool(sites, **options)
