"""`sweep`, `select` and `simulate`, which fit a model many times. Every form of it is checked first."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, cast

import sccsformula as sf
from sccsformula.errors import DataError, FormulaError
from sccsformula.language import ir
from sccsformula.language.arguments import items
from sccsformula.language.statements import Derived
from sccsformula.language.tree import substitute, walk
from sccsformula.study.arguments import Signature, whole_number
from sccsformula.study.statements.settings import expand_terms
from sccsformula.study.step import Release, Step, StudyStatement, Work, located

if TYPE_CHECKING:
    from sccsformula.study.scope import Scope

# Options whose values are models: others to fit to each data set, and null models to test against.
_ALSO, _AGAINST = "also", "against"


@dataclass(frozen=True)
class Sweep(StudyStatement):
    syntax = "sweep {variable:name} in {values:list}: {model:model} {options:options}"
    example = "sweep tau in [14, 30, 61]: m + pre(mmr, tau)"

    variable: ir.Name
    values: ir.List | ir.Name
    model: ir.Formula | Derived

    @classmethod
    def from_parts(cls, **parts: Any) -> Self:
        if parts["values"] == ir.List(()):
            raise FormulaError("A sweep needs values to try, as in [14, 30, 61].", parts["values"].span)
        return cls(**parts)

    def prepare(self, scope: Scope) -> Step:
        name = self.variable.name
        scope.check_fit_options(self)
        template, options = scope.formula(self.model, hidden=name), scope.fit_options(self, self.model)
        self._check_variable(template)
        [values] = scope.written_out([self.values])
        if not isinstance(values, ir.List) or not values.items:
            advice = "A sweep needs a list of values, such as [14, 30, 61], or a let that is one."
            raise FormulaError(advice, self.values.span)
        points = (cast(ir.Formula, substitute(template, {name: value})) for value in values.items)
        request, *_ = [scope.request(formula, options, self.variable) for formula in points]
        if not request.design().is_multiplicative:
            raise FormulaError("The effects of aalen() are curves, so there is nothing to sweep.", self.span)
        options |= {"tables": request.tables, "seed": request.seed}
        base = self.model.base.name if isinstance(self.model, Derived) else ""
        return Step(
            self,
            base,
            f"Sweep of {name} in {base}" if base else f"Sweep of {name}",
            lambda work: work.call(sf.sweep, template, request.table, {name: values.items}, **options),
            release=Release.SAFE_PARTS,
            keys=(name,),
        )

    def _check_variable(self, template: ir.Formula) -> None:
        from sccsformula.analyses.sweep import COLUMNS

        if self.variable not in walk(template):
            advice = f"Write it where the value goes, as in diag(delta={self.variable})."
            raise FormulaError(f"The model has no `{self.variable}` to sweep. {advice}", self.variable.span)
        if self.variable.name in COLUMNS:
            raise FormulaError("The results have a column of this name. Choose another.", self.variable.span)


@dataclass(frozen=True)
class Select(StudyStatement):
    syntax = "select {model:name} from {candidates:candidates} [folds {folds:number}] {options:options}"
    example = "select m from strata(every=60), strata(every=120) folds 10"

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

        name, request = self.model.name, scope.fitted(self.model)
        candidates = [expand_terms(candidate, scope.lets) for candidate in self.candidates]
        signature = Signature.of("select", sf.select, skip=2, without=("data", "folds", "model"))
        options = scope.options_on(self.model, signature, self.options, self)
        try:
            check_stratifiable(request.formula)
        except FormulaError as error:
            raise FormulaError(error.message, self.model.span) from None
        with located(self):
            formulas = variants(request.formula, candidates)
            if len(formulas) < 2:
                raise FormulaError(
                    "A choice needs at least two candidates. `none` stands for a single stratum."
                )
            for formula in formulas.values():
                candidate = replace(request, formula=formula)
                candidate.sources(candidate.design())

        def choose(work: Work) -> Any:
            try:
                return work.call(sf.select, work.fits[name], candidates, folds=self.folds, **options)
            except DataError as error:
                return NoChoice(str(error))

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
class Simulate(StudyStatement):
    syntax = "simulate {name:name} = {generator:call} {options:inner_options}: {model:model}"
    example = "simulate s = generator(name=value) with runs=200: m"
    brings_data = True

    name: ir.Name
    generator: ir.Call
    model: ir.Formula | Derived

    def prepare(self, scope: Scope) -> Step:
        from sccsformula.study.inputs import generator_arguments

        generator, *given = scope.written_out([self.generator, *self.options])
        scope.claim(self.name)
        arguments = generator_arguments(generator, without=("seed",))
        signature = Signature.of("simulate", sf.simulate.run, skip=2, without=("arguments", "compare"))
        nodes = signature.accepting(_ALSO, _AGAINST).match(given, self)
        nulls, also = (items(nodes.pop(key)) if key in nodes else () for key in (_AGAINST, _ALSO))
        options = {key: value for key, value in scope.fit_options(self, self.model).items() if key == "vcov"}
        options |= {"seed": scope.seed} | {key: signature.value(key, node) for key, node in nodes.items()}

        is_bare = isinstance(self.model, Derived) and self.model.change == ir.Fragment()
        label = self.model.base.name if isinstance(self.model, Derived) and is_bare else self.name.name
        formulas = {label: scope.formula(self.model)}
        formulas |= {_name(other): scope.model(other).formula for other in (*nulls, *also)}
        self._check_on_one_data_set(formulas, generator, options.get("vcov"), scope)
        options["compare"] = [(_name(null), label) for null in nulls]
        for null in nulls:
            if _name(null) == label:
                raise FormulaError("A model cannot be tested against itself.", null.span)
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
        from sccsformula.study.inputs import generate

        trial = replace(scope, data=generate("data", generator, scope.seed), tables={})
        for formula in formulas.values():
            design = trial.request(formula, {"vcov": vcov}, self.name).design()
            if not (design.is_multiplicative or design.has_frailty):
                reason = "An additive model has curves, not coefficients"
                raise FormulaError(f"{reason}: only its frailty() can be simulated.", self.name.span)


def _name(node: ir.Node) -> str:
    return node.name if isinstance(node, ir.Name) else str(node)
