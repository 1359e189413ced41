import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from clinics import clinic, read
from hypothesis import given
from hypothesis import strategies as st

import diabetes_env
import offline_ggq as ggq
from offline_ggq.cli import main
from offline_ggq.data.schema import States
from offline_ggq.policies.short import best_tree

TABLE = clinic(patients=300)


def least_loss(answers, losses, groups):
    best = losses.sum(axis=0).min()
    for says, count in product(answers.T, range(1, groups)):
        if 0 < says.sum() < len(says):
            sides = (says, count), (~says, groups - count)
            best = min(best, sum(least_loss(answers[x], losses[x], k) for x, k in sides))
    return best


@given(st.integers(0, 999), st.integers(1, 4))
def test_a_small_search_equals_brute_force(seed, groups):
    rng = np.random.default_rng(seed)
    answers, losses = rng.random((40, 5)) < 0.5, rng.exponential(size=(40, 3))
    tree = best_tree(answers, np.arange(5), losses, groups, least=1)
    assert len(tree) <= groups
    own = sum(
        losses[np.all([answers[:, j] == x for j, x in path] or [np.ones(40)], axis=0), action].sum()
        for _, path, action in tree
    )
    assert own == pytest.approx(least_loss(answers, losses, groups), rel=0.01)


def test_it_keeps_the_most_value_and_not_the_most_agreement():
    table = TABLE.assign(y=(TABLE.drug == "high") * np.where(TABLE.x > 1, 5, -0.1))
    fit = ggq.GGQ(0, features="drug * I(x > 1)").fit(read(table))
    assert (fit.recommend(table).action == "high").mean() < 0.3
    assert repr(fit.simplify(groups=1)).startswith("Where there is a choice, choose drug = high.")
    assert "Where x is above 1, choose drug = high." in repr(fit.simplify(groups=2))


def test_it_respects_feasible_sets_and_support_and_is_cross_fitted(tmp_path):
    fit = ggq.GGQ(0.5).fit(data := read(TABLE))
    short = fit.simplify(groups=3)
    states = {"x": [2, 2, 200], "z": 0, "site": "east", "allowed_high": [True, False, True]}
    first, *others = short.recommend(states).action
    assert first == "high"
    assert "high" not in others
    short.save(tmp_path / "short.json")
    loaded = ggq.load(tmp_path / "short.json")
    assert repr(loaded) == repr(short)
    assert loaded.recommend(TABLE).equals(short.recommend(TABLE))
    value = ggq.off_policy_value(data, loaded, 0.5)
    assert value.cross_fitted
    assert value.gain.lower > 0.5


def test_it_acts_in_an_environment(env, auto_fit):
    regrets = (diabetes_env.exact_regret(env, x, 0.6) for x in (auto_fit.simplify(), auto_fit))
    assert np.subtract(*regrets) < 0.02


def test_the_command_line_gives_a_short_rule_and_its_bounds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.head(800).to_csv("t.csv", index=False)
    roles = "fit t.csv --id id --time t --action drug --reward y --state x,z --gamma 0.5 "
    text = CliRunner().invoke(main, (roles + "--groups 2 --out m.json").split()).stdout
    assert text.startswith("Where x is at most")
    command = "evaluate m.json t.csv --start t.csv --strength 1 --strength 2 --json"
    document = json.loads(CliRunner().invoke(main, command.split()).stdout)
    assert document["start"] == "given"
    assert document["sensitivity"]["table"][0]["lower"] == document["gain"]["lower"]


