"""Simulated studies for the profiles of columns and for slips in formulas: sound ones, and faulty ones."""

import numpy as np
import pandas as pd

from benchmarks.warning_studies import Study, dated, event_days, frame, raised

# Day 0 is a Tuesday, 1 January.
_MONDAY = 6


def vaccinated(rng, dose, days=730, window=(1, 7)):
    n = len(dose)
    start, end = np.zeros(n, dtype=int), np.full(n, days)
    event = event_days(rng, start, end, lambda p, t: raised(4, t - dose[p], *window), 4)
    data = dated(frame(start=start, end=end, dose=dose, event=event), "start", "end", "dose", "event")
    return Study(f"event ~ expo(dose, {window[0]}:{window[1]}) | case(id)", data)


def clinics(rng, n):
    """Doses on weekdays only, on Mondays only, or on the first Monday of each month."""
    day = rng.integers(0, 700, n)
    months = np.arange("2019-01", "2020-12", dtype="datetime64[M]").astype("datetime64[D]")
    first_mondays = (np.busday_offset(months, 0, "forward", weekmask="Mon") - months[0]).astype(int)
    kinds = (
        day - np.maximum((day - _MONDAY) % 7 - 4, 0),
        day - (day - _MONDAY) % 7,
        rng.choice(first_mondays, n),
    )
    return vaccinated(rng, kinds[rng.integers(3)])


def campaigns(rng, n):
    """A campaign that opens with a rush on 1 January, on 1 October of each year, or that takes two days."""
    wait = (rng.exponential(rng.choice([4, 15, 40]), n)).astype(int)
    kinds = 365 + wait, rng.choice([273, 639], n) + wait, rng.choice([59, 90], n)
    return vaccinated(rng, kinds[rng.integers(3)])


def daily_counts(rng, n, mean=0.8):
    """Some `n` events in summers of 92 days."""
    areas = max(1, round(n / mean / 184))
    days = np.tile(np.r_[150:242, 516:608], areas)
    temp = (20 + 4 * rng.normal(size=len(days))).round(1)
    data = pd.DataFrame({"area": np.repeat(range(areas), 184), "date": days, "temp": temp})
    data["y"] = rng.poisson(mean * np.exp(0.03 * (temp - 20)))
    formula = "counts(y, time=date) ~ env(temp, per=10) | case(area) + strata(month)"
    return Study(formula, dated(data, "date"))


def weekly_counts(rng, n):
    """Five years of weeks, with skewed rain and overdispersed counts."""
    rain = (rng.random(260) < 0.6) * rng.lognormal(2, 1, 260).round(1)
    y = rng.poisson(max(n / 260, 0.2) * rng.gamma(4, 0.25, 260))
    data = dated(pd.DataFrame({"date": 7 * np.arange(260), "rain": rain, "y": y}), "date")
    return Study("counts(y, time=date) ~ env(rain) | cohort()", data)


def measured(rng, n):
    """Age cut off at 99, an enzyme at 999, a skewed cost, a count of illnesses, and strengths of tablets."""
    age = np.minimum(rng.normal(78, 11, n).round(), 99)
    data = frame(
        age=age,
        enzyme=np.minimum(rng.lognormal(4.5, 1.3, n).round(), 999),
        cost=rng.lognormal(6, 2, n).round(-1),
        illnesses=np.minimum(rng.negative_binomial(1, 0.35, n), 9),
        mg=rng.choice([0, 5, 10, 20, 40, 80, 400], n),
        time=np.minimum(wait := rng.exponential(500 * np.exp(-0.03 * (age - 78))), 700),
        y=(wait < 700) * 1,
    )
    return Study("Surv(time, y) ~ age + log(enzyme + 1) + cost + illnesses + mg | cohort(id)", data)


def treated(rng, first, supply, given=None, days=1460, term="0:stop, supply=rx$supply, gap=0"):
    """Each row of `first` and `supply` is a person. The rate is 3 times as high while they have supply."""
    n, given = len(first), np.ones(first.shape, dtype=bool) if given is None else given

    def rate(p, t):
        since = t[:, None] - first[p]
        return np.where((given[p] & (since >= 0) & (since < supply[p])).any(axis=1), 3, 1)

    start, end = np.zeros(n, dtype=int), np.full(n, days)
    data = frame(start=start, end=end, event=event_days(rng, start, end, rate, 3))
    held = given & (first <= days)
    rx = pd.DataFrame({"id": np.nonzero(held)[0], "date": first[held], "supply": supply[held]})
    tables = {"rx": dated(rx, "date")}
    return Study(f"event ~ expo(rx$date, {term}) | case(id)", dated(data, "start", "end", "event"), tables)


def supplies(rng, n, opens=None):
    """Up to eight fills of 28, 30 or 90 days, and now and then a year's."""
    supply = rng.choice([28, 30, 90, 365], (n, 8), p=[0.45, 0.35, 0.19, 0.01])
    opens = rng.integers(-700, 1460, n) if opens is None else opens
    given = np.arange(8) < rng.integers(1, 9, (n, 1))
    return treated(rng, opens[:, None] + np.cumsum(supply, axis=1) - supply, supply, given)


def monthly_fills(rng, n):
    """Each person collects on their own day of the month, for up to three years."""
    months = np.arange("2019-01", "2026-01", dtype="datetime64[M]").astype("datetime64[D]")
    firsts = (months - months[0]).astype(int)[rng.integers(0, 48, (n, 1)) + np.arange(36)]
    given = np.arange(36) < rng.integers(1, 37, (n, 1))
    return treated(rng, firsts + rng.integers(0, 28, (n, 1)), np.full((n, 36), 31), given)


