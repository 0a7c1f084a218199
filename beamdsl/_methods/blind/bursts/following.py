"""From a guess at a beam and its gate to one source's bursts."""

import math

import numpy as np

from beamdsl._checks import Complex
from beamdsl._methods.blind.bursts.fit import ROUGH_STEPS, Bursts, on_weight, refitted
from beamdsl._methods.blind.bursts.turns import one_talker
from beamdsl._methods.blind.direction import likeness
from beamdsl._methods.blind.envelope import CLEAN
from beamdsl._methods.blind.gate import (
    SHORTEST_TURN,
    Gate,
    Levels,
    evidence_of,
    gate_for,
    gate_of,
    is_switched,
    levels_of,
    memory_of,
    profile_of,
    runs,
    switch_penalty,
)

_MOST_ROUNDS = 12  # Of fitting the beam and the gate. Most settle in two.
_SETTLED = 0.005  # The share of a gate that may still change.
_FEWEST_SAMPLES = 10  # In a source's bursts, all told.
_LEAST_CONTRAST = 1.8  # A burst at an SINR of −1 dB.
_MOST_LEVELS = 3  # Beside the first, at which one source may send.
_RAMPS = 0.05  # The share of a record that can lie between turns that leave no pause.
_SHORTEST_GAPS = 0.1  # The share of the gaps that must stay gaps when softer bursts are added.
_GAPS_FIRST = 0.1  # An `on_weight` at which the gate, more than the modulus, decides the beam.
_PARTS = 5  # Bursts that start a fifth of their length apart can be told apart by their ends.
_BEATING = 1.3  # An envelope's memory, in samples, that white noise does not give it.
_QUIET = 2  # Times the noise within a burst, which its envelope shows too little of.
_FAINT = 0.1  # Of a burst's power: a receiver's own noise and offset, or a carrier's leak.
SAME_SIGNATURE = 0.97  # Whitened signatures that the array can tell apart are nearly orthogonal.


def _is_one_talker(levels: Levels) -> bool:
    """A constant modulus in white noise. Neither a fade nor a mixture is so clean."""
    return levels.dispersion < CLEAN and levels.memory < _BEATING


def followed_up(white: Complex, beam: Complex, gate: Gate, crowded: bool) -> Bursts | None:
    """Fit the beam and the gate in turn, from a guess at each; `None` unless they are bursts."""
    count = white.shape[1]
    bursts, home, barred = Bursts(beam, gate.astype(float)), gate, np.zeros(count, bool)
    for _ in range(_MOST_ROUNDS):
        if crowded:
            barred |= gate & ~one_talker(white, bursts.output(white), gate, home)
            gate = gate & ~barred
        if np.count_nonzero(gate) < _FEWEST_SAMPLES // 2 or gate.all():
            return None
        bursts = bursts._replace(profile=gate.astype(float))
        bursts = refitted(white, bursts, max(on_weight(white, bursts), _GAPS_FIRST), ROUGH_STEPS)
        envelope = np.where(barred, 0, np.abs(bursts.output(white)))
        levels = levels_of(envelope[~barred], gate[~barred])
        earlier, gate = gate, gate_for(envelope, levels) & ~barred
        if np.count_nonzero(gate != earlier) <= _SETTLED * np.count_nonzero(gate):
            break
    if np.count_nonzero(gate) < _FEWEST_SAMPLES:
        return None
    # The edges, the beam and the levels were all chosen to suit the samples.
    price = np.count_nonzero(np.diff(gate)) * switch_penalty(count) + len(white)
    if not (crowded and _is_one_talker(levels)):  # Others can be as loud in its beam as it is.
        if levels.contrast < _LEAST_CONTRAST or not is_switched(envelope, gate):
            return None
        price *= memory_of(envelope[~gate]) ** 2  # Narrowband noise stays loud for longer.
    evidence = evidence_of(envelope, levels)
    is_real = barred.any() or min(evidence[gate].sum(), -evidence[~gate].sum()) > price
    return bursts._replace(profile=gate.astype(float)) if is_real else None


