"""Tell a second source from a copy of the first: an echo, an I/Q image or a converter's error."""

import math

import numpy as np

from beamdsl._checks import Complex
from beamdsl._methods.blind.candidate import Candidate
from beamdsl._methods.blind.gate import SHORTEST_TURN

_EXPLAINED = 0.4  # The share of a signal's power. Between real sources it is near 0.
_FORETOLD = 0.2  # A correlation. Noise blurs the original, and so the steps of a converter.
_MOST_SAMPLES = 8192  # They measure a correlation to 0.01.
_LATEST_ECHO = 64  # Samples.
_TAPS = 4  # Each way: channels whose filters differ leave filtered copies.
_SAMPLES_FOR_EACH_TERM = 20  # Chance then explains a twentieth of the power.
_USABLE = 1e-2  # Singular values. An oversampled signal's weaker ones are noise.
_CHANCE_DEVIATIONS = 10  # Many, as oversampled signals agree by chance for longer.
_FAINT = 3  # A receiver's distortion is over 10 dB down, so its weights are that much longer.
# A converter's error fills a square evenly, which has a dispersion of 0.14. It is no stronger than
# the noise in the other dimensions, which it takes four sensors to show.
_ROUNDING_DISPERSION = 0.11
_IN_THE_NOISE = 0.5
_FEWEST_SENSORS = 4


def is_in_the_noise(candidate: Candidate) -> bool:
    """Whether it is no stronger than what was taken for noise, and so may be distortion."""
    return candidate.noise_share > _IN_THE_NOISE and candidate.weights.size >= _FEWEST_SENSORS


def is_echo(candidate: Candidate, original: Candidate) -> bool:
    """Whether one delay of the `original` explains much that no delay does."""
    copy, sent = _excerpts(candidate, original)
    reach = min(_LATEST_ECHO, copy.size // _SAMPLES_FOR_EACH_TERM)
    shared = np.abs(np.correlate(np.pad(copy, reach), sent, "valid")) ** 2
    most = np.vdot(sent, sent).real * np.vdot(copy, copy).real * _signal_share(candidate)
    return bool(shared.max() - shared[reach] > _EXPLAINED * most)


def is_distortion(candidate: Candidate, original: Candidate) -> bool:
    """Whether it is faint or flickers, and is a function of the `original` or of rounding."""
    is_faint = np.linalg.norm(candidate.weights) > _FAINT * np.linalg.norm(original.weights)
    if not (is_faint or np.median(np.diff(candidate.active)) < SHORTEST_TURN):
        return False
    if is_in_the_noise(candidate) and candidate.dispersion > _ROUNDING_DISPERSION:
        return True
    copy, sent = _excerpts(candidate, original)
    on = copy != 0
    if np.count_nonzero(sent[on]) < _SAMPLES_FOR_EACH_TERM * _TAPS:
        return False
    delayed = np.transpose([np.roll(sent, lag)[on] for lag in range(-_TAPS, _TAPS + 1)])
    filtered = delayed @ np.linalg.lstsq(delayed, copy[on], rcond=_USABLE)[0]
    explained = (np.linalg.norm(filtered) / np.linalg.norm(copy)) ** 2
    return explained > _EXPLAINED * _signal_share(candidate) or _is_foretold(copy[on], sent[on])


def _signal_share(candidate: Candidate) -> float:
    return 1 - min(candidate.noise_share, 2 * candidate.dispersion)


def _excerpts(candidate: Candidate, original: Candidate) -> tuple[Complex, Complex]:
    part = slice(candidate.active[0, 0], candidate.active[0, 0] + _MOST_SAMPLES)
    return candidate.gated()[part], original.gated()[part]


def _is_foretold(copy: Complex, original: Complex) -> bool:
    """Whether a table of the copy by the original's value, from one half, foretells the other."""
    half = copy.size // 2
    cells = np.round(original * math.sqrt(half) / 4)  # For unit power, a few samples in each.
    index = np.unique(cells, return_inverse=True)[1]
    table = np.zeros(index.max() + 1, complex)
    np.add.at(table, index[:half], copy[:half])
    foretold = table[index[half:]]
    shared = np.vdot(foretold, copy[half:]).real
    least = max(_FORETOLD, _CHANCE_DEVIATIONS / math.sqrt(half))
    return bool(shared > least * np.linalg.norm(foretold) * np.linalg.norm(copy[half:]))
