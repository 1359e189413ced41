"""The studies that `study.py` runs, by name. Each gives its settings."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

from diabetes_env import ChoiceParameters
from offline_ggq.studies.paper import SCENARIOS
from validation import (
    assumptions,
    calibration,
    false_findings,
    known_answers,
    risk_curves,
    survival,
)
from validation.attrition import Attrition
from validation.designs import site_coverage, two_stage_coverage
from validation.inference_checks import confounded_bounds, save_intervals
from validation.panel import problems
from validation.panel.curves import curve_coverage
from validation.report_effects import DRUGS, report_effects
from validation.simple_rules import shares_of_gain
from validation.testbed import scoring
from validation.testbed.catalogue import INERT, PROBLEMS
from validation.testbed.save import Save

# A title, the number of cohorts, and what to do with each one's seed.
Setting = tuple[str, int, Callable[[int], dict[str, float]]]


def testbed() -> Iterator[Setting]:
    for name, method in product(PROBLEMS, scoring.METHODS):
        yield f"{name}, {method}", 10, partial(scoring.score, name, method)


def accuracy() -> Iterator[Setting]:
    yield "exact values of generated problems", 30, problems.accuracy


def difficulty() -> Iterator[Setting]:
    yield "simple rules in generated problems", 200, problems.difficulty


def simple_rules() -> Iterator[Setting]:
    for gamma in (0.6, 0.9):
        yield f"drug choice at {gamma}", 1, partial(_shares_in_drug_choice, gamma)


def _shares_in_drug_choice(gamma: float, _: int) -> dict[str, float]:
    return shares_of_gain(ChoiceParameters(), gamma)


def values() -> Iterator[Setting]:
    for tied in (False, True):
        yield f"titration, tied={tied}", 200, partial(known_answers.titration_value, tied=tied)
    yield "diabetes", 200, partial(known_answers.diabetes_value, env_id=SCENARIOS["paper"])


def faults() -> Iterator[Setting]:
    for name in assumptions.FAULTS:
        yield name, 50, partial(assumptions.faulty_cohort, name=name)
    for lags in (1, 2, 3):
        yield f"frailty, {lags} lags", 50, partial(assumptions.frailty_behind_lags, lags=lags)


def alarms() -> Iterator[Setting]:
    for name in PROBLEMS:
        yield name, 10, partial(assumptions.sound_cohort, name=name)
    for name in assumptions.OTHERS:
        yield name, 20, partial(assumptions.sound_cohort, name=name)


def report() -> Iterator[Setting]:
    for drug in DRUGS:
        yield drug, 200, partial(report_effects, drug=drug, patients=300)


def paths() -> Iterator[Setting]:
    for trial in assumptions.TRIALS:
        yield str(trial), 300, partial(assumptions.path_coverage, trial=trial)


def losses() -> Iterator[Setting]:
    # A lost row and a lost lab value cost the same transitions, so each is tried in one way.
    for model in (Attrition("nothing"), Attrition("rows"), Attrition("labs", dependent=True)):
        yield str(model), 200, partial(false_findings.lost_rows, model=model)


def nulls() -> Iterator[Setting]:
    # Actions, categories, patients, and the cohorts that automatic features have time for.
    designs = [(2, 2, 500, 200), (5, 20, 1500, 200), (25, 2, 1500, 200), (25, 40, 8000, 20)]
    designs += [(2, 1000, 15_000, 20), (25, 1000, 15_000, 10)]
    for (actions, categories, patients, cohorts), features in product(designs, ("auto", "tabular")):
        options = {"actions": actions, "categories": categories, "patients": patients}
        run = partial(false_findings.useless_actions, **options, features=features)
        title = f"{actions} actions, {categories} categories, {features}"
        yield title, cohorts if features == "auto" else 200, run


def designs() -> Iterator[Setting]:
    yield "30 sites, a formula", 200, site_coverage
    yield "30 sites, automatic features", 200, partial(site_coverage, features="auto")
    yield "two stages", 200, two_stage_coverage


def records() -> Iterator[Setting]:
    yield "a health record", 200, survival.inert_statin
    for risk, layout in product(survival.RISKS, survival.LAYOUTS):
        run = partial(survival.survival_rows, risk=risk, layout=layout)
        yield f"{risk} risk, {layout}", 60, run


def populations() -> Iterator[Setting]:
    sizes = [(25, 30), (50, 50), (100, 70), (1, 750), (5, 300)]
    for problem in [*(Save(*size) for size in sizes), Save(5, 300, variety=0.5)]:
        yield str(problem), 200, partial(save_intervals, problem=problem)


def confounding() -> Iterator[Setting]:
    yield "strength 2", 200, confounded_bounds


def inert() -> Iterator[Setting]:
    for name, problem in INERT.items():
        yield name, 100, partial(calibration.inert_drug, problem=problem)


def groups() -> Iterator[Setting]:
    for shape in calibration.EFFECTS:
        yield f"trial, {shape}", 100, partial(calibration.trial_groups, shape=shape)
    for name in PROBLEMS:
        yield name, 10, partial(calibration.testbed_groups, name=name)


def sharpness() -> Iterator[Setting]:
    for columns in (3, 8):
        yield f"{columns} columns", 100, partial(calibration.constant_effect, columns=columns)


def curves() -> Iterator[Setting]:
    for name, method in product(risk_curves.SETUPS, risk_curves.METHODS):
        yield f"{name}, {method}", 100, partial(risk_curves.coverage, name=name, method=method)
    for method in risk_curves.METHODS:
        yield f"a wrong model, {method}", 50, partial(risk_curves.wrong_model, method=method)
        yield f"a learned rule, {method}", 50, partial(risk_curves.learned_rule, method=method)


def panel_curves() -> Iterator[Setting]:
    # Each seed is a problem of the panel, with one cohort.
    for method, changing, censored in product(risk_curves.METHODS, (False, True), (False, True)):
        run = partial(curve_coverage, method=method, changing=changing, censored=censored)
        yield f"{method}, {changing=}, {censored=}", 40, run


def control() -> Iterator[Setting]:
    yield "CartPole", 10, known_answers.cart_pole


STUDIES = {
    study.__name__: study
    for study in (
        testbed,
        accuracy,
        difficulty,
        simple_rules,
        values,
        faults,
        alarms,
        paths,
        losses,
        nulls,
        designs,
        records,
        populations,
        confounding,
        inert,
        groups,
        sharpness,
        curves,
        panel_curves,
        control,
        report,
    )
}
