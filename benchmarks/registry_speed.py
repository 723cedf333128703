"""A registry study from the tables as delivered, against the same model on tables prepared by hand.

python -m benchmarks.registry_speed [--people 1000000] [--repeats 3]

The extract is simulated: a fifth of the diagnoses have the study's code. Preparing picks the code, clips
observation to the study period and to death, puts the events in the people's rows and numbers the doses.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import sccsformula as sf
from benchmarks.markdown import print_table
from benchmarks.sizes import sized

FIRST, LAST = pd.Timestamp("2020-10-01"), pd.Timestamp("2022-03-31")
DELIVERED = (
    "dx$date ~ calendar(quarter) + sex / expo(vac$date, 1:28, by=vac$brand, by_dose=true) | case(id)"
    ' + obs(start, min(end, death)) + within(2020-10-01, 2022-03-31) + where(dx$code == "myo")'
)
PREPARED = (
    "date ~ calendar(quarter) + sex / expo(vac$date, 1:28, by=vac$brand:vac$dose, overlap=latest) | case(id)"
)


def extract(size):
    rng = np.random.default_rng(1)

    def days(origin, low, high, count):
        return origin + pd.to_timedelta(rng.integers(low, high, count), "D")

    people = pd.DataFrame({"id": np.arange(size), "sex": rng.choice(["F", "M"], size)})
    people["start"], people["end"] = days(FIRST, -2000, 100, size), days(LAST, -200, 2000, size)
    people["death"] = days(FIRST, 100, 900, size).where(rng.random(size) < 0.03)
    first = pd.DataFrame({"id": people.id, "date": days(FIRST, 90, 300, size)})
    first = first.assign(brand=rng.choice(["A", "B", "C"], size))[rng.random(size) < 0.8]
    second = first.assign(date=first.date + pd.to_timedelta(rng.integers(21, 90, len(first)), "D"))
    vac = pd.concat([first, second[rng.random(len(second)) < 0.9]]).sort_values("id", ignore_index=True)
    dx = pd.DataFrame({"id": np.sort(rng.integers(0, size, size)), "date": days(FIRST, -200, 700, size)})
    dx["code"] = rng.choice(["myo", "b", "c", "d", "e"], size)
    return people, {"dx": dx, "vac": vac}


def prepared(people, tables, cases_only):
    people = people.assign(
        start=people.start.clip(lower=FIRST), end=people[["end", "death"]].min(axis=1).clip(upper=LAST)
    )
    dx = tables["dx"]
    events = dx[dx.code == "myo"].merge(people, on="id").query("start <= date <= end")[["id", "date"]]
    data = people.drop(columns="death").merge(events, on="id", how="inner" if cases_only else "left")
    vac = tables["vac"][tables["vac"].id.isin(data.id)].sort_values(["id", "date"])
    return data, {"vac": vac.assign(dose=vac.groupby("id").cumcount() + 1)}


def timed(work, repeats):
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return float(np.median(seconds)), result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=sized(1_000_000, 3000))
    parser.add_argument("--repeats", type=int, default=sized(3, 1))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sf.SccsWarning)
    people, tables = extract(arguments.people)
    everybody, cases = prepared(people, tables, False), prepared(people, tables, True)
    own, fit = timed(lambda: sf.fit(DELIVERED, people, tables), arguments.repeats)
    rows = [["As delivered", f"{own:.2f}", "1", ""]]
    for title, work in {
        "Prepared, everybody": lambda: sf.fit(PREPARED, *everybody),
        "Prepared, cases only": lambda: sf.fit(PREPARED, *cases),
        "Cases only, with the preparing in pandas": lambda: sf.fit(PREPARED, *prepared(people, tables, True)),
    }.items():
        seconds, peer = timed(work, arguments.repeats)
        gap = np.abs(np.sort(fit.coef) - np.sort(peer.coef)).max()
        rows.append([title, f"{seconds:.2f}", f"{own / seconds:.2f}", f"{gap:.0e}"])
    title = f"{arguments.people:,} people, {fit.n_cases:,} cases"
    print_table(["Tables", "Seconds", "Delivered over this", "Largest difference"], rows, title)


if __name__ == "__main__":
    main()
