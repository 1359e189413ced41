"""A generator for each place of a vector environment, from a list of seeds."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

Seeds = Sequence[int | None] | NDArray[Any]


def is_list(seed: object) -> bool:
    """Whether this is a seed for each place, and not one for all."""
    return isinstance(seed, Sequence | np.ndarray) and not isinstance(seed, str | bytes)


def reseeded(
    generators: list[np.random.Generator],
    shared: np.random.Generator,
    seeds: Any,
    places: NDArray[np.bool_],
) -> list[np.random.Generator]:
    """Each place's generator after a reset of `places`, or none while they all use `shared`.

    A place without a seed keeps its generator. If it has none, it gets one from `shared`.
    """
    listed = _checked(seeds, len(places))
    given = {i: seed for i, seed in enumerate(listed) if places[i] and seed is not None}
    if not given:
        return generators
    if not generators and len(given) < len(places):
        generators = shared.spawn(len(places))
    return [
        np.random.default_rng(given[i]) if i in given else generators[i] for i in range(len(places))
    ]


def _checked(seeds: Any, count: int) -> list[int | None]:
    listed = np.atleast_1d(seeds).tolist() if isinstance(seeds, np.ndarray) else seeds
    if len(listed) != count:
        raise ValueError(f"a list of seeds must have num_envs={count} entries; got {len(listed)}")
    for i, seed in enumerate(listed):
        is_whole = isinstance(seed, Integral) and not isinstance(seed, bool)
        if seed is not None and not (is_whole and seed >= 0):
            raise ValueError(f"seed[{i}] must be a non-negative integer or None; got {seed!r}")
    return list(listed)
