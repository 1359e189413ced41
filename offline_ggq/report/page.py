"""The HTML report."""

import base64
import io
import warnings
from typing import Any

from matplotlib.figure import Figure

from offline_ggq.base.arrays import Seed
from offline_ggq.base.errors import InputError
from offline_ggq.base.files import PathLike, checked_output, replacing
from offline_ggq.base.markup import templates
from offline_ggq.base.parallel import one_blas_thread
from offline_ggq.base.version import __version__
from offline_ggq.data.cohort import MOST_SAMPLED
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.transitions import Transitions
from offline_ggq.diagnostics.diagnose import run_checks
from offline_ggq.evaluation.off_policy import value_of
from offline_ggq.evaluation.policy_evaluation import PolicyEvaluation
from offline_ggq.evaluation.sensitivity import STRENGTHS, fragility, in_words, sensitivity_of
from offline_ggq.inference.score import METHODS
from offline_ggq.inference.starts import STARTS
from offline_ggq.policies.protocols import Fit
from offline_ggq.policies.short import shortened
from offline_ggq.positivity.requirements import LEAST_PATIENTS
from offline_ggq.qlearning.model import Model
from offline_ggq.report import plots
from offline_ggq.report.masking import Mask
from offline_ggq.report.plain_rule import plain_rule
from offline_ggq.report.sensitivity_plot import plot_sensitivity
from offline_ggq.report.slices import Slicer

_MOST_CURVES, _GROUPS = 4, 4


@one_blas_thread()
def write_report(fit: Fit, path: PathLike, data: Transitions | None, seed: Seed) -> None:
    if checked_output(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"a report's name must end in .html; got {path}")
    own = fit.own_data(data).sample(MOST_SAMPLED)
    checks, mask = run_checks(fit, own, None, seed), Mask(fit, own)
    parts: dict[str, Any] = {"rule": None, "value": None, "no_value": "no visit had a choice"}
    if own.totals.choices:
        slicer = Slicer(fit, own, seed)
        columns = slicer.influential()
        parts |= {
            "rule": plain_rule(fit, own, mask.actions),
            "columns": columns[:2],
            "undrawn": columns[_MOST_CURVES:],
            "map": plots.draw_rule(slicer, None, None),
            "curves": {
                name: plots.draw_contrast(slicer, name, None, seed)
                for name in columns[:_MOST_CURVES]
            },
        }
        try:
            parts |= _gains(fit, own, mask, seed)
        except InputError as error:
            parts["no_value"] = str(error)
        drawn = [name for name in columns if name in checks["residuals"].table.index][:1]
        parts["residuals"] = [plots.plot_residuals(checks, name) for name in drawn]
        parts["residuals"] += [plots.plot_residuals(checks)] if len(checks["time"].table) else []
    # A check gives one caution, though the fit and its value have both run it.
    cautions = parts["value"].cautions if parts["value"] else {}
    cautions = cautions | {k: x.caution for k, x in checks.items() if x.caution}
    parts["cautions"] = cautions | fit.record.cautions
    parts["few"] = own.uncut is not None
    parts["sampled"] = own.totals.patients * (own.totals.patients < fit.record.patients)
    parts |= {"version": __version__, "starts": STARTS, "least": LEAST_PATIENTS, "url": _data_url}
    page = templates().get_template("report/report.html")
    text = page.render(
        fit=fit, record=fit.record, checks=checks, mask=mask, options=_options(fit, mask), **parts
    )
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def _gains(fit: Fit, data: Trajectories, mask: Mask, seed: Seed) -> dict[str, Any]:
    """The gain, what could undo it, and what a short rule keeps of it, all from the same folds."""
    crossed = PolicyEvaluation(Transitions(data), fit, fit.gamma, cross_fit=True, seed=seed)
    value = value_of(crossed)
    parts: dict[str, Any] = {"value": value, "gain": plots.plot_value(value)}
    if value.gain.lower > 0:
        result = sensitivity_of(crossed, STRENGTHS, seed)
        parts |= {
            "doubts": [*in_words(result), *result.notes[len(crossed.notes) :]],
            "fragility": "" if data.records_chances else fragility(result),
            "bounds": plot_sensitivity(result),
        }
    if value.gain.supported and isinstance(fit.model, Model):
        rules = (
            shortened(x.policy, crossed.log.of_patients(x.training), _GROUPS) for x in crossed.folds
        )
        chances = [rule.chances(crossed.starts.states) for rule in rules]
        scores = [
            x.scorer.policy(own, METHODS[0]) for x, own in zip(crossed.folds, chances, strict=True)
        ]
        parts["short"] = shortened(fit.model, data, _GROUPS).sentences(mask.actions)
        parts["short_gain"] = crossed.gain(scores, crossed.objection(chances))
    return parts


def _options(fit: Fit, mask: Mask) -> dict[str, str]:
    """How the table was read."""
    schema = fit.schema
    options: dict[str, Any] = {"reference action": mask.actions[schema.reference]}
    if schema.reading is not None:
        options |= vars(schema.reading) | {"reward": schema.reading.reward or "a function"}
    return {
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
    with warnings.catch_warnings():
        # The captions repeat the names, in the reader's own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format="png", dpi=170, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode("ascii")
