"""The plain content of an additive fit, its times, and its JSON."""

from __future__ import annotations

import datetime
import numbers
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sccsformula.arrays import Array
from sccsformula.data.attrition import Exclusion
from sccsformula.data.clock import Clock
from sccsformula.errors import UsageError
from sccsformula.results import stored
from sccsformula.results.student import check_level

_SECONDS = 86400
ARRAYS = ("times", "cumulative", "model_se", "robust_se", "statistic", "model_test_se", "robust_test_se")
_AS_THEY_ARE = ("formula", "solver", "n_cases", "n_events", "n_people", "design", "covariance_kind", "seed")
_COEFFICIENT = ["term", "estimate", "std_error", "ci_lower", "ci_upper", "p_value"]


def read_times(given: Any, clock: Clock, name: str = "times") -> Array:
    """One time or several, on the fit's own time line."""
    values = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    times = np.array([_date(value) if clock.dated else _number(value) for value in values], dtype=float)
    if np.isnan(times).any():
        kind = "dates, such as '2001-03-31', as the data hold dates" if clock.dated else "numbers"
        raise UsageError(f"{name} must be {kind}, not {values[int(np.isnan(times).argmax())]!r}.")
    return times


def _number(value: Any) -> float:
    return float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else np.nan


def _date(value: Any) -> float:
    try:
        moment = datetime.datetime.fromisoformat(value) if isinstance(value, str) else value
        if isinstance(moment, datetime.date | np.datetime64):
            return (pd.Timestamp(moment).tz_localize(None) - pd.Timestamp(0)) / pd.Timedelta(days=1)
    except ValueError:
        pass
    return np.nan


def time_index(times: Array, clock: Clock) -> pd.Index:
    if clock.dated:
        return pd.Index(np.round(_SECONDS * times).astype("datetime64[s]"), name="time")
    return pd.Index(times, name="time")


def period_name(start: float, stop: float, clock: Clock) -> str:
    """The span (start, stop], in the formula's own convention."""
    if clock.continuous:
        return f"({clock.text(start)}, {clock.text(stop)}]"
    return f"{clock.text(start + 1)}{' to ' if clock.dated else ':'}{clock.text(stop)}"


def t_quantile(level: float, degrees_of_freedom: Any) -> Any:
    """NaN under one degree of freedom, when nothing can be said."""
    check_level(level)
    return np.where(degrees_of_freedom >= 1, special.stdtrit(degrees_of_freedom, (1 + level) / 2), np.nan)


class VarianceError(NamedTuple):
    """The interval is symmetric in the log of the variance plus `noise`, whose error varies little."""

    name: str
    std_error: float
    noise: float
    degrees_of_freedom: float
    # The estimate's known bias downwards, by which the upper limit is raised.
    shortfall: float = 0.0


