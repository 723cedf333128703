"""R's term algebra: `a * b / c - d` to a list of products of factors."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

from sccsformula import limits
from sccsformula.errors import FormulaError, near_miss
from sccsformula.language import ir

Product = tuple[ir.Node, ...]
_CONSTANT_PENALISED = "A penalty shrinks the increment at each event time, and a constant effect has none."


@dataclass
class Expansion:
    """Products keyed by their set of factors, since `a:b` is `b:a`."""

    products: dict[frozenset[ir.Node], Product] = field(default_factory=dict)
    intercept: bool | None = None
    # The `penalize(...)` call that holds a product.
    holders: dict[frozenset[ir.Node], ir.Call] = field(default_factory=dict)
    # The products inside `const(...)`.
    constant: set[frozenset[ir.Node]] = field(default_factory=set)

    def add(self, products: Iterable[Product], node: ir.Node) -> Expansion:
        for product in products:
            self.products.setdefault(frozenset(product), tuple(dict.fromkeys(product)))
            if len(self.products) > limits.MAX_TERMS:
                raise FormulaError(
                    f"A formula may expand to at most {limits.MAX_TERMS:,} terms.",
                    node.span,
                    code="too-many-terms",
                )
        return self

    def ordered(self) -> list[Product]:
        """Main effects before interactions, as in R."""
        return sorted(self.products.values(), key=len)

    def means_the_same(self, other: Expansion) -> bool:
        """Whether both have the same products, in the same order and under the same penalties."""
        own, others = (
            [(product, each.holders.get(key), key in each.constant) for key, product in each.products.items()]
            for each in (self, other)
        )
        return own == others and self.intercept == other.intercept


def expand(node: ir.Node) -> Expansion:
    match node:
        case ir.Sum(operands, signs):
            return expand_sum(zip(signs, operands, strict=True))
        case ir.Unary("-", operand):
            return expand_sum([("-", operand)])
        case ir.Number(0 | 1, ""):
            return Expansion(intercept=node.value == 1)
        case ir.Binary("^", left, ir.Number(int(order), "")) if order >= 1:
            return _power(_operand(left), order, node)
        case ir.Binary(":" | "*" | "/" as operator, left, right):
            return _cross(operator, _operand(left), _operand(right), node)
        case ir.Range(
            ir.Name() | ir.Call() | ir.Range() as first, ir.Name() | ir.Call() | ir.Range() as last
        ):
            return _cross(":", _operand(first), _operand(last), node)
        case ir.Call("penalize"):
            return _held(node)
        case ir.Call("const"):
            return _constant(node)
        case ir.Name() | ir.Member() | ir.Part() | ir.Call():
            return Expansion().add([(node,)], node)
        case ir.Range():
            raise FormulaError(
                "Inside a call, put an interaction in brackets: `(a:b) + c`.", node.span, code="not-a-term"
            )
    raise FormulaError(
        "This is not a term. Arithmetic and comparisons go inside I(...).", node.span, code="not-a-term"
    )


def expand_sum(signed: Iterable[tuple[str, ir.Node]]) -> Expansion:
    total = Expansion()
    for sign, node in signed:
        part = expand(node)
        if part.intercept is not None:
            total.intercept = part.intercept == (sign == "+")
        if sign == "+":
            shared = part.products.keys() & total.products.keys()
            if any((key in part.constant) != (key in total.constant) for key in shared):
                raise FormulaError(
                    "An effect cannot both be constant and change with time.",
                    node.span,
                    code="conflicting-terms",
                )
            total.add(part.products.values(), node).holders.update(part.holders)
            total.constant |= part.constant
        elif present := part.products.keys() & total.products.keys():
            for key in present:
                del total.products[key]
            total.constant -= present
        elif part.products:
            hint = near_miss(str(node), [":".join(map(str, own)) for own in total.products.values()], "`{}`")
            message = f"This term is not in the model, so it cannot be taken out.{hint}"
            raise FormulaError(message, node.span, code="nothing-to-remove")
    return total


def _operand(node: ir.Node) -> list[Product]:
    part = expand(node)
    if part.holders:
        raise FormulaError("Write the interaction inside penalize(...).", node.span, code="not-a-term")
    if part.constant:
        raise FormulaError("Write the interaction inside const(...).", node.span, code="not-a-term")
    if part.intercept is not None:
        raise FormulaError(
            "0 and 1 cannot be part of an interaction. Arithmetic goes inside I(...).",
            node.span,
            code="not-a-term",
        )
    return list(part.products.values())


def _cross(operator: str, left: list[Product], right: list[Product], node: ir.Node) -> Expansion:
    if len(left) * len(right) > 20 * limits.MAX_TERMS:
        raise FormulaError(
            f"A formula may expand to at most {limits.MAX_TERMS:,} terms.", node.span, code="too-many-terms"
        )
    result = Expansion().add({":": [], "*": left + right, "/": left}[operator], node)
    if operator == "/":
        left = [tuple(factor for product in left for factor in product)]
    return result.add((a + b for a in left for b in right), node)


def _power(products: list[Product], order: int, node: ir.Node) -> Expansion:
    if len(products) == 1 and order > 1:
        raise FormulaError(
            "Between terms `^` crosses them. For a power, write I(x^2).", node.span, code="not-a-term"
        )
    result = Expansion().add(products, node)
    for _ in range(min(order, len(products)) - 1):
        result = _cross("*", list(result.products.values()), products, node)
    return result


def _held(call: ir.Call) -> Expansion:
    inner = expand_sum(("+", node) for node in call.arguments if not isinstance(node, ir.Keyword))
    if not inner.products or inner.holders or inner.intercept is not None:
        raise FormulaError(
            "penalize() holds one or more ordinary terms: penalize(a + b, l1=2).",
            call.span,
            code="not-a-term",
        )
    if inner.constant:
        raise FormulaError(_CONSTANT_PENALISED, call.span, code="conflicting-terms")
    inner.holders = dict.fromkeys(inner.products, call)
    return inner


def _constant(call: ir.Call) -> Expansion:
    inner = expand_sum(("+", node) for node in call.arguments)
    if inner.holders:
        raise FormulaError(_CONSTANT_PENALISED, call.span, code="conflicting-terms")
    if not inner.products or inner.intercept is not None:
        raise FormulaError(
            "const() holds one or more ordinary terms: const(a + b).", call.span, code="not-a-term"
        )
    inner.constant = set(inner.products)
    return inner
