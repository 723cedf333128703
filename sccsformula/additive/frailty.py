"""Refits of a frailty model: on bootstrap samples, and on separate periods."""

from __future__ import annotations

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sccsformula.additive.analysis import AdditiveAnalysis, PlottedAnalysis, estimate_of, repeats, seed_of
from sccsformula.arrays import Array, offsets, ragged
from sccsformula.designs.aalen.design import frailty_of
from sccsformula.designs.aalen.estimate import AdditiveEstimate, estimate
from sccsformula.designs.aalen.fit import AdditiveFit
from sccsformula.designs.aalen.record import period_name, read_times
from sccsformula.designs.aalen.risk_sets import CountingRows
from sccsformula.errors import ConvergenceError, DataError, UsageError, counted
from sccsformula.parallel import run_jobs, seeds
from sccsformula.plots import additive as plots
from sccsformula.results.fit import normal_quantile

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
        return estimate(rows, bool(self.variances), "glum" if rows.l1.any() else "native", self.start)

    def figures(self, found: AdditiveEstimate) -> list[float]:
        curves = found.increments[found.times <= self.time].sum(axis=0)
        return [*(getattr(frailty_of(found), name) for name in self.variances), *curves, *found.statistic]


def bootstrap(
    fit: AdditiveFit,
    samples: int = 100,
    *,
    time: Any = None,
    level: float = 0.95,
    seed: int | None = None,
    workers: int | None = None,
    client: Any = None,
) -> AdditiveAnalysis:
    """Errors and percentile intervals of the frailty variances and of the cumulative coefficients.

    The latter are at `time`, or the last event time, and come with the weighted test of no effect on its
    bootstrap error. People are resampled, or whole clusters if the frailty has them.
    """
    found, samples, seed = estimate_of(fit), repeats("samples", samples), seed_of(fit, seed)
    normal_quantile(level)
    time = found.times[-1] if time is None else read_times([time], fit.record.clock, "time")[0]
    refit = _Refit.of(fit, time)
    jobs = run_jobs(
        _sample, seeds(seed, samples), shared=refit, workers=workers, client=client, progress="Bootstrap"
    )
    draws = pd.DataFrame([job for job in jobs if not isinstance(job, str)])
    notes = _bootstrap_notes(refit, [job for job in jobs if isinstance(job, str)], draws, seed)
    names = pd.Index(
        [*refit.variances, *(f"cumulative {name}" for name in fit.record.names)], name="quantity"
    )
    table = _errors(np.array(refit.figures(found)), draws, len(names), level).set_axis(names)
    if refit.rows.l1.any():
        table[["z", "p_value"]] = np.nan
    title = (
        f"Bootstrap errors and {100 * level:g}% percentile intervals at time {fit.record.clock.text(time)}"
    )
    return AdditiveAnalysis(
        title, table, notes, {"samples": draws.iloc[:, : len(names)].set_axis(names, axis=1)}
    )


def _errors(figures: Array, draws: pd.DataFrame, n_rows: int, level: float) -> pd.DataFrame:
    """Past the first `n_rows` figures come the test statistics, which belong to the last rows."""
    table = pd.DataFrame({"estimate": figures, "std_error": draws.std()})
    table["ci_lower"], table["ci_upper"] = draws.quantile((1 - level) / 2), draws.quantile((1 + level) / 2)
    z = (table["estimate"] / table["std_error"]).iloc[n_rows:]
    z.index -= len(z)
    return table.iloc[:n_rows].assign(z=z, p_value=2 * special.ndtr(-z.abs()))


def _sample(refit: _Refit, seed: int) -> list[float] | str:
    try:
        return refit.figures(refit.on(_resampled(refit.rows, np.random.default_rng(seed))))
    except (ConvergenceError, DataError) as error:
        return str(error)


def _resampled(rows: CountingRows, random: np.random.Generator) -> CountingRows:
    if rows.cluster is None:
        return rows.of_people(random.integers(0, rows.n_people, rows.n_people))
    sizes = np.bincount(rows.cluster)
    drawn = random.integers(0, len(sizes), len(sizes))
    # A cluster that is drawn twice becomes two clusters.
    cluster, member = ragged(offsets(sizes)[drawn], sizes[drawn])
    return rows.of_people(np.argsort(rows.cluster, kind="stable")[member], cluster)


