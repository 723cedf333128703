"""Coverage of calibrated intervals: python -m benchmarks.validate_network"""

import warnings

import numpy as np
import pandas as pd

import sccsformula as sf
from benchmarks.markdown import print_table
from benchmarks.sizes import few, sized

RUNS = sized(400, 2)
HELD_OUT = sized(50, 2)


def covered(table: pd.DataFrame, kind: str = "") -> float:
    return float(((table[f"{kind}ci_lower"] <= 0) & (table[f"{kind}ci_upper"] >= 0)).mean())


def percent(shares: list[float]) -> str:
    return f"{100 * np.mean(shares):.1f} ({100 * np.std(shares) / np.sqrt(len(shares)):.1f})"


def normal_estimates(controls: int, mean: float, sd: float) -> list[object]:
    rng, before, after = np.random.default_rng(controls), [], []
    for _ in range(RUNS):
        error = rng.uniform(0.05, 0.4, controls + HELD_OUT)
        table = pd.DataFrame({"estimate": rng.normal(mean, np.hypot(sd, error)), "std_error": error})
        held_out = sf.calibrate(table, table.index < controls).table[controls:]
        before.append((held_out["estimate"].abs() <= 1.959964 * held_out["std_error"]).mean())
        after.append(covered(held_out, "calibrated_"))
    return ["Normal estimates", controls, f"{mean}, {sd}", percent(before), percent(after)]


def screened_outcomes(runs: int, controls: int, cases: int = 400) -> list[object]:
    """Case series whose recorded rate on days 1 to 28 is biased by a factor of each outcome's own."""
    rng, before, after = np.random.default_rng(1), [], []
    outcomes = controls + HELD_OUT
    for _ in range(runs):
        ratio = np.exp(rng.normal(0.2, 0.2, outcomes)).repeat(cases)
        exposed = rng.random(len(ratio)) < 28 * ratio / (28 * ratio + 337)
        event = np.where(exposed, rng.integers(1, 29, len(ratio)), rng.integers(29, 366, len(ratio)))
        data = pd.DataFrame({"event": (event + 99) % 365 + 1, "code": np.arange(outcomes).repeat(cases)})
        data = data.assign(id=data.index, start=1, end=365, expo=100)
        found = sf.screen("event ~ expo(1:28) | case(id)", data, each="code", workers=1)
        held_out = sf.calibrate(found, f"code < {controls}").table[controls:]
        before.append(covered(held_out))
        after.append(covered(held_out, "calibrated_"))
    return [f"Screens of {cases} cases", controls, "0.2, 0.2", percent(before), percent(after)]


def main() -> None:
    warnings.simplefilter("ignore", sf.SccsWarning)
    rows = [normal_estimates(controls, 0.2, 0.2) for controls in few((5, 10, 15, 25, 50, 100))]
    rows += [normal_estimates(50, 0, 0), screened_outcomes(sized(15, 1), sized(50, 10))]
    header = ["Data", "Controls", "Mean and sd of the error", "Coverage before, %", "Coverage after, %"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
