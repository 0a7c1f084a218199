"""Find every constant-modulus source, by nulling each and looking again."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beamdsl._checks import Complex
from beamdsl._methods.blind.envelope import (
    Found,
    is_constant_modulus,
    noise_share,
    stands_out,
    tempered,
)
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
    stands_out: bool
    noise_share: float
    convex_basis: Complex


def _extracted(white: Whitened, found: Found, answer: Answer, space: Whitened) -> Extracted:
    basis = space.basis[:, : len(answer.factor)]
    answer = answer._replace(factor=basis @ answer.factor)
    verdicts = is_constant_modulus(white, found), stands_out(white, found)
    found = tempered(white, found)
    weights, output = found.weights(white), found.output(white)
    return Extracted(answer, weights, output, *verdicts, noise_share(white, found), basis)


def constant_sources(outputs: Iterator[Extracted]) -> Iterator[Extracted]:
    """The outputs that have a constant modulus.

    Strong QAM is steadier than a weak constant modulus, and comes out first. So the search goes
    on until only Gaussian signals are left.
    """
    for source in outputs:
        if not source.stands_out:
            return
        if source.is_constant_modulus:
            yield source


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
