"""Whether events change exposure or end observation (Whitaker et al. 2018, sections 3 and 4)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sccsformula.analyses import refits
from sccsformula.analyses.compare import LikelihoodRatio
from sccsformula.arrays import Array
from sccsformula.assumptions.case_series import CheckedFit, Sensitivity, side_by_side, stacked
from sccsformula.data.people import People
from sccsformula.data.sources import EMPTY
from sccsformula.data.table import label_text
from sccsformula.designs.registry import read_model
from sccsformula.errors import DataError, SccsError, UsageError
from sccsformula.language import algebra, ir
from sccsformula.language.arguments import Column
from sccsformula.language.edit import rewritten, update, without_parts, without_terms
from sccsformula.language.values import as_node, call
from sccsformula.messages import Count, Message, Safe, followed_by, phrase
from sccsformula.results.fit import Fit
from sccsformula.terms.exposure import Exposure
from sccsformula.terms.kinds import RowTerm
from sccsformula.terms.registry import Term

_BEFORE = "Events shortly before exposure"
_LASTING = "Events at any time before exposure"
_NO_TIME_BEFORE = phrase("No time just before an exposure is observed apart from the risk windows.")
_MOST_SUBGROUPS = 50
_ADVICE = phrase("It must be 1 where observation ended early, and 0 where it ran to its planned end.")


def pre_exposure(fit: Fit, tau: float | str | None = None, exposure: str | None = None) -> Sensitivity:
    """Test that events leave later exposure alone: is the rate just before it as usual?

    Parameters
    ----------
    fit : Fit
        A case series with event times.
    tau : float or str, optional
        The length of the period before exposure. By default the model's own is tested, if it has one.
    exposure : str, optional
        The column or name of the exposure, where there are several.

    Returns
    -------
    Sensitivity
        The estimates without and with that period, and its likelihood-ratio test.

    Examples
    --------
    >>> fit = sf.fit("event ~ age(6) + expo(0:28) | case(id)", "vaccine.csv", solver="native")
    >>> sf.assumptions.pre_exposure(fit, tau=30).tested
    ('expo[pre]',)
    """
    subject = CheckedFit.of(fit)
    return exposure_test(subject, subject.exposure(exposure), tau)


def exposure_test(subject: CheckedFit, terms: Sequence[Exposure], tau: Any) -> Sensitivity:
    fit = subject.fit
    if windows := windows_before(subject, terms):
        fits, kept = {"as fitted": fit}, [*windows, *refits.exposure_names(fit)]
        tests = {"No effect before exposure": refits.joint_test(fit, windows)}
        note = Message(
            "scope-of-tests",
            "The model's own windows before exposure are tested."
            if tau is None
            else "The model's own windows before exposure are tested, and tau is not used.",
        )
        table = side_by_side(fits, list(dict.fromkeys(kept)))
        return Sensitivity(_BEFORE, table, fits, tests, tuple(windows), (note,), name=", ".join(windows))
    own = list(dict.fromkeys(before.term for term in terms for before in term.periods_before))
    added = None
    if tau is not None or not own:
        added = call("pre", _doses(terms[0]), subject.length("tau", tau), where=terms[0].source.where)
    # pre() may take days from the risk windows, and then the model without it is not the null.
    return _period_test(subject, own, added, _BEFORE, _NO_TIME_BEFORE, nested=False)


def windows_before(subject: CheckedFit, terms: Sequence[Exposure]) -> list[str]:
    """The coefficients of expo() windows that end before the exposure starts."""
    names = []
    for term in terms:
        if before := {str(window) for window in term.windows if subject.is_before(window)}:
            names += _in_windows(subject.fit, refits.names_of(subject.fit, [term.text]), before)
    return names


def _in_windows(fit: Fit, names: Sequence[str], windows: set[str]) -> list[str]:
    window_of = {level.name: level.window for level in fit.record.levels}
    return [name for name in names if window_of[name] in windows]


def _doses(term: Exposure) -> ir.Node:
    starts = term.source.starts
    return as_node(starts if len(starts) > 1 else starts[0])


def window_term(terms: Sequence[Exposure], window: ir.Range, word: str) -> ir.Call:
    """One more window on the episodes of an exposure. It multiplies with the exposure's own."""
    term = next((term for term in terms if term.source.stops), terms[0])
    options = term.options("stop", "supply", "carry", "where", "gap")
    if term.source.carry:
        # Supply is carried within a level, so without the levels these would be other episodes.
        options |= term.options("by")
    return call("expo", _doses(term), window, **options, name=f"{word} {term.names[0]}")


