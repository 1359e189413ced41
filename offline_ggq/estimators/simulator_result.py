"""A learned simulator, as users hold it."""

import textwrap
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Seed, checked_seed
from offline_ggq.base.errors import InputError, checked_count
from offline_ggq.base.files import PathLike
from offline_ggq.base.parallel import one_blas_thread
from offline_ggq.data.follow_up import follow_up_of
from offline_ggq.data.transitions import Transitions, as_read
from offline_ggq.model.simulator import FittedSimulator
from offline_ggq.model.summary import Text, wrapped
from offline_ggq.reading.states import under
from offline_ggq.simulation.policy import PolicyView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from offline_ggq.dynamics.learning import Learning

_PASSED = "Simulated practice follows the held-out patients, and no part's errors show a pattern."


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
        outcome = "ok" if self.passed else "LOOK"
        return textwrap.fill(f"Simulator check [{outcome}]: {self.verdict}", 100)

    def plot(self) -> "Figure":
        """Draw simulated practice beside the patients.

        Returns:
            A matplotlib figure, with a panel for the risk and for each column that changes.
        """
        from offline_ggq.report.figures import check_curves

        return check_curves(self.table)


class SimulatorResult:
    """A learned simulator. `Simulator.fit` makes it, and `load` opens a saved one."""

    # The regressions, with the log that they came from. A loaded simulator has none.
    _learning: "Learning | None" = None

    def __init__(self, inner: FittedSimulator) -> None:
        self._fitted, schema = inner, inner.schema
        self.state_names: tuple[str, ...] = schema.state_names
        """The state columns, in the order of an observation."""
        self.action_labels: tuple[Any, ...] = schema.actions
        """The labels of the actions, in the order of the action space."""
        self.endings: tuple[str, ...] = tuple(inner.dynamics.kinds)
        """The names of the kinds of end."""
        self.notes: tuple[str, ...] = tuple(inner.notes)
        """How the table was taken, and each limit that was reached."""
        self.practice: Any = PolicyView(inner)
        """The model of practice, as a policy."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_learning": None}

    def __repr__(self) -> str:
        return f"<Simulator of {self._fitted.patients:,} patients; state {list(self.state_names)}>"

    def summary(self) -> str:
        """Describe the models.

        Returns:
            Text with a line for each part, and the notes.
        """
        lines = (f"{name}: {model}" for name, model in self._fitted.parts.items())
        parts = (textwrap.fill(line, 100, subsequent_indent="    ") for line in lines)
        heading = f"A simulator learned from {self._fitted.patients:,} patients"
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
        # Imported here so that opening a model does not wait for Gymnasium.
        from offline_ggq.simulation.learned_env import make_env

        limit = max_episode_steps
        if limit is not None:
            limit = checked_count("max_episode_steps", limit, least=0) or self._fitted.longest
        return make_env(self._fitted, num_envs, limit)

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
        # The check fits models, so only it needs the code that does.
        from offline_ggq.diagnostics import simulator as check
        from offline_ggq.dynamics.steps import Models, Steps

        horizon, seed = checked_count("horizon", horizon), checked_seed(seed)
        models = Models(self._fitted.dynamics, self._fitted.population.practice)
        if data is not None:
            follow_up = follow_up_of(under(as_read(data), self._fitted.schema))
            steps = Steps(replace(follow_up, known=models.dynamics.kinds))
            trials = [(models, np.ones(len(steps), bool))]
        elif self._learning is None:
            raise InputError("a loaded simulator holds no visits: pass held-out patients as data")
        else:
            steps, trials = self._learning.steps, check.cross_fitted(self._learning, seed)
        if shortage := check.shortage_of(steps):
            raise InputError(shortage)
        held_out = check.HeldOut(steps, trials, seed)
        doubt = 0.0 if data is None else len(steps.firsts) / self._fitted.patients
        curves, departures = held_out.curves(horizon, doubt)
        verdict = check.verdict_of(departures, parts := held_out.parts())
        text = " ".join([verdict or _PASSED, *held_out.notes])
        return SimulatorCheck(not verdict, text, curves, parts)

    def save(self, path: PathLike) -> None:
        """Write a JSON file, which `load` opens. It holds the models, and no patient's row.

        Args:
            path: The file to write. An interrupted write leaves any earlier file whole.

        Raises:
            InputError: If a part is a scikit-learn estimator, since the file holds only data.

        Warns:
            PrivacyWarning: If the file would describe fewer than 10 patients in some term or label.
        """
        # Imported here because pydantic is slow to load, and a simulator may never be saved.
        from offline_ggq.formats import storage, versions

        given = (x.values() if isinstance(x, dict) else [x] for x in self._fitted.given.values())
        if not all(isinstance(model, str | None) for models in given for model in models):
            raise InputError(
                "a simulator file holds only data, so it cannot hold your estimator: pickle the "
                "simulator, or give that part a formula"
            )
        storage.write_file(path, versions.SIMULATOR.text_of(self._fitted), self._fitted.disclosures)
