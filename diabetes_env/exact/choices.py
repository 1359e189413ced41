"""Asks any kind of policy what it would do where both actions are feasible."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from diabetes_env.asking import probabilities_of
from diabetes_env.exact import vitals
from diabetes_env.exact.grid import Course, Grid, discontinued_values
from diabetes_env.parameters import ACTION_NAMES, AUGMENT, BP, FIRST_FLAG, Floats
from diabetes_env.policies import ReferenceRule

Choices = dict[tuple[Course, int], Floats]
_CELLS_SHARING = 8


def tabulate(grid: Grid, policy: Any, bands: vitals.Bands) -> Choices:
    """The chance of augmenting in each (course, discontinued), by free cell and pair of bands.

    If the policy turns out to ignore bp and weight, the last axis has length 1.
    """
    parameters, cells = grid.parameters, int(grid.free.sum())
    if not cells:
        return {}
    # Neighbouring cells take turns to answer for each pair of bands, which blurs a threshold in
    # A1c evenly over a few of them, and spares most of the questions.
    groups = np.array_split(np.arange(cells), -(-cells // _CELLS_SHARING))
    sizes, pairs = np.array([*map(len, groups)]), np.arange(bands.count**2)
    turns = pairs + pairs // bands.count
    asked = np.array([group[turns % len(group)] for group in groups]).ravel()
    points = vitals.points(bands, len(groups)).reshape(-1, 2)

    def ask(seen: NDArray[np.float32]) -> Floats:
        at_means = _augment_probability(policy, seen, parameters.state_names)
        if not isinstance(policy, ReferenceRule):
            seen = seen[asked]
            seen[:, BP:FIRST_FLAG] = points
            answer = _augment_probability(policy, seen, parameters.state_names)
            if (answer != at_means[asked]).any():
                return np.repeat(answer.reshape(len(groups), -1), sizes, axis=0)
        return at_means[:, None]

    answers: dict[bytes, Floats] = {}
    choices: Choices = {}
    for course in grid.courses:
        if len(course) == parameters.drugs:
            continue
        for stopped in discontinued_values(course):
            seen = grid.states(course, stopped)[grid.free, : len(parameters.state_names)]
            # Courses that look alike to the policy are asked about once.
            if (key := seen.tobytes()) not in answers:
                answers[key] = ask(seen)
            choices[course, stopped] = answers[key]
    width = max(answer.shape[1] for answer in answers.values())
    return {key: np.broadcast_to(answer, (cells, width)) for key, answer in choices.items()}


def _augment_probability(policy: Any, rows: NDArray[np.float32], names: Sequence[str]) -> Floats:
    masks = np.ones((len(rows), 2), np.int8)
    return probabilities_of(policy, rows, masks, names, ACTION_NAMES)[:, AUGMENT]
