"""`terminal(...)`: the last days observed (Whitaker et al. 2018, section 4.2)."""

from __future__ import annotations

from sccsformula.data.people import People
from sccsformula.data.spans import Spans
from sccsformula.language.arguments import Arguments
from sccsformula.language.declarations import Argument
from sccsformula.terms.registry import Term, register_term
from sccsformula.terms.variable import Variable, indicator


@register_term("terminal")
class Terminal(Term):
    role = "check"
    marks_last_days = True
    help = "The last days of each person's observation."
    arguments = (Argument("days", "length", "How many days.", positional=True),)

    def __init__(self, args: Arguments) -> None:
        self.days = args.settle("days", args.last_day(args["days"]))

    def describe(self) -> str:
        return f"the last {self.days:g} days up to the end of each person's observation"

    def variable(self, people: People) -> Variable:
        end = people.observed.stop if people.ended is None else people.ended
        return indicator(
            people, "terminal", Spans(people.observed.person, people.clock.shifted(end, -self.days), end)
        )
