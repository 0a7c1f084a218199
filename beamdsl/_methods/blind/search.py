"""The one search for sources, which `blind`, `separate` and `track` share. It warns of nothing."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._errors import InputError
from beamdsl._methods.blind.bursts import (
    burst_candidates,
    find_bursts,
    is_another_talker,
    with_deeper_nulls,
)
from beamdsl._methods.blind.candidate import Candidate, always_on
from beamdsl._methods.blind.copies import is_distortion, is_echo, is_in_the_noise
from beamdsl._methods.blind.envelope import LocalOptimum
from beamdsl._methods.blind.extraction import extract, refined, widened
from beamdsl._methods.blind.glitches import restored, without_glitches
from beamdsl._methods.blind.steadiness import steadiness
from beamdsl._methods.blind.taps import tapped_candidates
from beamdsl._methods.blind.whitening import Whitened, whiten, whiten_with
from beamdsl._program.program import Program
from beamdsl._solvers.choice import Settings

_SAME_SOURCE = 0.6  # Outputs that correlate above this are one source; separate ones are near 0.
_DISTORTED = 0.04  # No converter's error has a lower dispersion, if its input has noise in it.
_UNRELATED = 0.2  # Bursts that correlate less with an always-on output are no part of it.
_BULK = 0.8  # The share of a beam's output power that its leading dimensions must hold.


def search(
    program: Program, settings: Settings, start: Complex | None = None
) -> Iterator[Candidate]:
    """The `candidates` within a program's linear constraints."""
    if (program.taps or 1) > 1:
        return tapped_candidates(program, settings, start, candidates)
    return candidates(program.samples, program.basis, settings, start)


def sources_among(found: Iterable[Candidate]) -> Iterator[Candidate]:
    """The candidates that are constant-modulus sources.

    Strong QAM is steadier than a weak constant modulus, and comes out first. So the search goes
    on until only Gaussian signals are left.
    """
    standing_out = itertools.takewhile(lambda candidate: candidate.stands_out, found)
    pending = (candidate for candidate in standing_out if candidate.is_constant_modulus)
    sources: list[Candidate] = []
    later: list[Candidate] = []
    while candidate := later.pop(0) if later else next(pending, None):
        if is_in_the_noise(candidate) and candidate.dispersion > _DISTORTED:
            later += pending  # What it is a distortion of may have a rougher envelope.
        if not any(is_echo(candidate, source) for source in sources) and not any(
            is_distortion(candidate, other) for other in sources + later
        ):
            sources.append(candidate)
            yield candidate


def candidates(
    samples: Complex, allowed: Complex | None, settings: Settings, start: Complex | None = None
) -> Iterator[Candidate]:
    """One beam after another, until the dimensions run out. The caller says when to stop.

    `allowed` spans the weights that may be used, and `start` is a factor of an earlier W.
    """
    if allowed is not None and allowed.shape[0] == allowed.shape[1]:
        allowed = None  # Gains alone rule out no direction.
    white = whiten(samples, allowed)
    if not white.signals:
        raise InputError("The constraints null all of the samples. Remove one of them.")
    kept, usable, white, lengths = without_glitches(samples, allowed, white)
    found = _in_order(usable, white, lengths, settings, start)
    return found if kept is None else (restored(each, samples, kept) for each in found)


def _in_order(
    samples: Complex, white: Whitened, lengths: Real, settings: Settings, start: Complex | None
) -> Iterator[Candidate]:
    """The cleanest always-on source, then the bursts, and then whatever else is always on."""
    answer, optimum = extract(white, settings, start)
    first = always_on(samples, white, optimum, answer, white)
    is_steady, gaps = steadiness(white, lengths, first)
    if is_steady:
        yield first
    bursts = find_bursts(white, first, gaps)
    # Talkers in turn add up to a constant modulus, and a long burst is nearly one.
    overlaps = [_overlap(optimum.coordinates, each.coordinates) for each in bursts]
    is_made_of_bursts = bool(np.linalg.norm(overlaps) > _SAME_SOURCE)
    if is_made_of_bursts and first.is_constant_modulus:
        main = bursts[int(np.argmax(overlaps))]
        if is_steady or not is_another_talker(white, main, first):
            bursts = [each for each, o in zip(bursts, overlaps, strict=True) if o < _UNRELATED]
            is_made_of_bursts = False
    stays = not bursts or (first.is_constant_modulus and not is_made_of_bursts)
    found = burst_candidates(samples, white, bursts, settings)
    if stays and not is_steady:
        ahead = sum(each.is_plainly_constant() > first.is_plainly_constant() for each in found)
        found.insert(ahead, with_deeper_nulls(white, first, bursts))
    yield from found
    taken = [optimum.coordinates] * stays + [each.coordinates for each in bursts]
    floor_seen = optimum.coordinates.size == white.signals
    for candidate in _by_deflation(samples, white, taken, settings, floor_seen):
        yield with_deeper_nulls(white, candidate, bursts)


def _overlap(first: Complex, second: Complex) -> float:
    """The correlation of two beams' outputs, from their unit coordinates."""
    return float(abs(np.vdot(first[: second.size], second[: first.size])))


def _by_deflation(
    samples: Complex, white: Whitened, taken: list[Complex], settings: Settings, floor_seen: bool
) -> Iterator[Candidate]:
    """Null the beams that are `taken`, find an always-on one, and repeat."""
    size = len(white.samples)
    while len(taken) < size:
        columns = np.zeros((size, len(taken)), complex)
        for column, coordinates in zip(columns.T, taken, strict=True):
            column[: coordinates.size] = coordinates
        # Orthogonal in whitened coordinates means uncorrelated with the outputs so far.
        others = np.linalg.qr(columns, "complete")[0][:, len(taken) :]
        rest = whiten_with(samples, white.basis @ others, white.levels)
        if not rest.signals:
            return
        answer, optimum = extract(rest, settings, floor_seen=floor_seen)
        optimum = _without_nulls(white, white.inverse @ optimum.weights(rest), taken)
        yield always_on(samples, white, optimum, answer, rest)
        taken = [*taken, optimum.coordinates]


def _without_nulls(white: Whitened, nulled: Complex, taken: list[Complex]) -> LocalOptimum:
    """The nulls cost SINR, so let go of them, unless that slides back to an earlier source."""
    needed = 1 + int(np.argmax(np.cumsum(np.abs(nulled) ** 2) > _BULK))
    optimum = widened(white, refined(white, nulled, max(white.signals, needed)))
    if np.linalg.norm([_overlap(optimum.coordinates, each) for each in taken]) > _SAME_SOURCE:
        return refined(white, nulled, len(white.samples), steps=0)
    return optimum