def ways_to_follow_up(
    white: Complex, beam: Complex, gate: Gate, crowded: bool, is_sure: bool
) -> list[Bursts]:
    """A mixture of bursts that collide is a local optimum, but each end of it is one source.

    If the first way fails, the ends are tried only for a lead that `is_sure`.
    """
    tried = [followed_up(white, beam, gate, crowded)]
    may_be_mixed = is_sure
    if tried[0] is not None:
        beam, gate = tried[0].coordinates, tried[0].gate
        levels = levels_of(np.abs(tried[0].output(white)), gate)
        may_be_mixed = levels.variance > levels.off_power or levels.memory > _BEATING
    if may_be_mixed and np.count_nonzero(gate) > _PARTS * _FEWEST_SAMPLES:
        for end in np.array_split(np.flatnonzero(gate), _PARTS)[:: _PARTS - 1]:
            part = np.zeros(gate.size)
            part[end] = 1
            alone = refitted(white, Bursts(beam, part), steps=ROUGH_STEPS)
            if likeness(alone.coordinates, beam) < SAME_SIGNATURE:
                whole = gate_of(np.abs(alone.output(white)), end.size)
                if whole is not None:
                    tried.append(followed_up(white, alone.coordinates, whole, crowded))
    return [each for each in tried if each is not None]


def with_other_levels(white: Complex, bursts: Bursts) -> Bursts:
    """The same source may send other bursts, louder or softer. They have its signature."""
    for _ in range(_MOST_LEVELS):
        output, gate = bursts.output(white), bursts.gate
        envelope = np.abs(output)
        noise = 2 * bursts._replace(profile=profile_of(envelope, gate)).levels(white).variance
        gaps, more = envelope[~gate], np.zeros(gate.size, bool)
        if gaps @ gaps < _QUIET * noise * gaps.size or (loud := gate_of(gaps)) is None:
            break
        # A receiver's offset is as steady as a burst, but leaves no gap.
        if np.mean(~loud) < _SHORTEST_GAPS or np.mean(gaps[~loud] ** 2) > _QUIET * noise:
            break
        more[~gate] = loud
        signature = white.compress(gate, axis=1) @ output[gate].conj()
        for start, stop in runs(more):
            part = output[start:stop]
            error = 2 * len(white) / np.vdot(part, part).real
            unlike = likeness(white[:, start:stop] @ part.conj(), signature) ** -2 - 1
            more[start:stop] = unlike < min(SAME_SIGNATURE**-2 - 1 + error, 1)
        if not more.any():
            break
        bursts = refitted(white, bursts._replace(profile=profile_of(envelope, gate | more)))
    return bursts._replace(profile=profile_of(np.abs(bursts.output(white)), bursts.gate))


def is_explained(white: Complex, bursts: Bursts, found: list[Bursts]) -> bool:
    """Whether what is heard between its bursts can be put down to other talkers' turns.

    With echoes, one FM signal has a signature for each frequency, but stays at none for long.
    """
    if np.median(np.diff(runs(bursts.gate))) < SHORTEST_TURN:
        return stands_alone(white, bursts, [])
    return _is_one_talker(bursts.levels(white)) or stands_alone(white, bursts, found)


def stands_alone(white: Complex, bursts: Bursts, found: list[Bursts]) -> bool:
    """Whether the output falls silent between bursts, but for noise and the talkers `found`.

    Narrowband noise has loud and steady stretches too, but nothing explains what lies between.
    """
    envelope, gate = np.abs(bursts.output(white)), bursts.gate
    if gate.all():
        return False
    known = np.any([gate, *(each.gate for each in found)], axis=0)
    if np.count_nonzero(~known) < max(_FEWEST_SAMPLES, _RAMPS * gate.size):
        return True
    # By the median, which a talker that was missed does not move.
    between = np.median(envelope[~known]) ** 2 / math.log(2)
    levels = bursts.levels(white)
    noise = 2 * levels.variance / levels.memory  # Noise is quick, and a fade is slow.
    return bool(between < _QUIET * noise + _FAINT * np.mean(envelope[gate] ** 2))
