"""The table of designs. A design's module is loaded when a formula first needs it."""

from __future__ import annotations

import pkgutil
from typing import TYPE_CHECKING

from sccsformula.language import ir
from sccsformula.language.elsewhere import elsewhere
from sccsformula.plan.model import Model
from sccsformula.plan.modifiers import DesignWords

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
    ("cohort", "riskset"): "sccsformula.designs.cohort.riskset:risk_set_design",
    ("case", "curtailed"): "sccsformula.designs.curtailed.design:Curtailed",
    ("case", "censored"): "sccsformula.designs.censored.design:Censored",
    ("aalen", "frailty"): "sccsformula.designs.aalen.design:Aalen",
}


def design_words() -> DesignWords:
    return DesignWords(
        bases=tuple(dict.fromkeys(base for base, _ in DESIGNS)),
        variants=tuple(dict.fromkeys(variant for _, variant in DESIGNS if variant)),
    )


def read_model(formula: ir.Formula) -> Model:
    """The formula with each call checked on its own. No design is loaded, so this stays light."""
    return Model.of(formula, design_words())


def design_of(formula: ir.Formula) -> Design:
    """The design, once the whole formula is found to be a valid model."""
    model = read_model(formula)
    variants = [name for name in model.parts.calls if name in design_words().variants]
    advice = elsewhere("coxme") if model.base == "cohort" and "frailty" in variants else ""
    if len(variants) > 1:
        message = f"{variants[0]}() and {variants[1]}() are different likelihoods; choose one.{advice}"
        raise model.parts.error(variants[1], message)
    variant = variants[0] if variants else None
    if (model.base, variant) not in DESIGNS:
        bases = " or ".join(f"{base}(id)" for base, other in DESIGNS if other == variant)
        message = f"{variant}() goes with {bases}, not with {model.base}().{advice}"
        raise model.parts.error(variants[0], message)
    return pkgutil.resolve_name(DESIGNS[model.base, variant])(model)
