"""The `show` statement."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

from sccsformula.designs.registry import read_model
from sccsformula.errors import FormulaError, counted, near_miss
from sccsformula.language import ir
from sccsformula.language import statements as st
from sccsformula.report.findings import Picture
from sccsformula.study.binding import Signature
from sccsformula.study.catalogue import ADDITIVE_ANALYSES, ANALYSES, Showable
from sccsformula.study.scope import Scope
from sccsformula.study.step import Step, Work
from sccsformula.study.steps import is_additive, options_on


def show(statement: st.Show, scope: Scope) -> Step:
    call = statement.call
    analysis = _analysis(call, scope)
    models, rest = call.arguments[: analysis.models], scope.written_out(call.arguments[analysis.models :])
    signature = Signature.of(f"{call.name}()", analysis.function, skip=analysis.models)
    names = [model.name for model in models if isinstance(model, ir.Name)]
    options = (
        options_on(scope.fitted(models[0]), signature, rest, call) if models else signature.values(rest, call)
    )
    subject = ", ".join(names)
    return Step(
        statement,
        subject,
        f"{analysis.title}: {subject}" if subject else analysis.title,
        functools.partial(_do, analysis, names, options),
        analysis.tables,
    )


def _analysis(call: ir.Call, scope: Scope) -> Showable:
    every = ADDITIVE_ANALYSES | ANALYSES
    if call.name not in every:
        hint = near_miss(call.name, every, "`{}(`") or f" It has {', '.join(sorted(every))}."
        raise FormulaError(f"show has no analysis `{call.name}`.{hint}", call.span)
    count = every[call.name].models
    models = call.arguments[:count]
    if len(models) < count or not all(isinstance(model, ir.Name) for model in models):
        raise FormulaError(f"{call.name}() starts with the name of {counted(count, 'model')}.", call.span)
    suited = ANALYSES
    for model in models:
        suited = ADDITIVE_ANALYSES if is_additive(scope.fitted(model)) else ANALYSES
        if call.name not in suited:
            kind = "is not for" if call.name in ANALYSES else "is only for"
            raise FormulaError(f"{call.name}() {kind} additive models, those of aalen(id).", model.span)
        if (base := suited[call.name].base) not in (None, read_model(scope.fitted(model).formula).base):
            raise FormulaError(f"{call.name}() needs a model of {base}(id).", model.span)
    return suited[call.name]


def _do(analysis: Showable, names: Sequence[str], options: dict[str, Any], work: Work) -> Any:
    call = functools.partial(work.call, analysis.function, *(work.fits[name] for name in names), **options)
    if not analysis.draws:
        return call()
    from sccsformula.plots.canvas import images

    return Picture(tuple(images(call)))
