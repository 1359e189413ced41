"""Which columns move a rule, and the states along which it is drawn."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from offline_ggq.base.arithmetic import as_typed
from offline_ggq.base.arrays import Floats, Seed, count_patients, group
from offline_ggq.base.errors import InputError
from offline_ggq.data.kinds import column_kinds
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model.fitted import FittedModel
from offline_ggq.model.short_rule import value_words
from offline_ggq.model.support import LEAST_PATIENTS
from offline_ggq.report.masking import WITHHELD, Mask
from offline_ggq.report.traits import MOST_LEVELS

# Enough visits to rank the columns, and points to draw a smooth curve.
_VISITS = 3_000
_POINTS = 60


class Axis(NamedTuple):
    """`labels` is None for a measurement. `title` says if some categories are left out."""

    column: int
    title: str
    values: Floats
    labels: list[str] | None


class Slicer:
    """Works on the visits that had a choice."""

    def __init__(self, fit: FittedModel, data: Trajectories, seed: Seed) -> None:
        self.fit, self.schema, self._seed = fit, fit.schema, seed
        self.choices = data.current[data.current.has_choice]
        self.actions = Mask(fit, data).actions
        self._data = data
        self._discrete = column_kinds(data).discrete
        if not len(self.choices):
            raise InputError("no visit had a choice of actions, so there is no rule to show")

    @cached_property
    def influential(self) -> list[str]:
        """The columns that vary, by how far shuffling each one moves the actions' relative Q."""
        rng, model = np.random.default_rng(self._seed), self.fit.q_function
        states = self.choices[rng.permutation(len(self.choices))[:_VISITS]]
        q, moves = model.q(states), {}
        for j, name in enumerate(self.schema.state_names):
            if model.reads(j) and np.ptp(states.values[:, j]):
                values = states.values.copy()
                values[:, j] = np.roll(values[:, j], 1)
                change = model.q(States(values, states.feasible)) - q
                spread = np.fmax.reduce(change, axis=1) - np.fmin.reduce(change, axis=1)
                moves[name] = np.nan_to_num(spread).mean()
        return sorted(moves, key=lambda name: -moves[name]) or [self.schema.state_names[0]]

    def axis(self, name: str) -> Axis:
        j = self.schema.state_position(name)
        values = self.choices.values[:, j]
        # Quantiles, so that the picture shows no one patient's extreme value.
        low, high = np.quantile(values, [0.005, 0.995])
        if j not in self._discrete and low < high:
            return Axis(j, name, np.linspace(low, high, _POINTS), None)
        levels, counts = np.unique(values, return_counts=True)
        everywhere, codes = np.unique(self._data.current.values[:, j], return_inverse=True)
        holders = count_patients(codes, self._data.patients, len(everywhere))
        counts[holders[np.searchsorted(everywhere, levels)] < LEAST_PATIENTS] = 0
        commonest = np.argsort(-counts, kind="stable")[:MOST_LEVELS]
        shown = np.sort(levels[commonest[counts[commonest] > 0]])
        if not len(shown):
            return Axis(j, name, levels[commonest[:1]], [WITHHELD])
        title = name if len(shown) == len(levels) else f"{name} ({len(shown)} of {len(levels):,})"
        labels = [value_words(self.schema, j, x, everywhere.tolist()) for x in as_typed(shown)]
        return Axis(j, title, shown, labels)

    def along(self, *axes: Axis) -> States:
        """Every combination of the axes' values, the last varying fastest.

        The other columns, and the feasible set, are those typical of the categories on the axes.
        """
        points = np.array(np.meshgrid(*(x.values for x in axes), indexing="ij")).reshape(
            len(axes), -1
        )
        labelled = [i for i, axis in enumerate(axes) if axis.labels is not None]
        strata, codes = group([np.zeros(points.shape[1]), *points[labelled]])
        seen = self.choices.values[:, [axes[i].column for i in labelled]]
        typical = [self._typical((seen == stratum[1:]).all(axis=1)) for stratum in strata]
        values, feasible = (np.array(part)[codes] for part in zip(*typical, strict=True))
        values[:, [axis.column for axis in axes]] = points.T
        return States(values, feasible)

    def _typical(self, rows: np.ndarray) -> tuple[Floats, np.ndarray]:
        states = self.choices[rows] if rows.any() else self.choices
        # The commonest combination, since the commonest values may never occur together.
        kinds = group(
            [*np.packbits(states.feasible, axis=1).T, *states.values[:, self._discrete].T]
        )[1]
        example = int(np.argmax(kinds == np.bincount(kinds).argmax()))
        values = np.median(states.values, axis=0)
        values[self._discrete] = states.values[example, self._discrete]
        return values, states.feasible[example]
