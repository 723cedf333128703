"""The table of designs, with those of other packages. Each is loaded when a formula first needs it."""

from __future__ import annotations

import contextlib
import functools
import pkgutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

from sccsformula.designs.extension import SelfControlledDesign
from sccsformula.entry_points import advertised, load
from sccsformula.errors import UsageError
from sccsformula.language import ir
from sccsformula.language.elsewhere import elsewhere
from sccsformula.language.tree import walk
from sccsformula.plan.model import Model
from sccsformula.plan.modifiers import MODIFIERS, DesignWords
from sccsformula.terms.registry import Term, custom_terms, register_term

if TYPE_CHECKING:
    from sccsformula.designs.base import Design

# The design's first word, the word that changes its likelihood, and what makes the design from a model.
DESIGNS: dict[tuple[str, str | None], str] = {
    ("case", None): "sccsformula.designs.case.design:CaseSeries",
    ("cohort", None): "sccsformula.designs.cohort.design:Cohort",
    ("matched", None): "sccsformula.designs.matched:MatchedSets",
    ("aalen", None): "sccsformula.designs.aalen.design:Aalen",
    ("case", "base"): "sccsformula.designs.sampled.design:SelfMatchedBase",
    ("cohort", "base"): "sccsformula.designs.sampled.design:CohortBase",
    ("cohort", "riskset"): "sccsformula.designs.cohort.riskset:RiskSet",
    ("case", "curtailed"): "sccsformula.designs.curtailed.design:Curtailed",
    ("case", "censored"): "sccsformula.designs.censored.design:Censored",
    ("case", "referents"): "sccsformula.designs.crossover.design:CaseCrossover",
    ("case", "controls"): "sccsformula.designs.crossover.design:CaseTimeControl",
    ("aalen", "frailty"): "sccsformula.designs.aalen.design:AalenWithFrailty",
}
ENTRY_POINT_GROUP = "sccsformula.designs"
# The first word that a design of one's own goes with.
_OWN_BASE = "case"
_CUSTOM: dict[str, type[SelfControlledDesign]] = {}
DesignType = TypeVar("DesignType", bound=type[SelfControlledDesign])


def register_design(name: str) -> Callable[[DesignType], DesignType]:
    """Make a subclass of `SelfControlledDesign` usable in formulas.

    Parameters
    ----------
    name : str
        The design is written `case(id) + name(...)`. No built-in part of a design can be replaced.

    Returns
    -------
    callable
        A class decorator, which gives back the class unchanged.

    Examples
    --------
    >>> @sf.register_design("second_year")
    ... class SecondYear(sf.SelfControlledDesign):
    ...     def strata(self, people):
    ...         return range(len(people)), 366, 730
    >>> fit = sf.fit("event ~ expo(0:28) | case(id) + second_year()", "vaccine.csv", solver="native")
    >>> list(fit.coef.index)
    ['expo[0:28]']
    """

    def refusal(message: str) -> UsageError:
        return UsageError(message, code="invalid-extension")

    def register(design: DesignType) -> DesignType:
        if not (isinstance(design, type) and issubclass(design, SelfControlledDesign)):
            raise refusal(f"register_design({name!r}) decorates a subclass of sf.SelfControlledDesign.")
        if design.strata is SelfControlledDesign.strata:
            raise refusal(f"{design.__name__} needs a `strata` method, which gives the days to compare.")
        if not isinstance(design.title, str):
            raise refusal(f"The `title` of {design.__name__} must be text.")
        _CUSTOM[name] = design
        return design

    if not (isinstance(name, str) and name.isascii() and name.isidentifier()):
        raise refusal('register_design takes a name of letters, digits and _: @register_design("name").')
    if name in MODIFIERS or any(name in words for words in DESIGNS):
        raise refusal(f"`{name}` is a built-in part of a design and cannot be replaced.")
    return register


@dataclass(frozen=True)
class Extensions:
    """The terms and designs of one's own. They register themselves in any process that they are sent to."""

    terms: dict[str, type[Term]]
    designs: dict[str, type[SelfControlledDesign]]

    @classmethod
    def registered(cls) -> Extensions:
        return cls(custom_terms(), dict(_CUSTOM))

    @classmethod
    def named_in(cls, formulas: Iterable[ir.Formula]) -> Extensions:
        names = {node.name for formula in formulas for node in walk(formula) if isinstance(node, ir.Call)}
        terms = {name: term for name, term in custom_terms().items() if name in names}
        return cls(terms, {name: design for name, design in _CUSTOM.items() if name in names})

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrived, (self.terms, self.designs)


