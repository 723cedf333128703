"""The `simulate` statement."""

from __future__ import annotations

from dataclasses import replace

import sccsformula as sf
from sccsformula.designs.registry import read_model
from sccsformula.errors import FormulaError
from sccsformula.language import ir
from sccsformula.language import statements as st
from sccsformula.language.arguments import items
from sccsformula.study.binding import Signature
from sccsformula.study.inputs import generate, generator_arguments
from sccsformula.study.scope import Scope
from sccsformula.study.step import Step

# Options whose values are models: others to fit to each data set, and null models to test against.
_ALSO, _AGAINST = "also", "against"


def simulate(statement: st.Simulate, scope: Scope) -> Step:
    name, (generator, *given) = (
        statement.name.name,
        scope.written_out([statement.generator, *statement.options]),
    )
    scope.claim(statement.name)
    arguments = generator_arguments(generator, without=("seed",))
    signature = Signature.of("simulate", sf.simulate.run, 2, ("arguments", "compare")).accepting(
        _ALSO, _AGAINST
    )
    nodes = signature.match(given, statement)
    others = {key: items(nodes.pop(key)) if key in nodes else () for key in (_AGAINST, _ALSO)}
    inherited = {key: value for key, value in scope.fit_options(statement).items() if key == "vcov"}
    options = {"seed": scope.seed, **inherited, **{key: signature.value(key, n) for key, n in nodes.items()}}

    formulas = {_label(statement): scope.formula(statement.model)}
    formulas |= {_name(other): scope.model(other).formula for listed in others.values() for other in listed}
    _try_out(formulas, generator, options.get("vcov", "model"), scope, statement)
    options["compare"] = [(_name(null), _label(statement)) for null in others[_AGAINST]]
    for null in others[_AGAINST]:
        if _name(null) == _label(statement):
            raise FormulaError("A model cannot be tested against itself.", null.span)
    return Step(
        statement,
        name,
        f"Simulation {name}",
        lambda work: work.call(sf.simulate.run, generator.name, formulas, arguments=arguments, **options),
        ("table", "estimates", *["tests"] * bool(others[_AGAINST])),
    )


def _name(node: ir.Node) -> str:
    return node.name if isinstance(node, ir.Name) else str(node)


def _label(statement: st.Simulate) -> str:
    model = statement.model
    is_bare = isinstance(model, st.Derived) and model.change == ir.Fragment()
    return model.base.name if isinstance(model, st.Derived) and is_bare else statement.name.name


def _try_out(
    formulas: dict[str, ir.Formula], generator: ir.Call, vcov: str, scope: Scope, statement: st.Simulate
) -> None:
    """One data set shows whether the generator takes its arguments and makes the columns that are read."""
    trial = replace(scope, data=generate("data", generator, scope.seed), tables={})
    for formula in formulas.values():
        trial.request(formula, {"vcov": vcov}, statement.name)
        if (model := read_model(formula)).base == "aalen" and "frailty" not in model.parts:
            message = "An additive model has curves, not coefficients: only its frailty() can be simulated."
            raise FormulaError(message, statement.name.span)
