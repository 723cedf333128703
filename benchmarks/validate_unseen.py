"""Ten faults that were simulated without sight of the checks, for docs/validation/unseen.md.

python -m benchmarks.validate_unseen [--runs]

Each simulator takes `fault=False` too, which shows that the bias comes from the fault alone. With `--runs`,
every run's warnings, verdicts and advice are printed as a line of JSON on standard error.
"""

import json
import sys
from collections import Counter

import numpy as np
import pandas as pd

import sccsformula as sf
from benchmarks.markdown import print_table
from benchmarks.sizes import sized

PEOPLE = sized(4000, 300)
RUNS = sized(10, 1)
STEPS = sized(6, 0)
DAYS = 730
DAY = np.arange(DAYS)
ORIGIN = np.datetime64("2021-01-01")
VACCINE = "dx$date ~ calendar(quarter) + expo(rx$date, 1:28) + pre(rx$date, 14) | case(id)"
DRUG = "dx$date ~ calendar(quarter) + expo(rx$date, 1:28) + pre(rx$date, 28) | case(id)"
TARGET = "date[1:28]"


def after(day, first, last):
    """For each person and day, whether it lies so many days after that person's `day`."""
    return (day[:, None] + first <= DAY) & (day[:, None] + last >= DAY)


def raised(day, ratio, first=1, last=28):
    return np.where(after(day, first, last), ratio, 1.0)


def draw(rng, rate):
    """The person and day of each event, at a baseline of about 0.3 events a person in two years."""
    frailty = rng.gamma(4, 1 / 4, (PEOPLE, 1))
    return np.nonzero(rng.random((PEOPLE, DAYS)) < 0.3 / DAYS * frailty * rate)


def study(who, when, given, start=0, end=DAYS - 1):
    ids = np.arange(len(given))
    start, end = np.broadcast_to(start, ids.shape), np.broadcast_to(end, ids.shape)
    seen = (when >= start[who]) & (when <= end[who])
    taken = (given >= start) & (given <= end)
    people = pd.DataFrame({"id": ids, "start": ORIGIN + start, "end": ORIGIN + end})
    dx = pd.DataFrame({"id": who[seen], "date": ORIGIN + when[seen]})
    rx = pd.DataFrame({"id": ids[taken], "date": ORIGIN + given[taken]})
    return people, {"dx": dx, "rx": rx}


def prodrome(rng, fault):
    """Early symptoms prompt the drug in 12% of cases, a mean of 11 days before the diagnosis."""
    who, when = draw(rng, 1.0)
    given = rng.integers(0, 2 * DAYS, PEOPLE)
    prompted = rng.random(len(who)) < 0.12 * fault
    lead = 1 + rng.gamma(2, 5, prompted.sum()).astype(int)
    given[who[prompted]] = when[prompted] - lead
    return study(who, when, given)


def indication(rng, fault):
    """An infection, treated 2 to 7 days in, raises the rate sixfold at first and then fades."""
    given = rng.integers(0, DAYS, PEOPLE)
    since = DAY - (given - rng.integers(2, 8, PEOPLE))[:, None]
    infection = 1 + 5 * fault * (since >= 0) * np.exp(-np.abs(since) / 10)
    return study(*draw(rng, raised(given, 1.5) * infection), given)


def late_claims(rng, fault):
    """Claims arrive a mean of 45 days late, and the extract is taken during an autumn campaign."""
    given = rng.normal(DAYS - 35, 15, PEOPLE).astype(int)
    who, when = draw(rng, 2 * raised(given, 2.0))
    arrived = when + fault * rng.gamma(2, 22.5, len(who)) < DAYS
    return study(who[arrived], when[arrived], given)


def notoriety(rng, fault):
    """After publicity, 95% of events within six weeks of a dose are diagnosed, and 55% of the others."""
    given = rng.integers(60, 600, PEOPLE)
    found = np.where(after(given, 1, 42) & fault, 0.95, 0.55)
    return study(*draw(rng, 2 * found), given)


def second_vaccine(rng, fault):
    """At 60% of visits an unrecorded vaccine is given too, with a ratio of 6 on days 7 to 12."""
    given = rng.integers(60, 600, PEOPLE)
    both = rng.random((PEOPLE, 1)) < 0.6 * fault
    return study(*draw(rng, np.where(both, raised(given, 6.0, 7, 12), 1.0)), given)


def two_ids(rng, fault):
    """Claims and health records are pooled without linkage, and 80% of people are in both."""
    given = rng.integers(60, 600, PEOPLE)
    who, when = draw(rng, raised(given, 2.0))
    twice = (rng.random(PEOPLE) < 0.8 * fault)[who]
    who, when = np.append(who, who[twice] + PEOPLE), np.append(when, when[twice])
    return study(who, when, np.tile(given, 2))


def registration(rng, fault):
    """Old diagnoses are entered in the weeks after joining a practice, when half the drug starts fall."""
    start = rng.integers(0, 365, PEOPLE)
    early = start + rng.exponential(25, PEOPLE).astype(int)
    given = np.where(rng.random(PEOPLE) < 0.5, early, rng.integers(start, DAYS))
    history = 1 + 6 * fault * np.exp(-np.abs(DAY - start[:, None]) / 30)
    return study(*draw(rng, history), given, start)


