"""Opens a model file as the result that was saved."""

from typing import TYPE_CHECKING

from offline_ggq.base.arrays import Seed
from offline_ggq.base.files import PathLike
from offline_ggq.estimators import model_file, settings
from offline_ggq.estimators.documents import SIMULATOR, naming_damage, read_document
from offline_ggq.estimators.fitted import Fitted, FittedWithErrors, Shortened
from offline_ggq.estimators.results import GGQResult
from offline_ggq.estimators.rule import ShortRule, ValueIterationResult
from offline_ggq.model.basis import FeatureMap

if TYPE_CHECKING:
    from offline_ggq.estimators.ggq import GGQ
    from offline_ggq.estimators.simulator_result import SimulatorResult
    from offline_ggq.estimators.value_iteration import ValueIteration


def load(
    path: PathLike, *, features: FeatureMap | None = None
) -> "GGQResult | ValueIterationResult | ShortRule | SimulatorResult":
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
    estimators = {"ggq": _ggq_like, "value iteration": _value_iteration_like}
    formats = dict([(model_file.FORMAT, model_file.VERSION), SIMULATOR])
    document = read_document(path, formats)
    with naming_damage(path):
        if document["format"] != model_file.FORMAT:
            # Imported here so that opening a rule does not wait for matplotlib.
            from offline_ggq.estimators import simulator_file, simulator_result

            return simulator_result.SimulatorResult(simulator_file.simulator_from(document))
        fit = model_file.fit_from(document, features, estimators)
        settings.check_stored(document["estimator"], fit.record, fit.model)
    if isinstance(fit, Shortened):
        return ShortRule(fit)
    return GGQResult(fit) if isinstance(fit, FittedWithErrors) else ValueIterationResult(fit)


# The estimators' base class is scikit-learn's, which is slow to load. So they are imported only
# when a loaded rule is learned again.
def _ggq_like(fit: Fitted, gamma: float, seed: Seed) -> "GGQ":
    from offline_ggq.estimators.ggq import ggq_like

    return ggq_like(fit, gamma, seed)


def _value_iteration_like(fit: Fitted, gamma: float, seed: Seed) -> "ValueIteration":
    from offline_ggq.estimators.value_iteration import value_iteration_like

    return value_iteration_like(fit, gamma, seed)
