"""What a report is asked for. It is all checked before any work is done.

The command line makes this check before it fits, so nothing here may load matplotlib.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from offline_ggq.base.arrays import Seed, checked_seed
from offline_ggq.base.errors import InputError, checked_count
from offline_ggq.base.parallel import Workers
from offline_ggq.data.schema import Schema
from offline_ggq.evaluation.comparison import checked_horizon, named, outcome_columns
from offline_ggq.inference.cross_fit import Options
from offline_ggq.policies.short import limits_of

SHORT, FULL = "short rule", "full rule"


class Request:
    """The arguments of `report`, checked against the schema of the fit."""

    def __init__(
        self,
        schema: Schema,
        groups: int,
        columns: Sequence[str] | None,
        costs: Mapping[Any, float] | None,
        strategies: Any,
        horizon: int | None,
        outcomes: Sequence[str] | None,
        folds: int,
        seed: Seed,
        jobs: int,
    ) -> None:
        self.strategies = {} if strategies is None else named(strategies, schema)
        if taken := [x for x in (SHORT, FULL) if x in self.strategies]:
            raise InputError(f"the report has a strategy called {taken[0]!r}; choose another name")
        self.limits = limits_of(schema, groups, columns, costs)
        self.horizon = None if horizon is None else checked_horizon(horizon)
        self.outcomes = None if outcomes is None else outcome_columns(outcomes, schema)
        folds, self.seed = checked_count("folds", folds, least=2), checked_seed(seed)
        self.options = Options(folds=folds, seed=seed, jobs=Workers(jobs).jobs, cross_fit=True)
