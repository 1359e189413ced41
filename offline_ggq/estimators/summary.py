"""A fit as text."""

import textwrap

import pandas as pd

from offline_ggq.estimators.fitted import Fitted

_WIDTH = 100
_MOST_PARAMETERS = 80


class Text(str):
    """Text that a notebook or a prompt shows with its line breaks."""

    def __repr__(self) -> str:
        return str(self)


def summarise(fit: Fitted) -> Text:
    record, facts = fit.record, fit.facts()
    sections = [
        f"{fit.title}, discount {fit.gamma:g}",
        *(wrapped("Caution:", caution) for caution in record.cautions.values()),
        "\n".join(wrapped(f"{name}:", fact) for name, fact in facts.items()),
        accounting_text(record.accounting),
        *(wrapped("Note:", note) for note in record.notes),
        *(wrapped("Warning:", warning) for warning in record.other_warnings),
        *([_parameters(fit.parameters())] if fit.is_linear else []),
    ]
    return Text("\n\n".join(sections))


def accounting_text(accounting: dict[str, int]) -> str:
    (_, used), *others = accounting.items()
    lines = [f"Rows read: {sum(accounting.values()):,}", f"{used:>12,}  used as transitions"]
    return "\n".join(lines + [f"{count:>12,}  left out: {why}" for why, count in others])


def wrapped(heading: str, text: str) -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=f"{heading:<15}",
        subsequent_indent=" " * 15,
        break_on_hyphens=False,
    )


def _parameters(table: pd.DataFrame) -> str:
    if len(table) > _MOST_PARAMETERS:
        return f"The {len(table):,} parameters are too many to list here; see .params."
    return table.to_string(float_format=lambda x: f"{x:#.5g}", na_rep="-")
