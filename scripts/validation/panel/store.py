"""Where a learner's scores come from: a stored table, an interrupted run, or a new one."""

import hashlib
import inspect
import runpy
import sys
from functools import cache, partial
from pathlib import Path
from typing import Any

import pandas as pd

import diabetes_env
import offline_ggq as ggq
import validation
from offline_ggq.base.files import replacing
from offline_ggq.base.parallel import Workers
from offline_ggq.studies.checkpoints import Study
from validation.learners import LEARNERS, Learner
from validation.panel.scoring import score

COLUMNS = (
    *("visits", "mean reward", "possible gain", "share", "coverage", "supported", "width", "clear"),
    *("clear and wrong", "average given", "average coverage", "seconds", "reference seconds"),
    "error",
)


def scores_of(name: str, problems: list[int], folder: Path, jobs: int) -> pd.DataFrame:
    """A row for each problem. `name` is a CSV file, a known learner, or `file.py:function`."""
    if name.endswith(".csv"):
        return _stored(Path(name), problems)
    # A run resumes only while all the code is as it was, so old scores never pass for new ones.
    study = Study(folder / _fingerprint(name), {"learner": name}, Workers(jobs))
    runs = {str(problem): partial(_score, name, problem) for problem in problems}
    rows = pd.DataFrame(study.run(name, runs).values())
    return rows.set_index("problem").reindex(columns=COLUMNS)


def check(name: str, problems: list[int]) -> None:
    """Raise now what `scores_of` would raise only after the other learners have run."""
    if name.endswith(".csv"):
        _stored(Path(name), problems)
    else:
        _learner_named(name)


def save(scores: pd.DataFrame, path: Path) -> None:
    """Write a table that `scores_of` reads."""
    with replacing(path) as draft:
        scores.to_csv(draft, float_format="%.5g", lineterminator="\n")


@cache
def _learner_named(name: str) -> Learner:
    """A known learner, or a function in a file, which may import the files beside it."""
    if name in LEARNERS:
        return LEARNERS[name]
    file, _, function = name.rpartition(":")
    if not Path(file).is_file():
        raise ggq.InputError(
            f"{name!r} is no learner; give one of {', '.join(LEARNERS)}, or FILE.py:FUNCTION, or "
            "the CSV file of stored scores"
        )
    sys.path.append(str(Path(file).resolve().parent))
    learner: Learner | None = runpy.run_path(file).get(function)
    if not callable(learner):
        raise ggq.InputError(f"{file} has no function {function!r}")
    return learner


def _score(name: str, problem: int) -> dict[str, Any]:
    return score(_learner_named(name), problem)


def _stored(path: Path, problems: list[int]) -> pd.DataFrame:
    try:
        table = pd.read_csv(path, index_col="problem")[[*COLUMNS]]
    except (OSError, ValueError, KeyError) as error:
        raise ggq.InputError(f"cannot read the panel's scores from {path}: {error}") from error
    if lacking := sorted({*problems} - {*table.index}):
        raise ggq.InputError(f"{path} lacks {len(lacking)} of the problems, such as {lacking[0]}")
    return table.loc[problems]


def _fingerprint(name: str) -> str:
    roots = [Path(inspect.getfile(package)).parent for package in (ggq, diabetes_env, validation)]
    files = [file for root in roots for file in sorted(root.rglob("*.py"))]
    if name not in LEARNERS:
        files += sorted(Path(name.rpartition(":")[0]).parent.glob("*.py"))
    return hashlib.sha256(b"".join([name.encode(), *map(Path.read_bytes, files)])).hexdigest()[:16]
