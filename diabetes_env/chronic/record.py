"""What a visit shows of the core, and how the core is read back from it.

An observation always determines the core, so it is Markov. Whatever else it holds is drawn afresh
at each visit.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from diabetes_env.chronic.disease import Axis
from diabetes_env.parameters import Floats
from diabetes_env.states import in_order

# Noise in a test is cut off here, so that observations are bounded.
_WIDEST_NORMAL = 4.0
_SKEW, _ORIGIN = 0.6, 5.0


class Column(NamedTuple):
    """One column of the observation.

    Attributes:
        form: "plain", "skewed", "rounded", "counted" or "labelled".
        axis: The values that it takes, in standard units.
        unit: Scales a plain or a skewed column.
        part: The part of the core that it follows.
        correlation: 1 if it is that part, and 0 if it is useless.
        codes: For a labelled column, the code that stands for each level.
        labels: Its label for each code.
    """

    name: str
    form: str
    axis: Axis
    unit: float = 1.0
    part: int = 0
    correlation: float = 1.0
    codes: tuple[int, ...] = ()
    labels: tuple[str, ...] = ()

    def shown(self, x: Floats) -> Any:
        """Standard units as the record has them."""
        if self.form == "plain":
            return self.unit * (_ORIGIN + self.axis.nearest(x))
        if self.form == "skewed":
            return self.unit * np.exp(_SKEW * self.axis.nearest(x))
        if self.form == "labelled":
            return np.take(self.codes, self.axis.level(x).astype(np.intp))
        return self.axis.level(x) + self._first_level

    def read(self, shown: Any) -> Any:
        """The inverse of `shown`."""
        if self.form == "plain":
            return shown / self.unit - _ORIGIN
        if self.form == "skewed":
            return np.log(shown / self.unit) / _SKEW
        if self.form == "labelled":
            shown = np.argsort(self.codes)[shown.astype(np.intp)]
        return self.axis.low + self.axis.spacing * (shown - self._first_level)

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value shown."""
        if self.form == "labelled":
            return 0, len(self.codes) - 1
        low, high = self.shown(np.array([self.axis.low, self.axis.high]))
        return low, high

    @property
    def _first_level(self) -> int:
        return 40 if self.form == "rounded" else 0


@dataclass(frozen=True)
class Record:
    """The columns of an observation, and after them any tests.

    A test is a weighted sum of the `mixed` parts, plus noise. The noise of all the tests together
    is orthogonal to the weights, so least squares gives those parts back exactly.

    Attributes:
        axes: Those of the core.
        loadings: For each test, its weight on each mixed part.
    """

    axes: tuple[Axis, ...]
    columns: tuple[Column, ...]
    mixed: tuple[int, ...] = ()
    loadings: tuple[tuple[float, ...], ...] = ()

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The name of each column."""
        tests = (f"test_{i + 1}" for i in range(len(self.loadings)))
        return (*(column.name for column in self.columns), *tests)

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        """For each labelled column, the label that each code stands for."""
        return {x.name: x.labels for x in self.columns if x.labels}

    @cached_property
    def bounds(self) -> NDArray[np.float32]:
        """A row of each column's least value, and a row of the greatest."""
        bounds = [column.bounds for column in self.columns]
        if self.mixed:
            widest = np.abs(self._mixing).sum(axis=1) * _WIDEST_NORMAL
            bounds += [(-reach, reach) for reach in np.ceil(widest)]
        return np.array(bounds, np.float32).T

    def observe(self, core: Floats, normals: Floats) -> NDArray[np.float32]:
        """A row for each patient, from a row of `normals` with one for each column."""
        shown = np.empty(normals.shape, np.float32)
        for j, column in enumerate(self.columns):
            x, correlation = core[column.part], column.correlation
            if correlation < 1:
                x = correlation * x + (1 - correlation**2) ** 0.5 * normals[:, j]
            shown[:, j] = column.shown(x)
        if self.mixed:
            noise = normals[:, len(self.columns) :].clip(-_WIDEST_NORMAL, _WIDEST_NORMAL)
            sources = np.hstack([core[[*self.mixed]].T, noise])
            shown[:, len(self.columns) :] = sources @ self._mixing.T
        return shown

    def core_of(self, observations: Any) -> Floats:
        """The core behind one observation or a batch."""
        rows = self.checked(observations).astype(np.float64)
        core = np.zeros((len(self.axes), len(rows)))
        for column, shown in zip(self.columns, rows.T, strict=False):
            if column.correlation == 1:
                core[column.part] = column.read(shown)
        if self.mixed:
            core[[*self.mixed]] = self._unmixing @ rows[:, len(self.columns) :].T
        return np.array([axis.nearest(x) for axis, x in zip(self.axes, core, strict=True)])

    def checked(self, observations: Any) -> NDArray[np.float32]:
        """One observation or a batch, as rows. It raises if no patient could show them."""
        rows = np.atleast_2d(
            np.asarray(in_order(observations, self.names, self.labels), np.float32)
        )
        if rows.ndim != 2 or rows.shape[1] != len(self.names):
            raise ValueError(f"a state holds {self.names}; got shape {np.shape(observations)}")
        low, high = self.bounds
        whole = np.zeros(len(self.names), bool)
        whole[: len(self.columns)] = [x.form not in ("plain", "skewed") for x in self.columns]
        if (wrong := ~((rows >= low) & (rows <= high)) | (whole & (rows != np.rint(rows)))).any():
            i, j = np.argwhere(wrong)[0]
            raise ValueError(
                f"{self.names[j]} must be a {'whole ' * int(whole[j])}number from {low[j]:g} to "
                f"{high[j]:g}; state {i} has {rows[i, j]:g}"
            )
        return rows

    @cached_property
    def _unmixing(self) -> Floats:
        return np.asarray(np.linalg.pinv(np.array(self.loadings)))

    @cached_property
    def _mixing(self) -> Floats:
        loadings = np.array(self.loadings)
        return np.hstack([loadings, np.eye(len(loadings)) - loadings @ self._unmixing])
