"""Bands, tests of a constant effect and residuals, and what all analyses of an additive fit share."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sccsformula.data.clock import Clock
from sccsformula.designs.aalen.design import Aalen, Clustering, clustering
from sccsformula.designs.aalen.estimate import AdditiveEstimate
from sccsformula.designs.aalen.estimate import estimate as refit
from sccsformula.designs.aalen.fit import AdditiveFit, curve, number_text, term_positions
from sccsformula.designs.aalen.influence import Resampled, resample, residual_spread
from sccsformula.designs.aalen.record import read_times, time_index
from sccsformula.designs.aalen.risk_sets import spaced
from sccsformula.designs.registry import read_model
from sccsformula.errors import ConvergenceError, DataError, LimitError, UsageError
from sccsformula.fitting import fit_request
from sccsformula.language.arguments import Column
from sccsformula.language.parser import parse_formula
from sccsformula.plan.model import Model
from sccsformula.plots import additive as plots
from sccsformula.results import stored
from sccsformula.results.fit import normal_quantile
from sccsformula.results.text import Summary, p_text
from sccsformula.terms.prior import Prior

_MOST_REPEATS = 1_000_000
_MOST_ROWS = 60
_WITHOUT_FRAILTY = "These are the curves of the model without frailty; robust errors allow for it."
_BY_PERSON = " They do not allow for its shared part, which matters for whatever differs between clusters."
_TIMES = 200
_READING = (
    "Under the right model sd stays near 1; it climbs if people differ more than the model allows.",
    "An event in a person with a tiny fitted intensity blows sd up. pooled_sd divides totals instead.",
    "no_variance counts the people left out of sd because their fitted variance is not above zero.",
)


def estimate_of(fit: Any) -> AdditiveEstimate:
    if not isinstance(fit, AdditiveFit):
        raise UsageError("This analysis takes an additive fit: one whose design is aalen(id).")
    return fit.origin.estimate


def unshrunk(fit: Any) -> AdditiveEstimate:
    """For tests, which a penalty would bias."""
    found = estimate_of(fit)
    if found.process.rows.l1.any() or found.process.rows.l2.any():
        raise UsageError("A penalty biases this analysis. Fit the model without penalize().")
    return found


def repeats(name: str, value: Any) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or not 2 <= int(value) <= _MOST_REPEATS
    ):
        raise UsageError(f"{name} must be a whole number from 2 to {_MOST_REPEATS:,}, not {value!r}.")
    return int(value)


def seed_of(fit: AdditiveFit, seed: Any) -> int:
    """`seed`, or the fit's own."""
    if seed is not None and (
        isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0
    ):
        raise UsageError(f"seed must be a whole number from 0, not {seed!r}.")
    return fit.seed if seed is None else int(seed)


def clusters_of(fit: AdditiveFit, cluster: Any) -> Clustering:
    """The clusters in the column named `cluster`, or those of the fit's frailty."""
    design = fit.origin.request.design()
    column = design.cluster if cluster is None and isinstance(design, Aalen) else None
    if column is None and not isinstance(cluster, str):
        raise UsageError('Name the column that holds the clusters, as in cluster="district".')
    return clustering(fit.origin.people, column or Column(cluster))


