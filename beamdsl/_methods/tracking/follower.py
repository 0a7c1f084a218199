"""From one block to the next: find the same source again, in the same phase."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamdsl._arrays import SensorArray
from beamdsl._checks import Complex
from beamdsl._errors import InfeasibleError, InputError, NoConstantModulus
from beamdsl._methods.blind.candidate import Candidate
from beamdsl._methods.blind.long_records.record import Record
from beamdsl._methods.blind.long_records.solving import LongRecord, is_worth_an_excerpt
from beamdsl._methods.blind.model import BlindModel, chosen_source, outcome_for
from beamdsl._methods.blind.search import candidates, search, sources_among
from beamdsl._methods.tracking.continuation import Continuation
from beamdsl._methods.tracking.lock import PROBABLY_THE_SAME, SURELY_THE_SAME, Kinship, Lock
from beamdsl._model.lowering import lower
from beamdsl._model.model import Model, solve_model
from beamdsl._model.solution import Solution, start_from
from beamdsl._model.taps import tap_count
from beamdsl._program.program import Program
from beamdsl._samples import check_finite, check_power
from beamdsl._solvers.choice import Settings
from beamdsl._specs.equalities import Orthogonal

_MOST_CHOSEN_TAPS = 33  # `tap_count` gives no more.
_USUAL_CHOSEN_TAPS = 8  # The default block allows for this many before they are counted.


class Step(NamedTuple):
    """One block's result. If it is "held", the solution is an earlier block's."""

    solution: Solution | None
    status: str
    active: list[list[int]]  # Counted from the block's start.
    output: NDArray[Any]


class _Option(NamedTuple):
    """A beam that may be the source. Its solution is made only if it is taken."""

    weights: Complex
    output: Complex
    gate: Any
    is_constant_modulus: bool
    solution: Callable[[], Solution]


class Follower:
    def __init__(self, model: Model, array: SensorArray | None, settings: Settings) -> None:
        self._given, self._array, self._settings = model, array, settings
        self._model = model.with_taps(1) if model.taps == "auto" else model
        is_open = model.taps == "auto"
        self.past = (_MOST_CHOSEN_TAPS if is_open else self.taps) - 1  # Samples that taps may need.
        self.usual_taps = _USUAL_CHOSEN_TAPS if is_open else self.taps
        self.refusal: InputError | None = None  # Why the last block searched gave no weights.
        self._lock: Lock | None = None
        self._locked_solution: Solution | None = None
        self._continuation = Continuation(settings)

    @property
    def taps(self) -> int:
        return int(self._model.taps or 1)

    def step(self, x: NDArray[Any], lead: int, position: int) -> Step:
        """The block in `x` after its first `lead` columns, which is at `position` in the stream."""
        if self._lock is None and self._given.taps == "auto":
            self._model = self._given.with_taps(min(tap_count(x[:, lead:]), self.past + 1))
        history = min(self.taps - 1, lead, position)
        x = x[:, lead - history :]
        solution, status = self._locked_solution, "searching" if self._lock is None else "held"
        found = self._found(x, position - history) if x.shape[1] >= self.taps else None
        active = []
        if found is not None:
            solution, is_locked = found
            if is_locked:
                self._locked_solution, status = solution, solution.status
                assert solution.active is not None
                active = [
                    [max(start - history, 0), stop - history]
                    for start, stop in solution.active.tolist()
                ]
        if solution is None:
            return Step(None, status, [], np.zeros(x.shape[1] - history, np.complex64))
        return Step(
            solution, status, active, Record(x, self.taps, history).output(solution.weights)
        )

    def _found(self, x: NDArray[Any], position: int) -> tuple[Solution, bool] | None:
        """The block's own solution, if it has one, and whether that gives the source."""
        try:
            program, record = self._prepared(x)
        except InputError:
            check_finite(x, position)
            if x.any():
                raise
            return None
        if self._lock is None:
            return self._acquired(x, program, record)
        best, kinship = None, Kinship(PROBABLY_THE_SAME, 1)
        # The model suited an earlier block, so an error means that this one has nothing to give.
        with contextlib.suppress(InputError, InfeasibleError):
            for option in self._options(x, program, record, self._lock):
                if option.is_constant_modulus:
                    found = self._lock.kinship(program.samples, *option[:3])
                    if found.degree > kinship.degree:
                        best, kinship = option, found
                    if found.degree > SURELY_THE_SAME:
                        break
        with contextlib.suppress(InputError, InfeasibleError):
            if best is not None:
                return self._taken(program, best, kinship.turn), True
        return None

    def _prepared(self, x: NDArray[Any]) -> tuple[Program, LongRecord | None]:
        is_blind = isinstance(self._model, BlindModel)
        if is_blind and is_worth_an_excerpt(len(x) * self.taps, x.shape[1]):
            record = LongRecord(self._model, x, self._array)
            return record.program, record
        samples = x.astype(complex, "C")
        check_power(np.vdot(samples, samples).real / samples.size, samples)
        return lower(self._model, samples, self._array), None

    def _acquired(
        self, x: NDArray[Any], program: Program, record: LongRecord | None
    ) -> tuple[Solution, bool] | None:
        try:
            if isinstance(self._model, BlindModel):
                source = chosen_source(program, self._array, self._settings)
                option = self._blind_option(program, record, source)
            else:
                option = self._convex_option(self._model, x, program)
            if not option.is_constant_modulus:
                return option.solution(), False
            return self._taken(program, option, None), True
        except InputError as error:  # The record may begin before the source does.
            self.refusal = error
            return None

    def _taken(self, program: Program, option: _Option, turn: complex | None) -> Solution:
        """Lock on to the option. `turn` joins its phase to the last block's."""
        solution = option.solution()
        weights = solution.weights.reshape(-1)
        output = option.output if option.gate is None else option.output * option.gate
        shared = np.vdot(output, weights.conj().dot(program.samples))
        own_turn = shared / abs(shared) if shared else 1
        if turn is None or program.anchored:  # A gain fixes the phase.
            turn = np.conj(own_turn)
        else:
            solution.weights[...] *= turn * own_turn
        self._lock = Lock(program.samples, option.weights * turn, output * np.conj(turn))
        return solution

    def _options(
        self, x: NDArray[Any], program: Program, record: LongRecord | None, lock: Lock
    ) -> Iterator[_Option]:
        """The block's beams that might be the source, found only as they are asked for."""
        assert self._locked_solution is not None
        start = self._locked_solution._factor
        if isinstance(self._model, BlindModel):
            continued, is_plain = self._continuation.next(program, lock, start)
            if is_plain:
                yield self._blind_option(program, record, continued)
            for source in sources_among(search(program, self._settings, start)):
                yield self._blind_option(program, record, source)
            # With taps, the search may settle on another delay, and so seem to find another source.
            if not is_plain:
                yield self._blind_option(program, record, continued)
            return
        yield self._convex_option(self._model, x, program)
        # A convex program takes the strongest source, so null the others for it.
        samples = x.astype(complex, "C")
        rivals = []
        for source in sources_among(candidates(samples, None, self._settings)):
            weights = np.zeros((len(samples), self.taps), complex)
            weights[:, (self.taps - 1) // 2] = source.weights
            output = weights.ravel().conj() @ program.samples
            if lock.kinship(program.samples, weights.ravel(), output).degree < PROBABLY_THE_SAME:
                rivals.append(Orthogonal(samples @ source.gated().conj()))
        if rivals:
            yield self._convex_option(self._model.subject_to(*rivals), x, program)

    def _blind_option(
        self, program: Program, record: LongRecord | None, source: Candidate
    ) -> _Option:
        def solution() -> Solution:
            assert isinstance(self._model, BlindModel)
            now, start = time.perf_counter(), start_from(self._locked_solution, program)
            return outcome_for(
                self._model, program, self._array, source, self._settings, now, now, record, start
            ).solution

        is_source = source.is_constant_modulus
        return _Option(source.weights, source.output, source.gate, is_source, solution)

    def _convex_option(self, model: Model, x: NDArray[Any], program: Program) -> _Option:
        samples = x if self._model.taps else program.samples
        solution, doubts = solve_model(
            model, samples, self._array, self._settings, self._locked_solution
        )
        weights = solution.weights.flatten()
        is_source = not any(isinstance(doubt, NoConstantModulus) for doubt in doubts)
        output = weights.conj().dot(program.samples)
        return _Option(weights, output, None, is_source, lambda: solution)
