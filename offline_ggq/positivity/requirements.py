"""Measures, from logged visits, the cells in which the data can speak of an action."""

from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Bools, Ints, count_patients, group
from offline_ggq.data.kinds import column_kinds
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.recipes import Features
from offline_ggq.model import expressions as ex
from offline_ggq.model.factors import Indicator
from offline_ggq.model.support import LEAST_PATIENTS, Requirement
from offline_ggq.positivity.holes import occupied_pairs
from offline_ggq.positivity.ranges import coverage_of

# With more combinations of categories than this, nearly all would be too small. They are then
# checked in pairs.
_MOST_STRATA = 100


class Measured(NamedTuple):
    """`notes` name the checks that there was no room for."""

    requirements: list[Requirement]
    notes: list[str]


def measure(
    data: Trajectories, features: Features, *, forced: bool, by_visits: bool = False
) -> Measured:
    """The requirements for the visits with a choice, or without. They cover every state column."""
    rows: Bools = (data.current.has_choice != forced) & (data.weights > 0)
    having, names = "no choice" if forced else "a choice", data.state_names
    who = "patients" if data.uncut is None else "stretches of time"
    few = f"fewer than {LEAST_PATIENTS} {who} with {having} took one of the actions"
    if not rows.any():
        nowhere = Indicator([ex.ACTION], [])
        return Measured([Requirement(nowhere, f"no logged visit had {having}", forced)], [])
    pairs = ex.Pairs(data.current, data.actions)[rows]
    owners = np.arange(len(pairs)) if by_visits else data.patients[rows]
    discrete, continuous = column_kinds(data)
    keys, notes = {j: ex.state(j) for j in discrete}, []

    def enough(keys: list[ex.Expression], where: str) -> Requirement:
        return Requirement(_well_filled(pairs, owners, keys), few + where, forced)

    found = [enough([], "")]
    for j in discrete:
        unseen = f"no logged visit with {having} had this {names[j]}"
        found.append(Requirement(Indicator.of([keys[j]], pairs), unseen, forced, "foreign"))
        found.append(enough([keys[j]], f" at this {names[j]}"))
    if len(keys) > 1 and Indicator.of([*keys.values()], pairs).width <= _MOST_STRATA:
        found.append(enough([*keys.values()], f" at this {', '.join(names[j] for j in keys)}"))
    elif len(keys) > 1:
        notes.append("Support was checked for categories singly and in pairs, not all together.")
    typical = np.ones(len(pairs), bool)
    for j in continuous:
        edges, cuts, reach = coverage_of(pairs.states.values[:, j], owners, LEAST_PATIENTS)
        inside = _between(edges, j)
        outside = f"{names[j]} lies outside the range in which there was {having}"
        keys[j], within = ["bin", cuts, ex.state(j)], inside.find(pairs) >= 0
        near = _well_filled(pairs[within], owners[within], [keys[j]], reach=1)
        found.append(Requirement(_between(reach, j), outside, forced, "foreign"))
        if reach != edges:
            found.append(Requirement(inside, f"{few} near this {names[j]}", forced, "tail"))
        found.append(Requirement(near, f"{few} near this {names[j]}", forced, "tail"))
        typical &= within
    if features.grid:
        found.append(enough(features.grid, " in this cell"))
    holes, complete = occupied_pairs(pairs[typical], keys, LEAST_PATIENTS)
    for j, k, cells in holes:
        where = f"{few} at this {names[j]} together with this {names[k]}"
        found.append(Requirement(cells, where, forced, "hole"))
    notes += ["Support was not checked for every pair of columns."] * (not complete)
    found += [
        Requirement(
            x.modelled,
            f"the features leave out {x.what}",
            forced,
            "foreign" if x.confounds else "few",
        )
        for x in features.omissions
        if x.forced == forced
    ]
    return Measured(found, notes)


def _between(edges: list[float], column: int) -> Indicator:
    """From the first edge to the second, from the third to the fourth, and so on."""
    return Indicator([["bin", edges, ex.state(column)]], [[x] for x in range(1, len(edges), 2)])


def _well_filled(
    pairs: ex.Pairs, owners: Ints, keys: list[ex.Expression], reach: int = 0
) -> Indicator:
    """The cells with enough owners in them, or within `reach` bins of the last key."""
    keys = [ex.ACTION, *keys]
    exact, codes = group([ex.evaluate(key, pairs) for key in keys])
    shifts = np.zeros((2 * reach + 1, 1, len(keys)))
    shifts[:, 0, -1] = np.arange(-reach, reach + 1)
    levels, near = group(list((exact + shifts).reshape(-1, len(keys)).T))
    spread = near.reshape(len(shifts), -1)[:, codes].ravel()
    counts = count_patients(spread, np.tile(owners, len(shifts)), len(levels))
    return Indicator(keys, levels[counts >= LEAST_PATIENTS].tolist())
