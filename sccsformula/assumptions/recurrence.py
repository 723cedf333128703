"""Whether a person's events are independent of each other (Farrington and Hocine 2009)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sccsformula.analyses import refits
from sccsformula.arrays import Array
from sccsformula.assumptions.case_series import CheckedFit, Sensitivity, side_by_side
from sccsformula.errors import UsageError
from sccsformula.language import ir
from sccsformula.language.edit import update, without_parts, without_terms
from sccsformula.language.values import call
from sccsformula.messages import Count, Message, Safe, joined, phrase
from sccsformula.results.fit import Fit
from sccsformula.solve.likelihoods.kernels import Gaussian
from sccsformula.terms.kinds import Dependence

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LONG_TERM = Message(
    "beyond-checks",
    "Only short-term dependence can be tested. A lasting change of risk after an event cancels from the "
    "likelihood, so long-term dependence cannot be seen from cases alone.",
)
_LAST = Message(
    "scope-of-tests",
    "With delta, each case gives one recurrence: the last, conditional on the event it follows.",
)


@dataclass(frozen=True, eq=False, repr=False)
class Independence(Sensitivity):
    """The test of dependence between a person's events."""

    @property
    def theta(self) -> float:
        """The log ratio by which close pairs of events are more common than independence allows."""
        return float(self.adjusted.coef["diag"])

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The profile interval of theta.

        Parameters
        ----------
        level : float
            The coverage of the interval.

        Returns
        -------
        tuple of float
        """
        lower, upper = self.adjusted.confint(level, "profile", ["diag"]).iloc[0]
        return float(lower), float(upper)

    def _remarks(self) -> list[str]:
        if self.adjusted.record.penalised:
            return list(self.notes)
        lower, upper = self.interval()
        return [
            f"Theta, the log of diag, is {self.theta:.2f}, with profile interval ({lower:.2f}, {upper:.2f}).",
            *self.notes,
        ]

    def profile(self, values: Sequence[float] | None = None) -> pd.DataFrame:
        """The log-likelihood and the other coefficients with theta held fixed.

        Parameters
        ----------
        values : sequence of float, optional
            The values of theta; by default a grid over its interval.

        Returns
        -------
        DataFrame
        """
        return self.adjusted.profile("diag", values)

    def plot_profile(self, ax: Axes | None = None, level: float = 0.95) -> Axes:
        """Plot the profile likelihood of theta.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.
        level : float
            The coverage of the interval.

        Returns
        -------
        Axes
        """
        return self.adjusted.plot_profile("diag", ax, level)


def independence(
    fit: Fit, delta: float | str | None = None, kernel: str | None = None, method: str | None = None
) -> Independence:
    """Test that a person's events are independent when they are close together.

    Parameters
    ----------
    fit : Fit
        A case series with event times.
    delta : float or str, optional
        Events less than this far apart are close.
    kernel, method : str, optional
        As in diag(). A diag() term of the model gives the defaults of all three.

    Returns
    -------
    Independence
        The likelihood-ratio test, with `theta` and its profile.

    Examples
    --------
    >>> fit = sf.fit("event ~ age(6) + expo(0:28) | case(id)", "vaccine.csv", solver="native")
    >>> sf.assumptions.independence(fit, delta=42).df
    1
    """
    subject = CheckedFit.of(fit)
    fit = subject.fit
    term = diag_term(subject, delta, kernel, method)
    plain = without_terms(subject.formula, *(own.written for own in subject.model.find(Dependence)))
    # The test and the profile are those of the model's own likelihood.
    trusting = {} if fit.record.covariance_kind == "model" else {"vcov": "model"}
    own = any(other.written == term for other in subject.model.terms)
    dependent = refits.refit(fit, subject.formula if own else update(plain, ir.Fragment(term)), **trusting)
    fits = {"independent": refits.refit(fit, plain, **trusting), str(term): dependent}
    if "diag" not in dependent.record.names:
        raise UsageError(
            Message(
                "cannot-test",
                "{term} cannot be estimated. {reason}",
                term=Safe(term),
                reason=joined(dependent.notes),
            )
        )
    notes = [LONG_TERM]
    if trusting:
        notes.append(
            Message(
                "scope-of-tests",
                "Intervals are the model's own, not {vcov} ones.",
                vcov=Safe(fit.record.covariance_kind),
            )
        )
    return Independence(
        "Dependence between a person's events",
        side_by_side(fits, [*refits.exposure_names(fit), "diag"]),
        fits,
        {"No dependence": refits.likelihood_ratio(dependent, ["diag"])},
        ("diag",),
        tuple(notes),
        added=(term,),
    )


def diag_term(
    subject: CheckedFit, delta: Any, kernel: str | None = None, method: str | None = None
) -> ir.Call:
    given = {name: ir.Name(str(word)) for name, word in {"kernel": kernel, "method": method}.items() if word}
    for own in subject.model.find(Dependence):
        if delta is None and not given:
            assert isinstance(own.written, ir.Call)
            return own.written
        kept = {"kernel": ir.Name("gaussian")} if isinstance(own.kernel, Gaussian) else {}
        if own.method != "pairs":
            kept["method"] = ir.Name(own.method)
        given = kept | given
        if delta is None:
            delta = own.delta if subject.model.continuous else math.ceil(own.delta)
    return call("diag", delta=subject.length("delta", delta), **given)


def first_and_recurrences(fit: Fit, delta: float | str | None = None) -> Sensitivity:
    """Analyse apart all events, first events, and recurrences observed from the first event on.

    Parameters
    ----------
    fit : Fit
        A case series with event times.
    delta : float or str, optional
        Gives the recurrences the conditional method's term for dependence over this length.

    Returns
    -------
    Sensitivity
        The three sets of estimates, without a test.

    Examples
    --------
    >>> fit = sf.fit("event ~ age(6) + expo(0:28) | case(id)", "vaccine.csv", solver="native")
    >>> list(sf.assumptions.first_and_recurrences(fit).fits)
    ['all events', 'first events', 'recurrences']
    """
    subject = CheckedFit.of(fit)
    fit = subject.fit
    plain = without_terms(subject.formula, *(term.written for term in subject.model.find(Dependence)))
    plain = without_parts(plain, "first", "recurrences")
    later = update(plain, "| recurrences()")
    if delta is not None:
        later = update(
            later,
            ir.Fragment(call("diag", delta=subject.length("delta", delta), method=ir.Name("conditional"))),
        )
    formulas = {"all events": plain, "first events": update(plain, "| first()"), "recurrences": later}
    fits = {label: refits.refit(fit, formula) for label, formula in formulas.items()}
    sizes = (
        phrase(
            "{model} {events} in {cases} cases",
            model=Safe(label),
            events=Count(each.n_events),
            cases=Count(each.n_cases),
        )
        for label, each in fits.items()
    )
    notes = (
        Message("cases-in-test", "Events: {sizes}.", sizes=joined(sizes, "; ")),
        Message("scope-of-tests", "First events alone are valid if the event is rare."),
    )
    return Sensitivity(
        "First events and recurrences",
        side_by_side(fits, [*refits.exposure_names(fit), "diag"]),
        fits,
        {},
        notes=notes if delta is None else (*notes, _LAST),
    )


def conditional_efficiency(theta: ArrayLike, delta: ArrayLike) -> float | Array:
    """The asymptotic efficiency for theta of diag(method=conditional), relative to that of all pairs.

    It holds for two events a person, a common observation period, and no age or exposure effect.

    Parameters
    ----------
    theta, delta : float or array
        The log ratio of dependence, and its reach as a share of the observation period.

    Returns
    -------
    float or array

    Examples
    --------
    >>> print(sf.assumptions.conditional_efficiency(0.7, 0.1).round(2))
    0.86
    """
    try:
        theta, delta = np.broadcast_arrays(np.asarray(theta, dtype=float), np.asarray(delta, dtype=float))
    except (TypeError, ValueError):
        raise UsageError("theta and delta must be numbers, or arrays of the same shape.") from None
    if not ((np.abs(theta) <= 50).all() and ((delta > 0) & (delta < 1)).all()):
        raise UsageError(
            "theta is a log ratio from -50 to 50, and delta is a share of observation, between 0 and 1."
        )
    near, far = delta * np.exp(theta), 1 - delta
    # 1 - log(1 + x) / x loses its digits when x is small.
    x = far / near
    share = np.where(x < 1e-5, x / 2 - x**2 / 3, 1 - np.log1p(x) / x)
    return ((near * (2 - delta) + far**2) * share / ((1 - delta / 2) * far))[()]
