"""The options of expo(), crossed with designs and modifiers, against likelihoods written out day by day.

Each option meets each design. The other terms and the modifiers take turns, so that they meet every option
and every design too. CROSS_ALL=1 runs the whole product.
"""

import functools
import itertools
import os
from types import SimpleNamespace

import day_by_day as slow
import numpy as np
import pandas as pd
import pytest
from terms.slow_episodes import IN_ARM, NEW_USE, Options, Row

import sccsformula as sf

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
DAYS = np.arange(1, 51)
OPTIONS = [
    Options(where=True, stops=True, supply=True),
    Options(by=("brand", "site"), overlap="latest"),
    Options(by_dose=2),
    Options(by=("brand",), by_dose=True, where=True),
    Options(by=("brand",), by_dose=True, overlap="multiply"),
    Options(gap=5, stops=True, by=("brand",), where=True),
    Options(gap=4, by_dose=True, where=True),
    Options(gap=0, stops=True, by_dose=True, overlap="add"),
    Options(overlap="add", part=NEW_USE),
    Options(spline=True, by=("brand",)),
    Options(spline=True, overlap="add", where=True),
    Options(stops=True, supply=True, carry=True, gap=0, by_dose=2, where=True),
    Options(stops=True, carry=2, by=("size",)),
    Options(stops=True, supply=True, carry=True, by=("brand",), by_dose=True, part=IN_ARM),
]
# Others of the list above hold these, so only the whole product has them.
PLAIN_OPTIONS = [Options(by=("brand",)), Options(by_dose=True), Options(gap=0, stops=True)]
LAB_DAYS = 22
LAST = f"last(lab$value, time=lab$day, days={LAB_DAYS})"
TERMS = {
    "alone": "{0}",
    "by sex": "sex / {0}",
    "with pre": "{0} + pre({0.column}, 5)",
    "with last": f"{{0}} + log({LAST})",
    "by last": "cut(last(lab$value, time=lab$day, default=1), [50], name=lab) / {0}",
}
BY_COURSE = "+ within(courses$first, courses$last, gap=2, strata=true)"
MODIFIERS = {
    "": lambda person, day: True,
    "+ within(6, 44) + without(stays$first, stays$last)": lambda p, day: 6 <= day <= 44 and day not in p.stay,
    '+ where(rx$brand == "A")': lambda person, day: True,
    "+ within(rx$first - 8, rx$first + 20)": lambda p, day: any(-8 <= day - r.start <= 20 for r in p.rows),
    '+ where(any(rx$brand == "B")) + within(earliest(rx[rx$site == "arm"]$first) - 6, inf)': lambda p, day: (
        any(r.brand == "B" for r in p.rows) and any(r.site == "arm" and day >= r.start - 6 for r in p.rows)
    ),
    BY_COURSE: lambda person, day: any(day in course for course in person.courses),
}
# The only combinations that are refused, and the reason that each is given.
REFUSALS = [
    ("curtailed()", "pre(", "no event can lie before one"),
    ("curtailed()", "spline=", "penalty needs a likelihood"),
    ("curtailed()", "gap=5", "may have stopped that refill"),
    ("curtailed()", "within(rx$first", "depend on the doses"),
    ("curtailed()", "strata=true", "under one baseline"),
    ("censored(", "strata=true", "under one baseline"),
    ("cohort(", "strata=true", "people share a baseline"),
    ("diag(", "strata=true", "the periods part them"),
]


@functools.cache
def people():
    rng, found = np.random.default_rng(12), []
    for number in range(200):
        starts = np.cumsum([rng.integers(-3, 12), rng.integers(2, 12), rng.integers(2, 12)])
        rows = [
            Row(int(start), int(start + rng.integers(0, 9)), rng.choice(["A", "B"]), site)
            for start, site in zip(starts, rng.choice(["arm", "leg"], 3, p=[0.7, 0.3]), strict=True)
        ][: rng.choice([0, 2, 3], p=[0.1, 0.2, 0.7])]
        start, end, admitted = rng.integers(1, 6), rng.choice([50, rng.integers(36, 50)]), rng.integers(1, 50)
        events = sorted(rng.choice(np.arange(start, end + 1), rng.choice([1, 1, 1, 1, 2, 3]), replace=False))
        stay = range(admitted, admitted + 4)
        own = {"start": start, "end": end, "events": events, "rows": rows, "stay": stay}
        found.append(SimpleNamespace(id=number, sex="FM"[number % 2], **own))
    for person in found:
        shift = person.id % 5
        # The first row of some people is recorded twice.
        person.recorded = [*person.rows, *person.rows[: person.id % 9 == 0]]
        person.courses = [range(2, 20 + shift), range(23 + shift, 49)]
        days = np.cumsum([rng.integers(-6, 6), rng.integers(5, 28), rng.integers(5, 28)])
        person.labs = {int(day): int(rng.integers(20, 80)) for day in days}
    return found


