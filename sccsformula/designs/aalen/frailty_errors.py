"""Errors of a frailty fit, from each person's or cluster's influence carried through the recursion.

An error in an early increment changes everybody's cumulative intensity, so their expected frailties, and so
every later increment. That feedback is linear in small errors, and is followed over a few dozen periods.
The variances and any constant effects are estimated too; one more pass for each gives their share.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array
from sccsformula.designs.aalen.constant import rate_score
from sccsformula.designs.aalen.estimate import AdditiveEstimate
from sccsformula.designs.aalen.forward import CountingProcess, ForwardPass, TimeBlock, fitted_increments
from sccsformula.designs.aalen.frailty import GammaFrailty
from sccsformula.designs.aalen.influence import add_residuals, unit_sums
from sccsformula.designs.aalen.record import VarianceError
from sccsformula.designs.aalen.risk_sets import dependent_columns, front_loaded, inverses
from sccsformula.errors import DataError
from sccsformula.limits import require_memory
from sccsformula.messages import Message, phrase

_MOST_PERIODS = 48
_FEWEST_PERIODS = 12
_CELLS = 15_000_000
_PARTS = ("shared", "individual")
# Steps for derivatives: in a variance, as a share of it plus a little; in a rate, as a share of its error.
_STEP = 1e-3
_LITTLE = 0.05


@dataclass(frozen=True, eq=False)
class FrailtyInfluence:
    """The first-order effect of each person or cluster, whose squares add up to variances."""

    # After these numbers of times: units by checkpoints by terms.
    checkpoints: Array
    curves: Array
    statistic: Array
    rates: Array
    # A column each for the shared and the individual variance; zeros for one that is estimated as zero.
    variances: Array


@dataclass(frozen=True, eq=False)
class FrailtyErrors:
    # Times by terms.
    curve_se: Array
    test_se: Array
    # For Student's t, by term.
    degrees_of_freedom: Array
    rate_covariance: Array
    variance_errors: tuple[VarianceError, ...]


def frailty_errors(fit: AdditiveEstimate) -> FrailtyErrors:
    if fit.process.rows.n_units < 2:
        raise DataError(
            Message(
                "one-unit", "A frailty compares people or clusters with each other, and these data hold one."
            )
        )
    influence, (inflation, df) = frailty_influence(fit), _few_units(fit)
    known = np.einsum("ukj,ukj,uj->kj", influence.curves, influence.curves, inflation)
    rates = influence.rates * np.sqrt(inflation[:, fit.process.rows.n_curves :])
    return FrailtyErrors(
        curve_se=np.sqrt(_between_checkpoints(fit, influence.checkpoints, known)),
        test_se=np.sqrt((inflation * influence.statistic**2).sum(axis=0)),
        degrees_of_freedom=df,
        rate_covariance=rates.T @ rates,
        variance_errors=_variance_errors(fit, influence.variances),
    )


def _between_checkpoints(fit: AdditiveEstimate, checkpoints: Array, known: Array) -> Array:
    """Within a period, a variance grows in step with the martingale one."""
    period = np.searchsorted(checkpoints, np.arange(1, len(fit.times) + 1))
    grown = np.vstack([np.zeros(known.shape[1]), np.cumsum(np.abs(fit.variances), axis=0)])
    before, after = grown[np.append(0, checkpoints)[period]], grown[checkpoints[period]]
    share = np.divide(grown[1:] - before, after - before, out=np.ones(after.shape), where=after > before)
    return (1 - share) * np.vstack([grown[0], known])[period] + share * known[period]


def frailty_influence(fit: AdditiveEstimate) -> FrailtyInfluence:
    rows, n_times = fit.process.rows, len(fit.times)
    size = rows.n_people * len(rows.names)
    edges = front_loaded(n_times, int(np.clip(_CELLS // size, _FEWEST_PERIODS, _MOST_PERIODS)))
    require_memory(
        24.0 * size * len(edges), phrase("Errors that allow for the frailty"), phrase("Use fewer columns.")
    )
    steps, statistic, design = _with_feedback(fit, edges)
    # The columns of constant effects hold their scores so far.
    scores = [_variance_scores(fit, steps, design), steps[:, :, rows.n_curves :].sum(axis=1)]
    steps[:, :, rows.n_curves :] = statistic[:, rows.n_curves :] = 0
    curves, free = np.cumsum(steps, axis=1, out=steps), _estimated_parts(fit.process.frailty)
    variances, rates = np.zeros((rows.n_units, 2)), np.zeros((rows.n_units, 0))
    if free or rows.n_constant:
        slopes, moves = zip(*_parameter_slopes(fit), strict=True)
        parameters = -np.linalg.solve(np.transpose(slopes), np.hstack(scores).T).T
        for change, move in zip(parameters.T, moves, strict=True):
            curves += change[:, None, None] * np.cumsum(move, axis=0)[edges[1:] - 1]
            statistic += change[:, None] * (fit.test_weights * move).sum(axis=0)
        variances[:, [_PARTS.index(part) for part in free]], rates = np.hsplit(parameters, [len(free)])
    return FrailtyInfluence(edges[1:], curves, statistic, rates, variances)


class _SpreadPass(ForwardPass):
    """Also keeps how the expected frailties fall with the cumulative intensities."""

    def expected_frailty(self) -> Array:
        self.mean, self.own_variance, self.loading = self.process.frailty.spread(
            self.counts, self.floored_hazards()
        )
        self.is_unfloored = self.hazards >= 0
        return self.mean

    def in_hazards(self, in_frailties: Array) -> Array:
        """Derivatives in each person's cumulative intensity, from those in the logs of their frailties."""
        slopes = in_frailties * (self.own_variance / self.mean)[:, None]
        if (clusters := self.process.frailty.clusters) is not None and self.process.frailty.shared:
            shared = clusters.row_totals(in_frailties * (self.loading / self.mean)[:, None])
            slopes += shared.take(clusters.code, axis=0) * self.loading[:, None]
        return slopes * -1.0 * self.is_unfloored[:, None]


