"""Switches off each HEURISTIC in turn, and says what the panel's tuning problems lose by that.

With no HEURISTIC, all of them are tried. Each figure is the score without it, less that with it.
"""

import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pkgutil import resolve_name
from typing import Any, NamedTuple
from unittest import mock

import click
import pandas as pd

import offline_ggq as ggq
from offline_ggq.base.parallel import Workers
from validation.learners import LEARNERS
from validation.panel import store, tables
from validation.panel.scoring import score

_SHOWN = ["mean share", "coverage", "clear", "wrongly clear", "average's coverage"]
_SHOWN += ["gain's coverage", "median ratio of widths"]


class Ablation(NamedTuple):
    """What replaces some names of the package, and what is then scored."""

    replaced: dict[str, Any]
    learner: str = "default"
    averages: bool = False
    gains: bool = False


def _admit_echoes(search: Any) -> bool:
    """Makes every next value a candidate, as any other input is."""
    echoes, search._echoes = search._echoes, []
    search._inputs += echoes
    search._boxes.add(echoes)
    return bool(echoes)


ABLATIONS = {
    "first-guesses": Ablation(
        {
            "regression.search._KINDS": defaultdict(lambda: 0.3),
            "regression.search._BY_RANK": (1,) * 4,
            "regression.search._IF_IDLE": 1,
        }
    ),
    "second-view": Ablation(
        {"regression.search.Search._slopes_before_curves": lambda search: 0 * search.working.slopes}
    ),
    "latents": Ablation({"nuisance.propensity.latents_of": lambda *_: []}),
    "echoes": Ablation({"regression.search.Search._add_echoes": _admit_echoes}),
    "certain-regions": Ablation(
        {"dynamics.responses.Response.certain_regions": lambda response: ([], response)}
    ),
    "boundaries": Ablation({"qlearning.automatic.is_intricate": lambda _: False}),
    "marking-down": Ablation({"model.q_function.rarities": lambda counts, **_: 0 * counts}),
    "deference": Ablation({"qlearning.deference.deferring": lambda *_: None}),
    "calibration": Ablation({"base.settings.CALIBRATION": 1.0}),
    "undersmoothing": Ablation(
        {
            f"base.settings.{name}": 1.0
            for name in ("Q_SHRINKAGE", "WEIGHT_SHRINKAGE", "WEIGHT_SHRINKAGE_IF_FIXED")
        },
        averages=True,
    ),
    "unseen-events": Ablation({"base.settings.ADDED_EVENTS": 0.0}, averages=True),
    "fold-variance": Ablation({"inference.variance.fold_variance": lambda _: 0.0}, gains=True),
    "slope": Ablation({"qlearning.fitted_q._STEEPEST": 1.0}, learner="trees"),
}


@contextmanager
def patched(replaced: dict[str, Any]) -> Iterator[None]:
    """Replaces each name, also in every module that has imported it."""
    for public in dir(ggq):
        getattr(ggq, public)
    modules = [x for name, x in sys.modules.items() if name.startswith("offline_ggq.")]
    with ExitStack() as patches:
        for target, value in replaced.items():
            path, _, name = f"offline_ggq.{target}".rpartition(".")
            original = getattr(owner := resolve_name(path), name)
            importers = (
                [] if name[0] == "_" else [x for x in modules if vars(x).get(name) is original]
            )
            for holder in {owner, *importers}:
                patches.enter_context(mock.patch.object(holder, name, value))
        yield


def scores_on(names: tuple[str, ...], problem: int) -> dict[str, dict[str, Any]]:
    """One problem's scores without each heuristic, and under each learner's name with them all."""
    chosen = {name: ABLATIONS[name] for name in names}
    for learner in {x.learner for x in chosen.values()}:
        its_ablations = [x for x in chosen.values() if x.learner == learner]
        chosen[learner] = Ablation(
            {}, learner, any(x.averages for x in its_ablations), any(x.gains for x in its_ablations)
        )
    scores = {}
    for name, (replaced, learner, averages, gains) in chosen.items():
        with patched(replaced):
            scores[name] = score(LEARNERS[learner], problem, averages=averages, gains=gains)
    return scores


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("names", metavar="[HEURISTIC]...", nargs=-1, type=click.Choice([*ABLATIONS]))
@click.option("--count", type=click.IntRange(2, 1000), default=80, help="How many problems.")
@click.option("--jobs", default=-1, help="Processes, or -1 for one on each core.")
def main(names: tuple[str, ...], count: int, jobs: int) -> None:
    # joblib replaces a worker whose memory has grown, as after a large problem. Nothing is lost.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs")
    names = names or (*ABLATIONS,)
    runs = [x for _, x in Workers(jobs).as_finished(partial(scores_on, names), range(count))]

    def table(name: str) -> pd.DataFrame:
        rows = pd.DataFrame([run[name] for run in runs]).set_index("problem").sort_index()
        for problem, error in rows.get("error", pd.Series()).dropna().items():
            click.echo(f"{name} raised on problem {problem}: {error}")
        return rows.reindex(columns=[*store.COLUMNS, "gain coverage"])

    losses = {}
    for name in names:
        pair = table(name), table(ABLATIONS[name].learner)
        losses[name] = tables.differences(*pair)
        losses[name]["gain's coverage"] = tables.mean_difference(*pair, "gain coverage")
    click.echo(f"Problems 0 to {count - 1}. ± is a standard error.\n")
    click.echo(pd.DataFrame(losses).loc[_SHOWN].T.to_string())


if __name__ == "__main__":
    main()
