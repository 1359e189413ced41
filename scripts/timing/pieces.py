"""Lines that time a piece of work in this process, warm and on one thread."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

import diabetes_env
import offline_ggq as ggq
from offline_ggq.base.parallel import Workers
from offline_ggq.data.transitions import usable
from offline_ggq.qlearning.linear.objective import Objective
from offline_ggq.qlearning.linear.stochastic import one_pass
from offline_ggq.qlearning.linear_ggq import build_features
from offline_ggq.studies.paper import logged_cohort
from offline_ggq.studies.scenarios import USUAL_LOGS
from references import DenseProblem, plain_fitted_q
from timing.costs import Line, Measure, Work, cost_of
from validation.testbed.catalogue import combinations
from validation.testbed.marker import Marker
from validation.testbed.problem import Sepsis

# The work, and its reference.
Pair = tuple[Work, Work]
GAMMA, PLACES, STEPS = 0.6, 4096, 20
PAPER, CHOICE = "Diabetes-v0", "DiabetesChoice-v0"


def lines() -> Iterator[Line]:
    yield line("step", 1, single_steps, PAPER)
    yield line("vector step", 0.75, vector_steps, PAPER, 2, (3, 2))
    yield line("collect", 0.2, collecting)
    yield line("exact solve", 5, exact_solve)
    yield line("default fit", 3, default_fit)
    yield line("stochastic pass", 20, stochastic_pass)
    yield line("exact regret", 1, regret, PAPER)
    yield line("choice: step", 1, single_steps, CHOICE)
    yield line("choice: vector", 0.5, vector_steps, CHOICE, 6, (1, 6))
    yield line("choice: regret", 0.1, regret, CHOICE)
    yield line("sepsis", 0.2, rivals, partial(Sepsis, 10_000))
    yield line("16 actions", 0.2, rivals, partial(combinations, 9000))
    yield line("10 × the rows", 0.1, tenfold)
    for name in ("paper", "side effects"):
        yield line(f"aid: {name}", 0.5, aid, partial(USUAL_LOGS[name], 2000), GAMMA)
    yield line("aid: choice", 0.5, aid, partial(USUAL_LOGS["choice"], 500), 0.9)
    yield line("aid: sepsis", 0.5, aid, Sepsis(1000).cohort, Sepsis.gamma)
    yield line("aid: marker", 0.5, aid, Marker().cohort, Marker.gamma)
    yield line("--help", 0.5, helping)


def line(title: str, target: float, pair: Callable[..., Pair], *arguments: Any) -> Line:
    def prepare() -> tuple[Measure, Measure]:
        work, reference = pair(*arguments)
        # Once untimed, to warm them up.
        work()
        reference()
        return partial(cost_of, work), partial(cost_of, reference)

    return Line(title, target, prepare)


def stepping(env_id: str) -> Work:
    env: Any = gymnasium.make(env_id)
    actions = np.random.default_rng(0).integers(env.action_space.n, size=20_000).tolist()

    def work() -> None:
        env.reset(seed=0)
        for action in actions:
            if any(env.step(action)[2:4]):
                env.reset()

    return work


def drawing(steps: int, counts: tuple[int, int] = (3, 2)) -> Work:
    """`counts` are those of the normal and the uniform draws for each patient."""
    rng, (normals, uniforms) = np.random.default_rng(0), (np.empty((PLACES, x)) for x in counts)
    return lambda: [
        (rng.standard_normal(out=normals), rng.random(out=uniforms)) for _ in range(steps)
    ]


def command(*arguments: Any) -> Work:
    return lambda: subprocess.run(arguments, check=True, capture_output=True)


@cache
def cohort(env_id: str) -> ggq.Transitions:
    env = gymnasium.make(env_id)
    if env_id == PAPER:
        return logged_cohort(env, 2000, 0)
    return ggq.collect(env, diabetes_env.usual_care, patients=2000, seed=0)


def single_steps(env_id: str) -> Pair:
    return stepping(env_id), stepping("CartPole-v1")


def vector_steps(env_id: str, choices: int, counts: tuple[int, int]) -> Pair:
    many = gymnasium.make_vec(env_id, PLACES)
    many.reset(seed=0)
    actions = np.random.default_rng(0).integers(choices, size=(500, PLACES))
    return lambda: [many.step(x)[1][0] for x in actions], drawing(len(actions), counts)


def collecting() -> Pair:
    env = gymnasium.make(PAPER)
    return lambda: logged_cohort(env, 500_000, 0), drawing(500_000 * STEPS // PLACES)


def exact_solve() -> Pair:
    data = cohort(PAPER)
    features = build_features(ggq.PaperFeatures(), usable(data, GAMMA), GAMMA, None)
    return (
        lambda: ggq.GGQ(GAMMA, features=features).fit(data),
        lambda: DenseProblem(data, features.basis, GAMMA).solve(),
    )


def default_fit() -> Pair:
    data = cohort(PAPER)
    return partial(ggq.GGQ(GAMMA).fit, data), partial(plain_fitted_q, data, GAMMA, rounds=10)


def stochastic_pass() -> Pair:
    log = usable(data := cohort(PAPER), GAMMA)
    features = build_features(ggq.PaperFeatures(), log, GAMMA, None)
    objective = Objective(log, features, GAMMA, Workers(1))
    dense, steps = DenseProblem(data, features.basis, GAMMA), np.full(objective.size, 0.01)
    return (
        lambda: one_pass(objective, steps, steps, 0 * steps, 0 * steps),
        lambda: dense.one_pass(0.01, 0.01, *np.zeros((2, len(dense.kept)))),
    )


def regret(env_id: str) -> Pair:
    fitting = partial(ggq.GGQ(GAMMA).fit, cohort(env_id))
    return partial(diabetes_env.exact_regret, gymnasium.make(env_id), fitting(), GAMMA), fitting


def rivals(make_problem: Callable[[], Any]) -> Pair:
    problem = make_problem()
    data, gamma = problem.cohort(10_000), problem.gamma
    baseline = partial(ggq.fit_baseline, "fitted Q iteration", data, gamma, max_leaf_nodes=16)
    return partial(ggq.GGQ(gamma).fit, data, jobs=1), baseline


def tenfold() -> Pair:
    large, small = combinations(9000), combinations(900)
    fit = ggq.GGQ(large.gamma).fit
    return partial(fit, large.cohort(10_000), jobs=1), partial(fit, small.cohort(10_000))


def aid(cohort_with_seed: Callable[[int], ggq.Transitions], gamma: float) -> Pair:
    """The default fit beside the same fit without a simulator."""
    data = cohort_with_seed(10_000)
    aided, unaided = ggq.GGQ(gamma), ggq.GGQ(gamma, simulator=False)
    return partial(aided.fit, data, jobs=1), partial(unaided.fit, data, jobs=1)


def helping() -> Pair:
    program = Path(sys.executable).with_name("offline-ggq")
    return command(program, "--help"), command(sys.executable, "-c", "import numpy")


def start_up() -> float:
    """What importing Numba and loading its cached code add to a new process that fits once."""
    code = """
import time, numpy, scipy.sparse, scipy.linalg
clock = [time.perf_counter()]
import numba
clock.append(time.perf_counter())
import gymnasium, diabetes_env
from offline_ggq import GGQ
from offline_ggq import collect
for _ in range(2):
    clock.append(time.perf_counter())
    GGQ(0.6).fit(collect(gymnasium.make("Diabetes-v0"), patients=200, seed=0))
    clock.append(time.perf_counter())
importing, _, first, _, second = numpy.diff(clock)
print(importing + first - second)
"""
    return float(command(sys.executable, "-c", code)().stdout)
