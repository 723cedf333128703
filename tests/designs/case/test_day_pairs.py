"""diag() by convolution along the days gives the fit by polygons."""

import pickle

import numpy as np
import pandas as pd
import pytest

import sccsformula as sf
from sccsformula.designs.case import day_lines
from sccsformula.designs.case.day_pairs import DayPairs
from sccsformula.designs.case.pairs import Pairs
from sccsformula.plan import nodes

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
DESIGN = "case(id) + born(dob)"


def recurrences(n=70, close=0.4, seed=1):
    rng = np.random.default_rng(seed)
    start, length = rng.integers(14610, 14800, n), rng.integers(5, 220, n)
    person = np.repeat(np.arange(n), rng.integers(1, 5, n))
    day = rng.integers(0, length[person])
    soon = np.minimum(np.roll(day, 1) + rng.integers(1, 12, len(day)), length[person] - 1)
    day = np.where((rng.random(len(day)) < close) & (person == np.roll(person, 1)), soon, day)
    days = {"start": start, "end": start + length - 1, "expo": start + rng.integers(0, length)}
    days |= {"dob": start - rng.integers(300, 900, n), "away": start + rng.integers(0, length)}
    days = {name: column[person] for name, column in days.items()} | {"event": start[person] + day}
    data = pd.DataFrame({name: column.astype("datetime64[D]") for name, column in days.items()})
    return data.assign(id=person, x=rng.normal(size=n)[person]).drop_duplicates(["id", "event"])


def weather():
    days = np.arange(14600, 15100)
    temp = np.where(days % 50 == 0, np.nan, np.random.default_rng(2).normal(size=len(days)))
    return {"air": pd.DataFrame({"date": days.astype("datetime64[D]"), "temp": temp})}


def both(formula, data, monkeypatch, tables=None, **options):
    monkeypatch.setattr(nodes, "_FEW_DAYS", np.inf)
    monkeypatch.setattr(day_lines, "_FEW_POLYGONS", np.inf)
    polygons = sf.fit(formula, data, tables, solver="native", **options)
    monkeypatch.setattr(day_lines, "_FEW_POLYGONS", 0)
    monkeypatch.setattr(day_lines, "_SHORT_INTERVAL", np.inf)
    monkeypatch.setattr(day_lines, "_ENTRIES_IN_LINE", 20_000)
    days = sf.fit(formula, data, tables, solver="native", **options)
    assert isinstance(polygons.origin.estimate.problem, Pairs)
    assert isinstance(days.origin.estimate.problem, DayPairs)
    assert days.notes == polygons.notes and days.loglik == pytest.approx(polygons.loglik, abs=1e-8)
    np.testing.assert_allclose(days.coef, polygons.coef, atol=1e-8)
    np.testing.assert_allclose(days.vcov, polygons.vcov, rtol=1e-6, atol=1e-8)
    return polygons, days


@pytest.mark.parametrize("vcov", ["model", "robust"])
@pytest.mark.parametrize(
    "formula",
    [
        f"event ~ expo(0:28) + age(spline=4) + diag(delta=14) | {DESIGN}",
        f"event ~ x * expo(0:28) + age(poly=1) + season(spline=2) + diag(delta=150) | {DESIGN}",
        f"event ~ expo(0:28) + age(poly=2) + diag(delta=5, kernel=gaussian) | {DESIGN}",
        f"event ~ expo(0:28) + weekday() + diag(delta=10) | {DESIGN} + without(away, away + 20)",
        f"event ~ env(air$temp, time=date) + age(3) + diag(delta=2) | {DESIGN}",
        f"event ~ expo(0:28, spline=5, smoothing=1) + diag(delta=14) | {DESIGN}",
    ],
)
def test_days_give_the_fit_by_polygons(formula, vcov, monkeypatch):
    both(formula, recurrences(), monkeypatch, weather() if "air$" in formula else None, vcov=vcov)


@pytest.mark.parametrize("season", ["season(spline=2)", "season(spline=6)"])
def test_the_standard_part_is_summed_at_nodes(season, monkeypatch):
    formula, data = f"event ~ expo(0:28) + age(poly=1) + {season} + diag(delta=14) | {DESIGN}", recurrences()
    polygons = both(formula, data, monkeypatch)[0]
    monkeypatch.setattr(nodes, "_FEW_DAYS", 0)
    fit = sf.fit(formula, data)
    assert fit.origin.estimate.problem.has_nodes and "too many to list" in " ".join(fit.notes)
    np.testing.assert_allclose(fit.coef, polygons.coef, atol=1e-6)
    np.testing.assert_allclose(fit.se, polygons.se, rtol=1e-5)


@pytest.mark.parametrize("exposed", [False, True])
def test_an_infinite_effect_is_found(exposed, monkeypatch):
    data = recurrences(40)
    events = data.groupby("id")["event"]
    data["expo"] = events.transform("min") if exposed else events.transform("max") + pd.Timedelta(days=1)
    formula = f"event ~ expo(0:220) + age(poly=1) + diag(delta=14) | {DESIGN}"
    polygons, days = both(formula, data, monkeypatch)
    assert days.coef["expo[0:220]"] == (np.inf if exposed else -np.inf)
    np.testing.assert_allclose(days.confint(), polygons.confint(), atol=1e-4)


@pytest.mark.parametrize("kernel", ["band", "gaussian"])
def test_dependence_without_close_pairs_is_minus_infinity(kernel, monkeypatch):
    data = recurrences(close=0).sort_values(["id", "event"])
    data = data[~(data.groupby("id")["event"].diff().dt.days < 25)]
    formula = f"event ~ expo(0:28) + age(poly=1) + diag(delta=3, kernel={kernel}) | {DESIGN}"
    assert both(formula, data, monkeypatch)[1].coef["diag"] == -np.inf


def test_dependence_with_only_close_pairs_is_infinite(monkeypatch):
    data = recurrences().drop_duplicates("id")
    later = data.assign(event=data["event"] + pd.Timedelta(days=2))
    data = pd.concat([data, later[later["event"] <= later["end"]]])
    formula = f"event ~ expo(0:28) + age(poly=1) + diag(delta=4) | {DESIGN}"
    assert both(formula, data, monkeypatch)[1].coef["diag"] == np.inf


def test_what_is_built_on_the_fit_agrees(monkeypatch):
    formula, data = f"event ~ expo(0:28) + age(poly=2) + diag(delta=14) | {DESIGN}", recurrences(30)
    polygons, days = both(formula, data, monkeypatch)
    days = pickle.loads(pickle.dumps(days))
    np.testing.assert_allclose(days.confint(method="profile"), polygons.confint(method="profile"), atol=1e-5)
    weights, beta = np.arange(30) % 3, days.coef.to_numpy()
    new, old = (fit.origin.estimate.problem.reweighted(weights) for fit in (days, polygons))
    for found, wanted in zip(new.evaluate(beta)[:3], old.evaluate(beta)[:3], strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-6)
    np.testing.assert_allclose(new.person_logliks(beta, 30), old.person_logliks(beta, 30), atol=1e-7)
    assert set(sf.design(formula, data[data["id"] < 6]).rows["kind"]) == {"single", "pair"}
