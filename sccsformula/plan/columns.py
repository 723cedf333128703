"""The columns of the design matrix. formulaic decides which there are, and we fill them in.

It is given only lookups, so nothing reaches `eval`, and only one row, so that a large matrix is never copied.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sccsformula.arrays import Array
from sccsformula.plan.coding import Coding, Effect
from sccsformula.terms.variable import Variable, label_of
from sccsformula.threads import thread_map

INTERCEPT = Effect((), "1", "intercept")
_PART = re.compile(r"v(\d+)(?:\[(?:T\.)?(\d+)\])?")
# The rows that are filled at a time should stay in the processor's cache.
_ENTRIES_IN_CHUNK = 250_000

Parts = tuple[tuple[int, int], ...]


class MatrixColumn(NamedTuple):
    effect: Effect
    # What it is the product of, as (a variable's position in the coding, the position of one of its labels).
    parts: Parts

    def labels(self, coding: Coding) -> tuple[str, ...]:
        return tuple(label_of(coding.variables[index], number) for index, number in self.parts)

    def name(self, coding: Coding) -> str:
        return ":".join(self.labels(coding)) or "Intercept"


class CodedColumns(NamedTuple):
    matrix: Any
    columns: list[MatrixColumn]

    def take(self, kept: Array | list[int]) -> CodedColumns:
        if np.array_equal(kept, np.arange(len(self.columns))):
            return self
        return CodedColumns(self.matrix[:, kept], [self.columns[k] for k in kept])

    def names(self, coding: Coding) -> list[str]:
        return [column.name(coding) for column in self.columns]


def coded_columns(coding: Coding, values: list[Array], levels: dict[int, Array], size: int) -> CodedColumns:
    """`levels` holds the levels of each factor that are to be coded, the reference first."""
    columns = _structure(coding, levels)
    products = _Products(coding.variables, values, [column.parts for column in columns])
    return CodedColumns((_sparse_matrix if coding.sparse else _dense_matrix)(products, size), columns)


def _structure(coding: Coding, levels: dict[int, Array]) -> list[MatrixColumn]:
    """A numeric variable is coded alike whatever its number of columns."""
    effects = [effect for effect in coding.effects if effect.role != "offset"]
    if coding.intercept is not False:
        effects = [INTERCEPT, *effects]
    if not effects:
        return []
    factors = tuple((index, tuple(own.tolist())) for index, own in levels.items())
    coded = _coded_names(tuple(effect.variables for effect in effects), factors)
    return [
        MatrixColumn(effect, parts)
        for effect, names in zip(effects, coded, strict=True)
        if not effect.hidden and (effect is not INTERCEPT or coding.intercept)
        for parts in _columns_of(coding, effect, list(names))
    ]


@functools.lru_cache(maxsize=256)
def _coded_names(
    products: tuple[tuple[int, ...], ...], factors: tuple[tuple[int, tuple[int, ...]], ...]
) -> tuple[tuple[str, ...], ...]:
    """The names that formulaic gives each product's columns. This is a third of the time of a small refit."""
    import pandas as pd
    from formulaic.formula import SimpleFormula
    from formulaic.parser.types import Factor, Term

    one, levels = [Factor("1", eval_method="literal")], dict(factors)
    terms = [Term([Factor(f"v{i}", eval_method="lookup") for i in product] or one) for product in products]
    used = {index for product in products for index in product}
    row = {f"v{i}": pd.Categorical.from_codes([0], list(levels[i])) if i in levels else [1.0] for i in used}
    coded = SimpleFormula(terms, _ordering="none").get_model_matrix(
        pd.DataFrame(row, index=pd.RangeIndex(1)), context={}, output="numpy", na_action="raise"
    )
    return tuple(tuple(term.columns) for term in coded.model_spec.structure)


def _columns_of(coding: Coding, effect: Effect, coded: list[str]) -> list[Parts]:
    """With each column of a basis, in R's order: the first variable changes fastest."""
    groups: dict[tuple[int, ...], list[Parts]] = {}
    for column in coded:
        level = {int(index): int(number or 0) for index, number in _PART.findall(column)}
        present = tuple(index for index in effect.variables if index in level)
        expanded: list[Parts] = [()]
        for index in present:
            variable = coding.variables[index]
            numbers = range(len(variable.labels)) if _has_basis(variable) else [level[index]]
            expanded = [(*parts, (index, number)) for parts in expanded for number in numbers]
        groups.setdefault(present, []).extend(expanded)

    def order(parts: Parts) -> Parts:
        # The exposures of a sparse variable come one after another, each with all its groups.
        return (*(part for part in parts if coding.variables[part[0]].sparse), *parts[::-1])

    return [parts for group in groups.values() for parts in sorted(group, key=order)]


def _has_basis(variable: Variable) -> bool:
    return variable.basis is not None and not variable.factor


