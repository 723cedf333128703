"""`sweep`, `select` and `simulate`, which fit a model many times. Every form of it is checked first."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import sccsformula as sf
from sccsformula.errors import DataError, FormulaError
from sccsformula.language import ir
from sccsformula.language.arguments import items
from sccsformula.language.parts import with_named_parts
from sccsformula.language.printer import argument_text
from sccsformula.language.statements import Derived, GridVariable
from sccsformula.language.tree import walk
from sccsformula.language.values import Readings, filled, filled_argument
from sccsformula.messages import joined
from sccsformula.study.arguments import Signature, whole_number
from sccsformula.study.step import Release, Step, StudyStatement, Work, together

if TYPE_CHECKING:
    from sccsformula.study.scope import Scope

# Options whose values are models: others to fit to each data set, and null models to test against.
_ALSO, _AGAINST = "also", "against"
_MOST_COMBINATIONS = 10_000


@dataclass(frozen=True)
class SweepStatement(StudyStatement):
    syntax = "sweep {variable:name} in {values:list} [, {more:axes}]: {model:model} {options:options}"
    example = "sweep tau in [14, 30, 61]: m + pre(mmr, tau)"
    help = "Fits a model at each value of a variable, or at every combination of several."

    variable: ir.Name
    values: ir.List | ir.Name
    model: ir.Formula | Derived
    more: tuple[GridVariable, ...] | None = None

    @classmethod
    def from_parts(cls, **parts: Any) -> Self:
        if parts["values"] == ir.List(()):
            raise FormulaError(
                "A sweep needs values to try, as in [14, 30, 61].",
                parts["values"].span,
                code="too-few-listed",
            )
        return cls(**parts)

    def prepare(self, scope: Scope) -> Step:
        from sccsformula.analyses.sweep import COLUMNS

        axes = (GridVariable(self.variable, self.values), *(self.more or ()))
        _, template, options, values = together(
            lambda: scope.check_fit_options(self),
            lambda: _with_variables(scope, axes).formula(self.model),
            lambda: scope.fit_options(self, self.model),
            lambda: _listed(axes, scope),
        )
        points = (filled(template, point) for point in _combinations(values))
        _, first, *_ = together(
            lambda: _check_variables(axes, [template], COLUMNS),
            *(partial(scope.on_data, formula, options, self.variable) for formula in points),
        )
        if not first.design.is_multiplicative:
            message = "The effects of aalen() are curves, so there is nothing to sweep."
            raise FormulaError(message, self.span, code="wrong-design")

        def sweep(work: Work) -> Any:
            given = options | {"tables": first.request.tables, "seed": first.seed}
            return work.call(sf.sweep, template, first.request.table, values, **given)

        base = self.model.base.name if isinstance(self.model, Derived) else ""
        name = " and ".join(values)
        return Step(
            self,
            base,
            f"Sweep of {name} in {base}" if base else f"Sweep of {name}",
            sweep,
            release=Release.SAFE_PARTS,
            keys=tuple(values),
            is_jackknifed=first.options.get("vcov") == "jackknife",
        )


def _with_variables(scope: Scope, axes: Sequence[GridVariable]) -> Scope:
    """A scope in which the variables of a grid stay names, whatever a let has made of them."""
    names = [ir.Name(axis.variable.name) for axis in axes]
    return replace(scope, lets=scope.lets | {name.name: Readings(name, name) for name in names})


def _listed(axes: Sequence[GridVariable], scope: Scope) -> dict[str, tuple[ir.Node, ...]]:
    listed: dict[str, tuple[ir.Node, ...]] = {}
    for axis in axes:
        [values] = scope.written_out([axis.values])
        if not isinstance(values, ir.List) or not values.items:
            advice = "A sweep needs a list of values, such as [14, 30, 61], or a let that is one."
            raise FormulaError(advice, axis.values.span, code="too-few-listed")
        if axis.variable.name in listed:
            raise FormulaError(f"{axis.variable} is listed twice.", axis.variable.span, code="listed-twice")
        listed[axis.variable.name] = tuple(dict.fromkeys(values.items))
    if len(axes) > 1 and (size := math.prod(map(len, listed.values()))) > _MOST_COMBINATIONS:
        message = f"These values make {size:,} combinations, and the limit is {_MOST_COMBINATIONS:,}."
        raise FormulaError(message, axes[-1].values.span, code="too-long")
    return listed


def _combinations(listed: dict[str, tuple[ir.Node, ...]]) -> list[dict[str, ir.Node]]:
    return [dict(zip(listed, values, strict=True)) for values in itertools.product(*listed.values())]


def _check_variables(
    axes: Sequence[GridVariable], templates: Sequence[ir.Node], columns: Collection[str]
) -> None:
    for variable in (axis.variable for axis in axes):
        if not any(variable in walk(template) for template in templates):
            advice = f"Write it where the value goes, as in diag(delta={variable})."
            raise FormulaError(
                f"The model has no `{variable}` to sweep. {advice}", variable.span, code="nothing-to-sweep"
            )
        if variable.name in columns:
            raise FormulaError(
                "The results have a column of this name. Choose another.", variable.span, code="name-taken"
            )


@dataclass(frozen=True)
class SelectStatement(StudyStatement):
    syntax = "select {model:name} from {candidates:candidates} [folds {folds:number}] {options:options}"
    example = "select m from strata(every=60), strata(every=120) folds 10"
    help = "Chooses among stratifications of a model by cross-validation."

    model: ir.Name
    candidates: tuple[ir.Node, ...]
    folds: int | None = None

    @classmethod
    def from_parts(cls, **parts: Any) -> Self:
        if parts["folds"] is not None:
            parts["folds"] = whole_number(parts["folds"], "The number of folds", least=2)
        return cls(**parts)

    def prepare(self, scope: Scope) -> Step:
        from sccsformula.stratification.candidates import check_stratifiable, variants
        from sccsformula.study.results import NoChoice

        name, model = self.model.name, scope.fitted(self.model)
        scope.require_lets(*self.candidates)
        candidates = [
            with_named_parts(filled(candidate, scope.lets), scope.parts) for candidate in self.candidates
        ]
        signature = Signature.of("select", sf.select, skip=2, without=("data", "folds", "model"))
        options = scope.options_on(self.model, signature, self.options, self)
        try:
            check_stratifiable(model.formula)
        except FormulaError as error:
            raise FormulaError(error.message, self.model.span) from None
        formulas = variants(model.formula, candidates).values()
        if len(formulas) < 2:
            message = "A choice needs at least two candidates. `none` stands for a single stratum."
            raise FormulaError(message, code="too-few-listed")
        together(*(partial(scope.checked, own, {}, self, model.data, model.tables) for own in formulas))

        def choose(work: Work) -> Any:
            try:
                return work.call(sf.select, work.fits[name], candidates, folds=self.folds, **options)
            except DataError as error:
                return NoChoice(joined(error.messages))

        return Step(
            self,
            name,
            f"Choice of strata for {name}",
            choose,
            ("table", "estimates"),
            Release.SAFE_PARTS,
            (name,),
        )


@dataclass(frozen=True)
class SimulateStatement(StudyStatement):
    syntax = (
        "simulate {name:name} = {generator:call} [for {axes:axes}] {options:inner_options}: {model:model}"
    )
    example = "simulate s = generator(name=value) with runs=200: m"
    help = "Fits a model to many generated data sets. With `for`, it does so at every combination of values."
    brings_data = True

    name: ir.Name
    generator: ir.Call
    model: ir.Formula | Derived
    axes: tuple[GridVariable, ...] | None = None

    def prepare(self, scope: Scope) -> Step:
        from sccsformula.simulate.grid import COLUMNS, SimulationGrid

        scope.claim(self.name)
        written: list[Any] = [self.generator, *self.options]
        if not self.axes:
            return self._step(
                scope, scope.written_out(written), partial(scope.formula_and_options, self, self.model)
            )
        points = _combinations(_listed(self.axes, scope))
        inner = _with_variables(scope, self.axes)
        written, template = inner.written_out(written), inner.formula(self.model)
        _check_variables(self.axes, [*written, template], COLUMNS)
        for option in written[1:]:
            if option.name != "truth" and any(axis.variable in walk(option) for axis in self.axes):
                message = f"{option.name} cannot vary. Of the options, only truth can."
                raise FormulaError(message, option.span, code="invalid-option")
        inherited = scope.fit_options(replace(self, options=()), self.model)

        def step_at(point: dict[str, ir.Node]) -> Step:
            own = [filled_argument(node, point) for node in written]
            return self._step(scope, own, lambda: (filled(template, point), inherited))

        steps = together(*(partial(step_at, point) for point in points))
        texts = tuple({name: argument_text(node) for name, node in point.items()} for point in points)
        return replace(
            steps[0], do=lambda work: SimulationGrid(texts, tuple(step.do(work) for step in steps))
        )

    def _step(
        self, scope: Scope, written: Sequence[Any], model: Callable[[], tuple[ir.Formula, dict[str, Any]]]
    ) -> Step:
        """One simulation. `written` are its generator and options; `model` gives formula and options."""
        from sccsformula.study.inputs import generator_arguments

        generator, *given = written
        signature = Signature.of(
            "simulate", sf.simulate.run, skip=2, without=("arguments", "over", "compare")
        )
        arguments, nodes, (formula, fit_options) = together(
            lambda: generator_arguments(generator, without=("seed",)),
            lambda: signature.accepting(_ALSO, _AGAINST).match(given, self),
            model,
        )
        nulls, also = (items(nodes.pop(key)) if key in nodes else () for key in (_AGAINST, _ALSO))
        options = {key: value for key, value in fit_options.items() if key == "vcov"}
        options |= {"seed": scope.seed} | {key: signature.value(key, node) for key, node in nodes.items()}

        is_bare = isinstance(self.model, Derived) and self.model.change == ir.Fragment()
        label = self.model.base.name if isinstance(self.model, Derived) and is_bare else self.name.name
        formulas = {label: formula}
        formulas |= {_name(other): scope.model(other).formula for other in (*nulls, *also)}
        self._check_on_one_data_set(formulas, generator, options.get("vcov"), scope)
        options["compare"] = [(_name(null), label) for null in nulls]
        for null in nulls:
            if _name(null) == label:
                raise FormulaError("A model cannot be tested against itself.", null.span, code="listed-twice")
        return Step(
            self,
            self.name.name,
            f"Simulation {self.name.name}",
            lambda work: work.call(sf.simulate.run, generator.name, formulas, arguments=arguments, **options),
            ("table", "estimates", "tests") if nulls else ("table", "estimates"),
            Release.WHOLE,
        )

    def _check_on_one_data_set(
        self, formulas: dict[str, ir.Formula], generator: ir.Call, vcov: str | None, scope: Scope
    ) -> None:
        """That the generator takes its arguments, and makes the columns that are read."""
        from sccsformula.study.inputs import generated_input

        trial = generated_input("data", generator, scope.seed)
        for formula in formulas.values():
            design = scope.checked(formula, {"vcov": vcov}, self.name, trial).design
            if not (design.is_multiplicative or design.has_frailty):
                reason = "An additive model has curves, not coefficients"
                raise FormulaError(
                    f"{reason}: only its frailty() can be simulated.", self.name.span, code="wrong-design"
                )


def _name(node: ir.Node) -> str:
    return node.name if isinstance(node, ir.Name) else str(node)
