"""A few dozen ordinary formulas, from files to a printed summary, at one size and at ten times it.

Usage: python -m benchmarks.formulas [--people 1000] [--seed 1] [--only TEXT]

Each exposure, adjustment and design of a case series below is drawn at least once; the seed decides what goes
with what. Times are CPU seconds, so that they do not depend on the number of cores. Linux only.
"""

import argparse
import itertools
import signal
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import sccsformula as sf
from benchmarks.fresh import in_fresh_process, memory
from benchmarks.markdown import print_table
from benchmarks.sizes import sized
from sccsformula.progress import no_progress

PLAIN = "event ~ age(6) + expo(0:28) | case(id) + born(dob)"
EXPOSURES = [
    "expo(0:14, 15:28) + pre(14)",
    "sex / expo(0:28)",
    "weight * expo(0:28)",
    "cut(weight, [-1, 0, 1]) / expo(0:28)",
    "expo(0:42, spline=8)",
    "expo([expo, second], 0:14, by_dose=true)",
    "expo(vac$date, 1:28, by=vac$brand, by_dose=true)",
    "expo(rx$start, 0:stop, stop=rx$end, gap=30)",
    "expo(rx$start, 0:stop, stop=rx$end, by=rx$drug)",
    'expo(rx$start, 0:29, where=rx$drug == "d1", overlap=add)',
    "expo(0:28) + terminal(30)",
]
ADJUSTMENTS = [
    "age(10)",
    "age(every=2y) + season(month)",
    "age(spline=5) + season(spline=4) + calendar(spline=5)",
    "age(spline=10, smoothing=auto)",
    "calendar(month)",
    "calendar(quarter) + weekday()",
    "age(poly=2) + season(quarter)",
    "env(air$temp, time=date, by=area, lag=0:2)",
]
DESIGNS = [
    "case(id)",
    "case(id) + first()",
    "case(id) + washout(28)",
    "case(id) + strata(year)",
    "case(id) + strata(spell) + without(stays$first, stays$last)",
    "case(id) + within(2011-01-01, 2013-12-31)",
    "case(id) + base(20)",
    "case(id) + cluster(area)",
    "case(id) + without(expo - 14, expo - 1)",
    "cohort(id)",
    "cohort(id) + base(20)",
]
# Those that need particular terms, with the table that each reads.
OTHERS = {
    "people": [
        "event ~ age(6) + expo(0:28) + diag(delta=42) | case(id) + born(dob)",
        "event ~ age(spline=5) + season(spline=4) + expo(0:28) + diag(delta=42) | case(id) + born(dob)",
        "event ~ calendar(6) + expo(0:28) + diag(delta=20, kernel=gaussian) | case(id)",
        "event ~ season(quarter) + expo([expo, second], 0:28) | case(id) + curtailed()",
        "event ~ age(6) + expo(0:28) | case(id) + born(dob) + first() + censored(died)",
        "event ~ age(spline=5) + expo(0:28) | case(id) + born(dob) + first() + censored(died)",
        "event ~ env(air$temp, time=date, by=area) | case(id) + strata(month) + lookback()",
        "event ~ calendar(free) + expo(0:28) | case(id)",
        "event ~ age(spline=5) + season(spline=4) + expo(0:28) | case(id) + born(dob) + time(continuous)",
        "event ~ age(spline=5) + weekday() + expo(0:28) | case(id) + born(dob)",
        "event ~ expo(0:28) + penalize(expo(rx$start, 0:29, by=rx$drug)) | case(id)",
        "event ~ env(air$temp, time=date, by=area, lags=0:10, shape=ns(df=3), lag_shape=ns(df=3)) "
        "| case(id) + strata(month, weekday)",
        "event ~ sex + expo(0:28) + prior(levels=2) | cohort(id) + riskset(10)",
        "dx$date ~ calendar(quarter) + sex / expo(vac$date, 1:28, by=vac$brand, by_dose=true) "
        '| case(id) + where(dx$code == "a")',
    ],
    "rows": [
        "counts(y) ~ x1 + x2 + x3 + ns(x4, df=4) + treated | case(id)",
        "counts(y) ~ x1 * treated + poly(x2, 2) + offset(log(days)) | cohort(id) + cluster(area)",
        "counts(y, time=date) ~ env(x1, lag=0:1) + weekday() | case(id) + strata(month)",
        "counts(status) ~ x1 + x2 + treated | matched(id)",
        "Surv(start, stop, status) ~ x1 + treated + log(stop) | cohort(id)",
        "Surv(start, stop, status) ~ x1 + treated | cohort(id) + riskset(ties=efron) + strata(sex)",
        "Surv(start, stop, status) ~ x1 + treated + treated:log(stop) | cohort(id) + riskset()",
        "Surv(start, stop, status) ~ x1 + treated | aalen(id)",
        "Surv(start, stop, status) ~ const(x1) + treated | aalen(id)",
        "Surv(start, stop, status) ~ x1 + treated | aalen(id) + frailty()",
        "Surv(start, stop, status) ~ x1 + treated | aalen(id) + frailty(cluster=district)",
    ],
}
EXTRA_TABLES = ("vac", "rx", "dx", "stays", "air")
MOST_SECONDS = 60
FIRST_DAY, N_DAYS, AREAS = 14610, 1826, 40


