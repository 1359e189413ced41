"""What the benchmarks of agents and of estimators share: their logs, and doing their runs."""

import inspect
import tempfile
import warnings
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import offline_ggq as ggq
from offline_ggq.base.errors import InputError, checked_count, checked_gamma, listing, unknown
from offline_ggq.base.files import PathLike
from offline_ggq.base.parallel import Workers
from offline_ggq.studies.checkpoints import Study, mark_of
from offline_ggq.studies.scenarios import GRADES, RANDOM, SCENARIOS, USUAL, Scenario, listed

# The episodes in a log, in a quick run and otherwise; and the logs of each kind. These hold unless
# the user or the scenario says otherwise.
_QUICK_SIZE, _SIZE, _SEEDS = 100, 300, 3


@dataclass(frozen=True)
class Log:
    """A kind of log: a grade, or a user's `policy` with the `mark` that changes when it does."""

    name: str
    mark: str = ""
    policy: Any = field(default=None, compare=False)


class Cohort(NamedTuple):
    """One log, which all methods share. `n` is None for a policy that needs no data."""

    scenario: Scenario
    log: Log
    gamma: float
    n: int | None
    replicate: int
    seed: int

    @property
    def is_hand_made(self) -> bool:
        """Whether it is usual care's log in one of the four hand-made scenarios."""
        return self.scenario in SCENARIOS.values() and self.log == Log(USUAL)

    @property
    def key(self) -> str:
        """Its name in a checkpoint. Stored studies fix those of the hand-made scenarios."""
        place = self.scenario.name + self.scenario.mark
        place += "" if self.is_hand_made else f", {self.log.name}{self.log.mark}"
        return str((place, self.gamma, self.n, self._entropy))

    @property
    def row(self) -> dict[str, Any]:
        """Its columns in the table of runs."""
        names = {"scenario": self.scenario.name, "log": self.log.name}
        seeds = {"seed": self.replicate, "log_seed": self.seeds()[0]}
        return names | {"gamma": self.gamma, "n": self.n} | seeds

    def seeds(self) -> list[int]:
        """For the log, the learner and any rollouts."""
        return [*map(int, np.random.SeedSequence(self._entropy).generate_state(3))]

    def logging_policy(self) -> Any:
        """The policy that makes the log."""
        return self.log.policy if self.log.mark else self.scenario.graded(self.log.name, self.gamma)

    def collected(self) -> ggq.Transitions:
        """The log, from the start of each episode."""
        assert self.n is not None
        return self.scenario.log(self.logging_policy(), self.n, self.gamma, self.seeds()[0])

    @property
    def _entropy(self) -> tuple[int, ...]:
        """Tasks get draws of their own, since the bootstrap takes them to be independent."""
        task = zlib.crc32(f"{self.scenario.name}, {self.log.name}".encode())
        return self.seed, 0 if self.is_hand_made else task, self.n or 0, self.replicate


class Design:
    """The checked arguments that both benchmarks take. An empty one is left to the defaults."""

    def __init__(
        self, sizes: Any, discounts: Any, seeds: Any, episodes: Any, quick: bool, seed: int
    ) -> None:
        self.sizes = [*dict.fromkeys(checked_count("a size", n, 50) for n in listed(sizes))]
        self.discounts = [*dict.fromkeys(map(checked_gamma, listed(discounts)))]
        self.seeds = None if seeds is None else checked_count("seeds", seeds)
        self.episodes = None if episodes is None else checked_count("episodes", episodes, 2)
        self.quick, self.seed = quick, checked_count("seed", seed, 0)

    def tasks(self, places: Iterable[tuple[Scenario, Log]]) -> list[Cohort]:
        """Each scenario and log at each discount, as yet without a size."""
        return [
            Cohort(scenario, log, gamma, None, 0, self.seed)
            for scenario, log in places
            for gamma in self.discounts or scenario.gammas()[: 1 if self.quick else None]
        ]

    def cohorts(self, task: Cohort, sizes: Sequence[int] = (), seeds: int = _SEEDS) -> list[Cohort]:
        """The task's logs. These `sizes` and `seeds` hold where the user gave none."""
        sizes = self.sizes or sizes or [_QUICK_SIZE if self.quick else _SIZE]
        return [task._replace(n=n, replicate=k) for n in sizes for k in range(self.seeds or seeds)]

    @contextmanager
    def study(self, out: PathLike | None, kind: str, workers: Workers) -> Iterator[Study]:
        """The study in that folder, or in a temporary one."""
        with tempfile.TemporaryDirectory() if out is None else nullcontext(out) as folder:
            yield Study(folder, {"study": kind, "seed": self.seed, "quick": self.quick}, workers)


class Run(NamedTuple):
    """Its first columns in the table; its name in a checkpoint; and the work for the rest."""

    row: dict[str, Any]
    key: str
    work: Callable[[], dict[str, Any]]


def logs_in(scenarios: Sequence[Scenario], logs: Any) -> list[tuple[Scenario, Log]]:
    """Each scenario with each kind of log. The default is usual care's, or else a random one."""
    if isinstance(logs, Mapping):
        kinds = [Log(str(name), mark_of(policy), policy) for name, policy in logs.items()]
    else:
        kinds = [*map(Log, known("log", logs, GRADES))]
    lacking = [x for x in scenarios if x.usual_care() is None]
    if not kinds:
        return [(x, Log(RANDOM if x in lacking else USUAL)) for x in scenarios]
    pairs = [(x, y) for x in scenarios for y in kinds if x not in lacking or y != Log(USUAL)]
    if lacking and Log(USUAL) in kinds:
        problem = f"there is no usual care in {listing(x.name for x in lacking)}"
        if not pairs:
            raise InputError(f"{problem}; name another log, or pass a dict of policies")
        warnings.warn(
            f"The log 'usual' is left out where it cannot be made: {problem}.", stacklevel=3
        )
    return pairs


def known(kind: str, given: Any, choices: Collection[str]) -> list[str]:
    """Each name once."""
    names = listed(given)
    for name in names:
        if not isinstance(name, str) or name not in choices:
            raise unknown(kind, name, choices)
    return [*dict.fromkeys(map(str, names))]


def by_name(given: Any, default: str, reserved: Collection[str]) -> dict[str, Any]:
    """The user's agents or estimators. One may come without a dict."""
    named = given if isinstance(given, Mapping) else {} if given is None else {default: given}
    if taken := [name for name in named if name in reserved]:
        raise InputError(f"{taken[0]!r} is the name of a built-in method; choose another")
    return dict(named)


def called(function: Callable[..., Any], *arguments: Any, **offered: Any) -> Any:
    """The function's result. It gets those of the `offered` arguments that it names."""
    accepted = inspect.signature(function).parameters
    return function(*arguments, **{name: x for name, x in offered.items() if name in accepted})


def table_of(study: Study, what: str, runs: Sequence[Run]) -> pd.DataFrame:
    """A row for each run. Those of one scenario are done together, as they share its solution."""
    in_turn = sorted(runs, key=lambda run: run.row["scenario"])
    results = study.run(what, {run.key: run.work for run in in_turn})
    return pd.DataFrame([run.row | results[run.key] for run in runs])


def warn_of_refusals(table: pd.DataFrame, consequence: str) -> None:
    """If a built-in method refused any log."""
    if len(refused := table[table["error"].notna()]):
        first = refused.iloc[0]
        warnings.warn(
            f"{len(refused):,} of {len(table):,} rows have an error, and {consequence}. The first "
            f"is of {first['method']} in {first['scenario']}: {first['error']}",
            stacklevel=3,
        )
