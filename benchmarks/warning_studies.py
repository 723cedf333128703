"""Simulated studies for the warnings: sound ones of many shapes, and each with one fault put in."""

from typing import NamedTuple

import numpy as np
import pandas as pd

DAY_0 = np.datetime64("2019-01-01")


class Study(NamedTuple):
    formula: str
    data: pd.DataFrame
    tables: dict | None = None


def event_days(rng, start, end, rate, highest):
    """One day for each person, in proportion to `rate(people, days)`, which never exceeds `highest`."""
    day, waiting = np.zeros(len(start), dtype=int), np.arange(len(start))
    while len(waiting):
        day[waiting] = rng.integers(start[waiting], end[waiting] + 1)
        waiting = waiting[rng.random(len(waiting)) * highest > rate(waiting, day[waiting])]
    return day


def raised(ratio, since, first, last):
    return np.where((since >= first) & (since <= last), ratio, 1.0)


def frame(**columns):
    return pd.DataFrame(columns).rename_axis("id").reset_index()


def dated(table, *columns):
    return table.assign(**{column: DAY_0 + pd.to_timedelta(table[column], unit="D") for column in columns})


def second_year(rng, n):
    """The rate falls fourfold over the second year of life, and a fifth move away."""
    start, end = np.full(n, 366), np.where(rng.random(n) < 0.2, rng.integers(400, 730, n), 730)
    dose = np.where(rng.random(n) < 0.85, 370 + rng.gamma(2, 35, n).round(), np.nan)
    event = event_days(
        rng, start, end, lambda p, t: 4 ** ((366 - t) / 365) * raised(5, t - dose[p], 15, 28), 5
    )
    data = frame(start=start, end=end, expo=dose, event=event)
    return Study("event ~ age(6) + expo(-14:-1, 0:14, 15:28) | case(id)", data)


def early_infancy(rng, n):
    """The rate rises twentyfold by six months, so few events precede the first dose. Half leave."""
    start, end = np.full(n, 42), np.where(rng.random(n) < 0.5, rng.integers(70, 183, n), 183)
    d1 = 50 + rng.gamma(3, 7, n).round()
    d2 = d1 + rng.integers(28, 60, n)
    event = event_days(rng, start, end, lambda p, t: 20 ** ((t - 183) / 141) * raised(6, t - d1[p], 1, 7), 6)
    data = frame(start=start, end=end, d1=d1, d2=d2, event=event)
    return Study("event ~ age(every=14) + expo([d1, d2], 1:7, 8:21, by_dose=true) | case(id)", data)


def registry(rng, n):
    """Linked tables with open ends, unrelated deaths, and a wave of events at the end of the study period."""
    start = np.where(rng.random(n) < 0.9, rng.integers(-2000, 0, n), rng.integers(0, 900, n))
    death = np.where(rng.random(n) < 0.15, np.maximum(start, 730) + rng.integers(1, 900, n), np.nan)
    end = np.where(rng.random(n) < 0.8, 2914999, np.maximum(start, 730) + rng.integers(1, 900, n))
    doses = rng.integers(800, 1000, (n, 1)) + np.cumsum(rng.integers([0, 21, 120], [1, 70, 200], (n, 3)), 1)

    def rate(p, t):
        return (1 + 4 * np.exp(-(((t - 1180) / 40) ** 2))) * raised(4, t - doses[p, 1], 1, 28)

    last = np.fmin(np.minimum(end, 1185), death).astype(int)
    event = event_days(rng, np.maximum(start, 639), last, rate, 20)
    vac = pd.DataFrame(
        {"id": np.repeat(np.arange(n), 3), "date": doses.ravel(), "dose": np.tile([1, 2, 3], n)}
    )
    vac = vac[(doses <= last[:, None]).ravel() & (rng.random(3 * n) < 0.95)]
    people = dated(frame(start=start, death=death), "start", "death")
    people["end"] = DAY_0.astype("datetime64[s]") + end.astype("timedelta64[D]")
    return Study(
        "dx$date ~ calendar(month) + expo(vac$date, 1:28, by=vac$dose, overlap=latest)"
        " | case(id) + obs(start, min(end, death)) + within(2020-10-01, 2022-03-31)",
        people,
        {"dx": dated(frame(date=event), "date"), "vac": dated(vac, "date")},
    )


