"""What a report is asked for. It is all checked before any work is done."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from offline_ggq.base.arrays import Seed, checked_seed
from offline_ggq.base.errors import InputError, checked_count
from offline_ggq.base.parallel import Workers
from offline_ggq.data.schema import Schema
from offline_ggq.evaluation.strategies import checked_horizon, named, outcome_columns
from offline_ggq.model.short_rule import Limits
from offline_ggq.policies.short import limits_of
from offline_ggq.report.strategies import FULL, SHORT


class Request(NamedTuple):
    """The checked arguments of `report`."""

    limits: Limits
    strategies: Mapping[str, Any]
    horizon: int | None
    outcomes: list[str] | None
    folds: int
    seed: Seed
    jobs: int


def request_of(
    schema: Schema,
    *,
    groups: int,
    columns: Sequence[str] | None,
    costs: Mapping[Any, float] | None,
    strategies: Any,
    horizon: int | None,
    outcomes: Sequence[str] | None,
    folds: int = 3,
    seed: Seed,
    jobs: int,
) -> Request:
    """From the arguments of `report`."""
    policies = {} if strategies is None else named(strategies, schema)
    if taken := [x for x in (SHORT, FULL) if x in policies]:
        raise InputError(f"the report has a strategy called {taken[0]!r}; choose another name")
    return Request(
        limits=limits_of(schema, groups, columns, costs),
        strategies=policies,
        horizon=None if horizon is None else checked_horizon(horizon),
        outcomes=None if outcomes is None else outcome_columns(outcomes, schema),
        folds=checked_count("folds", folds, least=2),
        seed=checked_seed(seed),
        jobs=Workers(jobs).jobs,
    )
