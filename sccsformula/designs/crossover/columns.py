"""The columns of a case-crossover: none for time alone, and a second of each for the controls."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from sccsformula.messages import Message, Safe
from sccsformula.plan.coding import Coding, Effect
from sccsformula.plan.levels import Level, in_controls
from sccsformula.plan.matrix import DesignMatrix
from sccsformula.plan.model import Model
from sccsformula.solve.penalty import PenaltyPart
from sccsformula.terms.registry import Term


def only_as_modifiers(model: Model, coding: Coding, terms: Collection[Term]) -> Coding:
    """`terms` may split the effect of something else that changes, and get no effect of their own.

    Their own effects stay, hidden, since the interactions are coded against them.
    """
    factors = {product.text: product.factors for product in model.products}
    effects, margins = [], {}
    for effect in coding.effects:
        own = dict(zip(effect.variables, factors.get(effect.text, ()), strict=False))
        margin = tuple(k for k, term in own.items() if term in terms or coding.variables[k].constant)
        if not any(term in terms for term in own.values()):
            effects.append(effect)
            continue
        margins[frozenset(margin)] = Effect(margin, effect.text, effect.role, hidden=True)
        if margin != effect.variables:
            effects.append(effect)
        else:
            reason = Message(
                "set-by-the-day",
                "the design cannot estimate {term} itself, and keeps only its interactions",
                term=Safe(effect.text),
            )
            coding.people.attrition.left_out(1, "term", reason)
    return replace(coding, effects=sorted([*margins.values(), *effects], key=lambda own: len(own.variables)))


def with_controls(matrix: DesignMatrix) -> DesignMatrix:
    """The patterns as cases have them, and then as controls do.

    Everybody has the second half of the columns, which is the trend. Only cases have the first half, which
    is therefore the log of their ratio over the controls'.
    """
    values, width = matrix.values, len(matrix.names)
    if sparse.issparse(values):
        values = sparse.block_array([[values, values], [None, values]], format="csr")
    else:
        values = np.block([[values, values], [np.zeros_like(values), values]])
    curves = {
        in_controls(name): curve.with_columns(tuple(map(in_controls, curve.columns)))
        for name, curve in matrix.curves.items()
    }
    return replace(
        matrix,
        values=values,
        # An offset multiplies the rate of events, and a control has none on the index day.
        offset=np.append(matrix.offset, np.zeros(len(matrix.offset))),
        levels=(*matrix.levels, *(_of_controls(level) for level in matrix.levels if not level.reference)),
        curves=curves | matrix.curves,
        penalties=[_for_both(part, width) for part in matrix.penalties],
        factors=matrix.factors | {in_controls(name): (in_controls(name),) for name in matrix.names},
    )


def _of_controls(level: Level) -> Level:
    return Level(
        name=in_controls(level.name),
        term=in_controls(level.term),
        role="check" if level.role in ("exposure", "check") else "time",
        label=in_controls(level.label or level.name),
        control_of=level.name,
    )


def _for_both(part: PenaltyPart, width: int) -> PenaltyPart:
    """Both curves are smoothed. A trend is never shrunk to zero, which would leave it in the effect."""
    if part.roughness is None:
        return part
    return part._replace(
        columns=np.append(part.columns, part.columns + width),
        roughness=linalg.block_diag(part.roughness, part.roughness),
    )