def drawn(seed, count=22):
    rng = np.random.default_rng(seed)
    choices = (itertools.cycle(rng.permutation(options)) for options in (EXPOSURES, ADJUSTMENTS, DESIGNS))
    for k, exposure, adjustment, design in zip(range(count), *choices, strict=False):
        # Exposures and designs are equally many, so the second round would repeat the first one's pairs.
        design = DESIGNS[(DESIGNS.index(design) + k // len(DESIGNS)) % len(DESIGNS)]
        yield f"event ~ {exposure} + {adjustment} | {design} + born(dob)"


def simulated(n):
    """People observed for one to three years, with an event each and a second for a fifth of them."""
    rng, ids = np.random.default_rng(1), np.arange(n)
    # As in a database, many are there on its first day and on its last.
    start = FIRST_DAY + rng.integers(-200, 900, n).clip(31)
    length = np.minimum(rng.integers(365, 1096, n), FIRST_DAY + 1461 - start)

    def day_of(person):
        return start[person] + rng.integers(0, length[person])

    def some(each):
        return np.sort(rng.integers(0, n, int(each * n)))

    people = pd.DataFrame({"id": ids, "start": start, "end": start + length - 1, "expo": day_of(ids)})
    people["second"], people["dob"] = people["expo"] + 60, start - rng.integers(14610, 21915, n)
    people["sex"], people["area"] = rng.choice(["F", "M"], n), rng.integers(0, AREAS, n)
    people["weight"], people["died"] = rng.normal(size=n), 1 * (rng.random(n) < 0.7)
    cases = people.iloc[np.sort(np.append(ids, some(0.2)))]
    tables = {"people": cases.assign(event=day_of(cases["id"]))}
    doses = np.repeat(ids, 2)
    dose_day = people["expo"].to_numpy()[doses] + 60 * (np.arange(2 * n) % 2)
    tables["vac"] = pd.DataFrame({"id": doses, "date": dose_day, "brand": rng.choice(list("ABC"), 2 * n)})
    first = day_of(own := some(5))
    drugs = np.char.add("d", rng.integers(0, 20, len(own)).astype(str))
    tables["rx"] = pd.DataFrame({"id": own, "start": first, "end": first + 29, "drug": drugs})
    tables["dx"] = pd.DataFrame({"id": (own := some(3)), "date": day_of(own)})
    tables["dx"]["code"] = rng.choice(list("abc"), len(own))
    tables["stays"] = pd.DataFrame(
        {"id": (own := some(1)), "first": (first := day_of(own)), "last": first + 6}
    )
    area, day = np.divmod(np.arange(AREAS * N_DAYS), N_DAYS)
    temp = 10 - 8 * np.cos(2 * np.pi * day / 365.25) + 3 * rng.normal(size=len(day))
    tables["air"] = pd.DataFrame({"area": area, "date": FIRST_DAY + day, "temp": temp})
    dated = ("start", "end", "expo", "second", "dob", "event", "date", "first", "last")
    for table in tables.values():
        for name in table.columns.intersection(dated):
            table[name] = table[name].to_numpy().astype("datetime64[D]")
    return tables | {"rows": periods(people, rng)}


def periods(people, rng, each=8):
    """Consecutive rows for each person, as counts, as days of a diary and as time at risk."""
    rows = people[["id", "sex", "area"]].iloc[np.repeat(people.index, each)].reset_index(drop=True)
    rows[["x1", "x2", "x3", "x4"]] = rng.normal(size=(len(rows), 4))
    rows["treated"], rows["days"] = rng.integers(0, 2, len(rows)), rng.integers(10, 60, len(rows))
    rows["stop"] = rows.groupby("id")["days"].cumsum()
    rows["start"], rows["district"] = rows["stop"] - rows["days"], rows["id"] // 30
    rows["date"] = (FIRST_DAY + rows.index.to_numpy() % each).astype("datetime64[D]")
    # Districts share a part. Without one, its estimate is 0 at some sizes, which is far quicker to fit.
    shared = rng.gamma(0.6, 0.5, len(people))[rows["district"]]
    frailty = shared + rng.gamma(1.4, 0.5, len(people))[rows["id"]]
    rows["y"] = rng.poisson(0.3 * frailty * np.exp(0.2 * rows["x1"] + 0.3 * rows["treated"]))
    return rows.assign(status=np.minimum(rows["y"], 1))


def write_files(folder, n):
    folder.mkdir()
    for name, table in simulated(n).items():
        table.to_parquet(folder / f"{name}.parquet", index=False)


def printed(formula, table, folder):
    tables = {name: folder / f"{name}.parquet" for name in EXTRA_TABLES if f"{name}$" in formula}
    # The native solver, or else glum's second on a small fit would hide the growth.
    solver = "auto" if "penalize" in formula else "native"
    with warnings.catch_warnings(), no_progress():
        warnings.simplefilter("ignore", sf.SccsWarning)
        return str(sf.fit(formula, folder / f"{table}.parquet", tables, solver=solver))


def _give_up(*_):
    raise TimeoutError(f"It took more than {MOST_SECONDS} CPU seconds.")


def _measure(formula, table, folders):
    """CPU seconds at each size, and the bytes that the larger adds, after a tiny fit has loaded the code."""
    signal.signal(signal.SIGPROF, _give_up)
    signal.setitimer(signal.ITIMER_PROF, MOST_SECONDS)
    try:
        printed(formula, table, folders[0])
        seconds = []
        for folder in folders[1:]:
            before, started = memory("VmRSS"), time.process_time()
            printed(formula, table, folder)
            seconds.append(time.process_time() - started)
    except (sf.SccsError, TimeoutError) as error:
        return str(error).strip().splitlines()[0]
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return *np.round(seconds, 4).tolist(), max(0, memory() - before)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=sized(1000, 20))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", default="", help="only the formulas that hold this text")
    arguments = parser.parse_args()
    formulas = [(formula, "people") for formula in drawn(arguments.seed)]
    formulas += [(formula, table) for table, own in OTHERS.items() for formula in own]
    formulas = [
        (PLAIN, "people"),
        *(pair for pair in sized(formulas, formulas[:1]) if arguments.only in pair[0]),
    ]
    sizes = (sized(200, 60), arguments.people, 10 * arguments.people)
    with tempfile.TemporaryDirectory() as temporary:
        folders = [Path(temporary) / str(number) for number in range(3)]
        for folder, size in zip(folders, sizes, strict=True):
            in_fresh_process(write_files, folder, size, start="fork")
        # Whatever is loaded here is loaded in every fork.
        printed(PLAIN.replace("age(6)", "age(spline=4)"), "people", folders[0])
        found = {}
        for formula, table in formulas:
            found[formula] = in_fresh_process(_measure, formula, table, folders, start="fork")
            print(f"{len(found)}/{len(formulas)} {formula}: {found[formula]}", file=sys.stderr, flush=True)
    fitted = {formula: own for formula, own in found.items() if not isinstance(own, str)}
    rows = [
        [
            f"`{formula}`",
            f"{1e6 * large / sizes[2]:,.0f}",
            f"{large / fitted[PLAIN][1]:.1f}",
            f"{large / small:.1f}",
            f"{size / sizes[2] / 1e3:.1f}",
        ]
        for formula, (small, large, size) in sorted(fitted.items(), key=lambda item: -item[1][1])
    ]
    header = ["Formula", "µs a person", "Times the plain fit", "Growth for tenfold data", "kB a person"]
    print_table(header, rows, f"{sizes[1]:,} and {sizes[2]:,} people")
    for formula in found.keys() - fitted.keys():
        print(f"Not fitted: `{formula}`. {found[formula]}")


if __name__ == "__main__":
    main()