def shortened_on(column, helped, groups=2):
    """The drug helps in the rows that are `helped`, and harms in the others."""
    rng, rows = np.random.default_rng(0), np.arange(len(column))
    table = pd.DataFrame({"id": rows // 2, "t": rows % 2, "x": column})
    table["drug"] = rng.integers(2, size=len(rows))
    table["y"] = table.drug * np.where(helped, 1, -1) + 0.3 * rng.normal(size=len(rows))
    return table, ggq.GGQ(0).fit(read(table, state="x")).simplify(groups)


def test_an_ordered_category_is_cut_in_its_order(tmp_path):
    codes, grades = np.arange(1800) // 2 % 6, ["none", "mild", "fair", "bad", "severe", "extreme"]
    column = pd.Categorical.from_codes(codes, grades, ordered=True)
    table, short = shortened_on(column, (codes > 1) & (codes < 4), groups=3)
    assert "Where x is above mild and at most bad, choose drug = 1." in repr(short)
    short.save(tmp_path / "short.json")
    loaded = ggq.load(tmp_path / "short.json")
    assert repr(loaded) == repr(short)
    assert loaded.recommend(table).action.tolist() == np.isin(codes, [2, 3]).tolist()


@pytest.mark.parametrize("labels", ["abcde", "abcdefghijklmn"])
def test_labels_are_grouped(labels):
    column = np.array([*labels])[np.arange(2800) // 2 % len(labels)]
    table, short = shortened_on(column, np.isin(column, ["b", "e"]))
    assert "Where x is b or e, choose drug = 1." in repr(short)
    assert "Where x is neither b nor e, choose drug = 0." in repr(short)
    assert short.recommend(table).action.tolist() == np.isin(column, ["b", "e"]).tolist()


@pytest.mark.parametrize("fitted", [np.float64, np.float32])
@pytest.mark.parametrize("cut", [7.3, 7.1])
def test_at_a_cut_the_rule_does_what_its_words_say(fitted, cut):
    values = (6.9 + np.arange(1400) // 2 % 7 / 10).round(1)
    _, short = shortened_on(values.astype(fitted), values > cut)
    assert f"Where x is at most {cut}, choose drug = 0." in repr(short)
    (path, _), _ = short._fitted.q_function.groups
    states = States(np.array([[cut], [np.float32(cut)], [np.nextafter(cut, 9)]]), np.ones((3, 2)))
    assert path[0][0].answers(states).tolist() == [False, False, True]
    at_cut = pd.DataFrame({"x": np.array([cut, cut + 0.1], fitted)})
    assert short.recommend(at_cut).action.tolist() == [0, 1]


def test_a_flag_and_a_small_category_read_as_words():
    halves = np.arange(1200) // 2
    _, short = shortened_on(halves % 2, halves % 2 == 1)
    assert sorted(short.table.values.tolist()) == [["no", 0, "x is no"], ["yes", 1, "x is yes"]]
    _, short = shortened_on(np.array([*"abc"])[halves % 3], halves % 3 == 1)
    assert dict(short.table[["x", "action"]].values) == {"b": 1, "a or c": 0}
    _, short = shortened_on(halves % 4, halves % 4 == 2, groups=3)
    assert dict(short.table[["x", "action"]].values) == {"at most 1": 0, "2": 1, "3": 0}


@pytest.mark.filterwarnings("ignore::offline_ggq.FitWarning")
def test_bands_of_an_earlier_dose_read_as_one_range():
    rng, table = np.random.default_rng(0), TABLE.copy()
    table["drug"] = rng.choice([0, 1, 2, 3, 4], len(table))
    before = table.groupby("id")["drug"].shift()
    table["y"] = (table.drug > 0) * np.where(before > 2, -1, 1) + 0.3 * rng.normal(size=len(table))
    data = read(table, state="x", action_bins={"drug": [1, 2, 3]}, lags=["drug"])
    short = ggq.GGQ(0).fit(data).simplify(2)
    assert sorted(short.table["drug_lag1"]) == ["above 2", "at most 2"]


def test_chosen_columns_limit_the_rule_and_all_columns_adjust():
    """Practice gives the drug where z is high, and z harms. The drug helps only where x > 0."""
    rng, table = np.random.default_rng(0), TABLE.copy()
    table["drug"] = (rng.random(len(table)) < np.where(table.z > 0, 0.8, 0.2)).astype(int)
    effect = np.sign(table.x) + 3 * (table.site == "east") - 1
    table["y"] = table.drug * effect - 3 * table.z + 0.3 * rng.normal(size=len(table))
    fit = ggq.GGQ(0, features="z + drug * (site + I(x > 0))").fit(read(table))
    assert "site" in fit.simplify(2).table
    short = fit.simplify(2, columns="x")
    assert [*short.table] == ["x", "action", "where"]
    assert short.recommend({"x": [-1, 1], "z": 0, "site": "west"}).action.tolist() == [0, 1]
    with pytest.raises(ggq.InputError, match="no state column 'y'"):
        fit.simplify(columns=["y"])


def test_a_cost_counts_at_later_visits_too(tmp_path):
    """Starting pays 1 at once, and forces the drug at the next visit, where it pays nothing."""
    rng, count = np.random.default_rng(0), 400
    started = rng.integers(2, size=count)
    first = {"t": 0, "x": 0, "drug": started, "y": started, "allowed_0": True, "died": False}
    second = first | {"t": 1, "x": 1 + started, "y": 0, "allowed_0": started == 0, "died": True}
    table = pd.concat(
        pd.DataFrame({"id": range(count), "allowed_1": (x["t"] == 0) | (started == 1), **x})
        for x in (first, second)
    )
    table["y"] += 5 + 0.01 * rng.normal(size=len(table))
    data = read(table, state="x", terminal="died")
    fit = ggq.GGQ(0.9, features="tabular").fit(data)
    # The drug is paid for 1.9 times, so it is worth its cost up to 1 / 1.9.
    rules = {x: fit.simplify(1, costs={"drug": x}) for x in (0.5, 0.56)}
    assert [x.table.action.item() for x in rules.values()] == [1, 0]
    rules[0.56].save(tmp_path / "short.json")
    value = ggq.off_policy_value(data, ggq.load(tmp_path / "short.json"), 0.9, features="tabular")
    assert value.cross_fitted
    assert value.gain.estimate == pytest.approx(-started.mean(), abs=0.02)
    for costs in ({"pill": 1}, {1: np.nan}, [1]):
        with pytest.raises(ggq.InputError, match=r"cost|pill"):
            fit.simplify(costs=costs)


def notes_on(state, groups=3, **options):
    """What a short rule adds to the notes of a fit to two visits of each patient."""
    table, rng = pd.DataFrame(state), np.random.default_rng(0)
    table = table.assign(id=table.index // 2, t=table.index % 2, y=rng.normal(size=len(table)))
    table["drug"] = rng.integers(2, size=len(table))
    table["y"] += table.drug * table.x
    fit = ggq.GGQ(0, features="x * drug").fit(read(table, state=[*state]))
    return fit.simplify(groups, **options).notes[len(fit.notes) :]


def test_a_note_says_when_the_search_saw_only_some_visits():
    x = np.random.default_rng(0).normal(size=6000)
    assert notes_on({"x": x}) == ("The short rule rests on 3,000 of the 6,000 choices.",)
    assert notes_on({"x": x[:4000]}) == ()


def test_a_note_says_when_some_labels_could_not_be_named():
    x, patients = np.random.default_rng(0).normal(size=1200), np.arange(1200) // 2
    many, few = ({"x": x, "ward": [f"w{k}" for k in patients % count]} for count in (50, 40))
    assert notes_on(many) == ("The short rule saw only the 40 commonest labels of ward.",)
    assert notes_on(few) == notes_on(many, columns="x") == notes_on(many, groups=1) == ()


def test_a_note_says_when_some_columns_were_not_followed_through():
    columns = dict(
        zip("xabcdefghijkl", np.random.default_rng(0).normal(size=(13, 400)), strict=True)
    )
    assert notes_on(columns) == ("The short rule tried only the 12 best columns as first splits.",)
    assert notes_on(columns, groups=2) == notes_on(columns, columns=[*columns][:12]) == ()
