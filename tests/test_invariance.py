"""What must not change a result."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from threadpoolctl import threadpool_limits

import sccsformula as sf
from sccsformula.plan import expansion

HEADLINE = "event ~ age(6) + expo(0:14,15:28) + diag(delta=42) | case(id)"
TIMES = ["event", "start", "end", "expo"]


def assert_same(fit, other, tolerance=1e-9):
    np.testing.assert_allclose(fit.coef, other.coef, atol=tolerance)
    np.testing.assert_allclose(fit.se, other.se, atol=max(tolerance, 1e-7))
    assert fit.loglik == pytest.approx(other.loglik, abs=1e-7)


def as_dates(data, origin):
    return data.assign(**{name: pd.Timestamp(origin) + pd.to_timedelta(data[name], "D") for name in TIMES})


CHANGES = {
    "row order": lambda data: data.sample(frac=1, random_state=1),
    "repeated index": lambda data: data.set_axis([7] * len(data)),
    "text ids": lambda data: data.assign(id="p" + data["id"].astype(str)),
    "huge ids": lambda data: data.assign(id=2**62 - data["id"]),
    "categorical ids": lambda data: data.assign(id=pd.Categorical(data["id"], range(2000, 0, -1))),
    "float times": lambda data: data.astype(dict.fromkeys(TIMES, float)),
    "small and nullable types": lambda data: data.astype(
        {"event": "uint16", "start": "int16", "expo": "Int32"}
    ),
    "shifted time": lambda data: data.assign(**{name: data[name] - 100_000 for name in TIMES}),
    "dates before 1970": lambda data: as_dates(data, "1931-05-05"),
    "repeated rows": lambda data: pd.concat([data, data]),
    "a person without events": lambda data: pd.concat([data, data[:1].assign(id=0, event=np.nan, start=1)]),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_form_of_the_data_changes_nothing(vaccine, change):
    assert_same(
        sf.fit(HEADLINE, CHANGES[change](vaccine), solver="native"),
        sf.fit(HEADLINE, vaccine, solver="native"),
    )


@pytest.mark.parametrize(
    "formula",
    [
        HEADLINE,
        "event ~ age(quantiles=4) + sex / expo(0:28) + pre(14) | case(id)",
        "event ~ age(4) + expo(0:28) + diag(20, gaussian) | case(id) + obs(365, end) + time(continuous)",
        "event ~ age(spline=4) + expo(0:28) | case(id) + where(id < 60)",
        "event ~ age(3) + sex + prior(levels=2) | cohort(id)",
        "event ~ expo(0:28) | case(id) + strata(every=120)",
    ],
)
def test_the_solvers_agree(vaccine, formula):
    glum, native = (sf.fit(formula, vaccine, solver=solver) for solver in ("glum", "native"))
    assert (glum.solver, native.solver) == ("glum", "native")
    assert_same(glum, native)


@pytest.mark.parametrize(
    "formula",
    [
        HEADLINE,
        "event ~ age(20) + sex * expo(0:14, 15:28) + terminal(30) | case(id)",
        "event ~ age(spline=4) + I(id / 100):expo(0:28) | case(id) + strata(every=200)",
        "event ~ age(20) + I(id / 100) * expo(0:28) + diag(20) | case(id)",
        "event ~ age(20) + I(id / 100) | cohort(id)",
        "event ~ age(free) + expo(0:28) | case(id)",
        "event ~ age(poly=2) + expo(0:28) | cohort(id) + obs(365, end) + time(continuous)",
    ],
)
def test_blocks_threads_and_the_pilot_fit_change_nothing(vaccine, formula, monkeypatch):
    whole = sf.fit(formula, vaccine, solver="native", vcov="robust")
    monkeypatch.setattr(expansion, "_PIECES_IN_BLOCK", 400)
    monkeypatch.setattr("sccsformula.solve.likelihoods.rates._LARGE", 0)
    monkeypatch.setattr("sccsformula.plan.coding._MANY_ENTRIES", 0)
    monkeypatch.setattr("sccsformula.threads.thread_count", lambda: 2)
    blocked = sf.fit(formula, vaccine, solver="native", vcov="robust")
    assert_same(blocked, whole)
    pd.testing.assert_frame_equal(blocked.levels, whole.levels)


def test_event_times_surv_rows_and_counts_are_one_model(vaccine):
    formula = "event ~ age(4) + expo(0:28) | case(id)"
    fit, table = sf.fit(formula, vaccine), sf.design(formula, vaccine)
    split = table.rows.assign(band=table.matrix.iloc[:, :3] @ [1, 2, 3], exposed=table.matrix["expo[0:28]"])
    assert_same(sf.fit("counts(events) ~ C(band) + exposed + offset(log(length)) | case(id)", split), fit)
    rows = pd.concat([vaccine, vaccine.drop_duplicates("id").assign(event=lambda d: d["end"], status=0)])
    rows = rows.fillna({"status": 1}).drop_duplicates(["id", "event"]).sort_values(["id", "event"])
    rows["t0"] = rows.groupby("id")["event"].shift(fill_value=365)
    survival = sf.fit("Surv(t0, event, status) ~ age(cuts=[457, 548, 639]) + expo(-1:28) | case(id)", rows)
    assert_same(survival, fit)


def test_a_large_shift_between_strata_changes_nothing():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(40), 5), "x": rng.normal(size=200)})
    data["y"] = rng.poisson(np.exp(data["x"]))
    shifted = data.assign(x=data["x"] + 1e5 * data["id"])
    assert_same(sf.fit("counts(y) ~ x | case(id)", shifted), sf.fit("counts(y) ~ x | case(id)", data), 1e-8)


def test_the_input_is_left_as_it_was(vaccine):
    data = vaccine.sample(frac=1, random_state=2)
    before = data.copy(deep=True)
    fit = sf.fit("event ~ age(3) + sex * expo(0:14) | case(id) + where(cen == 0)", data, solver="native")
    pd.testing.assert_frame_equal(data, before)
    limits = fit.confint(method="profile")
    data.loc[:, "event"] = 400
    pd.testing.assert_frame_equal(fit.confint(method="profile"), limits)


def test_glum_gives_the_same_bits_every_time_on_many_threads(vaccine):
    def bits():
        return sf.fit("event ~ age(6) + expo(0:14) | case(id)", vaccine, solver="glum").coef.values.tobytes()

    first = bits()
    with threadpool_limits(4, user_api="openmp"):
        assert {bits() for _ in range(6)} == {first}
