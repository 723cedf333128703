"""`sf.validate`, and the declarations that it follows."""

import random
import runpy
from pathlib import Path

import pytest

import sccsformula as sf
from sccsformula.designs import registry as designs
from sccsformula.terms import registry

# » marks where each fault starts.
FAULTS = [
    ("y ~ age(6) + expo(0:28) | case(id)", []),
    ("y ~ agee(0) + »| case(id)", ["syntax"]),
    (
        "counts(y, »tme=d) ~ »exop(0:1) + age(»0, »splne=4) + »3 | case(id) + »frist() + »obs(a)",
        [
            "unknown-option",
            "unknown-term",
            "invalid-argument",
            "unknown-option",
            "not-a-term",
            "unknown-part",
            "missing-argument",
        ],
    ),
    (
        "y ~ expo(0:14, »10:20, »5:1, overlap=»x) | case(id)",
        ["overlapping-windows", "empty-window", "unknown-choice"],
    ),
    (
        "y ~ expo(»3, 0:»x, gap=»2w*2w) | case(id)",
        ["invalid-argument", "invalid-argument", "invalid-arithmetic"],
    ),
    (
        "y ~ »prior(count) + age(»0) | case(id) + base(»x)",
        ["invalid-in-design", "invalid-argument", "invalid-argument"],
    ),
    ("counts(y) ~ »age(2) + »terminal(3) | matched(s) + »first()", ["invalid-in-design"] * 3),
    # One slip is one fault, whatever follows from it.
    ("y ~ »diag(dleta=4) | case(id)", ["missing-argument"]),
    ("y ~ age(»splne=4) | case(id)", ["unknown-option"]),
    ("y ~ expo(0:»x) | case(id) + curtailed()", ["invalid-argument"]),
    ("y ~ expo(»[], 0:stop, stop=e, by=g) | case(id)", ["invalid-argument"]),
    ("»count(y) ~ x | matched(s)", ["invalid-response"]),
    ("y ~ x | »cas(id)", ["unknown-part"]),
    ("y ~ terminal(0.5) | case(id) + time(»continous)", ["unknown-choice"]),
]


@pytest.mark.parametrize(("marked", "codes"), FAULTS)
def test_every_fault_has_its_code_and_place(marked, codes):
    faults = sf.validate(marked.replace("»", ""))
    starts = [k for k, letter in enumerate(marked) if letter == "»"]
    assert [fault.code for fault in faults] == codes
    assert [fault.span.start for fault in faults] == [start - k for k, start in enumerate(starts)]
    assert {fault.severity for fault in faults} <= {"error"}


@pytest.mark.parametrize(
    ("slip", "meant"),
    [
        ("y ~ exop(0:28) | case(id)", "y ~ expo(0:28) | case(id)"),
        ("y ~ diag(dleta=4) | case(id)", "y ~ diag(delta=4) | case(id)"),
        ("y ~ season(mnth) + mnth | case(id)", "y ~ season(month) + mnth | case(id)"),
        ("surv(t, s) ~ x | cohort(id)", "Surv(t, s) ~ x | cohort(id)"),
        ("y ~ x | cohort(id) + riskset(tie=efron)", "y ~ x | cohort(id) + riskset(ties=efron)"),
        ("y ~ log1(x) | cohort(id)", None),
        ("y ~ logit(x) | cohort(id)", None),
        ("y ~ env(a$x, day, lagz=0:2) | case(id)", None),
    ],
)
def test_a_slip_is_mended_only_if_one_spelling_works(slip, meant):
    [fault] = sf.validate(slip)
    assert fault.fix == (meant and sf.parse(meant))


def test_an_error_shows_its_first_fault_and_holds_them_all():
    with pytest.raises(sf.FormulaError) as caught:
        sf.parse("y ~ agee(2) + terminal(0) | case(id)")
    assert "terminal()" not in str(caught.value)
    assert [(own.code, own.fix is None) for own in caught.value.messages] == [
        ("unknown-term", False),
        ("invalid-argument", True),
    ]


def test_a_flood_of_faults_is_cut_short():
    assert len(sf.validate(f"y ~ {' + '.join(f'age(-{k})' for k in range(500))} | case(id)")) == 100


def test_calls_with_any_arguments_give_faults_and_no_crash():
    calls, rng = sf.declarations(), random.Random(1)
    values = [
        "x",
        "a$x",
        "0",
        "3",
        "0.5",
        "1w",
        "2020-01-01",
        '"s"',
        "[]",
        "[1, 2]",
        "[x, z]",
        "0:7",
        "0:stop",
        "1/0",
        "ns(df=3)",
        "month",
        "x == 1",
    ]
    for call in rng.choices(calls, k=400):
        names = ["", "", *(f"{argument.name}=" for argument in call.arguments)]
        given = [rng.choice(names) + rng.choice(values) for _ in range(rng.randrange(4))]
        text = f"{call.name}({', '.join(given)})"
        formula = {
            "response": f"{text} ~ x | cohort(id)",
            "term": f"y ~ {text} | case(id)",
            "shape": f"y ~ env(a$x, d, shape={text}) | case(id)",
        }.get(call.place, f"y ~ expo(0:7) | case(id) + {text}")
        faults = sf.validate(formula)
        assert all(fault.span and fault.code != "error" for fault in faults), formula
        assert faults or sf.model(formula).to_dict()


@pytest.fixture
def built_in_only(monkeypatch):
    sf.parse("y ~ age(2) | case(id)")
    own = registry.custom_terms()
    monkeypatch.setattr(registry, "_TERMS", {k: v for k, v in registry._TERMS.items() if k not in own})
    monkeypatch.setattr(designs, "_CUSTOM", {})


def test_a_term_of_ones_own_is_checked_and_listed_by_its_declarations(built_in_only):
    @sf.register_term("after")
    class After(sf.Term):
        """The days after."""

        arguments = (
            sf.Argument("column", "times", "The times.", positional=True),
            sf.Argument("days", "length", "How long.", default=7),
        )

        def __init__(self, args):
            self.per_day = 1 / (args["days"] - 1)

    assert [fault.code for fault in sf.validate("y ~ after(days=0, dsy=1) | case(id)")] == [
        "missing-argument",
        "invalid-argument",
        "unknown-option",
    ]
    assert ("after", "term", "The days after.", After.arguments) in sf.declarations()
    assert "ZeroDivisionError" in sf.validate("y ~ after(x, days=1) | case(id)")[0]
    with pytest.raises(sf.UsageError, match="one of times, values"):
        sf.Argument("days", "duration", "How long.")


def test_the_manual_has_every_argument_as_it_is_declared(built_in_only):
    script = runpy.run_path(str(Path(__file__).resolve().parents[2] / "docs" / "argument_tables.py"))
    assert all(own.help for call in sf.declarations() for own in (call, *call.arguments))
    assert script["PAGE"].read_text(encoding="utf-8") == script["current_page"](), (
        "Run docs/argument_tables.py"
    )
