"""Each statement that does work, checked as far as it can be without fitting."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import sccsformula as sf
from sccsformula import api
from sccsformula.designs.registry import read_model
from sccsformula.designs.request import Request
from sccsformula.errors import FormulaError
from sccsformula.fitting import check_options
from sccsformula.language import ir
from sccsformula.language import statements as st
from sccsformula.study.binding import Signature
from sccsformula.study.located import located
from sccsformula.study.scope import Declared, Scope
from sccsformula.study.step import Step, Work
from sccsformula.study.values import value_of


def is_additive(request: Request) -> bool:
    return read_model(request.formula).base == "aalen"


def model(statement: st.Model, scope: Scope, may_lack_data: bool) -> Step | None:
    name, formula = statement.name.name, scope.formula(statement.model)
    Signature.of("model", check_options, skip=1).match(statement.options, statement)
    scope.claim(statement.name)
    options = scope.fit_options(statement)
    if scope.data is None and may_lack_data:
        with located(statement.name):
            check_options(formula, **options)
        scope.models[name] = Declared(formula, options, None)
        return None
    request = scope.request(formula, options, statement.name)
    on_cluster = any(given and given.is_spread for given in (scope.data, *scope.tables.values()))
    with located(statement.name):
        _try_out(request, on_cluster)
    scope.models[name] = Declared(formula, options, request)
    return Step(statement, name, f"Model {name}", functools.partial(_fit, name, request, on_cluster), ())


def _try_out(request: Request, on_cluster: bool) -> None:
    if on_cluster:
        from sccsformula.cluster.fitting import refuse_local

        refuse_local(request, request.design())
    else:
        request.people(request.design())


def _fit(name: str, request: Request, on_cluster: bool, work: Work) -> Any:
    options = request.tables, request.solver, request.vcov, request.seed
    work.fits[name] = api.fit(
        request.formula, request.table, *options, client=work.client if on_cluster else None
    )
    return work.fits[name]


def compare(statement: st.Compare, scope: Scope) -> Step:
    additive = [is_additive(scope.fitted(name)) for name in statement.models]
    names = [name.name for name in statement.models]
    if len(names) < 2:
        raise FormulaError("compare needs at least two models: compare m1, m2", statement.span)
    for position, name in enumerate(statement.models):
        if name.name in names[:position]:
            raise FormulaError(f"{name} is listed twice.", name.span)
        if additive[position] != additive[0]:
            raise FormulaError("An additive model compares only with other additive models.", name.span)
    Signature("compare").match(statement.options, statement)
    function = sf.additive.residuals if additive[0] else sf.compare
    return Step(
        statement,
        ", ".join(names),
        f"Comparison of {', '.join(names)}",
        lambda work: function({name: work.fits[name] for name in names}),
    )


def check(statement: st.Check, scope: Scope) -> Step:
    if is_additive(scope.fitted(statement.model)):
        return _analysis(statement, scope, sf.additive.residuals, "Checks")
    from sccsformula.assumptions.check import check

    return _analysis(statement, scope, check, "Checks")


def bootstrap(statement: st.Bootstrap, scope: Scope) -> Step:
    function = _additive_bootstrap if is_additive(scope.fitted(statement.model)) else sf.bootstrap
    return _analysis(statement, scope, function, "Bootstrap")


def _additive_bootstrap(
    fit: Any,
    runs: int = 100,
    *,
    time: Any = None,
    level: float = 0.95,
    seed: int | None = None,
    workers: int | None = None,
    client: Any = None,
) -> Any:
    """So that `runs` counts the resamples of any model."""
    return sf.additive.bootstrap(fit, runs, time=time, level=level, seed=seed, workers=workers, client=client)


def _analysis(statement: st.Check | st.Bootstrap, scope: Scope, function: Callable, title: str) -> Step:
    name, signature = statement.model.name, Signature.of(type(statement).__name__.lower(), function, skip=1)
    options = options_on(
        scope.fitted(statement.model), signature, scope.written_out(statement.options), statement
    )
    return Step(
        statement, name, f"{title} of {name}", lambda work: work.call(function, work.fits[name], **options)
    )


_COLUMN_OPTIONS = ("censoring", "column", "cluster", "by")


def options_on(
    request: Request, signature: Signature, arguments: Sequence[ir.Node], place: ir.Node
) -> dict[str, Any]:
    """The options of an analysis of one model. Those that name columns must find them."""
    options = {"seed": request.seed} if "seed" in signature.parameters else {}
    for name, node in signature.match(arguments, place).items():
        options[name] = signature.value(name, node)
        for column in node.items if isinstance(node, ir.List) else [node]:
            if name in _COLUMN_OPTIONS and isinstance(value := value_of(column), str):
                with located(column):
                    request.table.empty(value)
    return options
