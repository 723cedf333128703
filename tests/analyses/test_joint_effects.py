"""Two drugs that interact, in a saturated model, so that every figure follows from four counts."""

import numpy as np
import pandas as pd
import pytest

import sccsformula as sf

A, B, BOTH = "a[0:19]", "b[0:19]", "a[0:19]:b[0:19]"
# Ten days each of a alone, both, b alone and neither.
DAYS = {"a": 5, "both": 15, "b": 25, "neither": 35}


def fitted(terms="expo(a, 0:19) * expo(b, 0:19)", **counts):
    counts = {"a": 20, "both": 120, "b": 30, "neither": 10} | counts
    event = np.repeat([DAYS[name] for name in counts], list(counts.values()))
    data = pd.DataFrame({"id": range(len(event)), "event": event, "start": 0, "end": 39, "a": 0, "b": 10})
    return sf.fit(f"event ~ {terms} | case(id)", data, solver="native")


@pytest.fixture(scope="module")
def fit():
    return fitted()


@pytest.mark.parametrize("loaded", [False, True])
def test_a_contrast_of_an_interaction_and_its_main_effects_is_the_joint_effect(fit, loaded, tmp_path):
    if loaded:
        fit.save(tmp_path / "fit.json")
        fit = sf.load(tmp_path / "fit.json")
    for found, (top, bottom) in [
        (sf.contrast(fit, [A, B, BOTH]), (120, 10)),
        (sf.contrast(fit, [BOTH, B]), (120, 20)),
        (sf.contrast(fit, [A, B, BOTH], against=B), (120, 30)),
    ]:
        assert np.exp(found.estimate) == pytest.approx(top / bottom)
        assert found.std_error == pytest.approx(np.sqrt(1 / top + 1 / bottom))


def test_an_interaction_is_not_pooled():
    fit = fitted("expo(a, 0:19) * expo(b, 0:5, 6:19)")
    with pytest.raises(sf.UsageError, match="ratio of ratios"):
        sf.contrast(fit, list(fit.coef.index))


@pytest.mark.parametrize(
    "terms",
    ["expo(a, 0:19) * expo(b, 0:19)", "expo(b, 0:19) * expo(a, 0:19)", "expo(a, 0:19) / expo(b, 0:19)"],
)
def test_no_effect_of_a_drug_covers_its_interaction(terms):
    def chi_squared(*pairs):
        return sum(np.log(one / other) ** 2 / (1 / one + 1 / other) for one, other in pairs)

    tests = sf.wald(fitted(terms)).table.set_index("hypothesis")["statistic"]
    assert tests["No effect of a"] == pytest.approx(chi_squared((20, 10), (120, 30)))
    assert tests["No effect of b"] == pytest.approx(chi_squared((30, 10), (120, 20)))
    same = np.log(120 * 10 / (20 * 30)) ** 2 / (1 / 120 + 1 / 10 + 1 / 20 + 1 / 30)
    np.testing.assert_allclose(tests.filter(like="Same effect"), same)


def test_attributable_events_are_those_that_go_without_each_drug_and_without_both(fit):
    table = sf.attributable(fit, interval="observed").table.set_index("term")
    assert table["events"].to_dict() == {A: 140, B: 150, BOTH: 120, "all exposures": 170}
    assert table["excess"].tolist() == pytest.approx([140 - 10 - 30, 150 - 10 - 20, 120 - 10, 170 - 30])
    margin = 1.959964 * np.sqrt(1 / 120 + 1 / 10)
    limits = table.loc[BOTH, ["excess_lower", "excess_upper"]].tolist()
    assert limits == pytest.approx(120 - 10 * np.exp([margin, -margin]))
    alone = sf.attributable(fit, term="b").table.set_index("term")["excess"]
    assert alone.to_dict() == pytest.approx({B: 120, BOTH: 120 - 20, "all of b": 120})


def test_shared_days_without_events_count_as_events_prevented():
    table = sf.attributable(fitted(both=0)).table.set_index("term")
    assert table["excess"].tolist() == pytest.approx([20 - 10 - 30, 30 - 10 - 20, -10, 50 - 30], abs=1e-3)


def test_without_main_effects_no_coefficient_is_a_drugs_own():
    with pytest.raises(sf.UsageError, match=r"expo\(...\) \* expo\(...\)"):
        sf.attributable(fitted("expo(a, 0:19) / expo(b, 0:19)"))
