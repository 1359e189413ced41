"""Tests a simulator against patients whom it did not see.

Simulated practice must follow their curves. That alone is a weak test, since a model that leaves
out a cause can still get the mean right. So each part's one-step errors must also be free of any
pattern in the state and the action.

The risk is Aalen and Johansen's. Those who are still followed are weighted to stand for those who
were lost, by the chance of that given the state and the action.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed
from offline_ggq.base.errors import InputError
from offline_ggq.dynamics import forms
from offline_ggq.dynamics.learning import Learning
from offline_ggq.dynamics.modeller import Modeller, Table
from offline_ggq.dynamics.paths import measured, measures_of, walk
from offline_ggq.dynamics.steps import UNKNOWN, Steps
from offline_ggq.model.distributions import Categorical, Conditioning, Exact
from offline_ggq.model.expressions import Expression
from offline_ggq.model.simulator import SURVIVED, Dynamics, practice_probabilities
from offline_ggq.model.support import MOST_WEIGHT
from offline_ggq.nuisance.clearing import MOST_LABELS
from offline_ggq.regression.fitted import regress

# A step is shown while this many patients are followed through it. A check needs twice as many.
_FEWEST = 30
_FOLDS, _PATHS, _DRAWS = 4, 20_000, 8
# Each of the two tests has this level, with Bonferroni's allowance within it.
_LEVEL = 0.005
# In a large cohort any model is wrong. A curve must also be off by this share of its column's
# standard deviation, or of the final risk; and a pattern must be this share of the errors' size.
_OFF, _PATTERN = 0.1, 0.06


class Observed(NamedTuple):
    """A row for each kind of end and then each measure, and a column for each step."""

    means: Floats
    errors: Floats


def observed(steps: Steps, table: Table, measures: list[Expression], horizon: int) -> Observed:
    """It stops early once few are followed. A measure is NaN where few have a next state."""
    goes_on = steps.followed & np.append(np.diff(steps.rows) == 1, False)
    path = [steps.firsts]
    while (
        len(path) < horizon
        and np.sum(steps.endings[path[-1][goes_on[path[-1]]] + 1] != UNKNOWN) >= _FEWEST
    ):
        path.append(path[-1][goes_on[path[-1]]] + 1)
    factors, count = _standing_in(steps, table, path), len(steps.kinds)
    weights, risks, variances = steps.weights.copy(), np.zeros(count), np.zeros(count)
    means, errors = np.full((2, count + len(measures), len(path)), np.nan)
    for step, rows in enumerate(path):
        own = weights[rows] / steps.weights[rows] * steps.ending_weights[rows]
        own *= steps.endings[rows] != UNKNOWN
        hazards = np.array([own @ (steps.endings[rows] == k) for k in range(count)]) / own.sum()
        going, size = 1 - risks.sum(), own.sum() ** 2 / (own @ own)
        # One more event than was seen keeps a step without any from passing for certain.
        variances += going**2 * (hazards * (1 - hazards) + 1 / size / (step + 1)) / size
        risks = risks + going * hazards
        means[:count, step], errors[:count, step] = risks, np.sqrt(variances)
        seen = rows[steps.followed[rows]]
        own = weights[seen] * factors[seen]
        weights[seen[goes_on[seen]] + 1] = own[goes_on[seen]]
        if len(seen) >= _FEWEST:
            values, shares = (
                measured(measures, steps.data.visits.states[steps.rows[seen] + 1]),
                own / own.sum(),
            )
            means[count:, step] = values @ shares
            errors[count:, step] = np.sqrt((values - means[count:, step, None]) ** 2 @ shares**2)
    return Observed(means, errors)


def _standing_in(steps: Steps, table: Table, path: list[Ints]) -> Floats:
    """For each decision, one over a survivor's chance of being followed."""
    # Where the study ends for everyone, the loss says nothing of the state.
    rows = np.concatenate([np.empty(0, np.intp), *(x for x in path if steps.followed[x].any())])
    rows = rows[steps.endings[rows] <= SURVIVED]
    outcome = forms.Outcome(rows, steps.followed[rows] * 1.0, steps.weights[rows])
    modeller = Modeller(table, "follow-up", set(range(steps.scene.width)))
    chances = forms.event(modeller, outcome)(steps.weights)(steps.scene)
    return np.asarray(1 / chances.clip(min=1 / MOST_WEIGHT))


