"""Four mixtures for the years from an event to the end of observation (Farrington et al. 2011).

With some probability the wait is exponential. Otherwise it is Weibull or gamma, either on the age scale or on
the time since the event. That probability's logit, and the second part's log scale and log shape, are linear
in the age at the event, which makes seven parameters.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from sccsformula.arrays import Array
from sccsformula.errors import ConvergenceError, DataError
from sccsformula.messages import Count, Message, Safe, joined, phrase

YEAR = 365.25
_CANDIDATES = 60
_STARTS = 12
_SEARCH_CASES = 1000
_RESTARTS = 4
_MAX_STEPS = 500
# The most that the log-likelihood may still rise for a unit step, for each square root of a case.
_FLAT = 2e-3
_PARAMETERS = 7
_FEW_ENDS = 30
_MOST_REMEMBERED = 64
_REMEMBERED: dict[tuple, list[Mixture]] = {}
_SHAPE_STEP = 1e-7
_UNDERFLOW = 1e-280
_LOG_SCALES = (np.log(1e-4), np.log(1e5))
_LOGITS = (-15.0, 15.0)
_LEAST_SHAPE = 0.02

# (entry, wait, ended, log scale, log shape, with derivatives) to the log of the density at `entry + wait`
# where `ended`, and of the survivor function elsewhere, given survival to `entry`. Then come its derivatives
# in the log scale and the log shape, if they are asked for.
Lifetime = Callable[[Array | None, Array, Array, Array, Array, bool], tuple[Array, ...]]


def weibull(
    entry: Array | None, wait: Array, ended: Array, log_scale: Array, log_shape: Array, derivatives: bool
) -> tuple[Array, ...]:
    time = wait if entry is None else entry + wait
    shape, log_time = np.exp(log_shape), np.log(time)
    power = shape * (log_time - log_scale)
    total = np.exp(np.minimum(power, 200))
    # The log share of the cumulative hazard that lies before entry; a difference would lose a short wait.
    before = np.float64(-800) if entry is None else -shape * np.log1p(wait / entry)
    hazard = -total * np.expm1(before)
    value = ended * (log_shape + power - log_time) - hazard
    if not derivatives:
        return (value,)
    by_shape = ended * (1 + power) - hazard * power + total * np.exp(before) * before
    return value, shape * (hazard - ended), by_shape


def gamma(
    entry: Array | None, wait: Array, ended: Array, log_scale: Array, log_shape: Array, derivatives: bool
) -> tuple[Array, ...]:
    """The scale is the mean."""
    time = wait if entry is None else entry + wait
    shape, rate = np.exp(log_shape), np.exp(log_shape - log_scale)
    x, alive = rate * time, ~ended
    parts = [_log_kernel(shape, x) - np.log(time)]
    if derivatives:
        parts += [x - shape, shape * (np.log(x) + 1 - special.digamma(shape)) - x]
    for part, tail in zip(parts, _tail(shape[alive], x[alive], derivatives), strict=True):
        part[alive] = tail
    if entry is None:
        return tuple(parts)
    return tuple(a - b for a, b in zip(parts, _tail(shape, rate * entry, derivatives), strict=True))


def _log_kernel(shape: Array, x: Array) -> Array:
    return shape * np.log(x) - x - special.gammaln(shape)


def _tail(shape: Array, x: Array, derivatives: bool) -> list[Array]:
    value = _log_upper(shape, x)
    if not derivatives:
        return [value]
    by_scale = np.exp(_log_kernel(shape, x) - value)
    # The incomplete gamma function has no closed derivative in its shape.
    by_shape = (_log_upper(shape * (1 + _SHAPE_STEP), x * (1 + _SHAPE_STEP)) - value) / _SHAPE_STEP
    return [value, by_scale, by_shape]


def _log_upper(shape: Array, x: Array) -> Array:
    upper = special.gammaincc(shape, x)
    result = np.log(np.maximum(upper, _UNDERFLOW))
    if (far := upper < _UNDERFLOW).any():
        shape, x = shape[far], x[far]
        fraction = x + 13 - shape
        for k in range(6, 0, -1):
            fraction = x + 2 * k - 1 - shape - k * (k - shape) / fraction
        result[far] = _log_kernel(shape, x) - np.log(fraction)
    return result


class Family(NamedTuple):
    lifetime: Lifetime
    on_age: bool
    # A mixture's likelihood grows without end as one part narrows to a spike, so the shape is bounded.
    # Waits tie at one day. The bounds on their scale keep the density of such a wait at 1 a day or less.
    greatest_shape: float


FAMILIES = {
    "weibull_age": Family(weibull, True, 50),
    "weibull_interval": Family(weibull, False, np.e),
    "gamma_age": Family(gamma, True, 1000),
    "gamma_interval": Family(gamma, False, 2 * np.pi),
}


class Ends(NamedTuple):
    """For each case: the age at the event, the wait from it to the end, and whether that end came early."""

    age: Array
    wait: Array
    early: Array

    def take(self, rows: Array | slice) -> Ends:
        return Ends(*(column[rows] for column in self))


@dataclass(frozen=True)
class Mixture:
    name: str
    # The youngest and the oldest age observed.
    ages: tuple[float, float]
    # The exponential's log mean; then the logit, log scale and log shape, each at those two ages.
    parameters: Array
    loglik: float = np.nan
    converged: bool = False

    @property
    def aic(self) -> float:
        return 2 * (len(self.parameters) - self.loglik)

    @property
    def bounds(self) -> Array:
        shapes = (np.log(_LEAST_SHAPE), np.log(FAMILIES[self.name].greatest_shape))
        return np.array([_LOG_SCALES, _LOGITS, _LOGITS, _LOG_SCALES, _LOG_SCALES, shapes, shapes])

    def log_contributions(self, ends: Ends) -> Array:
        """The log density of each early end, and the log survivor function of each other one."""
        first, second, *_ = self._parts(self.parameters, ends, derivatives=False)
        return _log_sum(first, second)

    def cost(self, parameters: Array, ends: Ends) -> tuple[float, Array]:
        """Minus the log-likelihood, and its gradient."""
        first, second, logit, older, by_scale, by_shape = self._parts(parameters, ends, derivatives=True)
        total = _log_sum(first, second)
        share, rest = np.exp(first - total), np.exp(second - total)
        slopes = np.stack([share - special.expit(logit), rest * by_scale, rest * by_shape])
        by_mean, at_oldest = share @ (ends.wait * np.exp(-parameters[0]) - ends.early), slopes @ older
        gradient = np.append(by_mean, np.column_stack([slopes.sum(axis=1) - at_oldest, at_oldest]))
        return -float(total.sum()), -gradient

    def _parts(self, parameters: Array, ends: Ends, derivatives: bool) -> tuple[Array, ...]:
        family, (age, wait, early) = FAMILIES[self.name], ends
        older = (age - self.ages[0]) / (self.ages[1] - self.ages[0])
        logit, *own = parameters[1::2, None] + (parameters[2::2] - parameters[1::2])[:, None] * older
        entry = np.maximum(age, 1e-9) if family.on_age else None
        second, *slopes = family.lifetime(entry, wait, early, own[0], own[1], derivatives)
        log_share = -np.log1p(np.exp(-logit))
        first = log_share - wait * np.exp(-parameters[0]) - early * parameters[0]
        return first, second + log_share - logit, logit, older, *slopes


def _log_sum(first: Array, second: Array) -> Array:
    """As np.logaddexp, which takes several times as long."""
    return np.maximum(first, second) + np.log1p(np.exp(-np.abs(first - second)))


def fit_mixture(name: str, ends: Ends, ages: tuple[float, float], seed: int) -> Mixture:
    """The best of several seeded starts, which are tried on a sample of the cases if those are many."""
    # In this order, the answer does not depend on how the cases are numbered.
    ends = ends.take(np.lexsort(ends))
    sample = _sample(ends)
    maxima = [_maximise(start, sample, 1e-6) for start in _starts(name, sample, ages, seed)]
    best = max(maxima, key=lambda mixture: np.nan_to_num(_loglik(mixture, ends), nan=-np.inf))
    for _ in range(_RESTARTS):
        best = _maximise(best, ends, 1e-13)
        if best.converged:
            break
    return best


def _loglik(mixture: Mixture, ends: Ends) -> float:
    return float(mixture.log_contributions(ends).sum())


def _sample(ends: Ends) -> Ends:
    """Every so many cases, with enough early ends among them."""
    step = min(1 + len(ends.age) // _SEARCH_CASES, max(1, ends.early.sum() // 200))
    return ends.take(slice(None, None, step))


def _starts(name: str, ends: Ends, ages: tuple[float, float], seed: int) -> list[Mixture]:
    """Either part may be the one that takes the short waits, so half of the starts go to each."""
    rng, waits, family = np.random.default_rng(seed), ends.wait[ends.early], FAMILIES[name]
    usual = np.log(ends.wait.sum() / ends.early.sum())
    starts = []
    for exponential_is_short in (True, False):
        short = np.log(np.quantile(waits, rng.uniform(0, 0.8, _CANDIDATES)))
        long = usual + rng.normal(0, 1, _CANDIDATES)
        logit = special.logit(0.5 * ends.early.mean()) + rng.normal(0, 1, _CANDIDATES)
        mean, scale, logit = (short, long, logit) if exponential_is_short else (long, short, -logit)
        shape = rng.uniform(-1, np.log(family.greatest_shape) / 2, _CANDIDATES)
        if family.on_age:
            scale = np.log(np.exp(scale) + rng.uniform(0, 1, _CANDIDATES) * ends.age.mean())
        rows = np.column_stack([mean, logit, logit, scale, scale, shape, shape])
        rows[:, 1:] += rng.normal(0, 0.3, (_CANDIDATES, 6))
        bounds = Mixture(name, ages, rows[0]).bounds
        candidates = [Mixture(name, ages, row) for row in np.clip(rows, *bounds.T)]
        groups = [candidates[k :: _STARTS // 2] for k in range(_STARTS // 2)]
        starts += [max(group, key=lambda mixture: _loglik(mixture, ends)) for group in groups]
    return starts


def _maximise(start: Mixture, ends: Ends, tolerance: float) -> Mixture:
    from scipy.optimize import minimize

    options = {"ftol": tolerance, "gtol": 1e-6, "maxiter": _MAX_STEPS, "maxcor": 20}
    found = minimize(
        start.cost, start.parameters, (ends,), "L-BFGS-B", jac=True, bounds=start.bounds, options=options
    )
    projected_gradient = np.clip(found.x - found.jac, *start.bounds.T) - found.x
    converged = bool(
        np.isfinite(found.fun) and np.abs(projected_gradient).max() < _FLAT * np.sqrt(len(ends.age))
    )
    return replace(start, parameters=found.x, loglik=-float(found.fun), converged=converged)


class Choice(NamedTuple):
    # Such as " where sex is 1", or empty for all the cases.
    where: Message
    ends: Ends
    fits: list[Mixture]
    chosen: Mixture
    forced: bool

    def notes(self) -> list[Message]:
        each = (
            phrase("{model} {loglik:,.3f} ({aic:,.2f})", model=Safe(fit.name), loglik=fit.loglik, aic=fit.aic)
            if fit.converged
            else phrase("{model} did not converge", model=Safe(fit.name))
            for fit in self.fits
        )
        fits = joined(each, "; ")
        early = self.ends.early.sum()
        how = "as the formula asks" if self.forced else "which has the least AIC"
        notes = [
            Message(
                "censoring-model",
                "Observation ended early in {early} of {cases}{where}. The weights come from {model}, {how}.",
                early=Count(early),
                cases=Count(len(self.ends.age), "case"),
                where=self.where,
                model=Safe(self.chosen.name),
                how=Safe(how),
            ),
            Message(
                "censoring-model",
                "Log-likelihood (AIC) of the censoring models{where}: {fits}.",
                where=self.where,
                fits=fits,
            ),
        ]
        if early < _FEW_ENDS:
            notes.append(
                Message(
                    "few-early-ends",
                    "{early} early ends{where} are few for a censoring model with {parameters} "
                    "parameters. Compare the estimates under each model=.",
                    early=Count(early),
                    where=self.where,
                    parameters=Safe(_PARAMETERS),
                )
            )
        return notes

    def rows(self) -> list[dict[str, Any]]:
        return [
            {"model": fit.name, "loglik": fit.loglik, "aic": fit.aic, "converged": fit.converged}
            | {"chosen": fit is self.chosen, "at_bound": _at_bound(fit), **_parameters(fit)}
            for fit in self.fits
        ]


def choose(ends: Ends, ages: tuple[float, float], forced: str | None, where: Message, seed: int) -> Choice:
    _check_both_kinds(ends, where)
    fits = _all_mixtures(ends, ages, seed)
    sound = [fit for fit in fits if fit.converged]
    allowed = [fit for fit in sound if forced in (None, fit.name)]
    if not allowed:
        what = f"The censoring model {forced} did not converge" if forced else "No censoring model converged"
        advice = f"Try model={min(sound, key=lambda fit: fit.aic).name}" if sound else "Try another seed"
        raise ConvergenceError(
            Message(
                "no-censoring-fit",
                "{what}{where}: its likelihood was still rising from the best of several starts. The "
                "{early} early ends may hold too little information for it. {advice}.",
                what=Safe(what),
                where=where,
                early=Count(ends.early.sum()),
                advice=Safe(advice),
            )
        )
    return Choice(where, ends, fits, min(allowed, key=lambda fit: fit.aic), forced is not None)


def _all_mixtures(ends: Ends, ages: tuple[float, float], seed: int) -> list[Mixture]:
    """The last few are remembered, since a refit with other terms has the same censoring models."""
    key = (hashlib.sha256(np.stack(ends).tobytes()).digest(), ages, seed)
    if (fits := _REMEMBERED.get(key)) is None:
        fits = [fit_mixture(name, ends, ages, seed) for name in FAMILIES]
        _REMEMBERED[key] = fits
        if len(_REMEMBERED) > _MOST_REMEMBERED:
            _REMEMBERED.clear()
    return fits


def _check_both_kinds(ends: Ends, where: Message) -> None:
    early = int(ends.early.sum())
    if not early:
        raise DataError(
            Message(
                "few-early-ends",
                "No case{where} is marked as censored, so there is no censoring to model. If no "
                "observation ended early, the standard case series holds.",
                where=where,
            )
        )
    if early == len(ends.early):
        raise DataError(
            Message(
                "only-early-ends",
                "Every case{where} is marked as censored. Mark with 1 only those whose observation ended "
                "before its planned end. If the event is death, give obs() the planned ends and use "
                "curtailed().",
                where=where,
            )
        )
    if early < _PARAMETERS:
        raise DataError(
            Message(
                "few-early-ends",
                "Observation ended early in only {cases}{where}, too few for a censoring model with "
                "{parameters} parameters. Compare the standard model with and without them.",
                cases=Count(early, "case"),
                where=where,
                parameters=Safe(_PARAMETERS),
            )
        )


def _at_bound(fit: Mixture) -> bool:
    return bool((np.abs(fit.parameters[:, None] - fit.bounds) < 1e-6).any())


def _parameters(fit: Mixture) -> dict[str, float]:
    mean, (logit, scale, shape) = fit.parameters[0], fit.parameters[1:].reshape(3, 2)
    pairs = {
        "age": np.array(fit.ages) * YEAR,
        "exponential_share": special.expit(logit),
        "scale": np.exp(scale) * YEAR,
        "shape": np.exp(shape),
    }
    return {"exponential_mean": float(np.exp(mean) * YEAR)} | {
        f"{name}_{end}": float(value)
        for name, pair in pairs.items()
        for end, value in zip(("youngest", "oldest"), pair, strict=True)
    }
