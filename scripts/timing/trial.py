"""Times one task in a process of its own, and prints its cost as JSON. For Linux and macOS.

It also runs with earlier releases, so it uses only what they have too.
"""

import json
import sys
import warnings
import zlib
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Literal, NamedTuple, cast

import gymnasium
import numpy as np
from numba.core import event

import diabetes_env
import offline_ggq as ggq
from timing.costs import cost_of

_WARM_UP_PATIENTS = 300


class Trial(NamedTuple):
    """`problem` is "sepsis" or the id of an environment. All settings are the defaults."""

    task: Literal["fit", "report", "value", "save"]
    problem: str
    patients: int
    gamma: float = 0.6
    burn_in: int = 0

    def cohort(self, patients: int) -> ggq.Transitions:
        if self.problem != "sepsis":
            env, care = gymnasium.make(self.problem), diabetes_env.usual_care
            return ggq.collect(env, care, patients=patients, burn_in=self.burn_in, seed=0)
        # The releases that are timed keep it in different modules, and earlier ones in a class.
        names = (f"offline_ggq.studies.{x}" for x in ("scenarios", "sepsis", "testbed.sepsis"))
        module = import_module(next(filter(find_spec, names)))
        if hasattr(module, "SCENARIOS"):
            return cast(ggq.Transitions, module.SCENARIOS["sepsis"].cohort(patients, 10_000))
        return cast(ggq.Transitions, module.Sepsis(patients).cohort(10_000))

    def work(self, data: ggq.Transitions, folder: Path) -> None:
        if self.task == "value":
            ggq.off_policy_value(data, "continue", self.gamma)
            return
        fit = ggq.GGQ(self.gamma).fit(data)
        if self.task == "report":
            fit.report(folder / "report.html")
        elif self.task == "save":
            fit.save(folder / "model.json")
            data.to_visits().head(10).to_csv(folder / "rows.csv", index=False)


def _peak_gb() -> float:
    # Imported here because Windows lacks it, and can still run the other lines.
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def _checksum(data: ggq.Transitions) -> int:
    checksum = 0
    for values in (data.states, data.actions, data.rewards):
        checksum = zlib.crc32(np.ascontiguousarray(values, np.float64).data, checksum)
    return checksum


def main(trial: Trial, folder: Path) -> None:
    warnings.simplefilter("ignore")
    trial.work(trial.cohort(_WARM_UP_PATIENTS), folder)
    data = trial.cohort(trial.patients)
    compiling: list[float] = []
    with event.install_timer("numba:compile", compiling.append):
        cost = cost_of(lambda: trial.work(data, folder))
    # The peak comes first, since the checksum copies the data.
    cost = cost._replace(peak_gb=_peak_gb(), data_checksum=_checksum(data))
    print(json.dumps({"cost": cost, "compiled": bool(compiling)}))


if __name__ == "__main__":
    main(Trial(*json.loads(sys.argv[1])), Path(sys.argv[2]))
