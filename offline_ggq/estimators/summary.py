"""A fit as text."""

import textwrap

import pandas as pd

from offline_ggq.errors import listing
from offline_ggq.estimators.results import GGQResult
from offline_ggq.estimators.rule import Rule

_WIDTH = 100
_MOST_PARAMETERS = 80
_ERRORS = {
    "corrected": "with the Mancl-DeRouen correction",
    "plain": "uncorrected",
    "bootstrap": "by bootstrap",
}


class Text(str):
    """Text that a notebook or a prompt shows with its line breaks."""

    def __repr__(self) -> str:
        return str(self)


def facts_of(fit: Rule) -> dict[str, str]:
    record = fit._record
    outcome = "converged" if fit.converged else "DID NOT CONVERGE"
    facts = {
        "Patients": f"{record.patients:,}",
        "State": ", ".join(fit.state_names),
        "Actions": ", ".join(map(str, fit.action_labels)),
        "Features": f"{len(fit.params):,}; {record.features}",
        "Solver": f"{record.solver}; {outcome} after {fit.iterations} iterations",
    }
    if isinstance(fit, GGQResult):
        facts["Solver"] += f"; M = {fit.objective:.3g}"
        facts["Errors"] = f"clustered by patient, {_ERRORS[fit._errors.method]}; 95% t intervals"
    if fit.not_estimable:
        facts["Not estimable"] = listing(fit.not_estimable)
    return facts


def parameters_of(fit: Rule) -> pd.DataFrame:
    if isinstance(fit, GGQResult):
        return fit.conf_int()
    return fit.params.where(fit._model.span.estimable).to_frame()


def summarise(fit: Rule) -> Text:
    record, facts = fit._record, facts_of(fit)
    sections = [
        f"{fit._TITLE}, discount {fit.gamma:g}",
        "\n".join(_wrapped(f"{name}:", fact) for name, fact in facts.items()),
        accounting_text(record.accounting),
        *(_wrapped("Note:", note) for note in record.notes),
        *(_wrapped("Warning:", warning) for warning in fit.warnings),
        _parameters(parameters_of(fit)),
    ]
    return Text("\n\n".join(sections))


def accounting_text(accounting: dict[str, int]) -> str:
    (_, used), *others = accounting.items()
    lines = [f"Rows read: {sum(accounting.values()):,}", f"{used:>12,}  used as transitions"]
    return "\n".join(lines + [f"{count:>12,}  left out: {why}" for why, count in others])


def _wrapped(heading: str, text: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=f"{heading:<15}", subsequent_indent=" " * 15)


def _parameters(table: pd.DataFrame) -> str:
    if len(table) > _MOST_PARAMETERS:
        return f"The {len(table):,} parameters are too many to list here; see .params."
    return table.to_string(float_format=lambda x: f"{x:#.5g}", na_rep="-")
