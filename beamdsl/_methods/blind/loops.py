"""The passes over whitened samples that look for glitches and for bursts, compiled."""

import math
from typing import Any

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._runtime.compiled import kernel


@kernel
def leverages(white: Complex) -> tuple[Real, float, float]:
    """Each whitened sample's squared length; and the least and the most of those."""
    size, count = white.shape
    lengths = np.zeros(count)
    for i in range(size):
        for n in range(count):
            lengths[n] += white[i, n].real ** 2 + white[i, n].imag ** 2
    least, most = math.inf, 0.0
    for n in range(count):
        least, most = min(least, lengths[n]), max(most, lengths[n])
    return lengths, least, most


@kernel
def stand_alone(
    white: Complex, loud: Any, reach: int, ratio: float, alike: float, longest: int
) -> Any:
    """For each `loud` sample, whether its neighbours within `reach` show no burst around it.

    They are heard along its own direction. A burst of noise keeps half of those on one side within
    the `ratio` of its power. One of constant modulus has more than the `longest` run of glitches at
    an amplitude that differs by less than the share `alike`.
    """
    size, count = white.shape
    alone = np.empty(loud.size, np.bool_)
    for index, n in enumerate(loud):
        length = 0.0
        for i in range(size):
            length += white[i, n].real ** 2 + white[i, n].imag ** 2
        before = after = repeats = 0
        for m in range(max(n - reach, 0), min(n + reach + 1, count)):
            heard = 0j
            for i in range(size):
                heard += white[i, n].conjugate() * white[i, m]
            share = math.sqrt(heard.real**2 + heard.imag**2) / length
            is_loud = ratio * share * share > 1
            before, after = before + (is_loud and m < n), after + (is_loud and m > n)
            repeats += abs(share - 1) < alike
            if repeats > longest:
                break
        alone[index] = repeats <= longest and 2 * max(before, after) < reach
    return alone


@kernel
def unsteadiness(white: Complex, output: Complex, length: int) -> tuple[float, float]:
    """Two signs of bursts, over blocks of a `length`, given an output of unit power.

    The first is the power of the loudest block. The second is the variance of the output's
    signature between blocks, times their length. Each further dimension adds 1 to both, if it is
    white and has nothing to do with the output.
    """
    blocks = output.size // length
    powers, wander = np.zeros(blocks), 0.0
    for i in range(len(white)):
        total = 0j
        for block in range(blocks):
            heard, power = 0j, 0.0
            for n in range(block * length, (block + 1) * length):
                heard += white[i, n] * output[n].conjugate()
                power += white[i, n].real ** 2 + white[i, n].imag ** 2
            powers[block] += power
            total += heard
            wander += heard.real**2 + heard.imag**2
        wander -= (total.real**2 + total.imag**2) / blocks
    loudest = 0.0
    for block in range(blocks):
        loudest = max(loudest, powers[block])
    return loudest / length, wander / (length * (blocks - 1))
