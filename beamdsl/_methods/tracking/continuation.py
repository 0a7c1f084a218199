"""The quick way through a block: refine the last block's weights, in place of a search."""

import math

import numpy as np

from beamdsl._checks import Complex
from beamdsl._errors import InputError
from beamdsl._methods.blind.candidate import Candidate, always_on
from beamdsl._methods.blind.envelope import LocalOptimum, own_dispersion
from beamdsl._methods.blind.extraction import convex_step, modulus_program, refined, widened
from beamdsl._methods.blind.glitches import chance_leverage, without_glitches
from beamdsl._methods.blind.steadiness import steadiness
from beamdsl._methods.blind.taps import rebuilt_in_place
from beamdsl._methods.blind.whitening import Whitened, whiten
from beamdsl._methods.tracking.fits import Fit
from beamdsl._methods.tracking.lock import Lock
from beamdsl._program.covariance import covariance
from beamdsl._program.program import Program, Start, squared_norms
from beamdsl._runtime.lapack import lapack
from beamdsl._solvers.choice import Settings, solve_program

_REVIEW_INTERVAL = 64  # Blocks. A review costs about as much as four of them.
# Two dispersions from N samples each differ by a share of 2/√N by chance, and not by this over √N.
_ROUGHER = 9.0
_LOUDER = 1.25  # The old weights' output has grown by this much if an interferer has moved.
_UNCHANGED = 0.98  # The correlation of the old and new weights' outputs, if nothing has happened.
_NEW_SIGNAL = 1.6  # The growth of the largest eigenvalue that was left out, if one has come.
_CLEAN = 0.05  # A dispersion that is still a constant modulus's when it is that much rougher.
_RIVAL_SHARE = 0.05  # Of W's trace. What it spends on fitting noise is a hundredth or less.
_RESOLVED_EIGENVALUE = 1e-11  # Of the largest. Below it, a covariance has too few correct digits.


def _sensors(program: Program) -> int:
    return len(program.samples) // (program.taps or 1)


def _rival_beams(program: Program, white: Whitened, size: int, source: Candidate) -> Complex:
    """The whitened coordinates that the convex step can do without."""
    if size > _sensors(program):  # With taps, each delay of the source is a rival.
        return np.eye(len(white.samples), dtype=complex)[:, _sensors(program) : size]
    # W mixes all the sources of constant modulus, so the rest of its range is the rivals'.
    own, lifted = white.inverse @ source.weights, white.inverse @ source.answer.factor
    beams, sizes, _ = np.linalg.svd(lifted - np.outer(own, own.conj() @ lifted), False)
    return beams[:, sizes**2 > _RIVAL_SHARE][:, : size - 1]


class _Setting:
    """What changes slowly: the weights allowed, the sensors' noise, and which signals there are."""

    def __init__(
        self, program: Program, white: Whitened, size: int, source: Candidate, settings: Settings
    ) -> None:
        """The `source` was fitted in the `size` strongest dimensions."""
        self._source, self._settings = source, settings
        is_shaped = own_dispersion(source.dispersion, source.noise_share) > 0
        self._is_clean = source.dispersion < _CLEAN and not is_shaped  # Its verdict will stand.
        amplitudes = np.sqrt(white.powers)
        self.allowed, self.dispersion = program.basis, source.dispersion
        self._size, self._signals = size, white.signals
        self._axes = np.ascontiguousarray(white.basis * amplitudes)
        self._back = np.ascontiguousarray(white.inverse / amplitudes[:, None])
        self._left_out = white.powers[size] if size < amplitudes.size else math.inf
        beams = _rival_beams(program, white, size, source)
        self._rivals = np.ascontiguousarray(white.inverse.conj().T @ beams)

    def whitened(self, samples: Complex) -> Whitened | None:
        """In only the dimensions that are used; or `None` if those will not do."""
        from beamdsl._methods.tracking import loops

        matrix = loops.within_axes(covariance(samples), self._axes)
        powers, vectors, _ = lapack().zheevd(matrix)
        rising, size = powers.tolist(), self._size
        if not rising[0] > _RESOLVED_EIGENVALUE * rising[-1]:
            return None
        if size < len(rising) and rising[-1 - size] > _NEW_SIGNAL * self._left_out:
            return None
        parts = loops.whitened(samples, self._axes, self._back, powers, vectors.T, size)
        return Whitened(*parts, powers[::-1], self._signals)

    def candidate(
        self, samples: Complex, white: Whitened, optimum: LocalOptimum, factor: Complex
    ) -> Candidate:
        """With a convex step that nulls the rivals, which would make it flat and slow."""
        from beamdsl._methods.tracking import loops

        coordinates = optimum.coordinates
        rest, basis, start = loops.without_rivals(
            white.samples, white.basis, white.inverse, coordinates, self._rivals, factor.copy()
        )
        answer = solve_program(modulus_program(rest), self._settings, Start(start))
        if not self._is_clean or samples.shape[1] != self._source.output.size:
            return always_on(samples, white, optimum, answer, white._replace(basis=basis))
        return self._source._replace(
            convex=modulus_program(samples, basis),
            answer=answer._replace(factor=basis.dot(answer.factor)),
            weights=white.basis.dot(coordinates),
            output=coordinates.conj().dot(white.samples),
            dispersion=optimum.dispersion,
        )


