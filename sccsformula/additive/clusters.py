"""Comparing clusters: their baselines and rates, the rank test, and an effect for each."""

from __future__ import annotations

import numbers
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sccsformula import limits
from sccsformula.additive.analysis import (
    AdditiveAnalysis,
    PlottedAnalysis,
    banded,
    estimate_of,
    named_clusters,
    number_of_runs,
    seed_of,
    stacked,
    unpenalised_estimate,
)
from sccsformula.analyses.refits import reason
from sccsformula.arrays import Array, ragged
from sccsformula.data.clock import Clock
from sccsformula.designs.aalen.estimate import AdditiveEstimate, estimate_additive
from sccsformula.designs.aalen.fit import AdditiveFit
from sccsformula.designs.aalen.forward import TimeBlock
from sccsformula.designs.aalen.influence import multiplier_draws, robust_test_se
from sccsformula.designs.aalen.record import period_name, time_index
from sccsformula.designs.aalen.risk_sets import CountingRows, spaced
from sccsformula.errors import ConvergenceError, DataError, LimitError, UsageError
from sccsformula.messages import (
    Count,
    Message,
    Safe,
    phrase,
)
from sccsformula.parallel import run_jobs, seeds
from sccsformula.plots import additive as plots
from sccsformula.results.student import check_level

_NULL_VARIANCE = 1e-8
_TIMES = 500
_ROWS_SHOWN = 10
_MOST_PERIODS = 1000
_ROUNDING = 1e-12
_MOST_PERSON_TIMES = 2e9
_FEWEST_CASES = 5
_FEW_CASES = 20
_UNTESTED = phrase(
    "under {least} cases, or an effect that the covariates already fix", least=Safe(_FEWEST_CASES)
)
_TESTS = ["estimate", "std_error", "z", "p_value", "p_integrated_square", "p_supremum"]


def rank_test(fit: AdditiveFit, cluster: str | None = None) -> AdditiveAnalysis:
    """The log-rank test that clusters have the same rate: alone, given covariates, and given frailty too.

    Parameters
    ----------
    fit : AdditiveFit
        A fit of `aalen(id)`, with its data.
    cluster : str, optional
        The column of clusters. By default, that of `frailty(cluster=)`.

    Returns
    -------
    AdditiveAnalysis
        `chi_square`, `df` and `p_value` of the three tests.

    Examples
    --------
    >>> data = sf.simulate.additive_cohort(people=40, duration=20, clusters=4, seed=1)
    >>> fit = sf.fit("Surv(start, stop, status) ~ x1 | aalen(id)", data)
    >>> sf.additive.rank_test(fit, "cluster").table["df"].tolist()
    [3, 3, 3]
    """
    found = unpenalised_estimate(fit)
    code, labels = named_clusters(fit, cluster)
    rows = replace(found.process.rows, cluster=None, error_cluster=None)
    if rows.n_people * len(found.times) > _MOST_PERSON_TIMES:
        raise LimitError(
            Message(
                "limit",
                "A rank test is limited to {limit:.0e} people x event times. Round the times.",
                limit=Safe(_MOST_PERSON_TIMES),
            )
        )
    bare = rows.baseline_only()
    fits, notes = {"nothing": estimate_additive(bare), "covariates": estimate_additive(rows)}, []
    try:
        fits["covariates and frailty"] = estimate_additive(rows, frailty=True)
    except ConvergenceError as error:
        notes.append(
            Message(
                "refit-failed", "The test given frailty could not be made. {reason}", reason=reason(error)
            )
        )
    chi_square, df, excess = zip(*(rank_statistic(each, code) for each in fits.values()), strict=True)
    p_value = np.where(df, special.chdtrc(np.maximum(df, 1), chi_square), np.nan)
    table = pd.DataFrame(
        {"chi_square": chi_square, "df": df, "p_value": p_value}, pd.Index(fits, name="adjusted for")
    )
    notes.append(
        Message(
            "how-to-read",
            "If people differ in ways the covariates miss, only the row with frailty keeps its size.",
        )
    )
    if min(df) < len(labels) - 1:
        notes.append(
            Message(
                "how-to-read",
                "Contrasts that the covariates fix, or that no risk set shows, take degrees of freedom away.",
            )
        )
    details = {
        "observed less expected": pd.DataFrame(
            np.transpose(excess), pd.Index(labels, name="cluster"), list(fits)
        )
    }
    return AdditiveAnalysis(f"Rank test of {len(labels):,} clusters", table, tuple(notes), details)


