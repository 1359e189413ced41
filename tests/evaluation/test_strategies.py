"""Curves under strategies, against closed forms, Kaplan-Meier and pygformula's published risks."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from sklearn.dummy import DummyRegressor
from statsmodels.duration.survfunc import CumIncidenceRight

import offline_ggq as ggq
from offline_ggq.cli import main
from offline_ggq.studies.cohorts import transitions_of
from validation.gformula_example import FORMULAS, HORIZON, STRATEGIES, example
from validation.testbed.marker import Marker

METHODS = ["g-formula", "doubly robust"]
# A chain of two states. Each table has a row for well and sick, and a column for wait and treat.
DEATH, SICKNESS = np.array([[0.02, 0.04], [0.2, 0.1]]), np.array([[0.3, 0.1], [0.8, 0.4]])
PRACTICE = np.array([[0.75, 0.25], [0.3, 0.7]])
RULES = {"never": "wait", "if sick": ggq.Rule("'treat' if sick else 'wait'")}
CHANCES = {"never": np.array([[1, 0], [1, 0]]), "if sick": np.eye(2), "practice": PRACTICE}


def chain(seed=0, patients=3000):
    """Most of the sick drop out after a step that they survive."""
    rng, frames = np.random.default_rng(seed), []
    ids, sick = np.arange(patients), rng.integers(2, size=patients)
    for visit in range(6):
        draws = rng.random((4, len(ids)))
        treated = (draws[0] < PRACTICE[sick, 1]) * 1
        died = draws[1] < DEATH[sick, treated]
        rows = {"patient": ids, "visit": visit, "sick": sick, "died": died, "reward": 1.0 - died}
        frames.append(pd.DataFrame(rows | {"action": np.array(["wait", "treat"])[treated]}))
        stays = ~died & (draws[3] > 0.3 * sick)
        ids, sick = ids[stays], (draws[2] < SICKNESS[sick, treated])[stays] * 1
    return pd.concat(frames, ignore_index=True)


def read(table, **options):
    roles = {"action": "action", "state": ["sick"], "terminal": "died", "reference": "wait"}
    return transitions_of(table, **roles | options)


def exact():
    rows = {}
    for name, chances in CHANCES.items():
        shares = np.array([0.5, 0.5])
        for step in range(1, 6):
            going = shares[:, None] * chances * (1 - DEATH)
            shares = np.array([np.sum(going * (1 - SICKNESS)), np.sum(going * SICKNESS)])
            rows[name, "risk", step] = 1 - shares.sum()
            rows[name, "sick", step] = shares[1] / shares.sum()
    return pd.Series(rows, name="truth")


def z_scores(result):
    table = result.table.join(exact(), on=["strategy", "outcome", "step"])
    return (table["estimate"] - table["truth"]) / table["se"]


@pytest.fixture(scope="module")
def data():
    return read(chain(seed=1))


@pytest.mark.parametrize("method", METHODS)
def test_curves_differences_and_ratios_match_the_closed_form(data, method):
    result = ggq.compare_strategies(data, RULES, 5, outcomes=["sick"], method=method, resamples=20)
    assert result.table["supported"].all()
    assert z_scores(result).abs().max() < 3.3
    assert result.table["se"].max() < 0.03
    truth, last = exact(), result.contrasts("never").query("outcome == 'risk' and step == 5")
    own, base = truth["if sick", "risk", 5], truth["never", "risk", 5]
    difference, ratio = last[last["strategy"] == "if sick"].itertuples()
    assert abs(difference.estimate - (own - base)) < 3 * difference.se
    assert abs(ratio.estimate - own / base) < 3 * ratio.se
    assert ratio.upper < 1
    assert [x.get_title() for x in result.plot().axes] == ["risk", "sick"]


@pytest.mark.parametrize("method", METHODS)
def test_the_error_of_one_step_is_that_of_standardisation(method):
    table = chain().query("visit < 2")
    # Only first visits have an action, so the answer is a stratified mean of them.
    table.loc[table["visit"] == 1, ["action", "died"]] = None, False
    result = ggq.compare_strategies(read(table), ["wait"], 1, method=method, resamples=200)
    first = table[table["visit"] == 0]
    strata = first[first["action"] == "wait"].groupby("sick")["died"].agg(["mean", "sem"])
    shares = first["sick"].value_counts(normalize=True)
    variance = ((shares * strata["sem"]) ** 2).sum() + first["sick"].map(strata["mean"]).sem() ** 2
    assert result.table["estimate"][0] == pytest.approx(shares @ strata["mean"], abs=0.002)
    assert result.table["se"][0] == pytest.approx(np.sqrt(variance), rel=0.15)


def test_a_wrong_simulator_is_objected_to(data):
    wrong = ggq.Simulator(state={"sick": "sick"}, ending="action")
    with pytest.warns(ggq.AssumptionWarning, match="does not match"):
        result = ggq.compare_strategies(
            data, RULES, 5, outcomes="sick", simulator=wrong, resamples=10
        )
    assert z_scores(result).abs().max() > 10
    assert "Caution" in repr(result)


def test_the_weights_mend_regressions_that_know_nothing(data):
    options = {"outcomes": ["sick"], "method": "doubly robust"}
    result = ggq.compare_strategies(data, RULES, 5, **options, regressor=DummyRegressor())
    assert (
        result.table["se"].mean()
        > ggq.compare_strategies(data, RULES, 5, **options).table["se"].mean()
    )
    assert z_scores(result).abs().max() < 3.3


@pytest.mark.parametrize("method", METHODS)
def test_competing_ends_in_a_survival_table_agree_with_aalen_and_johansen(method):
    rng, count = np.random.default_rng(0), 1500
    times = rng.exponential([[25], [12], [10]], (3, count))
    table = pd.DataFrame({"years": times.min(axis=0).clip(max=8), "status": times.argmin(axis=0)})
    table.loc[table["years"] == 8, "status"] = 0
    table = table.assign(drug=rng.integers(2, size=count), age=rng.normal(60, 8, count))
    ends = {"status == 1": None, "status == 2": None}
    data = ggq.read_visits(
        table, stop="years", action="drug", reward="1", state="age", terminal=ends, interval=1
    )
    result = ggq.compare_strategies(data, [], 5, method=method, resamples=10)
    peer, last = CumIncidenceRight(table["years"], table["status"]), result.table.query("step == 5")
    risks = [x[peer.times <= 5][-1] for x in peer.cinc]
    assert last["outcome"].tolist() == ["risk", "risk: status == 1", "risk: status == 2"]
    assert last["estimate"].tolist() == pytest.approx([sum(risks), *risks], abs=0.012)


def test_the_published_g_formula_risks_are_reproduced(trial_table):
    data = example(pd.read_csv(trial_table("gformula_survival.csv")))
    with warnings.catch_warnings(action="ignore", category=ggq.EstimabilityWarning):
        result = ggq.compare_strategies(data, STRATEGIES, HORIZON, simulator=FORMULAS, resamples=0)
    last = result.table.query("step == 7")["estimate"]
    assert last.tolist() == pytest.approx([0.73346, 0.23297, 0.50396], abs=0.005)


class Memoriser:
    """Treats wherever the nearest logged death was untreated, which is pure noise here."""

    def fit(self, data):
        visits = data.to_visits().dropna(subset="action")
        risks = visits.groupby([visits["other"].round(1), "action"])["terminal"].mean().unstack()
        best = risks.fillna(1).idxmin(axis=1)
        return lambda frame: frame["other"].round(1).map(best).fillna("wait")


def test_a_learned_rule_is_judged_on_patients_who_did_not_teach_it():
    data = Marker(level=-2.5, push=(0, 0), patients=500, visits=4).cohort(0)
    strategies = {"again": Memoriser(), "as it is": Memoriser().fit(data)}
    flexible = ggq.Simulator(ending="marker + frail + bs(other, df=30, degree=1) * action")
    with warnings.catch_warnings(action="ignore", category=ggq.FitWarning):
        results = [
            ggq.compare_strategies(data, strategies, 3, simulator=flexible, resamples=0),
            ggq.compare_strategies(data, strategies, 3, method="doubly robust"),
        ]
    for result in results:
        gaps = result.contrasts().query("step == 3 and measure == 'difference'")["estimate"]
        assert result.cross_fitted == ("again",)
        assert gaps.iloc[1] < gaps.iloc[0] - 0.03
        assert abs(gaps.iloc[0]) < 0.06


@pytest.mark.parametrize("method", METHODS)
def test_a_strategy_that_was_never_tried_gets_no_interval(method):
    table = chain(patients=800)
    table.loc[table["sick"] == 0, "action"] = "wait"
    with pytest.warns(ggq.EstimabilityWarning, match="cannot follow 'treat'"):
        result = ggq.compare_strategies(
            read(table), ["treat", "wait"], 3, method=method, resamples=10
        )
    by_strategy = result.table.groupby("strategy")["lower"].count()
    assert by_strategy.to_dict() == {"treat": 0, "wait": 3, "practice": 3}


@pytest.mark.parametrize("method", METHODS)
def test_an_arm_without_deaths_is_not_certain(method):
    table = chain(patients=300).query("not (died and action == 'treat')")
    row = ggq.compare_strategies(read(table), ["treat"], 3, method=method, resamples=10).table.iloc[
        2
    ]
    assert row["estimate"] < 0.005 < row["upper"]


@pytest.mark.parametrize(
    ("strategies", "options", "message"),
    [
        (["trat"], {}, "did you mean 'treat'"),
        ({"practice": "wait"}, {}, "always added"),
        (["'treat' if sik else 'wait'"], {}, "sik"),
        (["'cure' if sick else 'wait'"], {}, "no action 'cure'"),
        ([], {"outcomes": ["bp"]}, "no state column"),
        ([], {"method": "tmle"}, "no method"),
        ([], {"resamples": 3}, "at least 10"),
        ([], {"simulator": "auto"}, "must be a Simulator"),
    ],
)
def test_bad_arguments_are_named(data, strategies, options, message):
    with pytest.raises(ggq.InputError, match=message):
        ggq.compare_strategies(data, strategies, 3, **options)


@pytest.mark.parametrize("text", ["treat if x else wait", "'a' if", "__import__('os')", "[1]", 3])
def test_text_that_is_no_rule_is_refused(text):
    with pytest.raises(ggq.InputError, match="rule"):
        ggq.Rule(text)


def test_a_written_rule_is_a_policy_like_a_function(data):
    function = lambda frame: np.where(frame["sick"] == 1, "treat", "wait")  # noqa: E731
    values = [
        ggq.off_policy_value(data, x, 0.5, features="sick * action")
        for x in (RULES["if sick"], function)
    ]
    assert values[0].policy == values[1].policy


def test_the_command_writes_the_tables_and_the_plot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    chain(patients=600).to_csv("visits.csv", index=False)
    ggq.GGQ(0.5, features="sick * action").fit(read(pd.read_csv("visits.csv"))).save("model.json")
    words = "compare visits.csv --id patient --time visit --action action --reward reward --state "
    words += (
        "sick --terminal died --horizon 3 --resamples 10 --strategy wait --strategy fit=model.json"
    )
    arguments = [*words.split(), "--strategy", "'treat' if sick == 1 else 'wait'", "--json"]
    outputs = ["--out", "curves.csv", "--contrasts", "gaps.xlsx", "--plot", "curves.svg"]
    result = CliRunner().invoke(main, arguments + outputs)
    assert result.exit_code == 0, result.output
    document = json.loads(result.stdout)
    assert document["cross_fitted"] == ["fit"]
    assert pd.read_csv("curves.csv")["estimate"].tolist() == pytest.approx(
        [x["estimate"] for x in document["table"]]
    )
    assert len(pd.read_excel("gaps.xlsx", engine="calamine")) == 3 * 2 * 3
    assert CliRunner().invoke(main, [*arguments, "--out", "visits.csv"]).exit_code == 2


def test_too_many_resamples_are_refused_before_any_is_drawn():
    table = pd.DataFrame({"id": np.arange(40) // 2, "t": [0, 1] * 20, "a": [0, 0, 1, 1] * 10})
    data = ggq.read_visits(table, id="id", time="t", action="a", state="t", reward=1)
    with pytest.raises(ggq.InputError, match="at most 10,000"):
        ggq.compare_strategies(data, [1], 2, resamples=10**9)
    with pytest.raises(ggq.InputError, match="at most 100,000"):
        ggq.GGQ(0.5, covariance="bootstrap", resamples=10**9).fit(data)
