"""Slow likelihoods, a day at a time. They import nothing from the package."""

import itertools
import math

import numpy as np
from scipy import optimize


def window_of(day, episodes, windows):
    """The label of the window that the latest-starting episode has over `day`, or None."""
    for start, stop in sorted(episodes, reverse=True):
        for label, (first, last) in windows.items():
            if first(start, stop) <= day <= last(start, stop):
                return label
    return None


def fixed(first, last):
    return lambda start, _: start + first, lambda start, stop: min(start + last, stop)


def age_label(day, lo, hi, groups):
    cuts = sorted({lo + math.ceil(k * (hi - lo + 1) / groups) for k in range(groups + 1)})
    first, after = next(pair for pair in itertools.pairwise(cuts) if pair[0] <= day < pair[1])
    return f"age[{first}:{after - 1}]"


def last_value(records, day, days=math.inf, default=None):
    """Of `records`, which go from a day to a value."""
    latest = max((taken for taken in records if taken <= day), default=-math.inf)
    return records[latest] if day - latest < days else default


def outside_washouts(days, records, length):
    """For each record that opens an episode on one of `days`: those outside other episodes, and the event."""
    episodes = []
    for record in sorted(records):
        if not episodes or record not in episodes[-1][1]:
            episodes.append((record, set()))
        episodes[-1][1].update(range(record + 1, record + length + 1))
    for event in (record for record, _ in episodes if record in days):
        barred = set().union(*(washout for record, washout in episodes if record != event))
        yield [day for day in days if day not in barred], [event]


class Stratum:
    """Days, the days of the events among them, and a function from a day to its covariates by name."""

    def __init__(self, days, events, covariates, names):
        self.days = np.array(sorted(days))
        self.events = np.array(sorted(events))
        self.matrix = np.array([[covariates(day).get(name, 0) for name in names] for day in self.days], float)
        self.at_events = self.matrix[np.searchsorted(self.days, self.events)]


def conditional(strata):
    def each(beta):
        return [
            (s.at_events @ beta).sum() - len(s.events) * np.log(np.exp(s.matrix @ beta).sum()) for s in strata
        ]

    return each


def poisson(strata):
    return lambda beta: [(s.at_events @ beta).sum() - np.exp(s.matrix @ beta).sum() for s in strata]


def with_pairs(strata, closeness):
    """Equation (13) of Farrington and Hocine, over all pairs of days. The last coefficient is theta."""

    def one(s, beta):
        rate, k = np.exp(s.matrix @ beta), len(s.events)
        numerator = (s.at_events @ beta).sum()
        if k == 1:
            return numerator - np.log(rate.sum())
        gaps = np.abs(s.days[:, None] - s.days)
        plane = rate @ np.exp(beta[-1] * closeness(gaps) * (gaps > 0)) @ rate
        observed = np.mean(
            [np.exp(beta[-1] * closeness(t - u)) for u, t in itertools.combinations(s.events, 2)]
        )
        return numerator + np.log(observed) - np.log(plane) - (k - 2) * np.log(rate.sum())

    return lambda beta: [one(s, beta) for s in strata]


def scores(each, beta):
    """A row for each stratum, by complex steps, which are exact."""
    return np.array([np.imag(each(beta + 1e-30j * unit)) * 1e30 for unit in np.eye(len(beta))]).T


def information(each, beta):
    steps = 1e-5 * np.eye(len(beta))
    return np.array([(scores(each, beta - step) - scores(each, beta + step)).sum(0) / 2e-5 for step in steps])


def supremum(each, size):
    if not size:
        return sum(each(np.zeros(0)))
    found = optimize.minimize(
        lambda beta: -sum(each(beta)),
        np.zeros(size),
        jac=lambda beta: -scores(each, beta).sum(0),
        bounds=[(-60, 60)] * size,
        options={"ftol": 1e-15, "gtol": 1e-9, "maxiter": 2000},
    )
    return -found.fun


def assert_agrees(fit, each, robust=None):
    """The fit is the maximum of the slow likelihood, with its information; or, if infinite, its supremum."""
    beta = fit.coef.to_numpy()
    if not np.isfinite(beta).all():
        assert math.isclose(fit.loglik, supremum(each, len(beta)), abs_tol=1e-5)
        return
    assert math.isclose(fit.loglik, sum(each(beta)), abs_tol=1e-8)
    if len(beta):
        own = scores(each, beta)
        covariance = np.linalg.inv(information(each, beta))
        np.testing.assert_allclose(own.sum(0), 0, atol=1e-7)
        np.testing.assert_allclose(fit.vcov, covariance, rtol=1e-5, atol=1e-6)
        if robust is not None:
            np.testing.assert_allclose(
                robust.vcov, covariance @ own.T @ own @ covariance, rtol=1e-5, atol=1e-6
            )
