"""Each person's share in the error: robust errors, multiplier draws and martingale residuals."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from sccsformula.arrays import Array
from sccsformula.designs.aalen.estimate import AdditiveEstimate
from sccsformula.designs.aalen.forward import TimeBlock
from sccsformula.designs.aalen.risk_sets import spaced
from sccsformula.solve.problem import summing

_BUFFER_CELLS = 8_000_000
_DRAW_CELLS = 50_000_000
MOST_TIMES = 1000
_NO_VARIANCE = 1e-9


def influences(fit: AdditiveEstimate, checkpoints: Array, weighted: bool = False) -> Iterator[Array]:
    """People, or clusters, by terms, after each of the rising, positive numbers of times in `checkpoints`.

    `weighted` gives the influence on the test statistics. The same array may be updated and given again.
    """
    total = np.zeros((fit.process.rows.n_people, fit.centred.shape[1]))
    wanted, by_unit = set(checkpoints.tolist()), unit_sums(fit.process.rows.units)
    if fit.constant:
        on_rates, weights = rate_influences(fit), fit.test_weights[:, None, :] if weighted else 1.0
        drift = np.cumsum(weights * fit.constant.drift, axis=0)
    for block in fit.replay(checkpoints):
        if not wanted:
            return
        add_residuals(
            total, block, block.inverse * block.test_weights[:, None, :] if weighted else block.inverse
        )
        if (done := block.times.stop) in wanted:
            wanted.remove(done)
            yield by_unit(total) + on_rates @ drift[done - 1] if fit.constant else by_unit(total)


def rate_influences(fit: AdditiveEstimate) -> Array:
    """People, or clusters, by the constant effects."""
    assert fit.constant is not None
    total = np.zeros((fit.process.rows.n_people, fit.process.rows.n_constant))
    for block in fit.replay():
        add_residuals(total, block, block.residual_maker)
    return unit_sums(fit.process.rows.units)(total) @ fit.constant.bread


def unit_sums(units: Array | None, count: int | None = None) -> Callable[[Array], Array]:
    """What adds up people's rows by cluster, if there are clusters."""
    return np.asarray if units is None else summing(units, count or int(units.max()) + 1).dot


def add_residuals(total: Array, block: TimeBlock, maps: Array) -> None:
    """Add each person's `x @ maps` times their events less their fitted intensity, over a block's times."""
    np.add.at(total, block.event_person, block.event_effects(maps) * block.event_counts[:, None])
    if block.length == 1:
        total[block.person] -= (block.x @ maps[0]) * block.expected_events()[:, None]
        return
    flat = maps.reshape(block.length, -1)
    summed = block.increments.T @ flat
    for rows, at_risk in block.parts():
        x = block.x[rows]
        pulled = x @ summed if at_risk is None else ((x @ block.increments.T) * at_risk) @ flat
        effects = (x[:, None, :] @ pulled.reshape(len(x), *maps.shape[1:]))[:, 0]
        if at_risk is None:
            total[block.person[rows]] -= effects
        else:
            np.subtract.at(total, block.person[rows], effects)


def robust_variances(fit: AdditiveEstimate, checkpoints: Array) -> Array:
    return np.array([np.einsum("ij,ij->j", each, each) for each in influences(fit, checkpoints)])


def robust_test_se(fit: AdditiveEstimate) -> Array:
    return np.linalg.norm(next(influences(fit, np.array([len(fit.times)]), weighted=True)), axis=0)


