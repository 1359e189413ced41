"""What went into a cross-fitted estimate, in the user's terms."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats
from offline_ggq.inference.cross_fit import CrossFit


@dataclass(frozen=True, eq=False)
class Working:
    """The working behind an average, for a reviewer to check. It describes single patients.

    Attributes:
        influence: By patient, their influence value. These have mean 0, and their standard
            deviation over the root of their number is the plain standard error.
        folds: By patient, the fold in which they were scored.
        propensities: By patient and time, the chance that the logged action had.
        weights: By patient and time, what the transition's residual was multiplied by.
        residuals: By patient and time, the reward plus the next state's value, less Q.
        nuisance_loss: On held-out patients, the log loss of the `propensity`, and the mean
            squared residual of the `regression`.
        min_propensity: The floor on propensities.
        truncated: How many transitions had their propensity raised to it.
        notes: Any limit that was reached.

    Examples:
        >>> import gymnasium as gym, diabetes_env, offline_ggq as ggq
        >>> env = gym.make("Diabetes-v0")
        >>> data = ggq.collect(env, diabetes_env.usual_care, patients=300, burn_in=4, seed=0)
        >>> working = ggq.off_policy_value(data, "augment", gamma=0.6).working
        >>> list(working.nuisance_loss.index), working.truncated
        (['propensity', 'regression'], 0)
    """

    influence: pd.Series
    folds: pd.Series
    propensities: pd.Series
    weights: pd.Series
    residuals: pd.Series
    nuisance_loss: pd.Series
    min_propensity: float
    truncated: int
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        losses, chances = self.nuisance_loss, self.propensities
        lines = [
            f"{len(chances):,} transitions from {len(self.influence):,} patients",
            f"  propensities   {chances.min():.3g} to {chances.max():.3g}; "
            f"{self.truncated:,} were raised to {self.min_propensity:g}",
            f"  weights        {self.weights.min():.3g} to {self.weights.max():.3g}",
            f"  held-out loss  propensity {losses['propensity']:.4g}, "
            f"regression {losses['regression']:.4g}",
        ]
        return "\n".join([*lines, *self.notes])


def working_of(
    crossed: CrossFit, errors: np.ndarray, weights: Floats, residuals: Floats
) -> Working:
    """`errors` has each patient's part in the error of the estimate."""
    log, propensities, reading = crossed.log, crossed.propensities, crossed.log.schema.reading
    names = [reading.id, reading.time] if reading else ["patient", "visit"]
    keys = [log.ids[log.patients], log.visits.time[log.origins]]
    rows, influence = pd.MultiIndex.from_arrays(keys, names=names), influence_of(crossed, errors)
    folds = crossed.split.assignment
    squares = float(np.average(residuals**2, weights=log.weights))
    losses = {"propensity": propensities.loss, "regression": squares}
    return Working(
        influence=influence,
        folds=pd.Series(folds[folds >= 0], influence.index.copy(), name="fold"),
        propensities=pd.Series(propensities.chances, rows, name="propensity"),
        weights=pd.Series(weights, rows, name="weight"),
        residuals=pd.Series(residuals, rows, name="residual"),
        nuisance_loss=pd.Series(losses, name="loss"),
        min_propensity=propensities.least,
        truncated=int(propensities.truncated.sum()),
        notes=tuple(crossed.notes),
    )


def influence_of(crossed: CrossFit, errors: Floats) -> pd.Series:
    """A patient who was cut into stretches of time has a value for each."""
    log, used = crossed.log, crossed.split.assignment >= 0
    name = log.schema.reading.id if log.schema.reading else "patient"
    index = pd.Index(log.ids[used], name=name)
    return pd.Series(errors[used] * used.sum(), index, name="influence")
