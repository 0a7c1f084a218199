"""What an output's course in time says, where its envelope alone is ambiguous."""

import math

import numpy as np

from beamdsl._checks import Complex

_BATCHES, _SHORTEST_BATCH = 16, 4  # Their means give the envelope's memory to about a third.
_DEVIATIONS = 3  # The size of a complex Gaussian passes this once in 8,000 times.
_LEAST_FALL = 1e-4  # Of the correlation. It is that of 200 samples a symbol.
# The correlation of neighbouring samples is 0.6 for shaped pulses at 2 samples a symbol, and more
# at higher rates. Its fall over two samples is 2.3 to 4 times that over one; for rectangles, twice.
_OVERSAMPLED, _SMOOTH = 0.55, 2.2
_BETWEEN_SYMBOLS = 0.2  # At 2 samples a symbol that ratio is too near 2, but the second is 0.
_SYMBOLS_APART = 3  # Shaped pulses so far apart are independent.
_CARRIER_REACH = 256  # Samples each way, over which a carrier keeps its phase.
_CARRIER_LAG = 24  # Samples. Several symbols of most signals, and so several of their lobes.
_UNMODULATED = 0.6  # A carrier at an SINR of 0 dB keeps this share of its phase.
_STEPS = 12  # Each halves what is left of an interferer.
_MOST_NOISE = 0.45  # Of the power, at an SINR of 1 dB. More is an estimate from a false floor.
_REAL_VALUED = 0.5  # Half way between QPSK's 0 and BPSK's 1.


def _correlation(values: Complex, lag: int) -> float:
    return abs(np.vdot(values[:-lag], values[lag:])) / (values.size - lag)


def independent_samples(output: Complex) -> float:
    """How many independent samples the output is worth, if it is narrowband noise.

    Both the output and its envelope must be slow for that: a tone has only the one, and a signal
    that fades only the other.
    """
    count = output.size
    envelope, batch = np.abs(output), count // _BATCHES
    if batch < _SHORTEST_BATCH:
        return count
    means = envelope[: batch * _BATCHES].reshape(_BATCHES, batch).mean(axis=1)
    by_envelope = batch * means.var() / envelope.var()
    if by_envelope < 2:
        return count
    powers = np.abs(np.fft.fft(output)) ** 2
    by_spectrum = count * (powers @ powers) / (2 * powers.sum() ** 2)
    return float(count / max(min(by_envelope, by_spectrum), 1))


def is_pulse_shaped(output: Complex, noise: float) -> bool:
    """Whether an output of unit power, of which `noise` is noise, is oversampled and smooth."""
    if output.size < _BATCHES:
        return False
    first, second = _correlation(output, 1), _correlation(output, 2)
    signal = max(1 - noise, first)
    is_smooth = signal - second > _SMOOTH * (signal - first) or second < _BETWEEN_SYMBOLS * signal
    return first > _OVERSAMPLED * signal and is_smooth


def is_carrier(output: Complex, lag: int = _CARRIER_LAG) -> bool:
    """Whether its phase foretells that of `lag` samples later, whatever its envelope does."""
    turns = output[lag:] * output[:-lag].conj()
    chance = _DEVIATIONS * np.linalg.norm(turns)
    return bool(abs(turns.sum()) > max(_UNMODULATED * np.abs(turns).sum(), chance))


def is_real_valued(output: Complex, noise: float) -> bool:
    """Whether the output is like BPSK: real, but for its carrier.

    Its square then holds a tone, which stays correlated from one symbol to another.
    """
    samples_per_symbol = 2.0  # At most, unless the pulses show.
    if is_pulse_shaped(output, noise):
        fall = max(_correlation(output, 1) - _correlation(output, 2), _LEAST_FALL)
        samples_per_symbol = math.sqrt(5 / fall)  # From the curvature of a raised cosine.
    lag = math.ceil(_SYMBOLS_APART * samples_per_symbol)
    if 4 * lag > output.size:  # Too few symbols to tell.
        return False
    chance = _DEVIATIONS * math.sqrt(samples_per_symbol / output.size)
    least = _REAL_VALUED * (1 - min(noise, _MOST_NOISE)) ** 2
    return _correlation(output * output, lag) > max(least, chance)


def made_real(white: Complex, coordinates: Complex) -> Complex:
    """The nearby beam with the least power in quadrature to its carrier.

    For shaped BPSK only noise is left there, whereas its envelope varies by itself.
    """
    count = white.shape[1]
    square = (coordinates.conj() @ white) ** 2
    frequency = np.abs(np.fft.fft(square, 4 * count)).argmax() / (4 * count)
    tone = np.exp(2j * np.pi * frequency * np.arange(count))
    # Follow the phase that is left, which drifts on a real radio.
    sums = np.concatenate([[0], np.cumsum(square / tone)])
    times, reach = np.arange(count), min(count // 4, _CARRIER_REACH)
    drift = sums[np.minimum(times + reach + 1, count)] - sums[np.maximum(times - reach, 0)]
    mirror = (white * (tone * np.exp(1j * np.angle(drift))).conj()) @ white.T / count
    for _ in range(_STEPS):
        coordinates = coordinates + mirror @ coordinates.conj()
        coordinates /= np.linalg.norm(coordinates)
    return coordinates
