"""Sums up the runs of a benchmark over its tasks and seeds.

A *task* is a scenario with a kind of log, a discount and a size. Agents get the measures of
Agarwal and others (NeurIPS 2021). Estimators get those of Fu and others (ICLR 2021), with the
coverage and the width of their intervals.
"""

import warnings
from itertools import cycle, product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from offline_ggq.base import errors
from offline_ggq.base.arrays import Floats, Seed, checked_seed
from offline_ggq.base.errors import InputError
from offline_ggq.base.files import PathLike
from offline_ggq.base.settings import SIGNIFICANT
from offline_ggq.formats.storage import write_file
from offline_ggq.report.figures import COLOURS, add_legend, clipped, one_panel
from offline_ggq.studies.methods import DEFAULT
from offline_ggq.studies.typesetting import QUICK, latex_table, markdown_table
from offline_ggq.tables.writing import csv_text

_TASK_NUMBER = "(task)"
_TASK = ("scenario", "log", "gamma", "n")
_SUFFIXES = (".csv", ".md", ".tex")
# The ends of an interval are then within about 1% of its width.
_RESAMPLES = 5_000
_UNEQUAL = "The methods were not all run on the same tasks, so their rows cannot be compared."
_OF_ESTIMATORS = ("estimate", "lower", "upper", "truth_se", "scale", "basis", "horizon", "log_seed")
_MEASURES = ("rmse", "rank_correlation", "regret_at_1", "coverage", "width")


def aggregate(
    runs: pd.DataFrame,
    *,
    against: str | None = None,
    by: str | None = None,
    level: float = 0.95,
    seed: Seed = 0,
    out: PathLike | None = None,
) -> pd.DataFrame:
    """Sum up the runs of `benchmark` or of `benchmark_estimators`, with a row for each method.

    Args:
        runs: What either returned. Your own table of agents needs `method`, `scenario` and `score`.
        against: The agent that the others may beat. By default it is GGQ, if that was run.
        by: A column, such as `"log"`, for each of whose values there are separate rows.
        level: The confidence level of the agents' intervals.
        seed: Seeds the bootstrap.
        out: A file for the table, whose name ends in `.csv`, `.md` or `.tex`.

    Returns:
        For agents: the interquartile mean score `iqm`; the `lower` and `upper` end of its interval,
            from a bootstrap of the seeds within each task, which needs two; the `mean`; and
            `chance_better`, the probability that one of its runs beats one of `against` on the
            same task. Then come the numbers of `runs`, of those that `failed` and so count as 0,
            and of those that were scored `from_rollouts`.

            For estimators: the root mean squared error `rmse`; the `rank_correlation` with the
            truth over the policies; `regret_at_1`, which is what the policy ranked first loses
            against the best of them; and the `coverage` and `width` of any intervals. Errors,
            regrets and widths are in points of the normalised score. Each has a standard error, as
            in `rmse_se`. Then come the shares that were `answered`, and given `with_interval`.

    Raises:
        InputError: If a column or a method is unknown.

    Examples:
        >>> import pandas as pd, offline_ggq as ggq
        >>> runs = pd.DataFrame({"method": "mine", "scenario": [*"aabb"], "score": [0, 60, 80, 90]})
        >>> float(ggq.aggregate(runs).loc["mine", "iqm"])
        70.0
    """
    if out is not None and Path(out).suffix.lower() not in _SUFFIXES:
        raise InputError(f"out must end in one of {', '.join(_SUFFIXES)}; got {out}")
    table = _aggregated(runs, against, by, errors.checked_level(level), checked_seed(seed))
    if _UNEQUAL in table.attrs["notes"]:
        warnings.warn(_UNEQUAL, stacklevel=2)
    if out is not None:
        write_file(out, _text(table, Path(out).suffix.lower()))
    return table


def by_log(runs: pd.DataFrame) -> pd.DataFrame:
    """A study's main table."""
    return _aggregated(runs, None, "log", 0.95, 0)


