"""`show`, and everything that it can reach. A name in a study is only ever a key of the tables here."""

from __future__ import annotations

import functools
import pkgutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from sccsformula.errors import FormulaError, UsageError, near_miss
from sccsformula.language import ir
from sccsformula.messages import counted
from sccsformula.study.arguments import Signature
from sccsformula.study.statements.presentation import PAPER_TABLES
from sccsformula.study.step import Release, Step, StudyStatement, Work

if TYPE_CHECKING:
    from sccsformula.designs.base import Design
    from sccsformula.study.scope import Scope

_NEEDS: dict[str, Callable[[Design], bool]] = {
    "case(id)": lambda design: design.is_case_series,
    "cohort(id)": lambda design: not design.self_controlled,
}


@dataclass(frozen=True)
class ShowStatement(StudyStatement):
    syntax = "show {call:call}"
    example = "show analysis(m, name=value)"
    help = "Runs one analysis, or draws one plot."

    call: ir.Call

    def prepare(self, scope: Scope) -> Step:
        if self.call.name in PAPER_TABLES:
            return PAPER_TABLES[self.call.name](self, self.call, scope)
        match self.call.arguments:
            case (ir.Name(name), *_) if name in scope.pools:
                return self._of_pooled_curve(name, scope)
        call, analysis = self.call, _analysis(self.call, scope)
        models, rest = call.arguments[: analysis.models], call.arguments[analysis.models :]
        signature = Signature.of(f"{call.name}()", analysis.function, skip=analysis.models)
        if models:
            options = scope.options_on(models[0], signature, rest, call)
        else:
            options = signature.values(scope.written_out(rest), call)
        if "labels" in signature.parameters:
            options["labels"] = {**scope.labels, **(options.get("labels") or {})}
        names = [model.name for model in models if isinstance(model, ir.Name)]
        subject = ", ".join(names)
        title = f"{analysis.title}: {subject}" if subject else analysis.title
        run = functools.partial(_run, analysis, names, options)
        release = analysis.release if models else Release.WHOLE
        return Step(
            self, subject, title, run, analysis.tables, release, tuple(names), section=analysis.section
        )

    def _of_pooled_curve(self, name: str, scope: Scope) -> Step:
        from sccsformula.results.pooled_curve import PooledCurve

        call = self.call
        if call.name not in POOLED_ANALYSES:
            message = f"Of a pooled curve, show has {', '.join(POOLED_ANALYSES)}."
            raise FormulaError(message, call.span, code="unknown-analysis")
        analysis = POOLED_ANALYSES[call.name]
        signature = Signature.of(f"{call.name}()", analysis.function, skip=1, without=("pooled",))
        options = signature.values(scope.written_out(call.arguments[1:]), call)

        def run(work: Work) -> Any:
            if not isinstance(work.shown[name], PooledCurve):
                raise UsageError(
                    f"{name} pools a coefficient. For a curve, name it with term=.", code="no-curve"
                )
            return _result(analysis, [work.shown[name]], options, work)

        return Step(self, name, f"{analysis.title}: {name}", run, analysis.tables, analysis.release)


def _analysis(call: ir.Call, scope: Scope) -> Showable:
    every = ADDITIVE_ANALYSES | ANALYSES
    if call.name not in every:
        known = sorted([*every, *PAPER_TABLES])
        hint = near_miss(call.name, known, "`{}(`") or f" It has {', '.join(known)}."
        raise FormulaError(f"show has no analysis `{call.name}`.{hint}", call.span, code="unknown-analysis")
    count = every[call.name].models
    models = call.arguments[:count]
    if len(models) < count or not all(isinstance(model, ir.Name) for model in models):
        message = f"{call.name}() starts with the name of {counted(count, 'model')}."
        raise FormulaError(message, call.span, code="missing-argument")
    suited = ANALYSES
    for model in models:
        suited = ADDITIVE_ANALYSES if scope.is_additive(model) else ANALYSES
        if call.name not in suited:
            kind = "is not for" if call.name in ANALYSES else "is only for"
            raise FormulaError(
                f"{call.name}() {kind} additive models, those of aalen(id).", model.span, code="wrong-design"
            )
        if (needs := suited[call.name].needs) and not _NEEDS[needs](scope.fitted(model).design):
            raise FormulaError(f"{call.name}() needs a model of {needs}.", model.span, code="wrong-design")
    return suited[call.name]


def _run(analysis: Showable, names: Sequence[str], options: dict[str, Any], work: Work) -> Any:
    if work.disclosure is None or analysis.release is not Release.WHOLE:
        return _result(analysis, [work.fits[name] for name in names], options, work)
    try:
        return _result(analysis, [work.shown[name] for name in names], options, work)
    except UsageError:
        # Unless the whole fit is refused too, it is a withheld part that was asked for.
        _result(analysis, [work.fits[name] for name in names], options, work)
        return work.disclosure.left_out(analysis.tables)


def _result(analysis: Showable, fits: Sequence[Any], options: dict[str, Any], work: Work) -> Any:
    call = functools.partial(work.call, analysis.function, *fits, **options)
    if not analysis.draws:
        return call()
    from sccsformula.plots.canvas import images
    from sccsformula.report.findings import Picture

    return Picture(tuple(images(call)))


class Showable(NamedTuple):
    """`home` is the function's public name. Its first `models` arguments are fits."""

    home: str
    title: str
    models: int = 1
    # Whether it only draws. Anything else gives a table, and may have a plot of its own.
    draws: bool = False
    tables: tuple[str, ...] = ("table",)
    # The design that it needs, if only one will do.
    needs: str | None = None
    release: Release = Release.NOTHING
    section: str = "results"
    module: str = "sccsformula"

    @property
    def function(self) -> Callable[..., Any]:
        return pkgutil.resolve_name(f"{self.module}:{self.home}")


