"""From one block to the next: find the same source again, in the same phase."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamdsl._arrays import SensorArray
from beamdsl._errors import InfeasibleError, InputError
from beamdsl._methods.blind.bounded import wanted_signature
from beamdsl._methods.blind.bursts import burst_candidates, bursts_heard_by
from beamdsl._methods.blind.candidate import Candidate
from beamdsl._methods.blind.direction import likeness
from beamdsl._methods.blind.model import BlindModel, chosen_source
from beamdsl._methods.blind.search import candidates, search, sources_among
from beamdsl._methods.blind.whitening import whiten
from beamdsl._methods.tracking.background import Backgrounds
from beamdsl._methods.tracking.block import Block, block_of
from beamdsl._methods.tracking.continuation import Continuation, has_glitches
from beamdsl._methods.tracking.fits import Fit, Option, blind_option, convex_option, rejecting
from beamdsl._methods.tracking.lock import PROBABLY_THE_SAME, SURELY_THE_SAME, Kinship, Lock
from beamdsl._model.model import Model
from beamdsl._model.taps import tap_count
from beamdsl._solvers.choice import Settings
from beamdsl._specs.equalities import Orthogonal

_MOST_CHOSEN_TAPS = 33  # `tap_count` gives no more.
_USUAL_CHOSEN_TAPS = 8  # The default block allows for this many before they are counted.
_CLEARLY_NEARER = 1.1  # As a ratio of `_nearness`. One source's varies less from block to block.
# Noise passes for a source now and then, but not for so many samples at an SINR over 7 dB.
_SURE_LENGTH, _SURE_DISPERSION = 64, 0.1
_SAME_AFTER_A_GAP = 0.85  # A talker half a beamwidth away can pass for `PROBABLY_THE_SAME`.
_UNEVEN = 2.5  # The frames of white noise stay within this ratio, and a burst of 2 dB does not.
_ABSENT = 0.5  # Of the source's output power. Its noise is less, at any SINR that can be followed.


class Step(NamedTuple):
    """One block's result. If it is "held", the fit is an earlier block's."""

    fit: Fit | None
    status: str
    active: list[list[int]]  # Counted from the block's start.
    output: NDArray[Any]


class Follower:
    def __init__(self, model: Model, array: SensorArray | None, settings: Settings) -> None:
        self._given, self._array, self._settings = model, array, settings
        is_open = model.taps == "auto"
        self._model = model.with_taps(1) if is_open else model
        self.taps = int(self._model.taps or 1)
        self.past = (_MOST_CHOSEN_TAPS if is_open else self.taps) - 1  # Samples that taps may need.
        self.usual_taps = _USUAL_CHOSEN_TAPS if is_open else self.taps
        self.fit: Fit | None = None  # The weights in use.
        self._found: Fit | None = None  # Those of the last block in which the source was found.
        self.refusal: InputError | None = None  # Why the last block searched gave no weights.
        self._lock: Lock | None = None
        self._continuation, self._backgrounds = Continuation(settings), Backgrounds()
        self._nearness, self._without_nearer = 1.0, Backgrounds()
        self._may_be_chance = False  # If the lock may be on noise, any other source replaces it.
        self._was_found = self._was_on = False  # In the last block; and at its end.

    def step(self, x: NDArray[Any], lead: int, position: int) -> Step:
        """The block in `x` after its first `lead` columns, which is at `position` in the stream."""
        lock, history = self._lock, min(self.taps - 1, lead, position)
        given, x = x, x[:, lead - history :]
        block = block_of(self._model, x, self._array, position - history)
        if block is not None and not self._backgrounds.is_idle(block):
            if lock is None and self._given.taps == "auto" and self._recount_taps(x[:, history:]):
                return self.step(given, lead, position)
            fit = self._acquire(block) if lock is None else self._follow(block, lock)
            self._backgrounds.tell(block, fit is not None)
            if fit is not None:
                self.fit, self._found, self._was_found = fit, fit, True
                active = [[max(a - history, 0), b - history] for a, b in fit.active]
                self._was_on = fit.active[-1][1] == x.shape[1]
                return Step(fit, fit.status, active, fit.output(x, history))
        self._was_found = self._was_on = False
        if lock is not None and self._found is not None:
            self.fit = self._found if block is None else rejecting(self._found, block, lock)
        status = "searching" if lock is None else "held"
        if self.fit is None:
            return Step(None, status, [], np.zeros(x.shape[1] - history, np.complex64))
        return Step(self.fit, status, [], self.fit.applied(x, history))

    def _recount_taps(self, x: NDArray[Any]) -> bool:
        """Whether the count has changed."""
        if (taps := min(tap_count(x), self.past + 1)) == self.taps:
            return False
        self._model, self.taps, self.fit = self._given.with_taps(taps), taps, None
        return True

    def _choice(self, block: Block) -> Option:
        """What the model itself makes of a block."""
        if not isinstance(self._model, BlindModel):
            return convex_option(self._model, block, self._settings, None)
        block = block.in_full()
        source = chosen_source(block.program, self._array, self._settings)
        return blind_option(block, source, self._settings, None)

    def _acquire(self, block: Block) -> Fit | None:
        """Take the model's own choice. Until that is a source, its weights serve unlocked."""
        try:
            option = self._choice(block)
            self.fit, turn = option.fit(None)
        except InputError as error:  # The record may begin before the source does.
            self.refusal = error
            return None
        if not option.is_constant_modulus:
            return None
        self._lock = option.lock(turn)
        self._nearness, self._continuation = _nearness(option, block), Continuation(self._settings)
        self._may_be_chance = not _is_sure(option, self.fit)
        return self.fit

    def _follow(self, block: Block, lock: Lock) -> Fit | None:
        best, kinship = None, Kinship(PROBABLY_THE_SAME, 1)
        # The model suited an earlier block, so an error means that this one has nothing to give.
        with contextlib.suppress(InputError, InfeasibleError):
            best = self._nearer_the_gain(block)
        with contextlib.suppress(InputError, InfeasibleError):
            for option in [best] if best else self._options(block, lock):
                if option.is_constant_modulus:
                    found = lock.kinship(option.samples, option.weights, option.output, option.gate)
                    is_unbroken = self._was_on and (option.gate is None or option.gate[0])
                    if found.degree > max(kinship.degree, 0 if is_unbroken else _SAME_AFTER_A_GAP):
                        best, kinship = option, found
                    if found.degree > SURELY_THE_SAME:
                        break
        if best is None:
            return self._acquire(block) if self._may_be_chance else None
        try:
            fit, turn = best.fit(kinship.turn)
        except (InputError, InfeasibleError):
            return None
        if self._was_found or _is_sure(best, fit):  # Noise must not overwrite the source.
            self._lock, self._may_be_chance = best.lock(turn), False
        return fit

    def _nearer_the_gain(self, block: Block) -> Option | None:
        """A talker who spoke first must not keep out the one at whom the look direction points."""
        to_beat = _CLEARLY_NEARER * self._nearness
        if to_beat > 1 or self._without_nearer.is_idle(block):
            return None
        option = self._choice(block)
        nearness = _nearness(option, block) if option.is_constant_modulus else 0.0
        self._without_nearer.tell(block, nearness > to_beat)
        if nearness <= to_beat:
            return None
        self._nearness, self._continuation = nearness, Continuation(self._settings)
        return option

    def _options(self, block: Block, lock: Lock) -> Iterator[Option]:
        """The block's beams that might be the source, found only as they are asked for."""
        assert self._found is not None
        if isinstance(self._model, BlindModel):
            for seen, source in self._blind_sources(block, lock, self._found):
                yield blind_option(seen, source, self._settings, self._found)
            return
        yield convex_option(self._model, block, self._settings, self._found)
        # A convex program takes the strongest source, so null the others for it.
        if rivals := [*self._rivals(block, lock)]:
            yield convex_option(self._model.subject_to(*rivals), block, self._settings, self._found)

    def _blind_sources(
        self, block: Block, lock: Lock, last: Fit
    ) -> Iterator[tuple[Block, Candidate]]:
        """The last weights, refined; the bursts from where the source was; and then a search."""
        continued, is_plain = self._continuation.next(block.program, lock, last)
        if is_plain := is_plain and not block.is_uneven(continued):
            yield block, continued
        weights = lock.nulling_weights(block.stand_in(), block.program.basis)
        powers = block.output_powers(weights / lock.gain(weights))
        is_even = powers.max() < _UNEVEN * powers.min()
        if is_even and powers.max() < _ABSENT:
            return
        full = block.in_full()
        program = full.program
        white = None if is_even else whiten(program.samples, program.basis)
        if white is not None and not has_glitches(program, white):
            bursts = bursts_heard_by(white, weights)
            for source in burst_candidates(program.samples, white, bursts, self._settings):
                yield full, source
        for source in sources_among(search(program, self._settings, last.start.factor)):
            yield full, source
        # With taps, the search may settle on another delay, and so seem to find another source.
        if self.taps > 1 and not is_plain:
            yield block, continued

    def _rivals(self, block: Block, lock: Lock) -> Iterator[Orthogonal]:
        samples, stacked = block.x.astype(complex, "C"), block.program.samples
        for source in sources_among(candidates(samples, None, self._settings)):
            weights = np.zeros((len(samples), self.taps), complex)
            weights[:, (self.taps - 1) // 2] = source.weights
            output = weights.ravel().conj() @ stacked
            if lock.kinship(stacked, weights.ravel(), output).degree < PROBABLY_THE_SAME:
                yield Orthogonal(samples @ source.gated().conj())


def _is_sure(option: Option, fit: Fit) -> bool:
    length = int(np.count_nonzero(option.gated()))
    return fit.dispersion < _SURE_DISPERSION and length >= _SURE_LENGTH


def _nearness(option: Option, block: Block) -> float:
    """The cosine between a source and the signature that the constraints ask for; 1 if none."""
    if (wanted := wanted_signature(block.program)) is None:
        return 1.0
    nearness = likeness(option.samples @ option.gated().conj(), wanted)
    if not isinstance(block.model, BlindModel):  # Its weights hear what they are told to.
        return nearness
    # A strong interferer leaks into the signature, but not into the weights.
    return max(nearness, likeness(option.weights, wanted))
