"""Find the sources that come and go. The model is an output that is zero or of constant modulus."""

import math
from typing import NamedTuple

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._methods.blind.candidate import Candidate
from beamdsl._methods.blind.direction import likeness
from beamdsl._methods.blind.gate import (
    Gate,
    evidence_of,
    gate_for,
    gate_of,
    is_switched,
    levels_of,
    gate_from,
    packets,
    profile_of,
    runs,
    switch_penalty,
)
from beamdsl._methods.blind.scan import strongest_lead
from beamdsl._methods.blind.turns import one_talker
from beamdsl._methods.blind.whitening import Whitened
from beamdsl._runtime.lapack import lapack

_MOST_SCANNED = 16  # Dimensions, unless the signals fill more.
_MOST_BURSTS = 64
_MOST_ROUNDS = 12
_SETTLED = 0.005  # The share of a gate that may still change.
_FEWEST_SAMPLES = 10  # In a source's bursts, all told.
_SHIFT = 0.25  # It evens the convergence of axes that only the gate decides, and only the modulus.
_LEAST_ON_WEIGHT = 1e-4
_MOST_LEVELS = 3
_PARTS = 5  # Bursts that start a fifth of their length apart can be told apart by their ends.
_BEATING = 1.3  # An envelope's memory, in samples, that white noise does not give it.
_SURE = 10  # The significance of a lead that is worth a second try.
_QUIET = 2  # Times the noise within a burst, which its envelope shows too little of.
_FILLED = 5  # A ratio of powers, well beyond what sampling gives with 4 samples a dimension.
_NEW = 0.3  # A source that was found before has next to none of its power left.
_FAINT = 0.1  # Of a burst's power: a receiver's own noise and offset, or a carrier's leak.
_SAME_SIGNATURE = 0.97  # Whitened signatures that the array can tell apart are nearly orthogonal.


class Bursts(NamedTuple):
    """One source's bursts: its beam in whitened coordinates, and the envelope that is expected."""

    coordinates: Complex  # Of unit length.
    profile: Real  # 0 while off. While on it is 1, unless the bursts differ in level.
    freedom: float = 1.0  # How many dimensions the fit could use to steady the envelope.

    @property
    def gate(self) -> Gate:
        return self.profile > 0

    def output(self, white: Complex) -> Complex:
        return self.coordinates.conj() @ white[: self.coordinates.size]


def refitted(white: Complex, bursts: Bursts, on_weight: float = 1.0, steps: int = 100) -> Bursts:
    """Least-squares CMA towards the profile, with the samples that are on counted `on_weight`."""
    from beamdsl._methods.least_squares_cma import least_squares_cma

    size, count = white.shape
    gate = bursts.gate
    on = white.compress(gate, axis=1)
    share = on @ on.conj().T / count
    root = np.linalg.cholesky(np.eye(size) - (1 - on_weight) * share)
    whitener = lapack().ztrtri(root, lower=True)[0]
    start = np.zeros((1, size), complex)
    start[0, : bursts.coordinates.size] = bursts.coordinates[:size]
    start = start @ root.conj()
    least_squares_cma(whitener @ on * bursts.profile[gate], start, steps, 1e-7, _SHIFT)
    coordinates = start[0] @ whitener.conj()
    freedom = on_weight * np.vdot(whitener, whitener @ share).real
    return Bursts(coordinates / np.linalg.norm(coordinates), bursts.profile, max(freedom, 1.0))


def on_weight_for(white: Complex, bursts: Bursts) -> float:
    """The weight of maximum likelihood: an envelope that varies by itself tells less than a gap."""
    gate = bursts.gate
    spare = np.count_nonzero(~gate) - 2 * len(white)
    if spare < 2 * len(white):
        return 1.0
    envelope = np.abs(bursts.output(white))
    envelope[gate] /= bursts.profile[gate]
    levels = levels_of(envelope, gate)
    noise = levels.off_power * (1 + 2 * len(white) / spare)
    return min(max(noise / (2 * levels.variance), _LEAST_ON_WEIGHT), 1.0)


