"""Random numbers for compiled searches, from a generator that each call owns.

In compiled code `np.random` is Numba's generator, which users' compiled functions share: seeding it would repeat their
draws. This is the same Mersenne Twister (Matsumoto and Nishimura 1998) with its state in an array, so a seed gives the
numbers of NumPy's `RandomState`. Numba's cache does not see that callers in other files depend on this one, so clear it
after a change here.
"""

from typing import no_type_check

import numpy as np

from ednm_dsl.spaces.support.compiling import compiled

#: A generator is this many words of state, and then the position of the next word to use.
_WORDS = 624
#: A new word is made from its successor, and from the word this far ahead.
_AHEAD = 397
#: These allocate nothing, and a call or the counting of references to the state would cost as much as the draw.
_per_draw = compiled(forceinline=True, _nrt=False)


@compiled()
@no_type_check
def seeded(seed):
    """A new generator."""
    generator = np.empty(_WORDS + 1, np.uint32)
    word = seed & 0xFFFFFFFF
    for k in range(_WORDS):
        generator[k] = word
        word = (1812433253 * (word ^ (word >> 30)) + k + 1) & 0xFFFFFFFF
    generator[_WORDS] = _WORDS
    return generator


@compiled(inline="always")
@no_type_check
def _twisted(word, successor, ahead):
    joined = (word & 0x80000000) | (successor & 0x7FFFFFFF)
    return ahead ^ (joined >> 1) ^ ((joined & 1) * 0x9908B0DF)


@compiled()
@no_type_check
def _renew(words):
    """Replace every word. The loop is split where its indices wrap, so that it can use vector instructions."""
    for k in range(_WORDS - _AHEAD):
        words[k] = _twisted(words[k], words[k + 1], words[k + _AHEAD])
    for k in range(_WORDS - _AHEAD, _WORDS - 1):
        words[k] = _twisted(words[k], words[k + 1], words[k + _AHEAD - _WORDS])
    words[_WORDS - 1] = _twisted(words[_WORDS - 1], words[0], words[_AHEAD - 1])


@_per_draw
@no_type_check
def _next_word(generator):
    """32 random bits."""
    if generator[_WORDS] == _WORDS:
        _renew(generator)
        generator[_WORDS] = 0
    word = np.int64(generator[generator[_WORDS]])
    generator[_WORDS] += 1
    word ^= word >> 11
    word ^= (word << 7) & 0x9D2C5680
    word ^= (word << 15) & 0xEFC60000
    return word ^ (word >> 18)


@_per_draw
@no_type_check
def uniform(generator):
    """A number from 0 up to 1, of 53 random bits."""
    high = _next_word(generator) >> 5
    low = _next_word(generator) >> 6
    return ((high << 26) + low) / (1 << 53)


@_per_draw
@no_type_check
def below(generator, stop):
    """A whole number from 0 up to `stop`, which lies between 1 and 2³²."""
    if stop <= 1:
        return 0
    # Keep as many bits as the largest answer has, and draw again if they make too large a number.
    mask = stop - 1
    for step in range(5):
        mask |= mask >> (1 << step)
    while True:
        number = _next_word(generator) & mask
        if number < stop:
            return number
