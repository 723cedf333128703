"""`sf.model`: what a formula means."""

import dataclasses
import itertools
import json
import pickle
import subprocess
import sys

import pytest

import sccsformula as sf
from sccsformula.terms import registry

# The formulas of one row are one model, and no two rows are.
MODELS = [
    [
        "y ~ expo(0:4w) | case(id)",
        "y ~ 1 + expo([expo], 0:28, overlap=latest, by_dose=FALSE) "
        "| time(days) + obs(start, end) + case(id=id)",
    ],
    ["y ~ expo(0:29) | case(id)"],
    ["y ~ expo(mmr, 0:28) | case(id)"],
    ["z ~ expo(0:28) | case(id)"],
    ["y ~ expo(0:28) | case(who)"],
    ["y ~ expo(0:28) | cohort(id)"],
    ["y ~ 0 + expo(0:28) | cohort(id)"],
    ["y ~ expo(0:28) | case(id) + time(continuous)"],
    ["y ~ expo(0:28) | case(id) + obs(start + 1, end)"],
    ["y ~ expo(0:28) | case(id) + first()"],
    ["y ~ expo(0:28) | case(id) + curtailed()"],
    ["y ~ expo(0:28) | case(id) + base(10)", "y ~ expo(0:28) | base(ratio=10.0) + case(id)"],
    ["y ~ expo(0:28) | case(id) + base(10, intensity=expo(0:6, 7:9) * [2, 3])"],
    ["y ~ expo(0:28) | case(id) + base(10, intensity=expo(7:9, 0:6) * [2, 3])"],
    ["y ~ expo(0:28) | case(id) + within(1, 9)"],
    ["y ~ expo(0:28) | case(id) + without(1, 9)"],
    [
        "y ~ expo(0:28) | case(id) + where(a > 2*7) + where(b)",
        "y ~ expo(0:28) | where(b) + case(id) + where(a > 14)",
    ],
    [
        "y ~ expo(0:28) | case(id) + strata(month, weekday)",
        "y ~ expo(0:28) | case(id) + strata(weekday, year, month)",
    ],
    ["y ~ expo(0:28) | case(id) + strata(C(month), weekday)"],
    ["y ~ expo(0:14, 15:28) | case(id)", "y ~ expo(15:4w, 0:2w) | case(id)"],
    ["y ~ C(a) * age(6) | case(id)", "y ~ age(groups=6):factor(a) + age(groups=6) + factor(a) | case(id)"],
    ["y ~ C(a) + age(6) | case(id)"],
    ["y ~ C(a) / age(6) | case(id)"],
    ["y ~ C(a, ref=2) * age(6) | case(id)"],
    ["y ~ a * age(6) | case(id)"],
    ["y ~ I(a) * age(6) | case(id)"],
    ["y ~ log(a) + min(a, b) | cohort(id)", "y ~ I(min(a, b)) + I(log(a)) | cohort(id)"],
    ["y ~ exp(a) + min(a, b) | cohort(id)"],
    ["y ~ log(a) + max(a, b) | cohort(id)"],
    ["y ~ ns(a, 3) | cohort(id)", "y ~ ns(a, df=3) | cohort(id)"],
    ["y ~ bs(a, 3) | cohort(id)", "y ~ bs(a, df=3, degree=3) | cohort(id)"],
    ["y ~ penalize(a + b) | cohort(id)", "y ~ penalize(b, a, l1=cv, l2=0) | cohort(id)"],
    ["y ~ penalize(a) + penalize(b) | cohort(id)"],
    ["y ~ penalize(a) + b | cohort(id)"],
    ["y ~ a | cohort(id) + riskset()", "y ~ a | cohort(id) + riskset(ties=breslow)"],
    ["y ~ a | cohort(id) + riskset(ties=efron)"],
    ["y ~ a | aalen(id)"],
    ["y ~ const(a) | aalen(id)"],
    ["y ~ a | aalen(id) + frailty()"],
    ["y ~ a | aalen(id) + frailty(cluster=b)"],
    ["Surv(t, s) ~ a | cohort(id)", "Surv(status=s, time=t) ~ a | cohort(id) + time(continuous)"],
    ["y ~ env(a$x, day) | case(id)", "y ~ env(a$x, time=a$day, lag=0, per=1, name=x) | case(id)"],
    ["y ~ env(a$x, day, lag=0:2) | case(id)"],
    ["y ~ env(a$x, day, lags=0:2) | case(id)"],
    [
        "y ~ env(a$x, day, shape=above(5)) | case(id)",
        "y ~ env(a$x, day, shape=above(threshold=5.0)) | case(id)",
    ],
    ["y ~ env(a$x, day, shape=below(5)) | case(id)"],
]