def markdown_of(table: pd.DataFrame) -> str:
    """Such a table as text."""
    return _text(table, ".md")


def write_tables(table: pd.DataFrame, stem: Path) -> None:
    """Writes it in each format."""
    for suffix in _SUFFIXES:
        write_file(stem.with_suffix(suffix), _text(table, suffix))


def plot_profile(runs: pd.DataFrame) -> Figure:
    """Draw each agent's performance profile: the share of its runs above each score.

    Args:
        runs: What `benchmark` returned, or some of its rows.

    Returns:
        A matplotlib figure. A curve that lies above another everywhere is the better agent's.

    Raises:
        InputError: If the table has no scores.
    """
    runs = _with_scores(_checked(runs, "score"))
    methods = runs.groupby("method", sort=False)["score"]
    styles, keys = cycle(product(("-", "--", ":"), ("black", *COLOURS[:-1]))), []
    with one_panel(3.4 + 0.1 * methods.ngroups) as (figure, panel):
        for (name, scores), (dashes, colour) in zip(methods, styles, strict=False):
            cuts = np.unique([0, 100, *scores.clip(lower=0)])
            above = np.mean(scores.to_numpy()[:, None] > cuts, axis=0)
            line = panel.step(cuts, above, where="post", color=colour, ls=dashes)[0]
            keys.append((line, clipped(name, 28)))
        panel.set(xlabel="normalised score", ylabel="share of runs above it", ylim=(-0.02, 1.02))
        add_legend(figure, keys)
        panel.set_title(QUICK if _is_quick(runs) else "", color="firebrick", fontsize="medium")
    return figure


def _aggregated(
    runs: pd.DataFrame, against: str | None, by: str | None, level: float, seed: Seed
) -> pd.DataFrame:
    """The table, with what a reader must know of it in its `attrs`."""
    of_estimators = "truth" in getattr(runs, "columns", ())
    if not isinstance(by, str | None) or by == "method":
        raise InputError(f"by must name one column other than method; got {by!r}")
    needed = _OF_ESTIMATORS if of_estimators else ["score"]
    runs = _checked(runs, *needed, *filter(None, [by]))
    notes = _notes_on_estimators(runs) if of_estimators else _notes_on_agents(runs, level)
    if against is not None and against not in (methods := runs["method"].unique()):
        raise errors.unknown("method", against, methods)
    runs, against = runs if of_estimators else _with_scores(runs), against or DEFAULT
    columns, keys = [x for x in _TASK if x in runs], [*filter(None, [by]), "method"]
    runs = runs.assign(**{_TASK_NUMBER: runs.groupby(columns, dropna=False).ngroup()})
    rows, tasks = {}, set()
    for key, part in runs.groupby(by or np.zeros(len(runs)), sort=False, dropna=False):
        rival = part[part["method"] == against]
        for method, x in part.groupby("method", sort=False):
            row = _of_estimator(x) if of_estimators else _of_agent(x, rival, level, seed)
            rows[(key, method) if by else method] = row
            tasks.add(x[_TASK_NUMBER].nunique() == part[_TASK_NUMBER].nunique())
    table = pd.DataFrame(rows.values(), pd.Index([*rows]).set_names(keys[-1 - bool(by and rows) :]))
    if not of_estimators and against in {*runs["method"]}:
        notes.append(f"The last figure is the chance of beating {against} on the same task.")
    notes += [_UNEQUAL] * (False in tasks) + [f"{QUICK}."] * _is_quick(runs)
    table.attrs["notes"] = notes
    return table


