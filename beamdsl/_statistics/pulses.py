"""The model of shaped pulses: the same rings, but at the symbols, and only noise between them.

A shaped pulse's envelope varies by itself, so rings that are fitted to the samples say little about
a small leak. Behind the matched filter, at the symbols' instants, they are as thin as the noise.
"""

import functools
import importlib
import math
from typing import Any, NamedTuple

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._pulses import root_raised_cosine_at
from beamdsl._statistics.density import Score, density_of, scored

_REACH = 8  # Symbols each way. Beyond it lies under 1e-4 of a usual pulse's energy.
_EDGE = 3  # Symbols at each end, whose matched filter misses more than −30 dB of their pulse.
_FEWEST_SYMBOLS = 16  # Six of them lie at the ends, and the clock has four parameters.
_FASTEST_RATE = 0.8  # Symbols a sample, beyond which a shaped pulse would not fit in the band.
_ROLLOFFS = 0.05, 1.0  # A narrower pulse would last far beyond the reach.
_TABLE_POINTS = 513  # Interpolating a pulse between so many errs by −65 dB.
_MOST_RATES = 8  # In a few dozen symbols, the true line may not be the highest.
_RIVAL_LINE = 0.25  # −6 dB. A line that is further under the highest is not tried.
_SPLATTER = 0.01  # −20 dB. The record's two ends put coherent power into every band, but less.


class Clock(NamedTuple):
    """Symbols with root-raised-cosine pulses. Times are in samples."""

    instant: float  # Of a symbol near the middle.
    period: float
    carrier: float  # In cycles a sample.
    rolloff: float = 0.35

    def instants(self, count: int, beyond: int = _EDGE) -> Real:
        """Of the symbols within `count` samples, and of so many `beyond` each end."""
        first, stop = -self.instant / self.period, (count - self.instant) / self.period
        symbols = np.arange(math.ceil(first) - beyond, math.ceil(stop) + beyond)
        return self.instant + self.period * symbols

    def matched(self, centred: Complex, instants: Real) -> Complex:
        """The symbols in each row of samples from which the carrier has been taken out."""
        pulse = _pulses(round(self.rolloff, 2))[:, 0] / self.period
        return _loops().matched(centred, instants, _REACH * self.period, pulse)

    def waves(self, symbols: Complex, instants: Real, count: int) -> Complex:
        """Rows with the symbols' waveform, and its derivatives as `_pulses` lists them."""
        pulses = _pulses(round(self.rolloff, 2))
        return _loops().sent(symbols, instants, _REACH * self.period, pulses, count)


class Stretch(NamedTuple):
    """A `part` of an output, whose pulses keep to one clock."""

    part: slice
    clock: Clock
    inner: slice  # Of the part, away from its ends.
    errors: Complex  # An estimate of the noise and the leaks there.

    @property
    def precision(self) -> float:
        return self.errors.size / (np.vdot(self.errors, self.errors).real + 1e-300)


@functools.cache
def _loops() -> Any:
    return importlib.import_module("beamdsl._statistics.pulse_loops")


@functools.cache
def _pulses(rolloff: float) -> Real:
    """Columns with the pulse, and its derivatives by the delay, j·carrier and the rolloff."""
    time = np.linspace(-_REACH, _REACH, _TABLE_POINTS)
    narrow, pulse, wide = (root_raised_cosine_at(time, rolloff + each) for each in (-1e-3, 0, 1e-3))
    slopes = -np.gradient(pulse, time), 2 * np.pi * time * pulse, (wide - narrow) / 2e-3
    return np.column_stack([pulse, *slopes])


def carrier_at(frequency: float, count: int) -> Complex:
    return np.exp(2j * np.pi * frequency * np.arange(count))


