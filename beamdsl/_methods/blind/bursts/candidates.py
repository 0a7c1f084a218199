"""From bursts to candidates: the last fit, the convex step, and nulls on the other talkers."""

import math

import numpy as np

from beamdsl._checks import Complex
from beamdsl._methods.blind.bursts.fit import Bursts
from beamdsl._methods.blind.candidate import Candidate
from beamdsl._methods.blind.envelope import CLEAN, noise_share, verdict_on
from beamdsl._methods.blind.extraction import UNIT_MODULUS
from beamdsl._methods.blind.gate import Gate, packets, runs
from beamdsl._methods.blind.waveform import is_carrier
from beamdsl._methods.blind.whitening import Whitened
from beamdsl._program.covariance import covariance_root
from beamdsl._program.program import Answer, Program, Start
from beamdsl._solvers.choice import Settings, solve_program

# Near 1, (|y|² − 1)² is 4(|y| − 1)², so this counts a sample that is off like one that is on.
_OFF_WEIGHT = 4.0
_LONGER = 2.5  # It takes weights this much longer to part signatures that correlate at 0.92.
_CLEAR = 3  # Bursts of less contrast are too weak to matter, and may be chance.
_QUICK_KEYING = 4  # The memory of pulses too short to gate. Narrowband noise fades more slowly.
# A leak's error is measured over batches, as an envelope that varies by itself does so slowly.
_BATCHES = 8
_SIGNIFICANT = 5  # Times the error's power. Nulling a leak that is not there lets in noise.
_NULLING_STEPS = 4  # Where both are on, the envelope shows only half of what is left of a leak.


def is_another_talker(white: Whitened, bursts: Bursts, always_on: Candidate) -> bool:
    """Whether bursts that are part of an always-on output are more than a wobble in its signature.

    Whitening magnifies any change, but a beam that follows a small one lets in much more noise.
    """
    levels = bursts.levels(white.samples)
    weights = white.basis[:, : bursts.coordinates.size] @ bursts.coordinates / levels.mean
    is_short = np.linalg.norm(weights) < _LONGER * np.linalg.norm(always_on.weights)
    return bool(is_short or levels.dispersion < CLEAN)


def burst_candidates(
    samples: Complex, white: Whitened, found: list[Bursts], settings: Settings
) -> list[Candidate]:
    """The constant-modulus ones first, and the cleanest first among those."""
    judged = []
    for bursts in found:
        others = [other for other in found if other is not bursts]
        output, gate = bursts.output(white.samples), bursts.gate
        scale = np.mean(np.abs(output[gate]) ** 2) ** -0.5
        levels = bursts.levels(white.samples)
        candidate = Candidate(
            *_convex_step(samples, white, bursts, scale, settings),
            weights=scale * white.basis[:, : bursts.coordinates.size] @ bursts.coordinates,
            output=scale * output,
            dispersion=levels.dispersion,
            noise_share=min(levels.noise_power, noise_share(white, bursts.coordinates)) * scale**2,
            is_constant_modulus=True,
            stands_out=True,
            active=packets(runs(gate), output),
            gate=gate,
        )
        judged.append(_judged(white, with_deeper_nulls(white, candidate, others), bursts))
    return sorted(judged, key=lambda each: (not each.is_constant_modulus, each.dispersion))


def _judged(white: Whitened, candidate: Candidate, bursts: Bursts) -> Candidate:
    """With the verdict on its final weights, which no longer hear the other talkers."""
    final = bursts._replace(coordinates=white.inverse @ candidate.weights)
    levels, on = final.levels(white.samples), candidate.while_on() / bursts.profile[bursts.gate]
    noise = min(levels.noise_power, noise_share(white, final.coordinates))
    on /= math.sqrt(levels.mean**2 + levels.variance)
    verdict = verdict_on(on, levels.dispersion, bursts.freedom, noise)
    is_keyed = levels.memory < _QUICK_KEYING and is_carrier(on)
    return candidate._replace(
        dispersion=levels.dispersion,
        noise_share=noise,
        is_constant_modulus=verdict.is_constant_modulus or is_keyed,
    )


def _convex_step(
    samples: Complex, white: Whitened, bursts: Bursts, scale: float, settings: Settings
) -> tuple[Program, Answer]:
    """Minimise the modulus misfit while the source is on, plus the power while it is off."""
    size, gate = bursts.coordinates.size, bursts.gate
    on = samples.compress(gate, axis=1) / bursts.profile[gate]
    off = covariance_root(samples.compress(~gate, axis=1)) * math.sqrt(gate.size / on.shape[1] - 1)
    basis, start = white.basis[:, :size], scale * bursts.coordinates
    leak = float(np.linalg.norm((basis @ start).conj() @ off)) ** 2
    # Talkers that cannot be nulled must not make W = 0 the optimum.
    off *= math.sqrt(_OFF_WEIGHT / max(1, 2 * _OFF_WEIGHT * leak))
    whitened = Program(basis.conj().T @ on, UNIT_MODULUS, basis.conj().T @ off)
    answer = solve_program(whitened, settings, Start(start[:, None]))
    return Program(on, UNIT_MODULUS, off, basis), answer._replace(factor=basis @ answer.factor)


def with_deeper_nulls(white: Whitened, candidate: Candidate, others: list[Bursts]) -> Candidate:
    """Null the `others` as their power while on deserves. The covariance holds only its mean."""
    size, count = white.samples.shape
    own = np.ones(count, bool) if candidate.gate is None else candidate.gate
    output = candidate.output
    beams, probes, boosts = [], [], []
    for other in others:
        levels, gate = other.levels(white.samples), other.gate
        # What the output holds beyond its own source, against this, is the other's leak.
        probe = _target(other.output(white.samples), gate) / (gate.sum() * levels.mean**2)
        terms = (probe * (output - _target(output, own)).conj())[gate]
        parts = np.add.reduceat(terms, np.arange(_BATCHES) * terms.size // _BATCHES)
        is_measured = abs(parts.sum()) ** 2 > _SIGNIFICANT * _BATCHES * parts.var()
        if levels.contrast > _CLEAR and (is_measured or not (gate & own).any()):
            beams.append(np.pad(other.coordinates, (0, size - other.coordinates.size)))
            probes.append(probe)
            boosts.append((1 - gate.mean()) * (levels.mean**2 - levels.noise_power / 2))
    if not beams:
        return candidate
    columns = np.transpose(beams)
    overlaps = columns.conj().T @ columns
    solver = np.linalg.inv(np.diag(1 / np.maximum(boosts, 1e-9)) + overlaps)
    start, taken = white.inverse @ candidate.weights, np.zeros(len(beams), complex)
    for _ in range(_NULLING_STEPS):
        leaks = np.array(probes) @ (output - _target(output, own)).conj()
        taken = solver @ (leaks + overlaps @ taken)
        coordinates = start - columns @ taken
        output = coordinates.conj() @ white.samples
    scale = np.mean(np.abs(output[own]) ** 2) ** -0.5
    weights = scale * white.basis @ coordinates
    return candidate._replace(weights=weights, output=scale * output, nulls_bursts=True)


def _target(output: Complex, gate: Gate) -> Complex:
    """What the output would be with no noise in its envelope."""
    envelope = np.abs(output)
    return output * (gate * envelope[gate].mean() / (envelope + 1e-300))
