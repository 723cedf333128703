"""Bands, tests of a constant effect and residuals, and what all analyses of an additive fit share."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sccsformula.analyses.bootstrap import check_runs
from sccsformula.analyses.refits import reason
from sccsformula.data.clock import Clock
from sccsformula.data.clusters import Clustering, clusters_of
from sccsformula.designs.aalen.estimate import AdditiveEstimate, estimate_additive
from sccsformula.designs.aalen.fit import AdditiveFit, figure_text, pointwise, term_positions
from sccsformula.designs.aalen.influence import MultiplierDraws, multiplier_draws, residual_spread
from sccsformula.designs.aalen.record import read_times, time_index
from sccsformula.designs.aalen.risk_sets import spaced
from sccsformula.designs.base import Design
from sccsformula.errors import ConvergenceError, DataError, LimitError, UsageError
from sccsformula.fitting import fit_request
from sccsformula.language import ir
from sccsformula.language.arguments import Column
from sccsformula.language.edit import update, without_parts, without_terms
from sccsformula.language.values import call
from sccsformula.messages import (
    Count,
    Message,
    Safe,
)
from sccsformula.plots import additive as plots
from sccsformula.results import stored
from sccsformula.results.base import Result
from sccsformula.results.student import check_level
from sccsformula.results.text import Summary, p_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 60
_WITHOUT_FRAILTY = Message(
    "how-to-read", "These are the curves of the model without frailty; robust errors allow for it."
)
_FEW_CLUSTERS = 30
_TIMES = 200
_READING = (
    Message(
        "how-to-read",
        "Under the right model sd stays near 1; it rises if people differ more than the model allows.",
    ),
    Message(
        "how-to-read",
        "An event in a person with a tiny fitted intensity blows sd up. pooled_sd divides totals instead.",
    ),
    Message(
        "how-to-read",
        "no_variance counts the people left out of sd because their fitted variance is not above zero.",
    ),
)


def estimate_of(fit: Any) -> AdditiveEstimate:
    if not isinstance(fit, AdditiveFit):
        raise UsageError(
            "This analysis takes an additive fit: one whose design is aalen(id).", code="wrong-design"
        )
    return fit.origin.estimate


def unpenalised_estimate(fit: Any) -> AdditiveEstimate:
    """For tests, which a penalty would bias."""
    found = estimate_of(fit)
    if found.process.rows.l1.any() or found.process.rows.l2.any():
        raise UsageError(
            "A penalty biases this analysis. Fit the model without penalize().", code="not-applicable"
        )
    return found


def number_of_runs(runs: int, other_name: str, other: int | None) -> int:
    """`runs`, unless it is given under its other name."""
    name, value = ("runs", runs) if other is None else (other_name, other)
    check_runs(value, name)
    return int(value)


def seed_of(fit: AdditiveFit, seed: Any) -> int:
    """`seed`, or the fit's own."""
    if seed is not None and (
        isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0
    ):
        raise UsageError(f"seed must be a whole number from 0, not {seed!r}.", code="invalid-option")
    return fit.seed if seed is None else int(seed)


def named_clusters(fit: AdditiveFit, cluster: Any) -> Clustering:
    """The clusters in the column named `cluster`, or those of the fit's frailty."""
    column = fit.origin.cluster if cluster is None else None
    if column is None and not isinstance(cluster, str):
        raise UsageError(
            'Name the column that holds the clusters, as in cluster="district".', code="missing-argument"
        )
    if len(fit.origin.people) > fit.record.n_people:
        raise UsageError(
            "This compares people on one time line, and here their rows overlap across strata.",
            code="not-applicable",
        )
    return clusters_of(fit.origin.people, column or Column(cluster))