class Trial(NamedTuple):
    """Models, and which of the decisions they did not see."""

    dynamics: Dynamics
    practice: Categorical
    held_out: Bools


class Findings(NamedTuple):
    curves: pd.DataFrame
    parts: pd.DataFrame
    objections: list[str]


def cross_fitted(learning: Learning, seed: Seed) -> list[Trial]:
    """The terms stay as they are, and each fold gets coefficients from the other folds."""
    steps = learning.steps
    folds = steps.data.decisions().folds(_FOLDS, seed)[steps.patients]
    others = [(folds != fold) * 1.0 for fold in np.unique(folds)]
    return [Trial(learning.dynamics(x), learning.practice(x), x == 0) for x in others]


def has_enough_patients(steps: Steps) -> bool:
    return len(steps.firsts) >= 2 * _FEWEST


def findings(steps: Steps, trials: list[Trial], horizon: int, doubt: float, seed: Seed) -> Findings:
    """`doubt` is the variance that the models' own errors add, as a share of the patients'."""
    if not has_enough_patients(steps):
        raise InputError(f"a check needs {2 * _FEWEST} patients; got {len(steps.firsts)}")
    rng, schema = np.random.default_rng(seed), steps.data.schema
    table = Table(schema, steps.scene, steps.patients, adjusts=False)
    exact = {place for place, x in trials[0].dynamics.chain if isinstance(x, Exact)}
    measures: dict[str, Expression] = {}
    for name in (x for j, x in enumerate(schema.state_names) if j not in exact):
        measures |= [*measures_of(schema, [name]).items()][:MOST_LABELS]
    curves = _curves(steps, table, trials, measures, horizon, doubt, rng)
    parts = _parts(steps, table, trials, measures, rng)
    objections = [
        f"{name} is {x.simulated:.3g} after {x.step} steps, where theirs is {x.observed:.3g}"
        for name, own in curves[curves["off"]].groupby("outcome", sort=False)
        for x in own.loc[[(own["simulated"] - own["observed"]).abs().idxmax()]].itertuples()
    ]
    objections += [f"the model of {x} misses a pattern" for x in parts.index[parts["off"]]]
    return Findings(curves, parts, objections)


def risk_names(kinds: list[str]) -> list[str]:
    return ["risk"] if len(kinds) == 1 else [f"risk: {kind}" for kind in kinds]


