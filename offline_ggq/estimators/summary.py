"""A fit as text."""

import textwrap

import pandas as pd

from offline_ggq.estimators.fitted import Fitted

_WIDTH, _SCREEN = 100, 40
# The lines that a fact or a note may take, and the parameters that are listed, from mild to severe.
_CUTS = ((None, 24), (6, 24), (3, 24), (3, 12), (2, 12), (1, 6))
# Other kinds have coefficients that are shrunk, or that only mix functions, and say nothing alone.
_READABLE = ("formula", "custom", "tabular")
_REST = "This was cut to fit a screen. summary(full=True), or --full, gives all of it."


class Text(str):
    """Text that a notebook or a prompt shows with its line breaks."""

    def __repr__(self) -> str:
        return str(self)


def summarise(fit: Fitted, *, full: bool = False) -> Text:
    """Unless it is `full`, it is cut to fit a screen. Cautions and warnings are never cut."""
    whole = _laid_out(fit, None, None)
    if full or whole.count("\n") < _SCREEN:
        return Text(whole)
    cuts = (_laid_out(fit, *limits) for limits in _CUTS)
    text = next((x for x in cuts if x.count("\n") < _SCREEN - 2), _laid_out(fit, *_CUTS[-1]))
    return Text(text if text == whole else f"{text}\n\n{_REST}")


def _laid_out(fit: Fitted, most_lines: int | None, most_parameters: int | None) -> str:
    record = fit.record
    sections = [
        f"{fit.title}, discount {fit.gamma:g}",
        *(wrapped("Caution:", caution) for caution in record.cautions.values()),
        "\n".join(wrapped(f"{name}:", fact, most_lines) for name, fact in fit.facts().items()),
        accounting_text(record.accounting),
        "\n".join(wrapped("Note:", note, most_lines) for note in record.notes),
        "\n".join(wrapped("Warning:", warning) for warning in record.other_warnings),
        _parameters(fit.parameters(), most_parameters) if record.kind in _READABLE else "",
    ]
    return "\n\n".join(filter(None, sections))


def accounting_text(accounting: dict[str, int]) -> str:
    (_, used), *others = accounting.items()
    lines = [f"Rows read: {sum(accounting.values()):,}", f"{used:>12,}  used as transitions"]
    return "\n".join(lines + [f"{count:>12,}  left out: {why}" for why, count in others])


def wrapped(heading: str, text: str, most_lines: int | None = None) -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=f"{heading:<15}",
        subsequent_indent=" " * 15,
        break_on_hyphens=False,
        max_lines=most_lines,
        placeholder=" [...]",
    )


def _parameters(table: pd.DataFrame, most: int | None) -> str:
    if most is not None and len(table) > most:
        return f"The {len(table):,} parameters are too many to list here; see .params."
    return table.to_string(float_format=lambda x: f"{x:#.5g}", na_rep="-")