class Continuation:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._setting: _Setting | None = None
        self._blocks_left = 0

    def next(self, program: Program, lock: Lock, last: Fit) -> tuple[Candidate, bool]:
        """The beam that the lock's weights lead to; and whether it is plainly on all the time."""
        self._blocks_left -= 1
        samples, setting = program.samples, self._setting
        if setting is None or self._blocks_left < 0 or setting.allowed is not program.basis:
            return self._reviewed(program, lock, last)
        if (white := setting.whitened(samples)) is None or _has_outliers(white):
            return self._reviewed(program, lock, last)
        start, least = _start(white, program, lock)
        optimum = refined(white, start, start.size)
        if _is_unchanged(optimum, start, least, setting.dispersion, samples.shape[1]):
            return setting.candidate(samples, white, optimum, last.start.factor), True
        return self._reviewed(program, lock, last)

    def _reviewed(self, program: Program, lock: Lock, last: Fit) -> tuple[Candidate, bool]:
        """With the signals counted afresh, and a look for gaps."""
        samples, white = program.samples, whiten(program.samples, program.basis)
        if not white.signals:
            raise InputError("The constraints null all of the samples.")
        start, least = _start(white, program, lock)
        shares = np.cumsum(np.abs(start) ** 2)
        size = max(white.signals, 1 + int(np.argmax(shares >= _UNCHANGED * shares[-1])))
        optimum = widened(white, refined(white, start, size))
        size, factor = optimum.coordinates.size, last.start.factor
        answer = convex_step(white, min(size, _sensors(program)), self._settings, None)
        source = always_on(samples, white, optimum, answer, white)
        if (program.taps or 1) > 1:  # The envelope alone does not pin down a shaped pulse.
            rebuilt = rebuilt_in_place(program, source, lock.weights.conj().dot(samples))
            if rebuilt is not None:
                self._setting = None
                return rebuilt, True
        if (
            not source.is_constant_modulus
            or has_glitches(program, white)
            or not (
                _is_unchanged(optimum, start[:size], least, last.dispersion, samples.shape[1])
                or steadiness(white, squared_norms(white.samples), source)[0]
            )
        ):
            return source, False
        self._setting = _Setting(program, white, size, source, self._settings)
        self._blocks_left = _REVIEW_INTERVAL
        used = white._replace(
            samples=white.samples[:size].copy(),
            basis=white.basis[:, :size].copy(),
            inverse=white.inverse[:size].copy(),
        )
        return self._setting.candidate(samples, used, optimum, factor), True


def _has_outliers(white: Whitened) -> bool:
    from beamdsl._methods.blind.loops import leverages

    return bool(leverages(white.samples)[2] > chance_leverage(*white.samples.shape))


def has_glitches(program: Program, white: Whitened) -> bool:
    """Only the search knows how to leave them out."""
    return without_glitches(program.samples, program.basis, white)[0] is not None


def _start(white: Whitened, program: Program, lock: Lock) -> tuple[Complex, float]:
    """The lock's weights as coordinates; or, if they now let more through, weights that do not.

    Also the least product with them of a beam that has not changed.
    """
    start = white.inverse.dot(lock.weights)
    if (power := np.vdot(start, start).real) < _LOUDER:
        return start, _UNCHANGED * math.sqrt(power)
    return white.inverse.dot(lock.nulling_weights(program.samples, program.basis)), 0.0


def _is_unchanged(
    optimum: LocalOptimum, start: Complex, least: float, dispersion: float, count: int
) -> bool:
    """A gap in the source adds its share of the block to the dispersion."""
    is_smooth = optimum.dispersion < dispersion * (1 + _ROUGHER / math.sqrt(count))
    return bool(is_smooth and abs(np.vdot(optimum.coordinates, start)) > least)
