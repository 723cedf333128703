"""The case series under washout(), from rare events to very frequent ones.

Usage: python -m benchmarks.validate_washout
"""

import numpy as np
import pandas as pd

import sccsformula as sf
from benchmarks.markdown import print_table, with_error
from benchmarks.sizes import few, sized

RATIO, WASHOUT, DAYS = 3, 28, 365
# The daily rate and the number of people.
SCENARIOS = ((0.0005, 600_000), (0.005, 80_000), (0.01, 50_000), (0.02, 40_000), (0.06, 20_000))


def cases(rate, people):
    rng = np.random.default_rng(0)
    exposure, frailty = rng.integers(1, 330, people), rng.gamma(2, 0.5, people)
    latest, events = np.full(people, -DAYS), []
    for day in range(1, DAYS + 1):
        chance = rate * frailty * np.where((exposure <= day) & (day <= exposure + 14), RATIO, 1)
        struck = np.flatnonzero((rng.random(people) < chance) & (day > latest + WASHOUT))
        latest[struck] = day
        events.append(pd.DataFrame({"id": struck, "event": day, "expo": exposure[struck]}))
    return pd.concat(events).assign(start=1, end=DAYS)


def ratio(formula, data):
    fit = sf.fit(formula, data, solver="native", vcov="robust")
    return with_error(np.exp(fit.coef.iloc[0]), np.exp(fit.coef.iloc[0]) * fit.se.iloc[0], 2)


def row(rate, people):
    data = cases(rate, people)
    at_risk = sf.design(f"event ~ expo(0:14) | cohort(id) + washout({WASHOUT})", data)
    split = at_risk.rows.assign(exposed=at_risk.matrix["expo[0:14]"])
    count = data["id"].nunique()
    return [
        f"{len(data) / count:.1f}",
        f"{1 - split['length'].sum() / (count * DAYS):.0%}",
        ratio("event ~ expo(0:14) | case(id)", data),
        ratio("counts(events) ~ exposed + offset(log(length)) | case(id)", split),
        ratio(f"event ~ expo(0:14) | case(id) + washout({WASHOUT})", data),
    ]


if __name__ == "__main__":
    header = ["Events per case", "Time in washouts", "Ignored", "Days dropped", "`washout()`"]
    print_table(header, [row(rate, sized(people, 100)) for rate, people in few(SCENARIOS)])
