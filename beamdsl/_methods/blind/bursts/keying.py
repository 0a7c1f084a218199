"""Keyed carriers: pulses too short for a gate to resolve, and the two tones of FSK."""

import math

import numpy as np

from beamdsl._checks import Complex
from beamdsl._methods.blind.bursts.fit import Bursts, refitted
from beamdsl._methods.blind.gate import (
    Gate,
    gate_from,
    has_short_pulses,
    packets,
    runs,
)
from beamdsl._methods.blind.waveform import is_carrier
from beamdsl._runtime.lapack import lapack

_FILLED, _SAMPLES_A_DIMENSION = 5, 4  # A ratio of powers that sampling does not give with so many.
_ROUNDS, _STEPS = 8, 4  # Of gating, and of fitting to each gate.
# A roughness. Noise, cut in two, has 0.27; this is an on-off-keyed carrier at an SINR of 10 dB.
_TWO_CLEAR_LEVELS = 0.15
_PIECE = 128  # Samples. The excerpt of a long record is made of such runs, each with its own phase.
_LINE = 0.1  # Of a beam's power. Keying half of the time leaves half of it in the carrier.


def carrier_beam(white: Complex) -> Complex | None:
    """The beam for the strongest spectral line, if there is one."""
    size, count = white.shape
    length = min(count, _PIECE)
    pieces = white[:, : count // length * length].reshape(size, -1, length)
    spectra = np.fft.fft(pieces, 2 * length) / length
    line = spectra[:, :, (spectra.real**2 + spectra.imag**2).sum(axis=(0, 1)).argmax()]
    powers, beams = np.linalg.eigh(line @ line.conj().T / line.shape[1])
    return beams[:, -1] if powers[-1] > _LINE else None


def short_pulses(white: Complex, beam: Complex) -> Bursts | None:
    """An on-off-keyed carrier, with each sample judged by itself."""
    envelope = np.abs(beam.conj() @ white)
    gate = envelope > math.sqrt(np.mean(envelope**4) / 2)  # For unit power, 0.7 of the level.
    for _ in range(_ROUNDS):
        if not 1 < np.count_nonzero(gate) < gate.size:
            return None
        bursts = refitted(white, Bursts(beam, gate.astype(float)), steps=_STEPS)
        beam, output = bursts.coordinates, bursts.output(white)
        envelope = np.abs(output)
        gate = envelope > (envelope[gate].mean() + envelope[~gate].mean()) / 2
    is_clear = bursts.levels(white).roughness < _TWO_CLEAR_LEVELS
    return (
        bursts
        if is_clear and has_short_pulses(bursts.gate) and is_carrier(output * bursts.gate)
        else None
    )


def other_tone(white: Complex, bursts: Bursts) -> tuple[Complex, Gate] | None:
    """The beam for what fills the pauses of a keyed carrier, and the gate of its whole packets.

    With echoes, each tone of frequency-shift keying has a signature of its own.
    """
    gate = bursts.gate
    whole = gate_from(packets(runs(gate), bursts.output(white)), gate.size)
    pulses, pauses = white.compress(gate, axis=1), white.compress(whole & ~gate, axis=1)
    if min(pulses.shape[1], pauses.shape[1]) < _SAMPLES_A_DIMENSION * len(white):
        return None
    during, between = (each @ each.conj().T / each.shape[1] for each in (pulses, pauses))
    ratios, beams, _ = lapack().zhegv(between, during + 1e-9 * np.eye(len(white)))
    if ratios[-1] < _FILLED:
        return None
    beam = between @ beams[:, -1]
    return beam / np.linalg.norm(beam), whole
