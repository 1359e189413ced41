import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from quantecon.markov import DiscreteDP
from stable_baselines3.common import env_checker

import diabetes_env
import offline_ggq as ggq
from diabetes_env.chronic.disease import JUMP, MARKER
from diabetes_env.chronic.grid import Grid
from diabetes_env.chronic.solver import ChronicSolver
from diabetes_env.policies import BatchRule

ID = "ChronicCare-v0"
# Between them: every kind of action, reward and column, masks, death, jumps and a procedure.
VARIED = [0, 1, 4, 5, 14, 15, 38]


def make(problem, **options):
    return gym.make(ID, problem=problem, **options).unwrapped


def starts(problem, count):
    return gym.make_vec(ID, count, problem=problem).reset(seed=1)[0]


def stepped(problem, state, action, count=20_000):
    envs = gym.make_vec(ID, count, problem=problem)
    envs.reset(seed=0, options={"state": state})
    return envs.step(np.full(count, action))


@pytest.mark.parametrize("problem", VARIED)
def test_both_checkers_pass_without_a_warning(problem):
    with warnings.catch_warnings(action="error"):
        check_env(make(problem), skip_render_check=problem > 0)
        env_checker.check_env(gym.make(ID, problem=problem))


@pytest.mark.parametrize("problem", VARIED)
def test_q_is_the_mean_of_what_the_environment_does_next(problem):
    env = make(problem)
    solution = diabetes_env.solve(env, env.gamma)
    for state in starts(problem, 2):
        q = solution.q_values(state)
        for action in np.flatnonzero(~np.isnan(q))[-3:]:
            after, rewards, died, *_ = stepped(problem, state, action, 5000)
            targets = rewards + env.gamma * ~died * np.nanmax(solution.q_values(after), axis=1)
            assert targets.mean() == pytest.approx(q[action], abs=4 * targets.std() / 70 + 0.002)


def test_the_optimum_is_quantecons():
    mdp = Grid(make(4).parameters.disease).mdp
    (states, actions), identity = mdp.backup.masks.shape, np.eye(len(mdp.start))
    moves = mdp.backup.moves @ np.column_stack([*map(mdp.smoothed, identity)])
    # The peer needs a state for death.
    moves = np.column_stack([moves, 1 - moves.sum(axis=1)]).reshape(states, actions, -1)
    moves = np.vstack([moves, np.tile(np.eye(states + 1)[-1], (1, actions, 1))])
    peer = DiscreteDP(np.vstack([mdp.backup.rewards, np.zeros(actions)]), moves, 0.8).solve()
    assert diabetes_env.solve(make(4), 0.8).optimal_value == pytest.approx(mdp.start @ peer.v[:-1])


@pytest.mark.parametrize("problem", [1, 5, 10])
def test_exact_values_agree_with_rollouts(problem):
    env = gym.make(ID, problem=problem)
    solution = diabetes_env.solve(env, 0.7)
    assert solution.value_and_regret(solution.policy) == (solution.optimal_value, 0)
    # This one heeds no mask, and reads the last column, whether or not that matters.
    cut, certain = np.median(starts(problem, 100)[:, -1]), np.eye(env.action_space.n)
    careless = BatchRule(lambda rows, _: certain[(rows[:, -1] > cut) * 1])
    for policy in (env.unwrapped.usual_care, solution.policy, careless):
        rolled = ggq.rollout_value(env, policy, 0.7, episodes=4000, seed=problem)
        assert solution.value(policy) == pytest.approx(rolled.estimate, abs=3.5 * rolled.se)


def test_regret_and_a_policys_q_agree_with_rollouts():
    env = gym.make(ID, problem=5)
    solver, care = ChronicSolver(env.unwrapped.parameters, 0.7), env.unwrapped.usual_care
    table = ggq.collect(env, care, patients=500, seed=0).to_visits().dropna(subset="reward")
    states = table.loc[table["allowed_1"], ["marker"]].to_numpy()
    rolled = ggq.rollout_value(env, solver.policy, 0.7, states=states, baseline=care, seed=0)
    assert diabetes_env.exact_regret(env, care, 0.7) == pytest.approx(rolled.estimate, rel=0.08)
    own = np.nansum(care.probabilities(states) * solver.q_values(states, solver.shortfall(care)), 1)
    rolled = ggq.rollout_value(env, care, 0.7, states=states, seed=0)
    assert own.mean() == pytest.approx(rolled.estimate, abs=3.5 * rolled.se)


