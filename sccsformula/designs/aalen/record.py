"""The plain content of an additive fit, its times, and its JSON."""

from __future__ import annotations

import datetime
import numbers
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from sccsformula.arrays import Array
from sccsformula.data.attrition import Exclusion
from sccsformula.data.clock import Clock
from sccsformula.errors import UsageError
from sccsformula.results import stored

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

    @property
    def variance(self) -> float:
        """The total variance."""
        return self.shared + self.individual

    @property
    def shared_fraction(self) -> float:
        """The cluster's share of the variance; NaN when there is none to share."""
        return self.shared / self.variance if self.variance else np.nan

    def __str__(self) -> str:
        if self.n_clusters is None or not self.variance:
            return f"Frailty variance {self.variance:.3g}."
        return (
            f"Frailty variance {self.variance:.3g}: {self.shared:.3g} ({self.shared_fraction:.0%}) shared "
            f"within each of {self.n_clusters:,} clusters, and {self.individual:.3g} individual."
        )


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

    def __post_init__(self) -> None:
        for name in ARRAYS:
            getattr(self, name).flags.writeable = False


def additive_record_to_dict(record: AdditiveRecord, tidy: pd.DataFrame) -> dict[str, Any]:
    content = {name: getattr(record, name) for name in _AS_THEY_ARE}
    content |= {"loglik": None, "df": len(record.names), "notes": record.notes}
    content |= {"time": record.clock.text(record.times[-1]), "coefficients": tidy[_COEFFICIENT]}
    content["frailty"] = record.frailty and {"variance": record.frailty.variance, **asdict(record.frailty)}
    content |= {"attrition": [loss._asdict() for loss in record.losses], "clock": asdict(record.clock)}
    content["curves"] = {name: getattr(record, name) for name in ARRAYS}
    if np.isnan(record.robust_se).all():
        content["curves"]["robust_se"] = None
    return stored.header("additive_fit") | stored.plain(content)


def additive_record_from_dict(content: dict[str, Any]) -> AdditiveRecord:
    names, frailty = tuple(row["term"] for row in content["coefficients"]), content["frailty"]
    arrays: dict[str, Any] = {name: stored.numbers(content["curves"][name]) for name in ARRAYS}
    shape = (len(arrays["times"]), len(names))
    arrays["robust_se"] = np.broadcast_to(arrays["robust_se"], shape)
    expected = {"times": shape[:1], "cumulative": shape, "model_se": shape, "robust_se": shape}
    if not all(shape) or any(arrays[name].shape != expected.get(name, shape[1:]) for name in ARRAYS):
        raise ValueError("its times, terms and curves disagree")
    return AdditiveRecord(
        **{name: content[name] for name in _AS_THEY_ARE},
        notes=tuple(content["notes"]),
        losses=tuple(Exclusion(**row) for row in content["attrition"]),
        clock=Clock(**content["clock"]),
        frailty=frailty
        and Frailty(float(frailty["shared"]), float(frailty["individual"]), frailty["n_clusters"]),
        names=names,
        **arrays,
    )
