"""A real cluster of two worker processes on loopback."""

import importlib.util
import os
import pickle
import signal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from cluster.cases import MAIN, assert_same_fit, registry
from distributed import Client, LocalCluster

import sccsformula as sf
from sccsformula.cluster.problem import ClusterProblem

pytestmark = [
    pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning"),
    pytest.mark.xdist_group("cluster"),
]
ROWS, TABLES = registry()
PLAIN = "event ~ age(3) + expo(0:28) | case(id)"
SERIES = "event ~ env(air$pm, time=day) | case(id)"


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def spread(frame, partitions=3):
    return dd.from_pandas(frame, npartitions=partitions, sort=False)


def in_memory(formula, **options):
    return sf.fit(formula, ROWS, TABLES, solver="native", **options)


def test_the_rows_of_a_person_are_spread():
    assert len(set(ROWS["id"][:100]) & set(ROWS["id"][-100:])) > 10


@pytest.mark.parametrize(("formula", "options"), MAIN)
def test_a_dask_frame_fits_as_in_memory(client, formula, options):
    found = sf.fit(formula, spread(ROWS), TABLES | {"rx": spread(TABLES["rx"], 2)}, client=client, **options)
    assert_same_fit(found, in_memory(formula, **options))


def test_the_people_stay_on_their_workers(client):
    def fetched():
        return client.run(lambda dask_worker: dask_worker.state.transfer_incoming_count_total)

    problem = sf.fit(PLAIN, spread(ROWS), client=client).origin.estimate.problem
    before = fetched()
    for _ in range(8):
        problem.evaluate(problem.start())
    assert fetched() == before


def test_a_folder_with_key_folders(client, tmp_path):
    ROWS.to_parquet(tmp_path / "rows", partition_cols=["sex"], max_rows_per_file=120, row_group_size=120)
    formula = "event ~ expo(0:28) * sex + site | cohort(id)"
    with pytest.warns(sf.SccsWarning, match="outside the person's observation") as warned:
        found = sf.fit(formula, tmp_path / "rows", client=client)
    assert warned[0].filename == __file__
    assert_same_fit(found, sf.fit(formula, tmp_path / "rows", solver="native"))
    (tmp_path / "rows" / "z.parquet").write_bytes(b"PAR1 cut short")
    with pytest.raises(sf.DataError, match="Cannot read .*z.parquet"):
        sf.fit(formula, tmp_path / "rows", client=client)


def test_a_dask_frame_takes_the_current_client_or_is_computed(client):
    frame = spread(ROWS.set_index("id"))
    assert not isinstance(sf.fit(PLAIN, frame).origin.estimate.problem, ClusterProblem)
    with Client(client.scheduler.address):
        found = sf.fit(PLAIN, frame)
        assert isinstance(found.origin.estimate.problem, ClusterProblem)
    assert_same_fit(found, in_memory(PLAIN))


def test_profiles_work_and_the_fit_outlives_its_client(client):
    formula, rows = "event ~ expo(0:2, 3:28) | case(id)", ROWS[~(ROWS["event"] - ROWS["expo"]).between(0, 2)]
    expected = sf.fit(formula, rows, solver="native")
    limits = expected.confint(method="profile", terms=["expo[3:28]"])
    with Client(client.scheduler.address, set_as_default=False) as own:
        remote, local = (sf.fit(formula, data, client=own) for data in (spread(rows), rows))
        pd.testing.assert_frame_equal(
            remote.confint(method="profile", terms=["expo[3:28]"]), limits, atol=1e-6
        )
    for fit in (remote, pickle.loads(pickle.dumps(remote))):
        assert np.isinf(fit.coef.iloc[0]) and str(fit) == str(expected)
        with pytest.raises(sf.UsageError, match="client has closed, or the fit was pickled"):
            fit.confint(method="profile")
        with pytest.raises(sf.UsageError, match="This is local"):
            sf.select(fit, ["none", "strata(every=90)"])
    for fit in (local, pickle.loads(pickle.dumps(local))):
        pd.testing.assert_frame_equal(fit.confint(method="profile", terms=["expo[3:28]"]), limits, atol=1e-6)


def test_analyses_give_the_same_seeded_results_as_on_one_core(client):
    fit, series = in_memory(PLAIN), in_memory(SERIES)
    analyses = [
        lambda **place: sf.bootstrap(fit, 8, seed=3, **place).draws,
        lambda **place: (
            sf.sweep("event ~ expo(0:w) | case(id)", ROWS, {"w": [7, 28]}, solver="native", **place).table
        ),
        lambda **place: sf.select(series, ["none", "strata(every=60)"], folds=10, seed=3, **place).folds,
        lambda **place: (
            sf.simulate.run(
                sf.simulate.standard, PLAIN, arguments={"cases": 60}, runs=4, seed=3, **place
            ).table
        ),
    ]
    for analysis in analyses:
        pd.testing.assert_frame_equal(analysis(client=client), analysis(workers=1), check_exact=True)


def test_a_fit_on_the_cluster_is_bootstrapped_there(client):
    remote = sf.fit(PLAIN, spread(ROWS), client=client)
    expected = sf.bootstrap(in_memory(PLAIN), 2, seed=3, workers=1).draws
    pd.testing.assert_frame_equal(sf.bootstrap(remote, 2, seed=3, client=client).draws, expected, atol=1e-8)


def test_errors_name_the_rows_of_the_whole_frame(client):
    rows = ROWS.assign(end=np.where(ROWS.index % 150 == 5, -3, ROWS["end"]))
    with pytest.raises(sf.DataError, match=r"Column 'end' .* in 3 rows \(rows 6, 156, 306: -3, -3, -3\)"):
        sf.fit(PLAIN, spread(rows), client=client)


def test_misuse_is_named(client, monkeypatch):
    with pytest.raises(sf.UsageError, match="client must be a dask.distributed.Client, not str"):
        sf.fit(PLAIN, ROWS, client="scheduler")
    with pytest.raises(sf.UsageError, match="Only `fit` takes a Dask frame"):
        sf.design(PLAIN, spread(ROWS))
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(sf.UsageError, match=r"sccsformula\[dask\]"):
        sf.fit(PLAIN, ROWS, client=client)


def test_a_worker_is_killed_in_the_middle(client, monkeypatch):
    """Its share comes from a Dask frame and from a pandas table, and both must be had again."""
    evaluate, calls, killed = ClusterProblem.evaluate, [], []

    def after_a_death(problem, *arguments):
        calls.append(problem)
        if len(calls) == 3:
            [holder] = client.who_has(problem.shares[:1])[problem.shares[0].key]
            killed.append(client.run(os.getpid, workers=[holder])[holder])
            os.kill(killed[0], signal.SIGKILL)
        return evaluate(problem, *arguments)

    monkeypatch.setattr(ClusterProblem, "evaluate", after_a_death)
    formula = "event ~ age(3) + expo(rx$first, 0:10) + diag(delta=30) | case(id)"
    found = sf.fit(formula, spread(ROWS), TABLES, client=client)
    assert len(calls) > 3 and killed[0] not in client.run(os.getpid).values()
    assert_same_fit(found, in_memory(formula))