def test_a_finer_grid_leaves_a_share_as_it_is_and_a_coarse_one_does_not():
    env, shares = make(38), []
    for fineness in (0.125, 1, 2):
        solver = ChronicSolver(env.parameters, env.gamma, fineness)
        policies = env.usual_care, diabetes_env.optimal_policy(env, 0.5)
        usual, value = (solver.value_and_regret(x)[0] for x in policies)
        shares.append((value - usual) / (solver.value - usual))
    assert abs(shares[1] - shares[2]) < 0.005 < abs(shares[0] - shares[2])


def test_no_constant_rule_is_near_the_optimum_in_most_problems():
    shares = []
    for env in map(make, (0, 1, 4, 5, 10, 14, 38)):
        grid = Grid(env.parameters.disease, 0.5)
        mdp = grid.mdp
        masks, best = mdp.backup.masks, diabetes_env.solve(env, env.gamma).optimal_value
        policies = [np.eye(masks.shape[1])[action * own] for action, own in enumerate(masks.T)]
        policies.append(env.parameters.practice.probabilities(grid.core, masks))
        *constant, usual = (mdp.start @ mdp.values(policy, env.gamma) for policy in policies)
        shares.append((max(constant) - usual) / (best - usual))
    assert np.median(shares) < 0.6


def test_an_inert_drug_a_procedure_and_a_jump_do_what_the_traits_say():
    env = make(14)
    assert env.action_names == ("no treatment", "drug_a", "drug_b", "procedure")
    assert env.traits["inert"] & env.traits["procedure"] & env.traits["jumps"]
    states = starts(14, 50)
    q = diabetes_env.solve(env, env.gamma).q_values(states)
    np.testing.assert_array_equal(q[:, 2], q[:, 0])
    after, _, died, *_ = stepped(14, states[0], 3, 100)
    assert (after[~died, env.state_names.index("organ")] == 40).all()
    for action, has_jumps in ((0, False), (1, True)):
        after, _, died, *_ = stepped(14, states[0], action)
        markers = env.parameters.record.core_of(after[~died])[MARKER]
        assert (np.mean(markers < np.median(markers) + JUMP) > 0.01) == has_jumps


def test_an_inert_second_drug_changes_nothing_at_any_dose_of_a_first_that_has_jumps():
    env = make(52)
    assert env.traits["inert"] & env.traits["jumps"]
    q = diabetes_env.solve(env, 0.5).q_values(starts(52, 20)).reshape(20, 3, 2)
    np.testing.assert_array_equal(q[..., 0], q[..., 1])


def test_sticky_practice_repeats_itself_and_timid_practice_misses_where_the_best_rule_goes():
    env = gym.make(ID, problem=10)
    table = ggq.collect(env, env.unwrapped.usual_care, patients=200, seed=0).to_visits().dropna()
    before = table.groupby("patient")["action"].shift(fill_value=0)
    assert (table["previous"] == before).all()
    assert (table["action"] == before).mean() > 0.7
    env = gym.make(ID, problem=1)
    usual, best = (
        ggq.collect(env, policy, patients=300, seed=0).to_visits()["marker"]
        for policy in (env.unwrapped.usual_care, diabetes_env.optimal_policy(env, 0.7))
    )
    assert (best < usual.quantile(0.02)).mean() > 0.1


def test_a_mixture_hides_the_marker_in_every_test_and_gives_it_back():
    record, rng = make(38).parameters.record, np.random.default_rng(0)
    core = record.core_of(starts(38, 1000))
    shown = record.observe(core, rng.standard_normal((1000, len(record.names))))
    np.testing.assert_allclose(record.core_of(shown), core, atol=1e-5)
    tests = shown[:, [name.startswith("test_") for name in record.names]]
    assert "marker" not in record.names
    assert np.abs(np.corrcoef(core[MARKER], tests.T)[0, 1:]).max() < 0.9


