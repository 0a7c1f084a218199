"""Measure by how many whole samples each channel is out of step."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from beamdsl._checks import Complex
from beamdsl._recordings.faults.channels import FEWEST_SAMPLES, loudest_excerpt

_LONGEST_EXCERPT, _MOST_VALUES = 1 << 17, 1 << 21  # These bound the time.
_COMPONENTS = 4  # How many of the other channels' strongest components may explain a channel.
_SILENT = 1e-9  # Of the strongest channel's amplitude: no converter spans 180 dB.
_ROUNDING = 1e-6  # Of the strongest component's power; weaker ones are rounding in the covariance.
# A channel that is explained this well as it stands cannot be clearly better once shifted.
_IN_STEP = 0.95
# Chance fits are exponential, so the best of N is about log N times their mean. This further
# margin leaves a false alarm once in e⁹, or 8,000, channels.
_MARGIN = 9
# A shift must double what is explained, or halve what is left and gain this share besides.
_LEAST_GAIN = 0.03
# Sources that cancel at no shift leave equal peaks on both sides of it. A lag has one side higher.
_LEAST_ASYMMETRY = 1.2
_LOADING = 0.01  # Components 20 dB below a channel count as noise, so that none rules a volume.


def channel_lags(samples: Complex) -> NDArray[np.int64]:
    """How late each channel is, against the largest group of channels that are in step.

    Each channel in turn is matched with those already placed. Matching it with one reference
    would fail, since several sources can cancel in the correlation of any one pair.
    """
    lags = np.zeros(len(samples), np.int64)
    x = loudest_excerpt(samples, min(_LONGEST_EXCERPT, _MOST_VALUES // len(samples)))
    x = x - x.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(x, axis=1)
    live = np.flatnonzero(norms > _SILENT * norms.max())
    if len(live) < 2 or x.shape[1] < FEWEST_SAMPLES:
        return lags
    x = x[live] / norms[live, None]
    found = _place_channels(x)
    found -= Counter(found.tolist()).most_common(1)[0][0]
    for lag in set(found.tolist()) - {0}:
        if not _lowers_rank(x, found, np.where(found == lag, 0, found)):
            found[found == lag] = 0
    lags[live] = found
    return lags


def aligned(samples: Complex, lags: NDArray[np.int64]) -> Complex:
    """The stretch that every channel has, once each is moved earlier by its lag."""
    firsts = lags - lags.min()
    length = max(samples.shape[1] - firsts.max(), 0)
    return np.array([row[n : n + length] for row, n in zip(samples, firsts, strict=True)])


def _place_channels(x: Complex) -> NDArray[np.int64]:
    coherence = np.abs(x @ x.conj().T) ** 2
    waiting = list(range(len(x)))
    placed = [waiting.pop(int(coherence.sum(axis=1).argmax()))]
    lags = np.zeros(len(x), np.int64)
    moved = x.copy()
    while waiting:
        channel = waiting.pop(int(coherence[np.ix_(waiting, placed)].sum(axis=1).argmax()))
        nearest = sorted(placed, key=lambda other: -coherence[channel, other])[: 2 * _COMPONENTS]
        lags[channel] = _best_lag(x[channel], moved[nearest])
        moved[channel] = np.roll(x[channel], -lags[channel])
        placed.append(channel)
    return lags


def _best_lag(channel: Complex, others: Complex) -> int:
    """The shift at which the others explain most of the channel, if it clearly beats none."""
    length = len(channel)
    powers, directions = np.linalg.eigh(others @ others.conj().T)
    keep = np.flatnonzero(powers > _ROUNDING * powers[-1])[-_COMPONENTS:]
    basis = (directions[:, keep] / np.sqrt(powers[keep])).conj().T @ others
    if np.linalg.norm(basis @ channel.conj()) ** 2 > _IN_STEP:
        return 0
    size = 1 << (2 * length - 1).bit_length()
    spectra = np.fft.fft(channel, size) * np.fft.fft(basis, size).conj()
    fits = np.abs(np.fft.ifft(spectra)) ** 2
    # What chance gives at one shift. It is large for tones, which fit at any shift.
    chance = fits.sum(axis=1) / length
    shifts = np.arange(-(length // 2), length // 2 + 1)
    fit = fits.sum(axis=0)
    best = int(shifts[fit[shifts].argmax()])
    is_real = fit[best] > chance.sum() + chance.max() * (np.log(length) + _MARGIN)
    is_better = fit[best] > 2 * fit[0] or 1 - fit[0] > 2 * (1 - fit[best]) + _LEAST_GAIN
    is_one_sided = fit[best] > _LEAST_ASYMMETRY * fit[-best]
    return best if is_real and is_better and is_one_sided else 0


def _lowers_rank(x: Complex, lags: NDArray[np.int64], other_lags: NDArray[np.int64]) -> bool:
    """Whether the channels look like fewer sources with `lags` than with `other_lags`."""

    def rolled(shifts: NDArray[np.int64]) -> Complex:
        return np.array([np.roll(row, -shift) for row, shift in zip(x, shifts, strict=True)])

    return log_volume(rolled(lags)) < log_volume(rolled(other_lags))


def log_volume(x: Complex) -> float:
    """The log-determinant of the covariance of unit rows. Fewer sources make it smaller."""
    return float(np.linalg.slogdet(x @ x.conj().T + _LOADING * np.eye(len(x)))[1])
