"""Studies whose events are not where the model expects them, and sound ones that resemble them.

Nothing here uses the package. Each function gives the arguments of a fit: the data, and any other tables.
"""

import numpy as np
import pandas as pd
from scipy import signal

YEAR = 365


def _dates(days):
    return pd.Timestamp("2019-01-01") + pd.to_timedelta(np.asarray(days, float), "D")


def _one_day_each(rng, rate):
    """An event for each row of daily rates: the case series of a rare event."""
    totals = np.cumsum(rate, axis=1, dtype=np.float32)
    return (totals < rng.random((len(rate), 1)) * totals[:, -1:]).sum(axis=1).clip(max=rate.shape[1] - 1)


def _after(dose, effect, first=1, days=YEAR):
    """Daily rates, with `effect` on the days from `first` on after each person's dose."""
    rate = np.ones((len(dose), days + len(effect) + first), np.float32)
    person = np.flatnonzero(np.isfinite(dose))[:, None]
    rate[person, dose[person].astype(int) + first + np.arange(len(effect))] = effect
    return rate[:, :days]


def _doses(rng, cases, unexposed=0.15):
    return np.where(rng.random(cases) < unexposed, np.nan, rng.integers(20, 290, cases))


def _series(dose, event, days=YEAR, dated=True, **others):
    times = {"start": np.zeros(len(dose)), "end": np.full(len(dose), days - 1), "dose": dose, "event": event}
    columns = {name: _dates(own) if dated else own for name, own in (times | others).items()}
    return (pd.DataFrame({"id": np.arange(len(dose)), **columns}),)


def coded_at_the_visit(rng, cases, share=0.1, ratio=2):
    """Some events of the vaccinated are an old diagnosis that is recorded on the day of the dose."""
    dose = _doses(rng, cases)
    event = _one_day_each(rng, _after(dose, np.full(28, ratio)))
    return _series(dose, np.where(np.isfinite(dose) & (rng.random(cases) < share), dose, event))


def dispensed_at_diagnosis(rng, cases, share=0.05):
    """A drug without effect, for 20 to 40 days, is started on the day of some events."""
    event = rng.integers(0, 2 * YEAR, cases)
    dose = np.where(rng.random(cases) < share, event, rng.integers(0, 2 * YEAR, cases))
    return _series(dose, event, 2 * YEAR, last=dose + rng.integers(20, 41, cases))


def shifted(rng, cases, days=1):
    """The rate is 8 times as high on days 0 and 1, and events are dated too early."""
    dose = _doses(rng, cases, 0)
    rate = _after(dose + days, np.full(2, 8), first=0, days=YEAR + days)
    rate[:, :days] = 0
    event = _one_day_each(rng, rate) - days
    return _series(dose + days, event, dated=False)


def month_only(rng, cases):
    """The rate is 4 times as high for a week, and each event is dated the first of its month."""
    dose = _doses(rng, cases, 0)
    (data,) = _series(dose, _one_day_each(rng, _after(dose, np.full(7, 4))))
    return (data.assign(event=data["event"] - pd.to_timedelta(data["event"].dt.day - 1, "D")),)


def stopped_after_event(rng, cases, share=0.4):
    """Long-term users of a drug without effect stop within two weeks of some events."""
    event, last = rng.integers(0, 2 * YEAR, cases), rng.integers(-100, 3 * YEAR, cases)
    stopped = np.minimum(last, event + rng.integers(0, 15, cases))
    last = np.where(rng.random(cases) < share, stopped, last)
    return _series(rng.integers(-800, -200, cases), event, 2 * YEAR, last=last)


