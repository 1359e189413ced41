"""What a comparison of strategies is asked for, as rules and outcomes; and its table's rows."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Ints, Seed
from offline_ggq.base.errors import InputError, checked_count
from offline_ggq.base.progress import counted
from offline_ggq.data.schema import Schema
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.dynamics.check import risk_names
from offline_ggq.dynamics.paths import Strategy
from offline_ggq.dynamics.steps import Steps
from offline_ggq.evaluation import relearning
from offline_ggq.evaluation.targets import chances_of
from offline_ggq.policies.fits import as_policy
from offline_ggq.policies.written import Rule, WrittenRule
from offline_ggq.tables.columns import position_of

PRACTICE = "practice"
_MOST_STEPS = 1_000
_LABEL_TYPES = (str, int, float, tuple)


class Rules(NamedTuple):
    """`reason` says why they have no support, and `doubt` why they may flatter themselves."""

    rules: list[Strategy]
    reason: str = ""
    doubt: str = ""


def named(strategies: Any, schema: Schema) -> dict[str, Any]:
    """The policies by name. Constant actions and written rules are checked at once."""
    if not isinstance(strategies, Mapping):
        is_one = isinstance(strategies, str) or not isinstance(strategies, Iterable)
        items = [strategies] if is_one else [*strategies]
        strategies = {_name_of(x, number): x for number, x in enumerate(items, 1)}
    policies = {str(name): _policy(x, schema) for name, x in strategies.items()}
    if PRACTICE in policies or len(policies) < len(strategies):
        raise InputError(f"each strategy needs a name of its own, and {PRACTICE!r} is always added")
    return policies


def _name_of(strategy: Any, number: int) -> str:
    if isinstance(strategy, Rule):
        return strategy.text
    return str(strategy) if isinstance(strategy, _LABEL_TYPES) else f"strategy {number}"


def _policy(strategy: Any, schema: Schema) -> Any:
    is_text = isinstance(strategy, str) and position_of(strategy, schema.actions) < 0
    policy = as_policy(Rule(strategy) if is_text and " else" in strategy else strategy)
    if isinstance(policy, WrittenRule):
        policy.check(schema)
    elif isinstance(policy, _LABEL_TYPES):
        schema.action_position(policy)
    return policy


def rules_of(
    policy: Any, data: Trajectories, steps: Steps, folds: Ints, cross_fit: bool | None, seed: Seed
) -> Rules:
    """`data` is the log as it was read, and `folds` has the fold of each of the steps."""
    plan = relearning.plan(policy, data, cross_fit if relearning.may_relearn(policy) else None)
    if plan.notes:
        # Every strategy is judged on the same patients, so none can be left out for one.
        plan = relearning.plan(policy, data, True)
    if not plan.relearns:
        return Rules([strategy_of(policy, data.schema, seed)], doubt=plan.doubt)
    rules = []
    for fold in counted(range(folds.max() + 1), "Learning the rule again"):
        held_out = np.isin(data.ids, steps.data.ids[steps.patients[folds == fold]])
        rules.append(relearning.learn(policy, plan.data.of_patients(~held_out), seed))
    return Rules([strategy_of(x, data.schema, seed) for x in rules], relearning.unsettled(rules))


def strategy_of(policy: Any, schema: Schema, seed: Seed) -> Strategy:
    """Any policy, as a function from states to the probabilities of the actions."""
    if isinstance(policy, WrittenRule):
        return partial(policy.chances, schema)
    return partial(chances_of, policy, schema, seed=np.random.default_rng(seed))


def outcome_names(kinds: list[str], measures: list[str]) -> list[str]:
    """In the order of the rows of `Curves`."""
    names = ["risk", *risk_names(kinds) * (len(kinds) > 1)]
    return names + [f"mean {x}" if x in names else x for x in measures]


def curve_rows(
    strategy: str, outcomes: list[str], columns: dict[str, Any], **more: str
) -> pd.DataFrame:
    """A row for each outcome and step. Each of the `columns` has a row for each outcome."""
    count, horizon = columns["estimate"].shape
    names, steps = np.repeat(outcomes[:count], horizon), np.tile(np.arange(horizon) + 1, count)
    figures = {name: x.ravel() for name, x in columns.items()}
    return pd.DataFrame({"strategy": strategy, "outcome": names, "step": steps, **more, **figures})


def checked_horizon(horizon: object) -> int:
    """The number of steps, if it is within reach."""
    if (steps := checked_count("horizon", horizon)) > _MOST_STEPS:
        raise InputError(f"horizon must be at most {_MOST_STEPS:,} steps; got {steps:,}")
    return steps


def outcome_columns(outcomes: Sequence[str], schema: Schema) -> list[str]:
    """The risk is always given, so naming it asks for nothing more."""
    names = [outcomes] if isinstance(outcomes, str) else outcomes
    asked = [name for name in names if name != "risk" or name in schema.state_names]
    return [schema.state_names[schema.state_position(name)] for name in asked]
