"""Judge an output by its envelope: is it a constant-modulus source, and how far to trust it."""

import math
from typing import NamedTuple

import numpy as np

from beamdsl._checks import Complex
from beamdsl._methods.blind.whitening import Whitened
from beamdsl._model.beam import GAUSSIAN_DISPERSION

_MOST_DISPERSION = 0.21
# Beyond what noise explains, pulse-shaped PSK has a dispersion up to about 0.08; 16-QAM has 0.11.
_MOST_OWN_DISPERSION = 0.09
_MOST_OWN_KURTOSIS = 1.3  # Pulse-shaped PSK has up to about 1.27, and 16-QAM has 1.32.
_MISLEADING_SHARE = 0.05


class Found(NamedTuple):
    """Unit `coordinates` in the leading dimensions of a `Whitened`."""

    coordinates: Complex
    dispersion: float

    def weights(self, white: Whitened) -> Complex:
        return white.basis[:, : self.coordinates.size] @ self.coordinates

    def output(self, white: Whitened) -> Complex:
        return self.coordinates.conj() @ white.samples[: self.coordinates.size]


def chance_dispersion(size: int, count: int) -> float:
    """Weights fitted to Gaussian noise come below this in under 1% of records (by simulation)."""
    share = (2 * size + 1) / count
    if share >= 1:
        return 0.0
    return GAUSSIAN_DISPERSION * math.exp(-2.3 * math.sqrt(share)) * (1 - share) ** 2.5


def noise_share(white: Whitened, found: Found) -> float:
    """Of the output's power. It is too high if there is no noise floor to see."""
    powers = white.powers
    noise = powers[min(white.signals, powers.size - 1) :]
    noise_gain = np.vdot(found.coordinates, found.coordinates / powers[: found.coordinates.size])
    return float(noise_gain.real * noise.sum() / noise.size)


def stands_out(white: Whitened, found: Found) -> bool:
    """Whether the envelope is steadier than fitting Gaussian signals would make it."""
    chance = chance_dispersion(found.coordinates.size, white.samples.shape[1])
    return found.dispersion <= min(_MOST_DISPERSION, chance)


def is_constant_modulus(white: Whitened, found: Found) -> bool:
    if not stands_out(white, found):
        return False
    noise = noise_share(white, found)
    if found.dispersion < _MOST_OWN_DISPERSION + 0.4 * noise:
        return True
    # A sharp pulse's dips give it the dispersion of QAM, but not the kurtosis.
    output = found.output(white)
    kurtosis = np.mean((output.real**2 + output.imag**2) ** 2) + 0.8 / math.sqrt(output.size)
    return bool(2 - kurtosis > (2 - _MOST_OWN_KURTOSIS) * (1 - noise) ** 2)


def _least_kurtosis(white: Whitened, found: Found) -> Found:
    """The nearby minimum of mean|y|⁴. Unlike the dispersion, it is not swayed by deep dips."""
    samples, coordinates = white.samples[: found.coordinates.size], found.coordinates
    for _ in range(100):
        output = coordinates.conj() @ samples
        slope = samples @ (output.conj() * (output.real**2 + output.imag**2)) / output.size
        following = 3 * coordinates - slope
        following /= np.linalg.norm(following)
        coordinates, change = following, np.linalg.norm(following - coordinates)
        if change < 1e-6:
            stayed = abs(np.vdot(coordinates, found.coordinates)) > 0.9
            return found._replace(coordinates=coordinates) if stayed else found
    return found


def tempered(white: Whitened, found: Found) -> Found:
    """Allow for an envelope that varies by itself, as a shaped pulse's does.

    On a real array the weak dimensions hold filtered copies of the signal. They can smooth the
    pulse a little, so the fit reaches for them and lets in their noise. A Wiener estimate of each
    coordinate draws back from them. A truly constant modulus is left as it is.
    """
    own = found.dispersion - 0.6 * noise_share(white, found)
    error = _MISLEADING_SHARE * own
    if error < 1e-4:
        return found
    if own > found.dispersion / 2:
        found = _least_kurtosis(white, found)
    sizes, powers = np.abs(found.coordinates) ** 2, white.powers[: found.coordinates.size]
    # An interferer leaks about 1/P of its power into a beam. Far larger coordinates are real.
    expected = powers / (white.powers.size * (sizes @ powers)) + np.maximum(sizes - 10 * error, 0)
    coordinates = found.coordinates * expected / (expected + error)
    return found._replace(coordinates=coordinates / np.linalg.norm(coordinates))
