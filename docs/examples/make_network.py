"""Writes the three sites in network/, which are simulated: no real person is in them.

Times are days from the start of the study. On days 1 to 28 after the vaccine, the rate of `neuritis` is
doubled at every site. The vaccine has no effect on the 20 controls, but people are seen more often after
it, so each control's recorded rate is raised by a factor of its own, about 1.25. Neuritis is always recorded.
"""

from pathlib import Path

import numpy as np
import pandas as pd

DAYS = np.arange(1, 366)
# People, events of neuritis, and events of each control.
SITES = {"north": (500, 260, 60), "south": (400, 160, 50), "island": (120, 9, 12)}

rng = np.random.default_rng(7)
ratios = {"neuritis": 2.0} | {f"control{k:02}": np.exp(rng.normal(0.22, 0.15)) for k in range(1, 21)}
for site, (n_people, n_outcome, n_control) in SITES.items():
    ids, vaccinated = np.arange(1, n_people + 1), rng.integers(30, 300, n_people)
    at_risk = (vaccinated[:, None] < DAYS) & (vaccinated[:, None] + 28 >= DAYS)
    events = []
    for code, ratio in ratios.items():
        rate = (np.where(at_risk, ratio, 1) * np.where(DAYS > 180, 1.3, 1)).ravel()
        drawn = rng.choice(
            rate.size, n_outcome if code == "neuritis" else n_control, False, rate / rate.sum()
        )
        person, day = np.unravel_index(drawn, at_risk.shape)
        events.append(pd.DataFrame({"id": ids[person], "day": DAYS[day], "code": code}))
    tables = {
        "people": pd.DataFrame({"id": ids, "start": 1, "end": 365, "vaccine": vaccinated}),
        "diagnoses": pd.concat(events).sort_values(["id", "day"]),
    }
    Path("network", site).mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        table.to_csv(f"network/{site}/{name}.csv", index=False, lineterminator="\n")