@functools.cache
def daily_values(number):
    """The value on each day, with 1 for none, and whether it is recent enough."""
    labs = people()[number].labs
    values = [
        (slow.last_value(labs, day, default=1), slow.last_value(labs, day, LAB_DAYS, 0)) for day in DAYS
    ]
    return np.array(values)[:, 0], np.array(values)[:, 1] > 0


@functools.cache
def tables():
    def table(rows, columns):
        return pd.DataFrame(rows, columns=columns.split()).sample(frac=1, random_state=1)

    rx = [(p.id, *r[:4], 2 * (r.stop - r.start + 1) - r.start % 2) for p in people() for r in p.recorded]
    # Two days part the first two records of a course, and three part the courses.
    courses = [
        (p.id, *ends) for p in people() for ends in ((2, 9), (12, p.courses[0][-1]), (p.courses[1][0], 48))
    ]
    return {
        "people": table([(p.id, p.start, p.end, p.sex) for p in people()], "id start end sex"),
        "dx": table([(p.id, day) for p in people() for day in p.events], "id day"),
        "rx": table(rx, "id first last brand site pills"),
        "courses": table(courses, "id first last"),
        "lab": table([(p.id, *record) for p in people() for record in p.labs.items()], "id day value"),
        "stays": table([(p.id, p.stay[0], p.stay[-1]) for p in people()], "id first last"),
    }


def is_brand_a(row):
    return row.brand == "A"


def is_any_row(row):
    return True


@functools.cache
def daily_columns(options, pre, keeps, rows):
    episodes = options.episodes(rows, keeps)
    return [options.columns(episodes, day, pre) for day in DAYS]


class Study:
    """One formula's columns on everybody's days, in the order of the fit's coefficients."""

    def __init__(self, options, terms, modifier, levels):
        self.options, self.terms, self.modifier = options, terms, modifier
        # A part is of the table as it was given.
        self.keeps = is_brand_a if "where(rx$brand" in modifier and not options.part else is_any_row
        self.position = {self._key(level): k for k, level in enumerate(levels)}
        assert len(self.position) == len(levels)

    @staticmethod
    def _key(level):
        if not level.exposure:
            return level.name.partition(":")[0]
        group = next((value for _, value in level.groups), None)
        return tuple(value for _, value in level.by), level.dose, level.window, group

    def rows(self, person):
        return self.options.fills(person.recorded, self.keeps)

    def group(self, person, day):
        if self.terms == "by last":
            return "50+" if daily_values(person.id)[0][day - 1] >= 50 else "<50"
        return person.sex if self.terms == "by sex" else None

    def comparable(self, person, days, events):
        """The days that have a value, and their events, in each period that has a baseline of its own."""
        if self.terms == "with last":
            days = days[daily_values(person.id)[1][days - 1]]
        for period in person.courses if self.modifier == BY_COURSE else [DAYS]:
            own = days[(period[0] <= days) & (days <= period[-1])]
            yield own, np.array([event for event in events if event in own], dtype=int)

    def days(self, person):
        own = range(person.start, person.end + 1)
        return np.array([day for day in own if MODIFIERS[self.modifier](person, day)], dtype=int)

    def matrix(self, person, days, rows=None):
        """A column that the fit lacks is a KeyError."""
        rows = tuple(self.rows(person) if rows is None else rows)
        columns = daily_columns(self.options, 5 if self.terms == "with pre" else 0, self.keeps, rows)
        matrix = np.zeros((len(days), len(self.position)))
        for row, day in zip(matrix, days, strict=True):
            for key, value in columns[day - 1].items():
                if value:
                    row[self.position[*key, self.group(person, day)]] = value
        others = {"Intercept": 1, "sex[M]": person.sex == "M", "age[26": days >= 26}
        values = daily_values(person.id)[0][days - 1]
        others |= {"lab[50+]": values >= 50, f"log({LAST})": np.log(values)}
        for name in others.keys() & self.position.keys():
            matrix[:, self.position[name]] = others[name]
        return matrix

    def strata(self, parts=lambda days, events: [(days, events)], cases_only=True):
        for person in people():
            observed = self.days(person)
            chosen = parts(observed, np.intersect1d(person.events, observed))
            for days, events in (own for part in chosen for own in self.comparable(person, *part)):
                if len(events) or not cases_only:
                    matrix = self.matrix(person, days)
                    at_events = matrix[np.searchsorted(days, events)]
                    yield SimpleNamespace(
                        person=person, days=days, events=events, matrix=matrix, at_events=at_events
                    )


