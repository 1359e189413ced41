"""Learn long-run treatment rules from logged visits."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from offline_ggq._version import __version__
from offline_ggq.errors import (
    ConvergenceWarning,
    DataWarning,
    EstimabilityWarning,
    FitWarning,
    InputError,
    PrivacyWarning,
)

if TYPE_CHECKING:
    from offline_ggq.data.collect import collect as collect
    from offline_ggq.data.parts import VisitParts as VisitParts
    from offline_ggq.data.transitions import Transitions as Transitions
    from offline_ggq.data.visits import read_visits as read_visits
    from offline_ggq.estimators.fallback import FallbackPolicy as FallbackPolicy
    from offline_ggq.estimators.ggq import GGQ as GGQ
    from offline_ggq.estimators.intervals import Estimate as Estimate
    from offline_ggq.estimators.model_file import load as load
    from offline_ggq.estimators.results import GGQResult as GGQResult
    from offline_ggq.estimators.results import ValueIterationResult as ValueIterationResult
    from offline_ggq.estimators.stochastic import StochasticSolver as StochasticSolver
    from offline_ggq.estimators.value_iteration import ValueIteration as ValueIteration
    from offline_ggq.estimators.wald import WaldTest as WaldTest
    from offline_ggq.evaluation.comparison import compare_features as compare_features
    from offline_ggq.evaluation.diagnostics import Check as Check
    from offline_ggq.evaluation.diagnostics import Diagnostics as Diagnostics
    from offline_ggq.evaluation.diagnostics import diagnose as diagnose
    from offline_ggq.evaluation.off_policy import OffPolicyValue as OffPolicyValue
    from offline_ggq.evaluation.off_policy import off_policy_value as off_policy_value
    from offline_ggq.evaluation.rollouts import RolloutValue as RolloutValue
    from offline_ggq.evaluation.rollouts import rollout_value as rollout_value
    from offline_ggq.exchange.arrays import to_d3rlpy as to_d3rlpy
    from offline_ggq.exchange.arrays import to_replay_buffer as to_replay_buffer
    from offline_ggq.exchange.datasets import from_minari as from_minari
    from offline_ggq.exchange.datasets import to_minari as to_minari
    from offline_ggq.exchange.environments import to_sb3_env as to_sb3_env
    from offline_ggq.features.tabular import Tabular as Tabular
    from offline_ggq.report.plots import plot_contrast as plot_contrast
    from offline_ggq.report.plots import plot_residuals as plot_residuals
    from offline_ggq.report.plots import plot_rule as plot_rule
    from offline_ggq.report.plots import plot_value as plot_value
    from offline_ggq.studies.benchmark import benchmark as benchmark
    from offline_ggq.studies.paper import PaperFeatures as PaperFeatures
    from offline_ggq.studies.paper import classical_value_iteration as classical_value_iteration
    from offline_ggq.studies.paper import large_cohort_policy as large_cohort_policy
    from offline_ggq.studies.reproduction.run import reproduce as reproduce

# Each name is imported on first use, so that the command line starts without pandas or numba.
_HOMES = {
    "Check": "evaluation.diagnostics",
    "Diagnostics": "evaluation.diagnostics",
    "Estimate": "estimators.intervals",
    "FallbackPolicy": "estimators.fallback",
    "GGQ": "estimators.ggq",
    "GGQResult": "estimators.results",
    "OffPolicyValue": "evaluation.off_policy",
    "PaperFeatures": "studies.paper",
    "RolloutValue": "evaluation.rollouts",
    "StochasticSolver": "estimators.stochastic",
    "Tabular": "features.tabular",
    "Transitions": "data.transitions",
    "ValueIteration": "estimators.value_iteration",
    "ValueIterationResult": "estimators.results",
    "VisitParts": "data.parts",
    "WaldTest": "estimators.wald",
    "benchmark": "studies.benchmark",
    "classical_value_iteration": "studies.paper",
    "collect": "data.collect",
    "compare_features": "evaluation.comparison",
    "diagnose": "evaluation.diagnostics",
    "from_minari": "exchange.datasets",
    "large_cohort_policy": "studies.paper",
    "load": "estimators.model_file",
    "off_policy_value": "evaluation.off_policy",
    "plot_contrast": "report.plots",
    "plot_residuals": "report.plots",
    "plot_rule": "report.plots",
    "plot_value": "report.plots",
    "read_visits": "data.visits",
    "reproduce": "studies.reproduction.run",
    "rollout_value": "evaluation.rollouts",
    "to_d3rlpy": "exchange.arrays",
    "to_minari": "exchange.datasets",
    "to_replay_buffer": "exchange.arrays",
    "to_sb3_env": "exchange.environments",
}

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "EstimabilityWarning",
    "FitWarning",
    "InputError",
    "PrivacyWarning",
    "__version__",
]
__all__ += sorted(_HOMES)


def __dir__() -> list[str]:
    return sorted(__all__)


def _public(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:
    __getattr__ = _public
