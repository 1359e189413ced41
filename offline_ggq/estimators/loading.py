"""Opens a model file as the result that was saved."""

from dataclasses import replace
from typing import Any, cast

from offline_ggq.base.arrays import Seed
from offline_ggq.base.errors import InputError
from offline_ggq.base.files import PathLike
from offline_ggq.estimators.results import GGQResult, result_of
from offline_ggq.estimators.rule import ShortRule, ValueIterationResult
from offline_ggq.estimators.simulator_result import SimulatorResult
from offline_ggq.formats.storage import read_file
from offline_ggq.formats.versions import MODEL, SIMULATOR
from offline_ggq.model.basis import CustomBasis, FeatureMap
from offline_ggq.model.fitted import FittedModel, Training
from offline_ggq.model.simulator import FittedSimulator


def load(
    path: PathLike, *, features: FeatureMap | None = None
) -> GGQResult | ValueIterationResult | ShortRule | SimulatorResult:
    """Open a model or a simulator, of this release or an earlier one. No code from it is run.

    Args:
        path: A file that `save` wrote.
        features: The same function again, if the model was fitted with a feature map of your own.
            A file cannot hold code.

    Returns:
        The fit or the simulator, which gives the same answers as it did before it was saved.

    Raises:
        InputError: If the file is damaged, is no model, or comes from a later release.

    Examples:
        >>> import gymnasium as gym, diabetes_env, offline_ggq as ggq
        >>> env = gym.make("Diabetes-v0")
        >>> data = ggq.collect(env, diabetes_env.usual_care, patients=300, seed=0)
        >>> ggq.GGQ(0.6, features="a1c * action").fit(data).save("model.json")
        >>> ggq.load("model.json").action_labels
        ('continue', 'augment')
    """
    fitted = read_file(path, "a model file", [MODEL, SIMULATOR], feature_map=features)
    if isinstance(fitted, FittedSimulator):
        return SimulatorResult(fitted)
    is_custom = isinstance(fitted.q_function.basis, CustomBasis)
    if is_custom and features is None:
        raise InputError(f"{path} has a feature map of its own: load(path, features=function)")
    if features is not None and not is_custom:
        raise InputError(f"{path} holds its features already; leave out features=")
    fitted = replace(fitted, training=Training(_estimator_like))
    return cast(GGQResult | ValueIterationResult | ShortRule, result_of(fitted))


def _estimator_like(fit: FittedModel, gamma: float, seed: Seed) -> Any:
    """Only learning a loaded rule again needs the code that fits, so that is imported here."""
    from offline_ggq.estimators.iteration import estimator_like

    return estimator_like(fit, gamma, seed)
