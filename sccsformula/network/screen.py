"""One model in every combination of the levels of some columns: outcomes, drugs or subgroups."""

from __future__ import annotations

import functools
import os
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from sccsformula.analyses import refits
from sccsformula.data.attrition import REPEATED, Exclusion
from sccsformula.data.table import label_text
from sccsformula.designs.base import Design
from sccsformula.designs.request import Request
from sccsformula.errors import DataError, SccsError, SccsWarning, UsageError, near_miss
from sccsformula.fitting import fit_request, make_request
from sccsformula.language import ir
from sccsformula.language.arguments import Column, column_of, in_given_table
from sccsformula.language.parser import parse_argument
from sccsformula.language.parts import TablePart, source_of, title_of
from sccsformula.messages import Aside, Count, Message, Safe, phrase, restated
from sccsformula.network.combinations import Combination, Combinations
from sccsformula.network.journal import Journal
from sccsformula.network.outcomes import Outcome, OutcomeRelease, outcome_from_dict, outcome_to_dict
from sccsformula.parallel import check_placement, run_jobs
from sccsformula.results import stored
from sccsformula.results.base import Result
from sccsformula.results.fit import Fit
from sccsformula.results.student import check_level
from sccsformula.results.text import Summary
from sccsformula.solve.saddlepoint import conditional_p_value
from sccsformula.wording import amount_text, estimate_text, p_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ESTIMATES = ["estimate", "std_error", "ci_lower", "ci_upper", "p_value"]
_OWN_COLUMNS = ("term", *ESTIMATES, "events", "note", "verdict", "q_value", "model_warning")
_MOST_SHOWN = 60
_MOST_NOTES = 10
# Wald's p-value fails with the information of very few events, and in its tail with that of some dozens.
_VERY_FEW_EVENTS, _FEW_EVENTS, _TAIL = 5, 50, 0.01
# The column with the warnings of each row's model. A table has it only if there is one.
MODEL_WARNING = "model_warning"