def _curves(
    steps: Steps,
    table: Table,
    trials: list[Trial],
    measures: dict[str, Expression],
    horizon: int,
    doubt: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    expressions, count = [*measures.values()], len(steps.kinds)
    means, errors = observed(steps, table, expressions, horizon)
    totals, repeats = np.zeros(means.shape), -(-_PATHS // len(steps.firsts))
    for dynamics, practice, held_out in trials:
        starts = steps.firsts[held_out[steps.firsts]].repeat(repeats)
        shares = steps.weights[starts] / steps.weights[steps.firsts].sum() / repeats
        strategy, seed = partial(practice_probabilities, practice), int(rng.integers(2**31))
        walked = walk(
            dynamics, strategy, steps.pairs.states[starts], expressions, means.shape[1], seed
        )
        totals += np.column_stack([step.totals @ shares for step in walked])
    totals[count:] /= (1 - totals[:count].sum(axis=0)).clip(min=1e-300)
    scales = np.append(means[:count, -1], measured(expressions, steps.pairs.states).std(axis=1))
    quantile = -special.ndtri(_LEVEL / 2 / max(means.size, 1)) * np.sqrt(1 + doubt + 1 / repeats)
    names = [*risk_names(steps.kinds), *measures]
    curves = {
        "outcome": np.repeat(names, means.shape[1]),
        "step": np.tile(np.arange(1, means.shape[1] + 1), len(names)),
        "simulated": totals,
        "observed": means,
        "lower": means - 1.96 * errors,
        "upper": means + 1.96 * errors,
        "off": np.abs(totals - means) > np.maximum(quantile * errors, _OFF * scales[:, None]),
    }
    frame = pd.DataFrame({name: np.ravel(x) for name, x in curves.items()})
    return frame.dropna().reset_index(drop=True)


def _parts(
    steps: Steps,
    table: Table,
    trials: list[Trial],
    measures: dict[str, Expression],
    rng: np.random.Generator,
) -> pd.DataFrame:
    errors: dict[str, Floats] = {}
    for trial in trials:
        for name, rows, own in _errors(steps, trial, measures, rng):
            errors.setdefault(name, np.full(len(steps), np.nan))[rows] = own
    halves, found = steps.data.decisions().folds(2, rng)[steps.patients] == 0, {}
    for name, own in errors.items():
        rows = np.flatnonzero(~np.isnan(own))
        weights = steps.ending_weights if name.startswith("the ending") else steps.next_weights
        if len(rows) and np.abs(own[rows]).max() > 1e-9:
            by_action = not name.startswith("practice")
            found[name] = _pattern(table, by_action, rows, own, weights, halves, steps.units)
    parts = pd.DataFrame.from_dict(found, orient="index", columns=["pattern", "p_value"])
    parts["off"] = (parts["p_value"] * len(parts) < _LEVEL) & (parts["pattern"] > _PATTERN)
    return parts.rename_axis("part")


def _errors(
    steps: Steps, trial: Trial, measures: dict[str, Expression], rng: np.random.Generator
) -> Iterator[tuple[str, Ints, Floats]]:
    """Each part's name, the held-out decisions that show it, and what happened less its mean."""
    dynamics, schema, expressions = trial.dynamics, steps.data.schema, [*measures.values()]
    rows = np.flatnonzero(trial.held_out & (steps.endings != UNKNOWN))
    chances = dynamics.ending.probabilities(Conditioning.of(steps.pairs[rows]))
    for kind, own in zip(dynamics.ending.values[:-1], chances, strict=False):
        yield f"the ending {dynamics.kinds[int(kind)]!r}", rows, (steps.endings[rows] == kind) - own
    if len(rows := np.flatnonzero(trial.held_out & steps.followed)):
        ahead = dynamics.expected(steps.pairs[rows], dynamics.stratified(rng, len(rows), _DRAWS))
        means = measured(expressions, ahead.states).reshape(-1, len(rows), _DRAWS).mean(axis=2)
        seen = measured(expressions, steps.data.visits.states[steps.rows[rows] + 1])
        for name, own in zip(measures, seen - means, strict=True):
            yield repr(name), rows, own
        scene = Conditioning(steps.pairs[rows], steps.scene.pairs[rows])
        paid = dynamics.reward.expected(scene, rng.random(len(rows)))
        yield "the reward", rows, steps.rewards[rows] - paid
    rows = np.flatnonzero(trial.held_out & steps.pairs.states.has_choice)
    chances = practice_probabilities(trial.practice, steps.pairs.states[rows])
    others = [a for a in range(len(schema.actions)) if a != schema.reference]
    for action in others[:MOST_LABELS]:
        name = f"practice's choice of {schema.actions[action]!r}"
        yield name, rows, (steps.pairs.actions[rows] == action) - chances[:, action]


def _pattern(
    table: Table,
    by_action: bool,
    rows: Ints,
    errors: Floats,
    weights: Floats,
    halves: Bools,
    units: Ints,
) -> tuple[float, float]:
    """Its size beside the errors', and its p-value. Each half's is tried on the other half."""
    encoder, errors, weights = table.encoder, errors[rows], weights[rows]
    inputs, patterns = encoder.inputs(range(table.scene.width)), np.zeros(len(rows))
    for half in (halves[rows], ~halves[rows]):
        if weights[half].any():
            some = rows[half], errors[half], weights[half]
            found = regress(encoder, *some, inputs=inputs, by_action=by_action)
            patterns[~half] = found.ramps(found.each("coefficients"))(encoder.pairs[rows[~half]])
    by_unit = np.bincount(units[rows], weights * patterns * errors)
    # The two halves share their noise, which can double the variance.
    z = by_unit.sum() / max(np.sqrt(2) * np.linalg.norm(by_unit), 1e-300)
    size = np.sqrt(max(by_unit.sum(), 0) / (weights @ errors**2))
    return float(size), float(special.ndtr(-z))


def verdict_of(objections: list[str]) -> str:
    """What the check found, in words."""
    if not objections:
        return (
            "Simulated practice follows the held-out patients, and no part's errors show a pattern."
        )
    return (
        f"The simulator does not match the held-out patients: {'; '.join(objections)}. Give those "
        "parts richer models, or add what is missing to the state."
    )