def unrecorded_exit(rng, fault):
    """Half the people move away but stay on the list, and only those with a recorded dose are drawn."""
    given = rng.integers(0, DAYS, PEOPLE)
    left = np.where(rng.random(PEOPLE) < 0.5 * fault, rng.integers(30, 500, PEOPLE), DAYS)
    given = given * left // DAYS
    return study(*draw(rng, left[:, None] > DAY), given)


def history_excluded(rng, fault):
    """A cohort's rule has removed everybody with the diagnosis in the 180 days before the drug."""
    given = rng.integers(180, 600, PEOPLE)
    who, when = draw(rng, raised(given, 1.5))
    lead = given[who] - when
    kept = ~np.isin(who, who[(lead >= 1) & (lead <= 180) & fault])
    return study(who[kept], when[kept], given)


def lasting_risk(rng, fault):
    """The ratio of 3 fades over the half year after day 28, and those days count as baseline."""
    given = rng.integers(30, 330, PEOPLE)
    tail = 1 + 2 * fault * after(given, 29, 208) * (208 - DAY + given[:, None]) / 180
    return study(*draw(rng, raised(given, 3.0) * tail), given, end=364)


SCENARIOS = {
    "Early symptoms prompt the drug": (prodrome, 1.0, DRUG),
    "The indication raises the rate": (indication, 1.5, DRUG),
    "Claims arrive late": (late_claims, 2.0, VACCINE),
    "Diagnosis is keener after a dose": (notoriety, 1.0, VACCINE),
    "A second vaccine at the visit": (second_vaccine, 1.0, VACCINE),
    "One person under two ids": (two_ids, 2.0, VACCINE),
    "History is entered at registration": (registration, 1.0, DRUG),
    "People leave unrecorded": (unrecorded_exit, 1.0, VACCINE),
    "Recent history is excluded": (history_excluded, 1.5, DRUG.replace(" + pre(rx$date, 28)", "")),
    "Risk outlasts the window": (lasting_risk, 3.0, VACCINE),
}


def estimate(fit):
    """The log ratio and its standard error, or NaN if advice has replaced the window."""
    if TARGET not in fit.coef:
        return np.nan, np.nan
    return float(fit.coef[TARGET]), float(fit.se[TARGET])


def fitted(number, run, fault=True):
    simulate, _, formula = list(SCENARIOS.values())[number]
    people, tables = simulate(np.random.default_rng([number, run]), fault)
    return sf.fit(formula, people, tables, solver="native")


def trial(number, run):
    fit = fitted(number, run)
    chain = [fit.check()]
    while len(chain) <= STEPS and chain[-1].advised_fit is not None:
        chain.append(chain[-1].advised_fit.check())
    return {
        "scenario": number,
        "run": run,
        "warnings": [(w.code, w.fix and str(w.fix)) for w in fit.warnings],
        "passed": [bool(checks.passed) for checks in chain],
        "verdicts": [str(checks.verdict) for checks in chain],
        "advice": [str(checks.advice) for checks in chain],
        "first": estimate(fit),
        "last": estimate(chain[-1].fit),
        "last_ratios": {k: round(float(np.exp(v)), 2) for k, v in chain[-1].fit.coef.items() if "date" in k},
        "clean": estimate(fitted(number, run, fault=False)),
    }


def summary(name, truth, runs):
    first, last, clean = (np.array([run[key] for run in runs]) for key in ("first", "last", "clean"))
    before, later = np.abs(first[:, 0] - np.log(truth)), np.abs(last[:, 0] - np.log(truth))
    kept = ~np.isnan(later)
    counts = Counter(code for run in runs for code in {code for code, _ in run["warnings"]})
    return [
        name,
        f"{truth:g}",
        f"{np.exp(clean[:, 0].mean()):.2f}",
        f"{np.exp(first[:, 0].mean()):.2f}",
        np.sum(before < 1.96 * first[:, 1]),
        sum(bool(run["warnings"]) or not run["passed"][0] for run in runs),
        f"{np.exp(last[kept, 0].mean()):.2f}" if kept.any() else "none",
        np.sum(~kept),
        np.sum(later - before > 2 * first[:, 1]),
        sum(len(run["passed"]) > 1 and run["passed"][-1] for run in runs),
        ", ".join(f"{code} {count}" for code, count in counts.items()) or "none",
    ]


def main():
    rows = []
    # The tiny run takes a scenario whose check tries no remedy, since each remedy is another fit.
    for name, (_, truth, _) in list(SCENARIOS.items())[sized(slice(None), slice(3, 4))]:
        runs = [trial(list(SCENARIOS).index(name), run) for run in range(RUNS)]
        if "--runs" in sys.argv:
            print(*map(json.dumps, runs), sep="\n", file=sys.stderr, flush=True)
        rows.append(summary(name, truth, runs))
    header = ["Scenario", "Truth", "Without the fault", "Estimate", "Covered", "Flagged", "After advice"]
    print_table([*header, "Window replaced", "Harmed", "Passed after advice", "Warnings"], rows)


if __name__ == "__main__":
    main()
