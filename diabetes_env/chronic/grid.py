"""A drawn disease as a finite MDP.

A part of the core that has levels keeps them, and is exact. A continuous part is cut into cells,
on whose edges every step, corner and contraindication falls. A move shares its mean between the
two nearest nodes, and the noise then spreads it over the cells.
"""

import math
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import ndtr

from diabetes_env.chronic.disease import JUMP, MARKER, ORGAN, Axis, Disease
from diabetes_env.mdp import Backup, FiniteMDP
from diabetes_env.parameters import Floats

# The width of the marker's cells and of the organ's, at a fineness of 1.
_WIDTHS = (1 / 16, 1 / 8)


class Nodes:
    """The levels of one axis, or the centres of its cells, whose `width` is 0 for levels."""

    def __init__(self, axis: Axis, width: float) -> None:
        self.width = width if axis.levels is None else 0.0
        self._spacing = self.width or axis.spacing
        count = axis.levels or round((axis.high - axis.low) / width)
        self.values: Floats = axis.low + self.width / 2 + self._spacing * np.arange(count)
        # Sharing a mean adds width² / 6 to the variance, and rounding to a cell adds width² / 12.
        self.noise = self.normal(self.values, math.sqrt(max(axis.noise**2 - self.width**2 / 4, 0)))

    def normal(self, means: Floats, sd: float) -> Floats:
        """For each mean, the chance that a normal draw is nearest to each node."""
        edges = np.array([-np.inf, *(self.values[1:] - self._spacing / 2), np.inf])
        return np.asarray(np.diff(ndtr((edges - means[:, None]) / max(sd, 1e-12))))

    def neighbours(self, means: Any) -> list[tuple[Any, Any]]:
        """The nodes on either side of each mean, with their shares."""
        place = np.clip((means - self.values[0]) / self._spacing, 0, len(self.values) - 1).round(9)
        below = place.astype(np.int32)
        share = place - below
        if not share.any():
            return [(below, 1.0)]
        return [(below, 1 - share), (np.minimum(below + 1, len(self.values) - 1), share)]


class Grid:
    """Every combination of nodes is a state. `core` has a column for each."""

    def __init__(self, disease: Disease, fineness: float = 1.0) -> None:
        self._disease = disease
        widths = (*(width / fineness for width in _WIDTHS), 0.0, 0.0)
        self._axes = [Nodes(*pair) for pair in zip(disease.axes, widths, strict=True)]
        values = np.meshgrid(*(nodes.values for nodes in self._axes), indexing="ij")
        self.core: Floats = np.reshape(values, (len(values), -1))
        start: Any = np.ones(1)
        for nodes, (mean, sd) in zip(self._axes, disease.start, strict=True):
            sd = math.sqrt(max(sd**2 - nodes.width**2 / 12, 0))
            start = np.kron(start, nodes.normal(np.array([mean]), sd)[0])
        noise = self._axes[MARKER].noise, self._axes[ORGAN].noise
        self.mdp = FiniteMDP(self.backup(self.core), start, noise)

    def backup(self, core: Floats) -> Backup:
        """One step from any states, on the grid or between its nodes."""
        disease, masks = self._disease, self._disease.masks(core)
        law = disease.law(core[..., None], np.arange(masks.shape[1]))
        corners = [x.neighbours(means) for x, means in zip(self._axes, law.means, strict=True)]
        if any(disease.jumps):
            jumped = self._axes[MARKER].neighbours(law.means[MARKER] + JUMP)
            corners[MARKER] = [(node, share * (1 - law.jump)) for node, share in corners[MARKER]]
            corners[MARKER] += [(node, share * law.jump) for node, share in jumped]
        count = math.prod(map(len, corners))
        targets, shares = np.empty((*masks.shape, count), np.int32), np.empty((*masks.shape, count))
        for i, corner in enumerate(product(*corners)):
            target, share = 0, 1 - law.death
            for nodes, (node, part) in zip(self._axes, corner, strict=True):
                target, share = target * len(nodes.values) + node, share * part
            targets[..., i], shares[..., i] = target, share
        entries = shares.ravel(), targets.ravel(), np.arange(0, shares.size + 1, count)
        moves = sparse.csr_array(entries, shape=(masks.size, self.core.shape[1]))
        return Backup((1 - law.death) * disease.mean_reward(law.utility), masks, moves)

    def inside(self, states: NDArray[np.intp], uniforms: Floats) -> Floats:
        """A core within each state's cell, from a row of `uniforms` for each part."""
        widths = np.array([[nodes.width] for nodes in self._axes])
        return np.asarray(self.core[:, states] + widths * (uniforms - 0.5))
