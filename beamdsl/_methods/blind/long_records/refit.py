"""Carry what was found in an excerpt over to all of the record: its weights, and when it is on."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamdsl._checks import Complex
from beamdsl._methods.blind.candidate import Candidate
from beamdsl._methods.blind.envelope import own_dispersion, shrunk
from beamdsl._methods.blind.gate import Gate, Levels, gate_for, is_switched, levels_of
from beamdsl._methods.blind.long_records.record import Record
from beamdsl._methods.blind.whitening import Whitened

# A plain step of least-squares CMA removes about half of the error, and one towards the least
# kurtosis κ removes the share 2 − κ of it. Steps are longer by a little under the inverse.
_LONGER_STEP = 1 / 0.55
_KURTOSIS_CEILING = 2.25
_GLITCH = 9.0  # Of the output's mean power. Even Gaussian noise passes it once in 8,000 samples.
_TINY = 1e-30
# The passes end with a step whose power is this share of the output's noise: 0.013 dB.
_SETTLED = 3e-3
_MOST_PASSES = 10
_GAP = 0.25  # A frame with less of the usual output power than this may hold a gap.
_ABOVE_NOISE = 4.0  # A frame with this many times the noise's power holds more than noise.
_NOISE_KURTOSIS = 3.0  # Noise has 2. What leaks through in bursts has far more.
_ANY_LEVEL = 1 / 8  # The relative variance of an envelope that may lie anywhere down to −14 dB.


def refitted(record: Record, white: Whitened, source: Candidate) -> Complex:
    """The weights of a source that is always on, at unit power, refined over all of the samples.

    `white` is whitened by the record's covariance. Each pass adds up the errors of the output, and
    not the output itself, so single precision loses nothing beside strong interferers.
    """
    from beamdsl._methods.blind.long_records.kernels import add_correlation

    envelope = np.abs(source.while_on())
    own = own_dispersion(source.dispersion, source.noise_share)
    if own > source.dispersion / 2:  # As `tempered` decides.
        kurtosis = min(float(np.mean(envelope**4)), 2.0)
        terms, longer = (0.0, kurtosis, -1.0), 1 / (_KURTOSIS_CEILING - kurtosis)
    else:
        terms, longer = (1 / envelope.mean(), -1.0, 0.0), _LONGER_STEP
    law = np.array([*terms, _GLITCH, _TINY], record.real_dtype)
    noise = min(source.noise_share, 2 * source.dispersion)
    coordinates = white.inverse @ source.weights
    length = np.linalg.norm(coordinates)
    for _ in range(_MOST_PASSES):
        conjugate = (white.basis @ coordinates).conj().astype(record.dtype)
        correlation = np.zeros(record.rows, complex)
        for _, samples, pairs in record.chunks():
            add_correlation(pairs, (conjugate @ samples).view(record.real_dtype), law, correlation)
        step = longer / record.count * (correlation @ white.basis.conj())
        step -= coordinates * (np.vdot(coordinates, step) / length**2)
        coordinates = (coordinates + step) * (length / np.linalg.norm(coordinates + step))
        if np.vdot(step, step).real < _SETTLED * noise:
            break
    if own:
        coordinates = length * shrunk(coordinates / length, white.powers, own)
    return white.basis @ coordinates


def whole_gate(record: Record, source: Candidate) -> Gate | None:
    """When the source is on, in all of the record; `None` if it is never switched off."""
    powers = record.frame_powers(np.outer(source.weights, source.weights.conj()))
    gaps = powers[powers < _GAP]
    is_bursty = source.active.tolist() != [[0, source.output.size]]
    if not (is_bursty or gaps.size):
        return None
    seen = np.abs(source.output)
    on = np.ones(seen.size, bool) if source.gate is None else source.gate
    levels, off = levels_of(seen, on), seen[~on & (seen > 0)]
    if not is_bursty:
        levels = levels._replace(off_power=float(np.median(gaps)) + levels.variance)
    envelope = record.envelope(source.weights)
    gate = gate_for(envelope, levels)
    if not is_bursty or off.size * np.sum(off**4) <= _NOISE_KURTOSIS * np.sum(off**2) ** 2:
        gate |= _at_other_levels(record, envelope, gate, powers, levels)
    return gate if gate.any() and is_switched(envelope, gate) else None


def _at_other_levels(
    record: Record, envelope: NDArray[Any], gate: Gate, powers: NDArray[Any], levels: Levels
) -> Gate | bool:
    """Bursts that are louder or softer than the excerpt's. Only noise comes out between bursts."""
    is_touched = np.logical_or.reduceat(gate, np.arange(0, gate.size, record.frame))
    if not (powers[~is_touched] > _ABOVE_NOISE * levels.off_power).any():
        return False
    wide = levels._replace(variance=max(levels.variance, _ANY_LEVEL * levels.mean**2))
    return gate_for(np.minimum(envelope, levels.mean), wide)


def measured(
    record: Record, weights: Complex, gate: Gate | None, has_glitches: bool
) -> tuple[float, float]:
    """The output's power and dispersion while the source is on."""
    conjugate = weights.conj().astype(record.dtype)
    typical = np.median(record.frame_powers(np.outer(weights, weights.conj())))
    count, total, power = 0, 0.0, 0.0
    for place, samples, _ in record.chunks():
        envelope = np.abs(conjugate @ samples)
        if gate is not None:
            envelope = envelope[gate[place]]
        elif has_glitches:
            envelope = envelope[(envelope > 0) & (envelope < math.sqrt(_GLITCH * typical))]
        envelope = envelope.astype(float)
        count, total, power = (
            count + envelope.size,
            total + envelope.sum(),
            power + envelope @ envelope,
        )
    if not total:
        return 0.0, math.inf
    return power / count, max(count * power / total**2 - 1, 0.0)
