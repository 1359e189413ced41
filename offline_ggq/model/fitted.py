"""The fitted model: what every learner returns, what a file holds, and what answers.

It gives Q, contrasts and parameters with their intervals, average contrasts, and Wald tests.

An average contrast comes from sums that hold no patient's row.

The orthogonal score says, for each visit and action, how far the fitted Q is off. Those amounts are
regressed on a sieve h(s), for each action (Semenova and Chernozhukov, Econometrics Journal 24:264,
2021). The mean of h over a table, times the coefficients, then corrects the table's mean contrast.
For the logged visits, or any group of them that h spans, that is the mean of the score itself. Any
other table leaves a part of Q's error, which is added to the variance.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Generic, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import sparse, special

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed, Sparse
from offline_ggq.base.errors import InputError
from offline_ggq.base.settings import MOST_SAMPLED, MOST_UNSUPPORTED, SMALL_SAMPLE
from offline_ggq.base.sparse_rows import cross
from offline_ggq.data.schema import Schema, States
from offline_ggq.data.trajectories import Cohort, Trajectories
from offline_ggq.data.visits import stacked
from offline_ggq.model import intervals
from offline_ggq.model.basis import Basis, BlockBasis
from offline_ggq.model.expressions import Pairs, feasible_pairs
from offline_ggq.model.intervals import Combinations, DenseErrors, Errors, Estimate
from offline_ggq.model.legacy import Move, unresolved
from offline_ggq.model.q_function import NOT_CONVERGED, NOT_ESTIMABLE, QFunction
from offline_ggq.model.stored import Array, Bounds, Key, Stored, finite, one_of

_Value = TypeVar("_Value")
# What the fit cannot resolve is measured in about this many of a table's states.
_STATES_MOVED = 100
# The pairs of a Wald test only choose the directions to test, so a sample is enough.
_WALD_PAIRS = 40_000
# Shrunken features have many directions that hardly move Q; each would cost a degree of freedom.
_SHARE_TESTED = 0.99
# A fit whose errors are under this share of Q has no noise to test against.
_LEAST_NOISE = 1e-8
_WIDER = (
    "This is wider than a typical single state's interval, which leans on the fitted model. An "
    "average leans on the logged outcomes of each action, and of the visits after it."
)
_SELDOM = (
    " Treatment is seldom switched, or follows the state closely, so the visits say only {:.0%} of "
    "what they would with a coin toss at each."
)
_TITLES = {
    "smooth": "GGQ with smooth terms",
    "trees": "Fitted Q iteration with boosted trees",
    "simulated": "GGQ with a simulator's Q",
    "tabular": "GGQ with a tabular Q",
    "formula": "GGQ with a formula",
    "paper": "GGQ with the paper's features",
    "custom": "GGQ with custom features",
    "regressor": "Fitted Q iteration with a regressor",
}


@dataclass(frozen=True)
class Average(Estimate):
    """An average from the orthogonal score. Its `note` says why, if its interval is wide."""

    note: str = ""

    def __str__(self) -> str:
        return f"{super().__str__()}. {self.note}" if self.note else super().__str__()


class Projection(Stored):
    """The regressions on the sieve. Every array but `covariance` has an entry for each action.

    Attributes:
        covariance: That of all the coefficients, by patient or cluster.
        by_visit: The covariance if visits were independent.
        by_weight, by_count: The same if every residual were 1; and if every propensity were too.
        of_features: The coefficients of Q's features, regressed in the same way.
        unseen: The sum of squares of the events that each arm is credited with.
    """

    sieve: BlockBasis
    coefficients: Annotated[Floats, Array("packed", "actions", "sieve terms")]
    covariance: Annotated[Floats, Key("triangle"), Array("triangle", "sieve terms of all actions")]
    by_visit: Annotated[Floats, Array("triangle", "actions", "sieve terms")]
    by_weight: Annotated[Floats, Array("triangle", "actions", "sieve terms")]
    by_count: Annotated[Floats, Array("triangle", "actions", "sieve terms")]
    of_features: Annotated[Floats, Array("packed", "actions", "sieve terms", "features and errors")]
    unseen: Annotated[float, Bounds(ge=0)]
    dof: Annotated[float, Key("freedom"), Bounds(ge=1)]

    def precision(self, signed: Floats) -> tuple[float, float, float, float]:
        """How well the score knows the shift for the `signed_means` of some states and actions.

        Returns:
            The shift's variance; its degrees of freedom; one over the number of logged visits that
            it stands for; and the information in those, as a share of a balanced trial's.
        """
        by_visit, by_weight, by_count = (
            np.einsum("ai,aij,aj->a", signed, x, signed).clip(min=0)
            for x in (self.by_visit, self.by_weight, self.by_count)
        )
        # A group that lies within a few clusters would otherwise seem to have almost no error.
        variance = max(signed.ravel() @ self.covariance @ signed.ravel(), by_visit.sum())
        variance += self.unseen * np.sum(by_weight**2)
        # Welch's, for two arms that each have 1 / by_weight visits.
        welch = by_weight.sum() ** 2 / max(np.sum(by_weight**3), 1e-300)
        share = float(by_count.max())
        efficiency = min(float(4 * share / max(by_weight.sum(), 1e-300)), 1)
        return float(variance), max(min(self.dof, welch), 1.0), share, efficiency


def signed_means(sieve: Basis, states: States, weights: Floats, actions: Ints) -> Floats:
    """For each action, the sieve's mean where it is taken, less that where it is replaced."""
    matrix = sieve.design(Pairs.of(states)).matrix
    taken, replaced = np.eye(states.feasible.shape[1])[actions]
    return np.asarray((taken - replaced).T * (weights / weights.sum()) @ matrix)


