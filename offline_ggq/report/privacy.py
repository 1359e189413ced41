"""What a model file would show of very few patients, and how a report keeps that out."""

import re
from typing import Any, NamedTuple

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints, count_patients, ranked
from offline_ggq.base.errors import listing
from offline_ggq.base.settings import LEAST_PATIENTS
from offline_ggq.data.schema import Schema
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.dynamics.learning import Learning
from offline_ggq.model.fitted import FittedModel
from offline_ggq.model.short_rule import flag_words, value_words
from offline_ggq.model.summary import description_of
from offline_ggq.qlearning.grid import EstimatedProcess
from offline_ggq.qlearning.learner import Solved

_FEW = f"fewer than {LEAST_PATIENTS} patients"
WITHHELD = "(withheld)"
# The most labels of a column, or of the action, that are shown. More would not be read.
MOST_LEVELS = 12
OTHER = "other"


def disclosures(fit: Solved) -> list[str]:
    """Each kind of thing in the model's file that too few patients share. It names no value."""
    data, problem, risks = fit.sample, fit.problem, []
    if (data.uncut or data).totals.patients < LEAST_PATIENTS:
        return [f"a model of {_FEW}"]
    if data.uncut is not None:
        return [f"a model of only {data.uncut.totals.patients} patients, each followed closely"]
    # A shrunk parameter is mostly borrowed from other patients. An unshrunk one is their mean.
    if problem is None:
        risks.append(f"trees, whose smallest leaves may describe {_FEW}")
    elif fit.features.shrinkage is None:
        owners = problem.owners if isinstance(problem, EstimatedProcess) else problem.moments.owners
        if count := int(np.count_nonzero(small(owners))):
            risks.append(f"{count:,} cells or parameters that each describe {_FEW}")
    return risks + _of_labels(data)


def simulator_disclosures(learning: Learning) -> list[str]:
    """The same, for the file of a simulator whose parts have all been learned."""
    if len(learning.steps.firsts) < LEAST_PATIENTS:
        return [f"a simulator of {_FEW}"]
    count = sum(learning.table.rare_terms)
    terms = [f"{count:,} parameters that each describe {_FEW}"] if count else []
    return terms + _of_labels(learning.steps.data)


def _of_labels(data: Trajectories) -> list[str]:
    names = [name for name, rare in rare_labels(data).items() if rare.any()]
    return [f"labels of {listing(names)} that {_FEW} have"] * bool(names)


def rare_labels(data: Trajectories) -> dict[str, Bools]:
    """For the action and each column of labels, which labels some patients have, but too few."""
    schema, visits = data.schema, data.visits
    rare = {schema.action_name: _rare(visits.action, visits.patient, len(schema.actions))}
    for name, labels in schema.levels.items():
        values = visits.states.values[:, schema.state_position(name)]
        codes = np.nan_to_num(values, nan=-1).astype(np.intp)
        unused = ~np.isin(range(len(labels)), codes)
        rare[name] = _rare(codes, visits.patient, len(labels)) | unused
    return rare


def _rare(codes: Ints, patients: Ints, size: int) -> Any:
    return small(count_patients(codes[codes >= 0], patients[codes >= 0], size))


def commonest(counts: Ints, least: int, most: int = MOST_LEVELS) -> Ints:
    """The positions of the largest counts that reach `least`, in their first order."""
    largest = np.argsort(-counts, kind="stable")[:most]
    return np.sort(largest[counts[largest] >= least])


