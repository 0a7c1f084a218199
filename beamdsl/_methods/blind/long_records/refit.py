"""Carry what was found in an excerpt over to all of the record: its weights, and when it is on."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamdsl._checks import Complex, Real
from beamdsl._methods.blind.candidate import Candidate
from beamdsl._methods.blind.envelope import own_dispersion, shrunk
from beamdsl._methods.blind.gate import (
    Gate,
    Levels,
    gate_for,
    has_short_pulses,
    is_switched,
    levels_of,
)
from beamdsl._methods.blind.long_records.record import Record
from beamdsl._methods.blind.whitening import Whitened
from beamdsl._model.beam import GAUSSIAN_DISPERSION

# A plain step of least-squares CMA removes half of the error, and less as the dispersion nears that
# of noise. One towards the least kurtosis κ removes the share 2 − κ. Steps are made longer by the
# inverse of a little more than those shares.
_SPARE_SHARE = 0.05
_KURTOSIS_CEILING = 2.25
_GLITCH = 9.0  # Of the output's mean power. Even Gaussian noise passes it once in 8,000 samples.
_TINY = 1e-30
# The passes end with a step whose power is under this share of the output's noise, or 0.07 dB.
# Each step leaves a tenth of its own power at an SINR of 6 dB, and less above that.
_SETTLED = 0.016
_MOST_PASSES = 10
_GAP = 0.25  # A frame with less of the usual output power than this may hold a gap.
_LEAK = 2.0  # And one with more than this holds something else too.
_ABOVE_NOISE = 4.0  # A frame with this many times the noise's power holds more than noise.
_NOISE_KURTOSIS = 3.0  # Noise has 2. What leaks through in bursts has far more.
_ANY_LEVEL = 1 / 8  # The relative variance of an envelope that may lie anywhere down to −14 dB.


def refitted(record: Record, white: Whitened, source: Candidate) -> Complex:
    """The weights of a source that is always on, at unit power, refined over all of the samples.

    `white` is whitened by the record's covariance. Each pass adds up the errors of the output, and
    not the output itself, so single precision loses nothing beside strong interferers.
    """
    from beamdsl._methods.blind.long_records.kernels import conjugate_errors

    envelope = np.abs(source.while_on())
    own = own_dispersion(source.dispersion, source.noise_share)
    if own > source.dispersion / 2:  # As `tempered` decides.
        kurtosis = min(float(np.mean(envelope**4)), 2.0)
        terms, longer = (0.0, kurtosis, -1.0), 1 / (_KURTOSIS_CEILING - kurtosis)
    else:
        curvature = max(1 - source.dispersion / GAUSSIAN_DISPERSION, 0.0)
        terms, longer = (1 / envelope.mean(), -1.0, 0.0), 1 / (curvature / 2 + _SPARE_SHARE)
    law = np.array([*terms, _GLITCH, _TINY], record.real_dtype)
    noise = min(source.noise_share, 2 * source.dispersion)
    coordinates = white.inverse @ source.weights
    length = np.linalg.norm(coordinates)
    for _ in range(_MOST_PASSES):
        conjugate = (white.basis @ coordinates).conj().astype(record.dtype)
        correlation = np.zeros(record.rows, complex)
        for _, samples in record.pieces():
            errors = conjugate @ samples
            conjugate_errors(errors.view(record.real_dtype), law)
            correlation += samples @ errors
        step = longer / record.count * (correlation @ white.basis.conj())
        step -= coordinates * (np.vdot(coordinates, step) / length**2)
        coordinates = (coordinates + step) * (length / np.linalg.norm(coordinates + step))
        if np.vdot(step, step).real < _SETTLED * noise:
            break
    if own:
        coordinates = length * shrunk(coordinates / length, white.powers, own)
    return white.basis @ coordinates


def is_uneven(powers: Real) -> bool:
    """Whether an output of unit power has a gap or a leak, by its frames' powers."""
    return bool(powers.min() < _GAP or powers.max() > _LEAK)


def has_gaps(source: Candidate) -> bool:
    """Between bursts, or between a keyed carrier's pulses. A glitch, whose output is 0, is none."""
    is_keyed = source.gate is not None and bool(source.output[~source.gate].any())
    return is_keyed or source.active.tolist() != [[0, source.output.size]]


def whole_gate(record: Record, source: Candidate) -> Gate | None:
    """When the source is on, in all of the record; `None` if it is never switched off."""
    powers = record.output_powers(source.weights)
    gaps = powers[powers < _GAP]
    is_bursty = has_gaps(source)
    if not (is_bursty or gaps.size):
        return None
    seen = np.abs(source.output)
    on = np.ones(seen.size, bool) if source.gate is None else source.gate
    levels, off = levels_of(seen, on), seen[~on & (seen > 0)]
    if not is_bursty:
        levels = levels._replace(off_power=float(np.median(gaps)) + levels.variance)
    envelope = record.envelope(source.weights)
    if is_bursty and has_short_pulses(on):
        return envelope > levels.mean / 2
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
    loudest = math.inf
    if has_glitches:
        loudest = math.sqrt(_GLITCH * np.median(record.output_powers(weights)))
    count, total, squares, centre = 0, 0.0, 0.0, 0.0
    for place, output in record.outputs(weights):
        envelope = np.abs(output)
        if gate is not None:
            envelope = envelope[gate[place]]
        elif has_glitches:
            envelope = envelope[(envelope > 0) & (envelope < loudest)]
        if envelope.size and not count:
            centre = float(envelope.mean())
        envelope -= centre  # Or a small variance would be lost in the rounding of the mean.
        count += envelope.size
        total += float(envelope.sum())
        squares += float(envelope @ envelope)
    if not (mean := centre + total / max(count, 1)):
        return 0.0, math.inf
    variance = max(squares / count - (total / count) ** 2, 0.0)
    return mean**2 + variance, variance / mean**2
