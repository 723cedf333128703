"""The products of polynomials in bundles and blocks, against one convolution for each cluster."""

import numpy as np
import pytest
from designs.aalen import slow
from numpy.testing import assert_allclose

from sccsformula.designs.aalen import polynomials, posterior
from sccsformula.designs.aalen.frailty import GammaFrailty

VARIANCE, FRACTION = 0.7, 0.3
SIZES = {"families": [2, 3, 4] * 6, "equal": [12] * 4, "uneven": [1, 45, 2, 1, 9, 3, 17]}


def assert_is_the_convolution(cluster, counts, hazards):
    frailty = GammaFrailty(VARIANCE * FRACTION, VARIANCE * (1 - FRACTION), posterior.Clusters(cluster))
    mean, own_variance, loading = frailty.spread(counts, hazards)
    assert_allclose(frailty.expected(counts, hazards), mean, rtol=1e-12)
    for k, found in enumerate(frailty.log_expectations(counts, hazards)):
        people = np.flatnonzero(cluster == k)
        given = hazards[people], VARIANCE, FRACTION
        base = slow.convolved(counts[people], *given)
        assert found == pytest.approx(base, abs=1e-8)
        for person in people[[0, len(people) // 2, -1]]:
            raised = (counts[people] + power * (people == person) for power in (1, 2))
            first, second = (np.exp(slow.convolved(more, *given) - base) for more in raised)
            assert mean[person] == pytest.approx(first, rel=1e-7)
            assert own_variance[person] + loading[person] ** 2 == pytest.approx(second - first**2, rel=1e-6)


def people_in(sizes):
    rng = np.random.default_rng(1)
    cluster = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    hazards = rng.gamma(2, 1.5, len(cluster))
    return cluster, rng.poisson(hazards * (cluster != 2)).astype(float), hazards


@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize("block", [10, 5000])
def test_clusters_of_any_sizes(sizes, block, monkeypatch):
    monkeypatch.setattr(posterior, "_BLOCK", block)
    monkeypatch.setattr(posterior, "_LARGE_CLUSTER", block)
    assert_is_the_convolution(*people_in(SIZES[sizes]))


def test_one_person_with_very_many_events_is_taken_apart():
    cluster, counts, hazards = people_in(SIZES["uneven"])
    counts[np.flatnonzero(cluster == 4)[0]] = 60
    assert_is_the_convolution(cluster, counts, hazards)


@pytest.mark.parametrize(("limit", "value"), [("_SAFE", 0.1), ("_LOG_SAFE_PRODUCT", 0.0)])
def test_values_that_could_underflow_are_taken_in_logs(limit, value, monkeypatch):
    monkeypatch.setattr(polynomials, limit, value)
    assert_is_the_convolution(*people_in(SIZES["uneven"]))