class Mask:
    """Knows the rare labels of some data.

    Attributes:
        actions: The name to show for each action.
    """

    def __init__(self, fit: FittedModel, data: Trajectories) -> None:
        schema, rare = data.schema, rare_labels(data)
        self._fit = fit
        hidden = rare.pop(schema.action_name)
        # If every action is rare the cohort is tiny, and no one action marks a patient out.
        hidden &= bool((~hidden & (data.totals.taken > 0)).any())
        names = _in_words(schema)
        self.actions = [
            f"rare action {number}" if is_hidden else label
            for label, is_hidden, number in zip(names, hidden, hidden.cumsum(), strict=True)
        ]
        secrets: list[object] = [schema.actions[a] for a in np.flatnonzero(hidden)]
        for name, flags in rare.items():
            secrets += [schema.levels[name][i] for i in np.flatnonzero(flags)]
        # A parameter that the data cannot determine is often named after a cell of one patient.
        self._quoted = [repr(str(secret)) for secret in [*fit.not_estimable, *secrets]]

    def text(self, message: str) -> str:
        """A warning or a note, without the rare labels that it quotes."""
        for quoted in self._quoted:
            message = message.replace(quoted, WITHHELD)
        return message

    def facts(self) -> dict[str, str]:
        facts = description_of(self._fit) | {"Actions": "; ".join(self.actions)}
        if self._fit.record.converged:
            del facts["Solver"]
        # The report has its own test of what the effects depend on.
        facts["Features"] = re.sub(r" The contrasts [^()]*\(Wald[^()]*\)\.", "", facts["Features"])
        facts["Errors at a single state"] = facts.pop("Errors")
        if self._fit.not_estimable:
            facts["Not estimable"] = f"{len(self._fit.not_estimable):,} parameters"
        return facts


def small(counts: Any) -> Any:
    """Whether a count of patients, or each of several, is too small to show. 0 is not."""
    return (counts > 0) & (counts < LEAST_PATIENTS)


def withheld_cells(counts: Ints) -> Bools:
    """The small counts of a table, and those from which its totals would give them away."""
    hidden: Bools = small(counts)
    # Hiding a 0 protects least, so that comes last.
    costs, before = np.where(counts > 0, counts, counts.sum() + 1), -1
    while hidden.sum() > before:
        before = hidden.sum()
        for marks, line in [*zip(hidden, costs, strict=True), *zip(hidden.T, costs.T, strict=True)]:
            if marks.sum() == 1 < len(marks):
                marks[np.where(marks, np.inf, line).argmin()] = True
    return hidden


def _in_words(schema: Schema) -> list[str]:
    """Each action with the names of its columns, unless that would add nothing."""
    if schema.action_name == "action" and all(isinstance(x, str) for x in schema.actions):
        return schema.action_names
    columns = [
        [f"{x.name} = {flag_words(x.levels).get(x.levels[k], x.levels[k])}" for k in x.codes]
        for x in schema.treatments
    ]
    return [", ".join(parts) for parts in zip(*columns, strict=True)]


class Trait(NamedTuple):
    """A column at some transitions. If it has `labels`, its values are positions among them."""

    name: str
    values: Floats
    labels: list[str] | None

    @property
    def shown(self) -> range:
        """The labels that get a row. Of two, one says it all."""
        count = len(self.labels or ())
        return range(count == 2, count)

    def measures(self) -> dict[str, Floats]:
        """The number itself, or a flag for each label, by name."""
        if self.labels is None:
            return {self.name: self.values}
        return {f"{self.name}: {self.labels[k]}": (self.values == k) * 1.0 for k in self.shown}


def traits_of(data: Trajectories, rows: Bools) -> list[Trait]:
    """Every state column, at the transitions that are marked."""
    schema, patients, traits = data.schema, data.patients[rows], []
    for j, name in ((j, schema.state_names[j]) for j in schema.table_columns):
        levels, codes = ranked(values := data.current.values[rows, j])
        logged = np.unique(data.current.values[:, j]).tolist()
        if name not in schema.levels and len(logged) > 2:
            traits.append(Trait(name, values, None))
            continue
        shown = commonest(count_patients(codes, patients, len(levels)), LEAST_PATIENTS)
        if name in schema.orders:
            ranks = [schema.orders[name].index(schema.levels[name][int(x)]) for x in levels[shown]]
            shown = shown[np.argsort(ranks)]
        labels = [value_words(schema, j, x, logged) for x in levels[shown]]
        places = np.full(len(levels), float(len(shown)))
        places[shown] = np.arange(len(shown))
        traits.append(Trait(name, places[codes], labels + [OTHER] * (len(shown) < len(levels))))
    return traits