class _Period(NamedTuple):
    """People by terms."""

    # Each person's own share in the error of the period's increments, and of the test statistics.
    residuals: Array
    weighted: Array
    # The derivative of those increments in the person's cumulative intensity, and the reverse.
    feedback: Array
    design: Array


def _periods(fit: AdditiveEstimate, edges: Array) -> Iterator[_Period]:
    rows, ends = fit.process.rows, set(edges.tolist())
    forward, shape = (
        _SpreadPass(fit.process, lambda block: fit.centred[block.times], edges),
        (rows.n_people, len(rows.names)),
    )
    sums, first = np.zeros((3, *shape)), 0
    for block in forward:
        maps, own = _maps(block), np.zeros(shape)
        add_residuals(own, block, maps)
        sums[0] += own
        if block.length == 1:
            sums[1] += own * block.test_weights
        else:
            add_residuals(sums[1], block, maps * block.test_weights[:, None, :])
        if fit.process.frailty.variance:
            # A frailty multiplies a person's events once in the equations, and their intensity twice.
            own *= 2
            np.subtract.at(own, block.event_person, block.event_effects(maps) * block.event_counts[:, None])
            sums[2] += forward.in_hazards(own)
        if block.times.stop in ends:
            yield _Period(sums[0], sums[1], sums[2], _mean_design(fit.process, first, block.times.stop))
            sums, first = np.zeros((3, *shape)), block.times.stop


def _maps(block: TimeBlock) -> Array:
    """From a row to its effect on the increments, and then on the scores of constant effects."""
    if block.n_curves == block.x.shape[1]:
        return block.inverse
    return np.concatenate([block.inverse[:, :, : block.n_curves], block.residual_maker], axis=2)


def _mean_design(process: CountingProcess, first: int, last: int) -> Array:
    """Each person's uncentred covariates over some times, with zeros while not at risk."""
    risk, design = process.risk, np.zeros((process.rows.n_people, len(process.rows.names)))
    share = (np.minimum(risk.last, last) - np.maximum(risk.first, first)) / (last - first)
    rows = np.flatnonzero(share > 0)
    np.add.at(design, risk.person[rows], share[rows, None] * (risk.matrix[rows] + risk.centre))
    design[:, process.rows.n_curves :] = 0
    return design


