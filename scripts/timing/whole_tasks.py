"""Lines that time a user's whole task, with default settings and in a process of its own."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from diabetes_env.parameters import BURN_IN
from timing.costs import Cost, Line, Measure, NotMeasuredError, cost_of
from timing.releases import python, temporary_folder, unpacked
from timing.trial import Trial
from validation.testbed.problem import Sepsis

# The releases that the targets for fitting and for starting up refer to.
FIT_RELEASE, START_RELEASE = "629578f", "07a9675"
PAPER, CHOICE = "Diabetes-v0", "DiabetesChoice-v0"


def lines() -> Iterator[Line]:
    yield Line("recommend", 2, recommending)
    for problem, patients in ((PAPER, 2000), (CHOICE, 800), (CHOICE, 1500)):
        name = "paper" if problem == PAPER else "choice"
        trials = (Trial(task, problem, patients) for task in ("value", "fit"))
        yield Line(f"value: {name} {patients}", 0.5, partial(beside, *trials), "processor", 3)
    sepsis = Trial("fit", "sepsis", 10_000, Sepsis.gamma)
    yield Line("release: sepsis", 1, partial(beside_release, sepsis), repeats=3)
    for patients in (800, 1500):
        for gamma in (0.6, 0.9):
            prepare = partial(beside_release, Trial("report", CHOICE, patients, gamma))
            yield Line(f"report: {patients} at {gamma}", 3, prepare, "processor", 1)
    sizes = (Trial("report", CHOICE, patients) for patients in (8000, 800))
    yield Line("report: tenfold", 0.1, partial(beside, *sizes), "processor", 1)
    million = Trial("fit", PAPER, 1_000_000, burn_in=BURN_IN)
    yield Line("release: million", 1 / 0.6, partial(beside_release, million), "wall", 1, 2.7)


def measured(trial: Trial, commit: str | None, folder: Path) -> Cost:
    # A large cohort can need loops that the warm-up did not. A second process finds them cached.
    for _ in range(2):
        printed = python(commit, "-m", "timing.trial", json.dumps(trial), folder)
        if not (answer := json.loads(printed.splitlines()[-1]))["compiled"]:
            break
    return Cost(*answer["cost"])


def beside(trial: Trial, reference: Trial) -> tuple[Measure, Measure]:
    folder = temporary_folder()
    return partial(measured, trial, None, folder), partial(measured, reference, None, folder)


def beside_release(trial: Trial) -> tuple[Measure, Measure]:
    # A missing commit should show before the long work.
    unpacked(FIT_RELEASE)
    folder, checksums = temporary_folder(), set()

    def measure(commit: str | None) -> Cost:
        cost = measured(trial, commit, folder)
        checksums.add(cost.data_checksum)
        if len(checksums) > 1:
            raise NotMeasuredError(f"{FIT_RELEASE} and the checkout draw different cohorts")
        return cost

    return partial(measure, None), partial(measure, FIT_RELEASE)


def recommending() -> tuple[Measure, Measure]:
    """From start to exit. Each side saves its own model, as a release reads no later format."""
    unpacked(START_RELEASE)

    def prepared(commit: str | None) -> Measure:
        measured(Trial("save", PAPER, 2000), commit, folder := temporary_folder())
        files = folder / "model.json", folder / "rows.csv"
        work = partial(python, commit, "-m", "offline_ggq", "recommend", *files)
        work()
        return partial(cost_of, work)

    return prepared(None), prepared(START_RELEASE)