def rank_statistic(fit: AdditiveEstimate, cluster: Array) -> tuple[float, int, Array]:
    """Chi-square, its degrees of freedom, and each cluster's observed less expected events.

    Without covariates this is the log-rank test, with its usual correction for ties.
    """
    count = int(cluster.max()) + 1
    limits.require_memory(
        40.0 * count**2,
        phrase("A rank test of {clusters} clusters", clusters=Count(count)),
        phrase("Use larger clusters."),
    )
    observed, expected, variance = np.zeros(count), np.zeros(count), np.zeros((count, count))
    for block in fit.replay(np.arange(len(fit.times))):
        code, intensity = cluster[block.person], block.expected_events()
        observed += np.bincount(cluster[block.event_person], block.event_counts, count)
        expected += np.bincount(code, intensity, count)
        variance += _rank_variance(block, code, intensity, count)
    # Frailty weights let the total stray from zero. It says nothing of differences, so it is shared out.
    contrast = np.eye(count) - np.outer(expected / expected.sum(), np.ones(count))
    excess = contrast @ (observed - expected)
    values, vectors = np.linalg.eigh(contrast @ variance @ contrast.T)
    kept = values > _NULL_VARIANCE * max(values.max(), 1.0)
    return float(((excess @ vectors[:, kept]) ** 2 / values[kept]).sum()), int(kept.sum()), excess


def _rank_variance(block: TimeBlock, code: Array, intensity: Array, count: int) -> Array:
    """The variance of G'(I - H) dN at one time, for cluster indicators G and hat matrix H."""
    x = block.x[:, : block.n_curves]
    n, terms = x.shape
    spread = intensity * (1 - intensity) * n / max(n - terms, 1)
    cells, weighted = (code[:, None] * terms + np.arange(terms)).ravel(), x * spread[:, None]
    sums, weighted_sums = (
        np.bincount(cells, v.ravel(), count * terms).reshape(count, terms) for v in (x, weighted)
    )
    fitted = sums @ block.centred_inverse[0]
    cross = fitted @ weighted_sums.T
    return np.diag(np.bincount(code, spread, count)) - cross - cross.T + fitted @ (x.T @ weighted) @ fitted.T


def cluster_counts(rows: CountingRows, cluster: Array) -> tuple[Array, Array, Array]:
    """The event times, and the people at risk and the events, as times by clusters."""
    times, code, count = np.unique(rows.stop[rows.events > 0]), cluster[rows.person], int(cluster.max()) + 1
    limits.require_memory(
        60.0 * len(times) * count,
        phrase("Baselines by cluster"),
        phrase("Round the times, or merge clusters."),
    )

    def tally(index: Array, weights: Array | None = None) -> Array:
        return np.bincount(index * count + code, weights, (len(times) + 1) * count).reshape(-1, count)[:-1]

    entering, leaving = (tally(np.searchsorted(times, t, "right")) for t in (rows.start, rows.stop))
    return times, np.cumsum(entering - leaving, axis=0), tally(np.searchsorted(times, rows.stop), rows.events)


def nelson_aalen(at_risk: Array, events: Array) -> Array:
    return np.cumsum(events / np.maximum(at_risk, 1), axis=0)