class Candidate(NamedTuple):
    """A kind of Q, its mean squared error on held-out patients, and that loss's standard error."""

    kind: str
    loss: Annotated[float, Bounds(ge=0)]
    se: Annotated[float, Bounds(ge=0)]
    chosen: bool


class Record(Stored):
    """How a fit was made, and what went wrong in it."""

    kind: Annotated[str, one_of(*(kind for kind in _TITLES if kind != "regressor"))]
    features: str
    solver: str
    iterations: Annotated[int, Bounds(ge=0)]
    converged: bool
    patients: Annotated[int, Bounds(gt=0)]
    accounting: Annotated[dict[str, Annotated[int, Bounds(ge=0)]], Bounds(min_length=1)]
    warnings: list[str] = field(default_factory=list)
    # Tells the data that a rule was learned from apart from other data.
    reward_spread: Annotated[float, Bounds(ge=0)] | None = None
    notes: list[str] = field(default_factory=list)
    # The estimator's arguments, with which the rule can be learned again.
    settings: Annotated[dict[str, Any], finite] = field(default_factory=dict)
    # What a file of the model would show of very few patients.
    disclosures: list[str] = field(default_factory=list)
    # Those of the warnings that a check of an assumption gave, by the name of the check.
    cautions: dict[str, str] = field(default_factory=dict)
    selection: list[Candidate] = field(default_factory=list)

    @property
    def other_warnings(self) -> list[str]:
        """The warnings that are not cautions."""
        return [text for text in self.warnings if text not in self.cautions.values()]


class Deferred(Generic[_Value]):
    """A value, or a function that works it out at the first call. Either can be pickled."""

    def __init__(self, source: _Value | Callable[[], _Value]) -> None:
        self._source: Any = source

    def __call__(self) -> _Value:
        if callable(self._source):
            self._source = self._source()
        return cast(_Value, self._source)


@dataclass(frozen=True, eq=False)
class Training:
    """What a model in memory knows of its making. No file holds it, and no answer needs it.

    Attributes:
        estimator: Given the model, a discount and a seed, makes the estimator that learns it again.
        cohort: All the patients from whom it was learned.
        sample: Those of them, weighted, from whom its features were chosen.
        features: Those features, where a fold of cross-fitting can use them again.
        working: Gives the working of an average's orthogonal score, from its states, weights and
            actions.
        nuisance: The user's models for that score, which the report uses too.
    """

    estimator: Callable[["FittedModel", float, Seed], Any] | None = None
    cohort: Cohort | None = None
    sample: Trajectories | None = None
    features: Any = None
    working: Callable[[States, Floats, Ints], Any] | None = None
    nuisance: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """The cohort serves only to find shared patients, so a pickle drops a large one."""
        small = isinstance(self.cohort, Trajectories) and len(self.cohort) <= MOST_SAMPLED
        return vars(self) | ({} if small else {"cohort": None})


