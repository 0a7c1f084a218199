"""Tests for channels that are dead, or offset from zero."""

import numpy as np

from beamdsl._checks import Complex
from beamdsl._recordings.faults.channels import FEWEST_SAMPLES

_TINY = 1e-300  # It only keeps zero out of a divisor.
_LOWEST_RATIO = 1e-30  # Levels are reported within ±300 dB.
_ROUNDING = 1e-20  # Of a power; less than this is the rounding of a constant.

# A channel is dead at 30 dB below the strong ones, which is more than gains or fading usually
# differ, or at 10 dB below if it also shares nothing with them. The upper quartile is taken as
# strong, so that most channels may be dead, and one may be too loud.
_STRONG, _DEAD, _WEAK = 0.75, 1e-3, 0.1
# Squared correlations: a common signal above the noise, and none. Chance gives 1/N on average,
# and 8/N once in 3,000 pairs.
_SHARED, _UNRELATED, _BY_CHANCE = 0.5, 0.01, 8

# An offset at -26 dB changes a constant modulus by 5%.
_LEAST_OFFSET = 10**-2.6
# The F ratio of 16 blocks' means. Without an offset it passes 20 three times in a million.
_BLOCKS, _STEADY = 16, 20
# A slow tone's modulus varies less as it stands than with its mean removed, and far less than
# its samples do (noise has 0.21). An offset signal's does not.
_STEADIER, _NEARLY_CONSTANT = 0.7, 0.1
# A mean is one line among many if this many others are within 8 dB of it.
_OTHER_LINES, _LINE_HEIGHT = 3, 1 / 6
# The share of a constant that a beam must isolate to be captured by it. Fitting P weights to N
# samples explains P/N by chance, so N must be several times P.
_CAPTURED, _SAMPLES_PER_SENSOR, _RANK_TOLERANCE = 0.9, 8, 1e-9


def dead_channels(samples: Complex) -> dict[int, float]:
    """Rows with next to no signal, and their power in dB against a typical strong row."""
    raw_power = np.mean(np.abs(samples) ** 2, axis=1)
    power = samples.var(axis=1)
    if samples.shape[1] < FEWEST_SAMPLES or power.max() < _ROUNDING * raw_power.max():
        power = raw_power
    ratio = power / (np.quantile(power, _STRONG, method="higher") or power.max())
    is_dead = (ratio < _DEAD) | (power < _ROUNDING * power.max())
    if samples.shape[1] >= FEWEST_SAMPLES and len(samples) > 2 and ratio.min() < _WEAK:
        # An unplugged antenna leaves receiver noise: weak, and unlike what the others share.
        centred = samples - samples.mean(axis=1, keepdims=True)
        centred /= np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), _TINY)
        shared = (np.abs(centred @ centred.conj().T) ** 2 - np.eye(len(samples))).max(axis=1)
        if np.median(shared) > _SHARED:
            is_dead |= (ratio < _WEAK) & (shared < max(_UNRELATED, _BY_CHANCE / samples.shape[1]))
    return {
        int(row): 10 * np.log10(max(ratio[row], _LOWEST_RATIO)) for row in np.flatnonzero(is_dead)
    }


def offset_channels(samples: Complex) -> dict[int, float]:
    """Rows with a DC offset that matters, and its power in dB against the rest of the row."""
    length = samples.shape[1]
    if length < FEWEST_SAMPLES:
        return {}
    means = np.abs(samples.mean(axis=1)) ** 2
    ratio = means / np.maximum(samples.var(axis=1), np.maximum(_LOWEST_RATIO * means, _TINY))
    rows = [row for row in np.flatnonzero(ratio > _LEAST_OFFSET) if _stands_out(samples[row])]
    if not rows and length >= _SAMPLES_PER_SENSOR * len(samples) and _can_be_captured(samples):
        rows = list(np.flatnonzero(means >= means.max() / 4))  # Half the largest, or more.
    return {int(row): 10 * np.log10(max(ratio[row], _LOWEST_RATIO)) for row in rows}


def _has_steady_mean(signal: Complex) -> bool:
    """Chance, or a slow tone, gives a mean that differs from one block to the next."""
    means = np.array([block.mean() for block in np.array_split(signal, _BLOCKS)])
    return bool(_BLOCKS * abs(means.mean()) ** 2 > _STEADY * means.var(ddof=1))


def _stands_out(row: Complex) -> bool:
    if not _has_steady_mean(row):
        return False
    # Part of one turn of a slow tone has a steady mean, but keeps its modulus.
    if np.abs(row).var() < min(
        _STEADIER * np.abs(row - row.mean()).var(), _NEARLY_CONSTANT * row.var()
    ):
        return False
    # A repeating sequence has a steady mean too, but as one spectral line among many.
    spectrum = np.abs(np.fft.fft(row)) ** 2
    is_peak = (spectrum > np.roll(spectrum, 1)) & (spectrum > np.roll(spectrum, -1))
    return bool(
        np.count_nonzero(is_peak[1:] & (spectrum[1:] > _LINE_HEIGHT * spectrum[0])) < _OTHER_LINES
    )


def _can_be_captured(samples: Complex) -> bool:
    """Whether some beam is almost constant, which a faint offset allows when noise is low."""
    covariance = samples @ samples.conj().T / samples.shape[1]
    weights = np.linalg.lstsq(covariance, samples.mean(axis=1), rcond=_RANK_TOLERANCE)[0]
    beam = weights.conj() @ samples
    return bool(beam.mean().real > _CAPTURED) and _has_steady_mean(beam)
