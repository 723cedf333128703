"""Refits of a frailty model: on bootstrap samples, and on separate periods."""

from __future__ import annotations

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sccsformula.additive.analysis import (
    AdditiveAnalysis,
    PlottedAnalysis,
    estimate_of,
    number_of_runs,
    seed_of,
)
from sccsformula.analyses.bootstrap import Resamples
from sccsformula.analyses.refits import reason
from sccsformula.arrays import Array, offsets, ragged
from sccsformula.designs.aalen.design import frailty_of
from sccsformula.designs.aalen.estimate import AdditiveEstimate, estimate_additive
from sccsformula.designs.aalen.fit import AdditiveFit
from sccsformula.designs.aalen.record import period_name, read_times
from sccsformula.designs.aalen.risk_sets import CountingRows
from sccsformula.errors import ConvergenceError, DataError, UsageError
from sccsformula.messages import (
    Count,
    Message,
    Safe,
)
from sccsformula.parallel import run_jobs
from sccsformula.plots import additive as plots
from sccsformula.results.student import check_level

_FEW_SAMPLES = 50
_VARIANCES = ("variance", "shared", "individual", "shared_fraction")


class _Refit(NamedTuple):
    rows: CountingRows
    start: tuple[float, float]
    variances: tuple[str, ...]
    time: float = np.inf

    @classmethod
    def of(cls, fit: AdditiveFit, time: float = np.inf) -> _Refit:
        process = fit.origin.estimate.process
        variances = () if fit.frailty is None else _VARIANCES if fit.frailty.n_clusters else _VARIANCES[:1]
        return cls(process.rows, (process.frailty.shared, process.frailty.individual), variances, time)

    def on(self, rows: CountingRows) -> AdditiveEstimate:
        return estimate_additive(rows, bool(self.variances), "native", self.start)

    def figures(self, found: AdditiveEstimate) -> list[float]:
        curves = found.increments[found.times <= self.time].sum(axis=0)
        curves[self.rows.n_curves :] = found.process.rates
        return [*(getattr(frailty_of(found), name) for name in self.variances), *curves, *found.statistic]


def bootstrap(
    fit: AdditiveFit,
    runs: int = 100,
    *,
    time: Any = None,
    level: float = 0.95,
    seed: int | None = None,
    workers: int | None = None,
    client: Any = None,
    samples: int | None = None,
) -> AdditiveAnalysis:
    """Errors and percentile intervals of the frailty variances and of the cumulative coefficients.

    People are resampled, or whole clusters if the frailty or `cluster()` has them.

    Parameters
    ----------
    fit : AdditiveFit
        A fit of `aalen(id)`, with its data.
    runs : int
        How many resamples. `samples` is another name for it.
    time : number or date, optional
        When the coefficients are read. By default, the last event time.
    level : float
        The confidence level.
    seed : int, optional
        By default, the fit's.
    workers, client : optional
        How many processes share the work, or a Dask client. The answer is the same.

    Returns
    -------
    AdditiveAnalysis
        A row for each quantity, with the weighted test of no effect on its bootstrap error.
        `details["samples"]` has the figures of each resample.

    Examples
    --------
    >>> data = sf.simulate.additive_cohort(people=80, duration=20, clusters=4, seed=1)
    >>> fit = sf.fit("Surv(start, stop, status) ~ x1 | aalen(id)", data)
    >>> list(sf.additive.bootstrap(fit, 10).table.index)
    ['cumulative Intercept', 'cumulative x1']
    """
    found, runs, seed = estimate_of(fit), number_of_runs(runs, "samples", samples), seed_of(fit, seed)
    check_level(level)
    time = found.times[-1] if time is None else read_times([time], fit.record.clock, "time")[0]
    refit = _Refit.of(fit, time)
    figures = refit.figures(found)
    resamples = Resamples.run(
        _resample, refit, n_figures=len(figures), runs=runs, seed=seed, workers=workers, client=client
    )
    draws = pd.DataFrame(resamples.draws).dropna(how="all").reset_index(drop=True)
    notes = _bootstrap_notes(refit, resamples, draws, seed)
    constant = refit.rows.names[refit.rows.n_curves :]
    names = pd.Index(
        [*refit.variances, *(f"cumulative {name}" for name in fit.record.names), *constant], name="quantity"
    )
    table = _errors(figures, resamples, len(names), level).set_axis(names)
    if refit.rows.l1.any():
        table[["z", "p_value"]] = np.nan
    when = fit.record.clock.text(time)
    title = f"Bootstrap errors and {100 * level:g}% percentile intervals at time {when}"
    details = {"samples": draws.iloc[:, : len(names)].set_axis(names, axis=1)}
    return AdditiveAnalysis(title, table, notes, details)


def _errors(figures: list[float], resamples: Resamples, n_rows: int, level: float) -> pd.DataFrame:
    """Past the first `n_rows` figures come the test statistics, which belong to the last rows."""
    table = resamples.table(level)[["std_error", "ci_lower", "ci_upper"]].copy()
    table.insert(0, "estimate", figures)
    z = (table["estimate"] / table["std_error"]).iloc[n_rows:]
    z.index -= len(z)
    return table.iloc[:n_rows].assign(z=z, p_value=2 * special.ndtr(-z.abs()))


def _resample(refit: _Refit, seed: int) -> list[float]:
    return refit.figures(refit.on(_redrawn(refit.rows, np.random.default_rng(seed))))


