"""A fit from start to end on the workers of a Dask client."""

from __future__ import annotations

import importlib.util
import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sccsformula.cluster.planning import ShardRequest, Stage, plan_shards
from sccsformula.cluster.shuffle import Surveyed, placed
from sccsformula.cluster.spread import DistributedTable, gathered
from sccsformula.data.attrition import Attrition
from sccsformula.data.sources import ImpliedId
from sccsformula.data.table import Table
from sccsformula.designs.base import Design
from sccsformula.designs.estimation import estimated_fit
from sccsformula.designs.registry import design_of
from sccsformula.designs.request import Request
from sccsformula.errors import UsageError
from sccsformula.language.arguments import Column, in_given_table
from sccsformula.plan.model import Model
from sccsformula.results.fit import Fit
from sccsformula.terms.registry import custom_terms
from sccsformula.warning_signs import columns_for_signs
from sccsformula.warning_signs.lost_events import warn_of_lost_events

_ROWS_IN_SHARD = 2_000_000


def chosen_client(client: Any) -> Any:
    """The client that was given, or else the current one, or None."""
    if importlib.util.find_spec("distributed") is None:
        if client is None:
            return None
        raise UsageError("A cluster needs Dask: pip install 'sccsformula[dask]'.", code="missing-package")
    from distributed import Client, default_client

    if client is None:
        try:
            client = default_client()
        except ValueError:
            return None
    if not isinstance(client, Client):
        raise UsageError(
            f"client must be a dask.distributed.Client, not {type(client).__name__}.", code="invalid-client"
        )
    if (state := "asynchronous" if client.asynchronous else client.status) != "running":
        raise UsageError(f"The client is {state}; fit needs an open, synchronous one.", code="invalid-client")
    return client


def in_memory(request: Request) -> Request:
    """The request with its Dask frames computed."""
    tables = {name: gathered(table) for name, table in request.tables.items()}
    return replace(request, table=gathered(request.table), tables=tables)


def fit_on_cluster(request: Request, client: Any) -> tuple[Fit, Attrition]:
    design = request.design()
    refuse_local(request, design)
    request.sources(design)
    elsewhere = any(
        isinstance(table, DistributedTable) for table in (request.table, *request.tables.values())
    )
    with warnings.catch_warnings():
        # Rows are put in the graph on purpose: scattered ones would die with their worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        summary = plan_shards(client, _stages(client, request, design.model), None if elsewhere else request)
    warn_of_lost_events(design.model, summary.attrition, summary.counts[2], design_of)
    return _self_contained(estimated_fit(request, design, summary)), summary.attrition


def refuse_local(request: Request, design: Design) -> None:
    model, advice = design.model, "Fit it without a client, from a pandas frame or a file."
    if not (design.is_plain_poisson or design.adds_over_people):
        raise UsageError(
            f"The {design.title} is local: a cluster fits plain case(id) and cohort(id), and referents(). "
            f"{advice}",
            code="local-only",
        )
    if model.cluster_period:
        raise UsageError(
            f"cluster({model.cluster_period}) is local: a period holds the people of every worker. {advice}",
            code="local-only",
        )
    if custom := [term.text for term in model.terms if type(term) in custom_terms().values()]:
        raise UsageError(
            f"{custom[0]} is local: a registered term may need to see everybody. {advice}", code="local-only"
        )
    if request.solver == "glum" and not any(product.penalty for product in model.products):
        raise UsageError(
            'solver="glum" is local: it needs all the rows on one machine. Use "auto" or "native".',
            code="local-only",
        )


def _stages(client: Any, request: Request, model: Model) -> list[Any]:
    """A future for each shard: the request, with that shard's people and the whole of each series."""
    series = model.selection.series_tables
    personal = [in_given_table(own) for term in model.terms if not term.has_gaps for own in term.columns]
    if both := [column for column in personal if column.table in series]:
        raise UsageError(
            f"Table '{both[0].table}' is used as a series and by id, which is local. "
            "Give it under two names.",
            code="local-only",
        )
    names = list(dict.fromkeys([None, *(c.table for c in model.columns if c.table not in series)]))
    surveyed = [_surveyed(client, request, model, name) for name in names]
    homes = _homes(client, sum(table.n_rows for table in surveyed))
    shared = {str(name): gathered(request.tables[str(name)]) for name in series}
    bare = ShardRequest(request.formula, None, shared, vcov=request.vcov, seed=request.seed)  # type: ignore[arg-type]
    template = client.submit(partial(replace, bare), pure=False)
    shards = zip(homes, *(table.shuffled(client, homes) for table in surveyed), strict=True)
    return [client.submit(_first_stage, template, *tables, **placed(home)) for home, *tables in shards]


def _first_stage(template: ShardRequest, table: Table, *extra: Table) -> Stage:
    return Stage(
        replace(template, table=table, tables={**template.tables, **{one.name: one for one in extra}})
    )


def _surveyed(client: Any, request: Request, model: Model, name: str | None) -> Surveyed:
    """Only the columns that the formula reads are moved."""
    sources, key = request.sources(request.design()), Column(model.id.name, name, model.id.span)
    table = request.table if name is None else request.tables[name]
    read = [column for column in model.columns_in(request.table) if column.table == name]
    read += map(Column, columns_for_signs(model, table, is_data=name is None))
    if isinstance(model.id, ImpliedId):
        sources.require_id_for(Column("", name, read[0].span))
        return Surveyed.of(client, table, _headers(table, read), model.id)
    sources.require([key])
    headers = _headers(table, [key, *read])
    return Surveyed.of(client, table, headers, headers[0])


def _headers(table: Table, columns: list[Column]) -> list[str]:
    return list(dict.fromkeys(str(table.resolve(column.name)) for column in columns))


def _homes(client: Any, n_rows: int) -> list[str | None]:
    """The worker of each shard: one for each thread, or several if the shards would be large."""
    threads = [worker for worker, count in client.nthreads().items() for _ in range(count)] or [None]
    return threads * max(1, math.ceil(n_rows / len(threads) / _ROWS_IN_SHARD))


def _self_contained(fit: Fit) -> Fit:
    """With the intervals of its infinite coefficients, so that it prints after the cluster is gone."""
    rows = fit.tidy().set_index("term")[["ci_lower", "ci_upper", "p_value"]][np.isinf(fit.record.coef)]
    boundaries = {str(name): tuple(row) for name, row in rows.iterrows()}
    return replace(fit, record=replace(fit.record, boundaries=boundaries))
