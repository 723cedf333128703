import numpy as np
import pandas as pd
import pytest

import sccsformula as sf

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
FORMULA = "event ~ sex / expo(1:28) | case(id)"


@pytest.fixture(scope="module")
def data():
    """300 cases and 100 others, each with one dose, and three cases in a group of their own."""
    rng, id = np.random.default_rng(1), np.arange(400)
    event = np.where(id < 300, rng.integers(1, 201, 400), np.nan)
    people = pd.DataFrame({"id": id, "start": 1, "end": 200, "expo": rng.integers(30, 150, 400)})
    return people.assign(event=event, sex=np.where(id % 3, "F", "M"), site=np.where(id < 3, "rare", "big"))


def test_a_loaded_fit_has_the_same_rows_in_words_and_its_test_of_interaction(data, tmp_path):
    fit = sf.fit(FORMULA, data, solver="native")
    fit.save(tmp_path / "fit.json")
    result = sf.table(sf.load(tmp_path / "fit.json"), labels={"sex": {"F": "Women"}})
    assert result.table["exposure"].tolist() == ["Women, days 1 to 28", "Sex M, days 1 to 28"]
    assert np.allclose(result.table["ratio"], fit.tidy(exponentiate=True)["estimate"])
    assert f"{sf.wald(fit, across='sex').p_value:.3f}" in result.notes[0]
    for suffix in ("docx", "xlsx", "tex", "md", "html", "csv"):
        fit.save(path := tmp_path / f"fit.{suffix}")
        assert not path.read_bytes().startswith(b"{")
        with pytest.raises(sf.UsageError, match="exists"):
            result.save(path)


def test_the_printed_rows_share_out_all_the_events(data):
    fit = sf.fit("event ~ expo(1:28) + pre(14) | case(id)", data, solver="native")
    assert sum(int(row.cells[1]) for row in sf.table(fit).paper_table().rows) == 300


def test_doses_are_counted_only_where_the_data_hold_non_cases(data):
    whole, cases = (sf.fit("event ~ expo(1:28) | case(id)", d, solver="native") for d in (data, data[:300]))
    counted, given = sf.attributable(whole, per=1000).table, sf.attributable(cases, per=1000, doses=400).table
    assert counted["doses"].tolist() == [400]
    assert np.allclose([counted["excess_per_doses"], given["excess_per_doses"]], 2.5 * given["excess"][0])
    with pytest.raises(sf.UsageError, match="only cases"):
        sf.attributable(cases, per=1000)


@pytest.mark.parametrize("rule", ["min_count 5", "round_counts 5"])
def test_a_study_labels_its_tables_and_withholds_a_small_group(data, tmp_path, rule):
    data.to_csv(tmp_path / "d.csv", index=False)
    lines = [rule, 'data "d.csv"', f"model m = {FORMULA} with solver=native", "show table(m)"]
    lines += ["show describe(m, [sex, site])", 'label sex == "F" = "Women"']
    (tmp_path / "s.sccs").write_text("\n".join(lines))
    results, people = sf.run(tmp_path / "s.sccs").results("show")
    assert results.table["exposure"][0] == "Women, days 1 to 28"
    assert people.table.set_index("level").loc["Women", "All"] == "200 (66.7)"
    assert people.table.iloc[-1].tolist() == ["Site", "", "withheld"]
