"""Checks the exact answers of ChronicCare-v0, and draws some of its optimal rules."""

import math
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import click
import gymnasium
import numpy as np
import pandas as pd
from joblib import Parallel, delayed, parallel_config
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

import diabetes_env
import offline_ggq as ggq
from diabetes_env.chronic.disease import MARKER, ORGAN, TRAIT
from diabetes_env.chronic.solver import ChronicSolver
from diabetes_env.policies import BatchRule
from validation.learners import LEARNERS
from validation.panel.scoring import cohort

_first_option = click.option("--first", default=10_000, help="The first problem.")
_jobs_option = click.option("--jobs", default=-1)


@click.group(help=__doc__, context_settings={"show_default": True})
def main() -> None:
    pass


@main.command()
@_first_option
@click.option("--count", default=30)
@click.option("--episodes", default=20_000, help="Rollouts for each value.")
@_jobs_option
def accuracy(first: int, count: int, episodes: int, jobs: int) -> None:
    """Set exact values beside rollouts, and beside a grid that is twice as fine."""
    table = _table(partial(_accuracy, episodes=episodes), range(first, first + count), jobs)
    figures = {"mean": table.mean(), "root mean square": (table**2).mean() ** 0.5}
    click.echo(pd.DataFrame(figures | {"largest": table.abs().max()}).round(4).to_string())


@main.command()
@_first_option
@click.option("--count", default=200)
@_jobs_option
def difficulty(first: int, count: int, jobs: int) -> None:
    """Give the shares of simple rules, and the time to make a problem and to score a rule."""
    table = _table(_difficulty, range(first, first + count), jobs)
    click.echo(table.quantile([0.1, 0.5, 0.9, 1.0]).T.round(3).to_string())


@main.command()
@click.argument("problems", nargs=-1, type=int, required=True)
@click.option("--out", type=click.Path(dir_okay=False, path_type=Path), default="problems.png")
def draw(problems: tuple[int, ...], out: Path) -> None:
    """Draw the optimal action by the marker and by the organ, or else the trait."""
    rows = math.ceil(len(problems) / 3)
    figure = Figure(figsize=(11, 3.9 * rows), layout="constrained")
    for place, problem in enumerate(problems, 1):
        _draw_rule(figure.add_subplot(rows, 3, place), problem)
    figure.savefig(out, dpi=90)


def _table(row: Any, problems: range, jobs: int) -> pd.DataFrame:
    with parallel_config("loky", inner_max_num_threads=1):
        return pd.DataFrame(Parallel(jobs)(map(delayed(row), problems)))


def _accuracy(problem: int, episodes: int) -> dict[str, float]:
    env: Any = gymnasium.make("ChronicCare-v0", problem=problem)
    gamma, care, row = env.unwrapped.gamma, env.unwrapped.usual_care, {}
    solution = diabetes_env.solve(env, gamma)
    for seed, (name, policy) in enumerate({"usual care": care, "optimum": solution.policy}.items()):
        rolled = ggq.rollout_value(env, policy, gamma, episodes=episodes, seed=2 * problem + seed)
        row[f"{name}: rollouts less exact, in errors"] = (
            rolled.estimate - solution.value(policy)
        ) / rolled.se
    # The linear rule reads every column, and its edges cut across the cells.
    with warnings.catch_warnings(action="ignore", category=ggq.FitWarning):
        rules = {"linear rule": LEARNERS["linear"](cohort(env, problem), gamma)}
    rules["never treating"] = _constant(env, 0)
    rules["optimum"] = solution.policy
    shares = []
    for fineness in (1, 2):
        solver = ChronicSolver(env.unwrapped.parameters, gamma, fineness)
        usual, *values = (solver.value_and_regret(x)[0] for x in (care, *rules.values()))
        shares.append((np.array(values) - usual) / (solver.value - usual))
    changes = zip(rules, shares[1] - shares[0], strict=True)
    return row | {f"{name}: change in share on a finer grid": x for name, x in changes}


def _difficulty(problem: int) -> dict[str, float]:
    started = time.process_time()
    env: Any = gymnasium.make("ChronicCare-v0", problem=problem)
    solution = diabetes_env.solve(env, env.unwrapped.gamma)
    made = time.process_time()
    usual = solution.value(env.unwrapped.usual_care)
    scored = time.process_time()
    gain = solution.optimal_value - usual
    constant = max(solution.value(_constant(env, action)) for action in range(env.action_space.n))
    myopic = solution.value(diabetes_env.optimal_policy(env, 0.0))
    return {
        "share of the best constant rule": (constant - usual) / gain,
        "share of the myopic rule": (myopic - usual) / gain,
        "seconds to draw, price and solve": made - started,
        "seconds to score the first policy": scored - made,
    }


def _constant(env: Any, action: int) -> BatchRule:
    certain = np.eye(env.action_space.n)[action]
    return BatchRule(lambda rows, _: np.tile(certain, (len(rows), 1)))


def _draw_rule(axes: Axes, problem: int) -> None:
    env: Any = gymnasium.make("ChronicCare-v0", problem=problem).unwrapped
    traits, record = env.traits, env.parameters.record
    part, name = (TRAIT, "trait") if traits["organ"] == "none" else (ORGAN, "organ")
    across, up = np.meshgrid(np.linspace(-2.5, 3, 221), np.linspace(-2, 2, 161))
    core = np.zeros((len(record.axes), across.size))
    core[MARKER], core[part] = across.ravel(), record.axes[part].nearest(up.ravel())
    rows = record.observe(core, np.zeros((across.size, len(record.names))))
    best = diabetes_env.optimal_policy(env, env.gamma)(rows).reshape(across.shape)

    count = len(env.action_names)
    is_ordered = traits["treatments"] == "doses"
    treated = colormaps["Blues"](np.linspace(0.3, 1, count - 1))
    others = colormaps["tab10" if count <= 11 else "tab20"](range(count - 1))
    colours = [(0.93, 0.93, 0.93, 1), *(treated if is_ordered else others)]
    axes.pcolormesh(across, up, best, cmap=ListedColormap(colours), vmin=-0.5, vmax=count - 0.5)
    prefix = {"doses": "dose ", "two drugs": "doses ", "drugs": ""}[traits["treatments"]]
    keys = [
        Patch(color=colours[a], label=f"{prefix}{env.action_names[a]}") for a in np.unique(best)
    ]
    axes.legend(handles=keys, ncols=3, fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.18))
    axes.set(title=f"problem {problem}, discount {env.gamma}", xlabel="marker", ylabel=name)


if __name__ == "__main__":
    main()
