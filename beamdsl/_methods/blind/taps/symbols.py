"""Rebuild the waveform of a signal that a constant modulus does not pin down.

With taps, two common signals can be filtered into something steadier than they were sent. BPSK
plus j times a delayed copy of itself has a constant modulus, and a shaped pulse can be smoothed.
Each is fitted to a target that is rebuilt from its symbols instead.
"""

import math
from collections.abc import Iterator

import numpy as np

from beamdsl._checks import Complex
from beamdsl._methods.blind.taps.fitting import MOST_ERROR, Fitter, Match, Rebuilt, copies, signs
from beamdsl._methods.blind.taps.lines import following_phase, highest_peak
from beamdsl._methods.blind.taps.shaped import as_shaped
from beamdsl._statistics import carrier_at

# A filtered real signal times a delayed copy of itself holds a spectral line. Its share of the
# power is a quarter for two equal copies, and less for more of them or with noise.
_REAL_LINE = 0.05
_LOOK = 2048  # Samples, which are ample to choose the lag of that line.
_LINE_BINS = 8  # Each side of a line, which its sidelobes fill.
_MOST_CARRIER = 0.5  # Signs whose mean is larger belong to a carrier, and carry no message.
_MIXING_GAIN = 20  # Mixing in a delayed copy hid up to 9 dB of BPSK's error, on one antenna.
_UNLIKE_BPSK = 0.1  # Taking GMSK for BPSK, which it is nearest to, adds 0.15 or more to the error.
_MOST_STEPS = 12
_SETTLED = 0.02  # The relative change of the error in a step.


def rebuilt(fitter: Fitter, match: Match) -> Rebuilt | None:
    """A target that explains the samples better than a constant modulus, if any does."""
    output = fitter.output(match)
    centre = np.angle(np.vdot(output[:-1], output[1:])) / (2 * np.pi)
    best = as_shaped(fitter, match, carrier_at(centre, output.size), is_real=False)
    to_beat = min(2 * match.error, MOST_ERROR)
    if best and best.match.error < to_beat:
        to_beat = best.match.error
    else:
        best = None
    real = _as_real(fitter, match, centre)
    to_beat = min(_MIXING_GAIN * to_beat, to_beat + _UNLIKE_BPSK, MOST_ERROR)
    if real is None or real.match.error > MOST_ERROR:
        return best
    # The copy that was singled out may be at a poor delay.
    matches = fitter.at_best_delays(real.target, match.profile)
    return real if min(each.error for each in matches) < to_beat else best


def _as_real(fitter: Fitter, match: Match, centre: float) -> Rebuilt | None:
    """BPSK on a carrier near `centre`, with plain pulses or shaped ones."""
    tries = []
    for steady in _carriers(fitter.output(match), centre, fitter.reach):
        # The copies lie at right angles, so one of these phases starts near a single copy.
        tries += [_decided(fitter, match, steady * 1j**quarters) for quarters in (0, 0.5, 1)]
        if min(each.match.error for each, _ in tries) < _UNLIKE_BPSK:
            break
    if not tries:
        return None
    plain, carrier = min(tries, key=lambda each: each[0].match.error)
    message = signs(plain.target * carrier.conj())
    if abs(message.sum()) >= _MOST_CARRIER * np.count_nonzero(message):
        return None
    shaped = as_shaped(fitter, plain.match, carrier, is_real=True)
    return shaped if shaped and shaped.match.error < plain.match.error else plain


def _carriers(output: Complex, centre: float, reach: int) -> Iterator[Complex]:
    """Those on which the output may be a filtered real signal. If it is like MSK, there are two."""
    part = output[output != 0][:_LOOK]
    size = 1 << part.size.bit_length()
    heights = np.abs(np.fft.fft(part * copies(part, reach)[reach::-1], size))
    for _ in range(2):
        lag, peak = np.unravel_index(heights.argmax(), heights.shape)
        rough = carrier_at(peak / size, output.size)
        line = highest_peak(output * np.roll(output, lag) * rough.conj(), _LINE_BINS / size)
        if abs(line.total) ** 2 < _REAL_LINE * np.vdot(output, output).real ** 2:
            return
        doubled = line.frequency + peak / size
        yield carrier_at(centre + math.remainder(doubled - 2 * centre, 1) / 2, output.size)
        heights[:, (peak + np.arange(-_LINE_BINS, _LINE_BINS + 1)) % size] = 0


def _decided(fitter: Fitter, match: Match, carrier: Complex) -> tuple[Rebuilt, Complex]:
    """Fit to the signs of the part that is in phase with the carrier, and follow its phase."""
    match = fitter.towards(carrier * (fitter.output(match) * carrier.conj()).real, match.profile)
    for step in range(_MOST_STEPS):
        output = fitter.output(match)
        carrier = following_phase(carrier, output)
        target = carrier * signs(output * carrier.conj()) * match.profile
        earlier, match = match, fitter.towards(target, match.profile)
        if step and earlier.error - match.error < _SETTLED * match.error:
            break
    return Rebuilt(target, match), carrier
