"""Tests a simulator against patients whom it did not see.

Simulated practice must follow their curves. That alone is a weak test, since a model that leaves
out a cause can still get the mean right. So each part's one-step errors must also be free of any
pattern in the state and the action. The automatic regression fits a pattern f to the errors e of
half the patients, and E[f(s, a) e] = 0 is tested on the other half. That is our own heuristic.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed
from offline_ggq.base.errors import listing
from offline_ggq.base.settings import CURVE_LEVEL, FEW_LABELS, SMALL_SAMPLE
from offline_ggq.data.follow_up import UNKNOWN
from offline_ggq.dynamics.learning import Learning
from offline_ggq.dynamics.responses import Table
from offline_ggq.dynamics.steps import Models, Steps, walk
from offline_ggq.inference.curves import Observed, Outcomes
from offline_ggq.inference.variance import Influence
from offline_ggq.model.distributions import Exact
from offline_ggq.model.ensembles import inputs_at
from offline_ggq.model.expressions import Conditioning, Pairs
from offline_ggq.model.simulator import practice_probabilities
from offline_ggq.nuisance.residualising import z_scores
from offline_ggq.regression.fitted import regress

# The folds of patients, the simulated paths, and the draws for the mean of one next state.
_FOLDS, _PATHS, _DRAWS = 4, 20_000, 8
# A pattern must also be this share of the errors' size.
_PATTERN = 0.06


# Models, and which of the decisions they did not see.
Trial = tuple[Models, Bools]


def shortage_of(steps: Steps) -> str:
    """Why these patients cannot check a simulator, if so. Each half of them must be a sample."""
    count, least = len(steps.firsts), 2 * SMALL_SAMPLE
    return f"a check needs {least} patients; got {count}" if count < least else ""


def cross_fitted(learning: Learning, seed: Seed, *, rewards: bool = True) -> list[Trial]:
    """The terms stay as they are, and each fold gets coefficients from the other folds."""
    folds = learning.steps.data.decisions().folds(_FOLDS, seed)[learning.steps.patients]
    weights = [1.0 * (folds != fold) for fold in np.unique(folds)]
    models = [Models(learning.dynamics(x, rewards=rewards), learning.practice(x)) for x in weights]
    return [(fitted, x == 0) for fitted, x in zip(models, weights, strict=True)]


class HeldOut:
    """The trials' models beside the patients whom they did not see.

    Attributes:
        notes: What a cap keeps from being checked.
    """

    def __init__(self, steps: Steps, trials: list[Trial], seed: Seed) -> None:
        self.steps, self.trials, self.rng = steps, trials, np.random.default_rng(seed)
        data, (models, _) = steps.data, trials[0]
        self.table = Table(data.schema, steps.conditioning, steps.patients)
        exact = {place for place, x in models.dynamics.chain if isinstance(x, Exact)}
        names = [x for j, x in enumerate(data.state_names) if j not in exact]
        # A simulator draws the stand-ins for blanks too.
        plain = data.replace(visits=replace(data.visits, filled=None))
        self.outcomes = Outcomes(replace(steps.follow_up, data=plain), names, FEW_LABELS)
        capped = [x for x in names if len(data.schema.levels.get(x, ())) > FEW_LABELS]
        if len(data.action_labels) > FEW_LABELS + 1:
            capped.append(data.schema.action_name)
        note = f"Only the first {FEW_LABELS} labels of {listing(capped)} were checked."
        self.notes = [note] if capped else []

    def curves(self, horizon: int, doubt: float) -> tuple[pd.DataFrame, list[str]]:
        """Simulated practice beside the observed curves, and in words where it departs from them.

        `doubt` is the variance that the models' own errors add, as a share of the patients'.
        """
        steps, outcomes, repeats = self.steps, self.outcomes, -(-_PATHS // len(self.steps.firsts))
        horizon = int(np.sum(Observed(outcomes, horizon).at_risk[0] >= SMALL_SAMPLE)) or 1
        observed, sums = Observed(outcomes, horizon, weighted=True), []
        for models, held_out in self.trials:
            starts = steps.firsts[held_out[steps.firsts]].repeat(repeats)
            seed, states = int(self.rng.integers(2**31)), steps.pairs.states[starts]
            walked = walk(models, None, states, outcomes.measures, horizon, seed)
            sums.append(np.column_stack([x.totals @ steps.weights[starts] for x in walked]))
        totals = Influence.of(np.sum(sums, axis=0)[None], np.r_[steps.unit_weights.sum() * repeats])
        simulated = outcomes.curves(totals, np.zeros(horizon), np.full((2, horizon), "", object))
        off = observed.is_off(simulated, doubt + 1 / repeats)
        table = observed.curves.table(0.95).rename(columns={"estimate": "observed"})
        table = table.assign(simulated=simulated.influence.estimates.ravel(), off=off.ravel())
        is_shown = observed.at_risk >= SMALL_SAMPLE
        is_shown[0] &= outcomes.follow_up.is_risk.any()
        columns = ["outcome", "step", "simulated", "observed", "lower", "upper", "off"]
        table = table.loc[is_shown.ravel(), columns]
        return table.dropna().reset_index(drop=True), observed.departures(simulated, off & is_shown)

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
        parts["off"] = (parts["p_value"] * len(parts) < CURVE_LEVEL) & (parts["pattern"] > _PATTERN)
        return parts.rename_axis("part")

    def _errors(self, trial: Trial, rewards: bool) -> Iterator[tuple[str, Ints, Floats]]:
        """Each part's name, the held-out decisions that show it, and its errors there."""
        steps, rng, (models, held_out) = self.steps, self.rng, trial
        schema, outcomes, dynamics = steps.data.schema, self.outcomes, models.dynamics
        rows = np.flatnonzero(held_out & (steps.endings != UNKNOWN))
        hazards = dynamics.ending.probabilities(Conditioning.of(steps.pairs[rows]))
        for kind, hazard in zip(dynamics.ending.values[:-1], hazards, strict=False):
            name = f"the ending {dynamics.kinds[int(kind)]!r}"
            yield name, rows, (steps.endings[rows] == kind) - hazard
        if len(rows := np.flatnonzero(held_out & steps.followed)):
            draws = dynamics.stratified(rng, len(rows), _DRAWS)
            ahead = Pairs.of(dynamics.expected(steps.pairs[rows], draws).states)
            drawn = inputs_at(outcomes.measures, ahead).reshape(-1, len(rows), _DRAWS)
            errors = outcomes.values[:, steps.rows[rows] + 1] - drawn.mean(axis=2)
            for name, error in zip(outcomes.names[outcomes.risks :], errors, strict=True):
                yield repr(name), rows, error
            inputs = Conditioning(steps.pairs[rows], steps.conditioning.pairs[rows])
            paid = dynamics.reward.expected(inputs, rng.random(len(rows)))
            yield "the reward", rows, (steps.rewards[rows] - paid) * rewards
        rows = np.flatnonzero(held_out & steps.pairs.states.has_choice)
        propensities = practice_probabilities(models.practice, steps.pairs.states[rows])
        others = [a for a in range(len(schema.actions)) if a != schema.reference]
        for action in others[:FEW_LABELS]:
            name = f"practice's choice of {schema.actions[action]!r}"
            yield name, rows, (steps.pairs.actions[rows] == action) - propensities[:, action]

    def _pattern(self, part: str, errors: Floats, halves: Bools) -> tuple[float, float]:
        """Its size beside the errors', and its p-value. Each half's is tried on the other half."""
        steps, rows = self.steps, np.flatnonzero(~np.isnan(errors))
        weights = steps.ending_weights if part.startswith("the ending") else steps.next_weights
        encoder, errors, weights = self.table.encoder, errors[rows], weights[rows]
        inputs, patterns = encoder.inputs(range(steps.conditioning.width)), np.zeros(len(rows))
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
    """What is amiss, or an empty text."""
    missed = [f"the model of {x} misses a pattern" for x in parts.index[parts["off"]]]
    if not (objections or missed):
        return ""
    return (
        f"The simulator does not match the patients: {'; '.join(objections + missed)}. Give "
        "those parts richer models, or add what is missing to the state."
    )