def _checked(runs: pd.DataFrame, *columns: str) -> pd.DataFrame:
    if not isinstance(runs, pd.DataFrame) or runs.empty:
        raise InputError("runs must be a table with some rows, as from benchmark")
    for name in ("method", "scenario", *columns):
        if name not in runs:
            raise errors.unknown("column", name, runs.columns)
    if runs[["method", "scenario"]].isna().any(axis=None):
        raise InputError(
            "a method or a scenario has no name; read a file with keep_default_na=False, and "
            "with na_values=['']"
        )
    if "best_value" in runs:
        ends = runs.groupby(["scenario", "gamma"])["best_value"]
        if not np.allclose(ends.min(), ends.max()):
            raise InputError(
                "these scores are on different scales, each against the best policy of its own "
                "call; run all the methods in one"
            )
    # Tables that were joined may share some runs, which are no further evidence.
    if "log_seed" in runs:
        identity = [x for x in ("method", *_TASK, "log_seed", "horizon", "policy") if x in runs]
        runs = runs[~runs.duplicated(identity) | runs["log_seed"].isna()]
    return runs.reset_index(drop=True)


def _is_quick(runs: pd.DataFrame) -> bool:
    return "quick" in runs and bool(runs["quick"].any())


def _with_scores(runs: pd.DataFrame) -> pd.DataFrame:
    """A run without a score counts as 0, unless its scenario has none at all.

    A policy that needs no log has no size, and so is entered at each size that others have.
    """
    scales = runs["score"].groupby(
        [runs[x] for x in ("scenario", "gamma") if x in runs], dropna=False
    )
    runs = runs.assign(failed=runs["score"].isna(), score=runs["score"].fillna(0), fixed=False)
    runs = runs[scales.transform("count") > 0]
    if "n" not in runs:
        return runs
    keys, is_fixed = [x for x in _TASK[:-1] if x in runs], runs["n"].isna()
    sizes = runs.loc[~is_fixed, [*keys, "n"]].drop_duplicates().set_index(keys)
    entered = runs[is_fixed].drop(columns="n").join(sizes, keys)
    entered["fixed"] = entered.get("basis") == "exact"
    return pd.concat([runs[~is_fixed], entered]).sort_index(kind="stable").reset_index(drop=True)


def _of_agent(runs: pd.DataFrame, rival: pd.DataFrame, level: float, seed: Seed) -> dict[str, Any]:
    scores, rng = runs["score"].to_numpy(np.float64), np.random.default_rng(seed)
    strata: list[Floats] = [scores[rows] for rows in runs.groupby(_TASK_NUMBER).indices.values()]
    drawn = np.hstack([rng.choice(x, (_RESAMPLES, len(x))) for x in strata])
    ends = np.quantile(stats.trim_mean(drawn, 0.25, axis=1), [(1 - level) / 2, (1 + level) / 2])
    from_rollouts = int((runs["basis"] == "rollouts").sum()) if "basis" in runs else 0
    # One run shows nothing of its spread, unless it is an exact value that no log can move.
    if min(map(len, strata)) < 2 and not runs["fixed"].all():
        ends = np.full(2, np.nan)
    pairs = runs[[_TASK_NUMBER, "score"]].merge(rival[[_TASK_NUMBER, "score"]], on=_TASK_NUMBER)
    wins = (1 + np.sign(pairs["score_x"] - pairs["score_y"])) / 2
    row = {"iqm": stats.trim_mean(scores, 0.25), "lower": ends[0], "upper": ends[1]}
    row |= {"mean": scores.mean(), "chance_better": wins.groupby(pairs[_TASK_NUMBER]).mean().mean()}
    return row | {"runs": len(runs), "failed": runs["failed"].sum(), "from_rollouts": from_rollouts}


def _of_estimator(runs: pd.DataFrame) -> dict[str, Any]:
    """Each measure is a mean over the logs, whose spread gives its standard error."""
    logs = pd.DataFrame(
        _on_one_log(x) for _, x in runs.groupby([_TASK_NUMBER, "log_seed", "horizon"])
    )
    means, spreads = logs.mean(), logs.sem()
    means["rmse"] **= 0.5
    spreads["rmse"] /= 2 * means["rmse"] or 1
    shares = {"answered": runs["estimate"].notna(), "with_interval": runs["lower"].notna()}
    return {**means, **spreads.add_suffix("_se"), **{k: x.mean() for k, x in shares.items()}}


