"""Judge an output by its envelope: is it a constant-modulus source, and how far to trust it.

`sweeps/calibration/blind_thresholds.py` measures what the constants here are fitted to.
"""

import math
from typing import NamedTuple

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._methods.blind.whitening import Whitened
from beamdsl._model.beam import GAUSSIAN_DISPERSION

# A constant modulus has this dispersion at an SINR of 1 dB, where little is left to recover.
_MOST_DISPERSION = 0.21
# Beyond what noise explains, pulse-shaped QPSK has a dispersion up to about 0.08; 16-QAM has 0.11.
_MOST_OWN_DISPERSION = 0.09
_MOST_OWN_KURTOSIS = 1.3  # Pulse-shaped QPSK has up to about 1.27, and 16-QAM has 1.32.
# Noise adds between these multiples of its share of the power to the dispersion.
_LEAST_NOISE_SLOPE, _MOST_NOISE_SLOPE = 0.4, 0.6
_KURTOSIS_ERROR = 0.8  # Over √N, the standard error of a shaped pulse's kurtosis.
_CHANCE_DECAY, _CHANCE_POWER = 2.3, 2.5  # Fitted; see `chance_dispersion`.

# Of an envelope's own dispersion, the share that filtered copies of the signal can smooth away.
_MISLEADING_SHARE = 0.05
_NEGLIGIBLE_ERROR = 1e-4  # In a unit coordinate's power: 0.0004 dB.
_SURELY_REAL = 10  # A coordinate with this many times the error's power is no error.
_SAME_MINIMUM = 0.9  # The correlation of two outputs that are taken for one.


class LocalOptimum(NamedTuple):
    """Weights of locally least dispersion, as unit `coordinates` in a `Whitened`'s leading axes."""

    coordinates: Complex
    dispersion: float

    def weights(self, white: Whitened) -> Complex:
        return white.basis[:, : self.coordinates.size] @ self.coordinates

    def output(self, white: Whitened) -> Complex:
        return self.coordinates.conj() @ white.samples[: self.coordinates.size]


def chance_dispersion(size: int, count: int) -> float:
    """Weights in `size` dimensions, fitted to `count` Gaussian samples, beat this in under 1%."""
    share = (2 * size + 1) / count
    if share >= 1:
        return 0.0
    decay = math.exp(-_CHANCE_DECAY * math.sqrt(share))
    return GAUSSIAN_DISPERSION * decay * (1 - share) ** _CHANCE_POWER


def noise_share(white: Whitened, optimum: LocalOptimum) -> float:
    """Of the output's power. It is too high if there is no noise floor to see."""
    powers, coordinates = white.powers, optimum.coordinates
    noise = powers[min(white.signals, powers.size - 1) :]
    noise_gain = np.vdot(coordinates, coordinates / powers[: coordinates.size])
    return float(noise_gain.real * noise.sum() / noise.size)


def stands_out(white: Whitened, optimum: LocalOptimum) -> bool:
    """Whether the envelope is steadier than fitting Gaussian signals would make it."""
    chance = chance_dispersion(optimum.coordinates.size, white.samples.shape[1])
    return optimum.dispersion <= min(_MOST_DISPERSION, chance)


def is_constant_modulus(white: Whitened, optimum: LocalOptimum) -> bool:
    if not stands_out(white, optimum):
        return False
    noise = noise_share(white, optimum)
    if optimum.dispersion < _MOST_OWN_DISPERSION + _LEAST_NOISE_SLOPE * noise:
        return True
    # A sharp pulse's dips give it the dispersion of QAM, but not the kurtosis.
    output = optimum.output(white)
    kurtosis = np.mean((output.real**2 + output.imag**2) ** 2)
    kurtosis += _KURTOSIS_ERROR / math.sqrt(output.size)
    return bool(2 - kurtosis > (2 - _MOST_OWN_KURTOSIS) * (1 - noise) ** 2)


def _least_kurtosis(white: Whitened, optimum: LocalOptimum) -> Complex:
    """The nearby minimum of mean|y|⁴. Unlike the dispersion, it is not swayed by deep dips."""
    start = coordinates = optimum.coordinates
    samples = white.samples[: start.size]
    for _ in range(100):
        output = coordinates.conj() @ samples
        slope = samples @ (output.conj() * (output.real**2 + output.imag**2)) / output.size
        following = 3 * coordinates - slope
        following /= np.linalg.norm(following)
        coordinates, change = following, np.linalg.norm(following - coordinates)
        if change < 1e-6:
            return coordinates if abs(np.vdot(coordinates, start)) > _SAME_MINIMUM else start
    return start


def tempered(white: Whitened, optimum: LocalOptimum) -> LocalOptimum:
    """Allow for an envelope that varies by itself, as a shaped pulse's does.

    A truly constant modulus is left as it is.
    """
    own = optimum.dispersion - _MOST_NOISE_SLOPE * noise_share(white, optimum)
    if _MISLEADING_SHARE * own < _NEGLIGIBLE_ERROR:
        return optimum
    mostly_own = own > optimum.dispersion / 2
    coordinates = _least_kurtosis(white, optimum) if mostly_own else optimum.coordinates
    return optimum._replace(coordinates=shrunk(coordinates, white.powers, own))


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
