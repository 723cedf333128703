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

from sccsformula.arrays import Array, ragged
from sccsformula.data.table import Table, match_labels
from sccsformula.designs.request import Request
from sccsformula.errors import ConvergenceError, DataError, UsageError, counted
from sccsformula.fitting import fit_request
from sccsformula.parallel import run_jobs, seeds
from sccsformula.results.base import Result, check_level
from sccsformula.results.fit import Fit
from sccsformula.results.text import Summary, estimate_text
from sccsformula.solve.estimate import Estimate, estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_RUNS = 1_000_000


def check_runs(runs: object, name: str = "runs") -> None:
    if not isinstance(runs, numbers.Integral) or not 2 <= int(runs) <= _MOST_RUNS:
        raise UsageError(f"{name} must be a whole number from 2 to {_MOST_RUNS:,}, not {runs!r}.")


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
    failures: tuple[tuple[str, int], ...]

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
        failures = Counter(draw for draw in found if isinstance(draw, str))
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
    def notes(self) -> list[str]:
        return [f"{counted(count, 'resample')} failed: {reason}" for reason, count in self.failures]


def _attempt(refit: Callable[[Any, int], Any], shared: Any, seed: int) -> Any:
    try:
        return refit(shared, seed)
    except (ConvergenceError, DataError) as error:
        return str(error)


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Result):
    """The result of `bootstrap`, on the log scale."""

    fit: Fit
    level: float
    seed: int
    _resamples: Resamples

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
    def notes(self) -> list[str]:
        """The failures, in words."""
        return self._resamples.notes

    def summary(self) -> Summary:
        """The ratios with their percentile intervals."""
        interval = f"ratio ({100 * self.level:g}% percentile interval)"
        rows = [["", interval, "error of the log", "infinite", "missing"]]
        for row in self.table.itertuples():
            estimate = estimate_text(row.estimate, row.ci_lower, row.ci_upper)
            rows.append([row.term, estimate, f"{row.std_error:.3g}", str(row.infinite), str(row.missing)])
        runs = counted(len(self._resamples.draws), "resample")
        return Summary.of([f"Bootstrap over people: {runs}, seed {self.seed}."], rows, self.notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """A forest plot of the percentile intervals, on `ax` or on new axes, which it returns."""
        from sccsformula.plots.estimates import forest

        return forest(self.table.set_index("term"), self.fit.record.effect, self.level, ax)


def bootstrap(
    fit: Fit,
    runs: int = 1000,
    *,
    level: float = 0.95,
    seed: int | None = None,
    workers: int | None = None,
    client: Any = None,
) -> Bootstrap:
    """Percentile intervals from refits on resamples of the people.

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
            "bootstrap takes a fit with coefficients. For an additive fit, see sccsformula.additive."
        )
    check_runs(runs)
    check_level(level)
    seed, origin = fit.seed if seed is None else seed, fit.origin
    refit: Any = _reweighted
    shared: Any = (origin.estimate, fit.record.n_people, list(origin.columns))
    if not origin.request.design().reweights:
        refit, shared = _replanned, (replace(origin.request.portable(), solver="native"), fit.record.names)
    elif not origin.estimate.problem.travels:
        # Each resample is then a fit on the cluster that holds the people.
        workers, client = 1, None
    found = Resamples.run(
        refit, shared, n_figures=fit.df, runs=runs, seed=seed, workers=workers, client=client
    )
    return Bootstrap(fit, level, seed, found)


def _times_drawn(size: int, seed: int) -> Array:
    return np.bincount(np.random.default_rng(seed).integers(size, size=size), minlength=size)


def _reweighted(shared: tuple[Estimate, int, list[int]], seed: int) -> Array:
    fitted, n_people, columns = shared
    problem = fitted.problem.reweighted(_times_drawn(n_people, seed).astype(float))
    found = estimate(problem, "native", fitted.optimiser.penalty, fitted.optimum.beta, ~fitted.kept)
    # A coefficient that took over an aliased one's effect is no longer the same quantity.
    return np.where(found.entangled, np.nan, found.coef)[columns]


def _replanned(shared: tuple[Request, list[str]], seed: int) -> Array:
    """For designs whose plan itself depends on who is in the data."""
    request, names = shared
    return fit_request(_resampled(request, seed)).coef.reindex(names).to_numpy()


def _resampled(request: Request, seed: int) -> Request:
    """Each draw of a person gets an id of its own, in the data and in every table that has ids."""
    name = request.design().model.id.name
    ids = request.table.labels(name).levels
    drawn = np.random.default_rng(seed).integers(len(ids), size=len(ids))

    def redrawn(table: Table) -> Table:
        if (header := table.resolve(name)) is None:
            return table
        codes, levels = table.labels(name)
        person = np.append(match_labels(levels, ids), -1)[codes]
        order = np.argsort(person, kind="stable")
        first, last = (np.searchsorted(person[order], drawn + shift) for shift in (0, 1))
        draw, row = ragged(first, last - first)
        return table.take(order[row]).with_columns({header: draw})

    tables = {key: redrawn(table) for key, table in request.tables.items()}
    return replace(request, table=redrawn(request.table), tables=tables, seed=seed)
