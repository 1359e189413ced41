"""Tests a simulator against patients whom it did not see.

Simulated practice must follow their curves. That alone is a weak test, since a model that leaves
out a cause can still get the mean right. So each part's one-step errors must also be free of any
pattern in the state and the action.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed
from offline_ggq.base.settings import FEW_LABELS
from offline_ggq.data.follow_up import UNKNOWN
from offline_ggq.dynamics.learning import Learning
from offline_ggq.dynamics.modeller import Table
from offline_ggq.dynamics.paths import Models, walk
from offline_ggq.dynamics.steps import Steps
from offline_ggq.inference.curves import Outcomes
from offline_ggq.inference.influence import Influence
from offline_ggq.inference.observed import LEVEL, Observed
from offline_ggq.model.distributions import Conditioning, Exact
from offline_ggq.model.ensembles import inputs_at
from offline_ggq.model.expressions import Pairs
from offline_ggq.model.simulator import practice_probabilities
from offline_ggq.nuisance.clearing import z_scores
from offline_ggq.regression.fitted import regress

# A check needs this many patients. A step is shown while half as many are followed through it.
FEWEST_PATIENTS = 60
_FOLDS, _PATHS, _DRAWS = 4, 20_000, 8
# A pattern must also be this share of the errors' size.
_PATTERN = 0.06


class Trial(NamedTuple):
    """Models, and which of the decisions they did not see."""

    models: Models
    held_out: Bools


def cross_fitted(learning: Learning, seed: Seed, *, rewards: bool = True) -> list[Trial]:
    """The terms stay as they are, and each fold gets coefficients from the other folds."""
    folds = learning.steps.data.decisions().folds(_FOLDS, seed)[learning.steps.patients]
    others = [(folds != fold) * 1.0 for fold in np.unique(folds)]
    return [
        Trial(Models(learning.dynamics(x, rewards=rewards), learning.practice(x)), x == 0)
        for x in others
    ]


class HeldOut:
    """The trials' models beside the patients whom they did not see."""

    def __init__(self, steps: Steps, trials: list[Trial], seed: Seed) -> None:
        self.steps, self.trials, self.rng = steps, trials, np.random.default_rng(seed)
        data, chain = steps.data, trials[0].models.dynamics.chain
        self.table = Table(data.schema, steps.scene, steps.patients, adjusts=False)
        exact = {place for place, x in chain if isinstance(x, Exact)}
        names = [x for j, x in enumerate(data.state_names) if j not in exact]
        # A simulator draws the stand-ins for blanks too.
        plain = data.replace(visits=replace(data.visits, filled=None))
        self.outcomes = Outcomes(replace(steps.follow_up, data=plain), names, FEW_LABELS)

    def curves(self, horizon: int, doubt: float) -> tuple[pd.DataFrame, list[str]]:
        """Simulated practice beside the observed curves, and in words where it departs from them.

        `doubt` is the variance that the models' own errors add, as a share of the patients'.
        """
        steps, outcomes, repeats = self.steps, self.outcomes, -(-_PATHS // len(self.steps.firsts))
        horizon = int(np.sum(Observed(outcomes, horizon).at_risk[0] >= FEWEST_PATIENTS // 2)) or 1
        observed, sums = Observed(outcomes, horizon, weighted=True), []
        for models, held_out in self.trials:
            starts = steps.firsts[held_out[steps.firsts]].repeat(repeats)
            seed, states = int(self.rng.integers(2**31)), steps.pairs.states[starts]
            walked = walk(models, None, states, outcomes.measures, horizon, seed)
            sums.append(np.column_stack([x.totals @ steps.weights[starts] for x in walked]))
        totals = Influence.of(np.sum(sums, axis=0)[None], np.r_[steps.unit_weights.sum() * repeats])
        own = outcomes.curves(totals, np.zeros(horizon), np.full((2, horizon), "", object))
        off = observed.is_off(own, doubt + 1 / repeats)
        table = observed.curves.table(0.95).rename(columns={"estimate": "observed"})
        table = table.assign(simulated=own.influence.estimates.ravel(), off=off.ravel())
        is_shown = observed.at_risk >= FEWEST_PATIENTS // 2
        is_shown[0] &= outcomes.follow_up.is_risk.any()
        columns = ["outcome", "step", "simulated", "observed", "lower", "upper", "off"]
        table = table.loc[is_shown.ravel(), columns]
        return table.dropna().reset_index(drop=True), observed.departures(own, off & is_shown)

    def parts(self, *, rewards: bool = True) -> pd.DataFrame:
        """The pattern in each part's one-step errors."""
        steps, errors = self.steps, dict[str, Floats]()
        for trial in self.trials:
            for name, rows, values in self._errors(trial, rewards):
                errors.setdefault(name, np.full(len(steps), np.nan))[rows] = values
        halves = steps.data.decisions().folds(2, self.rng)[steps.patients] == 0
        errors = {name: x for name, x in errors.items() if (np.abs(x) > 1e-9).any()}
        patterns = {name: self._pattern(name, x, halves) for name, x in errors.items()}
        parts = pd.DataFrame.from_dict(patterns, orient="index", columns=["pattern", "p_value"])
        parts["off"] = (parts["p_value"] * len(parts) < LEVEL) & (parts["pattern"] > _PATTERN)
        return parts.rename_axis("part")

    def _errors(self, trial: Trial, rewards: bool) -> Iterator[tuple[str, Ints, Floats]]:
        """Each part's name, the held-out decisions that show it, and its errors there."""
        steps, rng, dynamics = self.steps, self.rng, trial.models.dynamics
        schema, outcomes = steps.data.schema, self.outcomes
        rows = np.flatnonzero(trial.held_out & (steps.endings != UNKNOWN))
        chances = dynamics.ending.probabilities(Conditioning.of(steps.pairs[rows]))
        for kind, hazards in zip(dynamics.ending.values[:-1], chances, strict=False):
            name = f"the ending {dynamics.kinds[int(kind)]!r}"
            yield name, rows, (steps.endings[rows] == kind) - hazards
        if len(rows := np.flatnonzero(trial.held_out & steps.followed)):
            draws = dynamics.stratified(rng, len(rows), _DRAWS)
            ahead = Pairs.of(dynamics.expected(steps.pairs[rows], draws).states)
            drawn = inputs_at(outcomes.measures, ahead).reshape(-1, len(rows), _DRAWS)
            errors = outcomes.values[:, steps.rows[rows] + 1] - drawn.mean(axis=2)
            for name, own in zip(outcomes.names[outcomes.risks :], errors, strict=True):
                yield repr(name), rows, own
            scene = Conditioning(steps.pairs[rows], steps.scene.pairs[rows])
            paid = dynamics.reward.expected(scene, rng.random(len(rows)))
            yield "the reward", rows, (steps.rewards[rows] - paid) * rewards
        rows = np.flatnonzero(trial.held_out & steps.pairs.states.has_choice)
        chances = practice_probabilities(trial.models.practice, steps.pairs.states[rows])
        others = [a for a in range(len(schema.actions)) if a != schema.reference]
        for action in others[:FEW_LABELS]:
            name = f"practice's choice of {schema.actions[action]!r}"
            yield name, rows, (steps.pairs.actions[rows] == action) - chances[:, action]

    def _pattern(self, part: str, errors: Floats, halves: Bools) -> tuple[float, float]:
        """Its size beside the errors', and its p-value. Each half's is tried on the other half."""
        steps, rows = self.steps, np.flatnonzero(~np.isnan(errors))
        weights = steps.ending_weights if part.startswith("the ending") else steps.next_weights
        encoder, errors, weights = self.table.encoder, errors[rows], weights[rows]
        inputs, patterns = encoder.inputs(range(steps.scene.width)), np.zeros(len(rows))
        is_practice = part.startswith("practice")
        for half in (halves[rows], ~halves[rows]):
            if weights[half].any():
                some = rows[half], errors[half], weights[half]
                fit = regress(encoder, *some, inputs=inputs, by_action=not is_practice)
                patterns[~half] = fit.ramps(fit.each("coefficients"))(encoder.pairs[rows[~half]])
        by_unit = np.bincount(steps.units[rows], weights * patterns * errors)
        # The two halves share their noise, which can double the variance.
        z = z_scores(by_unit) / np.sqrt(2)
        size = np.sqrt(max(by_unit.sum(), 0) / (weights @ errors**2))
        return float(size), float(special.ndtr(-z))


def verdict_of(objections: list[str], parts: pd.DataFrame) -> str:
    """What the check found amiss, or an empty text."""
    objections = objections + [
        f"the model of {x} misses a pattern" for x in parts.index[parts["off"]]
    ]
    if not objections:
        return ""
    return (
        f"The simulator does not match the patients: {'; '.join(objections)}. Give those "
        "parts richer models, or add what is missing to the state."
    )
