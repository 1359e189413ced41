"""The experiments of Ertefaie (arXiv:1406.0764), run again: each figure beside its numbers.

First come the experiments, which each turn one cohort into numbers, then the tables that sum
over cohorts, and last their figures. A column that ends in `_mcse` is a Monte Carlo standard error.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

import diabetes_env
import offline_ggq as ggq
from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import checked_count
from offline_ggq.base.files import PathLike
from offline_ggq.base.parallel import Workers
from offline_ggq.base.settings import SIGNIFICANT
from offline_ggq.data.transitions import usable
from offline_ggq.features.bases import Features
from offline_ggq.model.expressions import Pairs
from offline_ggq.qlearning.linear.objective import Objective
from offline_ggq.qlearning.linear.stochastic import solve_stochastically
from offline_ggq.qlearning.linear_ggq import build_features
from offline_ggq.report.figures import BLUE, VERMILION, save_figure
from offline_ggq.simulation.rollouts import returns_by_start
from offline_ggq.studies import paper
from offline_ggq.studies.checkpoints import Study
from offline_ggq.tables.writing import csv_text

Result = dict[str, Any]
# Each cohort's result, and the pieces of one table.
Cohorts = list[Any]
Parts = Iterator[pd.DataFrame]

# The paper's discount, and those of its figure S4.
_GAMMA, _DISCOUNTS = 0.6, (0.1, 0.3, 0.6, 0.9)
# The paper's step sizes, with the M and K that it reports for each.
_STEP_SETTINGS = {
    ("log", 0.05): (0.007, 14.03),
    ("log", 0.025): (0.011, 13.22),
    ("log", 0.01): (0.025, 12.86),
    ("three-quarters", 0.05): (0.007, 21.35),
    ("three-quarters", 0.025): (0.008, 20.66),
    ("three-quarters", 0.01): (0.017, 19.44),
    ("one-third", 0.05): (0.007, 21.77),
    ("one-third", 0.01): (0.018, 19.45),
}
# The paper does not give its stopping constant. This one makes K about 14 for its first setting.
_TOLERANCE, _MOST_PASSES = 0.012, 60
# The paper's figures show the A1c categories in which there is a choice.
_CATEGORIES = paper.choice_categories()
_CELLS = [(*stratum, category) for stratum in paper.STRATA for category in _CATEGORIES]
_STATES = pd.DataFrame(_CELLS, columns=["nat", "discontinued", "a1c_category"])
# The patients who place the features' centres, and the rollouts from each state.
_CENTRE_PATIENTS, _EPISODES_A_STATE = 10_000, 128
# Each kind of cohort has its stream of seeds.
_CENTRES, _LARGE, _COHORT = range(3)
# The top of the axis for ratios of spreads. A diverged solver would otherwise flatten the rest.
_MOST_RATIO = 2.5
_INTERVAL: dict[str, Any] = {"fmt": "o", "color": BLUE, "label": "median 95% interval"}
_LIMIT: dict[str, Any] = {"color": VERMILION, "label": "large-sample limit"}
_AXIS = "(drugs tried, last stopped, A1c category)"
_LABELS = [str(cell) for cell in _CELLS]


def _points(within: list[float], offsets: Floats) -> Floats:
    """Observations for each state: at some shares of its A1c category, and some bp and weight."""
    rows = []
    for (nat, stopped, category), share, bp, weight in product(_CELLS, within, offsets, offsets):
        a1c = np.interp(share, (0, 1), _CATEGORIES[category])
        rows.append((nat, stopped, a1c, paper.MEAN_BP + bp, paper.MEAN_WEIGHT + weight))
    return np.array(rows)


def _by_state(values: Any) -> Any:
    """The mean over each state's points."""
    return np.reshape(values, (len(_CELLS), -1, *np.shape(values)[1:])).mean(axis=1)


# Each state stands for evenly spread points. bp and weight have a standard deviation of 1.
_SPREAD = _points([0.25, 0.75], special.ndtri((np.arange(4) + 0.5) / 4))
_MIDDLES = _by_state(_SPREAD)


class _Scale(NamedTuple):
    """Cohorts; those of them with rollouts, or for each discount; and the large one's patients."""

    cohorts: int
    some: int
    large: int


