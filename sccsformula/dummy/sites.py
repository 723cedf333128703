"""Invented results of other sites, for a study that pools their files."""

from __future__ import annotations

import itertools
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from sccsformula import api
from sccsformula.data.invented import NOTICE, marked_table
from sccsformula.designs.registry import design_of
from sccsformula.dummy.constants import code_tests
from sccsformula.dummy.needs import Code, Needs, TableNeed
from sccsformula.dummy.reading import ModelReader
from sccsformula.dummy.tables import Inventor
from sccsformula.dummy.values import OUTCOMES_SCREENED, codes_meeting
from sccsformula.language import ir
from sccsformula.language.tree import walk
from sccsformula.network.sites import shared_term
from sccsformula.results.fit import Fit

_PLAIN_MODEL = "event ~ expo(1:28) | case(id)"
_PLAIN_CURVE = "counts(y, time=date) ~ env(x, shape=ns([10, 20], bounds=[-10, 40]), name=title) | case()"
_PLAIN_TERM = "expo[1:28]"


def invented_sites(
    names: Sequence[str],
    own: Sequence[Any],
    options: Mapping[str, Any],
    conditions: Sequence[ir.Node],
    is_curve: bool,
    rng: np.random.Generator,
) -> dict[str, Fit | pd.DataFrame]:
    """`own` are the study's results in the same pool, and `conditions` pick the rows of a pooled screen."""
    term, each = options.get("term"), options.get("each")
    like = next((result.table for result in own if not isinstance(result, Fit)), None)
    if each or like is not None:
        rows = TableNeed("screen")
        for name in [each] if isinstance(each, str) else each or []:
            rows.column(name)
        for node in (node for condition in conditions for node in walk(condition)):
            for column, test in code_tests(node, lambda node: rows.columns.get(str(node))):
                column.add_test(test)
        codes = {
            name: [c for test in col.tests for c in codes_meeting(test)] for name, col in rows.columns.items()
        }
        return {name: _invented_screen(codes, term, like, rng) for name in names}
    fit = next((result for result in own if not result.record.withheld), None)
    if fit is None and is_curve:
        formula = api.parse(_PLAIN_CURVE, values={"title": term or "x"})
        return {name: _fitted(formula, rng) for name in names}
    fit = fit or _plain_fit(term, rng)
    if options.get("method") in ("likelihood", "bayes") and not fit.record.profiles:
        profiled = str(shared_term({"own": fit}, term))
        fit = replace(fit, record=replace(fit.record, profiles={profiled: fit.profile_grid(profiled)}))
    return {name: _invented_fit(fit, rng) for name in names}


def _invented_screen(
    codes: Mapping[str, Sequence[Code]], term: str | None, like: pd.DataFrame | None, rng: np.random.Generator
) -> pd.DataFrame:
    """`codes` has those that the study names in each column. `like` is a screen of its own, if it has one."""
    if like is None:
        others = [f"other{number:02}" for number in range(1, OUTCOMES_SCREENED + 1)]
        levels = [
            list(dict.fromkeys([*own, *others[: 2 if place else None]]))
            for place, own in enumerate(codes.values())
        ]
        like = pd.DataFrame(itertools.product(*levels), columns=list(codes)).assign(term=term or _PLAIN_TERM)
    errors = rng.uniform(0.15, 0.4, len(like))
    return marked_table(like[[*codes, "term"]].assign(estimate=rng.normal(0, errors), std_error=errors))


def _fitted(formula: ir.Formula, rng: np.random.Generator) -> Fit:
    data = TableNeed("data")
    needs = Needs([data])
    ModelReader(design_of(formula), needs, lambda _: data).read()
    [(_, frame)] = Inventor(needs, rng).frames()
    return cast(Fit, api.fit(formula, frame, solver="native"))


def _plain_fit(term: str | None, rng: np.random.Generator) -> Fit:
    """A fit with one coefficient of this name and its profile, where the study has no model to go by."""
    fit = _fitted(api.parse(_PLAIN_MODEL), rng)
    name = term or _PLAIN_TERM
    levels = tuple(own if own.reference else own._replace(name=name) for own in fit.record.levels)
    return replace(
        fit, record=replace(fit.record, levels=levels, profiles={name: fit.profile_grid(_PLAIN_TERM)})
    )


def _invented_fit(like: Fit, rng: np.random.Generator) -> Fit:
    """A saved fit as precise as this one, whose coefficients differ from zero by chance alone."""
    record = like.record
    known = np.isfinite(record.coef) & np.isfinite(np.diag(record.covariance))
    coef = record.coef.copy()
    coef[known] = rng.multivariate_normal(np.zeros(known.sum()), record.covariance[np.ix_(known, known)])
    shifts = dict(zip(record.names, np.where(known, coef - np.where(known, record.coef, 0), 0), strict=True))
    profiles = {
        name: pd.DataFrame(own).assign(value=lambda grid, name=name: grid["value"] + shifts[name])
        for name, own in record.profiles.items()
    }
    moved = replace(record, coef=coef, profiles=profiles, notes=(NOTICE,), warnings=())
    return cast(Fit, api.load(json.loads(replace(like, record=moved).to_json())))
