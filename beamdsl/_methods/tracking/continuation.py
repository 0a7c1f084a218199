"""The quick way through a block: climb from the last block's weights, in place of a search."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._methods.blind import convex
from beamdsl._methods.blind.climb import Fit, climb, in_paying_dimensions, overlap, settled, unit
from beamdsl._methods.blind.glitches import on_all_samples, without_glitches
from beamdsl._methods.blind.source import Envelope, Source, source_of
from beamdsl._methods.blind.talkers import one_talker
from beamdsl._methods.blind.taps import density_for_taps, refitted_in_place, stack_of
from beamdsl._methods.blind.whitening import Whitened, whiten, whiten_with
from beamdsl._methods.tracking.lock import Lock
from beamdsl._program.problem import Problem
from beamdsl._program.program import Answer
from beamdsl._solvers.choice import Settings
from beamdsl._statistics import Density, density_of, gate_of

_REVIEW_INTERVAL = 64  # Blocks, after which the density and the dimensions are chosen again.
_DEVIATIONS = 5  # A sample's log-likelihood has a standard deviation of about 1 nat.
_LOUDER = 1.25  # The old weights' output has grown by 1 dB if an interferer has moved.
_UNMOVED = 0.98  # The outputs before and after a climb then differ by under −17 dB.
_RIVAL_SHARE = 0.05  # Of W's trace. What it spends on fitting noise is a hundredth or less.


class SteadyBeam(NamedTuple):
    """The source, in a block in which nothing has changed."""

    weights: Complex
    output: Complex
    answer: Answer  # To its convex step.
    source: Callable[[], Source]  # The full verdict on it, which is seldom asked for.


class _Expectation(NamedTuple):
    """What a block of a source that is always on was like, at the last review."""

    density: Density
    nats_a_sample: float
    dimensions: int
    noise_levels: Real | None


class Continuation:
    """Ask `unchanged` of each block, and then `reviewed` if that gives nothing."""

    def __init__(self, first: Source, settings: Settings, envelope: Envelope) -> None:
        self._first, self._settings, self._envelope = first, settings, envelope
        self._expected: _Expectation | None = None
        self._rivals: Complex | None = None  # Their signatures.
        self._blocks_left = 0

    def unchanged(self, program: Problem, lock: Lock) -> SteadyBeam | None:
        """The source, if it is on throughout and its likelihood is as it was at the last review."""
        expected, self._blocks_left = self._expected, self._blocks_left - 1
        if expected is None or self._blocks_left < 0:
            return None
        white = whiten_with(program.samples, program.basis, expected.noise_levels)
        if not white.signals or _has_glitches(program, white):
            return None
        start = white.inverse.dot(lock.weights)
        if np.vdot(start, start).real > _LOUDER:
            start = white.inverse.dot(lock.nulling_weights(program.samples, program.basis))
        start = start[: max(expected.dimensions, white.signals)]
        fit = climb(white.samples, start, density=expected.density, rounds=1)
        count = fit.output.size
        change = fit.density.likelihood - count * expected.nats_a_sample
        if abs(change) > _DEVIATIONS * math.sqrt(count):
            return None
        if len(fit.density.rings) > 1 and gate_of(fit.output) is not None:
            return None  # The innermost ring can absorb a gap.
        basis, answer = self._convex_step(white, fit, len(program.samples) // (program.taps or 1))
        return SteadyBeam(
            white.basis[:, : start.size].dot(fit.coordinates),
            fit.output,
            answer,
            lambda: source_of(white, fit, self._envelope)._replace(basis=basis, answer=answer),
        )

    def reviewed(self, program: Problem, weights: Complex) -> Source | None:
        """The source that these weights lead to, with its bursts; `None` if it takes a search."""
        self._expected = self._rivals = None
        if (program.taps or 1) > 1:
            output = weights.conj() @ program.samples
            seed = self._first._replace(output=output, gate=gate_of(output), answer=None)
            source, is_rebuilt = refitted_in_place(stack_of(program, self._envelope), seed)
            if not is_rebuilt:  # Symbols must be read anew in every block.
                self._expect(source, density_for_taps(source), weights.size, None)
            return source
        white = whiten(program.samples, program.basis)
        if not white.signals:  # The constraints null all that there is.
            return None
        kept, _, white, _ = without_glitches(program.samples, program.basis, white)
        fit = _nearest_maximum(white, _start_for(white, weights))
        if one_talker(white, fit) is not None:
            return None
        source = source_of(white, fit, self._envelope)
        self._expect(source, source.density, fit.coordinates.size, white.levels)
        return source if kept is None else on_all_samples(source, program.samples, kept)

    def _expect(self, source: Source, density: Density, size: int, levels: Real | None) -> None:
        if source.is_wanted and source.gate is None:
            nats_a_sample = density.likelihood / source.output.size
            self._expected = _Expectation(density, nats_a_sample, size, levels)
            self._blocks_left = _REVIEW_INTERVAL

    def _convex_step(self, white: Whitened, fit: Fit, sensors: int) -> tuple[Complex, Answer]:
        """Its space and its answer. The space holds the beam, and nulls the source's rivals.

        W mixes every signal of constant modulus that it can hear, which makes the program flat and
        slow. So what else W holds in the first block after a review is a rival. With taps each
        delay of the source is one too, so the space has no more dimensions than there are sensors.
        """
        own = fit.coordinates[:, None]
        samples, basis = white.samples[: own.size], white.basis[:, : own.size]
        rivals = own[:, :0] if self._rivals is None else basis.conj().T.dot(self._rivals)
        if rivals.size or own.size > sensors:
            space = np.linalg.qr(np.hstack([own, rivals]), "complete")[0]
            space = np.delete(space, np.s_[1 : 1 + rivals.shape[1]], axis=1)[:, :sensors]
            samples, basis, own = space.conj().T @ samples, basis @ space, space.conj().T @ own
        answer = convex.relaxed(samples, self._settings, own)
        if self._rivals is None:
            beams, sizes, _ = np.linalg.svd(answer.factor - own @ (own.conj().T @ answer.factor))
            beams = basis @ beams[:, : np.count_nonzero(sizes**2 > _RIVAL_SHARE)]
            self._rivals = white.inverse.conj().T @ white.inverse @ beams
        return basis, answer._replace(factor=basis.dot(answer.factor))


def _has_glitches(program: Problem, white: Whitened) -> bool:
    return without_glitches(program.samples, program.basis, white)[0] is not None


def _nearest_maximum(white: Whitened, start: Complex) -> Fit:
    """The nearest maximum. If the climb hardly moves, the start's own gate was right."""
    output = start.conj() @ white.samples[: start.size]
    gate = gate_of(output)
    density = density_of(output, gate, phase=gate is None)  # Each burst has a phase of its own.
    fit = in_paying_dimensions(white, climb(white.samples, start, gate, density=density, rounds=1))
    return fit if overlap(start, fit.coordinates) > _UNMOVED else settled(white, fit.coordinates)


def _start_for(white: Whitened, weights: Complex) -> Complex:
    """Their coordinates: in the signal subspace, unless much of their output lies beyond it."""
    coordinates = unit(white.inverse @ weights)
    within = coordinates[: white.signals]
    return unit(within) if np.vdot(within, within).real * _LOUDER > 1 else coordinates