def coefficients(fit):
    return np.nan_to_num(fit.coef.to_numpy(), posinf=40, neginf=-40)


def assert_is_maximum(fit, each):
    beta, infinite = coefficients(fit), np.isinf(fit.coef.to_numpy())
    if infinite.sum() > 1 and sum(each(beta)) < fit.loglik - 1e-6:
        # Where two infinite effects meet in a stratum, it matters which of them grows faster.
        slow.assert_agrees(fit, each)
        return
    assert fit.loglik == pytest.approx(sum(each(beta)), abs=1e-6)
    direction = np.cos(np.arange(len(beta)))
    assert np.imag(sum(each(beta + 1e-30j * direction))) * 1e30 == pytest.approx(0, abs=1e-5)


def first_events(days, events):
    return [(days, events[:1])]


def halves(days, events):
    return [(days[(days >= 20) == late], events[(events >= 20) == late]) for late in (False, True)]


def referents(days, events):
    return [(np.intersect1d(days, event + np.arange(-15, 16, 5)), [event]) for event in events]


def check_conditional(parts):
    return lambda fit, study: assert_is_maximum(fit, slow.conditional(list(study.strata(parts))))


def check_cohort(fit, study):
    assert_is_maximum(fit, slow.poisson(list(study.strata(cases_only=False))))


def check_pairs(fit, study):
    assert_is_maximum(fit, slow.with_pairs(list(study.strata()), lambda gap: gap < 6))


def risk_sets(study):
    strata = list(study.strata(cases_only=False))
    matrix, day = np.vstack([s.matrix for s in strata]), np.concatenate([s.days for s in strata])
    event = np.concatenate([np.isin(s.days, s.events) for s in strata])
    for time in np.unique(day[event]):
        own = day == time
        yield SimpleNamespace(
            matrix=matrix[own], is_event=event[own], at_events=matrix[own & event], events=day[own & event]
        )


def check_risk_sets(fit, study):
    assert_is_maximum(fit, slow.conditional(list(risk_sets(study))))


def check_controls(fit, study):
    """The controls are the design's own, whose draw test_controls.py checks."""
    # A column that varies among the controls alone has a trend and no effect.
    levels = [level for level in (*fit.record.columns, *fit.origin.dropped) if not level.control_of]
    study, names = Study(study.options, study.terms, study.modifier, levels), [own.name for own in levels]
    rows, sets = sf.design(fit.formula, tables()["people"], tables()).rows, {}
    for row in rows.itertuples():
        sets.setdefault((row.stratum, row.id, row.is_case), []).append(row.time)
    trends = {level.control_of: fit.coef[level.name] for level in fit.record.columns if level.control_of}
    trend, scores = np.array([trends.get(name, 0) for name in names]), np.zeros((2, len(names)))
    with np.errstate(invalid="ignore"):
        betas = [trend, trend + fit.coef.reindex(names, fill_value=0).to_numpy()]
    # Where an effect and its trend are opposite infinities, the cases' ratio is that of their own fit.
    if np.isnan(betas[1]).any():
        alone = sf.fit(sf.parse(fit.formula).update("| - controls()"), tables()["people"], tables(), "native")
        betas[1] = np.where(np.isnan(betas[1]), alone.coef.reindex(names), betas[1])
    for (_, number, is_case), days in sets.items():
        matrix = study.matrix(people()[number], np.array(days))
        rate = np.exp(matrix @ np.nan_to_num(betas[is_case], posinf=40, neginf=-40))
        scores[is_case] += matrix[0] - rate @ matrix / rate.sum()
    np.testing.assert_allclose(scores, 0, atol=1e-6)


