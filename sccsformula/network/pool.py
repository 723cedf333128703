"""One estimate or curve from the results of several sites."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, overload

from sccsformula.data.invented import with_notice
from sccsformula.errors import SccsWarning, UsageError, near_miss
from sccsformula.network.curves import curve_to_pool, pooled_curve
from sccsformula.network.like_bases import check_like_coefficients
from sccsformula.network.pooled import METHODS, Pooled
from sccsformula.network.pooled_estimate import Pooling, pooled_estimate
from sccsformula.network.pooled_screens import pooled_screens
from sccsformula.network.screen import Screen
from sccsformula.network.sites import is_invented, read_sites, shared_term
from sccsformula.results.pooled_curve import PooledCurve
from sccsformula.results.student import check_level


@overload
def pool(
    fits: Any,
    term: str | None = None,
    method: str = "reml",
    *,
    model: str | None = None,
    each: None = None,
    level: float = 0.95,
    interval: str | None = None,
    moderators: Any = None,
) -> Pooled | PooledCurve: ...
@overload
def pool(
    fits: Any,
    term: str | None = None,
    method: str = "reml",
    *,
    model: str | None = None,
    each: str | Sequence[str],
    level: float = 0.95,
    interval: str | None = None,
) -> Screen: ...
def pool(
    fits: Any,
    term: str | None = None,
    method: str = "reml",
    *,
    model: str | None = None,
    each: str | Sequence[str] | None = None,
    level: float = 0.95,
    interval: str | None = None,
    moderators: Any = None,
) -> Pooled | PooledCurve | Screen:
    """Pool one coefficient, or a curve, over several sites.

    Parameters
    ----------
    fits : list, dict or frame
        For each site a fit, a loaded fit or study, a screen, or the path of a JSON or CSV file; a dict names
        the sites. Or one frame with `estimate` and `std_error` on the log scale, and maybe `site` and `term`.
    term : str, optional
        The coefficient or the curve. It may be left out if the sites have one exposure term.
    method : {"reml", "dl", "fixed", "likelihood", "bayes"}
        Random effects, by REML or by DerSimonian and Laird; or a common effect, by inverse variance or by
        adding profile likelihoods; or random effects on those profiles. Only the last two count sites with
        an infinite estimate.
    model : str, optional
        Which model to take from studies that hold several.
    each : str or list of str, optional
        Columns of the sites' screens, such as "code". Each combination is then pooled on its own.
    level : float
        The level of the intervals.
    interval : {"hartung_knapp", "normal"}, optional
        By default, "reml" and "dl" allow for the variance between sites being estimated, by Hartung and
        Knapp's method. "normal" takes it as known, which is too narrow with few sites.
    moderators : frame or path, optional
        For a curve: traits of the sites that it may depend on, with their names in a column or the index.

    Returns
    -------
    Pooled
        With `estimate`, `std_error`, `ci_lower`, `ci_upper`, `tau2`, `sites` and `plot()`. With `each` it is
        a `Screen`, which `calibrate` takes. For a curve it is a `PooledCurve`, which has
        `curve(at=, ref=, site=)`, `least_risk()` and `plot()`, and which `attributable` takes.

    Examples
    --------
    >>> sites = pd.DataFrame({"estimate": [0.5, 0.7, 0.9], "std_error": 0.3})
    >>> round(sf.pool(sites, method="fixed").estimate, 2)
    0.7
    """
    check_method(method, interval)
    check_level(level)
    sites = read_sites(fits, model, term)
    pooling = Pooling(method, level, takes_tau_as_known=interval == "normal")
    result: Pooled | PooledCurve | Screen
    curve = curve_to_pool(sites if each is None else {}, term, moderators is not None)
    if curve is not None:
        result = pooled_curve(sites, curve, moderators, pooling)
    elif each is None:
        term = shared_term(sites, term)
        check_like_coefficients(sites, term)
        result = pooled_estimate(sites, term, pooling)
    else:
        result = pooled_screens(sites, [each] if isinstance(each, str) else list(each), term, pooling)
    for warning in result.warnings:
        warnings.warn(warning, SccsWarning, stacklevel=2)
    return with_notice(result) if any(map(is_invented, sites.values())) else result


def check_method(method: object, interval: object) -> None:
    if not isinstance(method, str) or method not in METHODS:
        hint = near_miss(str(method), METHODS, "{!r}")
        raise UsageError(f"method must be one of {', '.join(METHODS)}, not {method!r}.{hint}")
    if interval not in (None, "hartung_knapp", "normal"):
        raise UsageError(
            f"interval must be 'hartung_knapp' or 'normal', not {interval!r}.", code="invalid-option"
        )
    if (interval == "hartung_knapp" and method not in ("dl", "reml")) or (interval and method == "bayes"):
        raise UsageError(
            f"method={method!r} has no single estimate of the variance between sites for "
            f"interval={interval!r} to work with. Leave out interval=.",
            code="conflicting-options",
        )