def cluster_baselines(
    fit: AdditiveFit,
    cluster: str | None = None,
    *,
    runs: int = 1000,
    seed: int | None = None,
    workers: int | None = None,
    client: Any = None,
    draws: int | None = None,
) -> PlottedAnalysis:
    """Each cluster's cumulative rate without covariates, and a Monte Carlo test of the variance between them.

    Events are simulated from the common baseline, among the people who were at risk at each time.

    Parameters
    ----------
    fit : AdditiveFit
        A fit of `aalen(id)`, with its data.
    cluster : str, optional
        The column of clusters. By default, that of `frailty(cluster=)`.
    runs : int
        How many simulations. `draws` is another name for it.
    seed : int, optional
        By default, the fit's.
    workers, client : optional
        How many processes share the work, or a Dask client. The answer is the same.

    Returns
    -------
    PlottedAnalysis
        The variance and its p-value at some times, and over all. `details["baselines"]` has the curves.

    Examples
    --------
    >>> data = sf.simulate.additive_cohort(people=80, duration=20, clusters=4, seed=1)
    >>> fit = sf.fit("Surv(start, stop, status) ~ x1 | aalen(id)", data)
    >>> sf.additive.cluster_baselines(fit, "cluster", runs=50).table.index[-1]
    'mean'
    """
    rows, draws, seed = (
        estimate_of(fit).process.rows,
        number_of_runs(runs, "draws", draws),
        seed_of(fit, seed),
    )
    code, labels = named_clusters(fit, cluster)
    times, at_risk, events = cluster_counts(rows, code)
    kept, rate = spaced(len(times), _TIMES)[1:] - 1, events.sum(axis=1) / at_risk.sum(axis=1)
    curves, index = nelson_aalen(at_risk, events)[kept], time_index(times[kept], fit.record.clock)
    jobs = {"shared": (at_risk, rate, kept), "workers": workers, "client": client, "progress": "Simulating"}
    simulated = np.array(run_jobs(_simulated_variance, seeds(seed, draws), **jobs))
    widths = np.diff(times[kept], prepend=rows.start.min())
    observed, simulated = _with_mean(curves.var(axis=1, ddof=1), widths), _with_mean(simulated, widths)
    names = pd.Index([*map(fit.record.clock.text, times[kept]), "mean"], name="time")
    tests = _monte_carlo(observed, simulated, names)
    by_cluster, common = pd.DataFrame(curves, index, labels), pd.Series(np.cumsum(rate)[kept], index)
    notes = (
        Message(
            "interval-method",
            "From {draws:,} simulations of a common baseline, seed {seed}. The last row "
            "is the mean over time.",
            draws=Safe(draws),
            seed=Safe(seed),
        ),
        Message(
            "how-to-read",
            "Covariates and individual frailty also make clusters differ here; rank_test() allows for both.",
        ),
    )
    table = tests.iloc[[*spaced(len(kept), _ROWS_SHOWN)[1:] - 1, -1]]
    details = {"baselines": by_cluster, "variances": tests.iloc[:-1].set_axis(index)}
    draw = partial(plots.baselines, by_cluster, common)
    return PlottedAnalysis(
        "Variance between the clusters' cumulative rates", table, notes, details, _draw=draw
    )


def _with_mean(values: Array, widths: Array) -> Array:
    """With a last column that is the mean over time: one test for the whole curve."""
    return np.append(values, (values @ widths / widths.sum())[..., None], axis=-1)


def _simulated_variance(shared: tuple[Array, Array, Array], seed: int) -> Array:
    at_risk, rate, kept = shared
    events = np.random.default_rng(seed).binomial(at_risk, rate[:, None])
    return nelson_aalen(at_risk, events)[kept].var(axis=1, ddof=1)


def _monte_carlo(observed: Array, simulated: Array, index: pd.Index) -> pd.DataFrame:
    """A draw without a variance counts as reaching the observed one."""
    reached = ~(simulated < observed * (1 - _ROUNDING))
    p_value = np.where(np.isnan(observed), np.nan, (1 + reached.sum(axis=0)) / (1 + len(simulated)))
    chance = pd.DataFrame(simulated, columns=index)
    columns = {"variance": observed, "chance_mean": chance.mean(), "chance_95": chance.quantile(0.95)}
    return pd.DataFrame(columns | {"p_value": p_value}, index)


def cluster_rates(
    fit: AdditiveFit,
    cluster: str | None = None,
    *,
    period: float = 30,
    runs: int = 1000,
    seed: int | None = None,
    workers: int | None = None,
    client: Any = None,
    permutations: int | None = None,
) -> PlottedAnalysis:
    """Rates by cluster and period, with a permutation test of the variance between clusters in each.

    Parameters
    ----------
    fit : AdditiveFit
        A fit of `aalen(id)`, with its data.
    cluster : str, optional
        The column of clusters. By default, that of `frailty(cluster=)`.
    period : float
        The length of each period.
    runs : int
        How many permutations. `permutations` is another name for it.
    seed : int, optional
        By default, the fit's.
    workers, client : optional
        How many processes share the work, or a Dask client. The answer is the same.

    Returns
    -------
    PlottedAnalysis
        The variance and its p-value by period. `details["rates"]` has the rates.

    Examples
    --------
    >>> data = sf.simulate.additive_cohort(people=80, duration=20, clusters=4, seed=1)
    >>> fit = sf.fit("Surv(start, stop, status) ~ x1 | aalen(id)", data)
    >>> sf.additive.cluster_rates(fit, "cluster", period=10, runs=50).details["rates"].shape
    (4, 2)
    """
    rows, permutations = estimate_of(fit).process.rows, number_of_runs(runs, "permutations", permutations)
    (code, labels), seed, clock = named_clusters(fit, cluster), seed_of(fit, seed), fit.record.clock
    edges = _period_edges(rows, period, clock.continuous)
    by_person = by_period(rows, edges)
    events, time = (cluster_totals(values, code) for values in by_person)
    jobs = {"shared": (*by_person, code), "workers": workers, "client": client, "progress": "Permuting"}
    permuted = np.array(run_jobs(_permuted_variance, seeds(seed, permutations), **jobs))
    periods = pd.Index([period_name(*ends, clock) for ends in pairwise(edges)], name="period")
    table = _monte_carlo(variance_of_rates(events, time), permuted, periods)
    table.insert(0, "events", events.sum(axis=0).astype(int))
    rates = pd.DataFrame(events / np.where(time > 0, time, np.nan), pd.Index(labels, name="cluster"), periods)
    rates = rates.iloc[
        np.argsort(events.sum(axis=1) / np.maximum(time.sum(axis=1), _ROUNDING), kind="stable")
    ]
    notes = (
        Message(
            "interval-method",
            "From {permutations:,} permutations of people among clusters of the same sizes, seed {seed}.",
            permutations=Safe(permutations),
            seed=Safe(seed),
        ),
        Message(
            "how-to-read",
            "Covariates are not allowed for. A period with time at risk in under two clusters is blank.",
        ),
    )
    draw = partial(plots.rate_map, rates)
    return PlottedAnalysis("Variance between the clusters' rates", table, notes, {"rates": rates}, _draw=draw)


