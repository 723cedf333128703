"""A screen of 500 outcomes with 1,000 cases each, against a loop of fits: python -m benchmarks.screen_speed

The loops are timed on the first outcomes and scaled up, unless --loop 500 is given.
"""

import argparse
import time

import numpy as np
import pandas as pd

import sccsformula as sf
from benchmarks.markdown import print_table
from benchmarks.sizes import sized

FORMULA = "dx$date ~ calendar(quarter) + expo(vac$date, 1:28) | case(id)"


def extract(outcomes: int, cases: int, people: int) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    rng, first = np.random.default_rng(1), np.datetime64("2021-01-01")
    ids = np.arange(people)
    dose = rng.integers(30, 600, people)
    diagnoses = {
        "id": np.concatenate([rng.choice(people, cases, replace=False) for _ in range(outcomes)]),
        "date": first + rng.integers(0, 730, outcomes * cases),
        "code": np.repeat([f"D{k:03}" for k in range(outcomes)], cases),
    }
    tables = {
        "dx": pd.DataFrame(diagnoses).sample(frac=1, random_state=1, ignore_index=True),
        "vac": pd.DataFrame({"id": np.tile(ids, 2), "date": first + np.append(dose, dose + 42)}),
    }
    return pd.DataFrame({"id": ids, "start": first, "end": first + 729}), tables


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--outcomes", type=int, default=sized(500, 2))
    parser.add_argument("--loop", type=int, default=40, help="outcomes on which the loops are timed")
    parser.add_argument("--cpu", action="store_true", help="time the processor, and use one core only")
    options = parser.parse_args()
    clock = time.process_time if options.cpu else time.perf_counter
    data, tables = extract(options.outcomes, sized(1000, 200), sized(200_000, 500))
    codes = sorted(tables["dx"]["code"].unique())[: options.loop]

    def one(code: str, solver: str) -> float:
        return sf.fit(f'{FORMULA} + where(dx$code == "{code}")', data, tables, solver).coef["date[1:28]"]

    seconds = {}
    for solver in ("auto", "native"):
        one(codes[0], solver)
        started = clock()
        expected = [one(code, solver) for code in codes]
        seconds[f'Loop of `sf.fit`, `solver="{solver}"`'] = (
            (clock() - started) * options.outcomes / len(codes)
        )
    best_loop = min(seconds.values())
    for label, workers in (
        {"one core": 1}.items() if options.cpu else {"one core": 1, "all cores": None}.items()
    ):
        started = clock()
        found = sf.screen(FORMULA, data, tables, each="dx$code", workers=workers)
        seconds[f"`sf.screen`, {label}"] = clock() - started
        np.testing.assert_allclose(found.table["estimate"][: len(codes)], expected, atol=1e-9)
    rows = [[label, f"{own:.1f}", f"{best_loop / own:.1f}"] for label, own in seconds.items()]
    print_table(["", "Seconds", "Times as fast as the faster loop"], rows)


if __name__ == "__main__":
    main()
