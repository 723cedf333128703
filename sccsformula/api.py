"""The functions that take a formula. Heavy modules load inside them, so that `parse` stays light."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from sccsformula.designs.registry import design_of, read_model
from sccsformula.errors import DataError
from sccsformula.language import ir
from sccsformula.language.parser import as_formula, parse_formula
from sccsformula.language.values import filled
from sccsformula.messages import Message, Safe
from sccsformula.progress import progress

if TYPE_CHECKING:
    from sccsformula.designs.aalen.fit import AdditiveFit
    from sccsformula.designs.explain import DesignTable
    from sccsformula.results.fit import Fit
    from sccsformula.results.pooled_curve import PooledCurve
    from sccsformula.results.text import Summary


def parse(text: str, values: Mapping[str, Any] | None = None) -> ir.Formula:
    """Read a formula, and check that each of its calls is known and has valid arguments.

    Parameters
    ----------
    text
        `response ~ terms | design`.
    values
        What names in the text stand for, as `let` has it in a study file: numbers, dates, strings, lists or
        arrays of these, or nodes of `sf.ir`. A string stays one value; a column is `sf.ir.Name(name)`.

    Returns
    -------
    Formula
        The immutable tree. Any function that takes a formula takes it too.

    Examples
    --------
    >>> print(sf.parse("event~age(3)+expo(0:28)|case(id)"))
    event ~ age(3) + expo(0:28) | case(id)
    >>> print(sf.parse("event ~ age(cuts=cuts) + expo(0:w) | case(id)", values={"w": 28, "cuts": [400, 500]}))
    event ~ age(cuts=[400, 500]) + expo(0:28) | case(id)
    """
    formula = parse_formula(text) if values is None else filled(parse_formula(text), values)
    read_model(formula)
    return formula


def fit(
    formula: str | ir.Formula,
    data: Any,
    tables: Mapping[str, Any] | None = None,
    solver: str = "auto",
    vcov: str | None = None,
    seed: int | None = 1,
    *,
    client: Any = None,
    **reading: Any,
) -> Fit | AdditiveFit:
    """Fit a formula to data.

    Parameters
    ----------
    formula
        `response ~ terms | design`, as text or from `parse`.
    data
        A pandas, Polars, Arrow or Dask frame, an Ibis table, or the path of a file or folder.
    tables
        The extra frames or files that the formula reads with `$`, by name.
    solver
        "auto", "glum" or "native".
    vcov
        The standard errors: "model", "robust" (by person), "jackknife" (each person or cluster left out
        in turn, with t intervals) or "quasi". By default they are the model's, or robust under
        `cluster()`. With `frailty()`, "paper" gives those of Elgmati et al. (2008).
    seed
        Fixes all sampling. None draws a seed, which the fit records.
    client
        A Dask client, whose workers share the people. A Dask frame uses the current one, if there is one.
    **reading
        How to read the data, such as `dates="dmy"`; see `read`. Of large tables, a self-controlled design
        reads and checks only the cases' rows, unless `check_all=True`.

    Returns
    -------
    Fit or AdditiveFit
        An `AdditiveFit` for `aalen()`, and a `Fit` for every other design.

    Examples
    --------
    >>> fit = sf.fit("event ~ age(6) + expo(0:14, 15:28) | case(id)", "vaccine.csv")
    >>> print(np.exp(fit.coef["expo[15:28]"]).round(1))
    2.4
    """
    with progress("Fitting"):
        from sccsformula.fitting import fit_request, make_request, warn_user

        extra = dict(tables) if isinstance(tables, Mapping) else {}
        if client is None and not any(
            hasattr(source, "__dask_graph__") for source in (data, *extra.values())
        ):
            return fit_request(make_request(formula, data, tables, solver, vcov, seed, **reading), warn=True)
        from sccsformula.cluster.fitting import chosen_client, fit_on_cluster, in_memory
        from sccsformula.cluster.spread import spread

        client, extra = chosen_client(client), {name: spread(table, reading) for name, table in extra.items()}
        request = make_request(formula, spread(data, reading), extra or tables, solver, vcov, seed, **reading)
        if client is None:
            return fit_request(in_memory(request), warn=True)
        result, attrition = fit_on_cluster(request, client)
    warn_user(attrition, stacklevel=3)
    return result


def design(
    formula: str | ir.Formula,
    data: Any,
    tables: Mapping[str, Any] | None = None,
    seed: int | None = 1,
    **reading: Any,
) -> DesignTable:
    """A model as plain rows, for another tool to fit.

    Parameters
    ----------
    formula, data, tables, seed, **reading
        As for `fit`.

    Returns
    -------
    DesignTable
        The `rows`, `matrix`, `response`, `offset`, `weights`, `strata` and `family`.

    Examples
    --------
    >>> list(sf.design("event ~ expo(0:14, 15:28) | case(id)", "vaccine.csv").matrix)
    ['expo[0:14]', 'expo[15:28]']
    """
    from sccsformula.designs.explain import design_table
    from sccsformula.fitting import make_request, warn_user

    request = make_request(formula, data, tables, seed=seed, **reading)
    planner = request.design()
    plan = request.plan(planner)
    warn_user(plan.people.attrition, stacklevel=3)
    return design_table(planner, plan)


def explain(
    formula: str | ir.Formula, data: Any = None, tables: Mapping[str, Any] | None = None, **reading: Any
) -> Summary:
    """Say in words what a formula fits, once it is found to be a valid model.

    Parameters
    ----------
    formula, tables, **reading
        As for `fit`.
    data
        If given, the text also lists the columns, what would be left out, and the short cuts and the solver
        that the fit would take. `solver=` and `vcov=` bear on those, and may be given as for `fit`.

    Returns
    -------
    str
        Text that also shows in a notebook.

    Examples
    --------
    >>> sf.explain("event ~ expo(0:28) | case(id)").splitlines()[2]
    'Design: self-controlled case series.'
    """
    return explanation(formula, data, tables, **reading)[0]


def explanation(
    formula: str | ir.Formula, data: Any = None, tables: Mapping[str, Any] | None = None, **reading: Any
) -> tuple[Summary, tuple[Message, ...]]:
    """The text of `explain`, and the warnings and notes that the data give without a fit."""
    from sccsformula.designs.explain import in_words, on_data
    from sccsformula.fitting import make_request
    from sccsformula.results.text import Summary

    formula = as_formula(formula)
    planner = design_of(formula)
    lines = [str(formula), "", *in_words(planner)]
    if data is None:
        return Summary.of(lines), ()
    request = make_request(formula, data, tables, **reading)
    planner = request.design()
    plan = request.plan(planner)
    lines += ["", *on_data(planner, plan, request.solver)]
    return Summary.of(lines), (*plan.people.attrition.warnings, *plan.people.attrition.notes())


def load(
    source: str | os.PathLike[str] | dict[str, Any],
) -> Fit | AdditiveFit | PooledCurve | dict[str, Fit | AdditiveFit]:
    """Open a saved fit, study or pooled curve. A loaded fit holds no data, so it cannot be refitted.

    Parameters
    ----------
    source
        The path of a JSON file, its text, or its parsed content.

    Returns
    -------
    Fit, AdditiveFit, PooledCurve or dict
        The fit; for a study, its models by name.

    Examples
    --------
    >>> sf.fit("event ~ expo(0:28) | case(id)", "vaccine.csv").save("saved.json")
    >>> sf.load("saved.json").n_events
    491
    """
    from sccsformula.results import stored

    content = stored.read_content(source)
    try:
        if content["format"] == "sccsformula.pooled_curve":
            from sccsformula.results.pooled_curve import pooled_curve_from_dict

            return pooled_curve_from_dict(content)
        if content["format"] != "sccsformula.study":
            return _saved_fit(content)
        return {name: _saved_fit(stored.read_content(dict(fit))) for name, fit in content["models"].items()}
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        damage = Message(
            "unreadable-results",
            "These saved results are damaged: {kind} {cause}.",
            kind=Safe(type(error).__name__),
            cause=str(error),
        )
        raise DataError(damage) from None


def _saved_fit(content: dict[str, Any]) -> Fit | AdditiveFit:
    if content["format"] == "sccsformula.fit":
        from sccsformula.results import stored
        from sccsformula.results.fit import Fit

        return Fit(stored.record_from_dict(content))
    if content["format"] == "sccsformula.additive_fit":
        from sccsformula.designs.aalen.fit import AdditiveFit
        from sccsformula.designs.aalen.record import additive_record_from_dict

        return AdditiveFit(additive_record_from_dict(content))
    raise DataError(
        Message(
            "unreadable-results",
            "This JSON holds {format}, not a saved fit or study.",
            format=Safe(content["format"]),
        )
    )
