"""Joint Wald tests: that several ratios are all 1, or that they do not differ by dose, brand or group."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from sccsformula.arrays import Array
from sccsformula.errors import UsageError, near_miss
from sccsformula.messages import (
    Levels,
    Message,
    Safe,
    joined,
)
from sccsformula.plan.levels import Level
from sccsformula.plan.matrix import listed
from sccsformula.results.base import Result
from sccsformula.results.fit import Fit, require_fit
from sccsformula.results.layout import attributes, folded_terms, groups, label_of, window_days
from sccsformula.results.text import Summary
from sccsformula.wording import p_text

_SINGULAR = 1e-10
_NONE = "none"
_NOTHING_TO_TEST = (
    "This fit has no exposure or covariate that is tested unasked, as a penalised curve is not. "
    "Name the `terms` to test."
)
_PENALISED = Message(
    "penalised", "The fit is penalised, so these tests take the penalty as known and are approximate."
)


class WaldTest(NamedTuple):
    hypothesis: str
    statistic: float
    df: int
    p_value: float


@dataclass(frozen=True, eq=False, repr=False)
class Wald(Result):
    """The result of `wald`. One with a single test also has its `statistic`, `df` and `p_value`."""

    tests: tuple[WaldTest, ...]
    notes: tuple[Message, ...]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each `hypothesis`, with its chi-squared `statistic`, `df` and `p_value`."""
        return pd.DataFrame(list(self.tests), columns=list(WaldTest._fields))

    @property
    def statistic(self) -> float:
        """The chi-squared statistic of the one test."""
        return self._only.statistic

    @property
    def df(self) -> int:
        """The degrees of freedom of the one test."""
        return self._only.df

    @property
    def p_value(self) -> float:
        """The p-value of the one test."""
        return self._only.p_value

    @property
    def _only(self) -> WaldTest:
        if len(self.tests) != 1:
            raise UsageError(
                f"There are {len(self.tests)} tests here. See `table`, or ask for one of them.",
                code="not-applicable",
            )
        return self.tests[0]

    def summary(self) -> Summary:
        """Each hypothesis with its test."""
        rows = [["hypothesis", "chi-squared", "df", "p"]]
        rows += [[t.hypothesis, f"{t.statistic:.2f}", str(t.df), p_text(t.p_value)] for t in self.tests]
        return Summary.of(["Joint Wald tests."], rows, [f"Note: {note}" for note in self.notes])


class Cell(NamedTuple):
    """The log ratio of one window in one group: the sum of some coefficients."""

    keys: dict[str, str | None]
    names: frozenset[str]


class Hypothesis(NamedTuple):
    """Within each of `sets`, all sums of coefficients are equal. The empty sum is a ratio of 1."""

    text: str
    sets: list[list[frozenset[str]]]


def wald(
    fit: Fit, terms: Sequence[str] | None = None, *, across: str | None = None, equal: bool = False
) -> Wald:
    """Test several coefficients at once, from the fit's own covariance.

    With `fit` alone, each exposure is tested for no effect, and for the same effect across each thing
    that it is split by. No likelihood is needed, so this serves robust, `curtailed()` and loaded fits.

    Parameters
    ----------
    fit : Fit
        Any fit with coefficients.
    terms : list of str, optional
        Coefficients, or terms of the formula. The hypothesis is that all their ratios are 1.
    across : str, optional
        A column of `fit.tidy()`, such as "dose", "brand", "sex", "group" or "window". The hypothesis is
        that risk windows which differ only in it have the same ratio. `terms` limits it to some of them.
    equal : bool
        Test that the ratios of `terms` equal each other, rather than 1.

    Returns
    -------
    Wald
        With a row for each test in `table`.

    Examples
    --------
    >>> fit = sf.fit("event ~ age(6) + sex / expo(0:14, 15:28) | case(id)", "vaccine.csv", solver="native")
    >>> test = sf.wald(fit, across="sex")
    >>> test.df, round(test.p_value, 2)
    (2, 0.94)
    """
    require_fit(fit)
    if equal and (terms is None or across is not None):
        raise UsageError("equal=True needs `terms`, and no `across`.", code="conflicting-options")
    if terms is None and across is None:
        return tested(fit, [*_no_effects(fit), *differences(fit)])
    names = [] if terms is None else list(dict.fromkeys(fit.chosen(terms)))
    if across is not None:
        chosen = [own for c in fit.record.columns if c.name in names for own in c.of_each_exposure()]
        levels = _risk_windows(fit) if terms is None else chosen
        return tested(fit, [_asked_across(levels, across)])
    sums = [frozenset([name]) for name in names]
    if equal:
        return tested(fit, [Hypothesis(f"Same ratio for {listed(names)}", [sums])])
    return tested(
        fit,
        [
            Hypothesis(
                f"No effect of {listed(np.atleast_1d(np.asarray(terms)).tolist())}", [[frozenset(), *sums]]
            )
        ],
    )


