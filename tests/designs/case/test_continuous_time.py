"""Polygon areas and smooth rates against numerical integration."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

import sccsformula as sf
from sccsformula.solve.likelihoods.kernels import Band, Gaussian, Rectangles

lengths = st.floats(0.01, 3)


def over_rectangle(height, first, second, breaks=()):
    """The integral of height(t - s) for s < t: the gap's density is the overlap of two shifted intervals."""

    def weighted(gap):
        return height(gap) * max(0, min(first[1] + gap, second[1]) - max(first[0] + gap, second[0]))

    corners = [max(0, t - s) for s in first for t in second]
    points = sorted({0, *corners, *(x for x in breaks if x < max(corners))})
    return sum(integrate.quad(weighted, a, b)[0] for a, b in itertools.pairwise(points))


@settings(max_examples=60)
@given(lengths, lengths, st.floats(0, 2), st.booleans(), st.floats(0.05, 4), st.floats(-4, 4))
def test_areas_agree_with_numerical_integration(first, second, gap, same, delta, theta):
    gap, second = (-first, first) if same else (gap, second)
    shapes = Rectangles(*np.array([[gap], [first], [second]]))
    sides = (0, first), (first + gap, first + gap + second)
    inside = over_rectangle(lambda x: x < delta, *sides, breaks=[delta])
    assert Band(delta, True).areas(shapes)[0] == pytest.approx(inside, abs=1e-9)
    excess = over_rectangle(
        lambda x: np.expm1(theta * np.exp(-((x / delta) ** 2) / 2)), *sides, breaks=[delta, 3 * delta]
    )
    assert Gaussian(delta, True).excess(shapes, theta, 0)[0] == pytest.approx(excess, rel=1e-7, abs=1e-7)


@pytest.fixture(scope="module")
def pairs():
    rng = np.random.default_rng(4)
    person = np.repeat(np.arange(80), rng.integers(1, 5, 80))
    return pd.DataFrame(
        {"id": person, "event": rng.random(len(person)), "expo": rng.random(80)[person] * 0.8}
    )


@pytest.mark.parametrize("kernel", ["band", "gaussian"])
def test_the_pair_likelihood_in_continuous_time(pairs, kernel):
    fit = sf.fit(
        f"event ~ expo(0:0.2) + diag(0.15, {kernel}) | case(id) + obs(0, 1) + time(continuous)", pairs
    )
    beta, theta = fit.coef

    def height(gap):
        return np.exp(theta * (gap < 0.15 if kernel == "band" else np.exp(-((gap / 0.15) ** 2) / 2)))

    total = 0
    for _, person in pairs.groupby("id"):
        times, v = np.sort(person["event"]), person["expo"].iloc[0]
        pieces = [((0, v), 1), ((v, v + 0.2), np.exp(beta)), ((v + 0.2, 1), 1)]
        rate = 0.8 + 0.2 * np.exp(beta)
        total += beta * ((v < times) & (times <= v + 0.2)).sum() - len(times) * np.log(rate)
        if len(times) > 1:
            both = itertools.combinations_with_replacement(pieces, 2)
            plane = sum(r * s * over_rectangle(height, a, b, [0.15]) for (a, r), (b, s) in both)
            total += np.log(
                np.mean([height(t - s) for s, t in itertools.combinations(times, 2)]) * rate**2 / (2 * plane)
            )
    assert fit.loglik == pytest.approx(total, abs=1e-7)


def test_a_smooth_rate_is_integrated_and_events_keep_their_exact_times(pairs):
    fit = sf.fit("event ~ age(poly=2) + expo(0:0.2) | case(id) + obs(0, 1) + time(continuous)", pairs)
    linear, square, beta = fit.coef

    def log_rate(t, v):
        return linear * (2 * t - 1) + square * (3 * (2 * t - 1) ** 2 - 1) / 2 + beta * (v < t <= v + 0.2)

    def whole(v):
        return integrate.quad(lambda t: np.exp(log_rate(t, v)), 0, 1, points=[v, v + 0.2])[0]

    total = sum(log_rate(t, v) - np.log(whole(v)) for t, v in zip(pairs["event"], pairs["expo"], strict=True))
    assert fit.loglik == pytest.approx(total, abs=1e-9)


def test_the_rate_of_earlier_events_is_integrated(pairs):
    fit = sf.fit("event ~ prior(rate) | cohort(id) + obs(0, 1) + time(continuous)", pairs)
    (intercept, slope), total = fit.coef, 0
    for _, person in pairs.groupby("id"):
        ends = [0, *np.sort(person["event"]), 1]
        for count, (a, b) in enumerate(itertools.pairwise(ends)):
            total -= integrate.quad(lambda t, count=count: np.exp(intercept + slope * count / t), a, b)[0]
            total += (intercept + slope * count / b) * (b < 1)
    assert fit.loglik == pytest.approx(total, abs=1e-6)
