"""The product inside other tools."""

import subprocess
import sys
import textwrap

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import sccsformula as sf
from sccsformula.terms import registry


def by_statsmodels(table):
    levels = [] if table.strata is None else [pd.get_dummies(table.strata, dtype=float)]
    matrix = pd.concat([table.matrix, *levels], axis=1)
    family = sm.families.Poisson()
    return sm.GLM(table.response, matrix, family, offset=table.offset, var_weights=table.weights).fit(
        tol=1e-12
    )


@pytest.mark.parametrize(
    "formula",
    [
        "event ~ age(3) + sex * expo(0:14, 15:60) + expo(0:60) | case(id)",
        "event ~ age(3) + expo(0:60) + diag(delta=60) | case(id)",
        "event ~ expo(0:60) | case(id) + strata(every=200)",
        "event ~ age(poly=2) + sex | cohort(id) + obs(365, end) + time(continuous)",
    ],
)
def test_the_design_handed_to_statsmodels_gives_our_estimates(vaccine, formula):
    data = vaccine[(vaccine["id"] < 80) & (vaccine.groupby("id")["id"].transform("size") < 3)]
    fit, peer = sf.fit(formula, data), by_statsmodels(sf.design(formula, data))
    np.testing.assert_allclose(peer.params[fit.coef.index], fit.coef, atol=1e-6)
    np.testing.assert_allclose(peer.bse[fit.coef.index], fit.se, atol=1e-6)


def test_the_rows_of_an_additive_model_give_its_first_increment(vaccine):
    formula = "event ~ sex | aalen(id)"
    table, day = sf.design(formula, vaccine), vaccine["event"].min()
    at_risk = (table.rows["start"] <= day) & (day <= table.rows["stop"])
    events = table.response * (table.rows["stop"] == day)
    increment = np.linalg.lstsq(table.matrix[at_risk], events[at_risk])[0]
    np.testing.assert_allclose(
        sf.fit(formula, vaccine, solver="native").cumulative([day]).iloc[0], increment, atol=1e-12
    )


def test_the_design_says_when_it_lacks_a_part_of_the_likelihood(vaccine):
    assert any("J_k" in note for note in sf.design("event ~ diag(30) | case(id)", vaccine).notes)


@pytest.fixture
def clean_registry():
    yield
    for name in registry.custom_terms():
        del registry._TERMS[name]


def test_a_custom_term_works_like_a_built_in_one(vaccine, clean_registry):
    @sf.register_term("after")
    class After(sf.Term):
        """The days after a date in a column."""

        def __init__(self, args):
            self.column, self.days = args.column(), args.length("days")

        def variable(self, people):
            person, day = people.times(self.column)
            return self.periods(people, "after", person, day + 1, day + self.days)

    own, built_in = (
        sf.fit(f"event ~ sex / {term} + diag(9) | case(id)", vaccine)
        for term in ("after(expo, 4w)", "expo(1:28)")
    )
    np.testing.assert_allclose(own.coef, built_in.coef)
    assert "The days after a date" in sf.explain("event ~ after(expo, 7) | case(id)")
    with pytest.raises(sf.FormulaError, match="Did you mean `after"):
        sf.parse("event ~ aftr(expo, 7) | case(id)")
    with pytest.raises(sf.UsageError, match="built-in"):
        sf.register_term("age")(After)


@pytest.mark.parametrize("design", ["", "+ obs(365, end) + time(continuous)"])
def test_a_custom_term_may_change_each_day(vaccine, clean_registry, design):
    @sf.register_term("wave")
    class Wave(sf.Term):
        def variable(self, people):
            return self.daily(people, "wave", lambda person, day: np.sin(day / 30))

    series = pd.DataFrame({"day": range(800), "x": np.sin(np.arange(800) / 30)})
    own = sf.fit(f"event ~ wave() | case(id) {design}", vaccine, solver="native")
    built_in = sf.fit("event ~ env(s$x, time=day) | case(id)", vaccine, {"s": series}, solver="native")
    assert (own.coef["wave"], own.loglik) == pytest.approx((built_in.coef["x"], built_in.loglik))


def test_a_custom_factor_equals_the_same_risk_windows(vaccine, clean_registry):
    @sf.register_term("phases")
    class Phases(sf.Term):
        def __init__(self, args):
            self.column = args.column()

        def variable(self, people):
            person, day = people.times(self.column)
            periods = {"late": (person, day, day + 42), "early": (person, day, day + 14)}
            return self.periods_by_level(people, "phase", periods)

    own, built_in = (
        sf.fit(f"event ~ sex / {term} | case(id)", vaccine, solver="native")
        for term in ("phases(expo)", "expo(15:42, 0:14)")
    )
    assert own.coef.index[-1].endswith("phase[early]")
    np.testing.assert_allclose(own.coef, built_in.coef)


def test_a_custom_basis_equals_the_same_polynomial(vaccine, clean_registry):
    @sf.register_term("powers")
    class Powers(sf.Term):
        def __init__(self, args):
            self.names = ["1", "2", "3"][: int(args.number("names"))]

        def variable(self, people):
            return self.daily(people, "year", lambda _, day: day / 365, lambda x: np.c_[x, x**2], self.names)

    own, built_in = (
        sf.fit(f"event ~ {term} | case(id)", vaccine, solver="native")
        for term in ("powers(2)", "age(poly=2)")
    )
    assert list(own.coef.index) == ["year[1]", "year[2]"]
    assert own.loglik == pytest.approx(built_in.loglik)
    with pytest.raises(sf.UsageError, match="each of the 3 names"):
        sf.fit("event ~ powers(3) | case(id)", vaccine)


def test_another_package_adds_a_term_through_an_entry_point(vaccine, tmp_path, monkeypatch, clean_registry):
    source = """
        import sccsformula as sf

        class Opening(sf.Term):
            def variable(self, people):
                return self.periods(people, "opening", range(len(people)), 366, 399)
        """
    (tmp_path / "plugin.py").write_text(textwrap.dedent(source))
    (info := tmp_path / "plugin-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: plugin\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[sccsformula.terms]\nopening = plugin:Opening\n")
    monkeypatch.syspath_prepend(tmp_path)
    own, built_in = (
        sf.fit(f"event ~ {term} | case(id)", vaccine) for term in ("opening()", "age(cuts=[400])")
    )
    assert own.coef["opening"] == pytest.approx(-built_in.coef.iloc[0])


def test_parsing_loads_neither_pandas_nor_glum():
    program = """
        import sys
        import sccsformula as sf

        formula = sf.parse("y ~ age(6) + C(sex) * expo(0:14) + diag(delta=42) | case(id) + strata(month)")
        assert sf.Formula.from_json(formula.to_json()) == sf.parse(str(formula))
        print(*{"pandas", "glum", "scipy", "formulaic", "matplotlib"} & set(sys.modules))
        """
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(program)], capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == []


def test_every_public_name_loads():
    assert all(getattr(sf, name) is not None for name in sf.__all__)
