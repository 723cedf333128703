"""What a fit to a whole cohort can tell beyond its rate ratios."""

from sccsformula.cohort.population import population_time
from sccsformula.cohort.rates import baseline, mantel_haenszel, predict

__all__ = ["baseline", "mantel_haenszel", "population_time", "predict"]
