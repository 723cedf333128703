"""With --json, standard output is one strict JSON object, whatever happens."""

import json
from pathlib import Path

import pytest

from sccsformula.cli import commands

DOCS = Path(__file__).resolve().parents[2] / "docs"
VACCINE = str(DOCS / "examples" / "vaccine.csv")
FORMULA = "event ~ expo(0:14) | case(id)"
BACKWARDS = "id,event,start,end,expo\n90417,5,73519,61843,3\n2,5,1,9,3\n3,5,,9,3\n"


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.mark.parametrize(
    ("arguments", "code", "place"),
    [
        ([], "invalid-command", None),
        (["fitt"], "invalid-command", None),
        (["fit", FORMULA], "invalid-command", None),
        (["fit", FORMULA, VACCINE, "--seed", "x"], "invalid-command", None),
        (["fit", FORMULA, VACCINE, "more"], "invalid-command", None),
        (["fit", FORMULA, VACCINE, "--level", "0.9"], "conflicting-options", None),
        (["fit", "event ~ sexx | case(id)", VACCINE], "no-column", (1, 9)),
        (["fit", FORMULA, "absent.csv"], "no-file", None),
        (["explain", "event ~\n sexx | case(id)", VACCINE], "no-column", (2, 2)),
        (["rows", FORMULA, VACCINE, "--out", "rows.txt"], "invalid-file-name", None),
        (["run", "absent.sccs"], "no-file", None),
        (["run", "."], "unreadable-file", None),
        (["run", "s.sccs"], "unknown-model", (2, 7)),
        (["fmt", "latin.sccs"], "not-utf-8", None),
    ],
)
def test_an_error_is_json_too(command, arguments, code, place):
    Path("s.sccs").write_text("seed 1\ncheck m\n")
    Path("latin.sccs").write_bytes(b"# caf\xe9\n")
    status, out, err = command(*arguments, "--json")
    [message] = strict(out)["messages"]
    assert (status, message["code"], message["severity"]) == (2, code, "error")
    assert (message["line"], message["column"]) == (place or (None, None))
    assert message["text"] in err


def test_each_problem_of_a_studys_data_is_a_message_at_its_model(command):
    Path("d.csv").write_text(BACKWARDS)
    Path("s.sccs").write_text(f'data "d.csv"\n\nmodel m = {FORMULA}')
    status, out, err = command("run", "s.sccs", "--json")
    found = {(own["code"], own["file"], own["line"]) for own in strict(out)["messages"]}
    assert found == {("end-before-start", "s.sccs", 3), ("empty-cell", "s.sccs", 3)}
    assert command("run", "s.sccs") == (status, "", err)
    assert err.startswith("Error: s.sccs, line 3: The data have 2 problems")


@pytest.mark.parametrize("arguments", [["fit", FORMULA, "d.csv"], ["run", "s.sccs"]])
def test_a_minimum_count_withholds_the_fields_too(command, arguments):
    Path("d.csv").write_text(BACKWARDS)
    Path("s.sccs").write_text(f'data "d.csv"\nmodel m = {FORMULA}')
    assert "61843" in command(*arguments, "--json")[1]
    status, out, err = command(*arguments, "--json", "--min-count", "5")
    messages = strict(out)["messages"]
    assert (status, {own["code"] for own in messages}) == (2, {"end-before-start", "empty-cell"})
    assert not any(secret in out + err for secret in ("90417", "73519", "61843", "1 row"))
    assert all(1 not in own["fields"].values() for own in messages)


@pytest.mark.parametrize(
    ("raised", "status", "code"),
    [
        (KeyboardInterrupt(), 130, "interrupted"),
        (MemoryError(), 2, "out-of-memory"),
        (OSError(28, "No space left on device"), 2, "system-error"),
        (KeyError("x"), 1, "internal-error"),
    ],
)
def test_failures_that_are_not_the_inputs(command, monkeypatch, raised, status, code):
    def fail(arguments):
        raise raised

    monkeypatch.setattr(commands, "fmt", fail)
    monkeypatch.delenv("SCCSFORMULA_TRACEBACK", raising=False)
    found, out, _ = command("fmt", "s.sccs", "--json")
    assert (found, [own["code"] for own in strict(out)["messages"]]) == (status, [code])


def test_explain(command):
    formula = f'{FORMULA} + where(sex == "F")'
    content = strict(command("explain", formula, VACCINE, "--json")[1])
    assert f"{content['text']}\n" == command("explain", formula, VACCINE)[1]
    assert "where-false" in [own["code"] for own in content["messages"]]


def test_fmt(command):
    Path("s.sccs").write_text("seed   1")
    expected = {"files": [{"file": "s.sccs", "was_tidy": False, "text": "seed 1\n"}], "messages": []}
    for mode, status in (([], 0), (["--check"], 1), (["--write"], 0)):
        found, out, _ = command("fmt", "s.sccs", "--json", *mode)
        assert (found, strict(out)) == (status, expected)
    assert Path("s.sccs").read_text() == "seed 1\n"


def test_a_studys_messages_are_its_warnings_and_notes_with_their_lines(command):
    stored = DOCS.parent / "tests" / "stored" / "86abe92"
    Path("s.sccs").write_text(
        f'data "{stored}/people.csv"\ntable dx = "{stored}/diagnoses.csv"\n'
        'model m = dx$date ~ weekday() | case(id) + where(dx$code == "twice") with solver=native\n'
        "sweep w in [7, 9]: m + terminal(w)\n"
    )
    content = strict(command("run", "s.sccs", "--json")[1])
    own, first = content["models"]["m"]["messages"][0], content["messages"][0]
    assert [message["text"] for message in content["messages"]] == content["warnings"]
    assert (first["text"], first["severity"], first["line"]) == (f"Model m: {own['text']}", "warning", 3)
    assert all(first[key] == own[key] for key in ("code", "fields", "fix"))
    assert sum(own["text"] in text for text in content["warnings"]) == 1