def reproduce(
    out: PathLike, *, quick: bool = False, seed: int = 0, jobs: int = -1, client: Any = None
) -> dict[str, pd.DataFrame]:
    """Redo the paper's figures.

    Args:
        out: A folder for the figures, their tables and the checkpoints. A second call resumes.
        quick: Use 4 cohorts in place of 500.
        seed: Seeds every draw.
        jobs: The local processes. By default each core has one.
        client: A Dask client, whose workers then do the runs. The results are the same.

    Returns:
        The table behind each figure, by name.

    Raises:
        InputError: If the folder holds another study.
    """
    settings = {"study": "reproduce", "seed": checked_count("seed", seed, 0), "quick": quick}
    study = Study(out, settings, Workers(jobs, client))
    scale = _Scale(4, 2, 20_000) if quick else _Scale(500, 100, 500_000)

    def repeated(what: str, count: int, experiment: Callable[..., Any], *sizes: int) -> Cohorts:
        runs = {f"{what} {i}": partial(experiment, *sizes, seed, i) for i in range(count)}
        return [*study.run(what, runs).values()]

    truth = study.run("Truth", {"truth": partial(_truth, scale.large, seed)})["truth"]
    main = {n: repeated(f"n={n}", scale.cohorts, _both_methods, n, scale.some) for n in paper.SIZES}
    discounts = repeated("Discounts", scale.some, _discounts, paper.SIZES[0])
    steps = repeated("Step sizes", scale.cohorts, _step_sizes, paper.SIZES[0])
    theta = pd.DataFrame({"parameter": truth["names"], "limit": truth["theta"]})
    contrasts = _STATES.assign(limit=truth["limit"], truth=truth["contrast"])
    gains = [_STATES.assign(n=n, **_mean("gain", _stack(x, "gain"))) for n, x in main.items()]
    step_policies, step_spreads, step_summaries = zip(*_by_steps(truth, steps), strict=True)
    outputs: dict[str, tuple[Iterable[pd.DataFrame], Any]] = {
        "figure_1": (_chosen(truth, main), _draw_policies),
        "figure_2": (gains, _draw_gains),
        "figure_3": (_intervals(theta, main, "theta", "se"), _draw_parameters),
        "figure_4": (_intervals(contrasts, main, "contrast", "contrast_se"), _draw_contrasts),
        "figure_s4": (_by_discount(truth, discounts), _draw_policies),
        "figure_s5_policies": (step_policies, _draw_policies),
        "figure_s5_spread": (step_spreads[1:], _draw_spread),
        "table_s5": (step_summaries, None),
    }
    tables = {}
    for name, (parts, draw) in outputs.items():
        tables[name] = pd.concat(parts, ignore_index=True).assign(quick=quick)
        study.write(f"{name}.csv", csv_text(tables[name]))
        if draw is not None:
            figure = draw(tables[name])
            if quick:
                figure.suptitle("QUICK RUN: too small to judge the paper by", color="firebrick")
            save_figure(figure, study.folder / f"{name}.png")
    return tables


def _truth(patients: int, seed: int) -> Result:
    """The exact answers, and what the paper's methods make of one very large cohort."""
    env, side = map(gymnasium.make, paper.SCENARIOS.values())
    limit = _ggq(_cohort("paper", patients, seed, _LARGE), _GAMMA, seed)
    solution, rng = diabetes_env.solve(env, _GAMMA), np.random.default_rng([seed, _LARGE])
    large = paper.large_cohort_policy(env, _GAMMA, patients=patients, seed=rng)
    return {
        "names": limit.params.index,
        "theta": _estimates(limit),
        "limit": _contrasts(limit)[0],
        "contrast": np.diff(solution.q_values(_MIDDLES))[:, 0],
        "exact optimum": _augmenting(solution.policy),
        "true policy": _augmenting(large),
        "by discount": [_augmenting(diabetes_env.optimal_policy(side, x)) for x in _DISCOUNTS],
    }


