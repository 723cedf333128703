"""glum does the work that it is credited with, on rows of the data, and a fallback is named."""

import numpy as np
import pandas as pd
import pytest
from glum import GeneralizedLinearRegressor

import sccsformula as sf

FORMULAS = {
    "conditional Poisson": "event ~ age(3) + expo(0:28) | case(id)",
    "Poisson": "event ~ age(3) + sex + expo(0:28) | cohort(id)",
    "weighted pairs": "event ~ age(3) + expo(0:28) + diag(delta=42) | case(id)",
    "conditional logistic": "event ~ expo(0:90) | case(id) + base(20)",
    "logistic": "event ~ sex + expo(0:28) | cohort(id) + base(3)",
    "ridge": "event ~ age(3) + penalize(expo(0:14, 15:28), l2=5) | case(id)",
    "smooth curve": "event ~ expo(0:60, spline=5, smoothing=10) | case(id)",
}
every_kind = pytest.mark.parametrize("formula", FORMULAS.values(), ids=FORMULAS)


def watch_glum(monkeypatch, share=1.0):
    """The matrices that glum is given. It goes only `share` of the way from its start to its answer."""
    matrices, real = [], GeneralizedLinearRegressor.fit

    def fit(model, matrix, response, **data):
        matrices.append(matrix)
        start = 0 if model.start_params is None else np.array(model.start_params)
        real(model, matrix, response, **data)
        model.coef_ = start + share * (model.coef_ - start)
        return model

    monkeypatch.setattr(GeneralizedLinearRegressor, "fit", fit)
    return matrices


@pytest.fixture(scope="module")
def few(vaccine):
    return vaccine[vaccine["id"].isin(vaccine["id"].unique()[:120])]


@every_kind
def test_the_fit_moves_by_glums_steps_on_rows_of_the_data(few, formula, monkeypatch):
    with monkeypatch.context() as patch:
        rounds = watch_glum(patch)
        fit = sf.fit(formula, few)
    assert fit.solver == "glum" and not any("glum" in note for note in fit.notes)
    # A mirrored factor of the information would have two rows for each column.
    assert rounds and all(len(matrix) > 2 * matrix.shape[1] for matrix in rounds)
    half_steps = watch_glum(monkeypatch, share=0.5)
    slowed = sf.fit(formula, few)
    assert len(half_steps) >= len(rounds) + 8
    pd.testing.assert_series_equal(slowed.coef, fit.coef, atol=1e-8)


@every_kind
@pytest.mark.parametrize("share", [0.0, -1.0, np.nan])
def test_a_useless_step_from_glum_is_a_native_fit_with_a_note(few, formula, share, monkeypatch):
    native = sf.fit(formula, few, solver="native")
    watch_glum(monkeypatch, share)
    fit = sf.fit(formula, few, solver="glum")
    assert fit.solver == "native" and "fitted by native" in str(fit.summary())
    assert sum("the native solver took over" in note for note in fit.notes) == 1
    pd.testing.assert_series_equal(fit.coef, native.coef, atol=1e-8)


def test_an_error_in_glum_is_a_native_fit_with_a_note(few, monkeypatch):
    def fail(*arguments, **data):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(GeneralizedLinearRegressor, "fit", fail)
    fit = sf.fit(FORMULAS["Poisson"], few)
    assert fit.solver == "native" and "took over" in fit.notes[-1]


def test_glum_is_not_named_where_it_had_nothing_to_fit(few):
    assert sf.fit("event ~ diag(delta=42) | case(id)", few).solver == "native"
