"""`penalize(terms, l1=, l2=)`. The term algebra takes the terms out; this reads the strengths."""

from __future__ import annotations

from sccsformula.language import ir
from sccsformula.language.arguments import Arguments
from sccsformula.terms.kinds import PenaltyTerm
from sccsformula.terms.registry import register_term


@register_term("penalize")
class Penalize(PenaltyTerm):
    def __init__(self, args: Arguments) -> None:
        def strength(node: ir.Node) -> float | str:
            value = args.as_word(node, ("cv",)) if isinstance(node, ir.Name) else args.as_number(node)
            if not isinstance(value, str) and value < 0:
                raise args.error("a penalty cannot be negative.", node)
            return value

        args.rest()
        l1, l2 = args.option("l1", strength), args.option("l2", strength)
        if l1 == l2 == "cv":
            raise args.error("cross-validation chooses one of l1 and l2; give the other a number.")
        if l1 is None and l2 is None:
            l1 = "cv"
        # None leaves the strength to cross-validation.
        self.l1: float | None = None if l1 == "cv" else float(l1 or 0)
        self.l2: float | None = None if l2 == "cv" else float(l2 or 0)

    def describe(self) -> str:
        strengths = {"l1": self.l1, "l2": self.l2}
        parts = [
            f"{k} by cross-validation" if v is None else f"{k}={v:g}" for k, v in strengths.items() if v != 0
        ]
        return f"penalised with {' and '.join(parts) or 'no strength'}"