def _both_methods(patients: int, simulated: int, seed: int, replicate: int) -> Result:
    """Both methods on one cohort. The first few cohorts are also `simulated`, for their values."""
    data = _cohort("paper", patients, seed, _COHORT, patients, replicate)
    classical, fit = paper.classical_value_iteration(data, _GAMMA), _ggq(data, _GAMMA, seed)
    result: Result = {"GGQ": _augmenting(fit), "classical": _augmenting(classical)}
    result |= {"theta": _estimates(fit), "se": fit.std_errors}
    result["contrast"], result["contrast_se"] = _contrasts(fit)
    if replicate < simulated:
        rng = np.random.default_rng([seed, patients, replicate])
        env, episodes = gymnasium.make(paper.SCENARIOS["paper"]), _EPISODES_A_STATE * len(_STATES)
        gains = returns_by_start(env, fit, _GAMMA, episodes, rng, _SPREAD, classical)
        result["gain"] = _by_state(gains.mean(axis=0))
    return result


def _discounts(patients: int, seed: int, replicate: int) -> list[Floats]:
    """Where GGQ adds a drug at each discount, on one cohort with side effects."""
    data = _cohort("side effects", patients, seed, _COHORT, patients, replicate)
    return [_augmenting(_ggq(data, gamma, seed)) for gamma in _DISCOUNTS]


def _step_sizes(patients: int, seed: int, replicate: int) -> list[Result]:
    """What the stochastic solver makes of one cohort, with each of the paper's step sizes."""
    data = usable(_cohort("paper", patients, seed, _COHORT, patients, replicate), _GAMMA)
    features, results = _features(seed), []
    objective = Objective(data, features, _GAMMA, Workers(1))
    at_zero, states = objective(0 * objective.b), data.schema.from_arrays(_SPREAD, None)
    stay, add = (features.basis.design(Pairs(states, np.full(len(states), a))) for a in (0, 1))
    can_stay, can_add = objective.span.covers(stay.matrix), objective.span.covers(add.matrix)
    solver = partial(ggq.StochasticSolver, tolerance=_TOLERANCE, max_passes=_MOST_PASSES)
    for steps, nu in _STEP_SETTINGS:
        solution = solve_stochastically(solver(steps=steps, nu=nu), objective)
        theta = objective.widened(solution.theta)
        result: Result = {"M": solution.objective, "diverged": solution.objective > at_zero}
        result["K"] = solution.iterations
        result["theta"] = np.where(objective.span.estimable, theta, np.nan)
        is_better = (add.matrix - stay.matrix) @ theta > 0
        results.append(result | {"augment": _by_state(can_add & (is_better | ~can_stay))})
    return results


def _cohort(scenario: str, patients: int, *seeds: int) -> ggq.Transitions:
    env = gymnasium.make(paper.SCENARIOS[scenario])
    return paper.logged_cohort(env, patients, np.random.default_rng(seeds))


@cache
def _features(seed: int) -> Features:
    """Centres from one large cohort, so that θ means the same in every other."""
    data = _cohort("paper", _CENTRE_PATIENTS, seed, _CENTRES)
    return build_features(paper.PaperFeatures(), usable(data, _GAMMA), _GAMMA, None)


def _ggq(data: ggq.Transitions, gamma: float, seed: int) -> ggq.GGQResult:
    return ggq.GGQ(gamma, features=_features(seed), covariance="plain").fit(data, jobs=1)


def _estimates(fit: ggq.GGQResult) -> pd.Series:
    return fit.params.mask(fit.params.index.isin(fit.not_estimable))


def _contrasts(fit: ggq.GGQResult) -> list[Floats]:
    """With their errors, as the paper gives them: wherever they exist, supported or not."""
    model, errors = fit._fitted.q_function, fit._fitted.errors
    states = model.schema.from_arrays(_MIDDLES, None)
    stay, add = (model.design(Pairs(states, np.full(len(states), a))) for a in (0, 1))
    change, known = add.matrix - stay.matrix, stay.defined & add.defined
    return [np.where(known, x, np.nan) for x in (change @ model.theta, errors.of(change))]


def _augmenting(policy: Any) -> Any:
    """The share of each state's points at which the policy adds a drug."""
    return _by_state(policy.predict(_SPREAD, action_masks=np.ones((len(_SPREAD), 2)))[0])


def _chosen(truth: Result, main: dict[int, Cohorts]) -> Parts:
    for known, (n, cohorts) in zip(("exact optimum", "true policy"), main.items(), strict=True):
        yield _STATES.assign(policy=known, augment=truth[known])
        for name in ("GGQ", "classical"):
            yield _shares(f"{name}, n = {n:,}", [cohort[name] for cohort in cohorts])


