"""The random numbers of one step."""

import numpy as np
from numpy.typing import NDArray

from diabetes_env import pcg

# One generator for all the places, or one for each.
Source = np.random.Generator | list[np.random.Generator]

# With fewer places, handing the generator to compiled code saves little or nothing.
MANY_PLACES = 400


class Draws:
    """A row of normal numbers and a row of uniform ones for each place."""

    def __init__(self, size: int, normals: int, uniforms: int) -> None:
        self.normals, self.uniforms = np.zeros((size, normals)), np.zeros((size, uniforms))
        self._words = pcg.room_for(self.normals, self.uniforms) if size >= MANY_PLACES else None

    def renew(self, rng: Source, places: NDArray[np.bool_] | None = None) -> None:
        """A place with a generator of its own draws only if it is among `places`, where given."""
        if isinstance(rng, list):
            for i in range(len(rng)) if places is None else np.flatnonzero(places).tolist():
                rng[i].standard_normal(out=self.normals[i])
                rng[i].random(out=self.uniforms[i])
        elif self._words is not None and type(rng.bit_generator) is np.random.PCG64:
            pcg.fill(rng.bit_generator, self.normals, self.uniforms, self._words)
        else:
            rng.standard_normal(out=self.normals)
            rng.random(out=self.uniforms)
