"""The benchmark of agents: which runs there are, their normalised scores, and the study's files.

score = 100 × (value - the uniform policy's) / (the best value - the uniform policy's)

as in D4RL (Fu, Kumar, Nachum, Tucker and Levine, arXiv:2004.07219).
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from importlib.resources import files
from importlib.util import find_spec
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.errors import listing
from offline_ggq.base.files import PathLike
from offline_ggq.base.parallel import Workers
from offline_ggq.base.settings import BEYOND_NOISE, ROUNDING
from offline_ggq.report.figures import save_figure
from offline_ggq.studies import paper, regrets, runner
from offline_ggq.studies.aggregation import by_log, markdown_of, plot_profile, write_tables
from offline_ggq.studies.checkpoints import Study, mark_of
from offline_ggq.studies.methods import (
    LOGGING_POLICY,
    METHODS,
    REFERENCES,
    Method,
    fixed,
    given,
    run,
)
from offline_ggq.studies.runner import Cohort, Design, Log, Run
from offline_ggq.studies.scenarios import SCENARIOS, USUAL, Scenario, scenarios_of
from offline_ggq.tables.writing import csv_text

# The cohorts for each setting of the hand-made scenarios. Networks are slow to train.
_SEEDS, _NEURAL_SEEDS = 50, 5
# An offline network's gradient steps in a quick run.
_QUICK_STEPS = 300
_RESULTS = (
    *("regret", "exact_value", "monte_carlo_value", "monte_carlo_se", "interactions", "seconds"),
    *("kind", "error"),
)


def benchmark(
    agents: Any = None,
    out: PathLike | None = None,
    *,
    methods: Sequence[str] | None = None,
    scenarios: Any = None,
    logs: Any = None,
    sizes: Sequence[int] | None = None,
    discounts: Sequence[float] | None = None,
    seeds: int | None = None,
    episodes: int | None = None,
    quick: bool = False,
    seed: int = 0,
    jobs: int = -1,
    client: Any = None,
) -> pd.DataFrame:
    """Score your agents, GGQ and the baselines, which all learn from the same logs.

    Args:
        agents: Your own: a policy with `predict`, a function from `Transitions` to a policy, or a
            dict of either by name. A function gets `gamma` and `seed` if it takes them.
        out: A folder for the tables, the figures and the checkpoints. A second call resumes.
        methods: The built-in methods to run. By default, all that suit a scenario run in it.
        scenarios: Gymnasium environments with discrete actions, by object or id, in a list or in a
            dict by name. A list may also name the suite `"chronic"`, or the hand-made scenarios
            `"paper"`, `"side effects"`, `"choice"` and `"sepsis"`. By default those four run, but
            with `agents` only the first two, which share their observations and actions.
        logs: Any of the grades `"random"`, `"usual"`, `"medium"` and `"expert"`, or a dict of
            logging policies by name. The default is usual care where there is one, else random.
        sizes: The episodes in a log. The default is 300, but for usual care in the hand-made
            scenarios it is 500, 2,000 and 5,000, of which networks get the second.
        discounts: By default a generated problem's own, 0.6 and 0.9 in the hand-made scenarios of
            diabetes, and 0.99 elsewhere.
        seeds: The logs of each kind. The default is 3, but for usual care in the hand-made
            scenarios it is 50, of which networks get 5.
        episodes: The rollouts of each policy. By default there are 500 where no exact value is
            known, and none beside an exact one.
        quick: Use small logs and short training, to see that everything runs.
        seed: Seeds every draw.
        jobs: The local processes. By default each core has one.
        client: A Dask client, whose workers then do the runs. The results are the same.

    Returns:
        A row for each run, which `aggregate` sums up. Its `score` is 0 for the uniform policy and
            100 for the best. The best is the optimum where the `basis` is "exact". Where that is
            "rollouts", it is the best policy that was run. The manual lists the other columns.

    Raises:
        InputError: If a method, a scenario or a log is unknown, or the folder holds another study.

    Examples:
        >>> import offline_ggq as ggq
        >>> options = {"methods": "behaviour cloning", "sizes": [100], "seeds": 1, "jobs": 1}
        >>> runs = ggq.benchmark(scenarios="Sepsis-v0", logs=["expert"], **options)
        >>> runs["method"].tolist(), bool(runs["score"].between(0, 100).all())
        (['behaviour cloning', 'logging policy'], True)
    """
    design = Design(sizes, discounts, seeds, episodes, quick, seed)
    chosen = _methods(methods, agents, quick)
    places = runner.logs_in(scenarios_of(scenarios) or _default_scenarios(chosen), logs)
    with design.study(out, "benchmark", Workers(jobs, client)) as study:
        runs = _runs(design, chosen | REFERENCES | LOGGING_POLICY, design.tasks(places), study)
        idle = [name for name in chosen if all(x.row["method"] != name for x in runs)]
        if idle and methods is not None:
            warnings.warn(f"{listing(idle)} can run in none of these scenarios.", stacklevel=2)
        table = runner.table_of(study, "Benchmark", runs).astype({"n": "Int64"})
        tasks = design.tasks(dict.fromkeys((scenario, Log("scale")) for scenario, _ in places))
        ends = [Run(x.row, f"{x.key}, {episodes}", partial(_scale, x, episodes)) for x in tasks]
        table = table.reindex(columns=[*runs[0].row, *_RESULTS])
        table = _scored(table, runner.table_of(study, "Scale", ends))
        if out is not None:
            _write(study, table)
    runner.warn_of_refusals(table, "count with the uniform policy's score")
    return table


def _runs(
    design: Design, methods: dict[str, Method], tasks: list[Cohort], study: Study
) -> list[Run]:
    """A run that the folder has is taken with the settings that it had, which its row shows."""
    stored, runs, are_current = dict(x.rpartition(" | ")[::2] for x in study.names()), [], set()
    for (name, method), task in product(methods.items(), tasks):
        for cohort in _cohorts(design, method, task) if _suits(name, method, task) else ():
            key = f"{name}{method.mark} | {cohort.key}"
            key += f", {design.episodes} episodes" if design.episodes else ""
            settings = stored.get(key, str(method.settings))
            are_current.add((name, settings == str(method.settings)))
            row = {"method": name, **cohort.row, "quick": design.quick, "settings": settings}
            work = partial(run, method, cohort, design.episodes)
            runs.append(Run(row, f"{key} | {settings}", work))
    if mixed := [name for name in methods if {(name, True), (name, False)} <= are_current]:
        problem = f"The folder's runs of {listing(mixed)} had other settings than the new ones"
        warnings.warn(f"{problem}, and the tables pool them. Use a new folder.", stacklevel=3)
    return runs


def _cohorts(design: Design, method: Method, task: Cohort) -> list[Cohort]:
    """The logs that a method learns from. Online agents with ten times the data are slow."""
    if method.fixed:
        return [task]
    if not task.is_hand_made:
        return design.cohorts(task)
    if method.budget > 1 and not design.discounts and task.gamma != task.scenario.discounts[0]:
        return []
    if design.quick:
        return design.cohorts(task, [200], 1) if method.neural else design.cohorts(task, [200, 400])
    if method.neural:
        return design.cohorts(task, paper.SIZES[:1], _NEURAL_SEEDS)
    return design.cohorts(task, [500, *paper.SIZES], _SEEDS)


def _scale(task: Cohort, episodes: int | None) -> dict[str, Any]:
    """The ends of a scenario's scale, as far as they are known before the runs."""
    solution = task.scenario.solution(task.gamma)
    scores = run(fixed(None), task, episodes if solution is None else None)
    if solution is None:
        return {"uniform": scores["monte_carlo_value"], "se": scores["monte_carlo_se"]}
    return {"uniform": scores["exact_value"], "best": solution.optimal_value}


