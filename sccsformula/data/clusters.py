"""Clusters of people, for `cluster(column)` and `frailty(cluster=)`."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array, run_starts
from sccsformula.data import dates
from sccsformula.data.people import People
from sccsformula.data.sources import EMPTY, Sources
from sccsformula.errors import DataError
from sccsformula.language.arguments import Column
from sccsformula.messages import Message, Safe, followed_by, phrase

CLUSTER_PERIODS = ("week", *dates.PERIODS)


class Clustering(NamedTuple):
    """Each person's cluster, as a position in `labels`, which are those of the whole study."""

    code: Array
    labels: Array


def check_cluster_column(sources: Sources, column: Column) -> None:
    code = sources.table.labels(column.name)[0]
    if not run_starts(np.asarray(sources.ids)).all():
        # Rows that overlap across strata have made several time lines of one person.
        person, ids = sources.table.labels(sources.id.name)
        sources = replace(sources, person=person, ids=ids)
    sources.refuse(column, EMPTY, code < 0)
    advice = phrase("A person cannot be in two clusters.")
    if column.name in CLUSTER_PERIODS:
        by_time = phrase(
            "To cluster by the {period} of the calendar, rename this column.", period=Safe(column)
        )
        advice = followed_by(advice, by_time)
    sources.require_fixed(column, np.where(code < 0, np.nan, code), advice)


def clusters_of(people: People, column: Column) -> Clustering:
    """The clusters that `column` puts these people in. There must be at least two."""
    from sccsformula.data.table import match_labels

    sources = replace(people.sources, problems=[])
    sources.require([column])
    check_cluster_column(sources, column)
    sources.raise_problems()
    code, labels = sources.table.labels(column.name)
    present, code = np.unique(code[people.first_rows], return_inverse=True)
    local = np.asarray(labels)[present]
    labels = people.study_facts.settle(f"clusters of {column} {people.stage}", local, _all_labels)
    if len(labels) < 2:
        raise DataError(
            Message(
                "one-cluster",
                "Column '{column}' puts everybody in a single cluster, which cannot be told from the "
                "baseline. At least two clusters are needed.",
                column=Safe(str(column)),
            )
        )
    return Clustering(code if labels is local else match_labels(local, labels)[code], labels)


def _all_labels(parts: list[Array]) -> Array:
    from sccsformula.data.table import label_text

    return np.array(sorted({label_text(label) for part in parts for label in part}), dtype=object)
