"""What each site brings to a pooled analysis: a fit, a saved study, or rows of estimates."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from sccsformula import api
from sccsformula.data.invented import MARK, has_notice, marked_table
from sccsformula.errors import DataError, UsageError, near_miss
from sccsformula.messages import Aside, Message, Safe, phrase
from sccsformula.network.estimate_tables import estimate_table
from sccsformula.results.base import FitBase, Result
from sccsformula.results.fit import Fit

Site: TypeAlias = Fit | pd.DataFrame


def is_withheld(site: Site) -> bool:
    return isinstance(site, Fit) and site.record.withheld


def is_invented(site: Site) -> bool:
    return (
        MARK in site and bool(site[MARK].notna().any() or site.empty)
        if isinstance(site, pd.DataFrame)
        else has_notice(site)
    )


def read_sites(given: Any, model: str | None, term: str | None) -> dict[str, Site]:
    """By name. One frame holds a site in each row, or as its column `site` says."""
    if isinstance(given, Mapping):
        sites = {str(name): _site(source, str(name), model) for name, source in given.items()}
    elif isinstance(given, Sequence) and not isinstance(given, str):
        sites = {name: _site(own, name, model) for name, own in zip(site_names(given), given, strict=True)}
    elif isinstance(given, Result) or not isinstance(table := _site(given, "The table", model), pd.DataFrame):
        raise UsageError("pool takes a list of fits, one for each site, or a frame with a row for each.")
    else:
        sites = _split(table, term)
    if not sites:
        raise UsageError("There is no site to pool.")
    invented = [name for name, site in sites.items() if is_invented(site)]
    if 0 < len(invented) < len(sites):
        template = "The results of {sites} come from dummy data, and cannot be pooled with real ones."
        raise DataError(Message("dummy-among-real", template, sites=Safe(_listed(invented))))
    return sites


def site_names(sources: Sequence[Any]) -> list[str]:
    """Files go by the shortest thing that tells them apart."""
    if not all(isinstance(source, str | os.PathLike) for source in sources):
        return [f"site {number}" for number in range(1, len(sources) + 1)]
    paths = [Path(source) for source in sources]
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise UsageError("One file is listed twice, so its site would count twice.", code="repeated-site")
    choices = [path.stem for path in paths], [path.parent.name for path in paths]
    return next((names for names in choices if len(set(names) - {""}) == len(paths)), list(map(str, paths)))


def _site(source: Any, name: str, model: str | None) -> Site:
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".json":
        source = api.load(source)
    source = getattr(source, "models", source) if isinstance(source, Result) else source
    if isinstance(source, Mapping) and all(isinstance(fit, FitBase) for fit in source.values()):
        source = source[_model_name(list(source), model, name)]
    if isinstance(source, Fit):
        return source
    if isinstance(source, FitBase):
        raise UsageError(
            f"{name} has an additive model, whose effects are curves and have no ratio to pool.",
            code="wrong-design",
        )
    table = estimate_table(source, name)
    if isinstance(source, Result) and has_notice(source):
        table = marked_table(table)
    if "model" in table and (model is not None or table["model"].nunique() > 1):
        table = table[table["model"] == _model_name(list(table["model"].unique()), model, name)]
    return table


def _model_name(names: list[str], wanted: str | None, site: str) -> str:
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    held = f"Its models are {', '.join(names)}." if names else "It has none whose estimates were released."
    if wanted is None:
        raise UsageError(f"{site}: say which model to pool, with model=. {held}", code="model-not-named")
    raise DataError(
        Message(
            "no-model-at-site",
            "{site} has no model {model}.{_hint} {_held}",
            site=Safe(site),
            model=Safe(wanted),
            _hint=Safe(near_miss(wanted, names)),
            _held=Safe(held),
        )
    )


def _split(table: pd.DataFrame, term: str | None) -> dict[str, Site]:
    if "site" in table:
        return {str(name): rows for name, rows in table.groupby("site", sort=False, dropna=False)}
    if "term" in table and (table["term"] == term).any():
        table = table[table["term"] == term]
    is_named = table.index.is_unique and table.index.dtype.kind not in "iu"
    names = map(str, table.index) if is_named else (f"row {k + 1}" for k in range(len(table)))
    return {name: table.iloc[[k]] for k, name in enumerate(names)}


def shared_term(sites: Mapping[str, Site], term: str | None) -> str | None:
    """The term to pool, which every site has. None if only frames without terms were given."""
    held = {name: terms for name, site in sites.items() if (terms := _terms(site, term is None)) is not None}
    if not held:
        return term
    first = next(iter(held.values()))
    if term is None and all(set(own) == set(first) for own in held.values()):
        if len(first) == 1:
            return first[0]
        raise UsageError(
            Message(
                "term-not-named",
                "Say which term to pool, with term=. The sites have {terms}.",
                terms=_listed(first),
            )
        )
    if term is not None and all(term in own for own in held.values()):
        return term
    main = {name: _terms(sites[name], main_only=True) or [] for name in held}
    if term is not None and not any(term in own for own in held.values()):
        known = list(dict.fromkeys(name for own in main.values() for name in own))
        hint = near_miss(term, first, "{!r}") or f" They have {_listed(known)}."
        raise UsageError(
            Message(
                "no-coefficient", "No site has a term {term!r}.{_hint}", term=Safe(term), _hint=Aside(hint)
            )
        )
    by_terms: dict[str, list[str]] = {}
    for name, own in main.items():
        by_terms.setdefault(_listed(own), []).append(name)
    described = "; ".join(f"{_listed(names)}: {terms}" for terms, names in by_terms.items())
    lacking = [name for name, own in held.items() if term is not None and term not in own]
    absent = phrase(", and {term!r} is absent from {sites}", term=Safe(term), sites=Safe(_listed(lacking)))
    raise DataError(
        Message(
            "site-terms-differ",
            "The sites' terms differ{_absent}{_terms}. Fit the same formula at each site, and leave out "
            "a site where the term has no person-time.",
            _absent=absent if lacking else "",
            _terms=Aside(f" ({described})"),
        )
    )


def _terms(site: Site, main_only: bool) -> list[str] | None:
    if isinstance(site, pd.DataFrame):
        has_terms = "term" in site and not site.empty
        return [term for term in site["term"].dropna().unique() if term] if has_terms else None
    if is_withheld(site):
        return None
    levels = [level for level in site.record.levels if not level.reference]
    for role in ("exposure", "covariate") if main_only else ():
        if names := [level.name for level in levels if level.role == role]:
            return names
    return site.record.names


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(str, names[:12])) + (", ..." if len(names) > 12 else "") or "none"
