"""Every call that a formula can hold, with its arguments, for editors and for the manual."""

from __future__ import annotations

from sccsformula.designs.registry import all_designs
from sccsformula.language.declarations import Argument, Declaration, declaration_of
from sccsformula.plan.declared import DECLARED_MODIFIERS, ID, RESPONSES
from sccsformula.terms.registry import term_declarations

# The term algebra reads this call, so it has no class of its own.
_CONST = Declaration(
    "const",
    "term",
    "In aalen(), effects that are constant in time.",
    (Argument("terms", "terms", "The terms.", repeated=True, read=lambda _, node: node),),
)


def declarations() -> tuple[Declaration, ...]:
    """List every call that a formula can hold, with those that installed packages add.

    Returns
    -------
    tuple
        Each has a `name`, a `place`, a line of `help`, and `arguments`, which are `Argument`s. The place is
        "response", "term", "shape" (inside `env()`), "design" or "modifier". A term of another package
        that declares no arguments is listed without any.

    Examples
    --------
    >>> [diag] = [call for call in sf.declarations() if call.name == "diag"]
    >>> [(argument.name, argument.choices) for argument in diag.arguments]
    [('delta', ()), ('kernel', ('band', 'gaussian')), ('method', ('pairs', 'conditional'))]
    """
    designs = {}
    for (base, variant), design in all_designs().items():
        if variant is None:
            designs[base] = declaration_of(base, "design", design)._replace(arguments=(ID,))
        else:
            designs[variant] = declaration_of(variant, "design", design)
    terms = sorted([*term_declarations(), _CONST], key=lambda own: (own.place != "term", own.name.lower()))
    return (*RESPONSES, *terms, *designs.values(), *DECLARED_MODIFIERS.values())
