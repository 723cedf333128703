"""The arguments of the responses, and of the parts of a design that all designs share."""

from __future__ import annotations

from sccsformula.data.bounds import period_arguments
from sccsformula.data.conditions import CONDITION
from sccsformula.data.time_limits import GAP, OWN_BASELINES
from sccsformula.language.declarations import Argument, Declaration
from sccsformula.plan.strata import Strata

ID = Argument(
    "id", "id", "The column that tells people, or sets, apart.", None, positional=True, in_data=True
)
_STATUS = Argument("status", "values", "1 if the row ends with an event.", positional=True, in_data=True)

COUNTS = Declaration(
    "counts",
    "response",
    "Numbers of events, in rows that are cut beforehand.",
    (
        Argument("y", "values", "The number of events in each row.", positional=True, in_data=True),
        Argument("time", "times", "The day of each row.", None, positional=True, in_data=True),
    ),
)
SURVIVAL = Declaration(
    "Surv",
    "response",
    "A row for each stretch at risk.",
    (
        Argument("start", "times", "When the row starts.", positional=True, in_data=True),
        Argument("stop", "times", "When it ends.", positional=True, in_data=True),
        _STATUS,
    ),
)
SURVIVAL_FROM_ZERO = Declaration(
    "Surv",
    "response",
    "With two arguments, each row starts at time 0.",
    (Argument("time", "times", "When the row ends.", positional=True, in_data=True), _STATUS),
)
RESPONSES = (COUNTS, SURVIVAL, SURVIVAL_FROM_ZERO)


def _modifier(name: str, meaning: str, *arguments: Argument) -> tuple[str, Declaration]:
    return name, Declaration(name, "modifier", meaning, arguments)


DECLARED_MODIFIERS = dict(
    [
        _modifier(
            "obs",
            "Each person's observation; obs(start, end) unless given.",
            *period_arguments(may_be_endless=False),
        ),
        _modifier(
            "within",
            "Keeps only the observed time in a period.",
            *period_arguments(may_be_endless=True),
            GAP,
            OWN_BASELINES,
        ),
        _modifier(
            "without", "Takes a period out of the observed time.", *period_arguments(may_be_endless=True), GAP
        ),
        _modifier(
            "born",
            "Links age and calendar time.",
            Argument("date", "times", "The date of birth.", positional=True, in_data=True),
        ),
        _modifier("first", "Keeps first events."),
        _modifier("recurrences", "Starts observation after the first event."),
        _modifier("where", "Keeps the rows that meet a condition.", CONDITION),
        _modifier(
            "time",
            "How time is counted.",
            Argument(
                "scale",
                "word",
                "Real-valued times, or whole days.",
                choices=("continuous", "days"),
                positional=True,
            ),
        ),
        _modifier(
            "washout",
            "Time after each event in which no new one can occur.",
            Argument("days", "length", "How many days.", positional=True),
        ),
        _modifier("strata", "A baseline for each stratum. Its arguments are crossed.", *Strata.arguments),
        _modifier("lookback", "Compares each event only with the time since the one before."),
        _modifier(
            "cluster",
            "Robust errors.",
            Argument(
                "column",
                "category",
                "The column that holds the clusters; or week, month, quarter or year.",
                positional=True,
                in_data=True,
            ),
        ),
    ]
)
