"""`penalize(terms, l1=, l2=)`. The term algebra takes the terms out; this reads the strengths."""

from __future__ import annotations

from sccsformula.language import ir
from sccsformula.language.arguments import Arguments
from sccsformula.language.declarations import Argument
from sccsformula.terms.kinds import PenaltyTerm
from sccsformula.terms.registry import register_term


def _read_strength(args: Arguments, node: ir.Node) -> float | str:
    if isinstance(node, ir.Name):
        return args.as_word(node, ("cv",))
    if (value := args.as_number(node)) < 0:
        raise args.error("a penalty cannot be negative.", node)
    return value


@register_term("penalize")
class Penalize(PenaltyTerm):
    help = "An elastic net on some terms alone. Without a strength, cross-validation chooses l1."
    arguments = (
        Argument("terms", "terms", "The terms that are penalised.", repeated=True, read=lambda _, node: node),
        Argument("l1", "strength", "The lasso's strength.", None, choices=("cv",), read=_read_strength),
        Argument("l2", "strength", "The ridge's strength.", None, choices=("cv",), read=_read_strength),
    )

    def __init__(self, args: Arguments) -> None:
        l1, l2 = args["l1"], args["l2"]
        if l1 == l2 == "cv":
            raise args.conflict("cross-validation chooses one of l1 and l2; give the other a number.")
        if l1 is None and l2 is None:
            l1 = "cv"
        l1, l2 = args.settle("l1", l1 or 0), args.settle("l2", l2 or 0)
        # The term algebra has read the terms.
        del args.values["terms"]
        self.l1 = None if l1 == "cv" else float(l1)
        self.l2 = None if l2 == "cv" else float(l2)

    def describe(self) -> str:
        strengths = {"l1": self.l1, "l2": self.l2}
        parts = [
            f"{k} by cross-validation" if v is None else f"{k}={v:g}" for k, v in strengths.items() if v != 0
        ]
        return f"penalised with {' and '.join(parts) or 'no strength'}"
