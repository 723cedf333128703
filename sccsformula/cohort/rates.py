"""Absolute rates and risks, and the Mantel-Haenszel rate ratio."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from sccsformula.arrays import Array
from sccsformula.data.people import People
from sccsformula.data.responses import Counts
from sccsformula.designs.base import Design
from sccsformula.designs.cohort.prediction import Prediction
from sccsformula.designs.cohort.set_index import RiskSetIndex
from sccsformula.designs.cohort.strata import level_at
from sccsformula.errors import UsageError
from sccsformula.messages import (
    Message,
    Safe,
)
from sccsformula.plan.coding import Coding
from sccsformula.plan.matrix import listed
from sccsformula.plan.model import Model
from sccsformula.plan.moments import constant_pieces
from sccsformula.results.base import Result
from sccsformula.results.fit import Fit
from sccsformula.results.student import normal_quantile
from sccsformula.results.text import Summary, estimate_text, p_text
from sccsformula.terms.variable import Variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def require_fit(fit: Any, name: str) -> Fit:
    if not isinstance(fit, Fit):
        raise UsageError(
            f"{name} takes a fit with coefficients, from sccsformula.fit, not {type(fit).__name__}.",
            code="wrong-design",
        )
    return fit


def timed_design(fit: Any, name: str) -> Design:
    design = require_fit(fit, name).origin.request.design()
    if isinstance(design.model.response, Counts):
        raise UsageError(f"{name} needs times, and counts() rows have none.", code="not-applicable")
    return design


def predict(
    fit: Fit,
    times: Any = None,
    profile: Mapping[str, Any] | None = None,
    *,
    start: Any = None,
    level: float = 0.95,
) -> Prediction:
    """The intensity and its integral over time for one person, as in `Fit.predict`.

    Parameters
    ----------
    fit : Fit
        A fit of `cohort(id)`, alone or with `base()`.
    times : number, date or sequence, optional
        By default, all the time that the data cover.
    profile : mapping, optional
        The person's values by column. Terms that it leaves out stay at their reference.
    start : number or date, optional
        When the integral begins. By default, the start of the data.
    level : float
        The confidence level.

    Returns
    -------
    Prediction

    Examples
    --------
    >>> data = sf.simulate.vaccinated_cohort(people=2000, seed=1)
    >>> fit = sf.fit("event ~ expo(0:7) | cohort(id) + time(continuous)", data, solver="native")
    >>> sf.cohort.predict(fit, [60, 90], {"expo": 60}).table["time"].tolist()
    [60.0, 90.0]
    """
    return require_fit(fit, "predict").predict(times, profile, start=start, level=level)


def baseline(fit: Fit, *, level: float = 0.95) -> Prediction:
    """The intensity and its integral over time without exposure, at the reference of every covariate.

    Parameters
    ----------
    fit : Fit
        A fit of `cohort(id)`, alone or with `base()`.
    level : float
        The confidence level.

    Returns
    -------
    Prediction

    Examples
    --------
    >>> data = sf.simulate.vaccinated_cohort(people=2000, seed=1)
    >>> fit = sf.fit("event ~ expo(0:7) | cohort(id) + time(continuous)", data, solver="native")
    >>> sf.cohort.baseline(fit).table["cumulative"].is_monotonic_increasing
    True
    """
    return require_fit(fit, "baseline").predict(level=level)


@dataclass(frozen=True, eq=False, repr=False)
class MantelHaenszel(Result):
    """The result of `mantel_haenszel`."""

    _table: pd.DataFrame
    level: float
    skipped: tuple[str, ...]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each level against its reference, on the log scale."""
        return self._table.copy()

    @property
    def notes(self) -> list[Message]:
        """What the ratios allow for, and which terms have none."""
        notes = [
            Message(
                "how-to-read",
                "Each ratio is adjusted for time and any strata, and not for the formula's other terms.",
            )
        ]
        if self.skipped:
            notes.append(
                Message(
                    "no-ratio",
                    "No ratio for terms without levels: {terms}.",
                    terms=Safe(listed(list(self.skipped))),
                )
            )
        return notes

    def summary(self) -> Summary:
        rows = [["", "against", "events", f"rate ratio ({100 * self.level:g}% interval)", "p"]]
        for row in self._table.itertuples():
            ratio = estimate_text(row.estimate, row.ci_lower, row.ci_upper)
            events = f"{row.events:,} and {row.reference_events:,}"
            rows.append([row.term, row.reference, events, ratio, p_text(row.p_value)])
        return Summary.of(["Mantel-Haenszel rate ratios over full risk sets."], rows, self.notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw a forest plot of the ratios.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Axes
        """
        from sccsformula.plots.estimates import forest

        return forest(self._table.set_index("term"), "rate ratio", self.level, ax)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"level": self.level}


def mantel_haenszel(fit: Fit, *, level: float = 0.95) -> MantelHaenszel:
    """Rate ratios over full risk sets, for every risk window, factor level and 0/1 covariate.

    Parameters
    ----------
    fit : Fit
        A fit of `cohort(id)`, whatever its sampling.
    level : float
        The confidence level.

    Returns
    -------
    MantelHaenszel

    Examples
    --------
    >>> data = sf.simulate.vaccinated_cohort(people=2000, seed=1)
    >>> fit = sf.fit("event ~ expo(0:7) | cohort(id) + time(continuous)", data, solver="native")
    >>> sf.cohort.mantel_haenszel(fit).table["term"].tolist()
    ['expo[0:7]']
    """
    design, quantile = timed_design(fit, "mantel_haenszel"), normal_quantile(level)
    if design.self_controlled:
        raise UsageError(
            f"Risk sets need the whole cohort, so use cohort(id) and not the {design.title}.",
            code="wrong-design",
        )
    people = Coding.of(design.model, fit.origin.request.people(design), intercept=None).people
    terms = [term for term in design.model.terms if term.role not in ("time", "offset") and not term.has_gaps]
    if strata := design.model.strata:
        terms = [term for term in terms if not set(term.columns) <= set(strata.columns) or not term.columns]
    found = {term.text: list(_comparisons(design.model, people, term.variable(people))) for term in terms}
    rows = [row for own in found.values() for row in own]
    if not rows:
        raise UsageError(
            "mantel_haenszel compares levels: it needs expo(), a factor or a 0/1 covariate.",
            code="not-applicable",
        )
    table = pd.DataFrame(
        rows, columns=["term", "reference", "events", "reference_events", "estimate", "std_error"]
    )
    estimate, error = table["estimate"], table["std_error"]
    limits = {"ci_lower": estimate - quantile * error, "ci_upper": estimate + quantile * error}
    table = table.assign(**limits, p_value=2 * special.ndtr(-(estimate / error).abs()))
    return MantelHaenszel(table, level, tuple(text for text, own in found.items() if not own))


def _comparisons(model: Model, people: People, variable: Variable) -> Iterator[tuple[Any, ...]]:
    if variable.basis is not None or variable.smooth:
        return
    pieces, events = constant_pieces(people, [variable], people.spells), people.events
    held = variable.at(people, pieces.person, pieces.moment)
    if not (variable.factor or np.isin(held, (0, 1)).all()):
        return
    labels = variable.labels if variable.factor else (f"{variable.labels[0]} = 0", variable.labels[0])
    level = level_at(model, people, events.person, events.time)
    sets = RiskSetIndex.of(level, events.time)
    first, last = sets.ranges(level_at(model, people, pieces.person, pieces.stop), pieces.start, pieces.stop)
    own, at_event = sets.of_events(level, events.time), variable.at(people, *events[:2])

    def tally(code: int) -> tuple[Array, Array]:
        """The level's events and its number at risk, in each risk set."""
        entering, leaving = (
            np.bincount(end[held == code], minlength=len(sets.keys) + 1) for end in (first, last)
        )
        return np.bincount(own[at_event == code], minlength=len(sets.keys)), np.cumsum(entering - leaving)[
            :-1
        ]

    reference, *others = np.unique(held).astype(int)
    unexposed, name = tally(reference), labels[reference] or f"{variable.name}[none]"
    for code in others:
        exposed = tally(code)
        yield (
            labels[code],
            name,
            exposed[0].sum(),
            unexposed[0].sum(),
            *_mantel_haenszel(*exposed, *unexposed),
        )


def _mantel_haenszel(
    events: Array, at_risk: Array, other_events: Array, others: Array
) -> tuple[float, float]:
    """The log ratio, and the standard error of Greenland and Robins (1985)."""
    size = np.maximum(at_risk + others, 1)
    above, below = events @ (others / size), other_events @ (at_risk / size)
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = (events + other_events) @ (at_risk / size * others / size) / (above * below)
        return np.log(above / below), np.sqrt(variance) if above * below else np.nan
