"""The bootstrap over people. Where the design allows, a resample is a set of weights on one plan."""

from __future__ import annotations

import numbers
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sccsformula.analyses.refits import reason
from sccsformula.arrays import Array, ragged
from sccsformula.data.table import Table, match_labels
from sccsformula.designs.base import Design
from sccsformula.designs.request import Request
from sccsformula.designs.time_clusters import estimate_by_period, period_problem
from sccsformula.errors import ConvergenceError, DataError, UsageError
from sccsformula.fitting import fit_request
from sccsformula.language import ir
from sccsformula.language.edit import replaced
from sccsformula.messages import (
    Count,
    Message,
    counted,
)
from sccsformula.parallel import run_jobs, seeds
from sccsformula.results.base import Result
from sccsformula.results.fit import Fit
from sccsformula.results.layout import label_of
from sccsformula.results.student import check_level
from sccsformula.results.text import Summary, estimate_text
from sccsformula.solve.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_RUNS = 1_000_000
_FEW_UNITS = 30
_DRAW = "(draw)"


def check_runs(runs: object, name: str = "runs") -> None:
    if not isinstance(runs, numbers.Integral) or not 2 <= int(runs) <= _MOST_RUNS:
        raise UsageError(
            f"{name} must be a whole number from 2 to {_MOST_RUNS:,}, not {runs!r}.", code="invalid-option"
        )


def percentile_limits(draws: Array, level: float) -> Array:
    """The limits are draws themselves, never a mean of two, so infinite draws count like any other."""
    known = draws[~np.isnan(draws)]
    if not len(known):
        return np.full(2, np.nan)
    return np.quantile(known, [(1 - level) / 2, (1 + level) / 2], method="inverted_cdf")


@dataclass(frozen=True, eq=False)
class Resamples:
    """The figures of every resample, for any kind of fit."""

    # A row for each resample, which is NaN if it failed.
    draws: Array
    # Each reason for a failure with its count, the commonest first.
    failures: tuple[tuple[Message, int], ...]

    @classmethod
    def run(
        cls,
        refit: Callable[[Any, int], Array | Sequence[float]],
        shared: Any,
        *,
        n_figures: int,
        runs: int,
        seed: int,
        workers: int | None = None,
        client: Any = None,
    ) -> Resamples:
        """`refit(shared, seed)` draws one resample and gives its figures, or fails with an error."""
        check_runs(runs)
        job = partial(_attempt, refit)
        found = run_jobs(
            job, seeds(seed, runs), shared=shared, workers=workers, client=client, progress="bootstrap"
        )
        failures = Counter(draw for draw in found if isinstance(draw, Message))
        draws = [np.full(n_figures, np.nan) if isinstance(draw, str) else draw for draw in found]
        return cls(np.array(draws, dtype=float), tuple(failures.most_common()))

    def table(self, level: float) -> pd.DataFrame:
        """A row for each figure. The standard error is that of the finite draws."""
        rows = [
            (
                pd.Series(draws[np.isfinite(draws)]).std(),
                *percentile_limits(draws, level),
                int(np.isinf(draws).sum()),
                int(np.isnan(draws).sum()),
            )
            for draws in self.draws.T
        ]
        return pd.DataFrame(rows, columns=["std_error", "ci_lower", "ci_upper", "infinite", "missing"])

    @property
    def notes(self) -> list[Message]:
        return [
            Message(
                "resamples-failed",
                "{resamples} failed: {reason}",
                resamples=Count(count, "resample"),
                reason=why,
            )
            for why, count in self.failures
        ]