def are_feasible(states: States, actions: Ints) -> Bools:
    """`actions` has two rows, and a column for each state. Says where both can be taken."""
    each = states.feasible[np.arange(len(states)), actions] & (actions >= 0)
    return np.asarray(each.all(axis=0))


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A learned Q and its rule, with what is known of their errors.

    Only the first two fields are needed. A model without `errors` gives no intervals.

    Attributes:
        objective: M, the distance of the estimating equation from 0 at the solution.
        moves: The allowance for resolution.
        any_gain: The p-value that no action beats practice anywhere.
        projection: The orthogonal score behind averages. Without one, an average is the mean of
            its contrasts.
        contradicted: The best actions and runners-up whose leads that score does not bear out.
    """

    q_function: QFunction
    record: Record
    errors: Errors = field(default_factory=lambda: Errors("none", 0))
    objective: float = math.nan
    moves: Sequence[Move] = ()
    any_gain: Deferred[float] = field(default_factory=lambda: Deferred(1.0))
    projection: Deferred[Projection | None] = field(default_factory=lambda: Deferred(None))
    contradicted: Deferred[list[tuple[int, int]]] = field(default_factory=lambda: Deferred([]))
    training: Training = field(default_factory=Training)

    def __post_init__(self) -> None:
        if self.has_intervals:
            theta, scale = self.q_function.theta, self.q_function.span.scale
            object.__setattr__(self, "errors", self.errors.with_rounding(theta, scale))

    @property
    def schema(self) -> Schema:
        """The names of its columns and actions."""
        return self.q_function.schema

    @property
    def gamma(self) -> float:
        """The discount for each step."""
        return self.q_function.gamma

    @property
    def converged(self) -> bool:
        """Whether the solver reached a solution. If not, no answer is supported."""
        return self.record.converged

    @property
    def has_intervals(self) -> bool:
        """Whether anything is known of the error in θ."""
        return self.errors.method != "none"

    @property
    def title(self) -> str:
        """The method, and the kind of Q that it fitted."""
        if self.record.solver == "value iteration":
            return "Value iteration with a tabular Q"
        if self.q_function.plan_errors is not None:
            return "GGQ around a plan in a learned simulator"
        return _TITLES[self.record.kind]

    @property
    def is_linear(self) -> bool:
        """Whether θ weighs features. Otherwise it only averages and shifts fitted functions."""
        return self.record.kind not in ("trees", "regressor", "simulated")

    @property
    def not_estimable(self) -> list[str]:
        """The features whose parameters the data cannot determine."""
        names = self.q_function.basis.names
        return [names[j] for j in np.flatnonzero(~self.q_function.span.estimable)]

    def action_probabilities(self, states: States) -> Floats:
        """A column for each action, with 1 at the rule's."""
        return self.q_function.action_probabilities(states)

    def parameters(
        self, level: float = 0.95, *, together: bool = False, seed: Seed = 0
    ) -> pd.DataFrame:
        """Each entry of θ, with its error and its interval. Those may all hold `together`."""
        known, theta = self.q_function.span.estimable, self.q_function.theta
        rows, estimates = sparse.eye_array(len(theta), format="csr"), np.where(known, theta, np.nan)
        # The weights of an average of functions are not estimates, and get no interval.
        reasons = np.where(known & self.is_linear, "", NOT_ESTIMABLE)
        families = np.zeros(len(theta), np.intp) if together else None
        entries = Combinations(rows, estimates, reasons)
        table = self.errors.intervals(entries, level, families, seed)
        del table["supported"], table["reason"]
        return pd.DataFrame(table, self.q_function.basis.names)

    def rows_of(self, pairs: Pairs, features: Sparse | None = None) -> Sparse:
        """Each pair's `features`, and then the sizes of the errors that the fit cannot resolve."""
        features = self.q_function.with_errors(pairs, features)
        if not self.moves:
            return features
        further = sparse.csr_array(unresolved(self.q_function, self.moves, pairs))
        return sparse.hstack([features, further], format="csr")

    def values(self, pairs: Pairs) -> Combinations:
        """Q of each state and action."""
        features, known = self.q_function.design(pairs)
        reasons = self.q_function.support.objections(pairs)
        reasons[(reasons == "") & ~known] = NOT_ESTIMABLE
        if not self.converged:
            reasons[:] = NOT_CONVERGED
        estimates = np.where(known, features @ self.q_function.theta, np.nan)
        return Combinations(self.rows_of(pairs, features), estimates, reasons)

    def contrasts(self, pairs: Pairs, versus: int | Ints) -> Combinations:
        """Q of each state and action, less that of the action `versus` there.

        An action of -1 is a combination of treatments that the model does not have.
        """
        actions = np.array([pairs.actions, np.broadcast_to(versus, len(pairs))])
        both = self.values(Pairs(stacked([pairs.states] * 2), actions.ravel().clip(min=0)))
        taken = Combinations._make(x[: len(pairs)] for x in both)
        base = Combinations._make(x[len(pairs) :] for x in both)
        feasible = are_feasible(pairs.states, actions)
        reasons = np.where(taken.reasons == "", base.reasons, taken.reasons)
        reasons[~feasible] = "one of the actions is not feasible here"
        reasons[(actions < 0).any(axis=0)] = "that combination of treatments was never logged"
        estimates = np.where(feasible, taken.estimates - base.estimates, np.nan)
        return Combinations(taken.rows - base.rows, estimates, reasons)

    def average(self, states: States, shares: Floats, actions: Ints, level: float) -> Estimate:
        """The mean contrast between two rows of `actions`, in states that have these `shares`."""
        pairs, versus, errors = Pairs(states, actions[0]), actions[1], self.errors
        is_few = len(states) < SMALL_SAMPLE
        model = self if is_few else replace(self, moves=())
        rows, contrasts, reasons = model.contrasts(pairs, versus)
        reason, lacking, mean = "", reasons != "", float(shares @ contrasts)
        if shares @ lacking > MOST_UNSUPPORTED or np.isnan(mean):
            commonest = pd.Series(reasons[lacking]).mode()[0]
            reason = f"{lacking.sum():,} of {len(lacking):,} rows lack support, as {commonest}"
        combination = sparse.csr_array((shares @ rows)[None])
        if reason or is_few or (projection := self.projection()) is None:
            se = errors.of(combination)[0]
            return intervals.estimate_of(mean, se, intervals.t_quantile(level, errors.dof), reason)

        signed = signed_means(projection.sieve, states, shares, actions)
        variance, dof, share, efficiency = projection.precision(signed)
        # The score's shift takes away the error in this combination of θ.
        removed = np.einsum("ai,aij->j", signed, projection.of_features)
        left = errors.of(combination - sparse.csr_array(removed[None]))[0] ** 2
        # The score removes as much of what the fit cannot resolve as it does of the error in θ.
        some = np.argsort(contrasts, kind="stable")[:: 1 + len(states) // _STATES_MOVED]
        with_moves = self.contrasts(pairs[some], versus[some]).rows
        in_theta, whole = errors.of(rows[some]), errors.of(with_moves)
        left *= whole @ whole / (in_theta @ in_theta) if in_theta.any() else 1
        # A table is mostly a sample of patients, whose effects differ.
        variety = share * (shares @ (contrasts - mean) ** 2)
        se = max(np.sqrt(variance + left + variety), errors.of_rounding(combination)[0])
        shift = np.sum(signed * projection.coefficients)
        estimate = intervals.estimate_of(mean + shift, se, intervals.t_quantile(level, dof))
        note = _WIDER + (_SELDOM.format(efficiency) if efficiency < 0.5 else "")
        return Average(**vars(estimate), note=note if se > np.median(whole) else "")


@dataclass(frozen=True)
class WaldTest:
    """What `GGQResult.wald_test` returns.

    Attributes:
        statistic: The chi-squared statistic.
        df: Its degrees of freedom.
        p_value: From Hotelling's F distribution, which allows for the number of patients.
    """

    statistic: float
    df: int
    p_value: float


def wald_test(
    model: FittedModel, states: States, name: str, *, contrasts_only: bool, seed: Seed
) -> WaldTest:
    """Tests that Q, or its contrasts, do not depend on the column `name` over some states.

    The rows of E span the changes in the features as that column varies. The statistic is
    (Eθ)ᵀ (E V Eᵀ)⁺ (Eθ), where V is the covariance of θ.
    """
    q_function, errors = model.q_function, model.errors
    if model.record.kind == "simulated":
        raise InputError("a simulator's Q has no parameters to test; fit a formula for that")
    if not isinstance(errors, DenseErrors):
        raise InputError("a grid this large has too many parameters for a Wald test")
    if errors.method == "halves":
        raise InputError("boosted trees have no parameters to test; fit a formula for a Wald test")
    column = q_function.schema.state_position(name)
    changes = _changes(q_function, states, column, contrasts_only, seed)
    gram = changes[np.ix_(errors.occurring, errors.occurring)]
    scale = np.sqrt(np.diag(gram))
    moved = np.flatnonzero(scale > 1e-9 * q_function.span.scale[errors.occurring])
    if not len(moved):
        what = "contrasts" if contrasts_only else "features"
        raise InputError(f"the {what} do not depend on {name!r} in these states: nothing to test")
    theta = errors.sampling.theta if errors.sampling else q_function.theta[errors.occurring]
    covariance, scale = (errors.sampling or errors).covariance[np.ix_(moved, moved)], scale[moved]
    if np.isnan(covariance).any():
        raise InputError(f"too few patients determine the parameters of {name!r} to test them")
    sizes, axes = np.linalg.eigh(gram[np.ix_(moved, moved)] / scale / scale[:, None])
    real = sizes > 1e-9 * sizes[-1]
    effects = (axes[:, real] * np.sqrt(sizes[real])).T * scale
    variances, directions = np.linalg.eigh(effects @ covariance @ effects.T)
    if variances[-1] <= _LEAST_NOISE**2 * np.sum((q_function.theta * q_function.span.scale) ** 2):
        raise InputError("the fit leaves no noise beyond rounding error, so there is no test")
    kept = variances > 1e-12 * variances[-1]
    if errors.sampling is not None:
        kept &= variances.cumsum() > (1 - _SHARE_TESTED) * variances.sum()
    df, patients = int(kept.sum()), errors.patients
    if not 0 < df < patients - 1:
        raise InputError(f"{patients} patients are too few to test {name!r}")
    statistic = float(((directions.T @ effects @ theta[moved])[kept] ** 2 / variances[kept]).sum())
    ratio = statistic * (patients - df) / (df * (patients - 1))
    return WaldTest(statistic, df, float(special.fdtrc(df, patients - df, ratio)))


def _changes(
    q_function: QFunction, states: States, column: int, contrasts_only: bool, seed: Seed
) -> Floats:
    """The Gram matrix of what happens to the features when states trade values of the column."""
    rng = np.random.default_rng(seed)
    states = states[states.has_choice] if contrasts_only else states
    states = states[np.lexsort(states.values.T)]
    count = _WALD_PAIRS // states.feasible.shape[1]
    picks = rng.integers(len(states), size=(2, count)) if len(states) else np.empty((2, 0), int)
    pairs, rows = feasible_pairs(states[picks[0]])
    values = pairs.states.values.copy()
    values[:, column] = states.values[picks[1][rows], column]
    before = q_function.design(pairs)
    after = q_function.design(Pairs(States(values, pairs.states.feasible), pairs.actions))
    known = np.flatnonzero(before.defined & after.defined)
    changes = (after.matrix - before.matrix)[known]
    if contrasts_only:
        changes = changes - changes[np.searchsorted(rows[known], rows[known])]
    return cross(changes, changes)
