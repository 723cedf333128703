"""Numbers that stand for something else: a code for a missing value, or the number of a group."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from sccsformula.data.io.options import how_to_set
from sccsformula.errors import DataError
from sccsformula.language import ir
from sccsformula.language.arguments import Column, column_of
from sccsformula.language.edit import rewritten, update
from sccsformula.language.expressions import node_of
from sccsformula.language.parts import source_of
from sccsformula.language.tree import children, walk
from sccsformula.language.values import as_node, call
from sccsformula.messages import Count, Message, Safe, phrase
from sccsformula.terms.exposure_source import inputs_of
from sccsformula.terms.registry import Term
from sccsformula.warning_signs.enrolled_study import EnrolledStudy
from sccsformula.warning_signs.profiles import NumberProfile, Strays

# The codes of groups are whole numbers up to this one.
_HIGHEST_GROUP = 12


def coded_values(study: EnrolledStudy) -> Iterator[Message]:
    profiles = _profiles(study)
    # Whoever tests for a value knows of it.
    tests = (node for node in walk(study.formula) if _is_equality(node))
    known = {node.value for test in tests for node in walk(test) if isinstance(node, ir.Number)}
    for column, profile in profiles.items():
        for strays in profile.strays():
            if not known.issuperset(np.abs(strays.values)):
                yield _missing_code(study, column, strays)
        yield from _group_codes(study, column, profile)


def _is_equality(node: ir.Node) -> bool:
    return isinstance(node, ir.Binary) and node.operator in ("==", "!=")


def _quantities(node: ir.Node) -> Iterator[Column]:
    """The columns under a node whose size matters, unlike that of a code which is only looked for."""
    if _is_equality(node) or (isinstance(node, ir.Call) and node.name in ("isin", "is.na")):
        return
    if column := column_of(node):
        yield column
    for child in children(node):
        yield from _quantities(child)


def _profiles(study: EnrolledStudy) -> dict[Column, NumberProfile]:
    people = study.people
    quantities = {column.name for column in _quantities(study.formula)}
    # A pack of 98 is no code, and the lengths of episodes have a sign of their own.
    quantities -= {own.name for term in study.model.exposures for own in inputs_of(*term.source.stops)}
    columns = [column for column in study.columns_of_kind("number") if column.name in quantities]
    shared = {own.table for own in columns if source_of(own.table) in study.model.selection.series_tables}
    joined = {own.table for own in study.model.used_columns}

    def profile(column: Column) -> NumberProfile:
        table, numbers = people.sources.table_of(column), np.zeros(0)
        with contextlib.suppress(DataError):
            if not table.is_text(column.name):
                numbers = table.numbers(column.name)
        if column.table in shared or not len(numbers):
            return NumberProfile.of(numbers)
        if column.table is None:
            return NumberProfile.of(numbers[people.periods.rows if people.periods else people.first_rows])
        if column.table not in joined:
            # Only its parts are analysed, so its own rows must not be counted as left out.
            return NumberProfile.of(numbers[np.isin(people.sources.owners_of(table), people.members)])
        return NumberProfile.of(numbers[people.person_of(column) >= 0])

    # Every worker holds all of a series.
    own = {column: profile(column) for column in columns if column.table not in shared}
    own = own and people.study_facts.settle("profiles of numbers", own, _merged)
    return {column: own.get(column) or profile(column) for column in columns}


def _merged(parts: list[dict[Column, NumberProfile]]) -> dict[Column, NumberProfile]:
    return {column: NumberProfile.merged([part[column] for part in parts]) for column in parts[0]}


def _missing_code(study: EnrolledStudy, column: Column, strays: Strays) -> Message:
    codes = [f"{value:.7g}" for value in strays.values]
    fault = Message(
        "missing-code",
        "Column '{column}' is {codes} in {rows}, far {side} its other values, which reach {nearest:.7g}. If "
        "that stands for a missing value, it is analysed as a real one, and the estimates are biased.",
        span=column.span,
        column=Safe(str(column)),
        codes=" or ".join(codes),
        rows=Count(strays.rows, "row"),
        side=Safe("above" if strays.values[0] > strays.nearest else "below"),
        nearest=strays.nearest,
    )
    option = how_to_set("missing", ",".join(f"{column.name}={code}" for code in codes))
    # A row that where() leaves out still gives the lags of a series.
    in_series = any(term.has_gaps and column in term.columns for term in study.model.terms)
    if column.table or in_series:
        return study.warning(fault, phrase("Declare it with missing=: {option}", option=option))
    # A whole number keeps clear of the last digits of a code such as 99.9.
    limit = np.trunc(code := strays.values[0])
    limit = limit if min(code, strays.nearest) < limit < max(code, strays.nearest) else code
    is_real: ir.Node = ir.Binary("<" if code > strays.nearest else ">", node_of(column), as_node(limit))
    empty = study.people.sources.table.empty(column.name)
    if study.total(f"empty cells in {column}", empty.sum())[0]:
        is_real = ir.Binary("|", call("is.na", column), is_real)
    mended = update(study.formula, ir.Fragment(design=call("where", is_real)))
    remedy = phrase("Declare it with the option missing= and fill it in, or leave those rows out")
    return study.warning(fault, remedy, mended, quotes_data=True)


def _group_codes(study: EnrolledStudy, column: Column, profile: NumberProfile) -> Iterator[Message]:
    """A column such as sex, 1 or 2, that is multiplied with an exposure as if it were an amount."""
    values, name = profile.values, node_of(column)
    if len(values) < 2 or not np.isin(values, np.arange(_HIGHEST_GROUP + 1)).all():
        return
    products = [product.factors for product in study.model.products]

    def is_code(term: Term) -> bool:
        return term.written == name and term.role == "covariate"

    exposures = [
        term
        for factors in products
        if any(map(is_code, factors))
        for term in factors
        if term.role == "exposure"
    ]
    if values.tolist() == [0, 1]:
        # An indicator is a factor already, unless nothing else gives its group 0 an effect.
        exposures = [term for term in exposures if sum(term in factors for factors in products) == 1]
    if not exposures:
        return
    fault = Message(
        "codes-as-numbers",
        "Column '{column}' holds a few small whole numbers, and is taken as an amount. So {exposure} gets "
        "one slope for each unit of it, and no ratio for each group.",
        span=column.span,
        column=Safe(str(column)),
        exposure=Safe(exposures[0].text),
    )
    grouped = call("factor", name)
    mended = rewritten(study.formula, lambda own: tuple(grouped if node == name else node for node in own))
    remedy = phrase("For a slope, write {slope}. For groups", slope=Safe(call("I", name)))
    yield study.warning(fault, remedy, mended)
