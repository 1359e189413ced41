"""A fit as text."""

from textwrap import TextWrapper

from offline_ggq.base.errors import listing
from offline_ggq.model.fitted import FittedModel

_WIDTH, _SCREEN = 100, 40
# The lines that a paragraph may take, and the parameters that are listed, from mild to severe.
_CUTS = ((None, 24), (6, 24), (3, 24), (3, 12), (2, 12), (1, 6))
# Other kinds have coefficients that are shrunk, or that only mix functions, and say nothing alone.
_READABLE = ("formula", "custom", "tabular")
_REST = "This was cut to fit a screen. summary(full=True), or --full, gives all of it."
_ERRORS = {
    "corrected": "with the Mancl-DeRouen correction",
    "plain": "uncorrected",
    "bootstrap": "by bootstrap",
    "halves": "from the spread among forests that each saw half of them",
}


class Text(str):
    """Text that a notebook or a prompt shows with its line breaks."""

    def __repr__(self) -> str:
        return str(self)


def summarise(model: FittedModel, *, full: bool = False) -> Text:
    """Unless it is `full`, it is cut to fit a screen. Cautions and warnings are never cut."""
    whole = _laid_out(model, None, None)
    if full or whole.count("\n") < _SCREEN:
        return Text(whole)
    cuts = (_laid_out(model, *limits) for limits in _CUTS)
    text = next((x for x in cuts if x.count("\n") < _SCREEN - 2), _laid_out(model, *_CUTS[-1]))
    return Text(text if text == whole else f"{text}\n\n{_REST}")


def description_of(model: FittedModel) -> dict[str, str]:
    """How it was fitted, in words, by heading."""
    record, schema, errors = model.record, model.schema, model.errors
    outcome = "converged" if record.converged else "DID NOT CONVERGE"
    size = f"{len(model.q_function.theta):,}; " if model.is_linear else ""
    lines = {
        "Patients": f"{record.patients:,}",
        "State": ", ".join(schema.state_names),
        "Actions": ", ".join(map(str, schema.actions)),
        "Features": size + record.features,
        "Solver": f"{record.solver}; {outcome} after {record.iterations} iterations",
    }
    if model.has_intervals:
        cluster = (schema.reading and schema.reading.cluster) or "cluster"
        unit = cluster if errors.patients < record.patients else "stretch of time"
        unit += f" ({errors.patients:,} of them)"
        unit = "patient" if errors.patients == record.patients else unit
        lines["Solver"] += f"; M = {model.objective:.3g}" if model.is_linear else ""
        lines["Errors"] = f"clustered by {unit}, {_ERRORS[errors.method]}; 95% t intervals"
    if model.not_estimable:
        lines["Not estimable"] = listing(model.not_estimable)
    return lines


def _laid_out(model: FittedModel, most_lines: int | None, most_parameters: int | None) -> str:
    record, description = model.record, description_of(model)
    sections = [
        f"{model.title}, discount {model.gamma:g}",
        *(wrapped("Caution:", caution) for caution in record.cautions.values()),
        "\n".join(wrapped(f"{name}:", text, most_lines) for name, text in description.items()),
        _accounting_text(record.accounting),
        "\n".join(wrapped("Note:", note, most_lines) for note in record.notes),
        "\n".join(wrapped("Warning:", warning) for warning in record.other_warnings),
        _parameters(model, most_parameters) if record.kind in _READABLE else "",
    ]
    return "\n\n".join(filter(None, sections))


def _accounting_text(accounting: dict[str, int]) -> str:
    (_, used), *others = accounting.items()
    lines = [f"Rows read: {sum(accounting.values()):,}", f"{used:>12,}  used as transitions"]
    return "\n".join(lines + [f"{count:>12,}  left out: {why}" for why, count in others])


def wrapped(heading: str, text: str, most_lines: int | None = None) -> str:
    """A paragraph that hangs from its heading."""
    first, others = f"{heading:<15}", " " * 15
    wrapper = TextWrapper(_WIDTH, first, others, break_on_hyphens=False, max_lines=most_lines)
    return wrapper.fill(text)


def _parameters(model: FittedModel, most: int | None) -> str:
    table = model.parameters() if model.has_intervals else model.parameters()[["estimate"]]
    if most is not None and len(table) > most:
        return f"The {len(table):,} parameters are too many to list here; see .params."
    return table.to_string(float_format=lambda x: f"{x:#.5g}", na_rep="-")
