"""The benchmark of off-policy estimators: each values some policies from one log.

It follows DOPE (Fu and others, ICLR 2021), but the truth is exact wherever that is known.
"""

import math
import time
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

import diabetes_env
import offline_ggq as ggq
from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import InputError, checked_count
from offline_ggq.base.files import PathLike
from offline_ggq.base.parallel import Workers
from offline_ggq.base.settings import BEYOND_NOISE
from offline_ggq.policies.exploring import EpsilonGreedy
from offline_ggq.simulation.batches import Batch, open_batch
from offline_ggq.simulation.policy import Asker, unmixed
from offline_ggq.studies import runner
from offline_ggq.studies.aggregation import by_log, write_tables
from offline_ggq.studies.baselines.estimators import ESTIMATORS, doubly_robust
from offline_ggq.studies.checkpoints import mark_of
from offline_ggq.studies.runner import Cohort, Design, Log, Run
from offline_ggq.studies.scenarios import EPISODES, Scenario, scenarios_of
from offline_ggq.tables.writing import csv_text

# The graded policies are the best one, acting at random with each of these probabilities.
_EPSILONS = (0, 0.25, 0.5, 0.75, 1)


def benchmark_estimators(
    estimators: Any = None,
    out: PathLike | None = None,
    *,
    methods: Sequence[str] | None = None,
    scenarios: Any = None,
    logs: Any = None,
    policies: Mapping[str, Any] | None = None,
    horizon: float | None = None,
    sizes: Sequence[int] | None = None,
    discounts: Sequence[float] | None = None,
    seeds: int | None = None,
    episodes: int | None = None,
    quick: bool = False,
    seed: int = 0,
    jobs: int = -1,
    client: Any = None,
) -> pd.DataFrame:
    """Have your off-policy estimators and the baselines value the same policies from the same logs.

    Args:
        estimators: Your own, by name. Each is a function `estimate(data, policy, gamma)` that
            returns a number or an `Estimate`. It gets `horizon` and `seed` if it takes them. The
            policy has the method `probabilities(observations, action_masks)`.
        out: A folder for the tables and the checkpoints. A second call resumes.
        methods: Any of `"importance sampling"`, `"weighted importance sampling"`, `"fitted Q
            evaluation"` and `"doubly robust"`. By default all run.
        scenarios: As for `benchmark`. The default is the suite `"chronic"`.
        logs: As for `benchmark`. Each log has whole episodes, from their start.
        policies: Those to value, by name. By default they are the best policy, acting at random
            with the probabilities 0, 0.25, 0.5, 0.75 and 1.
        horizon: The steps whose discounted rewards are to be estimated. By default they are those
            of an episode, up to its time limit. `math.inf` asks for the endless value. That is
            what `off_policy_value` estimates, so `"doubly robust"` is always judged against it.
        sizes: The episodes in a log, by default 300.
        discounts: As for `benchmark`.
        seeds: The logs of each kind, by default 3.
        episodes: The rollouts behind each true value where no exact one is known, by default 500.
        quick: Use one small log of each kind, to see that everything runs.
        seed: Seeds every draw.
        jobs: The local processes. By default each core has one.
        client: A Dask client, whose workers then do the runs. The results are the same.

    Returns:
        A row for each estimator, log and `policy`, which `aggregate` sums up. It has the
            `estimate`, the `lower` and `upper` end of any interval, and the `truth`. The `basis` of
            that is "exact" or "rollouts", and `scale` is the difference that counts as 100 points.

    Raises:
        InputError: If a name is unknown, or an estimator returns anything else.

    Examples:
        >>> import offline_ggq as ggq
        >>> options = {"methods": "importance sampling", "seeds": 1, "jobs": 1}
        >>> errors = ggq.benchmark_estimators(scenarios="sepsis", **options)
        >>> errors["policy"].tolist()[:2], set(errors["horizon"])
        (['epsilon 0', 'epsilon 0.25'], {20})
    """
    chosen, marks = _estimators(estimators, methods)
    if policies is not None and not (isinstance(policies, Mapping) and policies):
        raise InputError("policies must be a dict of some policies by name")
    if horizon not in (None, math.inf):
        horizon = checked_count("horizon", horizon)
    seeds = 1 if quick and seeds is None else seeds
    design = Design(sizes, discounts, seeds, episodes, quick, seed)
    tasks = design.tasks(runner.logs_in(scenarios_of(scenarios) or scenarios_of("chronic"), logs))
    valued, runs, truths = mark_of(policies) if policies else "", [], {}
    for task, (name, estimator) in product(tasks, chosen.items()):
        steps = horizon or task.scenario.time_limit
        if estimator is doubly_robust and task.gamma < 1:
            steps = math.inf
            if task.scenario.truncates_itself:
                problem = f"{task.scenario.name!r} truncates itself, and so has no endless value"
                warnings.warn(f"The doubly robust score is left out: {problem}.", stacklevel=2)
                continue
        place = task._replace(log=Log("truth"))
        key = f"{place.key} | {steps} steps, {episodes}{valued}"
        row = {"scenario": task.scenario.name, "gamma": task.gamma, "horizon": steps}
        truths[key] = Run(row, key, partial(_truth, place, policies, steps, episodes))
        for cohort in design.cohorts(task):
            key = f"{name}{marks.get(name, '')} | {cohort.key} | {steps} steps{valued}"
            row = {"method": name, **cohort.row, "horizon": steps, "quick": quick}
            runs.append(Run(row, key, partial(_run, estimator, cohort, policies, steps)))
    if not runs:
        raise InputError("there is no estimator to run; pass your own, or name other methods")
    with design.study(out, "estimators", Workers(jobs, client)) as study:
        truth = _by_policy(runner.table_of(study, "Truth", [*truths.values()]))
        table = _by_policy(runner.table_of(study, "Estimators", runs)).merge(truth)
        if out is not None:
            study.write("results.csv", csv_text(table))
            write_tables(by_log(table), study.folder / "errors")
    runner.warn_of_refusals(table, "count as not answered")
    return table


