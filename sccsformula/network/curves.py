"""Two-stage pooling of curves, each summed over its lags (Gasparrini and Armstrong 2013)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sccsformula.errors import DataError, UsageError, near_miss
from sccsformula.messages import Aside, Message, Safe, counted
from sccsformula.network.like_bases import check_like_curves
from sccsformula.network.moderators import check_traits, read_traits
from sccsformula.network.multivariate import meta_regression
from sccsformula.network.pooled_estimate import Pooling, formula_notes, site_warnings
from sccsformula.network.sites import Site, is_withheld
from sccsformula.results.fit import Fit
from sccsformula.results.pooled_curve import PooledCurve
from sccsformula.results.record import Record
from sccsformula.results.response_curves import FittedCurve, curve_name
from sccsformula.results.student import Student
from sccsformula.terms.response_curve import Distribution, ResponseCurve

# The least eigenvalue of a site's correlations that is more than rounding.
_SINGULAR = 1e-12


def curve_to_pool(sites: Mapping[str, Site], term: str | None, has_moderators: bool) -> str | None:
    """The curve that `term` names. A coefficient is pooled as a number, unless there are moderators."""
    for fit in sites.values():
        if not isinstance(fit, Fit) or (term in fit.record.names and not has_moderators):
            continue
        if (name := curve_name(fit.record, term)) is None:
            continue
        columns = fit.record.all_curves[name].columns
        exposures = {own.name for own in fit.record.levels if own.role == "exposure" and not own.reference}
        is_all_there_is = exposures <= set(columns) and (has_moderators or len(exposures) > 1)
        if is_all_there_is if term is None else term not in columns or len(columns) == 1:
            return name
    if term is not None:
        _refuse_misspelt_curve([fit.record for fit in sites.values() if isinstance(fit, Fit)], term)
    if has_moderators:
        raise UsageError(
            "moderators= goes with the curve of the sites' fits. Name one with term=, such as that of env().",
            code="conflicting-options",
        )
    return None


def _refuse_misspelt_curve(records: Sequence[Record], term: str) -> None:
    """The usual hint would offer one of its coefficients."""
    names = [name for record in records for name in record.names]
    curves = [name for record in records for name in record.all_curves if name not in names]
    hint = near_miss(term, curves, "{!r}")
    if hint and hint == near_miss(term, [*curves, *names], "{!r}"):
        raise UsageError(
            Message("no-curve", "No site has a curve {term!r}.{_hint}", term=Safe(term), _hint=Aside(hint))
        )


def pooled_curve(sites: Mapping[str, Site], term: str, moderators: Any, pooling: Pooling) -> PooledCurve:
    if pooling.method not in ("reml", "fixed"):
        raise UsageError(
            f"method={pooling.method!r} pools one coefficient, and {term} is a curve of several that are "
            'correlated. Take method="reml" or "fixed".',
            code="conflicting-options",
        )
    fits, alerts = _usable_fits(sites, term)
    own = {name: FittedCurve.of(fit.record, term).summed() for name, fit in fits.items()}
    check_like_curves({name: found.curve for name, found in own.items()}, term)
    _check_covariances(own)
    traits = read_traits(moderators, list(sites), list(own))
    is_random = pooling.method == "reml" and len(own) > 1
    check_traits(traits, is_random)
    estimates, within = zip(*((found.coef, found.covariance) for found in own.values()), strict=True)
    found = meta_regression(np.array(estimates), np.array(within), traits.columns, is_random)
    is_estimated = is_random and not pooling.takes_tau_as_known
    student = Student(float(len(own) - traits.columns.shape[1]) if is_estimated else math.inf)
    shared = _average_curve([site.curve for site in own.values()])
    predictions = {
        name: FittedCurve(term, _with_reference(own[name].curve, shared), coef, covariance, student)
        for name, coef, covariance in zip(own, found.predictions, found.prediction_covariances, strict=True)
    }
    notes = [*formula_notes(sites), *traits.notes]
    if len(own) == 1:
        notes.append(Message("one-site", "There is only one site, so this is its own estimate."))
    if shared.is_on_percentiles:
        notes.append(
            Message(
                "average-percentiles",
                "The knots are at each site's own percentiles. A value of the pooled curve stands for a "
                "percentile, and is its mean over the sites; a site's curve is in its own units.",
            )
        )
    if shared.is_over_time and any(fit.record.penalised for fit in fits.values()):
        alerts.append(
            Message(
                "pooled-penalised",
                "A penalty pulls each site's curve towards a line. Pooling does not average that away, so "
                "a peak may be too low and its band too narrow. Fit each site with smoothing=0.",
            )
        )
    return PooledCurve(
        term=term,
        method="reml" if is_random else "fixed",
        level=pooling.level,
        effect=next(iter(fits.values())).record.effect,
        coef=found.coef,
        covariance=found.covariance,
        between=found.between,
        q=found.q,
        q_df=found.q_df,
        notes=tuple(notes),
        warnings=(*site_warnings(sites), *alerts),
        _curve=shared,
        _moderators=traits.moderators,
        _traits=traits.columns,
        _predictions=predictions,
        _fits=fits,
    )


def _usable_fits(sites: Mapping[str, Site], term: str) -> tuple[dict[str, Fit], list[Message]]:
    """With a warning for each kind of site that is left out."""
    silent = [name for name, site in sites.items() if is_withheld(site)]
    fits = {name: site for name, site in sites.items() if isinstance(site, Fit) and name not in silent}
    fits = {name: fit for name, fit in fits.items() if term in fit.record.all_curves}
    if lacking := [name for name in sites if name not in (*fits, *silent)]:
        raise DataError(
            Message(
                "site-terms-differ",
                "The sites' terms differ: there is no curve{_term} at {sites}. Give fits of the same "
                "formula, or their JSON files, and leave out a site whose minimum count withholds the curve.",
                _term=Aside(f" {term!r}"),
                sites=_listed(lacking),
            )
        )
    infinite = [name for name, fit in fits.items() if np.isinf(FittedCurve.of(fit.record, term).coef).any()]
    if len(infinite) == len(fits):
        raise DataError(Message("nothing-to-pool", "No site has a finite curve. Take a simpler shape."))
    alerts = []
    if silent:
        alerts.append(
            Message(
                "site-withheld",
                "{sites} left out: there are too few cases to release an estimate.",
                sites=_listed(silent),
            )
        )
    if infinite:
        alerts.append(
            Message(
                "site-estimate-infinite",
                "{sites} left out for an infinite estimate, which biases the result. Take a simpler shape.",
                sites=_listed(infinite),
            )
        )
    return {name: fit for name, fit in fits.items() if name not in infinite}, alerts


def _check_covariances(sites: Mapping[str, FittedCurve]) -> None:
    def is_singular(found: FittedCurve) -> bool:
        variances = found.covariance.diagonal()
        if not (
            np.isfinite(found.covariance).all() and np.isfinite(found.coef).all() and variances.min() > 0
        ):
            return True
        return np.linalg.eigvalsh(found.covariance / np.sqrt(np.outer(variances, variances)))[0] < _SINGULAR

    if singular := [name for name, found in sites.items() if is_singular(found)]:
        raise DataError(
            Message(
                "singular-covariance",
                "The covariance of the curve is singular at {sites}: the data there do not tell all of its "
                "shape, as when no value lies beyond a knot, or robust errors rest on few clusters. Take "
                "fewer knots, or knots at percentiles=, or leave such a site out.",
                sites=_listed(singular),
            )
        )


def _listed(names: Sequence[str]) -> Safe:
    return Safe(f"{counted(len(names), 'site')} ({', '.join(names[:10])})")


def _average_curve(curves: Sequence[ResponseCurve]) -> ResponseCurve:
    """On the means of the sites' percentiles. With shared knots it reaches as far as any site's values."""
    first, percentiles = curves[0], np.array([curve.distribution.percentiles for curve in curves])
    spread = Distribution(percentiles.mean(axis=0), np.zeros(0))
    if not first.is_on_percentiles:
        spread.percentiles[[0, -1]] = percentiles.min(), percentiles.max()
    parts = list(first.parts)
    for k, part in enumerate(parts):
        if part.placement and all(curve.parts[k].placement == part.placement for curve in curves):
            breaks = np.mean([curve.parts[k].basis.breaks for curve in curves], axis=0)
            parts[k] = part._replace(basis=part.placement.basis(breaks, part.basis.degree))
    is_agreed = len({curve.reference for curve in curves}) == 1
    reference = first.reference if is_agreed else spread.rounded(spread.percentiles[50])
    return replace(first, parts=tuple(parts), distribution=spread, reference=reference)


def _with_reference(curve: ResponseCurve, shared: ResponseCurve) -> ResponseCurve:
    """So that a site's curve can be set beside the pooled one."""
    if shared.is_on_percentiles or shared.reference is None:
        return curve
    is_seen = curve.distribution.low <= shared.reference <= curve.distribution.high
    return replace(curve, reference=shared.reference) if is_seen else curve
