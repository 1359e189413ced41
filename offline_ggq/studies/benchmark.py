"""Exact regret on four problems, for GGQ, the baselines and any agent of the user's.

All the methods learn from the same cohorts, so their regrets are compared in pairs.
"""

import inspect
import tempfile
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from importlib.util import find_spec
from itertools import product
from typing import Any

import cloudpickle
import joblib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from offline_ggq.base.errors import checked_count, checked_gamma, unknown
from offline_ggq.base.files import PathLike
from offline_ggq.base.parallel import Workers
from offline_ggq.base.settings import SIGNIFICANT
from offline_ggq.report.figures import COLOURS, save_figure
from offline_ggq.studies import paper
from offline_ggq.studies.checkpoints import Study
from offline_ggq.studies.methods import DEFAULT, METHODS, REFERENCES, Method, Setting, given, run
from offline_ggq.studies.scenarios import OPTIMUM, SCENARIOS
from offline_ggq.tables.writing import csv_text

# Two streams of seeds, so that no method is reported on a cohort that chose its settings.
_REPORT, _SEARCH = 0, 1
# The cohorts for each reported setting, and for each that is searched. Networks are slow to train.
_SEEDS, _NEURAL_SEEDS = 50, 5
_SEARCH_SEEDS, _NEURAL_SEARCH_SEEDS = 3, 2
# An offline network's gradient steps in a quick run.
_QUICK_STEPS = 300
# A regret can be 0, and the figure's axis is logarithmic.
_FLOOR = 1e-4
_KEYS = ["scenario", "gamma", "n"]
_QUICK = "QUICK RUN: too small to compare the methods"


def benchmark(
    agents: Any = None,
    out: PathLike | None = None,
    *,
    methods: Sequence[str] | None = None,
    scenarios: Sequence[str] | None = None,
    sizes: Sequence[int] | None = None,
    discounts: Sequence[float] | None = None,
    seeds: int | None = None,
    quick: bool = False,
    seed: int = 0,
    jobs: int = -1,
    client: Any = None,
) -> pd.DataFrame:
    """Score GGQ, the baselines and your own agents by their exact regret, on the same cohorts.

    Args:
        agents: Your own: an object with `predict`, a function from `Transitions` to one, or a dict
            of either by name. A function gets `gamma` and `seed` if it takes them.
        out: A folder for the tables, the figure and the checkpoints. A second call resumes.
        methods: The built-in methods to run, by default all. The reference rules always run.
        scenarios: Any of `"paper"`, `"side effects"`, `"choice"` and `"sepsis"`. By default all
            run, but with `agents` only the first two, which share their observations and actions.
        sizes: The numbers of patients, by default 500, 2,000 and 5,000.
        discounts: By default 0.6 and 0.9, and 0.99 for sepsis.
        seeds: The cohorts for each setting. By default there are 50, and neural agents get 5.
        quick: Use small cohorts, few seeds and no search, to see that everything runs.
        seed: Seeds every draw.
        jobs: The local processes. By default each core has one.
        client: A Dask client, whose workers then do the runs. The results are the same.

    Returns:
        A row for each run. For a fit of this package, `kind` is the kind of its Q.

    Raises:
        InputError: If a method or a scenario is unknown, or the folder holds another study.
    """
    sizes = sizes or ((200, 400) if quick else (500, *paper.SIZES))
    sizes = [checked_count("a size", n, 50) for n in sizes]
    discounts = [*map(checked_gamma, discounts or ())]
    seeds = checked_count("seeds", (3 if quick else _SEEDS) if seeds is None else seeds)
    chosen, marks = _methods(methods, agents)
    named = _known("scenario", () if scenarios is None else scenarios, SCENARIOS)
    scenarios = named or _default_scenarios(chosen, bool(marks))
    with tempfile.TemporaryDirectory() if out is None else nullcontext(out) as folder:
        fixed = {"study": "benchmark", "seed": checked_count("seed", seed, 0), "quick": quick}
        study = Study(folder, fixed, Workers(jobs, client))
        best = {} if quick else _search(study, chosen, scenarios, seed)
        runs, rows = {}, {}
        for (name, method), scenario in product(chosen.items(), scenarios):
            if scenario not in method.scenarios:
                continue
            settings = best.get((name, SCENARIOS[scenario].family), method.candidates[0])
            if quick and "steps" in settings:
                settings = settings | {"steps": _QUICK_STEPS}
            gammas = discounts or SCENARIOS[scenario].discounts[: 1 if quick else None]
            for gamma, n, replicate in _cohorts(method, gammas, sizes, seeds, quick=quick):
                setting = Setting(scenario, gamma, n, (seed, _REPORT, n or 0, replicate))
                key = f"{name}{marks.get(name, '')} | {tuple(setting)} | {settings}"
                runs[key] = partial(run, method, setting, settings)
                rows[key] = {"method": name, "scenario": scenario, "gamma": gamma, "n": n}
                rows[key] |= {"seed": replicate, "quick": quick}
        results = study.run("Benchmark", runs)
        table = pd.DataFrame([rows[key] | results[key] for key in runs]).astype({"n": "Int64"})
        # The checkpoints of release 0.1 do not record the kind.
        table["kind"] = table.get("kind")
        if out is not None:
            study.write("results.csv", csv_text(table))
            study.write("summary.csv", csv_text(summary(table)))
            study.write("table.md", markdown(table))
            save_figure(_figure(table), study.folder / "regret.png")
    return table


