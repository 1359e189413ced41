"""The second half of the generator: numbers that bear out the traits."""

from itertools import product

from diabetes_env.chronic.disease import (
    MARKER,
    NEW,
    ORGAN,
    PREVIOUS,
    TRAIT,
    WORN,
    Axis,
    Curve,
    Disease,
    Index,
    Term,
    Treatment,
)
from diabetes_env.chronic.practice import Practice
from diabetes_env.chronic.record import Column, Record
from diabetes_env.chronic.traits import CATEGORIES, Dice, Traits

NO_TREATMENT = "no treatment"
_RISING = ("line", "saturation", "hinge", "step")
# The ranges of the standard deviations in one step.
_MARKER_NOISE = {
    ("almost none", "slow"): (0.05, 0.08),
    ("almost none", "fast"): (0.05, 0.08),
    ("light", "slow"): (0.15, 0.3),
    ("light", "fast"): (0.25, 0.45),
    ("heavy", "slow"): (0.4, 0.6),
    ("heavy", "fast"): (0.6, 0.9),
}
_REWARD_NOISE = {"almost none": (0.02, 0.1), "light": (0.3, 0.8), "heavy": (0.8, 1.6)}
_EXTRA_AXES = {
    "plain": Axis(-4.0, 4.0, None),
    "skewed": Axis(-4.0, 4.0, None),
    "rounded": Axis(-4.0, 4.0, 25),
    "counted": Axis(-0.5, 4.0, 10),
    "labelled": Axis(-1.0, 1.0, 4),
    "yes or no": Axis(-0.5, 1.0, 2),
}