def _risk_windows(fit: Fit) -> list[Level]:
    """Days before an exposure are no part of its effect."""
    folded = folded_terms(fit.record) if fit.record.penalised else {}
    return [
        level
        for column in fit.record.columns
        for level in column.of_each_exposure()
        if level.role == "exposure" and level.term not in folded and not _is_before(level)
    ]


def _is_before(level: Level) -> bool:
    first, last = window_days(level)
    return first < 0 and last <= 0


def _no_effects(fit: Fit) -> Iterator[Hypothesis]:
    """Of each exposure, in all the terms that it enters; or of each covariate, if there is no exposure."""
    levels = _risk_windows(fit) or [level for level in fit.record.columns if level.role == "covariate"]
    for name, own in _by_exposure(levels).items():
        # In a / b, the unexposed days of a have a column, and the windows of a are set against that.
        unexposed = {level.groups: frozenset([level.name]) for level in own if level.window == _NONE}
        sums = ([unexposed.get(level.groups, frozenset()), frozenset([level.name])] for level in own)
        yield Hypothesis(f"No effect of {name}", [pair for pair in sums if pair[0] != pair[1]])


def _by_exposure(levels: list[Level]) -> dict[str, list[Level]]:
    found: dict[str, list[Level]] = {}
    for level in levels:
        found.setdefault(level.exposure or level.term, []).append(level)
    return found


def differences(fit: Fit) -> Iterator[Hypothesis]:
    """For each exposure, that its effect is the same across each thing that it is split by."""
    for name, own in _by_exposure(_risk_windows(fit)).items():
        cells = _cells(own)
        for key in _varying(cells):
            yield Hypothesis(f"Same effect of {name} across {key}", _alike(cells, {key}))


def _asked_across(levels: list[Level], across: str) -> Hypothesis:
    cells = _cells(levels)
    factors = {name for level in levels for name in groups(level)}
    known = [*_varying(cells), *(["group"] if factors else [])]
    if across not in known:
        held = f"They differ by {', '.join(known)}." if known else "Use by=, by_dose=true or sex / expo(...)."
        hint = near_miss(str(across), known, "{!r}")
        raise UsageError(
            f"No two effects of this fit differ only by {across!r}.{hint} {held}", code="no-coefficient"
        )
    return Hypothesis(
        f"Same effect across {across}", _alike(cells, factors if across == "group" else {across})
    )


def _varying(cells: list[Cell]) -> list[str]:
    keys = dict.fromkeys(key for cell in cells for key in cell.keys)
    return [key for key in keys if _alike(cells, {key})]


def _alike(cells: list[Cell], keys: set[str]) -> list[list[frozenset[str]]]:
    """The sets of cells that differ in nothing but `keys`."""
    sets: dict[frozenset, list[frozenset[str]]] = {}
    for cell in cells:
        if keys & set(cell.keys):
            others = frozenset(item for item in cell.keys.items() if item[0] not in keys)
            sets.setdefault(others, []).append(cell.names)
    return [list(dict.fromkeys(sums)) for sums in sets.values() if len(set(sums)) > 1]


def _window(level: Level) -> tuple[tuple[str, str], ...]:
    return *attributes(level).items(), ("window", level.window), ("exposure", level.exposure)


def _cells(levels: list[Level]) -> list[Cell]:
    """Windows that first appear in different terms need not be split in the same way."""
    first_term: dict[tuple, str] = {}
    by_term: dict[str, list[Level]] = {}
    # With a column for its unexposed days, an exposure's effect in a group is no sum of coefficients.
    nesting = {level.exposure for level in levels if level.window == _NONE}
    for level in (level for level in levels if level.exposure and level.exposure not in nesting):
        by_term.setdefault(first_term.setdefault(_window(level), level.term), []).append(level)
    return [cell for own in by_term.values() for cell in _cells_of_term(own)]


