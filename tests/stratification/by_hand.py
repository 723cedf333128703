"""Equations (3), (10) and (11) of Dewanji and Moolgavkar (2002), day by day, on days 1 to 100."""

import numpy as np
from scipy import optimize

import sccsformula as sf

STUDY = sf.simulate.stratified_series(people=30, seed=5)
EVENTS, AIR = STUDY.data, STUDY.tables["air"]
X, DAYS = AIR["x"].to_numpy(), AIR["day"].to_numpy()
FORMULA = "event ~ env(air$x, time=day) | case(id)"


def comparisons(cuts, lookback=False):
    """Each event's person and day, and a mask of the days that it is compared with."""
    events = EVENTS.dropna().sort_values(["id", "event"])
    day, stratum = events["event"].to_numpy(int), np.searchsorted(cuts, DAYS, side="right")
    days = stratum == stratum[day - 1, None]
    if lookback:
        previous = events.groupby("id")["event"].shift(fill_value=0).to_numpy()
        days &= (previous[:, None] < DAYS) & (day[:, None] >= DAYS)
    return events["id"].to_numpy(), day, days


def logliks(beta, day, days):
    return beta * X[day - 1] - np.log(days @ np.exp(beta * X))


def means(beta, days, power=1, baseline=1):
    rate = baseline * np.exp(beta * X)
    return days @ (rate * X**power) / (days @ rate)


def root(score):
    return optimize.brentq(score, -2, 2, xtol=1e-14)
