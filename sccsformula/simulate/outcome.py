"""What a simulation found: how well estimates did over many runs, with Monte Carlo errors."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sccsformula.arrays import Array
from sccsformula.messages import (
    Count,
    Levels,
    Message,
    Safe,
    counted,
)
from sccsformula.results import stored
from sccsformula.results.base import Result
from sccsformula.results.text import Summary

_PRINTED = {
    "bias": "bias",
    "empirical_se": "empirical SE",
    "model_se": "model SE",
    "coverage": "coverage",
    "power": "power",
}
HEADER = ("truth", "mean", *_PRINTED.values())
Measure = tuple[float, float]

_UNKNOWN = (math.nan, math.nan)
VARIANCES = ("frailty variance", "shared variance")
MEASURES = ("bias", "median_bias", "empirical_se", "model_se", "coverage", "power")
COLUMNS = ("truth", "estimated", "infinite", "mean", *(n + end for n in MEASURES for end in ("", "_mcse")))


def mean(values: Array) -> Measure:
    if len(values) < 2:
        return (float(values[0]), math.nan) if len(values) else _UNKNOWN
    return float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values)))


def median(values: Array) -> Measure:
    """The error comes from the order statistics of a 95% interval, so infinite values do no harm."""
    if not len(values) or np.isnan(values).any():
        return _UNKNOWN
    ordered, last = np.sort(values).tolist(), len(values) - 1
    middle = (ordered[last // 2] + ordered[(last + 1) // 2]) / 2
    if (low := math.floor(last / 2 - 0.98 * math.sqrt(last + 1))) < 0:
        return middle, math.nan
    return middle, (ordered[last - low] - ordered[low]) * math.sqrt(last + 1) / (2 * (last - 2 * low))


def deviation(values: Array) -> Measure:
    if len(values) < 2:
        return _UNKNOWN
    spread = float(values.std(ddof=1))
    return spread, spread / math.sqrt(2 * (len(values) - 1))


def proportion(hits: Array) -> Measure:
    if not len(hits):
        return _UNKNOWN
    share = float(hits.mean())
    return share, math.sqrt(share * (1 - share) / len(hits))


def performance(runs: pd.DataFrame) -> list[float]:
    """The `COLUMNS` of one coefficient of one model."""
    truth, estimate, error, lower, upper = (
        runs[name].to_numpy(dtype=float)
        for name in ("truth", "estimate", "std_error", "ci_lower", "ci_upper")
    )
    finite, has_interval = np.isfinite(estimate), ~np.isnan(lower) & ~np.isnan(upper)
    measures = [
        mean((estimate - truth)[finite]),
        median(estimate - truth),
        deviation((estimate - np.nan_to_num(truth))[finite]),
        mean(error[finite]),
        proportion(((lower <= truth) & (truth <= upper))[has_interval & ~np.isnan(truth)]),
        proportion(((lower > 0) | (upper < 0))[has_interval]),
    ]
    counts = [len(runs), int(np.isinf(estimate).sum())]
    return [truth.mean(), *counts, mean(estimate[finite])[0], *(value for pair in measures for value in pair)]


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """What `run` found. Estimates are on the log scale, and each frame is a copy.

    Attributes
    ----------
    runs, seed, level, interval
        The settings of `run`.

    Examples
    --------
    >>> result = sf.simulate.run("standard", "event ~ expo(0:14) | case(id)", runs=3)
    >>> len(result.estimates), len(result.failures)
    (3, 0)
    """

    runs: int
    seed: int | None
    level: float
    interval: str
    _formulas: tuple[tuple[str, str], ...]
    _compared: tuple[tuple[str, str], ...]
    _estimates: pd.DataFrame
    _likelihood_ratios: pd.DataFrame
    _failures: pd.DataFrame
    _failure_notes: tuple[Message, ...]
    _remarks: tuple[Message, ...]
    _time_terms: frozenset[str] = frozenset()

    @property
    def formulas(self) -> dict[str, str]:
        """The formulas by name."""
        return dict(self._formulas)

    @property
    def estimates(self) -> pd.DataFrame:
        """A row per run, model and term. The generator makes a run's data again from its `seed`."""
        return self._estimates.copy()

    @property
    def likelihood_ratios(self) -> pd.DataFrame:
        """A row per run and pair of models compared."""
        return self._likelihood_ratios.copy()

    @property
    def failures(self) -> pd.DataFrame:
        """A row per run and model that could not be fitted, with the reason."""
        return self._failures.copy()

    @property
    def table(self) -> pd.DataFrame:
        """A row per model and term. Each `_mcse` column is the Monte Carlo error of the one before it."""
        order = list(self.formulas)
        groups = self._estimates.groupby(["model", "term"], sort=False)
        rows = [
            [*key, *performance(runs)] for key, runs in sorted(groups, key=lambda g: order.index(g[0][0]))
        ]
        table = pd.DataFrame(rows, columns=["model", "term", *COLUMNS])
        table.insert(4, "failed", [int((self._failures["model"] == model).sum()) for model in table["model"]])
        table.insert(5, "absent", self.runs - table["estimated"] - table["failed"])
        return table.set_index(["model", "term"])

    @property
    def tests(self) -> pd.DataFrame:
        """The power of each likelihood-ratio test, over the runs in which it could be made."""
        rows, ratios = [], self._likelihood_ratios
        for null, alternative in self._compared:
            p_values = ratios["p_value"][(ratios["null"] == null) & (ratios["alternative"] == alternative)]
            power = proportion(p_values.to_numpy() < 1 - self.level)
            rows.append([null, alternative, len(p_values), self.runs - len(p_values), *power])
        columns = ["null", "alternative", "tested", "failed", "power", "power_mcse"]
        return pd.DataFrame(rows, columns=columns).set_index(columns[:2])

    @property
    def notes(self) -> tuple[Message, ...]:
        """Every fit that failed and every estimate that a measure leaves out."""
        return (*self._failure_notes, *self._estimate_notes(), *self._remarks)

    def _estimate_notes(self) -> list[Message]:
        notes = []
        for (model, term), row in self.table.iterrows():
            if row["infinite"]:
                notes.append(
                    Message(
                        "infinite-estimate",
                        "{term} of {model} was infinite in {runs}. The bias and "
                        "standard errors leave those out; the median bias is {median_bias:.3f}.",
                        term=Levels([term]),
                        model=Safe(model),
                        runs=Count(row["infinite"], "run"),
                        median_bias=Safe(row["median_bias"]),
                    )
                )
            if row["absent"]:
                notes.append(
                    Message(
                        "not-estimable",
                        "{term} of {model} was absent from {fits}.",
                        term=Levels([term]),
                        model=Safe(model),
                        fits=Count(row["absent"], "fit"),
                    )
                )
        return notes

    def _heading(self) -> str:
        has_variances = self._estimates["term"].isin(VARIANCES).any()
        return (
            f"{counted(self.runs, 'run')} from seed {self.seed}; {100 * self.level:g}% "
            f"{'Wald' if self.interval == 'wald' else self.interval} intervals; "
            f"log scale{', but for variances' if has_variances else ''}; Monte Carlo errors in brackets"
        )

    def _test_lines(self) -> list[str]:
        return [
            f"Likelihood-ratio test of {null} against {alternative}: power {_shown(row, 'power')} "
            f"in {counted(row['tested'], 'run')}"
            for (null, alternative), row in self.tests.iterrows()
        ]

    def summary(self) -> Summary:
        """A table for each model, then the tests and the notes, as text."""
        heading, tests, table = self._heading(), self._test_lines(), self.table
        models = [_model_summary(name, formula, table) for name, formula in self._formulas]
        blocks = [Summary.of([heading]), *models, Summary.of(tests), Summary.of(self.notes)]
        summary = Summary("\n\n".join(block.replace("\n\n", "\n") for block in blocks if block))
        summary.html = "".join(block.html for block in blocks)
        return summary

    def to_dict(self) -> dict[str, Any]:
        """The settings, `table`, `tests` and `notes` as strict JSON data."""
        names = ("runs", "seed", "level", "interval", "formulas", "table", "tests", "notes")
        content = stored.plain({name: getattr(self, name) for name in names})
        return stored.header("simulation") | content | stored.messages_of(self)


def _shown(row: pd.Series, measure: str) -> str:
    value, error = row[measure], row.get(f"{measure}_mcse", math.nan)
    return "-" if math.isnan(value) else f"{value:.3f}" + ("" if math.isnan(error) else f" ({error:.3f})")


def cells(row: pd.Series) -> list[str]:
    """A row of `table` as it is printed under `HEADER`."""
    return [_shown(row, measure) for measure in ("truth", "mean", *_PRINTED)]


def _model_summary(name: str, formula: str, table: pd.DataFrame) -> Summary:
    rows = [[term, *cells(row)] for (model, term), row in table.iterrows() if model == name]
    if not rows:
        return Summary.of([f"{name}: {formula}", "No estimates."])
    return Summary.of([f"{name}: {formula}"], [["", *HEADER], *rows])
