"""The days that are compared: an index day, such as that of an event, and its referents."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.people import People
from sccsformula.data.spans import Spans
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments
from sccsformula.language.declarations import Argument
from sccsformula.limits import require_memory
from sccsformula.messages import Count, Message, phrase
from sccsformula.plan.model import Model
from sccsformula.terms.variable import Variable

REFERENT_DAY = "referent day"
_BYTES_PER_DAY = 200.0


def _read_offset(args: Arguments, node: ir.Node) -> float:
    if isinstance(node, ir.Range | ir.List):
        raise args.error(
            "each referent is one day, as in referents(-60, -90). The length of a window belongs to the "
            "exposure: any use in the last 30 days is 0:stop+30.",
            node,
        )
    days = args.as_days(node)
    if not (days := days if args.continuous else round(days)):
        raise args.error("0 is the day of the event itself. Earlier days are negative, such as -60.", node)
    return days


def _listed(days: list[float]) -> str:
    *others, last = (f"{own:g}" for own in days)
    return f"{', '.join(others)} and {last}" if others else last


@dataclass(frozen=True)
class Referents:
    # In days from the index day, rising.
    offsets: tuple[float, ...]
    arguments: ClassVar = (
        Argument(
            "days",
            "days",
            "The days from the event to each referent; earlier ones are negative.",
            repeated=True,
            read=_read_offset,
        ),
    )

    @classmethod
    def of(cls, model: Model) -> Referents:
        return model.parts.read_call(model.parts.calls["referents"], cls._read, cls.arguments)

    @classmethod
    def _read(cls, args: Arguments) -> Referents:
        if not (offsets := args["days"]):
            raise args.error(
                "give the days from the event to each referent, as in referents(-60, -90).",
                code="missing-argument",
            )
        if len(set(offsets)) < len(offsets):
            raise args.error("a day is listed twice, and would count twice.")
        return cls(args.settle("days", tuple(sorted(offsets))))

    @property
    def follow_events(self) -> bool:
        return self.offsets[-1] > 0

    def describe(self) -> str:
        sides = {
            "before": [-days for days in reversed(self.offsets) if days < 0],
            "after": [days for days in self.offsets if days > 0],
        }
        return ", and ".join(f"{_listed(days)} days {side}" for side, days in sides.items() if days)

    def require_memory(self, n_sets: float) -> None:
        days = n_sets * (1 + len(self.offsets))
        work = phrase("Comparing {days}", days=Count(days, "day"))
        require_memory(_BYTES_PER_DAY * days, work, phrase("Use fewer referents or controls."))


class IndexDays(NamedTuple):
    """A set for each index day. `has_referent` has a row for each set and a column for each offset."""

    person: Array
    time: Array
    has_referent: Array

    @property
    def can_be_compared(self) -> Array:
        return self.has_referent.sum(axis=1) > 0

    def take(self, rows: Array) -> IndexDays:
        return IndexDays(*(column[rows] for column in self))

    def days(self, people: People, referents: Referents) -> ComparedDays:
        """Set by set, with the index day first."""
        own, place = np.nonzero(np.column_stack([np.ones(len(self.time), dtype=bool), self.has_referent]))
        offset = people.clock.times([0, *referents.offsets])[place]
        return ComparedDays(own, self.person[own], people.clock.shifted(self.time[own], offset), offset)


class ComparedDays(NamedTuple):
    stratum: Array
    person: Array
    time: Array
    # From the index day.
    offset: Array


@dataclass
class UsableDays:
    """Tells which days can be compared, and counts those that cannot."""

    people: People
    referents: Referents
    # The variables that lack a value on some days.
    gappy: list[Variable]
    # The periods of each within(strata=true).
    periods: list[Spans]
    referents_in_gaps: int = 0

    @classmethod
    def of(cls, model: Model, people: People, referents: Referents) -> UsableDays:
        variables = [term.variable(people) for term in model.terms if term.has_gaps]
        people.sources.raise_problems()
        periods = [limit.periods(people) for limit in (model.strata.limits if model.strata else ())]
        return cls(people, referents, [variable for variable in variables if variable.gaps], periods)

    def with_values(self, person: Array, time: Array, unit: str) -> Array:
        known = np.ones(len(person), dtype=bool)
        for variable in self.gappy:
            assert variable.gaps is not None
            unknown = known & np.isnan(variable.at(self.people, person, time))
            self.people.attrition.left_out(unknown.sum(), unit, variable.gaps)
            known &= ~unknown
        return known

    def with_usable_referents(self, wanted: IndexDays, unit: str) -> IndexDays:
        """The same sets, some of which may have no referent left. `unit` is what a referent is called."""
        people, days = self.people, wanted.days(self.people, self.referents)
        own, person, time, _ = (column[days.offset != 0] for column in days)
        kept = people.spells.locate(person, time) >= 0
        people.attrition.left_out(
            (~kept).sum(),
            unit,
            Message("referent-not-observed", "outside the time that was observed and kept"),
        )
        for periods in self.periods:
            apart = kept & (periods.locate(person, time) != periods.locate(person, wanted.time[own]))
            reason = Message("outside-strata", "in another period of within() than the index day")
            people.attrition.left_out(apart.sum(), unit, reason)
            kept &= ~apart
        if people.washed_out is not None:
            washout = people.washed_out.locate(person, time)
            # An event's own washout stays, or else the event would choose its comparison.
            barred = kept & (washout >= 0)
            barred[barred] = people.washed_out.start[washout[barred]] != wanted.time[own[barred]]
            reason = Message("not-at-risk", "not at risk in the washout() of another event")
            people.attrition.left_out(barred.sum(), unit, reason)
            kept &= ~barred
        known = self.with_values(person[kept], time[kept], unit)
        self.referents_in_gaps += int((~known).sum())
        kept[kept] = known
        has_referent = wanted.has_referent.copy()
        has_referent[wanted.has_referent] = kept
        return wanted._replace(has_referent=has_referent)
