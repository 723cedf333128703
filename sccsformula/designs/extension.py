"""The base of a design that is written outside the package."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sccsformula.data.people import People
    from sccsformula.language.arguments import Arguments


class SelfControlledDesign:
    """A design of your own: it says which days of each case are compared with each other.

    A subclass reads its arguments in `__init__`, as a term does, and gives the days in `strata`. Events
    are then compared within each stratum by the conditional Poisson likelihood. `register_design` makes it
    usable beside `case(id)`.

    Parameters
    ----------
    args : Arguments
        The arguments of the call, as for `Term`.

    Attributes
    ----------
    title : str
        What results call the design, in lower case, such as "self-controlled risk interval design".

    Examples
    --------
    >>> @sf.register_design("around")
    ... class Around(sf.SelfControlledDesign):
    ...     title = "case series around exposure"
    ...     def __init__(self, args):
    ...         self.column, self.days = args.column(), args.length("days")
    ...     def strata(self, people):
    ...         person, day = people.times(self.column)
    ...         return person, day - self.days, day + self.days
    >>> fit = sf.fit("event ~ expo(0:28) | case(id) + around(expo, 90)", "vaccine.csv", solver="native")
    >>> fit.to_dict()["design"]
    'case series around exposure'
    """

    title = ""

    def __init__(self, args: Arguments) -> None:
        pass

    def strata(self, people: People) -> tuple[Any, ...]:
        """Give the periods that are compared. Every subclass defines this.

        The periods must not depend on when the events came. Time and events outside them are left out,
        and counted.

        Parameters
        ----------
        people : People
            The cases, numbered from 0. `people.times(column)` gives a column's (person, time).

        Returns
        -------
        tuple
            Arrays of each period's person, first day and last day. A person's periods form one stratum,
            unless a fourth array numbers their strata. Two strata must not share a day.
        """
        raise NotImplementedError

    def describe(self) -> str:
        """Say which days are compared, for `explain`.

        Returns
        -------
        str
            By default the first line of the class's docstring.
        """
        return (
            (type(self).__doc__ or "The design chooses the days that are compared.").strip().splitlines()[0]
        )
