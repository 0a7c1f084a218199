"""Judge an output by its envelope: is it a constant-modulus source, and how far to trust it.

`sweeps/calibration/blind_thresholds.py` measures what the constants here are fitted to.
"""

import math
from typing import NamedTuple

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._methods.blind.waveform import (
    independent_samples,
    is_pulse_shaped,
    is_real_valued,
    made_real,
)
from beamdsl._methods.blind.whitening import Whitened
from beamdsl._model.beam import GAUSSIAN_DISPERSION

# A constant modulus has these dispersions at SINRs of 11, 4 and 1 dB. At the last, little is left.
CLEAN, POOR, MOST_DISPERSION = 0.04, 0.15, 0.21
# Without noise, pulse-shaped QPSK has a dispersion up to about 0.08, and 16-QAM has 0.11.
STEADIER_THAN_QAM = 0.09
# Kurtoses, mean|y|⁴. 16-QAM has 1.32, or from 1.47 up when pulse-shaped. At a roll-off of 0.2,
# QPSK has 1.24 and BPSK 1.48. Real Gaussian noise has 3.
_MOST_OWN_KURTOSIS, _MOST_SHAPED_KURTOSIS, _MOST_SHAPED_BPSK_KURTOSIS = 1.3, 1.36, 1.65
_MOST_NOISY_KURTOSIS = 1.85  # Of shaped BPSK at an SINR of 1 dB.
_STEADY = 0.02  # Narrowband noise keeps so low a dispersion only if it has no time to fade.
# Noise adds between these multiples of its share of the power to the dispersion.
_LEAST_NOISE_SLOPE, _USUAL_NOISE_SLOPE, _MOST_NOISE_SLOPE = 0.4, 0.45, 0.6
_KURTOSIS_ERROR = 0.8  # Over √N, the standard error of a shaped pulse's kurtosis.
CHANCE_DECAY, CHANCE_POWER = 2.3, 2.5  # Fitted; see `chance_dispersion`.

# Of an envelope's own dispersion, the share that filtered copies of the signal can smooth away.
_MISLEADING_SHARE = 0.05
_NEGLIGIBLE_ERROR = 1e-4  # In a unit coordinate's power: 0.0004 dB.
_SURELY_REAL = 10  # A coordinate with this many times the error's power is no error.
_KURTOSIS_STEPS, _KURTOSIS_PRECISION = 100, 1e-6  # Each step takes off about half of the error.
_SAME_MINIMUM = 0.9  # The correlation of two outputs that are taken for one.


class LocalOptimum(NamedTuple):
    """Weights of locally least dispersion, as unit `coordinates` in a `Whitened`'s leading axes."""

    coordinates: Complex
    dispersion: float

    def weights(self, white: Whitened) -> Complex:
        return white.basis[:, : self.coordinates.size] @ self.coordinates

    def output(self, white: Whitened) -> Complex:
        return self.coordinates.conj() @ white.samples[: self.coordinates.size]


def chance_dispersion(size: float, count: float) -> float:
    """Weights in `size` dimensions, fitted to `count` Gaussian samples, beat this in under 1%."""
    share = (2 * size + 1) / count
    if share >= 1:
        return 0.0
    decay = math.exp(-CHANCE_DECAY * math.sqrt(share))
    return GAUSSIAN_DISPERSION * decay * (1 - share) ** CHANCE_POWER


def noise_share(white: Whitened, coordinates: Complex) -> float:
    """Of the output's power. It is too high if there is no noise floor to see."""
    powers = white.powers
    noise = powers[min(white.signals, powers.size - 1) :].tolist()
    noise_gain = np.vdot(coordinates, coordinates / powers[: coordinates.size])
    return float(noise_gain.real * sum(noise) / len(noise))


class Verdict(NamedTuple):
    is_constant_modulus: bool
    stands_out: bool  # From fitted noise. QAM does, and is no constant modulus.


