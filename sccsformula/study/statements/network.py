"""`screen`, `calibrate` and `pool`: many outcomes, and many sites."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sccsformula.errors import FormulaError, near_miss
from sccsformula.language import ir
from sccsformula.language.arguments import in_given_table
from sccsformula.language.parts import with_named_parts
from sccsformula.language.statements import Derived
from sccsformula.language.tree import children, walk
from sccsformula.language.values import filled_argument
from sccsformula.study.arguments import Signature
from sccsformula.study.step import Release, Step, StudyStatement, Work, located, together

if TYPE_CHECKING:
    from sccsformula.study.scope import Scope


@dataclass(frozen=True)
class ScreenStatement(StudyStatement):
    syntax = "screen {name:name} each {columns:columns}: {model:model} {options:options}"
    example = "screen s each dx$code, sex: dx$date ~ expo(1:28) | case(id)"
    help = "Fits a model for each value of some columns."

    name: ir.Name
    columns: tuple[ir.Name | ir.Member | ir.Part, ...]
    model: ir.Formula | Derived

    def prepare(self, scope: Scope) -> Step:
        from sccsformula.network.screen import (
            check_screenable,
            column_titles,
            each_columns,
            screen,
            screen_request,
        )

        signature = Signature.of("screen", screen, skip=4, without=("out",))
        _, options, model = together(
            lambda: scope.claim(self.name),
            lambda: signature.values(scope.written_out(self.options), self),
            lambda: scope.on_data(*scope.formula_and_options(self, self.model), self.name),
        )
        with located(self.name):
            each = [with_named_parts(column, scope.parts) for column in self.columns]
            columns = each_columns(each, model.design)
            check_screenable(model.design, options.get("check") or options.get("withhold", False))
        given = [in_given_table(column) for column in columns]
        scope.with_data(lambda: model.request.sources(model.design).require(given), self.name)
        scope.screens[self.name.name] = column_titles(columns)
        scope.screened[self.name.name] = model, dict(zip(column_titles(columns), each, strict=True))
        scope.reads(model, each, is_screened=True)
        options = {name: value for name, value in options.items() if name not in ("solver", "vcov", "seed")}

        def run(work: Work) -> Any:
            release = work.disclosure.screen_release(str(model.formula)) if work.disclosure else None
            found = work.call(
                screen_request,
                model.request,
                each,
                **options,
                out=work.journal_folder,
                release=release,
            )
            work.journals += [found.journal] if found.journal else []
            return replace(found, journal=None)

        return Step(
            self,
            self.name.name,
            f"Screen {self.name.name}",
            run,
            release=Release.SAFE_PARTS,
            is_jackknifed=model.options.get("vcov") == "jackknife",
        )


@dataclass(frozen=True)
class CalibrateStatement(StudyStatement):
    syntax = "calibrate {screen:name} {options:options}"
    example = 'calibrate s with controls=code != "myo"'
    help = "Calibrates a screen by its negative controls."

    screen: ir.Name

    def prepare(self, scope: Scope) -> Step:
        from sccsformula.network.calibrate import calibrate

        name = self.screen.name
        if name not in scope.screens:
            message = f"There is no screen {self.screen} above this line.{near_miss(name, scope.screens)}"
            raise scope.undefined(self.screen, message, "unknown-screen")
        signature = Signature.of("calibrate", calibrate, skip=1)
        nodes = signature.match(scope.written_out(self.options), self)
        controls = nodes.pop("controls")
        _check_condition(controls, (*scope.screens[name], "term"))
        scope.controls.setdefault(name, []).append(controls)
        if name in scope.screened:
            model, columns = scope.screened[name]
            scope.reads(model, [filled_argument(test, columns) for test in _tests_of(controls, columns)])
        options = {key: signature.value(key, node) for key, node in nodes.items()}
        return Step(
            self,
            name,
            f"Calibration of {name}",
            lambda work: calibrate(work.shown[name], controls, **options),
            release=Release.WHOLE,
        )


def _tests_of(condition: ir.Node, columns: Collection[str]) -> list[ir.Node]:
    """The tests in a condition that are each of one of these columns."""
    tests = (node for node in walk(condition) if isinstance(node, ir.Binary | ir.Call))
    return [test for test in tests if any(str(own) in columns for own in children(test))]


def _check_condition(condition: ir.Node, columns: tuple[str, ...]) -> None:
    advice = f'controls is a condition on {", ".join(columns)}, such as isin({columns[0]}, ["a", "b"]).'
    named: list[ir.Node] = [node for node in walk(condition) if isinstance(node, ir.Name | ir.Member)]
    for node in named or [condition]:
        if not isinstance(node, ir.Name) or node.name not in (*columns, "true", "false"):
            raise FormulaError(advice, node.span, code="invalid-option")


@dataclass(frozen=True)
class PoolStatement(StudyStatement):
    syntax = "pool {name:name} from {sites:sites} {options:options}"
    example = 'pool p from "north/site.json", "south/site.json" with method=likelihood'
    help = "Combines the results of several sites."

    name: ir.Name
    # Files, or models and screens of this study.
    sites: tuple[ir.Text | ir.Name, ...]

    def prepare(self, scope: Scope) -> Step:
        from sccsformula.network.pool import check_method, pool
        from sccsformula.network.sites import is_invented, read_sites, site_names

        _, options, *given = together(
            lambda: scope.claim(self.name),
            lambda: Signature.of("pool", pool, skip=1).values(scope.written_out(self.options), self),
            *(partial(self._site, position, scope) for position in range(len(self.sites))),
        )
        check_method(options.get("method", "reml"), options.get("interval"))
        sites = dict(zip(site_names(given), given, strict=True))
        loaded: dict[str, Any] = {}
        files = {name: path for name, path in sites.items() if not isinstance(path, str)}

        def load() -> None:
            loaded.update(read_sites(files, options.get("model"), None))
            scope.pools_dummy |= any(map(is_invented, loaded.values()))

        if files and not scope.is_dummy:
            scope.with_data(load, self)
        if each := options.get("each"):
            scope.screens[self.name.name] = (each,) if isinstance(each, str) else tuple(each)
        else:
            scope.pools.add(self.name.name)
        if "moderators" in options:
            options["moderators"] = scope.add_file(self._moderators_file(scope))
        tables: tuple[str, ...] = ("table",) if each else ("table", "sites")
        tables += ("moderators",) * ("moderators" in options)

        def run(work: Work) -> Any:
            own = {name: work.shown[site] for name, site in sites.items() if name not in files}
            if files and scope.is_dummy:
                loaded.update(scope.rehearsal.sites(list(files), own, options, self.name.name))
            if "moderators" in options and scope.is_dummy:
                options["moderators"] = scope.rehearsal.traits(list(sites))
            others = {
                name: work.disclosure.warned(site) if work.disclosure else site
                for name, site in loaded.items()
            }
            return pool({name: (own | others)[name] for name in sites}, **options)

        return Step(self, self.name.name, f"Pooled estimate {self.name.name}", run, tables, Release.WHOLE)

    def _moderators_file(self, scope: Scope) -> ir.Text:
        options = (node for node in scope.written_out(self.options) if isinstance(node, ir.Keyword))
        given = next(node.value for node in options if node.name == "moderators")
        if not isinstance(given, ir.Text):
            advice = 'moderators is a file with a row for each site, such as "cities.csv".'
            raise FormulaError(advice, given.span, code="invalid-option")
        return given

    def _site(self, position: int, scope: Scope) -> str | Path:
        site = self.sites[position]
        if site in self.sites[:position]:
            raise FormulaError(f"{site} is listed twice.", site.span, code="listed-twice")
        if isinstance(site, ir.Text):
            return scope.add_file(site)
        if site.name not in scope.screens:
            scope.fitted(site)
        return site.name
