"""From one block to the next: find the same source again, in the same phase."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamdsl._arrays import SensorArray
from beamdsl._errors import InfeasibleError, InputError
from beamdsl._methods.blind.bounded import wanted_signature
from beamdsl._methods.blind.direction import likeness
from beamdsl._methods.blind.model import BlindModel, chosen_source
from beamdsl._methods.blind.search import candidates, search, sources_among
from beamdsl._methods.tracking.background import Backgrounds
from beamdsl._methods.tracking.block import Block, block_of
from beamdsl._methods.tracking.continuation import Continuation
from beamdsl._methods.tracking.fits import Fit, Option, blind_option, convex_option
from beamdsl._methods.tracking.lock import PROBABLY_THE_SAME, SURELY_THE_SAME, Kinship, Lock
from beamdsl._model.model import Model
from beamdsl._model.taps import tap_count
from beamdsl._solvers.choice import Settings
from beamdsl._specs.equalities import Orthogonal

_MOST_CHOSEN_TAPS = 33  # `tap_count` gives no more.
_USUAL_CHOSEN_TAPS = 8  # The default block allows for this many before they are counted.
# Of the cosine between weights and the look direction. One source's varies less from burst to burst.
_CLEARLY_NEARER = 1.25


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
        self.refusal: InputError | None = None  # Why the last block searched gave no weights.
        self._lock: Lock | None = None
        self._continuation, self._backgrounds = Continuation(settings), Backgrounds()

    def step(self, x: NDArray[Any], lead: int, position: int) -> Step:
        """The block in `x` after its first `lead` columns, which is at `position` in the stream."""
        if self._lock is None and self._given.taps == "auto":
            self._count_taps(x[:, lead:])
        history = min(self.taps - 1, lead, position)
        x = x[:, lead - history :] if lead else x
        block = block_of(self._model, x, self._array, position - history)
        if block is not None and not self._backgrounds.is_idle(block):
            lock = self._lock
            is_found = self._acquire(block) if lock is None else self._follow(block, lock)
            self._backgrounds.tell(block, is_found)
            if is_found:
                assert self.fit is not None
                active = [[max(a - history, 0), b - history] for a, b in self.fit.active]
                return Step(self.fit, self.fit.status, active, self.fit.output(x, history))
        status = "searching" if self._lock is None else "held"
        if self.fit is None:
            return Step(None, status, [], np.zeros(x.shape[1] - history, np.complex64))
        return Step(self.fit, status, [], self.fit.applied(x, history))

    def _count_taps(self, x: NDArray[Any]) -> None:
        if (taps := min(tap_count(x), self.past + 1)) != self.taps:
            self._model, self.taps, self.fit = self._given.with_taps(taps), taps, None

    def _acquire(self, block: Block) -> bool:
        """Take the model's own choice. Until that is a source, its weights serve unlocked."""
        try:
            if isinstance(self._model, BlindModel):
                block = block.in_full()
                source = chosen_source(block.program, self._array, self._settings)
                option = blind_option(block, source, self._settings, None)
            else:
                option = convex_option(self._model, block, self._settings, None)
            self.fit, turn = option.fit(None)
        except InputError as error:  # The record may begin before the source does.
            self.refusal = error
            return False
        if option.is_constant_modulus:
            self._lock = option.lock(turn)
        return option.is_constant_modulus

    def _follow(self, block: Block, lock: Lock) -> bool:
        best, kinship, others = None, Kinship(PROBABLY_THE_SAME, 1), []
        # The model suited an earlier block, so an error means that this one has nothing to give.
        with contextlib.suppress(InputError, InfeasibleError):
            for option in self._options(block, lock):
                if option.is_constant_modulus:
                    found = lock.kinship(option.samples, option.weights, option.output, option.gate)
                    if found.degree > kinship.degree:
                        best, kinship = option, found
                    if found.degree > SURELY_THE_SAME:
                        break
                    others.append(option)
        if best is None and (best := _nearer_the_gain(block, lock, others)) is None:
            return False
        try:
            self.fit, turn = best.fit(kinship.turn)
        except (InputError, InfeasibleError):
            return False
        self._lock = best.lock(turn)
        return True

    def _options(self, block: Block, lock: Lock) -> Iterator[Option]:
        """The block's beams that might be the source, found only as they are asked for."""
        assert self.fit is not None
        settings, last = self._settings, self.fit
        if isinstance(self._model, BlindModel):
            continued, is_plain = self._continuation.next(block.program, lock, last)
            if is_plain := is_plain and not block.is_uneven(continued):
                yield blind_option(block, continued, settings, last)
            full = block.in_full()
            for source in sources_among(search(full.program, settings, last.start.factor)):
                yield blind_option(full, source, settings, last)
            # With taps, the search may settle on another delay, and so seem to find another source.
            if not is_plain:
                yield blind_option(block, continued, settings, last)
            return
        yield convex_option(self._model, block, settings, last)
        # A convex program takes the strongest source, so null the others for it.
        if rivals := [*self._rivals(block, lock)]:
            yield convex_option(self._model.subject_to(*rivals), block, settings, last)

    def _rivals(self, block: Block, lock: Lock) -> Iterator[Orthogonal]:
        samples, stacked = block.x.astype(complex, "C"), block.program.samples
        for source in sources_among(candidates(samples, None, self._settings)):
            weights = np.zeros((len(samples), self.taps), complex)
            weights[:, (self.taps - 1) // 2] = source.weights
            output = weights.ravel().conj() @ stacked
            if lock.kinship(stacked, weights.ravel(), output).degree < PROBABLY_THE_SAME:
                yield Orthogonal(samples @ source.gated().conj())


def _nearer_the_gain(block: Block, lock: Lock, others: list[Option]) -> Option | None:
    """A talker who spoke first must not keep out the one at whom the look direction points."""
    if not others or (wanted := wanted_signature(block.program)) is None:
        return None
    nearest = max(others, key=lambda option: likeness(option.weights, wanted))
    is_nearer = likeness(nearest.weights, wanted) > _CLEARLY_NEARER * likeness(lock.weights, wanted)
    return nearest if is_nearer else None