def _cohorts(
    method: Method, gammas: Sequence[float], sizes: Sequence[int], seeds: int, *, quick: bool
) -> Iterator[tuple[float, int | None, int]]:
    """The discount, the size and the number of each cohort that a method learns from.

    A neural agent gets one size, the nearest to that at which the settings are searched. The
    tenfold online budget gets only the first discount.
    """
    if method.fixed:
        return product(gammas, [None], [0])
    if method.neural:
        sizes = [min(sizes, key=lambda n: abs(n - (0 if quick else paper.SIZES[0])))]
        seeds = min(seeds, 1 if quick else _NEURAL_SEEDS)
    return product(gammas[: 1 if method.budget > 1 else None], sizes, range(seeds))


def _known(kind: str, names: Sequence[str], known: Collection[str]) -> list[str]:
    """Each name once. A single name may come without a list."""
    names = [names] if isinstance(names, str) else names
    for name in names:
        if name not in known:
            raise unknown(kind, name, known)
    return [*dict.fromkeys(names)]


def _default_scenarios(methods: dict[str, Method], has_agents: bool) -> list[str]:
    learners = [method for method in methods.values() if not method.fixed]
    if has_agents or not learners:
        return [*paper.SCENARIOS]
    return [name for name in SCENARIOS if any(name in x.scenarios for x in learners)]


def _methods(names: Sequence[str] | None, agents: Any) -> tuple[dict[str, Method], dict[str, str]]:
    """The methods by name, and a mark for each of the user's that changes when it does."""
    names = [*METHODS] if names is None else _known("method", names, METHODS)
    chosen = {name: method for name, method in METHODS.items() if name in names}
    if any(x.neural for x in chosen.values()) and not all(map(find_spec, ("torch", "sb3_contrib"))):
        chosen = {name: method for name, method in chosen.items() if not method.neural}
        warnings.warn(
            "The neural baselines are left out. To run them: pip install 'offline-ggq[baselines]'",
            stacklevel=3,
        )
    if not isinstance(agents, Mapping):
        agents = {} if agents is None else {"your agent": agents}
    users = {name: given(name, agent) for name, agent in agents.items()}
    return users | chosen | REFERENCES, {name: _mark(agent) for name, agent in agents.items()}


def _mark(agent: Any) -> str:
    """A hash of the agent and its source, so that a changed agent is not read from a checkpoint."""
    parts = [joblib.hash(cloudpickle.dumps(agent))]
    with suppress(OSError, TypeError):
        parts.append(inspect.getsource(agent if inspect.isroutine(agent) else type(agent)))
    return f" {joblib.hash(parts)}"


