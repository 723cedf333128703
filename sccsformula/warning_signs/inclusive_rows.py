"""`Surv()` rows that were cut as whole days, 1 to 50 and 51 to 57, and lose a day each as (start, stop]."""

from __future__ import annotations

from collections.abc import Iterator

from sccsformula.data.survival import Survival
from sccsformula.language.parser import parse_argument
from sccsformula.warning_signs.study import Study, column_text, percent, replaced

_FEWEST_JOINS = 3
_MOST_JOINS = 0.5


def inclusive_rows(study: Study) -> Iterator[str]:
    response, periods = study.model.response, study.people.periods
    if not isinstance(response, Survival) or response.start is None or periods is None:
        return
    person, start, stop = periods.spans
    gaps = (start[1:] - stop[:-1])[person[1:] == person[:-1]]
    n_ones, n_joins = study.total("gaps between rows", (gaps == 1).sum(), len(gaps))
    if n_ones < max(_FEWEST_JOINS, _MOST_JOINS * n_joins):
        return
    first = column_text(response.start)
    mended = replaced(study.formula.response, parse_argument(first), parse_argument(f"{first} - 1"))
    yield study.warning(
        f"In {percent(n_ones / n_joins)} of the places where one of a person's rows follows another, it "
        "starts exactly 1 after the other stops. Surv() reads a row as (start, stop], so each row loses its "
        "first day, and the rate in short rows comes out too high.",
        "If a row's first and last day both count, start it a day earlier",
        replaced(study.formula, study.formula.response, mended),
    )
