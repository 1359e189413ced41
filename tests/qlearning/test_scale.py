"""Chunks, parts, clusters and large grids must give the numbers of the plain computation."""

import os
import threading
import time

import numpy as np
import pandas as pd
import pytest
from clinics import clinic, read
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from threadpoolctl import ThreadpoolController

import diabetes_env
import offline_ggq as ggq
from offline_ggq.base import sparse_rows
from offline_ggq.base.parallel import Workers
from offline_ggq.data.transitions import usable
from offline_ggq.qlearning.linear import stochastic
from offline_ggq.qlearning.linear.objective import Objective
from offline_ggq.qlearning.linear_ggq import build_features
from references import DenseProblem

TABLE = clinic(patients=120)
TABLE.loc[TABLE.id < 30, "site"] = "east"
TABLE.loc[TABLE.id < 30, "drug"] = TABLE.drug.replace("low", "none")


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.conf_int(), other.conf_int(), rtol=1e-6, atol=1e-8)
    assert one._fitted.record.accounting == other._fitted.record.accounting


@pytest.fixture
def folder(tmp_path):
    for number, part in TABLE.groupby(TABLE.id // 15):
        part.to_parquet(tmp_path / f"part{number}.parquet")
    return tmp_path


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as connected,
    ):
        yield connected


@pytest.fixture
def killing(client):
    """Kills a worker as soon as it is in the middle of a task."""

    def kill_when_busy():
        while not stop.is_set():
            if busy := [x for x, tasks in client.processing().items() if tasks]:
                os.kill(processes[busy[0]], 9)
                return killed.set()
            time.sleep(0.005)
        return None

    def start():
        thread.start()
        return killed

    client.wait_for_workers(2)
    stop, killed, processes = threading.Event(), threading.Event(), client.run(os.getpid)
    thread = threading.Thread(target=kill_when_busy)
    yield start
    stop.set()
    thread.join()


@pytest.mark.parametrize("options", [{}, {"covariance": "bootstrap", "resamples": 20}])
def test_chunks_that_are_made_anew_give_the_same_fit(monkeypatch, options):
    method = ggq.GGQ(0.7, **options)
    whole = method.fit(read(TABLE))
    monkeypatch.setattr("offline_ggq.data.trajectories.PAIRS_IN_A_CHUNK", 1000)
    monkeypatch.setattr("offline_ggq.qlearning.linear.passes.MOST_SAMPLED", 0)
    assert_same(method.fit(read(TABLE), jobs=2), whole)


def test_blas_is_held_to_one_thread_and_then_released(env):
    blas, seen = ThreadpoolController().select(user_api="blas"), []

    def threads():
        return max(pool["num_threads"] for pool in blas.info())

    def features(states, actions):
        seen.append(threads())
        return np.ones((len(states), 1))

    class Policy:
        def predict(self, *arguments, **options):
            seen.append(threads())
            return diabetes_env.augment_when_free.predict(*arguments, **options)

    with blas.limit(limits=2):
        for work in (
            lambda: ggq.GGQ(0.5, features=features).fit(read(TABLE)),
            lambda: diabetes_env.exact_regret(env, Policy(), 0.3),
        ):
            seen.clear()
            work()
            assert (set(seen), threads()) == ({1}, 2)


@pytest.mark.parametrize("features", ["auto", "site + x * drug"])
def test_parts_with_different_labels_give_the_fit_of_one_table(folder, features):
    method = ggq.GGQ(0.7, features=features)
    assert_same(method.fit(read(folder)), method.fit(read(TABLE)))


def test_a_column_in_the_folder_names_is_read(tmp_path):
    TABLE.to_parquet(tmp_path, partition_cols=["site"])
    method = ggq.GGQ(0.7, features="site + x * drug")
    assert_same(method.fit(read(tmp_path)), method.fit(read(TABLE)))


def test_features_from_a_sample_are_fitted_to_everyone(folder, monkeypatch):
    # Support comes from the sample too, and so small a one would set actions aside.
    method = ggq.GGQ(0.7, features="site + x * drug", cautious=False)
    whole = method.fit(read(TABLE, reference="none"))
    monkeypatch.setattr("offline_ggq.estimators.ggq._MOST_FOR_BUILDING", 300)
    monkeypatch.setattr("offline_ggq.reading.reader.ROWS_SURVEYED", 50)
    sampled = method.fit(read(folder, reference="none"))
    assert "come from 40 patients" in " ".join(sampled.summary().split())
    assert_same(sampled, whole)


@pytest.mark.parametrize("visit", [7, 8])
def test_a_patient_in_two_parts_is_refused(folder, visit):
    TABLE.query("id == 33 and t == 7").assign(t=visit).to_parquet(folder / "late.parquet")
    with pytest.raises(
        ggq.InputError, match=r"patient 33 is split between late\.parquet and part2"
    ):
        read(folder)


# Before the tests that kill a worker, whose successor would have to import everything again.
def test_a_bootstrap_on_a_cluster_draws_the_same(client):
    method = ggq.GGQ(0.7, features="x * drug", covariance="bootstrap", resamples=30)
    assert_same(method.fit(read(TABLE), client=client), method.fit(read(TABLE), jobs=1))


