"""Tests for channels that are dead, clipped or offset from zero."""

import numpy as np
from scipy.special import bdtrc

from beamdsl._checks import Complex, Real

_FEWEST_SAMPLES = 32
_BLOCKS = 16


def dead_channels(samples: Complex) -> dict[int, float]:
    """Rows with next to no signal, and their power in dB against a typical strong row."""
    raw_power = np.mean(np.abs(samples) ** 2, axis=1)
    power = samples.var(axis=1)
    if samples.shape[1] < _FEWEST_SAMPLES or power.max() < 1e-20 * raw_power.max():
        power = raw_power
    ratio = power / (np.quantile(power, 0.75, method="higher") or power.max())
    is_dead = (ratio < 1e-3) | (power < 1e-20 * power.max())
    if samples.shape[1] >= _FEWEST_SAMPLES and len(samples) > 2 and ratio.min() < 0.1:
        # An unplugged antenna leaves receiver noise: weak, and unlike what the others share.
        centred = samples - samples.mean(axis=1, keepdims=True)
        centred /= np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300)
        shared = (np.abs(centred @ centred.conj().T) ** 2 - np.eye(len(samples))).max(axis=1)
        if np.median(shared) > 0.5:
            is_dead |= (ratio < 0.1) & (shared < max(0.01, 8 / samples.shape[1]))
    return {int(row): 10 * np.log10(max(ratio[row], 1e-30)) for row in np.flatnonzero(is_dead)}


def clipped_share(row: Complex) -> float:
    """The share of samples whose I or Q sits on a rail, or 0 if there is no rail."""
    on_a_rail = np.zeros(len(row), bool)
    for part, other in ((row.real, row.imag), (row.imag, row.real)):
        for values in (part, -part):
            at_top = values == values.max()
            if at_top.sum() >= max(3, len(row) / 10_000) and _is_rail(values, other[at_top]):
                on_a_rail |= at_top
    share = float(on_a_rail.mean())
    return share if share >= 1e-3 else 0.0


def _is_rail(values: Real, other_part_at_top: Real) -> bool:
    """Whether more values share the maximum than a smooth or a discrete signal would put there."""
    span = np.ptp(values) or 1.0
    levels, counts = np.unique(np.round(values / span, 6), return_counts=True)
    top = len(other_part_at_top)
    if len(levels) < 8 or top <= 2 * counts[-4:-1].max():
        return False
    # A noise-free constellation repeats values far more than its quantisation explains.
    step = np.diff(levels).min()
    if counts[1:-1].mean() > 1.2 + 3 * len(values) * step:
        return False
    if other_part_at_top.any() and _repeats(other_part_at_top / span, values.max() / span, step):
        return False
    # A quantised sinusoid piles up at its peak as the square root of depth; nothing smooth more.
    for near in (4, 8, min(32, len(levels) // 2)):
        expected = 1.1 * np.sqrt(step / (levels[-1] - levels[-near] + step))
        if bdtrc(top - 1, counts[-near:].sum(), expected) < 1e-4:
            return True
    return False


def _repeats(others: Real, rail: float, step: float) -> bool:
    """A clipped sample keeps its other part, whereas a symbol repeats whole."""
    levels, counts = np.unique(np.round(others, 5), return_counts=True)
    inner = counts[np.abs(levels) < 0.9 * abs(rail)]  # Both parts are clipped in the corners.
    has_favourite = inner.max(initial=0) > 4 + inner.sum() * max(0.1, 4 * step)
    return bool(len(levels) < min(len(others) / 2, 24) or has_favourite)


def offset_channels(samples: Complex) -> dict[int, float]:
    """Rows with a DC offset that matters, and its power in dB against the rest of the row."""
    length = samples.shape[1]
    if length < _FEWEST_SAMPLES:
        return {}
    means = np.abs(samples.mean(axis=1)) ** 2
    ratio = means / np.maximum(samples.var(axis=1), np.maximum(1e-30 * means, 1e-300))
    rows = [row for row in np.flatnonzero(ratio > 10**-2.6) if _stands_out(samples[row])]
    if not rows and length >= 8 * len(samples) and _can_be_captured(samples):
        rows = list(np.flatnonzero(means >= means.max() / 4))
    return {int(row): 10 * np.log10(max(ratio[row], 1e-30)) for row in rows}


def _has_steady_mean(signal: Complex) -> bool:
    """Chance, or a slow tone, gives a mean that differs from one block to the next."""
    means = np.array([block.mean() for block in np.array_split(signal, _BLOCKS)])
    return bool(_BLOCKS * abs(means.mean()) ** 2 > 20 * means.var(ddof=1))


def _stands_out(row: Complex) -> bool:
    if not _has_steady_mean(row):
        return False
    # Part of one turn of a slow tone has a steady mean, but keeps its modulus.
    if np.abs(row).var() < min(0.7 * np.abs(row - row.mean()).var(), 0.1 * row.var()):
        return False
    # A repeating sequence has a steady mean too, but as one spectral line among many.
    spectrum = np.abs(np.fft.fft(row)) ** 2
    is_peak = (spectrum > np.roll(spectrum, 1)) & (spectrum > np.roll(spectrum, -1))
    return bool(np.count_nonzero(is_peak[1:] & (spectrum[1:] > spectrum[0] / 6)) < 3)


def _can_be_captured(samples: Complex) -> bool:
    """Whether some beam is almost constant, which a faint offset allows when noise is low."""
    covariance = samples @ samples.conj().T / samples.shape[1]
    weights = np.linalg.lstsq(covariance, samples.mean(axis=1), rcond=1e-9)[0]
    beam = weights.conj() @ samples
    return bool(beam.mean().real > 0.9) and _has_steady_mean(beam)
