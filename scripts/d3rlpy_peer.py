"""Sets our offline networks beside d3rlpy's: by Q on a small process, and by CartPole's returns.

d3rlpy pins an old gymnasium, so it runs under a Python of its own: make one with
`python -m venv peer && peer/bin/pip install torch==2.13.0 d3rlpy==2.8.1`. It has no discrete IQL.
"""

import json
import subprocess
from typing import Any

import click
import gymnasium
import numpy as np
import pandas as pd

import offline_ggq as ggq
from offline_ggq.data.schema import States
from offline_ggq.studies.baselines.catalogue import BASELINES

_PEER = """
import json, sys
import d3rlpy, gymnasium, numpy as np, torch
from d3rlpy import algos, optimizers

name, log, gamma, seed, ours, asked, episodes = json.load(sys.stdin)
torch.set_num_threads(1)
d3rlpy.seed(seed)
kinds = {key: np.int64 if key == "actions" else np.float32 for key in log}
data = d3rlpy.dataset.MDPDataset(**{key: np.array(x, kinds[key]) for key, x in log.items()})
falling = optimizers.CosineAnnealingLRFactory(ours["steps"])
settings = dict(
    gamma=gamma,
    batch_size=ours["batch_size"],
    learning_rate=ours["rate"],
    # It does not bound V, and diverges on CartPole with as many new targets as ours has at 0.99.
    target_update_interval=ours["steps"] // 50,
    optim_factory=optimizers.AdamWFactory(
        weight_decay=ours["weight_decay"], lr_scheduler_factory=falling
    ),
    encoder_factory=d3rlpy.models.VectorEncoderFactory([ours["width"]] * 2),
    observation_scaler=d3rlpy.preprocessing.StandardObservationScaler(),
)
if name == "CQL":
    config = algos.DiscreteCQLConfig(alpha=ours["conservatism"], **settings)
elif name == "BCQ":
    config = algos.DiscreteBCQConfig(action_flexibility=ours["threshold"], beta=0, **settings)
else:
    config = algos.DQNConfig(**settings)
agent, quiet = config.create(), d3rlpy.logging.NoopAdapterFactory()
agent.fit(data, ours["steps"], ours["steps"], logger_adapter=quiet, show_progress=False)
if asked:
    rows, actions = np.array(asked, np.float32), range(agent.action_size)
    q = np.array([agent.predict_value(rows, np.full(len(rows), a)) for a in actions]).T
    answer = q.tolist(), agent.predict(rows).tolist()
else:
    env = gymnasium.make_vec("CartPole-v1", episodes)
    rows, alive, returns = env.reset(seed=seed)[0], np.ones(episodes, bool), np.zeros(episodes)
    while alive.any():
        rows, _, fell, cut, _ = env.step(agent.predict(rows))
        returns, alive = returns + alive, alive & ~fell & ~cut
    answer = returns.tolist()
print(json.dumps(answer))
"""
_SHARED = ("offline DQN", "CQL", "BCQ")
_STATES, _ACTIONS, _EPISODES, _SEEDS = 6, 3, 100, 3


def both(
    python: str, name: str, data: Any, gamma: float, seed: int, asked: Any = (), **settings: Any
) -> tuple[Any, Any]:
    """Our policy, and d3rlpy's answer. Its rewards are in our unit, but are not centred."""
    policy: Any = ggq.fit_baseline(name, data, gamma, seed=seed, **settings)
    if name not in _SHARED:
        return policy, None
    log, settings = ggq.to_d3rlpy(data), BASELINES[name].settings | settings
    log["rewards"] = log["rewards"] / policy._fitted.scores.unit
    if len(asked):
        log["observations"] = np.eye(_STATES)[log["observations"][:, 0].astype(int)]
    task = [name, log, gamma, seed, settings, asked, _EPISODES]
    text = json.dumps(task, default=np.ndarray.tolist)
    output = subprocess.check_output([python, "-c", _PEER], input=text, text=True)
    return policy, json.loads(output.splitlines()[-1])


def small_process() -> Any:
    """Its steps are certain, since d3rlpy's Huber loss fits the mean only while errors are small.

    Each state has a rare action, so that CQL and BCQ differ from DQN. Some episodes end in a
    terminal step, and the others are cut short.
    """
    rng, shape = np.random.default_rng(0), (_STATES, _ACTIONS)
    following, rewards = rng.integers(_STATES, size=shape), rng.normal(1, 1, shape)
    rows: list[Any] = []
    for patient in range(600):
        state = patient % _STATES
        for step in range(8):
            action = rng.choice(_ACTIONS, p=np.roll([0.6, 0.3, 0.1], state))
            ends = (state, action) == (0, 1)
            rows.append((patient, step, f"s{state}", action, rewards[state, action], ends))
            state = following[state, action]
            if ends:
                break
        else:
            rows.append((patient, 8, f"s{state}", None, None, False))
    roles: dict[str, Any] = {x: x for x in ("id", "time", "state", "action", "reward", "terminal")}
    return ggq.read_visits(pd.DataFrame(rows, columns=[*roles]), **roles)


def q_values(python: str) -> pd.DataFrame:
    """The largest gap between the two, and for scale that between each of ours and our DQN."""
    data, rows, ours = small_process(), {}, {}
    states = States(np.arange(_STATES, dtype=float)[:, None], np.ones((_STATES, _ACTIONS), bool))
    for name, settings in zip(
        _SHARED, ({}, {"conservatism": 0.1}, {"threshold": 0.3}), strict=True
    ):
        policy, (q, actions) = both(
            python, name, data, 0.8, 0, np.eye(_STATES), weight_decay=0, **settings
        )
        agent = policy._fitted.scores
        ours[name] = agent.level + agent.unit * agent.q(agent.read(states)).detach().numpy()
        rows[name] = {
            "range of Q": np.ptp(ours[name]),
            "gap to d3rlpy": np.abs(ours[name] - agent.unit * np.array(q)).max(),
            "gap to our DQN": np.abs(ours[name] - ours["offline DQN"]).max(),
            "same actions": np.mean(policy.predict(states.values)[0] == actions),
        }
    return pd.DataFrame(rows).T.round(4)


def medium(observation: Any, rng: np.random.Generator) -> int:
    """A rule that never drops the pole, but for acting at random half of the time."""
    return int(rng.integers(2) if rng.random() < 0.5 else observation @ [0.1, 0.3, 3, 1] > 0)


def returns(python: str) -> pd.DataFrame:
    """For each seed a new log and fit, and the mean return with its Monte Carlo error."""

    def shown(lengths: Any) -> str:
        return f"{np.mean(lengths):.0f} ± {np.std(lengths, ddof=1) / len(lengths) ** 0.5:.0f}"

    env, table = gymnasium.make("CartPole-v1"), {}
    for seed in range(10_000, 10_000 + _SEEDS):
        data = ggq.collect(env, medium, patients=50, seed=seed)
        table[seed] = {"the log": shown(np.bincount(data.patients))}
        for name in (*_SHARED, "IQL"):
            policy, theirs = both(python, name, data, 0.99, seed)
            played = ggq.collect(env, policy, patients=_EPISODES, seed=seed + _SEEDS)
            table[seed][name] = shown(np.bincount(played.patients))
            if theirs:
                table[seed][f"{name}, d3rlpy"] = shown(theirs)
    return pd.DataFrame(table)


@click.command(help=__doc__)
@click.argument("python")
def main(python: str) -> None:
    click.echo(q_values(python).to_string())
    click.echo(returns(python).to_string())


if __name__ == "__main__":
    main()
