"""The environments whose disease is drawn from a number."""

from typing import Any

from diabetes_env.chronic.population import ChronicPopulation
from diabetes_env.chronic.problem import ChronicProblem, problem_numbered
from diabetes_env.env import PatientEnv
from diabetes_env.parameters import EPISODE_STEPS
from diabetes_env.vector import WardEnv, checked_count


class _Drawn:
    """What the single and the vector form both tell of their problem."""

    parameters: ChronicProblem

    @property
    def gamma(self) -> float:
        """The discount for which the treatments were priced."""
        return self.parameters.traits.gamma

    @property
    def traits(self) -> dict[str, Any]:
        """What was drawn, such as the kind of practice. The manual explains each key."""
        return self.parameters.traits._asdict()

    @property
    def action_names(self) -> tuple[Any, ...]:
        """The label of each action: a name, a dose from 0 up, or a dose of each of two drugs."""
        return self.parameters.action_names

    @property
    def treatment_names(self) -> tuple[str, ...]:
        """The names of those two drugs, if there are such."""
        return self.parameters.treatment_names

    @property
    def state_labels(self) -> dict[str, tuple[str, ...]]:
        """For each column of unordered labels, the label that each of its codes stands for."""
        return self.parameters.record.labels


class ChronicCareEnv(_Drawn, PatientEnv):
    """One patient with an invented chronic disease. Each `problem` is another disease.

    Actions:
        `Discrete`, from 2 to 16, as listed in `action_names`: doses of a drug, unrelated drugs and
        perhaps a procedure, or the doses of two drugs. 0 gives nothing, and is always feasible.

    Observations:
        A float32 vector, whose columns are in `state_names`. It is Markov. It shows a marker, and
        perhaps an organ, a trait and the previous action, among up to 15 columns that do not
        matter. Some problems show the first three only as a mixture of many tests.

    Start:
        The marker, the organ and the trait are drawn at random.
        `reset(options={"state": row})` starts from a given observation.

    Rewards:
        A step lived pays less for a high marker, a worn organ, and the harms and the price of
        treatment. Death pays nothing.

    Episode end:
        Death, in the problems that have it, terminates. Later steps change nothing and pay 0.
        `gymnasium.make` adds truncation after 20 steps.

    Info:
        As for `DiabetesEnv`. An infeasible action is replaced by action 0.

    Args:
        render_mode: `"ansi"` or `"rgb_array"`, for a chart of the marker.
        problem: Any integer of 0 or more. It gives the same disease on every machine.
        strict: Raise on an infeasible action instead of replacing it.

    Raises:
        ValueError: If `problem` is anything else.

    Examples:
        >>> import gymnasium as gym, diabetes_env
        >>> env = gym.make("ChronicCare-v0", problem=17)
        >>> solution = diabetes_env.solve(env, env.unwrapped.gamma)
        >>> solution.value(env.unwrapped.usual_care) < solution.optimal_value
        True
    """

    def __init__(
        self, render_mode: str | None = None, *, problem: int = 0, strict: bool = False
    ) -> None:
        drawn = problem_numbered(problem)
        population = ChronicPopulation(1, drawn, strict=strict, render_mode=render_mode)
        super().__init__(population, render_mode)


class ChronicCareVectorEnv(_Drawn, WardEnv):
    """Many independent patients of one problem of `ChronicCareEnv`, advanced together.

    The step after a death or a truncation enrols a new patient in that place: it ignores the
    action, pays 0 and reports `action_taken` as -1.

    Args:
        num_envs: The number of patients.
        problem: Any integer of 0 or more.
        max_episode_steps: Steps until truncation, or None for no limit.
        render_mode: `"ansi"` or `"rgb_array"`, for each patient's chart.
        strict: Raise on an infeasible action instead of replacing it.
    """

    def __init__(
        self,
        num_envs: int = 1,
        *,
        problem: int = 0,
        max_episode_steps: int | None = EPISODE_STEPS,
        render_mode: str | None = None,
        strict: bool = False,
    ) -> None:
        size, drawn = checked_count("num_envs", num_envs), problem_numbered(problem)
        population = ChronicPopulation(size, drawn, strict=strict, render_mode=render_mode)
        super().__init__(population, max_episode_steps, render_mode)
