import numpy as np
import pandas as pd
import pytest
from clinics import clinic, read

import offline_ggq as ggq

NAN = np.nan
TABLE = pd.DataFrame(
    {
        "id": [1, 1, 1, 1, 1, 2, 2, 2],
        "t": [0, 1, 2, 4, 5, 0, 1, 2],
        "x": [9.0, 8, 6, 7, 3, 5, 4, 1],
        "drug": list("abababab"),
        "y": [1.0, 2, 3, 4, 5, 6, 7, 8],
        "died": [0, 0, 0, 0, 0, 0, 0, 1],
    }
)


def small(table=TABLE, **options):
    return read(table, **{"state": "x", "terminal": "died"} | options)


@pytest.mark.parametrize(
    ("options", "rewards"),
    [
        ({"reward_at": "next"}, [2, 3, 5, 7, 8, -9]),
        ({"reward": "x - next(x)"}, [1, 2, 4, 1, 3, -9]),
        ({"reward": "(next(`x`) < 6) - 2 * (drug == 'b')"}, [0, -2, -1, -1, 1, -9]),
        ({"reward": lambda row, later: later.x < 6}, [0, 0, 1, 1, 1, -9]),
    ],
)
def test_rewards_that_look_ahead_never_cross_a_gap_or_hide_a_death(options, rewards):
    data = small(terminal_reward=-9, **options)
    np.testing.assert_array_equal(data.rewards, rewards)
    assert data.accounting(gamma=0)["missing reward"] == 2
    with pytest.raises(ggq.InputError, match="set terminal_reward"):
        small(**options)


def test_a_reward_runs_no_code():
    with pytest.raises(ggq.InputError, match="cannot hold"):
        small(reward="x + open('anything')")


@pytest.mark.filterwarnings("ignore:Most rows")
def test_lags_stop_at_gaps_and_burn_in_is_counted():
    data = small(lags=["x", "drug"])
    assert data.state_names == ("x", "x_lag1", "drug_lag1")
    assert data.states.tolist() == [[8, 9, 0], [4, 5, 1], [1, 4, 0]]
    assert small(burn_in=1).accounting()[["transition", "burn-in"]].tolist() == [4, 2]


def test_blanks_are_carried_within_the_patient_or_flagged():
    table = TABLE.assign(x=[9, NAN, 6, 7, 3, NAN, -1, 1])
    assert small(table, missing="carry").states[:, 0].tolist() == [9, 9, 7, -1, 1]
    flagged = small(table, missing="indicator", blanks=-1)
    assert flagged.states.tolist() == [[9, 0], [6, 1], [7, 0], [6, 1], [6, 1], [1, 0]]


def test_a_model_derives_its_columns_from_a_new_table_in_any_order():
    table = clinic().assign(x=lambda t: t.x.mask(t.index % 7 == 3))
    fit = ggq.GGQ(0.5, features="x + z_lag1 + drug").fit(read(table, lags="z", missing="carry"))
    by_hand = table.assign(x=table.groupby("id").x.ffill(), z_lag1=table.groupby("id").z.shift())
    expected = fit.recommend(by_hand.drop(columns="id"))
    assert fit.recommend(table.sample(frac=1, random_state=0)).sort_index().equals(expected)


@pytest.mark.filterwarnings("ignore::offline_ggq.DataWarning")
@pytest.mark.parametrize("lost", [0.2, 0.6])
def test_a_missed_visit_is_neither_a_step_nor_a_death(cohort, lost):
    table = (
        cohort.to_visits().sample(frac=1 - lost, random_state=0).sort_values(["patient", "visit"])
    )
    roles = {name: name for name in ("action", "reward", "terminal")}
    broken, discounted = (
        ggq.read_visits(
            table, id="patient", time="visit", state=["visit", "a1c"], **roles, **options
        )
        for options in ({}, {"gaps": "discount", "interval": 1})
    )
    spacings = table.groupby("patient")["visit"].diff()
    for data in (broken, discounted):
        assert data.terminal.sum() == table["terminal"].sum()
    assert set((broken.next_states - broken.states)[~broken.terminal, 0]) == {1}
    assert broken.accounting()["gap before the next visit"] == (spacings > 1).sum()
    assert len(discounted) == len(broken) + (spacings > 1).sum()


