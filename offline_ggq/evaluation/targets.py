# SHIM
from typing import Any

from offline_ggq.policies.adapter import Adapter


def chances_of(policy: Any, schema: Any, states: Any, seed: Any = 0) -> Any:
    return Adapter(policy, schema, seed).action_probabilities(states)