def refills(rng, n):
    """Follow-up of very unequal length, and prescriptions that overlap."""
    start = rng.integers(0, 2000, n)
    end = start + 30 + rng.lognormal(6, 1, n).astype(int)
    first = start[:, None] + (rng.random((n, 1)) * (end - start)[:, None]).astype(int)
    first = first + np.cumsum(rng.integers(0, 45, (n, 4)), axis=1)
    last = first + rng.choice([6, 27, 83], (n, 4))

    def rate(p, t):
        return np.where(((t[:, None] >= first[p]) & (t[:, None] <= last[p])).any(axis=1), 2.5, 1)

    data = frame(start=start, end=end, event=event_days(rng, start, end, rate, 2.5))
    rx = pd.DataFrame({"id": np.repeat(np.arange(n), 4), "first": first.ravel(), "last": last.ravel()})
    term = "expo(rx$first, 0:stop, stop+1:stop+30, stop=rx$last, gap=0)"
    return Study(f"event ~ {term} | case(id)", data, {"rx": rx})


def risk_interval(rng, n):
    """A control interval before the dose, and a risk window with a ratio of 10 that ends observation."""
    dose = rng.integers(0, 365, n)
    start, end = dose - rng.integers(20, 85, n), dose + 14
    event = event_days(rng, start, end, lambda p, t: raised(10, t - dose[p], 1, 14), 10)
    return Study("event ~ expo(1:14) | case(id)", frame(start=start, end=end, expo=dose, event=event))


def fatal_event(rng, n):
    """Deaths, with the planned ends and the unvaccinated."""
    start, end = np.ones(n, dtype=int), np.full(n, 365)
    d1 = np.where(rng.random(n) < 0.9, rng.integers(20, 250, n), np.nan)
    d2 = d1 + rng.integers(21, 80, n)
    event = event_days(rng, start, end, lambda p, t: raised(2, t - d1[p], 0, 13), 2)
    d1, d2 = (np.where(dose <= event, dose, np.nan) for dose in (d1, d2))
    data = frame(start=start, end=end, d1=d1, d2=d2, event=event)
    return Study("event ~ age(4) + expo([d1, d2], 0:13) | case(id) + curtailed()", data)


def winter(rng, n):
    """Autumn doses before a winter peak, at three sites whose data end in different months."""
    start, end = np.full(n, 243), rng.choice([396, 424, 485], n)
    dose = rng.integers(260, 330, n)

    def rate(p, t):
        return (1 + 7 * np.exp(-(((t - 385) / 35) ** 2))) * raised(2, t - dose[p], 0, 27)

    data = frame(start=start, end=end, expo=dose, event=event_days(rng, start, end, rate, 16))
    return Study(
        "event ~ calendar(month) + expo(0:27) | case(id)", dated(data, "start", "end", "expo", "event")
    )


