"""The events that a series accounts for at some sites, under a pooled curve or a site's best prediction.

Only the sum over the lags is pooled. How it spreads over them is each site's own estimate, given that sum.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from sccsformula.analyses.burden import (
    Burden,
    BurdenOptions,
    burden_notes,
    burden_row,
    event_dispersion,
    finite_estimates,
    groups_and_events,
    required_reference,
    side_labels,
    undetermined_reference,
)
from sccsformula.arrays import Array
from sccsformula.errors import UsageError
from sccsformula.messages import Message, Safe
from sccsformula.results.fit import Fit, require_fit
from sccsformula.results.pooled_curve import PooledCurve, curve_and_fits
from sccsformula.results.response_curves import FittedCurve, coefficient_draws
from sccsformula.results.student import NORMAL, check_level


def pooled_burden(
    given: Fit | PooledCurve,
    pooled: PooledCurve | None,
    site: str | None,
    term: str | None,
    options: BurdenOptions,
) -> tuple[Burden, int]:
    """With the number of events at the sites."""
    check_level(options.level)
    main, fits = _curve_and_data(given, pooled, site, term)
    seed = options.seed or 0
    drawn = coefficient_draws(main.coef, main.covariance, options.draws, seed, main.student)
    assert drawn is not None
    # The sites share each draw of the curve, so its error does not average out of their total.
    curves = np.vstack([main.coef, drawn])
    references, sums = set(), {}
    for number, (name, fit) in enumerate(fits.items(), start=1):
        own = _at_site(main, fit, is_its_own=site is not None)
        references.add(reference := required_reference(own, options.ref))
        sums[name] = _site_sums(fit, main.name, curves, reference, options, seed + number)
    against = f"{references.pop():.4g}" if len(references) == 1 else "each site's least risk"
    is_flat = (
        options.ref == "min"
        and not replace(main, student=NORMAL).flatness_p_value() < (1 - options.level) / 2
    )
    totals = list(
        zip(side_labels(main.name, against, options.between), np.sum([*sums.values()], axis=0), strict=True)
    )
    totals += [(name, own[0]) for name, own in sums.items() if len(sums) > 1]
    rows = tuple(burden_row(label, own, options.level, is_flat, options.as_observed) for label, own in totals)
    source = Message(
        "curve-from-pooling",
        "The effect is {curve}.",
        curve=Safe("the pooled curve" if site is None else f"the best prediction for {site}"),
    )
    has_lags = any(len(fit.record.response_curves[main.name].lags) > 1 for fit in fits.values())
    notes = (source, *burden_notes(main.name, against, has_lags, True, options, seed))
    alerts = (undetermined_reference([main.name]),) if is_flat else ()
    return (rows, notes, alerts), sum(fit.n_events for fit in fits.values())


def _curve_and_data(
    given: Fit | PooledCurve, pooled: PooledCurve | None, site: str | None, term: str | None
) -> tuple[FittedCurve, dict[str, Fit]]:
    if isinstance(given, PooledCurve) and pooled is None:
        main, fits = curve_and_fits(given, site)
    elif isinstance(pooled, PooledCurve) and not isinstance(given, PooledCurve):
        require_fit(given)
        main, fits = curve_and_fits(pooled, site)[0], {str(site): given}
    else:
        raise UsageError(
            "site= and pooled= go with a curve from pool(): attributable(pooled, site=), or "
            "attributable(fit, pooled=pooled, site=).",
            code="conflicting-options",
        )
    if term not in (None, main.name):
        raise UsageError(f"It is not {term!r} that was pooled. Leave out term=.", code="conflicting-options")
    if not fits or any(fit._origin is None for fit in fits.values()):
        raise UsageError(
            Message(
                "data-needed",
                "This needs each day's events, which a saved fit does not hold. Save the pooled curve, and "
                "at the site call attributable(fit, pooled=sf.load(path), site=) on the fit with its data.",
            )
        )
    return main, fits


def _at_site(main: FittedCurve, fit: Fit, is_its_own: bool) -> FittedCurve:
    """The same coefficients on the fit's basis, whose knots are its own if they are at percentiles."""
    curve = FittedCurve.of(fit.record, main.name).curve.summed()[0]
    if len(curve.parts) != len(main.curve.parts) or not all(
        own.lags == part.lags and (own.basis.is_like(part.basis) if is_its_own else own.shares_basis(part))
        for own, part in zip(curve.parts, main.curve.parts, strict=True)
    ):
        raise UsageError(
            Message(
                "site-bases-differ",
                "This fit's shape, knots or lags are not those that were pooled. Give the site's own fit.",
            )
        )
    return replace(main, curve=curve)


def _site_sums(fit: Fit, name: str, curves: Array, ref: float, options: BurdenOptions, seed: int) -> Array:
    """`curves` has the estimate of the summed coefficients, and then a row for each draw."""
    groups, events = groups_and_events(fit, name)
    group = next(found for found in groups if found.name == name)
    sides, names = events.contrasts(group, ref, options.between), np.array(events.plan.matrix.names)
    used = np.any([side.rows.any(axis=0) for side in sides], axis=0) | np.isin(names, group.curve.columns)
    coef, covariance = finite_estimates(fit, list(names[used]))
    summing = np.zeros((curves.shape[1], len(coef)))
    summing[:, pd.Index(names[used]).get_indexer(group.curve.columns)] = group.curve.summed()[1]
    gain = np.linalg.solve(summing @ covariance @ summing.T, summing @ covariance)
    betas = coef + (curves - summing @ coef) @ gain
    betas[1:] += coefficient_draws(0 * coef, covariance - covariance @ summing.T @ gain, options.draws, seed)
    slope = pd.Series(sides[0].counts @ sides[0].rows[:, used], names[used])
    dispersion = event_dispersion(fit, slope.reindex(fit.coef.index, fill_value=0).to_numpy())
    return np.array([side.sums(used, betas.T, dispersion) for side in sides])