def _on_one_log(runs: pd.DataFrame) -> dict[str, float]:
    """The square of the first measure, and the others. A policy without an estimate ranks last."""
    columns = ["estimate", "truth", "truth_se", "lower", "upper"]
    points = runs[columns].div(runs["scale"] / 100, axis=0)
    truth, ranks = points["truth"], points["estimate"].rank(na_option="top")
    intervals = points.dropna()
    # A truth from rollouts has an error of its own, which must not count against an interval.
    widths, misses = (
        intervals["upper"] - intervals["lower"],
        (intervals["upper"] + intervals["lower"]) / 2 - intervals["truth"],
    )
    reach = np.hypot(widths / 2, stats.norm.isf(SIGNIFICANT / 2) * intervals["truth_se"])
    is_ranked = ranks.nunique() > 1 and truth.nunique() > 1
    measures = (
        ((points["estimate"] - truth) ** 2).mean(),
        ranks.corr(truth.rank()) if is_ranked else 0.0 if truth.nunique() > 1 else np.nan,
        truth.max() - truth[ranks == ranks.max()].mean(),
        (misses.abs() <= reach).mean(),
        widths.mean(),
    )
    return dict(zip(_MEASURES, measures, strict=True))


def _notes_on_agents(runs: pd.DataFrame, level: float) -> list[str]:
    notes = [
        "A score is 0 for the uniform policy and 100 for the best. The interquartile mean has its "
        f"{100 * level:g}% interval, from a bootstrap of the seeds within each task."
    ]
    if simulated := _scenarios_where(runs, runs.get("basis") == "rollouts"):
        notes.append(
            f"In {simulated} scores are from rollouts, and 100 is the best policy that was run."
        )
    if flat := _scenarios_where(runs, runs.groupby("scenario")["score"].transform("count") == 0):
        notes.append(f"There are no scores in {flat}.")
    return notes


def _notes_on_estimators(runs: pd.DataFrame) -> list[str]:
    notes = [
        "Errors, regrets and widths are in points, of which 100 lie between the uniform policy and "
        "the best. Each figure has its standard error over the logs."
    ]
    endless = runs["method"][runs["horizon"] == np.inf].unique()
    if 0 < len(endless) < runs["method"].nunique():
        notes.append(f"For {errors.listing(endless)} the truth is the endless value.")
    if simulated := _scenarios_where(runs, runs["basis"] == "rollouts"):
        notes.append(
            f"In {simulated} the truth is from rollouts, and 100 points span the policies."
        )
    return notes


def _scenarios_where(runs: pd.DataFrame, flags: Any) -> str:
    return errors.listing(runs["scenario"][flags].unique().tolist()) if np.any(flags) else ""


def _text(table: pd.DataFrame, suffix: str) -> str:
    """CSV has every number. The other formats are for reading."""
    if suffix == ".csv":
        return csv_text(table.reset_index())
    cells = pd.DataFrame([*map(_cells, table.to_dict("records"))], table.index).reset_index()
    return (markdown_table if suffix == ".md" else latex_table)(cells, table.attrs["notes"])


def _cells(row: dict[Any, float]) -> dict[str, str]:
    def shown(name: str, form: str = "{:z.1f}") -> str:
        return "" if np.isnan(row[name]) else form.format(row[name])

    if "iqm" in row:
        interval = shown("lower", " ({:z.1f} to ") + shown("upper", "{:z.1f})")
        runs = f"{row['runs']:,}" + (f" ({row['failed']:,} failed)" if row["failed"] else "")
        cells = {"runs": runs, "interquartile mean": shown("iqm") + interval, "mean": shown("mean")}
        return cells | {"chance better": shown("chance_better", "{:.2f}")}
    cells = {}
    for name in _MEASURES:
        form = "{:z.2f}" if name in ("rank_correlation", "coverage") else "{:z.1f}"
        cells[name.replace("_", " ")] = shown(name, form) + shown(f"{name}_se", f" ± {form}")
    return cells | {x.replace("_", " "): shown(x, "{:.0%}") for x in ("answered", "with_interval")}
