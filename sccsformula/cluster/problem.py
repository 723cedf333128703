"""A likelihood that is the sum of those which the workers hold."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import sparse

from sccsformula.arrays import Array
from sccsformula.cluster.spread import WorkerState, answers, each
from sccsformula.data.table import load_table
from sccsformula.designs.request import Request
from sccsformula.errors import UsageError
from sccsformula.solve.likelihoods.shared_strata import DailyPoisson, SharedConditional, daily_pearson_sums
from sccsformula.solve.problem import Evaluation, Problem


@dataclass(frozen=True)
class ShardProblem(WorkerState):
    """The likelihood of one shard's people."""

    problem: Any
    ids: Array


def _asked(method: str | Callable, arguments: tuple, share: ShardProblem) -> Any:
    with np.errstate(all="ignore"):
        if callable(method):
            return method(share.problem, *arguments)
        return getattr(share.problem, method)(*arguments)


def _step(problem: Problem, method: str, argument: Array | None) -> Any:
    return getattr(problem, method)() if argument is None else getattr(problem, method)(argument)


def _derived(method: str, share: ShardProblem, argument: Array | None) -> ShardProblem:
    with np.errstate(all="ignore"):
        return replace(share, problem=_step(share.problem, method, argument))


@dataclass(frozen=True, eq=False)
class ClusterProblem(Problem):
    """Once pickled, or after its client has closed, it is planned again here if the data are here."""

    client: Any
    shares: list[Any]
    initial: Array
    linear: int
    # The request, unless its data are on the cluster alone, and the steps from its problem to this one.
    local: Request | None
    steps: tuple[tuple[str, Array | None], ...] = ()
    # Each shard's people as positions among everybody, which is asked for only to weight them.
    positions: Callable[[], list[Array]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: getattr(self, name) for name in ("initial", "linear", "local", "steps")}
        return kept | {"client": None, "shares": [], "positions": None}

    @property
    def size(self) -> int:
        return len(self.initial)

    @property
    def n_linear(self) -> int:
        return self.linear

    @property
    def travels(self) -> bool:
        return self.local is not None

    @property
    def _connected(self) -> bool:
        return self.client is not None and self.client.status == "running"

    @functools.cached_property
    def _here(self) -> Any:
        if self.local is None:
            raise UsageError(
                "This needs the data, which were on a cluster: its client has closed, or the fit was "
                "pickled. Fit it again.",
                code="local-only",
            )
        problem = self.local.plan(self.local.design()).problem
        return functools.reduce(lambda held, step: _step(held, *step), self.steps, problem)

    def ask(self, method: str | Callable, *arguments: Any) -> list[Any]:
        if self._connected:
            return answers(self.client, partial(_asked, method, arguments), self.shares)
        return [_asked(method, arguments, ShardProblem(self._here, np.zeros(0)))]

    def _derive(
        self, method: str, argument: Array | None, parts: list[Array] | None = None
    ) -> ClusterProblem:
        if not self._connected:
            return _step(self._here, method, argument)
        shares = each(
            self.client, partial(_derived, method), self.shares, parts or [argument] * len(self.shares)
        )
        return replace(self, shares=shares, steps=(*self.steps, (method, argument)))

    def start(self) -> Array:
        return self.initial.copy()

    def evaluate(self, beta: Array, information: bool = True) -> Evaluation:
        return functools.reduce(Evaluation.plus, self.ask("evaluate", beta, information))

    def change(self, step: Array) -> float:
        return float(np.max(self.ask("change", step)))

    def score_products(self, beta: Array) -> Array:
        return np.sum(self.ask("score_products", beta), axis=0)

    def score_sums(self, beta: Array, group: Array, n_groups: int) -> Any:
        if not (self._connected and self.positions):
            return self._here.score_sums(beta, group, n_groups)
        parts = [group[own] for own in self.positions()]
        return sum(
            self.client.gather(each(self.client, partial(_score_sums, beta, n_groups), self.shares, parts))
        )

    def reweighted(self, weights: Array) -> ClusterProblem:
        parts = [weights[own] for own in self.positions()] if self._connected and self.positions else None
        return self._derive("reweighted", weights, parts)

    def person_logliks(self, beta: Array, n_people: int) -> Array:
        if not (self._connected and self.positions):
            return self._here.person_logliks(beta, n_people)
        logliks = np.zeros(n_people)
        own = answers(self.client, partial(_person_logliks, beta), self.shares)
        logliks[np.concatenate(self.positions())] = np.concatenate(own)
        return logliks

    def glm_size(self) -> float:
        return np.inf

    def glm_rows(self, beta: Array) -> NoReturn:
        raise UsageError(
            'solver="glum" is local: it needs all the rows on one machine. Use "auto".', code="local-only"
        )

    def pearson_sums(self, beta: Array) -> tuple[float, int]:
        # A daily cell holds people of many shards, so its events are added up before they are squared.
        if all(self.ask(_has_daily_cells)):
            return daily_pearson_sums(self.ask("event_days", beta))
        statistics, cells = zip(*self.ask("pearson_sums", beta), strict=True)
        return sum(statistics), sum(cells)

    def constraints(self) -> Any:
        return sparse.vstack([sparse.csr_array(part) for part in self.ask("constraints")], format="csr")

    def limit(self, direction: Array) -> ClusterProblem:
        return self._derive("limit", direction)

    def empty_columns(self) -> Array:
        empty, absent = np.stack(self.ask(_empty_or_absent), axis=1)
        return (empty | absent).all(axis=0) & empty.any(axis=0)

    def without(self, empty: Array) -> ClusterProblem:
        return self._derive("without", empty)

    def quadrature_error(self, beta: Array) -> Evaluation | None:
        errors = [error for error in self.ask("quadrature_error", beta) if error is not None]
        return functools.reduce(Evaluation.plus, errors) if errors else None

    def with_weights_for(self, beta: Array) -> ClusterProblem:
        return self._derive("with_weights_for", beta)

    def with_more_nodes(self) -> ClusterProblem:
        return self._derive("with_more_nodes", None)

    def is_lost(self, beta: Array) -> bool:
        return self.n_linear < self.size and any(self.ask("is_lost", beta))

    def runaway(self, beta: Array) -> ClusterProblem | None:
        return self._derive("runaway", beta) if self.ask(_runs_away, beta)[0] else None


