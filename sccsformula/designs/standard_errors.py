"""The covariance of a fit by the kind that was asked for, and the warnings where it is too small."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from sccsformula.arrays import Array
from sccsformula.data.attrition import Attrition
from sccsformula.errors import ConvergenceError, SccsError
from sccsformula.messages import Count, Levels, Message, Safe, followed_by, phrase
from sccsformula.plan.levels import Level
from sccsformula.solve.estimate import Estimate
from sccsformula.solve.jackknife import effective_clusters, jackknife_covariance, partial_leverages

# With fewer equal clusters than this, the sandwich's 95% interval covers under about 92%.
_ENOUGH_CLUSTERS = 20
# A variance that is this many times too small covers 92%.
_TOO_SMALL = 1.25
_FALSE_ALARMS = 0.005
# With fewer units, their spread says too little to correct the model's errors by.
_FEWEST_UNITS = 10
# The sandwich is advised only for a variance that rests on so many units. Their tails are long.
_MANY_UNITS = 500
_MOST_COLUMNS = 8


class Units(NamedTuple):
    """What the errors take as independent."""

    # The estimate, of a problem whose people are those of `code`.
    found: Estimate
    code: Array
    # "person", or what cluster() names.
    name: str

    @property
    def number(self) -> int:
        return int(self.code.max()) + 1


def jackknifed(attrition: Attrition, units: Units, columns: Sequence[Level]) -> Array:
    try:
        covariance = jackknife_covariance(units.found, units.code)
    except ConvergenceError as error:
        raise no_jackknife(units.name, error) from None
    lost = np.isnan(covariance.diagonal()) & ~np.isnan(units.found.covariance().diagonal())
    note_jackknife(attrition, units.name, units.number, [columns[int(k)].name for k in np.flatnonzero(lost)])
    return covariance


def no_jackknife(unit: str, error: SccsError) -> ConvergenceError:
    message = Message(
        "no-jackknife",
        "The jackknife fails, as the model cannot be fitted once some {unit} is left out. An effect that "
        "rests on one {unit} has no valid error, so simplify the model.",
        unit=Safe(unit),
    )
    return ConvergenceError(followed_by(message, *error.messages))


def note_jackknife(attrition: Attrition, unit: str, count: int, without_error: Sequence[str] = ()) -> None:
    attrition.note(
        Message(
            "jackknife-errors",
            "Errors are from leaving out each {unit} in turn, {count} in all. Intervals and tests use "
            "Student's t.",
            unit=Safe(unit),
            count=Count(count),
        )
    )
    if without_error:
        attrition.note(
            Message(
                "one-unit",
                "{coefficients}: there is no finite estimate once some {unit} is left out, so there is no "
                "jackknife error, interval or test.",
                coefficients=Levels(without_error),
                unit=Safe(unit),
            )
        )


def check_clusters(attrition: Attrition, units: Units, columns: Sequence[Level], robust: Array) -> None:
    """Of the effects that are reported, those whose variance comes from the fewest clusters are judged."""
    model = units.found.covariance().diagonal()
    roles = np.array([column.role for column in columns])
    usable = (model > 0) & units.found.optimiser.free
    choices = roles == "exposure", ~np.isin(roles, ("time", "intercept")), usable
    judged = next((np.flatnonzero(own & usable) for own in choices if (own & usable).any()), None)
    if judged is None:
        return
    if units.number < _ENOUGH_CLUSTERS:
        effective = np.full(len(judged), float(units.number))
    else:
        if len(judged) > _MOST_COLUMNS:
            spread = _relative_spread(units.found.influences(units.code)[:, judged])
            judged = np.sort(judged[np.argsort(-spread, kind="stable")[:_MOST_COLUMNS]])
        leverages = partial_leverages(units.found, units.code, judged)
        sizes = np.bincount(units.code, minlength=units.number)
        effective = effective_clusters(leverages, sizes, (robust.diagonal() / model)[judged])
    warn_of_few_clusters(
        attrition, units.name, units.number, [columns[int(k)].name for k in judged], effective
    )


def warn_of_few_clusters(
    attrition: Attrition, unit: str, count: int, names: Sequence[str], effective: Array
) -> None:
    few = effective < _ENOUGH_CLUSTERS - 0.5
    if not few.any():
        return
    if count < _ENOUGH_CLUSTERS:
        cause = phrase("Robust errors from only {clusters} clusters are", clusters=Count(count))
    else:
        cause = phrase(
            "The {clusters} clusters are so unequal that they count as about {effective}, so the robust "
            "errors of {coefficients} are",
            clusters=Count(count),
            effective=Count(round(effective[few].min())),
            coefficients=Levels([name for name, own in zip(names, few, strict=True) if own]),
        )
    attrition.warn(
        Message(
            "few-clusters",
            '{cause} likely to be too small. Fit with vcov="{vcov}", which leaves out each {unit} in turn.',
            cause=cause,
            vcov=Safe("jackknife"),
            unit=Safe(unit),
        )
    )


def check_heterogeneity(attrition: Attrition, units: Units, columns: Sequence[Level], model: Array) -> None:
    """One pass over the scores clears most fits."""
    if not (units.found.covariance(robust=True).diagonal() > _TOO_SMALL * model.diagonal()).any():
        return
    judged = np.flatnonzero(model.diagonal() > 0)
    influences = units.found.influences(units.code)[:, judged]
    warn_of_heterogeneity(
        attrition, [columns[int(k)].name for k in judged], influences, model.diagonal()[judged]
    )


def warn_of_heterogeneity(
    attrition: Attrition, names: Sequence[str], influences: Array, variances: Array
) -> None:
    """Where the people's `influences` vary clearly more than the model's `variances` allow."""
    n_people = len(influences)
    if n_people < _FEWEST_UNITS or any(own.code == "marginal-errors" for own in attrition.warnings):
        return
    ratios = (influences**2).sum(axis=0) / variances
    critical = special.ndtri(_FALSE_ALARMS / len(ratios)) ** 2
    clear = ratios > _TOO_SMALL
    for k in np.flatnonzero(clear):
        clear[k] = _evidence_above_one(n_people * influences[:, k] ** 2 / variances[k]) > critical
    if not clear.any():
        return
    attrition.warn(
        Message(
            "recurrent-errors",
            "Events recur in some people more than the model allows, and these errors take every event as "
            "independent. For {coefficients} they are too small, by a factor of up to {factor:.1f}. Fit "
            'with vcov="{vcov}", which needs only the people to be independent.',
            coefficients=Levels([name for name, own in zip(names, clear, strict=True) if own]),
            factor=Safe(math.sqrt(ratios[clear].max())),
            vcov=Safe("robust" if n_people >= _MANY_UNITS else "jackknife"),
        )
    )


def _evidence_above_one(values: Array) -> float:
    """The empirical likelihood-ratio statistic that the mean of some values, none negative, is above 1.

    Unlike a t statistic, it is never lowered by one very large value.
    """
    tilts = np.geomspace(1 / len(values), 0.9, 20)
    return 2 * max(float(np.log1p(tilt * (values - 1)).sum()) for tilt in tilts)


def _relative_spread(influences: Array) -> Array:
    """The sum of the squared shares that the units have in each robust variance."""
    squares = influences**2
    return (squares**2).sum(axis=0) / np.maximum(squares.sum(axis=0) ** 2, np.finfo(float).tiny)