def _with_feedback(fit: AdditiveEstimate, edges: Array) -> tuple[Array, Array, Array]:
    """At given variances and rates: each unit's influence on each period's increments and on the test
    statistics, and each person's mean design in each period.
    """
    rows, by_unit, n_periods = fit.process.rows, unit_sums(fit.process.rows.units), len(edges) - 1
    width = len(rows.names)
    steps, design = np.zeros((rows.n_units, n_periods * width)), np.zeros((rows.n_people, n_periods * width))
    statistic = np.zeros((rows.n_units, width))
    for k, period in enumerate(_periods(fit, edges)):
        earlier, now = slice(0, k * width), slice(k * width, (k + 1) * width)
        design[:, now], direct = period.design, by_unit(period.residuals)
        steps[:, now] = direct + steps[:, earlier] @ (design[:, earlier].T @ period.feedback)
        # On average, this share of the period's own increments comes before any one of its times.
        before = (1 - 1 / (edges[k + 1] - edges[k])) / 2
        steps[:, now] = steps[:, now] @ np.linalg.inv(
            np.eye(width) - before * period.design.T @ period.feedback
        )
        weights = fit.test_weights[edges[k] : edges[k + 1]].mean(axis=0)
        statistic += by_unit(period.weighted) + weights * (steps[:, now] - direct)
    return steps.reshape(-1, n_periods, width), statistic, design


def _estimated_parts(frailty: GammaFrailty) -> list[str]:
    """The variances that are away from zero. The others would stay there if the data changed a little."""
    return [part for part in _PARTS if getattr(frailty, part) > 2 * _STEP * _LITTLE]


def _step(frailty: GammaFrailty, part: str) -> float:
    return _STEP * (getattr(frailty, part) + _LITTLE)


def _moved(frailty: GammaFrailty, part: str, step: float) -> GammaFrailty:
    return replace(frailty, **{part: getattr(frailty, part) + step})  # type: ignore[arg-type]


def _variance_scores(fit: AdditiveEstimate, steps: Array, design: Array) -> Array:
    """Units by estimated variances: their own score, and what they do to all scores through the curves."""
    frailty, units = fit.process.frailty, fit.process.rows.units
    if units is not None and frailty.clusters is not None:
        units = units[np.unique(frailty.clusters.code, return_index=True)[1]]
    scores = np.zeros((len(steps), 0))
    for part in _estimated_parts(frailty):
        step = _step(frailty, part)
        up, down = _moved(frailty, part, step), _moved(frailty, part, -step)
        own = up.log_expectations(fit.counts, fit.hazards) - down.log_expectations(fit.counts, fit.hazards)
        in_hazards = down.expected(fit.counts, fit.hazards) - up.expected(fit.counts, fit.hazards)
        through_curves = steps.reshape(len(steps), -1) @ ((in_hazards * (fit.hazards > 0)) @ design)
        scores = np.column_stack([scores, (unit_sums(units)(own) + through_curves) / (2 * step)])
    return scores


def _parameter_slopes(fit: AdditiveEstimate) -> Iterator[tuple[Array, Array]]:
    """For each estimated variance and then each rate, the derivatives of all scores and of the increments."""
    process, frailty = fit.process, fit.process.frailty
    parts = _estimated_parts(frailty)

    def scores(at: GammaFrailty, hazards: Array, of_rates: Array) -> Array:
        def value(part: str, sign: int) -> float:
            return _moved(at, part, sign * _step(frailty, part)).log_expectation(fit.counts, hazards)

        return np.append([(value(p, 1) - value(p, -1)) / (2 * _step(frailty, p)) for p in parts], of_rates)

    steps = [_step(frailty, part) for part in parts]
    nearby = [
        replace(process, frailty=_moved(frailty, part, step)) for part, step in zip(parts, steps, strict=True)
    ]
    if fit.constant:
        moves = np.diag(_STEP * np.sqrt(fit.constant.covariance.diagonal()))
        steps, nearby = (
            [*steps, *moves.diagonal()],
            [*nearby, *(replace(process, rates=process.rates + m) for m in moves)],
        )
    here = scores(frailty, fit.hazards, np.zeros(len(process.rates)))
    for step, other in zip(steps, nearby, strict=True):
        forward, centred, of_rates = (
            ForwardPass(other, fitted_increments("native", other)),
            [],
            np.zeros(len(other.rates)),
        )
        for block in forward:
            centred.append(block.increments)
            if fit.constant:
                of_rates += rate_score(block, other.rates)
        there = scores(other.frailty, forward.floored_hazards(), of_rates)
        yield (there - here) / step, process.risk.uncentred(np.concatenate(centred) - fit.centred) / step


