"""Exact regret on the diabetes scenarios, for GGQ, the baselines and any agent of the user's."""

import inspect
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from importlib.util import find_spec
from itertools import product
from typing import Any

import cloudpickle
import joblib
import pandas as pd

from offline_ggq.base.errors import InputError, checked_count, checked_gamma, unknown
from offline_ggq.base.files import PathLike
from offline_ggq.base.parallel import Workers
from offline_ggq.report.figures import save_figure
from offline_ggq.studies import standings
from offline_ggq.studies.checkpoints import Study
from offline_ggq.studies.methods import METHODS, REFERENCES, Method, Setting, given, run
from offline_ggq.studies.paper import SCENARIOS
from offline_ggq.tables.writing import csv_text

_REPORT, _SEARCH = 0, 1
# The settings are searched here. Neural agents get other sizes only at the first discount, and the
# tenfold online budget only here.
_CENTRAL_SIZE, _CENTRAL_GAMMA = 2000, 0.6
_SEEDS, _NEURAL_SEEDS = 50, 5
_SEARCH_SEEDS, _NEURAL_SEARCH_SEEDS = 6, 3


def benchmark(
    agents: Any = None,
    out: PathLike | None = None,
    *,
    methods: Sequence[str] | None = None,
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
        sizes: The numbers of patients, by default 500, 2,000 and 5,000.
        discounts: By default 0.6 and 0.9.
        seeds: The cohorts for each setting. By default there are 50, and neural agents get 5.
        quick: Use small cohorts, few seeds and no search, to see that everything runs.
        seed: Seeds every draw.
        jobs: The local processes. By default each core has one.
        client: A Dask client, whose workers then do the runs. The results are the same.

    Returns:
        A row for each run.

    Raises:
        InputError: If a method is unknown, or the folder holds another study.
    """
    sizes = [
        checked_count("a size", n, 50)
        for n in sizes or ((200, 400) if quick else (500, 2000, 5000))
    ]
    discounts = [*map(checked_gamma, discounts or ((0.6,) if quick else (0.6, 0.9)))]
    seeds = checked_count("seeds", (3 if quick else _SEEDS) if seeds is None else seeds)
    chosen, marks = _methods(methods, agents)
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out
        fixed = {"study": "benchmark", "seed": checked_count("seed", seed, 0), "quick": quick}
        study = Study(folder, fixed, Workers(jobs, client))
        best = {name: method.candidates[0] for name, method in chosen.items()}
        if not quick:
            best |= _search(study, chosen, seed)
        elif "offline DQN" in best:
            best["offline DQN"] = best["offline DQN"] | {"steps": 500}
        central = min(sizes, key=lambda n: abs(n - (0 if quick else _CENTRAL_SIZE)))
        runs, rows = {}, {}
        for (name, method), scenario, gamma in product(chosen.items(), SCENARIOS, discounts):
            if method.budget > 1 and gamma != discounts[0]:
                continue
            thinned = method.budget > 1 or (method.neural and gamma != discounts[0])
            count = min(seeds, 1 if quick else _NEURAL_SEEDS) if method.neural else seeds
            cohorts: list[Any] = [*product([central] if thinned else sizes, range(count))]
            for n, replicate in [(None, 0)] if method.fixed else cohorts:
                setting = Setting(scenario, gamma, n, (seed, _REPORT, n or 0, replicate))
                key = f"{name}{marks.get(name, '')} | {tuple(setting)} | {best[name]}"
                runs[key] = partial(run, method, setting, best[name])
                rows[key] = {"method": name, "scenario": scenario, "gamma": gamma, "n": n}
                rows[key] |= {"seed": replicate, "quick": quick}
        results = study.run("Benchmark", runs)
        table = pd.DataFrame([rows[key] | results[key] for key in runs]).astype({"n": "Int64"})
        if out is not None:
            study.write("results.csv", csv_text(table))
            study.write("summary.csv", csv_text(standings.summary(table)))
            study.write("table.md", standings.markdown(table))
            save_figure(standings.figure(table), study.folder / "regret.png")
    return table


def _methods(names: Sequence[str] | None, agents: Any) -> tuple[dict[str, Method], dict[str, str]]:
    """The methods by name, and a mark for each of the user's that changes when it does."""
    for name in names or ():
        if name not in METHODS:
            raise unknown("method", name, METHODS)
    chosen = {name: METHODS[name] for name in METHODS if names is None or name in names}
    if any(x.neural for x in chosen.values()) and not all(map(find_spec, ("torch", "sb3_contrib"))):
        chosen = {name: method for name, method in chosen.items() if not method.neural}
        warnings.warn(
            "The neural baselines are left out. To run them: pip install 'offline-ggq[baselines]'",
            stacklevel=3,
        )
    if not isinstance(agents, Mapping):
        agents = {} if agents is None else {"your agent": agents}
    for name, agent in agents.items():
        if name in METHODS or name in REFERENCES:
            raise InputError(f"{name!r} is the name of a built-in method; choose another")
        if not (callable(agent) or hasattr(agent, "predict") or hasattr(agent, "probabilities")):
            raise InputError(f"{name!r} must have predict, or be a function of the transitions")
    own = {name: given(agent) for name, agent in agents.items()}
    return own | chosen | REFERENCES, {name: _mark(agent) for name, agent in agents.items()}


def _mark(agent: Any) -> str:
    parts = [joblib.hash(cloudpickle.dumps(agent))]
    with suppress(OSError, TypeError):
        parts.append(inspect.getsource(agent if inspect.isroutine(agent) else type(agent)))
    return f" {joblib.hash(parts)}"


def _search(study: Study, methods: dict[str, Method], seed: int) -> dict[str, dict[str, Any]]:
    """Each baseline's settings with the least mean regret, on cohorts that are not reported."""
    # An online agent's search at the cohort's budget serves the tenfold one too.
    searched = {name: name.replace("10×", "1×") for name, x in methods.items() if x.candidates[1:]}
    runs, rows = {}, []
    for name in dict.fromkeys(searched.values()):
        method = METHODS[name]
        count = _NEURAL_SEARCH_SEEDS if method.neural else _SEARCH_SEEDS
        for settings, scenario, replicate in product(method.candidates, SCENARIOS, range(count)):
            setting = Setting(scenario, _CENTRAL_GAMMA, _CENTRAL_SIZE, (seed, _SEARCH, replicate))
            key = f"search: {name} | {tuple(setting)} | {settings}"
            runs[key] = partial(run, method, setting, settings, simulate=False)
            rows.append({"method": name, "settings": str(settings)})
    if not runs:
        return {}
    table = pd.DataFrame(rows).assign(
        regret=[x["regret"] for x in study.run("Search", runs).values()]
    )
    means = table.groupby(["method", "settings"], sort=False)["regret"].mean().reset_index()
    study.write("search.csv", csv_text(means))
    return {
        name: METHODS[source].candidates[int(means["regret"][means["method"] == source].argmin())]
        for name, source in searched.items()
    }