def not_refilled(rng, cases, share=0.5, supply=60):
    """A drug without effect comes in 2 to 10 supplies, and some events on it stop the refills."""
    first, fills, event = (rng.integers(*own, cases) for own in ((0, 1000), (2, 11), (0, 3 * YEAR)))
    stopped = (event >= first) & (rng.random(cases) < share)
    fills = np.where(stopped, np.minimum(fills, (event - first) // supply + 1), fills)
    person, number = np.nonzero(np.arange(10) < fills[:, None])
    start = first[person] + supply * number
    (data,) = _series(first, event, 3 * YEAR, dated=False)
    return data.drop(columns="dose"), {
        "rx": pd.DataFrame({"id": person, "day": start, "last": start + supply - 1})
    }


def coded_again(rng, cases):
    """The ratio is 4. Visits at 5 to 12 weeks and at half a year record 40% of the events again."""
    dose = rng.integers(20, 900, cases).astype(float)
    event = _one_day_each(rng, _after(dose + 200, np.full(28, 4), days=3 * YEAR + 200)) - 200
    waits = np.column_stack([0 * event, rng.integers(35, 85, cases), rng.integers(165, 200, cases)])
    days = event[:, None] + waits
    person, visit = np.nonzero((rng.random(days.shape) < [1, 0.4, 0.4]) & (days >= 0) & (days < 3 * YEAR))
    return _series(dose[person], days[person, visit], 3 * YEAR, dated=False)[0].assign(id=person), {}


def recorded_at_entry(rng, cases):
    """Soon after joining, people have old diagnoses recorded, and many start a drug without effect."""
    start = rng.integers(0, 3000, cases)
    since = _one_day_each(rng, np.tile(1 + 4.0 * (np.arange(2 * YEAR) < 45), (cases, 1)))
    dose = start + np.where(rng.random(cases) < 0.5, rng.integers(0, 40, cases), rng.integers(0, 700, cases))
    return _series(dose, start + since, dated=False, start=start, end=start + 2 * YEAR - 1)


def waves_by_age(rng, cases):
    """Those over 65 have their wave and their dose in February, and the others in August. No effect."""
    age = rng.choice([*range(20, 45), *range(66, 91)], cases)
    peak = np.where(age > 65, 50, 220)
    rate = 1 + 2 * np.exp(-0.5 * ((np.arange(YEAR) - peak[:, None]) / 35) ** 2)
    dose = np.where(rng.random(cases) < 0.15, np.nan, np.round(rng.normal(peak - 8, 15)))
    return _series(dose, _one_day_each(rng, rate), dob=-np.round(365.25 * (age + rng.random(cases))))


def first_doses_missing(rng, cases):
    """Only the second dose raises the rate, fourfold. A quarter of the first doses are not in the table."""
    first = _doses(rng, cases)
    second = first + rng.integers(28, 57, cases)
    (data,) = _series(first, _one_day_each(rng, _after(second, np.full(21, 4))))
    first[rng.random(cases) < 0.25] = np.nan
    doses = {
        "id": np.tile(data["id"], 2),
        "date": _dates([*first, *second]),
        "dose": np.repeat([1, 2], cases),
    }
    return data.drop(columns="dose"), {"vac": pd.DataFrame(doses).dropna()}


def deferred_in_illness(rng, cases):
    """A spell of illness raises the rate eightfold, and puts off a dose that has no effect."""
    ill = rng.integers(-50, YEAR, cases)
    well, dose, day = ill + rng.integers(20, 90, cases), _doses(rng, cases), np.arange(YEAR)
    dose = np.where((ill <= dose) & (dose <= well), well + rng.integers(1, 30, cases), dose)
    return _series(
        dose, _one_day_each(rng, 1 + 7 * ((ill[:, None] <= day) & (day <= well[:, None]))), dated=False
    )


def late_risk_in_cohort(rng, people):
    """A cohort in which a dose triples the rate for 56 days."""
    dose = _doses(rng, people, 0.5)
    person, day = np.nonzero(rng.random((people, YEAR), np.float32) < 6e-4 * _after(dose, np.full(56, 3)))
    events = pd.DataFrame({"id": person, "day": day})
    return _series(dose, dose, dated=False)[0].drop(columns="event"), {"dx": events}


PEAK = 1 + 5 * np.exp(-0.5 * ((np.arange(28) - 8) / 3) ** 2)
DECAY = 1 + 7 * 0.5 ** (np.arange(28) / 4)


def not_flat(rng, cases, effect=PEAK):
    """A sound study whose effect has a course over days 0 to 27. The truth is its mean."""
    dose = _doses(rng, cases)
    return _series(dose, _one_day_each(rng, _after(dose, effect, first=0)))


def early_risk_of_drug(rng, cases):
    """A sound study of courses of 30 to 200 days, which triple the rate in their first two weeks only."""
    dose = rng.integers(20, 500, cases).astype(float)
    event = _one_day_each(rng, _after(dose, np.full(14, 3), first=0, days=2 * YEAR))
    return _series(dose, event, 2 * YEAR, dated=False, last=dose + rng.integers(30, 201, cases))


def _weather(rng, shape, memory):
    noise = rng.normal(size=shape) * np.sqrt(1 - memory**2)
    return signal.lfilter([1], [1, -memory], noise)


def _counts(x, mean, rng):
    """`x` and `mean` have a row for each area."""
    area, day = np.indices(np.shape(x)).reshape(2, -1)
    return pd.DataFrame({"area": area, "date": _dates(day), "x": x.ravel(), "y": rng.poisson(mean).ravel()})


def season_within_strata(rng, events):
    """Three years of deaths that follow the season, and a temperature that has no effect."""
    winter = np.cos(2 * np.pi * (np.arange(3 * YEAR)[None] - 20) / 365.25)
    x = 11 - 8 * winter + 3 * _weather(rng, winter.shape, 0.7)
    return (_counts(x, events / winter.size * np.exp(0.2 * winter), rng),)


def weekends(rng, events):
    """Admissions and a pollutant without effect both fall at weekends."""
    weekend = np.asarray(_dates(range(3 * YEAR)).dayofweek > 4)[None]
    x = 30 + 8 * (_weather(rng, weekend.shape, 0.6) - weekend)
    return (_counts(x, events / weekend.size * (1 - 0.15 * weekend), rng),)


def areas(rng, events, wave=0.0, ratio=1.0, size=30, days=YEAR):
    """Areas under one weather. `wave` is the spread of a shared log rate; `ratio` is for 10 degrees."""
    x = 18 + 4 * _weather(rng, days, 0.75) + rng.normal(0, 0.5, (size, days))
    rate = rng.gamma(6, 1 / 6, (size, 1)) * np.exp(wave * _weather(rng, days, 0.8)) * ratio ** ((x - 18) / 10)
    return (_counts(x, events / x.size * rate, rng),)


def code_for_missing(rng, events):
    (data,) = areas(rng, events, ratio=1.35, size=10)
    return (data.assign(x=data["x"].mask(rng.random(len(data)) < 0.005, -99)),)


def no_rows_for_zeros(rng, events):
    (data,) = areas(rng, events, ratio=1.35, size=15)
    return (data[data["y"] > 0],)
