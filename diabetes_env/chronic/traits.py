"""The first half of the generator: what kind of problem a number stands for.

Every draw comes from `random.Random.random`, whose sequence Python keeps from version to version,
and is rounded. A problem is therefore the same on every machine.
"""

import random
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple, TypeVar

from diabetes_env.chronic.disease import SHAPES

_Item = TypeVar("_Item")
# The kinds of trait that have only a few values.
CATEGORIES = ("yes or no", "labelled")


class Dice:
    """The random draws for one problem."""

    def __init__(self, problem: int) -> None:
        self._uniform = random.Random(problem).random

    def flip(self, probability: float) -> bool:
        """True with this probability."""
        return self._uniform() < probability

    def between(self, low: float, high: float) -> float:
        """A uniform number, to three decimals."""
        return round(low + (high - low) * self._uniform(), 3)

    def pick(self, options: Sequence[_Item]) -> _Item:
        """Any of the options, with equal chances."""
        return options[int(len(options) * self._uniform())]

    def weighted(self, weights: Mapping[_Item, int]) -> _Item:
        """A key, with a chance in proportion to its value."""
        draw = sum(weights.values()) * self._uniform()
        return [*weights][sum(total <= draw for total in accumulate(weights.values()))]

    def shuffled(self, items: Sequence[_Item]) -> tuple[_Item, ...]:
        """The items in a random order."""
        return tuple(sorted(items, key=lambda _: self._uniform()))


class Traits(NamedTuple):
    """What kind of problem was drawn. The manual explains each."""

    treatments: str
    actions: int
    contraindication: bool
    inert: bool
    procedure: bool
    gamma: float
    marker: str
    speed: str
    noise: str
    jumps: bool
    organ: str
    trait: str
    effect: str
    harm: str
    burden: str
    death: str
    reward: str
    practice: str
    timid: bool
    extras: int
    correlated: bool
    mixture: bool


def draw_traits(dice: Dice) -> Traits:
    """The conditions keep the core to three parts, and its grid to about 30,000 states."""
    treatments = dice.weighted({"drugs": 5, "doses": 4, "two drugs": 1})
    actions = dice.pick((6, 9, 12, 16) if treatments == "two drugs" else (2, 2, 3, 3, 4, 5))
    practice = dice.weighted(
        {"random": 2, "smooth": 2, "sticky": 2 * (actions <= 5), "guideline": 2, "score": 2}
    )
    mixture = dice.flip(0.15)

    has_organ = practice == "score" or dice.flip(0.55)
    has_trait = practice == "score" or dice.flip(0.55 if has_organ else 0.75)
    has_trait &= not (has_organ and practice == "sticky")
    forms = ("plain", "skewed", "rounded", "counted")
    marker = "plain" if mixture else dice.weighted({"plain": 2, "skewed": 1, "rounded": 1})
    organ = "none" if not has_organ else "plain" if mixture else dice.pick(forms)
    is_numeric = organ in ("none", "counted") and dice.flip(0.7)
    trait = "none" if not has_trait else "rounded" if is_numeric else dice.pick(CATEGORIES)

    # Among a few categories the curved shapes would all be lines.
    shapes = [*SHAPES, "corner"] if has_organ or trait == "rounded" else ["line", "step", "corner"]
    is_modified = (has_organ or has_trait) and dice.flip(0.9)
    effect = dice.pick(shapes) if is_modified and dice.flip(0.8) else "none"
    harm = dice.pick(shapes) if is_modified and (effect == "none" or dice.flip(0.6)) else "none"
    # With no modifier and a straight burden, every patient would need the same action.
    burden = dice.pick([shape for shape in SHAPES if is_modified or shape != "line"])

    procedure = treatments == "drugs" and actions > 2 and has_organ and dice.flip(0.6)
    has_spare = treatments == "two drugs" or (treatments == "drugs" and actions - procedure > 2)
    speed = dice.pick(("slow", "fast"))
    extras = dice.pick(range(1, 16)) if dice.flip(0.8) else 0
    return Traits(
        treatments=treatments,
        actions=actions,
        contraindication=dice.flip(0.3),
        inert=has_spare and dice.flip(0.4),
        procedure=procedure,
        gamma=dice.pick((0.7, 0.8, 0.85, 0.9, 0.9, 0.95, 0.98)),
        marker=marker,
        speed=speed,
        noise=dice.weighted({"almost none": 1, "light": 2, "heavy": 2}),
        jumps=dice.flip(0.2),
        organ=organ,
        trait=trait,
        effect=effect,
        harm=harm,
        burden=burden,
        death=dice.weighted({"none": 2, "indirect": 2, "direct": 1}),
        reward=dice.weighted({"noisy": 4, "yes or no": 2, "rare": 1}),
        practice=practice,
        timid=speed == "slow" and dice.flip(0.35),
        extras=extras,
        correlated=extras > 0 and dice.flip(0.5),
        mixture=mixture,
    )
