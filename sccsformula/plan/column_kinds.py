"""What each column of a model must hold, from all the places in which it is used."""

from __future__ import annotations

from collections.abc import Iterable

from sccsformula.language.arguments import Column, all_columns, in_given_table

# Of the uses of one column, the first of these decides.
_KINDS = ("id", "time", "number", "category")


def column_kinds(uses: Iterable[Column]) -> dict[Column, str]:
    kinds: dict[Column, set[str]] = {}
    peers = []
    for use in all_columns(uses):
        own = in_given_table(use)
        kinds.setdefault(own, set()).add("time" if use.times_from else use.kind)
        peers.append((own, *map(in_given_table, use.peers)))
    # A column that is set against a time is a time, and may pass that on.
    while reached := {
        column
        for group in peers
        if any("time" in kinds.get(peer, ()) for peer in group)
        for column in group
        if column in kinds and "time" not in kinds[column]
    }:
        for column in reached:
            kinds[column].add("time")
    return {column: next((kind for kind in _KINDS if kind in own), "number") for column, own in kinds.items()}
