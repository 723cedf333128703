"""A curve that is pooled over sites, with each site's best prediction."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sccsformula.arrays import Array
from sccsformula.data.table import label_text
from sccsformula.errors import UsageError, near_miss
from sccsformula.messages import counted
from sccsformula.results import stored
from sccsformula.results.base import Result
from sccsformula.results.response_curves import FittedCurve, LeastRisk, Reference, points_shown
from sccsformula.results.student import Student
from sccsformula.results.text import Summary
from sccsformula.terms.response_curve import ResponseCurve
from sccsformula.wording import estimate_text, p_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from sccsformula.results.fit import Fit

_METHODS = {"reml": "multivariate random effects (REML)", "fixed": "a common curve (inverse variance)"}
_POINTS = 101


class Moderator(NamedTuple):
    """A trait of the sites: a number, or a factor with these levels."""

    name: str
    levels: tuple[str, ...] = ()

    @property
    def labels(self) -> list[str]:
        return [f"{self.name}[{level}]" for level in self.levels[1:]] if self.levels else [self.name]

    def columns(self, values: Any) -> Array:
        if not self.levels:
            numbers = pd.to_numeric(pd.Series(list(values)), errors="coerce").to_numpy(float)
            if not np.isfinite(numbers).all():
                raise UsageError(f"The moderator {self.name} is a number.", code="invalid-option")
            return numbers[:, None]
        labels = [label_text(value) for value in values]
        if not set(labels) <= set(self.levels):
            raise UsageError(f"{self.name} is one of {', '.join(self.levels)}.", code="invalid-option")
        return (np.array(labels)[:, None] == np.array(self.levels[1:], dtype=str)).astype(float)


@dataclass(frozen=True, eq=False, repr=False)
class PooledCurve(Result):
    """What `pool` returns for a curve, which is summed over its lags. Estimates are on the log scale.

    Attributes
    ----------
    coef, covariance : numpy.ndarray
        The coefficients of the basis, with a row for the constant and each column of the moderators, and
        the covariance of those rows end to end.
    between : numpy.ndarray
        The covariance of the sites' true coefficients; 0 for a common curve.
    q, q_df, q_p_value, i2 : float
        The test of the heterogeneity that the moderators leave, and its share of the variation, from 0 to 1.
    notes, warnings : tuple of Message
    """

    term: str
    method: str
    level: float
    effect: str
    coef: Array
    covariance: Array
    between: Array
    q: float
    q_df: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _curve: ResponseCurve
    _moderators: tuple[Moderator, ...]
    _traits: Array
    _predictions: Mapping[str, FittedCurve]
    # The sites' own fits, which are not saved.
    _fits: Mapping[str, Fit] = field(default_factory=dict)

    @property
    def n_sites(self) -> int:
        """The number of sites that were pooled."""
        return len(self._predictions)

    @property
    def q_p_value(self) -> float:
        """Of the test that the sites' curves differ by chance alone."""
        return float(special.chdtrc(self.q_df, self.q)) if self.q_df else np.nan

    @property
    def i2(self) -> float:
        """The share of the variation between sites that is beyond chance."""
        return 1 - self.q_df / self.q if self.q > self.q_df > 0 else 0.0

    @property
    def table(self) -> pd.DataFrame:
        """The pooled curve at a few values: for a series, its 1st, 10th, 90th and 99th percentiles."""
        return _at_some_values(self._fitted(), self.level)

    @property
    def sites(self) -> pd.DataFrame:
        """The same for each `site`'s best prediction, at its own percentiles."""
        tables = {name: _at_some_values(found, self.level) for name, found in self._predictions.items()}
        return pd.concat(tables, names=["site"]).reset_index(level="site").reset_index(drop=True)

    @property
    def moderators(self) -> pd.DataFrame:
        """Wald's test that each `moderator` leaves the curve as it is: `statistic`, `df` and `p_value`."""
        rows, first, size = [], 1, self.coef.shape[1]
        for moderator in self._moderators:
            own = slice(first * size, (first + len(moderator.labels)) * size)
            coef, first = self.coef.ravel()[own], first + len(moderator.labels)
            statistic = float(coef @ np.linalg.solve(self.covariance[own, own], coef))
            left = self._student.degrees_of_freedom
            tail = special.chdtrc(len(coef), statistic)
            tail = tail if np.isinf(left) else special.fdtrc(len(coef), left, statistic / len(coef))
            rows.append([moderator.name, statistic, len(coef), float(tail)])
        return pd.DataFrame(rows, columns=["moderator", "statistic", "df", "p_value"])

    def curve(
        self,
        *,
        at: float | Sequence[float] | None = None,
        ref: Reference = None,
        site: str | None = None,
        moderators: Mapping[str, Any] | None = None,
        level: float | None = None,
    ) -> pd.DataFrame:
        """The pooled curve, or a site's best prediction, with its pointwise band.

        Parameters
        ----------
        at, ref : optional
            As in `Fit.curve`.
        site : str, optional
            The site whose best prediction to give: its own curve, drawn towards the others'.
        moderators : dict, optional
            The traits of a site, such as {"latitude": 50}. Those left out are at their mean.
        level : float, optional
            The level of the band; by default that of `pool`.

        Returns
        -------
        pandas.DataFrame
            As from `Fit.curve`.
        """
        return self._fitted(site, moderators).table(at, None, ref, self.level if level is None else level)

    def least_risk(
        self,
        *,
        site: str | None = None,
        moderators: Mapping[str, Any] | None = None,
        between: Sequence[float] | None = None,
        level: float | None = None,
        draws: int = 2000,
        seed: int = 0,
    ) -> LeastRisk:
        """The value at which the curve is lowest. The arguments are those of `curve` and `Fit.least_risk`."""
        found = self._fitted(site, moderators)
        return found.least_risk(self.level if level is None else level, between, draws, seed)

    def plot(self, ax: Axes | None = None, *, ref: Reference = None, site: str | None = None) -> Axes:
        """Draw `curve` over each site's best prediction, on `ax` or on new axes, which it returns."""
        from sccsformula.plots.response_curves import among_sites

        main = self._fitted(site)
        reference, others = main.reference(ref), []
        for found in self._predictions.values():
            spread = (main if main.curve.is_on_percentiles else found).curve.distribution
            values = np.linspace(spread.low, spread.high, _POINTS)
            others.append((values, main.contrasts(values, reference) @ found.coef))
        table = main.table(None, None, reference, self.level)
        label = "Pooled" if site is None else str(site)
        name = self.term + " (mean of the sites' percentiles)" * (
            main.curve.is_on_percentiles and site is None
        )
        return among_sites(table, others, label, name, main.curve, self.effect, self.level, ax)

    def summary(self) -> Summary:
        """The pooled ratios at a few values, the heterogeneity, and the tests of the moderators."""
        found, lags = self._fitted(), self._curve.parts[0].lags
        labels, values, reference = points_shown(self.term, self._curve)
        rows = [["", f"ratio ({100 * self.level:g}% interval)", "p"]]
        for label, estimate, error in zip(labels, *found.log_ratios(values, reference), strict=True):
            if error > 0:
                margin, p_value = (
                    self._student.quantile(self.level) * error,
                    self._student.p_value(estimate / error),
                )
                rows.append(
                    [label, estimate_text(estimate, estimate - margin, estimate + margin), p_text(p_value)]
                )
        summed = f", over lags {lags[0]} to {lags[1]}," if len(set(lags)) > 1 else ""
        head = (
            f"{self.term}{summed} pooled over {counted(self.n_sites, 'site')}, with {_METHODS[self.method]}."
        )
        foot = []
        if self.q_df:
            what = "Heterogeneity left by the moderators" if self._moderators else "Heterogeneity"
            foot.append(
                f"{what}: Q {self.q:.2f} on {self.q_df} df, p {p_text(self.q_p_value)}; I2 {self.i2:.0%}."
            )
        foot += [
            f"Moderator {name}: Wald {statistic:.2f} on {df} df, p {p_text(p_value)}."
            for name, statistic, df, p_value in self.moderators.itertuples(index=False)
        ]
        if self._moderators:
            foot.append("The pooled curve is at the mean of the moderators.")
        if not self._student.is_normal:
            foot.append(f"Intervals are from Student's t on {self._student.degrees_of_freedom:g} df.")
        return Summary.of([head], rows, [*foot, *(f"Note: {note}" for note in self.notes)], self.warnings)

    @property
    def headline(self) -> dict[str, Any]:
        """What a study's JSON holds of it beside the tables, which `sccsformula.load` reads."""
        return {"curve": self.to_dict()}

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON data, which `sccsformula.load` reads again."""
        content = {name: own for name, own in vars(self).items() if not name.startswith("_")}
        content |= {
            name: getattr(self, name) for name in ("q_p_value", "i2", "n_sites", "sites", "moderators")
        }
        content |= {
            "degrees_of_freedom": self._student.degrees_of_freedom,
            "form": self._curve.to_dict(),
            "levels": {own.name: own.levels for own in self._moderators},
            "traits": self._traits,
            "predictions": {
                name: {"form": own.curve.to_dict(), "coef": own.coef, "covariance": own.covariance}
                for name, own in self._predictions.items()
            },
        }
        return super().to_dict() | stored.plain(content)

    @property
    def _student(self) -> Student:
        return next(iter(self._predictions.values())).student

    def _fitted(self, site: str | None = None, moderators: Mapping[str, Any] | None = None) -> FittedCurve:
        if site is not None:
            if moderators is not None:
                raise UsageError("Give site= or moderators=: a site has its own.", code="conflicting-options")
            if str(site) not in self._predictions:
                names = list(self._predictions)
                hint = near_miss(str(site), names, "{!r}") or f" The sites are {', '.join(names[:20])}."
                raise UsageError(f"No site {site!r} was pooled.{hint}", code="invalid-option")
            return self._predictions[str(site)]
        rows = np.kron(self._row_of({} if moderators is None else moderators), np.eye(self.coef.shape[1]))
        coef, covariance = rows @ self.coef.ravel(), rows @ self.covariance @ rows.T
        return FittedCurve(self.term, self._curve, coef, covariance, self._student)

    def _row_of(self, traits: Mapping[str, Any]) -> Array:
        names = [own.name for own in self._moderators]
        if not isinstance(traits, Mapping) or not set(traits) <= set(names):
            raise UsageError(
                f"moderators is a dict of values for those of pool(): {', '.join(names) or 'none'}.",
                code="invalid-option",
            )
        row, first = self._traits.mean(axis=0), 1
        for own in self._moderators:
            if own.name in traits:
                row[first : first + len(own.labels)] = own.columns([traits[own.name]])[0]
            first += len(own.labels)
        return row


def curve_and_fits(pooled: PooledCurve, site: str | None) -> tuple[FittedCurve, dict[str, Fit]]:
    """A site's best prediction with its fit, or the pooled curve with them all. A loaded result has none."""
    fits = {name: fit for name, fit in pooled._fits.items() if site is None or name == str(site)}
    return pooled._fitted(site), fits


