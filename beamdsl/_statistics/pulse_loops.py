"""The matched filter and its transpose, at any symbol rate, compiled."""

import math

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._runtime.compiled import inner, kernel


@inner
def _span(instant: float, reach: float, count: int) -> tuple[int, int]:
    return max(math.ceil(instant - reach), 0), min(math.floor(instant + reach) + 1, count)


@kernel
def matched(samples: Complex, instants: Real, reach: float, pulse: Real) -> Complex:
    """Each row's correlation with the `pulse`, whose table spans `reach` samples either way."""
    symbols = np.empty((len(samples), instants.size), np.complex128)
    pitch = (pulse.size - 1 - 1e-6) / (2 * reach)
    values = np.empty(int(2 * reach) + 2)
    for m in range(instants.size):
        start, stop = _span(instants[m], reach, samples.shape[1])
        for n in range(stop - start):
            place = (start + n - instants[m] + reach) * pitch
            i = int(place)
            values[n] = pulse[i] + (place - i) * (pulse[i + 1] - pulse[i])
        for row in range(len(samples)):
            part, real, imag = samples[row, start:], 0.0, 0.0
            for n in range(stop - start):
                real += values[n] * part[n].real
                imag += values[n] * part[n].imag
            symbols[row, m] = complex(real, imag)
    return symbols


@kernel
def sent(symbols: Complex, instants: Real, reach: float, pulses: Real, count: int) -> Complex:
    """For each of the four columns of `pulses`, the waveform that the symbols make with it."""
    real, imag = np.zeros((count, 4)), np.zeros((count, 4))
    pitch = (len(pulses) - 1 - 1e-6) / (2 * reach)
    for m in range(instants.size):
        start, stop = _span(instants[m], reach, count)
        symbol, offset = symbols[m], reach - instants[m]
        for n in range(np.uint64(start), np.uint64(max(stop, start))):
            place = (n + offset) * pitch
            i = np.uint64(place)
            for k in range(4):
                value = pulses[i, k] + (place - i) * (pulses[i + np.uint64(1), k] - pulses[i, k])
                real[n, k] += value * symbol.real
                imag[n, k] += value * symbol.imag
    waves = np.empty((4, count), np.complex128)
    for k in range(4):
        for n in range(count):
            waves[k, n] = complex(real[n, k], imag[n, k])
    return waves
