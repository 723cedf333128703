"""A small simulated extract, and its row for each person and day, made without the planner."""

import numpy as np
import pandas as pd

ORIGIN = pd.Timestamp("2020-01-01")


def on(days):
    return ORIGIN + pd.to_timedelta(days, "D")


def extract(seed=1, size=120):
    rng = np.random.default_rng(seed)
    start = rng.integers(0, 60, size)
    people = pd.DataFrame(
        {
            "id": rng.permutation(size) * 3 + 1,
            "dob": on(-rng.integers(6200, 6700, size)),
            "sex": rng.choice(["F", "M"], size),
            "start": on(start),
            "end": on(start + rng.integers(150, 300, size)).where(
                rng.random(size) < 0.7, pd.Timestamp("2250-01-01")
            ),
            "death": on(start + rng.integers(40, 300, size)).where(rng.random(size) < 0.3),
        }
    )

    def rows(count, **columns):
        return pd.DataFrame(
            {"id": rng.choice(people.id, count), "date": on(rng.integers(0, 330, count)), **columns}
        )

    dx = rows(6 * size, code=rng.choice(["myo", "peri", "other"], 6 * size))
    vac = rows(2 * size).drop_duplicates()
    stays = rows(size).rename(columns={"date": "admitted"})
    stays["discharged"] = stays.admitted + pd.to_timedelta(rng.integers(0, 25, size), "D")
    return people, {"dx": dx, "vac": vac, "stays": stays}


def covered(days, table, first, last):
    """Whether any of a person's rows covers each day. `first` and `last` are functions of the joined rows."""
    pairs = days.reset_index().merge(table, on="id")
    inside = pairs[(pairs.day >= first(pairs)) & (pairs.day <= last(pairs))]
    return days.index.isin(inside["index"])


def person_days(people, tables, codes=("myo",)):
    """Each day from start to end or death, up to 2020-12-31, with its event and exposure."""
    days = people.merge(pd.DataFrame({"day": on(np.arange(366))}), how="cross")
    days = days[(days.day >= days.start) & (days.day <= days.end) & ~(days.day > days.death)]
    dx = tables["dx"][tables["dx"].code.isin(codes)]
    return days.assign(
        y=1 * covered(days, dx, lambda p: p.date, lambda p: p.date),
        x=1
        * covered(
            days,
            tables["vac"],
            lambda p: p.date + pd.Timedelta(days=1),
            lambda p: p.date + pd.Timedelta(days=28),
        ),
    )


def conditional_fit(days):
    """The estimate and the log-likelihood of one indicator `x`, by a search on the days themselves."""
    from scipy import optimize

    totals = days.assign(n=1, xy=days.x * days.y).groupby("id")[["n", "x", "y", "xy"]].sum()

    def loss(beta):
        return -(beta * totals.xy - totals.y * np.log(totals.n + np.expm1(beta) * totals.x)).sum()

    best = optimize.minimize_scalar(loss, bounds=(-5, 5), method="bounded", options={"xatol": 1e-9})
    return best.x, -best.fun
