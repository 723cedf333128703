"""The paper's formulas, one event time and one person at a time. Nothing is shared with the package."""

import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import optimize, special, stats


def awkward_rows(seed, people=40, ties=True):
    """Late entry, gaps, dropout, frailty, a covariate that changes, and clusters."""
    rng, rows = np.random.default_rng(seed), []
    shared = rng.gamma(0.6, 0.8, 5)
    for person in range(people):
        time, end = float(rng.integers(0, 6)), rng.integers(15, 40)
        group, frailty = int(rng.random() < 0.5), shared[person % 5] + rng.gamma(0.65, 0.8)
        while time < end:
            wait, change = rng.exponential(1 / (frailty * (0.1 + 0.1 * group))), rng.uniform(2, 15)
            stop = time + (math.ceil(min(wait, change)) if ties else min(wait, change))
            rows.append((person, time, stop, int(wait < change), group, rng.normal(50, 3), person % 5))
            time = stop + 3 * (rng.random() < 0.15)
    return pd.DataFrame(rows, columns=["id", "start", "stop", "status", "group", "dose", "site"])


def convolved(counts, hazards, variance, fraction):
    """log E[prod Z^n exp(-Z H)] of one cluster, by multiplying out one polynomial for each person."""
    nu, own = fraction / variance, (1 - fraction) / variance
    product, constant = np.zeros(1), 0.0
    for n, hazard in zip(map(int, counts), hazards, strict=True):
        k = np.arange(n + 1)
        logs = special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)
        logs += special.gammaln(own + (n - k)) - special.gammaln(own)
        logs += (n - k) * math.log(variance / (1 + variance * hazard))
        wider = np.full(len(product) + n, -np.inf)
        for shift, term in enumerate(logs):
            wider[shift : shift + len(product)] = np.logaddexp(
                wider[shift : shift + len(product)], product + term
            )
        product, constant = wider, constant - own * math.log1p(variance * hazard)
    k, rate = np.arange(len(product)), 1 + variance * sum(hazards)
    moments = special.gammaln(nu + k) - special.gammaln(nu) + k * math.log(variance / rate)
    return constant - nu * math.log(rate) + special.logsumexp(product + moments)


def convolved_means(counts, hazards, variance, fraction, people=None):
    base, raised = convolved(counts, hazards, variance, fraction), counts + np.eye(len(counts))
    chosen = raised if people is None else raised[people]
    return np.exp([convolved(more, hazards, variance, fraction) - base for more in chosen])


def aalen(frame, columns, expected=None, ridge=0.0):
    """`expected(counts, hazards)` gives the frailties. Singular times are skipped, with their events."""
    person, x = (
        pd.factorize(frame["id"], sort=True)[0],
        np.column_stack([np.ones(len(frame)), frame[columns]]),
    )
    start, stop, status = (frame[name].to_numpy() for name in ("start", "stop", "status"))
    size, steps = person.max() + 1, []
    counts, hazards = np.zeros(size), np.zeros(size)
    for time in np.unique(stop[status == 1]):
        rows = (start < time) & (time <= stop)
        design, events = np.zeros((size, x.shape[1])), np.zeros(size)
        design[person[rows]], events[person[rows]] = x[rows], (status * (stop == time))[rows]
        if np.linalg.matrix_rank(np.vstack([design, np.eye(x.shape[1]) * ridge])) < x.shape[1]:
            continue
        z = np.ones(size) if expected is None else expected(counts, np.maximum(hazards, 0))
        starred = design * z[:, None]
        inverse = np.linalg.inv(starred.T @ starred + np.eye(x.shape[1]) * ridge)
        levers = starred @ inverse
        step = events @ levers
        counts, hazards = counts + events, hazards + design @ step
        steps.append(
            (time, step, events @ levers**2, 1 / inverse.diagonal(), levers, events, starred @ step, z)
        )
    names = ("times", "steps", "variances", "weights", "levers", "events", "fitted", "frailties")
    fit = SimpleNamespace(**dict(zip(names, map(np.array, zip(*steps, strict=True)), strict=True)))
    fit.counts, fit.hazards = counts, np.maximum(hazards, 0)
    fit.influence = fit.levers * (fit.events - fit.fitted)[:, :, None]
    return fit


def best_variance(counts, hazards):
    def loss(variance):
        return -stats.nbinom.logpmf(
            counts, 1 / variance, 1 / (1 + variance * np.maximum(hazards, 1e-5))
        ).sum()

    return optimize.minimize_scalar(loss, bounds=(1e-6, 20), options={"xatol": 1e-9}).x
