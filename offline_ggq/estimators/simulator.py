"""The learned simulator, as users hold it."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.base import BaseEstimator, clone

from offline_ggq.base.arrays import Floats, Seed, checked_seed
from offline_ggq.base.errors import InputError, checked_count
from offline_ggq.base.facade import Facade
from offline_ggq.base.files import PathLike
from offline_ggq.base.parallel import one_blas_thread
from offline_ggq.data.schema import Schema, States
from offline_ggq.data.transitions import Transitions, as_read
from offline_ggq.dynamics import check
from offline_ggq.dynamics.environment import World, spec_of
from offline_ggq.dynamics.learning import Given, Learning
from offline_ggq.dynamics.model import practice_chances
from offline_ggq.dynamics.steps import steps_of, with_kinds
from offline_ggq.estimators import simulator_file
from offline_ggq.estimators.documents import write_document
from offline_ggq.estimators.learned_simulator import LearnedSimulator, learned
from offline_ggq.estimators.summary import Text, wrapped
from offline_ggq.reading.states import under
from offline_ggq.report.curve_plots import check_curves
from offline_ggq.report.privacy import warn_of
from offline_ggq.simulation.aligned import Aligned


class Simulator(BaseEstimator):  # type: ignore[misc]
    """Learns how patients change from one visit to the next: the parametric g-formula.

    A step has *parts*: each kind of ending, each state column, the feasible set and the reward.
    Practice, which chooses the actions, is one more. Each part gets a model of its own.

    Every argument but the seed takes `"auto"`, a formula, or a scikit-learn estimator. A formula
    has only a right-hand side. It names state columns, the action, and `next(column)` for a
    column's value after the step. A part with few values needs a classifier, and any other a
    regressor.

    Args:
        state: The models of the next state, by the name of the column. The others are automatic.
        ending: The model of an end, or a dict with one for each kind of end.
        reward: The model of a survivor's reward.
        feasible: The model of whether an action is feasible at the next visit.
        practice: The model of practice's choice.
        seed: Seeds any of your estimators that has no seed. The automatic models draw nothing.

    Examples:
        >>> import gymnasium as gym, diabetes_env, offline_ggq as ggq
        >>> env = gym.make("Diabetes-v0")
        >>> data = ggq.collect(env, diabetes_env.usual_care, patients=300, seed=0)
        >>> simulator = ggq.Simulator(ending="a1c + nat").fit(data)
        >>> observation, info = simulator.env().reset(seed=0)
        >>> observation.shape
        (5,)
    """

    def __init__(
        self,
        *,
        state: Any = "auto",
        ending: Any = "auto",
        reward: Any = "auto",
        feasible: Any = "auto",
        practice: Any = "auto",
        seed: Seed = 0,
    ) -> None:
        self.state = state
        self.ending = ending
        self.reward = reward
        self.feasible = feasible
        self.practice = practice
        self.seed = seed

    @one_blas_thread()
    def fit(self, data: Transitions) -> "SimulatorResult":
        """Learn the models.

        Args:
            data: The logged visits, from `read_visits` or `collect`.

        Returns:
            The simulator.

        Raises:
            InputError: If a model cannot be used, or if no visit shows what follows it.
        """
        return SimulatorResult(learned(self._learning(data), as_read(data)))

    def _learning(self, data: Transitions) -> Learning:
        state, ending = _checked("state", self.state, by_name=True), self.ending
        if not isinstance(state, Mapping | None):
            raise InputError("state must be 'auto', or a dict from state columns to their models")
        others = {x: _checked(x, getattr(self, x)) for x in ("reward", "feasible", "practice")}
        given = Given(state or {}, ending=_checked("ending", ending, by_name=True), **others)
        return Learning(steps_of(as_read(data)), given, seed=checked_seed(self.seed))


def _checked(name: str, given: Any, *, by_name: bool = False) -> Any:
    """None is automatic. An estimator is copied, so that a later change to it changes nothing."""
    if by_name and isinstance(given, Mapping):
        return {key: _checked(f"{name}[{key!r}]", x) for key, x in given.items()}
    if given is None or isinstance(given, str):
        return None if given == "auto" else given
    if isinstance(given, type):
        raise InputError(f"{name} needs an instance: write {given.__name__}()")
    if not hasattr(given, "fit") or not (
        hasattr(given, "predict") or hasattr(given, "predict_proba")
    ):
        raise InputError(
            f"{name} must be 'auto', a formula or a scikit-learn estimator; got {given!r}"
        )
    return clone(given, safe=False)


@dataclass(frozen=True, eq=False)
class SimulatorCheck:
    """How a simulator fared against held-out patients.

    Attributes:
        passed: Whether nothing was found amiss. That cannot show that the models are right.
        verdict: What was found, in words.
        table: For each outcome and step, its `simulated` and `observed` value under practice, the
            95% interval of the second, and whether they are too far `off`.
        parts: For each part, the size of any `pattern` in its one-step errors, as a share of those
            errors; its `p_value`; and whether that is `off`.
    """

    passed: bool
    verdict: str
    table: pd.DataFrame
    parts: pd.DataFrame

    def __repr__(self) -> str:
        return textwrap.fill(
            f"Simulator check [{'ok' if self.passed else 'LOOK'}]: {self.verdict}", 100
        )

    def plot(self) -> Figure:
        """Draw simulated practice beside the patients.

        Returns:
            A matplotlib figure, with a panel for the risk and for each column that changes.
        """
        return check_curves(self.table)


def verdict_of(objections: list[str]) -> str:
    if not objections:
        return (
            "Simulated practice follows the held-out patients, and no part's errors show a pattern."
        )
    return (
        f"The simulator does not match the held-out patients: {'; '.join(objections)}. Give those "
        "parts richer models, or add what is missing to the state."
    )


class SimulatorResult(Facade):
    """A learned simulator. `Simulator.fit` makes it, and `load` opens a saved one."""

    def __init__(self, inner: LearnedSimulator) -> None:
        self._learned, schema = inner, inner.world.schema
        self.state_names: tuple[str, ...] = schema.state_names
        """The state columns, in the order of an observation."""
        self.action_labels: tuple[Any, ...] = schema.actions
        """The labels of the actions, in the order of the action space."""
        self.endings: tuple[str, ...] = tuple(inner.world.dynamics.kinds)
        """The names of the kinds of end."""
        self.notes: tuple[str, ...] = tuple(inner.notes)
        """How the table was taken, and each limit that was reached."""
        self.practice: Any = _Practice(inner.world)
        """The model of practice, as a policy."""

    @property
    def _inner(self) -> LearnedSimulator:
        return self._learned

    def __repr__(self) -> str:
        return f"<Simulator of {self._learned.patients:,} patients; state {list(self.state_names)}>"

    def summary(self) -> str:
        """Describe the models.

        Returns:
            Text with a line for each part, and the notes.
        """
        inner = self._learned
        parts = (
            textwrap.fill(f"{k}: {x}", 100, subsequent_indent="    ")
            for k, x in inner.parts.items()
        )
        heading = f"A simulator learned from {inner.patients:,} patients"
        notes = (wrapped("Note:", note) for note in self.notes)
        return Text("\n\n".join([heading, "\n".join(parts), *notes]))

    def env(self, num_envs: int | None = None, *, max_episode_steps: int | None = 0) -> Any:
        """Make a Gymnasium environment.

        An observation holds the `state_names`, with a text label as its position. An action is a
        position among the `action_labels`. One that is not feasible is replaced, by no treatment
        if that is feasible. An episode starts from a simulated first visit, or from
        `reset(options={"state": row})`, and terminates at any ending.

        The info has the `action_mask`, which the method `action_masks` also gives. After a step it
        has the `action_taken`, whether that was `action_replaced`, whether the log `supported` it,
        and the position of any `ending` among the `endings`, or -1.

        Args:
            num_envs: With a number, the environment is a native vector of that many patients.
            max_episode_steps: Steps until truncation, or None for no limit. The default, 0, stands
                for the longest follow-up in the log.

        Returns:
            The environment. It gives an `EstimabilityWarning`, once, if a policy's choices lie
                where the log has too little data a tenth more often than practice's do.
        """
        limit = max_episode_steps
        if limit is not None:
            limit = checked_count("max_episode_steps", limit, least=0) or self._learned.longest
        spec = spec_of(self._learned.world, limit)
        if num_envs is None:
            return gymnasium.make(spec)
        return gymnasium.make_vec(spec, checked_count("num_envs", num_envs))

    @one_blas_thread()
    def check(
        self, data: Transitions | None = None, *, horizon: int = 30, seed: Seed = 0
    ) -> SimulatorCheck:
        """Compare simulated practice with patients whom the models did not see.

        Args:
            data: Other patients than it was learned from. By default each quarter of its own is
                held out in turn, with the terms kept and their coefficients fitted again.
            horizon: The most steps to compare. It stops earlier once few patients are followed.
            seed: Seeds the folds and the simulation.

        Returns:
            The comparison, with its verdict and a plot.

        Raises:
            InputError: If there are under 60 patients, or a loaded simulator gets no data.
        """
        inner, horizon, seed = self._learned, checked_count("horizon", horizon), checked_seed(seed)
        dynamics, practice = inner.world.dynamics, inner.world.population.practice
        if data is not None:
            steps = with_kinds(steps_of(under(as_read(data), dynamics.schema)), dynamics.kinds)
            trials = [check.Trial(dynamics, practice, np.ones(len(steps), bool))]
        elif inner.learning is None:
            raise InputError("a loaded simulator holds no visits: pass held-out patients as data")
        else:
            steps, trials = inner.learning.steps, check.cross_fitted(inner.learning, seed)
        doubt = 0.0 if data is None else len(steps.firsts) / inner.patients
        curves, parts, objections = check.findings(steps, trials, horizon, doubt, seed)
        return SimulatorCheck(not objections, verdict_of(objections), curves, parts)

    def save(self, path: PathLike) -> None:
        """Write a JSON file, which `load` opens. It holds the models, and no patient's row.

        Args:
            path: The file to write. An interrupted write leaves any earlier file whole.

        Raises:
            InputError: If a part is a scikit-learn estimator, since the file holds only data.

        Warns:
            PrivacyWarning: If the file would describe fewer than 10 patients in some term or label.
        """
        document = simulator_file.document_of(self._learned)
        warn_of(self._learned.disclosures)
        write_document(document, path)


class _Practice(Facade):
    def __init__(self, world: World) -> None:
        self._policy = _PracticePolicy(world)

    @property
    def _inner(self) -> "_PracticePolicy":
        return self._policy

    def aligned_to(self, state_names: Any, action_labels: Any) -> Aligned:
        return Aligned(
            self._policy.schema, self._policy.action_probabilities, state_names, action_labels
        )


@dataclass(frozen=True, eq=False)
class _PracticePolicy:
    world: World

    @property
    def schema(self) -> Schema:
        return self.world.schema

    def action_probabilities(self, states: States) -> Floats:
        return practice_chances(self.world.population.practice, states)
