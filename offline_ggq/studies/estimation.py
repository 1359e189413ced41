"""The benchmark of off-policy estimators: each values some policies from one log.

It follows DOPE (Fu and others, ICLR 2021), but the truth is exact wherever that is known.
"""

import math
import time
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

import diabetes_env
import offline_ggq as ggq
from offline_ggq.base.errors import InputError, checked_count, checked_gamma
from offline_ggq.base.files import PathLike
from offline_ggq.base.parallel import Workers
from offline_ggq.studies import runner
from offline_ggq.studies.aggregation import write_tables
from offline_ggq.studies.baselines.estimators import ESTIMATORS, doubly_robust
from offline_ggq.studies.runner import Cohort, Log, Run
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
            returns a number or an `Estimate`. It gets `horizon` and `seed` if it takes them.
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
            `estimate`, the `lower` and `upper` end of any interval, and the `truth`. The `scale` is
            the best policy's value less the uniform one's. The `basis` is "exact" or "rollouts".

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
    sizes = [
        checked_count("a size", n, 50)
        for n in sizes or [runner.QUICK_SIZE if quick else runner.SIZE]
    ]
    seeds = checked_count("seeds", (1 if quick else runner.SEEDS) if seeds is None else seeds)
    episodes = None if episodes is None else checked_count("episodes", episodes, 2)
    discounts, runs, truths = [*map(checked_gamma, discounts or ())], [], {}
    valued = runner.mark_of(policies) if policies else ""
    for (scenario, log), name in product(
        runner.logs_in(scenarios_of(scenarios or "chronic"), logs), chosen
    ):
        for gamma in dict.fromkeys(discounts or scenario.gammas()[: 1 if quick else None]):
            is_endless = chosen[name] is doubly_robust and gamma < 1
            steps = math.inf if is_endless else horizon or scenario.time_limit() or math.inf
            task = Cohort(scenario, Log("truth"), gamma, None, 0, seed)
            key, row = (
                f"{task.key} | {steps} steps, {episodes}{valued}",
                task.row | {"horizon": steps},
            )
            truths[key] = Run(row, key, partial(_truth, task, policies, steps, episodes))
            for n, replicate in product(dict.fromkeys(sizes), range(seeds)):
                cohort = Cohort(scenario, log, gamma, n, replicate, seed)
                key = f"{name}{marks.get(name, '')} | {cohort.key} | {steps} steps{valued}"
                row = {"method": name, **cohort.row, "horizon": steps, "quick": quick}
                runs.append(Run(row, key, partial(_run, chosen[name], cohort, policies, steps)))
    with runner.opened(out, "estimators", seed, quick, Workers(jobs, client)) as study:
        truth = _by_policy(runner.table_of(study, "Truth", [*truths.values()]))
        table = _by_policy(runner.table_of(study, "Estimators", runs))
        table = table.merge(truth.drop(columns=["log", "n", "seed"]))
        if out is not None:
            study.write("results.csv", csv_text(table))
            write_tables(table, study.folder / "errors")
    runner.warn_of_refusals(table, "count as not answered")
    return table


def _estimators(given: Any, names: Sequence[str] | None) -> tuple[dict[str, Any], dict[str, str]]:
    """All by name, and a mark for each of the user's."""
    users = runner.by_name(given, "your estimator", ESTIMATORS)
    if others := [name for name, x in users.items() if not callable(x)]:
        raise InputError(f"{others[0]!r} must be a function estimate(data, policy, gamma)")
    names = [*ESTIMATORS] if names is None else runner.known("method", names, ESTIMATORS)
    if not (users or names):
        raise InputError("there is no estimator to run; pass your own, or name some methods")
    return users | {x: ESTIMATORS[x] for x in names}, {
        k: runner.mark_of(x) for k, x in users.items()
    }


def _graded(scenario: Scenario, gamma: float) -> dict[str, Any]:
    return {f"epsilon {x:g}": ggq.epsilon_greedy(scenario.expert(gamma), x) for x in _EPSILONS}


def _truth(task: Cohort, policies: Any, horizon: float, episodes: int | None) -> dict[str, Any]:
    """An exact scale is that of the endless values, since the optimum is best only for those."""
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
    if gamma < 1 and (solution := scenario.solution(gamma)):
        scale = solution.optimal_value - solution.value(None)
    else:
        scale = max(row["truth"] for row in rows) - value(None)["truth"]
    if not scale > 0:
        raise InputError(f"errors have no scale in {scenario.name!r}: no policy beats the uniform")
    return {"by_policy": rows, "scale": scale, "basis": "exact" if is_exact else "rollouts"}


def _run(estimator: Any, cohort: Cohort, policies: Any, horizon: float) -> dict[str, Any]:
    """`seconds` is the processor time of one estimate."""
    data, offered, rows = cohort.collected(), {"horizon": horizon, "seed": cohort.seeds()[1]}, []
    for name, policy in (policies or _graded(cohort.scenario, cohort.gamma)).items():
        started, error = time.thread_time(), None
        try:
            answer = runner.called(estimator, data, policy, cohort.gamma, **offered)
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
    return {"estimate": float(answer), "lower": math.nan, "upper": math.nan}


def _by_policy(runs: pd.DataFrame) -> pd.DataFrame:
    rows = runs.explode("by_policy", ignore_index=True)
    return rows.join(pd.DataFrame(rows.pop("by_policy").tolist()))
