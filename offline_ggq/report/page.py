"""Checks what a report is asked for, has it worked out, and lays it out as one HTML page."""

import base64
import io
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from offline_ggq.base.errors import InputError
from offline_ggq.base.markup import templates
from offline_ggq.base.parallel import one_blas_thread
from offline_ggq.base.progress import stages
from offline_ggq.data.cohort import Cohort
from offline_ggq.data.schema import Schema
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.evaluation.sensitivity import in_words
from offline_ggq.evaluation.strategies import named
from offline_ggq.inference.starts import STARTS
from offline_ggq.policies.protocols import Fit
from offline_ggq.positivity.requirements import LEAST_PATIENTS
from offline_ggq.report import weighting
from offline_ggq.report.analysis import MOST_CONTRASTS, Analysis, Request, analyse
from offline_ggq.report.figures import quiet_fonts
from offline_ggq.report.masking import Mask
from offline_ggq.report.methods import methods_of
from offline_ggq.report.result import Report
from offline_ggq.report.strategies import FULL, MOST_CONSTANTS, SHORT

# Twice the pixels that a figure takes on the page, for sharp screens and for print.
_DPI = 150


def checked_strategies(strategies: Any, schema: Schema) -> dict[str, Any]:
    policies = {} if strategies is None else named(strategies, schema)
    if taken := [x for x in (SHORT, FULL) if x in policies]:
        raise InputError(f"the report has a strategy called {taken[0]!r}; choose another name")
    return policies


@one_blas_thread()
def report_of(fit: Fit, whole: Cohort, own: Trajectories, request: Request) -> Report:
    with stages("Report") as begin:
        found = analyse(fit, whole, own, request, begin)
        begin("laying out the page")
        found.tables |= _check_tables(found)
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
            f"Do not use this rule. The {x.strategy} is estimated to do clearly worse than logged "
            f"practice, by {-x.gain:.3g}."
            for x in harmful.tail(1).itertuples()
        ]
    return alarms


def _check_tables(found: Analysis) -> dict[str, pd.DataFrame]:
    rows = [(x.title, x.passed, x.finding, x.advice, x.p_value) for x in found.checks.values()]
    checks = pd.DataFrame(rows, columns=["check", "passed", "finding", "advice", "p_value"])
    checks["finding"] = checks["finding"].map(found.mask.text)
    if (strata := found.checks["overlap"].table).empty:
        return {"checks": checks}
    strata = strata.set_axis(found.mask.actions, axis=1).astype("Int64")
    strata = strata.mask(strata < LEAST_PATIENTS)
    return {"checks": checks, "strata": strata.reset_index(names="stratum", allow_duplicates=True)}


def _options(fit: Fit, mask: Mask) -> dict[str, str]:
    """How the table was read."""
    schema = fit.schema
    options: dict[str, Any] = {"reference action": mask.actions[schema.reference]}
    if schema.reading is not None:
        options |= vars(schema.reading) | {"reward": schema.reading.reward or "a function"}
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
