"""Exact regret of GGQ and of classical value iteration, over many logged cohorts."""

import warnings

import click
import gymnasium
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import diabetes_env
import offline_ggq as ggq
from offline_ggq.studies.paper import SCENARIOS, logged_cohort


def regrets(env_id: str, patients: int, gamma: float, seed: int) -> dict[str, float]:
    env = gymnasium.make(f"diabetes_env:{env_id}")
    data = logged_cohort(env, patients, seed)
    warnings.simplefilter("ignore", ggq.EstimabilityWarning)
    fits = {
        "GGQ, paper's features": ggq.GGQ(gamma, features=ggq.PaperFeatures()).fit(data),
        "value iteration": ggq.classical_value_iteration(data, gamma),
    }
    return {name: diabetes_env.exact_regret(env, fit, gamma) for name, fit in fits.items()}


@click.command(help=__doc__)
@click.option("--cohorts", default=20)
@click.option("--patients", default=2000)
@click.option("--gamma", default=0.6)
@click.option("--seed", default=1000, help="The seed of the first cohort.")
@click.option("--jobs", default=-1)
def main(cohorts: int, patients: int, gamma: float, seed: int, jobs: int) -> None:
    for scenario, env_id in SCENARIOS.items():
        runs = (delayed(regrets)(env_id, patients, gamma, seed + i) for i in range(cohorts))
        table = pd.DataFrame(Parallel(jobs)(runs))
        table["difference"] = table.iloc[:, 1] - table.iloc[:, 0]
        click.echo(f"{scenario}: mean regret ± Monte Carlo SE")
        for name, values in table.items():
            click.echo(f"  {name:24}{values.mean():.4f} ± {values.std() / np.sqrt(cohorts):.4f}")


if __name__ == "__main__":
    main()
