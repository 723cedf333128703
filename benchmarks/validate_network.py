"""Coverage of pooled and calibrated intervals: python -m benchmarks.validate_network"""

import warnings

import numpy as np
import pandas as pd

import sccsformula as sf
from benchmarks.markdown import print_table
from benchmarks.sizes import few, sized
from sccsformula.network.bayes import by_posterior
from sccsformula.network.pooling_methods import SiteLikelihood, by_weights

POOLED_RUNS = sized(2000, 2)
SPARSE_RUNS = sized(150, 1)
CALIBRATED_RUNS = sized(600, 2)
HELD_OUT = sized(25, 2)


def percent(shares: list[float]) -> str:
    return f"{100 * np.mean(shares):.1f} ({100 * np.std(shares) / np.sqrt(len(shares)):.1f})"


def covers(effect, truth: float) -> bool:
    return effect.ci_lower <= truth <= effect.ci_upper


def normal_sites(sites: int, tau: float) -> list[object]:
    rng, rows = np.random.default_rng(sites), []
    rules = [("reml", True), ("reml", False), ("dl", False)]
    for _ in range(POOLED_RUNS):
        error = rng.uniform(0.05, 0.15, sites)
        estimate = rng.normal(0, np.hypot(tau, error))
        rows.append([covers(by_weights(estimate, error, method, 0.95, known), 0) for method, known in rules])
    return [sites, tau, *map(percent, np.transpose(rows))]


def sparse_sites(sites: int, events: int, truth: float = 0.5, tau: float = 0.25) -> list[list[object]]:
    """Each site's events fall in a risk window, or in a control window that is nine times as long."""
    rng, values, found = np.random.default_rng(1), np.linspace(-7, 7, 71), {"reml": [], "bayes": []}
    for _ in range(SPARSE_RUNS):
        exposed = rng.binomial(events, 1 / (1 + 9 * np.exp(-rng.normal(truth, tau, sites))))
        with np.errstate(divide="ignore"):
            estimate, error = (
                np.log(9 * exposed / (events - exposed)),
                np.sqrt(1 / exposed + 1 / (events - exposed)),
            )
        profiles = [
            SiteLikelihood.interpolated(values, count * values - events * np.log(9 + np.exp(values)), own)
            for count, own in zip(exposed, estimate, strict=True)
        ]
        found["bayes"].append(by_posterior(profiles, 0.95))
        if (finite := np.isfinite(estimate)).any():
            found["reml"].append(by_weights(estimate[finite], error[finite], "reml", 0.95, False))
    return [
        [
            f"`{method}`",
            f"{np.mean([own.estimate for own in effects]) - truth:.2f}",
            percent([covers(own, truth) for own in effects]),
        ]
        for method, effects in found.items()
    ]


def coverages(found, controls: int) -> list[float]:
    """Of the rows that are held out: as they were, with the fitted distribution as known, and by default."""
    held_out = found.table[controls:]
    estimate, error = held_out["estimate"].to_numpy(), held_out["std_error"].to_numpy()
    return [
        np.mean(np.abs(estimate) <= 1.959964 * error),
        np.mean(np.abs(estimate - found.mean) <= 1.959964 * np.hypot(error, found.sd)),
        np.mean((held_out["calibrated_ci_lower"] <= 0) & (held_out["calibrated_ci_upper"] >= 0)),
    ]


def normal_estimates(controls: int, mean: float, sd: float) -> list[object]:
    rng, rows = np.random.default_rng(controls), []
    for _ in range(CALIBRATED_RUNS):
        error = rng.uniform(0.05, 0.4, controls + HELD_OUT)
        table = pd.DataFrame({"estimate": rng.normal(mean, np.hypot(sd, error)), "std_error": error})
        rows.append(coverages(sf.calibrate(table, table.index < controls), controls))
    return ["Normal estimates", controls, f"{mean}, {sd}", *map(percent, np.transpose(rows))]


def case_series(controls: int, cases: int = 400) -> list[object]:
    """Their recorded rate on 28 days of a year is biased by a factor of each outcome's own."""
    rng, rows = np.random.default_rng(1), []
    for _ in range(CALIBRATED_RUNS):
        ratio = np.exp(rng.normal(0.2, 0.2, controls + HELD_OUT))
        exposed = rng.binomial(cases, 28 * ratio / (28 * ratio + 337))
        # With one window and no other term, the fit has a closed form.
        estimate = np.log(337 * exposed / (28 * (cases - exposed)))
        table = pd.DataFrame(
            {"estimate": estimate, "std_error": np.sqrt(1 / exposed + 1 / (cases - exposed))}
        )
        rows.append(coverages(sf.calibrate(table, table.index < controls), controls))
    return [f"Series of {cases} cases", controls, "0.2, 0.2", *map(percent, np.transpose(rows))]


def main() -> None:
    warnings.simplefilter("ignore", sf.SccsWarning)
    rows = [normal_sites(sites, tau) for tau in few((0.25, 0)) for sites in few((3, 5, 10))]
    print_table(["Sites", "tau", '`reml`, `interval="normal"`, %', "`reml`, %", "`dl`, %"], rows)
    print_table(["Method", "Bias of the log ratio", "Coverage, %"], sparse_sites(sized(6, 2), 8))
    rows = [normal_estimates(controls, 0.2, 0.2) for controls in few((5, 10, 25, 100))]
    rows += [normal_estimates(25, 0, 0), *map(case_series, few((10, 25, 100)))]
    header = [
        "Data",
        "Controls",
        "Mean and sd of the error",
        "Before, %",
        '`interval="normal"`, %',
        "Default, %",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
