"""Coverage of errors and intervals where the usual ones fail, and how often their warnings fire.

Usage: python -m benchmarks.validate_intervals [recurrences|clusters|waves|excess|least_risk|screens] ...
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import sccsformula as sf
from benchmarks.markdown import print_table
from benchmarks.sizes import few, sized

RUNS = sized(200, 1)


def shares(one_run, *arguments, runs=RUNS):
    results = [one_run(np.random.default_rng([24, seed]), *arguments) for seed in range(runs)]
    return [runs, *(f"{share:.3f}" for share in np.mean(results, axis=0))]


def covers_no_effect(fit, term="x"):
    table = fit.tidy().set_index("term") if isinstance(fit, sf.AdditiveFit) else fit.confint()
    row = table.loc[term]
    return row["ci_lower"] <= 0 <= row["ci_upper"]


def following_the_warning(formula, data):
    """Whether the default covers, whether it warns, and whether what the user ends with covers."""
    fit = sf.fit(formula, data, solver="native")
    fixes = [own.fields["vcov"] for own in fit.warnings]
    last = sf.fit(formula, data, solver="native", vcov=fixes[0]) if fixes else fit
    return covers_no_effect(fit), bool(fixes), covers_no_effect(last)


def recurrent_cohort(rng, design, people, variance):
    """Episodes in 60 weeks, 1.5 a person, with a log-normal frailty."""
    spread = np.sqrt(np.log1p(variance))
    chance = 1.5 / 60 * rng.lognormal(-(spread**2) / 2, spread, people)
    person, week = np.nonzero(rng.random((people, 60)) < chance[:, None])
    everybody = pd.DataFrame({"id": range(people), "start": 0, "end": 59, "x": rng.random(people) < 0.4})
    data = everybody.astype(int).merge(pd.DataFrame({"id": person, "event": week}), how="left")
    return following_the_warning(f"event ~ x | {design}", data)


def recurrences():
    cohort, risk_sets, additive = "cohort(id)", "cohort(id) + riskset()", "aalen(id)"
    cases = [(design, 600, variance) for variance in (1, 0) for design in (cohort, risk_sets, additive)]
    cases += [(cohort, 80, 1)]
    rows = [[f"`{case[0]}`", *case[1:], *shares(recurrent_cohort, *case)] for case in sized(cases, cases[:1])]
    header = ["Design", "People", "Frailty variance", "Runs", "Default covers", "Warned", "Covers in the end"]
    print_table(header, rows, "Recurrent events")


def clinics(rng, design, count, size_spread):
    """Two in five clinics are treated, and they differ in risk by a fifth or so."""
    sizes = 8 + rng.poisson(40 * rng.lognormal(0, size_spread, count))
    clinic = np.repeat(range(count), sizes)
    time = np.ceil(rng.exponential(12 / rng.gamma(12, 1 / 12, count)[clinic]))
    data = pd.DataFrame({"clinic": clinic, "x": 1 * (clinic % 5 < 2), "time": time.clip(max=10)})
    data = data.assign(id=data.index, status=time <= 10)
    return following_the_warning(f"Surv(time, status) ~ x | {design} + cluster(clinic)", data)


def clusters():
    cases = [("cohort(id)", count, 0.8) for count in (10, 30)] + [("cohort(id)", 60, 0)]
    cases += [
        (design, *own) for design in ("cohort(id) + riskset()", "aalen(id)") for own in ((15, 0.8), (60, 0))
    ]
    rows = [
        [f"`{d}`", count, "unequal" if s else "alike", *shares(clinics, d, count, s)]
        for d, count, s in sized(cases, cases[:1])
    ]
    header = ["Design", "Clusters", "Sizes", "Runs", "Default covers", "Warned", "Covers in the end"]
    print_table(header, rows, "Clusters")


def persistent(rng, days, memory):
    """Noise that fades over `memory` days, with a variance of 1."""
    weights = np.exp(-np.arange(8 * memory) / memory)
    return np.convolve(rng.normal(size=days + len(weights) - 1), weights / np.linalg.norm(weights), "valid")


def shared_waves(rng):
    areas, days = sized(12, 2), pd.date_range("2022-01-01", "2022-12-31")
    data = pd.DataFrame({"area": np.repeat(range(areas), len(days)), "date": np.tile(days, areas)})
    data["x"] = np.tile(persistent(rng, len(days), 3), areas) + rng.normal(0, 0.2, len(data))
    data["y"] = rng.poisson(np.tile(4 * np.exp(0.1 * persistent(rng, len(days), 4)), areas))
    formula = "counts(y, time=date) ~ env(x) | case(area) + strata(month, weekday) + cluster({})"
    choices = ("area", "robust"), ("month", "robust"), ("month", "jackknife")
    return [
        covers_no_effect(sf.fit(formula.format(by), data, solver="native", vcov=kind)) for by, kind in choices
    ]


def waves():
    header = ["Runs", "`cluster(area)`", "`cluster(month)`", "The same, jackknife"]
    print_table(header, [shares(shared_waves)], "Areas that share waves")


def excess_events(rng, cases, ratio):
    """Two windows of a fortnight in a year, at an age when the rate is higher."""
    day = np.arange(360)
    dose = rng.integers(60, 300, 8 * cases)
    is_exposed = (day > dose[:, None]) & (day <= dose[:, None] + 28)
    baseline = np.where(day < 180, 1.3, 0.7) / (8 * 360)
    counts = rng.poisson(np.column_stack([~is_exposed @ baseline, ratio * (is_exposed @ baseline)]))
    rows = [
        (person, rng.choice(day, p=own / own.sum()), dose[person])
        for person, side in zip(*np.nonzero(counts), strict=True)
        for own in [baseline * (is_exposed[person] == side)] * counts[person, side]
    ]
    data = pd.DataFrame(rows, columns=["id", "event", "dose"]).assign(start=0, end=359)
    fit = sf.fit("event ~ age(cuts=[180]) + expo(dose, 1:14, 15:28) | case(id)", data, solver="native")
    truth = (ratio - 1) * (is_exposed @ baseline).sum()
    totals = (sf.attributable(fit, interval=kind).table.iloc[-1] for kind in ("observed", "expected"))
    return [row["excess_lower"] <= truth <= row["excess_upper"] for row in totals]


def excess():
    rows = [[*case, *shares(excess_events, *case)] for case in few(((300, 3), (60, 5), (300, 0.5)))]
    print_table(
        ["Baseline events", "Ratio", "Runs", '`interval="observed"`', "Default"], rows, "Excess events"
    )


def against_least_risk(rng, effect):
    days = pd.date_range("2020-01-01", "2022-12-31")
    temp = 11 + 7 * np.sin(np.arange(len(days)) / 58.1) + 4 * persistent(rng, len(days), 3)
    data = pd.DataFrame(
        {"date": days, "temp": temp, "y": rng.poisson(15 * np.exp(effect * (temp - 14) ** 2))}
    )
    formula = "counts(y, time=date) ~ env(temp, shape=ns(df=4)) | case() + strata(month, weekday)"
    fit = sf.fit(formula, data, solver="native")
    old, new = (sf.attributable(fit, ref="min", interval=kind) for kind in ("observed", "expected"))
    return old.table["excess_lower"][0] > 0, new.table["excess_lower"][0] > 0, bool(new.warnings)


def least_risk():
    rows = [
        [name, *shares(against_least_risk, effect)]
        for name, effect in few((("None", 0), ("U-shaped", 0.001)))
    ]
    header = ["Effect", "Runs", 'Above 0, `interval="observed"`', "Above 0, default", "Warned"]
    print_table(header, rows, "Against the value of least risk")


def null_screen(rng, least, most, terms):
    sizes = rng.integers(least, most, 10)
    people = pd.DataFrame({"id": range(sizes.sum()), "start": 1, "end": 500})
    people = people.assign(dose=rng.integers(20, 480, len(people)), day=rng.integers(1, 501, len(people)))
    people["code"] = np.repeat(range(len(sizes)), sizes)
    formula = f"day ~ {terms} | case(id)"
    table = sf.screen(formula, people, each="code", fdr=True, solver="native", workers=1).table
    wald = (2 * stats.norm.sf(abs(table["estimate"] / table["std_error"]))).astype(float)
    return (stats.false_discovery_control(np.nan_to_num(wald, nan=1)) < 0.05).any(), (
        table["q_value"] < 0.05
    ).any()


def screens():
    cases = (5, 40, "expo(dose, 0:1)"), (30, 200, "age(3) + expo(dose, 0:13)")
    rows = [
        [f"{a} to {b}", f"`{terms}`", *shares(null_screen, a, b, terms)]
        for a, b, terms in sized(cases, cases[:1])
    ]
    print_table(
        ["Events an outcome", "Terms", "Runs", "With Wald's p-values", "Default"], rows, "Null screens"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", sf.SccsWarning)
    parts = {own.__name__: own for own in (recurrences, clusters, waves, excess, least_risk, screens)}
    for name in sys.argv[1:] or parts:
        parts[name]()
