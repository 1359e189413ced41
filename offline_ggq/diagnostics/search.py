"""Finds the facts that predict the Bellman residual, the best explanation first.

One fault shows in many facts. If outcomes improve over the years, the date predicts the residual,
but so does the previous reward. Each fact is therefore tested after those that are found before it.
"""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats
from offline_ggq.base.settings import CAUTION_LEVEL, LEAST_PATIENTS, SIGNIFICANT
from offline_ggq.diagnostics.check import Bias
from offline_ggq.diagnostics.facts import LASTING, Fact, Kind, blocks_of, level_for
from offline_ggq.diagnostics.residuals import Residuals
from offline_ggq.nuisance.clearing import p_value_of, squares_of

# A weaker correlation is within what the clearing can miss in a large cohort. An earlier treatment
# and the date are held to the stricter limit, since they bias a contrast at first order.
LEAST_CORRELATION, LEAST_IF_DIRECT = 0.035, 0.02
# A fact that the present explains all but this share of has nothing left to test.
_LEFT_OVER = 0.01
# These bound time and memory: the facts that each block hands on, and those cleared flexibly.
_KEPT, _MOST_TRIED = 5, 6
# Facts from up to this many visits back are also tried as changing what the treatment does.
_DEPTH_OF_MODIFIERS = 2
# Correlations within this ratio tie, as a lag and a mean must in very short records.
_NEAR_TIE = 1.1


class Finding(NamedTuple):
    """A fact that predicts the residual.

    Attributes:
        p_value: With Bonferroni's allowance for the other facts of its kind.
        slope: That of the residual on the fact.
        bias: What leaving it out does to a contrast, if it predicts the treatment too.
    """

    fact: Fact
    p_value: float
    slope: float
    bias: Bias | None


@dataclass(frozen=True, eq=False)
class Search:
    """Every fact that was tested, with its last z score; and those that were found.

    Attributes:
        leading: The places of the facts that were followed to the end.
        untried: How many suspects were left when the search reached its limit.
    """

    facts: list[Fact]
    z_scores: Floats
    leading: list[int]
    findings: list[Finding]
    untried: int

    def found(self, *kinds: Kind) -> list[Finding]:
        return [x for x in self.findings if x.fact.kind in kinds]

    def p_value(self, *kinds: Kind) -> float | None:
        """The least among those kinds. None if no such fact could be tested."""
        counts = Counter(x.kind for x in self.facts)
        tested = [(self.facts[k].kind, self.z_scores[k]) for k in self.leading]
        return min((p_value_of(z, counts[x]) for x, z in tested if x in kinds), default=None)

    def table(self, *kinds: Kind) -> pd.DataFrame:
        """For each column, the p-value of its most telling fact."""
        sizes: dict[str, list[float]] = {}
        for fact, z in zip(self.facts, self.z_scores, strict=True):
            if fact.kind in kinds:
                sizes.setdefault(fact.name, []).append(abs(z))
        p_values = [p_value_of(max(x), len(x)) for x in sizes.values()]
        return pd.DataFrame({"p_value": p_values}, index=list(sizes))


