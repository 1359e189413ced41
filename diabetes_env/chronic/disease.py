"""How a drawn disease moves and pays. The simulation and the solver both read it from here.

The *core* is an array whose first axis holds the marker, the organ, the trait and the previous
action, each in standard units. A part that a problem lacks is always 0. With doses d of the drugs:

    marker' = marker + speed (set point - sum potency(core) d^bend - marker) + noise
    organ'  = organ + (wear(core) + sum toxicity d) (1 - organ / 2) + noise
    utility = -burden(core) - sum (harm(core) + price) d
    logit P(death) = risk(core) + sum hazard d
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from diabetes_env.parameters import Floats

MARKER, ORGAN, TRAIT, PREVIOUS = range(4)
# An organ wears toward WORN, and a procedure puts it back to NEW.
NEW, WORN = -2.0, 2.0
JUMP = -2.5
EVENT_COST = 5.0

SHAPES: dict[str, Callable[[Floats], Any]] = {
    "line": lambda t: 0.5 + t / 3,
    "saturation": lambda t: np.tanh(np.maximum(t + 1.5, 0) / 1.5),
    "bump": lambda t: np.exp(-1.25 * t * t),
    "hinge": lambda t: np.maximum(t, 0) / 1.25,
    "step": lambda t: t > 0,
}


@dataclass(frozen=True)
class Axis:
    """The values that one quantity takes: any from `low` to `high`, or evenly spaced `levels`."""

    low: float = 0.0
    high: float = 1.0
    levels: int | None = 1
    noise: float = 0.0

    @cached_property
    def spacing(self) -> float:
        """The distance between levels."""
        return (self.high - self.low) / max((self.levels or 1) - 1, 1)

    def level(self, x: Floats) -> Floats:
        """The number of the nearest level."""
        return np.minimum(np.maximum(np.rint((x - self.low) / self.spacing), 0), self._last)

    def nearest(self, x: Floats) -> Floats:
        """The nearest value that the quantity can take."""
        if self.levels is None:
            return np.minimum(np.maximum(x, self.low), self.high)
        return self.low + self.spacing * self.level(x)

    def drawn(self, mean: Floats, uniform: Floats, normal: Floats) -> Floats:
        """A next value. A mean between two levels goes to one at random, so slow drifts add up."""
        if self.levels is not None:
            mean = mean + (uniform - 0.5) * self.spacing
        return self.nearest(self.nearest(mean) + self.noise * normal)

    @property
    def _last(self) -> int:
        return (self.levels or 1) - 1


class Index(NamedTuple):
    """A weighted sum of the marker, the organ and the trait, less a cut. Most read just one."""

    weights: tuple[float, float, float]
    cut: float

    def __call__(self, core: Floats) -> Any:
        return sum(w * core[j] for j, w in enumerate(self.weights) if w) - self.cut


class Term(NamedTuple):
    """`size` times a shape of an index. A corner is a step that also needs a `second` index."""

    size: float
    shape: str
    first: Index
    second: Index | None = None

    def __call__(self, core: Floats) -> Any:
        if self.second is not None:
            return self.size * ((self.first(core) > 0) & (self.second(core) > 0))
        return self.size * SHAPES[self.shape](self.first(core))


class Curve(NamedTuple):
    """A function of the core: a level, plus any terms."""

    level: float = 0.0
    terms: tuple[Term, ...] = ()

    def __call__(self, core: Floats) -> Any:
        return self.level + sum(term(core) for term in self.terms)


class Treatment(NamedTuple):
    """What a full dose does. The defaults do nothing at all.

    Attributes:
        potency: How far it lowers the marker in the long run.
        bend: The power of the dose in that effect.
        harm: What it takes from each step's utility.
        price: A further cost, the same for everyone. Below 0, it is a relief of symptoms.
        toxicity: What it adds to the organ's wear.
        hazard: What it adds to the log odds of death.
        resets: Whether it makes the organ new.
        barred: It is contraindicated where this index is above 0.
    """

    potency: Curve = Curve()
    bend: float = 1.0
    harm: Curve = Curve()
    price: float = 0.0
    toxicity: float = 0.0
    hazard: float = 0.0
    resets: bool = False
    barred: Index | None = None


class Law(NamedTuple):
    """What follows an action: each part's mean, the chances of a jump and of death, the utility."""

    means: tuple[Any, ...]
    jump: Any
    death: Any
    utility: Any


@dataclass(frozen=True)
class Disease:
    """Everything that bears on a policy's value.

    Attributes:
        axes: The values and the noise of each part of the core.
        start: The mean and the standard deviation of each part at enrolment.
        doses: For each action, the share of each treatment's full dose. Action 0 gives nothing.
        speed: The share of the way to its target that the marker goes in a step.
        jumps: For each action, the chance that the marker also moves by `JUMP`.
        risk: The log odds of death without treatment, or None if nobody dies.
        reward: How utility is paid: "noisy", "yes or no" or "rare".
    """

    axes: tuple[Axis, ...]
    start: tuple[tuple[float, float], ...]
    treatments: tuple[Treatment, ...]
    doses: tuple[tuple[float, ...], ...]
    speed: float
    set_point: Curve
    wear: Curve
    burden: Curve
    jumps: tuple[float, ...]
    risk: Curve | None
    reward: str
    reward_noise: float

    def law(self, core: Floats, actions: NDArray[np.int64]) -> Law:
        """The parts of the core are broadcast against the actions."""
        marker, organ, trait, _ = core
        target, wear, utility = self.set_point(core), self.wear(core), -self.burden(core)
        hazard, is_reset = 0.0, False
        for treatment, doses in zip(self.treatments, self._doses, strict=True):
            dose = doses[actions]
            target = target - treatment.potency(core) * dose**treatment.bend
            utility = utility - (treatment.harm(core) + treatment.price) * dose
            wear, hazard = wear + treatment.toxicity * dose, hazard + treatment.hazard * dose
            is_reset = dose > 0 if treatment.resets else is_reset
        means = (
            marker + self.speed * (target - marker),
            np.where(is_reset, NEW, organ + wear * (1 - organ / WORN)),
            trait,
            actions,
        )
        death = 0.0 if self.risk is None else expit(self.risk(core) + hazard)
        return Law(means, np.take(self.jumps, actions), death, utility)

    def masks(self, core: Floats) -> NDArray[np.bool_]:
        """A row for each patient: whether each action is feasible."""
        masks = np.ones((core.shape[1], len(self.doses)), bool)
        for treatment, doses in zip(self.treatments, self._doses, strict=True):
            if treatment.barred is not None:
                masks &= (treatment.barred(core) <= 0)[:, None] | (doses == 0)
        return masks

    def mean_reward(self, utility: Floats) -> Any:
        """For a step lived. Living pays more than death, which pays 0, in all but dire states."""
        if self.reward == "noisy":
            return 3 + utility
        if self.reward == "yes or no":
            return expit(1.5 * (1 + utility))
        return expit(2 * (1.25 + utility))

    def drawn_reward(self, utility: Floats, uniform: Floats, normal: Floats) -> Any:
        """A reward with that mean. A rare one is 1, less `EVENT_COST` if the event happens."""
        mean = self.mean_reward(utility)
        if self.reward == "noisy":
            return mean + self.reward_noise * normal
        if self.reward == "yes or no":
            return 1.0 * (uniform < mean)
        return 1 - EVENT_COST * (uniform < (1 - mean) / EVENT_COST)

    @cached_property
    def _doses(self) -> Floats:
        return np.array(self.doses).T
