"""Small visit tables that have nothing to do with diabetes."""

import numpy as np
import pandas as pd

import offline_ggq as ggq

ROLES = {"id": "id", "time": "t", "action": "drug", "reward": "y", "state": ["x", "z", "site"]}


def clinic(seed=0, patients=80, visits=8):
    """Three actions, where "high" pays if x > 0, and "low" pays later by lowering z."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, patients))
    site = rng.choice(["east", "north", "west"], patients)
    frames = []
    for t in range(visits):
        drug = rng.choice(["high", "low", "none"], patients, p=[0.3, 0.3, 0.4])
        y = x * (drug == "high") - z + 0.5 * (site == "east") + rng.normal(size=patients)
        row = {"id": range(patients), "t": t, "x": x, "z": z, "site": site, "drug": drug, "y": y}
        frames.append(pd.DataFrame(row))
        x = 0.5 * x + rng.normal(size=patients)
        z = 0.5 * z - (drug == "low") + rng.normal(size=patients)
    return pd.concat(frames).sort_values(["id", "t"], ignore_index=True)


def read(table, **changes):
    return ggq.read_visits(table, **ROLES | changes)