def _search(
    study: Study, methods: dict[str, Method], scenarios: Sequence[str], seed: int
) -> dict[tuple[str, str], dict[str, Any]]:
    """By baseline and family, the settings with the least regret on separate cohorts."""
    families = {SCENARIOS[name].family for name in scenarios}
    runs, rows = {}, []
    for (name, method), (place, scenario) in product(methods.items(), SCENARIOS.items()):
        if len(method.candidates) == 1 or scenario.family not in families:
            continue
        count = _NEURAL_SEARCH_SEEDS if method.neural else _SEARCH_SEEDS
        for settings, replicate in product(method.candidates, range(count)):
            seeds = (seed, _SEARCH, replicate)
            setting = Setting(place, scenario.discounts[0], paper.SIZES[0], seeds)
            key = f"search: {name} | {tuple(setting)} | {settings}"
            runs[key] = partial(run, method, setting, settings, simulate=False)
            rows.append({"method": name, "family": scenario.family, "settings": str(settings)})
    if not runs:
        return {}
    regrets = [x["regret"] for x in study.run("Search", runs).values()]
    means = pd.DataFrame(rows).assign(regret=regrets).groupby([*rows[0]], sort=False).mean()
    study.write("search.csv", csv_text(means.reset_index()))
    groups: Any = means["regret"].groupby(["method", "family"])
    return {(name, family): methods[name].candidates[x.argmin()] for (name, family), x in groups}


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    """Mean regret with its 95% t interval, and its excess over GGQ's on the same cohorts."""
    default = runs[runs["method"] == DEFAULT].set_index([*_KEYS, "seed"])["regret"]
    paired = runs.join(default.rename("default"), on=[*_KEYS, "seed"])
    rows = []
    for key, group in paired.groupby(["method", *_KEYS], sort=False, dropna=False):
        mean, reach = _interval(group["regret"])
        excess, excess_reach = _interval(group["regret"] - group["default"])
        row = dict(zip(["method", *_KEYS], key, strict=True))
        row |= {"seeds": len(group), "regret": mean, "lower": mean - reach, "upper": mean + reach}
        row |= {"over_ggq": excess, "over_ggq_upper": excess + excess_reach}
        row |= {"seconds": group["seconds"].mean(), "quick": group["quick"].any()}
        rows.append(row | {"kind": _kinds(group["kind"])})
    return pd.DataFrame(rows).astype({"n": "Int64"})


def markdown(runs: pd.DataFrame) -> str:
    """A table of mean regrets for each discount."""
    sections = [f"**{_QUICK}.**"] if runs["quick"].any() else []
    sections.append(
        "Mean regret ± half its 95% interval. † is lower than GGQ's mean; ‡ is lower with a "
        "paired 95% interval that excludes 0. In brackets is the kind of Q that GGQ chose."
    )
    for gamma, table in summary(runs).groupby("gamma"):
        sizes = sorted(table["n"].dropna().unique()) or [None]
        places = [*product(table["scenario"].unique(), sizes)]
        heads = [f"{scenario}, {n:,}" if n else scenario for scenario, n in places]
        lines = [f"| discount {gamma} | {' | '.join(heads)} |", "|---" * (len(heads) + 1) + "|"]
        for method in table["method"].unique():
            name = str(method).replace("|", "\\|").replace("<", "&lt;")
            lines.append(f"| {name} | {' | '.join(_cell(table, method, *x) for x in places)} |")
        sections.append("\n".join(lines))
    return "\n\n".join(sections) + "\n"


