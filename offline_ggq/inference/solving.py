"""The steps that GGQ and value iteration share, from a problem to a model."""

from collections.abc import Callable
from typing import NamedTuple

from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.basis import Features
from offline_ggq.inference.caution import Problem, solve_cautiously
from offline_ggq.inference.model import Model
from offline_ggq.inference.shortlist import Shortlist
from offline_ggq.inference.support import DeferredSupport
from offline_ggq.solvers.objective import Solution


class Solved(NamedTuple):
    """A rule without its errors, the patients from whom its features were chosen, and any limits
    that were reached."""

    model: Model
    features: Features
    problem: Problem
    solution: Solution
    sample: Trajectories
    notes: list[str]


def solved(
    sample: Trajectories,
    features: Features,
    pose: Callable[[Shortlist | None], Problem],
    solve: Callable[[Problem], Solution],
    *,
    cautious: bool,
) -> Solved:
    """`pose` sets the problem up under a shortlist, and `solve` solves it as it then stands."""
    support, notes = DeferredSupport(sample, features), [*features.notes]
    shortlist, yardstick = None, None
    if cautious and features.grid is None:
        shortlist, notes = Shortlist(support.for_choices()), notes + support.notes
    problem = pose(shortlist)
    if cautious:
        solution, yardstick, more = solve_cautiously(problem, solve, sample, features, shortlist)
        notes += more
    else:
        solution = solve(problem)
    theta, basis = problem.widened(solution.theta), features.basis
    model = Model(sample.schema, problem.gamma, basis, theta, problem.span, support, yardstick)
    return Solved(model, features, problem, solution, sample, notes)
