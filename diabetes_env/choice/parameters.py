"""The constants of the model of drug choice. Every number is invented: see docs/choice.md."""

from dataclasses import dataclass

from diabetes_env.parameters import require, settle_types

DRUGS = ("sulfonylurea", "gliflozin", "glp1", "insulin")
SULFONYLUREA, GLIFLOZIN, GLP1, INSULIN = range(4)
ACTION_NAMES = ("continue", *DRUGS, "withdraw")
WITHDRAW = len(ACTION_NAMES) - 1
STATE_NAMES = (
    "a1c",
    "egfr",
    "obese",
    "frail",
    *(f"on_{x}" for x in DRUGS),
    *(f"stopped_{x}" for x in DRUGS),
)

Drugs = tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class ChoiceParameters:
    """The constants of `DiabetesChoice-v0`. Each is also a keyword argument of the environment.

    A tuple has an entry for sulfonylurea, gliflozin, GLP-1 agonist and insulin, in that order.

    Attributes:
        untreated_a1c: The level toward which A1c moves without any of these drugs.
        speed: The share of the way to its level that A1c moves in a step.
        noise: The standard deviation of the shock to A1c in a step.
        effects: How far each drug lowers that level, in a lean patient with normal kidneys.
        effects_with_obesity: The factor on each effect, for an obese patient.
        effects_by_kidney: The factor on each effect, for each step down in kidney function.
        intolerance: The chance that a new drug is stopped at once, for good.
        intolerance_with_frailty: The factor on its odds, for a frail patient.
        burdens: The cost of each drug in each step.
        burdens_with_frailty: What frailty adds to that cost.
        hypoglycaemia: Each drug's chance of causing severe hypoglycaemia in a step.
        hypoglycaemia_with_frailty: The factor on that chance, for a frail patient.
        hypoglycaemia_by_kidney: The factor on it, for each step down in kidney function.
        weight_gain: What each drug adds to the chance of becoming obese in a step. A negative
            entry adds to the chance of becoming lean.
        kidney_decline: The chance that kidney function steps down, at an A1c of 7.
        kidney_protection: The factor that a gliflozin puts on that chance.
        cost_of_a1c: The cost in a step of each point of A1c above 7, or above 8.5 with frailty.
        cost_of_kidney: The cost in a step of each step down in kidney function.
        cost_of_obesity: The cost in a step of obesity.
        cost_of_starting: The cost of trying a drug.
        cost_of_hypoglycaemia: The cost of each episode.
        mortality: The chance of death in a step, for a patient with no risk factor.
        confounding: The strength of a hidden confounder, as `sensitivity` defines it. Above 1,
            a patient is unwell at half of the visits. That costs reward, and usual care, which
            sees it in the info, then changes treatment more often. No observation shows it.
    """

    untreated_a1c: float = 9.0
    speed: float = 0.4
    noise: float = 0.4
    effects: Drugs = (1.5, 1.2, 0.5, 2.0)
    effects_with_obesity: Drugs = (0.5, 1.0, 3.2, 0.5)
    effects_by_kidney: Drugs = (1.0, 0.4, 1.0, 1.0)
    intolerance: Drugs = (0.1, 0.1, 0.25, 0.15)
    intolerance_with_frailty: Drugs = (1.0, 3.0, 3.0, 1.0)
    burdens: Drugs = (0.03, 0.2, 0.22, 0.2)
    burdens_with_frailty: Drugs = (0.0, 0.15, 0.15, 0.05)
    hypoglycaemia: Drugs = (0.02, 0.0, 0.0, 0.02)
    hypoglycaemia_with_frailty: float = 3.0
    hypoglycaemia_by_kidney: float = 2.5
    weight_gain: Drugs = (0.02, -0.01, -0.04, 0.02)
    kidney_decline: float = 0.02
    kidney_protection: float = 0.3
    cost_of_a1c: float = 0.4
    cost_of_kidney: float = 0.15
    cost_of_obesity: float = 0.1
    cost_of_starting: float = 0.1
    cost_of_hypoglycaemia: float = 2.0
    mortality: float = 0.002
    confounding: float = 1.0

    def __post_init__(self) -> None:
        settle_types(self)
        values = {k: x if isinstance(x, tuple) else (x,) for k, x in vars(self).items()}
        tuples = [name for name, value in vars(self).items() if isinstance(value, tuple)]
        shares = ("speed", "intolerance", "hypoglycaemia", "kidney_decline", "mortality")
        require(
            self,
            [
                *(
                    (x, len(values[x]) == len(DRUGS), "have an entry for each of 4 drugs")
                    for x in tuples
                ),
                *(
                    (x, min(numbers, default=0) >= 0, "not be negative")
                    for x, numbers in values.items()
                    if x != "weight_gain"
                ),
                *((x, max(values[x], default=0) <= 1, "be at most 1") for x in shares),
                ("noise", self.noise > 0, "be positive"),
                ("confounding", self.confounding >= 1, "be at least 1"),
            ],
        )

    @property
    def state_names(self) -> tuple[str, ...]:
        """The columns of an observation."""
        return STATE_NAMES
