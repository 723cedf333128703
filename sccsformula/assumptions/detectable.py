"""The smallest effect that the cases in hand could have shown."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from sccsformula.analyses import refits
from sccsformula.analyses.planning import detectable_from_shares
from sccsformula.arrays import Array
from sccsformula.assumptions.evidence import INFORMATION, NOT_TESTED, Finding, Rules
from sccsformula.errors import DataError, UsageError
from sccsformula.messages import Levels, Message, Safe, phrase
from sccsformula.results.fit import Fit
from sccsformula.results.text import ratio_text
from sccsformula.solve.estimate import Estimate
from sccsformula.solve.identification import independent_columns
from sccsformula.solve.likelihoods.poisson import Conditional
from sccsformula.solve.problem import dense

DETECTABLE = Message("detectable-effect", "detectable effect")
_POWER = 0.8
_MOST_EFFECTS = 30


def detectable(fit: Fit, names: Sequence[str], alpha: float, power: float) -> dict[str, float]:
    """For each 0/1 column among `names`, from the events expected in it if none of them had an effect.

    The formula takes the other effects as known. So each case's time outside the column is cut down until
    it gives the information that is left once they are estimated, as if only that time were compared.
    """
    if np.isnan(fit.loglik):
        raise UsageError(
            Message("cannot-test", "Its formula is that of a likelihood, which curtailed() does not have.")
        )
    graded = {level.name for level in fit.record.levels if np.isnan(level.events)}
    if not (names := [name for name in names if name not in graded]):
        raise DataError(
            Message(
                "cannot-test", "It is defined for a risk period or a 0/1 exposure, and the model has none."
            )
        )
    null, columns = refits.held_at_zero(fit, names), refits.columns_of(fit, names)
    problem = null.optimiser.problem.without_dependence
    if not isinstance(problem, Conditional):
        raise UsageError(
            Message("cannot-test", "It is defined for the conditional Poisson likelihood of a case series.")
        )
    rate = np.exp(problem.log_rates(null.optimum.beta[: problem.size]))
    events = np.concatenate([block.counts for block in problem.time.blocks]) / fit.dispersion
    totals = _integrals(problem, rate)
    found = {}
    for name, column, efficiency in zip(names, columns, _efficiencies(null, columns), strict=True):
        inside = _integrals(problem, rate * dense(problem.matrix[:, [column]])[:, 0])
        shares = np.clip(inside / np.where(totals > 0, totals, 1), 0, 1).round(9)
        compared = 1 - min(efficiency, 1) * (1 - shares)
        counts = events * np.divide(shares, compared, out=np.zeros(len(shares)), where=compared > 0)
        found[name] = detectable_from_shares(compared, counts, alpha, power)
    return found


def _integrals(problem: Conditional, values: Array) -> Array:
    table = problem.time.lift(values)
    return np.concatenate([block.time @ table for block in problem.time.blocks])


def _efficiencies(null: Estimate, columns: Array) -> Array:
    """The share of each column's information that is left once all the others are estimated."""
    at, wanted = null.optimum.at, null.optimiser.free.copy()
    wanted[columns] = True
    kept = independent_columns(at, wanted)
    information = at.information[np.ix_(kept, kept)]
    scale = np.sqrt(information.diagonal())
    shares = np.zeros(len(kept))
    shares[kept] = 1 / np.linalg.inv(information / np.outer(scale, scale)).diagonal()
    return shares[columns]


def detectable_effects(fit: Fit, rules: Rules) -> list[Finding]:
    names = refits.exposure_names(fit)
    found = detectable(fit, names[:_MOST_EFFECTS], rules.alpha, _POWER)
    findings = [_finding(name, value) for name, value in found.items()]
    if len(names) > _MOST_EFFECTS:
        message = phrase("Only the first {limit} effects are covered.", limit=Safe(_MOST_EFFECTS))
        findings.append(Finding(DETECTABLE, NOT_TESTED, message))
    return findings


def _finding(name: str, value: float) -> Finding:
    term = Levels([name])
    # The ratio follows from the number of events, so it is not safe.
    ratio = ratio_text(math.log(value)) if value < math.inf else "none"
    row = Message(DETECTABLE.code, "{_name}: {term}", _name=DETECTABLE, term=term)
    return Finding(row, INFORMATION, phrase("{ratio} for {term}", ratio=ratio, term=term), detectable=value)
