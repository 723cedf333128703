"""The self-controlled risk interval design, as another package would offer it."""

import numpy as np

import sccsformula as sf


class DaysAfter(sf.Term):
    """Days 1 to `days` after each dose."""

    def __init__(self, args):
        self.column, self.days = args.column(), args.length("days")

    def variable(self, people):
        person, day = people.times(self.column)
        return self.periods(people, "risk", person, day + 1, day + self.days)


class RiskInterval(sf.SelfControlledDesign):
    """The days just after each dose are compared with a later control interval."""

    title = "self-controlled risk interval design"
    arguments = (
        sf.Argument("column", "times", "The doses.", positional=True),
        sf.Argument("risk", "length", "The days of the risk interval, from day 1."),
        sf.Argument("control", "length", "The days of the control interval."),
        sf.Argument("gap", "days", "The days between the two, which are left out.", default=0),
    )

    def __init__(self, args):
        self.column, self.risk, self.control = args["column"], args["risk"], args["control"]
        self.gap = args["gap"]
        if self.gap < 0:
            raise args.error("the gap cannot be negative.")

    def strata(self, people):
        person, day = people.times(self.column)
        resumed = day + self.risk + self.gap
        first = np.concatenate([day + 1, resumed + 1])
        last = np.concatenate([day + self.risk, resumed + self.control])
        return np.tile(person, 2), first, last
