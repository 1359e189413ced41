"""Has a report worked out, and lays it out as one HTML page."""

import base64
import io
import re
from dataclasses import fields
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from offline_ggq.base.markup import templates
from offline_ggq.base.parallel import one_blas_thread
from offline_ggq.base.progress import stages
from offline_ggq.data.trajectories import Cohort, Trajectories
from offline_ggq.evaluation.sensitivity import in_words
from offline_ggq.inference.starts import STARTS
from offline_ggq.model.fitted import FittedModel
from offline_ggq.model.support import LEAST_PATIENTS
from offline_ggq.report import weighting
from offline_ggq.report.analysis import MOST_CONTRASTS, Analysis, analyse
from offline_ggq.report.figures import quiet_fonts
from offline_ggq.report.masking import Mask
from offline_ggq.report.methods import methods_of
from offline_ggq.report.request import Request
from offline_ggq.report.result import Report
from offline_ggq.report.strategies import FULL, MOST_CONSTANTS, SHORT

# More pixels than a figure takes on the page, for sharp screens and for print.
_DPI = 150


@one_blas_thread()
def report_of(fit: FittedModel, whole: Cohort, own: Trajectories, request: Request) -> Report:
    with stages("Report") as begin:
        found = analyse(fit, whole, own, request, begin)
        begin("laying out the page")
        found.tables["checks"] = _check_table(found)
        methods, references = methods_of(found)
        html = _page(found, methods, references)
    text = "\n".join([methods, "", *references])
    return Report(found.tables, found.figures, text, (*_alarms(found), *found.cautions), html)


def _page(found: Analysis, methods: str, references: list[str]) -> str:
    fit, mask, tables = found.fit, found.mask, found.tables
    notes = dict.fromkeys(map(mask.text, [*fit.record.notes, *found.notes]))
    balance = tables.get("balance")
    return (
        templates()
        .get_template("report/report.html")
        .render(
            found=found,
            fit=fit,
            tables=tables,
            images={name: _data_url(figure) for name, figure in found.figures.items()},
            alarms=_alarms(found),
            cautions=map(_before_code, found.cautions),
            strategies=tables["strategies"].set_index("strategy") if found.value else None,
            imbalance=None if balance is None else weighting.largest_differences(balance),
            doubts=in_words(found.bounds) if found.bounds else [],
            methods=methods,
            references=references,
            notes=notes,
            settings=mask.facts() | _options(fit, mask),
            starts=STARTS,
            least=LEAST_PATIENTS,
            low=weighting.LOW,
            balanced=weighting.BALANCED,
            most_constants=MOST_CONSTANTS,
            most_contrasts=MOST_CONTRASTS,
        )
    )


def _alarms(found: Analysis) -> list[str]:
    """What comes even before the cautions."""
    alarms, count = [], found.fit.record.patients
    if found.data.uncut is not None:
        alarms.append(
            f"This report is about {'one person' if count == 1 else f'{count} people'}, who could "
            "be recognised from it. Guard it as you would the table. Its intervals treat "
            "stretches of time as independent, so they speak of no one else."
        )
    if "strategies" in found.tables:
        table = found.tables["strategies"]
        harmful = table[table["strategy"].isin([SHORT, FULL]) & (table["gain_upper"] < 0)]
        alarms += [
            f"Do not use this rule. The {name} is estimated to do clearly worse than logged "
            f"practice, by {-gain:.3g}."
            for name, gain in harmful[["strategy", "gain"]].to_numpy()
        ]
    return alarms


def _before_code(caution: str) -> tuple[str, str]:
    """The sentences for every reader; and the rest, from the first that tells what to type."""
    sentences = re.split(r"(?<=\.) (?=[A-Z])", caution)
    typed = (k for k, x in enumerate(sentences) if k and re.search(r"\w=\S| --\w", x))
    count = next(typed, len(sentences))
    return " ".join(sentences[:count]), " ".join(sentences[count:])


def _check_table(found: Analysis) -> pd.DataFrame:
    text = found.mask.text
    rows = [
        (x.title, x.passed, text(x.finding), text(x.advice), x.p_value)
        for x in found.checks.values()
    ]
    return pd.DataFrame(rows, columns=["check", "passed", "finding", "advice", "p_value"])


def _options(fit: FittedModel, mask: Mask) -> dict[str, str]:
    """How the table was read."""
    schema = fit.schema
    options: dict[str, Any] = {"reference action": mask.actions[schema.reference]}
    if schema.reading is not None:
        defaults = {x.name: x.default for x in fields(schema.reading)}
        options |= {k: x for k, x in vars(schema.reading).items() if x != defaults[k]}
        options["reward"] = schema.reading.reward or "a function"
    return {"Discount": f"{fit.gamma:g}"} | {
        name.replace("_", " ").capitalize(): _shown(value)
        for name, value in options.items()
        if name not in ("state", "fills", "reference", "feasibility", "mean_weight")
        and (name == "reference action" or value not in (None, 0, [], {}))
    }


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(k if x is None else f"{k}: {_shown(x)}" for k, x in value.items())
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)


def _data_url(figure: Figure) -> str:
    image = io.BytesIO()
    with quiet_fonts():
        figure.savefig(image, format="png", dpi=_DPI, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode("ascii")