def _by_discount(truth: Result, cohorts: Cohorts) -> Parts:
    for gamma, best in zip(_DISCOUNTS, truth["by discount"], strict=True):
        yield _STATES.assign(policy=f"exact optimum, γ = {gamma}", augment=best)
    for i, gamma in enumerate(_DISCOUNTS):
        yield _shares(f"GGQ, γ = {gamma}", [cohort[i] for cohort in cohorts])


def _by_steps(truth: Result, cohorts: Cohorts) -> Iterator[tuple[pd.DataFrame, ...]]:
    """For each setting the chosen actions, the spread of θ against the first's, and M and K."""
    first = _stack([cohort[0] for cohort in cohorts], "theta").std()
    for i, ((steps, nu), (paper_m, paper_k)) in enumerate(_STEP_SETTINGS.items()):
        results, label = [cohort[i] for cohort in cohorts], f"{steps}, ν = {nu}"
        runs = pd.DataFrame(results)
        settled = runs[~runs["diverged"]]
        if len(settled) < len(runs) / 2:
            label += " (diverged)"
        ratios = _stack(results, "theta").std() / first
        spread = pd.DataFrame({"steps": label, "parameter": truth["names"], "sd_ratio": ratios})
        row = {"steps": steps, "nu": nu, "diverged": len(runs) - len(settled)}
        row |= _mean("M", settled["M"]) | {"M_median": settled["M"].median(), "M_paper": paper_m}
        row |= _mean("K", settled["K"]) | {"K_paper": paper_k}
        yield _shares(label, runs["augment"].tolist()), spread, pd.DataFrame([row])


def _shares(policy: str, cohorts: Cohorts) -> pd.DataFrame:
    """How often a learned policy adds a drug in each state, from its share in each cohort."""
    return _STATES.assign(policy=policy, **_mean("augment", pd.DataFrame(cohorts)))


def _stack(cohorts: Cohorts, key: str) -> pd.DataFrame:
    return pd.DataFrame([cohort[key] for cohort in cohorts if key in cohort], dtype=float)


def _mean(name: str, values: Any) -> dict[str, Any]:
    return {name: values.mean(), f"{name}_mcse": values.sem()}


def _intervals(known: pd.DataFrame, main: dict[int, Cohorts], key: str, se: str) -> Parts:
    """Medians, since a nearly empty block can throw one cohort's estimate anywhere.

    They stand beside the `known` limit and truth. A cohort without an interval does not cover.
    """
    z = special.ndtri(1 - SIGNIFICANT / 2)
    for n, cohorts in main.items():
        estimates, errors = _stack(cohorts, key), _stack(cohorts, se)
        table = known.assign(n=n, estimate=estimates.median(), se=errors.median())
        table["sd"] = estimates.std()
        table["lower"], table["upper"] = (table["estimate"] + x * table["se"] for x in (-z, z))
        table["has_interval"] = errors.notna().mean()
        for target in known.columns.intersection(["limit", "truth"]):
            covers = (estimates - known[target]).abs() <= z * errors
            table = table.assign(**_mean(f"covers_{target}", covers))
        yield table


def _draw_policies(table: pd.DataFrame) -> Figure:
    """The share who add a drug in each state, with a panel for each policy."""
    figure, panels = _grid(table, "policy", 3 if table["policy"].nunique() == 6 else 4, (2.7, 2.8))
    for panel, name, rows in panels:
        shares = rows["augment"].to_numpy().reshape(-1, len(_CATEGORIES))
        image = panel.imshow(100 * shares, cmap="Oranges", vmin=0, vmax=100, aspect="auto")
        for (i, j), share in np.ndenumerate(shares):
            ink = "white" if share > 0.6 else "black"
            panel.text(j, i, f"{100 * share:.0f}", ha="center", va="center", color=ink, size=8)
        ranges = [f"{a:g}-{b:g}" for a, b in _CATEGORIES.values()]
        panel.set_xticks(range(len(ranges)), ranges, size=8)
        panel.set_yticks(range(len(shares)), [f"{n}{', stopped' * d}" for n, d in paper.STRATA])
        panel.set_title(name, size=10)
    figure.colorbar(image, ax=figure.axes, label="% that add a drug", shrink=0.6)
    figure.supxlabel("A1c")
    figure.supylabel("drugs tried")
    return figure


