"""Walking and rewriting trees."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from sccsformula.errors import Span
from sccsformula.language.ir import Binary, Node, Sum, Unary

Signed = tuple[str, Node]
N = TypeVar("N", bound=Node)


def children(node: Node) -> list[Node]:
    """The nodes directly under `node`, from left to right."""
    found: list[Node] = []
    for value in vars(node).values():
        if isinstance(value, Node):
            found.append(value)
        elif isinstance(value, tuple):
            found.extend(item for item in value if isinstance(item, Node))
    return found


def walk(node: Node) -> Iterator[Node]:
    """`node` and every node under it, in the order in which they are written."""
    waiting = [node]
    while waiting:
        yield (current := waiting.pop())
        waiting.extend(reversed(children(current)))


def map_children(node: N, change: Callable[[Node], Node]) -> N:
    """`node` with `change` applied to the nodes directly under it."""
    changed: dict[str, Any] = {}
    for field, value in vars(node).items():
        if isinstance(value, Node):
            changed[field] = change(value)
        elif isinstance(value, tuple) and value and isinstance(value[0], Node):
            changed[field] = tuple(map(change, value))
    return replace(node, **changed) if changed else node


def summands(node: Node) -> list[Signed]:
    """The signs and operands of a sum. Anything else is a sum of one."""
    return list(zip(node.signs, node.operands, strict=True)) if isinstance(node, Sum) else [("+", node)]


def conjuncts(node: Node) -> list[Node]:
    """The tests that `&` joins. Anything else is one test."""
    if isinstance(node, Binary) and node.operator == "&":
        return conjuncts(node.left) + conjuncts(node.right)
    return [node]


def all_of(tests: Sequence[Node]) -> Node:
    """The reverse of `conjuncts`, for one test or more."""
    return functools.reduce(lambda left, right: Binary("&", left, right), tests)


def sum_of(parts: Sequence[Signed], span: Span | None = None) -> Node:
    """The reverse of `summands`, for one part or more. A first minus becomes a negation."""
    (sign, first), *rest = parts
    first = Unary("-", first, span=first.span) if sign == "-" else first
    if not rest:
        return first
    return Sum((first, *(node for _, node in rest)), ("+", *(sign for sign, _ in rest)), span=span)