def _suits(name: str, method: Method, task: Cohort) -> bool:
    if name in (LOGGING_POLICY if task.is_hand_made else REFERENCES):
        return False
    return method.scenarios is None or (
        task.is_hand_made and task.scenario.name in method.scenarios
    )


def _default_scenarios(methods: dict[str, Method]) -> list[Scenario]:
    if not methods or any(x.mark for x in methods.values()):
        return scenarios_of([*paper.SCENARIOS])
    wanted = {name for method in methods.values() for name in method.scenarios or SCENARIOS}
    return [scenario for name, scenario in SCENARIOS.items() if name in wanted]


def _methods(names: Sequence[str] | None, agents: Any, quick: bool) -> dict[str, Method]:
    """The user's agents, and then the built-in methods that were asked for and can run."""
    names = [*METHODS] if names is None else runner.known("method", names, METHODS)
    chosen = {name: method for name, method in METHODS.items() if name in names}
    if any(x.neural for x in chosen.values()) and not all(map(find_spec, ("torch", "sb3_contrib"))):
        chosen = {name: method for name, method in chosen.items() if not method.neural}
        warnings.warn(
            "The neural baselines are left out. To run them: pip install 'offline-ggq[baselines]'",
            stacklevel=3,
        )
    for name, method in chosen.items():
        if quick and "steps" in method.settings:
            chosen[name] = replace(method, settings=method.settings | {"steps": _QUICK_STEPS})
    agents = runner.by_name(agents, "your agent", {*METHODS, *REFERENCES, *LOGGING_POLICY})
    return {k: replace(given(k, x), mark=mark_of(x)) for k, x in agents.items()} | chosen


