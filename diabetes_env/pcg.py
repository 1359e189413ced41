"""The very numbers that NumPy's default generator gives, drawn several times as fast.

That generator is PCG64 (O'Neill, 2014). Its state follows `x -> a x + c` modulo 2**128, and so does
every k-th state, with other constants. So k lanes can run side by side in vector instructions,
where NumPy makes a call for each number. Normal numbers come from NumPy's ziggurat.
"""

import numpy as np
from numba.np.random import _constants as ziggurat
from numpy.typing import NDArray

from diabetes_env.compiling import compiled
from diabetes_env.parameters import Floats

# A number of 128 bits, as its high and its low half.
Wide = tuple[np.uint64, np.uint64]
Words = NDArray[np.uint64]

_LANES = 128
_MULTIPLIER = np.uint64(0x2360ED051FC65DA4), np.uint64(0x4385DF649FCCF645)
_ZERO, _ONE = (np.uint64(0), np.uint64(0)), (np.uint64(0), np.uint64(1))
_INNER, _HEIGHTS = ziggurat.ki_double, ziggurat.fi_double
# The ninth bit of a word is the sign. A table with both signs spares a branch that is a coin toss.
_WIDTHS = np.concatenate([ziggurat.wi_double, -ziggurat.wi_double])
_TAIL, _INVERSE_TAIL = ziggurat.ziggurat_nor_r, ziggurat.ziggurat_nor_inv_r


def room_for(normals: Floats, uniforms: Floats) -> Words:
    """Working space for `fill`."""
    # A normal number takes 1.02 words on average. The chance of running out is below 1e-100.
    count = normals.size + normals.size // 8 + 512 + uniforms.size
    return np.zeros((count // _LANES + 1, _LANES), np.uint64)


def fill(bits: np.random.PCG64, normals: Floats, uniforms: Floats, room: Words) -> None:
    """Fill one contiguous array and then the other, and move `bits` on as NumPy would."""
    saved = bits.state
    own = saved["state"]
    halves = np.array([*divmod(own["state"], 2**64), *divmod(own["inc"], 2**64)], np.uint64)
    high, low = _fill(halves, normals.ravel(), uniforms.ravel(), room)
    own["state"] = int(high) << 64 | int(low)
    bits.state = saved


@compiled()
def _multiply_add(x: Wide, a: Wide, c: Wide) -> Wide:
    """`a x + c` modulo 2**128. Vector instructions give whole products only of 32 bits."""
    mask, shift = np.uint64(2**32 - 1), np.uint64(32)
    x0, x1, a0, a1 = x[1] & mask, x[1] >> shift, a[1] & mask, a[1] >> shift
    lowest = x0 * a0 + (c[1] & mask)
    partial = x1 * a0 + (lowest >> shift) + (c[1] >> shift)
    middle = x0 * a1 + (partial & mask)
    carried = x1 * a1 + (partial >> shift) + (middle >> shift)
    return carried + x[0] * a[1] + x[1] * a[0] + c[0], (middle << shift) | (lowest & mask)


@compiled()
def _leap(increment: Wide, steps: int) -> tuple[Wide, Wide]:
    """The `a` and `c` that take so many steps at once, by repeated squaring."""
    a, c, own_a, own_c = _ONE, _ZERO, _MULTIPLIER, increment
    while steps:
        if steps & 1:
            a, c = _multiply_add(a, own_a, _ZERO), _multiply_add(c, own_a, own_c)
        own_a, own_c = _multiply_add(own_a, own_a, _ZERO), _multiply_add(own_c, own_a, own_c)
        steps >>= 1
    return a, c


@compiled()
def _fill_words(state: Wide, increment: Wide, words: Words) -> None:
    """The outputs that follow `state`, with a column for each lane."""
    highs, lows = np.empty(_LANES, np.uint64), np.empty(_LANES, np.uint64)
    for lane in range(_LANES):
        state = _multiply_add(state, _MULTIPLIER, increment)
        highs[lane], lows[lane] = state
    a, c = _leap(increment, _LANES)
    for row in range(len(words)):
        for lane in range(len(highs)):
            high, low = highs[lane], lows[lane]
            mixed, turn = high ^ low, high >> np.uint64(58)
            words[row, lane] = (mixed >> turn) | (mixed << (-turn & np.uint64(63)))
            highs[lane], lows[lane] = _multiply_add((high, low), a, c)


@compiled()
def _uniform(word: np.uint64) -> float:
    return float(np.int64(word >> np.uint64(11))) * 2.0**-53


@compiled()
def _fill_normals(words: Words, normals: Floats) -> int:
    """Return how many words were used."""
    done = used = 0
    while done < len(normals):
        # An unsigned index spares the test for one that counts from the end.
        word, used = words[np.uintp(used)], used + 1
        layer, size = word & np.uint64(255), (word >> np.uint64(9)) & np.uint64(2**52 - 1)
        x = np.int64(size) * _WIDTHS[word & np.uint64(511)]
        if size >= _INNER[layer]:
            if layer:
                above, below = _HEIGHTS[np.intp(layer) - 1], _HEIGHTS[layer]
                height, used = (above - below) * _uniform(words[used]) + below, used + 1
                if height >= np.exp(-0.5 * x * x):
                    continue
            else:
                excess = depth = 0.0
                while depth + depth <= excess * excess:
                    excess = -_INVERSE_TAIL * np.log1p(-_uniform(words[used]))
                    depth, used = -np.log1p(-_uniform(words[used + 1])), used + 2
                x = -(_TAIL + excess) if size & np.uint64(256) else _TAIL + excess
        normals[np.uintp(done)], done = x, done + 1
    return used


@compiled()
def _fill(halves: Words, normals: Floats, uniforms: Floats, room: Words) -> Wide:
    state, increment = (halves[0], halves[1]), (halves[2], halves[3])
    _fill_words(state, increment, room)
    words = room.reshape(-1)
    used = _fill_normals(words, normals)
    rest = words[used:]
    for i in range(len(uniforms)):
        uniforms[i] = _uniform(rest[i])
    a, c = _leap(increment, used + len(uniforms))
    return _multiply_add(state, a, c)
