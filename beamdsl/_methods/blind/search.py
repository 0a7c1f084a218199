"""The one search for sources, which `blind`, `separate` and `track` share. It warns of nothing."""

from collections.abc import Iterable, Iterator

import numpy as np

from beamdsl._checks import Complex
from beamdsl._errors import InputError
from beamdsl._methods.blind.candidate import Candidate, always_on
from beamdsl._methods.blind.extraction import extract, refined, widened
from beamdsl._methods.blind.whitening import Whitened, whiten
from beamdsl._program.program import Program
from beamdsl._solvers.choice import Settings

_SAME_SOURCE = 0.6  # Outputs that correlate above this are one source; separate ones are near 0.
_BULK = 0.8  # The share of a beam's output power that its leading dimensions must hold.


def search(
    program: Program, settings: Settings, start: Complex | None = None
) -> Iterator[Candidate]:
    """The `candidates` within a program's linear constraints."""
    return candidates(program.samples, program.basis, settings, start)


def sources_among(found: Iterable[Candidate]) -> Iterator[Candidate]:
    """The candidates that are constant-modulus sources.

    Strong QAM is steadier than a weak constant modulus, and comes out first. So the search goes
    on until only Gaussian signals are left.
    """
    for candidate in found:
        if not candidate.stands_out:
            return
        if candidate.is_constant_modulus:
            yield candidate


def candidates(
    samples: Complex, allowed: Complex | None, settings: Settings, start: Complex | None = None
) -> Iterator[Candidate]:
    """One beam after another, until the dimensions run out. The caller says when to stop.

    `allowed` spans the weights that may be used, and `start` is a factor of an earlier W.
    """
    white = whiten(samples, allowed)
    if not white.signals:
        raise InputError("The constraints null all of the samples. Remove one of them.")
    return _by_deflation(samples, white, settings, start)


def _by_deflation(
    samples: Complex, white: Whitened, settings: Settings, start: Complex | None = None
) -> Iterator[Candidate]:
    answer, optimum = extract(white, settings, start)
    size = len(white.samples)
    floor_seen = optimum.coordinates.size == white.signals
    taken: list[Complex] = []
    rest = white
    while True:
        yield always_on(white, optimum, answer, rest)
        taken.append(np.pad(optimum.coordinates, (0, size - optimum.coordinates.size)))
        if len(taken) == size:
            return
        # Orthogonal in whitened coordinates means uncorrelated with the outputs so far.
        others = np.linalg.qr(np.transpose(taken), "complete")[0][:, len(taken) :]
        rest = whiten(samples, white.basis @ others)
        if not rest.signals:
            return
        answer, optimum = extract(rest, settings, floor_seen=floor_seen)
        nulled = white.inverse @ optimum.weights(rest)
        # The nulls cost SINR, so let go of them, unless that slides back to an earlier source.
        needed = 1 + int(np.argmax(np.cumsum(np.abs(nulled) ** 2) > _BULK))
        optimum = widened(white, refined(white, nulled, max(white.signals, needed)))
        overlaps = np.conj(taken)[:, : optimum.coordinates.size] @ optimum.coordinates
        if np.abs(overlaps).max() > _SAME_SOURCE:
            optimum = refined(white, nulled, size, steps=0)