def _cells_of_term(levels: list[Level]) -> list[Cell]:
    """Each window's whole effect in each group, whether the formula says sex / expo() or sex * expo()."""
    windows: dict[tuple, dict[frozenset, str]] = {}
    for level in levels:
        windows.setdefault(_window(level), {})[frozenset(groups(level).items())] = level.name
    parts = {part for own in windows.values() for part in own}
    cells = []
    for group in _groups_of(levels, parts):
        wanted = [part for part in parts if part <= set(group.items())]
        # A window that lacks one of the coefficients had no time in this group.
        cells += [
            Cell(dict(window[:-2]) | group | dict(window[-2:]), frozenset(own[part] for part in wanted))
            for window, own in windows.items()
            if wanted and all(part in own for part in wanted)
        ]
    return cells


def _groups_of(levels: list[Level], parts: set[frozenset]) -> Iterator[dict[str, str | None]]:
    """Every combination of the factors' levels. None is a reference level, which has no coefficient."""
    values: dict[str, dict[str | None, None]] = {}
    for level in levels:
        for name, value in groups(level).items():
            values.setdefault(name, {})[value] = None
    products = {frozenset(dict(part)) for part in parts}
    for name in values:
        if all(product - {name} in products for product in products if name in product):
            values[name][None] = None
    return (dict(zip(values, chosen, strict=True)) for chosen in itertools.product(*values.values()))


def tested(fit: Fit, hypotheses: Sequence[Hypothesis]) -> Wald:
    usable = set(fit.coef.index[np.isfinite(fit.se)])
    tests, notes, left_out = [], [], set[str]()
    for hypothesis in hypotheses:
        left_out.update(name for sums in hypothesis.sets for names in sums for name in names - usable)
        sets = [[names for names in sums if names <= usable] for sums in hypothesis.sets]
        try:
            statistic, df = _statistic(fit, sets)
        except UsageError as error:
            notes.append(
                Message(
                    "no-test",
                    "{hypothesis}: not tested, as {reason}",
                    hypothesis=hypothesis.text,
                    reason=error.messages[0],
                )
            )
        else:
            tests.append(
                WaldTest(hypothesis.text, statistic, df, fit.record.student.joint_p_value(statistic, df))
            )
    if left_out:
        labels = Levels([label_of(level) for level in fit.record.columns if level.name in left_out])
        advice = (
            " A likelihood-ratio test, by lrtest(), counts it." if fit.record.has_plain_likelihood else ""
        )
        notes.append(
            Message(
                "no-standard-error",
                "{levels}: left out, as an infinite or lasso estimate has no standard error.{_advice}",
                levels=labels,
                _advice=Safe(advice),
            )
        )
    if not tests:
        raise UsageError(joined(notes) or _NOTHING_TO_TEST, code="no-test")
    if fit.record.penalised:
        notes.append(_PENALISED)
    return Wald(tuple(tests), tuple(notes))


def _statistic(fit: Fit, sets: list[list[frozenset[str]]]) -> tuple[float, int]:
    used = sorted({name for sums in sets for names in sums for name in names})
    rows = [_indicator(names, used) - _indicator(sums[0], used) for sums in sets for names in sums[1:]]
    if not rows:
        raise UsageError(Message("no-test", "it needs two finite estimates, or one to set against 1."))
    covariance = fit.vcov.loc[used, used].to_numpy()
    # In units of the standard errors, a singular covariance is told from one of very different sizes.
    error = np.sqrt(covariance.diagonal())
    contrasts = linalg.orth((np.array(rows) * error).T).T
    variances, axes = np.linalg.eigh(contrasts @ (covariance / np.outer(error, error)) @ contrasts.T)
    if not variances.min() > _SINGULAR:
        raise UsageError(
            Message("no-test", "its covariance is singular, as a robust one from few people is.")
        )
    distances = axes.T @ contrasts @ (fit.coef[used].to_numpy() / error)
    return float((distances**2 / variances).sum()), len(variances)


def _indicator(names: frozenset[str], used: list[str]) -> Array:
    return np.array([name in names for name in used], dtype=float)
