"""Find one source's bursts after another, each in what the earlier ones leave."""

from collections.abc import Iterator

import numpy as np

from beamdsl._checks import Complex
from beamdsl._methods.blind.bursts.fit import Bursts, polished, refitted
from beamdsl._methods.blind.bursts.following import (
    SAME_SIGNATURE,
    followed_up,
    is_explained,
    stands_alone,
    ways_to_follow_up,
    with_other_levels,
)
from beamdsl._methods.blind.bursts.keying import carrier_beam, other_tone, short_pulses
from beamdsl._methods.blind.bursts.scan import strongest_lead
from beamdsl._methods.blind.candidate import Candidate
from beamdsl._methods.blind.direction import likeness
from beamdsl._methods.blind.gate import Gate, gate_of, profile_of
from beamdsl._methods.blind.whitening import Whitened

_MOST_SCANNED = 16  # Dimensions, unless the signals fill more.
_MOST_SOURCES = 64  # It bounds the time that a record of wild samples can take.
_MOST_NOISE = (
    4  # Times the dispersion. Noise has twice the share of the power that it adds to that.
)
_BREVITY = (
    0.25  # The power of the duty in an impurity. Half the time is worth a sixth more roughness.
)
_SURE = 10  # The significance of a lead that is worth a second try.
_NEW = 0.3  # A source that was found before has next to none of its power left.
_ROUGH = 0.1  # A roughness that pulses, if they were missed, would give.
_SMOOTHING = 4  # Samples. Weights that already suit a source need no more to show its bursts.
_HARDLY_OFF = 0.1  # Packets that leave less of the record than this are a signal that is always on.


def find_bursts(white: Whitened, first: Candidate, gaps: Gate | None) -> list[Bursts]:
    """Whatever is switched on and off, be it a signal or noise.

    `first` is the best always-on candidate, and `gaps` a gate for it if its output has any.
    """
    # With no noise floor to see, or one that the first beam shows to be signals, there may be
    # more talkers than a beam can null.
    is_floor_false = first.noise_share > _MOST_NOISE * first.dispersion
    crowded = white.signals >= len(white.samples) - 1 or is_floor_false
    size = min(len(white.samples), max(_MOST_SCANNED, white.signals))
    samples = white.samples[:size]
    left = samples.copy()
    found: list[Bursts] = []
    failures = 0
    for beam, ways in _attempts(white, left, first, gaps, crowded):
        ways = [each for each in ways if _share_left(each, samples, left) > _NEW]
        bursts = min(ways, key=lambda each: _impurity(each, samples, left), default=None)
        if bursts and (tone := other_tone(samples, bursts)):
            both, whole = np.linalg.qr(np.column_stack([bursts.coordinates, tone[0]]))[0], tone[1]
            left -= both @ (both.conj().T @ left * whole)
            united = Bursts(both.sum(axis=1), whole.astype(float))
            bursts = refitted(samples, united) if np.mean(~whole) > _HARDLY_OFF else None
        bursts = bursts and with_other_levels(samples, bursts)
        if bursts and (crowded or stands_alone(samples, bursts, [])):
            left -= np.outer(bursts.coordinates, bursts.output(left) * bursts.gate)
            failures += not _added(found, bursts, samples)
        else:
            left -= np.outer(beam, beam.conj() @ left)
            failures += 1
        if failures == size or len(found) == _MOST_SOURCES:
            break
    return [polished(white, each) for each in found if is_explained(samples, each, found)]


def bursts_heard_by(white: Whitened, weights: Complex) -> list[Bursts]:
    """Without a scan: the bursts in the output of weights that hear only one source."""
    samples, beam = white.samples, white.inverse @ weights
    gate = gate_of(np.abs(beam.conj() @ samples), _SMOOTHING)
    if gate is None or not (bursts := followed_up(samples, beam, gate, crowded=False)):
        return []
    bursts = with_other_levels(samples, bursts)
    return [] if bursts.gate.all() else [polished(white, bursts)]


def _attempts(
    white: Whitened, left: Complex, first: Candidate, gaps: Gate | None, crowded: bool
) -> Iterator[tuple[Complex, list[Bursts]]]:
    """A beam worth trying in what is `left` by then, and the bursts that it may lead to."""
    size = len(left)
    samples = white.samples[:size]
    while lead := strongest_lead(left, white.signals):
        beam, ways = np.pad(lead.coordinates, (0, size - lead.coordinates.size)), []
        envelope = np.abs(beam.conj() @ left)
        if (gate := gate_of(envelope, lead.block)) is not None:
            is_sure = lead.significance > _SURE
            ways = ways_to_follow_up(samples, beam, gate, crowded, is_sure)
        if all(each.levels(samples).roughness > _ROUGH for each in ways):
            ways += filter(None, [short_pulses(samples, beam)])
        yield beam, ways
    # A source that is seldom off, or off and on with every sample, leaves the blocks' power steady.
    beam = (white.inverse @ first.weights)[:size]
    beam /= np.linalg.norm(beam)
    if gaps is not None and _share_left(Bursts(beam, gaps.astype(float)), samples, left) > _NEW:
        yield beam, list(filter(None, [followed_up(samples, beam, gaps, crowded)]))
    if not first.is_plainly_constant() and (line := carrier_beam(left)) is not None:
        yield line, list(filter(None, [short_pulses(samples, line)]))


def _added(found: list[Bursts], bursts: Bursts, white: Complex) -> bool:
    """Add the bursts to those `found`, and say whether they are a new source's."""
    for index, earlier in enumerate(found):
        if likeness(earlier.coordinates, bursts.coordinates) > SAME_SIGNATURE:
            profile = profile_of(np.abs(earlier.output(white)), earlier.gate | bursts.gate)
            found[index] = earlier._replace(profile=profile)
            return False
    found.append(bursts)
    return True


def _impurity(bursts: Bursts, white: Complex, left: Complex) -> float:
    """Talkers in turn are as steady together as apart, so this leans to the briefer and newer."""
    roughness = min(bursts.levels(white).roughness, _ROUGH / 2)  # A shaped pulse is no mixture.
    return roughness * bursts.gate.mean() ** _BREVITY / _share_left(bursts, white, left) ** 2


def _share_left(bursts: Bursts, white: Complex, left: Complex) -> float:
    """Of the bursts' power, what those that are known do not explain."""
    rest, whole = (np.linalg.norm(bursts.output(each)[bursts.gate]) for each in (left, white))
    return float(rest / whole) ** 2
