"""The constants of the diabetes model, and the layout of its observations."""

import math
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

NAT, DISCONTINUED, A1C, BP, WEIGHT, FIRST_FLAG = range(6)
CONTINUE, AUGMENT, NO_ACTION = 0, 1, -1
ACTION_NAMES = ("continue", "augment")
EPISODE_STEPS = 20
BURN_IN = 4

_DRUGS = ("metformin", "sulfonylurea", "glitazone", "insulin", "drug5", "drug6")
# A normal variable leaves this many standard deviations about once in 1e15 draws.
_RANGE_IN_SDS = 8.0


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """Every constant of the model. Each is also a keyword argument of the environments.

    Attributes:
        effects: Share by which each drug, in the order added, lowers the mean A1c.
        discontinuation: Probability that each drug is stopped at once, without effect.
        a1c_target: Below it A1c is controlled: the step is rewarded and no drug may be added.
        a1c_limit: Above it a drug must be added, while one is left.
        reward_controlled: Reward for a step that ends below the target.
        reward_discontinued: Reward for any other step in which the new drug was stopped.
        reward_death: Reward for the step in which the patient dies.
        death: Whether patients can die.
        death_intercept: Log odds of death in a step, before the two terms below.
        death_a1c: Log odds added for each unit of squared A1c, above `death_threshold`.
        death_nat: Log odds added for each drug tried.
        death_threshold: The A1c above which `death_a1c` applies.
        noise: Standard deviation of the shock to A1c, bp and weight in each step.
        start_mean: Means of A1c, bp and weight at enrolment.
        start_sd: Their standard deviations.
        history: Add a flag for each drug in effect, which makes the observation Markov.
        literal_bp_weight: Let bp and weight decay to 0, as the paper's equations have them.
    """

    effects: tuple[float, ...] = (0.14, 0.20, 0.02, 0.14)
    discontinuation: tuple[float, ...] = (0.20, 0.20, 0.20, 0.35)
    a1c_target: float = 7.0
    a1c_limit: float = 8.0
    reward_controlled: float = 1.0
    reward_discontinued: float = -2.0
    reward_death: float = -10.0
    death: bool = True
    death_intercept: float = -10.0
    death_a1c: float = 0.08
    death_nat: float = 0.5
    death_threshold: float = 7.0
    noise: float = 0.5
    start_mean: tuple[float, ...] = (9.4, 13.0, 160.0)
    start_sd: tuple[float, ...] = (1.0, 1.0, 1.0)
    history: bool = False
    literal_bp_weight: bool = False

    def __post_init__(self) -> None:
        settle_types(self)
        requirements = [
            ("effects", 1 <= self.drugs <= len(_DRUGS), f"list 1 to {len(_DRUGS)} drugs"),
            ("effects", all(0 <= x < 1 for x in self.effects), "lie in [0, 1)"),
            (
                "discontinuation",
                len(self.discontinuation) == self.drugs,
                f"have one rate for each of the {self.drugs} effects",
            ),
            ("discontinuation", all(0 <= x <= 1 for x in self.discontinuation), "lie in [0, 1]"),
            ("a1c_target", self.a1c_target < self.a1c_limit, "be below a1c_limit"),
            ("noise", self.noise >= 0, "not be negative"),
            ("start_mean", len(self.start_mean) == 3, "hold three values: a1c, bp, weight"),
            ("start_mean", all(x > 0 for x in self.start_mean), "be positive"),
            ("start_sd", len(self.start_sd) == 3, "hold three values: a1c, bp, weight"),
            ("start_sd", all(x > 0 for x in self.start_sd), "be positive"),
        ]
        require(self, requirements)

    @property
    def drugs(self) -> int:
        """How many drugs can be added."""
        return len(self.effects)

    @property
    def drug_names(self) -> tuple[str, ...]:
        """The drugs, in the order in which they are added."""
        return _DRUGS[: self.drugs]

    @property
    def state_names(self) -> tuple[str, ...]:
        """The columns of an observation."""
        flags = tuple(f"on_{drug}" for drug in self.drug_names) if self.history else ()
        return ("nat", "discontinued", "a1c", "bp", "weight", *flags)


def persistence(parameters: Parameters) -> float:
    """The share of a departure from the mean that is left after one step."""
    return 1 / math.sqrt(1 + parameters.noise**2)


def mean_a1c(parameters: Parameters, flags: NDArray[Any]) -> Floats:
    """The hidden mean A1c for each row of in-effect flags."""
    remaining: Floats = np.prod(1 - flags * np.array(parameters.effects), axis=-1)
    return parameters.start_mean[0] * remaining


def state_bounds(parameters: Parameters) -> tuple[Floats, Floats]:
    """The lowest and highest value of each column of the full state, flags included."""
    highest = np.array(parameters.start_mean)
    lowest = np.zeros(3) if parameters.literal_bp_weight else highest.copy()
    lowest[0] = mean_a1c(parameters, np.ones(parameters.drugs))
    margin = _RANGE_IN_SDS * np.maximum(parameters.start_sd, 1)
    return (
        np.concatenate([[0, 0], np.floor(lowest - margin), np.zeros(parameters.drugs)]),
        np.concatenate(
            [[parameters.drugs, 1], np.ceil(highest + margin), np.ones(parameters.drugs)]
        ),
    )


def settle_types(parameters: Any) -> None:
    """Give each field of a frozen dataclass the type of its default, or refuse it."""
    for field in fields(parameters):
        value = _like_default(field.name, getattr(parameters, field.name), field.default)
        object.__setattr__(parameters, field.name, value)


def require(parameters: object, requirements: list[tuple[str, bool, str]]) -> None:
    """Raise for the first requirement that fails. Each is a field, a truth and its wording."""
    for name, holds, requirement in requirements:
        if not holds:
            raise ValueError(f"{name} must {requirement}; got {getattr(parameters, name)!r}")


def _like_default(name: str, value: Any, default: object) -> bool | float | tuple[float, ...]:
    if isinstance(default, bool):
        if not isinstance(value, bool | np.bool_):
            raise ValueError(f"{name} must be True or False; got {value!r}")
        return bool(value)
    if isinstance(default, tuple):
        if not isinstance(value, list | tuple | np.ndarray):
            raise ValueError(f"{name} must be a sequence of numbers; got {value!r}")
        return tuple(_finite(name, item) for item in value)
    return _finite(name, value)


def _finite(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} takes finite numbers; got {value!r}")
    return float(value)
