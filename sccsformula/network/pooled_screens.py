"""Several sites' screens, pooled one combination at a time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sccsformula.data.table import label_text
from sccsformula.errors import DataError, UsageError
from sccsformula.messages import Count, Message, as_messages, counted
from sccsformula.network.pooled import METHODS
from sccsformula.network.pooled_estimate import Pooling, pooled_estimate
from sccsformula.network.screen import ESTIMATES, MODEL_WARNING, Screen
from sccsformula.network.sites import Site, shared_term

# Releases up to 86abe92 wrote no column of warnings, and opened `note` with this.
_OLD_WARNING_MARK = "Warning: "


def pooled_screens(sites: Mapping[str, Site], each: list[str], term: str | None, pooling: Pooling) -> Screen:
    tables = {name: _rows(site, name, each) for name, site in sites.items()}
    has_terms = any(isinstance(site, pd.DataFrame) and "term" in site for site in sites.values())
    if term is not None and not has_terms:
        raise UsageError("The tables have no column `term` to choose from.")
    _check_terms_overlap(tables, term)
    stacked = pd.concat(_with_like_levels(tables, each), names=["site"]).reset_index(level="site")
    labels, rows = [], []
    for levels, own in stacked.groupby(each, sort=False, dropna=False, observed=True):
        terms = [name for name in own["term"].unique() if name and term in (None, name)]
        for name in terms or [""]:
            present = {str(site): part for site, part in own[own["term"] == name].groupby("site", sort=False)}
            labels.append([*levels, name])
            rows.append(_pooled_row(present if name or not has_terms else {}, name, pooling, len(sites)))
    table = pd.DataFrame(
        [[*label, *row.figures, row.note] for label, row in zip(labels, rows, strict=True)],
        columns=[*each, "term", *ESTIMATES, "tau2", "i2", "sites", "note"],
    )
    if any(row.warning for row in rows):
        table[MODEL_WARNING] = [row.warning for row in rows]
    title = f"Pooled over {counted(len(sites), 'site')}, with {METHODS[pooling.method]}."
    notes, alerts = [], []
    if biased := sum(row.lacks_infinite_sites for row in rows):
        notes.append(
            Message(
                "site-estimate-infinite",
                "In {rows}, sites with an infinite estimate are left out, which is a bias.",
                rows=Count(biased, "row"),
            )
        )
    if failed := sum(row.lacks_failed_sites for row in rows):
        alerts.append(
            Message(
                "site-failed",
                "In {rows}, sites whose fit has failed are left out; see `note`.",
                rows=Count(failed, "row"),
            )
        )
    if warned := sum(row.has_site_warning for row in rows):
        alerts.append(
            Message(
                "site-warning",
                "In {rows}, a site's own model has a warning; see `note`.",
                rows=Count(warned, "row"),
            )
        )
    totals = pd.DataFrame(index=table.index)
    return Screen(table, tuple(each), title, totals, pooling.level, tuple(notes), tuple(alerts))


def _rows(site: Site, name: str, each: list[str]) -> pd.DataFrame:
    for column in each:
        if not isinstance(site, pd.DataFrame) or column not in site:
            raise UsageError(f"{name} has no column {column!r}. With each=, give the sites' screens.")
    assert isinstance(site, pd.DataFrame)

    def texts(column: str) -> list[str]:
        return [text if isinstance(text, str) else "" for text in site.get(column, [""] * len(site))]

    warned = texts(MODEL_WARNING)
    if MODEL_WARNING not in site:
        warned = [
            note.removeprefix(_OLD_WARNING_MARK) if note.startswith(_OLD_WARNING_MARK) else ""
            for note in texts("note")
        ]
    return site[[*each, "estimate", "std_error"]].assign(term=texts("term"), **{MODEL_WARNING: warned})


def _with_like_levels(tables: dict[str, pd.DataFrame], each: list[str]) -> dict[str, pd.DataFrame]:
    """A code such as 401 is a number at a site that has only such codes, and text at another."""
    tables = {name: table for name, table in tables.items() if not table.empty}
    if not tables:
        raise DataError(Message("nothing-to-pool", "No site's screen has a row."))
    for column in each:
        if len({_kind_of(table[column]) for table in tables.values()}) > 1:
            tables = {
                name: table.assign(**{column: [label_text(level) for level in table[column]]})
                for name, table in tables.items()
            }
    return tables


def _kind_of(column: pd.Series) -> str:
    return "number" if column.dtype.kind in "iuf" else str(column.dtype)


def _check_terms_overlap(tables: Mapping[str, pd.DataFrame], term: str | None) -> None:
    if term is not None or len({frozenset(t["term"]) - {""} for t in tables.values() if not t.empty}) > 1:
        shared_term(tables, term)


class _PooledRow(NamedTuple):
    figures: list[Any]
    note: str
    warning: str = ""
    lacks_infinite_sites: bool = False
    lacks_failed_sites: bool = False
    has_site_warning: bool = False


def _pooled_row(sites: Mapping[str, pd.DataFrame], term: str, pooling: Pooling, n_sites: int) -> _PooledRow:
    try:
        pooled = pooled_estimate(sites, term, pooling) if sites else None
    except DataError:
        pooled = None
    if pooled is None:
        return _PooledRow([*[np.nan] * (len(ESTIMATES) + 2), 0], "No site has a finite estimate.")
    given = {alert.code: alert for alert in as_messages(pooled.warnings, "warning")}
    infinite = int(np.isinf(pooled.sites["estimate"]).sum())
    alerts = [f"{counted(infinite, 'site')} left out for an infinite estimate."] if infinite else []
    alerts += [alert for code, alert in given.items() if code != "site-estimate-infinite"]
    notes = [f"Warning: {alert}" for alert in alerts]
    if absent := n_sites - pooled.n_sites - infinite:
        notes.append(f"{counted(absent, 'site')} without an estimate.")
    warned = {name: text for name, rows in sites.items() if (text := rows[MODEL_WARNING].iloc[0])}
    notes += [f"Warning at {name}: {text}" for name, text in warned.items()]
    return _PooledRow(
        figures=[getattr(pooled, name) for name in (*ESTIMATES, "tau2", "i2", "n_sites")],
        note=" ".join(notes),
        warning=" ".join([*alerts, *(f"{name}: {text}" for name, text in warned.items())]),
        lacks_infinite_sites=infinite > 0,
        lacks_failed_sites="site-failed" in given,
        has_site_warning=bool(warned),
    )
