"""Curves with their errors, whatever estimated them, and the tables that are read off them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from offline_ggq.base.arrays import Floats
from offline_ggq.base.settings import ADDED_EVENTS, LEAST_PROPENSITY
from offline_ggq.data.follow_up import FollowUp
from offline_ggq.inference.influence import Influence
from offline_ggq.model import expressions as ex
from offline_ggq.model.ensembles import inputs_at
from offline_ggq.model.intervals import t_quantile

UNFOLLOWED = "no patient who kept to it was followed through step {}"


@dataclass(frozen=True, eq=False)
class Curves:
    """The arrays have a row for each of the `names`, and a column for each step.

    Attributes:
        reasons: Why each estimate lacks support, or an empty text.
        risks: How many of the first rows are risks.
    """

    names: list[str]
    influence: Influence
    reasons: NDArray[Any]
    risks: int = 0

    def table(self, level: float, strategy: str = "", **labels: str) -> pd.DataFrame:
        """Each estimate with its interval, which for a risk stays within 0 and 1."""
        estimates, supported = self.influence.estimates, self.reasons == ""
        se = np.where(supported, self.influence.se, np.nan)
        ends = estimates + np.multiply.outer([-1, 1], t_quantile(level, self.influence.dof) * se)
        ends[:, : self.risks] = ends[:, : self.risks].clip(0, 1)
        rows, steps = np.indices(estimates.shape)
        keys = {"outcome": np.take(self.names, rows).ravel(), "step": steps.ravel() + 1}
        columns = {"estimate": estimates, "lower": ends[0], "upper": ends[1], "se": se}
        columns |= {"supported": supported, "reason": self.reasons}
        figures = {name: x.ravel() for name, x in columns.items()}
        return pd.DataFrame({"strategy": strategy, **keys, **labels, **figures})

    def contrasts(self, other: "Curves", level: float, strategy: str) -> list[pd.DataFrame]:
        """The differences from the others; and the risks' ratios, by way of their logarithms."""
        reasons = np.where(self.reasons == "", other.reasons, self.reasons)
        differences = Curves(self.names, self.influence - other.influence, reasons)
        logs = (self.influence.logarithm() - other.influence.logarithm())[: self.risks]
        is_void = np.isnan(logs.estimates) & (reasons[: self.risks] == "")
        reasons = np.where(is_void, "one of the risks is 0", reasons[: self.risks])
        ratios = Curves(self.names, logs, reasons).table(level, strategy, measure="ratio")
        with np.errstate(over="ignore"):
            ratios[["estimate", "lower", "upper"]] = np.exp(ratios[["estimate", "lower", "upper"]])
        ratios["se"] *= ratios["estimate"]
        return [differences.table(level, strategy, measure="difference"), ratios]


class Outcomes:
    """What curves follow: the risks, and the means of some state `columns`.

    Attributes:
        measures: What is averaged: a number itself, or a flag for each label.
        columns: The state column behind each measure.
        risks: How many of the first `names` are risks.
        values: A row for each measure, with its value at each visit, or NaN if not measured.
    """

    def __init__(
        self, follow_up: FollowUp, columns: list[str], most_labels: int | None = None
    ) -> None:
        self.follow_up, schema = follow_up, follow_up.data.schema
        named: dict[str, tuple[int, ex.Expression]] = {}
        for name in columns:
            j, labels = schema.state_position(name), schema.levels.get(name, ())
            flags = {
                f"{name} = {x}": ["==", ex.state(j), ex.number(k)]
                for k, x in enumerate(labels[:most_labels])
            }
            if {*labels} == {0, 1}:
                flags = {name: flags[f"{name} = {labels[labels.index(1)]}"]}
            named |= {key: (j, x) for key, x in (flags or {name: ex.state(j)}).items()}
        self.columns, self.measures = [j for j, _ in named.values()], [x for _, x in named.values()]
        self.values = inputs_at(self.measures, ex.Pairs.of(follow_up.data.visits.states))
        for row, column in zip(self.values, self.columns, strict=True):
            row[~follow_up.measured(column)] = np.nan
        each = np.flatnonzero(follow_up.is_risk & (len(follow_up.kinds) > 1))
        # This gives the risk of any end, and then that of each kind if there are several.
        self._sums = np.vstack([follow_up.is_risk, np.eye(len(follow_up.kinds))[each]])
        risks = ["risk", *(f"risk: {follow_up.kinds[k]}" for k in each)]
        self.risks = len(risks)
        self.names = risks + [f"mean {x}" if x in risks else x for x in named]

    def curves(self, totals: Influence, event: Floats, reasons: NDArray[Any]) -> Curves:
        """From a row for each kind of end, and then for each measure with the ended counted as 0.

        Args:
            event: At each step, what one more logged event would add to a risk.
            reasons: Why the risks, and in a second row the means, lack support at each step.
        """
        ends, sums = totals[: self._sums.shape[1]], totals[self._sums.shape[1] :]
        going = 1 - ends.estimates.sum(axis=0)
        # With hardly any of the patients left, their mean is one error over another.
        going[going < LEAST_PROPENSITY] = np.nan
        reasons[1, np.isnan(going) & (reasons[1] == "")] = "hardly anyone is left"
        errors = sums.errors + sums.estimates / going * ends.errors.sum(axis=1, keepdims=True)
        means = Influence(sums.estimates / going, errors / going, sums.unseen / going**2, sums.dof)
        reasons = reasons.repeat([self.risks, len(self.measures)], axis=0)
        return self.joined(ends, [means], event, reasons)

    def joined(
        self, ends: Influence, means: list[Influence], event: Floats, reasons: Any
    ) -> Curves:
        """From the chances of each kind of end, and the measures' means."""
        estimates, unseen = self._sums @ ends.estimates, self._sums @ ends.unseen
        risks = Influence(estimates.clip(0, 1), self._sums @ ends.errors, unseen, ends.dof)
        influence = Influence.stacked([risks.widened(ADDED_EVENTS * event**2), *means])
        return Curves(self.names, influence, reasons, self.risks)
