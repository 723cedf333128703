"""One model fitted at each value of a parameter of its formula."""

from __future__ import annotations

import contextlib
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import fields, replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import pandas as pd

from sccsformula.analyses import refits
from sccsformula.analyses.compare import LikelihoodRatio
from sccsformula.analyses.refits import argument, reason
from sccsformula.data.table import ReadOptions
from sccsformula.designs.registry import design_of, read_model
from sccsformula.designs.request import Request
from sccsformula.errors import SccsError, SccsWarning, UsageError, near_miss
from sccsformula.fitting import check_options, fit_request, make_request
from sccsformula.language import algebra, ir
from sccsformula.language.edit import update, without_terms
from sccsformula.language.parser import parse_formula
from sccsformula.language.tree import walk
from sccsformula.language.values import filled
from sccsformula.messages import (
    Message,
    Safe,
    followed_by,
    restated,
)
from sccsformula.parallel import run_jobs
from sccsformula.results.base import Result
from sccsformula.results.fit import Fit
from sccsformula.results.text import Summary, amount_text, estimate_text, p_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLUMNS = [
    "term", "role", "swept", "estimate", "std_error", "ci_lower", "ci_upper", "estimate_without", "events",
    "lr_statistic", "lr_df", "lr_p_value", "n_events", "loglik", "aic", "note",
]  # fmt: skip


