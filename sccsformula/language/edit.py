"""Editing a formula, for users, derived models and advice alike. The result is not checked as a model."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, cast

from sccsformula.errors import FormulaError, near_miss
from sccsformula.language import algebra, ir
from sccsformula.language.parser import parse_fragment
from sccsformula.language.tree import N, Signed, map_children, sum_of, summands
from sccsformula.language.values import as_argument, call, filled

_NO_TERMS = [("+", ir.Number(1))]


def update(
    formula: ir.Formula, change: str | ir.Fragment, values: Mapping[str, Any] | None = None
) -> ir.Formula:
    """`formula` with the terms and design parts of `change`, by the rules that `Formula.update` gives."""
    if not isinstance(change, str | ir.Fragment):
        raise FormulaError(
            f'A change is text such as "+ sex | first()" or a Fragment, not {type(change).__name__}.',
            code="not-text",
        )
    change = parse_fragment(change) if isinstance(change, str) else change
    change = filled(change, {} if values is None else values)
    terms = _changed_terms(formula.terms, change.terms) if change.terms else formula.terms
    design = _changed_design(formula.design, change.design) if change.design else formula.design
    return replace(formula, terms=terms, design=design)


def added(nodes: Iterable[ir.Node]) -> ir.Node:
    """One or more terms, or parts of a design, as a change holds them."""
    return sum_of([("+", node) for node in nodes])


def with_options(term: ir.Call, /, **options: Any) -> ir.Call:
    """The call with these options in place of any that it has of the same names. None takes one out."""
    kept = (node for node in term.arguments if not (isinstance(node, ir.Keyword) and node.name in options))
    return replace(term, arguments=call(term.name, *kept, **options).arguments)


def without_parts(formula: ir.Formula, *names: str) -> ir.Formula:
    """Without any part of the design that has one of these names."""
    kept = [(sign, part) for sign, part in _parts(formula.design) if not _is_one_of(part, names)]
    return replace(formula, design=_design(kept, formula.design))


def without_terms(formula: ir.Formula, *terms: ir.Node) -> ir.Formula:
    """Without these terms, wherever they stand, and without their interactions."""
    return rewritten(formula, lambda product: () if any(factor in terms for factor in product) else product)


def rewritten(formula: ir.Formula, change: Callable[[algebra.Product], algebra.Product]) -> ir.Formula:
    """The formula with each main effect and interaction changed. One that is left with no factor goes."""
    pieces = _signed(formula.terms)
    if any(sign == "-" and not isinstance(node, ir.Number) for sign, node in pieces):
        # What a subtraction takes out depends on all that stands before it.
        pieces = [("+", formula.terms)]
    changed = [(sign, new) for sign, node in pieces for new in _rewritten(node, change)]
    if changed == pieces:
        return formula
    return replace(formula, terms=sum_of(list(dict.fromkeys(changed)) or _NO_TERMS, formula.terms.span))


def replaced(tree: N, old: ir.Node, new: ir.Node | None) -> N:
    """`tree` with `new` wherever `old` is. None takes it out of sums, calls and lists."""
    if new is not None and tree == old:
        return cast(N, new)
    node: ir.Node = tree
    match tree if new is None else None:
        case ir.Sum() if old in cast(ir.Sum, tree).operands:
            node = sum_of(
                [(sign, each) for sign, each in summands(tree) if each != old] or _NO_TERMS, tree.span
            )
        case ir.Call(name, arguments):
            node = ir.Call(name, tuple(each for each in arguments if each != old), span=tree.span)
        case ir.List(items):
            node = ir.List(tuple(each for each in items if each != old), span=tree.span)
        case ir.Formula(response, terms, design) if terms == old:
            node = ir.Formula(response, sum_of(_NO_TERMS), design, span=tree.span)
    return cast(N, map_children(node, lambda child: replaced(child, old, new)))


def _signed(node: ir.Node) -> list[Signed]:
    """The summands, where a leading minus is the sign of the first."""
    (sign, first), *rest = summands(node)
    if isinstance(first, ir.Unary) and first.operator == "-":
        sign, first = "-", first.operand
    return [(sign, first), *rest]


def _changed_terms(terms: ir.Node, change: ir.Node) -> ir.Node:
    kept = [] if _signed(terms) == _NO_TERMS else _signed(terms)
    for sign, node in _signed(change):
        kept = _subtracted(kept, node) if sign == "-" else [*kept, (sign, node)]
    return sum_of(kept or _NO_TERMS, change.span or terms.span)


def _subtracted(terms: list[Signed], node: ir.Node) -> list[Signed]:
    """The summands that make `node` go. Where that would not mean the same, as in `a * b - a`, it stays."""
    written = [*terms, ("-", node)]
    wanted, gone = algebra.expand_sum(written), algebra.expand(node).products.keys()

    def goes(sign: str, term: ir.Node) -> bool:
        own = algebra.expand(term).products.keys()
        return sign == "+" and bool(own) and own <= gone

    kept = [each for each in terms if not goes(*each)]
    try:
        return kept if algebra.expand_sum(kept).means_the_same(wanted) else written
    except FormulaError:
        return written


def _changed_design(design: ir.Node, change: ir.Node) -> ir.Node:
    from sccsformula.designs.registry import design_words
    from sccsformula.plan.modifiers import SELECTING

    bases, steps = design_words().bases, list(_parts(change))
    # `- case(id) + cohort(id)` changes that part alone.
    is_whole = {sign for sign, part in steps if _is_one_of(part, bases)} == {"+"}
    inherited = [] if is_whole else list(_parts(design))
    parts = list(inherited)
    for sign, part in steps:
        if sign == "-":
            parts = _without_part(parts, part)
            continue
        names = [part.name] if isinstance(part, ir.Call) and part.name not in SELECTING else []
        # Only an inherited part gives way: one that the change has twice is a slip, to be reported.
        old = next((each for each in inherited if _is_one_of(each[1], names) and each in parts), None)
        if old is None:
            parts.append((sign, part))
        else:
            parts[parts.index(old)] = (sign, part)
            inherited.remove(old)
    return _design(parts, change)


def _without_part(parts: list[Signed], part: ir.Node) -> list[Signed]:
    names = [part.name] if isinstance(part, ir.Call) and not part.arguments else []
    kept = [(sign, own) for sign, own in parts if own != part and not _is_one_of(own, names)]
    if len(kept) == len(parts):
        hint = near_miss(str(part), [str(own) for _, own in parts], "`{}`")
        message = f"This part is not in the design, so it cannot be taken out.{hint}"
        raise FormulaError(message, part.span, code="nothing-to-remove")
    return kept


def _parts(design: ir.Node) -> Iterator[Signed]:
    for sign, node in _signed(design):
        if isinstance(node, ir.Sum) and all(inner == "+" for inner, _ in _signed(node)):
            yield from ((sign, part) for _, part in _parts(node))
        else:
            yield sign, node


def _design(parts: list[Signed], place: ir.Node) -> ir.Node:
    if not parts:
        message = "This leaves no design. Put another in its place, such as | cohort(id)."
        raise FormulaError(message, place.span, code="missing-design")
    return sum_of(parts, place.span)


def _is_one_of(part: ir.Node, names: Collection[str]) -> bool:
    return isinstance(part, ir.Call) and part.name in names


def _rewritten(terms: ir.Node, change: Callable[[algebra.Product], algebra.Product]) -> list[ir.Node]:
    """The summands that take the place of `terms`, which stay as they are written if none of them changes."""
    expansion = algebra.expand(terms)
    changed = {key: change(product) for key, product in expansion.products.items()}
    if changed == expansion.products:
        return [terms]
    result: list[ir.Node] = [ir.Number(0)] if expansion.intercept is False else []
    held: dict[ir.Call, list[ir.Node]] = {}
    for key, factors in changed.items():
        if not factors:
            continue
        product = functools.reduce(lambda left, right: ir.Binary(":", left, right), factors)
        if holder := ir.Call("const") if key in expansion.constant else expansion.holders.get(key):
            held.setdefault(holder, []).append(as_argument(product))
        else:
            result.append(product)
    for holder, products in held.items():
        options = (node for node in holder.arguments if isinstance(node, ir.Keyword))
        result.append(replace(holder, arguments=(*products, *options)))
    return result
