"""A basis as it is built for some data, with all that a solver needs to know of it."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from offline_ggq.base.arrays import Floats, Sparse, batches
from offline_ggq.base.errors import InputError
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model.basis import Basis, CustomBasis, FeatureMap, Indicator, call_feature_map
from offline_ggq.model.ensembles import ActionRamps
from offline_ggq.model.expressions import Expression, Pairs
from offline_ggq.model.support import Propensity

# The kinds of Q whose form is searched for, and whose intervals must therefore allow for bias.
AUTOMATIC_KINDS = ("smooth", "trees", "simulated")


class Shrinkage(NamedTuple):
    """Matrices Λ of penalties θᵀΛθ.

    Attributes:
        penalty: The one that gives the best rule.
        light: A lighter one, for tests and weights, to which bias matters more than noise.
        bias: The covariance of `penalty @ θ` for a θ of the size that `penalty` expects.
        pin: If the last feature is a plan's Q, the part of `penalty` that draws its weight to 1.
    """

    penalty: Sparse
    light: Sparse
    bias: Sparse
    pin: Sparse | None = None

    @property
    def pull(self) -> Floats:
        """Λθ₀, for the prior mean θ₀."""
        return np.asarray((0 * self.penalty if self.pin is None else self.pin).diagonal())


class Omission(NamedTuple):
    """Something that the features had no room for. Only the `modelled` cells keep support.

    Attributes:
        what: It, in words that follow "the features leave out".
        forced: Whether it concerns the visits without a choice, and not those with one.
    """

    modelled: Indicator
    what: str
    forced: bool


@dataclass(frozen=True, eq=False)
class Features:
    """A basis built for some data, and how its parameters are shrunk, if they are.

    Attributes:
        grid: For a tabular basis, the expressions whose values make its cells.
        notes: The limits that were reached in building it.
        cautious: Whether a fit sets rarely logged actions aside, unless it is told otherwise.
        kind: The kind of Q, as `fit.kind` gives it.
        propensity: The model of practice that chose their confounders.
        plan_errors: Those of a plan that is among the features.
    """

    basis: Basis
    description: str
    shrinkage: Shrinkage | None = None
    grid: list[Expression] | None = None
    omissions: tuple[Omission, ...] = ()
    notes: tuple[str, ...] = ()
    cautious: bool = True
    kind: str = "custom"
    propensity: Propensity | None = None
    plan_errors: ActionRamps | None = None

    def _build(self, data: Trajectories) -> "Features":
        return self


class Recipe(Protocol):
    """Whatever builds features from data, such as a `Tabular` or a formula."""

    def _build(self, data: Trajectories) -> Features: ...


def custom_features(function: FeatureMap, data: Trajectories) -> Features:
    """The features of a user's own function."""
    pairs = Pairs(data.current, data.actions)
    _, names = call_feature_map(function, data.schema, pairs[next(batches(len(pairs)))])
    basis = CustomBasis(function, data.schema, names)
    # A map that scales by its own batch would give one state different features at each call.
    together, alone = basis.design(pairs[:100]).matrix[:2], basis.design(pairs[:2]).matrix
    if not np.allclose(together.toarray(), alone.toarray(), rtol=1e-4, atol=1e-6):
        raise InputError("the feature map must treat each row alone: fix any scaling beforehand")
    return Features(basis, "a feature map of your own")
