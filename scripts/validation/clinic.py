"""A made-up clinic with every awkward kind of column, two competing ends, and dropout.

A1c and blood pressure move together. Flares are a count, and CRP is skewed. The stage is an ordered
label that seldom changes, the sex is fixed, and the weight is measured only now and then. Patients
die or get a transplant, and those with a high A1c drop out more often.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from offline_ggq.base.arrays import Bools
from offline_ggq.data.transitions import Transitions
from offline_ggq.studies.cohorts import transitions_of

STATE = ["a1c", "bp", "flares", "crp", "stage", "sex", "weight"]
_STAGES = pd.CategoricalDtype(["mild", "moderate", "severe"], ordered=True)


def clinic_table(
    seed: int,
    patients: int = 1000,
    visits: int = 10,
    treats: Callable[[pd.DataFrame], Bools] | None = None,
    dropout: bool = True,
) -> pd.DataFrame:
    """`treats` says who is treated. By default practice decides."""
    rng, frames = np.random.default_rng(seed), []
    shared, first, other = rng.standard_normal((3, patients))
    now = pd.DataFrame(
        {
            "patient": np.arange(patients),
            "a1c": 8 + 0.8 * shared + 0.4 * first,
            "bp": 135 + 8 * shared + 6 * other,
            "flares": rng.poisson(2, patients),
            "crp": rng.lognormal(1, 0.7, patients),
            "stage": rng.choice(3, patients, p=[0.5, 0.3, 0.2]),
            "sex": rng.choice(["F", "M"], patients),
            "weight": rng.normal(85, 12, patients).round(1),
        }
    )
    leaving = np.zeros(patients, bool)
    for visit in range(visits + 1):
        count, high = len(now), now["a1c"].to_numpy() - 8
        uniforms, normals = rng.random((6, count)), rng.standard_normal((4, count))
        treated = uniforms[0] < special.expit(0.7 * high + 0.4 * now["stage"].to_numpy() - 0.3)
        treated = treated if treats is None else np.asarray(treats(now))
        risk = -4.2 + 0.5 * high + 0.5 * now["stage"] + 0.3 * (now["sex"] == "M") - 0.2 * treated
        died = uniforms[1] < special.expit(risk.to_numpy())
        grafted = ~died & (uniforms[2] < np.where(now["stage"] == 2, 0.04, 0.005))
        acts = ~leaving & (visit < visits)
        frames.append(
            now.assign(
                visit=visit,
                action=pd.Series(np.where(treated, "treat", "wait"), now.index).where(acts),
                reward=np.where(acts, ~died * (1 - 0.1 * treated), np.nan),
                died=died & acts,
                transplant=grafted & acts,
            )
        )
        stays, leaving = acts & ~died & ~grafted, uniforms[3] < special.expit(0.6 * high - 3)
        now = now.assign(
            a1c=8.3 + 0.75 * (high - 0.3) - 0.35 * treated + 0.4 * normals[0],
            bp=135 + 0.7 * (now["bp"] - 135) - treated + 3 * normals[0] + 4 * normals[1],
            flares=rng.poisson(np.exp(0.4 + 0.1 * now["flares"].clip(upper=8) - 0.4 * treated)),
            crp=np.exp(0.5 + 0.5 * np.log(now["crp"]) - 0.15 * treated + 0.6 * normals[2]),
            stage=(now["stage"] + (uniforms[4] < special.expit(0.5 * high - 3))).clip(upper=2),
            weight=(now["weight"] + (uniforms[5] < 0.3) * (treated + 2 * normals[3])).round(1),
        )[stays]
        leaving = leaving[stays] & dropout
    table = pd.concat(frames, ignore_index=True)
    return table.assign(stage=pd.Categorical.from_codes(table["stage"], dtype=_STAGES))


def clinic(seed: int, patients: int = 1000) -> Transitions:
    table, ends = clinic_table(seed, patients), {"died": None, "transplant": None}
    return transitions_of(table, action="action", state=STATE, terminal=ends, reference="wait")
