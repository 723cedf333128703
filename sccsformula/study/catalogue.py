"""Everything that `show` can reach. A name in a study is only ever a key of this table."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple


class Showable(NamedTuple):
    """`home` is `module:function` in this package. Its first `models` arguments are fits."""

    home: str
    title: str
    models: int = 1
    # Whether it only draws. Anything else gives a table, and may have a plot of its own.
    draws: bool = False
    tables: tuple[str, ...] = ("table",)
    # The design that it needs, if only one will do.
    base: str | None = None

    @property
    def function(self) -> Callable[..., Any]:
        module, name = self.home.split(":")
        return attrgetter(name)(importlib.import_module(f"sccsformula.{module}"))


def _plot(home: str, title: str) -> Showable:
    return Showable(home, title, draws=True, tables=())


def _test(name: str, title: str) -> Showable:
    return Showable(f"assumptions:{name}", title, tables=("table", "tests"), base="case")


def _plot_of_cases(name: str, title: str) -> Showable:
    return _plot(f"assumptions:{name}", title)._replace(base="case")


def _cohort(name: str, title: str) -> Showable:
    return Showable(f"cohort:{name}", title, base="cohort")


def _additive(name: str, title: str) -> Showable:
    return Showable(f"additive:{name}", title)


def _of_additive_fit(method: str, title: str, draws: bool = False) -> Showable:
    return (_plot if draws else Showable)(f"designs.aalen.fit:AdditiveFit.{method}", title)


# For models with coefficients, and for no model at all.
ANALYSES = {
    "tidy": Showable("results.fit:Fit.tidy", "Coefficients on the log scale"),
    "confint": Showable("results.fit:Fit.confint", "Confidence limits on the log scale"),
    "profile": Showable("results.fit:Fit.profile", "Profile likelihood"),
    "curve": Showable("results.fit:Fit.curve", "Smooth effect on the log scale"),
    "plot": _plot("results.fit:Fit.plot", "Estimates"),
    "plot_curve": _plot("results.fit:Fit.plot_curve", "Smooth effect"),
    "plot_profile": _plot("results.fit:Fit.plot_profile", "Profile likelihood"),
    "lrtest": Showable("analyses.compare:lrtest", "Likelihood-ratio test", models=2),
    "contrast": Showable("analyses.contrasts:contrast", "Contrast"),
    "attributable": Showable("analyses.contrasts:attributable", "Attributable events"),
    "independence": _test("independence", "Independence of events"),
    "first_and_recurrences": _test("first_and_recurrences", "First events and recurrences"),
    "pre_exposure": _test("pre_exposure", "Events before exposure"),
    "terminal": _test("terminal", "Events near the end of observation"),
    "censoring": _test("censoring", "Censored and uncensored cases"),
    "time_stability": _test("time_stability", "Finer effects of time"),
    "plot_exposure_intervals": _plot_of_cases("plot_exposure_intervals", "From exposure to event"),
    "plot_time_to_end": _plot_of_cases("plot_time_to_end", "From event to end of observation"),
    "plot_gaps": _plot_of_cases("plot_gaps", "Gaps between events"),
    "plot_timelines": _plot_of_cases("plot_timelines", "Timelines of cases"),
    "mantel_haenszel": _cohort("mantel_haenszel", "Mantel-Haenszel rate ratios"),
    "baseline": _cohort("baseline", "Baseline intensity and risk"),
    "predict": _cohort("predict", "Predicted intensity and risk"),
    "population_time": Showable("cohort:population_time", "Population time"),
    "information": Showable("stratification:information", "Expected information"),
    "bias": Showable("stratification:bias", "Asymptotic bias"),
    "conditional_efficiency": Showable(
        "assumptions:conditional_efficiency", "Efficiency of the conditional method", models=0
    ),
    "sample_size": Showable("analyses.planning:sample_size", "Events needed", models=0),
    "power": Showable("analyses.planning:power", "Power", models=0),
    "detectable": Showable("analyses.planning:detectable", "Detectable relative incidence", models=0),
}
ADDITIVE_ANALYSES = {
    "tidy": _of_additive_fit("tidy", "Cumulative coefficients"),
    "cumulative": _of_additive_fit("cumulative", "Cumulative coefficients"),
    "cumulative_se": _of_additive_fit("cumulative_se", "Errors of the cumulative coefficients"),
    "tests": _of_additive_fit("tests", "Tests of no effect"),
    "expected_frailty": _of_additive_fit("expected_frailty", "Expected frailties"),
    "plot": _of_additive_fit("plot", "Cumulative coefficients", draws=True),
    "plot_events": _of_additive_fit("plot_events", "Events and dropout", draws=True),
    "bands": _additive("bands", "Simultaneous bands"),
    "constancy": _additive("constancy", "Tests of constant effects"),
    "residuals": _additive("residuals", "Martingale residuals"),
    "frailty_by_period": _additive("frailty_by_period", "Frailty by period"),
    "rank_test": _additive("rank_test", "Rank test between clusters"),
    "cluster_effects": _additive("cluster_effects", "Effects of clusters"),
    "cluster_baselines": _additive("cluster_baselines", "Baselines by cluster"),
    "cluster_rates": _additive("cluster_rates", "Rates by cluster and period"),
}
