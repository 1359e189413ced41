"""Curves and values against the table's own Kaplan-Meier estimate, as statsmodels gives it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

import offline_ggq as ggq

METHODS = ["g-formula", "doubly robust"]
ROLES = {"id": "id", "time": "t", "action": "arm", "state": ["x"], "reward": 1, "terminal": "died"}
CODINGS = ["absent", "blank", "padded", "marked", "last_row", "closing", "one row"]


def lives(hazards, loss=0.0, patients=1000, seed=0):
    """`hazards` has a row for each arm. `seen` counts the steps that show how they ended."""
    rng, steps = np.random.default_rng(seed), len(hazards[0])
    people = pd.DataFrame({"id": range(patients), "arm": rng.integers(2, size=patients)})
    dies = rng.random((patients, steps)) < np.array(hazards)[people.arm]
    life = np.where(dies.any(axis=1), dies.argmax(axis=1) + 1, steps + 1)
    stay = np.minimum(rng.geometric(loss or 1e-9, patients), steps)
    return people.assign(seen=np.minimum(life, stay), died=1 * (life <= stay))


def visits(people, further=0):
    """A row for each step seen, and that many `further` ones for each survivor."""
    table = people.loc[people.index.repeat(people.seen + further * (1 - people.died))]
    table = table.assign(t=table.groupby("id").cumcount()).reset_index(drop=True)
    table["x"] = np.random.default_rng(0).normal(size=len(table))
    return table.assign(died=table.died * (table.t == table.seen - 1), lost=table.t >= table.seen)


def coded(people, coding):
    if coding == "one row":
        roles = ROLES | {"id": None, "time": None, "stop": "seen", "interval": 1}
        return ggq.read_visits(people.assign(x=people.id % 7), **roles)
    table, options = visits(people, {"absent": 0, "padded": 3}.get(coding, 1)), {}
    if coding in ("blank", "padded"):
        table["died"] = table.died.mask(table.lost)
        table["x"] = table.x.mask(table.t > table.seen)
    if coding == "closing":
        table["arm"] = table.arm.mask(table.lost)
    options = {"marked": {"censored": "lost"}, "last_row": {"last_row": "censored"}}.get(coding, {})
    return ggq.read_visits(table, **ROLES | options)


def kaplan_meier(people, horizon):
    peer = SurvfuncRight(people.seen, people.died)
    places = peer.surv_times.searchsorted(np.arange(1, horizon + 1), "right")
    return 1 - np.append(1, peer.surv_prob)[places]


def compared(data, strategies, horizon, method, **options):
    return ggq.compare_strategies(data, strategies, horizon, method=method, resamples=10, **options)


def curve(result, strategy, outcome="risk"):
    return result.table[(result.table.strategy == strategy) & (result.table.outcome == outcome)]


@pytest.mark.filterwarnings("ignore::offline_ggq.DataWarning", "ignore:The state does not look")
@pytest.mark.parametrize("coding", CODINGS)
@settings(max_examples=4)
@given(
    st.lists(st.tuples(*[st.floats(0.005, 0.35)] * 2), min_size=3, max_size=6),
    st.floats(0, 0.25),
    st.integers(1000),
)
def test_practice_and_each_arm_follow_kaplan_meier(coding, hazards, loss, seed):
    people, horizon = lives(np.transpose(hazards), loss, seed=seed), len(hazards)
    data, groups = coded(people, coding), {"practice": people, "1": people[people.arm == 1]}
    for method in METHODS:
        result = compared(data, [1], horizon, method)
        np.testing.assert_allclose(
            result.observed.estimate, kaplan_meier(people, horizon), atol=1e-9
        )
        assert result.observed.at_risk.tolist() == [sum(people.seen > k) for k in range(horizon)]
        for name, group in groups.items():
            own = curve(result, name)
            assert (abs(own.estimate - kaplan_meier(group, horizon)) < 1.3 * own.se).all()


@pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels")
def test_observed_curves_are_exact_between_steps_with_greenwoods_errors():
    rng, count = np.random.default_rng(0), 2000
    times = rng.weibull([[1], [3], [0.7]], (3, count)) * [[9], [7], [14]]
    table = pd.DataFrame({"years": times.min(axis=0), "status": times.argmin(axis=0)})
    table = table.assign(arm=rng.integers(2, size=count), x=rng.normal(size=count))
    ends = {"status == 1": None, "status == 2": None}
    roles = ROLES | {"id": None, "time": None, "stop": "years", "interval": 1, "terminal": ends}
    observed = compared(ggq.read_visits(table, **roles), [], 6, METHODS[1]).observed
    peer, total = (
        CumIncidenceRight(table.years, table.status),
        SurvfuncRight(table.years, table.status > 0),
    )
    places = peer.times.searchsorted(np.arange(1, 7), "right") - 1
    risks = observed.pivot(index="step", columns="outcome", values="estimate")
    np.testing.assert_allclose(
        risks[[f"risk: {x}" for x in ends]].T, np.array(peer.cinc)[:, places]
    )
    errors = total.surv_prob_se[total.surv_times.searchsorted(np.arange(1, 7), "right") - 1]
    np.testing.assert_allclose((observed.upper - observed.estimate)[:6] / 1.96, errors, rtol=0.05)


def sicker_leave(patients=4000):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.repeat(range(patients), 5), "t": np.tile(range(5), patients)})
    table["x"], table["arm"] = (
        rng.integers(2, size=patients).repeat(5),
        rng.integers(2, size=len(table)),
    )
    table["died"] = rng.random(len(table)) < 0.02 + 0.25 * table.x
    is_last = table.died | (rng.random(len(table)) < 0.35 * table.x)
    return table[is_last.groupby(table.id).cumsum() == is_last]


@pytest.mark.parametrize("method", METHODS)
def test_censoring_that_follows_the_state_is_allowed_for_and_noted(method):
    result = compared(ggq.read_visits(sicker_leave(), **ROLES), [], 5, method)
    last, truth = result.table.iloc[-1], 1 - (0.98**5 + 0.73**5) / 2
    assert abs(last.estimate - truth) < 3 * last.se < truth - result.observed.estimate.iloc[-1]
    assert "Censoring follows the state" in " ".join(result.notes)


def test_a_model_that_ignores_time_is_contradicted_at_a_named_step():
    data = coded(lives([[0.01, 0.01, 0.01, 0.3, 0.3, 0.3]] * 2), "absent")
    with pytest.warns(
        ggq.AssumptionWarning, match=r"risk is 0\.3\d* after step 3, where theirs is 0\.0"
    ):
        result = compared(data, [], 6, METHODS[0], simulator=ggq.Simulator(ending="x"))
    assert len(result.cautions) == 1


@pytest.mark.filterwarnings("ignore::offline_ggq.DataWarning")
def test_deaths_that_no_model_sees_contradict_the_curve_and_the_value():
    table = visits(lives([[0.2] * 8] * 2, loss=0.25, patients=3000))
    table["x"] = table.x.mask((table.died == 1) & (table.id % 2 == 0))
    data = ggq.read_visits(table, **ROLES)
    with pytest.warns(ggq.AssumptionWarning, match="does not match the patients: risk is"):
        compared(data, [], 4, METHODS[1])
    with pytest.warns(
        ggq.AssumptionWarning, match="Kaplan-Meier .* through step \\d make it at most"
    ):
        ggq.off_policy_value(data, 1, 0.7)


@pytest.mark.parametrize("method", METHODS)
def test_no_interval_is_given_beyond_follow_up(method):
    result = compared(coded(lives([[0.1] * 3] * 2), "absent"), [1], 5, method, outcomes=["x"])
    assert curve(result, "1").supported.tolist() == [True] * 3 + [False] * 2
    assert curve(result, "1", "x").supported.tolist() == [True] * 2 + [False] * 3
    assert curve(result, "1").estimate.iloc[-1] == pytest.approx(1 - 0.9**5, abs=0.1)
    assert "No patient was followed" in " ".join(result.notes)


@pytest.mark.parametrize("method", METHODS)
def test_finishing_as_planned_is_no_risk(method):
    people = lives([[0.1] * 4] * 2, loss=0.2)
    result = compared(ggq.read_visits(visits(people), **ROLES, complete=True), [], 4, method)
    assert "risk: completed" not in result.table.outcome.tolist()
    assert curve(result, "practice").estimate.iloc[-1] == pytest.approx(
        people.died.mean(), abs=0.01
    )


@pytest.mark.filterwarnings("ignore:Outcomes drift", "ignore::offline_ggq.DataWarning")
def test_lags_do_not_move_time_zero():
    people = lives([[0.3, 0.3, 0.05, 0.05, 0.05, 0.05]] * 2, patients=2000)
    data, risks = ggq.read_visits(visits(people), **ROLES, lags={"x": 2}), kaplan_meier(people, 6)
    for method in METHODS:
        np.testing.assert_allclose(
            curve(compared(data, [], 6, method), "practice").estimate, risks, atol=0.01
        )
    value = ggq.off_policy_value(data, ggq.GGQ(0.5, features="x_lag2 + arm"), 0.5)
    expected = np.append(1, 1 - risks) @ 0.5 ** np.arange(7)
    assert value.practice.estimate == pytest.approx(expected, abs=0.015)
    assert abs(value.gain.estimate) < 3 * value.gain.se


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("filling", ["indicator", "carry", "age"])
def test_a_mean_is_of_measured_values_only(method, filling):
    """The drug lowers the next value by 1, and the treated are tested more often."""
    rng, table = np.random.default_rng(0), visits(lives([[0.0] * 4] * 2, patients=1500))
    table["arm"] = rng.integers(2, size=len(table))
    before = table.groupby("id").arm.shift(fill_value=0)
    is_blank = (table.t > 0) & (rng.random(len(table)) < 0.6 - 0.3 * before)
    table["x"] = (8 - before + table.x / 2).mask(is_blank)
    measured, options = table.groupby("t").x.mean()[1:3], {"missing": filling}
    if filling == "age":
        table["x_age"] = 30 * (table.t - table.t.mask(is_blank).ffill())
        table["x"], options = table.x.ffill(), {}
    result = compared(ggq.read_visits(table, **ROLES | options), [0, 1], 2, method, outcomes=["x"])
    for arm in (0, 1):
        np.testing.assert_allclose(curve(result, str(arm), "x").estimate, 8 - arm, atol=0.09)
    np.testing.assert_allclose(result.observed.query("outcome == 'x'").estimate, measured)


@pytest.mark.parametrize("method", METHODS)
def test_curves_run_the_checks_of_a_fit(method):
    rng, table = np.random.default_rng(0), visits(lives([[0.0] * 6] * 2))
    table["arm"] = rng.integers(2, size=len(table))
    table["x"] -= table.groupby("id").arm.shift(2, fill_value=0)
    with pytest.warns(ggq.AssumptionWarning, match=r"lags=\{'arm': 1\}"):
        result = compared(ggq.read_visits(table, **ROLES), [1], 4, method, outcomes=["x"])
    assert len(result.cautions) == 1
    assert "paths" not in result.cautions[0]


@pytest.mark.filterwarnings("ignore:.*gives the action away")
def test_both_arms_of_a_trial_have_a_value():
    table = visits(lives([[0.05] * 5, [0.15] * 5], patients=150))
    table["before"] = table.arm.map({0: "a", 1: "b"}).where(table.t > 0, "none")
    data = ggq.read_visits(table, **ROLES | {"state": ["x", "before"]})
    for arm, hazard in enumerate([0.05, 0.15]):
        value = ggq.off_policy_value(data, arm, 0.7).policy
        assert value.estimate == pytest.approx(1 / (1 - 0.7 * (1 - hazard)), abs=3 * value.se)
    assert not ggq.off_policy_value(
        data, ggq.Rule("0 if before == 'b' else 1"), 0.7
    ).policy.supported


@pytest.mark.parametrize("reward_at", ["auto", "stop"])
def test_the_time_of_a_censored_row_counts_for_repeated_events(reward_at):
    rng, rows = np.random.default_rng(0), []
    for patient in range(1500):
        end = rng.uniform(3, 12)
        stops = rng.exponential(5, 20).cumsum()
        stops = [*stops[stops < end], end]
        rows += [(patient, a, b, 1 * (b < end)) for a, b in zip([0, *stops], stops, strict=False)]
    table = pd.DataFrame(rows, columns=["id", "t", "stop", "event"])
    table = table.assign(arm=rng.integers(2, size=len(table)), x=table.id % 5)
    roles = ROLES | {"terminal": None, "stop": "stop", "interval": 1, "reward": "-event"}
    value = ggq.off_policy_value(ggq.read_visits(table, **roles, reward_at=reward_at), 1, 0.8)
    for found in (value.practice, value.policy):
        assert found.estimate == pytest.approx(0.2 / np.log(0.8), abs=2.5 * found.se)
    with pytest.warns(ggq.DataWarning, match="censored last rows"):
        ggq.read_visits(table, **roles, reward_at="same")


def test_a_value_follows_a_rising_risk_under_heavy_censoring():
    rng, count = np.random.default_rng(1), 3000
    life, stay = 6 * rng.weibull(4, count), 0.3 + rng.exponential(1.7, count)
    table = pd.DataFrame(
        {"years": np.minimum(life, stay), "died": life < stay, "x": rng.random(count)}
    )
    roles = ROLES | {"id": None, "time": None, "stop": "years", "interval": 1}
    data = ggq.read_visits(table.assign(arm=rng.integers(2, size=count)), **roles)
    value = ggq.off_policy_value(data, 1, 0.95).practice
    assert value.estimate == pytest.approx(np.mean(1 - 0.95**life) / 0.05, abs=2.5 * value.se)


def test_bounds_cover_a_whole_row_that_was_cut_into_pieces():
    """Surgery does nothing, but something hidden triples its odds and lengthens life."""
    rng, count = np.random.default_rng(1), 3000
    unfit = rng.integers(2, size=count)
    life, stay = rng.exponential(np.where(unfit, 1.5, 15)), rng.uniform(1, 12, count)
    table = pd.DataFrame(
        {"arm": 1 * (rng.random(count) < 0.75 - 0.5 * unfit), "x": rng.random(count)}
    )
    table = table.assign(
        years=np.minimum(life, stay), died=life < stay, worth=(1 - 0.8**life) / 0.2
    )
    cut = ggq.read_visits(
        table, **ROLES | {"id": None, "time": None, "stop": "years", "interval": 1}
    )
    whole = ggq.read_visits(table, action="arm", state="x", reward="worth", complete=True)
    bounds = [ggq.sensitivity(x, 1, 0.8, strengths=[3]).table.loc[3] for x in (cut, whole)]
    assert bounds[0].least < 0
    np.testing.assert_allclose(*bounds, atol=0.12)


def test_censored_marks_a_row_or_a_final_status_and_hides_any_end_there():
    table = visits(lives([[0.2] * 4] * 2, loss=0.3, patients=200), 1)
    by_row = ggq.read_visits(table, **ROLES, censored="lost")
    table["final"] = table.groupby("id").lost.transform("max")
    pd.testing.assert_frame_equal(
        ggq.read_visits(table, **ROLES, censored="final").to_visits(), by_row.to_visits()
    )
    with pytest.warns(ggq.DataWarning, match="marked as censored too"):
        assert not ggq.read_visits(table, **ROLES, censored="t >= 0 and died == 1").terminal.any()


def test_blanks_that_could_hide_deaths_are_warned_of():
    table = visits(lives([[0.2] * 4] * 2))
    with pytest.warns(ggq.DataWarning, match="If a death can be blank too"):
        ggq.read_visits(table.assign(died=table.died.mask(table.index % 5 == 0)), **ROLES)


def test_users_models_serve_the_curves_and_the_report():
    class Counting(LogisticRegression):
        def fit(self, inputs, outcomes):
            seen.append([*inputs])
            return super().fit(inputs, outcomes)

    rng, table, seen = np.random.default_rng(0), visits(lives([[0.1] * 4] * 2, patients=300)), []
    table["arm"] = 1 * (rng.random(len(table)) < expit(table.x))
    data = ggq.read_visits(table, **ROLES | {"reward": "1 - died"})
    compared(data, [1], 3, METHODS[1], propensity=Counting())
    assert seen == [["x"]] * 5
    with pytest.warns(ggq.FitWarning, match="were not used"):
        compared(data, [1], 3, METHODS[0], propensity=Counting())
    fit = ggq.GGQ(0.5, features="x + arm", propensity=Counting()).fit(data)
    seen.clear()
    assert "the analyst's Counting" in fit.report().methods
    assert len(seen) == 6


@pytest.mark.filterwarnings("ignore:.*gives the action away")
def test_a_wide_average_says_why():
    rng, table = np.random.default_rng(0), visits(lives([[0.0] * 10] * 2, patients=400))
    notes = []
    for switching in (0.04, 0.5):
        table["arm"] = pd.Series(rng.random(4000) < switching).cumsum() % 2
        table["before"], table["y"] = (
            table.arm.shift(fill_value=0),
            table.x + rng.normal(size=4000),
        )
        data = ggq.read_visits(table, **ROLES | {"state": ["x", "before"], "reward": "y"})
        notes.append(str(ggq.GGQ(0.9).fit(data).average_contrast(table, 1, 0)))
    assert ["seldom switched" in x for x in notes] == [True, False]


@pytest.mark.parametrize("method", METHODS)
def test_a_strategy_keeps_control_of_choices_that_fall_between_steps(method):
    """A coin is tossed at random times. While it is on, the drug cuts the hazard to 0.03."""
    rng, count = np.random.default_rng(0), 1500
    table = pd.DataFrame({"id": np.repeat(range(count), 4), "arm": rng.integers(2, size=4 * count)})
    life, length = rng.exponential(1 / (0.1 - 0.07 * table.arm)), 1 + rng.exponential(3, 4 * count)
    table["died"], table["x"] = life < length, rng.normal(size=4 * count)
    table["stop"] = pd.Series(np.minimum(life, length)).groupby(table.id).cumsum()
    table["t"] = table.groupby("id").stop.shift(fill_value=0)
    table = table[table.groupby("id").died.cumsum() == table.died]
    data = ggq.read_visits(table, **ROLES, stop="stop", interval=1)
    with pytest.warns(ggq.AssumptionWarning, match="up to [5-7]% of an action's time"):
        result = compared(data, [0, 1], 8, method)
    for arm, hazard in enumerate([0.1, 0.03]):
        last = curve(result, str(arm)).iloc[-1]
        assert last.estimate == pytest.approx(1 - np.exp(-8 * hazard), abs=0.05)


def test_short_rows_before_a_switch_count_as_whole_survivals():
    rng, count = np.random.default_rng(0), 2500
    wait, life, stay = *rng.exponential([[1.5], [2]], (2, count)), rng.uniform(15, 30, count)
    life = np.where(life > wait, wait + rng.exponential(20, count), life)
    last = pd.DataFrame({"id": range(count), "x": rng.normal(size=count), "arm": 1 * (life > wait)})
    last = last.assign(t=wait * last.arm, stop=np.minimum(life, stay), died=life < stay)
    first = last.assign(t=0, stop=wait, arm=0, died=False)[life > wait]
    data = ggq.read_visits(pd.concat([first, last]), **ROLES, stop="stop", interval=1)
    value = ggq.off_policy_value(data, 0, 0.7, method="paths").practice
    assert value.estimate == pytest.approx(np.mean(1 - 0.7**life) / 0.3, abs=0.004)


@pytest.mark.parametrize(
    "coding", [{"last_row": "censored"}, {"censored": "t == 3 and died == 0"}, {}]
)
def test_ends_at_a_final_visit_that_shows_no_survivor_do_not_count(coding):
    people = lives([[0.1] * 4] * 2)
    table = visits(people)
    if not coding:
        table["died"] = table.died.mask((table.t == 3) & (table.died == 0))
    data = ggq.read_visits(table, **ROLES, **coding)
    result = compared(data, [], 4, METHODS[1])
    np.testing.assert_allclose(result.observed.estimate, kaplan_meier(people, 3))
    assert not result.table.supported.iloc[-1]
    value = ggq.off_policy_value(data, 1, 0.7)
    assert value.practice.estimate == pytest.approx(1 / (1 - 0.7 * 0.9), abs=3 * value.practice.se)
    assert "Follow-up ends after step 3, when 7" in " ".join(value.notes)
    assert not ggq.off_policy_value(data, 1, 0.3).notes


def test_without_the_times_of_ends_the_observed_curve_is_a_life_table():
    rng, count = np.random.default_rng(0), 20_000
    life, stay = rng.exponential(5, count), rng.uniform(0, 4, count)
    people = pd.DataFrame({"id": range(count), "arm": rng.integers(2, size=count), "stay": stay})
    people = people.assign(seen=np.ceil(np.minimum(life, stay)).astype(int), died=1 * (life < stay))
    table = visits(people)
    table["step_observed"] = (table.stay - table.t).clip(upper=1)
    observed = compared(ggq.read_visits(table, **ROLES), [], 3, METHODS[1]).observed
    np.testing.assert_allclose(observed.estimate, 1 - np.exp(-observed.step / 5), atol=0.015)