def followed_up(white: Complex, beam: Complex, gate: Gate, crowded: bool) -> Bursts | None:
    """Fit the beam and the gate in turn, from a guess at each; `None` unless they are bursts."""
    count = white.shape[1]
    bursts, home, barred = Bursts(beam, gate.astype(float)), gate, np.zeros(count, bool)
    for _ in range(_MOST_ROUNDS):
        if np.count_nonzero(gate) < _FEWEST_SAMPLES // 2 or gate.all():
            return None
        if crowded:
            barred |= gate & ~one_talker(white, bursts.output(white), gate, home)
            gate = gate & ~barred
        bursts = refitted(white, bursts._replace(profile=gate.astype(float)), steps=12)
        envelope = np.where(barred, 0, np.abs(bursts.output(white)))
        levels = levels_of(envelope[~barred], gate[~barred])
        earlier, gate = gate, gate_for(envelope, levels) & ~barred
        if np.count_nonzero(gate != earlier) <= _SETTLED * np.count_nonzero(gate):
            break
    if np.count_nonzero(gate) < _FEWEST_SAMPLES:
        return None
    evidence = evidence_of(envelope, levels)
    # The edges, the beam and the levels were all chosen to suit the samples.
    price = np.count_nonzero(np.diff(gate)) * switch_penalty(count) + len(white)
    is_real = barred.any() or min(evidence[gate].sum(), -evidence[~gate].sum()) > price
    is_louder = levels.mean**2 + levels.variance > levels.off_power
    is_real = is_real and is_louder and is_switched(envelope, gate)
    return bursts._replace(profile=gate.astype(float)) if is_real else None


def _with_other_levels(white: Complex, bursts: Bursts) -> Bursts:
    """The same source may send other bursts, louder or softer. They have its signature."""
    for _ in range(_MOST_LEVELS):
        output, gate = bursts.output(white), bursts.gate
        envelope = np.abs(output)
        noise = _noise_while_on(envelope, profile_of(envelope, gate))
        gaps, more = envelope[~gate], np.zeros(gate.size, bool)
        if gaps @ gaps < _QUIET * noise * gaps.size or (loud := gate_of(gaps)) is None:
            break
        # A receiver's offset is as steady as a burst, but leaves no gap.
        if np.mean(~loud) < _FAINT or np.mean(gaps[~loud] ** 2) > _QUIET * noise:
            break
        more[~gate] = loud
        signature = white.compress(gate, axis=1) @ output[gate].conj()
        for start, stop in runs(more):
            part = output[start:stop]
            error = 2 * len(white) / np.vdot(part, part).real
            unlike = likeness(white[:, start:stop] @ part.conj(), signature) ** -2 - 1
            more[start:stop] = unlike < min(_SAME_SIGNATURE**-2 - 1 + error, 1)
        if not more.any():
            break
        bursts = refitted(white, bursts._replace(profile=profile_of(envelope, gate | more)))
    return bursts._replace(profile=profile_of(np.abs(bursts.output(white)), bursts.gate))


def _noise_while_on(envelope: Real, profile: Real) -> float:
    """Half of the noise's power lies along the signal, and shows in the envelope."""
    gate = profile > 0
    return float(2 * np.var(envelope[gate] / profile[gate]))


def _impurity(white: Complex, bursts: Bursts) -> float:
    """Talkers in turn are as steady together as apart, so this leans to the briefer."""
    levels = levels_of(np.abs(bursts.output(white)), bursts.gate)
    return (levels.dispersion + levels.off_power / levels.mean**2) * bursts.gate.mean() ** 0.25


def _ways_to_follow_up(
    white: Complex, beam: Complex, gate: Gate, crowded: bool, is_sure: bool
) -> list[Bursts]:
    """A mixture of bursts that collide is a local optimum, but each end of it is one source."""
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
            alone = refitted(white, Bursts(beam, part), steps=12).coordinates
            if likeness(alone, beam) < _SAME_SIGNATURE:
                whole = gate_of(np.abs(alone.conj() @ white), end.size)
                tried.append(None if whole is None else followed_up(white, alone, whole, crowded))
    return [each for each in tried if each is not None]


