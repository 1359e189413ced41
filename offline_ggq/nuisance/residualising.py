"""Tests whether two things go together, once the present state and action are allowed for.

Both are *residualised*: what the present explains is taken out. With uᵢ the sum of the products of
the two residuals in the independent unit i,

    z = Σ uᵢ / √(Σ uᵢ²)

This is the generalised covariance measure (Shah and Peters, Annals of Statistics 48:1514, 2020).
It errs only by the product of what the two regressions miss. Least squares are quick, and the
automatic regression is thorough, so the first raise a suspicion and the second confirms it.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from offline_ggq.base.arrays import Bools, Floats, Ints, count_patients, ranked
from offline_ggq.base.settings import BEYOND_NOISE, FEW_LABELS, LEAST_PATIENTS, ROWS_FOR_A_TERM
from offline_ggq.base.sparse_rows import summing
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model.expressions import Pairs
from offline_ggq.nuisance.models import fit_smoother


class Flag(NamedTuple):
    """One label of a treatment column, other than that of no treatment."""

    column: str
    label: object

    def __str__(self) -> str:
        return f"{self.column} = {self.label!r}"


class Columns(NamedTuple):
    """A row for each visit, with NaN for blanks; and the state column that each comes from."""

    values: Floats
    names: list[str]


class Residualiser:
    """Removes from columns whatever some controls explain by least squares."""

    def __init__(self, controls: Floats) -> None:
        self._controls = controls
        self._inverse = np.linalg.pinv(controls.T @ controls, 1e-11, hermitian=True)

    def slopes(self, columns: Floats) -> Floats:
        """The coefficients of the controls, for each column."""
        return np.asarray(self._inverse @ (self._controls.T @ columns))

    def __call__(self, columns: Floats) -> Floats:
        return np.asarray(columns - self._controls @ self.slopes(columns))


class Present:
    """The state and the action at some visits, which must all be decisions.

    Attributes:
        lines, squares: The state at every visit, standardised or as flags.
        flags, taken: The treatments' labels, and for every visit whether each was taken.
        controls: Those side by side, for the `rows`. The `flags` come last.
        residualise: Removes from columns whatever the controls explain.
        units: How many patients, or clusters, the rows come from.
    """

    def __init__(self, data: Trajectories, rows: Ints) -> None:
        self.data, self.rows = data, rows
        self.lines, self.squares = _state_columns(data)
        self.flags, self.taken = _action_flags(data)
        feasible = data.visits.states.feasible[rows]
        restricted = np.flatnonzero(~feasible.all(axis=0))[:FEW_LABELS]
        parts = [np.ones((len(rows), 1)), self.lines.values[rows], feasible[:, restricted]]
        if len(rows) >= ROWS_FOR_A_TERM * 2 * len(self.lines.names):
            parts.append(self.squares.values[rows])
        units = data.visits.unit[rows]
        sites = np.unique(units)
        # Few clusters could never show anything, so each gets a control and patients count. With
        # more, those controls would themselves tie a patient's visits together.
        if data.visits.cluster is not None and len(sites) ** 2 <= 2 * data.totals.patients:
            parts.append(units[:, None] == sites[1:])
            units = data.visits.patient[rows]
        self.controls = np.hstack([*parts, self.taken[rows]])
        self.residualise = Residualiser(self.controls)
        self.units = len(np.unique(units))
        self._adding = summing(ranked(units)[1], np.ones(len(rows)), self.units)

    @cached_property
    def residualise_on_state(self) -> Residualiser:
        """As `residualise`, but it leaves in what the action explains."""
        return Residualiser(self.controls[:, : self.controls.shape[1] - len(self.flags)])

    @cached_property
    def choices(self) -> Floats:
        """For the rows, each flag less what the state explains of it."""
        return self.residualise_on_state(self.taken[self.rows])

    def z_scores(self, columns: Floats, outcomes: Floats) -> Floats:
        """Each column's covariance with the outcomes, in standard errors. All are residualised."""
        # Building the matrix afresh would take longer than the product.
        self._adding.data = np.ascontiguousarray(outcomes)
        # A rare flag that happens to meet no rare event would seem to have no error at all.
        if_alike = np.einsum("ij,ij->j", columns, columns) * np.mean(outcomes**2)
        return z_scores(self._adding @ columns, if_alike)

    def by_regression(self, column: Floats, *, of_state: bool = False) -> Floats:
        """A residualised column, less what the automatic regression still explains of it."""
        outcomes, data = np.full(len(self.data.visits.patient), np.nan), self.data
        outcomes[self.rows] = column
        if of_state:
            data = data.replace(visits=replace(data.visits, action=0 * data.visits.action))
        problem = data.as_regression(outcomes)
        rest = column - fit_smoother(problem)(Pairs(problem.current, problem.actions))
        return self.residualise_on_state(rest) if of_state else self.residualise(rest)


