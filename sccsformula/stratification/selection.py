"""Choosing a stratification by cross-validation (Dewanji and Moolgavkar 2002, sections 4 and 5)."""

from __future__ import annotations

import itertools
import numbers
import secrets
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sccsformula.arrays import Array
from sccsformula.data.attrition import Attrition
from sccsformula.designs.base import Plan
from sccsformula.designs.request import Request
from sccsformula.errors import DataError, SccsWarning, UsageError
from sccsformula.fitting import make_request
from sccsformula.language import ir
from sccsformula.messages import (
    Count,
    Levels,
    Message,
    Safe,
    followed_by,
    phrase,
)
from sccsformula.plan.matrix import listed
from sccsformula.results.base import Result
from sccsformula.results.fit import Fit
from sccsformula.results.text import Summary, amount_text, p_text
from sccsformula.stratification.candidates import (
    Candidates,
    check_same_references,
    plans_of,
    refines,
    variants,
)
from sccsformula.stratification.cross_validation import (
    Candidate,
    Fitted,
    held_out_logliks,
    n_strata,
    time_per_event,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TEST_SIZE = 0.1
# Differences of log-likelihood below this are rounding.
_TIE = 1e-8
# With fewer pairs than this, the signed-rank test cannot reach its size.
_EVENTS_AS_PEOPLE = Message("events-as-people", "Each event of the counts is taken as one person's.")
_FEW_FOLDS = 4


def judge(scores: Array, coarseness: Array) -> pd.DataFrame:
    """The rule of section 5. `scores` is folds by candidates, all NaN for a candidate that is left out."""
    cvll = scores.sum(axis=0)
    best = _coarsest(cvll >= np.nanmax(cvll) - _TIE, coarseness)
    p_values = np.array([paired_tests(scores[:, best] - own) for own in scores.T])
    similar = p_values.min(axis=1) >= _TEST_SIZE
    p_values[best] = np.nan
    return pd.DataFrame(
        {
            "cvll": cvll,
            "difference": cvll - cvll[best],
            "p_t_test": p_values[:, 0],
            "p_wilcoxon": p_values[:, 1],
            "best": np.arange(len(cvll)) == best,
            "similar": similar,
            "chosen": np.arange(len(cvll)) == _coarsest(similar, coarseness),
        }
    )


def _coarsest(among: Array, coarseness: Array) -> int:
    return int(np.argmax(np.where(among, coarseness, -np.inf)))


def paired_tests(gains: Array) -> tuple[float, float]:
    """One-sided p-values of the t and signed-rank tests that the `gains` of the folds are positive."""
    from scipy import special, stats

    if np.isnan(gains).any():
        return np.nan, np.nan
    gains = np.where(np.abs(gains) < _TIE / len(gains), 0, gains)
    if not gains.any():
        return 1.0, 1.0
    with np.errstate(divide="ignore"):
        t = gains.mean() * np.sqrt(len(gains)) / gains.std(ddof=1)
    signed_rank = stats.wilcoxon(gains[gains != 0], alternative="greater")
    return float(special.stdtr(len(gains) - 1, -t)), float(signed_rank.pvalue)


def usable_scores(fitted: list[Fitted], scores: Array) -> tuple[Array, list[Message]]:
    """The scores that can be paired: those of the folds in which every remaining candidate was fitted."""
    failed = np.isnan(scores)
    out = failed.mean(axis=0) > 0.5
    notes = [
        Message(
            "candidate-left-out",
            "{candidate} is left out: {reason}.",
            candidate=Safe(one.candidate.name),
            reason=one.failure
            or phrase(
                "it has no finite estimates in {failed} of {folds} folds",
                failed=Count(count),
                folds=Count(len(scores)),
            ),
        )
        for one, count, gone in zip(fitted, failed.sum(axis=0), out, strict=True)
        if gone
    ]
    if (lost := failed[:, ~out].any(axis=1)).any():
        names = listed([fitted[k].candidate.name for k in np.flatnonzero(failed.any(axis=0) & ~out)])
        notes.append(
            Message(
                "folds-left-out",
                "{folds} left out of every total: the other people give no finite "
                "estimates under {candidates}.",
                folds=Count(lost.sum(), "fold"),
                candidates=Safe(names),
            )
        )
    if out.all() or (~lost).sum() < 2:
        fault = Message("candidates-differ", "The candidates cannot be compared.")
        raise DataError(followed_by(fault, *notes, phrase("Try a simpler model.")))
    if (~lost).sum() < _FEW_FOLDS:
        notes.append(
            Message(
                "few-folds",
                "With {folds} folds the paired tests have little power, which favours coarse strata.",
                folds=Count((~lost).sum()),
            )
        )
    return np.where(out, np.nan, scores)[~lost], notes


def nesting_notes(plans: dict[str, Plan], coarse_to_fine: list[str], self_controlled: bool) -> list[Message]:
    *others, finest = coarse_to_fine
    if crossing := [name for name in others if not refines(plans[finest], plans[name], self_controlled)]:
        return [
            Message(
                "candidates-not-nested",
                "The candidates are not nested: strata of {finest}, under which all are "
                "scored, cross those of "
                "{crossing}. If one of those is true, the score itself is biased.",
                finest=Safe(finest),
                crossing=Safe(listed(crossing)),
            )
        ]
    for coarse, fine in itertools.pairwise(others):
        if not refines(plans[fine], plans[coarse], self_controlled):
            return [
                Message(
                    "candidates-not-nested",
                    "{fine} is not nested in {coarse}, though {finest} is in all. "
                    "Coarser means more time per event.",
                    fine=Safe(fine),
                    coarse=Safe(coarse),
                    finest=Safe(finest),
                )
            ]
    return []


def unestimated_notes(fitted: list[Fitted]) -> list[Message]:
    """Coefficients that the score depends on, and that a candidate has to leave at zero."""

    def columns(one: Fitted, kept: bool) -> list[str]:
        mask = one.estimate.kept == kept if one.estimate else []
        return list(itertools.compress(one.candidate.names, mask))

    seen = set(columns(fitted[-1], True))
    lacking = {
        one.candidate.name: [c for c in columns(one, False) if c in seen] for one in fitted if not one.failure
    }
    return [
        Message(
            "not-estimable",
            "{candidate} cannot estimate {levels}, and is scored at 0.",
            candidate=Safe(name),
            levels=Levels(own),
        )
        for name, own in lacking.items()
        if own
    ]


def attrition_notes(plans: dict[str, Plan]) -> list[Message]:
    """What all the candidates leave out or warn of, and then what only some do. The table counts strata."""
    notes = {name: _without_strata(plan.people.attrition).notes() for name, plan in plans.items()}
    first, *others = notes.values()
    shared = [note for note in first if all(note in other for other in others)]
    own = [(name, note) for name in notes for note in notes[name] if note not in shared]
    return [
        *shared,
        *(Message(note.code, "{candidate}: {note}", candidate=Safe(name), note=note) for name, note in own),
    ]


def _without_strata(attrition: Attrition) -> Attrition:
    return replace(
        attrition, counts={key: count for key, count in attrition.counts.items() if key[0] != "stratum"}
    )


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Result):
    """What `select` found. Every frame that it gives is a copy.

    Attributes
    ----------
    formula : str
        The model with the chosen stratification.
    finest : str
        The candidate under which all were scored.
    seed : int or None
        What fixed the folds; None for leave-one-out, which draws nothing.
    """

    formula: str
    finest: str
    n_people: int
    seed: int | None
    notes: tuple[Message, ...]
    _table: pd.DataFrame
    _folds: pd.DataFrame
    _estimates: pd.DataFrame
    _fold_of: pd.Series

    @property
    def table(self) -> pd.DataFrame:
        """A row for each candidate, from the coarsest to the finest."""
        return self._table.copy()

    @property
    def folds(self) -> pd.DataFrame:
        """The held-out log-likelihood of each fold under each candidate; NaN where the fit failed."""
        return self._folds.copy()

    @property
    def fold_of(self) -> pd.Series:
        """Each person's row of `folds`, by id."""
        return self._fold_of.copy()

    @property
    def estimates(self) -> pd.DataFrame:
        """The coefficients of each candidate on everybody."""
        return self._estimates.copy()

    @property
    def best(self) -> str:
        """The candidate with the largest cross-validated log-likelihood."""
        return self._table["candidate"][self._table["best"]].item()

    @property
    def chosen(self) -> str:
        """The coarsest candidate that the paired tests cannot separate from the best."""
        return self._table["candidate"][self._table["chosen"]].item()

    def summary(self) -> Summary:
        """The table of candidates as text, with the choice and the notes."""
        people = f"cross-validation over {self.n_people:,} people"
        if self.seed is None:
            method = f"Leave-one-out {people}"
        else:
            method = f"{len(self._folds)}-fold {people}, seed {self.seed}"
        head = [self.formula, f"{method}, scored under {self.finest}."]
        header = ["candidate", "strata", "time per event", "CVLL", "difference", "p (t)", "p (Wilcoxon)", ""]
        rule = f"the coarsest that neither one-sided paired test at {_TEST_SIZE:g} separates from the best"
        rows = [_row(row) for row in self._table.itertuples()]
        return Summary.of(head, [header, *rows], [f"Chosen: {self.chosen}, {rule}.", *self.notes])

    def plot(self, ax: Axes | None = None) -> Axes:
        """How far each candidate falls short of the best, with the standard error of that difference.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from sccsformula.plots.strata import shortfalls

        scored = self._table[self._table["cvll"].notna()]
        folds = self._folds[scored["candidate"]].dropna()
        errors = np.sqrt(len(folds)) * folds.sub(folds[self.best], axis=0).std().to_numpy()
        return shortfalls(scored.assign(std_error=errors), ax)


def _row(row: Any) -> list[str]:
    scored = not np.isnan(row.cvll)
    marks = [word for word, holds in (("best", row.best), ("chosen", row.chosen)) if holds]
    return [
        row.candidate,
        f"{row.strata:,}",
        amount_text(row.time_per_event),
        f"{row.cvll:.3f}" if scored else "-",
        f"{row.difference:.3f}" if scored else "-",
        p_text(row.p_t_test),
        p_text(row.p_wilcoxon),
        ", ".join(marks) or ("similar" if row.similar else "worse" if scored else "left out"),
    ]


def select(
    fit: Fit | str | ir.Formula | None = None,
    candidates: Candidates = (),
    *,
    data: Any = None,
    tables: Mapping[str, Any] | None = None,
    folds: int | None = None,
    seed: int | None = 1,
    workers: int | None = None,
    client: Any = None,
    model: Fit | str | ir.Formula | None = None,
    **reading: Any,
) -> Selection:
    """Choose among stratifications by cross-validation over people.

    Parameters
    ----------
    fit : Fit or str
        A fit of `case(id)` or `cohort(id)`, or its formula together with `data`.
    candidates : list of str
        Each replaces the model's own strata: `"strata(month)"` in `case(id)`, a step function of time
        such as `"calendar(month)"` in `cohort(id)`, or `"none"` for a single stratum.
    data, tables, **reading
        As in `sccsformula.fit`, when a formula is given.
    folds : int, optional
        The number of random groups of people. By default one person is left out at a time.
    seed : int or None
        Fixes the groups.
    workers : int, optional
        Processes that share the folds.
    client : dask.distributed.Client, optional
        A cluster that shares them.
    model : Fit or str, optional
        Another name for `fit`.

    Returns
    -------
    Selection
        `best` scores highest, and `chosen` is the coarsest that is not clearly worse.

    Examples
    --------
    >>> study = sf.simulate.stratified_series(people=100, seed=1)
    >>> fit = sf.fit("event ~ env(air$x, time=day) | case(id)", study.data, study.tables)
    >>> sf.select(fit, ["none", "strata(cuts=[21, 51, 71])"], folds=10).chosen
    'strata(cuts=[21, 51, 71])'
    """
    if fit is not None and model is not None:
        raise UsageError(
            "Give the fit or the formula once, as the first argument.", code="conflicting-options"
        )
    fit = model if fit is None else fit
    request = _request_of(fit, data, tables, reading)
    formulas = variants(request.formula, candidates)
    if len(formulas) < 2:
        raise UsageError(
            'A choice needs at least two candidates. "none" stands for a single stratum.',
            code="invalid-candidate",
        )
    plans = plans_of(request, formulas)
    people, self_controlled = next(iter(plans.values())).people, request.design().self_controlled
    by_event = self_controlled and len(people) == 1 and people.sources.day_column is not None
    if by_event and folds is None:
        raise UsageError(
            "One series of counts is cross-validated over its events. Give folds=, such as 10.",
            code="missing-argument",
        )
    ids = np.arange(1, int(people.events.count.sum()) + 1) if by_event else people.ids
    attrition, n_people = people.attrition, len(ids)
    if not isinstance(fit, Fit) and attrition.warning():
        warnings.warn(attrition.warning(), SccsWarning, stacklevel=2)
    seed = secrets.randbelow(2**31) if seed is None else seed
    fold = _folds(n_people, folds, seed)
    fitted, table = _fit_all(plans, self_controlled, by_event)
    finest = _finest(fitted)
    scores = held_out_logliks(fitted, finest, fold, workers=workers, client=client)
    usable, failures = usable_scores(fitted, scores)
    table = table.join(judge(usable, table["time_per_event"].to_numpy()))
    table["failed_folds"] = np.isnan(scores).sum(axis=0)
    index = pd.Index(ids, name="id") if folds is None else pd.RangeIndex(1, folds + 1, name="fold")
    return Selection(
        formula=str(formulas[table["candidate"][table["chosen"]].item()]),
        finest=finest.name,
        n_people=n_people,
        seed=None if folds is None else int(seed),
        notes=(
            *nesting_notes(plans, list(table["candidate"]), self_controlled),
            *([_EVENTS_AS_PEOPLE] if by_event else []),
            *failures,
            *unestimated_notes(fitted),
            *attrition_notes(plans),
        ),
        _table=table,
        _folds=pd.DataFrame(scores, index, table["candidate"]),
        _estimates=_estimates(fitted),
        _fold_of=pd.Series(index[fold], pd.Index(ids, name="id"), name="fold"),
    )


def _request_of(fit: Any, data: Any, tables: Mapping[str, Any] | None, reading: dict[str, Any]) -> Request:
    """The request behind a fit, or that of a formula with its data."""
    if isinstance(fit, Fit):
        if data is not None or tables is not None or reading:
            extra = ", ".join(reading) or "data or tables"
            raise UsageError(
                f"A fit brings its own data, so it takes no {extra}.", code="conflicting-options"
            )
        return fit.origin.request
    if not isinstance(fit, str | ir.Formula) or data is None:
        raise UsageError(
            "Give a fit of case(id) or cohort(id), or a formula with data=.", code="wrong-design"
        )
    return make_request(fit, data, tables, **reading)


def _folds(n_people: int, folds: int | None, seed: int) -> Array:
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise UsageError(
            f"seed must be a whole number that is not negative, not {seed!r}.", code="invalid-option"
        )
    if n_people < 2:
        raise DataError(
            Message(
                "too-few-to-cross-validate", "Cross-validation leaves people out, so it needs at least two."
            )
        )
    if folds is None:
        return np.arange(n_people)
    if not isinstance(folds, numbers.Integral) or not 2 <= folds <= n_people:
        raise UsageError(
            Message(
                "invalid-option",
                "folds must be a whole number from 2 to the {people} people, or None to leave one out at a "
                "time; it is {folds!r}.",
                people=Count(n_people),
                folds=Safe(folds),
            )
        )
    return np.random.default_rng(seed).permutation(n_people) % folds


def _fit_all(
    plans: dict[str, Plan], self_controlled: bool, by_event: bool
) -> tuple[list[Fitted], pd.DataFrame]:
    """The candidates on everybody, from the coarsest to the finest."""
    candidates = [Candidate.of(name, plan, self_controlled) for name, plan in plans.items()]
    if by_event:
        candidates = [one.with_events_as_people(plans[one.name]) for one in candidates]
    check_same_references(plan.matrix.levels for plan in plans.values())
    rows = [
        (one.name, n_strata(plans[one.name], one), time_per_event(plans[one.name], one)) for one in candidates
    ]
    table = pd.DataFrame(rows, columns=["candidate", "strata", "time_per_event"])
    table = table.sort_values("time_per_event", ascending=False, kind="stable")
    return [Fitted.of(candidates[index]) for index in table.index], table.reset_index(drop=True)


def _finest(fitted: list[Fitted]) -> Candidate:
    candidate, found, _ = fitted[-1]
    if found is not None and not found.kept.any():
        raise DataError(
            Message(
                "invalid-candidate",
                "No term varies within {candidate}, the finest candidate, so every estimate would get the "
                "same score. Leave it out.",
                candidate=Safe(candidate.name),
            )
        )
    return candidate


def _estimates(fitted: list[Fitted]) -> pd.DataFrame:
    rows = [
        (one.candidate.name, *row)
        for one in fitted
        if one.estimate
        for row in zip(
            one.candidate.names, one.estimate.coef, np.sqrt(one.estimate.covariance().diagonal()), strict=True
        )
    ]
    return pd.DataFrame(rows, columns=["candidate", "term", "estimate", "std_error"])