def _at_some_values(found: FittedCurve, level: float) -> pd.DataFrame:
    """A slope is shown against 0, and steps against any value of the lowest, seen or not."""
    _, values, reference = points_shown(found.name, found.curve)
    return found.at_values(values, [None], reference, level)


def pooled_curve_from_dict(content: dict[str, Any]) -> PooledCurve:
    student, term = Student(float(content["degrees_of_freedom"])), str(content["term"])
    messages = stored.read_messages(content["messages"])
    predictions = {
        name: FittedCurve(
            term,
            ResponseCurve.from_dict(own["form"]),
            stored.numbers(own["coef"]),
            stored.numbers(own["covariance"]),
            student,
        )
        for name, own in content["predictions"].items()
    }
    curve, traits = ResponseCurve.from_dict(content["form"]), stored.numbers(content["traits"])
    size = (traits.shape[-1], len(curve.columns))
    if not predictions or len(traits) != len(predictions) or content["method"] not in _METHODS:
        raise ValueError("its sites or its method are unknown")
    return PooledCurve(
        term=term,
        **{name: content[name] for name in ("method", "level", "effect", "q", "q_df")},
        coef=stored.numbers(content["coef"]).reshape(size),
        covariance=stored.numbers(content["covariance"]).reshape(size[0] * size[1], size[0] * size[1]),
        between=stored.numbers(content["between"]),
        notes=tuple(own for own in messages if own.severity == "note"),
        warnings=tuple(own for own in messages if own.severity == "warning"),
        _curve=curve,
        _moderators=tuple(Moderator(name, tuple(levels)) for name, levels in content["levels"].items()),
        _traits=traits,
        _predictions=predictions,
    )
