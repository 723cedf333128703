"""What a fit to a whole cohort can tell beyond its rate ratios.

`predict` and `baseline` give absolute rates, `mantel_haenszel` gives ratios that need no model of time,
and `population_time` shows who was at risk when.
"""

from sccsformula.cohort.population import population_time
from sccsformula.cohort.rates import baseline, mantel_haenszel, predict

__all__ = ["baseline", "mantel_haenszel", "population_time", "predict"]