@dataclass(frozen=True, eq=False, repr=False)
class Screen(Result):
    """What `screen` returns.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each combination and term, on the log scale. A combination without a fit has one row,
        with its reason in `note`.
    each : tuple of str
        The columns of `table` that name the combination.
    totals : pandas.DataFrame
        For each row of `table`, the `n_cases` and `n_events` of its model, its `events_left_out`, and
        whether the term `is_exposure`.
    notes, warnings : tuple of Message
    """

    table: pd.DataFrame
    each: tuple[str, ...]
    formula: str
    totals: pd.DataFrame
    level: float = 0.95
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    # The file from which an interrupted run goes on, if there is one.
    journal: Path | None = field(default=None, compare=False)

    def summary(self) -> Summary:
        """Ratios in place of logarithms. Of a long table, the rows with the smallest p-values."""
        table = shown_rows(self.table, "p_value")
        extra = [name for name in ("events", "sites", "q_value", "verdict") if name in table]
        titles = [name.removesuffix("_value") for name in extra]
        rows = [[", ".join(self.each), "term", f"ratio ({100 * self.level:g}% interval)", "p", *titles]]
        reasons = []
        for label, row in zip(labels_of(table, self.each), table.to_dict("records"), strict=True):
            ratio = estimate_text(row["estimate"], row["ci_lower"], row["ci_upper"])
            cells = [_CELLS.get(name, amount_text)(row[name]) for name in extra]
            rows.append([label, row["term"], ratio, p_text(row["p_value"]), *cells])
            reasons += [f"{label}: {row['note']}"] if row["note"] else []
        foot = list(dict.fromkeys(reasons))
        if len(foot) > _MOST_NOTES:
            foot[_MOST_NOTES:] = ["The other rows' notes are in the table's column `note`."]
        if len(table) < len(self.table):
            foot.insert(0, f"These are the {len(table)} smallest p-values of {len(self.table):,} rows.")
        return Summary.of(
            [self.formula], rows, [*foot, *(f"Note: {note}" for note in self.notes)], self.warnings
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """A forest plot of the rows that `summary()` shows, on `ax` or on new axes, which it returns."""
        from sccsformula.plots.network import labelled_forest

        table = shown_rows(self.table, "p_value").dropna(subset="estimate")
        named = [*self.each, "term"] if table["term"].nunique() > 1 else self.each
        return labelled_forest(table, labels_of(table, named), self.level, ax)

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON data."""
        own = {"formula": self.formula, "each": self.each, "level": self.level, "warnings": self.warnings}
        return super().to_dict() | stored.plain(own)


_CELLS: dict[str, Any] = {"q_value": p_text, "verdict": str}


def shown_rows(table: pd.DataFrame, p_column: str) -> pd.DataFrame:
    """All the rows of a short table, and of a long one those with the smallest p-values."""
    return table if len(table) <= _MOST_SHOWN else table.sort_values(p_column, kind="stable")[:_MOST_SHOWN]


def labels_of(table: pd.DataFrame, columns: Sequence[str]) -> list[str]:
    return [", ".join(map(label_text, row)) for row in table[list(columns)].itertuples(index=False)]


class _Options(NamedTuple):
    # None stands for the exposures, and an empty tuple for every coefficient.
    terms: tuple[str, ...] | None
    level: float
    check: bool
    has_exposure: bool
    release: OutcomeRelease | None
    p_values: str


def screen(
    formula: str | ir.Formula,
    data: Any,
    tables: Mapping[str, Any] | None = None,
    each: str | Sequence[str] = (),
    *,
    terms: str | Sequence[str] | None = None,
    level: float = 0.95,
    check: bool = False,
    withhold: bool = False,
    fdr: bool = False,
    p_values: str = "conditional",
    solver: str = "auto",
    vcov: str | None = None,
    seed: int | None = 1,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    client: Any = None,
    **reading: Any,
) -> Screen:
    """Fit a model in every combination of the levels of some columns, as if `where()` had picked it.

    Parameters
    ----------
    formula, data, tables, solver, vcov, seed
        As in `fit`.
    each : str or list of str
        Columns of the data, or of extra tables as in "dx$code".
    terms : list of str or "all", optional
        The coefficients to list. By default they are the exposures, or the covariates if there is none.
    level : float
        The level of the intervals.
    check : bool
        Add each model's overall `verdict` from `fit.check()`.
    withhold : bool
        Check, and leave out the estimates of models with a violated assumption.
    fdr : bool
        Add `q_value`, the false discovery rate of Benjamini and Hochberg over the rows with a p-value.
    p_values : {"conditional", "wald"}
        By default, a window or group with few events gets the chance of its count, given the others.
        Wald's p-value, which `fit` shows, is then often far too small.
    out : str or path, optional
        A folder in which results are kept as they come. A run that was interrupted goes on from there.
    workers, client : optional
        A number of processes, or a Dask client. By default, work that proves long spreads to all cores.
    **reading
        The options of `read`.

    Returns
    -------
    Screen
        Its `table` has a column for each of `each`, then `term`, `estimate`, `std_error`, `ci_lower`,
        `ci_upper`, `p_value`, `events` and `note`.

    Examples
    --------
    >>> found = sf.screen("event ~ age(6) + expo(0:28) | case(id)", "vaccine.csv", each="sex")
    >>> list(found.table["sex"])
    ['F', 'M']
    """
    check_placement(workers, client)
    return screen_request(
        make_request(formula, data, tables, solver, vcov, seed, **reading),
        each,
        terms=terms,
        level=level,
        check=check,
        withhold=withhold,
        fdr=fdr,
        p_values=p_values,
        out=out,
        workers=workers,
        client=client,
    )


def screen_request(
    request: Request,
    each: Any,
    *,
    terms: str | Sequence[str] | None = None,
    level: float = 0.95,
    check: bool = False,
    withhold: bool = False,
    fdr: bool = False,
    p_values: str = "conditional",
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    client: Any = None,
    release: OutcomeRelease | None = None,
) -> Screen:
    """With a `release`, nothing else of a combination reaches the journal or the result."""
    check_level(level)
    if p_values not in ("conditional", "wald"):
        raise UsageError(
            f"p_values must be 'conditional' or 'wald', not {p_values!r}.", code="invalid-option"
        )
    design = request.design()
    request.sources(design).require(in_given_table(_column(name)) for name in _listed(each))
    columns = each_columns(each, design)
    check_screenable(design, check or withhold)
    if request.solver == "auto":
        request = replace(request, solver=refits.quick_solver(request))
    named = (terms,) if isinstance(terms, str) else tuple(terms or ())
    has_exposure = any(term.role == "exposure" for term in request.design().model.terms)
    options = _Options(
        () if terms == "all" else named or None, level, check or withhold, has_exposure, release, p_values
    )
    combinations = Combinations(request.portable(), columns)
    _check_fault_is_not_general(combinations)

    journal = (
        None if out is None else Journal(out, "screen", [*_identity(request), *map(str, columns), options])
    )
    found = journal.read(outcome_from_dict) if journal else {}
    for entry in run_jobs(
        _entry,
        [combination for combination in combinations if combinations.name(combination) not in found],
        shared=(combinations, options),
        workers=workers,
        client=client,
        progress="Screen",
        on_batch=functools.partial(journal.add, save=outcome_to_dict) if journal else None,
    ):
        found |= entry
    outcomes = [found[combinations.name(combination)] for combination in combinations]
    _check_something_was_estimated(outcomes, options)
    result = _assembled(combinations, outcomes, options, withhold, fdr)
    for warning in result.warnings:
        warnings.warn(warning, SccsWarning, stacklevel=3)
    return replace(result, journal=journal.path if journal else None)


def _listed(each: Any) -> list[Any]:
    given = [each] if isinstance(each, str) else list(each) if isinstance(each, Sequence) else []
    if not given:
        raise UsageError('each names the columns whose levels are screened, as in each=["dx$code", "sex"].')
    return given


def each_columns(each: Any, design: Design) -> list[Column]:
    columns = [_in_rows_read(_column(name), design) for name in _listed(each)]
    if repeated := [column for column, count in Counter(columns).items() if count > 1]:
        raise UsageError(f"each names {repeated[0]} twice.")
    return columns


def _column(name: Any) -> Column:
    is_plain = isinstance(name, str) and "$" not in name and "`" not in name
    node = ir.Name(name) if is_plain else parse_argument(name) if isinstance(name, str) else name
    if isinstance(node, ir.Name | ir.Member | ir.Part) and (column := column_of(node)):
        return column
    raise UsageError(f"each takes names of columns, such as sex or dx$code, not {name}.")


def _in_rows_read(column: Column, design: Design) -> Column:
    """A column of a table stands for that of its one part, if the model reads no other rows of it."""
    model, table = design.model, column.table
    if table is None or table in {*model.needed_parts, *(own.table for own in model.used_columns)}:
        return column
    parts = sorted(part for part in model.needed_parts if source_of(part) == source_of(table))
    if len(parts) == 1 and not isinstance(table, TablePart):
        return replace(column, table=parts[0])
    if parts:
        choices = " or ".join(f"{title_of(part)}${column.name}" for part in parts)
        raise UsageError(f"Say which part of table '{source_of(table)}' is screened: {choices}.")
    if table in {own.table for own in model.columns}:
        raise UsageError(
            f"Per-person values and near() see all of table '{table}', so every level of {column} would give "
            f"the same fit. To screen first events, write earliest({table}[true]$DATE) as the response."
        )
    raise UsageError(
        f"The formula does not read table '{table}', so every level of {column} would give "
        f"the same fit. For outcomes, write {table}$DATE as the response."
    )


def check_screenable(design: Design, with_checks: bool) -> None:
    if not design.is_multiplicative:
        raise UsageError(
            "The effects of aalen() are curves, so it has no coefficients to screen.", code="wrong-design"
        )
    if with_checks and not (design.is_case_series or design.own_checks):
        raise UsageError(
            f"The checks are of a case series' assumptions, which the {design.title} lacks.",
            code="wrong-design",
        )


def _identity(request: Request) -> list[object]:
    tables = {"": request.table, **request.tables}
    read = {column.table or "" for column in request.design().model.columns} | {""}
    digests = [(name, tables[name].digest, tables[name].read_options) for name in sorted(read)]
    return [str(request.formula), request.solver, request.vcov, request.seed, *digests]


def _check_fault_is_not_general(combinations: Combinations) -> None:
    """A fault of the whole data that the first and the last combination share is not theirs."""
    if combinations.fault is None:
        return
    for position in (0, -1):
        request = combinations.on_all_rows(tuple(position % len(own) for own in combinations.levels))
        try:
            request.people(request.design())
            return
        except DataError as error:
            if str(error) != str(combinations.fault):
                return
    raise combinations.fault


def _entry(shared: tuple[Combinations, _Options], combination: Combination) -> dict[str, Outcome]:
    combinations, options = shared
    outcome = _outcome(shared, combination)
    return {combinations.name(combination): options.release(outcome) if options.release else outcome}


def _outcome(shared: tuple[Combinations, _Options], combination: Combination) -> Outcome:
    combinations, options = shared
    request = combinations.on_own_rows(combination)
    if request is None:
        return {"failure": Message("no-events", "There are no events: nobody has a row in this combination.")}
    try:
        try:
            fit = fit_request(request)
        except DataError:
            if request.tables is combinations.request.tables:
                raise
            # A level that these people lack is no fault of the model, and a fault should be told of all rows.
            fit = fit_request(combinations.on_all_rows(combination))
        return _described(fit, options, [str(c) for c in combinations.conditions(combination)])
    except SccsError as error:
        return {"failure": restated(refits.reason(error))}


def _described(fit: Fit, options: _Options, conditions: list[str]) -> Outcome:
    names = fit.record.names
    exposures = [own.name for own in fit.record.columns if own.role == "exposure"]
    if options.terms is None:
        # Where an exposure has dropped out, the covariates do not stand in for it.
        names = refits.exposure_names(fit) if exposures or not options.has_exposure else []
    elif options.terms:
        names = [name for name in options.terms if name in names]
    losses = [loss for loss in fit.record.losses if loss.unit == "event"]
    checks = fit.check() if options.check else None
    sparse = _sparse_levels(fit, names) if options.p_values == "conditional" else set()
    figures = {
        "rows": _rows(fit, names, options.level, sparse),
        "has_conditional_p": bool(sparse),
        "names": [] if names else fit.record.names[:50],
        "exposures": [name for name in exposures if name in names],
        "n_cases": fit.n_cases,
        "n_events": fit.n_events,
        "verdict": checks.verdict if checks else "",
        "passed": checks.passed if checks else True,
    }
    # The events of the other combinations are no loss.
    lost = [list(loss) for loss in losses if restated(loss.reason).fields.get("condition") not in conditions]
    # As strict JSON data, so that a result is the same whether or not it has been through the journal.
    return stored.plain(figures) | {"left_out": lost, "warnings": fit.warnings}


def _sparse_levels(fit: Fit, names: list[str]) -> set[str]:
    """Those with too few events for Wald's test, in a fit that takes its events as independent."""
    record = fit.record
    if record.covariance_kind != "model" or not record.has_plain_likelihood:
        return set()
    variances = record.covariance.diagonal()
    is_far = record.student.p_value(record.coef / np.sqrt(variances)) < _TAIL
    too_few = np.isinf(record.coef) | (variances * np.where(is_far, _FEW_EVENTS, _VERY_FEW_EVENTS) > 1)
    levels = (level for level, own in zip(record.columns, too_few, strict=True) if own)
    return {own.name for own in levels if own.role != "intercept" and not np.isnan(own.events)} & set(names)


def _rows(fit: Fit, names: list[str], level: float, sparse: set[str]) -> list[list[Any]]:
    """Some rows of `tidy()`, without the cost of a frame or of the limits of other infinite coefficients."""
    record, z = fit.record, fit.record.student.quantile(level)
    events = {own.name: own.events for own in record.levels}
    positions = {name: position for position, name in enumerate(record.names)}
    rows = []
    for name in names:
        k = positions[name]
        estimate, error = record.coef[k], np.sqrt(record.covariance[k, k])
        with np.errstate(all="ignore"):
            rest = estimate - z * error, estimate + z * error, record.student.p_value(estimate / error)
        if np.isinf(estimate):
            rest = fit._boundary(name, level)
        if name in sparse:
            rest = *rest[:2], conditional_p_value(fit.origin.estimate, fit.origin.columns[k])
        rows.append([name, estimate, error, *rest, events[name]])
    return rows


def _check_something_was_estimated(outcomes: list[Outcome], options: _Options) -> None:
    if all("failure" in outcome for outcome in outcomes):
        [(reason, _)] = Counter(outcome["failure"] for outcome in outcomes).most_common(1)
        raise DataError(
            Message(
                "nothing-screened",
                "No combination could be fitted. The commonest reason: {reason}",
                reason=reason,
            )
        )
    found = {row[0] for outcome in outcomes for row in outcome.get("rows", ())}
    known = found.union(*(outcome.get("names", ()) for outcome in outcomes))
    for name in options.terms or ():
        if name not in found and not any(outcome.get("is_withheld") for outcome in outcomes):
            raise UsageError(
                Message(
                    "no-coefficient",
                    "No combination has a coefficient {name!r}.{_hint}",
                    name=Safe(name),
                    _hint=Aside(near_miss(name, known, "{!r}")),
                )
            )


def _assembled(
    combinations: Combinations, outcomes: list[Outcome], options: _Options, withhold: bool, fdr: bool
) -> Screen:
    rows, totals, is_exposure, warned = [], [], [], []
    for combination, outcome in zip(combinations, outcomes, strict=True):
        if options.release and ("failure" in outcome or outcome.get("is_withheld")):
            continue
        levels = [own[position] for own, position in zip(combinations.levels, combination, strict=True)]
        counts = [count for _, count, _ in outcome.get("left_out", ())]
        lost = sum(counts) if "rows" in outcome and not options.release else None
        for row in _table_rows(outcome, withhold):
            rows.append([*levels, *row, outcome.get("verdict", "")])
            totals.append([outcome.get("n_cases"), outcome.get("n_events"), lost])
            is_exposure.append(row[0] in outcome.get("exposures", ()))
            warned.append(" ".join(outcome.get("warnings", ())))
    each = column_titles(combinations.columns)
    table = pd.DataFrame(rows, columns=[*each, "term", *ESTIMATES, "events", "note", "verdict"])
    table = table.astype(dict.fromkeys([*ESTIMATES, "events"], float))
    if not options.check:
        table = table.drop(columns="verdict")
    if fdr:
        table["q_value"] = false_discovery_rates(table["p_value"])
    if any(warned):
        table[MODEL_WARNING] = warned
    sizes = pd.DataFrame(totals, columns=["n_cases", "n_events", "events_left_out"], dtype=float)
    return Screen(
        table=table,
        each=each,
        formula=str(combinations.request.formula),
        totals=sizes.assign(is_exposure=is_exposure),
        level=options.level,
        notes=_notes(combinations, outcomes, lists_failures=not options.release),
        warnings=_warnings(outcomes),
    )


def _warnings(outcomes: list[Outcome]) -> tuple[Message, ...]:
    warned = [outcome["warnings"][0] for outcome in outcomes if outcome.get("warnings")]
    if not warned:
        return ()
    warning = Message(
        "combination-warning",
        "The model has a warning in {combinations}; see `note`. The first is: {first}",
        combinations=Count(len(warned), "combination"),
        first=warned[0],
    )
    return (warning,)


def _table_rows(outcome: Outcome, withhold: bool) -> list[list[Any]]:
    blank = [None] * len(ESTIMATES)
    if not outcome.get("rows"):
        absent = "No estimate: the terms asked for have no time, or never vary, in this combination."
        return [["", *blank, None, str(outcome.get("failure", absent))]]
    rows = []
    for name, *estimates, events in outcome["rows"]:
        notes = [f"Warning: {warning}" for warning in outcome["warnings"]]
        if withhold and not outcome["passed"]:
            estimates = blank
            notes.append("The estimate is withheld, because an assumption is violated.")
        elif estimates[0] in ("inf", "-inf"):
            notes.append("An infinite estimate has its interval from the profile likelihood.")
        elif estimates[0] is None:
            notes.append("No estimate: infinite coefficients take out this term's time.")
        rows.append([name, *estimates, events, " ".join(notes)])
    return rows


def false_discovery_rates(p_values: pd.Series) -> pd.Series:
    from scipy.stats import false_discovery_control

    known = p_values.dropna()
    return pd.Series(false_discovery_control(known) if len(known) else [], known.index, dtype=float)


def column_titles(columns: Sequence[Column]) -> tuple[str, ...]:
    """Bare names, unless one would stand for two things."""
    taken = Counter([*_OWN_COLUMNS, *(column.name for column in columns)])
    return tuple(c.name if taken[c.name] == 1 else f"{c.table or 'data'}${c.name}" for c in columns)


def _notes(combinations: Combinations, outcomes: list[Outcome], lists_failures: bool) -> tuple[str, ...]:
    losses = combinations.attrition.losses()
    rows = [loss for loss in losses if loss.unit == "row" and loss.message.code != REPEATED.code]
    for column, count in zip(combinations.columns, combinations.without_level, strict=True):
        empty = Message("empty-cell", "'{column}' is empty", column=Safe(str(column)))
        rows += [Exclusion("row", count, empty)] if count else []
    events: dict[Message, list[Any]] = {}
    for outcome in outcomes:
        for _, count, reason in outcome.get("left_out", ()):
            events.setdefault(restated(reason), []).append(count)
    notes = [loss.message for loss in rows]
    for reason, counts in events.items():
        if None in counts:
            lost = phrase("events left out: {reason}.", reason=reason)
        else:
            lost = Exclusion("event", sum(counts), reason).message
        notes.append(Message(reason.code, "Over all combinations, {loss}", loss=lost))
    if lists_failures and (failed := sum(not outcome.get("rows") for outcome in outcomes)):
        notes.append(
            Message(
                "combination-not-estimated",
                "There is no estimate in {failed} of {combinations}.",
                failed=Count(failed),
                combinations=Count(len(outcomes), "combination"),
            )
        )
    if any(outcome.get("has_conditional_p") for outcome in outcomes):
        notes.append(
            Message(
                "conditional-p-values",
                "Where events are few, the p-value is the chance of their count given the others, and is "
                "a better guide than the interval.",
            )
        )
    request = combinations.on_cases
    return (
        *notes,
        *combinations.notes,
        *(note for table in (request.table, *request.tables.values()) for note in table.notes),
    )