def _few_units(fit: AdditiveEstimate) -> tuple[Array, Array]:
    """Units by terms, what each squared influence is multiplied by; and each term's degrees of freedom.

    A unit pulls the fit towards itself, so its residuals understate its influence, and a term may rest on a
    few units. Both are judged from least squares over all the time at risk (Bell and McCaffrey 2002).
    """
    rows, risk = fit.process.rows, fit.process.risk
    by_unit = unit_sums(risk.person if rows.units is None else rows.units[risk.person], rows.n_units)
    times = (risk.last - risk.first)[:, None]
    products = (times * risk.matrix).T @ risk.matrix
    # A penalty lets in columns that are empty, or that others add up to.
    inverse = inverses(products + np.diag(dependent_columns(products[None])[0] * (products.diagonal() + 1)))
    effects = risk.matrix @ risk.uncentred(inverse)
    share, leverage = by_unit(times * effects**2), np.zeros((rows.n_units, len(rows.names)))
    for term, effect in enumerate(effects.T):
        pull = by_unit(times * effect[:, None] * risk.matrix)
        np.divide(
            ((pull @ inverse) * pull).sum(axis=1),
            share[:, term],
            out=leverage[:, term],
            where=share[:, term] > 0,
        )
    squares, df = (share**2).sum(axis=0), np.full(len(rows.names), float(rows.n_units))
    np.divide(share.sum(axis=0) ** 2, squares, out=df, where=squares > 0)
    # The jackknife's square suits people. With a few dozen clusters and Student's t, it is too cautious.
    return 1 / (1 - leverage.clip(max=0.9)) ** (2 if rows.units is None else 1), df - 1


def _variance_errors(fit: AdditiveEstimate, influence: Array) -> tuple[VarianceError, ...]:
    frailty, rows = fit.process.frailty, fit.process.rows
    # Chance alone gives a person's ratio of events to expected events this variance.
    noise, df = rows.n_people / float(fit.counts.sum()), rows.n_units - 1.0
    shared, individual = (np.linalg.norm(influence, axis=0) * rows.n_units / df).tolist()
    total = float(np.linalg.norm(influence.sum(axis=1))) * rows.n_units / df
    if not individual:
        individual = noise * (2 / rows.n_people) ** 0.5
        total = float(np.hypot(total, individual))
    shortfall = _shortfall(fit)
    if frailty.clusters is None:
        return (VarianceError("variance", total, noise, df, shortfall),)
    # A sandwich rests on fourth moments, and is too small for few clusters. Normal theory gives a floor.
    count = frailty.clusters.count
    between = (frailty.individual + noise) * count / rows.n_people
    floor = (frailty.shared + between) * (2 / (count - 1)) ** 0.5
    return (
        VarianceError("variance", max(total, floor), noise, df, shortfall),
        VarianceError("shared", max(shared, floor), between, df),
        VarianceError("individual", individual, noise, df, shortfall),
    )


def _shortfall(fit: AdditiveEstimate) -> float:
    """A person has at most one event at a time, so over few times counts vary less than Poisson ones."""
    risk, squares = fit.process.risk, fit.hazards**2
    times = np.bincount(risk.person, risk.last - risk.first, len(squares))
    return (1 + fit.process.frailty.variance) * float((squares / np.maximum(times, 1)).sum() / squares.sum())
