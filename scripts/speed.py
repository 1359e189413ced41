"""Times each piece of work beside its reference: warm, on one thread, the median of several."""

import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import click
import gymnasium
import numpy as np
from threadpoolctl import threadpool_limits

import diabetes_env
import offline_ggq as ggq
from offline_ggq.base.parallel import Workers
from offline_ggq.data.transitions import usable
from offline_ggq.qlearning.features import build_features
from offline_ggq.qlearning.linear.objective import Objective
from offline_ggq.qlearning.linear.stochastic import one_pass
from offline_ggq.studies.baselines.averaged import averaged_fitted_q
from offline_ggq.studies.paper import logged_cohort
from offline_ggq.studies.scenarios import SCENARIOS
from offline_ggq.studies.sepsis import Sepsis
from references import DenseProblem, plain_fitted_q
from validation.testbed.catalogue import combinations
from validation.testbed.marker import Marker

Work = Callable[[], Any]
# A title, the least acceptable speed as a multiple of the reference's, the work, the reference.
Line = tuple[str, float, Work, Work]
GAMMA, PLACES, STEPS = 0.6, 4096, 20
CHOICE = "DiabetesChoice-v0"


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


def lines() -> Iterator[Line]:
    env, many = gymnasium.make("Diabetes-v0"), gymnasium.make_vec("Diabetes-v0", PLACES)
    yield "step", 1, stepping("Diabetes-v0"), stepping("CartPole-v1")
    many.reset(seed=0)
    actions = np.random.default_rng(0).integers(2, size=(500, PLACES))
    yield "vector step", 0.6, lambda: [many.step(x)[1][0] for x in actions], drawing(len(actions))
    yield "collect", 0.2, lambda: logged_cohort(env, 500_000, 0), drawing(500_000 * STEPS // PLACES)

    data = logged_cohort(env, 2000, 0)
    log = usable(data, GAMMA)
    features = build_features(ggq.PaperFeatures(), log, GAMMA, None)
    yield (
        "exact solve",
        5,
        lambda: ggq.GGQ(GAMMA, features=features).fit(data),
        lambda: DenseProblem(data, features.basis, GAMMA).solve(),
    )
    default = ggq.GGQ(GAMMA)
    yield (
        "default fit",
        4,
        lambda: default.fit(data),
        lambda: plain_fitted_q(data, GAMMA, rounds=10),
    )
    objective, dense = (
        Objective(log, features, GAMMA, Workers(1)),
        DenseProblem(data, features.basis, GAMMA),
    )
    steps = np.full(objective.size, 0.01)
    yield (
        "stochastic pass",
        20,
        lambda: one_pass(objective, steps, steps, 0 * steps, 0 * steps),
        lambda: dense.one_pass(0.01, 0.01, *np.zeros((2, len(dense.kept)))),
    )
    fit = default.fit(data)
    yield (
        "exact regret",
        1,
        lambda: diabetes_env.exact_regret(env, fit, GAMMA),
        lambda: default.fit(data),
    )
    yield from choice_lines()
    yield from rival_lines()
    yield from simulator_lines()
    own = Path(sys.executable).with_name("offline-ggq")
    yield "--help", 0.5, command(own, "--help"), command(sys.executable, "-c", "import numpy")


def choice_lines() -> Iterator[Line]:
    env, many = gymnasium.make(CHOICE), gymnasium.make_vec(CHOICE, PLACES)
    yield "choice: step", 1, stepping(CHOICE), stepping("CartPole-v1")
    many.reset(seed=0)
    actions = np.random.default_rng(0).integers(6, size=(500, PLACES))
    draws = drawing(len(actions), (1, 6))
    yield "choice: vector", 0.5, lambda: [many.step(x)[1][0] for x in actions], draws
    data = ggq.collect(env, diabetes_env.usual_care, patients=2000, seed=0)
    fit = ggq.GGQ(GAMMA).fit(data)
    scoring = partial(diabetes_env.exact_regret, env, fit, GAMMA)
    yield "choice: regret", 0.1, scoring, partial(ggq.GGQ(GAMMA).fit, data)


def rival_lines() -> Iterator[Line]:
    for title, problem in (("sepsis", Sepsis(10_000)), ("16 actions", combinations(9000))):
        data, gamma = problem.cohort(10_000), problem.gamma
        fit = partial(ggq.GGQ(gamma).fit, data, jobs=1)
        yield title, 0.2, fit, partial(averaged_fitted_q, data, gamma, 0)
    yield "10 × the rows", 0.1, fit, partial(ggq.GGQ(gamma).fit, combinations(900).cohort(10_000))


def simulator_lines() -> Iterator[Line]:
    """The default fit beside the same fit without a simulator."""
    cases = {
        f"aid: {name}": (SCENARIOS[name].cohort(2000, 10_000), GAMMA)
        for name in ("paper", "side effects")
    }
    cases["aid: choice"] = SCENARIOS["choice"].cohort(500, 10_000), 0.9
    cases["aid: sepsis"] = Sepsis(1000).cohort(10_000), Sepsis.gamma
    cases["aid: marker"] = Marker().cohort(10_000), Marker.gamma
    for title, (data, gamma) in cases.items():
        aided, unaided = ggq.GGQ(gamma), ggq.GGQ(gamma, simulator=False)
        yield title, 0.5, partial(aided.fit, data, jobs=1), partial(unaided.fit, data, jobs=1)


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


def seconds(work: Work) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


@click.command(help=__doc__)
@click.argument("only", nargs=-1)
@click.option("--repeats", default=7, show_default=True)
def main(only: tuple[str, ...], repeats: int) -> None:
    click.echo(f"{'work':18}{'seconds':>10}{'reference':>11}{'speed':>8}{'target':>8}")
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=ggq.FitWarning):
        for title, target, work, reference in (x for x in lines() if not only or x[0] in only):
            # In turns, so that a change in the machine's speed falls on both.
            pairs = [(seconds(work), seconds(reference)) for _ in range(repeats + 1)][1:]
            own, other = map(statistics.median, zip(*pairs, strict=True))
            verdict = "" if other / own >= target else "  MISSED"
            click.echo(f"{title:18}{own:10.4f}{other:11.4f}{other / own:7.2f}×{target:7}×{verdict}")
        if not only:
            click.echo(f"Compiled code adds {start_up():.2f} s to a new process.")


if __name__ == "__main__":
    main()
