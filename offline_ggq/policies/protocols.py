"""All that evaluation and the report know of a rule. Nothing here assumes that Q is linear."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

from offline_ggq.base.arrays import Seed
from offline_ggq.base.errors import InputError
from offline_ggq.base.facade import inner_of
from offline_ggq.data.cohort import Cohort
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.transitions import Transitions
from offline_ggq.features.recipes import Features
from offline_ggq.model.q_function import Policy, QFunction
from offline_ggq.model.short_rule import Limits, ShortQFunction
from offline_ggq.policies.advice import Advice
from offline_ggq.qlearning.record import Record


class Learned(NamedTuple):
    """`features` are those of the policy's own Q, if it has any."""

    policy: Policy
    features: Features | None
    converged: bool


@runtime_checkable
class Learner(Protocol):
    @property
    def gamma(self) -> float: ...

    def learn(self, data: Trajectories) -> Learned:
        """A policy in the schema of the data."""


@runtime_checkable
class Taught(Policy, Protocol):
    """A policy that knows how it was learned, and so can be cross-fitted."""

    @property
    def gamma(self) -> float: ...

    @property
    def record(self) -> Record: ...

    @property
    def cohort(self) -> Cohort | None:
        """The patients who taught it, if they are still at hand."""

    def learner(self, gamma: float, seed: Seed) -> Learner:
        """What learns it again. `seed` serves only if its own was not a number."""


@runtime_checkable
class Fit(Taught, Protocol):
    """A rule with errors, which can be diagnosed, drawn and reported."""

    @property
    def model(self) -> QFunction: ...

    @property
    def title(self) -> str:
        """The method, and the kind of Q that it fitted."""

    @property
    def feature_names(self) -> list[str]: ...

    @property
    def not_estimable(self) -> list[str]: ...

    def own_data(self, data: Transitions | None) -> Trajectories:
        """The data given, weighted and in this schema, or else the data that it was fitted to."""

    def short_model(self, limits: Limits, own: Trajectories) -> ShortQFunction:
        """`own` is what `own_data` gave."""

    def advise(self, states: States, level: float) -> Advice: ...

    def contrast(
        self, states: States, action: int, versus: int, *, together: bool = False, seed: Seed = 0
    ) -> dict[str, Any]:
        """The columns of a table of 95% intervals, which may all hold `together`."""

    def facts(self) -> dict[str, str]:
        """How it was fitted, in words, by heading."""


def fit_of(result: object, purpose: str) -> Fit:
    """The fit behind what a user passed to the function called `purpose`."""
    if not isinstance(fit := inner_of(result), Fit):
        raise InputError(f"{purpose} needs a GGQ fit; got {type(result).__name__}")
    return fit
