"""A fitted case series written out by month for a peer, and by day to check its sums at nodes."""

import numpy as np

from sccsformula.arrays import cut_at, offsets, ragged
from sccsformula.data.spans import keyed
from sccsformula.plan.columns import coded_columns
from sccsformula.plan.pieces import merged_cuts, split


def _planned(fit):
    """The plan, and a function that gives the fit's columns for a run of people at some of their days."""
    request = fit.origin.request
    plan = request.plan(request.design())

    def columns(people, person, day):
        values = [variable.track(people).at(person, day) for variable in plan.coding.variables]
        return coded_columns(plan.coding, values, plan.matrix.present, len(day)).matrix[:, fit.origin.columns]

    return plan, columns


def monthly_rows(fit):
    """Response, offset, weights, strata and matrix, cut at each month and exposure and read in the middle."""
    plan, columns = _planned(fit)
    people, everybody = plan.people, slice(0, len(plan.people))
    cuts = merged_cuts(v.track(everybody).cuts for v in plan.coding.variables if v.factor)
    pieces = split(people.spells, cuts)
    months = np.arange("1970-01", "2100-01", dtype="datetime64[M]").astype("datetime64[D]").astype(np.int64)
    owner, _, start, stop = cut_at(months - 1, pieces.start, pieces.stop)
    person, events = pieces.person[owner], people.events
    response = np.bincount(
        np.searchsorted(keyed(person, stop), keyed(events.person, events.time)), None, len(stop)
    )
    matrix = columns(everybody, person, (start + stop + 1) // 2)
    return response, np.log(stop - start), np.ones(len(stop)), person, matrix


def newton_step(fit, at_a_time=100):
    """From the estimate to the maximum of the likelihood by day, and the standard errors by day."""
    plan, columns = _planned(fit)
    spells, events, beta = plan.people.spells, plan.people.events, fit.coef.to_numpy()
    assert len(spells.person) == len(events.person) == len(plan.people), "One spell and one event each."
    score, information = np.zeros(len(beta)), np.zeros((len(beta), len(beta)))
    for first in range(0, len(plan.people), at_a_time):
        people = slice(first, first + at_a_time)
        own, day = ragged(spells.start[people] + 1, spells.length[people])
        matrix, starts = columns(people, first + own, day), offsets(spells.length[people])[:-1]
        rate = np.exp(matrix @ beta)
        share = rate / np.add.reduceat(rate, starts)[own]
        matrix -= np.add.reduceat(share[:, None] * matrix, starts)[own]
        score += matrix[day == events.time[people][own]].sum(axis=0)
        information += (matrix.T * share) @ matrix
    return np.linalg.solve(information, score), np.sqrt(np.linalg.inv(information).diagonal())