def _estimators(given: Any, names: Sequence[str] | None) -> tuple[dict[str, Any], dict[str, str]]:
    """All by name, and a mark for each of the user's."""
    users = runner.by_name(given, "your estimator", ESTIMATORS)
    if others := [name for name, x in users.items() if not callable(x)]:
        raise InputError(f"{others[0]!r} must be a function estimate(data, policy, gamma)")
    names = [*ESTIMATORS] if names is None else runner.known("method", names, ESTIMATORS)
    return users | {x: ESTIMATORS[x] for x in names}, {k: mark_of(x) for k, x in users.items()}


def _graded(scenario: Scenario, gamma: float) -> dict[str, Any]:
    return {f"epsilon {x:g}": ggq.epsilon_greedy(scenario.expert(gamma), x) for x in _EPSILONS}


def _truth(task: Cohort, policies: Any, horizon: float, episodes: int | None) -> dict[str, Any]:
    """Each policy's value over the horizon."""
    scenario, gamma, is_exact = task.scenario, task.gamma, task.scenario.is_solved
    steps, episodes = None if horizon == math.inf else int(horizon), episodes or EPISODES

    def value(policy: Any) -> dict[str, float]:
        if is_exact:
            return {
                "truth": diabetes_env.exact_value(scenario.make(), policy, gamma, horizon=steps)
            }
        env, seed = scenario.batched(episodes), task.seeds()[2]
        rolled = ggq.rollout_value(env, policy, gamma, episodes=episodes, seed=seed, horizon=steps)
        return {"truth": rolled.estimate, "truth_se": rolled.se}

    policies = policies or _graded(scenario, gamma)
    rows: list[Any] = [
        {"policy": str(name), "truth_se": 0.0} | value(x) for name, x in policies.items()
    ]
    scale = _scale(task, [*policies.values()], episodes)
    return {"by_policy": rows, "scale": scale, "basis": "exact" if is_exact else "rollouts"}


def _scale(task: Cohort, policies: list[Any], episodes: int) -> float:
    """What 100 points stand for. It is the same for every horizon."""
    scenario, gamma = task.scenario, task.gamma
    if solution := scenario.solution(gamma):
        return solution.optimal_value - solution.value(None)
    values = [scenario.simulated(x, gamma, episodes, task.seeds()[2]) for x in (*policies, None)]
    worst, *_, best = sorted(values, key=lambda value: value.estimate)
    if best.estimate - worst.estimate <= BEYOND_NOISE * math.hypot(best.se, worst.se):
        problem = "no policy's value differs clearly from the others' or the uniform one's"
        raise InputError(f"errors have no scale in {scenario.name!r}, since {problem}")
    return best.estimate - worst.estimate


class _InEnvironment(EpsilonGreedy):
    """Any policy, whose `probabilities` answer in the columns and actions of one environment."""

    def __init__(self, policy: Any, batch: Batch, seed: int) -> None:
        super().__init__(*unmixed(policy))
        self._asker, self._rng = (
            Asker(self, batch.schema, batch.actions),
            np.random.default_rng(seed),
        )

    def probabilities(self, observations: Any, action_masks: Any) -> Floats:
        return self._asker.probabilities(observations, np.asarray(action_masks, bool), self._rng)


def _run(estimator: Any, cohort: Cohort, policies: Any, horizon: float) -> dict[str, Any]:
    """`seconds` is the processor time of one estimate."""
    data, seed, rows = cohort.collected(), cohort.seeds()[1], []
    policies = policies or _graded(cohort.scenario, cohort.gamma)
    with open_batch(cohort.scenario.make(), 1) as batch:
        policies = {name: _InEnvironment(x, batch, seed) for name, x in policies.items()}
    for name, policy in policies.items():
        started, error = time.thread_time(), None
        try:
            answer = runner.called(
                estimator, data, policy, cohort.gamma, horizon=horizon, seed=seed
            )
        except InputError as refusal:
            if estimator not in ESTIMATORS.values():
                raise
            answer, error = math.nan, str(refusal)
        row = {"policy": str(name), **_numbers_of(answer), "error": error}
        rows.append(row | {"seconds": time.thread_time() - started})
    return {"by_policy": rows}


def _numbers_of(answer: Any) -> dict[str, float]:
    if isinstance(answer, ggq.Estimate):
        return {name: float(getattr(answer, name)) for name in ("estimate", "lower", "upper")}
    if not isinstance(np.asarray(answer, object)[()], Real):
        raise InputError(
            f"an estimator must return a number or an Estimate; got {type(answer).__name__}"
        )
    estimate = float(answer) if math.isfinite(answer) else math.nan
    return {"estimate": estimate, "lower": math.nan, "upper": math.nan}


def _by_policy(runs: pd.DataFrame) -> pd.DataFrame:
    rows = runs.explode("by_policy", ignore_index=True)
    return rows.join(pd.DataFrame(rows.pop("by_policy").tolist()))
