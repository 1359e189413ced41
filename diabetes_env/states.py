"""Checks on states that a caller supplies."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from diabetes_env.parameters import DISCONTINUED, FIRST_FLAG, NAT, Parameters, state_bounds


def checked_states(parameters: Parameters, states: ArrayLike) -> NDArray[np.float32]:
    """`states` as rows that a patient could be in, with or without the in-effect flags."""
    rows = np.atleast_2d(np.asarray(states, dtype=np.float32))
    widths = (FIRST_FLAG, FIRST_FLAG + parameters.drugs)
    if rows.ndim != 2 or rows.shape[1] not in widths:
        raise ValueError(
            f"a state has {widths[0]} values (nat, discontinued, a1c, bp, weight), or "
            f"{widths[1]} with a flag for each drug in effect; got shape {np.shape(states)}"
        )
    low, high = (bound[: rows.shape[1]] for bound in state_bounds(parameters))
    nat, stopped, flags = rows[:, [NAT]], rows[:, [DISCONTINUED]], rows[:, FIRST_FLAG:]
    counts = np.hstack([nat, stopped, flags])
    faults = {
        f"must lie between {low.tolist()} and {high.tolist()}": ~((rows >= low) & (rows <= high)),
        "needs whole numbers for nat, discontinued and the flags": counts != np.round(counts),
        "has a drug discontinued before any was added": stopped > nat,
        "has a drug in effect that was not added, or was just discontinued": (flags == 1)
        & (np.arange(flags.shape[1]) >= nat - stopped),
    }
    for fault, cells in faults.items():
        if cells.any():
            row = int(cells.any(axis=1).argmax())
            raise ValueError(f"state {row}, {rows[row].tolist()}, {fault}")
    return rows


def in_order(states: Any, names: Sequence[str], labels: Mapping[str, Sequence[str]]) -> Any:
    """A DataFrame, a Series or a dict as an array, read by name. Anything else is left as it is.

    A column that has `labels` may hold those, as a log does, or their codes.
    """
    keys = states.keys() if hasattr(states, "keys") else ()
    if not any(isinstance(key, str) for key in keys):
        return states
    if lacking := [name for name in names if name not in states]:
        raise ValueError(f"the state lacks {lacking}")
    columns = {name: np.asarray(states[name]) for name in names}
    for name, known in labels.items():
        if columns[name].dtype.kind in "OU":
            matches = columns[name][..., None] == np.array(known)
            if not matches.any(axis=-1).all():
                raise ValueError(f"{name} must be one of {tuple(known)}")
            columns[name] = matches.argmax(axis=-1)
    return np.stack([*columns.values()], axis=-1)
