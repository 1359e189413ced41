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


def observed(
    steps: Steps, table: Table, measures: list[Expression], horizon: int
) -> tuple[Floats, Floats]:
    """Means and their errors: a row for each kind of end and then each measure, a column a step.

    It stops early once few are followed. A measure is NaN where few have a next state.
    """
    goes_on = steps.followed & np.append(np.diff(steps.rows) == 1, False)
    path = [steps.firsts]
    while len(path) < horizon:
        following = path[-1][goes_on[path[-1]]] + 1
        if np.sum(steps.endings[following] != UNKNOWN) < _FEWEST:
            break
        path.append(following)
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
            values = measured(measures, steps.data.visits.states[steps.rows[seen] + 1])
            shares = own / own.sum()
            means[count:, step] = values @ shares
            errors[count:, step] = np.sqrt((values - means[count:, step, None]) ** 2 @ shares**2)
    return means, errors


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
    """The curves and the parts that were compared, and in words those that are off."""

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
    """Whether a check can be made."""
    return len(steps.firsts) >= 2 * _FEWEST


def findings(steps: Steps, trials: list[Trial], horizon: int, doubt: float, seed: Seed) -> Findings:
    """`doubt` is the variance that the models' own errors add, as a share of the patients'."""
    if not has_enough_patients(steps):
        raise InputError(f"a check needs {2 * _FEWEST} patients; got {len(steps.firsts)}")
    comparison = _Comparison(steps, trials, seed)
    curves, parts = comparison.curves(horizon, doubt), comparison.parts()
    objections = [
        f"{name} is {x.simulated:.3g} after {x.step} steps, where theirs is {x.observed:.3g}"
        for name, own in curves[curves["off"]].groupby("outcome", sort=False)
        for x in own.loc[[(own["simulated"] - own["observed"]).abs().idxmax()]].itertuples()
    ]
    objections += [f"the model of {x} misses a pattern" for x in parts.index[parts["off"]]]
    return Findings(curves, parts, objections)


def risk_names(kinds: list[str]) -> list[str]:
    """The name of the risk of each kind of end."""
    return ["risk"] if len(kinds) == 1 else [f"risk: {kind}" for kind in kinds]


