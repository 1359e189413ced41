"""The report: its tables and figures, its paragraph of methods, and its one HTML page."""

import base64
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from matplotlib.figure import Figure

from offline_ggq.base.errors import unknown
from offline_ggq.base.files import PathLike, checked_folder, checked_page, replacing
from offline_ggq.base.markup import templates
from offline_ggq.base.parallel import one_blas_thread, stages
from offline_ggq.base.settings import LEAST_PATIENTS
from offline_ggq.base.version import __version__
from offline_ggq.data.trajectories import Cohort, Trajectories
from offline_ggq.inference.starts import STARTS
from offline_ggq.model.fitted import FittedModel
from offline_ggq.model.summary import description_of
from offline_ggq.nuisance.censoring import dropout_of
from offline_ggq.report import plots, tables
from offline_ggq.report.analysis import Analysis
from offline_ggq.report.figures import save_figure
from offline_ggq.report.request import FULL, SHORT, Request
from offline_ggq.tables.writing import write_table

_TABLES, _FIGURES = ("csv", "xlsx", "parquet"), ("svg", "pdf", "png")
# The options of reading that are shown in another way, or that the user did not set.
_UNLISTED = ("state", "fills", "reference", "feasibility", "mean_weight")
# The limits that the page quotes, or the modules that hold them.
_QUOTED = {"plots": plots, "limits": tables, "starts": STARTS, "least": LEAST_PATIENTS}
# More pixels than a figure takes on the page, for sharp screens and for print.
_DPI = 150
_REFERENCES = {
    "Austin and Stuart, 2015": "Statistics in Medicine 34:3661",
    "Bruns-Smith and Zhou, 2023": "arXiv:2302.00662",
    "Chernozhukov and others, 2018": "Econometrics Journal 21:C1",
    "Ernst, Geurts and Wehenkel, 2005": "Journal of Machine Learning Research 6:503",
    "Ertefaie, 2014": "arXiv:1406.0764",
    "Kallus and Uehara, 2020": "Journal of Machine Learning Research 21:167",
    "Kallus and Uehara, 2022": "Operations Research 70:3282",
    "Maei and others, 2010": "Proceedings of the 27th International Conference on Machine Learning",
    "Robins and Finkelstein, 2000": "Biometrics 56:779",
    "Tan, 2006": "Journal of the American Statistical Association 101:1619",
    "Westfall and Young, 1993": "Resampling-Based Multiple Testing, Wiley",
    "Zhou, Athey and Wager, 2023": "Operations Research 71:148",
}
_GGQ = "greedy gradient Q-learning (Maei and others, 2010; Ertefaie, 2014)"
_LEARNERS = {
    "smooth": f"{_GGQ}, with penalised smooth terms that were chosen from the data",
    "simulated": f"{_GGQ}, with the Q function of a simulator learned from the same visits",
    "tabular": f"{_GGQ}, with a parameter for each cell of states and each action",
    "formula": f"{_GGQ}, with the terms of a formula",
    "paper": f"{_GGQ}, with that paper's radial features",
    "custom": f"{_GGQ}, with features that the analyst supplied",
    "trees": "fitted Q iteration (Ernst, Geurts and Wehenkel, 2005) with boosted trees",
}
# How each of these tables is made, if the report has it.
_OF_TABLES = {
    "rule": "The effect in each group is the mean of the same score there, with the full rule "
    "from the next visit on; its interval does not allow for the choice of the groups.",
    "curves": "Curves came from the score's form for a finite horizon (Kallus and Uehara, "
    "2020), with the time since entry as a covariate and an interval for each step on its own. "
    "That of practice was checked against the Kaplan-Meier or Aalen-Johansen estimate.",
    "modifiers": "Effect modifiers were ranked by the difference in effect between two parts "
    "of each column, and tested jointly by the largest statistic (Westfall and Young, 1993).",
    "balance": "Balance was measured by standardised differences, before and after weighting "
    "by the inverse propensity (Austin and Stuart, 2015).",
    "sensitivity": "Hidden confounding was bounded under the marginal sensitivity model (Tan, "
    "2006; Bruns-Smith and Zhou, 2023).",
}


