"""The passes over every sample that bursts and glitches need, compiled."""

import math
from typing import Any

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._runtime.compiled import kernel


@kernel
def likeliest_gate(evidence: Any, penalty: float) -> Any:
    """The on/off sequence that gathers most `evidence` while on, less `penalty` for each switch.

    This is Viterbi's algorithm. With two states, only the lead of one over the other matters.
    """
    count = evidence.size
    forced = np.empty(count, np.int8)
    lead = 0.0
    for n in range(count):
        lead = min(max(lead, -penalty), penalty) + evidence[n]
        forced[n] = (lead > penalty) - (lead < -penalty)
    gate = np.empty(count, np.bool_)
    on = lead > 0
    for n in range(count - 1, -1, -1):
        if forced[n]:
            on = forced[n] > 0
        gate[n] = on
    return gate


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
def unsteadiness(
    white: Complex, lengths: Real, output: Complex, block: int, low: float
) -> tuple[float, float, float]:
    """How far an output of unit power is from one source that is always on.

    The first figure is the most by which the output's power falls short of `low`, summed over any
    stretch. The second is the variance of its signature between blocks, times the block's length:
    each further dimension adds 1 to that if it is white and has nothing to do with the output.
    The third is the most that any block's mean of `lengths` comes to.
    """
    size, count = white.shape
    shortfall = gap = 0.0
    for n in range(count):
        shortfall = max(shortfall + low - output[n].real ** 2 - output[n].imag ** 2, 0.0)
        gap = max(gap, shortfall)
    blocks, variance = count // block, 0.0
    for i in range(size):
        total = 0j
        for first in range(0, blocks * block, block):
            heard = 0j
            for n in range(first, first + block):
                heard += white[i, n] * output[n].conjugate()
            total += heard
            variance += heard.real**2 + heard.imag**2
        variance -= (total.real**2 + total.imag**2) / blocks
    loudest = 0.0
    for first in range(0, blocks * block, block):
        loudness = 0.0
        for n in range(first, first + block):
            loudness += lengths[n]
        loudest = max(loudest, loudness / block)
    return gap, variance / (block * (blocks - 1)), loudest