def _attempt(refit: Callable[[Any, int], Any], shared: Any, seed: int) -> Any:
    try:
        return refit(shared, seed)
    except (ConvergenceError, DataError) as error:
        return reason(error)


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Result):
    """The result of `bootstrap`, on the log scale."""

    fit: Fit
    level: float
    seed: int
    _resamples: Resamples
    _over: str = "people"
    _remarks: tuple[Message, ...] = ()

    @property
    def draws(self) -> pd.DataFrame:
        """The coefficients of each resample; NaN where one could not be estimated."""
        return pd.DataFrame(self._resamples.draws, columns=self.fit.record.names, copy=True)

    @property
    def failures(self) -> tuple[tuple[str, int], ...]:
        """Each reason for which resamples failed, with their number."""
        return self._resamples.failures

    @property
    def table(self) -> pd.DataFrame:
        """Percentile limits count infinite draws; the standard error is that of the finite ones."""
        estimates = self.fit.coef.rename_axis("term").reset_index()
        return estimates.join(self._resamples.table(self.level))

    @property
    def notes(self) -> list[Message]:
        """The failures, and any other reason for doubt."""
        return [*self._resamples.notes, *self._remarks]

    @property
    def _labels(self) -> list[str]:
        return [label_of(level) for level in self.fit.record.columns]

    def summary(self) -> Summary:
        """The ratios with their percentile intervals."""
        interval = f"ratio ({100 * self.level:g}% percentile interval)"
        rows = [["", interval, "error of the log", "infinite", "missing"]]
        for label, row in zip(self._labels, self.table.itertuples(), strict=True):
            estimate = estimate_text(row.estimate, row.ci_lower, row.ci_upper)
            rows.append([label, estimate, f"{row.std_error:.3g}", str(row.infinite), str(row.missing)])
        runs = counted(len(self._resamples.draws), "resample")
        return Summary.of([f"Bootstrap over {self._over}: {runs}, seed {self.seed}."], rows, self.notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """A forest plot of the percentile intervals, on `ax` or on new axes, which it returns."""
        from sccsformula.plots.estimates import forest

        table = self.table.assign(events=[level.events for level in self.fit.record.columns])
        return forest(table.set_axis(self._labels), self.fit.record.effect, self.level, ax)


def bootstrap(
    fit: Fit,
    runs: int = 1000,
    *,
    level: float = 0.95,
    seed: int | None = None,
    workers: int | None = None,
    client: Any = None,
) -> Bootstrap:
    """Percentile intervals from refits on resamples of the people, or of the clusters in `cluster()`.

    Parameters
    ----------
    fit : Fit
        A fit that holds its data. For an additive fit, see `sccsformula.additive.bootstrap`.
    runs : int
        The number of resamples.
    level : float
        The level of the intervals.
    seed : int, optional
        Fixes the resamples. The default is the seed of `fit`.
    workers : int, optional
        The number of processes. By default all cores work, if that gains time.
    client : distributed.Client, optional
        A Dask client whose workers refit. Like `workers`, it does not change the result.

    Returns
    -------
    Bootstrap
        With `table`, `draws` and `plot()`.

    Examples
    --------
    >>> fit = sf.fit("event ~ expo(15:28) | case(id)", "vaccine.csv", solver="native")
    >>> sf.bootstrap(fit, runs=20).draws.shape
    (20, 1)
    """
    if not isinstance(fit, Fit):
        raise UsageError(
            "bootstrap takes a fit with coefficients. For an additive fit, see sccsformula.additive.",
            code="wrong-design",
        )
    check_runs(runs)
    check_level(level)
    seed, origin = fit.seed if seed is None else seed, fit.origin
    design = origin.request.design()
    refit: Any
    shared: Any
    if design.model.cluster_period:
        periods = period_problem(design, origin.request.plan(design))
        units = np.arange(periods.n_periods)
        refit, shared = (
            _reweighted,
            (estimate_by_period(periods, origin.estimate), units, list(origin.columns)),
        )
    elif design.reweights:
        units = _units_of_plan(fit, design)
        refit, shared = _reweighted, (origin.estimate, units, list(origin.columns))
        if not origin.estimate.problem.travels:
            # Each resample is then a fit on the cluster that holds the people.
            workers, client = 1, None
    else:
        request = replace(origin.request.portable(), solver="native")
        # Everybody is drawn, and the cases among them are fitted.
        units, on_cases = _units_of_data(request, design), request.on_cases()
        own = units[match_labels(_ids(on_cases, design), _ids(request, design))]
        refit, shared = _replanned, (on_cases, own, int(units.max()) + 1, fit.record.names)
    if (n_units := min(units.max() + 1, fit.n_events if design.model.cluster_period else fit.n_cases)) < 2:
        raise UsageError(
            "The bootstrap resamples independent people, series or clusters, and this fit has only one. "
            'For one series of counts, vcov="quasi" allows for overdispersion.',
            code="one-unit",
        )
    found = Resamples.run(
        refit, shared, n_figures=fit.df, runs=runs, seed=seed, workers=workers, client=client
    )
    cluster = design.model.cluster
    over = f"the {units.max() + 1:,} clusters of {cluster}" if cluster else "people"
    few = (
        Message(
            "few-cases",
            "With only {units} to draw from, the intervals are likely to be too narrow.",
            units=Count(n_units),
        ),
    )
    return Bootstrap(fit, level, seed, found, over, few if n_units < _FEW_UNITS else ())


def _units_of_plan(fit: Fit, design: Design) -> Array:
    """For each person analysed, the number of what is drawn: the person, or their cluster."""
    if design.model.cluster is None:
        return np.arange(fit.record.n_people)
    people = fit.origin.request.plan(design).people
    codes = people.sources.table.labels(design.model.cluster.name).codes
    return np.unique(codes[people.first_rows], return_inverse=True)[1]


def _units_of_data(request: Request, design: Design) -> Array:
    """The same for each id in the data."""
    table, cluster = request.table_with_id(design), design.model.cluster
    person, ids = table.labels(design.model.id.name)
    if cluster is None:
        return np.arange(len(ids))
    codes = np.zeros(len(ids), dtype=int)
    codes[person[person >= 0]] = table.labels(cluster.name).codes[person >= 0]
    return np.unique(codes, return_inverse=True)[1]


def _ids(request: Request, design: Design) -> Array:
    return request.table_with_id(design).labels(design.model.id.name).levels


def _times_drawn(units: Array, seed: int, n_units: int | None = None) -> Array:
    """How often each person is in a resample of `n_units`, which are by default theirs alone."""
    size = n_units or int(units.max()) + 1
    return np.bincount(np.random.default_rng(seed).integers(size, size=size), minlength=size)[units]


def _reweighted(shared: tuple[Estimate, Array, list[int]], seed: int) -> Array:
    fitted, units, columns = shared
    return fitted.reweighted(_times_drawn(units, seed).astype(float))[columns]


def _replanned(shared: tuple[Request, Array, int, list[str]], seed: int) -> Array:
    """For designs whose plan itself depends on who is in the data."""
    request, units, n_units, names = shared
    drawn = np.repeat(np.arange(len(units)), _times_drawn(units, seed, n_units))
    return fit_request(replace(_resampled(request, drawn), seed=seed)).coef.reindex(names).to_numpy()


def _resampled(request: Request, drawn: Array) -> Request:
    """Each draw of a person gets an id in a new column. The old ids stay, for where() and env(by=)."""
    design = request.design()
    model, data = design.model, request.table_with_id(design)
    ids = _ids(request, design)

    def redrawn(table: Table) -> Table:
        codes, levels = table.labels(model.id.name)
        person = np.append(match_labels(levels, ids), -1)[codes]
        order = np.argsort(person, kind="stable")
        first, last = (np.searchsorted(person[order], drawn + shift) for shift in (0, 1))
        draw, row = ragged(first, last - first)
        return table.take(order[row]).with_columns({_DRAW: draw})

    by_id = {column.table for column in model.columns} - model.selection.series_tables
    tables = {name: redrawn(table) if name in by_id else table for name, table in request.tables.items()}
    formula = replaced(request.formula, model.parts.calls[model.base], ir.Call(model.base, (ir.Name(_DRAW),)))
    return replace(request, formula=formula, table=redrawn(data), tables=tables)