def _draw_gains(table: pd.DataFrame) -> Figure:
    """How far GGQ's value exceeds the classical method's, from each state."""
    figure, panels = _grid(table, "n", 2, (4.2, 6.5))
    for panel, n, rows in panels:
        panel.errorbar(rows["gain"], _LABELS, xerr=2 * rows["gain_mcse"], fmt="o", color=BLUE)
        panel.axvline(0, color="black", linewidth=0.8)
        panel.set(title=f"n = {n:,}", xlabel="value of GGQ less classical, ± 2 SE")
    figure.axes[0].set(ylabel=_AXIS, ylim=(len(_LABELS) - 0.5, -0.5))
    return figure


def _draw_parameters(table: pd.DataFrame) -> Figure:
    """The estimates of θ, beside their limits."""
    figure, panels = _grid(table, "n", 1, (11, 3.2))
    for panel, n, rows in panels:
        places, reach = np.arange(len(rows)), rows["upper"] - rows["estimate"]
        panel.errorbar(places, rows["estimate"], reach, ms=3, **_INTERVAL)
        panel.plot(places, rows["limit"], "*", zorder=3, **_LIMIT)
        blocks = rows["parameter"].str.split(" | ", regex=False).str[0].reset_index(drop=True)
        starts = blocks.drop_duplicates()
        panel.set_xticks(starts.index - 0.5, starts.str.replace(", ", "\n"), ha="left", size=8)
        panel.set_yscale("symlog", linthresh=2)
        panel.set(title=f"n = {n:,}", ylabel="θ")
        panel.grid(axis="x")
    figure.axes[0].legend(ncols=2)
    return figure


def _draw_contrasts(table: pd.DataFrame) -> Figure:
    """The gain from adding a drug in each state, and how often its interval covers."""
    figure, panels = _grid(table, "n", 2, (5.4, 7.5))
    for panel, n, rows in panels:
        reach = rows["upper"] - rows["estimate"]
        panel.errorbar(rows["estimate"], _LABELS, xerr=reach, ms=4, **_INTERVAL)
        panel.plot(rows["limit"], _LABELS, "*", zorder=3, **_LIMIT)
        panel.plot(rows["truth"], _LABELS, "D", ms=4, c="black", zorder=3, label="true contrast")
        panel.axvline(0, color="grey", linewidth=0.8)
        for i, covered in enumerate(rows[["covers_limit", "covers_truth"]].to_numpy()):
            text = " / ".join(f"{100 * share:.0f}" for share in covered)
            panel.text(1.01, i, text, transform=panel.get_yaxis_transform(), va="center", size=8)
        panel.set_title("% covering the limit / the truth →", loc="right", size=9)
        panel.set(xlabel=f"Q(augment) - Q(continue), n = {n:,}", xlim=(-3, 3))
    figure.axes[0].set(ylabel=_AXIS, ylim=(len(_LABELS) - 0.5, -0.5))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _draw_spread(table: pd.DataFrame) -> Figure:
    """How the step sizes change the spread of θ."""
    figure, panels = _grid(table, "steps", 4, (2.8, 2.4))
    for panel, name, rows in panels:
        panel.plot(rows["sd_ratio"].to_numpy(), ".", color=BLUE)
        panel.axhline(1, color="black", linewidth=0.8)
        panel.set_title(name, size=10)
    figure.axes[0].set(ylim=(0, _MOST_RATIO))
    figure.supxlabel("parameter")
    figure.supylabel("SD of θ, over that with log steps and ν = 0.05", size=10)
    return figure


def _grid(table: pd.DataFrame, by: str, across: int, size: Sequence[float]) -> tuple[Figure, Any]:
    """A figure, and for each value of a column its panel, that value and its rows.

    The panels share their vertical axis, and those for the sizes of cohort the other axis too.
    """
    groups, (width, height) = table.groupby(by, sort=False), size
    down = math.ceil(len(groups) / across)
    figure = Figure(figsize=(0.8 + width * across, 0.4 + height * down), layout="constrained")
    panels = figure.subplots(down, across, squeeze=False, sharex=by == "n", sharey=True).ravel()
    for panel in panels[len(groups) :]:
        panel.remove()
    return figure, [(panel, *group) for panel, group in zip(panels, groups, strict=False)]