def dose_times(subject: CheckedFit, terms: Sequence[Exposure]) -> tuple[Array, Array]:
    """The person and the start of each of an exposure's episodes."""
    episodes = terms[0].episodes(subject.people)
    return episodes.person, episodes.start


def lasting_period(subject: CheckedFit, terms: Sequence[Exposure]) -> ir.Call:
    window = ir.Range(as_node(-math.inf), as_node(-subject.people.clock.tick))
    return window_term(terms, window, "before")


def lasting_test(subject: CheckedFit, terms: Sequence[Exposure]) -> Sensitivity:
    """If events cancel later doses, there are too few events in all the time before those given."""
    result = _period_test(subject, [], lasting_period(subject, terms), _LASTING, _NO_TIME_BEFORE)
    return replace(result, name="all the time before exposure", is_lasting=True)


def terminal(fit: Fit, kappa: float | str | None = None) -> Sensitivity:
    """Test that events do not end observation: is the rate in its last days as usual?

    Parameters
    ----------
    fit : Fit
        A case series with event times.
    kappa : float or str, optional
        The length of that last period.

    Returns
    -------
    Sensitivity
        The estimates without and with terminal(), and its likelihood-ratio test.

    Examples
    --------
    >>> fit = sf.fit("event ~ age(6) + expo(0:28) | case(id)", "vaccine.csv", solver="native")
    >>> sf.assumptions.terminal(fit, kappa=30).df
    1
    """
    return terminal_test(CheckedFit.of(fit), kappa)


def terminal_test(subject: CheckedFit, kappa: Any) -> Sensitivity:
    own = [term for term in subject.model.terms if term.marks_last_days]
    added = None if own and kappa is None else call("terminal", subject.length("kappa", kappa))
    note = Message(
        "scope-of-tests",
        "This shows whether events end observation, and not how far that biases the exposure's estimate.",
    )
    absent = phrase("The last days cover all observation, or the model's groups of time hold them already.")
    return _period_test(subject, own, added, "Events shortly before the end of observation", absent, note)


def _period_test(
    subject: CheckedFit,
    own: Sequence[Term],
    added: ir.Call | None,
    title: str,
    absent: Message,
    *notes: Message,
    nested: bool = True,
) -> Sensitivity:
    """`own` are the model's terms of this kind, which `added` replaces."""
    plain = without_terms(subject.formula, *(term.written for term in own))
    adjusted = subject.refit(update(plain, ir.Fragment(added)) if added else subject.formula)
    texts = [str(added)] if added else [term.text for term in own]
    names, label = refits.names_of(adjusted, texts), " + ".join(texts)
    # Days that are in a risk window too are raised by the exposure itself, so they test nothing.
    shared = _in_windows(adjusted, names, {"overlap"})
    if not (tested := [name for name in names if name not in shared]):
        raise DataError(
            Message("cannot-test", "{term} cannot be estimated. {reason}", term=Safe(label), reason=absent)
        )
    fits = {"without": subject.refit(plain), label: adjusted}
    null = fits["without"] if nested else None
    tests = {f"No effect of {', '.join(tested)}": refits.joint_test(adjusted, tested, null)}
    table = side_by_side(fits, list(dict.fromkeys([*subject.effects, *names])))
    return Sensitivity(title, table, fits, tests, tuple(tested), notes)


class _Part(NamedTuple):
    """The test in all cases, or in one subgroup."""

    estimates: dict[str, pd.DataFrame]
    fits: dict[str, Fit]
    test: LikelihoodRatio
    # The cases behind each table of estimates.
    sizes: dict[str, int]


