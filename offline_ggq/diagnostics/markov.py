"""The Markov property: whether earlier visits add to the present state."""

import shlex

from offline_ggq.base.errors import listing
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.diagnostics.check import Bias, Check, not_run, p_text
from offline_ggq.diagnostics.facts import HISTORY, LASTING, lags_in_use
from offline_ggq.diagnostics.lasting import lasting_confounder
from offline_ggq.diagnostics.search import Finding, Search

_TITLE = "Markov state"
_PATHS = "For a value in a short study, method='paths' needs no Markov state."


def markov_check(data: Trajectories, search: Search, looks_ahead: bool) -> Check:
    """Unless the result `looks_ahead`, history matters only if it moved the treatment too."""
    if (p_value := search.p_value(*HISTORY)) is None:
        return not_run(_TITLE, "Too few patients have consecutive transitions.")
    p_value, table = min(len(HISTORY) * p_value, 1), search.table(*HISTORY)
    if not (found := search.found(*HISTORY)):
        finding = f"Earlier visits add nothing that matters ({p_text(p_value)}).{search.limit}"
        advice = "The state can stay, though a weak dependence could go unseen."
        return Check(_TITLE, True, finding, advice, table, p_value)
    names = listing(dict.fromkeys(x.fact.name for x in found))
    finding = f"Earlier visits add to the state, in {names} ({p_text(p_value)})."
    if lasting_confounder(search) is not None:
        advice = "Lags would hide this and not mend it: see the check of lasting differences."
        return Check(_TITLE, False, finding, advice, table, p_value)
    finding += "".join(dict.fromkeys(filter(None, (_bias(x, looks_ahead) for x in found))))
    lags = _lags(data, found)
    flag = shlex.quote(",".join(f"{name}={count}" for name, count in lags.items()))
    advice = f"Read the table with lags={lags} or --lags {flag}."
    if any(x.fact.kind in LASTING for x in found):
        advice += (
            " The whole history matters, so a column with a running mean or a baseline measure "
            "would hold more of it."
        )
    caution = ""
    if looks_ahead:
        caution = f"The state does not look Markov. {finding} {advice} {_PATHS}"
    elif any(x.bias for x in found):
        caution = f"The patient's history confounds the treatment. {finding} {advice}"
    return Check(_TITLE, False, finding, advice, table, p_value, {"lags": lags}, caution)


def _bias(found: Finding, looks_ahead: bool) -> str:
    fact = found.fact
    is_delayed = looks_ahead and fact.kind == "lag" and fact.flag and not fact.modifies
    if not is_delayed:
        return f" So {found.bias}." if found.bias else ""
    later = (
        f" Outcomes are {'better' if found.slope > 0 else 'worse'} {fact.steps} "
        f"visit{'s' * (fact.steps > 1)} after {fact.flag}"
    )
    # Where practice keeps to a treatment, its later effect is also taken for a present one.
    return f"{later}." if found.bias else f"{later}, so {Bias('it', found.slope < 0)}."


def _lags(data: Trajectories, found: list[Finding]) -> dict[str, int]:
    """The option `lags`, with those that are in use."""
    held = lags_in_use(data)
    lags = dict(held)
    for fact in (x.fact for x in found):
        steps = fact.steps or held.get(fact.name, 0) + 1
        lags[fact.name] = max(lags.get(fact.name, 0), steps)
        if fact.repeats:
            lags = {x.name: 1 for x in data.schema.treatments} | lags
    return lags