@pytest.mark.parametrize("method", [ggq.GGQ(0.8, features="tabular"), ggq.ValueIteration(0.8)])
@pytest.mark.filterwarnings("ignore::offline_ggq.AssumptionWarning")
def test_elapsed_time_is_discounted_as_the_closed_form_says(method):
    days = np.cumsum([0, 30, 30, 60, 60, 135, 135, 30, 30])
    table = pd.DataFrame({"id": np.repeat(range(20), 9), "t": np.tile(days, 20)})
    table = table.assign(x=0, drug=np.resize(["a", "b"], 180), y=1.0)
    fit = method.fit(read(table, state="x", gaps="discount", interval=30))
    mean_discount = np.mean(0.8 ** np.array([1, 2, 4.5, 1]))
    np.testing.assert_allclose(fit.params, 1 / (1 - mean_discount))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gaps": "discount"}, "needs interval"),
        ({"missing": "fill"}, "'drop' or 'carry' or 'indicator'"),
        ({"lags": {"x": 600}}, "limit is 500"),
        ({"burn_in": 9}, "no transition"),
        ({"decimal": ";"}, "decimal must"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ggq.InputError, match=message):
        small(**options)


@pytest.mark.parametrize(
    ("function", "text"),
    [
        (lambda row, later: later.x.between(4, 6), "4 <= next(x) <= 6"),
        (lambda row, later: later.drug != "a", "next(drug) != 'a'"),
        (lambda row, later: row.y - 10 * row.died, "y - 10 * died"),
    ],
)
def test_a_reward_function_on_a_file_agrees_with_the_same_arithmetic(function, text, tmp_path):
    TABLE.astype({"died": bool}).to_csv(path := tmp_path / "visits.csv")
    one, other = (small(path, reward=x, terminal_reward=-20) for x in (function, text))
    np.testing.assert_array_equal(one.to_visits()["reward"], other.to_visits()["reward"])


@pytest.mark.parametrize("missing", ["drop", "carry", "indicator"])
@pytest.mark.parametrize("labels", [["-", "1+", "2+"], ["None", "1", "2"]])
def test_labels_that_look_like_blanks_are_kept(labels, missing):
    data = small(TABLE.assign(x=np.resize(labels, 8)), missing=missing, categorical="X")
    assert data.to_visits()["x"].tolist() == np.resize(labels, 8).tolist()


def test_a_stata_scale_with_words_at_its_ends_is_numbers(tmp_path):
    words = {"x": {1: "None", 9: "Worst"}, "died": {0: "Alive", 1: "Dead"}}
    TABLE.astype({"x": int}).to_stata(tmp_path / "a.dta", value_labels=words)
    tables = (x.to_visits() for x in (small(tmp_path / "a.dta"), small()))
    pd.testing.assert_frame_equal(*tables, check_dtype=False)


def test_months_as_numbers_run_on_into_the_new_year():
    months = TABLE.t.map({0: 202311, 1: 202312, 2: 202401, 4: 202403, 5: 202404})
    assert small(TABLE.assign(t=months)).accounting().equals(small().accounting())


def test_a_rule_is_scored_with_its_own_stand_ins_for_blanks():
    table = clinic(patients=200)
    low, high = (table.assign(x=table.x.mask(blank)) for blank in (table.x > 0, table.x < 0.5))
    fit = ggq.GGQ(0, features="x * drug").fit(read(low, missing="indicator"))
    expected = fit.recommend(high)["action"].to_numpy()
    by_model, by_hand = (
        ggq.off_policy_value(read(high, missing="indicator"), x, 0, cross_fit=False).gain.estimate
        for x in (fit, lambda states: expected)
    )
    assert by_model == pytest.approx(by_hand)


def test_lost_or_misspelt_restrictions_are_not_passed_over():
    table = clinic().eval("allowed_high = (drug == 'high') | (x > 0)")
    fit = ggq.GGQ(0, features="x * drug").fit(read(table))
    misspelt = table.rename(columns={"allowed_high": "allowed_hig"})
    with pytest.warns(ggq.DataWarning, match=r"lacks 'allowed_high'|'allowed_hig' names no"):
        fit.recommend(misspelt)
    with pytest.raises(ggq.InputError, match="meant for 'high'"):
        read(misspelt)
    assert fit.recommend(table.rename(columns={"allowed_high": "Allowed.High"})).equals(
        fit.recommend(table)
    )
