"""A latent is found where several tests share one, and nowhere else."""

import numpy as np
import pandas as pd

import offline_ggq as ggq
from offline_ggq.data.transitions import as_read
from offline_ggq.model import expressions as ex
from offline_ggq.nuisance.propensity import fit_propensity

PATIENTS, VISITS = 400, 5


def lasting(rng, columns, persistence):
    values = rng.standard_normal((PATIENTS, VISITS, columns))
    for visit in range(1, VISITS):
        fresh = np.sqrt(1 - persistence**2) * values[:, visit]
        values[:, visit] = persistence * values[:, visit - 1] + fresh
    return values.reshape(-1, columns)


def latent_values(rng, values):
    table, rows = pd.DataFrame(values).add_prefix("x"), np.arange(len(values))
    state = [*table]
    table = table.assign(id=rows // VISITS, t=rows % VISITS, a=rng.integers(2, size=len(rows)))
    table["y"] = rng.standard_normal(len(rows))
    data = as_read(ggq.read_visits(table, id="id", time="t", state=state, action="a", reward="y"))
    pairs = ex.Pairs(data.visits.states, data.visits.action)
    return [ex.evaluate(x.expression, pairs) for x in fit_propensity(data).confounders.latents]


def test_many_columns_that_each_last_by_themselves_have_no_latent():
    rng = np.random.default_rng(0)
    assert latent_values(rng, lasting(rng, 40, 0.5)) == []


def test_noisy_tests_of_one_condition_give_a_latent_that_is_closer_to_it_than_any():
    rng = np.random.default_rng(0)
    condition = lasting(rng, 1, 0.9)
    tests = condition + rng.standard_normal((len(condition), 4))
    (result,) = latent_values(rng, np.hstack([tests, lasting(rng, 10, 0.5)]))
    # One test has a correlation of 0.71 with it, and the mean of the four has 0.89.
    assert abs(np.corrcoef(result, condition[:, 0])[0, 1]) > 0.86
