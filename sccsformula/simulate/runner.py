"""Repeat a generator and its formulas, on all cores or on a cluster."""

from __future__ import annotations

import functools
import inspect
import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sccsformula import api
from sccsformula.analyses.compare import lrtest
from sccsformula.analyses.refits import argument, reason
from sccsformula.designs.registry import Extensions
from sccsformula.errors import FormulaError, LimitError, SccsError, UsageError, near_miss
from sccsformula.fitting import check_options, fit_request, make_request
from sccsformula.language import ir
from sccsformula.language.parser import as_formula
from sccsformula.language.tree import walk
from sccsformula.language.values import filled
from sccsformula.messages import (
    Count,
    Message,
    Safe,
    followed_by,
    phrase,
    withheld,
)
from sccsformula.parallel import run_jobs, seeds
from sccsformula.results.fit import Fit
from sccsformula.results.student import check_level
from sccsformula.simulate import arguments as checks
from sccsformula.simulate import grid
from sccsformula.simulate.additive import additive_cohort, diarrhoea_cohort
from sccsformula.simulate.case_series import standard
from sccsformula.simulate.event_dependence import (
    added_exposures,
    delayed_exposures,
    early_censoring,
    removed_exposures,
)
from sccsformula.simulate.frames import Simulated
from sccsformula.simulate.infants import vaccinated_cohort
from sccsformula.simulate.outcome import Simulation
from sccsformula.simulate.pairs import event_dependent_pairs, frailty_pairs, planar_pairs
from sccsformula.simulate.series import stratified_series

GENERATORS: dict[str, Callable[..., Any]] = {
    "standard": standard,
    "planar_pairs": planar_pairs,
    "event_dependent_pairs": event_dependent_pairs,
    "frailty_pairs": frailty_pairs,
    "delayed_exposures": delayed_exposures,
    "removed_exposures": removed_exposures,
    "added_exposures": added_exposures,
    "early_censoring": early_censoring,
    "vaccinated_cohort": vaccinated_cohort,
    "stratified_series": stratified_series,
    "additive_cohort": additive_cohort,
    "diarrhoea_cohort": diarrhoea_cohort,
}
_PILOT_RUNS = 5
_REASONS_SHOWN = 3
_COLUMNS = {
    "estimates": ["model", "term", "truth", "estimate", "std_error", "ci_lower", "ci_upper"],
    "likelihood_ratios": ["null", "alternative", "statistic", "df", "p_value"],
    "failures": ["model", "reason"],
}
Formula = str | ir.Formula
_INESTIMABLE = (SccsError, np.linalg.LinAlgError, ArithmeticError)
_MISTAKES = (FormulaError, UsageError, LimitError)


@dataclass
class _Run:
    """One run's rows for the frames of the result. Each starts with the model, or the pair of models."""

    estimates: list[tuple] = field(default_factory=list)
    likelihood_ratios: list[tuple] = field(default_factory=list)
    failures: list[tuple[str, Message]] = field(default_factory=list)
    # Failures that may come from the request rather than from this run's data.
    mistakes: dict[str, Exception] = field(default_factory=dict)
    lost_events: list[str] = field(default_factory=list)
    time_terms: set[str] = field(default_factory=set)

    def fail(self, name: str, error: Exception) -> None:
        why = (
            reason(error)
            if isinstance(error, SccsError)
            else Message("error", "{_text}", _text=Safe(str(error)))
        )
        self.failures.append((name, why))
        if isinstance(error, _MISTAKES):
            self.mistakes[name] = error.with_traceback(None)


