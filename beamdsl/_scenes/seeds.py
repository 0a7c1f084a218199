"""The random streams of a record: one for the noise, and one for each source."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random import Generator

from beamdsl._errors import InputError

# The jump of NumPy's PCG64.jumped, which is too slow to call for every source of every trial.
_STREAM_JUMP = 0x9E3779B97F4A7C15F39CC0605CEDC835


def generator(seed: Any) -> Generator:
    if isinstance(seed, Generator):
        seed = seed.integers(2**63, size=2)
    try:
        return Generator(np.random.PCG64(seed))
    except (TypeError, ValueError):
        raise InputError(
            f"seed must be a whole number from 0 up, or a NumPy Generator, not {seed!r}."
        ) from None


def streams_of(seed: Any) -> Iterator[Generator]:
    """Independent streams, each valid until the next is taken."""
    rng = generator(seed)
    bits: Any = rng.bit_generator
    start = bits.state
    for index in itertools.count():
        bits.state = start
        bits.advance(index * _STREAM_JUMP % 2**128)
        yield rng
