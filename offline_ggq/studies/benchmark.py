"""Exact regret on four problems, for GGQ, the baselines and any agent of the user's."""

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
import pandas as pd

from offline_ggq.base.errors import checked_count, checked_gamma, unknown
from offline_ggq.base.files import PathLike
from offline_ggq.base.parallel import Workers
from offline_ggq.report.figures import save_figure
from offline_ggq.studies import paper, standings
from offline_ggq.studies.checkpoints import Study
from offline_ggq.studies.methods import METHODS, REFERENCES, SCENARIOS, Method, Setting, given, run
from offline_ggq.tables.writing import csv_text

_REPORT, _SEARCH = 0, 1
_SEEDS, _NEURAL_SEEDS = 50, 5
_SEARCH_SEEDS, _NEURAL_SEARCH_SEEDS = 3, 2
_QUICK_STEPS = 300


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
    named = [scenarios] if isinstance(scenarios, str) else scenarios or ()
    scenarios = _known("scenario", named, SCENARIOS) or _default_scenarios(chosen, bool(marks))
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
            study.write("summary.csv", csv_text(standings.summary(table)))
            study.write("table.md", standings.markdown(table))
            save_figure(standings.figure(table), study.folder / "regret.png")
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
    parts = [joblib.hash(cloudpickle.dumps(agent))]
    with suppress(OSError, TypeError):
        parts.append(inspect.getsource(agent if inspect.isroutine(agent) else type(agent)))
    return f" {joblib.hash(parts)}"


def _search(
    study: Study, methods: dict[str, Method], scenarios: Sequence[str], seed: int
) -> dict[tuple[str, str], dict[str, Any]]:
    """By baseline and family, the settings with the least regret on cohorts of their own."""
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