def _bootstrap_notes(refit: _Refit, failures: list[str], draws: pd.DataFrame, seed: int) -> tuple[str, ...]:
    if len(draws) < 2:
        raise ConvergenceError(
            f"Only {counted(len(draws), 'bootstrap sample')} could be fitted. {failures[0]}"
        )
    units = "people" if refit.rows.cluster is None else "clusters"
    notes = [f"From {len(draws):,} samples of {units}, seed {seed}. z tests for no effect over all times."]
    if len(draws) < _FEW_SAMPLES:
        notes.append("So few samples give only rough errors, and intervals that are too narrow.")
    if failures:
        notes.append(f"{counted(len(failures), 'more sample')} could not be fitted. The first: {failures[0]}")
    if refit.variances and (zeros := int((draws[0] == 0).sum())):
        fraction = ", where the shared fraction is undefined" * (len(refit.variances) > 1)
        notes.append(f"The variance is zero in {counted(zeros, 'sample')}{fraction}.")
    return tuple(notes)


def frailty_by_period(
    fit: AdditiveFit, ends: Any, *, workers: int | None = None, client: Any = None
) -> PlottedAnalysis:
    """A separate frailty model on each period, as in the paper's Table IV.

    `ends` are the last times of all periods but the last. Frailties start afresh in each period.
    """
    found = estimate_of(fit)
    if fit.frailty is None:
        raise UsageError("This fit has no frailty. Add + frailty() to its design.")
    rows, clock, refit = found.process.rows, fit.record.clock, _Refit.of(fit)._replace(start=(0.0, 0.0))
    periods = list(pairwise(_edges(fit, rows, read_times(ends, clock, "ends"))))
    jobs = run_jobs(_period, periods, shared=refit, workers=workers, client=client, progress="Periods")
    names = [period_name(*period, clock) for period in periods]
    table = pd.DataFrame(
        [*(row for row, _ in jobs), _period_row(found)], pd.Index([*names, "all"], name="period")
    )
    notes = [f"{name} could not be fitted. {why}" for name, (_, why) in zip(names, jobs, strict=True) if why]
    notes.append("Short periods have few events, so their variances differ widely by chance alone.")
    if table["floored_cases"].any():
        notes.append("floored_cases have events but no fitted intensity, which inflates the variance.")
    draw = partial(plots.variances_by_period, table)
    return PlottedAnalysis("Frailty variances on separate periods", table, tuple(notes), _draw=draw)


def _edges(fit: AdditiveFit, rows: CountingRows, ends: Array) -> Array:
    first, last, clock = rows.start.min(), rows.stop.max(), fit.record.clock
    edges = np.concatenate([[first], ends[:-1] if len(ends) and ends[-1] == last else ends, [last]])
    if (np.diff(edges) <= 0).any():
        raise UsageError(f"ends must rise, within the time observed, {period_name(first, last, clock)}.")
    if not clock.continuous and (ends % 1).any():
        raise UsageError("ends must be whole days, as the fit's times are.")
    return edges


def _period(refit: _Refit, period: tuple[float, float]) -> tuple[dict[str, float], str]:
    rows = refit.rows.between(*period)
    try:
        return _period_row(refit.on(rows)), ""
    except (ConvergenceError, DataError) as error:
        counts = {"events": 0, "skipped_events": int(rows.events.sum()), "floored_cases": 0}
        return dict.fromkeys(_VARIANCES[:3], np.nan) | counts, str(error)


def _period_row(found: AdditiveEstimate) -> dict[str, float]:
    variances = {name: getattr(frailty_of(found), name) for name in _VARIANCES[:3]}
    counts = {"events": found.process.risk.event_counts.sum(), "skipped_events": found.skipped_events}
    return (
        variances | {name: int(n) for name, n in counts.items()} | {"floored_cases": found.unexplained_people}
    )
