"""The population-time plot: Figure 1 of Saarela (2015)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sccsformula.arrays import Array
from sccsformula.cohort.rates import timed_design
from sccsformula.data.people import People
from sccsformula.data.spans import Spans
from sccsformula.designs.base import Design, Plan
from sccsformula.designs.cohort.prediction import as_given
from sccsformula.errors import UsageError
from sccsformula.messages import counted
from sccsformula.plan.model import Model
from sccsformula.plan.moments import constant_pieces
from sccsformula.results.base import Result
from sccsformula.results.fit import Fit
from sccsformula.results.text import Summary, amount_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class PopulationTime(Result):
    """The result of `population_time`."""

    _table: pd.DataFrame
    _observed: pd.DataFrame
    _exposed: pd.DataFrame
    time_unit: str
    notes: tuple[str, ...] = ()

    @property
    def table(self) -> pd.DataFrame:
        """Each moment of the "case" and "base" `series`: its `id`, `rank`, `time`, and whether `exposed`."""
        return self._table.copy()

    def summary(self) -> Summary:
        table, total, exposed = self._table, self._observed["length"].sum(), self._exposed["length"].sum()
        rows = [["", self.time_unit, "events", "base moments"]]
        for name, time, own in (("unexposed", total - exposed, False), ("exposed", exposed, True)):
            series = table["series"][table["exposed"] == own]
            rows.append(
                [name, amount_text(time), *(f"{(series == kind).sum():,}" for kind in ("case", "base"))]
            )
        if not (table["series"] == "base").any():
            rows = [row[:-1] for row in rows]
        head = f"Population-time of {counted(self._observed['rank'].max(), 'person', 'people')}."
        return Summary.of([head], rows)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw a line for each person, with the events and base moments on it.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Axes
        """
        from sccsformula.plots.cohort import population_time

        return population_time(self._table, self._observed, self._exposed, ax)


def population_time(fit: Fit) -> PopulationTime:
    """Everybody's time at risk and under `expo()`, with the events and the fit's own base series.

    Parameters
    ----------
    fit : Fit
        A fit to event times or `Surv()` rows.

    Returns
    -------
    PopulationTime

    Examples
    --------
    >>> data = sf.simulate.vaccinated_cohort(people=2000, seed=1)
    >>> fit = sf.fit("event ~ expo(0:7) | cohort(id) + time(continuous)", data, solver="native")
    >>> set(sf.cohort.population_time(fit).table["series"])
    {'case'}
    """
    design = timed_design(fit, "population_time")
    plan = fit.origin.request.plan(design)
    if len(plan.people) < len(plan.coding.people):
        raise UsageError(
            "population_time draws one line a person, and here their rows overlap across strata.",
            code="not-applicable",
        )
    people, (person, time, is_event) = plan.people, _moments(design, plan)
    exposed = _exposed(design.model, people)
    rank = _ranks(people, exposed)
    table = pd.DataFrame(
        {"id": people.ids[person], "rank": rank[person], "time": as_given(people.clock, time)}
    )
    table = table.assign(series=np.where(is_event, "case", "base"), exposed=exposed.locate(person, time) >= 0)

    def frame(spans: Spans) -> pd.DataFrame:
        # A whole day is drawn from half a day before its number to half a day after.
        ends = {name: getattr(spans, name) + people.clock.tick / 2 for name in ("start", "stop")}
        shown = {name: as_given(people.clock, end) for name, end in ends.items()}
        return pd.DataFrame({"rank": rank[spans.person], **shown, "length": spans.length})

    return PopulationTime(table, frame(people.spells), frame(exposed), fit.record.time_unit)


def _moments(design: Design, plan: Plan) -> tuple[Array, Array, Array]:
    if design.samples_base_series:
        rows = plan.rows()
        return rows.person, rows.about["time"], rows.response > 0
    person, time, counts = plan.comparisons.events
    return person, time, counts > 0


def _exposed(model: Model, people: People) -> Spans:
    variables = [own.term.variable(people) for own in model.exposures if own.has_episodes(people)]
    pieces = constant_pieces(people, variables, people.spells)
    inside = np.zeros(len(pieces.person), dtype=bool)
    for variable in variables:
        values = variable.at(people, pieces.person, pieces.moment)
        inside |= values != 0 if variable.basis is None else abs(variable.basis(values)).sum(axis=1) > 0
    return Spans(pieces.person, pieces.start, pieces.stop).take(inside).union()


def _ranks(people: People, exposed: Spans) -> Array:
    """From 1: by first exposure, then by entry, then the last to leave first, and otherwise at random."""
    first, (_, start, stop) = np.full(len(people), np.inf), people.observed
    np.minimum.at(first, exposed.person, exposed.start)
    order = np.lexsort((np.random.default_rng(0).random(len(people)), -stop, start, first))
    return np.argsort(order) + 1