def _by_name(*analyses: Showable) -> dict[str, Showable]:
    return {analysis.home.rpartition(".")[2]: analysis for analysis in analyses}


_plot = functools.partial(Showable, draws=True, tables=())
_plot_of_cases = functools.partial(_plot, needs="case(id)", section="checks")
_test = functools.partial(
    Showable, tables=("table", "tests"), needs="case(id)", release=Release.SAFE_PARTS, section="checks"
)
_estimates = functools.partial(Showable, release=Release.SAFE_PARTS)
_cohort = functools.partial(Showable, needs="cohort(id)")

_OF_ANY_MODEL = (
    Showable("methods", "Methods", release=Release.WHOLE, section="methods"),
    _plot("diagram", "The design, not to scale", release=Release.WHOLE, section="diagram"),
)
# For models with coefficients, and for no model at all.
ANALYSES = _by_name(
    *_OF_ANY_MODEL,
    _estimates("Fit.tidy", "Coefficients on the log scale", section="appendix"),
    _estimates("Fit.confint", "Confidence limits on the log scale", section="appendix"),
    Showable("Fit.profile", "Profile likelihood", section="appendix"),
    Showable("Fit.curve", "Smooth effect on the log scale", release=Release.WHOLE, section="appendix"),
    _plot("Fit.plot", "Estimates", release=Release.WHOLE),
    _plot("Fit.plot_curve", "Smooth effect", release=Release.WHOLE),
    Showable("Fit.least_risk", "Value of least risk", release=Release.WHOLE),
    _plot("Fit.plot_lags", "Effect by lag", release=Release.WHOLE),
    _plot("Fit.plot_surface", "Effect by value and lag", release=Release.WHOLE),
    _plot("Fit.plot_profile", "Profile likelihood"),
    _estimates("lrtest", "Likelihood-ratio test", models=2),
    _estimates("wald", "Joint Wald tests"),
    _estimates("contrast", "Contrast"),
    Showable("attributable", "Attributable events", release=Release.IF_ROUNDED),
    _test("assumptions.independence", "Independence of events"),
    _test("assumptions.first_and_recurrences", "First events and recurrences"),
    _test("assumptions.pre_exposure", "Events before exposure"),
    _test("assumptions.terminal", "Events near the end of observation"),
    _test("assumptions.censoring", "Censored and uncensored cases"),
    _estimates("assumptions.overdispersion", "Overdispersion", section="checks"),
    _estimates("assumptions.autocorrelation", "Autocorrelation", section="checks"),
    _test("assumptions.yearly_cycle", "The yearly cycle"),
    _test("assumptions.time_stability", "Finer effects of time"),
    Showable("assumptions.observed_against_expected", "Observed against expected events", section="checks"),
    _plot_of_cases("assumptions.plot_exposure_intervals", "From exposure to event"),
    _plot_of_cases("assumptions.plot_time_to_end", "From event to end of observation"),
    _plot_of_cases("assumptions.plot_gaps", "Gaps between events"),
    _plot_of_cases("assumptions.plot_timelines", "Timelines of cases"),
    _cohort("cohort.mantel_haenszel", "Mantel-Haenszel rate ratios"),
    _cohort("cohort.baseline", "Baseline intensity and risk"),
    _cohort("cohort.predict", "Predicted intensity and risk"),
    Showable("cohort.population_time", "Population time"),
    Showable("stratification.information", "Expected information"),
    Showable("stratification.bias", "Asymptotic bias"),
    Showable("assumptions.conditional_efficiency", "Efficiency of the conditional method", models=0),
    Showable("sample_size", "Events needed", models=0),
    Showable("power", "Power", models=0),
    Showable("detectable", "Detectable relative incidence", models=0),
)
_pooled = functools.partial(Showable, release=Release.WHOLE, module="sccsformula.results.pooled_curve")
POOLED_ANALYSES = _by_name(
    _pooled("PooledCurve.curve", "Pooled curve on the log scale"),
    _pooled("PooledCurve.least_risk", "Value of least risk"),
    _pooled("PooledCurve.plot", "Pooled curve", draws=True, tables=()),
    ANALYSES["attributable"],
)
ADDITIVE_ANALYSES = _by_name(
    # What a minimum count leaves of an additive fit is no fit, so nothing can be made from it.
    *(own._replace(release=Release.NOTHING) for own in _OF_ANY_MODEL),
    Showable("AdditiveFit.tidy", "Cumulative coefficients"),
    Showable("AdditiveFit.cumulative", "Cumulative coefficients"),
    Showable("AdditiveFit.cumulative_se", "Errors of the cumulative coefficients"),
    Showable("AdditiveFit.tests", "Tests of no effect"),
    Showable("AdditiveFit.expected_frailty", "Expected frailties"),
    _plot("AdditiveFit.plot", "Cumulative coefficients"),
    _plot("AdditiveFit.plot_events", "Events and dropout"),
    Showable("additive.bands", "Simultaneous bands"),
    Showable("additive.constancy", "Tests of constant effects"),
    Showable("additive.residuals", "Martingale residuals"),
    Showable("additive.frailty_by_period", "Frailty by period"),
    Showable("additive.rank_test", "Rank test between clusters"),
    Showable("additive.cluster_effects", "Effects of clusters"),
    Showable("additive.cluster_baselines", "Baselines by cluster"),
    Showable("additive.cluster_rates", "Rates by cluster and period"),
)