def censoring(fit: Fit, column: str, by: str | None = None) -> Sensitivity:
    """Test that the exposure's effect is the same in censored and uncensored cases.

    Parameters
    ----------
    fit : Fit
        A case series with event times.
    column : str
        Is 1 where observation ended early. It interacts with the exposures, and not with age.
    by : str, optional
        A column of subgroups, each of which gets all effects of its own.

    Returns
    -------
    Sensitivity
        Its table also has the columns `subgroup` and `cases`.

    Examples
    --------
    >>> fit = sf.fit("event ~ age(6) + expo(0:28) | case(id)", "vaccine.csv", solver="native")
    >>> list(sf.assumptions.censoring(fit, "cen").table["cases"])
    ['all', 'censored', 'uncensored']
    """
    return censoring_test(CheckedFit.of(fit, column, by), column, by)


def censoring_test(subject: CheckedFit, column: str, by: str | None = None) -> Sensitivity:
    censored = censored_cases(subject.people, column)
    size = Message(
        "cases-in-test",
        "{censored} of {cases} are censored.",
        censored=Count(censored.sum()),
        cases=Count(len(censored), "case"),
    )
    left_out: list[Message] = []
    standard = _without_factors(without_parts(subject.formula, "censored"), subject.people, column, by)
    if by is None:
        parts = {"": _part(refits.refit(subject.fit, standard), column)}
    else:
        parts = _subgroups(subject, standard, column, by, left_out)
    tests = {f"Within {label}": part.test for label, part in parts.items() if label}
    total = refits.chi_square(
        *np.sum([(p.test.statistic, p.test.df) for p in parts.values()], axis=0).tolist()
    )
    table = pd.concat([_table(label, part) for label, part in parts.items()], ignore_index=True)
    return Sensitivity(
        f"The exposure's effect by {column}",
        table,
        {_joined(label, name): fit for label, part in parts.items() for name, fit in part.fits.items()},
        {"The same effect in censored and uncensored cases": replace(total, df=int(total.df)), **tests},
        notes=(size, *left_out),
        name=f"exposure by {column}" if by is None else f"exposure by {column} within {by}",
        _sizes={
            _joined(label, name): size for label, part in parts.items() for name, size in part.sizes.items()
        },
    )


def _joined(*labels: str) -> str:
    return ", ".join(filter(None, labels))


def _table(subgroup: str, part: _Part) -> pd.DataFrame:
    table = stacked(part.estimates)
    table = table.assign(subgroup=subgroup, cases=table["model"])
    return table.assign(model=[_joined(subgroup, cases) for cases in table["cases"]])


def censored_cases(people: People, column: str) -> Array:
    """Which cases a 0/1 column marks, once it is found fit for the test."""
    _fixed_labels(people, column, "censoring")
    table, rows = people.sources.table, _rows_of_cases(people)
    values = np.full(len(table), np.nan) if _holds_words(people, column) else table.numbers(column)
    if (other := rows & (values != 0) & (values != 1)).any():
        raise DataError(table.problem(column, Message("not-0-or-1", "is neither 0 nor 1"), other, _ADVICE))
    censored = values[people.first_rows] == 1
    if censored.all() or not censored.any():
        raise DataError(
            Message(
                "cannot-test",
                "Column '{column}' is 1 in every case, so there are no uncensored cases to compare with."
                if censored[0]
                else "Column '{column}' is 0 in every case, so there are no censored cases to compare with.",
                column=Safe(column),
            )
        )
    return censored


def _holds_words(people: People, column: str) -> bool:
    try:
        people.sources.table.numbers(column)
    except DataError:
        return True
    return False


def _rows_of_cases(people: People) -> Array:
    return np.isin(people.sources.person, people.members)


def _fixed_labels(people: People, column: str, option: str) -> tuple[Array, list[str]]:
    """The level of each row, in a column that must be filled in and the same on all of a case's rows."""
    if not isinstance(column, str):
        raise UsageError(f"{option} must be the name of a column, not {type(column).__name__}.")
    sources = replace(people.sources, problems=[])
    codes, levels = sources.table.labels(column)
    rows = _rows_of_cases(people)
    sources.refuse(Column(column), EMPTY, rows & (codes < 0))
    sources.require_fixed(Column(column), np.where(rows & (codes >= 0), codes, np.nan))
    sources.raise_problems()
    return codes, [label_text(level) for level in levels]


