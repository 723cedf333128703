"""Profile limits take few refits, and long work shows its progress."""

import time

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import sccsformula as sf
from sccsformula import progress
from sccsformula.solve.optimiser import Optimiser


def exposed_in(events, cases):
    """Exposed on 10 of 100 days, so that the likelihood is binomial."""
    event = [5] * events + [50] * (cases - events)
    return pd.DataFrame({"id": range(cases), "event": event, "start": 1, "end": 100, "expo": 1})


@pytest.mark.parametrize(("events", "cases"), [(0, 5), (0, 5000), (1, 8), (30, 60), (7, 7), (2000, 2000)])
def test_a_limit_takes_few_refits(events, cases, monkeypatch):
    fit = sf.fit("event ~ expo(0:9) | case(id)", exposed_in(events, cases), solver="native")
    refits, real = [], Optimiser.maximum
    monkeypatch.setattr(Optimiser, "maximum", lambda *arguments: refits.append(1) or real(*arguments))
    limits = fit.confint(method="profile").to_numpy()[0]
    assert len(refits) <= 8

    def excess(beta):
        logliks = stats.binom.logpmf(events, cases, [events / cases, 1 / (1 + 9 * np.exp(-beta))])
        return 2 * (logliks[0] - logliks[1]) - stats.chi2.ppf(0.95, 1)

    centre = np.clip(fit.coef.iloc[0], -25, 25)
    wanted = [
        optimize.brentq(excess, centre, end) if abs(centre - end) > 0 else end * np.inf for end in (-25, 25)
    ]
    np.testing.assert_allclose(limits, wanted, atol=1e-6)


def test_a_summary_profiles_only_what_it_shows(monkeypatch):
    data = exposed_in(20, 60).assign(event=np.arange(60) % 50 * 2 + 1, expo=np.arange(60) * 7 % 90)
    fit = sf.fit("event ~ expo(0:9) + age(every=1) | case(id)", data, solver="native")
    assert np.isinf(fit.coef).sum() == 50
    with monkeypatch.context() as patched:
        patched.setattr(Optimiser, "maximum", None)
        assert "100 levels; see tidy()" in str(fit)
    assert np.isfinite(fit.tidy()["ci_upper"]).all()


def test_only_long_work_shows_its_stages(monkeypatch, capsys):
    with progress.progress("Fitting"):
        pass
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.05)
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0.01)
    with progress.progress("Fitting"), progress.progress("Solving"):
        shown, deadline = "", time.monotonic() + 10
        while "Fitting: Solving [" not in shown and time.monotonic() < deadline:
            shown += capsys.readouterr().err
    assert "Fitting: Solving [" in shown
    capsys.readouterr()
    with progress.no_progress(), progress.progress("A job under a bar"):
        time.sleep(0.1)
    assert capsys.readouterr().err == ""