def test_a_partitioned_fit_on_a_cluster_survives_a_killed_worker(folder, client, killing):
    method, parts = ggq.GGQ(0.7), read(folder, client=client)
    killed = killing()
    assert method.fit(parts, client=client).conf_int().equals(method.fit(parts).conf_int())
    assert killed.is_set()


def test_a_study_on_a_cluster_survives_a_killed_worker(client, killing):
    options = {"methods": ["value iteration"], "sizes": [100], "seeds": 2, "quick": True}
    options |= {"scenarios": ["side effects"], "discounts": [0.3]}
    killed = killing()
    remote, local = (ggq.benchmark(client=x, jobs=1, **options) for x in (client, None))
    assert remote.drop(columns="seconds").equals(local.drop(columns="seconds"))
    assert killed.is_set()


@pytest.mark.filterwarnings("ignore::offline_ggq.EstimabilityWarning")
def test_a_grid_solved_through_its_cells_matches_the_dense_fit(monkeypatch, tmp_path):
    rng, cells = np.random.default_rng(0), 30
    table = pd.DataFrame({"id": np.repeat(range(3000), 6), "t": np.tile(range(6), 3000)})
    table["drug"] = rng.integers(3, size=len(table))
    table["s"] = (table.drug.shift(fill_value=0) * 7 + rng.integers(12, size=len(table))) % cells
    table["y"] = np.sin(table.s * table.drug) + table.s / 10 + rng.normal(size=len(table))
    data, method = read(table, state="s"), ggq.GGQ(0.8, features="tabular")
    dense, rows = method.fit(data), pd.DataFrame({"s": range(26)})
    monkeypatch.setattr("offline_ggq.qlearning.linear_ggq._MOST_DENSE_ENTRIES", 0)
    method.fit(data).save(tmp_path / "model.json")
    by_cells = ggq.load(tmp_path / "model.json")
    np.testing.assert_allclose(by_cells.params, dense.params, rtol=1e-9)
    for options in ({}, {"versus": 0, "simultaneous": True}):
        mine, theirs = (
            x.q_intervals(rows, **options).eval("upper - lower") for x in (by_cells, dense)
        )
        np.testing.assert_allclose(mine, theirs, rtol=0.08)


@given(st.integers(0, 999))
def test_compiled_products_match_numpy(seed):
    rng = np.random.default_rng(seed)
    left, right = (rng.normal(size=(9, k)) * (rng.random((9, k)) < 0.5) for k in (4, 6))
    one, other, square = sparse.csr_array(left), sparse.csr_array(right), rng.normal(size=(4, 4))
    np.testing.assert_allclose(sparse_rows.cross(one, other), left.T @ right, atol=1e-12)
    np.testing.assert_allclose(sparse_rows.cross(one, one), left.T @ left, atol=1e-12)
    forms = sparse_rows.quadratic_forms(one, square)
    np.testing.assert_allclose(forms, np.diag(left @ square @ left.T), atol=1e-12)


@pytest.mark.filterwarnings("ignore::offline_ggq.EstimabilityWarning")
def test_the_compiled_solvers_match_the_dense_forms_that_they_are_timed_against(cohort):
    features = build_features(ggq.PaperFeatures(), usable(cohort, 0.6), 0.6, 0)
    dense = DenseProblem(cohort, features.basis, 0.6)
    fit, (theta, errors) = ggq.GGQ(0.6, features=features).fit(cohort), dense.solve()
    sound = (fit.std_errors.notna() & ~fit.params.index.str.contains("nat=0")).to_numpy()[
        dense.kept
    ]
    np.testing.assert_allclose(fit.params.iloc[dense.kept], theta, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(fit.std_errors.iloc[dense.kept][sound], errors[sound], rtol=1e-4)
    objective = Objective(usable(cohort, 0.6), features, 0.6, Workers())
    mine, theirs = np.zeros((2, 75)), np.zeros((2, len(theta)))
    steps = objective.widened(np.full(len(theta), 0.01))
    stochastic.one_pass(objective, steps, 2 * steps, *mine)
    dense.one_pass(0.01, 0.02, *theirs)
    np.testing.assert_allclose(mine[:, dense.kept], theirs, atol=1e-9)


@pytest.mark.parametrize("state", [["x", "z"], ["site"]])
def test_a_large_cohorts_sample_does_not_depend_on_its_order(state, monkeypatch):
    """Measurements tell patients apart at their first visit, and one category does not."""
    monkeypatch.setattr("offline_ggq.data.trajectories._MOST_HASHED", 100)
    table = clinic(patients=200, visits=12).assign(y=lambda x: x["y"].round())
    orders = table, table.assign(id=199 - table["id"])
    one, other = (usable(read(x, state=state), 0.5).thinned(0.25).ids for x in orders)
    assert len(one) == 50
    assert {*one} == {*(199 - other)}


def test_a_warm_start_on_the_sample_saves_passes_and_changes_no_answer(monkeypatch):
    method, data = ggq.GGQ(0.5, features="z + x * drug"), read(clinic())
    plain = method.fit(data)
    monkeypatch.setattr("offline_ggq.qlearning.linear_ggq.NOTABLE_SHARE", np.inf)
    warm = method.fit(data)
    assert warm.params.tolist() == pytest.approx(plain.params.tolist())
    assert warm.iterations < plain.iterations