def _without_factors(formula: ir.Formula, people: People, *columns: str | None) -> ir.Formula:
    """Without the model's own use of the columns by which the test splits the cases."""
    table = people.sources.table
    headers = {table.resolve(column) for column in columns if column}
    covariates = read_model(formula).find(RowTerm)
    nodes = {t.written for t in covariates if all(table.resolve(c.name) in headers for c in t.columns)}
    return rewritten(formula, lambda product: tuple(factor for factor in product if factor not in nodes))


def _subgroups(
    subject: CheckedFit, standard: ir.Formula, column: str, by: str, left_out: list[Message]
) -> dict[str, _Part]:
    people = subject.people
    codes, levels = _fixed_labels(people, by, "by")
    if len(present := np.unique(codes[people.first_rows])) > _MOST_SUBGROUPS:
        raise DataError(
            Message(
                "limit",
                "Column '{column}' makes {subgroups}; the limit is {limit}.",
                column=Safe(by),
                subgroups=Count(len(present), "subgroup"),
                limit=Safe(_MOST_SUBGROUPS),
            )
        )
    parts, tables = {}, subject.fit.origin.request.on_cases().tables
    for code in present:
        label, table = f"{by} = {levels[code]}", people.sources.table.take(codes == code)
        try:
            parts[label] = _part(refits.refit(subject.fit, standard, table=table, tables=tables), column)
        except SccsError as error:
            left_out.append(
                Message(
                    "subgroup-left-out",
                    "{column} = {level} is left out: {reason}",
                    column=Safe(by),
                    level=levels[code],
                    reason=refits.reason(error),
                )
            )
    if not parts:
        raise DataError(
            followed_by(Message("cannot-test", "The test cannot be made in any subgroup."), *left_out)
        )
    return parts


def _part(standard: Fit, column: str) -> _Part:
    subject = CheckedFit(standard)
    _check_interaction(subject, column)
    censored = censored_cases(subject.people, column)
    crossed = refits.refit(standard, _crossed(subject, column))
    if crossed.df <= standard.df:
        raise DataError(
            Message("cannot-test", "Censored and uncensored cases do not both have exposed time to compare.")
        )
    names, estimates = refits.exposure_names(standard), {}
    codes, levels = subject.people.sources.table.labels(column)
    for cases, chosen in (("censored", censored), ("uncensored", ~censored)):
        prefix = f"{column}[{label_text(levels[codes[subject.people.first_rows[chosen][0]]])}]:"
        plain_names = {prefix + name: name for name in names}
        table = refits.estimates(crossed, list(plain_names))
        estimates[cases] = table.assign(term=[plain_names[term] for term in table["term"]])
    test = refits.chi_square(
        2 * (crossed.loglik - standard.loglik) / crossed.dispersion, crossed.df - standard.df
    )
    fits = {"standard": standard, "interaction": crossed}
    sizes = {"all": len(censored), "censored": int(censored.sum()), "uncensored": int((~censored).sum())}
    return _Part({"all": refits.estimates(standard, names), **estimates}, fits, test, sizes)


def _check_interaction(subject: CheckedFit, column: str) -> None:
    fit, terms = subject.fit, subject.model.terms
    single = [term.text for term in terms if term.role == "exposure" and not term.may_interact]
    if single or fit.record.penalised or np.isnan(fit.loglik):
        kind = "A penalised fit" if fit.record.penalised else "curtailed()"
        which = single[0] if single else kind
        raise UsageError(
            Message(
                "cannot-test",
                "{subject} has no likelihood-ratio test of an interaction. Compare with a fit to the "
                "uncensored cases, by where({column} == 0).",
                subject=Safe(which),
                column=Safe(ir.Name(column)),
            )
        )


def _crossed(subject: CheckedFit, column: str) -> ir.Formula:
    roles = {term.written: term.role for term in subject.model.terms}
    wanted = "exposure" if "exposure" in roles.values() else "covariate"
    if wanted not in roles.values():
        raise UsageError(
            Message("cannot-test", "The model has no exposure whose effect could differ by censoring.")
        )

    def crossed(product: algebra.Product) -> algebra.Product:
        own = {roles[factor] for factor in product}
        return (
            (call("C", ir.Name(column)), *product)
            if wanted in own and not own & {"time", "check"}
            else product
        )

    return rewritten(subject.formula, crossed)