def _person_logliks(beta: Array, share: ShardProblem) -> Array:
    return _asked("person_logliks", (beta, len(share.ids)), share)


def _score_sums(beta: Array, n_groups: int, share: ShardProblem, group: Array) -> Any:
    return _asked("score_sums", (beta, group, n_groups), share)


def _has_daily_cells(problem: Problem) -> bool:
    return isinstance(problem, SharedConditional | DailyPoisson)


def _runs_away(problem: Problem, beta: Array) -> bool:
    return problem.runaway(beta) is not None


def _empty_or_absent(problem: Any) -> Array:
    """The columns that are empty among these people, and those that are zero on all their time."""
    low, high = problem.without_dependence.extremes
    absent = np.append((low == 0) & (high == 0), np.zeros(problem.size - len(low), dtype=bool))
    return np.stack([problem.empty_columns(), absent])


def positions_among_all(client: Any, shares: list[Any]) -> list[Array]:
    """People are numbered in the order of their ids, as on one machine, so a seed draws the same folds."""
    ids = answers(client, _ids, shares)
    everybody = pd.concat([pd.Series(own) for own in ids if len(own)], ignore_index=True)
    position = np.argsort(np.argsort(load_table({"id": everybody}).labels("id").codes, kind="stable"))
    return list(np.split(position, np.cumsum([len(own) for own in ids])[:-1]))


def for_everybody(positions: list[Array], parts: list[Array]) -> Array:
    """One array in the order of all people, from each shard's for its own."""
    values = np.concatenate(parts)
    return values[np.argsort(np.concatenate(positions))]


def _ids(share: ShardProblem) -> Array:
    return share.ids