def check_curtailed(fit, study):
    beta, score = coefficients(fit), 0
    for case in study.strata(first_events):
        person, options = case.person, study.options
        given, keeps = [row for row in study.rows(person) if row.start <= case.events[0]], study.keeps
        doses = [row for row in given if keeps(row) and (row.site == "arm" or not options.where)]
        real = study.matrix(person, case.events, given)[0]
        first_day = case.days[:1]
        openings = {dose.start for dose in doses if _reaches(options, given, keeps, dose, first_day[0])}
        if not any(options.windows_at(episode, first_day[0]) for episode in options.episodes(given, keeps)):
            openings.add(-np.inf)
        for opening in openings:
            known = [row for row in given if row.start <= opening]
            time = study.matrix(person, case.days[case.days >= opening], known)
            supposed, rate = study.matrix(person, case.events, known)[0], np.exp(time @ beta)
            score += np.exp((supposed - real) @ beta) * (supposed - rate @ time / rate.sum())
    np.testing.assert_allclose(score, 0, atol=1e-6)


def _reaches(options, rows, keeps, dose, day):
    """Whether the episode that a row is part of, as far as it is known then, has a window from a day on."""
    rows = [row for row in rows if row.start <= dose.start]
    by = tuple(getattr(dose, column) for column in options.by)
    own = max(e for e in options.episodes(rows, keeps) if e.by == by and e.start <= dose.start)
    return (own.stop + 4 if options.stops else own.start + 9) >= day


def check_censored(fit, study):
    """The weights are those of the model with a piece for each day, which test_censored.py checks."""
    weight = day_weights(study.modifier, f"+ {LAST}" if study.terms == "with last" else "")
    strata = list(study.strata(first_events))
    logs = [np.log([weight[s.person.id, day] for day in s.days]) for s in strata]

    def each(beta):
        for s, log in zip(strata, logs, strict=True):
            rate = np.exp(s.matrix @ beta + log)
            yield np.log(rate[s.days == s.events[0]][0] / rate.sum())

    assert_is_maximum(fit, each)


@functools.cache
def day_weights(modifier, term):
    formula = f"dx$day ~ age(every=1) {term} | case(id) + censored(end < 50) {modifier}"
    rows = sf.design(formula, tables()["people"], tables()).rows
    return rows.set_index(["id", "stop"])["length"].to_dict()


DESIGNS = {
    "| case(id)": check_conditional(lambda days, events: [(days, events)]),
    "| case(id) + first()": check_conditional(first_events),
    "| case(id) + strata(cuts=[20])": check_conditional(halves),
    "+ diag(delta=6) | case(id)": check_pairs,
    "| case(id) + curtailed()": check_curtailed,
    "| case(id) + censored(end < 50)": check_censored,
    "| case(id) + referents(-15, -10, -5, 5, 10, 15)": check_conditional(referents),
    "| case(id) + referents(-7, 7) + controls(3, by=sex)": check_controls,
    "| cohort(id)": check_cohort,
    "| cohort(id) + riskset()": check_risk_sets,
}


def combinations():
    if os.environ.get("CROSS_ALL"):
        return list(itertools.product([*OPTIONS, *PLAIN_OPTIONS], DESIGNS, TERMS, MODIFIERS))
    return [
        (options, design, list(TERMS)[(i + j) % len(TERMS)], list(MODIFIERS)[(i + j) % len(MODIFIERS)])
        for (i, options), (j, design) in itertools.product(enumerate(OPTIONS), enumerate(DESIGNS))
    ]


@pytest.mark.parametrize(("options", "design", "terms", "modifier"), combinations(), ids=str)
def test_each_combination_agrees_with_the_days_or_is_refused(options, design, terms, modifier):
    age = "" if "riskset" in design or "referents" in design else "age(cuts=[26]) + "
    formula = f"dx$day ~ {age}{TERMS[terms].format(options)} {design} {modifier}"
    if reasons := [reason for *parts, reason in REFUSALS if all(part in formula for part in parts)]:
        with pytest.raises(sf.FormulaError, match="|".join(reasons)):
            sf.fit(formula, tables()["people"], tables())
        return
    try:
        fit = sf.fit(formula, tables()["people"], tables(), solver="native")
    except sf.ConvergenceError:
        # Weighted equations can lack a root, but only where a level has next to no events.
        plain = sf.fit(formula.replace("curtailed()", "first()"), tables()["people"], tables())
        assert "curtailed()" in formula and plain.levels["events"].min() <= 2
        return
    levels = [level for level in fit.record.levels if level.name in fit.coef.index and not level.control_of]
    DESIGNS[design](fit, Study(options, terms, modifier, levels))
