"""Case series in which the assumptions hold, or one of them fails. Nothing here uses the package.

People are followed for up to a year in whole days, and a dose raises the rate on days 0 to 27 after it.
"""

import numpy as np
import pandas as pd

DAYS, WINDOW = 365, 28


def _people(rng, size, doses=1, dose_days=(60, 240), exposed=0.85):
    first = rng.integers(*dose_days, size).astype(float)
    first[rng.random(size) > exposed] = np.nan
    people = {"start": np.ones(size, int), "end": rng.integers(250, DAYS + 1, size), "d1": first}
    return people | ({"d2": first + rng.integers(30, 70, size)} if doses == 2 else {})


def _at_risk(people, person, day, window):
    lags = [day - people[dose][person] for dose in ("d1", "d2") if dose in people]
    return np.any([(lag >= 0) & (lag < window) for lag in lags], axis=0)


def _poisson_events(rng, people, mean, ratio, trend=0.0, window=WINDOW):
    """By thinning. `mean` events are expected in a year, and the log rate rises by `trend` over it."""
    top = ratio * np.exp(abs(trend) / 2)
    person = np.repeat(np.arange(len(people["end"])), rng.poisson(mean * top, len(people["end"])))
    day = rng.integers(1, DAYS + 1, len(person))
    rate = np.exp(trend * (day / DAYS - 0.5)) * np.where(_at_risk(people, person, day, window), ratio, 1)
    kept = (rng.random(len(day)) * top < rate) & (day <= people["end"][person])
    return person[kept], day[kept]


def _frame(people, person, day, cases):
    data = pd.DataFrame({"id": person, "event": day} | {k: v[person] for k, v in people.items()})
    data = data.drop_duplicates(["id", "event"]).sort_values(["id", "event"], ignore_index=True)
    return data[data["id"] <= data["id"].unique()[cases - 1]]


def sound(rng, cases, trend=0.0, mean=0.2, window=WINDOW, **exposure):
    """Recurrent events at a relative incidence of 2. Leaving before day 310 has nothing to do with them."""
    people = _people(rng, int(2 * cases / mean) + 200, **exposure)
    people["cen"] = (people["end"] < 310).astype(int)
    return _frame(people, *_poisson_events(rng, people, mean, 2, trend, window), cases)


def _rare(rng, cases, **options):
    return sound(rng, cases, mean=0.02, **options).drop_duplicates("id", ignore_index=True)


def seasonal(rng, cases, ratio=1.0):
    """Two years each within a decade, a dose each autumn, and a rate that is four times as high in winter."""
    start = rng.integers(0, 8 * DAYS, 8 * cases + 200)
    dose = np.round(np.ceil((start - 320) / 365.25) * 365.25 + 320 + rng.normal(0, 15, len(start)))
    people = {"start": start, "end": start + 729, "d1": dose, "d2": dose + DAYS}
    person, day = np.arange(len(start)), start + rng.integers(0, 730, len(start))
    rate = np.exp(0.7 * np.cos(2 * np.pi * (day - 350) / 365.25) - 0.7)
    kept = rng.random(len(day)) * ratio < rate * np.where(_at_risk(people, person, day, WINDOW), ratio, 1)
    data = _frame(people, person[kept], day[kept], cases)
    times = ("event", "start", "end", "d1", "d2")
    return data.assign(
        **{name: pd.Timestamp("2010-01-01") + pd.to_timedelta(data[name], "D") for name in times}
    )


def clustered(rng, cases, mean=0.3, raised=8):
    """For 29 days after any event the rate is `raised` times as high. The relative incidence is 3."""
    people = _people(rng, int(1.6 * cases / mean))
    size, top = len(people["end"]), 3 * raised * mean / DAYS
    person, day, last, events = np.arange(size), np.zeros(size, int), np.full(size, -DAYS), []
    while len(person):
        day = day + rng.geometric(top, len(person))
        person, day = person[day <= people["end"][person]], day[day <= people["end"][person]]
        rate = np.where(_at_risk(people, person, day, WINDOW), 3, 1) * np.where(
            day - last[person] < 30, raised, 1
        )
        hit = rng.random(len(person)) * 3 * raised < rate
        last[person[hit]] = day[hit]
        events.append((person[hit], day[hit]))
    return _frame(people, *map(np.concatenate, zip(*events, strict=True)), cases)


def paired(rng, cases):
    """Everyone has two events, and pairs less than 30 days apart are ten times as likely. The ratio is 5."""
    people = _people(rng, 200 * cases, exposed=1)
    person = np.arange(len(people["end"]))
    days = rng.integers(1, people["end"] + 1, (2, len(person)))
    weight = np.prod([np.where(_at_risk(people, person, day, WINDOW), 1, 0.2) for day in days], axis=0)
    gap = np.abs(days[0] - days[1])
    kept = (rng.random(len(person)) < weight * np.where(gap < 30, 1, 0.1)) & (gap > 0)
    return _frame(people, np.tile(person[kept], 2), days[:, kept].ravel(), cases)


def cancelled(rng, cases, share=0.3, exposed_only=False, doses=1):
    """A share of the events cancel all later doses."""
    data = _rare(rng, cases, doses=doses)
    stops = rng.random(cases) < share
    for dose in ["d1", "d2"][:doses]:
        data[dose] = data[dose].mask(stops & (data[dose] > data["event"]))
    return data.dropna(subset="d1") if exposed_only else data


def delayed(rng, cases):
    """A dose that is due within 30 days of the event is put off by 30 days, nine times in ten."""
    data = _rare(rng, cases)
    soon = (data["d1"] - data["event"]).between(1, 30) & (rng.random(cases) < 0.9)
    return data.assign(d1=data["d1"] + 30 * soon)


def prompted(rng, cases):
    """Three events in ten bring on one more dose within 30 days."""
    data = _rare(rng, cases)
    return data.assign(d2=(data["event"] + rng.integers(1, 31, cases)).where(rng.random(cases) < 0.3))


def deaths(rng, cases, wait=20, **options):
    """Half of the cases die, a mean of `wait` days after the event. Observation and doses end there."""
    data = _rare(rng, cases, **options)
    death = data["event"] + rng.geometric(1 / wait, cases)
    died = (rng.random(cases) < 0.5) & (death < data["end"])
    end = data["end"].mask(died, death)
    return data.assign(end=end, cen=died.astype(int), d1=data["d1"].where(data["d1"] <= end))


def common(rng, cases, mean=0.9):
    """Only first events count, and over half of the people have one. Those without are in the data too."""
    people = _people(rng, int(cases / -np.expm1(-mean)))
    person, day = _poisson_events(rng, people, mean, 2)
    first = pd.Series(day).groupby(person).min()
    return pd.DataFrame(people).assign(event=first).rename_axis("id").reset_index()


def daily_counts(rng, cases, areas=40):
    """A year of counts in areas of unequal size. A hot day, which is likelier in summer, doubles the rate."""
    area, day = np.divmod(np.arange(areas * DAYS), DAYS)
    summer = np.cos(2 * np.pi * (day - 200) / DAYS)
    hot = rng.random(len(day)) < 0.15 + 0.1 * summer
    rate = rng.gamma(4, size=areas)[area] * np.exp(-0.2 * summer) * np.where(hot, 2, 1)
    date = pd.Timestamp("2010-01-01") + pd.to_timedelta(day, "D")
    return pd.DataFrame(
        {"id": area, "date": date, "hot": hot.astype(int), "y": rng.poisson(cases * rate / rate.sum())}
    )
