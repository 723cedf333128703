"""`model`, and `compare`, `check` and `bootstrap`, which work on fitted models."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import sccsformula as sf
from sccsformula.errors import FormulaError, UsageError
from sccsformula.language import ir
from sccsformula.language.statements import Derived
from sccsformula.study.arguments import Signature, value_of
from sccsformula.study.statements.settings import Data
from sccsformula.study.step import Release, Step, StudyStatement, Work, located

if TYPE_CHECKING:
    from sccsformula.study.scope import Scope


@dataclass(frozen=True)
class Model(StudyStatement):
    syntax = "model {name:name} = {model:model} {options:options}"
    example = "model m = event ~ expo(0:14) | case(id), or model m2 = m + age(6)"
    needs_local_data = False

    name: ir.Name
    model: ir.Formula | Derived

    def prepare(self, scope: Scope) -> Step | None:
        name, formula = self.name.name, scope.formula(self.model)
        profile = _profile_option(scope.check_fit_options(self, "profile").get("profile"))
        scope.claim(self.name)
        has_data = any(isinstance(other, Data) for other in scope.statements)
        is_fitted = has_data or not any(other.brings_data for other in scope.statements)
        options = scope.fit_options(self, self.model)
        scope.add_model(self.name, formula, options, is_fitted)
        if not is_fitted:
            return None
        request = scope.fitted(self.name)
        on_cluster = any(given and given.is_spread for given in (scope.data, *scope.tables.values()))
        with located(self.name):
            if on_cluster:
                from sccsformula.cluster.fitting import refuse_local

                refuse_local(request, request.design())
            else:
                request.people(request.design())

        def fit(work: Work) -> Any:
            client = work.client if on_cluster else None
            found = sf.fit(
                formula,
                request.table,
                request.tables,
                request.solver,
                request.vcov,
                request.seed,
                client=client,
            )
            work.fits[name] = with_profiles(found, profile)
            return work.fits[name]

        return Step(self, name, f"Model {name}", fit, (), Release.SAFE_PARTS)


def _profile_option(node: ir.Node | None) -> bool | list[str]:
    value = False if node is None else value_of(node)
    if node is None or isinstance(value, bool):
        return value
    listed = value if isinstance(value, list) else [value]
    if not all(isinstance(name, str) for name in listed):
        message = 'profile is true, for every exposure, or names of coefficients: profile=["expo[0:14]"].'
        raise FormulaError(message, node.span)
    return listed


def with_profiles(fit: Any, terms: bool | list[str]) -> Any:
    """The fit, with the profiles that its JSON is to hold. True stands for its exposures."""
    if not terms:
        return fit
    from sccsformula.analyses.refits import exposure_names

    if not isinstance(fit, sf.Fit):
        raise UsageError("The effects of aalen() are curves, which have no profile.")
    profiles = {name: fit.profile_grid(name) for name in (exposure_names(fit) if terms is True else terms)}
    return replace(fit, record=replace(fit.record, profiles=profiles))


@dataclass(frozen=True)
class Compare(StudyStatement):
    syntax = "compare {models:names} {options:options}"
    example = "compare m1, m2"

    models: tuple[ir.Name, ...]

    def prepare(self, scope: Scope) -> Step:
        additive = [scope.is_additive(name) for name in self.models]
        names = [name.name for name in self.models]
        if len(names) < 2:
            raise FormulaError("compare needs at least two models: compare m1, m2", self.span)
        for position, name in enumerate(self.models):
            if name.name in names[:position]:
                raise FormulaError(f"{name} is listed twice.", name.span)
            if additive[position] != additive[0]:
                raise FormulaError("An additive model compares only with other additive models.", name.span)
        Signature("compare").match(self.options, self)
        compare = sf.additive.residuals if additive[0] else sf.compare
        listed = ", ".join(names)
        return Step(
            self,
            listed,
            f"Comparison of {listed}",
            lambda work: compare({n: work.fits[n] for n in names}),
            release=Release.NOTHING if additive[0] else Release.SAFE_PARTS,
            models=tuple(names),
        )


@dataclass(frozen=True)
class Check(StudyStatement):
    syntax = "check {model:name} {options:options}"
    example = "check m, or check m with censoring=cen"

    model: ir.Name

    def prepare(self, scope: Scope) -> Step:
        from sccsformula.assumptions.check import check

        return _analysis(
            self, scope, sf.additive.residuals if scope.is_additive(self.model) else check, "Checks"
        )


@dataclass(frozen=True)
class Bootstrap(StudyStatement):
    syntax = "bootstrap {model:name} {options:options}"
    example = "bootstrap m with runs=200"

    model: ir.Name

    def prepare(self, scope: Scope) -> Step:
        function = sf.additive.bootstrap if scope.is_additive(self.model) else sf.bootstrap
        return _analysis(self, scope, function, "Bootstrap")


def _analysis(statement: Check | Bootstrap, scope: Scope, function: Callable, title: str) -> Step:
    name, signature = statement.model.name, Signature.of(statement.word(), function, skip=1)
    options = scope.options_on(statement.model, signature, statement.options, statement)
    release = Release.NOTHING if scope.is_additive(statement.model) else Release.SAFE_PARTS
    return Step(
        statement,
        name,
        f"{title} of {name}",
        lambda work: work.call(function, work.fits[name], **options),
        release=release,
        models=(name,),
    )