class Grammar:
    """Draws the numbers of a problem with the given traits. All prices are 0.

    Attributes:
        action_names: The label of each action.
        treatment_names: The name of each drug, if an action is a dose of each of two.
        markups: For each treatment, how far above breaking even it is to be priced.
    """

    def __init__(self, traits: Traits, dice: Dice) -> None:
        self._traits, self._dice = traits, dice
        self._modifiers = [ORGAN] * (traits.organ != "none") + [TRAIT] * (traits.trait != "none")
        # A guideline's score is also what the outcome bends along, as with a real risk score.
        self._score = dice.between(0.5, 0.8), dice.between(0.4, 0.7), dice.between(0.4, 0.7)
        self.treatment_names: tuple[str, ...] = ()
        self.action_names: tuple[str | int | tuple[int, int], ...]
        self.disease = self._disease()
        self.practice = self._practice()
        self.record = self._record()
        # Treatment is cheap where practice is timid, so the best rule goes where practice does not.
        self.markups = tuple(
            dice.between(0.0, 0.6) if x.resets else dice.between(-0.3, 0.3) - 0.5 * traits.timid
            for x in self.disease.treatments
        )

    def _disease(self) -> Disease:
        traits, dice = self._traits, self._dice
        speed = dice.between(0.12, 0.3) if traits.speed == "slow" else dice.between(0.5, 0.9)
        treatments, doses = self._actions()
        jump = dice.between(0.03, 0.1) * traits.jumps
        set_point = [self._term(dice.between(0.3, 1.5), "line", [j]) for j in self._modifiers]
        wear = Curve(
            dice.between(0.02, 0.05), (self._term(dice.between(0, 0.08), "hinge", [MARKER], 1),)
        )
        return Disease(
            axes=self._axes(),
            start=((1.0, 0.5) if traits.timid else (0.5, 1.0), (-0.5, 0.9), (0.0, 1.0), (0.0, 0.0)),
            treatments=treatments,
            doses=doses,
            speed=speed,
            set_point=Curve(1 - sum(term.size for term in set_point) / 2, tuple(set_point)),
            wear=wear if ORGAN in self._modifiers else Curve(),
            burden=self._burden(),
            jumps=tuple(jump * (first_drug == 1) for first_drug, *_ in doses),
            risk=None if traits.death == "none" else self._risk(),
            reward=traits.reward,
            reward_noise=dice.between(*_REWARD_NOISE[traits.noise]),
        )

    def _axes(self) -> tuple[Axis, ...]:
        traits, dice = self._traits, self._dice
        noise = dice.between(*_MARKER_NOISE[traits.noise, traits.speed])
        organs = {"none": Axis(), "rounded": Axis(NEW, WORN, 17), "counted": Axis(NEW, WORN, 8)}
        kinds = {
            "none": Axis(),
            "rounded": Axis(-2.0, 2.0, 21),
            "yes or no": Axis(-1.0, 1.0, 2),
            "labelled": Axis(-1.2, 1.2, dice.pick((3, 4))),
        }
        return (
            Axis(-4.0, 4.0, 33 if traits.marker == "rounded" else None, noise),
            organs.get(traits.organ, Axis(-3.0, 3.0, None, dice.between(0.1, 0.15))),
            kinds[traits.trait],
            Axis(0, traits.actions - 1, traits.actions) if traits.practice == "sticky" else Axis(),
        )

    def _actions(self) -> tuple[tuple[Treatment, ...], tuple[tuple[float, ...], ...]]:
        """The treatments, and each action's dose of each. It also names the actions."""
        traits, dice, count = self._traits, self._dice, self._traits.actions
        treatments = [self._drug(is_first=True)]
        if traits.treatments == "doses":
            self.action_names = tuple(range(count))
            return tuple(treatments), tuple((dose / (count - 1),) for dose in range(count))
        others = 1 if traits.treatments == "two drugs" else count - 2 - traits.procedure
        treatments += [self._drug(is_first=False) for _ in range(others - traits.inert)]
        treatments += [Treatment()] * traits.inert
        names = [f"drug_{letter}" for letter in "abcd"[: len(treatments)]]
        if traits.treatments == "two drugs":
            first = 3 if count < 12 else 4
            pairs = [*product(range(first), range(second := count // first))]
            self.action_names, self.treatment_names = tuple(pairs), tuple(names)
            return tuple(treatments), tuple((a / (first - 1), b / (second - 1)) for a, b in pairs)
        if traits.procedure:
            hazard = dice.between(0.3, 1.0) * (traits.death == "direct")
            treatments.append(Treatment(hazard=hazard, resets=True))
        self.action_names = (NO_TREATMENT, *names, *["procedure"] * traits.procedure)
        doses = (tuple(float(action == j) for j in range(1, count)) for action in range(count))
        return tuple(treatments), tuple(doses)

    def _drug(self, *, is_first: bool) -> Treatment:
        traits, dice = self._traits, self._dice
        strength = dice.between(1.5, 2.5) * (0.7 if traits.treatments == "two drugs" else 1)
        potency, harm = Curve(strength), Curve()
        if traits.effect != "none":
            term = self._term(strength, traits.effect, self._modifiers)
            potency = Curve(strength * dice.between(0.1, 0.4), (term,))
        if traits.harm != "none":
            harm = Curve(0.0, (self._term(dice.between(0.5, 1.5), traits.harm, self._modifiers),))
        barred = None
        if traits.contraindication and (is_first or dice.flip(0.5)):
            # Treatment is barred at a worn organ, at a high trait, or at a low marker.
            part = dice.pick([MARKER, *self._modifiers])
            barred = _index(part, -1 if part == MARKER else 1, dice.pick((0.5, 0.75)))
        return Treatment(
            potency=potency,
            bend=dice.between(0.5, 1.0),
            harm=harm,
            toxicity=dice.between(0.03, 0.1) * (ORGAN in self._modifiers and dice.flip(0.3)),
            hazard=dice.pick((-1, 1)) * dice.between(0.2, 0.6) * (traits.death == "direct"),
            barred=barred,
        )

    def _burden(self) -> Curve:
        traits, dice = self._traits, self._dice
        # A bump is a target range, and so takes from the burden.
        size, is_bump = dice.between(1.0, 2.0), traits.burden == "bump"
        terms = [self._term(-size if is_bump else size, traits.burden, [MARKER], 1)]
        if traits.jumps or dice.flip(0.5):
            terms.append(Term(dice.between(1.0, 2.0), "hinge", _index(MARKER, -1, 0.75)))
        if ORGAN in self._modifiers:
            terms.append(self._term(dice.between(0.4, 1.0), dice.pick(_RISING), [ORGAN], 1))
        if traits.practice == "score":
            terms.append(Term(dice.between(0.5, 1.0), "hinge", Index(self._score, 0.5)))
        return Curve(size * is_bump - size / 2, tuple(terms))

    def _risk(self) -> Curve:
        dice, parts = self._dice, [MARKER, *self._modifiers]
        terms = [self._term(dice.between(0.4, 1.2), dice.pick(_RISING), [j], 1) for j in parts]
        return Curve(dice.between(-4.6, -3.2) - sum(x.size for x in terms) / 2, tuple(terms))

    def _term(self, size: float, shape: str, parts: list[int], sign: int | None = None) -> Term:
        """A shape of one of the parts. A corner takes a second, or else the marker."""
        dice = self._dice
        if self._traits.trait in CATEGORIES and shape not in ("line", "step", "corner"):
            parts = [part for part in parts if part != TRAIT] or parts
        first, second, *_ = *dice.shuffled(parts), MARKER
        # Cuts are multiples of a quarter, so that they fall on the edges of the solver's cells.
        cuts = (-0.5, -0.25, 0.0) if shape == "corner" else (-0.5, -0.25, 0.0, 0.25, 0.5)
        one, two = (_index(j, sign or dice.pick((-1, 1)), dice.pick(cuts)) for j in (first, second))
        return Term(size, shape, one, two if shape == "corner" else None)

    def _practice(self) -> Practice:
        traits, dice = self._traits, self._dice
        part = dice.pick([MARKER, MARKER, *self._modifiers])
        cut = dice.pick((0.0, 0.25, 0.5))
        severity = Index(self._score, cut) if traits.practice == "score" else _index(part, 1, cut)
        level = dice.between(-0.5, 0.5) + 0.1 * min(traits.actions, 10) - 2.8 * traits.timid
        urge = Curve(level)
        if traits.practice in ("guideline", "score"):
            strictness = dice.between(1.2, 2.6)
            below, above = (-3.5, -1.0) if traits.timid else (-strictness, strictness)
            urge = Curve(below, (Term(above - below, "step", severity),))
        elif traits.practice != "random":
            slope = dice.between(0.6, 1.6)
            urge = Curve(level - 1.5 * slope, (Term(3 * slope, "line", severity),))
        tastes, tilts = [], []
        for name, doses in zip(self.action_names[1:], self.disease.doses[1:], strict=True):
            tastes.append(dice.between(-0.5, 0.5) - (name == "procedure"))
            tilt = dice.between(-0.5, 0.5) if traits.treatments == "drugs" else 0.7 * sum(doses)
            tilts.append(tilt * (traits.practice != "random"))
        stickiness = dice.between(0.6, 0.9) * (traits.practice == "sticky")
        return Practice(urge, severity, tuple(tastes), tuple(tilts), stickiness)

    def _record(self) -> Record:
        traits, dice, axes = self._traits, self._dice, self.disease.axes
        forms = {MARKER: traits.marker, ORGAN: traits.organ, TRAIT: traits.trait}
        mixed = [j for j, form in forms.items() if traits.mixture and form in ("plain", "rounded")]
        columns = [
            self._column(name, forms[j], axes[j], j, 1.0)
            for j, name in enumerate(("marker", "organ", "trait"))
            if forms[j] != "none" and j not in mixed
        ]
        if traits.practice == "sticky":
            previous = Column("previous", "counted", axes[PREVIOUS], part=PREVIOUS)
            if traits.treatments == "drugs":
                codes, labels = tuple(range(traits.actions)), tuple(map(str, self.action_names))
                previous = previous._replace(form="labelled", codes=codes, labels=labels)
            columns.append(previous)
        for i in range(traits.extras):
            form, part = dice.pick([*_EXTRA_AXES]), dice.pick([MARKER, *self._modifiers])
            is_correlated = traits.correlated and (i == 0 or dice.flip(0.6))
            correlation = dice.between(0.4, 0.9) * is_correlated
            columns.append(
                self._column(f"extra_{i + 1}", form, _EXTRA_AXES[form], part, correlation)
            )
        tests = range(dice.pick(range(6, 13)) if mixed else 0)
        loadings = tuple(tuple(dice.between(-1, 1) for _ in mixed) for _ in tests)
        # The order must not tell a learner which columns matter.
        return Record(axes, dice.shuffled(columns), tuple(mixed), loadings)

    def _column(self, name: str, form: str, axis: Axis, part: int, correlation: float) -> Column:
        codes = self._dice.shuffled(range(axis.levels or 0)) if form == "labelled" else ()
        form = "counted" if form == "yes or no" else form
        unit, labels = self._dice.pick((1.0, 2.0, 10.0)), tuple("abcd"[: len(codes)])
        return Column(name, form, axis, unit, part, correlation, codes, labels)


def _index(part: int, sign: int, cut: float) -> Index:
    marker, organ, trait = (float(sign * (j == part)) for j in (MARKER, ORGAN, TRAIT))
    return Index((marker, organ, trait), cut)
