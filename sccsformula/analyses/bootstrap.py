"""The bootstrap over people. Where the design allows, a resample is a set of weights on one plan."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sccsformula.arrays import Array, ragged
from sccsformula.data.table import Table, match_labels
from sccsformula.designs.request import Request
from sccsformula.errors import ConvergenceError, DataError, UsageError, counted
from sccsformula.fitting import fit_request
from sccsformula.parallel import run_jobs, seeds
from sccsformula.results.base import Result
from sccsformula.results.fit import Fit, normal_quantile
from sccsformula.results.text import Summary, estimate_text
from sccsformula.solve.estimate import Estimate, estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Result):
    fit: Fit
    level: float
    seed: int
    _draws: Array
    failures: tuple[tuple[str, int], ...]

    @property
    def draws(self) -> pd.DataFrame:
        """The coefficients of each resample; NaN where one could not be estimated."""
        return pd.DataFrame(self._draws, columns=self.fit.record.names, copy=True)

    @property
    def table(self) -> pd.DataFrame:
        """Percentile limits count infinite draws; the standard error is that of the finite ones."""
        rows = []
        for (term, draws), value in zip(self.draws.items(), self.fit.record.coef, strict=True):
            known, tails = draws.dropna().to_numpy(), [(1 - self.level) / 2, (1 + self.level) / 2]
            limits = np.quantile(known, tails, method="inverted_cdf") if len(known) else [np.nan] * 2
            error = draws[np.isfinite(draws)].std()
            rows.append((term, value, error, *limits, int(np.isinf(draws).sum()), int(draws.isna().sum())))
        columns = ["term", "estimate", "std_error", "ci_lower", "ci_upper", "infinite", "missing"]
        return pd.DataFrame(rows, columns=columns)

    def summary(self) -> Summary:
        rows = [
            [
                "",
                f"ratio ({100 * self.level:g}% percentile interval)",
                "error of the log",
                "infinite",
                "missing",
            ]
        ]
        for row in self.table.itertuples():
            estimate = estimate_text(row.estimate, row.ci_lower, row.ci_upper)
            rows.append([row.term, estimate, f"{row.std_error:.3g}", str(row.infinite), str(row.missing)])
        head = [f"Bootstrap over people: {counted(len(self._draws), 'resample')}, seed {self.seed}."]
        foot = [f"{counted(count, 'resample')} failed: {reason}" for reason, count in self.failures]
        return Summary.of(head, rows, foot)

    def plot(self, ax: Axes | None = None) -> Axes:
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
    """Refit on `runs` resamples of the people. The seed defaults to that of `fit`."""
    if not isinstance(fit, Fit):
        raise UsageError(
            "bootstrap takes a fit with coefficients. For an additive fit, see sccsformula.additive."
        )
    if not isinstance(runs, int | np.integer) or not 2 <= runs <= 10**6:
        raise UsageError(f"runs must be a whole number from 2 to 1,000,000, not {runs!r}.")
    normal_quantile(level)
    seed, origin = fit.seed if seed is None else seed, fit.origin
    job: Any = _reweighted
    shared: Any = (origin.estimate, fit.record.n_people, list(origin.columns))
    if not origin.request.design().reweights:
        job, shared = _refitted, (replace(origin.request.portable(), solver="native"), fit.record.names)
    elif not origin.estimate.problem.travels:
        # Each resample is then a fit on the cluster that holds the people.
        workers, client = 1, None
    found = run_jobs(
        job, seeds(seed, runs), shared=shared, workers=workers, client=client, progress="bootstrap"
    )
    failures = Counter(draw for draw in found if isinstance(draw, str))
    draws = np.array([np.full(fit.df, np.nan) if isinstance(draw, str) else draw for draw in found])
    return Bootstrap(fit, level, seed, draws, tuple(failures.most_common()))


def _times_drawn(size: int, seed: int) -> Array:
    return np.bincount(np.random.default_rng(seed).integers(size, size=size), minlength=size)


def _reweighted(shared: tuple[Estimate, int, list[int]], seed: int) -> Array | str:
    fitted, n_people, columns = shared
    problem = fitted.problem.reweighted(_times_drawn(n_people, seed).astype(float))
    try:
        found = estimate(problem, "native", fitted.optimiser.penalty, fitted.optimum.beta, ~fitted.kept)
    except ConvergenceError as error:
        return str(error)
    # A coefficient that took over an aliased one's effect is no longer the same quantity.
    return np.where(found.entangled, np.nan, found.coef)[columns]


def _refitted(shared: tuple[Request, list[str]], seed: int) -> Array | str:
    """For designs whose plan itself depends on who is in the data."""
    request, names = shared
    try:
        return fit_request(_resampled(request, seed)).coef.reindex(names).to_numpy()
    except (ConvergenceError, DataError) as error:
        return str(error)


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
