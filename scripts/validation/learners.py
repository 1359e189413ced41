"""The learners that the panel and the test bed know by name. Each takes a log and a discount."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.estimators.ggq import GGQ
from offline_ggq.estimators.results import GGQResult
from offline_ggq.studies.baselines.catalogue import fit_baseline

Learner = Callable[[Transitions, float], Any]


def _polynomial(data: Transitions, gamma: float, *, quadratic: bool) -> GGQResult:
    """The root of GGQ's equation is where fitted Q iteration with the same features would end."""
    schema, terms = usable(data, gamma).schema, [*data.state_names]
    if quadratic:
        numbers = [name for name in terms if name not in schema.levels]
        terms += [f"I({x} * {y})" for x, y in combinations_with_replacement(numbers, 2)]
    formula = f"C({schema.action_name}) * ({' + '.join(terms)})"
    return GGQ(gamma, features=formula, cautious=False).fit(data)


LEARNERS: dict[str, Learner] = {
    "default": lambda data, gamma: GGQ(gamma).fit(data),
    "unaided": lambda data, gamma: GGQ(gamma, simulator=False).fit(data),
    "trees": lambda data, gamma: GGQ(gamma, features="trees").fit(data),
    "short": lambda data, gamma: GGQ(gamma).fit(data).simplify(groups=4),
    "linear": lambda data, gamma: _polynomial(data, gamma, quadratic=False),
    "quadratic": lambda data, gamma: _polynomial(data, gamma, quadratic=True),
    "boosted": lambda data, gamma: fit_baseline(
        "fitted Q iteration", data, gamma, max_leaf_nodes=16
    ),
}
