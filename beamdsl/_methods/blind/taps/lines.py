"""Spectral lines, which give away a signal's carrier."""

import math
from typing import Any, NamedTuple

import numpy as np

from beamdsl._checks import Complex
from beamdsl._statistics import carrier_at

_CHANCE_NATS = 12  # A periodogram of noise passes log N + this in 1 record of 160,000.
_PHASE_WINDOW = 256  # Samples over which a carrier's phase is taken to be steady.


class Peak(NamedTuple):
    """A peak of a periodogram, which is a spectral line if it is significant."""

    frequency: float  # In cycles a sample.
    total: complex  # The sum of the values, turned back at that frequency.
    is_significant: bool


def highest_peak(values: Any, highest: float = 0.5) -> Peak:
    """Among the frequencies whose size is the `highest` or less."""
    size = 2 << values.size.bit_length()
    frequencies, heights = np.fft.fftfreq(size), np.abs(np.fft.fft(values, size))
    in_range = np.abs(frequencies) <= highest
    peak = int((heights * in_range).argmax())
    before, top, after = heights.take([peak - 1, peak, peak + 1], mode="wrap")
    bend = before - 2 * top + after
    past_peak = np.clip((before - after) / (2 * bend), -1, 1) if bend else 0  # By a parabola.
    frequency = frequencies[peak] + past_peak / size
    total = complex(np.vdot(carrier_at(frequency, values.size), values))
    chance = (math.log(values.size) + _CHANCE_NATS) * np.vdot(values, values).real
    return Peak(frequency, total, bool(in_range[peak] and abs(total) ** 2 > chance))


def following_phase(carrier: Complex, output: Complex) -> Complex:
    """The carrier, turned to follow the phase of a real signal in `output`."""
    from scipy.ndimage import uniform_filter1d

    squares = uniform_filter1d((output * carrier.conj()) ** 2, _PHASE_WINDOW)
    return carrier * np.exp(0.5j * np.unwrap(np.angle(squares)))