@dataclass(frozen=True, eq=False, repr=False)
class AdditiveAnalysis(Result):
    """A `table`, with `notes` on how to read it and further `details` by title. Frames are copies."""

    title: str
    _table: pd.DataFrame
    notes: tuple[Message, ...]
    _details: Mapping[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def table(self) -> pd.DataFrame:
        """The main table."""
        return self._table.copy()

    @property
    def details(self) -> dict[str, pd.DataFrame]:
        """Further tables, by title."""
        return {title: frame.copy() for title, frame in self._details.items()}

    def summary(self) -> Summary:
        shown = self._table.head(_MOST_ROWS).reset_index()
        columns = [[_cell(str(name), value) for value in shown[name]] for name in shown]
        rows = [list(map(str, shown)), *zip(*columns, strict=True)]
        hidden = len(self._table) - len(shown)
        rest = [f"And {hidden:,} more rows, in `table`."] if hidden else []
        return Summary.of([self.title], rows, [*rest, *self.notes])

    def to_dict(self) -> dict[str, Any]:
        content = {"title": self.title, "table": self._table, "notes": self.notes}
        return stored.header("additive_analysis") | stored.plain(content) | stored.messages_of(self)


@dataclass(frozen=True, eq=False, repr=False)
class PlottedAnalysis(AdditiveAnalysis):
    """An analysis that has a figure."""

    _draw: Callable[..., Any] = field(kw_only=True)

    def plot(self, ax: Axes | Sequence[Axes] | None = None) -> Axes:
        """Draw the figure.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. Several curves may have one each.

        Returns
        -------
        Axes
        """
        return self._draw(ax=ax)


def _cell(column: str, value: Any) -> str:
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    if not isinstance(value, float):
        return str(value)
    if column in ("time", "cluster"):
        return f"{value:.10g}"
    return p_text(value) if column.startswith("p_") else figure_text(value)


def constancy(
    fit: AdditiveFit,
    terms: Sequence[str] | None = None,
    *,
    runs: int = 1000,
    until: Any = None,
    level: float = 0.95,
    seed: int | None = None,
    draws: int | None = None,
) -> PlottedAnalysis:
    """Test whether each effect is constant over time, by the integrated square and by the supremum.

    Parameters
    ----------
    fit : AdditiveFit
        A fit of `aalen(id)`, with its data.
    terms : sequence of str, optional
        By default, all.
    runs : int
        How many multiplier draws. `draws` is another name for it.
    until : number or date, optional
        Leaves out later times, when few are at risk.
    level : float
        The confidence level.
    seed : int, optional
        By default, the fit's.

    Returns
    -------
    PlottedAnalysis
        Both statistics and their p-values, by term. The same draws give `details["bands"]`.

    Examples
    --------
    >>> data = sf.simulate.additive_cohort(people=80, duration=20, clusters=4, seed=1)
    >>> fit = sf.fit("Surv(start, stop, status) ~ x1 | aalen(id)", data)
    >>> list(sf.additive.constancy(fit, runs=200).table.index)
    ['Intercept', 'x1']
    """
    found, curves, notes = _drawn_curves(fit, terms, number_of_runs(runs, "draws", draws), until, level, seed)
    columns = {"integrated_square": found.observed[0], "p_integrated_square": found.p_values[0]}
    columns |= {"supremum": found.observed[1], "p_supremum": found.p_values[1]}
    table = pd.DataFrame(columns, pd.Index(curves, name="term"))
    notes = (
        Message(
            "how-to-read",
            "A small p says that the effect changes with time: its cumulative coefficient is not a line.",
        ),
        *notes,
    )
    draw = partial(plots.cumulative, curves)
    return PlottedAnalysis("Tests of a constant effect", table, notes, {"bands": stacked(curves)}, _draw=draw)


def bands(
    fit: AdditiveFit,
    terms: Sequence[str] | None = None,
    *,
    runs: int = 1000,
    until: Any = None,
    level: float = 0.95,
    seed: int | None = None,
    draws: int | None = None,
) -> PlottedAnalysis:
    """Cumulative coefficients with robust pointwise intervals and simultaneous bands.

    Parameters
    ----------
    fit : AdditiveFit
        A fit of `aalen(id)`, with its data.
    terms : sequence of str, optional
        By default, all.
    runs : int
        How many multiplier draws. `draws` is another name for it.
    until : number or date, optional
        Leaves out later times, when few are at risk.
    level : float
        The confidence level.
    seed : int, optional
        By default, the fit's.

    Returns
    -------
    PlottedAnalysis
        By term and time: the estimate, its `ci_` limits and its `band_` limits.

    Examples
    --------
    >>> data = sf.simulate.additive_cohort(people=80, duration=20, clusters=4, seed=1)
    >>> fit = sf.fit("Surv(start, stop, status) ~ x1 | aalen(id)", data)
    >>> list(sf.additive.bands(fit, ["x1"], runs=200).table.columns[-2:])
    ['band_lower', 'band_upper']
    """
    _, curves, notes = _drawn_curves(fit, terms, number_of_runs(runs, "draws", draws), until, level, seed)
    title = f"Cumulative coefficients with {100 * level:g}% pointwise (ci) and simultaneous (band) limits"
    return PlottedAnalysis(title, stacked(curves), notes, _draw=partial(plots.cumulative, curves))


def _drawn_curves(
    fit: AdditiveFit, terms: Any, draws: int, until: Any, level: float, seed: int | None
) -> tuple[MultiplierDraws, dict[str, pd.DataFrame], tuple[Message, ...]]:
    estimate, seed = unpenalised_estimate(fit), seed_of(fit, seed)
    names, clock = fit.record.names, fit.record.clock
    check_level(level)
    end = np.inf if until is None else read_times([until], clock, "until")[0]
    n_times, chosen = int(np.searchsorted(estimate.times, end, "right")), term_positions(names, terms)
    if n_times < 2:
        raise DataError(
            Message(
                "no-events",
                "A curve needs at least two event times, and there {found}.",
                found="is 1" if n_times else "are none",
            )
        )
    if fit.frailty:
        # Multipliers cannot follow the feedback through estimated frailties, and need none to be valid.
        estimate = estimate_additive(estimate.process.rows)
    found = multiplier_draws(estimate, n_times, chosen, draws, seed)
    notes = [
        Message(
            "interval-method",
            "From {draws:,} multiplier draws by {unit}, seed {seed}, up to time {time}.",
            draws=Safe(draws),
            unit=Safe(fit.record.unit),
            seed=Safe(seed),
            time=clock.text(found.times[-1]),
        )
    ]
    if fit.record.unit != "person" and (count := estimate.process.rows.n_units) < _FEW_CLUSTERS:
        notes.append(
            Message(
                "few-clusters",
                "With only {clusters} clusters, the bands tend to be too narrow.",
                clusters=Count(count),
            )
        )
    if fit.frailty:
        notes.append(_WITHOUT_FRAILTY)
    if len(found.times) < n_times:
        notes.append(
            Message(
                "times-thinned",
                "The curves are looked at on {used} of the {times} event times.",
                used=Count(len(found.times)),
                times=Count(n_times),
            )
        )
    return (
        found,
        dict(zip((names[k] for k in chosen), banded(found, clock, level), strict=True)),
        tuple(notes),
    )


def banded(found: MultiplierDraws, clock: Clock, level: float) -> list[pd.DataFrame]:
    """A frame for each term, indexed by time."""
    index, frames = time_index(found.times, clock), []
    for estimate, error, width in zip(
        found.cumulative.T, found.robust_se.T, found.half_widths(level).T, strict=True
    ):
        frame = pointwise(pd.Series(estimate, index), pd.Series(error, index), level)
        frames.append(frame.assign(band_lower=estimate - width, band_upper=estimate + width))
    return frames


def stacked(curves: dict[Any, pd.DataFrame], name: str = "term") -> pd.DataFrame:
    return pd.concat(curves, names=[name, "time"])


def residuals(fits: AdditiveFit | Mapping[str, AdditiveFit]) -> PlottedAnalysis:
    """The standard deviation of standardised martingale residuals, which stays near 1 in a good model.

    Parameters
    ----------
    fits : AdditiveFit or mapping
        Fits by name, to compare those. One fit is compared in three forms: with fixed covariates only,
        with the dynamic covariate `prior(rate)`, and with frailty.

    Returns
    -------
    PlottedAnalysis
        A row for each model at the last event time, and `details["curves"]` over time.

    Examples
    --------
    >>> data = sf.simulate.additive_cohort(people=80, duration=20, clusters=4, seed=1)
    >>> fit = sf.fit("Surv(start, stop, status) ~ x1 | aalen(id)", data)
    >>> list(sf.additive.residuals({"plain": fit}).table.index)
    ['plain']
    """
    fits, notes = (dict(fits), []) if isinstance(fits, Mapping) else _three_forms(fits)
    if not fits:
        raise UsageError("Give a fit, or at least one by name.", code="missing-argument")
    curves = {str(name): _spread(fit) for name, fit in fits.items()}
    table = stacked({name: curve.tail(1) for name, curve in curves.items()}, "model").reset_index("time")
    title = "Standardised martingale residuals at the last event time"
    details = {"curves": stacked(curves, "model")}
    draw = partial(plots.residual_deviations, {name: curve["sd"] for name, curve in curves.items()})
    return PlottedAnalysis(title, table, (*_READING, *notes), details, _draw=draw)


def _spread(fit: AdditiveFit) -> pd.DataFrame:
    found = estimate_of(fit)
    checkpoints = spaced(len(found.times), _TIMES)[1:]
    index = time_index(found.times[checkpoints - 1], fit.record.clock)
    columns = ["sd", "pooled_sd", "people", "no_variance"]
    table = pd.DataFrame(residual_spread(found, checkpoints), index, columns)
    return table.astype({"people": np.int64, "no_variance": np.int64})


def _three_forms(fit: AdditiveFit) -> tuple[dict[str, AdditiveFit], list[Message]]:
    estimate_of(fit)
    request, fits, notes = fit.origin.request, {}, []
    design = request.design()
    for name, formula in _variants(design, fit.record.clock.dated).items():
        other = replace(request, formula=formula, solver="auto", vcov="paper")
        try:
            fits[name] = fit if _is_same_model(other.design(), design) else fit_request(other)
        except (ConvergenceError, DataError, LimitError) as error:
            notes.append(
                Message(
                    "refit-failed",
                    "The {model} model could not be fitted. {reason}",
                    model=Safe(name),
                    reason=reason(error),
                )
            )
    return fits, notes


def _variants(design: Design, dated: bool) -> dict[str, ir.Formula]:
    """The formula with fixed covariates only, with a dynamic one, and with frailty, by name."""
    model = design.model
    own = without_parts(model.formula, "frailty")
    earlier = [term for term in model.terms if term.counts_earlier_events]
    fixed = without_terms(own, *(term.written for term in earlier))
    held = (product for product in model.products if any(term in earlier for term in product.factors))
    added = ", ".join(f"const({product.text})" if product.constant else product.text for product in held)
    # Dates have no origin to count a rate from.
    prior = call("prior", ir.Name("count" if dated else "rate"))
    return {
        "fixed": fixed,
        f"dynamic: {added or prior}": own if added else update(own, ir.Fragment(prior)),
        "frailty": update(fixed, ir.Fragment(design=model.parts.calls.get("frailty", call("frailty")))),
    }


def _is_same_model(one: Design, other: Design) -> bool:
    terms = [
        {(product.text, product.constant) for product in design.model.products} for design in (one, other)
    ]
    return terms[0] == terms[1] and one.has_frailty == other.has_frailty
