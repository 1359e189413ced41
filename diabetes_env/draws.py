"""The random numbers of one step."""

import numpy as np

from diabetes_env import pcg

# With fewer places, handing the generator to compiled code saves little or nothing.
MANY_PLACES = 400


class Draws:
    """A row of normal numbers and a row of uniform ones for each place."""

    def __init__(self, size: int, normals: int, uniforms: int) -> None:
        self.normals, self.uniforms = np.empty((size, normals)), np.empty((size, uniforms))
        self._words = pcg.room_for(self.normals, self.uniforms) if size >= MANY_PLACES else None

    def renew(self, rng: np.random.Generator) -> None:
        if self._words is not None and type(rng.bit_generator) is np.random.PCG64:
            pcg.fill(rng.bit_generator, self.normals, self.uniforms, self._words)
        else:
            rng.standard_normal(out=self.normals)
            rng.random(out=self.uniforms)
