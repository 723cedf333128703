"""Seeded data generators, and a runner that repeats them under any formula."""

from sccsformula.simulate.additive import additive_cohort, diarrhoea_cohort
from sccsformula.simulate.case_series import standard
from sccsformula.simulate.event_dependence import (
    added_exposures,
    delayed_exposures,
    early_censoring,
    removed_exposures,
)
from sccsformula.simulate.frames import Simulated
from sccsformula.simulate.infants import vaccinated_cohort
from sccsformula.simulate.outcome import Simulation
from sccsformula.simulate.pairs import event_dependent_pairs, frailty_pairs, planar_pairs
from sccsformula.simulate.runner import GENERATORS, run
from sccsformula.simulate.series import stratified_series

__all__ = [
    "GENERATORS",
    "Simulated",
    "Simulation",
    "added_exposures",
    "additive_cohort",
    "delayed_exposures",
    "diarrhoea_cohort",
    "early_censoring",
    "event_dependent_pairs",
    "frailty_pairs",
    "planar_pairs",
    "removed_exposures",
    "run",
    "standard",
    "stratified_series",
    "vaccinated_cohort",
]
