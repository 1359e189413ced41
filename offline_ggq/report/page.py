"""The HTML report, and the pieces of it that notebooks show."""

import base64
import io
import math
import warnings
from functools import cache
from typing import Any

import jinja2
from matplotlib.figure import Figure

from offline_ggq._version import __version__
from offline_ggq.arrays import Seed
from offline_ggq.data.transitions import Transitions
from offline_ggq.errors import InputError
from offline_ggq.estimators.ggq import MOST_FOR_SELECTION
from offline_ggq.estimators.requirements import LEAST_PATIENTS
from offline_ggq.estimators.results import GGQResult
from offline_ggq.estimators.summary import facts_of
from offline_ggq.evaluation.diagnostics import diagnose
from offline_ggq.evaluation.off_policy import STARTS, off_policy_value
from offline_ggq.files import PathLike, checked_output, replacing
from offline_ggq.parallel import one_blas_thread
from offline_ggq.report import plots
from offline_ggq.report.masking import Mask
from offline_ggq.report.plain_rule import plain_rule
from offline_ggq.report.slices import Slicer

_MOST_CURVES = 4


@one_blas_thread()
def write_report(fit: GGQResult, path: PathLike, data: Transitions | None, seed: Seed) -> None:
    if checked_output(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"a report's name must end in .html; got {path}")
    data = fit._own(data)._sample(MOST_FOR_SELECTION)
    checks, mask = diagnose(fit, data, seed=seed), Mask(fit, data)
    parts: dict[str, Any] = {"rule": None, "value": None, "no_value": "no visit had a choice"}
    if data._totals.choices:
        columns = Slicer(fit, data, seed).influential()
        parts |= {
            "rule": plain_rule(fit, data, mask.actions),
            "columns": columns[:2],
            "undrawn": columns[_MOST_CURVES:],
            "map": plots.plot_rule(fit, data=data, seed=seed),
            "curves": {
                name: plots.plot_contrast(fit, name, data=data, seed=seed)
                for name in columns[:_MOST_CURVES]
            },
        }
        try:
            value = off_policy_value(data, fit, fit.gamma, cross_fit=True, seed=seed)
            parts |= {"value": value, "gain": plots.plot_value(value)}
        except InputError as error:
            parts["no_value"] = str(error)
        drawn = [name for name in columns if name in checks["residuals"].table.index][:1]
        parts["residuals"] = [plots.plot_residuals(checks, name) for name in drawn]
        parts["residuals"] += [plots.plot_residuals(checks)] if len(checks["time"].table) else []
    parts["sampled"] = data._totals.patients * (data._totals.patients < fit._record.patients)
    page = _templates().get_template("report.html")
    text = page.render(
        fit=fit, record=fit._record, checks=checks, mask=mask, options=_options(fit, mask), **parts
    )
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def fragment(name: str, item: object) -> str:
    return str(getattr(_templates().get_template("pieces.html").module, name)(item))


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("offline_ggq.report"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"picture": _picture, "figure": _figure, "percent": _percent}
    templates.filters["count"] = "{:,}".format
    constants = {"version": __version__, "starts": STARTS, "least": LEAST_PATIENTS}
    templates.globals |= {"facts_of": facts_of, **constants}
    return templates


def _options(fit: GGQResult, mask: Mask) -> dict[str, str]:
    """How the table was read."""
    schema = fit._model.schema
    options: dict[str, Any] = {"reference action": mask.actions[schema.reference]}
    if schema.reading is not None:
        options |= vars(schema.reading) | {"reward": schema.reading.reward or "a function"}
    return {
        name.replace("_", " ").capitalize(): ", ".join(value)
        if isinstance(value, list | dict)
        else str(value)
        for name, value in options.items()
        if name not in ("state", "fills", "reference", "feasibility")
        and (name == "reference action" or value not in (None, 0, [], {}))
    }


def _picture(figure: Figure) -> str:
    image = io.BytesIO()
    with warnings.catch_warnings():
        # The captions repeat the names, in the reader's own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format="png", dpi=170, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode("ascii")


def _figure(number: float) -> str:
    if math.isnan(number):
        return "none"
    text = f"{number:,.0f}" if 100 <= abs(number) < 1e12 else f"{number:z#.3g}"
    return text.replace("-", "\u2212")


def _percent(share: float) -> str:
    return "<1%" if 0 < share < 0.005 else ">99%" if 0.995 <= share < 1 else f"{share:.0%}"
