"""The passes over every sample that bursts and glitches need, compiled."""

import math
from typing import Any

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._runtime.compiled import inner, kernel

_POWER_STEPS = 24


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


@kernel
def most_varying_beam(changes: Complex, rounds: int) -> tuple[Complex, float]:
    """The unit v for which vᴴCv varies most over the `changes` C, of mean 0; and that variance.

    Each round takes v to the leading eigenvector of the slope, Σ (vᴴCv)·C. It starts from the most
    unusual C, from its negative, from what the unusual ones share, and from the first axis.
    """
    blocks, size, _ = changes.shape
    rows = changes.reshape(blocks, size * size).view(np.float64)
    width, unusual, oddest = 2 * size * size, np.zeros(blocks), 0
    for b in range(blocks):
        for k in range(width):
            unusual[b] += rows[b, k] * rows[b, k]
        oddest = b if unusual[b] > unusual[oddest] else oddest
    matrix, powers = np.empty((size, size), np.complex128), np.empty(blocks)
    flat = matrix.reshape(size * size).view(np.float64)
    beam, following = np.empty(size, np.complex128), np.empty(size, np.complex128)
    best, most = np.zeros(size, np.complex128), 0.0
    for start in range(4):
        for b in range(blocks):
            alone = (1.0 - 2 * start) * (b == oddest)
            powers[b] = alone if start < 2 else unusual[b] if start == 2 else rows[b, 0]
        variance = 0.0
        for _ in range(rounds):
            flat[:] = 0.0
            for b in range(blocks):
                for k in range(width):
                    flat[k] += powers[b] * rows[b, k]
            _leading_eigenvector(matrix, beam, following)
            for i in range(size):
                for j in range(size):
                    matrix[i, j] = beam[i] * beam[j].conjugate()
            earlier, variance = variance, 0.0
            for b in range(blocks):
                power = 0.0
                for k in range(width):
                    power += flat[k] * rows[b, k]
                powers[b] = power
                variance += power * power / blocks
            if variance < 1.01 * earlier:
                break
        if variance > most:
            most = variance
            for i in range(size):
                best[i] = beam[i]
    return best, most


@inner
def _leading_eigenvector(matrix: Complex, vector: Complex, spare: Complex) -> None:
    """Roughly, by the power method, with a shift past all but the most negative eigenvalues."""
    size, total, top = vector.size, 0.0, 0
    for i in range(size):
        top = i if matrix[i, i].real > matrix[top, top].real else top
        for j in range(size):
            total += matrix[i, j].real ** 2 + matrix[i, j].imag ** 2
    for i in range(size):
        vector[i] = 1.0 if i == top else 0.0
    for _ in range(_POWER_STEPS):
        length = 1e-300
        for i in range(size):
            value = 0.6 * math.sqrt(total) * vector[i]
            for j in range(size):
                value += matrix[i, j] * vector[j]
            spare[i] = value
            length += value.real**2 + value.imag**2
        for i in range(size):
            vector[i] = spare[i] * (1 / math.sqrt(length))