def by_period(rows: CountingRows, edges: Array) -> tuple[Array, Array]:
    """Events and time at risk, as people by the periods (edges[k], edges[k + 1]]."""
    periods = len(edges) - 1
    limits.require_memory(
        80.0 * rows.n_people * periods, phrase("Rates by period"), phrase("Use longer periods.")
    )
    first, last = np.searchsorted(edges, rows.start, "right") - 1, np.searchsorted(edges, rows.stop) - 1
    row, period = ragged(first, last - first + 1)
    length = np.minimum(rows.stop[row], edges[period + 1]) - np.maximum(rows.start[row], edges[period])
    events = np.bincount(rows.person * periods + last, rows.events, rows.n_people * periods)
    time = np.bincount(rows.person[row] * periods + period, length, rows.n_people * periods)
    return events.reshape(-1, periods), time.reshape(-1, periods)


def cluster_totals(values: Array, cluster: Array) -> Array:
    """People by periods, summed to clusters by periods."""
    periods = values.shape[1]
    cells = (cluster[:, None] * periods + np.arange(periods)).ravel()
    return np.bincount(cells, values.ravel()).reshape(-1, periods)


def variance_of_rates(events: Array, time: Array) -> Array:
    """For each period, over the clusters that have time at risk in it. NaN if there are not two."""
    seen = time > 0
    count = seen.sum(axis=0)
    rate = events / np.where(seen, time, 1)
    squares = ((rate - rate.sum(axis=0) / np.maximum(count, 1)) ** 2 * seen).sum(axis=0)
    return np.where(count > 1, squares / np.maximum(count - 1, 1), np.nan)


def _period_edges(rows: CountingRows, period: Any, continuous: bool) -> Array:
    first, last = rows.start.min(), rows.stop.max()
    if isinstance(period, bool) or not isinstance(period, numbers.Real) or not 0 < float(period) < np.inf:
        raise UsageError(f"period must be a length of time above 0, not {period!r}.", code="invalid-option")
    if float(period) % 1 and not continuous:
        raise UsageError(
            f"period must be a number of whole days, as the fit's times are, not {period!r}.",
            code="invalid-option",
        )
    if (count := np.ceil(round((last - first) / period, 9))) > _MOST_PERIODS:
        raise UsageError(
            Message(
                "invalid-option",
                "period={period!r} makes {periods:,.0f} periods; the limit is {limit:,}.",
                period=Safe(period),
                periods=count,
                limit=Safe(_MOST_PERIODS),
            )
        )
    return np.append(first + float(period) * np.arange(max(count, 1)), last)


def _permuted_variance(shared: tuple[Array, Array, Array], seed: int) -> Array:
    events, time, code = shared
    shuffled = np.random.default_rng(seed).permutation(code)
    return variance_of_rates(cluster_totals(events, shuffled), cluster_totals(time, shuffled))


class _Effects(NamedTuple):
    rows: CountingRows
    code: Array
    clock: Clock
    draws: int
    level: float


