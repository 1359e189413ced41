"""Cross-fits any policy or learner that a user may pass."""

from typing import Any

from offline_ggq.base.arrays import Seed
from offline_ggq.base.errors import checked_gamma
from offline_ggq.base.parallel import Workers
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.evaluation import relearning
from offline_ggq.evaluation.targets import chances_of
from offline_ggq.inference.cross_fit import CrossFit, FoldPolicy
from offline_ggq.model.fitted import FittedModel
from offline_ggq.policies.fits import as_policy


class PolicyEvaluation(CrossFit):
    """The arguments are those of `off_policy_value`. `options` go to `CrossFit`."""

    def __init__(
        self,
        data: Transitions,
        policy: Any,
        gamma: float,
        *,
        cross_fit: bool | None,
        seed: Seed,
        jobs: int = -1,
        **options: Any,
    ) -> None:
        gamma, policy = checked_gamma(gamma), as_policy(policy)
        self.plan = plan = relearning.plan(policy, usable(data, 0), cross_fit)

        def judged(part: Trajectories, states: States) -> FoldPolicy:
            if not plan.relearns:
                return FoldPolicy(chances_of(policy, part.schema, states, seed))
            own = relearning.learn(policy, part, seed)
            suits = isinstance(own, FittedModel) and own.gamma == gamma
            features, converged = (
                own.training.features if suits else None,
                not relearning.unsettled([own]),
            )
            return FoldPolicy(chances_of(own, part.schema, states, seed), own, features, converged)

        # Nothing is known of what an outside learner shares among its calls.
        workers = Workers(jobs)
        options["workers"] = (
            workers if isinstance(policy, FittedModel) or not plan.relearns else None
        )
        super().__init__(plan.data, judged, gamma, relearns=plan.relearns, seed=seed, **options)
        self.notes[:0] = plan.notes