@dataclass(frozen=True)
class _Scenario:
    generator: Callable[..., Any]
    formulas: Mapping[str, ir.Formula]
    compared: tuple[tuple[str, str], ...]
    truth: Mapping[str, float]
    terms: tuple[str, ...] | None
    level: float
    interval: str
    vcov: str
    extensions: Extensions

    def run(self, seed: int) -> _Run:
        made = self.generator(seed=seed)
        data, tables = (made.data, made.tables) if isinstance(made, Simulated) else (made, None)
        truth = {**getattr(data, "attrs", {}).get("truth", {}), **self.truth}
        # Sampling inside a fit must not repeat the random numbers that made the data.
        [sampling_seed] = seeds(seed, 1)
        found, fits = _Run(), {}
        for name, formula in self.formulas.items():
            try:
                fit = fit_request(make_request(formula, data, tables, "native", self.vcov, sampling_seed))
                found.estimates += [(name, *row) for row in self._estimates(fit, truth)]
            except _INESTIMABLE as error:
                found.fail(name, error)
                continue
            fits[name] = fit
            if isinstance(fit, Fit):
                found.time_terms |= {level.name for level in fit.record.levels if level.role == "time"}
            if any(loss.unit == "event" for loss in fit.record.losses):
                found.lost_events.append(name)
        for null, alternative in self.compared:
            if null in fits and alternative in fits:
                _test(found, null, alternative, fits)
        return found

    def _estimates(self, fit: Any, truth: Mapping[str, float]) -> list[tuple]:
        if not isinstance(fit, Fit):
            rows = _frailty_variances(fit).items()
            return [(term, truth.get(term, np.nan), value, np.nan, np.nan, np.nan) for term, value in rows]
        coef, errors = fit.coef, fit.se
        terms = [term for term in coef.index if self.terms is None or term in self.terms]
        limits = fit.confint(self.level, self.interval, terms).to_numpy() if terms else []
        return [
            (term, truth.get(term, np.nan), coef[term], errors[term], *interval)
            for term, interval in zip(terms, limits, strict=True)
        ]


def _frailty_variances(fit: Any) -> dict[str, float]:
    if fit.frailty is None:
        raise UsageError(
            "An additive model has curves, not coefficients: run() measures only its frailty().",
            code="wrong-design",
        )
    shared = {"shared variance": fit.frailty.shared} if fit.frailty.n_clusters else {}
    return {"frailty variance": fit.frailty.variance, **shared}


def _test(found: _Run, null: str, alternative: str, fits: Mapping[str, Fit]) -> None:
    try:
        test = lrtest(fits[null], fits[alternative])
    except _INESTIMABLE as error:
        found.fail(f"{null} against {alternative}", error)
    else:
        found.likelihood_ratios.append((null, alternative, test.statistic, test.df, test.p_value))


def run(
    generator: Callable[..., Any] | str,
    formulas: Formula | Mapping[str, Formula],
    *,
    arguments: Mapping[str, Any] | None = None,
    over: Mapping[str, Sequence[Any]] | None = None,
    runs: int = 200,
    seed: int | None = 1,
    truth: Mapping[str, float] | None = None,
    terms: str | Sequence[str] | None = None,
    compare: Sequence[Any] = (),
    level: float = 0.95,
    interval: str = "wald",
    vcov: str = "model",
    workers: int | None = None,
    client: Any = None,
) -> Simulation | grid.SimulationGrid:
    """Fit one formula, or several, to many simulated data sets.

    Parameters
    ----------
    generator : callable or str
        `generator(seed=..., **arguments)` makes a frame or a `Simulated`. It may be a name in `GENERATORS`.
    formulas : str, Formula or mapping
        One formula, or several by name.
    arguments : mapping, optional
        For the generator.
    over : mapping, optional
        A list of values for each of some arguments of the generator, or names in the formulas. Every
        combination is run, from the same seed.
    runs, seed : int
        How many data sets, and what fixes their seeds. More runs keep the earlier ones.
    truth : mapping, optional
        True log effects by coefficient, over any in the frame's `attrs["truth"]`.
    terms : str or sequence of str, optional
        Keep only these coefficients.
    compare : sequence
        A pair of names, null first, or a list of pairs, for likelihood-ratio tests at 1 - `level`.
    level, interval, vcov
        The intervals behind coverage and power; `interval` is "wald" or "profile".
    workers, client : optional
        A number of processes, or a Dask client. The result does not depend on them.

    Returns
    -------
    Simulation
        With `over`, its frames are long ones, with a column for each variable, and it has a `plot()`.

    Examples
    --------
    >>> result = sf.simulate.run("standard", "event ~ expo(0:14) | case(id)", runs=5)
    >>> result.table["estimated"].tolist()
    [5]
    """
    check_level(level)
    named = _named(formulas)
    points = [{}] if over is None else _points(over)

    def scenario(point: Mapping[str, Any]) -> _Scenario:
        parsed = _parsed(named, point, vcov)
        bound = _bound(generator, arguments, point, _names_in(named) if point else set())
        return _Scenario(
            bound, parsed, _pairs(compare, list(parsed)), _truth(truth), _terms(terms),
            level, checks.word("interval", interval, ("wald", "profile")), vcov,
            Extensions.named_in(parsed.values()),
        )  # fmt: skip

    scenarios = list(map(scenario, points))
    seed = seeds(None, 1)[0] if seed is None else seed
    run_seeds = seeds(seed, checks.whole("runs", runs, 1))
    # A mistake in the last combination shows before time is spent on the first.
    pilots = [_pilot(own, run_seeds) for own in scenarios]
    done = [_completed(*own, seed, run_seeds, workers, client) for own in zip(scenarios, pilots, strict=True)]
    if over is None:
        return done[0]
    texts = tuple({name: str(value) for name, value in point.items()} for point in points)
    return grid.SimulationGrid(texts, tuple(done))


