"""Draws the optimal action in problems of ChronicCare-v0, by the marker and the organ or trait."""

import math
from pathlib import Path
from typing import Any

import click
import gymnasium
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

import diabetes_env
from diabetes_env.chronic.disease import MARKER, ORGAN, TRAIT


@click.command(help=__doc__)
@click.argument("problems", nargs=-1, type=int, required=True)
@click.option("--out", type=click.Path(dir_okay=False, path_type=Path), default="problems.png")
def main(problems: tuple[int, ...], out: Path) -> None:
    rows = math.ceil(len(problems) / 3)
    figure = Figure(figsize=(11, 3.9 * rows), layout="constrained")
    for place, problem in enumerate(problems, 1):
        _draw_rule(figure.add_subplot(rows, 3, place), problem)
    figure.savefig(out, dpi=90)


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