def new_drug(rng, n):
    """It comes to the market in the third year, and gains users."""
    return supplies(rng, n, (730 + 730 * rng.random(n) ** rng.choice([0.5, 1])).astype(int))


def eras(rng, n):
    """Whole courses, from a day to many years."""
    return treated(rng, rng.integers(-300, 1460, (n, 1)), np.ceil(rng.lognormal(4, 1.5, (n, 1))))


SOUND = {
    "Clinics on weekdays, weekly or monthly": clinics,
    "Campaigns that open on a date": campaigns,
    "Small daily counts, summers only": daily_counts,
    "Weekly counts and skewed rain": weekly_counts,
    "Top-coded and skewed covariates": measured,
    "Supplies of 28, 30 and 90 days": supplies,
    "Fills on one day of each month": monthly_fills,
    "A new drug": new_drug,
    "Courses of very unequal length": eras,
}


def coarse(column, share, period, day):
    def study(rng, n):
        formula, data, _ = vaccinated(rng, rng.integers(0, 700, n))
        filled = data[column].dt.to_period(period).dt.to_timestamp() + pd.Timedelta(days=day - 1)
        return Study(formula, data.assign(**{column: data[column].mask(rng.random(n) < share, filled)}))

    return study


def code_in_series(rng, n):
    formula, data, _ = daily_counts(rng, n)
    return Study(formula, data.assign(temp=data["temp"].mask(rng.random(len(data)) < 0.005, -99.9)))


def code_in_covariate(rng, n):
    _, data, _ = measured(rng, n)
    return Study(
        "Surv(time, y) ~ age | cohort(id)", data.assign(age=data["age"].mask(rng.random(n) < 0.05, 999))
    )


def no_zeros(rng, n):
    formula, data, _ = daily_counts(rng, n)
    return Study(formula, data[data["y"] > 0])


def long_supplies(rng, n):
    formula, data, tables = supplies(rng, n)
    rx = tables["rx"]
    return Study(formula, data, {"rx": rx.assign(supply=rx["supply"].mask(rng.random(len(rx)) < 0.05, 7000))})


def late_table(rng, n):
    formula, data, tables = supplies(rng, n)
    return Study(formula, data, {"rx": tables["rx"].query("date >= '2021-01-01'")})


def missing_doses(rng, n):
    """Only the second dose has an effect, and a quarter of the first are not recorded."""
    doses = rng.integers(30, 250, (n, 1)) + np.array([0, 56])
    _, data, _ = vaccinated(rng, doses[:, 1], 365, (1, 21))
    vac = pd.DataFrame({"id": np.repeat(range(n), 2), "date": doses.ravel(), "dose": np.tile([1, 2], n)})
    vac = vac[(vac["dose"] == 2) | (rng.random(2 * n) > 0.25)]
    return Study("event ~ expo(vac$date, 1:21, by_dose=true) | case(id)", data, {"vac": dated(vac, "date")})


def with_windows(term):
    """The windows of `term` on courses of three fills, some of them resumed after a month."""

    def study(rng, n):
        first = rng.integers(0, 1200, (n, 1)) + np.array([0, 30, 60, 120, 150])
        given = np.arange(5) < rng.choice([3, 5], (n, 1))
        made = treated(rng, first, np.full((n, 5), 30), given, term=f"{term}, supply=rx$supply")
        rx = made.tables["rx"]
        return made._replace(tables={"rx": rx.assign(mg=rng.choice([10, 20], len(rx)))})

    return study


def first_month(rng, n):
    """Only the first of three fills raises the rate."""
    formula, data, _ = vaccinated(rng, rng.integers(0, 600, n), window=(0, 29))
    rx = pd.concat([data[["id"]].assign(date=data["dose"] + pd.Timedelta(days=k)) for k in (0, 30, 60)])
    return Study("event ~ expo(rx$date, 0:29, supply=30) | case(id)", data, {"rx": rx})


# Each with the code of its warning.
FAULTY = {
    "Events known to the month": (coarse("event", 1, "M", 15), "heaped-dates"),
    "A fifth of doses on the 1st": (coarse("dose", 0.2, "M", 1), "heaped-dates"),
    "A tenth of events on 1 January": (coarse("event", 0.1, "Y", 1), "heaped-dates"),
    "-99.9 on 0.5% of days": (code_in_series, "missing-code"),
    "Age 999 in 5%": (code_in_covariate, "missing-code"),
    "Days without events absent": (no_zeros, "zero-days-absent"),
    "5% of supplies are 7,000 days": (long_supplies, "absurd-episodes"),
    "Prescriptions for half the time": (late_table, "table-starts-late"),
    "A quarter of first doses missing": (missing_doses, "doses-missing"),
    "`0:29` on refills": (first_month, "refills-restart"),
    "A washout alone": (with_windows("stop+1:stop+90"), "washout-in-use"),
    "Strength changes in a course": (
        with_windows("0:29, 30:stop, stop+1:stop+30, gap=0, by=rx$mg"),
        "strength-restarts",
    ),
}
# For each fault whose warning has a fix: the position of a coefficient of the mended model, and its ratio.
TRUTHS = {
    "Age 999 in 5%": (1, np.exp(0.03)),
    "5% of supplies are 7,000 days": (0, 3),
    "Prescriptions for half the time": (0, 3),
    "A quarter of first doses missing": (0, 1),
    "`0:29` on refills": (0, 4),
    "A washout alone": (1, 1),
    "Strength changes in a course": (2, 1),
}
