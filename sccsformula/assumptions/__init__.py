"""Tests and plots of the assumptions of a self-controlled case series. `fit.check()` runs them all."""

from sccsformula.assumptions.counts import CountTest, autocorrelation, overdispersion
from sccsformula.assumptions.displays import (
    plot_exposure_intervals,
    plot_gaps,
    plot_time_to_end,
    plot_timelines,
)
from sccsformula.assumptions.observation import censoring, pre_exposure, terminal
from sccsformula.assumptions.recurrence import conditional_efficiency, first_and_recurrences, independence
from sccsformula.assumptions.scan import observed_against_expected
from sccsformula.assumptions.stability import time_stability, yearly_cycle
from sccsformula.assumptions.verdicts import Checks

__all__ = [
    "Checks",
    "CountTest",
    "autocorrelation",
    "censoring",
    "conditional_efficiency",
    "first_and_recurrences",
    "independence",
    "observed_against_expected",
    "overdispersion",
    "plot_exposure_intervals",
    "plot_gaps",
    "plot_time_to_end",
    "plot_timelines",
    "pre_exposure",
    "terminal",
    "time_stability",
    "yearly_cycle",
]