def _scored(runs: pd.DataFrame, scales: pd.DataFrame) -> pd.DataFrame:
    """With each run's value and normalised score. A scale that is only noise gives no scores."""
    keys = ["scenario", "gamma"]
    ends = runs[keys].join(scales.set_index(keys).reindex(columns=["uniform", "best", "se"]), keys)
    value = runs["exact_value"].fillna(runs["monte_carlo_value"])
    best_run = value.groupby([runs[key] for key in keys]).transform("max")
    best_se = runs["monte_carlo_se"].where(value == best_run).groupby([runs[key] for key in keys])
    noise = BEYOND_NOISE * np.nan_to_num(np.hypot(ends["se"], best_se.transform("max")))
    best = ends["best"].fillna(best_run)
    length = best - ends["uniform"]
    length = length.where(length > noise + ROUNDING * ends["uniform"].abs())
    if flat := runs["scenario"][length.isna()].unique().tolist():
        problem = "no policy is clearly better than the uniform one"
        warnings.warn(f"There are no scores for {listing(flat)}, where {problem}.", stacklevel=3)
    basis = np.where(ends["best"].notna(), "exact", "rollouts")
    score = 100 * ((value - ends["uniform"]) / length)
    return runs.assign(value=value, best_value=best, score=score, basis=basis)


def hand_made(runs: pd.DataFrame) -> pd.DataFrame:
    """The runs on usual care's logs of the hand-made scenarios, whose regrets are tabled too."""
    with_references = runs["scenario"][runs["method"].isin([*REFERENCES])]
    return runs[runs["scenario"].isin(with_references) & (runs["log"] == USUAL)]


def markdown(runs: pd.DataFrame, scores: pd.DataFrame) -> str:
    """The table of scores, after any of regrets."""
    return (f"{regrets.markdown(x)}\n" if len(x := hand_made(runs)) else "") + markdown_of(scores)


def _write(study: Study, runs: pd.DataFrame) -> None:
    study.write("results.csv", csv_text(runs))
    scores = by_log(runs)
    study.write("table.md", markdown(runs, scores))
    write_tables(scores, study.folder / "scores")
    if runs["score"].notna().any():
        save_figure(plot_profile(runs), study.folder / "profile.png")
    if len(some := hand_made(runs)):
        study.write("summary.csv", csv_text(regrets.summary(some)))
        save_figure(regrets.figure(some), study.folder / "regret.png")
    # A stored study may have a search of its own, which its runs followed.
    if not (study.folder / "search.csv").exists():
        tuning = files("offline_ggq.studies.baselines") / "search.csv"
        study.write("search.csv", tuning.read_text("utf-8"))
