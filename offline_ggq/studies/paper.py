"""The estimators of Ertefaie (arXiv:1406.0764) for the diabetes model."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

import diabetes_env
from diabetes_env.parameters import ACTION_NAMES, BURN_IN
from offline_ggq.base.arrays import Floats, Seed
from offline_ggq.base.errors import InputError
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.transitions import Transitions, as_read, usable
from offline_ggq.estimators.iteration import ValueIteration
from offline_ggq.estimators.rule import ValueIterationResult
from offline_ggq.features.bases import Features
from offline_ggq.model import expressions as ex
from offline_ggq.model.basis import Block, BlockBasis, Indicator, Term, Values
from offline_ggq.simulation.batches import Environment
from offline_ggq.simulation.rollouts import collect

SCENARIOS = {"paper": "Diabetes-v0", "side effects": "DiabetesSideEffects-v0"}
_MODEL = diabetes_env.Parameters()
_, MEAN_BP, MEAN_WEIGHT = _MODEL.start_mean
# The patients in the paper's cohorts.
SIZES = (2000, 5000)
# The drugs tried, and whether the last was stopped, wherever there can be a choice.
STRATA = [(nat, int(x)) for nat in range(_MODEL.drugs) for x in (False, True) if nat or not x]
_COLUMNS = ("nat", "discontinued", "a1c", "bp", "weight")
# The bounds of the paper's seven categories of A1c.
A1C_CUTS = (7.0, 7.2, 7.5, 7.7, 8.0, 9.0)

# The A1c centres of each (action, nat) block: a quartile within the block, or a fixed value.
_A1C_CENTRES: dict[tuple[str, int], tuple[str | float, ...]] = {
    ("continue", 0): ("q1", "q2"),
    ("continue", 1): ("q1", "q2", 8.0),
    ("continue", 2): ("q1", "q3"),
    ("continue", 3): ("q1", "q2", 8.5),
    ("continue", 4): ("q1", "q2", 8.0),
    ("augment", 0): (6.5, 7.5),
    ("augment", 1): (6.5, "q1", "q3"),
    ("augment", 2): ("q2", 8.5),
    ("augment", 3): (6.5, "q2", 8.5),
}


@dataclass(frozen=True)
class PaperFeatures:
    """The paper's 75 radial features: a block for each action and number of drugs.

    With them `GGQ` is the paper's estimator, which is not `cautious`, unless told to be.

    Args:
        centres_from: Take the quartiles from these transitions and not from the data being fitted,
            which makes θ comparable between cohorts.
    """

    centres_from: Transitions | None = None

    def _build(self, data: Trajectories) -> Features:
        source = data if self.centres_from is None else usable(self.centres_from, 0)
        column = {name: ex.state(data.schema.state_position(name)) for name in _COLUMNS}
        if data.schema.levels.keys() & column.keys() or len(data.action_labels) != 2:
            raise InputError("the paper's features need numeric state columns and two actions")
        spread = {name: _quartiles(_of(source, name)) for name in ("bp", "weight")}
        actions, nats, a1c, blocks = source.actions, _of(source, "nat"), _of(source, "a1c"), []
        for (action, nat), a1c_centres in _A1C_CENTRES.items():
            inside = (actions == _position(source, action)) & (nats == nat)
            spread["a1c"] = _quartiles(a1c[inside] if inside.any() else a1c)
            terms = {"1": ex.number(1)} | ({"discontinued": column["discontinued"]} if nat else {})
            for name in ("a1c", "bp", "weight"):
                for centre in a1c_centres if name == "a1c" else ("q1", "q3"):
                    at = spread[name][centre] if isinstance(centre, str) else centre
                    terms[f"{name}@{centre}"] = ["radial", [at, 1.0], column[name]]
            names: list[str | None] = [f"{action}, nat={nat} | {name}" for name in terms]
            gate = Indicator([ex.ACTION, column["nat"]], [[_position(data, action), nat]])
            blocks.append(Block([Term([Values(list(terms.values()))], names)], gate))
        drugs = _of(data, "nat") + (data.actions == _position(data, "augment"))
        if not np.isin(drugs, range(5)).all():
            raise InputError("the paper's features cover four drugs, with nat from 0 to 4")
        basis = BlockBasis(blocks)
        return Features(basis, "the paper's radial features", cautious=False, kind="paper")


def choice_categories() -> dict[int, tuple[float, float]]:
    """The bounds of the categories of A1c in which there is a choice, by the paper's numbers."""
    bounds = enumerate(pairwise([-np.inf, *A1C_CUTS]), start=1)
    return {k: x for k, x in bounds if _MODEL.a1c_target <= x[0] < _MODEL.a1c_limit}


def logged_cohort(env: Environment, patients: int, seed: Seed) -> Transitions:
    """Patients under usual care, without their first four steps."""
    return collect(env, diabetes_env.usual_care, patients=patients, burn_in=BURN_IN, seed=seed)


def classical_value_iteration(data: Transitions, gamma: float) -> ValueIterationResult:
    """Run value iteration on the paper's bins.

    A1c has seven categories, and bp and weight are cut at their 30th and 80th percentiles.

    Args:
        data: Visits from a diabetes environment.
        gamma: The discount for each step.

    Returns:
        The rule.
    """
    log = as_read(data)
    bins = {name: np.quantile(_of(log, name), [0.3, 0.8]).tolist() for name in ("bp", "weight")}
    bins["a1c"] = A1C_CUTS
    return ValueIteration(gamma, bins=bins, columns=[*_COLUMNS], cautious=False).fit(data)


def large_cohort_policy(
    env: Environment, gamma: float, *, patients: int = 500_000, seed: Seed = None
) -> ValueIterationResult:
    """Compute the paper's "true policy", by value iteration on a very large cohort.

    Its cells are the combinations of nat, discontinued and the A1c category.

    Args:
        env: A diabetes environment.
        gamma: The discount for each step.
        patients: How many to simulate under usual care.
        seed: Seeds the simulation.

    Returns:
        The rule.
    """
    columns = ["nat", "discontinued", "a1c"]
    method = ValueIteration(gamma, bins={"a1c": A1C_CUTS}, columns=columns, cautious=False)
    return method.fit(logged_cohort(env, patients, seed))


def _quartiles(values: Floats) -> dict[str, float]:
    return {f"q{k}": float(np.quantile(values, k / 4)) for k in (1, 2, 3)}


def _of(data: Trajectories, name: str) -> Floats:
    return data.current.values[:, data.schema.state_position(name)]


def _position(data: Trajectories, action: str) -> int:
    numbered = set(data.action_labels) == {0, 1}
    return data.schema.action_position(ACTION_NAMES.index(action) if numbered else action)