def search(residuals: Residuals) -> Search:
    """Tests every fact, and picks one by one those that predict the residual."""
    if residuals.units < LEAST_PATIENTS:
        return Search([], np.empty(0), [], [], 0)
    outcome, findings = residuals.cleared, list[Finding]()
    facts, scores, kept, raw = _screened(residuals, outcome)
    counts = Counter(x.kind for x in facts)

    def strength(place: int, column: Floats) -> float:
        """The fact's correlation with what is left of the residual; 0 if that is not clear."""
        fact = facts[place]
        if p_value_of(scores[place], counts[fact.kind]) >= level_for(residuals.data, fact.kind):
            return 0.0
        size = abs(column @ outcome) / np.sqrt((column @ column) * (outcome @ outcome))
        is_direct = fact.kind == "date" or (fact.kind == "lag" and fact.flag is not None)
        return float(size * (size >= (LEAST_IF_DIRECT if is_direct else LEAST_CORRELATION)))

    # A search for terms is slow, so it is called in only to confirm a suspicion.
    if any(strength(*x) for x in kept.items()):
        outcome = residuals.by_regression(outcome)
        if not np.allclose(outcome, residuals.cleared, rtol=1e-6, atol=1e-6 * outcome.std()):
            facts, scores, kept, raw = _screened(residuals, outcome)
    leading, found = [*kept], np.empty((len(outcome), 0))
    for _ in range(_MOST_TRIED):
        if not (suspects := {k: size for k, x in kept.items() if (size := strength(k, x))}):
            break
        # Lags would hide a lasting confounder, so that has the benefit of a near tie.
        edge = 1 if _joint_bias(facts, scores, [*kept]) is None else _NEAR_TIE
        place = max(suspects, key=lambda k: suspects[k] * edge ** (facts[k].kind in LASTING))
        new = residuals.by_regression(kept.pop(place))
        new -= found @ (found.T @ new)
        scores[place] = residuals.z_scores(new[:, None], outcome)[0]
        if not strength(place, new):
            continue
        fact, slope = facts[place], float(new @ outcome / (new @ new))
        if fact.kind in LASTING:
            # Many means may pull in different ways, and only their joint pull is a bias.
            is_first = not any(x.fact.kind in LASTING for x in findings)
            bias = _joint_bias(facts, scores, leading if is_first else [])
        else:
            # A fact that is made from the present action goes with it, and is no confounder.
            bias = None if fact.modifies else _own_bias(residuals, raw[place], slope)
        bias = None if residuals.data.records_propensities else bias
        findings.append(Finding(fact, p_value_of(scores[place], counts[fact.kind]), slope, bias))
        new /= np.linalg.norm(new)
        found, outcome = np.column_stack([found, new]), outcome - new * (new @ outcome)
        if kept:
            before = np.array([*kept.values()])
            after = before - np.outer(before @ new, new)
            is_new = squares_of(after.T) > _LEFT_OVER * squares_of(before.T)
            scores[[*kept]] = residuals.z_scores(after.T, outcome) * is_new
            kept = dict(zip(kept, after, strict=True))
    return Search(facts, scores, leading, findings, sum(strength(*x) > 0 for x in kept.items()))


def _own_bias(residuals: Residuals, fact: Floats, slope: float) -> Bias | None:
    """For the treatment that a fact predicts most clearly, given the state.

    Leaving the fact out adds its effect, times its slope on the treatment, to the contrast.
    """
    scores = np.abs(residuals.z_scores(residuals.choices, residuals.clear_of_state(fact)))
    if not len(scores) or p_value_of(scores.max(), len(scores)) >= CAUTION_LEVEL:
        return None
    shift = residuals.clear.slopes(fact)[-len(scores) :][scores.argmax()]
    return Bias(residuals.flags[scores.argmax()], bool(slope * shift > 0))


def _joint_bias(facts: list[Fact], scores: Floats, places: list[int]) -> Bias | None:
    """For the treatment whose leaning, among those places, predicts the residual most clearly."""
    plain = [k for k in places if facts[k].kind == "leaning" and not facts[k].modifies]
    leanings = {facts[k].flag: scores[k] for k in plain}
    if not leanings:
        return None
    flag = max(leanings, key=lambda x: abs(leanings[x]))
    is_clear = p_value_of(leanings[flag], len(leanings)) < SIGNIFICANT
    return Bias(flag, bool(leanings[flag] > 0)) if is_clear else None


def _screened(
    residuals: Residuals, outcome: Floats
) -> tuple[list[Fact], Floats, dict[int, Floats], dict[int, Floats]]:
    """Every fact and its z score; and by place, each block's most telling ones, cleared and raw."""
    facts: list[Fact] = []
    every, kept, raw = [np.empty(0)], {}, {}
    for block in blocks_of(residuals):
        cleared = residuals.clear(block.values)
        left, whole = squares_of(cleared), squares_of(block.values)
        new = np.flatnonzero(left > _LEFT_OVER * whole + 1e-9)
        views = [(new, False)]
        if residuals.treated.any():
            recent = [x.steps <= _DEPTH_OF_MODIFIERS and not x.modifies for x in block.facts]
            views.append((new[np.array(recent, bool)[new]], True))
        for places, modifies in views:
            if not len(places):
                continue
            factor = residuals.treated if modifies else np.ones(len(outcome))
            scores = residuals.z_scores(cleared, outcome * factor)[places]
            for best in np.argsort(-np.abs(scores))[:_KEPT]:
                j, place = places[best], len(facts) + int(best)
                kept[place], raw[place] = cleared[:, j] * factor, block.values[:, j].copy()
            tested = (block.facts[j] for j in places)
            facts += [x._replace(modifies=x.modifies or modifies) for x in tested]
            every.append(scores)
    return facts, np.concatenate(every), kept, raw