class Sweep(pd.DataFrame, Result):
    """A frame with a row for each value and coefficient, on the log scale.

    It prints, and gives `to_dict()` and `to_json()`, as pandas does. Frames made from it are plain ones.
    """

    # A column of a frame holds plain text, so the message of each `note` is kept beside it.
    _metadata = ["_messages", "_people_behind"]  # noqa: RUF012
    _messages: Mapping[str, Message] = MappingProxyType({})
    # For a minimum count: how many people each row rests on.
    _people_behind: tuple[float, ...] = ()

    @property
    def table(self) -> pd.DataFrame:
        """The same rows in a plain frame."""
        return pd.DataFrame(self, copy=True)

    @property
    def _parameters(self) -> list[str]:
        return list(self.columns[: self.columns.get_loc("term")])

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Plot the swept effect and the exposure effect at each value.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.
        **options
            With any of these, the plot is that of pandas.

        Returns
        -------
        Axes
        """
        from sccsformula.plots.estimates import sweep

        return self.table.plot(ax=ax, **options) if options else sweep(self.table, self._parameters, ax)

    @property
    def notes(self) -> list[Message]:
        """Why a value has no estimate or no test, and whether the AICs compare."""
        notes = []
        for texts, point in self._by_point():
            place = ", ".join(f"{name} = {text}" for name, text in zip(self._parameters, texts, strict=True))
            if text := point["note"].iloc[0]:
                note = self._messages.get(text) or restated(text)
                notes.append(Message(note.code, "At {place}: {note}", place=Safe(place), note=note))
        if self["n_events"].nunique() > 1:
            notes.append(
                Message(
                    "aic-not-comparable",
                    "The values leave different events in the analysis, so their AICs do not compare.",
                )
            )
        return notes

    def summary(self) -> Summary:
        """Ratios in place of logarithms, and each note in full."""
        header = ["term", "ratio (95% interval)", "events", "likelihood ratio", "df", "p"]
        rows = [[", ".join(self._parameters), *header]]
        for texts, point in self._by_point():
            rows += _rows(", ".join(texts), point)
        tested = self["lr_statistic"].notna().any()
        head = ["The likelihood ratio tests the swept term against no effect."] if tested else []
        return Summary.of(head, rows, self.notes)

    def _by_point(self) -> Iterator[tuple[list[str], pd.DataFrame]]:
        for values, point in self.table.groupby(self._parameters, sort=False):
            yield [value if isinstance(value, str) else f"{value:g}" for value in values], point


def _rows(label: str, point: pd.DataFrame) -> list[list[str]]:
    rows = []
    for row in _shown(point).itertuples():
        ratio = estimate_text(row.estimate, row.ci_lower, row.ci_upper)
        rows.append(["", row.term, ratio, amount_text(row.events), "", "", ""])
    if point["swept"].any() and not _shown(point)["swept"].any():
        rows.insert(0, ["", "(the swept term)", "", "", "", "", ""])
    rows[0][0], first = label, point.iloc[0]
    if pd.notna(first.lr_statistic):
        rows[0][4:] = f"{first.lr_statistic:.2f}", f"{first.lr_df:.0f}", p_text(first.lr_p_value)
    return rows


def _shown(point: pd.DataFrame) -> pd.DataFrame:
    others = point[point["role"] != "time"]
    return others if len(others) else point


def _sweep_frame(
    points: list[dict[str, ir.Node]], outcomes: list[_Outcome | SccsError], without: pd.Series
) -> Sweep:
    """The rows of each point, or one row with the reason why it has none."""
    rows, sizes, notes = [], [], dict[str, Message]()
    for values, outcome in zip(points, outcomes, strict=True):
        own, note, size = _Outcome([{}], reason(outcome)) if isinstance(outcome, SccsError) else outcome
        sizes += [size] * len(own)
        rows += [values | row | {"note": str(note or "")} for row in own]
        notes |= {str(note): note} if note else {}
    table = pd.DataFrame(rows, columns=[*points[0], *COLUMNS])
    for name in points[0]:
        texts = table[name].map(str)
        numbers = pd.to_numeric(texts, errors="coerce")
        table[name] = texts if numbers.isna().any() else numbers
    for name, blank in {"term": "", "role": "", "swept": False}.items():
        table[name] = [blank if pd.isna(value) else value for value in table[name]]
    frame = Sweep(table.assign(estimate_without=table["term"].map(without).astype(float)))
    frame._messages, frame._people_behind = notes, tuple(sizes)
    return frame


class _Point(NamedTuple):
    values: dict[str, ir.Node]
    formula: ir.Formula
    # The terms that hold a parameter, with this point's values.
    swept: tuple[ir.Node, ...]

    @property
    def texts(self) -> list[str]:
        return list(map(str, self.swept))


class _Outcome(NamedTuple):
    rows: list[dict[str, Any]]
    note: Message | None
    people: float = math.inf


def sweep(
    formula: str | ir.Formula | Fit,
    data: Any = None,
    values: Mapping[str, Iterable[Any]] | None = None,
    *,
    tables: Mapping[str, Any] | None = None,
    vcov: str | None = None,
    solver: str | None = None,
    seed: int | None = None,
    workers: int | None = None,
    client: Any = None,
    **parameters: Any,
) -> Sweep:
    """Fit a formula at each value of its parameters.

    Parameters
    ----------
    formula : str, Formula or Fit
        A formula that holds the parameters' names, or a fit to add terms to.
    data : frame, path or str
        The data; after a fit, the terms to add.
    values : mapping, optional
        Parameters that are named like an argument of this function.
    tables, vcov, solver, seed : optional
        As in `fit`. After a fit they default to its own.
    workers, client : optional
        A number of processes, or a Dask client.
    **parameters
        A list for each: numbers, dates, or text such as "6w" and "0:14". Several give every combination.
        Other keywords are the options of `read`.

    Returns
    -------
    Sweep
        A pandas frame with its own `summary()`, `notes` and `plot()`.

    Examples
    --------
    >>> formula = "event ~ age(6) + expo(0:28) + pre(tau) | case(id)"
    >>> sf.sweep(formula, "vaccine.csv", tau=[14, 30]).query("swept")["tau"].tolist()
    [14, 30]
    """
    template = _template(formula, data)
    written = {node.name for node in walk(template) if isinstance(node, ir.Name)}
    reading = {
        f.name: parameters.pop(f.name) for f in fields(ReadOptions) if f.name in set(parameters) - written
    }
    points = _points(template, {**(values or {}), **parameters}, written)
    options = {k: v for k, v in {"vcov": vcov, "solver": solver, "seed": seed}.items() if v is not None}
    request = _request(formula, _first_valid(points, _check_model), data, tables, options, reading)
    _first_valid(points, lambda formula: request.sources(design_of(formula)))
    return _run(request, template, points, workers, client, warn=not isinstance(formula, Fit))


def _run(
    request: Request, template: ir.Formula, points: list[_Point], workers: Any, client: Any, warn: bool
) -> Sweep:
    with contextlib.suppress(SccsError):  # Workers then start with the cases' rows. A fault is told below.
        request.on_cases()
    outcomes = run_jobs(
        _fit_point, points, shared=request.portable(), workers=workers, client=client, progress="Sweep"
    )
    fitted = [p for p, outcome in zip(points, outcomes, strict=True) if not isinstance(outcome, SccsError)]
    if not fitted:
        raise cast(SccsError, outcomes[0])
    if warn:
        _warn_of_exclusions(replace(request, formula=fitted[0].formula))
    return _sweep_frame(
        [p.values for p in points], outcomes, _estimates_without(request, template, fitted[0])
    )


def _template(formula: Any, added: Any) -> ir.Formula:
    if isinstance(formula, Fit):
        if not isinstance(added, str | ir.Fragment):
            raise UsageError(
                'After a fit come the terms to add: sweep(fit, "pre(mmr, tau)", tau=[14, 30]).',
                code="missing-argument",
            )
        return update(formula.origin.request.formula, added)
    if not isinstance(formula, str | ir.Formula):
        raise UsageError(
            f"sweep takes a formula or a fit with coefficients, not {type(formula).__name__}.",
            code="wrong-design",
        )
    return parse_formula(formula) if isinstance(formula, str) else formula


def _points(template: ir.Formula, parameters: dict[str, Any], written: set[str]) -> list[_Point]:
    if not parameters:
        raise UsageError(
            "Give the values of a name in the formula, such as tau=[14, 30, 61].", code="missing-argument"
        )
    grid = itertools.product(*(_nodes(name, given, written) for name, given in parameters.items()))
    factors = dict.fromkeys(f for product in algebra.expand(template.terms).ordered() for f in product)
    swept = [factor for factor in factors if _holds(factor, parameters)]
    return [
        _Point(
            values,
            filled(template, values),
            tuple(filled(factor, values) for factor in swept),
        )
        for values in (dict(zip(parameters, nodes, strict=True)) for nodes in grid)
    ]


def _holds(node: ir.Node, names: Iterable[str]) -> bool:
    return any(isinstance(part, ir.Name) and part.name in names for part in walk(node))


def _nodes(name: str, given: Any, written: set[str]) -> list[ir.Node]:
    if name not in written:
        hint = (
            near_miss(name, written, "`{}`") or f" Write it where the value goes, as in diag(delta={name})."
        )
        raise UsageError(f"The formula has no `{name}` to sweep.{hint}", code="invalid-option")
    if name in COLUMNS:
        raise UsageError(
            f"The result has a column `{name}` of its own, so give the parameter another name.",
            code="invalid-option",
        )
    given = given.items if isinstance(given, ir.List) else given
    if isinstance(given, str) or not isinstance(given, Iterable) or not (listed := list(given)):
        raise UsageError(
            f"{name} needs a list of one or more values, such as {name}=[14, 30, 61].", code="invalid-option"
        )
    return list(dict.fromkeys(map(argument, listed)))


def _first_valid(points: list[_Point], check: Callable[[ir.Formula], object]) -> ir.Formula:
    """A formula that is wrong at every point is wrong itself, which shows before anything is fitted."""
    errors = []
    for point in points:
        try:
            check(point.formula)
        except SccsError as error:
            errors.append(error)
        else:
            return point.formula
    raise errors[0]


def _check_model(formula: ir.Formula) -> None:
    if not design_of(formula).is_multiplicative:
        raise UsageError(
            "The effects of aalen() are curves, so it has no coefficients to sweep.", code="wrong-design"
        )


def _request(
    source: Any, formula: ir.Formula, data: Any, tables: Any, options: dict[str, Any], reading: dict[str, Any]
) -> Request:
    if isinstance(source, Fit):
        own = refits.local_request(replace(source.origin.request, formula=formula))
        data, tables = own.table, {**own.tables, **(tables or {})}
        options = {"vcov": own.vcov, "seed": own.seed} | options
    elif data is None:
        raise UsageError("sweep needs the data after the formula.", code="missing-argument")
    request = make_request(formula, data, tables, **options, **reading)
    return replace(request, solver=refits.quick_solver(request)) if request.solver == "auto" else request


def _fit_point(request: Request, point: _Point) -> _Outcome | SccsError:
    try:
        check_options(point.formula, request.solver, request.vcov)
        fit = fit_request(replace(request, formula=point.formula))
    except SccsError as error:
        return error
    swept = refits.names_of(fit, point.texts)
    table = refits.estimates(fit, list(dict.fromkeys([*swept, *refits.exposure_names(fit)])))
    roles = {level.name: level.role for level in fit.record.levels}
    table = table.assign(role=table["term"].map(roles), swept=table["term"].isin(swept))
    totals = {"n_events": fit.n_events, "loglik": fit.loglik, "aic": fit.aic}
    table = table.reindex(range(max(1, len(table)))).assign(**totals)
    test = _test(fit, swept) if point.swept else None
    if isinstance(test, LikelihoodRatio):
        table = table.assign(lr_statistic=test.statistic, lr_df=test.df, lr_p_value=test.p_value)
    return _Outcome(
        table.to_dict("records"), test if isinstance(test, Message) else None, refits.people_behind(fit)
    )


def _test(fit: Fit, swept: list[str]) -> LikelihoodRatio | Message:
    """The test of the swept coefficients, or why there is none."""
    # Days before one exposure and in another's risk window are raised by that one, so they test nothing.
    overlaps = {level.name for level in fit.record.levels if level.window == "overlap"}
    swept = [name for name in swept if name not in overlaps]
    if math.isnan(fit.loglik):
        return Message(
            "no-likelihood",
            "{design} has no likelihood, so there is no test.",
            design=refits.design_word(fit),
        )
    if not swept:
        return followed_by(Message("no-test", "The swept term has no coefficient here."), *fit.notes)
    try:
        return refits.likelihood_ratio(fit, swept)
    except SccsError as error:
        return reason(error)


def _warn_of_exclusions(request: Request) -> None:
    if message := request.plan(request.design()).people.attrition.warning():
        warnings.warn(message, SccsWarning, stacklevel=4)


def _estimates_without(request: Request, template: ir.Formula, point: _Point) -> pd.Series:
    """The estimates without the swept terms, if those are there only to test an assumption."""
    roles = {term.role for term in read_model(point.formula).terms if term.text in point.texts}
    if roles != {"check"} or _holds(template.design, point.values) or _holds(template.response, point.values):
        return pd.Series(dtype=float)
    try:
        return fit_request(replace(request, formula=without_terms(point.formula, *point.swept))).coef
    except SccsError:
        return pd.Series(dtype=float)