def _points(over: Any) -> list[dict[str, Any]]:
    if not isinstance(over, Mapping) or not over:
        raise UsageError('over maps names to lists, as in {"cases": [50, 100]}.', code="invalid-option")
    axes = []
    for name, values in over.items():
        if name in grid.COLUMNS:
            raise UsageError(
                f"The result has a column `{name}` of its own, so it cannot vary.", code="invalid-option"
            )
        if not (checks.is_list(values) or isinstance(values, range)) or not len(values):
            raise UsageError(f"{name} needs a list of one or more values.", code="invalid-option")
        axes.append({str(value): value for value in values}.values())
    return [dict(zip(over, values, strict=True)) for values in itertools.product(*axes)]


def _completed(
    scenario: _Scenario, pilot: list[_Run], seed: int, run_seeds: list[int], workers: int | None, client: Any
) -> Simulation:
    found = pilot + run_jobs(
        _Scenario.run,
        run_seeds[len(pilot) :],
        shared=scenario,
        workers=workers,
        client=client,
        progress="Simulating",
    )
    estimates, ratios, failures = (_frame(found, run_seeds, part) for part in _COLUMNS)
    texts = tuple((name, str(formula)) for name, formula in scenario.formulas.items())
    remarks = _remarks(scenario, found, set(estimates["term"]))
    return Simulation(
        len(found),
        seed,
        scenario.level,
        scenario.interval,
        texts,
        scenario.compared,
        estimates,
        ratios,
        failures.assign(reason=failures["reason"].map(str)),
        _failure_notes(found),
        remarks,
        frozenset(term for each in found for term in each.time_terms),
    )


def _pilot(scenario: _Scenario, run_seeds: list[int]) -> list[_Run]:
    """The first runs. A mistake that all of them show lies in the request, and is raised."""
    found: list[_Run] = []
    for seed in run_seeds[:_PILOT_RUNS]:
        found += run_jobs(_Scenario.run, [seed], shared=scenario, workers=1)
        lasting = [name for name in found[0].mistakes if all(name in each.mistakes for each in found)]
        if not lasting:
            return found
    raise found[0].mistakes[lasting[0]]


def _named(formulas: Any) -> Mapping[str, Formula]:
    named = formulas if isinstance(formulas, Mapping) else {"model": formulas}
    if not named or not all(isinstance(k, str) and isinstance(f, Formula) for k, f in named.items()):
        raise UsageError("formulas must be a formula, or a dict of formulas by name.", code="invalid-option")
    return named


def _names_in(formulas: Mapping[str, Formula]) -> set[str]:
    return {
        node.name for own in formulas.values() for node in walk(as_formula(own)) if isinstance(node, ir.Name)
    }


def _parsed(named: Mapping[str, Formula], point: Mapping[str, Any], vcov: str) -> dict[str, ir.Formula]:
    if point:
        values = {name: argument(point[name]) for name in point.keys() & _names_in(named)}
        named = {name: filled(as_formula(formula), values) for name, formula in named.items()}
    parsed = {name: api.parse(f) if isinstance(f, str) else f for name, f in named.items()}
    for formula in parsed.values():
        check_options(formula, "native", vcov)
    return parsed


