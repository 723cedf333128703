"""The coefficients of a fit, with their intervals and profiles."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sccsformula.errors import ConvergenceError, UsageError
from sccsformula.messages import Message, Safe
from sccsformula.plan.levels import Level
from sccsformula.progress import progress
from sccsformula.results.base import FitBase, known_name, recorded
from sccsformula.results.exact import exact_limits
from sccsformula.results.record import Record
from sccsformula.results.student import check_level, normal_quantile
from sccsformula.solve.estimate import Estimate
from sccsformula.solve.profile import Profile

if TYPE_CHECKING:
    from sccsformula.designs.request import Request

_METHODS = ("wald", "profile", "exact", "mid-p")
# A saved profile covers these log ratios, and these standard errors about the estimate.
_WIDE_GRID = np.linspace(-7, 7, 71)
_FINE_GRID = np.linspace(-6, 6, 31)


class Origin(NamedTuple):
    """What a fit needs in order to be refitted. A fit that was loaded from JSON has none."""

    request: Request
    estimate: Estimate
    # The column of `estimate` behind each coefficient.
    columns: tuple[int, ...]
    # The columns of `estimate` that have no coefficient, and then those that had no person-time.
    dropped: tuple[Level, ...]
    # The labels whose values each column multiplies, by its name.
    factors: dict[str, tuple[str, ...]]


class Coefficients(FitBase[Origin]):
    """The part of `Fit` that needs nothing but the estimates and their likelihood."""

    record: Record

    loglik = recorded("loglik")
    dispersion = recorded("dispersion")

    @property
    def coef(self) -> pd.Series:
        """The log ratios, by name."""
        return pd.Series(self.record.coef, self._index, name="estimate", copy=True)

    @property
    def se(self) -> pd.Series:
        """The standard errors of `coef`."""
        return pd.Series(np.sqrt(self.record.covariance.diagonal()), self._index, name="std_error")

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of `coef`."""
        return pd.DataFrame(self.record.covariance, self._index, self._index, copy=True)

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self.record.names, dtype=str)

    @property
    def df(self) -> int:
        """The number of coefficients."""
        return len(self.record.coef)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * (self.df - self.loglik)

    @property
    def levels(self) -> pd.DataFrame:
        """Events and person-time in each level, reference levels included."""
        rows = [(level.name, level.events, level.time, level.reference) for level in self.record.levels]
        return pd.DataFrame(rows, columns=["term", "events", "person_time", "reference"]).set_index("term")

    @property
    def details(self) -> dict[str, pd.DataFrame]:
        """Tables that only some models have, by title."""
        return _Details({title: frame.copy() for title, frame in self.record.details.items()})

    def confint(
        self, level: float = 0.95, method: str = "wald", terms: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Confidence limits on the log scale. An infinite coefficient always gets its profile interval.

        Parameters
        ----------
        level : float
            The level of the intervals.
        method : {"wald", "profile", "exact", "mid-p"}
            From the standard error, or from the profile likelihood. The last two need a model in which
            a window's events are a sum of binomials, such as a risk-interval study with no other terms.
        terms : list of str, optional
            The names of the coefficients; by default all.

        Returns
        -------
        pandas.DataFrame
            `ci_lower` and `ci_upper`, by name.
        """
        if method not in _METHODS:
            raise UsageError(
                Message(
                    "invalid-usage",
                    "method must be 'wald', 'profile', 'exact' or 'mid-p', not {method!r}.",
                    method=Safe(method),
                )
            )
        check_level(level)
        names = self.record.names if terms is None else self.chosen(terms)
        if method in ("exact", "mid-p"):
            if terms is None:
                names = [column.name for column in self.record.columns if column.role != "intercept"]
            found = exact_limits(self.record, self.origin, names, level, mid_p=method == "mid-p")
            return pd.DataFrame(found, self.coef[names].index, ["ci_lower", "ci_upper"], dtype=float)
        return self._limits(names, level, method)

    def _limits(self, names: list[str], level: float, method: str) -> pd.DataFrame:
        coef, margin = self.coef[names], self.record.student.quantile(level) * self.se[names]
        limits = pd.DataFrame({"ci_lower": coef - margin, "ci_upper": coef + margin})
        if method == "profile":
            self._require_likelihood()
        if profiled := names if method == "profile" else list(coef.index[np.isinf(coef)]):
            with progress("Intervals"):
                for name in profiled:
                    limits.loc[name] = (
                        self._profile_limits(name, level, self._profile(name))
                        if np.isfinite(coef[name])
                        else self._boundary(name, level)[:2]
                    )
        return limits

    def _estimates(self, names: list[str], level: float) -> pd.DataFrame:
        """With errors, limits and p-values. An infinite one takes refits, so ask only for those needed."""
        check_level(level)
        coef, se, limits = self.coef[names], self.se[names], self._limits(names, level, "wald")
        p_value = self.record.student.p_value(coef / se)
        for name in coef.index[np.isinf(coef)]:
            p_value[name] = self._boundary(name, level)[2]
        return pd.concat([coef, se, limits, p_value.rename("p_value")], axis=1)

    def known(self, name: str) -> str:
        """The coefficient with this name or label, and otherwise an error with the near miss."""
        names = self.record.names
        if name not in names and len(meant := [c for c in self.record.columns if c.label == name]) == 1:
            return meant[0].name
        return known_name(name, names)

    def chosen(self, terms: Sequence[str]) -> list[str]:
        """The coefficients that some names, labels and terms of the formula stand for."""
        names = []
        for given in np.atleast_1d(terms).tolist():
            whole = [level.name for level in self.record.columns if level.term == given]
            names += whole or [self.known(given)]
        return names

    def _require_likelihood(self) -> None:
        if not self.record.has_plain_likelihood:
            raise UsageError(
                Message(
                    "no-profile",
                    "A profile needs a plain likelihood: no penalty, no curtailed(), no robust covariance.",
                )
            )

    def _profile(self, name: str) -> Profile:
        return Profile(self.origin.estimate, self.origin.columns[self.record.names.index(self.known(name))])

    def _profile_limits(self, name: str, level: float, profile: Profile) -> tuple[float, float]:
        with progress(f"Profile limits of {name}"):
            return profile.interval(normal_quantile(level) ** 2 * self.dispersion, self.se[name])

    @functools.cached_property
    def _boundaries(self) -> dict[tuple[str, float], tuple[float, float, float]]:
        return {(name, 0.95): found for name, found in self.record.boundaries.items()}

    def _boundary(self, name: str, level: float) -> tuple[float, float, float]:
        """The profile limits and the likelihood-ratio p-value of a coefficient that is not finite."""
        if (name, level) not in self._boundaries:
            limits, p_value = (np.nan, np.nan), np.nan
            if not np.isnan(self.loglik):
                with contextlib.suppress(ConvergenceError):
                    profile = self._profile(name)
                    p_value = float(special.chdtrc(1, profile.fall(0.0) / self.dispersion))
                    limits = self._profile_limits(name, level, profile)
            self._boundaries[name, level] = (*limits, p_value)
        return self._boundaries[name, level]

    def profile(self, term: str, values: Sequence[float] | None = None) -> pd.DataFrame:
        """The log-likelihood, and every other coefficient, with `term` held at each of `values`.

        Parameters
        ----------
        term : str
            The name of a coefficient.
        values : list of float, optional
            Log ratios; by default 41 that span the 99.5% interval.

        Returns
        -------
        pandas.DataFrame
            `value`, `loglik` and a column for each coefficient.
        """
        self._require_likelihood()
        profile = self._profile(term)
        rows = []
        with progress(f"Profile of {term}"):
            if values is None:
                values = profile.grid(*self._profile_limits(self.known(term), 0.995, profile)).tolist()
            for value in np.ravel(values):
                fall, coef = profile.at(value)
                rows.append((value, self.loglik - fall / 2, *coef[list(self.origin.columns)]))
        return pd.DataFrame(rows, columns=["value", "loglik", *self.record.names])

    def profile_grid(self, term: str) -> pd.DataFrame:
        """The profile log-likelihood on the wide and fine grid that `save` writes, for pooling.

        Parameters
        ----------
        term : str
            The name of a coefficient, which may be infinite.

        Returns
        -------
        pandas.DataFrame
            `value` and `loglik`. A loaded fit gives the one that was saved with it.
        """
        name = self.known(term)
        if name in self.record.profiles:
            return self.record.profiles[name].copy()
        if self._origin is None:
            raise UsageError(
                Message(
                    "no-profile",
                    "This fit was saved without a profile. Use save(path, profile=[{term!r}]).",
                    term=name,
                )
            )
        self._require_likelihood()
        unit, error = self._profile(name).unit, self.se[name] / np.sqrt(self.dispersion)
        values = unit * _WIDE_GRID
        if np.isfinite(error):
            fine = self.coef[name] + min(error, unit) * _FINE_GRID
            # Points that all but coincide would turn rounding errors into wiggles of an interpolant.
            apart = np.abs(values[:, None] - fine).min(axis=1) > min(error, unit) / 20
            values = np.sort(np.append(values[apart], fine))
        # Each fit starts from the one before, so they go outwards from the top.
        top = np.nan_to_num(self.coef[name], posinf=np.inf, neginf=-np.inf)
        sides = [values[values < top][::-1], values[values >= top]]
        grid = np.concatenate([self.profile(name, side).to_numpy(float)[:, :2] for side in sides])
        return pd.DataFrame(grid[np.argsort(grid[:, 0])], columns=["value", "loglik"])


class _Details(dict[str, pd.DataFrame]):
    """Programs may ask for the strengths tried for a curve under the title that `penalize()` uses."""

    def __missing__(self, title: str) -> pd.DataFrame:
        if title != "cross-validation" or "smoothing" not in self:
            raise KeyError(title)
        tried = self["smoothing"].rename(columns={"smoothing": "strength"})
        best = tried.groupby("penalty")["marginal_loglik"].transform("max")
        return tried.assign(option="smoothing", cv_loglik=np.nan, chosen=tried["marginal_loglik"] == best)
