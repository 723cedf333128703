"""A model in words, and as plain rows that any GLM routine can fit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sccsformula.arrays import Array
from sccsformula.data.derived import describe
from sccsformula.data.responses import Counts
from sccsformula.designs.base import Design, Plan
from sccsformula.messages import Levels, Message, counted
from sccsformula.plan.matrix import listed
from sccsformula.plan.model import Product
from sccsformula.plan.rates import ModelRows
from sccsformula.results import stored
from sccsformula.results.base import Result
from sccsformula.results.text import Summary
from sccsformula.solve.identification import independent_columns
from sccsformula.solve.problem import Problem

TERMS_HEADING = "The event rate depends on:"
_TERMS_SHOWN = 40
_J_K = Message(
    "rows-not-the-model",
    "Some people have three or more events. Their likelihood also holds the term J_k in the "
    "coefficient of diag, which is no GLM term, so a GLM on these rows will not give this package's "
    "estimates.",
)


def in_words(design: Design) -> list[str]:
    return [*design_in_words(design), "", TERMS_HEADING, *(f"  {line}" for line in terms_in_words(design))]


def design_in_words(design: Design) -> list[str]:
    model = design.model
    return [
        f"Design: {design.title}.",
        *design.describe(),
        model.response.describe(model.continuous),
        *map(describe, model.derivations),
        *model.selection.describe(),
    ]


def terms_in_words(design: Design) -> list[str]:
    model, lines = design.model, []
    described = {product.factors[0] for product in model.products if len(product.factors) == 1}
    for product in model.products[:_TERMS_SHOWN]:
        lines.append(f"{product.text}: {_product(product)}.")
        # In sex / expo(...) the exposure has no line of its own.
        lines += [
            f"In it, {term.text}: {term.describe()}." for term in product.factors if term not in described
        ]
        described.update(product.factors)
    if len(model.products) > _TERMS_SHOWN:
        lines.append(f"and {counted(len(model.products) - _TERMS_SHOWN, 'more term')}.")
    return lines or ["no term."]


def on_data(design: Design, plan: Any, solver: str) -> list[str]:
    people, names = plan.people, plan.matrix.names
    events = counted(plan.comparisons.events.count.sum(), "event")
    lines = [f"On these data: {events} in {counted(len(people), 'person', 'people')}."]
    lines.append(f"{counted(len(names), 'column')}: {listed(names) or 'none'}.")
    lines += ["How it is fitted:", *(f"  {path.value}" for path in design.paths(plan, solver))]
    return [*lines, *(f"Note: {note}" for note in people.attrition.notes())]


def _product(product: Product) -> str:
    text = product.factors[0].describe() if len(product.factors) == 1 else "the interaction of these terms"
    return f"{text}; {product.penalty.describe()}" if product.penalty else text


@dataclass(frozen=True, eq=False, repr=False)
class DesignTable(Result):
    """Regress `response` on `matrix` with `offset` and `weights`, and a free level for each of `strata`."""

    rows: pd.DataFrame
    matrix: pd.DataFrame
    response: np.ndarray
    offset: np.ndarray
    weights: np.ndarray
    # None for a design without strata.
    strata: np.ndarray | None
    family: str
    notes: tuple[str, ...]

    @property
    def table(self) -> pd.DataFrame:
        """`rows` with their offset and weight, beside `matrix`."""
        return pd.concat([self.rows.assign(offset=self.offset, weight=self.weights), self.matrix], axis=1)

    def summary(self) -> Summary:
        """The size of the table, and its columns."""
        rows, columns = counted(len(self.rows), "row"), counted(self.matrix.shape[1], "column")
        head = [
            f"{rows} for a {self.family} regression.",
            f"{columns}: {listed(list(self.matrix.columns)) or 'none'}.",
        ]
        return Summary.of(head, foot=[f"Note: {note}" for note in self.notes])

    def to_dict(self) -> dict[str, Any]:
        """Every attribute as strict JSON data, and so the people's own rows."""
        return stored.header("design_table") | stored.plain(vars(self)) | stored.messages_of(self)


def design_table(design: Design, plan: Plan) -> DesignTable:
    rows, kept, names = plan.rows(), _kept_columns(plan), np.array(plan.matrix.names, dtype=object)
    notes = [*plan.people.attrition.notes(), *shortfalls(plan)]
    notes += [
        Message(
            "aliased-term",
            "{coefficients} is aliased, or never varies within a stratum, and was dropped.",
            coefficients=Levels([name]),
        )
        for name in names[~kept]
    ]
    values = rows.matrix[:, np.flatnonzero(kept)]
    matrix = _sparse_frame(values) if sparse.issparse(values) else pd.DataFrame(values)
    strata = None if rows.strata is None else np.unique(rows.strata, return_inverse=True)[1]
    frame = described_rows(design, plan, rows).assign(
        events=rows.response, **({} if strata is None else {"stratum": strata})
    )
    matrix = matrix.set_axis(list(names[kept]), axis=1)
    return DesignTable(
        frame, matrix, rows.response, rows.offset, rows.weights, strata, rows.family, tuple(notes)
    )


def _kept_columns(plan: Plan) -> Array:
    problem = plan.problem
    if plan.matrix.penalties or not isinstance(problem, Problem):
        return np.ones(len(plan.matrix.names), dtype=bool)
    linear = np.arange(problem.size) < problem.n_linear
    return ~linear | independent_columns(problem.evaluate(problem.start()), linear)


def shortfalls(plan: Plan) -> Iterator[Message]:
    """Why one GLM on the rows would not be the model."""
    if plan.matrix.penalties:
        yield Message("rows-not-the-model", "The penalty is not part of these rows.")
    if not isinstance(plan.problem, Problem):
        yield Message(
            "rows-not-the-model",
            "The additive model is a least-squares fit at each event time, to the rows at risk then.",
        )
    elif plan.problem.dependence is not None and plan.people.event_counts().max() > 2:
        yield _J_K


def _sparse_frame(values: sparse.csr_array) -> pd.DataFrame:
    columns = values.tocsc()
    return pd.DataFrame(
        {
            k: pd.arrays.SparseArray(columns[:, [k]].toarray().ravel(), fill_value=0.0)
            for k in range(values.shape[1])
        }
    )


def described_rows(design: Design, plan: Plan, rows: ModelRows) -> pd.DataFrame:
    """Spans in the user's own convention: first and last day, or (start, stop]."""
    people, about = plan.people, dict(rows.about)
    if "start" in about and isinstance(design.model.response, Counts) and people.periods is not None:
        about = {"row": people.periods.rows[np.searchsorted(people.periods.spans.start, about["start"])]}
    elif "start" in about:
        about["start"] = about["start"] + people.clock.tick
    for name in ("start", "stop", "time"):
        if name in about and people.clock.dated:
            about[name] = np.round(86400.0 * about[name]).astype("datetime64[s]")
    return pd.DataFrame({"id": people.ids[rows.person], **about})