def _bound(
    generator: Any, arguments: Mapping[str, Any] | None, point: Mapping[str, Any], written: set[str]
) -> Callable[..., Any]:
    """It is given each variable of `point` that it takes, and each that is not `written` in a formula."""
    if isinstance(generator, str):
        generator = GENERATORS[checks.word("generator", generator, list(GENERATORS))]
    if not callable(generator):
        raise UsageError(
            "generator must be a function that makes data from `seed`, not the data themselves.",
            code="invalid-option",
        )
    arguments = {} if arguments is None else arguments
    if not isinstance(arguments, Mapping) or "seed" in arguments:
        raise UsageError(
            "arguments is a dict of the generator's arguments, without seed: each run has its own.",
            code="invalid-option",
        )
    if twice := [name for name in point if name in arguments]:
        raise UsageError(f"{twice[0]} is in both `arguments` and `over`. Keep one.", code="repeated-argument")
    signature = inspect.signature(generator)
    arguments = {
        **arguments,
        **{k: v for k, v in point.items() if k in signature.parameters or k not in written},
    }
    try:
        signature.bind(seed=0, **arguments)
    except TypeError as error:
        hints = "".join(
            near_miss(str(n), signature.parameters) for n in arguments if n not in signature.parameters
        )
        raise UsageError(
            f"The generator is called with seed= and `arguments`, and it fails: {error}.{hints}",
            code="invalid-option",
        ) from None
    return functools.partial(generator, **arguments)


def _pairs(compare: Any, names: list[str]) -> tuple[tuple[str, str], ...]:
    listed = checks.as_list(compare)
    pairs = [listed] if listed and isinstance(listed[0], str) else listed
    if not all(checks.is_list(pair) and len(pair) == 2 and pair[0] != pair[1] for pair in pairs):
        raise UsageError(
            "compare takes the names of two formulas, null first, or a list of such pairs.",
            code="invalid-option",
        )
    known = functools.partial(checks.word, "Each name in compare", known=names)
    return tuple(dict.fromkeys((known(null), known(alternative)) for null, alternative in pairs))


def _truth(truth: Any) -> dict[str, float]:
    if truth is not None and not isinstance(truth, Mapping):
        raise UsageError(
            'truth maps coefficients to their log effects, as in {"expo[0:14]": 0.693}.',
            code="invalid-option",
        )
    return {str(term): checks.number(f"The truth of {term}", value) for term, value in (truth or {}).items()}


def _terms(terms: Any) -> tuple[str, ...] | None:
    return None if terms is None else tuple(map(str, checks.as_list(terms)))


def _frame(found: list[_Run], run_seeds: list[int], part: str) -> pd.DataFrame:
    numbered = enumerate(zip(run_seeds, found, strict=True), start=1)
    rows = [(number, seed, *row) for number, (seed, each) in numbered for row in getattr(each, part)]
    return pd.DataFrame(rows, columns=["run", "seed", *_COLUMNS[part]])


def _failure_notes(found: list[_Run]) -> tuple[Message, ...]:
    by_model: dict[str, dict[tuple[str, str], list[Message]]] = {}
    for model, why in (failure for each in found for failure in each.failures):
        # Messages that differ only in their counts and rows have one cause.
        by_model.setdefault(model, {}).setdefault((why.code, withheld(why)), []).append(why)
    notes = []
    for model, causes in by_model.items():
        ranked = sorted(causes.values(), key=len, reverse=True)
        shown = [
            phrase("  {runs}: {reason}", runs=Count(len(same)), reason=same[0])
            for same in ranked[:_REASONS_SHOWN]
        ]
        if others := sum(map(len, ranked[_REASONS_SHOWN:])):
            shown.append(phrase("  {runs}: other reasons", runs=Count(others)))
        failed, runs = Count(sum(map(len, ranked))), Count(len(found), "run")
        head = Message(
            "refit-failed",
            "{model} failed in {failed} of {runs}:",
            model=Safe(model),
            failed=failed,
            runs=runs,
        )
        notes.append(followed_by(head, *shown, separator="\n"))
    return tuple(notes)


def _remarks(scenario: _Scenario, found: list[_Run], seen: set[str]) -> tuple[Message, ...]:
    lost = Counter(name for each in found for name in each.lost_events)
    unseen = [
        term for term in (scenario.truth if scenario.terms is None else scenario.terms) if term not in seen
    ]
    return (
        *(
            Message(
                "events-lost",
                "{model} left out some events in {runs}.",
                model=Safe(name),
                runs=Count(count, "run"),
            )
            for name, count in lost.items()
        ),
        *(
            Message(
                "no-coefficient",
                "No fit had a coefficient {term!r}.{_hint}",
                term=Safe(term),
                _hint=near_miss(term, sorted(seen), "{!r}"),
            )
            for term in unseen
        ),
    )
