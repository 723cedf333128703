"""Writes the three tables in registry/, which are simulated: no real person is in them.

The extract holds everybody who had one of three diagnoses. On days 1 to 28 after a dose, the rate of
`carditis` is multiplied by 1.5 (brand A, dose 1), 3 (A, 2), 2 (B, 1) or 6 (B, 2), alike in both sexes and at
all ages. It is higher in winter too. The vaccine has no effect on `fracture`, nor on `arrest`, which is
fatal on its day: nobody gets a dose after it.
"""

from pathlib import Path

import numpy as np
import pandas as pd

FIRST_DAY = np.datetime64("2020-10-01")
DAYS = np.arange(547)
EFFECTS = {"A": (1.5, 3.0), "B": (2.0, 6.0)}
# Events for each person and day.
RATES = {"carditis": 4e-5, "arrest": 4e-5, "fracture": 1e-5}
PEOPLE = 30_000

rng = np.random.default_rng(9)
start = np.where(rng.random(PEOPLE) < 0.08, rng.integers(0, 300, PEOPLE), 0)
end = np.where(rng.random(PEOPLE) < 0.08, rng.integers(300, DAYS[-1], PEOPLE), DAYS[-1])
brand = rng.choice(list(EFFECTS), PEOPLE, p=[0.6, 0.4])
first_dose = np.where(rng.random(PEOPLE) < 0.85, rng.integers(120, 330, PEOPLE), np.inf)
second_dose = np.where(rng.random(PEOPLE) < 0.92, first_dose + rng.integers(30, 70, PEOPLE), np.inf)
doses = np.column_stack([first_dose, second_dose])

effect = np.ones((PEOPLE, len(DAYS)), dtype=np.float32)
for number in (0, 1):
    since = DAYS - doses[:, [number]]
    own = np.array([EFFECTS[name][number] for name in brand], dtype=np.float32)
    effect = np.where((since >= 1) & (since <= 28), own[:, None], effect)
winter = np.exp(0.2 * np.cos(2 * np.pi * (DAYS - 106) / 365.25))
registered = (start[:, None] <= DAYS) & (end[:, None] >= DAYS)
happened = {
    code: registered & (rng.random(effect.shape) < rate * (effect * winter if code == "carditis" else 1))
    for code, rate in RATES.items()
}
death = np.where(happened["arrest"].any(axis=1), happened["arrest"].argmax(axis=1), np.inf)
events = pd.concat(
    pd.DataFrame({"person": person, "day": day, "code": code})
    for code, table in happened.items()
    for person, day in [np.nonzero(table & (death[:, None] >= DAYS))]
).sort_values(["person", "day"])

kept = events["person"].unique()
ids = pd.Series(np.arange(1, len(kept) + 1), kept)
# The register of doses is national, so it also holds those given before a person joined.
person, number = np.nonzero(doses[kept] < np.minimum(end, death)[kept, None])


def dates(days):
    return pd.Timestamp(FIRST_DAY) + pd.to_timedelta(np.where(np.isfinite(days), days, np.nan), "D")


tables = {
    "people": {
        "id": ids.to_numpy(),
        "sex": rng.choice(["F", "M"], len(kept)),
        "dob": dates(-rng.integers(16 * 365, 80 * 365, len(kept))),
        "start": dates(start[kept]),
        "end": dates(end[kept]),
        "death": dates(death[kept]),
    },
    "doses": {"id": person + 1, "date": dates(doses[kept[person], number]), "brand": brand[kept[person]]},
    "diagnoses": {
        "id": ids[events["person"]].to_numpy(),
        "date": dates(events["day"].to_numpy()),
        "code": events["code"].to_numpy(),
    },
}
Path("registry").mkdir(exist_ok=True)
for name, columns in tables.items():
    pd.DataFrame(columns).to_csv(f"registry/{name}.csv", index=False, lineterminator="\n")
