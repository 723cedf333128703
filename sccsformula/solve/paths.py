"""The ways in which one likelihood can be worked out. Each value is the sentence that `explain` shows.

A choice is made in one function, and a problem's `paths` say which were taken to build it.
"""

from enum import Enum


class StrataPath(Enum):
    """Chosen by `plan.shared_strata.choose_strata`."""

    SEPARATE = "Strata are kept apart."
    SHARED = "People who share their time, series and covariates share one stratum."


class DaySumPath(Enum):
    """Chosen by `plan.nodes.choose_day_sums`."""

    INTERVALS = "Rates are summed over the intervals into which the terms cut time."
    NODES = "Rates are summed over the days at Gauss nodes between knots."
    SMOOTH_CURVE = "A curve with a value for each day is integrated as the smooth one through them."


class PatternPath(Enum):
    """Chosen by `plan.expansion.Expander.choose_patterns`."""

    SHARED = "Intervals with the same values share one row of the matrix."
    OWN = "Few intervals have the same values, so each block of people has its own rows of the matrix."
    RUNNING_TOTALS = "Time that people share is summed once, by running totals over the days."


class PairPath(Enum):
    """Chosen by `designs.case.day_lines.choose_pairs`."""

    POLYGONS = "Pairs of times are listed as polygons."
    CONVOLUTION = "Pairs of days are summed by a convolution along the days."


class RiskSetPath(Enum):
    """Chosen by `designs.cohort.grouped_sets.choose_risk_sets`."""

    ROWS = "Each row is summed over its range of risk sets."
    GROUPS = "In each risk set, people whose effects change alike with time are summed as one group."


class SolverPath(Enum):
    """Chosen by `solve.estimate.choose_solver`, or `designs.aalen.estimate.choose_additive_solver`."""

    GLUM = "The solver is glum."
    NATIVE = "The solver is native."

    @property
    def solver(self) -> str:
        """As `solver=` and `fit.solver` name it."""
        return self.name.lower()
