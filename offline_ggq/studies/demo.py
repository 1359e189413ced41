"""Learns rules from one logged cohort, and checks them against the exact optimum."""

import warnings

import gymnasium
import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

import diabetes_env
import offline_ggq as ggq
from diabetes_env.parameters import ACTION_NAMES
from offline_ggq.base.arrays import Ints
from offline_ggq.report.figures import GREY, SKY, VERMILION, add_legend
from offline_ggq.studies import paper
from offline_ggq.studies.methods import METHODS
from offline_ggq.studies.references import score_policies

_METHODS = ("GGQ", "GGQ, paper's features", "value iteration")
# The middles of a hundred slices of the range in which there is a choice.
_A1C = np.linspace(7.005, 7.995, 100)
# The colour and the name of each action, and last of no action.
_KEYS = [*zip((SKY, VERMILION), ACTION_NAMES, strict=True), (GREY, "too few patients to say")]


def run_trial(
    name: str, gamma: float, patients: int, episodes: int, seed: int
) -> tuple[str, dict[str, Ints]]:
    """A scenario's scores as text, and the learned and the optimal action at some states."""
    env = gymnasium.make(paper.SCENARIOS[name])
    data = paper.logged_cohort(env, patients, seed)
    # Empty cells are normal here, and get one line below.
    with warnings.catch_warnings(action="ignore", category=ggq.EstimabilityWarning):
        fits = {method: METHODS[method].learn(data, gamma, seed) for method in _METHODS}
    rows = [(*x, a1c, paper.MEAN_BP, paper.MEAN_WEIGHT) for x in paper.STRATA for a1c in _A1C]
    states = pd.DataFrame(rows, columns=list(data.state_names))
    supported = fits["GGQ"].recommend(states)["supported"]
    chosen = {
        "Learned by GGQ": np.where(supported, fits["GGQ"].predict(states)[0], len(ACTION_NAMES)),
        "Optimal": diabetes_env.optimal_policy(env, gamma)(states),
    }
    lines = [f"Scenario: {name} ({paper.SCENARIOS[name]}), {len(data):,} transitions"]
    lines.append(score_policies(env, fits, gamma, episodes=episodes, seed=seed + 1)[0])
    for method, fit in fits.items():
        if count := len(fit.not_estimable):
            lines.append(f"({method}: no data for {count} of {len(fit.params)} parameters)")
    return "\n".join(lines), chosen


def draw(scenarios: dict[str, dict[str, Ints]]) -> Figure:
    """A row for each scenario, with the two rules that `run_trial` gave side by side."""
    figure = Figure(figsize=(2.2 + 2.7 * 2, 0.9 + 2.6 * len(scenarios)), layout="constrained")
    colours, strata = ListedColormap([colour for colour, _ in _KEYS]), np.arange(len(paper.STRATA))
    labels = [f"drugs tried: {nat}{', last stopped' * stopped}" for nat, stopped in paper.STRATA]
    rows = figure.subfigures(len(scenarios), squeeze=False)[:, 0]
    for row, (name, rules) in zip(rows, scenarios.items(), strict=True):
        row.suptitle(f"Scenario: {name}", fontweight="bold")
        panels = row.subplots(1, 2, sharey=True)
        for panel, (title, chosen) in zip(panels, rules.items(), strict=True):
            actions = chosen.reshape(len(strata), -1)
            panel.pcolormesh(_A1C, strata, actions, cmap=colours, vmin=0, vmax=len(_KEYS) - 1)
            for edge in strata[1:] - 0.5:
                panel.axhline(edge, color="white", linewidth=2)
            panel.set_ylim(len(strata) - 0.5, -0.5)
            panel.set(title=title, xlabel="A1c (%), at average bp and weight")
            panel.set_yticks(strata, labels)
    add_legend(figure, [(Patch(color=colour), name) for colour, name in _KEYS], columns=4)
    return figure