class _Products:
    """The entries of the columns. Those that are products of the same variables are made together."""

    def __init__(self, variables: list[Variable], values: list[Array], parts: list[Parts]) -> None:
        self.variables, self.values, self.width = variables, values, len(parts)
        # For each set of variables, the column of each combination of their levels or columns, or -1.
        self.places: dict[tuple[int, ...], Array] = {}
        for column, own in enumerate(parts):
            used = tuple(index for index, _ in own)
            if used not in self.places:
                shape = [len(variables[index].labels) for index in used]
                self.places[used] = np.full(shape, -1, dtype=np.int32).ravel()
            place = 0
            for index, number in own:
                place = place * len(variables[index].labels) + number
            self.places[used][place] = column
        self.per_row = max(
            1, sum(np.prod([self._per_row(i) for i in used], dtype=int) for used in self.places)
        )

    def _per_row(self, index: int) -> int:
        variable = self.variables[index]
        return len(variable.labels) if _has_basis(variable) and not variable.sparse else 1

    def chunks(self, size: int, per_row: int) -> list[slice]:
        height = max(1000, _ENTRIES_IN_CHUNK // max(1, per_row))
        return [slice(first, min(first + height, size)) for first in range(0, size, height)]

    def entries(self, rows: slice) -> Iterator[tuple[Array | None, Array, Array]]:
        """As (row, column, value), which broadcast to a table. Without `row`, it has a line for each row."""
        read = {index: self._read(index, rows) for index in {i for used in self.places for i in used}}
        for used, columns in self.places.items():
            row, place, value = None, np.zeros((1, 1), dtype=np.int32), None
            for index in used:
                if sparse.issparse(own := read[index]):
                    row, place, value = _times_sparse(row, place, value, own)
                    continue
                codes, numbers = (
                    part if row is None or part is None or len(part) == 1 else part[row] for part in own
                )
                place = _crossed(place * len(self.variables[index].labels), codes, np.add)
                if numbers is not None:
                    value = numbers if value is None else _crossed(value, numbers, np.multiply)
            yield row, columns[place], np.ones((1, 1)) if value is None else value

    def _read(self, index: int, rows: slice) -> Any:
        """A sparse basis, or else the level or column, and the value unless it is 1."""
        variable, values = self.variables[index], self.values[index][rows]
        if variable.factor:
            return values[:, None], None
        if variable.basis is None:
            numbers = np.nan_to_num(values) if variable.gaps else values
            return np.zeros((1, 1), dtype=np.int32), numbers.astype(float, copy=False)[:, None]
        # Finding the distinct values pays only for a slow basis on values that repeat.
        if not (variable.sparse or variable.between_knots) and len(np.unique(values[:256])) < 128:
            distinct, position = np.unique(values, return_inverse=True)
            basis = np.asarray(variable.basis(distinct))[position]
        else:
            basis = variable.basis(values)
        if sparse.issparse(basis):
            return sparse.csr_array(basis)
        return np.arange(len(variable.labels))[None], np.asarray(basis, dtype=float)


def _crossed(first: Array, second: Array, combine: np.ufunc) -> Array:
    """In each row, every entry of one table with every entry of the other."""
    table = combine(first[:, :, None], second[:, None, :])
    return table.reshape(len(table), first.shape[1] * second.shape[1])


def _times_sparse(row: Array | None, place: Array, value: Array | None, basis: Any) -> tuple[Array, ...]:
    """The product so far, with a line for each entry of a sparse basis."""
    held = (basis if row is None else basis[row]).tocoo()
    place = (place if len(place) == 1 else place[held.row]) * basis.shape[1] + held.col[:, None]
    data = held.data[:, None].astype(float)
    return (
        held.row if row is None else row[held.row],
        place,
        data if value is None else value[held.row] * data,
    )


def _dense_matrix(products: _Products, size: int) -> Array:
    matrix = np.zeros((size, products.width))

    def fill(rows: slice) -> None:
        chunk = matrix[rows]
        for row, column, value in products.entries(rows):
            first, count = column.ravel()[:1].sum(), column.shape[1]
            if row is None and first >= 0 and np.array_equal(column, [np.arange(first, first + count)]):
                chunk[:, first : first + count] = value
                continue
            row, column, value = _listed(row, column, value, len(chunk))
            chunk[row, column] = value

    thread_map(fill, products.chunks(size, products.width))
    return matrix


def _listed(row: Array | None, column: Array, value: Array, height: int) -> tuple[Array, Array, Array]:
    """The entries that have a column and are not 0."""
    row = np.arange(height, dtype=np.int32) if row is None else row
    row, column, value = np.broadcast_arrays(row[:, None], column, value)
    kept = (column >= 0) & (value != 0)
    return row[kept], column[kept], value[kept]


def _sparse_matrix(products: _Products, size: int) -> Any:
    def chunk(rows: slice) -> Any:
        height = rows.stop - rows.start
        listed = [_listed(*entries, height) for entries in products.entries(rows)]
        row, column, value = map(np.concatenate, zip(*listed, strict=True))
        return sparse.csr_array((value, (row, column)), shape=(height, products.width))

    if not (size and products.width):
        return sparse.csr_array((size, products.width))
    return sparse.vstack(thread_map(chunk, products.chunks(size, products.per_row)), format="csr")