def frequent_events(rng, n):
    """Some twelve attacks a person, very unevenly, with a row for each attack and exposure."""
    people = frame(start=1, end=rng.integers(90, 366, max(n // 4, 20)))
    events = people.loc[people.index.repeat(1 + rng.poisson(rng.gamma(2, 6, len(people))))]
    events = events.assign(event=rng.integers(1, events["end"] + 1)).drop_duplicates()
    doses = people.loc[people.index.repeat(rng.integers(1, 4, len(people))), ["id"]]
    data = events.merge(doses.assign(expo=rng.integers(1, 366, len(doses))))
    return Study("event ~ expo(0:6) | case(id)", data)


def counting_process(rng, n):
    """A cohort in rows, with a falling hazard and some days off risk after most events."""
    length = np.ceil(100 * rng.weibull(0.7, (n, 3)))
    off = rng.choice([0, 1, 7, 14], (n, 3), p=[0.6, 0.1, 0.15, 0.15])
    stop = np.cumsum(length + off, axis=1)
    limit = np.repeat(rng.integers(200, 3000, n), 3)
    data = pd.DataFrame(
        {"id": np.repeat(np.arange(n), 3), "first": (stop - length).ravel(), "last": stop.ravel()}
    )
    data = data.assign(y=(data["last"] <= limit) * 1, last=np.minimum(data["last"], limit), x=data["id"] % 2)
    return Study("Surv(first, last, y) ~ x + age(4) | cohort(id)", data[data["first"] < data["last"]])


SOUND = {
    "Second year of life": second_year,
    "Early infancy, steep rise": early_infancy,
    "Registry with deaths and a late wave": registry,
    "Refills, unequal follow-up": refills,
    "Risk window at the end": risk_interval,
    "Fatal event, `curtailed()`": fatal_event,
    "Winter peak, three sites": winter,
    "Frequent events in repeated rows": frequent_events,
    "Cohort in `Surv()` rows": counting_process,
}


def open_end(rng, n):
    formula, data, _ = second_year(rng, n)
    return Study(formula, data.assign(end=np.where(rng.random(n) < 0.2, 9999, data["end"])))


def open_date(rng, n):
    study = registry(rng, n)
    return study._replace(formula=study.formula.replace("2022-03-31", "inf"))


def past_the_end(rng, n):
    study = second_year(rng, n)
    return study._replace(formula=f"{study.formula} + obs(366, 730)")


def inclusive_rows(rng, n):
    cuts = np.cumsum(rng.integers(5, 60, (n, 4)), axis=1)
    data = pd.DataFrame(
        {"id": np.repeat(np.arange(n), 3), "a": cuts[:, :-1].ravel() + 1, "b": cuts[:, 1:].ravel()}
    )
    return Study(
        "Surv(a, b, y) ~ x | cohort(id)", data.assign(x=data.index % 3 == 1, y=rng.integers(0, 2, 3 * n))
    )


def deaths(share, mean_wait):
    def study(rng, n):
        formula, data, _ = second_year(rng, n)
        death = np.where(
            rng.random(n) < share, data["event"] + rng.exponential(mean_wait, n).astype(int), 730
        )
        return Study(formula, data.assign(end=np.minimum(data["end"], death)))

    return study


def picked_by_time(rng, n):
    study = second_year(rng, n)
    return study._replace(formula=f"{study.formula} + where(event < 600)")


def exposed_only(rng, n):
    formula, data, _ = fatal_event(rng, 4 * n)
    return Study(formula, data.dropna(subset="d1").head(n))


def unjoined(rng, n):
    study = refills(rng, n)
    return study._replace(formula=study.formula.replace(", gap=0", ""))


def negative_window(rng, n):
    study = early_infancy(rng, n)
    return study._replace(formula=study.formula.replace("1:7", "-21:-1, 1:7"))


def swapped_doses(rng, n):
    formula, data, _ = early_infancy(rng, n)
    swapped = rng.random(n) < 0.1
    return Study(
        formula, data.assign(d1=data["d1"].mask(swapped, data["d2"]), d2=data["d2"].mask(swapped, data["d1"]))
    )


def site_as_id(rng, n):
    data = frame(start=1, end=365, site=rng.integers(0, 3, n), event=rng.integers(1, 366, n))
    return Study("event ~ expo(0:27) | case(site)", data.assign(expo=100 * data["site"]))


# Each with the code of its warning.
FAULTY = {
    "A fifth of the ends are 9999": (open_end, "open-ends"),
    "Ends of 9999-12-31, no study period": (open_date, "open-ends"),
    "`obs()` past `end` for a fifth": (past_the_end, "unobserved-time"),
    "Inclusive days in `Surv()`": (inclusive_rows, "inclusive-rows"),
    "A fifth die on the event's day": (deaths(0.2, 0), "ends-after-events"),
    "Half die, a mean 7 days later": (deaths(0.5, 7), "ends-after-events"),
    "Half die, a mean 30 days later": (deaths(0.5, 30), "ends-after-events"),
    "`where()` on the event's time": (picked_by_time, "events-picked-by-time"),
    "Only those exposed before the event": (exposed_only, "no-event-before-exposure"),
    "Washout over current use": (unjoined, "washout-in-use"),
    "Negative window over a risk window": (negative_window, "days-before-at-risk"),
    "Doses swapped in a tenth": (swapped_doses, "doses-out-of-order"),
    "One of three sites as the id": (site_as_id, "id-is-a-group"),
}
