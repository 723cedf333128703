"""`sweep` and `select`, which fit many forms of one model. Every form is checked first."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

import pandas as pd

import sccsformula as sf
from sccsformula.errors import DataError, FormulaError
from sccsformula.fitting import check_options
from sccsformula.language import ir, lets
from sccsformula.language import statements as st
from sccsformula.language.tree import substitute, walk
from sccsformula.results.base import Result
from sccsformula.results.text import Summary
from sccsformula.study.binding import Signature
from sccsformula.study.located import located
from sccsformula.study.scope import Scope
from sccsformula.study.step import Step, Work
from sccsformula.study.steps import is_additive, options_on


def sweep(statement: st.Sweep, scope: Scope) -> Step:
    name = statement.variable.name
    Signature.of("sweep", check_options, skip=1).match(statement.options, statement)
    template, options = scope.formula(statement.model, hidden=name), scope.fit_options(statement)
    _require_parameter(statement.variable, template)
    values = _values(statement, scope)
    points = (cast(ir.Formula, substitute(template, {name: value})) for value in values)
    request, *_ = [scope.request(formula, options, statement.variable) for formula in points]
    if is_additive(request):
        raise FormulaError("The effects of aalen() are curves, so there is nothing to sweep.", statement.span)
    options |= {"tables": request.tables, "seed": request.seed}
    base = statement.model.base.name if isinstance(statement.model, st.Derived) else ""
    return Step(
        statement,
        base,
        f"Sweep of {name}{f' in {base}' * bool(base)}",
        lambda work: work.call(sf.sweep, template, request.table, {name: values}, **options),
    )


def _require_parameter(variable: ir.Name, template: ir.Formula) -> None:
    from sccsformula.analyses.sweep import COLUMNS

    if variable not in walk(template):
        advice = f"Write it where the value goes, as in diag(delta={variable})."
        raise FormulaError(f"The model has no `{variable}` to sweep. {advice}", variable.span)
    if variable.name in COLUMNS:
        raise FormulaError("The results have a column of this name. Choose another.", variable.span)


def _values(statement: st.Sweep, scope: Scope) -> tuple[ir.Node, ...]:
    [values] = scope.written_out([statement.values])
    if not isinstance(values, ir.List) or not values.items:
        advice = "A sweep needs a list of values, such as [14, 30, 61], or a let that is one."
        raise FormulaError(advice, statement.values.span)
    return values.items


def select(statement: st.Select, scope: Scope) -> Step:
    from sccsformula.stratification.candidates import base_of, variants

    name, request = statement.model.name, scope.fitted(statement.model)
    candidates = [lets.expand_terms(candidate, scope.lets) for candidate in statement.candidates]
    signature = Signature.of("select", sf.select, skip=2, without=("data", "folds"))
    options = options_on(request, signature, scope.written_out(statement.options), statement)
    try:
        base_of(request.formula)
    except FormulaError as error:
        raise FormulaError(error.message, statement.model.span) from None
    with located(statement):
        formulas = variants(request.formula, candidates)
        if len(formulas) < 2:
            raise FormulaError("A choice needs at least two candidates. `none` stands for a single stratum.")
        for formula in formulas.values():
            candidate = replace(request, formula=formula)
            candidate.sources(candidate.design())
        if statement.folds is not None and statement.folds < 2:
            raise FormulaError(
                "There must be at least 2 folds. Without `folds`, one person is left out at a time."
            )
    return Step(
        statement,
        name,
        f"Choice of strata for {name}",
        lambda work: _choice(work, work.fits[name], candidates, folds=statement.folds, **options),
        ("table", "estimates"),
    )


def _choice(work: Work, *arguments: Any, **options: Any) -> Any:
    """That the data can judge no candidate is a finding, as a check that cannot be made is."""
    try:
        return work.call(sf.select, *arguments, **options)
    except DataError as error:
        return NoChoice(str(error))


@dataclass(frozen=True, repr=False)
class NoChoice(Result):
    reason: str
    chosen = None

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame({"note": [f"No stratification was chosen. {self.reason}"]})

    estimates = table

    def summary(self) -> Summary:
        return Summary.of(list(self.table["note"]))