def cluster_effects(
    fit: AdditiveFit,
    cluster: str | None = None,
    *,
    runs: int = 1000,
    level: float = 0.95,
    seed: int | None = None,
    workers: int | None = None,
    client: Any = None,
    draws: int | None = None,
) -> PlottedAnalysis:
    """Each cluster against the others, given the covariates: is its effect zero, and is it constant?

    Parameters
    ----------
    fit : AdditiveFit
        A fit of `aalen(id)`, with its data.
    cluster : str, optional
        The column of clusters. By default, that of `frailty(cluster=)`.
    runs : int
        How many multiplier draws. `draws` is another name for it.
    level : float
        The confidence level.
    seed : int, optional
        By default, the fit's.
    workers, client : optional
        How many processes share the work, or a Dask client. The answer is the same.

    Returns
    -------
    PlottedAnalysis
        The effect and its tests by cluster. `details["curves"]` has the curves and their bands.

    Examples
    --------
    >>> data = sf.simulate.additive_cohort(people=80, duration=20, clusters=4, seed=1)
    >>> fit = sf.fit("Surv(start, stop, status) ~ x1 | aalen(id)", data)
    >>> len(sf.additive.cluster_effects(fit, "cluster", runs=50).table)
    4
    """
    rows, draws, seed = (
        unpenalised_estimate(fit).process.rows,
        number_of_runs(runs, "draws", draws),
        seed_of(fit, seed),
    )
    code, labels = named_clusters(fit, cluster)
    check_level(level)
    shared = _Effects(replace(rows, cluster=None, error_cluster=None), code, fit.record.clock, draws, level)
    jobs = enumerate(seeds(seed, len(labels)))
    found = run_jobs(_effect, jobs, shared=shared, workers=workers, client=client, progress="Clusters")
    curves = {
        label: curve for label, (_, curve) in zip(labels.tolist(), found, strict=True) if curve is not None
    }
    if not curves:
        raise DataError(
            Message("cluster-not-tested", "No cluster can be compared: each has {reason}.", reason=_UNTESTED)
        )
    table = pd.DataFrame([row for row, _ in found], pd.Index(labels, name="cluster"))
    draw = partial(
        plots.cumulative, {f"Cluster {k}": c for k, c in curves.items()}, label="Cumulative cluster effect"
    )
    notes, details = _effect_notes(table, draws, seed), {"curves": stacked(curves, "cluster")}
    return PlottedAnalysis("Each cluster against the others", table, notes, details, _draw=draw)


def _effect(shared: _Effects, job: tuple[int, int]) -> tuple[dict[str, float], pd.DataFrame | None]:
    rows, inside = shared.rows, shared.code[shared.rows.person] == job[0]
    counts = {"cases": len(np.unique(rows.person[inside & (rows.events > 0)])), "skipped_times": 0}
    untested = counts | dict.fromkeys(_TESTS, np.nan), None
    if counts["cases"] < _FEWEST_CASES:
        return untested
    try:
        found = estimate_additive(rows.with_curve(inside, "cluster"))
    except DataError:
        return untested
    paths = multiplier_draws(found, len(found.times), np.array([rows.n_curves]), shared.draws, job[1])
    z = (found.statistic / robust_test_se(found))[rows.n_curves]
    figures = (
        paths.cumulative[-1, 0],
        paths.robust_se[-1, 0],
        z,
        2 * special.ndtr(-abs(z)),
        *paths.p_values[:, 0],
    )
    row = counts | {"skipped_times": len(found.skipped_times)} | dict(zip(_TESTS, figures, strict=True))
    return row, banded(paths, shared.clock, shared.level)[0]


def _effect_notes(table: pd.DataFrame, draws: int, seed: int) -> tuple[Message, ...]:
    notes = [
        Message(
            "how-to-read",
            "estimate is the effect cumulated to the end. p_value tests no effect, the "
            "other two a constant one.",
        ),
        Message(
            "interval-method",
            "Errors are robust by person, without frailty; {draws:,} multiplier draws, seed {seed}. "
            "No p is adjusted for the {comparisons} comparisons.",
            draws=Safe(draws),
            seed=Safe(seed),
            comparisons=Count(len(table)),
        ),
    ]
    if untested := int(table["z"].isna().sum()):
        notes.append(
            Message(
                "cluster-not-tested",
                "{clusters} left blank: {reason}.",
                clusters=Count(untested, "cluster"),
                reason=_UNTESTED,
            )
        )
    if small := int((table["z"].notna() & (table["cases"] < _FEW_CASES)).sum()):
        notes.append(
            Message(
                "few-cases",
                "In {clusters} of under {least} cases, errors tend to be too small.",
                clusters=Count(small, "cluster"),
                least=Safe(_FEW_CASES),
            )
        )
    return tuple(notes)
