"""The bootstrap and likelihood-ratio tests with linked tables, without an id, and in clusters."""

import numpy as np
import pandas as pd
import pytest

import sccsformula as sf

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")


def both_ways(fit, monkeypatch):
    """The draws from weights on one plan, and from planning each resample."""
    weighted = sf.bootstrap(fit, 3, workers=1).draws
    monkeypatch.setattr(type(fit.origin.request.design()), "reweights", False)
    return weighted, sf.bootstrap(fit, 3, workers=1).draws


def test_a_person_is_drawn_with_their_rows_in_every_table(linked, extract, monkeypatch):
    people, tables = extract
    cases = people[people["id"].isin(tables["dx"].query("code == 'carditis'")["id"])]
    fit = linked("expo(vac$date, 1:28, by=vac$brand)", people=cases)
    pd.testing.assert_frame_equal(*both_ways(fit, monkeypatch), atol=1e-8)


def test_without_an_id_each_row_is_drawn(vaccine, monkeypatch):
    fit = sf.fit("event ~ expo(0:28) | case()", vaccine.drop(columns="id"), solver="native")
    pd.testing.assert_frame_equal(*both_ways(fit, monkeypatch), atol=1e-8)


def test_a_term_that_reads_the_id_keeps_reading_it(fitted, monkeypatch):
    pd.testing.assert_frame_equal(*both_ways(fitted("I(id > 100) * expo(0:28)"), monkeypatch), atol=1e-8)


def test_clusters_are_drawn_whole(fitted, vaccine, monkeypatch):
    """Three copies of a child in one family hold no more than the child does."""
    copies = pd.concat(vaccine.assign(family=vaccine["id"], id=3 * vaccine["id"] + k) for k in range(3))
    fit = fitted("expo(0:28)", "+ cluster(family)", data=copies)
    assert "369 clusters of family" in str(sf.bootstrap(fit, 2, workers=1))
    alone = sf.bootstrap(fitted("expo(0:28)"), 3, workers=1).draws
    for draws in both_ways(fit, monkeypatch):
        pd.testing.assert_frame_equal(draws, alone, atol=1e-8)


def test_few_clusters_get_a_note(fitted, vaccine):
    fit = fitted("expo(0:28)", "+ cluster(area)", data=vaccine.assign(area=vaccine["id"] % 5))
    assert "only 5 to draw from" in sf.bootstrap(fit, 2, workers=1).notes[0]


def test_one_series_cannot_be_resampled():
    days = pd.DataFrame({"id": 1, "y": [3, 1, 4, 1, 5], "x": [0, 1, 0, 1, 1]})
    with pytest.raises(sf.UsageError, match="only one"):
        sf.bootstrap(sf.fit("counts(y) ~ x | case(id)", days, solver="native"))


def test_linked_fits_are_tested_if_they_share_their_events_and_time(linked):
    pooled, by_brand = linked("expo(vac$date, 1:28)"), linked("expo(vac$date, 1:28, by=vac$brand)")
    test = sf.lrtest(pooled, by_brand)
    assert (test.df, test.statistic) == (1, pytest.approx(2 * (by_brand.loglik - pooled.loglik)))
    for other in (linked("1", code="fracture"), linked("1", "+ without(2021-03-01, 2021-03-02)")):
        with pytest.raises(sf.UsageError, match="same events and time"):
            sf.lrtest(other, by_brand)


def test_fits_without_an_id_are_tested(vaccine):
    small, large = (
        sf.fit(f"event ~ expo({windows}) | case()", vaccine, solver="native")
        for windows in ("0:28", "0:14, 15:28")
    )
    assert sf.lrtest(small, large).statistic == pytest.approx(2 * (large.loglik - small.loglik))


def test_clustered_fits_are_sent_to_the_wald_test(fitted, vaccine):
    data = vaccine.assign(family=vaccine["id"] // 3)
    small, large = (
        fitted(terms, "+ cluster(family)", data=data) for terms in ("expo(0:28)", "expo(0:14, 15:28)")
    )
    with pytest.raises(sf.UsageError, match=r"cluster\(family\).*wald"):
        sf.lrtest(small, large)
    assert np.isnan(sf.compare(small, large).table["p_value"][1])
    assert 0 < sf.wald(large, across="window").p_value < 0.05