@dataclass(frozen=True, eq=False)
class Report:
    """What `GGQResult.report` returns. A part that the data do not allow is left out.

    The tables and the figures withhold small counts and rare labels, as the page does.

    Attributes:
        tables: DataFrames by name: `flow`, `rows`, `baseline`, `rule`, `modifiers`, `strategies`,
            `curves`, `observed`, `overlap`, `balance`, `sensitivity` and `checks`.
        figures: Matplotlib figures by name, such as `curves-1`, `rule` and `balance`.
        methods: A paragraph that says what was run, followed by its references.
        cautions: What the page says before any number.
        html: The page, which needs no other file.
    """

    tables: dict[str, pd.DataFrame]
    figures: dict[str, Figure]
    methods: str
    cautions: tuple[str, ...]
    html: str = field(repr=False)

    def __repr__(self) -> str:
        parts = f"{len(self.tables)} tables, {len(self.figures)} figures"
        return f"<Report: {parts}, {len(self.cautions)} cautions>"

    def save(self, path: PathLike) -> None:
        """Write the page.

        Args:
            path: The file to write, whose name must end in `.html`.

        Raises:
            InputError: If no such file can go there.
        """
        with replacing(checked_page(path)) as draft:
            draft.write_text(self.html, encoding="utf-8")

    def export(
        self,
        folder: PathLike,
        *,
        tables: Literal["csv", "xlsx", "parquet"] = "csv",
        figures: Literal["svg", "pdf", "png"] = "svg",
    ) -> list[Path]:
        """Write each table and each figure to a file of its name, and the text to `methods.txt`.

        Args:
            folder: It is made if it is missing. Files in it with the same names are replaced.
            tables: The format of the tables.
            figures: The format of the figures. SVG and PDF are vector formats.

        Returns:
            The files that were written.

        Raises:
            InputError: If a format is unknown, or if no folder can go there.
        """
        for what, chosen, known in (("table", tables, _TABLES), ("figure", figures, _FIGURES)):
            if chosen not in known:
                raise unknown(f"{what} format", chosen, known)
        place = checked_folder(folder)
        place.mkdir(exist_ok=True)
        for name, table in self.tables.items():
            write_table(table, place / f"{name}.{tables}")
        for name, figure in self.figures.items():
            save_figure(figure, place / f"{name}.{figures}")
        with replacing(place / "methods.txt") as draft:
            text = "\n\n".join([self.methods, *(f"Caution: {x}" for x in self.cautions)])
            draft.write_text(text + "\n", encoding="utf-8")
        names = [f"{x}.{tables}" for x in self.tables] + [f"{x}.{figures}" for x in self.figures]
        return [place / name for name in (*names, "methods.txt")]


@one_blas_thread()
def report_of(fit: FittedModel, whole: Cohort, visits: Trajectories, request: Request) -> Report:
    """`visits` are those of the `whole` cohort that are in memory."""
    with stages("Report") as begin:
        begin("checking the assumptions")
        analysis = Analysis(fit, visits, request)
        analysis.complete(whole, begin)
        begin("laying out the page")
        analysis.tables["checks"] = _check_table(analysis)
        # Only a step that was run gets a sentence, and only what is cited gets a reference.
        sentences = [*_learning(analysis)]
        sentences += _judging(analysis, analysis.value.start) if analysis.value else ()
        sentences += [text for name, text in _OF_TABLES.items() if name in analysis.tables]
        methods = " ".join([*sentences, f"The analysis used offline-ggq {__version__}."])
        references = [f"{name}. {place}." for name, place in _REFERENCES.items() if name in methods]
        alarms, template = _alarms(analysis), templates().get_template("report/report.html")
        html = template.render(
            _QUOTED,
            analysis=analysis,
            images={name: _data_url(figure) for name, figure in analysis.figures.items()},
            alarms=alarms,
            cautions=map(_before_code, analysis.cautions),
            methods=methods,
            references=references,
            notes=dict.fromkeys(map(analysis.mask.text, analysis.notes)),
            settings=_settings(fit, analysis.mask.actions),
        )
    text = "\n".join([methods, "", *references])
    return Report(analysis.tables, analysis.figures, text, (*alarms, *analysis.cautions), html)


def _alarms(analysis: Analysis) -> list[str]:
    """What comes even before the cautions."""
    alarms, count = [], analysis.fit.record.patients
    if analysis.data.uncut is not None:
        alarms.append(
            f"This report is about {'one person' if count == 1 else f'{count} people'}, who could "
            "be recognised from it. Guard it as you would the table. Its intervals treat "
            "stretches of time as independent, so they speak of no one else."
        )
    for row in analysis.tables["strategies"].to_dict("records") if analysis.value else ():
        if row["strategy"] in (SHORT, FULL) and row["gain_upper"] < 0:
            worse = f"is estimated to do clearly worse than logged practice, by {-row['gain']:.3g}"
            alarms.append(f"Do not use this rule. The {row['strategy']} {worse}.")
    return alarms


def _before_code(caution: str) -> tuple[str, str]:
    """The sentences for every reader; and the rest, from the first that tells what to type."""
    sentences = re.split(r"(?<=\.) (?=[A-Z])", caution)
    typed = (k for k, x in enumerate(sentences) if k and re.search(r"\w=\S| --\w", x))
    count = next(typed, len(sentences))
    return " ".join(sentences[:count]), " ".join(sentences[count:])


