"""A simulation repeated at every combination of several values."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from sccsformula.errors import UsageError
from sccsformula.messages import Message, Safe, phrase, preceded_by
from sccsformula.results import stored
from sccsformula.results.base import Result
from sccsformula.results.text import Summary
from sccsformula.simulate import arguments as checks
from sccsformula.simulate import outcome
from sccsformula.simulate.outcome import Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# No variable can have the name of a column of the results.
COLUMNS = (
    *outcome.COLUMNS, "model", "term", "failed", "absent", "run", "seed", "estimate", "std_error",
    "ci_lower", "ci_upper", "null", "alternative", "tested", "statistic", "df", "p_value", "reason",
)  # fmt: skip


@dataclass(frozen=True, eq=False, repr=False)
class SimulationGrid(Result):
    """What `run(over=...)` found. Each frame is that of a `Simulation`, after a column for each variable.

    Attributes
    ----------
    points, simulations
        The values of each combination, as text, and its simulation. All start from the same seed.
    """

    points: tuple[Mapping[str, str], ...]
    simulations: tuple[Simulation, ...]

    @property
    def table(self) -> pd.DataFrame:
        """A row per combination, model and term."""
        return self._long([own.table.reset_index() for own in self.simulations])

    @property
    def tests(self) -> pd.DataFrame:
        """The power of each likelihood-ratio test at each combination."""
        return self._long([own.tests.reset_index() for own in self.simulations])

    @property
    def estimates(self) -> pd.DataFrame:
        """A row per combination, run, model and term."""
        return self._long([own.estimates for own in self.simulations])

    @property
    def likelihood_ratios(self) -> pd.DataFrame:
        """A row per combination, run and pair of models compared."""
        return self._long([own.likelihood_ratios for own in self.simulations])

    @property
    def failures(self) -> pd.DataFrame:
        """A row per fit that failed, with the reason."""
        return self._long([own.failures for own in self.simulations])

    @property
    def notes(self) -> tuple[Message, ...]:
        """Those of each simulation, after its values."""
        return tuple(
            preceded_by(note, phrase("At {place}: ", place=Safe(_place(point))))
            for point, own in zip(self.points, self.simulations, strict=True)
            for note in own.notes
        )

    def _long(self, frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
        values = pd.DataFrame(list(self.points))
        for name in values:
            numbers = pd.to_numeric(values[name], errors="coerce")
            values[name] = values[name] if numbers.isna().any() else numbers
        rows = pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)
        repeated = values.loc[values.index.repeat(list(map(len, frames)))].reset_index(drop=True)
        return pd.concat([repeated, rows], axis=1)

    def plot(
        self, measure: str = "power", terms: str | Collection[str] | None = None, ax: Axes | None = None
    ) -> Axes:
        """Plot a measure against the first variable, with a line for each value of the others.

        Parameters
        ----------
        measure : {"power", "coverage", "bias", "median_bias", "empirical_se", "model_se"}
            The bars are its 95% Monte Carlo intervals.
        terms : str or list of str, optional
            The coefficients to show; by default all but those of age and calendar time.
        ax : Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Axes
        """
        from sccsformula.plots.estimates import simulation_grid

        measure, table = checks.word("measure", measure, outcome.MEASURES), self.table
        if terms is None:
            shown = ~table["term"].isin({term for own in self.simulations for term in own._time_terms})
        else:
            known = list(table["term"].unique())
            shown = table["term"].isin([checks.word("terms", own, known) for own in checks.as_list(terms)])
        if table.empty:
            raise UsageError("No run gave an estimate, so there is nothing to plot.", code="no-coefficient")
        return simulation_grid(table[shown] if shown.any() else table, list(self.points[0]), measure, ax)

    def summary(self) -> Summary:
        """One table of all the combinations, then the tests and the notes, as text."""
        rows, tests = [[*self.points[0], "model", "term", *outcome.HEADER]], []
        for point, own in zip(self.points, self.simulations, strict=True):
            rows += [[*point.values(), *key, *outcome.cells(row)] for key, row in own.table.iterrows()]
            tests += [f"At {_place(point)}: {line}" for line in own._test_lines()]
        return Summary.of([self.simulations[0]._heading()], rows, [*tests, *self.notes])

    def to_dict(self) -> dict[str, Any]:
        """The settings, the formulas of each combination, `table`, `tests` and `notes` as strict JSON."""
        content = {name: getattr(self.simulations[0], name) for name in ("runs", "seed", "level", "interval")}
        content["points"] = [
            {"values": dict(point), "formulas": own.formulas}
            for point, own in zip(self.points, self.simulations, strict=True)
        ]
        content |= {"table": self.table, "tests": self.tests, "notes": self.notes}
        return stored.header("simulation_grid") | stored.plain(content) | stored.messages_of(self)


def _place(point: Mapping[str, str]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in point.items())