@dataclass(frozen=True, eq=False, repr=False)
class AdditiveAnalysis:
    """A `table`, with `notes` on how to read it and further `details` by title. Frames are copies."""

    title: str
    _table: pd.DataFrame
    notes: tuple[str, ...]
    _details: Mapping[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def table(self) -> pd.DataFrame:
        return self._table.copy()

    @property
    def details(self) -> dict[str, pd.DataFrame]:
        return {title: frame.copy() for title, frame in self._details.items()}

    def summary(self) -> Summary:
        shown = self._table.head(_MOST_ROWS).reset_index()
        columns = [[_cell(str(name), value) for value in shown[name]] for name in shown]
        rest = [f"And {len(self._table) - len(shown):,} more rows, in `table`."] * (
            len(self._table) > len(shown)
        )
        return Summary.of(
            [self.title], [list(map(str, shown)), *zip(*columns, strict=True)], [*rest, *self.notes]
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def to_dict(self) -> dict[str, Any]:
        content = {"title": self.title, "table": self._table, "notes": self.notes}
        return stored.header("additive_analysis") | stored.plain(content)


@dataclass(frozen=True, eq=False, repr=False)
class PlottedAnalysis(AdditiveAnalysis):
    _draw: Callable[..., Any] = field(kw_only=True)

    def plot(self, ax: Any = None) -> Any:
        return self._draw(ax=ax)


def _cell(column: str, value: Any) -> str:
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    if not isinstance(value, float):
        return str(value)
    if column in ("time", "cluster"):
        return f"{value:.10g}"
    return p_text(value) if column.startswith("p_") else number_text(value)


def constancy(
    fit: AdditiveFit,
    terms: Sequence[str] | None = None,
    *,
    draws: int = 1000,
    until: Any = None,
    level: float = 0.95,
    seed: int | None = None,
) -> PlottedAnalysis:
    """Test whether each effect is constant over time, by the integrated square and by the supremum.

    `until` leaves out later times, when few are at risk. The same draws give `details["bands"]`.
    """
    found, curves, notes = _resampled(fit, terms, draws, until, level, seed)
    columns = {"integrated_square": found.observed[0], "p_integrated_square": found.p_values[0]}
    columns |= {"supremum": found.observed[1], "p_supremum": found.p_values[1]}
    table = pd.DataFrame(columns, pd.Index(curves, name="term"))
    notes = (
        "A small p says that the effect changes with time: its cumulative coefficient is not a line.",
        *notes,
    )
    draw = partial(plots.cumulative, curves)
    return PlottedAnalysis("Tests of a constant effect", table, notes, {"bands": stacked(curves)}, _draw=draw)


def bands(
    fit: AdditiveFit,
    terms: Sequence[str] | None = None,
    *,
    draws: int = 1000,
    until: Any = None,
    level: float = 0.95,
    seed: int | None = None,
) -> PlottedAnalysis:
    """Cumulative coefficients with robust pointwise intervals and simultaneous bands."""
    _, curves, notes = _resampled(fit, terms, draws, until, level, seed)
    title = f"Cumulative coefficients with {100 * level:g}% pointwise (ci) and simultaneous (band) limits"
    return PlottedAnalysis(title, stacked(curves), notes, _draw=partial(plots.cumulative, curves))


def _resampled(
    fit: AdditiveFit, terms: Any, draws: int, until: Any, level: float, seed: int | None
) -> tuple[Resampled, dict[str, pd.DataFrame], tuple[str, ...]]:
    estimate, draws, seed = unshrunk(fit), repeats("draws", draws), seed_of(fit, seed)
    names, clock = fit.record.names, fit.record.clock
    normal_quantile(level)
    end = np.inf if until is None else read_times([until], clock, "until")[0]
    n_times, chosen = int(np.searchsorted(estimate.times, end, "right")), term_positions(names, terms)
    if n_times < 2:
        raise DataError(
            f"A curve needs at least two event times, and there {'is 1' if n_times else 'are none'}."
        )
    if fit.frailty:
        # Multipliers cannot follow the feedback through estimated frailties, and need none to be valid.
        estimate = refit(estimate.process.rows)
    found = resample(estimate, n_times, chosen, draws, seed)
    notes = [
        f"From {draws:,} multiplier draws by person, seed {seed}, up to time {clock.text(found.times[-1])}."
    ]
    if fit.frailty:
        notes.append(_WITHOUT_FRAILTY + _BY_PERSON * bool(fit.frailty.shared))
    if len(found.times) < n_times:
        notes.append(f"The curves are looked at on {len(found.times):,} of the {n_times:,} event times.")
    return (
        found,
        dict(zip((names[k] for k in chosen), banded(found, clock, level), strict=True)),
        tuple(notes),
    )


def banded(found: Resampled, clock: Clock, level: float) -> list[pd.DataFrame]:
    """A frame for each term, indexed by time."""
    index, frames = time_index(found.times, clock), []
    for estimate, error, width in zip(
        found.cumulative.T, found.robust_se.T, found.half_widths(level).T, strict=True
    ):
        frame = curve(pd.Series(estimate, index), pd.Series(error, index), level)
        frames.append(frame.assign(band_lower=estimate - width, band_upper=estimate + width))
    return frames


def stacked(curves: dict[Any, pd.DataFrame], name: str = "term") -> pd.DataFrame:
    return pd.concat(curves, names=[name, "time"])


def residuals(fits: AdditiveFit | Mapping[str, AdditiveFit]) -> PlottedAnalysis:
    """The standard deviation of standardised martingale residuals: at the end, and in `details["curves"]`.

    Give fits by name to compare those. One fit is compared in three forms: with fixed covariates only,
    with the dynamic covariate `prior(rate)`, and with frailty.
    """
    fits, notes = (dict(fits), []) if isinstance(fits, Mapping) else _three_forms(fits)
    if not fits:
        raise UsageError("Give a fit, or at least one by name.")
    curves = {str(name): _spread(fit) for name, fit in fits.items()}
    table = stacked({name: curve.tail(1) for name, curve in curves.items()}, "model").reset_index("time")
    title, details = (
        "Standardised martingale residuals at the last event time",
        {"curves": stacked(curves, "model")},
    )
    draw = partial(plots.residual_deviations, {name: curve["sd"] for name, curve in curves.items()})
    return PlottedAnalysis(title, table, (*_READING, *notes), details, _draw=draw)


def _spread(fit: AdditiveFit) -> pd.DataFrame:
    found = estimate_of(fit)
    pauses = spaced(len(found.times), _TIMES)[1:]
    index, columns = (
        time_index(found.times[pauses - 1], fit.record.clock),
        ["sd", "pooled_sd", "people", "no_variance"],
    )
    return pd.DataFrame(residual_spread(found, pauses), index, columns).astype(
        dict.fromkeys(columns[2:], np.int64)
    )


def _three_forms(fit: AdditiveFit) -> tuple[dict[str, AdditiveFit], list[str]]:
    estimate_of(fit)
    request, fits, notes = fit.origin.request, {}, []
    for name, text in _formulas(read_model(request.formula), fit.record.clock.dated).items():
        formula = parse_formula(text)
        try:
            same = _essence(read_model(formula)) == _essence(read_model(request.formula))
            fits[name] = (
                fit if same else fit_request(replace(request, formula=formula, solver="auto", vcov="model"))
            )
        except (ConvergenceError, DataError, LimitError) as error:
            notes.append(f"The {name} model could not be fitted. {error}")
    return fits, notes


def _essence(model: Model) -> tuple[set[str], bool]:
    return {product.text for product in model.products}, "frailty" in model.parts


def _formulas(model: Model, dated: bool) -> dict[str, str]:
    dynamic = [p.text for p in model.products if any(isinstance(term, Prior) for term in p.factors)]
    own = f"{model.formula.response} ~ {model.formula.terms}"
    fixed = own + "".join(f" - {text}" for text in dynamic)
    design = " + ".join(str(call) for name, call in model.parts.calls.items() if name != "frailty")
    # Dates have no origin to count a rate from.
    added = ", ".join(dynamic) or ("prior(count)" if dated else "prior(rate)")
    return {
        "fixed": f"{fixed} | {design}",
        f"dynamic: {added}": f"{own if dynamic else f'{own} + {added}'} | {design}",
        "frailty": f"{fixed} | {design} + {model.parts.calls.get('frailty', 'frailty()')}",
    }
