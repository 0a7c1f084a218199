"""Whiten the samples within the weights that are allowed, and count the signals there."""

from typing import Any, NamedTuple

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._program.covariance import covariance, description_lengths, spectrum
from beamdsl._runtime.lapack import lapack

_FEWEST_SENSORS = 4  # On fewer, one signal and unequal noise fit any covariance.
# Levels within this ratio cost under 0.04 dB, and sampling spreads them by a few deviations more.
_UNEQUAL, _DEVIATIONS = 1.2, 5
_NOISE_FREE = 1e-12  # Of a sensor's power: rounding error.
_ROUNDS = 4  # Of the factor analysis, which starts near its answer.


class Whitened(NamedTuple):
    """`samples` = basisᴴ·x has unit covariance, with the strongest direction first."""

    samples: Complex
    basis: Complex
    inverse: Complex  # Takes weights to their coordinates in the basis.
    powers: Real
    signals: int
    levels: Real | None = None  # The sensors' relative noise powers, if they differ.


def noise_levels(samples: Complex, lower: Complex) -> Real | None:
    """Each sensor's relative noise power, by factor analysis; `None` if equal ones fit as well."""
    sensors, count = samples.shape
    if sensors < _FEWEST_SENSORS or count < 2 * sensors:
        return None
    triangle, failed = lapack().zpotrf(lower, lower=True)
    if failed:
        return None
    # What the other sensors cannot predict of a sensor is mostly its own noise.
    levels = 1 / lapack().zpotri(triangle, lower=True)[0].diagonal().real
    listed = levels.tolist()
    if max(listed) < min(listed) * (_UNEQUAL + _DEVIATIONS / (count - sensors) ** 0.5):
        return None
    if not (levels > _NOISE_FREE * lower.diagonal().real).all():
        return None
    for _ in range(_ROUNDS):
        scale = levels**-0.5
        powers, vectors = np.linalg.eigh(scale[:, None] * lower * scale)
        if powers[0] <= 0:
            return None
        lengths = description_lengths(powers[::-1], count)
        noise = sensors - int(lengths.argmin())
        if noise < 2:
            return None
        shares = np.abs(vectors[:, :noise]) ** 2 + 1e-12
        levels = levels * (shares @ powers[:noise]) / shares.sum(axis=1)
    equal: Any = np.linalg.eigvalsh(lower)[::-1]
    to_beat = description_lengths(equal, count).min() if equal[-1] > 0 else np.inf
    return levels / levels.max() if lengths.min() + sensors < to_beat else None


def whiten(samples: Complex, allowed: Complex | None) -> Whitened:
    """`allowed` spans the weights that may be used; `None` allows all."""
    lower = covariance(samples)
    return whiten_with(samples, allowed, noise_levels(samples, lower), lower)


def whiten_with(
    samples: Complex, allowed: Complex | None, levels: Real | None, lower: Complex | None = None
) -> Whitened:
    """`whiten`, with the sensors' noise `levels` known, and perhaps the covariance too."""
    if allowed is not None:
        allowed = np.linalg.qr(allowed if levels is None else allowed * levels[:, None] ** 0.5)[0]
    if levels is None:
        powers, vectors = spectrum(samples, allowed, lower)
    else:
        powers, vectors = spectrum(samples * levels[:, None] ** -0.5, allowed)
    rank = int(np.count_nonzero(powers))
    powers, vectors = powers[:rank], vectors[:, :rank]
    amplitudes = np.sqrt(powers)
    basis, inverse = vectors / amplitudes, (vectors * amplitudes).conj().T
    if levels is not None:
        basis, inverse = basis * levels[:, None] ** -0.5, inverse * levels**0.5
    count = samples.shape[1]
    signals = min(rank, 1)
    if rank > 1:  # With under three samples for each dimension, any data has a constant modulus.
        lengths = description_lengths(powers, max(count, len(samples)))
        signals = max(1, int(lengths[: count // 3 + 1].argmin()))
    return Whitened(basis.conj().T.dot(samples), basis, inverse, powers, signals, levels)