@dataclass(frozen=True)
class Frailty:
    """The variances of a gamma frailty, in `AdditiveFit.frailty`.

    Attributes
    ----------
    shared, individual : float
        The variances of the cluster's component and of the person's own.
    n_clusters : int or None
        None for independent frailties.
    """

    shared: float
    individual: float
    n_clusters: int | None = None
    errors: tuple[VarianceError, ...] = field(default=(), repr=False)

    @property
    def variance(self) -> float:
        """The total variance."""
        return self.shared + self.individual

    @property
    def shared_fraction(self) -> float:
        """The cluster's share of the variance; NaN when there is none to share."""
        return self.shared / self.variance if self.variance else np.nan

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Intervals for the total variance, and with clusters for its two parts.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            `estimate`, `std_error`, `ci_lower` and `ci_upper` of `variance`, `shared` and `individual`.
        """
        if not self.errors:
            raise UsageError(
                'These variances have no errors. Fit the model without vcov="paper" or an l1 penalty.',
                code="no-frailty",
            )
        rows = {}
        for name, error, noise, df, shortfall in self.errors:
            centre = getattr(self, name) + noise
            factor = np.exp(t_quantile(level, df) * error / centre)
            lower, upper = max(centre / factor - noise, 0.0), (centre + shortfall) * factor - noise
            rows[name] = getattr(self, name), error, lower, upper
        return pd.DataFrame.from_dict(
            rows, "index", columns=["estimate", "std_error", "ci_lower", "ci_upper"]
        )

    def text(self, level: float = 0.95) -> str:
        """The variances in a sentence.

        Parameters
        ----------
        level : float
            The confidence level of their intervals.

        Returns
        -------
        str
        """
        shown = {name: f"{getattr(self, name):.3g}" for name in ("variance", "shared", "individual")}
        for row in self.confint(level).itertuples() if self.errors else ():
            title = f"{100 * level:g}% interval " if row.Index == "variance" else ""
            shown[row.Index] += f" ({title}{row.ci_lower:.3g}, {row.ci_upper:.3g})"
        if self.n_clusters is None or not self.variance:
            return f"Frailty variance {shown['variance']}."
        return (
            f"Frailty variance {shown['variance']}: {shown['shared']}, or {self.shared_fraction:.0%}, shared "
            f"within each of {self.n_clusters:,} clusters, and {shown['individual']} individual."
        )

    def __str__(self) -> str:
        return self.text()


@dataclass(frozen=True, eq=False)
class ConstantRecord:
    """The effects of `const()` terms, in events per unit of time."""

    names: tuple[str, ...]
    coef: Array
    covariance: Array
    degrees_of_freedom: Array
    # The curves move between events too: over the `widths` before each time, at these slopes by term.
    widths: Array
    slopes: Array


@dataclass(frozen=True, eq=False)
class AdditiveRecord:
    formula: str
    design: str
    solver: str
    covariance_kind: str
    seed: int
    n_people: int
    n_cases: int
    n_events: int
    notes: tuple[str, ...]
    losses: tuple[Exclusion, ...]
    clock: Clock
    frailty: Frailty | None
    names: tuple[str, ...]
    times: Array
    # Times by terms. Robust errors are NaN where they have not been worked out.
    cumulative: Array
    model_se: Array
    robust_se: Array
    # The weighted test of no effect, for each term.
    statistic: Array
    model_test_se: Array
    robust_test_se: Array
    # For each term's robust errors; infinite where the normal distribution is used.
    degrees_of_freedom: Array
    constant: ConstantRecord | None = None
    # What robust errors are by.
    unit: str = "person"
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in ARRAYS:
            getattr(self, name).flags.writeable = False


def additive_record_to_dict(record: AdditiveRecord, tidy: pd.DataFrame) -> dict[str, Any]:
    content = {name: getattr(record, name) for name in _AS_THEY_ARE}
    content |= {"loglik": None, "df": len(tidy)} | stored.remarks_to_dict(record)
    content |= {"time": record.clock.text(record.times[-1]), "coefficients": tidy[_COEFFICIENT]}
    content |= {"unit": record.unit, "frailty": None}
    if frailty := record.frailty:
        content["frailty"] = {"variance": frailty.variance, **asdict(frailty)}
        content["frailty"]["errors"] = [error._asdict() for error in frailty.errors]
        if frailty.errors:
            content["frailty"]["intervals"] = frailty.confint().rename_axis("name")
    if record.constant:
        content["constant"] = asdict(record.constant)
    content |= {"clock": asdict(record.clock)}
    content["curves"] = {name: getattr(record, name) for name in (*ARRAYS, "degrees_of_freedom")}
    if np.isnan(record.robust_se).all():
        content["curves"]["robust_se"] = None
    return stored.header("additive_fit") | stored.plain(content)


def additive_record_from_dict(content: dict[str, Any]) -> AdditiveRecord:
    constant = _constant(content["constant"]) if "constant" in content else None
    listed = tuple(row["term"] for row in content["coefficients"])
    names = listed[: len(listed) - len(constant.names)] if constant else listed
    arrays: dict[str, Any] = {name: stored.numbers(content["curves"][name]) for name in ARRAYS}
    shape = (len(arrays["times"]), len(names))
    arrays["robust_se"] = np.broadcast_to(arrays["robust_se"], shape)
    expected = {"times": shape[:1], "cumulative": shape, "model_se": shape, "robust_se": shape}
    if not all(shape) or any(arrays[name].shape != expected.get(name, shape[1:]) for name in ARRAYS):
        raise ValueError("its times, terms and curves disagree")
    return AdditiveRecord(
        **{name: content[name] for name in _AS_THEY_ARE},
        **stored.remarks_from_dict(content),
        clock=Clock(**content["clock"]),
        frailty=content["frailty"] and _frailty(content["frailty"]),
        degrees_of_freedom=stored.numbers(content["curves"].get("degrees_of_freedom", [np.inf] * len(names))),
        constant=constant,
        unit=content.get("unit", "person"),
        names=names,
        **arrays,
    )


def _frailty(content: dict[str, Any]) -> Frailty:
    errors = tuple(VarianceError(**error) for error in content.get("errors", ()))
    return Frailty(float(content["shared"]), float(content["individual"]), content["n_clusters"], errors)


def _constant(content: dict[str, Any]) -> ConstantRecord:
    arrays = {name: stored.numbers(values) for name, values in content.items() if name != "names"}
    return ConstantRecord(tuple(content["names"]), **arrays)
