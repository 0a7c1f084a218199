"""Measure by how many whole samples each channel is out of step."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from beamdsl._checks import Complex
from beamdsl._recordings.faults.channels import loudest_excerpt

_LONGEST_EXCERPT = 1 << 17
_MOST_VALUES = 1 << 21
_FEWEST_SAMPLES = 32
_COMPONENTS = 4


def channel_lags(samples: Complex) -> NDArray[np.int64]:
    """How late each channel is, against the largest group of channels that are in step.

    Each channel in turn is matched with those already placed. Matching it with one reference
    would fail, since several sources can cancel in the correlation of any one pair.
    """
    lags = np.zeros(len(samples), np.int64)
    x = loudest_excerpt(samples, min(_LONGEST_EXCERPT, _MOST_VALUES // len(samples)))
    x = x - x.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(x, axis=1)
    live = np.flatnonzero(norms > 1e-9 * norms.max())
    if len(live) < 2 or x.shape[1] < _FEWEST_SAMPLES:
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
    keep = np.flatnonzero(powers > 1e-6 * powers[-1])[-_COMPONENTS:]
    basis = (directions[:, keep] / np.sqrt(powers[keep])).conj().T @ others
    if np.linalg.norm(basis @ channel.conj()) ** 2 > 0.95:
        return 0
    size = 1 << (2 * length - 1).bit_length()
    spectra = np.fft.fft(channel, size) * np.fft.fft(basis, size).conj()
    fits = np.abs(np.fft.ifft(spectra)) ** 2
    # What chance gives at one shift. It is large for tones, which fit at any shift.
    chance = fits.sum(axis=1) / length
    shifts = np.arange(-(length // 2), length // 2 + 1)
    fit = fits.sum(axis=0)
    best = int(shifts[fit[shifts].argmax()])
    is_real = fit[best] > chance.sum() + chance.max() * (np.log(length) + 9)
    is_better = fit[best] > 2 * fit[0] or 1 - fit[0] > 2 * (1 - fit[best]) + 0.03
    # Sources that cancel at no shift leave equal peaks on both sides of it.
    is_one_sided = fit[best] > 1.2 * fit[-best]
    return best if is_real and is_better and is_one_sided else 0


def _lowers_rank(x: Complex, lags: NDArray[np.int64], other_lags: NDArray[np.int64]) -> bool:
    """Whether the channels look like fewer sources with `lags` than with `other_lags`."""

    def log_volume(shifts: NDArray[np.int64]) -> float:
        rolled = np.array([np.roll(row, -shift) for row, shift in zip(x, shifts, strict=True)])
        return float(np.linalg.slogdet(rolled @ rolled.conj().T + 0.01 * np.eye(len(x)))[1])

    return log_volume(lags) < log_volume(other_lags)
