"""A small study in which use rises, and its conditional logistic likelihood written out by hand."""

import functools
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import optimize

import sccsformula as sf

DAYS = 200
EXPO = "expo(rx$day, 0:14)"
# A value for each day, with a gap.
AIR = {day: np.sin(day / 3) + day % 5 for day in range(-20, DAYS + 20) if not 90 <= day <= 99}


@functools.cache
def people():
    rng, found = np.random.default_rng(5), []
    for number in range(400):
        start, end = int(rng.integers(1, 40)), int(rng.choice([DAYS, rng.integers(120, DAYS)]))
        fills = sorted({int(DAYS * share**0.6) for share in rng.random(rng.integers(0, 6))})
        person = SimpleNamespace(id=number, sex="FM"[number % 2], start=start, end=end, fills=fills)
        days = np.arange(-10, end + 1)
        rate = rng.choice([0.001, 0.006]) * np.array([3 if is_exposed(person, day) else 1 for day in days])
        person.events = days[rng.random(len(days)) < rate].tolist()
        found.append(person)
    return found


def is_exposed(person, day):
    return any(0 <= day - fill <= 14 for fill in person.fills)


def is_observed(person, day):
    return person.start <= day <= person.end


@functools.cache
def tables():
    def table(rows, columns):
        return pd.DataFrame(rows, columns=columns.split())

    return {
        "people": table([(p.id, p.start, p.end, p.sex) for p in people()], "id start end sex"),
        "dx": table([(p.id, day) for p in people() for day in p.events], "id day"),
        "rx": table([(p.id, day) for p in people() for day in p.fills], "id day"),
        "air": table(AIR.items(), "day pm"),
    }


def fitted(terms=EXPO, design="referents(-30, -60)", given=None, solver="native", **options):
    given = given or tables()
    return sf.fit(f"dx$day ~ {terms} | case(id) + {design}", given["people"], given, solver, **options)


def case_sets(offsets, usable=is_observed):
    """As (person, days), with the index day first."""
    sets = [
        (person, [day, *(day + offset for offset in offsets if usable(person, day + offset))])
        for person in people()
        for day in person.events
        if usable(person, day)
    ]
    return [(person, days) for person, days in sets if len(days) > 1]


def by_hand(sets, columns):
    """The estimates, the log-likelihood, and the model's and the by-person standard errors."""
    matrices = [np.array([columns(person, day) for day in days], dtype=float) for person, days in sets]

    def parts(beta):
        for x in matrices:
            share = np.exp(x @ beta) / np.exp(x @ beta).sum()
            centred = x - share @ x
            yield np.log(share[0]), centred[0], (centred.T * share) @ centred

    def totals(beta):
        return [sum(own) for own in zip(*parts(beta), strict=True)]

    def score(beta):
        _, first, second = totals(beta)
        return first, -second

    beta = optimize.root(score, np.zeros(matrices[0].shape[1]), jac=True, tol=1e-12).x
    loglik, _, information = totals(beta)
    scores = {}
    for (person, _), (_, own, _) in zip(sets, parts(beta), strict=True):
        scores[person.id] = scores.get(person.id, 0) + own
    bread = np.linalg.inv(information)
    robust = bread @ sum(np.outer(own, own) for own in scores.values()) @ bread
    return SimpleNamespace(
        coef=beta, loglik=loglik, se=np.sqrt(bread.diagonal()), robust_se=np.sqrt(robust.diagonal())
    )


def left_out(fit, unit):
    return {loss.reason.code: loss.count for loss in fit.record.losses if loss.unit == unit}