def _check_table(analysis: Analysis) -> pd.DataFrame:
    text, checks = analysis.mask.text, analysis.checks.values()
    rows = [(x.title, x.passed, text(x.finding), text(x.advice), x.p_value) for x in checks]
    return pd.DataFrame(rows, columns=["check", "passed", "finding", "advice", "p_value"])


def _settings(fit: FittedModel, actions: list[str]) -> dict[str, str]:
    """How the rule was fitted and the table was read, by heading."""
    lines = description_of(fit) | {"Actions": "; ".join(actions)}
    if fit.record.converged:
        del lines["Solver"]
    # The report has its own test of what the effects depend on.
    lines["Features"] = re.sub(r" The contrasts [^()]*\(Wald[^()]*\)\.", "", lines["Features"])
    lines["Errors at a single state"] = lines.pop("Errors")
    if fit.not_estimable:
        lines["Not estimable"] = f"{len(fit.not_estimable):,} parameters"
    lines |= {"Discount": f"{fit.gamma:g}", "Reference action": actions[fit.schema.reference]}
    if (reading := fit.schema.reading) is not None:
        defaults = {x.name: x.default for x in fields(reading)}
        options = {name: x for name, x in vars(reading).items() if x != defaults[name]}
        for name, value in (options | {"reward": reading.reward or "a function"}).items():
            if name not in _UNLISTED and value not in (None, 0, [], {}):
                lines[name.replace("_", " ").capitalize()] = _shown(value)
    return lines


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(k if x is None else f"{k}: {_shown(x)}" for k, x in value.items())
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)


def _data_url(figure: Figure) -> str:
    image = io.BytesIO()
    with warnings.catch_warnings():
        # The captions repeat the names, in the reader's own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format="png", dpi=_DPI, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode("ascii")


def _learning(analysis: Analysis) -> Iterator[str]:
    """The sentences of the methods on how the rule was learned."""
    fit, data, record = analysis.fit, analysis.data, analysis.fit.record
    used, people = next(iter(record.accounting.values())), (data.uncut or data).totals.patients
    patients = "1 patient" if record.patients == 1 else f"{record.patients:,} patients"
    yield f"We analysed {used:,} visits of {patients}."
    yield f"The state held {', '.join(fit.schema.state_names)}."
    aim, learner = "the expected reward of a single visit", _LEARNERS[record.kind]
    if fit.gamma:
        aim = f"the expected sum of rewards, with a discount of {fit.gamma:g} for each step"
    if record.kind == "formula" and record.settings.get("features"):
        learner += f" ({record.settings['features']})"
    yield f"The rule was learned to maximise {aim}, by {learner}."
    if record.kind == "smooth" and "simulated Q" in fit.q_function.basis.names:
        yield "They correct the Q function of a simulator, learned from the same visits."
    if record.settings.get("cautious"):
        yield "An action that few similar patients took needed a clear lead."
    if data.weigher is not None and data.totals.deaths and data.totals.incomplete:
        source = "Robins and Finkelstein, 2000"
        yield f"Inverse probability of censoring weights made up for incomplete rows ({source})."
    if dropout_of(data) is not None:
        yield "Dropout went with the reward, and further weights made up for that."
    if data.visits.sampling is not None:
        yield "Estimates use the table's own weights."
    if people < record.patients:
        yield f"All that follows used a random {people:,} of the patients."


def _judging(analysis: Analysis, start: str) -> Iterator[str]:
    """Those on how it was shortened, and valued from a `start`."""
    data, limits, options = analysis.data, analysis.request.limits, analysis.request.options
    if "rule" in analysis.tables:
        size = "1 group" if limits.groups == 1 else f"{limits.groups} groups"
        if limits.columns:
            size += f", limited to {', '.join(data.state_names[j] for j in limits.columns)}"
        after_costs = " after a cost for each action" if limits.costs else ""
        yield (
            f"The short rule is a policy tree (Zhou, Athey and Wager, 2023) with at most {size}, "
            f"chosen to lose the least of the fitted Q{after_costs}."
        )
    yield (
        f"Values were averaged over {STARTS[start]}, and estimated with a doubly "
        f"robust score (Kallus and Uehara, 2022) and {options.folds}-fold cross-fitting "
        "(Chernozhukov and others, 2018). Each learned rule was learned again without the fold "
        "that scored it."
    )
    if data.records_propensities:
        yield "Propensities were those that the table records."
    elif (given := getattr(analysis.fit.training.nuisance, "propensity", None)) is not None:
        yield f"Propensities came from the analyst's {type(given).__name__}."
    else:
        yield "Propensities came from a multinomial logit with terms chosen from the data."
    unit = "patient" if data.visits.cluster is None else "cluster"
    unit = unit if data.uncut is None else "stretch of time"
    yield f"Intervals are 95% t intervals, with each {unit} as an independent unit."
