"""What a value says beside its numbers when an assumption fails."""

import math

from offline_ggq.data.totals import Range
from offline_ggq.diagnostics.assumptions import cautions_for
from offline_ggq.diagnostics.check import LEVEL, p_text
from offline_ggq.diagnostics.residuals import beyond_rounding
from offline_ggq.inference.cross_fit import CrossFit
from offline_ggq.inference.score import Contributions
from offline_ggq.nuisance.clearing import p_value_of


def value_cautions(
    crossed: CrossFit, scores: list[Contributions], *, needs_markov: bool = True
) -> dict[str, str]:
    """By the name of the check. `scores` are each fold's, of the policy."""
    residuals = crossed.scored([x.residuals for x in scores])
    residuals = beyond_rounding(residuals, crossed.log, crossed.gamma)
    return cautions_for(crossed.log, residuals, crossed.gamma, needs_markov=needs_markov)


def disagreement(
    crossed: CrossFit, scores: list[Contributions], paths: list[Contributions], method: str
) -> dict[str, str]:
    """A caution if a method's scores clearly differ from whole paths', as in Hausman's test."""
    differences = [x._replace(value=y.value - x.value) for x, y in zip(paths, scores, strict=True)]
    excess = crossed.estimate(differences, Range(-math.inf, math.inf), crossed.reason)
    if not excess.se > 0 or (p_value := p_value_of(excess.estimate / excess.se)) >= LEVEL:
        return {}
    side = "high" if excess.estimate > 0 else "low"
    return {
        "paths": f"The {method} value is {abs(excess.estimate):.3g} {side}er than that from whole "
        f"paths ({p_text(p_value)}). Only the first needs a Markov state, so it is likely too "
        f"{side}. Report that of method='paths', which is {crossed.value(paths)}."
    }
