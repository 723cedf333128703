"""`Surv()` rows that were cut as whole days, 1 to 50 and 51 to 57, and lose a day each as (start, stop]."""

from __future__ import annotations

from collections.abc import Iterator

from sccsformula.data.survival import Survival
from sccsformula.language import ir
from sccsformula.language.edit import replaced
from sccsformula.language.expressions import node_of
from sccsformula.language.tree import map_children, sum_of, summands
from sccsformula.messages import Message, phrase
from sccsformula.warning_signs.enrolled_study import (
    EnrolledStudy,
    Share,
)

_FEWEST_JOINS = 3
_MOST_JOINS = 0.5


def inclusive_rows(study: EnrolledStudy) -> Iterator[Message]:
    response, periods = study.model.response, study.people.periods
    if not isinstance(response, Survival) or response.start is None or periods is None:
        return
    person, start, stop = periods.spans
    gaps = (start[1:] - stop[:-1])[person[1:] == person[:-1]]
    n_ones, n_joins = study.total("gaps between rows", (gaps == 1).sum(), len(gaps))
    if n_ones < max(_FEWEST_JOINS, _MOST_JOINS * n_joins):
        return
    written, first = study.formula.response, node_of(response.start)

    def earlier(node: ir.Node) -> ir.Node:
        """Only the start moves, though the stop may be worked out from it."""
        if isinstance(node, ir.Keyword):
            return map_children(node, earlier)
        return sum_of([*summands(first), ("-", ir.Number(1))]) if node == first else node

    fault = Message(
        "inclusive-rows",
        "In {share}% of the places where one of a person's rows follows another, it starts exactly 1 after "
        "the other stops. Surv() reads a row as (start, stop], so each row loses its first day, and the rate "
        "in short rows comes out too high.",
        span=written.span,
        share=Share(n_ones / n_joins),
    )
    yield study.warning(
        fault,
        phrase("If a row's first and last day both count, start it a day earlier"),
        replaced(study.formula, written, map_children(written, earlier)),
    )
