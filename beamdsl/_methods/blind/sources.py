"""Find every constant-modulus source, by nulling each and looking again."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beamdsl._checks import Complex
from beamdsl._methods.blind.envelope import Found, is_constant_modulus, tempered
from beamdsl._methods.blind.extraction import extract, refined, widened
from beamdsl._methods.blind.whitening import Whitened, whiten
from beamdsl._program.program import Answer
from beamdsl._solvers.choice import Settings

_SAME_SOURCE = 0.6


class Extracted(NamedTuple):
    answer: Answer  # In sensor coordinates.
    weights: Complex
    output: Complex  # Of unit power.
    is_constant_modulus: bool
    convex_basis: Complex


def _extracted(white: Whitened, found: Found, answer: Answer, space: Whitened) -> Extracted:
    basis = space.basis[:, : len(answer.factor)]
    answer = answer._replace(factor=basis @ answer.factor)
    verdict, found = is_constant_modulus(white, found), tempered(white, found)
    return Extracted(answer, found.weights(white), found.output(white), verdict, basis)


def each_source(
    samples: Complex, white: Whitened, settings: Settings, start: Complex | None = None
) -> Iterator[Extracted]:
    """One output after another, until the dimensions run out. The caller says when to stop."""
    answer, found = extract(white, settings, start)
    size = len(white.samples)
    floor_seen = found.coordinates.size == white.signals
    taken: list[Complex] = []
    rest = white
    while True:
        yield _extracted(white, found, answer, rest)
        taken.append(np.pad(found.coordinates, (0, size - found.coordinates.size)))
        if len(taken) == size:
            return
        # Orthogonal in whitened coordinates means uncorrelated with the outputs so far.
        others = np.linalg.qr(np.transpose(taken), "complete")[0][:, len(taken) :]
        rest = whiten(samples, white.basis @ others)
        if not rest.signals:
            return
        answer, found = extract(rest, settings, floor_seen=floor_seen)
        nulled = white.inverse @ found.weights(rest)
        # The nulls cost SINR, so let go of them, unless that slides back to an earlier source.
        needed = 1 + int(np.argmax(np.cumsum(np.abs(nulled) ** 2) > 0.8))
        found = widened(white, refined(white, nulled, max(white.signals, needed)))
        overlaps = np.conj(taken)[:, : found.coordinates.size] @ found.coordinates
        if np.abs(overlaps).max() > _SAME_SOURCE:
            found = refined(white, nulled, size, steps=0)
