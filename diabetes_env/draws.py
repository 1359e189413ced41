"""The random numbers of one step."""

import numpy as np
from numpy.typing import NDArray

from diabetes_env.compiling import compiled
from diabetes_env.parameters import Floats

# One generator for all the places, or one for each.
Source = np.random.Generator | list[np.random.Generator]

# With fewer places, handing the generator to compiled code saves little or nothing.
MANY_PLACES = 400


class Draws:
    """A row of normal numbers and a row of uniform ones for each place."""

    def __init__(self, size: int, normals: int, uniforms: int) -> None:
        self.normals, self.uniforms = np.zeros((size, normals)), np.zeros((size, uniforms))

    def renew(self, rng: Source, places: NDArray[np.bool_] | None = None) -> None:
        """A place with a generator of its own draws only if it is among `places`, where given."""
        if isinstance(rng, list):
            for i in range(len(rng)) if places is None else np.flatnonzero(places).tolist():
                rng[i].standard_normal(out=self.normals[i])
                rng[i].random(out=self.uniforms[i])
        elif len(self.normals) >= MANY_PLACES:
            _fill(rng, self.normals.ravel(), self.uniforms.ravel())
        else:
            rng.standard_normal(out=self.normals)
            rng.random(out=self.uniforms)


@compiled()
def _fill(rng: np.random.Generator, normals: Floats, uniforms: Floats) -> None:
    """The same numbers as NumPy's own calls give, in less time."""
    for i in range(len(normals)):
        normals[i] = rng.standard_normal()
    for i in range(len(uniforms)):
        uniforms[i] = rng.random()