def _arrived(terms: dict[str, type[Term]], designs: dict[str, type[SelfControlledDesign]]) -> Extensions:
    for name, term in terms.items():
        register_term(name)(term)
    for name, design in designs.items():
        register_design(name)(design)
    return Extensions(terms, designs)


def _pairs() -> list[tuple[str, str | None]]:
    return [*DESIGNS, *((_OWN_BASE, name) for name in _CUSTOM)]


def design_words(formula: ir.Formula | None = None) -> DesignWords:
    """Other packages are asked only if the formula's design has a word that is not known."""
    words = DesignWords(
        bases=tuple(dict.fromkeys(base for base, _ in _pairs())),
        variants=tuple(dict.fromkeys(variant for _, variant in _pairs() if variant)),
    )
    unknown = [call for call in (_parts(formula.design) if formula else ()) if call.name not in words.all]
    if not unknown:
        return words
    offered = advertised(ENTRY_POINT_GROUP)
    for call in (call for call in unknown if call.name in offered):
        load(offered[call.name], register_design, call.span)
    return words._replace(variants=(*words.variants, *(name for name in offered if name not in words.all)))


def _parts(node: ir.Node) -> list[ir.Call]:
    if isinstance(node, ir.Sum):
        return [call for operand in node.operands for call in _parts(operand)]
    return [node] if isinstance(node, ir.Call) else []


def design_class(base: str, variant: str | None) -> type[Design]:
    if variant in _CUSTOM:
        return _wrapped(variant, _CUSTOM[variant])  # type: ignore[arg-type]
    return pkgutil.resolve_name(DESIGNS[base, variant])


def all_designs() -> dict[tuple[str, str | None], type[Design]]:
    """Every design by its words, with those of installed packages that load."""
    for name, entry in advertised(ENTRY_POINT_GROUP).items():
        if name not in _CUSTOM:
            # A formula that uses it will say what is wrong.
            with contextlib.suppress(Exception):
                register_design(name)(entry.load())
    return {words: design_class(*words) for words in _pairs()}


@functools.cache
def _wrapped(word: str, extension: type[SelfControlledDesign]) -> type[Design]:
    declared = {name: getattr(extension, name) for name in ("arguments", "help") if hasattr(extension, name)}
    title = extension.title or f"case series within the strata of {word}()"
    fields = {"word": word, "extension": extension, "title": title, "__doc__": extension.__doc__}
    base = pkgutil.resolve_name("sccsformula.designs.case.own_strata:OwnStrata")
    return type(extension.__name__, (base,), declared | fields)


def read_model(formula: ir.Formula) -> Model:
    """The formula with each call checked on its own. No design is loaded, so this stays light."""
    return Model.of(formula, design_words(formula))


def design_of(formula: ir.Formula) -> Design:
    """The design, once the whole formula is found to be a valid model."""
    model = read_model(formula)
    return design_class(model.base, variant_of(model)).of(model)


def variant_of(model: Model) -> str | None:
    """The word that changes the likelihood, if the design has one."""
    variants = [name for name in model.parts.calls if name in design_words().variants]
    if len(variants) > 1:
        designs = [design_class(model.base, name) for name in variants if (model.base, name) in _pairs()]
        variants = [name for name in variants if all(design.builds_on != name for design in designs)]
    advice = elsewhere("coxme") if model.base == "cohort" and "frailty" in variants else ""
    if len(variants) > 1:
        message = f"{variants[0]}() and {variants[1]}() are different likelihoods; choose one.{advice}"
        raise model.parts.error(variants[1], message)
    variant = variants[0] if variants else None
    if (model.base, variant) not in _pairs():
        bases = " or ".join(f"{base}(id)" for base, other in _pairs() if other == variant)
        message = f"{variant}() goes with {bases}, not with {model.base}().{advice}"
        raise model.parts.error(variants[0], message)
    return variant