def clock_of(output: Complex) -> Clock | None:
    """The clock whose symbols are steadiest, of those that the spectrum suggests.

    The two edges of the band, one symbol rate apart, carry the same symbols (Gardner's spectral
    coherence). The spectrum is levelled first, so that the edges count as much as the middle.
    """
    count, size = output.size, 2 << (output.size - 1).bit_length()
    carrier = float(np.angle(np.vdot(output[:-1], output[1:]))) / (2 * np.pi)
    centred = output * carrier_at(-carrier, count)
    spectrum = np.fft.fftshift(np.fft.fft(centred, size))
    powers = spectrum.real**2 + spectrum.imag**2
    gains = 1 / (powers + powers.mean())
    # Both are correlations over the frequency, which twice the length keeps from wrapping round.
    lines = np.fft.rfft(np.abs(np.fft.ifft(spectrum * np.sqrt(gains), 2 * size)) ** 2)
    chance = np.fft.irfft(np.abs(np.fft.rfft(powers * gains, 2 * size)) ** 2)
    heights = np.abs(lines) / np.sqrt(chance[: lines.size] + _SPLATTER * chance[0])
    bins = np.arange(math.ceil(_FEWEST_SYMBOLS * size / count), int(_FASTEST_RATE * size))
    peaks = bins[(heights[bins] > heights[bins - 1]) & (heights[bins] >= heights[bins + 1])]
    peaks = peaks[np.argsort(-heights[peaks])[:_MOST_RATES]]

    def clock_at(peak: int) -> Clock:
        before, top, after = heights[peak - 1 : peak + 2].tolist()
        period = size / (peak + (before - after) / (2 * (before - 2 * top + after)))
        middle = (count - 1) / 2
        turn = float(np.angle(lines[peak] * np.exp(2j * np.pi * peak / size * middle)))
        return Clock(middle - period * turn / (2 * np.pi), period, carrier)

    def dispersion(clock: Clock) -> float:
        sizes = np.abs(clock.matched(centred[None], clock.instants(count, -_EDGE)))
        return float(sizes.var() / (sizes.mean() ** 2 + 1e-300))

    rivals = [each for each in peaks if heights[each] ** 2 > _RIVAL_LINE * heights[peaks[0]] ** 2]
    return min(map(clock_at, rivals), key=dispersion, default=None)


def stretch_of(whole_output: Complex, part: slice, clock: Clock) -> Stretch:
    """What the symbols leave of a `part` of the output, and a better clock.

    A symbol's score, over its information, is an unbiased estimate of its error. The clock takes
    one step of Gauss and Newton's method.
    """
    output = whole_output[part]
    count, period = output.size, clock.period
    carrier, instants = carrier_at(clock.carrier, count), clock.instants(count)
    centred = output * carrier.conj()
    symbols = clock.matched(centred[None], instants)[0]
    whole = symbols[2 * _EDGE : -2 * _EDGE]
    scores = scored(whole, None, density_of(whole)).scores
    whole -= scores * (scores.size / (np.vdot(scores, scores).real + 1e-300))
    inner = slice(int(_EDGE * period), count - int(_EDGE * period))
    wave, by_delay, by_carrier, by_rolloff = clock.waves(symbols, instants, count)[:, inner]
    by_period = by_delay * ((np.arange(count)[inner] - clock.instant) / period)
    slopes = np.array([by_delay, by_period, 1j * by_carrier, by_rolloff]).view(float)
    errors = centred[inner] - wave
    steps = np.linalg.lstsq(slopes @ slopes.T, slopes @ errors.view(float))[0]
    errors -= (steps @ slopes).view(complex)
    # The derivatives hold within a part of a symbol, at either end of the samples.
    limits = np.array([1, 2 * period / count, 1, 1]) / 4
    delay, stretch, turn, widening = np.clip(steps, -limits, limits).tolist()
    better = Clock(
        clock.instant + delay * period,
        period * (1 + stretch),
        clock.carrier + turn / period,
        float(np.clip(round(clock.rolloff, 2) + widening, *_ROLLOFFS)),
    )
    return Stretch(part, better, inner, errors * carrier[inner])


def scored_as_pulses(score: Score, stretches: list[Stretch]) -> Score:
    """The rings' scores, with those of Gaussian errors in their place within the `stretches`."""
    scores = score.scores.copy()
    precisions = np.full(scores.size, 1 / score.density.noise_power)
    if score.precisions is not None:
        precisions[:] = score.precisions
    for each in stretches:
        scores[each.part][each.inner] = each.errors * each.precision
        precisions[each.part][each.inner] = each.precision
    return Score(score.density, scores, precisions)