class _Comparison:
    """The trials' models beside the patients whom they did not see."""

    def __init__(self, steps: Steps, trials: list[Trial], seed: Seed) -> None:
        self.steps, self.trials, self.rng = steps, trials, np.random.default_rng(seed)
        schema = steps.data.schema
        self.table = Table(schema, steps.scene, steps.patients, adjusts=False)
        exact = {place for place, x in trials[0].dynamics.chain if isinstance(x, Exact)}
        self.measures: dict[str, Expression] = {}
        for name in (x for j, x in enumerate(schema.state_names) if j not in exact):
            self.measures |= [*measures_of(schema, [name]).items()][:MOST_LABELS]

    def curves(self, horizon: int, doubt: float) -> pd.DataFrame:
        """Each outcome at each step, simulated and observed."""
        steps, expressions, count = self.steps, [*self.measures.values()], len(self.steps.kinds)
        means, errors = observed(steps, self.table, expressions, horizon)
        totals, repeats = np.zeros(means.shape), -(-_PATHS // len(steps.firsts))
        for dynamics, practice, held_out in self.trials:
            starts = steps.firsts[held_out[steps.firsts]].repeat(repeats)
            shares = steps.weights[starts] / steps.weights[steps.firsts].sum() / repeats
            strategy, seed = (
                partial(practice_probabilities, practice),
                int(self.rng.integers(2**31)),
            )
            states = steps.pairs.states[starts]
            walked = walk(dynamics, strategy, states, expressions, means.shape[1], seed)
            totals += np.column_stack([step.totals @ shares for step in walked])
        totals[count:] /= (1 - totals[:count].sum(axis=0)).clip(min=1e-300)
        scales = np.append(means[:count, -1], measured(expressions, steps.pairs.states).std(axis=1))
        quantile = -special.ndtri(_LEVEL / 2 / max(means.size, 1))
        quantile *= np.sqrt(1 + doubt + 1 / repeats)
        names = [*risk_names(steps.kinds), *self.measures]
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

    def parts(self) -> pd.DataFrame:
        """The pattern in each part's one-step errors."""
        steps, errors = self.steps, dict[str, Floats]()
        for trial in self.trials:
            for name, rows, values in self._errors(trial):
                errors.setdefault(name, np.full(len(steps), np.nan))[rows] = values
        halves = steps.data.decisions().folds(2, self.rng)[steps.patients] == 0
        patterns = {
            name: self._pattern(name, values, halves)
            for name, values in errors.items()
            if (np.abs(values) > 1e-9).any()
        }
        parts = pd.DataFrame.from_dict(patterns, orient="index", columns=["pattern", "p_value"])
        parts["off"] = (parts["p_value"] * len(parts) < _LEVEL) & (parts["pattern"] > _PATTERN)
        return parts.rename_axis("part")

    def _errors(self, trial: Trial) -> Iterator[tuple[str, Ints, Floats]]:
        """Each part's name, the held-out decisions that show it, and its errors there."""
        steps, rng, dynamics = self.steps, self.rng, trial.dynamics
        schema, expressions = steps.data.schema, [*self.measures.values()]
        rows = np.flatnonzero(trial.held_out & (steps.endings != UNKNOWN))
        chances = dynamics.ending.probabilities(Conditioning.of(steps.pairs[rows]))
        for kind, hazards in zip(dynamics.ending.values[:-1], chances, strict=False):
            name = f"the ending {dynamics.kinds[int(kind)]!r}"
            yield name, rows, (steps.endings[rows] == kind) - hazards
        if len(rows := np.flatnonzero(trial.held_out & steps.followed)):
            uniforms = dynamics.stratified(rng, len(rows), _DRAWS)
            ahead = dynamics.expected(steps.pairs[rows], uniforms)
            means = measured(expressions, ahead.states).reshape(-1, len(rows), _DRAWS).mean(axis=2)
            seen = measured(expressions, steps.data.visits.states[steps.rows[rows] + 1])
            for name, errors in zip(self.measures, seen - means, strict=True):
                yield repr(name), rows, errors
            scene = Conditioning(steps.pairs[rows], steps.scene.pairs[rows])
            paid = dynamics.reward.expected(scene, rng.random(len(rows)))
            yield "the reward", rows, steps.rewards[rows] - paid
        rows = np.flatnonzero(trial.held_out & steps.pairs.states.has_choice)
        chances = practice_probabilities(trial.practice, steps.pairs.states[rows])
        others = [a for a in range(len(schema.actions)) if a != schema.reference]
        for action in others[:MOST_LABELS]:
            name = f"practice's choice of {schema.actions[action]!r}"
            yield name, rows, (steps.pairs.actions[rows] == action) - chances[:, action]

    def _pattern(self, part: str, errors: Floats, halves: Bools) -> tuple[float, float]:
        """Its size beside the errors', and its p-value. Each half's is tried on the other half."""
        steps, rows = self.steps, np.flatnonzero(~np.isnan(errors))
        weights = steps.ending_weights if part.startswith("the ending") else steps.next_weights
        encoder, errors, weights = self.table.encoder, errors[rows], weights[rows]
        inputs, patterns = encoder.inputs(range(steps.scene.width)), np.zeros(len(rows))
        for half in (halves[rows], ~halves[rows]):
            if weights[half].any():
                some = rows[half], errors[half], weights[half]
                fit = regress(
                    encoder, *some, inputs=inputs, by_action=not part.startswith("practice")
                )
                patterns[~half] = fit.ramps(fit.each("coefficients"))(encoder.pairs[rows[~half]])
        by_unit = np.bincount(steps.units[rows], weights * patterns * errors)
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
