"""The columns of a coding, made by formulaic from lookups so that nothing reaches `eval`."""

from __future__ import annotations

import itertools
import re
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sccsformula.arrays import Array, ragged
from sccsformula.plan.coding import Coding, Effect
from sccsformula.terms.variable import label_of

INTERCEPT = Effect((), "1", "intercept")
_PART = re.compile(r"v(\d+)(?:\[(?:T\.)?(\d+)\])?")


class MatrixColumn(NamedTuple):
    effect: Effect
    # What it is the product of, as (a variable's position in the coding, the position of one of its labels).
    parts: tuple[tuple[int, int], ...]

    def name(self, coding: Coding) -> str:
        return (
            ":".join(label_of(coding.variables[index], number) for index, number in self.parts) or "Intercept"
        )


class CodedColumns(NamedTuple):
    matrix: Any
    columns: list[MatrixColumn]

    def take(self, kept: Array | list[int]) -> CodedColumns:
        return CodedColumns(self.matrix[:, kept], [self.columns[k] for k in kept])

    def names(self, coding: Coding) -> list[str]:
        return [column.name(coding) for column in self.columns]


def coded_columns(coding: Coding, values: list[Array], levels: dict[int, Array], size: int) -> CodedColumns:
    """`levels` holds the levels of each factor that are to be coded, the reference first."""
    effects = [effect for effect in coding.effects if effect.role != "offset"]
    coded = _by_formulaic(coding, effects, values, levels, size)
    for index, variable in enumerate(coding.variables):
        if variable.sparse:
            assert variable.basis is not None
            coded = _spread(coding, coded, index, sparse.csr_array(variable.basis(values[index])))
    ordered = [INTERCEPT, *effects] if coding.intercept else effects
    rank = {effect: index for index, effect in enumerate(ordered) if not effect.hidden}
    kept = [index for index, column in enumerate(coded.columns) if column.effect in rank]
    coded = coded.take(sorted(kept, key=lambda index: rank[coded.columns[index].effect]))
    return coded._replace(matrix=sparse.csr_array(coded.matrix)) if coding.sparse else coded


def _by_formulaic(
    coding: Coding, effects: list[Effect], values: list[Array], levels: dict[int, Array], size: int
) -> CodedColumns:
    import pandas as pd
    from formulaic.formula import SimpleFormula
    from formulaic.parser.types import Factor, Term

    terms = [Term([Factor(f"v{i}", eval_method="lookup") for i in effect.variables]) for effect in effects]
    if coding.intercept is not False:
        effects, terms = [INTERCEPT, *effects], [Term([Factor("1", eval_method="literal")]), *terms]
    if not terms:
        return CodedColumns(sparse.csr_array((size, 0)) if coding.sparse else np.zeros((size, 0)), [])
    used = {index for effect in effects for index in effect.variables}
    given = {f"v{index}": _factor_values(coding, index, values[index], levels) for index in used}
    # Several columns under one name cannot stand in a frame, so those are looked up in the context.
    context = {name: value for name, value in given.items() if isinstance(value, dict)}
    frame = pd.DataFrame(
        {name: given[name] for name in given if name not in context}, index=pd.RangeIndex(size)
    )
    coded = SimpleFormula(terms, _ordering="none").get_model_matrix(
        frame, context=context, output="sparse" if coding.sparse else "numpy", na_action="raise"
    )
    structure = zip(effects, coded.model_spec.structure, strict=True)
    columns = [_column(effect, name) for effect, term in structure for name in term.columns]
    matrix = sparse.csr_array(coded.__wrapped__) if coding.sparse else np.asarray(coded.__wrapped__)
    return CodedColumns(matrix.astype(float, copy=False), columns)


def _factor_values(coding: Coding, index: int, values: Array, levels: dict[int, Array]) -> Any:
    import pandas as pd

    variable = coding.variables[index]
    if variable.sparse:
        # formulaic would make its columns dense, so it stands in as a number until `_spread`.
        return np.ones(len(values))
    if variable.factor:
        # A pattern with a level that is not coded has no time, so its row is never used.
        codes = np.minimum(np.searchsorted(levels[index], values), len(levels[index]) - 1)
        return pd.Categorical.from_codes(codes, levels[index])
    if variable.basis is None:
        return np.nan_to_num(values.astype(float))
    distinct, position = np.unique(values, return_inverse=True)
    return {number: column[position] for number, column in enumerate(variable.basis(distinct).T)}


def _column(effect: Effect, formulaic_name: str) -> MatrixColumn:
    numbers = {int(index): int(number or 0) for index, number in _PART.findall(formulaic_name)}
    return MatrixColumn(effect, tuple((i, numbers[i]) for i in effect.variables if i in numbers))


def _spread(coding: Coding, coded: CodedColumns, index: int, basis: Any) -> CodedColumns:
    """Each column in which a sparse variable stood in as 1, times each of that variable's columns."""
    holds = np.array([(index, 0) in column.parts for column in coded.columns], dtype=bool)
    if not holds.any():
        return coded
    rest, own = coded.take(np.flatnonzero(~holds)), coded.take(np.flatnonzero(holds))
    columns = [
        column._replace(parts=tuple((i, number if i == index else k) for i, k in column.parts))
        for number, column in itertools.product(range(basis.shape[1]), own.columns)
    ]
    alone = [column.parts for column in own.columns] == [((index, 0),)]
    products = basis if alone else _row_products(basis, sparse.csr_array(own.matrix))
    if coding.sparse:
        return CodedColumns(sparse.hstack([rest.matrix, products], format="csr"), rest.columns + columns)
    return CodedColumns(np.hstack([rest.matrix, products.toarray()]), rest.columns + columns)


def _row_products(left: Any, right: Any) -> Any:
    """The Kronecker product of each pair of rows."""
    row = np.repeat(np.arange(left.shape[0]), np.diff(left.indptr))
    entry, other = ragged(right.indptr[row].astype(np.int64), np.diff(right.indptr)[row])
    column = left.indices[entry].astype(np.int64) * right.shape[1] + right.indices[other]
    shape = (left.shape[0], left.shape[1] * right.shape[1])
    return sparse.csr_array((left.data[entry] * right.data[other], (row[entry], column)), shape=shape)
