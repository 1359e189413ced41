"""What a model file, or a report, would show of very few patients."""

import numpy as np

from offline_ggq.base.arrays import Bools, Ints, count_patients
from offline_ggq.base.errors import listing
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.dynamics.learning import Learning
from offline_ggq.model.support import LEAST_PATIENTS
from offline_ggq.qlearning.grid import EstimatedProcess
from offline_ggq.qlearning.learner import Solved

_FEW = f"fewer than {LEAST_PATIENTS} patients"


def disclosures(fit: Solved) -> list[str]:
    """Each kind of thing in the model's file that too few patients share. It names no value."""
    data, problem, found = fit.sample, fit.problem, []
    if (data.uncut or data).totals.patients < LEAST_PATIENTS:
        return [f"a model of {_FEW}"]
    if data.uncut is not None:
        return [f"a model of only {data.uncut.totals.patients} patients, each followed closely"]
    # A shrunk parameter is mostly borrowed from other patients. An unshrunk one is their mean.
    if problem is None:
        found.append(f"trees, whose smallest leaves may describe {_FEW}")
    elif fit.features.shrinkage is None:
        owners = problem.owners if isinstance(problem, EstimatedProcess) else problem.moments.owners
        if count := int(np.count_nonzero((owners > 0) & (owners < LEAST_PATIENTS))):
            found.append(f"{count:,} cells or parameters that each describe {_FEW}")
    return found + _of_labels(data)


def simulator_disclosures(learning: Learning) -> list[str]:
    """The same, for the file of a simulator whose parts have all been learned."""
    if len(learning.steps.firsts) < LEAST_PATIENTS:
        return [f"a simulator of {_FEW}"]
    count = sum(learning.table.rare_terms)
    return [f"{count:,} parameters that each describe {_FEW}"] * bool(count) + _of_labels(
        learning.steps.data
    )


def _of_labels(data: Trajectories) -> list[str]:
    names = [name for name, rare in rare_labels(data).items() if rare.any()]
    return [f"labels of {listing(names)} that {_FEW} have"] * bool(names)


def rare_labels(data: Trajectories) -> dict[str, Bools]:
    """For the action and each column of labels, which labels some patients have, but too few."""
    schema, visits = data.schema, data.visits
    found = {schema.action_name: _rare(visits.action, visits.patient, len(schema.actions))}
    for name, labels in schema.levels.items():
        values = visits.states.values[:, schema.state_position(name)]
        codes = np.nan_to_num(values, nan=-1).astype(np.intp)
        found[name] = _rare(codes, visits.patient, len(labels)) | ~np.isin(
            range(len(labels)), codes
        )
    return found


def _rare(codes: Ints, patients: Ints, size: int) -> Bools:
    counts = count_patients(codes[codes >= 0], patients[codes >= 0], size)
    return (counts > 0) & (counts < LEAST_PATIENTS)
