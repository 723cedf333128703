"""Writes the tables in drugs/, which are simulated: no real person is in them.

Everybody is followed in 2022 and 2023, or in a part of that, and the records go back a year further. The rate
of bleeding is multiplied by 1.5 during the spells of pain for which paracetamol or an NSAID is given. On top
of that, paracetamol has no effect, and an NSAID doubles the rate, or quadruples it on warfarin. Warfarin
itself doubles it. Prednisolone multiplies it by 1.5 under 20 mg a day, and by 3 from there. The NSAID is new,
and its use grows by half every five months.
"""

from pathlib import Path

import numpy as np
import pandas as pd

FIRST_DAY = np.datetime64("2022-01-01")
DAYS = np.arange(-365, 730)
PEOPLE = 2500
# Bleeds for each person and day.
RATE = 6e-4
NSAID, PARACETAMOL, WARFARIN, PREDNISOLONE = "M01AH05", "N02BE01", "B01AA03", "H02AB06"

rng = np.random.default_rng(1)
start = np.where(rng.random(PEOPLE) < 0.05, rng.integers(0, 300, PEOPLE), 0)
end = np.where(rng.random(PEOPLE) < 0.05, rng.integers(400, DAYS[-1], PEOPLE), DAYS[-1])
# Frail people get more of every drug, and bleed more.
frailty = rng.gamma(4, 1 / 4, PEOPLE)
fills = []


def prescribe(atc, courses, *, supply, most_fills, mg, per_day, growth=1.0):
    """Records the fills of about `courses` a person, and gives everybody's mg on each day."""
    taken, chance = np.zeros((PEOPLE, len(DAYS))), growth ** (DAYS / 150)
    for person, count in enumerate(rng.poisson(courses * frailty)):
        free = DAYS[0]
        for first in np.sort(rng.choice(DAYS, count, p=chance / chance.sum())):
            if first < free:
                continue
            strength, n_fills = rng.choice(mg), rng.integers(1, most_fills + 1)
            for number in range(n_fills):
                # A refill is fetched a few days early.
                day = first + number * supply - (rng.integers(0, 5) if number else 0)
                fills.append((person, day, atc, strength, supply * per_day, per_day))
            taken[person, (first <= DAYS) & (first + n_fills * supply > DAYS)] = strength * per_day
            free = first + n_fills * supply + 30
    return taken


nsaid = prescribe(NSAID, 1.3, supply=30, most_fills=2, mg=[60], per_day=1, growth=1.5) > 0
paracetamol = prescribe(PARACETAMOL, 1.0, supply=45, most_fills=1, mg=[500], per_day=4) > 0
warfarin = prescribe(WARFARIN, 0.2, supply=120, most_fills=4, mg=[5], per_day=1) > 0
steroid = prescribe(PREDNISOLONE, 0.7, supply=60, most_fills=1, mg=[5, 20], per_day=2)

ratio = np.where(nsaid | paracetamol, 1.5, 1) * np.where(nsaid, np.where(warfarin, 4, 2), 1)
ratio *= np.where(warfarin, 2, 1) * np.select([steroid >= 20, steroid > 0], [3, 1.5], 1)
bled = np.nonzero(rng.random(ratio.shape) < RATE * frailty[:, None] * ratio)
diagnoses = [
    (person, DAYS[day], rng.choice(["K920", "K921", "K922"])) for person, day in zip(*bled, strict=True)
]
for icd, share in (("C189", 0.03), ("C509", 0.03), ("N390", 0.1)):
    diagnoses += [(person, rng.choice(DAYS), icd) for person in np.flatnonzero(rng.random(PEOPLE) < share)]


def dates(days):
    return FIRST_DAY + np.asarray(days).astype("timedelta64[D]")


def recorded(rows, columns):
    table = pd.DataFrame(rows, columns=["id", "date", *columns]).sort_values(["id", "date"])
    table = table[table["date"] <= end[table["id"]]]
    return table.assign(id=table["id"] + 1, date=dates(table["date"]))


prescriptions = recorded(fills, ["atc", "mg", "quantity", "per_day"])
# The pharmacy often leaves out a dose of one a day.
unwritten = (prescriptions["per_day"] == 1) & (rng.random(len(prescriptions)) < 0.3)
people = {"id": np.arange(1, PEOPLE + 1), "sex": rng.choice(["F", "M"], PEOPLE)}
tables = {
    "people": pd.DataFrame(people | {"start": dates(start), "end": dates(end)}),
    "prescriptions": prescriptions.assign(per_day=prescriptions["per_day"].astype("Int64").mask(unwritten)),
    "diagnoses": recorded(diagnoses, ["icd"]),
    "bleeding": pd.DataFrame({"code": ["K920", "K921", "K922"]}),
}
Path("drugs").mkdir(exist_ok=True)
for name, table in tables.items():
    table.to_csv(f"drugs/{name}.csv", index=False, lineterminator="\n")
