"""Contrasts: the ratio of two levels, of pooled windows, or of any weighted sum of coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sccsformula import messages
from sccsformula.arrays import Array
from sccsformula.errors import UsageError
from sccsformula.messages import Message
from sccsformula.results.base import Result
from sccsformula.results.fit import Fit, require_fit, standard_error
from sccsformula.results.text import Summary, estimate_text, p_text

Levels = str | Sequence[str] | Mapping[str, float]


@dataclass(frozen=True, repr=False)
class Contrast(Result):
    """The result of `contrast`, on the log scale."""

    name: str
    estimate: float
    std_error: float
    ci_lower: float
    ci_upper: float
    p_value: float
    level: float

    @property
    def table(self) -> pd.DataFrame:
        """The contrast as one row."""
        return pd.DataFrame([vars(self)]).drop(columns="level")

    @property
    def notes(self) -> list[str]:
        """There are none: a contrast that would need one is refused."""
        return []

    def summary(self) -> Summary:
        """The ratio with its interval."""
        row = [self.name, estimate_text(self.estimate, self.ci_lower, self.ci_upper), p_text(self.p_value)]
        return Summary.of([], [["", f"ratio ({100 * self.level:g}% interval)", "p"], row])


def contrast(fit: Fit, levels: Levels, against: Levels | None = None, level: float = 0.95) -> Contrast:
    """The ratio for `levels`, or their ratio to `against`, with a Wald interval.

    Parameters
    ----------
    fit : Fit
        A fit, which may have been loaded.
    levels, against : str, list or dict
        A coefficient's name; or a list of windows to pool, whose ratios are averaged by their
        person-time; or a dict of weights on the log scale. A list of an interaction and its main effects
        is their joint effect: the product of their ratios.
    level : float
        The level of the interval.

    Returns
    -------
    Contrast
        With `estimate`, `std_error`, `ci_lower`, `ci_upper` and `p_value`, on the log scale.

    Examples
    --------
    >>> fit = sf.fit("event ~ age(6) + expo(0:14, 15:28) | case(id)", "vaccine.csv", solver="native")
    >>> late = sf.contrast(fit, "expo[15:28]", against="expo[0:14]")
    >>> print(np.exp(late.estimate).round(1))
    1.9
    """
    require_fit(fit)
    estimate, gradient, name = _side(fit, levels)
    if against is not None:
        other = _side(fit, against)
        estimate, gradient, name = estimate - other[0], gradient - other[1], f"{name} against {other[2]}"
    error = standard_error(fit, gradient)
    if not error > 0:
        raise UsageError(
            Message(
                "no-standard-error",
                "The contrast {name} has no standard error: it is zero, or under an l1 penalty.",
                name=name,
            )
        )
    student = fit.record.student
    margin, p_value = student.quantile(level) * error, student.p_value(estimate / error)
    return Contrast(name, estimate, error, estimate - margin, estimate + margin, float(p_value), level)


def _side(fit: Fit, levels: Levels) -> tuple[float, Array, str]:
    """The log ratio, its gradient in the coefficients, and its name."""
    if isinstance(levels, str):
        return *_linear(fit, {levels: 1}), levels
    if isinstance(levels, Mapping):
        return (*_linear(fit, levels), " ".join(f"{weight:+g} {name}" for name, weight in levels.items()))
    names = [fit.known(name) for name in np.ravel(np.array(levels, dtype=object))]
    if _act_together(fit, names):
        return *_linear(fit, dict.fromkeys(names, 1)), f"{', '.join(names)} jointly"
    time, coef = fit.levels.loc[names, "person_time"], fit.coef[names]
    rates = time * np.exp(coef)
    if len(set(names)) < max(1, len(names)) or not 0 < rates.sum(skipna=False) < np.inf:
        raise UsageError(
            "Pooling needs different levels, with person-time and some events, and none at +inf.",
            code="invalid-option",
        )
    gradient = (rates / rates.sum()).reindex(fit.coef.index, fill_value=0).to_numpy()
    return float(np.log(rates.sum() / time.sum())), gradient, f"{', '.join(names)} pooled"


def _act_together(fit: Fit, names: list[str]) -> bool:
    """Whether they are an interaction and lower terms of it, which all act on its days."""
    listed = [level for level in fit.record.columns if level.name in names]
    if len(names) < 2 or len(set(names)) < len(names):
        return False
    if any(sum(own.factors < top.factors for own in listed) == len(names) - 1 for top in listed):
        return True
    # In sex / expo(), the main effect of sex is no part of a window's ratio.
    if any(
        own.role == top.role and own.factors < top.factors for top in listed for own in fit.record.columns
    ):
        raise UsageError(
            "An interaction is a ratio of ratios, so it cannot be pooled with other levels. For a joint "
            "effect, list one interaction with its own main effects; for any other sum, give a dict of "
            "weights.",
            code="invalid-option",
        )
    return False


def _linear(fit: Fit, weights: Mapping[str, float]) -> tuple[float, Array]:
    named = {fit.known(name): weight for name, weight in weights.items()}
    try:
        given = pd.Series(named, dtype=float)
    except (TypeError, ValueError):
        raise UsageError("Weights must be numbers.", code="invalid-option") from None
    given = given[given != 0]
    if infinite := [name for name in given.index if not np.isfinite(fit.coef[name])]:
        raise UsageError(
            Message(
                "infinite-estimate",
                "{level} is not finite, so a contrast with it has no Wald interval. Widen its window.",
                level=messages.Levels(infinite[:1]),
            )
        )
    return float(given @ fit.coef[given.index]), given.reindex(fit.coef.index, fill_value=0).to_numpy()
