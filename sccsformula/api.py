"""The functions that take a formula. Heavy modules load inside them, so that `parse` stays light."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from sccsformula.designs.registry import design_of, read_model
from sccsformula.errors import DataError
from sccsformula.language import ir
from sccsformula.language.parser import as_formula, parse_formula

if TYPE_CHECKING:
    from sccsformula.designs.explain import DesignTable
    from sccsformula.results.text import Summary


def parse(text: str) -> ir.Formula:
    """The immutable IR of a formula, once each of its calls is known and has valid arguments."""
    formula = parse_formula(text)
    read_model(formula)
    return formula


def fit(
    formula: str | ir.Formula,
    data: Any,
    tables: Mapping[str, Any] | None = None,
    solver: str = "auto",
    vcov: str = "model",
    seed: int | None = 1,
    *,
    client: Any = None,
    **reading: Any,
) -> Any:
    """Fit a formula to a frame or a file.

    `tables` names the extra frames or files that the formula reads with `$`. `solver` is "auto", "glum" or
    "native", and `vcov` is "model", "robust" (by person) or "quasi". `seed` fixes all sampling. Other
    options, such as `dates="dmy"`, say how to read the data, as in `read`.

    With a Dask `client`, its workers share the people. A Dask frame uses the current client, if there is one.
    """
    from sccsformula.fitting import fit_request, make_request, warn_user

    extra = dict(tables) if isinstance(tables, Mapping) else {}
    if client is None and not any(hasattr(source, "__dask_graph__") for source in (data, *extra.values())):
        return fit_request(make_request(formula, data, tables, solver, vcov, seed, **reading), warn=True)

    from sccsformula.cluster.fitting import chosen_client, fit_on_cluster, in_memory
    from sccsformula.cluster.spread import spread

    client, extra = chosen_client(client), {name: spread(table, reading) for name, table in extra.items()}
    request = make_request(formula, spread(data, reading), extra or tables, solver, vcov, seed, **reading)
    if client is None:
        return fit_request(in_memory(request), warn=True)
    result, warning = fit_on_cluster(request, client)
    warn_user(warning, stacklevel=3)
    return result


def design(
    formula: str | ir.Formula,
    data: Any,
    tables: Mapping[str, Any] | None = None,
    seed: int | None = 1,
    **reading: Any,
) -> DesignTable:
    """The rows, matrix, offset, weights and strata of a model, for another tool to fit."""
    from sccsformula.designs.explain import design_table
    from sccsformula.fitting import make_request, warn_user

    request = make_request(formula, data, tables, seed=seed, **reading)
    planner = request.design()
    plan = request.plan(planner)
    warn_user(plan.people.attrition.warning(), stacklevel=3)
    return design_table(planner, plan)


def explain(
    formula: str | ir.Formula, data: Any = None, tables: Mapping[str, Any] | None = None, **reading: Any
) -> Summary:
    """What will be fitted, in words; with data, also the columns and what would be left out."""
    from sccsformula.designs.explain import in_words, on_data
    from sccsformula.fitting import make_request
    from sccsformula.results.text import Summary

    formula = as_formula(formula)
    planner = design_of(formula)
    lines = [str(formula), "", *in_words(planner)]
    if data is not None:
        lines += ["", *on_data(make_request(formula, data, tables, **reading).plan(planner))]
    return Summary.of(lines)


def load(source: str | os.PathLike[str] | dict[str, Any]) -> Any:
    """A saved fit, from a path or from JSON. A saved study gives a dict of its models by name."""
    from sccsformula.results import stored
    from sccsformula.results.fit import Fit

    content = stored.read_content(source)
    try:
        if content["format"] == "sccsformula.study":
            return {name: load(dict(model)) for name, model in content["models"].items()}
        if content["format"] == "sccsformula.fit":
            return Fit(stored.record_from_dict(content))
        if content["format"] == "sccsformula.additive_fit":
            from sccsformula.designs.aalen.record import fit_from_dict

            return fit_from_dict(content)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise DataError(f"These saved results are damaged: {type(error).__name__} {error}.") from None
    raise DataError(f"This JSON holds {content['format']}, not a saved fit or study.")