def _other_tone(white: Complex, bursts: Bursts) -> tuple[Complex, Gate] | None:
    """The beam for what fills the pauses of a keyed carrier, and the gate of its whole packets.

    With echoes, each tone of frequency-shift keying has a signature of its own.
    """
    gate = bursts.gate
    whole = gate_from(packets(runs(gate), bursts.output(white)), gate.size)
    pulses, pauses = white.compress(gate, axis=1), white.compress(whole & ~gate, axis=1)
    if min(pulses.shape[1], pauses.shape[1]) < 4 * len(white):
        return None
    during, between = (each @ each.conj().T / each.shape[1] for each in (pulses, pauses))
    ratios, beams, _ = lapack().zhegv(between, during + 1e-9 * np.eye(len(white)))
    if ratios[-1] < _FILLED:
        return None
    beam = between @ beams[:, -1]
    return beam / np.linalg.norm(beam), whole


def _share_left(bursts: Bursts, white: Complex, left: Complex) -> float:
    """Of the bursts' power, what those that are known do not explain."""
    rest, whole = (np.linalg.norm(bursts.output(each)[bursts.gate]) for each in (left, white))
    return float(rest / whole) ** 2


def find_bursts(white: Whitened, first: Candidate, suspect: Bursts | None) -> list[Bursts]:
    """Whatever is switched on and off, be it a signal or noise. `suspect` is tried last."""
    # With no noise floor to see, or one that the `first` beam shows to be signals, there may be
    # more talkers than a beam can null.
    crowded = white.signals >= len(white.samples) - 1 or first.noise_share > 4 * first.dispersion
    size = min(len(white.samples), max(_MOST_SCANNED, white.signals))
    if suspect is not None:
        size = max(size, suspect.coordinates.size)
    samples = white.samples[:size]
    left = samples.copy()
    found: list[Bursts] = []
    failures = 0
    while failures < size and len(found) < _MOST_BURSTS:
        if lead := strongest_lead(left, white.signals):
            beam = np.pad(lead.coordinates, (0, size - lead.coordinates.size))
            gate = gate_of(np.abs(beam.conj() @ left), lead.block)
        elif suspect is not None and _share_left(suspect, samples, left) > _NEW:
            beam = np.pad(suspect.coordinates, (0, size - suspect.coordinates.size))
            gate, suspect = suspect.gate, None
        else:
            break
        is_sure = lead is not None and lead.significance > _SURE
        ways = [] if gate is None else _ways_to_follow_up(samples, beam, gate, crowded, is_sure)
        ways = [each for each in ways if _share_left(each, samples, left) > _NEW]
        bursts = min(ways, key=lambda each: _impurity(samples, each), default=None)
        if bursts is not None and (tone := _other_tone(samples, bursts)):
            both = np.linalg.qr(np.column_stack([bursts.coordinates, tone[0]]))[0]
            left -= both @ (both.conj().T @ left * tone[1])
            if np.mean(~tone[1]) < _FAINT:
                failures += 1
                continue
            bursts = refitted(samples, Bursts(both.sum(axis=1), tone[1].astype(float)))
        bursts = bursts and _with_other_levels(samples, bursts)
        if bursts is None or not (crowded or _stands_alone(samples, bursts, [])):
            failures += 1
            left -= np.outer(beam, beam.conj() @ left)
            continue
        left -= np.outer(bursts.coordinates, bursts.output(left) * bursts.gate)
        for index, earlier in enumerate(found):
            if likeness(earlier.coordinates, bursts.coordinates) > _SAME_SIGNATURE:
                profile = profile_of(np.abs(earlier.output(samples)), earlier.gate | bursts.gate)
                found[index], failures = earlier._replace(profile=profile), failures + 1
                break
        else:
            found.append(bursts)
    return [each for each in found if _stands_alone(samples, each, found)]


def _stands_alone(white: Complex, bursts: Bursts, found: list[Bursts]) -> bool:
    """Whether the output falls silent between bursts, but for noise and the talkers `found`.

    Narrowband noise has loud and steady stretches too, but nothing explains what lies between.
    """
    envelope, gate = np.abs(bursts.output(white)), bursts.gate
    if gate.all():
        return False
    known = np.any([gate, *(each.gate for each in found)], axis=0)
    if np.count_nonzero(~known) < _FEWEST_SAMPLES:
        return True
    # By the median, which a talker that was missed does not move.
    between = np.median(envelope[~known]) ** 2 / math.log(2)
    noise = _noise_while_on(envelope, bursts.profile)
    return bool(between < _QUIET * noise + _FAINT * np.mean(envelope[gate] ** 2))
