"""Whether the coefficients of a curve mean the same at every site."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from sccsformula.errors import DataError
from sccsformula.messages import Aside, Message, Safe, phrase
from sccsformula.network.sites import Site
from sccsformula.results.fit import Fit
from sccsformula.terms.response_curve import CurvePart, ResponseCurve

_SHARE_A_BASIS = phrase(
    "Give every site the same shape, knots and bounds, as in ns([10, 25], bounds=[-5, 35]), or the same "
    "percentiles, as in ns(percentiles=[10, 75, 90])."
)


def check_like_curves(curves: Mapping[str, ResponseCurve], term: str) -> None:
    """Their shapes over the lags may differ, since only the sums are pooled."""
    (first, usual), *others = curves.items()
    for site, curve in others:
        if len(curve.parts) != len(usual.parts):
            raise _unlike(term, first, site, phrase("its terms"), phrase("Fit the same terms at each site."))
        for one, other in zip(usual.parts, curve.parts, strict=True):
            if one.lags != other.lags:
                raise _unlike(term, first, site, phrase("its lags"), phrase("Give every site the same lags."))
            _check_basis(one, other, term, first, site)


def check_like_coefficients(sites: Mapping[str, Site], term: str | None) -> None:
    """A coefficient of a curve is that of one column of its basis."""
    parts: dict[str, tuple[str, CurvePart]] = {}
    for site, fit in sites.items():
        for name, curve in fit.record.all_curves.items() if isinstance(fit, Fit) else ():
            for part in curve.parts:
                if term in part.columns:
                    parts.setdefault(site, (name, part))
    for site, (name, part) in parts.items():
        first, (_, usual) = next(iter(parts.items()))
        then = phrase(" Then pool the whole curve, with term={curve!r}.", curve=name) if name != term else ""
        _check_basis(usual, part, str(term), first, site, Aside(then))
        if not _have_like_lags(usual, part):
            advice = phrase("Give every site the same lags and lag_shape.")
            raise _unlike(str(term), first, site, phrase("its shape over the lags"), advice)


def _have_like_lags(one: CurvePart, other: CurvePart) -> bool:
    bases = [part.lag_basis for part in (one, other) if part.lag_basis is not None]
    # The effect of one lag is named for it, whatever the other lags are.
    if all(np.array_equal(basis, np.eye(len(basis))) for basis in bases):
        return True
    return (
        len(bases) == 2
        and one.lags == other.lags
        and bases[0].shape == bases[1].shape
        and np.allclose(bases[0], bases[1])
    )


def _check_basis(
    one: CurvePart, other: CurvePart, term: str, first: str, site: str, then: Aside | str = ""
) -> None:
    if one.shares_basis(other):
        return
    if all(part.basis.degree == part.basis.size == 1 and not part.basis.natural for part in (one, other)):
        advice = phrase("Give every site the same per=, and the same threshold if there is one.")
        raise _unlike(term, first, site, phrase("its unit or threshold"), advice)
    knots = " against ".join(", ".join(f"{k:.4g}" for k in part.basis.breaks[:12]) for part in (one, other))
    what = phrase("its basis{_knots}", _knots=Aside(f" (bounds and knots {knots})"))
    raise _unlike(term, first, site, what, phrase("{_share}{_then}", _share=_SHARE_A_BASIS, _then=then))


def _unlike(term: str, first: str, site: str, what: Message, advice: Message) -> DataError:
    return DataError(
        Message(
            "site-bases-differ",
            "{term} does not mean the same at {first} and {site}, which differ in {_what}. {_advice}",
            term=Safe(term),
            first=Safe(first),
            site=Safe(site),
            _what=what,
            _advice=advice,
        )
    )