def multiplier_paths(
    fit: AdditiveEstimate, checkpoints: Array, terms: Array, draws: int, random: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Batches of the paper's Delta(t), as (times, terms, draws), each with the robust variances."""
    n_units = fit.process.rows.n_units
    batch = max(1, _DRAW_CELLS // max(n_units, 4 * len(checkpoints) * len(terms)))
    for done in range(0, draws, batch):
        # Single precision is twice as fast, and far finer than the Monte Carlo error.
        normals = random.standard_normal((min(batch, draws - done), n_units), dtype=np.float32)
        yield _paths(fit, checkpoints, terms, normals)


def _paths(fit: AdditiveEstimate, checkpoints: Array, terms: Array, normals: Array) -> tuple[Array, Array]:
    draws, n_units = normals.shape
    paths, variances = (
        np.empty((len(checkpoints), len(terms), draws), np.float32),
        np.empty((len(checkpoints), len(terms))),
    )
    step = min(len(checkpoints), max(1, _BUFFER_CELLS // (n_units * len(terms))))
    buffer, source = np.empty((step, len(terms), n_units), np.float32), influences(fit, checkpoints)
    for first in range(0, len(checkpoints), step):
        count = min(step, len(checkpoints) - first)
        for k, influence in enumerate(islice(source, count)):
            buffer[k] = chosen = influence.T[terms]
            variances[first + k] = np.einsum("ji,ji->j", chosen, chosen)
        np.matmul(
            buffer[:count].reshape(-1, n_units),
            normals.T,
            out=paths[first : first + count].reshape(-1, draws),
        )
    return paths, variances


@dataclass(frozen=True, eq=False)
class MultiplierDraws:
    """Curves are times by terms. `observed` and `p_values` are (integrated square, supremum) by terms."""

    times: Array
    cumulative: Array
    robust_se: Array
    observed: Array
    p_values: Array
    largest_errors: Array

    def half_widths(self, level: float) -> Array:
        """Of the band that holds a whole curve with probability `level`."""
        return np.quantile(self.largest_errors, level, axis=1) * _band_shape(self.robust_se)


def evaluation_points(n_times: int) -> Array:
    """After how many event times a curve is looked at: all, or evenly many if they are very many."""
    return spaced(n_times, MOST_TIMES)[1:]


def multiplier_draws(
    fit: AdditiveEstimate, n_times: int, terms: Array, draws: int, seed: int | None
) -> MultiplierDraws:
    """Over the first `n_times` event times."""
    checkpoints = evaluation_points(n_times)
    cumulative, elapsed = (
        np.cumsum(fit.increments, axis=0)[checkpoints - 1][:, terms],
        fit.elapsed[checkpoints - 1],
    )
    observed = _departures(cumulative[:, :, None].copy(), elapsed)
    largest, departures = [], []
    for paths, variances in multiplier_paths(fit, checkpoints, terms, draws, np.random.default_rng(seed)):
        shape = _band_shape(np.sqrt(variances)).astype(np.float32)
        largest.append((np.abs(paths) / np.where(shape > 0, shape, 1)[:, :, None]).max(axis=0))
        departures.append(_departures(paths, elapsed))
    p_values = (1 + (np.concatenate(departures, axis=2) >= observed).sum(axis=2)) / (1 + draws)
    times, errors = fit.times[checkpoints - 1], np.concatenate(largest, axis=1)
    return MultiplierDraws(times, cumulative, np.sqrt(variances), observed[:, :, 0], p_values, errors)


def _band_shape(se: Array) -> Array:
    # Hall and Wellner's. A band proportional to the error is too narrow over the first few events.
    # The median stands in for their final error, which a last, tiny risk set can make enormous.
    typical = np.median(se, axis=0)
    typical = np.where(typical > 0, typical, se.max(axis=0))
    return np.hypot(se, typical)


def _departures(paths: Array, elapsed: Array) -> Array:
    """The integrated square and the supremum of B(t) - B(tau) t / tau. Overwrites `paths`."""
    end = paths[-1].copy()
    for path, share in zip(paths, (elapsed / elapsed[-1]).tolist(), strict=True):
        path -= share * end
    supremum = np.abs(paths, out=paths).max(axis=0)
    widths = np.diff(elapsed, prepend=0.0).astype(paths.dtype)
    return np.array([np.tensordot(widths, np.square(paths, out=paths), axes=1), supremum])


def expected_frailties(fit: AdditiveEstimate, checkpoints: Array) -> Array:
    """People by `checkpoints`: what is expected after those numbers of event times."""
    result = np.ones((fit.process.rows.n_people, len(checkpoints)))
    forward = fit.replay(checkpoints)
    for block in forward:
        if (wanted := checkpoints == block.times.stop).any():
            result[:, wanted] = forward.expected_frailty()[:, None]
    return result


def residual_spread(fit: AdditiveEstimate, checkpoints: Array) -> Array:
    """After each of the rising `checkpoints`: sd, overall sd, people counted, people without a variance.

    A residual is events less fitted intensity. Its variance sums l (1 - l) over the fitted
    intensities l, which allows both for one event at a time and for the fit's own pull.
    """
    n_people, wanted = fit.process.rows.n_people, set(checkpoints.tolist())
    expected, variance, seen = np.zeros(n_people), np.zeros(n_people), np.zeros(n_people, dtype=bool)
    forward, found = fit.replay(checkpoints), []
    for block in forward:
        intensity = block.expected_events()
        np.add.at(expected, block.person, intensity)
        np.add.at(variance, block.person, intensity - _squared_intensities(block))
        seen[block.person] = True
        if block.times.stop in wanted:
            found.append(_spread((forward.counts - expected)[seen], variance[seen]))
    return np.array(found)


def _squared_intensities(block: TimeBlock) -> Array:
    if block.length == 1:
        return block.expected_events() ** 2
    squares, summed = np.empty(len(block.x)), block.increments.T @ block.increments
    for rows, at_risk in block.parts():
        x = block.x[rows]
        terms = (x @ summed) * x if at_risk is None else (x @ block.increments.T) ** 2 * at_risk
        squares[rows] = terms.sum(axis=1)
    return squares


def _spread(residual: Array, variance: Array) -> tuple[float, float, int, int]:
    kept = variance > _NO_VARIANCE
    count = int(kept.sum())
    sd = np.std(residual[kept] / np.sqrt(variance[kept]), ddof=1) if count > 1 else np.nan
    overall = np.sqrt(residual @ residual / variance.sum()) if variance.sum() > _NO_VARIANCE else np.nan
    return float(sd), float(overall), count, len(kept) - count