def verdict_on(output: Complex, dispersion: float, size: float, noise: float) -> Verdict:
    """On an output of unit power, fitted in `size` dimensions, of which `noise` is noise."""
    count = output.size if dispersion < _STEADY else independent_samples(output)
    stands_out = bool(dispersion <= min(MOST_DISPERSION, chance_dispersion(size, count)))
    if stands_out and dispersion < STEADIER_THAN_QAM + _LEAST_NOISE_SLOPE * noise:
        return Verdict(True, True)
    # A sharp pulse's dips give it the dispersion of QAM, or even of noise, but not the kurtosis.
    kurtosis = float(np.mean((output.real**2 + output.imag**2) ** 2))
    most = _MOST_OWN_KURTOSIS - _KURTOSIS_ERROR / math.sqrt(output.size)
    if is_real_valued(output, noise):
        most = _MOST_SHAPED_BPSK_KURTOSIS
        stands_out |= kurtosis < _MOST_NOISY_KURTOSIS
    elif is_pulse_shaped(output, noise):
        most = _MOST_SHAPED_KURTOSIS
    # Gaussian noise takes the kurtosis towards its own, which is 2.
    return Verdict(stands_out and 2 - kurtosis > (2 - most) * (1 - noise) ** 2, stands_out)


def is_constant_modulus(white: Whitened, optimum: LocalOptimum) -> bool:
    size, count = optimum.coordinates.size, white.samples.shape[1]
    if optimum.dispersion < min(_STEADY, chance_dispersion(size, count)):
        return True
    noise = noise_share(white, optimum.coordinates)
    return verdict_on(optimum.output(white), optimum.dispersion, size, noise).is_constant_modulus


def least_kurtosis(white: Whitened, start: Complex) -> Complex:
    """The nearby minimum of mean|y|⁴. Unlike the dispersion, it is not swayed by deep dips."""
    coordinates = start
    samples = white.samples[: start.size]
    for _ in range(_KURTOSIS_STEPS):
        output = coordinates.conj() @ samples
        slope = samples @ (output.conj() * (output.real**2 + output.imag**2)) / output.size
        following = 3 * coordinates - slope  # The slope is under 2 along a source.
        following /= np.linalg.norm(following)
        coordinates, change = following, np.linalg.norm(following - coordinates)
        if change < _KURTOSIS_PRECISION:
            return coordinates if abs(np.vdot(coordinates, start)) > _SAME_MINIMUM else start
    return start


def own_dispersion(dispersion: float, noise: float) -> float:
    """What the share `noise` of the power does not explain; 0 if that is too little to mislead."""
    own = dispersion - _MOST_NOISE_SLOPE * noise
    return own if _MISLEADING_SHARE * own >= _NEGLIGIBLE_ERROR else 0.0


def tempered(white: Whitened, optimum: LocalOptimum, noise: float, is_signal: bool) -> LocalOptimum:
    """Allow for an envelope that varies by itself, as a shaped pulse's does.

    A truly constant modulus is left as it is.
    """
    own = own_dispersion(optimum.dispersion, noise)
    # With no floor to see, the weakest signal is itself taken for noise, and hides its own part.
    is_hidden = STEADIER_THAN_QAM < optimum.dispersion < _USUAL_NOISE_SLOPE * noise
    noise = 0.0 if is_hidden else noise
    is_binary = (
        is_signal and (own > 0 or is_hidden) and is_real_valued(optimum.output(white), noise)
    )
    if not (own or is_binary):
        return optimum
    mostly_own = is_binary or (is_signal and own > optimum.dispersion / 2)
    coordinates = optimum.coordinates
    coordinates = least_kurtosis(white, coordinates) if mostly_own else coordinates
    better = optimum._replace(coordinates=shrunk(coordinates, white.powers, own))
    if mostly_own and is_real_valued(better.output(white), noise):
        samples = white.samples[: coordinates.size]
        return better._replace(coordinates=made_real(samples, better.coordinates))
    return better


def shrunk(coordinates: Complex, powers: Real, own_dispersion: float) -> Complex:
    """A Wiener estimate of each coordinate, given the eigenvalues `powers` of all the axes.

    On a real array the weak axes hold filtered copies of the signal. They can smooth a shaped
    pulse a little, so the fit reaches for them and lets in their noise. This draws back from them.
    """
    error = _MISLEADING_SHARE * own_dispersion
    sizes, used = np.abs(coordinates) ** 2, powers[: coordinates.size]
    # An interferer leaks about 1/P of its power into a beam. Far larger coordinates are real.
    expected = used / (powers.size * (sizes @ used)) + np.maximum(sizes - _SURELY_REAL * error, 0)
    coordinates = coordinates * expected / (expected + error)
    return coordinates / np.linalg.norm(coordinates)