def test_spellings_of_one_model_are_equal_and_other_models_are_not():
    rows = [[sf.model(text) for text in row] for row in MODELS]
    for texts, models in zip(MODELS, rows, strict=True):
        assert len(set(models)) == 1, texts
        assert all(model.to_dict() == models[0].to_dict() for model in models)
    assert all(one[0] != other[0] for one, other in itertools.combinations(rows, 2))


def test_a_model_has_its_terms_with_defaults_and_days():
    text = "event ~ sex * expo(rx$a, 1:2w, 15:stop+1w, stop=rx$b) + diag(6w) | case(id) + obs(a, b - 1w)"
    model = sf.model(text)
    sex, expo, diag = model.terms
    assert [(term.kind, term.role) for term in model.terms] == [
        ("covariate", "covariate"),
        ("expo", "exposure"),
        ("diag", "check"),
    ]
    assert diag.arguments == {"delta": 42, "kernel": "band", "method": "pairs"}
    assert text[diag.span.start : diag.span.end] == "diag(6w)"
    assert expo.arguments["windows"] == ((1, 14), (15, "stop+7"))
    assert (expo.arguments["column"], expo.arguments["overlap"]) == ("rx$a", "latest")
    assert [effect.terms for effect in model.interactions] == [(sex, expo)]
    assert (model.response.kind, model.design.kind, model.design.variant) == ("times", "case", None)
    assert {part.kind: part.arguments for part in model.design.parts} == {
        "case": {"id": "id"},
        "obs": {"start": "a", "end": "b - 7"},
        "time": {"scale": "days"},
    }


@pytest.mark.parametrize(
    ("text", "kinds"),
    [
        (
            "y ~ C(a) + b + C(c) + log(c) | case(id)",
            {"id": "id", "time": "y start end", "category": "a", "number": "b c"},
        ),
        (
            'dx$on ~ expo(rx$on, 0:stop, stop=rx$on + rx$n - 1, where=rx$atc == "N") '
            "| case(id) + obs(a, min(b, c))",
            {"id": "id dx$id rx$id", "time": "dx$on rx$on a b c", "number": "rx$n", "category": "rx$atc"},
        ),
        (
            "counts(y, time=d) ~ env(air$x, day, by=area) + cut(e, [2020-01-01]) | case() + strata(ward)",
            {"time": "d air$day e", "number": "y air$x", "category": "area air$area ward"},
        ),
        (
            "Surv(t, s == 1) ~ I((u - v) / 1y) + I(w - x > 3) "
            "| cohort(id) + where(f < g & g < t & h > 2020-01-01) + cluster(k)",
            {"id": "id", "time": "t u v f g h", "number": "s w x", "category": "k"},
        ),
        (
            "y ~ 1 | case(id) + censored(c, by=g) + born(b)",
            {"id": "id", "time": "y start end b", "number": "c", "category": "g"},
        ),
    ],
)
def test_each_column_has_the_kind_that_its_uses_need(text, kinds):
    found = {f"{c.table}${c.name}" if c.table else c.name: c.kind for c in sf.model(text).columns}
    assert found == {name: kind for kind, names in kinds.items() for name in names.split()}


def test_a_model_is_immutable_and_travels_as_a_pickle_or_strict_json():
    model = sf.model("y ~ expo(0:inf) + env(a$x, day, shape=ns(df=3)) | case(id) + within(-inf, 2020-01-01)")
    content = json.loads(json.dumps(model.to_dict(), allow_nan=False))
    assert content == model.to_dict()
    assert content["version"] == 1
    assert pickle.loads(pickle.dumps(model)) == model
    assert len(set(model.terms)) == 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.terms = ()
    with pytest.raises(TypeError):
        model.terms[0].arguments["gap"] = 1


def test_a_formula_that_is_no_valid_model_has_none():
    with pytest.raises(sf.FormulaError, match="not valid in the self-controlled"):
        sf.model("y ~ prior(count) | case(id)")


def test_a_term_that_declares_nothing_shows_what_it_read(monkeypatch):
    sf.parse("y ~ age(2) | case(id)")
    monkeypatch.setattr(registry, "_TERMS", dict(registry._TERMS))

    @sf.register_term("between", "inside")
    class Between(sf.Term):
        arguments = "of the author's own"

        def __init__(self, args):
            self.ends, self.lag = (args.column(), args.column()), args.length("lag", 7)

    model = sf.model("y ~ inside(a, b) | case(id)")
    assert (model.terms[0].kind, model.terms[0].arguments) == (
        "between",
        {"column": "a", "column2": "b", "lag": 7},
    )
    assert (
        model == sf.model("y ~ between(a, b, lag=1w) | case(id)") != sf.model("y ~ between(c, b) | case(id)")
    )
    assert (None, "b", "time") in model.columns


def test_nothing_here_loads_glum():
    script = (
        "import sys, sccsformula as sf; text = 'y ~ age(2) | case(id)'; "
        "sf.model(text); sf.validate(text); sf.declarations(); sys.exit('glum' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