def z_scores(sums: np.ndarray, least: Floats | float = 0.0) -> Floats:
    """The one test of residuals: whether each column, with a row for each unit, has mean 0.

    A row holds an independent unit's sum of residuals times something. `least` floors the variance.
    """
    variances = np.maximum(np.einsum("i...,i...->...", sums, sums), least)
    return np.asarray(sums.sum(axis=0) / np.sqrt(variances.clip(min=1e-300)))


def p_value_of(z: float, tests: int = 1) -> float:
    """The two-sided p-value, with Bonferroni's allowance for that many tests."""
    return min(float(2 * tests * special.ndtr(-abs(z))), 1.0)


def standardised(values: Floats) -> Floats:
    """Each column around its mean, in standard deviations. Blanks stay blank."""
    blank = np.isnan(values)
    counts = (len(values) - blank.sum(axis=0)).clip(min=1)
    filled = np.where(blank, 0, values)
    centred = np.where(blank, 0, filled - filled.sum(axis=0) / counts)
    spreads = np.sqrt((centred**2).sum(axis=0) / counts)
    varies = spreads > 1e-12 * np.abs(filled).max(axis=0, initial=0)
    return np.where(blank, np.nan, centred / np.where(varies, spreads, np.inf))


def _action_flags(data: Trajectories) -> tuple[list[Flag], Floats]:
    """The labels that enough patients took, with a column for each and a row for each visit."""
    visits, flags, columns = data.visits, [], []
    acted: Bools = visits.action >= 0
    for treatment in data.schema.treatments:
        codes = treatment.codes[visits.action]
        takers = count_patients(codes[acted], visits.patient[acted], len(treatment.levels))
        takers[treatment.codes[data.schema.reference]] = 0
        for code in np.argsort(-takers, kind="stable")[:FEW_LABELS]:
            # A rarer label gets no flag, so that no finding names it.
            if takers[code] >= LEAST_PATIENTS:
                flags.append(Flag(treatment.name, treatment.levels[code]))
                columns.append(np.where(acted, codes == code, np.nan))
    return flags, np.array(columns).reshape(len(flags), len(acted)).T


def _state_columns(data: Trajectories) -> tuple[Columns, Columns]:
    """The standardised numbers with flags for the commonest labels; and the numbers' squares."""
    values, names, levels = data.visits.states.values, data.state_names, data.schema.levels
    numeric = [j for j, name in enumerate(names) if name not in levels]
    numbers, sources = standardised(values[:, numeric]), [names[j] for j in numeric]
    # The square of a flag says nothing new, and clipping would only rescale it.
    is_curved = np.array([len(np.unique(x[~np.isnan(x)][:1000])) > 2 for x in numbers.T], bool)
    # A wild value must decide nothing.
    numbers[:, is_curved] = numbers[:, is_curved].clip(-BEYOND_NOISE, BEYOND_NOISE)
    squares = Columns(numbers[:, is_curved] ** 2, [sources[j] for j in np.flatnonzero(is_curved)])
    parts = [numbers]
    for name in levels:
        codes = values[:, names.index(name)]
        counts = np.bincount(codes[codes >= 0].astype(np.intp), minlength=1)
        common = np.argsort(-counts, kind="stable")[: min(len(counts) - 1, FEW_LABELS)]
        parts.append(np.where(np.isnan(codes)[:, None], np.nan, codes[:, None] == common))
        sources += [name] * len(common)
    return Columns(np.hstack(parts), sources), squares
