"""The offline baselines by name, with their settings. Importing this loads no torch."""

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from pandas import Interval

from offline_ggq.base.arrays import Seed, checked_seed
from offline_ggq.base.errors import InputError, checked_count, checked_gamma, needed, unknown
from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.nuisance.censoring import with_ipcw
from offline_ggq.studies.baselines import trees
from offline_ggq.studies.baselines.greedy import BaselinePolicy, Greedy, Scores


class Baseline(NamedTuple):
    """An offline method.

    Attributes:
        scores: `scores(log, gamma, seed, **settings)` learns what the policy maximises.
        settings: The defaults.
        candidates: Four sets of overrides, which are every method's budget for tuning.
        neural: Whether it needs torch.
    """

    scores: Callable[..., Scores]
    settings: dict[str, Any]
    candidates: tuple[dict[str, Any], ...]
    neural: bool = False

    def learn(self, data: Transitions, gamma: float, seed: Seed, **settings: Any) -> BaselinePolicy:
        """As `fit_baseline`."""
        settings = self.settings | {name: self._checked(name, x) for name, x in settings.items()}
        log = with_ipcw(usable(data, gamma := checked_gamma(gamma)))
        seed = int(np.random.default_rng(checked_seed(seed)).integers(2**32))
        return BaselinePolicy(Greedy(log.schema, self.scores(log, gamma, seed, **settings)))

    def _checked(self, name: str, value: Any) -> float:
        if name not in self.settings:
            raise unknown("setting", name, self.settings)
        if name not in _RANGES:
            return checked_count(name, value, least=2 if name == "max_leaf_nodes" else 1)
        if not isinstance(value, Real) or value not in _RANGES[name]:
            raise InputError(f"{name} must be a number in {_RANGES[name]}; got {value!r}")
        return float(value)


def _train(algorithm: str, *arguments: Any, **settings: Any) -> Any:
    needed("torch", "baselines")
    from offline_ggq.studies.baselines import networks

    return networks.train(getattr(networks, algorithm), *arguments, **settings)


def _each(**values: tuple[float, ...]) -> tuple[dict[str, Any], ...]:
    """The first candidate has the first value of each setting, and so on."""
    return tuple(dict(zip(values, x, strict=True)) for x in zip(*values.values(), strict=True))


def _neural(algorithm: str, candidates: Any, **settings: float) -> Baseline:
    shared = {"steps": 2000, "rate": 3e-3, "weight_decay": 1, "batch_size": 256, "width": 64}
    return Baseline(partial(_train, algorithm), shared | settings, candidates, neural=True)


# Every other setting is a count.
_RANGES: dict[str, Any] = {
    **dict.fromkeys(["rate", "learning_rate"], Interval(0, np.inf, "neither")),
    **dict.fromkeys(["weight_decay", "conservatism", "beta"], Interval(0, np.inf, "left")),
    "expectile": Interval(0, 1, "neither"),
    "threshold": Interval(0, 1, "both"),
}
BASELINES = {
    "behaviour cloning": Baseline(
        trees.behaviour_cloning,
        {"max_iter": 40, "max_leaf_nodes": 5, "learning_rate": 0.2, "min_samples_leaf": 20},
        _each(max_leaf_nodes=(31, 12, 5, 2)),
    ),
    "fitted Q iteration": Baseline(
        trees.fitted_q,
        {"max_iter": 60, "max_leaf_nodes": 31, "learning_rate": 0.15, "min_samples_leaf": 5}
        | {"rounds": 16, "averaged": 10},
        _each(max_leaf_nodes=(31, 16, 6, 3)),
    ),
    "offline DQN": _neural("DQN", _each(weight_decay=(0.3, 1, 2, 4))),
    "CQL": _neural("CQL", _each(conservatism=(0.02, 0.1, 0.5, 2.5)), conservatism=0.5),
    "BCQ": _neural("BCQ", _each(threshold=(0.03, 0.1, 0.3, 0.7)), threshold=0.1),
    "IQL": _neural("IQL", _each(beta=(1, 3, 10, 100)), expectile=0.7, beta=10),
}


def fit_baseline(
    name: str, data: Transitions, gamma: float, *, seed: Seed = 0, **settings: Any
) -> BaselinePolicy:
    """Learn a policy from a log, by one of the methods that GGQ is compared with.

    Each respects the feasible sets, and counts each transition by its weight.

    Args:
        name: "behaviour cloning" or "fitted Q iteration", which use boosted trees; or
            "offline DQN", "CQL", "BCQ" or "IQL", which use networks and need torch.
        data: The logged visits.
        gamma: The discount for each step.
        seed: Seeds every draw.
        **settings: Any that should differ from the method's defaults, such as a network's number
            of gradient `steps`. The manual's page on baselines lists them.

    Returns:
        A policy whose `predict` works as that of a fit does. It can be pickled.

    Raises:
        InputError: If the name or a setting is unknown or out of range, or a network diverges.
        ImportError: If the method needs torch, and that is not installed.

    Examples:
        >>> import gymnasium as gym, offline_ggq as ggq
        >>> data = ggq.collect(gym.make("FrozenLake-v1", is_slippery=False), patients=500, seed=0)
        >>> policy = ggq.fit_baseline("fitted Q iteration", data, 0, min_samples_leaf=1)
        >>> int(policy.predict(14)[0])
        2
    """
    if not isinstance(name, str) or name not in BASELINES:
        raise unknown("baseline", name, BASELINES)
    return BASELINES[name].learn(data, gamma, seed, **settings)