def _redrawn(rows: CountingRows, random: np.random.Generator) -> CountingRows:
    if rows.units is None:
        return rows.of_people(random.integers(0, rows.n_people, rows.n_people))
    sizes = np.bincount(rows.units)
    drawn = random.integers(0, len(sizes), len(sizes))
    draw, member = ragged(offsets(sizes)[drawn], sizes[drawn])
    people = np.argsort(rows.units, kind="stable")[member]
    # A cluster that is drawn twice becomes two clusters.
    return rows.of_people(
        people, None if rows.cluster is None else draw * rows.n_people + rows.cluster[people]
    )


def _bootstrap_notes(
    refit: _Refit, resamples: Resamples, draws: pd.DataFrame, seed: int
) -> tuple[Message, ...]:
    if len(draws) < 2:
        raise ConvergenceError(
            Message(
                "resamples-failed",
                "Only {samples} could be fitted. {reason}",
                samples=Count(len(draws), "bootstrap sample"),
                reason=resamples.notes[0],
            )
        )
    units = "people" if refit.rows.units is None else "clusters"
    notes = [
        Message(
            "interval-method",
            "From {samples:,} samples of {units}, seed {seed}. z tests for no effect over all times.",
            samples=Safe(len(draws)),
            units=Safe(units),
            seed=Safe(seed),
        )
    ]
    if len(draws) < _FEW_SAMPLES:
        notes.append(
            Message(
                "few-resamples", "So few samples give only rough errors, and intervals that are too narrow."
            )
        )
    notes += resamples.notes
    if refit.variances and (zeros := int((draws[0] == 0).sum())):
        fraction = ", where the shared fraction is undefined" if len(refit.variances) > 1 else ""
        notes.append(
            Message(
                "frailty-zero",
                "The variance is zero in {samples}{_fraction}.",
                samples=Count(zeros, "sample"),
                _fraction=Safe(fraction),
            )
        )
    return tuple(notes)


def frailty_by_period(
    fit: AdditiveFit, ends: Any, *, workers: int | None = None, client: Any = None
) -> PlottedAnalysis:
    """A separate frailty model on each period, as in Table IV of Elgmati et al. (2008).

    Parameters
    ----------
    fit : AdditiveFit
        A fit with `frailty()`.
    ends : sequence of numbers or dates
        The last times of all periods but the last. Frailties start afresh in each period.
    workers, client : optional
        How many processes share the work, or a Dask client. The answer is the same.

    Returns
    -------
    PlottedAnalysis
        The variances and events of each period, and of all the time.

    Examples
    --------
    >>> data = sf.simulate.additive_cohort(people=40, duration=20, seed=1)
    >>> fit = sf.fit("Surv(start, stop, status) ~ x1 | aalen(id) + frailty()", data)
    >>> len(sf.additive.frailty_by_period(fit, [10]).table)
    3
    """
    found = estimate_of(fit)
    if fit.frailty is None:
        raise UsageError("This fit has no frailty. Add + frailty() to its design.", code="no-frailty")
    rows, clock, refit = found.process.rows, fit.record.clock, _Refit.of(fit)._replace(start=(0.0, 0.0))
    periods = list(pairwise(_edges(fit, rows, read_times(ends, clock, "ends"))))
    jobs = run_jobs(_period, periods, shared=refit, workers=workers, client=client, progress="Periods")
    names = [period_name(*period, clock) for period in periods]
    table = pd.DataFrame(
        [*(row for row, _ in jobs), _period_row(found)], pd.Index([*names, "all"], name="period")
    )
    notes = [
        Message("refit-failed", "{period} could not be fitted. {reason}", period=name, reason=why)
        for name, (_, why) in zip(names, jobs, strict=True)
        if why
    ]
    notes.append(
        Message(
            "how-to-read", "Short periods have few events, so their variances differ widely by chance alone."
        )
    )
    if table["floored_cases"].any():
        notes.append(
            Message(
                "frailty-floored",
                "floored_cases have events but no fitted intensity, which inflates the variance.",
            )
        )
    draw = partial(plots.variances_by_period, table)
    return PlottedAnalysis("Frailty variances on separate periods", table, tuple(notes), _draw=draw)


def _edges(fit: AdditiveFit, rows: CountingRows, ends: Array) -> Array:
    first, last, clock = rows.start.min(), rows.stop.max(), fit.record.clock
    edges = np.concatenate([[first], ends[:-1] if len(ends) and ends[-1] == last else ends, [last]])
    if (np.diff(edges) <= 0).any():
        raise UsageError(
            Message(
                "invalid-option",
                "ends must rise, within the time observed, {period}.",
                period=period_name(first, last, clock),
            )
        )
    if not clock.continuous and (ends % 1).any():
        raise UsageError("ends must be whole days, as the fit's times are.", code="invalid-option")
    return edges


def _period(refit: _Refit, period: tuple[float, float]) -> tuple[dict[str, float], str]:
    rows = refit.rows.between(*period)
    try:
        return _period_row(refit.on(rows)), ""
    except (ConvergenceError, DataError) as error:
        counts = {"events": 0, "skipped_events": int(rows.events.sum()), "floored_cases": 0}
        return dict.fromkeys(_VARIANCES[:3], np.nan) | counts, reason(error)


def _period_row(found: AdditiveEstimate) -> dict[str, float]:
    variances = {name: getattr(frailty_of(found), name) for name in _VARIANCES[:3]}
    counts = {"events": found.process.risk.event_counts.sum(), "skipped_events": found.skipped_events}
    return (
        variances | {name: int(n) for name, n in counts.items()} | {"floored_cases": found.unexplained_people}
    )