def test_death_is_absorbing_and_the_chart_shows_it():
    env = make(1, render_mode="ansi")
    env.reset(seed=0)
    while not env.step(1)[2]:
        pass
    (last, *rest), (again, *_) = env.step(1), env.step(0)
    assert (last.tolist(), *rest[:2]) == (again.tolist(), 0, True)
    assert env.render().rstrip().endswith("drug_a given; died")


def test_an_infeasible_action_has_no_q_and_strict_refuses_it():
    env = make(5, strict=True)
    state = starts(5, 100).min(axis=0)
    assert env.reset(options={"state": state})[1]["action_mask"].tolist() == [1, 0, 0, 0]
    assert np.isnan(diabetes_env.solve(env, env.gamma).q_values(state)[1:]).all()
    with pytest.raises(ValueError, match="not feasible"):
        env.step(2)


@pytest.mark.parametrize(
    ("change", "message"),
    [(0.5, "must be a whole number"), (1e3, "from"), (np.nan, "has nan"), ([[[0]]], "holds")],
)
def test_an_impossible_state_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        make(4).reset(options={"state": starts(4, 1)[0] + change})


@pytest.mark.parametrize(("env_id", "options"), [(ID, {"problem": 3}), ("Sepsis-v0", {})])
def test_the_rows_of_a_log_are_read_by_name(env_id, options):
    env = gym.make(env_id, **options)
    solution, care = diabetes_env.solve(env, 0.5), env.unwrapped.usual_care
    data = ggq.collect(env, care, patients=5, seed=0)
    table = data.to_visits().dropna().iloc[:, ::-1]
    np.testing.assert_array_equal(solution.q_values(table), solution.q_values(data.states))
    np.testing.assert_array_equal(care.probabilities(table), care.probabilities(data.states))
    np.testing.assert_array_equal(env.reset(options={"state": table.iloc[3]})[0], data.states[3])
    with pytest.raises(ValueError, match="the state lacks"):
        solution.q_values(table[["reward"]])


def test_a_wrong_kind_of_answer_is_refused_after_a_few_questions():
    asked = []
    with pytest.raises(ValueError, match="the policy must return 0"):
        diabetes_env.exact_value(make(4), lambda x: (asked.append(x), 0), 0.8)
    assert len(asked) < 1000


def test_a_fit_acts_by_name_and_by_doses_and_is_scored():
    env = gym.make(ID, problem=15)
    data = ggq.collect(env, env.unwrapped.usual_care, patients=100, seed=0)
    with warnings.catch_warnings(action="ignore", category=ggq.FitWarning):
        fit = ggq.GGQ(0.5, features="marker * (drug_a + drug_b)").fit(data)
    observation, info = env.reset(seed=0)
    doses = fit.predict(observation, action_masks=info["action_mask"])[0]
    assert env.unwrapped.action_names[env.step(doses)[4]["action_taken"]] == tuple(doses)
    rolled = ggq.rollout_value(env, fit, 0.5, episodes=4000, seed=0)
    assert diabetes_env.exact_value(env, fit, 0.5) == pytest.approx(
        rolled.estimate, abs=4 * rolled.se
    )


@pytest.mark.parametrize("env_id", [x for x in gym.registry if "diabetes_env" in str(gym.spec(x))])
def test_every_environment_has_its_usual_care(env_id):
    for env in (gym.make(env_id), gym.make_vec(env_id, 3)):
        observation, info = env.reset(seed=0)
        care = pickle.loads(pickle.dumps(env.unwrapped)).usual_care
        assert not np.any(
            env.step(care(observation, info["action_mask"], rng=0))[4]["action_replaced"]
        )


@pytest.mark.parametrize(
    ("env_id", "options"), [(ID, {}), (ID, {"problem": 38}), ("Sepsis-v0", {})]
)
def test_the_usual_care_of_diabetes_is_refused_elsewhere(env_id, options):
    with pytest.raises(ValueError, match=r"use env\.unwrapped\.usual_care"):
        ggq.collect(gym.make(env_id, **options), diabetes_env.usual_care, patients=5)