def _figure(runs: pd.DataFrame) -> Figure:
    """Regret by the size of the cohort, with a panel for each scenario and discount."""
    table = summary(runs[runs["method"] != OPTIMUM])
    places = [*dict.fromkeys(zip(table["gamma"], table["scenario"], strict=True))]
    places.sort(key=lambda place: place[0])
    across = min(len(places), max(table.groupby("gamma")["scenario"].nunique().max(), 2))
    down = -(-len(places) // across)
    drawing = Figure(figsize=(3 + 3.4 * across, 1 + 3.1 * down), layout="constrained")
    panels = [drawing.add_subplot(down, across, i + 1) for i in range(len(places))]
    styles, handles = _styles(table), {}
    for key, cells in table.groupby(["gamma", "scenario", "method"], sort=False):
        gamma, scenario, method = key
        panel = panels[places.index((gamma, scenario))]
        mean = cells["regret"].clip(lower=_FLOOR)
        if cells["n"].isna().all():
            handles[method] = panel.axhline(mean.iloc[0], **styles[method])
        else:
            sizes = cells["n"].to_numpy(float)
            handles[method] = panel.plot(sizes, mean, **styles[method])[0]
            if not str(method).startswith("online"):
                low, high = (cells[x].clip(lower=_FLOOR) for x in ("lower", "upper"))
                panel.fill_between(sizes, low, high, color=styles[method]["color"], alpha=0.1, lw=0)
        panel.set(title=f"{scenario}, discount {gamma}", xscale="log", yscale="log")
    sizes = np.array(table["n"].dropna().unique(), float)
    for panel in panels:
        panel.set_xticks(sizes, [f"{n:,.0f}" for n in sizes])
        panel.set_xticks([], minor=True)
    drawing.supxlabel("patients")
    drawing.supylabel(f"exact regret (drawn no lower than {_FLOOR:g})")
    names = [str(name).replace("$", r"\$") for name in handles]
    drawing.legend(handles.values(), names, loc="outside right center", frameon=False)
    if runs["quick"].any():
        drawing.suptitle(_QUICK, color="firebrick")
    return drawing


def _kinds(kinds: pd.Series) -> str:
    """The kinds of Q that were fitted, with their counts if they differ."""
    counts = kinds.value_counts()
    return ", ".join(f"{kind} {n}" if len(counts) > 1 else str(kind) for kind, n in counts.items())


def _interval(values: Any) -> tuple[float, float]:
    """The mean, and half the width of its t interval."""
    return values.mean(), values.sem() * special.stdtrit(len(values) - 1, 1 - SIGNIFICANT / 2)


def _cell(table: pd.DataFrame, method: str, scenario: str, n: int | None) -> str:
    """One entry of the table. A fixed rule has the same at every size."""
    here = table[(table["scenario"] == scenario) & (table["n"].isna() | (table["n"] == (n or 0)))]
    cells, default = (here[here["method"] == name] for name in (method, DEFAULT))
    if cells.empty:
        return ""
    row = cells.iloc[0]
    text = f"{row['regret']:z.4f}"
    if row["seeds"] > 1:
        text += f" ± {row['upper'] - row['regret']:.4f}"
    if method == DEFAULT and row["kind"]:
        text += f" ({row['kind']})"
    if method != OPTIMUM and (row["regret"] < default["regret"]).any():
        text += " ‡" if row["over_ggq_upper"] < 0 else " †"
    return text


def _styles(table: pd.DataFrame) -> dict[Any, dict[str, Any]]:
    """Each method's line. An online agent has one colour at both budgets."""
    fixed = table["n"].isna().groupby(table["method"], sort=False).all()
    learned = [str(name) for name in fixed.index[~fixed] if name != DEFAULT]
    families = [*dict.fromkeys(name.replace("10×", "1×") for name in learned)]
    palette = [*COLOURS[:-1], "#7F3C8D", "#8C564B", "#808000"]
    styles = {DEFAULT: {"color": "black", "lw": 2.8, "marker": "o", "zorder": 5}}
    for name in learned:
        colour = palette[families.index(name.replace("10×", "1×")) % len(palette)]
        styles[name] = {"color": colour, "marker": "o", "ms": 4}
        if name.startswith("online"):
            star, dashes = {"ls": "", "marker": "*", "ms": 11}, {"ls": "--", "lw": 1}
            styles[name] |= star if "10×" in name else dashes
    for i, name in enumerate(fixed.index[fixed]):
        styles[name] = {"color": "grey", "lw": 1, "ls": ("-", ":", "-.", "--")[i % 4]}
    return styles
