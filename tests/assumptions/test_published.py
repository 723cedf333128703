"""The ITP figures of Farrington and Hocine (2009) and of Whitaker et al. (2018)."""

import numpy as np
import pytest
from pytest import approx
from scipy import integrate

import sccsformula as sf

WINDOWS = "expo(mmr, 0:14, 15:28, 29:42)"
LIMITS = ["estimate", "ci_lower", "ci_upper"]
# Table 13: the three risk windows, then the five age effects.
STANDARD = [
    *[(1.31, 0.30, 5.73), (5.95, 2.52, 14.07), (2.60, 0.74, 9.07)],
    *[(0.66, 0.29, 1.46), (0.21, 0.06, 0.74), (0.29, 0.09, 0.90), (0.39, 0.14, 1.13), (0.40, 0.14, 1.15)],
]
DEPENDENT = [1.31, 5.95, 2.59, 0.65, 0.21, 0.30, 0.41, 0.42]


def in_table_order(fit):
    return [name for stem in ("mmr", "age") for name in fit.coef.index if name.startswith(stem)]


def test_section_6_1_of_whitaker(itp):
    fit = itp("expo(mmr, 0:42)")
    table = sf.sweep(fit, "pre(mmr, tau)", tau=[14, 30, 61, 122, 183]).set_index(["term", "tau"])
    pre, mmr = table.loc["mmr[pre]"], table.loc["mmr[0:42]"]
    assert np.exp(fit.tidy().set_index("term").loc["mmr[0:42]", LIMITS]).round(2).tolist() == [
        3.23,
        1.53,
        6.79,
    ]
    assert np.exp(mmr.loc[61, LIMITS].astype(float)).round(2).tolist() == [2.72, 1.22, 6.09]
    assert [f"{x:.3g}" for x in np.exp(pre.loc[61, LIMITS].astype(float))] == ["0.497", "0.133", "1.86"]
    assert pre["estimate"][[14, 30]].tolist() == [-np.inf, -np.inf]
    assert (round(pre.loc[30, "lr_statistic"], 2), round(pre.loc[30, "lr_p_value"], 3)) == (6.11, 0.013)
    assert pre.index[pre["lr_p_value"] < 0.05].tolist() == [30]
    assert (mmr["ci_lower"] > 0).all()


def test_check_finds_the_delay_that_the_paper_finds(itp):
    table = itp("expo(mmr, 0:42)").check().table.set_index("assumption")
    row = table.loc["event-independent exposure: mmr"]
    # Significant alone, as in the paper, but not as one of four tests.
    assert (round(row.statistic, 2), row.verdict, row.next_step) == (6.11, "inconclusive", "")
    assert row.p_value < 0.05 < row.adjusted_p_value and "may be chance" in row.message
    assert table.loc["independent recurrences", "verdict"] == "inconclusive"


def test_figure_4_has_35_exposed_events_under_observation(itp):
    ax = sf.assumptions.plot_exposure_intervals(itp("expo(mmr, 0:42)"), width=25)
    bars, curve = (patch.get_data() for patch in ax.patches)
    assert bars.values[bars.edges[:-1] == -25] == 0
    ax.figure.canvas.draw()
    per_bar = ax.child_axes[0].get_ylim()[1] / ax.get_ylim()[1]
    # One child was vaccinated on the eve of observation, so counts from day 1.
    assert per_bar * curve.values[curve.edges.searchsorted([0.5, 1.5]) - 1] == approx([34, 35])


def test_table_13(itp):
    fit = itp(WINDOWS)
    names = in_table_order(fit)
    assert np.exp(fit.tidy().set_index("term").loc[names, LIMITS]).to_numpy() == approx(
        np.array(STANDARD), abs=0.011
    )
    held = sf.assumptions.independence(fit, delta=91).profile([0.5])
    assert np.exp(held[names]).iloc[0].tolist() == approx(DEPENDENT, abs=0.03)


def test_last_row_of_table_12(itp):
    test = sf.assumptions.independence(itp(WINDOWS), delta=91)
    assert [test.theta, *test.interval()] == approx([0.50, -1.35, 2.60], abs=0.05)


@pytest.mark.parametrize(("delta", "theta"), [(21, 0.15), (42, 1.16)])
def test_other_rows_of_table_12_follow_equation_13_and_not_the_print(itp, delta, theta):
    assert sf.assumptions.independence(itp(WINDOWS), delta).theta == approx(theta, abs=0.01)


@pytest.mark.parametrize(("ratio", "delta"), [(1, 0.5), (2, 0.15), (5, 0.25), (0.2, 0.05), (3, 0.999999)])
def test_efficiency_is_the_ratio_of_the_two_informations(ratio, delta):
    total = ratio * delta * (2 - delta) + (1 - delta) ** 2
    far = (1 - delta) ** 2 / total

    def given_first(room):
        mass = ratio * delta + room - delta
        return 2 * mass / total * (ratio * delta / mass) * ((room - delta) / mass)

    expected = integrate.quad(given_first, delta, 1)[0] / (far * (1 - far))
    assert sf.assumptions.conditional_efficiency(np.log(ratio), delta) == approx(expected, rel=1e-7)


def test_efficiency_is_over_four_fifths_as_in_figure_1():
    values = sf.assumptions.conditional_efficiency(np.log([[1], [2], [5]]), np.linspace(0.01, 0.99, 99))
    assert values.shape == (3, 99) and values.min() > 0.8 and values.max() < 1
    with pytest.raises(sf.UsageError, match="share of observation"):
        sf.assumptions.conditional_efficiency(0, 42)
