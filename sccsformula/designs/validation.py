"""Every fault of a formula that shows without data."""

from __future__ import annotations

from sccsformula.designs.registry import design_class, design_words, variant_of
from sccsformula.errors import FormulaError
from sccsformula.language import ir
from sccsformula.language.declarations import declared_by
from sccsformula.language.faults import Faults, messages_from, with_fixes
from sccsformula.messages import Message
from sccsformula.plan.model import Model


def faults_of(formula: ir.Formula) -> tuple[Message, ...]:
    """In the order of the text."""
    messages = with_fixes(formula, _faults_in(formula), _faults_in)
    return tuple(sorted(messages, key=lambda message: message.span.start if message.span else 0))


def _faults_in(formula: ir.Formula) -> tuple[Message, ...]:
    return messages_from(lambda faults: _look(formula, faults))


def _look(formula: ir.Formula, faults: Faults) -> None:
    model = Model.of_sound_parts(formula, design_words(formula), faults)
    if not model.base:
        return
    variant = variant_of(model)
    design = design_class(model.base, variant)
    # The design sees only the sound parts, so it must not complain of what it misses.
    unsure = set()
    if faults.any_in(formula.response):
        unsure.add(formula.response.span)
    if variant and faults.any_in(formula.terms):
        unsure.add(model.parts.calls[variant].span)
    if variant and (declared := declared_by(design)):
        faults.attempt(model.parts.read, variant, lambda _: None, declared)
    for message in messages_from(lambda _: design.of(model)):
        if message.span is None or message.span not in unsure:
            faults.add(FormulaError(message))
