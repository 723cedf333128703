"""Codes are compared as they are written, in every kind of file."""

import pandas as pd
import pytest

import sccsformula as sf

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
LONG = [39687511000001105, 39687511000001104]
PEOPLE = pd.DataFrame({"id": range(7), "start": 0, "end": 9})


def fit(condition, codes, /, **tables):
    """Three events have the first code, two the second, and one none."""
    if isinstance(codes, list):
        codes = frame(codes)
    return sf.fit(f"dx[{condition}]$day ~ 1 | cohort(id)", PEOPLE, {"dx": codes, **tables}, solver="native")


def frame(pair):
    return pd.DataFrame({"id": range(6), "day": 5, "code": pd.array([pair[0]] * 3 + [pair[1]] * 2 + [None])})


def saved(table, path):
    getattr(table, f"to_{path.suffix[1:]}")(path, **({} if path.suffix == ".feather" else {"index": False}))
    return path


@pytest.mark.parametrize("suffix", ["csv", "parquet", "feather"])
@pytest.mark.parametrize("pair", [["410", "0410"], ["410.1", "410.10"], ["250.0", "250.00"], LONG])
def test_a_code_is_not_another_with_the_same_float(pair, suffix, tmp_path):
    path = saved(frame(pair), tmp_path / f"dx.{suffix}")
    second = saved(pd.DataFrame({"code": pair[1:]}), tmp_path / f"codes.{suffix}")
    assert fit(f'dx$code == "{pair[0]}"', path).n_events == 3
    assert fit("isin(dx$code, codes$code)", path, codes=second).n_events == 2
    if pair[0] != "250.0":
        assert fit(f"isin(dx$code, [{pair[0]}])", path).n_events == 3
        assert fit(f"dx$code != {pair[0]}", path).n_events == 2


def test_a_prefix_sees_the_last_zeros_of_a_file(tmp_path):
    assert (
        fit('startsWith(dx$code, "250.0")', saved(frame(["250.00", "250.1"]), tmp_path / "dx.csv")).n_events
        == 3
    )


@pytest.mark.parametrize("pair", [["410", "0410"], LONG])
def test_two_columns_of_codes_are_compared_as_written(pair):
    assert fit("dx$code == dx$other", frame(pair).assign(other=pair[0])).n_events == 3


def test_columns_that_differ_by_zeros_warn():
    padded = frame(["10", "01"]).assign(other=[10, 10, 10, 1, 1, 1])
    (warning,) = fit("dx$code == dx$other", padded).warnings
    assert fit(warning.fields["form"], padded).n_events == 5


def test_numbers_stay_numbers(tmp_path):
    path = saved(frame(["0.50", "1.00"]), tmp_path / "dx.csv")
    assert (fit("dx$code == 0.50", path).n_events, fit("isin(dx$code, [1])", path).n_events) == (3, 2)


def test_a_code_with_zeros_needs_quotes():
    with pytest.raises(sf.DataError, match='Write "0410"'):
        fit("dx$code == 0410", ["410", "0410"])
    assert fit('dx$code == "0410"', ["410", "0410"]).n_events == 2


def test_notes_count_what_is_missed():
    notes = {note.code: note for note in fit('isin(dx$code, ["I21", "I22", "I23"])', ["I21", "I210"]).notes}
    assert "2 match nothing ('I22', 'I23')" in notes["codes-never-seen"]
    assert "1 longer code in 'dx$code' ('I210')" in notes["longer-codes"]
    assert any(note.code == "codes-never-seen" for note in fit("isin(dx$code, [1, 3])", [1, 2]).notes)


@pytest.mark.parametrize(
    ("condition", "pair", "warns"),
    [
        ('dx$code == "I21.0"', ["I21.0", "I210"], True),
        ('startsWith(dx$code, "I21")', ["I210", "i21.9"], True),
        ('isin(dx$code, ["I21 0"])', ["I21 0", "I210"], True),
        ("dx$code == 410", ["410", "0410"], True),
        ('dx$code == "410"', ["410", "0410"], False),
        ('isin(dx$code, ["I21.0", "I210"])', ["I21.0", "I210"], False),
    ],
)
def test_codes_that_nearly_match_warn(condition, pair, warns):
    assert any(own.code == "similar-codes" for own in fit(condition, pair).warnings) == warns
