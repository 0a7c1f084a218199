"""The quick way through a block: refine the last block's weights, in place of a search."""

import math

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._errors import InputError
from beamdsl._methods.blind.candidate import Candidate, always_on
from beamdsl._methods.blind.extraction import convex_step, refined, widened
from beamdsl._methods.blind.steadiness import steadiness
from beamdsl._methods.blind.taps import rebuilt_in_place
from beamdsl._methods.blind.whitening import whiten, whiten_with
from beamdsl._methods.tracking.lock import Lock
from beamdsl._program.program import Program, squared_norms
from beamdsl._solvers.choice import Settings

_REVIEW_INTERVAL = 32  # Blocks. A review costs about as much as two of them.
# A dispersion from 256 samples has a relative error of 9%, so this ratio is no chance.
_ROUGHER = 1.5
_LOUDER = 1.25  # The old weights' output has grown by this much if an interferer has moved.
_UNCHANGED = 0.98  # The correlation of the old and new weights' outputs, if nothing has happened.


class Continuation:
    """Keeps what changes slowly: the sensors' noise levels, and how many dimensions to use."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._levels: Real | None = None
        self._size = self._blocks_left = 0
        self._dispersion = math.inf
        self._has_symbols = False  # Which, given taps, the envelope alone does not pin down.

    def next(self, program: Program, lock: Lock, factor: Complex) -> tuple[Candidate, bool]:
        """The beam that the lock's weights lead to; and whether it is plainly on all the time.

        `factor` is that of the last W, for the convex step to start from.
        """
        samples, is_review = program.samples, not self._blocks_left
        if is_review:
            white = whiten(samples, program.basis)
        else:
            white = whiten_with(samples, program.basis, self._levels)
        if not white.signals:
            raise InputError("The constraints null all of the samples.")
        old = start = white.inverse.dot(lock.weights)
        power = np.vdot(old, old).real
        if power > _LOUDER:
            start = white.inverse.dot(lock.nulling_weights(samples))
        size = white.signals if is_review else min(max(white.signals, self._size), old.size)
        optimum = refined(white, start, size)
        is_rougher = optimum.dispersion > _ROUGHER * self._dispersion
        if is_review or is_rougher:
            optimum = widened(white, optimum)
            self._levels, self._size = white.levels, optimum.coordinates.size
        size = optimum.coordinates.size
        answer = convex_step(white, size, self._settings, factor)
        candidate = always_on(samples, white, optimum, answer, white)
        self._blocks_left = _REVIEW_INTERVAL if is_review else self._blocks_left - 1
        if (program.taps or 1) > 1 and (is_review or self._has_symbols):
            rebuilt = rebuilt_in_place(program, candidate, lock.weights.conj().dot(samples))
            self._has_symbols = rebuilt is not None
            if rebuilt is not None:
                return rebuilt, True
        is_plain = not (is_review or is_rougher) and (
            abs(np.vdot(optimum.coordinates, old[:size])) > _UNCHANGED * math.sqrt(power)
        )
        is_plain = is_plain or steadiness(white, squared_norms(white.samples), candidate)[0]
        if is_plain:
            self._dispersion = optimum.dispersion
        return candidate, is_plain
