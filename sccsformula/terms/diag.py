"""`diag(...)`: dependence between events that are close in time (Farrington and Hocine 2009)."""

from __future__ import annotations

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.people import People
from sccsformula.data.spans import rows_of
from sccsformula.language.arguments import Arguments
from sccsformula.language.declarations import Argument
from sccsformula.solve.likelihoods.kernels import Band, Gaussian
from sccsformula.terms.kinds import Dependence
from sccsformula.terms.registry import register_term
from sccsformula.terms.variable import Track, Variable, regular_cuts


@register_term("diag")
class Diagonal(Dependence):
    help = "Dependence between two events of a person that are close in time."
    arguments = (
        Argument("delta", "length", "Events are close if they are less than this apart.", positional=True),
        Argument(
            "kernel",
            "word",
            "Whether dependence stops at delta, or fades.",
            "band",
            choices=("band", "gaussian"),
            positional=True,
        ),
        Argument(
            "method",
            "word",
            "All pairs of events, or each last event given the one before.",
            "pairs",
            choices=("pairs", "conditional"),
            positional=True,
        ),
    )

    def __init__(self, args: Arguments) -> None:
        self.delta, self.method = args["delta"], args["method"]
        self.kernel = (Band if args["kernel"] == "band" else Gaussian)(self.delta, args.continuous)
        if self.kernel.reach <= 0:
            raise args.error("no two days are less than 1 day apart, so delta must be 2 or more.")

    def describe(self) -> str:
        near = f"less than {self.delta:g} days apart"
        if isinstance(self.kernel, Gaussian):
            near = f"that fades with their gap as a Gaussian of scale {self.delta:g} days"
        how = "all pairs of events" if self.method == "pairs" else "each last event given the one before it"
        return f"dependence between two events {near}, from {how}"

    def variable(self, people: People) -> Variable:
        """Closeness to the event before the last: the covariate of the conditional method."""
        after = self.since_previous(people)
        near = after._replace(
            stop=np.minimum(after.stop, after.start + people.clock.times(self.kernel.reach))
        )
        previous = np.full(len(people), np.inf)
        previous[after.person] = after.start
        smooth = isinstance(self.kernel, Gaussian)
        step = self.kernel.reach if not smooth else self.delta / 2 if people.clock.continuous else 1

        def closeness(person: Array, time: Array) -> Array:
            return self.kernel.closeness(time - previous[person])

        return Variable(
            name="diag",
            labels=("diag",),
            track=lambda block: Track(regular_cuts(near.take(rows_of(near.person, block)), step), closeness),
            smooth=smooth and people.clock.continuous,
            n_cuts=int(near.length.sum() / step) + 2 * len(near.person),
        )
