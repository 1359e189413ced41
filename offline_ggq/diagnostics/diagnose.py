"""Checks on the assumptions behind a fit, each with what to do if it fails."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from offline_ggq.base.arrays import Seed
from offline_ggq.base.errors import checked_gamma
from offline_ggq.base.markup import fragment
from offline_ggq.base.parallel import one_blas_thread
from offline_ggq.data.trajectories import MOST_SAMPLED, Trajectories
from offline_ggq.data.transitions import Transitions
from offline_ggq.diagnostics.advice import discount_check, positivity_check, ties_check
from offline_ggq.diagnostics.assumptions import assumption_checks
from offline_ggq.diagnostics.check import Check
from offline_ggq.diagnostics.residuals import bellman_residuals, specification_check
from offline_ggq.model.advice import Advice, advise
from offline_ggq.model.fitted import FittedModel
from offline_ggq.policies.fits import fit_of, visits_of


class Diagnostics(Mapping[str, Check]):
    """What `diagnose` returns: a `Check` under each of ten names.

    They are `overlap`, `ties`, `residuals`, `time`, `markov`, `discount`, `calendar`, `lasting`,
    `dropout` and `steps`.
    """

    def __init__(self, checks: dict[str, Check]) -> None:
        self._checks = checks

    def __getitem__(self, name: str) -> Check:
        return self._checks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._checks)

    def __len__(self) -> int:
        return len(self._checks)

    def __repr__(self) -> str:
        return "\n".join(map(repr, self.values()))

    def _repr_html_(self) -> str:
        return fragment("diagnostics/checks.html", "checks", self)


@one_blas_thread()
def diagnose(
    fit: Any,
    data: Transitions | None = None,
    *,
    discounts: Sequence[float] | None = None,
    seed: Seed = 0,
) -> Diagnostics:
    """Check a fit's assumptions against its data, or a sample of 300,000 transitions.

    Args:
        fit: What `GGQ.fit` returned, or a loaded model.
        data: The visits that it was fitted to. Only a loaded model needs them.
        discounts: Those at which to fit again. By default, the ones that look half and twice as
            far ahead.
        seed: Seeds those fits, if the fit's own seed was not a number.

    Returns:
        The checks, by name.

    Raises:
        InputError: If the fit is not GGQ's, or if a loaded model is given no data.

    Examples:
        >>> import gymnasium as gym, diabetes_env, offline_ggq as ggq
        >>> env = gym.make("Diabetes-v0")
        >>> data = ggq.collect(env, diabetes_env.usual_care, patients=300, burn_in=4, seed=0)
        >>> checks = ggq.diagnose(ggq.GGQ(0.6).fit(data), discounts=[])
        >>> checks["markov"].title
        'Markov state'
    """
    inner = fit_of(fit, "diagnose")
    own = visits_of(inner, data).sample(MOST_SAMPLED)
    advice = advise(inner, own.current[own.current.has_choice], 0.95)
    return run_checks(inner, own, discounts, seed, advice)


def run_checks(
    fit: FittedModel,
    data: Trajectories,
    discounts: Sequence[float] | None,
    seed: Seed,
    advice: Advice,
) -> Diagnostics:
    """`advice` is the fit's, at each of the transitions with a choice."""
    if discounts is None:
        discounts = [round(max(2 * fit.gamma - 1, 0), 6), round((1 + fit.gamma) / 2, 6)]
        discounts = [0.9] if fit.gamma == 1 else discounts
    others = sorted({*map(checked_gamma, discounts)} - {fit.gamma})
    residuals = bellman_residuals(fit.q_function, data)
    assumptions = assumption_checks(data, residuals, fit.gamma, ahead=fit.gamma > 0)
    return Diagnostics(
        {
            "overlap": positivity_check(data, advice),
            "ties": ties_check(advice),
            "residuals": specification_check(data, residuals),
            "time": assumptions.pop("time"),
            "markov": assumptions.pop("markov"),
            "discount": discount_check(fit, data, advice, others, seed),
            **assumptions,
        }
    )
