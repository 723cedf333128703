"""Dated counts that have no row for a day without events, as when they are made by grouping the events."""

from __future__ import annotations

from collections.abc import Iterator

from sccsformula.data.counts import Counts
from sccsformula.messages import Count, Message, Safe, phrase
from sccsformula.warning_signs.enrolled_study import EnrolledStudy

# With so many zeros due, none is seen once in 20,000 studies.
_ZEROS_DUE = 10


def absent_days(study: EnrolledStudy) -> Iterator[Message]:
    people, response = study.people, study.model.response
    if not (isinstance(response, Counts) and response.time_column):
        return
    counts, days = people.events.count, people.spells.length.sum()
    n_zeros, n_ones, n_twos, n_absent = study.total(
        "small counts",
        days - len(counts),
        (counts == 1).sum(),
        (counts == 2).sum(),
        people.observed.length.sum() - days,
    )
    # Chao's (1987) lower bound on the zeros, which holds however much the rates differ.
    due = n_ones * (n_ones - 1) / (2 * (n_twos + 1))
    if n_zeros or min(due, n_absent) < _ZEROS_DUE:
        return
    fault = Message(
        "zero-days-absent",
        "No count in {column} is 0, though it is 1 in {ones}, and {absent} between the first and the last "
        "of a series are missing. A day without a row is taken as not observed. If those days had no events, "
        "ratios come out too close to 1.",
        span=study.formula.response.span,
        column=Safe(str(response.counts)),
        ones=Count(n_ones, "row"),
        absent=Count(n_absent, "day"),
    )
    yield study.warning(fault, phrase("Keep a row for every day observed, with a count of 0 where it is due"))
