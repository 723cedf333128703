"""`model`, and `compare`, `check` and `bootstrap`, which work on fitted models."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import sccsformula as sf
from sccsformula.errors import FormulaError, UsageError
from sccsformula.language import ir
from sccsformula.language.statements import Derived
from sccsformula.study.arguments import Signature, value_of
from sccsformula.study.statements.settings import DataStatement
from sccsformula.study.step import Release, Step, StudyStatement, Work, together

if TYPE_CHECKING:
    from sccsformula.study.scope import Scope, StudyModel


@dataclass(frozen=True)
class ModelStatement(StudyStatement):
    syntax = "model {name:name} = {model:model} {options:options}"
    example = "model m = event ~ expo(0:14) | case(id), or model m2 = m + age(6)"
    help = "Names a model and fits it."
    needs_local_data = False

    name: ir.Name
    model: ir.Formula | Derived

    def prepare(self, scope: Scope) -> Step | None:
        has_data = any(isinstance(other, DataStatement) for other in scope.statements)
        is_fitted = has_data or not any(other.brings_data for other in scope.statements)
        _, profile, model = together(
            lambda: scope.claim(self.name),
            lambda: _profile_option(scope.check_fit_options(self, "profile").get("profile")),
            lambda: (scope.on_data if is_fitted else scope.checked)(
                *scope.formula_and_options(self, self.model), self.name
            ),
        )
        name = self.name.name
        scope.models[name] = model
        if not is_fitted:
            return None
        scope.with_data(lambda: _check_rows(model), self.name)

        def fit(work: Work) -> Any:
            request = model.request
            found = sf.fit(
                request.formula,
                request.table,
                request.tables,
                request.solver,
                request.vcov,
                request.seed,
                client=work.client if model.is_on_cluster else None,
            )
            work.fits[name] = with_profiles(found, profile)
            return work.fits[name]

        return Step(self, name, f"Model {name}", fit, (), Release.SAFE_PARTS)


def _check_rows(model: StudyModel) -> None:
    if model.is_on_cluster:
        from sccsformula.cluster.fitting import refuse_local

        refuse_local(model.request, model.request.design())
    else:
        model.request.people(model.request.design())


def _profile_option(node: ir.Node | None) -> bool | list[str]:
    value = False if node is None else value_of(node)
    if node is None or isinstance(value, bool):
        return value
    listed = value if isinstance(value, list) else [value]
    if not all(isinstance(name, str) for name in listed):
        message = 'profile is true, for every exposure, or names of coefficients: profile=["expo[0:14]"].'
        raise FormulaError(message, node.span, code="invalid-option")
    return listed


def with_profiles(fit: Any, terms: bool | list[str]) -> Any:
    """The fit, with the profiles that its JSON is to hold. True stands for its exposures."""
    if not terms:
        return fit
    from sccsformula.analyses.refits import exposure_names

    if not isinstance(fit, sf.Fit):
        raise UsageError("The effects of aalen() are curves, which have no profile.", code="wrong-design")
    profiles = {name: fit.profile_grid(name) for name in (exposure_names(fit) if terms is True else terms)}
    return replace(fit, record=replace(fit.record, profiles=profiles))


@dataclass(frozen=True)
class CompareStatement(StudyStatement):
    syntax = "compare {models:names} {options:options}"
    example = "compare m1, m2"
    help = "Sets models side by side."

    models: tuple[ir.Name, ...]

    def prepare(self, scope: Scope) -> Step:
        *additive, _ = together(
            *(partial(scope.is_additive, name) for name in self.models),
            lambda: Signature("compare").match(self.options, self),
        )
        names = [name.name for name in self.models]
        if len(names) < 2:
            raise FormulaError(
                "compare needs at least two models: compare m1, m2", self.span, code="too-few-listed"
            )
        for position, name in enumerate(self.models):
            if name.name in names[:position]:
                raise FormulaError(f"{name} is listed twice.", name.span, code="listed-twice")
            if additive[position] != additive[0]:
                message = "An additive model compares only with other additive models."
                raise FormulaError(message, name.span, code="wrong-design")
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
class CheckStatement(StudyStatement):
    syntax = "check {model:name} {options:options}"
    example = "check m, or check m with censoring=cen"
    help = "Checks the assumptions of a model."

    model: ir.Name

    def prepare(self, scope: Scope) -> Step:
        from sccsformula.assumptions.check import check

        return _analysis(
            self, scope, sf.additive.residuals if scope.is_additive(self.model) else check, "Checks"
        )


@dataclass(frozen=True)
class BootstrapStatement(StudyStatement):
    syntax = "bootstrap {model:name} {options:options}"
    example = "bootstrap m with runs=200"
    help = "Refits a model to resampled data."

    model: ir.Name

    def prepare(self, scope: Scope) -> Step:
        function = sf.additive.bootstrap if scope.is_additive(self.model) else sf.bootstrap
        return _analysis(self, scope, function, "Bootstrap")


def _analysis(
    statement: CheckStatement | BootstrapStatement, scope: Scope, function: Callable, title: str
) -> Step:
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
